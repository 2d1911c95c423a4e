"""The simulated trials are seeded, and know their true effect."""

import numpy as np
import pandas as pd
import pytest

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
OTHER_KINDS = {"two_stage_trial", "skewed_trial", "ordinal_trial", "survival_trial"}
OVER_TIME = {
    "stepped_wedge": {"period": "period"},
    "panel_trial": {"period": "period", "baseline": 1},
}


def by_package(data, name):
    res = crt.wls("y ~ T + x", data, cluster="school", **OVER_TIME.get(name, {}))
    return res.ate["estimate"].iloc[0]


def estimate(data, name):
    """In a trial of one period, the package's estimate is a coefficient of least squares."""
    if name in OVER_TIME:
        return by_package(data, name)
    x = np.column_stack([data["T"], data["x"], np.ones(len(data))])
    return np.linalg.lstsq(x, data["y"], rcond=None)[0][0]


@pytest.mark.parametrize("name", crt.datasets.__all__)
def test_seeded(name):
    make = getattr(crt.datasets, name)
    assert make(seed=3).equals(make(seed=3))
    assert not make(seed=3).equals(make(seed=4))


def test_a_large_trial_of_each_other_kind_shows_its_truth():
    def assert_near(table, truth):
        assert (abs(table["estimate"] - truth) < 3 * table["std_err"]).all()
        assert (abs(table["statistic"]) > 3).all()  # so that no effect would not pass

    data = crt.datasets.two_stage_trial(60, seed=1)
    table = crt.wls("y ~ share*block + x", data, cluster="school").spillovers("offered")
    assert_near(table.loc["direct"], data.attrs["true_direct_effect"])
    assert_near(table.loc["spillover"], pd.Series(data.attrs["true_spillover"]))
    assert_near(table.iv("received").effects, 0.5)
    data = crt.datasets.skewed_trial(40, seed=1)
    res = crt.wls("y ~ T*block + x", data, cluster="school")
    assert_near(res.ate, data.attrs["true_effect"])
    assert_near(res.quantile_effects(0.75), data["y1"].quantile(0.75) - data["y0"].quantile(0.75))
    data = crt.datasets.ordinal_trial(40, seed=1)
    wins = crt.wls("grade ~ T*block + x", data, cluster="school").win_probability()
    assert_near(wins, data.attrs["true_win_probability"])
    data = crt.datasets.survival_trial(40, seed=1)
    res = crt.survival("time ~ T*block + x", data, event="event", cluster="school")
    assert_near(res.at(12), (data["time1"] > 12).mean() - (data["time0"] > 12).mean())


@pytest.mark.parametrize("name", sorted({*crt.datasets.__all__} - OTHER_KINDS))
def test_centred_on_the_true_effect(name):
    make, errors = getattr(crt.datasets, name), []
    for seed in range(200):
        data = make(seed=seed)
        errors.append(estimate(data, name) - data.attrs["true_effect"])
    assert estimate(data, name) == pytest.approx(by_package(data, name))
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(200) < 0.06
