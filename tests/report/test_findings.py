"""The flow, the ICC, caveats, rounding, and the plan's own words."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from clusterrct.covariance._registry import COV_TYPES
from tests.report.trials import ROLES, evaluate, reasons, trial

DATA = trial()


def test_the_flow_counts_the_partners_of_lost_clusters():
    data = crt.datasets.paired_trial(12, seed=1)
    data["y"] = data["y"].mask((data["pair"] <= 2) & (data["T"] == 1))
    flow, kept = evaluate(data, block="pair").attrition, data[data["pair"] > 2]
    stages = flow[["clusters", "clusters_observed", "clusters_analysed"]]
    assert stages.to_numpy().tolist() == [[12, 12, 10], [12, 10, 10]]
    assert list(flow["n_analysed"]) == list(kept.groupby("T").size())


def test_the_control_has_one_row_in_the_flow_of_several_comparisons():
    data = crt.datasets.blocked_trial(4, 12, seed=1)
    data["arm"] = data["T"] * (1 + data.groupby(["block", "T"])["school"].rank("dense") % 2)
    data["y"] = data["y"].mask((data["block"] == 1) & (data["arm"] == 2))
    flow = evaluate(data, treatment="arm").attrition
    assert list(flow["clusters_analysed"]) == [24, 12, 9]
    assert list(flow["pvalue"].notna()) == [False, False, True]


def test_attrition_is_tested_between_clusters_and_marks_the_impact():
    rng = np.random.default_rng(1)
    data = DATA.assign(y=DATA["y"].mask(rng.random(len(DATA)) < 0.05 + 0.25 * DATA["T"]))
    report = evaluate(data, block=None, cov_type="design")
    lost = data.assign(lost=data["y"].isna()).groupby(["T", "school"])["lost"].mean()
    assert report.attrition["pvalue"][1] == pytest.approx(stats.ttest_ind(lost[1], lost[0]).pvalue)
    assert "Attrition differs" in report.impacts["caveats"][0]


def test_a_matched_trial_has_the_icc_of_an_analysis_of_variance():
    data = crt.datasets.paired_trial(12, mean_size=10, size_cv=0, seed=1)
    means = data.groupby(["T", "school"])["y"].mean()
    between = 10 * means.groupby("T").var().mean()
    within = data.groupby("school")["y"].var().mean()
    report = evaluate(data, block="pair")
    assert_allclose(
        [report.impacts["icc"][0], report.variation["icc"][0]],
        (between - within) / (between + 9 * within),
    )


def test_the_range_of_the_blocks_impacts_needs_five_blocks():
    data = trial(blocks=5)
    means = data.groupby(["T", "block", "school"])["y"].mean().groupby(["T", "block"]).mean()
    assert evaluate(data).variation["effects_range"][0] == pytest.approx(
        np.ptp(means[1] - means[0])
    )
    assert evaluate(DATA).variation["effects_range"].isna().all()


def test_weak_compliance_marks_only_its_own_rows():
    coin = np.random.default_rng(0).random(len(DATA)) < 0.4 + 0.05 * DATA["T"]
    data = DATA.assign(took=DATA["received"].where(DATA["sex"] == "girl", 1 * coin))
    report = evaluate(data, receipt="took", subgroups="sex")
    weak = report.compliers["caveats"].str.contains("Compliance is weak")
    assert list(report.compliers["level"][weak]) == ["boy"]
    assert report.notes.set_index("code")["caveat"]["weak_compliance"]


def test_a_covariate_that_was_not_used_is_a_caveat():
    data = DATA.assign(twice=2 * DATA["x"], gappy=DATA["z"].mask(DATA.index % 2 == 0))
    row = evaluate(data, covariates=["x", "twice", "gappy"]).impacts.iloc[0]
    assert row["adjusted_for"] == "x"
    assert "Not adjusted for twice" in row["caveats"] and "for gappy" in row["caveats"]
    assert evaluate(data, covariates="x").impacts["caveats"][0] == ""


def test_the_warning_of_an_own_covariance_type_is_not_quoted():
    class Naming(crt.CovarianceType):
        def covariance(self, fit, contrasts):
            share = fit.influence(contrasts)
            return share @ share.swapaxes(1, 2)

        def check(self, fit):
            return ["Hidden Vale is odd."]

    crt.register_cov_type("naming", Naming)
    try:
        report = evaluate(DATA, cov_type="naming")
    finally:
        del COV_TYPES["naming"]
    assert "not shown" in report.impacts["caveats"][0] and "Vale" not in report.to_csv()


@pytest.mark.parametrize(("smaller", "decimals"), [(999, 0), (1000, 1), (9999, 1), (10_000, 2)])
def test_large_arms_keep_more_decimals(smaller, decimals):
    arm = np.repeat([0, 1], [smaller, 11_000])
    data = {"T": arm, "y": 1 * (np.random.default_rng(2).random(len(arm)) < 0.3)}
    report = crt.evaluate(data, treatment="T", outcomes="y")
    exact = 100 * (data["y"][arm == 1].mean() - data["y"][arm == 0].mean())
    assert report.impacts["decimals"][0] == decimals
    assert report.impacts["estimate"][0] == pytest.approx(round(exact, decimals))


def test_a_standard_error_that_rounds_to_zero_is_warned_of():
    data = {"T": np.repeat([0, 1], 900), "y": 1 * (np.arange(1800) % 150 == 0)}
    with pytest.warns(crt.DesignWarning, match="rounds to 0.*round_binary = false"):
        report = crt.evaluate(data, treatment="T", outcomes="y")
    assert "rounds to 0" in report.impacts["caveats"][0]
    assert crt.evaluate(data, report.plan, round_binary=False).impacts["decimals"].isna().all()


def test_an_outcome_that_no_control_has_needs_a_least_count_of_zero():
    data = DATA.assign(uptake=DATA["T"] * DATA["passed"], dose=DATA["T"] * DATA["x"], never=0)
    outcomes = ["y", "uptake", "dose", "never"]
    assert list(evaluate(data, outcomes=outcomes).impacts["outcome"]) == ["y"]
    report = evaluate(data, outcomes=outcomes, min_binary_count=0)
    assert list(report.impacts["outcome"]) == ["y", "uptake"]
    assert report.impacts["control_mean"][1] == 0 and "not vary" in reasons(report)["Effect sizes"]


def test_baseline_gaps_are_graded():
    noise = DATA["z"] - DATA.groupby("school")["z"].transform("mean")
    shifts = {"small": 0.04, "moderate": -0.06, "large": 0.27}
    data = DATA.assign(**{k: noise / noise.std() + v * DATA["T"] for k, v in shifts.items()})
    assert list(evaluate(data, balance=list(shifts)).balance["gap"]) == list(shifts)


def test_the_small_sample_test_of_two_subgroups_is_a_t_test():
    table = evaluate(DATA, subgroups="sex").subgroups
    statistic = stats.norm.isf(table["pvalue_equal"][0] / 2)
    expected = 2 * stats.t.sf(statistic, table["df"].min())
    assert_allclose(table["pvalue_equal_small_sample"], expected)


def test_reasons_use_the_plans_nouns():
    nouns = {"people": ["child", "children"], "clusters": "classes", "blocks": "counties"}
    data = DATA.assign(few=DATA["y"].where(DATA.index % 100 == 0))
    report = evaluate(
        data, outcomes=["y", "few"], covariates="x", min_per_covariate=50, nouns=nouns
    )
    assert "10 children" in reasons(report)["The outcome"]
    assert "50 classes" in reasons(report)["All covariates"]
    assert [report._plan.noun(kind, 1) for kind in nouns] == ["child", "class", "county"]


def test_the_datas_labels_serve_where_the_plan_has_none_and_they_differ():
    data = DATA.copy()
    data.attrs["variable_labels"] = {"y": "Score", "y2": "Score", "passed": "Pass", "x": "Pretest"}
    settings = {"outcomes": ["y", "y2", "passed"], "covariates": "x", "labels": {"x": "Own"}}
    report = evaluate(data, **settings)
    assert list(report.impacts["outcome"]) == ["y", "y2", "Pass"]
    assert set(report.models["covariates"]) == {"Own"} and report.plan["labels"] == {"x": "Own"}


def test_receipt_that_was_recorded_in_one_arm_only():
    data = DATA.assign(received=DATA["received"].where(DATA["T"] == 1))
    with pytest.raises(crt.DesignError, match=r"throughout the arm 0.*fillna\(0\)"):
        crt.wls("y ~ T*block", data, cluster="school").cace("received")
    report = evaluate(data, ROLES, outcomes="y", receipt="received")
    assert "throughout" in reasons(report)["Complier effects: received"]
