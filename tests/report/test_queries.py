"""Figures that a careful reader would query: bounds, means, rounding, pairs and CONSORT's items."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.output._grid import Grid
from clusterrct.output._rounding import pvalue_text
from clusterrct.report.compute._disclosure import as_percent
from clusterrct.report.plan._starter import starter_plan
from clusterrct.report.render._layout import Finding, Flow, SubgroupPlot, interval
from clusterrct.report.render._pictures import picture
from tests.report.test_reading import column, figures, parts
from tests.report.trials import evaluate, reasons, trial

DATA = trial()
_RNG = np.random.default_rng(5)
DATA["gappy"] = DATA["y"].mask(_RNG.random(len(DATA)) < 0.05 + 0.2 * DATA["T"])
DATA["fell"] = DATA["passed"].where(DATA["gappy"].notna())
DATA["years"] = _RNG.uniform(0.5, 2, len(DATA))
DATA["visits"] = _RNG.poisson(DATA["years"])
PAIRS = crt.datasets.paired_trial(12, mean_size=8, seed=1)


@pytest.fixture(scope="module")
def report():
    outcomes = ["gappy", {"column": "fell", "scale": "risk"}]
    data = DATA.assign(x=DATA["x"] + 2 * DATA["T"])
    steps = {"covariates": "x", "subgroups": "sex", "balance": ["x", "sex"], "lee_bounds": True}
    return evaluate(data, outcomes=outcomes, reps=20, **steps)


def test_bounds_come_with_the_unadjusted_impact_that_they_enclose(report):
    # Each block has as many schools in either arm, and a pupil is a share of their school.
    kept = DATA.assign(w=1 / DATA.groupby("school")["y"].transform("size")).dropna(subset="gappy")
    control, treated = (np.average(own["gappy"], weights=own["w"]) for _, own in kept.groupby("T"))
    row = report.bounds.iloc[0]
    assert row.unadjusted == pytest.approx(treated - control)
    assert row.lower < row.unadjusted < row.upper
    assert not row.lower < report.impacts["estimate"][0] < row.upper
    detail = parts(report, "findings", Finding)[0].detail
    said = figures(detail.partition("with the unadjusted impact")[2])[:3]
    assert said == pytest.approx([row.unadjusted, row.lower, row.upper], abs=0.005)
    assert figures(column(parts(report, "sample", Grid)[1], "Unadjusted impact")[0]) == said[:1]


def test_with_nobody_lost_the_bounds_are_the_impact_or_are_left_out():
    plain = evaluate(DATA, lee_bounds=True, reps=20)
    assert_allclose(plain.bounds[["lower", "upper", "unadjusted"]], plain.impacts["estimate"][0])
    adjusted = evaluate(DATA, covariates="x", lee_bounds=True, reps=20)
    assert adjusted.bounds.empty and "no loss" in reasons(adjusted)["Lee bounds"]


def test_control_means_that_differ_have_different_names(report):
    headings = {
        "impacts": "Weighted mean, treated / control",
        "ratios": "Adjusted mean,\ntreated / control",
    }
    means = {figures(column(parts(report, k, Grid)[0], x)[-1])[1] for k, x in headings.items()}
    raw = figures(column(parts(report, "events", Grid)[0], "Raw percent")[0])
    assert len(means) == 2 and raw == [round(100 * DATA["fell"][DATA["T"] == 0].mean())]
    assert "The weighted mean under Control" in parts(report, "findings", Finding)[1].text
    described = parts(report, "background", Grid)[1]
    assert "Raw mean" in described.header and [x.heading for x in described.panels] == ["gappy"]
    simple = evaluate(
        DATA, outcomes={"column": "fell", "scale": "risk"}, block=None, defaults="wls"
    )
    assert not re.search("Weighted|Adjusted mean", repr(simple))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    gap=st.floats(-7, 0).map(lambda x: 10**x),
    sign=st.sampled_from([-1, 1]),
    decimals=st.integers(0, 3),
    null=st.sampled_from([0, 0.5, 1]),
    alpha=st.sampled_from([0.05, 0.1, 0.0125, 0.001, 0.0005]),
)
def test_rounding_leaves_each_figure_on_its_side(gap, sign, decimals, null, alpha):
    low = figures(interval(null + sign * gap, 9, decimals, null))[0]
    assert np.sign(low - null) == sign and abs(low - null - sign * gap) < 0.51 * 10**-decimals
    pvalue = alpha * (1 + sign * gap / 2)
    text = pvalue_text(pvalue, alpha)
    assert float(text[1:]) <= alpha > pvalue if "<" in text else sign * (float(text) - alpha) > 0
    row = {"decimals": decimals, "percent": True, "conf_low": sign * gap, "pvalue": pvalue}
    table = {name: np.array([value]) for name, value in row.items()}
    as_percent(table, alpha)
    assert np.sign(table["conf_low"]) == np.sign(table["pvalue"] - alpha) == sign


def test_an_end_that_is_the_null_reads_as_the_null():
    assert interval(-1e-17, 3, 0) == interval(-0.0, 3, 0) == "0 to 3"


def test_a_borderline_result_reads_alike_everywhere():
    outcomes = {"column": "passed", "scale": "risk"}
    exact = evaluate(DATA, outcomes=outcomes, round_binary=False, cov_type="design")
    for name, null in (("impacts", 0), ("ratios", 1)):
        alpha = 1.002 * exact.tables[name]["pvalue"][0]
        report = evaluate(DATA, outcomes=outcomes, alpha=alpha, cov_type="design")
        row, shown = report.tables[name].iloc[0], parts(report, name, Grid)[0].rows[0]
        low = figures(next(cell for cell in shown if " to " in cell))[0]
        assert null < low == row.conf_low < null + 0.05 and row.pvalue < alpha
        assert low in figures(parts(report, "findings", Finding)[0].text)


def test_an_interval_of_a_win_probability_is_not_rounded_onto_one_half():
    data = DATA.assign(y=DATA["y"] - 0.2 * DATA["T"])
    alpha = 1.002 * evaluate(data, win_probability=True).win_probabilities["pvalue"][0]
    report = evaluate(data, win_probability=True, alpha=alpha)
    low = figures(parts(report, "win_probabilities", Grid)[0].rows[0][3])[0]
    assert 0.5 < low < 0.5005 and low in figures(parts(report, "findings", Finding)[0].detail)


def test_subgroup_plots_stand_in_the_open_with_their_tests(report):
    plots = parts(report, "subgroups", SubgroupPlot)
    rows = report.subgroups.query("outcome == 'gappy'")
    test = f"Test of equal impacts: p = {rows['pvalue_equal_small_sample'].iloc[0]:.3f}"
    assert len(plots) == 2 and test.encode() in picture(plots[0], "svg")
    assert [point.estimate for point in plots[0].sets[0].points] == list(rows["estimate"])
    drawn = report.to_latex().partition(test)[2]
    zero, low, width, point = map(float, re.findall(r"(?:put\(|rule\{)([\d.]+)", drawn)[:4])
    expected = rows.iloc[0][["conf_low", "conf_high", "estimate"]].to_numpy(float)
    scale = width / (expected[1] - expected[0])
    assert_allclose([low, low + width, point], zero + scale * expected, atol=0.3)


@pytest.mark.parametrize(
    "plan",
    [
        {},
        {"cov_type": "design_robust"},
        {"population": "PATE"},
        {"cov_kwds": {"block_covariates": False}},
        {"cov_type": "design_sp", "block_terms": "auto"},
    ],
)
def test_following_the_caution_keeps_a_paired_trials_covariate(plan):
    lost = evaluate(PAIRS, block="pair", covariates="x", **plan)
    caution = parts(lost, "findings", Finding)[0].notes[0]
    setting, stray = re.search(r'needs (\w+ = "\w+")(.*)', caution).groups()
    mended = {k: v for k, v in lost.plan.items() if k not in stray} | tomllib.loads(setting)
    assert lost.impacts["adjusted_for"][0] == ""
    assert evaluate(PAIRS, mended).impacts["adjusted_for"][0] == "x"


def test_the_starter_plan_changes_the_model_only_to_keep_covariates():
    def run(data, **more):
        plan = tomllib.loads(starter_plan(data, "trial.csv", {}, "plan.toml"))
        return evaluate(data, plan | more)

    means = PAIRS.groupby("school")[["y", "T", "x", "pair"]].mean()
    columns = np.column_stack([means[["T", "x"]], pd.get_dummies(means["pair"])]).astype(float)
    expected = np.linalg.lstsq(columns, means["y"], rcond=None)[0][0]
    assert run(PAIRS, covariates="x").impacts["estimate"][0] == pytest.approx(expected)
    unchanged = run(PAIRS), run(DATA, covariates="x"), run(PAIRS, covariates="x", defaults="wls")
    assert {one.models["model"][0] for one in unchanged} == {"T*block"}


def test_a_baseline_that_pairs_leave_no_slope_is_not_claimed():
    data = pd.concat([PAIRS.assign(round=0, y=PAIRS["x"]), PAIRS.assign(round=1)])
    plan = {"block": "pair", "period": "round", "baseline": 0}
    lost = evaluate(data, **plan)
    assert lost.impacts["adjusted_for"][0] == "" and "is not used" in lost.methods
    assert re.search('the baseline.*block_terms = "main"', lost.impacts["caveats"][0])
    assert evaluate(data, **plan, block_terms="auto").impacts["adjusted_for"][0] == "the baseline"


def test_the_flow_gives_the_spread_of_sizes(report):
    sizes = DATA[DATA["T"] == 1].groupby("school")["gappy"].agg(["size", "count"])
    allocated, _, analysed = parts(report, "sample", Flow)[0].arms["Treatment"]
    expected = list(sizes.agg(["mean", "std"]).T.to_numpy().ravel())
    assert figures(allocated[-1] + analysed[-1]) == pytest.approx(expected, abs=0.051)
    cell = column(parts(report, "sample", Grid)[0], "Mean cluster size (SD)")[1]
    assert figures(cell) == pytest.approx(expected, abs=0.051)


def test_the_spread_of_two_clusters_sizes_is_withheld():
    schools = DATA.groupby("T")["school"].unique()
    report = evaluate(DATA[DATA["school"].isin([*schools[0][:2], *schools[1][:3]])], block=None)
    assert list(report.sample["sd_size"].notna()) == [False, True]
    assert list(report.attrition["sd_size_analysed"].notna()) == [False, True]


def test_events_are_counted_among_those_analysed():
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 9 == 0), died=DATA["passed"])
    until = {"column": "years", "event": "died", "horizon": 1.5}
    outcomes = ["fell", {"column": "visits", "exposure": "years"}, until, "y"]
    report = evaluate(data, outcomes=outcomes, covariates="x", defaults="wls")
    used, table = data.dropna(subset="x"), report.events.set_index(["outcome", "arm"])
    used = used.assign(early=used["died"] * (used["years"] <= 1.5), cut=used["years"].clip(0, 1.5))
    sums, n = used.groupby("T").sum(numeric_only=True), used.groupby("T")["fell"].count()
    assert_allclose(table.loc["fell", ["events", "n"]].astype(float), np.c_[sums["fell"], n])
    assert_allclose(table.loc["visits", ["events", "person_time"]], sums[["visits", "years"]])
    assert_allclose(table.loc["years", ["events", "person_time"]], sums[["early", "cut"]])
    assert "y" not in table.index and f"{sums['fell'][1]:.0f} / {n[1]}" in repr(report)


def test_events_come_from_shares_and_counts_and_can_be_turned_off():
    means = DATA.groupby(["school", "block", "T"])["passed"].agg(["mean", "size"]).reset_index()
    plan = {"outcomes": {"column": "mean", "binary": True}, "cluster_averages": True}
    events = evaluate(means, **plan, count="size").events["events"]
    assert list(events) == list(DATA.groupby("T")["passed"].sum())
    assert evaluate(DATA, outcomes="passed", show_events=False).events.empty


def test_events_that_few_people_had_are_withheld():
    rare = (DATA.groupby("T").cumcount() + 1).where(lambda count: count < 5, 0)
    report = evaluate(DATA.assign(rare=rare), outcomes="rare", exposure="years")
    assert report.events.empty and "Fewer than 5" in reasons(report)["Events"]


def test_the_findings_give_what_a_reader_would_ask_for_next(report):
    notes = " ".join(parts(report, "findings", Finding)[-1].notes)
    control, treated = DATA["gappy"].isna().groupby(DATA["T"]).mean()
    assert f"({treated:.1%} against {control:.1%})" in notes
    assert "in x. The impact is adjusted for it." in notes and notes.count("joint test") == 1
    gaps = DATA.assign(x=DATA["x"].mask((DATA.groupby("T").cumcount() % 5 == 0) & (DATA["T"] == 0)))
    assert "x (up to 20% of an arm) were filled" in " ".join(
        repr(evaluate(gaps, covariates="x")).split()
    )
