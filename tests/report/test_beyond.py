"""A plan's spillovers, quantiles, win probabilities and survival are those of the functions."""

import pytest
from numpy.testing import assert_allclose

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
CORE = ["estimate", "std_err", "df", "pvalue"]
ROLES = {"cluster": "school", "block": "block", "cov_type": "design_robust"}
PLAN = {"treatment": "T", "defaults": "wls", "covariates": "x", **ROLES}
STAGES = crt.datasets.two_stage_trial(mean_size=10, seed=1)
TIMES = crt.datasets.survival_trial(mean_size=10, seed=1)
UNTIL = {"column": "time", "event": "event", "horizon": 18}


def test_spillovers_and_quantiles():
    asked = {"outcomes": "y", "offered": "offered", "quantiles": [0.01, 0.5]}
    report = crt.evaluate(STAGES, PLAN, treatment="share", **asked)
    res = crt.wls("y ~ share*block + x", STAGES, **ROLES)
    assert_allclose(report.spillovers[CORE], res.spillovers("offered")[CORE])
    assert_allclose(report.quantiles[CORE], res.quantile_effects(0.5)[CORE])
    assert list(report.left_out["item"]) == ["The quantile 0.01"]
    assert "the spillover for high is" in " ".join(str(report).split())
    assert "Total, low" in report.to_html()


def test_a_small_group_with_an_offer_is_not_shown():
    asked = {"outcomes": "y", "offered": "offered", "min_group_size": 100}
    report = crt.evaluate(STAGES, PLAN, treatment="share", **asked)
    assert report.spillovers.empty
    assert "with an offer, or without" in report.left_out["reason"].iloc[0]


def test_grades():
    data = crt.datasets.ordinal_trial(mean_size=10, seed=1).eval("passed = grade > 'fail'")
    report = crt.evaluate(data, PLAN, outcomes=["grade", "passed"], win_probability=True)
    wins = crt.wls("grade ~ T*block + x", data, **ROLES).win_probability()
    assert_allclose(report.win_probabilities[CORE], wins[CORE])
    assert "evenly spaced" in report.impacts["caveats"][0]
    assert list(report.left_out["outcome"]) == ["passed"]
    assert "Win probabilities" in report.to_latex()


def test_the_impact_on_a_censored_time_is_that_on_its_restricted_mean():
    data = TIMES.assign(event=TIMES["event"].mask(TIMES.index < 3))
    outcome = UNTIL | {"times": [12, 99], "scale": "risk"}
    report = crt.evaluate(data, PLAN, outcomes=[outcome], subgroups="sex", round_binary=False)
    res = crt.survival("time ~ T*block + x", data, event="event", **ROLES)
    assert_allclose(report.impacts[CORE], res.restricted_mean(18)[CORE])
    assert_allclose(report.ratios[CORE], res.restricted_mean(18, "ratio")[CORE])
    assert_allclose(report.survival[CORE], res.at(12)[CORE] * [100, 100, 1, 1])
    assert (
        report.survival.loc[0, ["n_control", "n_treated"]].tolist()
        == res.curves(12)["at_risk"].tolist()
    )
    assert list(report.left_out["item"]) == ["Survival at the time 99", "Subgroups"]
    assert "time (mean up to 18)" in str(report)
    assert "Kaplan-Meier" in report.methods


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outcomes": [{"column": "time", "event": "event"}]}, "and horizon"),
        ({"outcomes": [UNTIL | {"horizon": 99}]}, "followed to the time 99"),
        ({"outcomes": [UNTIL | {"event": "block"}]}, "must be 1 where"),
        ({"outcomes": [UNTIL | {"column": "x"}], "covariates": []}, "is negative"),
        ({"outcomes": [UNTIL], "covariates": "event"}, "cannot be in covariates"),
        ({"outcomes": [UNTIL], "scale": "odds"}, "takes no scale"),
        ({"outcomes": "time", "quantiles": [50]}, "between 0 and 1"),
        ({"outcomes": "time", "offered": "size"}, "must be 1 for those"),
    ],
)
def test_a_bad_plan_is_refused(settings, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.evaluate(TIMES, PLAN, **settings)
