"""The joint tests of balance and the intraclass correlation, against plain formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

import clusterrct as crt
from clusterrct.estimands import _balance
from tests import trials
from tests.inference.test_randomization import every_assignment, fit, refit

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def test_the_icc_is_that_of_a_nested_analysis_of_variance():
    data = trials.trial(trials.THREE_ARMS, sizes=(1, 20))
    table = anova_lm(*(smf.ols(f"y ~ C({name})", data).fit() for name in ("T", "school")))
    between = table["ss_diff"][1] / table["df_diff"][1]
    within = table["ssr"][1] / table["df_resid"][1]
    # n0 is the multiple of the clusters' variance that the first mean square has in expectation.
    arms, schools = (pd.get_dummies(data[name]).to_numpy(float) for name in ("T", "school"))
    n0 = np.sum((schools - arms @ np.linalg.pinv(arms) @ schools) ** 2) / table["df_diff"][1]
    expected = (between - within) / (between + (n0 - 1) * within)
    for options in ({}, {"weights": "u"}, {"estimand": "cluster"}, {"estimator": "means"}):
        assert fit("y ~ T*block + x", data, **options).icc == pytest.approx(expected)
    assert np.isnan(crt.wls("y ~ T", data).icc)
    assert np.isnan(fit("y ~ T", data.assign(y=data["T"] * 0.1)).icc)


def test_the_icc_is_not_inflated_by_unequal_sizes():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(4000), rng.geometric(1 / 20, 4000))
    y = rng.normal(0, 0.2**0.5, 4000)[school] + rng.normal(0, 0.8**0.5, len(school))
    res = crt.wls("y ~ T", {"y": y, "T": school % 2, "school": school}, cluster="school")
    assert res.icc == pytest.approx(0.2, abs=0.015)
    assert res.icc_rct_yes > 0.3


@pytest.mark.parametrize("formula", ["y ~ T", "y ~ T + block", "y ~ T*block"])
@pytest.mark.parametrize("cov_type", ["design", "CR2"])
@pytest.mark.parametrize("cells", [trials.BIG, trials.MIXED])
def test_a_joint_test_of_one_column_is_its_row(formula, cov_type, cells):
    if (formula, cov_type, cells) == ("y ~ T*block", "CR2", trials.MIXED):
        cov_type = "design_sp"
    data = trials.trial(cells).assign(x=lambda d: d["x"] + 5 * d["block"])
    res = fit(formula, data, cov_type=cov_type)
    found = res.balance("x")
    assert found.pvalue == pytest.approx(found.effects["pvalue"].item())
    assert_allclose(_balance.across_arms(res._estimate, "x")["pvalue"], found.pvalue)


def test_the_joint_test_in_blocks_is_hotellings_on_the_residuals():
    data, names = trials.trial([[5, 5]] * 3), ["x", "z", "u"]
    means = data.groupby("school")[["T", "block", *names]].mean()
    cells = means.groupby(["T", "block"])[names]
    residual = means[names] - cells.transform("mean")
    gap = (cells.mean().loc[1] - cells.mean().loc[0]).mean()
    t2 = gap @ np.linalg.solve(residual.T @ residual / 24 * 4 / 30, gap)
    res = fit("y ~ T*block", data, estimand="cluster")
    assert res.balance(names).pvalue == pytest.approx(stats.f.sf(t2 * 22 / (3 * 24), 3, 22))

    theirs = res.balance(names, rct_yes=True)
    assert theirs.pvalue == pytest.approx(
        fit("y ~ T", data, estimand="cluster").balance(names).pvalue
    )
    assert [note.code for note in theirs.notes] == ["joint_test_ignores_blocks"]


def test_the_reason_for_no_joint_test_has_a_code():
    note = fit("y ~ T", trials.trial([[3, 3]])).balance(["x", "z"]).notes[-1]
    assert (note.code, note.fields["reason"].code) == ("no_joint_test", "too_few_per_column")


def test_the_test_across_arms_is_the_analysis_of_variance_or_the_wald_test():
    data = trials.trial(trials.THREE_ARMS).assign(same=1.0)
    means = data.groupby("school")[["T", "x"]].mean()
    found = _balance.across_arms(fit("y ~ T", data, estimand="cluster")._estimate, ["x", "same"])
    expected = stats.f_oneway(*(arm["x"] for _, arm in means.groupby("T")))
    assert_allclose(found.loc["x"], [expected.statistic, 2, 29, expected.pvalue])
    assert np.isnan(found.loc["same", "pvalue"])

    found = _balance.across_arms(fit("y ~ T + block", data, cov_type="CR1")._estimate, "x")
    plain = (
        smf.ols("x ~ C(T) + C(block)", data)
        .fit()
        .get_robustcov_results("cluster", groups=data["school"])
    )
    wald = plain.f_test("C(T)[T.1] = C(T)[T.2] = 0")
    assert_allclose(found.loc["x", ["statistic", "pvalue"]], [wald.fvalue, wald.pvalue])


@pytest.mark.parametrize(("cells", "formula"), [([[2, 2], [2, 2]], "T*block"), ([[2, 2, 2]], "T")])
def test_the_joint_test_by_randomization_equals_a_loop(cells, formula):
    data = trials.trial(cells)

    def differences(data):
        return np.hstack([refit(f"{name} ~ {formula}", data).ate["estimate"] for name in "xz"])

    arms = every_assignment(data, range(len(cells[0])))
    every = np.array([differences(data.assign(T=data["school"].map(arm))) for arm in arms])
    centred = np.vstack([differences(data), every]) - every.mean(axis=0)
    distance = np.diag(centred @ np.linalg.solve(np.cov(every.T, ddof=0), centred.T))
    found = _balance.joint_randomization_test(fit(f"y ~ {formula}", data)._estimate, ["x", "z"])
    expected = distance[0], np.mean(distance[1:] >= distance[0] - 1e-9), len(every), True
    assert found == pytest.approx(expected)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 999), st.sampled_from([1e-8, 1e8]), st.sampled_from([trials.BIG, trials.TRIPLES])
)
def test_the_randomized_joint_test_ignores_units_order_and_block_levels(seed, scale, cells):
    data = trials.trial(cells, seed)
    other = data[::-1].assign(x=(data["x"] + 3 * data["block"]) * scale, twice=2 * data["z"])
    one, two = (
        _balance.joint_randomization_test(fit("y ~ T*block", d)._estimate, names, 99, seed)
        for d, names in [(data, ["x", "z", "g"]), (other, ["g", "z", "twice", "x"])]
    )
    assert one == pytest.approx(two)
    assert not one.exact


def test_subgroups_print_the_small_sample_pvalue_first():
    found = fit("y ~ T", trials.trial([[5, 5]], sizes=(20, 30))).subgroups("g")
    text = str(found).split("Test of equal effects")[1]
    assert text.index(f"{found.small_sample_pvalue:.4f}") < text.index(f"{found.pvalue:.4f}")
