"""Survival and restricted means, against R's survival and a matrix of rows by times."""

import io
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.dense import Regression, inverse_shares, row_weights
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
HERE = Path(__file__).parent
FIXTURES, CORE = HERE.parent / "fixtures", ["estimate", "std_err", "df"]


def timed(cells=trials.BIG, seed=0):
    data = trials.trial(cells, seed)
    event = np.random.default_rng(seed).random(len(data)) < 0.7
    return data.assign(time=np.ceil(np.exp(data["y"] / 4)), event=1 * event)


def survival(data, right="T", **keywords):
    return crt.survival(
        f"time ~ {right}", data, **{"event": "event", "cluster": "school", **keywords}
    )


@pytest.mark.parametrize("weights", [None, "u"])
def test_it_matches_r(weights):
    theirs = json.loads((HERE / "survival_values.json").read_text())
    theirs = theirs["weighted" if weights else "unweighted"]
    data = pd.read_csv(FIXTURES / "r_trial.csv")
    data = data.assign(time=np.ceil(4 * np.exp(data["y"] / 2))).eval("event = 1 - coin * took")
    res, times = survival(data, cov_type="CR0", weights=weights), [3, 5, 7.5]
    for method, name in ((res.at, "survival"), (res.restricted_mean, "mean")):
        value, error = (np.array([arm[x] for arm in theirs["arms"]]) for x in (name, f"{name}_se"))
        own = method(times, by_arm=True)
        assert_allclose([own.estimate, own.std_err], [value.T.ravel(), error.T.ravel()], 1e-9)
        assert_allclose(method(times).std_err, np.hypot(*error), 1e-9)
        ratios = method(times, "ratio")
        assert_allclose(ratios.estimate, value[1] / value[0], 1e-9)
        assert_allclose(ratios.std_err, np.hypot(*error / value), 1e-9)
    fit = crt.wls("np.round(y) ~ T", data, cluster="school", cov_type="CR0", weights=weights)
    assert_allclose(fit.win_probability().iloc[0, :2], theirs["wins"], 1e-9)


def dense_values(data, time, area):
    """Each row's value at a time, from matrices of rows by times; ``w`` has the weights."""
    values = pd.Series(np.nan, data.index)
    for _, arm in data.groupby("T"):
        w, grid = (arm["w"] / arm["w"].sum()).to_numpy(), np.unique(arm["time"])
        grid, own = grid[grid <= time], arm["time"].to_numpy()[:, None]
        at_risk, died = own >= grid, (own == grid) * arm["event"].to_numpy()[:, None]
        hazard = w @ died / (w @ at_risk)
        curve = np.cumprod(1 - hazard)
        steps = (died - at_risk * hazard) / (w @ at_risk * (1 - hazard))
        each = curve * (1 - steps.cumsum(axis=1))
        values[arm.index] = grid[0] + each @ np.diff(grid, append=time) if area else each[:, -1]
    return values


@pytest.mark.parametrize(
    ("cells", "right", "keywords"),
    [
        (trials.BIG, "T + x", {"weights": "u"}),
        (trials.MIXED, "T*block + x", {"estimand": "cluster"}),
        (trials.PAIRS, "T + block", {}),
        (trials.THREE_ARMS, "T*block + T*x", {"cluster_size": "N"}),
    ],
)
def test_it_is_the_fit_of_the_dense_values(cells, right, keywords):
    data = timed(cells)
    res = survival(data, right, cov_type="design_robust", **keywords)
    data["w"] = row_weights(data, **keywords) * (inverse_shares(data) if "block" in right else 1)
    for method, area in ((res.at, False), (res.restricted_mean, True)):
        dense = Regression(right, data.assign(y=dense_values(data, 5.5, area)), **keywords)
        for arm, (estimate, std_err, df) in enumerate(method(5.5)[CORE].to_numpy(), 1):
            assert_allclose(
                [estimate, std_err**2, df], [dense.effect(arm), *dense.robust_variance(arm)]
            )


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_without_censoring_it_is_the_fit_of_the_outcome_in_any_unit(seed, unit):
    data = timed(seed=seed).assign(event=True)
    res = survival(data.assign(time=unit * data["time"]))
    for table, outcome, size in [
        (res.at(5.5 * unit), "I(time > 5.5)", 1),
        (res.at(5.5 * unit, failure=True), "I(time <= 5.5)", 1),
        (res.restricted_mean(5.5 * unit), "np.minimum(time, 5.5)", unit),
    ]:
        plain = crt.wls(f"{outcome} ~ T", data, cluster="school").ate
        assert_allclose(table[CORE] / [size, size, 1], plain[CORE], atol=1e-12)


