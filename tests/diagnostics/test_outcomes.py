"""The warnings that come from the outcomes, and that their advice works."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.diagnostics._block_weights import _gap
from tests.listening import heard
from tests.validation import contrasts
from tests.validation.contrasts import people

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def fit(formula, data, model=crt.wls, **options):
    return model(formula, data, cluster="school", **options)


def rates(trial, code, reps=100):
    """Return the share of trials with the warning, and of those that miss without it."""
    found = [heard(lambda s=s: trial(np.random.default_rng(s))) for s in range(reps)]
    missed, warned = np.array([(miss, code in said) for miss, said in found]).T
    return warned.mean(), (missed & ~warned).mean()


def test_skew_is_warned_of_with_unequal_arms_only():
    warned, silent = rates(lambda rng: contrasts.skewed(40, 10, 0.8, rng), "skewed_outcome")
    assert warned > 0.6 and silent <= 0.07
    assert rates(lambda rng: contrasts.skewed(40, 20, 0.8, rng), "skewed_outcome", 20)[0] == 0

    def normal(rng):
        return contrasts.misses(
            fit("y ~ T", people(rng, [(40, 10)], contrasts.lognormal, 0.02)).ate
        )

    assert rates(normal, "skewed_outcome")[0] < 0.05


def test_the_intraclass_correlation_of_the_checks_is_about_right():
    data = people(np.random.default_rng(0), [(4, 2)] * 250, contrasts.lognormal, 0.3)
    data["y"] += data["block"] + 5 * data["T"]
    for formula in ("y ~ T*block", "y ~ T + block"):
        assert fit(formula, data)._estimate.means.icc == pytest.approx(0.3, abs=0.04)


def unequal_shares(gap):
    data = pd.DataFrame(people(np.random.default_rng(0), [(16, 8), (16, 2)] * 2, icc=0.05))
    data["y"] += gap * data["T"] * (data["block"] % 2)
    return data.assign(ill=data["y"] > 0.5)


@pytest.mark.parametrize(("model", "outcome"), [(crt.wls, "y"), (crt.glm, "ill")])
def test_one_effect_for_blocks_that_differ_in_shares_and_effects(model, outcome):
    def run(right, gap):
        return heard(
            lambda: fit(
                f"{outcome} ~ {right}", unequal_shares(gap), model, cov_type="design_robust"
            )
        )

    res, said = run("T + block", 1.5)
    assert "'T*block'" in said["unequal_block_effects"]
    assert "With T*block" in str(res.summary())
    assert "unequal_block_effects" not in run("T*block", 1.5)[1] | run("T + block", 0)[1]


def test_the_gap_is_the_difference_of_the_two_estimates():
    added, crossed = (fit(f"y ~ T {sign} block", unequal_shares(1)) for sign in "+*")
    assert _gap(added._estimate.means)[0] == pytest.approx(added.params["T"] - crossed.params["T"])


@pytest.mark.parametrize("estimator", ["wls", "hajek"])
def test_size_is_checked_without_blocks_and_the_advice_finds_the_effect(estimator):
    rng = np.random.default_rng(0)
    size = np.r_[rng.integers(10, 40, 17), 150, 200, 300, rng.integers(10, 60, 20)]
    school = np.repeat(np.arange(40), size)
    effect = np.sqrt(size)[school] / 5
    y = 0.5 * rng.normal(size=len(school)) + effect * (school >= 20)
    data = {"school": school, "T": 1 * (school >= 20), "y": y}
    res, said = heard(lambda: fit("y ~ T", data, estimator=estimator, cov_type="design_robust"))
    assert 'estimator="size_adjusted"' in said["size_bias"]
    assert contrasts.misses(res.ate, effect.mean())
    advised, said = heard(lambda: fit("y ~ T", data, estimator="size_adjusted"))
    assert not said and not contrasts.misses(advised.ate, effect.mean())
    assert "With size_adjusted" in str(res.summary())


def test_blocks_that_the_fit_ignores_are_noted():
    def codes(formula, **options):
        data = crt.datasets.paired_trial(60, seed=0)
        return [note.code for note in fit(formula, data, block="pair", **options).notes]

    assert "blocks_unused" in codes("y ~ T")
    for options in [
        {"cov_type": "matched_pair"},
        {"cov_type": "jackknife"},
        {"estimator": "hajek"},
    ]:
        assert "blocks_unused" not in codes("y ~ T", **options)
    assert "blocks_unused" not in codes("y ~ T*pair")


def test_an_index_on_the_spread_of_all_arms():
    rng = np.random.default_rng(0)
    items = pd.DataFrame(rng.lognormal(0, 1.5, (200, 10))).add_prefix("item")
    data = items.assign(T=np.arange(200) % 2, school=np.arange(200) // 4 * 2 + np.arange(200) % 2)
    index, said = heard(lambda: crt.summary_index(data, items.columns, treatment="T", sd="all"))
    assert_allclose(index, ((items - items[data["T"] == 0].mean()) / items.std()).mean(axis=1))
    assert not said
    assert (
        'sd="all"'
        in heard(lambda: crt.summary_index(data, items.columns, treatment="T"))[1]["skewed_items"]
    )
    assert not heard(
        lambda: crt.summary_index(np.log(items).assign(T=data["T"]), items.columns, treatment="T")
    )[1]
    with pytest.raises(crt.DesignError, match="Unknown sd 'pooled'"):
        crt.summary_index(data, items.columns, treatment="T", sd="pooled")

    def report(**more):
        outcomes = [{"index": list(items), **more}]
        return heard(lambda: crt.evaluate(data, treatment="T", cluster="school", outcomes=outcomes))

    assert 'index_sd = "all"' in report()[1]["skewed_items"]
    advised, said = report(index_sd="all")
    assert "skewed_items" not in said
    assert advised.impacts["estimate"][0] == pytest.approx(
        index.groupby(data["T"]).mean().diff()[1]
    )


def test_a_report_in_pairs_warns_when_covariates_take_the_spread_of_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(people(rng, [(2, 1)] * 40, (8, 9), 0.01))
    site = rng.normal(size=40)[data["block"]]
    data = data.assign(y=data["y"] + data["T"] * site, x=site + rng.normal(size=len(data)))
    data["noise"] = rng.normal(size=len(data))

    def run(**more):
        roles = {"treatment": "T", "cluster": "school", "block": "block", "outcomes": "y"}
        return heard(lambda: crt.evaluate(data, **roles, **more))[1]

    assert "block_covariates = false" in run(covariates="x")["narrow_for_population"]
    assert "narrow_for_population" not in run(covariates="x", cov_kwds={"block_covariates": False})
    assert "narrow_for_population" not in run(covariates="noise")


def test_a_report_warns_of_what_the_fit_and_its_steps_would():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(people(rng, [(2, 1)] * 20))
    data = data.assign(**{name: rng.normal(size=len(data)) for name in "abc"})
    data["y"] = data["y"].mask(data["school"] == 0)
    plan = {"treatment": "T", "cluster": "school", "block": "block", "block_terms": "main"}
    plan["defaults"] = "wls"
    res, of_fit = heard(lambda: fit("y ~ T + block", data, cov_type="CR1"))
    of_step = heard(lambda: res.balance(list("abc")))[1]
    said = heard(
        lambda: crt.evaluate(data, plan, outcomes="y", balance=list("abc"), cov_type="CR1")
    )[1]
    assert {*said} >= {*of_fit, *of_step} >= {"dropped_blocks", "joint_test_rejects_too_often"}

    small = pd.DataFrame(rng.normal(size=(24, 3)), columns=list("abc"))
    small["T"] = np.repeat([0, 1, 2], [6, 6, 12])
    plan = {"treatment": "T", "outcomes": list("abc"), "defaults": "wls", "min_group_size": 3}
    assert "family_rejects_too_often" in heard(lambda: crt.evaluate(small, plan, adjust="holm"))[1]
