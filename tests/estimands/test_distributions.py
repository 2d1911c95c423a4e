"""Quantile effects and win probabilities, against plain versions of their formulas."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from clusterrct.estimators._registry import ESTIMATORS
from tests import trials
from tests.dense import Regression, inverse_shares, row_weights
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
CORE = ["estimate", "std_err", "df"]
DESIGNS = [
    (trials.BIG, "T + x", {"weights": "u"}),
    (trials.MIXED, "T*block + x", {"estimand": "cluster"}),
    (trials.PAIRS, "T + block", {}),
    (trials.THREE_ARMS, "T*block + T*x", {"cluster_size": "N"}),
]


def fit(data, formula="y ~ T", **keywords):
    return crt.wls(formula, data, **{"cluster": "school", "cov_type": "design_robust", **keywords})


def weighted(cells, right, keywords):
    """A trial with ``w``, each row's share of its arm."""
    data = trials.trial(cells)
    w = row_weights(data, **keywords) * (inverse_shares(data) if "block" in right else 1)
    return data.assign(w=w / w.groupby(data["T"]).transform("sum"))


def assert_dense(row, dense, arm):
    estimate, std_err, df = row[CORE]
    assert_allclose([estimate, std_err**2, df], [dense.effect(arm), *dense.robust_variance(arm)])


def woodruff(arm, p):
    def quantile(level):
        return min(y for y in arm["y"] if arm["w"][arm["y"] <= y].sum() >= level - 1e-10)

    below = arm["y"] <= quantile(p)
    share = arm["w"] @ below
    scores = (arm["w"] * (below - share)).groupby(arm["school"]).sum()
    d = min(1.96 * np.linalg.norm(scores), p, 1 - p)
    return quantile(p) + (quantile(p + d) - quantile(p - d)) / (2 * d) * (share - below)


@pytest.mark.parametrize(("cells", "right", "keywords"), DESIGNS)
def test_a_quantile_effect_is_the_fit_of_woodruffs_values(cells, right, keywords):
    data = weighted(cells, right, keywords)
    table = fit(data, f"y ~ {right}", **keywords).quantile_effects([0.85, 0.4])
    values = pd.concat(woodruff(arm, 0.85) for _, arm in data.groupby("T"))
    dense = Regression(right, data.assign(y=values), **keywords)
    for arm in range(1, len(cells[0])):
        assert_dense(table.iloc[arm - 1], dense, arm)


@pytest.mark.parametrize(("cells", "right", "keywords"), DESIGNS)
def test_a_win_probability_is_the_fit_of_the_shares_beaten(cells, right, keywords):
    data = weighted(cells, right, keywords).round({"y": 0})
    table = fit(data, f"y ~ {right}", **keywords).win_probability()
    y, control = data["y"].to_numpy(), data["T"] == 0
    beats = (np.sign(y[:, None] - y) + 1) / 2
    for arm in table.index:
        of_control, of_arm = (beats @ (data["w"] * (data["T"] == t)) for t in (0, arm))
        values = np.where(control, of_arm - of_arm @ (data["w"] * control), of_control)
        assert_dense(table.loc[arm], Regression(right, data.assign(y=values), **keywords), arm)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.02, 0.98), st.booleans())
def test_the_plain_figures_and_what_leaves_them_unchanged(seed, level, clustered):
    data = trials.trial(trials.BIG, seed).round({"y": 1})
    keywords = {} if clustered else {"cluster": None}
    res, (control, treated) = fit(data, **keywords), (y for _, y in data.groupby("T")["y"])
    own = [np.quantile(y, level, method="inverted_cdf") for y in (control, treated)]
    assert_allclose(res.quantile_effects(level, by_arm=True).estimate, own)
    scaled = fit(data, "I(3 * y + 7) ~ T", **keywords).quantile_effects(level)
    assert_allclose(scaled[CORE] / [3, 3, 1], res.quantile_effects(level)[CORE], atol=1e-9)
    wins = res.win_probability()
    u = stats.mannwhitneyu(treated, control).statistic
    assert_allclose(wins.estimate, u / len(control) / len(treated))
    assert_allclose(fit(data, "np.exp(y) ~ T", **keywords).win_probability(), wins)
    losses = fit(data, control=1, **keywords).win_probability()
    assert_allclose([1 - losses.estimate, losses.pvalue], [wins.estimate, wins.pvalue])


def test_a_win_probability_is_tested_against_one_half_wherever_it_goes():
    data = trials.trial(trials.BIG)
    res = fit(data, "y ~ T + x")
    wins, other = res.win_probability(), fit(data, "x ~ T").win_probability()
    assert_allclose(wins.statistic, (wins.estimate - 0.5) / wins.std_err)
    both = crt.stack({"wins": wins, "mean": res})
    assert_allclose(both.effects.pvalue, [*wins.pvalue, *res.ate.pvalue])
    assert_allclose(both.bands().pvalue, both.effects.pvalue)
    assert_allclose(both.test([1, 0]).pvalue, wins.pvalue)
    gap, mean = crt.stack([wins, other]).contrast([[1, -1], [0.5, 0.5]]).itertuples()
    assert_allclose(gap.statistic * gap.std_err, gap.estimate)
    assert_allclose(mean.statistic * mean.std_err, mean.estimate - 0.5)
    adjusted = crt.adjust_pvalues([wins, other], "romano-wolf", reps=99, seed=1)
    assert (adjusted.pvalue_adjusted >= adjusted.pvalue).all()
    assert "against one half" in " ".join(crt.impact_table(wins).notes)
    ax = crt.plots.forest([wins, other])
    assert list(ax.lines[0].get_xdata()) == [0.5, 0.5]
    plt.close(ax.figure)


