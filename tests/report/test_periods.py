"""Plans, reports, plots and the command, for trials over time."""

import io
import tomllib

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.cli import main
from tests.dense_periods import over_time, parallel, wedge

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
CORE = ["estimate", "std_err", "df"]
WEDGE = over_time(wedge(3, 2), wedge(3, 3), sizes=(8, 12))
PANEL = over_time(parallel(1, 2, 6, 6), sizes=(8, 12)).eval("T = arm")
KEYS = {"cluster": "school", "period": "period"}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (WEDGE, {"block": "block"}),
        (WEDGE, {"baseline_as": "change", "weights": "u"}),
        (PANEL, {"baseline": 0, "person": "pupil", "estimand": "cluster"}),
    ],
)
def test_a_report_gives_the_figures_of_the_fit(data, options):
    asked = {"outcomes": "y", "covariates": ["x"], "subgroups": ["girl"], "balance": ["u"]}
    report = crt.evaluate(data, treatment="T", **KEYS, **asked, **options)
    res = crt.wls("y ~ T + x", data, **KEYS, **options)
    assert_allclose(report.impacts[CORE], res.ate[CORE])
    assert_allclose(report.periods[CORE], res.period_effects()[CORE])
    assert_allclose(report.subgroups[CORE], res.subgroups("girl").effects[CORE])
    assert ("stepped wedge" in report.to_html().casefold()) == (data is WEDGE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"defaults": "rct-yes"}, "for one period"),
        ({"lee_bounds": True}, "cannot take lee_bounds"),
        ({"covariates": ["period"]}, "second role"),
        ({"period": None, "baseline": 0}, "needs the column of time"),
    ],
)
def test_what_a_plan_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.evaluate(WEDGE, treatment="T", outcomes="y", **KEYS | options)


def test_a_plan_takes_a_date_as_its_baseline():
    data = PANEL.assign(period=pd.to_datetime((2020 + PANEL["period"]).astype(str)))
    plan = tomllib.loads('treatment = "T"\noutcomes = ["y"]\nbaseline = 2020-01-01')
    expected = crt.wls("y ~ T", PANEL, **KEYS, baseline=0).ate
    assert_allclose(crt.evaluate(data, **plan, **KEYS).impacts[CORE], expected[CORE])


def test_the_command_fits_and_plans(tmp_path, capsys):
    def run(words):
        assert main([str(path) if word == "FILE" else word for word in words.split()]) == 0
        return capsys.readouterr().out

    PANEL.to_csv(path := tmp_path / "trial.csv", index=False)
    flags = "--period period --baseline 0 --person pupil --baseline-as change --period-effects"
    table = pd.read_csv(io.StringIO(run(f"fit FILE y~T --cluster school {flags} --table -")))
    res = crt.wls("y ~ T", PANEL, **KEYS, baseline=0, person="pupil", baseline_as="change")
    assert_allclose(table[CORE], pd.concat([res.ate, res.period_effects()])[CORE])

    mde = crt.mde(clusters=20, cluster_size=20, icc=0.1, cac=0.8, sequences=[[0, 0], [0, 1]])
    flags = "--clusters 20 --cluster-size 20 --icc 0.1 --cac 0.8 --power 0.8"
    assert f"{mde:.3f}"[:-1] in run(f"power --sequences 00,01 {flags}")
    drawn = pd.read_csv(io.StringIO(run("assign FILE --cluster school --sequences 3 --seed 1")))
    expected = crt.assign(PANEL, cluster="school", sequences=3, seed=1)
    assert (drawn["sequence"] == expected["sequence"]).all()


def test_the_plots_draw_the_schedule_and_the_table():
    data = over_time(wedge(3, 2)[::-1], missing=[(0, 2)])
    res = crt.wls("y ~ T", data, **KEYS)
    cells = np.asarray(crt.plots.design(res).images[0].get_array())
    treated, seen = (cells[..., :3] != cells[0, 0, :3]).any(axis=2), cells[..., 3] > 0
    assert np.argwhere(~seen).tolist() == [[4, 2]]
    assert (treated == wedge(3, 2))[seen].all()
    assert (cells[..., 3].max(axis=0) == 1).tolist() == [False, True, True, False]

    table = res.event_study()
    drawn = crt.plots.curve(table).lines[0].get_xydata()
    assert_allclose(drawn, table["estimate"].reset_index())
    plt.close("all")


@pytest.mark.parametrize(
    "labels", [pd.date_range("2020", periods=4, freq="MS"), pd.Index(["P1", "P2", "P3", "P4"])]
)
def test_a_curve_over_dates_or_text(labels):
    data = WEDGE.assign(period=labels[WEDGE["period"]])
    table = crt.wls("y ~ T", data, **KEYS).period_effects()
    ax = crt.plots.curve(table)
    assert_allclose(ax.lines[0].get_xydata(), list(enumerate(table["estimate"])))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(labels[1:3].astype(str))
    plt.close("all")
