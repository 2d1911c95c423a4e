"""The simulated trials are seeded, and know their true effect."""

import numpy as np
import pytest

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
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
def test_seeded_and_centred_on_the_true_effect(name):
    make = getattr(crt.datasets, name)
    assert make(seed=3).equals(make(seed=3))
    assert not make(seed=3).equals(make(seed=4))
    errors = []
    for seed in range(200):
        data = make(seed=seed)
        errors.append(estimate(data, name) - data.attrs["true_effect"])
    assert estimate(data, name) == pytest.approx(by_package(data, name))
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(200) < 0.06
