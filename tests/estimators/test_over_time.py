"""Fits with period=, against dense refits and against statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense_periods as dense
from tests.dense_periods import crossover, over_time, parallel, wedge
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
CORE = ["estimate", "std_err", "df"]
DESIGNS = {
    "wedge": over_time(wedge(3, 3)),
    "one in a sequence": over_time(wedge(6)),
    "missing cells": over_time(wedge(4, 2), missing=[(0, 1), (5, 2), (7, 3)]),
    "crossover": over_time(crossover(3, 3, 4)),
    "rollout": over_time(wedge(4, 2)[:, :-1]),
    "two treatments": over_time(wedge(3, 4) * np.tile([[1], [2]], (6, 1))),
    "strata that differ": over_time(wedge(5, 2)[:6], wedge(5, 2)[4:]),
    "one of each in a stratum": over_time(*[wedge(3)] * 3),
}
TEN_PERIODS = over_time(wedge(9), sizes=(3, 5))  # enough to be kept as codes
PAIRS = over_time(*[wedge(3)[[0, 2]], wedge(3)[[0, 1]]] * 3)
OPTIONS = {
    "default": ("", {}, {}),
    "no baseline": (" + x", {"baseline_as": "none"}, {"covariates": ["x"], "baseline_as": "none"}),
    "clusters": (
        " + x",
        {"estimand": "cluster", "weights": "u"},
        {"covariates": ["x"], "estimand": "cluster", "weights": "u"},
    ),
    "sizes": ("", {"cluster_size": "N", "weights": "u"}, {"size": "N", "weights": "u"}),
    "crossed": ("*x", {"person": "pupil"}, {"crossed": ["x"], "person": True}),
    "many levels": (" + C(g)", {"weights": "u"}, {"covariates": ["g"], "weights": "u"}),
}


def fit(formula, data, model=crt.wls, **options):
    return model(formula, data, **{"cluster": "school", "period": "period"} | options)


def agree(table, expected):
    assert_allclose(table[CORE].to_numpy().T, np.broadcast_arrays(*expected), rtol=1e-7)


def blocks_of(data):
    count = data["block"].nunique()
    return count, {"block": "block"} if count > 1 else {}


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_jackknife_repeats_the_whole_analysis(design, option):
    data, (terms, ours, theirs) = DESIGNS[design], OPTIONS[option]
    count, block = blocks_of(data)
    res = fit(f"y ~ T{terms}", data, **ours, **block)
    assert res.cov_type == "jackknife"
    agree(res.ate, dense.jackknife(partial(dense.effect, block=count > 1, **theirs), data, count))


@pytest.mark.parametrize("design", ["wedge", "one in a sequence", "strata that differ"])
def test_the_change_since_the_baseline(design):
    data = DESIGNS[design]
    count, block = blocks_of(data)
    statistic = partial(dense.effect, block=count > 1, baseline_as="change")
    agree(
        fit("y ~ T", data, baseline_as="change", **block).ate,
        dense.jackknife(statistic, data, count),
    )


@pytest.mark.parametrize("design", ["strata that differ", "one of each in a stratum"])
def test_the_average_block(design):
    data = DESIGNS[design]
    statistic = partial(dense.effect, block=True, estimand="block")
    expected = dense.jackknife(statistic, data, data["block"].nunique())
    agree(fit("y ~ T*block", data, estimand="block").ate, expected)


@pytest.mark.parametrize("estimand", ["individual", "cluster", "block"])
def test_pairs_leave_no_slope_for_the_baseline_but_can_subtract_it(estimand):
    call = partial(fit, "y ~ T", PAIRS, block="block", estimand=estimand)
    res, said = heard(call)
    assert "no_baseline_slope" in said
    for use in ("none", "change"):
        statistic = partial(dense.effect, block=True, estimand=estimand, baseline_as=use)
        followed, said = heard(partial(call, baseline_as=use))
        agree(followed.ate, dense.jackknife(statistic, PAIRS, 6))
        assert "no_baseline_slope" not in said
    assert_allclose(res.ate, call(baseline_as="none").ate)


@pytest.mark.parametrize("estimand", ["individual", "cluster"])
@pytest.mark.parametrize(
    "blocks", [[wedge(3, 3)], [wedge(5)], [crossover(2, 2, 3)] * 2, [wedge(3)] * 2]
)
def test_a_working_model(blocks, estimand):
    data = over_time(*blocks, sizes=(25, 40))
    count, block = blocks_of(data)
    res = fit("ill ~ T + x", data, crt.glm, estimand=estimand, **block)
    means = partial(dense.arm_means, y="ill", covariates=["x"], family=sm.families.Binomial())
    means = partial(means, block=count > 1, estimand=estimand)
    value, std_err, df = dense.jackknife(lambda d: np.diff([m := means(d), np.log(m)]), data, count)
    assert_allclose(res.ate[CORE].iloc[0], [value[0, 0], std_err[0, 0], df], rtol=1e-5)
    assert_allclose(res.ratio()[CORE].iloc[0], [np.exp(value[1, 0]), std_err[1, 0], df], rtol=1e-5)


def test_means_ratios_and_slopes_come_from_the_same_refits():
    data = DESIGNS["one in a sequence"]
    res, means = fit("y ~ T + x", data), partial(dense.arm_means, covariates=["x"])
    agree(res.arm_means(), dense.jackknife(means, data))
    value, std_err, df = dense.jackknife(lambda d: np.diff(np.log(means(d))), data)
    agree(res.ratio(), (np.exp(value), std_err, df))

    def slope(d):
        return smf.ols("y ~ T*C(period) + x + base", dense.compared_rows(d)).fit().params[["x"]]

    agree(res.tidy().loc[["x"]], dense.jackknife(slope, data))


@pytest.mark.parametrize("cov_type", ["CR0", "CR1", "CR2", "CR3"])
def test_the_sandwiches_cluster_on_the_cluster(cov_type):
    data = DESIGNS["wedge"]
    rows = dense.compared_rows(data)
    plain = crt.wls(
        "y ~ T*C(period) + x + base", rows, block="period", cov_type=cov_type,
        cov_kwds={"groups": "school"}, period=False,
    )  # fmt: skip
    for options in ({}, {"groups": "school"}):
        assert_allclose(fit("y ~ T + x", data, cov_type=cov_type, cov_kwds=options).ate, plain.ate)


@pytest.mark.parametrize("data", [DESIGNS["missing cells"], DESIGNS["crossover"], TEN_PERIODS])
@pytest.mark.parametrize("more", ["", " + C(school)", " + C(pupil)", " + C(school) + C(pupil)"])
def test_a_regression_as_typed_is_statsmodels(data, more):
    formula = f"y ~ T + x + C(period){more}"
    full_rank = formula.replace(" + C(school) + C(pupil)", " + C(pupil)")
    theirs = smf.wls(full_rank, data, weights=data["u"])
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data["school"]})
    ours, shown = fit(formula, data, weights="u", cov_type="CR1"), ["T", "x", "C(period)[T.2]"]
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-8)
    assert_allclose(ours.bse[shown], theirs.bse[shown])
    assert_allclose([ours.nobs, ours.rsquared], [theirs.nobs, theirs.rsquared])

    def refit(d):
        return smf.wls(full_rank, d, weights=d["u"]).fit().params[shown].to_numpy()

    agree(fit(formula, data, weights="u").tidy().loc[shown], dense.jackknife(refit, data))


def test_tens_of_thousands_of_people_are_absorbed():
    data = crt.datasets.stepped_wedge(4, 25, mean_size=300, size_cv=0, seed=1)
    data["pupil"] = 1000 * data["school"] + data.groupby(["school", "period"]).cumcount()
    by_person, by_school = (fit(f"y ~ T + C({unit})", data) for unit in ("pupil", "school"))
    assert data["pupil"].nunique() == 30_000
    assert_allclose(by_person.ate, by_school.ate)  # as in any balanced panel


def test_negative_weights_are_those_of_the_regression():
    data = over_time(wedge(5, 2))
    since = data["period"] - data["school"] // 2 - 1
    weights = [
        smf.ols("at ~ T + C(period) + C(school)", data.assign(at=1.0 * (since == e)))
        .fit()
        .params["T"]
        for e in range(5)
    ]
    said = heard(lambda: fit("y ~ T + C(period) + C(school)", data))[1]["negative_effect_weights"]
    assert sum(w < 0 for w in weights) == 2
    assert all((f"{w:.2f} at {e}" in said) == (w < 0) for e, w in enumerate(weights))
    for formula, other in [("y ~ T + period", data), ("y ~ T + C(school)", PANEL)]:
        assert "negative_effect_weights" not in heard(partial(fit, formula, other))[1]


PANEL = over_time(parallel(1, 2, 5, 6), parallel(1, 2, 4, 4))


@pytest.mark.parametrize("person", [None, "pupil"])
@pytest.mark.parametrize("terms", ["", " + block", "*block"])
def test_a_parallel_trial_is_an_ordinary_fit(terms, person):
    rows = dense.compared_rows(PANEL, person=bool(person))
    formula = f"y ~ T{terms} + T*C(period) + x + base" + " + gap" * bool(person)
    plain = crt.wls(formula, rows, cluster="school", cov_type="design_robust", period=False)
    assert_allclose(fit(f"y ~ T{terms} + x", PANEL, person=person).ate, plain.ate)
    assert_allclose(fit(f"y ~ arm{terms} + x", PANEL, person=person, baseline=0).ate, plain.ate)


def test_the_baseline_needs_neither_covariates_nor_the_arm():
    holed = PANEL.assign(**{c: PANEL[c].mask(PANEL["period"] == 0) for c in ("x", "arm")})
    res = fit("y ~ arm + x", holed, baseline=0, missing="raise")
    assert_allclose(res.ate, fit("y ~ T + x", PANEL).ate)
    assert_allclose(fit("y ~ arm + x", holed).ate, res.ate)
    assert not res.notes


def test_differences_in_differences_agree_however_typed():
    data = over_time(parallel(1, 1, 6, 6), sizes=(5, 6))
    did = smf.ols("y ~ arm*period", data).fit().params["arm:period"]
    fits = [
        fit("y ~ arm", data, baseline=0, baseline_as="change"),
        fit("y ~ T", data, baseline_as="change", person="pupil"),
        fit("y ~ arm*period + C(school)", data, baseline=0),
        fit("y ~ T + C(period) + pupil", data, person="pupil"),
    ]
    assert_allclose([res.ate["estimate"].iloc[0] for res in fits], did)
    controls = data.query("arm == 0 and period == 1")["y"]
    table = crt.impact_table(fits[0]).numbers
    assert_allclose(
        table[["control_mean", "control_sd"]].iloc[0], [controls.mean(), controls.std()]
    )


@pytest.mark.parametrize("estimand", ["individual", "cluster"])
@pytest.mark.parametrize("data", [DESIGNS["missing cells"], PANEL])
def test_rows_for_cluster_periods_give_what_people_do(data, estimand):
    cells = data.groupby(["school", "period", "T"], as_index=False).agg(
        y=("y", "mean"), n=("y", "size"), events=("ill", "sum")
    )
    whole, rate = (fit(f"{y} ~ T", data, estimand=estimand).ate for y in ("y", "ill"))
    for size in ("cluster_size", "weights"):
        assert_allclose(fit("y ~ T", cells, estimand=estimand, **{size: "n"}).ate, whole)
    assert_allclose(fit("events ~ T", cells, estimand=estimand, exposure="n").ate, rate)


def test_response_weights_make_up_for_the_lost_within_each_cell():
    data = DESIGNS["wedge"].copy()
    data["y"] = data.groupby(["school", "period"])["y"].transform("mean")
    cell = data.groupby(["school", "period"])
    lost = (cell.cumcount() == 0) & (data["T"] == 1)
    weight = cell["y"].transform("size") / (~lost).groupby(cell.ngroup()).transform("sum")
    holed = data.assign(y=data["y"].mask(lost), r=weight.mask(lost))
    for options in ({"estimand": "cluster"}, {"cluster_size": "N"}):
        found = fit("y ~ T", holed, response_weights="r", **options)
        assert_allclose(found.ate, fit("y ~ T", data, **options).ate)


def test_a_cluster_without_a_baseline_gets_the_mean():
    data = over_time(wedge(3, 3), missing=[(4, 0)])
    res, said = heard(lambda: fit("y ~ T", data))
    assert "1 cluster (4)" in said["baseline_gaps"]
    assert_allclose(res.ate["estimate"], dense.effect(data))
    with pytest.raises(crt.DesignError, match=r"no baseline of 'y' for 1 cluster \(4\)"):
        fit("y ~ T", data, baseline_as="change")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(DESIGNS)), st.integers(0, 1000), st.floats(0.1, 10))
def test_a_shift_of_each_period_changes_nothing_and_a_scale_scales(design, seed, scale):
    data, rng = DESIGNS[design], np.random.default_rng(seed)
    options = blocks_of(data)[1] | {"baseline_as": "none"}
    moved = data.assign(y=scale * data["y"] + 50 * rng.normal(size=10)[data["period"]])
    moved["school"] = pd.Series(rng.permutation(100)).map("s{}".format).to_numpy()[data["school"]]
    moved["period"] = pd.Timestamp("2020") + pd.to_timedelta(31 * data["period"], "D")
    before, after = (fit("y ~ T + x", d, **options).ate for d in (data, moved.iloc[::-1]))
    assert_allclose(after[CORE], before[CORE] * [scale, scale, 1], rtol=1e-7)
