"""Each contrast is judged, and a warning gives the interval that holds."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clusterrct as crt
from clusterrct.inference._narrow import sizes
from clusterrct.inference._quantities import Quantities
from tests.listening import heard
from tests.validation.contrasts import people

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
NARROW = "narrow_interval"


def with_level(holding, m=40, seed=0):
    blocks = [(holding, holding // 2), (m - holding, (m - holding) // 2)]
    data = pd.DataFrame(people(np.random.default_rng(seed), blocks))
    return data.assign(x=1.0 * (data.pop("block") == 0), ill=data["y"] > 0)


def fit(formula, data, model=crt.wls, **options):
    return model(formula, data, cluster="school", **options)


def given(text):
    return [float(x) for x in re.search(r"interval is (\S+) to (\S+?)\.?( |$)", text).groups()[:2]]


@pytest.mark.parametrize("cov_type", ["design", "design_fp", "CR0", "CR1"])
@pytest.mark.parametrize(
    "step", [lambda res: res.effect_at(x=1), lambda res: res.tidy().loc[["T:x"]]]
)
def test_a_rare_level_warns_with_the_robust_interval(step, cov_type):
    res = fit("y ~ T*x", with_level(8), cov_type=cov_type)
    table, said = heard(lambda: step(res))
    robust, silence = heard(lambda: step(res.fit("design_robust")))
    assert given(said[NARROW]) == pytest.approx(robust.iloc[0, -2:].tolist(), abs=1e-4)
    assert NARROW in [note.code for note in table.notes]
    assert not silence
    assert NARROW not in [note.code for note in res.ate.notes]


@pytest.mark.parametrize(
    "step",
    [
        lambda res: res.pvalues,
        lambda res: res.conf_int(),
        lambda res: res.t_test("T:x = 0"),
        lambda res: res.f_test("T:x = 0"),
        lambda res: res.wald_test_terms(),
    ],
)
def test_every_way_to_an_interaction_warns_only_if_it_rests_on_few(step):
    assert heard(lambda: step(fit("y ~ T*x", with_level(8))))[1]
    assert not heard(lambda: step(fit("y ~ T*x", with_level(60, 120))))[1]


def test_the_summary_a_saved_result_and_glm_say_so_too():
    res, file = fit("y ~ T*x", with_level(8)), io.BytesIO()
    assert NARROW in [note.code for note in res.notes]
    res.save(file, remove_data=True)
    assert NARROW in heard(crt.ClusterResults.load(io.BytesIO(file.getvalue())).tidy)[1]
    logit = fit("ill ~ T*x", with_level(8), crt.glm, cov_type="CR1")
    assert NARROW in heard(lambda: logit.effect_at(x=1))[1]


def test_the_size_is_students_when_both_variances_are_exact():
    """A level of 4 and 4 clusters of one size has 6 degrees of freedom, and CR2 gives it those."""
    data = with_level(8).groupby("school", as_index=False).first()
    res = fit("y ~ T*x", data, cov_type="HC2", center=False)
    both = res._regression.contrasts.combined(np.array([[0.0, 1, 0, 1]]))
    size = sizes(Quantities(res._estimate, both))[0]
    assert size == pytest.approx(2 * stats.t.sf(stats.t.isf(0.025, 36), 6))


def test_only_the_block_with_a_small_arm_is_named_and_never_in_public():
    data = people(np.random.default_rng(0), [(10, 2), (30, 15), (30, 15)], (20, 21))
    data["block"] = np.array(["Ash", "Birch", "Cedar"])[data["block"]]
    res = fit("y ~ T*block", data)
    table, said = heard(res.block_effects)
    assert "Ash" in said[NARROW] and "Birch" not in said[NARROW]
    assert "Ash" not in table.notes[-1]._public()
    res.remove_data()
    assert NARROW in heard(res.block_effects)[1]


def test_errors_clustered_on_groups_are_judged_by_cr2_on_those_groups():
    data = with_level(12, 120).eval("district = school // 2")
    res = fit("y ~ T*x", data, cov_type="CR1", cov_kwds={"groups": "district"})
    text = heard(lambda: res.effect_at(x=1))[1][NARROW]
    right = res.get_robustcov_results("CR2", groups="district").effect_at(x=1)
    assert "CR2" in text
    assert given(text) == pytest.approx(right.iloc[0, -2:].tolist(), abs=1e-4)


def arms(counts, spreads, seed, **options):
    arm, rng = np.repeat(np.arange(len(counts)), counts), np.random.default_rng(seed)
    outcomes = rng.normal(size=(3, len(arm))) * np.array(spreads)[arm]
    return [crt.wls("y ~ T", {"y": y, "T": arm}, **options) for y in outcomes]


def test_holm_is_judged_in_the_far_tail():
    fits, said = heard(lambda: arms((6, 6, 12), (1, 1, 1), 0))
    assert not said
    table, said = heard(lambda: crt.adjust_pvalues(fits, "holm"))
    held = crt.adjust_pvalues([res.fit("design_robust") for res in fits], "holm")
    listed = re.search("gives (.*);", said["family_rejects_too_often"])[1].split(", ")
    assert list(map(float, listed)) == pytest.approx(held["pvalue_adjusted"].tolist(), rel=0.05)
    assert table.notes and not held.notes
    assert "may be too small" in " ".join(crt.impact_table(fits, adjust="holm").notes)
    assert not heard(lambda: crt.adjust_pvalues(arms((30, 30, 30), (1, 1, 1), 2), "holm"))[1]


def test_a_small_arm_with_more_spread_warns_and_a_large_one_does_not():
    assert "unequal_spread" in heard(lambda: arms((8, 24), (1, 0.2), 0))[1]
    assert not heard(lambda: arms((8, 24), (0.2, 1), 0))[1]


def test_design_fp_counts_what_it_subtracts():
    def expected(cells, cov_type):
        data = people(np.random.default_rng(0), cells, (5, 6))
        return fit("y ~ T*block", data, cov_type=cov_type)._estimate.expected_size

    y = np.random.default_rng(1).normal(size=(20_000, 25, 2, 2))
    s = y.std(axis=3, ddof=1)
    variance = ((s**2).sum(axis=2) / 2 - np.diff(s)[..., 0] ** 2 / 4).sum(axis=1) / 25**2
    t = np.diff(y.mean(axis=(1, 3)))[:, 0] / np.sqrt(variance)
    simulated = np.mean(abs(t) > stats.t.isf(0.025, 50))
    assert expected([(4, 2)] * 25, "design_fp") == pytest.approx(simulated, abs=0.006)
    assert expected([(4, 2)] * 25, "design") < 0.06 < 0.07 < simulated
    assert expected([(20, 10)] * 5, "design_fp") < 0.06


def with_baseline(blocks, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(people(rng, blocks))
    return data.assign(**{name: rng.normal(size=len(data)) for name in "abcd"})


def test_joint_balance_beside_pair_effects_warns_with_the_robust_pvalue():
    res = fit("y ~ T + block", with_baseline([(2, 1)] * 20), cov_type="CR1")
    text = heard(lambda: res.balance(list("abcd")))[1]["joint_test_rejects_too_often"]
    held, said = heard(lambda: res.fit("design_robust").balance(list("abcd")))
    assert f"p = {held.pvalue:.3f}" in text
    assert not said
    large = fit("y ~ T + block", with_baseline([(60, 30)] * 2), cov_type="CR1")
    assert not heard(lambda: large.balance(list("abcd")))[1]


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_a_level_of_one_person_leaves_the_joint_balance_test(seed, n_arms):
    rng, n = np.random.default_rng(seed), 9000
    data = pd.DataFrame({"y": rng.normal(size=n), "T": np.arange(n) % n_arms})
    data["sex"], data["w"] = rng.choice(["f", "m"], n), rng.lognormal(0, 0.4, n)
    data.loc[seed, "sex"] = "other"
    found = crt.wls("y ~ T", data, weights="w", cov_type="CR1").balance("sex")
    assert found.df[0] == n_arms
    assert 0 < found.pvalue < 1
