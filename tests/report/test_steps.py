"""Ratios, missing outcomes, chosen covariates and indices in a plan."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.report.test_designs import same
from tests.report.trials import evaluate, reasons, trial

DATA = trial(clusters=16)
_COIN = np.random.default_rng(3).random(len(DATA))
DATA["gappy"] = DATA["y"].mask(0.1 + 0.1 * DATA["T"] + 0.2 * (DATA["x"] > 0) > _COIN)
EXACT = {"defaults": "wls", "round_binary": False}
INTERVAL = ["estimate", "conf_low", "conf_high"]


def fit(formula, data=DATA, **keywords):
    return crt.wls(formula, data, cluster="school", **keywords)


@pytest.mark.parametrize("scale", ["risk", "odds"])
def test_a_scale_adds_the_ratio_of_the_adjusted_means(scale):
    report = evaluate(DATA, outcomes="passed", covariates="x", scale=scale, **EXACT)
    res, row = fit("passed ~ T*block + x"), report.ratios.iloc[0]
    assert_allclose(report.ratios[[*INTERVAL, "std_err"]], res.ratio(scale)[[*INTERVAL, "std_err"]])
    assert_allclose([row.control_mean, row.treated_mean], 100 * res.arm_means()["estimate"])
    assert row.measure == f"{scale.title()} ratio"
    assert report.impacts["estimate"][0] == pytest.approx(100 * res.params["T"])


def test_ratios_by_subgroup_are_rounded_as_finely_as_their_means():
    report = evaluate(DATA, outcomes="passed", subgroups="sex", scale="risk", block=None)
    means = DATA.groupby(["sex", "T", "school"])["passed"].mean().groupby(["sex", "T"]).mean()
    table = report.ratios.set_index("level").drop("")
    assert_allclose(table["estimate"], (means[:, 1] / means[:, 0]).round(2))
    assert_allclose(table["control_mean"], (100 * means[:, 0]).round())
    assert table["pvalue_equal_small_sample"].between(0, 1).all()


def test_an_outcome_without_a_ratio_keeps_its_difference():
    data = DATA.assign(uptake=DATA["T"] * DATA["passed"])
    report = evaluate(data, outcomes="uptake", scale="risk", min_binary_count=0)
    assert len(report.impacts) == 1 and report.ratios.empty
    assert "no events" in reasons(report)["Ratios"] and "Control" in reasons(report)["Ratios"]


def test_lee_bounds_are_those_of_the_fit_with_the_plans_seed():
    report = evaluate(DATA, outcomes="gappy", lee_bounds=True, reps=99, seed=4, **EXACT)
    expected = fit("gappy ~ T*block").lee_bounds(reps=99, seed=4)
    assert_allclose(report.bounds[list(expected)], expected)


def test_bounds_that_would_reveal_the_few_people_trimmed_are_withheld():
    lost = DATA.index[DATA["T"] == 0][:3]
    data = DATA.assign(**{name: DATA[name].drop(lost) for name in ("y", "passed")})
    report = evaluate(data, outcomes=["y", "passed"], lee_bounds=True, reps=20)
    assert list(report.bounds["outcome"]) == ["passed"] and "trim" in reasons(report)["Lee bounds"]
    assert (report.bounds[["lower", "upper", "conf_low", "conf_high"]] % 1 == 0).all(axis=None)


def test_those_lost_are_compared_with_those_kept_unless_they_are_few():
    data = DATA.assign(few=DATA["y"].mask(DATA.index % 90 == 0))
    report = evaluate(data, outcomes=["gappy", "few"], compare_lost=["x", "sex"], **EXACT)
    table = report.nonresponse.set_index("variable")
    means = DATA.groupby([DATA["gappy"].isna(), "T"])["x"].mean()
    assert_allclose(table.loc["x", ["kept_mean", "lost_mean"]].astype(float).T, means.unstack())
    same(table.loc["x"], fit("gappy ~ T*block").attrition(["x"]).differences)
    assert set(table["outcome"]) == {"gappy"} and table["percent"]["sex: girl"].all()
    assert "fewer than 10" in reasons(report)["Those lost and kept: x"]


@pytest.mark.parametrize("classes", [None, 3])
def test_response_weights_multiply_the_plans_weights(classes):
    steps = {"response_weights": ["x", "sex"], "response_classes": classes, "weights": "w"}
    report = evaluate(DATA, outcomes="gappy", **steps, **EXACT)
    weights = crt.response_weights("gappy ~ x + sex", DATA, treatment="T", classes=classes)
    same(report.impacts, fit("gappy ~ T*block", weights=weights * DATA["w"]).ate)


def test_response_weights_leave_the_estimand_and_the_test_of_attrition_alone():
    plain, weighted = (evaluate(DATA, outcomes="gappy", response_weights=x) for x in ([], "x"))
    assert weighted.models["estimand"][0] == "cluster"
    assert weighted.attrition.equals(plain.attrition)


def test_an_index_is_that_of_summary_index():
    options = {"reverse": ["z"], "method": "anderson"}
    data = DATA.assign(z=-DATA["z"])
    report = evaluate(data, outcomes=[{"index": ["y", "y2", "z"], **options}], **EXACT)
    data["all"] = crt.summary_index(data, ["y", "y2", "z"], treatment="T", **options)
    same(report.impacts, fit("all ~ T*block", data).ate)
    assert report.models["index"][0] == "y; y2; z"


def test_an_index_does_not_carry_a_part_that_is_withheld():
    data = DATA.assign(rare=1 * (DATA.index % 200 == 0))
    report = evaluate(data, outcomes=["y", {"label": "Both", "index": ["y", "rare"]}])
    assert "A part of the index" in reasons(report)["The outcome"]


@pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
def test_the_lasso_and_the_score_are_those_of_their_functions():
    pytest.importorskip("sklearn")
    data = DATA.assign(strong=DATA["y"] + DATA["z"] / 4, rare=np.where(DATA.index < 2, "Oa", "b"))
    candidates = ["strong", "w", "sex"]
    report = evaluate(data, select_covariates=[*candidates, "rare"], seed=2, **EXACT)
    chosen = crt.select_covariates("y ~ T*block", data, candidates, cluster="school", seed=2)
    same(report.impacts, chosen.fit().ate)
    assert "strong" in report.impacts["adjusted_for"][0] and "Oa" not in report.to_csv()
    assert "Candidate covariate: rare" in reasons(report)

    report = evaluate(data, prognostic_score=candidates, covariates="x", seed=2, **EXACT)
    data["score"] = crt.prognostic_score("y", data, candidates, cluster="school", seed=2)
    same(report.impacts, fit("y ~ T*block + x + score", data).ate)


def test_a_missing_extra_stops_the_report(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="learn"):
        evaluate(DATA, select_covariates=["x"])


@pytest.mark.parametrize("method", ["bonferroni", "hochberg", "sharpened"])
def test_corrections_are_those_of_adjust_pvalues(method):
    outcomes = ["y", "y2", "z"]
    expected = crt.adjust_pvalues([fit(f"{y} ~ T*block") for y in outcomes], method)
    report = evaluate(DATA, outcomes=outcomes, adjust=method, **EXACT)
    assert_allclose(report.impacts["pvalue_adjusted"], expected["pvalue_adjusted"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scale": "odds", "exposure": "w"}, "has no odds"),
        ({"select_covariates": ["x", "T"]}, "'T' is an outcome or a part of the design"),
        ({"response_weights": "y"}, "cannot be in response_weights"),
        ({"lee_bounds": True, "cluster_averages": True}, "a row for each person"),
        ({"outcomes": [{"index": ["y"], "reverse": "z"}]}, "column to reverse"),
        ({"outcomes": [{"column": "y", "reverse": "y"}]}, "are for an index"),
        ({"outcomes": [{"index": ["y", "z"]}], "scale": "risk"}, "standard deviations"),
        ({"outcomes": [{"index": ["y", "T"]}]}, "second role"),
        ({"outcomes": [{"label": "Nothing"}]}, "Name the column"),
        ({"reps": 5}, "20 or more"),
    ],
)
def test_steps_that_have_no_meaning_are_refused(settings, message):
    with pytest.raises(crt.DesignError, match=message):
        evaluate(DATA, **settings)