def test_the_curves_count_those_at_risk():
    data = pd.DataFrame({"time": [1, 2, 2, 4, 1, 3, 5], "event": [1, 1, 0, 1, 0, 1, 0]})
    res = crt.survival("time ~ T", data.assign(T=[0, 0, 0, 0, 1, 1, 1]), event="event")
    curves = res.curves([0, 2, 4.5])
    assert curves["at_risk"].tolist() == [4, 3, 0, 3, 2, 1]
    assert curves["events"].tolist() == [0, 2, 3, 0, 0, 1]
    assert_allclose(curves["survival"], [1, 0.5, np.nan, 1, 1, 0.5])
    assert_allclose(res.restricted_mean(4, by_arm=True).estimate, [2.75, 3.5])
    ax = res.plot([0, 2])
    assert [text.get_text() for text in ax.texts] == ["At risk", "Control", "4", "3", "T", "3", "2"]
    assert ax.lines[0].get_ydata().tolist() == [1, 0.75, 0.5, 0, 0]
    plt.close(ax.figure)


def test_a_row_without_an_event_is_dropped_and_the_result_owns_its_inputs():
    data = timed()
    event = data["event"].to_numpy(float)
    event[:3] = np.nan
    res, expected = survival(data, event=event), survival(data.iloc[3:]).at(5)
    assert "Dropped 3 rows" in res.notes[0]
    with pytest.raises(crt.DesignError, match="missing values"):
        survival(data, event=event, missing="raise")
    event[:] = 0
    assert_allclose(res.at(5), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: survival(d.assign(time=d["time"] - 4)), "'time' is negative in"),
        (lambda d: survival(d.assign(event=d["event"] + 1)), "must be 1 where .* holds 2"),
        (lambda d: survival(d.assign(event=0)), "never 1"),
        (lambda d: survival(d, "T + event"), "also a covariate"),
        (lambda d: survival(d, estimator="ht"), "if a constant is added"),
        (lambda d: survival(d.assign(time=pd.to_timedelta(d["time"], "D"))), "holds durations"),
        (lambda d: survival(d.assign(time=pd.cut(d["time"], 3))), "is a Categorical"),
        (lambda d: survival(d, event=None), "with event="),
        (lambda d: survival(d, exposure="u"), "takes no exposure="),
        (lambda d: survival(d, period="block"), "takes no period="),
        (lambda d: survival(d).at([5, 999]), "followed to the time 999"),
        (lambda d: survival(d).restricted_mean(-1), "counts from 0"),
        (lambda d: survival(d).at("5"), "takes a number or a list"),
        (lambda d: survival(d).at(5, "hazard"), "Unknown scale"),
        (lambda d: survival(d).at(0.5, "ratio", failure=True), "no such ratio"),
        (lambda d: survival(d).at(5, "ratio", by_arm=True), "takes no scale"),
        (lambda d: survival(d).restricted_mean(5, "odds"), "no odds"),
        (lambda d: survival(d).hazard_ratio, "There is no hazard ratio"),
        (lambda d: survival(d).randomization_test, "fit with wls"),
        (lambda d: survival(d).save(io.BytesIO(), remove_data=True), "without the data"),
        (
            lambda d: crt.wls("Surv(time, event) ~ T", d),
            'survival."time ~ ...", data, event="event"',
        ),
        (lambda d: crt.glm("time ~ T", d, family="cox"), "use survival"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(crt.DesignError, match=message):
        call(timed())


@pytest.mark.parametrize("blank", ["time", "event"])
def test_censoring_that_was_left_blank_is_warned_of(blank):
    data = timed()
    data[blank] = data[blank].where(data["event"] == 1)
    res, said = heard(lambda: survival(data))
    assert f"{data[blank].isna().sum()} rows" in said["censored_rows_lost"]
    assert "censored_rows_lost" in {note.code for note in res.at(5).notes}


def test_warnings_stay_with_their_numbers():
    res = survival(timed(trials.PAIRS), "T + block", cov_type="CR1")
    table, said = heard(lambda: res.at([1, 5], "risk"))
    assert {"thin_curve", "rejects_too_often", "ratio_of_survival"} <= said.keys()
    assert said.keys() == {note.code for note in table.notes}
    assert "time 1," in said["thin_curve"]
    assert "randomization_test" not in said["rejects_too_often"]
    assert "may reject" in " ".join(crt.impact_table(table).notes)
    clean = crt.datasets.survival_trial(seed=1)
    assert not heard(lambda: survival(clean, "T*block + x", cov_type="design_robust").at([6, 24]))[
        1
    ]


def test_a_saved_result_of_the_first_release_opens():
    """The file is ``survival(timed(), "T*block + x", weights="u")``, saved in format 5."""
    loaded, now = (
        crt.load(FIXTURES / "saved_survival.pickle"),
        survival(timed(), "T*block + x", weights="u"),
    )
    assert_allclose(loaded.restricted_mean(6), now.restricted_mean(6))
    assert repr(loaded) == repr(now)
