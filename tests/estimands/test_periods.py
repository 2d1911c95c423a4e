"""What follows a fit with period=, against dense refits and fits of single periods."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense_periods as dense
from tests.dense_periods import crossover, over_time, parallel, wedge

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
CORE = ["estimate", "std_err", "df"]
WEDGE, PANEL = over_time(wedge(4, 3)), over_time(parallel(1, 2, 6, 7), sizes=(6, 10))
STRATA = over_time(wedge(4, 2), wedge(4, 3))
ROBUST = {"cluster": "school", "cov_type": "design_robust"}


def fit(formula, data, model=crt.wls, **options):
    return model(formula, data, **{"cluster": "school", "period": "period"} | options)


def agree(row, expected):
    assert_allclose(row[CORE].to_numpy(float).ravel(), np.hstack(expected), rtol=1e-7)


@pytest.mark.parametrize("estimand", ["individual", "cluster"])
@pytest.mark.parametrize("data", [WEDGE, STRATA], ids=["wedge", "strata"])
def test_the_effect_in_each_period(data, estimand):
    count = data["block"].nunique()
    res = fit("y ~ T + x", data, estimand=estimand, block="block" if count > 1 else None)
    options = {"covariates": ["x"], "block": count > 1, "estimand": estimand}
    table = res.period_effects()
    assert table.index.tolist() == [1, 2, 3]
    rows = dense.compared_rows(data, block=count > 1, estimand=estimand)
    shares = {t: part.groupby("block")["w"].sum() for t, part in rows.groupby("period")}

    def in_period(t, data):
        """The refits keep the whole trial's shares of the blocks."""
        d, (control, treated) = dense.predictions(data, **options)
        now = d["period"] == t
        by_block = pd.Series(treated - control)[now].groupby(d["block"][now]).mean()
        return np.average(by_block, weights=shares[t])

    for t in (1, 3):
        agree(table.loc[t], dense.jackknife(partial(in_period, t), data, count))
    weights = rows.groupby("period")["w"]
    assert_allclose(np.average(table["estimate"], weights=weights.sum()), res.ate["estimate"])


@pytest.mark.parametrize("model", [crt.wls, crt.glm])
def test_the_rounds_of_a_parallel_trial_average_to_its_effect(model):
    res = fit("ill ~ arm", PANEL, model, baseline=0, baseline_as="none")
    means = PANEL[PANEL["period"] > 0].groupby(["period", "arm"])["ill"].mean().unstack()
    table = res.period_effects()
    assert_allclose(table["estimate"], means[1] - means[0])
    rows = PANEL["period"].value_counts()[[1, 2]]
    assert_allclose(np.average(table["estimate"], weights=rows), res.ate["estimate"])
    assert_allclose(res.event_study().loc[[0, 1]], table)


def since_switch(data, e, start):
    """Compare those e periods from their switch with those who are further from it, untreated."""
    since = data["period"] - data["school"].map(start)
    rows = data[(since == e) | (since < min(e, 0))].assign(T=1 * (since == e))
    rows = rows[(rows["period"] > 0) & (rows.groupby("period")["T"].transform("max") == 1)]
    return dense.effect(pd.concat([data[data["period"] == 0].assign(T=0), rows]))


@pytest.mark.parametrize("e", [-2, -1, 0, 1, 2])
def test_the_effect_by_time_since_the_switch(e):
    data = over_time(wedge(5, 3))
    start = data[data["T"] == 1].groupby("school")["period"].min()
    row = fit("y ~ T", data).event_study().loc[e]
    since = data["period"] - data["school"].map(start)
    rows = data[(data["period"] > 0) & ((since == e) | (since < min(e, 0)))]
    both = rows.assign(T=since == e).groupby("period")["T"].transform("nunique") == 2
    used = data[data["school"].isin(rows["school"][both])]
    agree(row, dense.jackknife(partial(since_switch, e=e, start=start), used))


def test_a_lead_at_the_baseline_is_the_difference_there():
    row = fit("y ~ arm", PANEL, baseline=0).event_study().loc[[-1]]
    assert_allclose(row, crt.wls("y ~ arm", PANEL[PANEL["period"] == 0], **ROBUST).ate)


def test_a_single_cluster_gives_an_estimate_without_an_error():
    table = fit("y ~ T", over_time(wedge(6))).period_effects()
    assert table["estimate"].notna().all()
    assert table.index[table["std_err"].isna()].tolist() == [1, 5]
    assert "period 1, 5" in table.notes[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("y ~ T + period", WEDGE).period_effects(), "all periods one effect"),
        (lambda: fit("y ~ T", over_time(crossover(2, 5, 5))).event_study(), "switch back"),
        (lambda: fit("y ~ arm", PANEL, period=False).period_effects(), "trial over time"),
        (lambda: fit("y ~ T", STRATA, block="block").heterogeneity_test(), "period"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(crt.DesignError, match=message):
        call()


def test_a_subgroup_is_the_fit_of_its_rows():
    data = over_time(wedge(3, 4), sizes=(6, 10))
    found = fit("y ~ T", data).subgroups("girl").effects
    for girl in (0, 1):
        agree(found.loc[girl], dense.jackknife(dense.effect, data[data["girl"] == girl]))


def test_balance_is_judged_at_the_baseline():
    found = fit("y ~ arm + x", PANEL, baseline=0).balance(["x", "y"])
    plain = crt.wls("u ~ arm", PANEL[PANEL["period"] == 0], **ROBUST).balance(["x", "y"])
    assert_allclose(found.effects, plain.effects)
    assert "at the baseline" in str(found)


def test_the_balance_of_a_wedge_is_between_sequences():
    first = WEDGE[WEDGE["period"] == 0]
    means = first.groupby(first["school"] // 3)["x"].mean()
    found = fit("y ~ T", WEDGE).balance("x")
    assert_allclose(sorted(found.effects["estimate"]), sorted(means[:3] - means[3]))


def test_those_without_a_row_are_lost_in_that_round():
    full = over_time(parallel(1, 2, 6, 7), sizes=(8, 9))
    gone = (full["period"] > 0) & (full["u"] < 0.6 + 0.15 * full["period"] * (1 + full["arm"]))
    blank = full.assign(y=full["y"].mask(gone))
    for data in (blank, full[~gone]):
        res = fit("y ~ arm", data, baseline=0, person="pupil")
        attrition, bounds = res.attrition(), res.lee_bounds(20, 1)
        for t in (1, 2):
            alone = crt.wls("y ~ arm", blank[blank["period"] == t], **ROBUST)
            assert_allclose(attrition.effects.loc[[t]], alone.attrition().effects)
            assert_allclose(attrition.rates.loc[t], alone.attrition().rates)
            assert_allclose(bounds.loc[t][:2], alone.lee_bounds(20, 1).iloc[0, :2])


def test_the_icc_holds_no_trend():
    steep = WEDGE.assign(y=WEDGE["y"] + 50 * WEDGE["period"])
    ours = fit("y ~ T", steep)
    each = [crt.wls("y ~ T", WEDGE[WEDGE["period"] == t], **ROBUST) for t in (1, 2, 3)]
    assert_allclose(ours.icc, np.average([r.icc for r in each], weights=[r.nobs for r in each]))
