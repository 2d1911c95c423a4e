"""How periods are read, what is refused, and what is said of data given without period=."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.dense_periods import crossover, over_time, parallel, wedge
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
WEDGE, PANEL = over_time(wedge(4, 3)), over_time(parallel(1, 2, 8, 8))
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May"]


def fit(formula, data, **options):
    return crt.wls(formula, data, **{"cluster": "school", "period": "period"} | options)


def codes(formula, data, **options):
    return heard(lambda: fit(formula, data, **options))[1]


def labelled(labels):
    return WEDGE.assign(period=pd.Series(labels).take(WEDGE["period"]).array)


@pytest.mark.parametrize(
    "labels",
    [
        [-2, -1, 0, 0.5, 7],
        ["1", "2", "9", "10", "11"],
        ["P1", "P2", "P3", "P4", "P5"],
        ["2019-11", "2019-12", "2020-01", "2020-02", "2020-03"],
        ["baseline", "step 1", "step 2", "step 3", "step 4"],
        pd.date_range("2019-11", periods=5, freq="MS"),
        pd.period_range("2019Q3", periods=5, freq="Q"),
        pd.Categorical(MONTHS, MONTHS),
    ],
)
def test_labels_with_an_evident_order(labels):
    ours, plain = fit("y ~ T", labelled(labels)), fit("y ~ T", WEDGE)
    assert_allclose(ours.event_study(), plain.event_study())


@pytest.mark.parametrize(
    "labels",
    [
        ["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020", "Q3 2020"],
        ["month 0", "month 2", "month 4", "month 10", "month 12"],
        ["01/11/2019", "01/12/2019", "01/01/2020", "01/02/2020", "01/03/2020"],
        MONTHS,
        pd.Categorical(MONTHS),
    ],
)
def test_labels_without_one_are_refused_until_they_are_ordered(labels):
    data = labelled(labels)
    with pytest.raises(crt.DesignError, match="no evident order"):
        fit("y ~ T", data)
    ordered = data.assign(period=pd.Categorical(data["period"], list(labels), ordered=True))
    assert_allclose(fit("y ~ T", ordered).ate, fit("y ~ T", WEDGE).ate)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ T", WEDGE.assign(T=1 * (WEDGE["period"] > 1)), {}, "same sequence"),
        ("y ~ T", WEDGE, {"block": "school"}, "No period of 'period' has every condition"),
        ("y ~ T", WEDGE.assign(T=WEDGE["T"] ^ (WEDGE.index == 0)), {}, "1 cluster-period"),
        ("y ~ T", WEDGE, {"baseline": 1}, "already treated in 1"),
        ("y ~ T", WEDGE, {"cluster": None}, "which rows belong together"),
        ("y ~ T", WEDGE, {"cluster": ["school", "period"]}, "both the period and in cluster="),
        ("y ~ T", WEDGE, {"cov_type": "design"}, "CR0, CR1, CR2, CR3, jackknife"),
        ("y ~ T", WEDGE, {"estimator": "hajek"}, "clusters that stay in one arm"),
        ("y ~ T", WEDGE, {"baseline_as": "did"}, "'covariate', 'change', 'none'"),
        ("y ~ T", over_time(wedge(2)[[0, 0, 1]]), {}, "a single cluster"),
        ("y ~ T", over_time(crossover(2, 4, 4)), {"baseline_as": "change"}, "no baseline"),
        ("y ~ T", over_time(wedge(3, 3), missing=[(4, 0)]), {"baseline_as": "change"}, r"\(4\)"),
        ("y ~ arm", PANEL, {}, "baseline=0, or pass baseline=False"),
        ("y ~ arm", PANEL, {"baseline": 7}, "Unknown baseline"),
        ("y ~ arm", PANEL, {"baseline": 2}, "comes after the baseline"),
        ("y ~ arm", PANEL, {"baseline": True}, "label of a period"),
        ("y ~ arm", PANEL, {"baseline": 0, "period": None}, "column of time"),
        ("y ~ arm*C(period) + C(school)", PANEL, {"baseline": 0}, "one effect for all periods"),
        ("y ~ arm", PANEL.assign(arm=PANEL["arm"].where(PANEL["period"] == 0)), {}, "fill it in"),
    ],
)
def test_refusals(formula, data, options, message):
    with pytest.raises(crt.DesignError, match=message):
        fit(formula, data, **options)


def test_what_takes_one_period_says_so():
    with pytest.raises(crt.DesignError, match="does not take period="):
        crt.select_covariates("y ~ T", WEDGE, ["x"], cluster="school", period="period")
    with pytest.raises(crt.DesignError, match=r"power\(sequences="):
        crt.simulate_power("y ~ T", WEDGE, effect=1, cluster="school", period="period")
    said = heard(lambda: crt.simulate_power("y ~ arm", PANEL, effect=1, cluster="school", reps=20))
    assert "Keep one period" in said[1]["average_over_rounds"]


def test_one_cluster_that_switches_back_is_named():
    slip = WEDGE.assign(T=WEDGE["T"].mask((WEDGE["school"] == 1) & (WEDGE["period"] == 3), 0))
    assert "switches back from the treatment (1)" in codes("y ~ T", slip)["few_switch_back"]
    assert "few_switch_back" not in codes("y ~ T", over_time(crossover(2, 6, 6)))


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (WEDGE, {}, ["Stepped wedge", "4 sequences"]),
        (over_time(wedge(4, 3)[:, :-1]), {}, ["Staggered rollout"]),
        (over_time(crossover(2, 6, 6)), {}, ["Crossover"]),
        (PANEL.assign(T=PANEL["arm"]), {"baseline": 0}, ["Parallel"]),
    ],
)
def test_the_summary_names_the_design(data, options, words):
    text = str(fit("y ~ T", data, **options).summary()).casefold()
    assert all(word.casefold() in text for word in words)


@pytest.mark.parametrize("name", ["period", "zeit"])
@pytest.mark.parametrize(
    ("data", "design"),
    [(WEDGE, "stepped wedge"), (over_time(crossover(2, 4, 4)), "crossover"), (PANEL, "baseline")],
)
def test_a_treatment_that_changes_is_refused_with_the_call(data, design, name):
    with pytest.raises(crt.DesignError, match=f"{design}.*period='{name}'"):
        crt.wls("y ~ T", data.rename(columns={"period": name}), cluster="school")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ T + school", {"cluster": None, "block": "school"}),
        ("y ~ T", {"cluster": ["school", "period"]}),
        ("y ~ T + C(period)", {"cluster": "cell"}),
        ("y ~ T", {"cluster": None}),
    ],
)
def test_ways_around_that_refusal_are_warned_of(formula, options):
    data = WEDGE.assign(cell=10 * WEDGE["school"] + WEDGE["period"])
    assert "period='period'" in codes(formula, data, period=None, **options)["changes_over_time"]
    assert "changes_over_time" not in codes(formula, data, period=False, **options)


def test_people_as_blocks_do_not_lose_the_controls():
    with pytest.raises(crt.DesignError, match="they are the controls"):
        crt.wls("y ~ T + pupil", PANEL, block="pupil")


def test_an_arm_on_the_baseline_row_alone():
    data = PANEL.assign(arm=PANEL["arm"].where(PANEL["period"] == 0)).drop(columns="period")
    assert "arm_on_some_rows" in codes("y ~ arm", data, period=None)


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ arm*C(ronda)"])
def test_rounds_are_known_by_their_shape_and_the_warning_follows_the_fit(formula):
    data = PANEL.rename(columns={"period": "ronda"}).drop(columns="T")
    data = data.assign(y=data["y"].mask(data.index % 9 == 0))
    res, said = heard(lambda: fit(formula, data, period=None))
    assert "period='ronda'" in said["average_over_rounds"]
    for table in (res.ate, res.lee_bounds(20, 1), res.subgroups("girl").effects):
        assert "average_over_rounds" in [note.code for note in table.notes]
    report = crt.evaluate(data, treatment="arm", cluster="school", outcomes="y")
    assert "ronda" in str(crt.impact_table(res)) and "ronda" in report.to_html()
    assert "average_over_rounds" not in codes(formula, data, period=False)


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_of_one_period_is_left_in_peace(seed):
    data, rng = crt.datasets.blocked_trial(seed=seed), np.random.default_rng(seed)
    n, pupil = len(data), data.groupby("school").cumcount()
    data = data.assign(
        pupil=pupil,
        household=pupil // 2,
        spouse=pupil % 2,
        grade=rng.integers(1, 4, n),
        pre=rng.integers(0, 7, n),
        date=pd.to_datetime("2020-03-01") + pd.to_timedelta(data["school"] // 3, "D"),
        year=2019 + data["block"] % 2,
    )
    said = codes("y ~ T*block + grade + pre", data, period=None)
    assert not said.keys() & {"average_over_rounds", "changes_over_time"}


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2019-05-01", "2020-05-01", "2021-05-01"]),
        pd.array(["baseline", "midline", "endline"], "string"),
        pd.Categorical(["b", "c", "a"]),
        pd.array([7, 8, 9], "Int64"),
    ],
)
def test_rounds_of_any_type_are_found_beside_columns_of_any_type(labels):
    data = PANEL[["school", "pupil", "arm", "y"]].assign(ronda=labels[PANEL["period"].to_numpy()])
    data = data.assign(lists=[[1]] * len(data), blank=None, some=data["y"].where(data["y"] > 4))
    assert "period='ronda'" in codes("y ~ arm", data, period=None)["average_over_rounds"]


def test_dates_that_the_clusters_share_are_rounds_without_any_id():
    dates = pd.to_datetime((2019 + PANEL["period"]).astype(str))
    data = PANEL[["school", "arm", "y"]].assign(fecha=dates)
    assert "period='fecha'" in codes("y ~ arm", data, period=None)["average_over_rounds"]