def test_grades_are_taken_in_their_declared_order():
    data = crt.datasets.ordinal_trial(mean_size=8, seed=1)
    data.loc[0, "grade"] = np.nan
    codes = data["grade"].cat.codes.where(data["grade"].notna())
    res, said = heard(lambda: fit(data, "grade ~ T*block"))
    numbered = fit(data.assign(grade=codes), "grade ~ T*block")
    assert "'fail', 'pass', 'good', 'excellent'" in said["ordinal_outcome"]
    assert res.ate.equals(numbered.ate)
    wins = res.win_probability()
    assert wins.equals(numbered.win_probability())
    assert not wins.notes
    data["my grade"] = pd.Categorical(4 - codes, [4, 3, 2, 1], ordered=True)
    res, said = heard(lambda: fit(data, "Q('my grade') ~ T*block"))
    assert "on the numbers themselves" in said["ordinal_outcome"]
    assert_allclose(res.ate.estimate, -numbered.ate.estimate)
    assert_allclose(res.win_probability(), wins)
    assert_allclose(pickle.loads(pickle.dumps(res)).win_probability(), wins)


@pytest.mark.parametrize("outcome", ["grade", "floored"])
def test_the_advice_on_ties_gives_the_share_in_the_pile(outcome):
    data = crt.datasets.ordinal_trial(mean_size=8, seed=1)
    data["floored"] = np.log(60) + np.maximum(data["x"], 0)
    said = heard(lambda: fit(data, f"{outcome} ~ T").quantile_effects(0.05))[1]["tied_quantile"]
    share = fit(data, re.search(r"'(I\(.*\) ~ )", said)[1] + "T").arm_means().estimate[0]
    assert_allclose(share, (data[outcome] == data[outcome].min())[data["T"] == 0].mean())


def test_an_estimator_is_refused_if_a_constant_would_change_it():
    data = crt.datasets.paired_trial(12, mean_size=5, seed=1).eval("stratum = pair > 6")
    for name, estimator in ESTIMATORS.items():
        block = "stratum" if name == "strata_adjusted" else "pair"
        keywords = {"block": block, "estimator": name, "cov_type": None}
        res, shifted = (fit(data, f"{y} ~ T + x", **keywords) for y in ("y", "I(y + 99)"))
        assert estimator.depends_on_origin != np.allclose(res.ate.estimate, shifted.ate.estimate)
        if estimator.depends_on_origin:
            with pytest.raises(crt.DesignError, match="if a constant is added"):
                res.win_probability()


def test_bands_are_those_of_a_stack():
    res = fit(crt.datasets.skewed_trial(seed=1), "y ~ T*block + x")
    table, said = heard(res.quantile_effects)
    bands = res.quantile_effects(simultaneous=True)
    assert not said
    assert_allclose(bands, crt.stack(table).bands())
    assert (bands.conf_low < table.conf_low).all()
    assert "Quantile: 0.25" in str(crt.impact_table(table))


def test_a_pile_of_ties_and_a_thin_tail_warn():
    data = crt.datasets.blocked_trial(seed=1).eval("profit = y * (y > -0.5) + 0.5 * (y > -0.5)")
    said = heard(lambda: fit(data, "profit ~ T").quantile_effects([0.1, 0.8, 0.999]))[1]
    assert "quantile at 0.1, which" in said["tied_quantile"]
    assert "quantile at 0.999, so" in said["thin_tail"]
    apart = fit(data, "I(y + 9 * T) ~ T")
    assert "near_certain_win" in heard(apart.win_probability)[1]


def test_the_fits_warnings_are_kept_and_not_issued_again():
    res = fit(crt.datasets.paired_trial(10, seed=1), "y ~ T + pair", cov_type="CR1")
    for step in (res.win_probability, lambda: res.quantile_effects(0.5)):
        table, said = heard(step)
        assert "rejects_too_often" in {note.code for note in table.notes} - said.keys()


def test_after_glm_the_values_are_fitted_by_least_squares():
    data = trials.trial(trials.BIG).eval("count = y // 1 + 9")
    keywords = {"cluster": "school", "cov_type": "CR2"}
    wins = crt.glm("count ~ T + x", data, "poisson", **keywords).win_probability()
    assert_allclose(wins, fit(data, "count ~ T + x", **keywords).win_probability())
    assert "Poisson" not in " ".join(crt.impact_table(wins).notes)


def unordered(data):
    return data.assign(y=pd.Categorical(data["g"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit(d).quantile_effects([0.5, 50]), "between 0 and 1, unlike 50"),
        (lambda d: fit(d).quantile_effects(0), "between 0 and 1"),
        (lambda d: fit(d).quantile_effects([]), "takes a number or a list"),
        (lambda d: fit(d).quantile_effects([np.nan]), "takes a number or a list"),
        (lambda d: fit(unordered(d)), "Grades need an order"),
        (
            lambda d: fit(
                d.assign(
                    y=pd.Categorical(
                        d["g"].map({"a": 1, "b": 2, "c": "refused"}), [1, 2, "refused"], True
                    )
                )
            ),
            "must be numeric",
        ),
        (lambda d: fit(d, "d ~ T", exposure="u").win_probability(), "these rows are rates"),
        (
            lambda d: fit(d.drop_duplicates("school"), cluster_size="N").quantile_effects(),
            "averages",
        ),
        (lambda d: crt.glm("d ~ T", d, family="ordinal"), "take win_probability"),
        (
            lambda d: fit(
                crt.datasets.stepped_wedge(seed=1), period="period", cov_type=None
            ).win_probability(),
            "stay in one arm",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(crt.DesignError, match=message):
        call(trials.trial(trials.BIG))
