"""Time a whole evaluation against single fits: ``python -m tests.benchmarks.report``.

Ten outcomes by five subgroup variables on 100,000 simulated rows should take no longer than 100
fits of the same model.
"""

import warnings

import numpy as np

import clusterrct as crt
from tests.benchmarks._measure import seconds, show

OUTCOMES = [f"y{k}" for k in range(10)]
LEVELS = {"sex": 2, "poor": 2, "language": 3, "grade": 4, "region": 5}
FITS = 100


def simulate(missing):
    data = crt.datasets.blocked_trial(20, 50, mean_size=100, size_cv=0, seed=1)
    rng = np.random.default_rng(2)
    for name in OUTCOMES:
        noisy = data["y"] + rng.normal(size=len(data))
        data[name] = noisy.mask(rng.random(len(data)) < missing)
    for name, count in list(LEVELS.items())[1:]:
        data[name] = rng.integers(count, size=len(data))
    return data


def measure(missing, defaults):
    data = simulate(missing)
    roles = {"treatment": "T", "cluster": "school", "block": "block", "defaults": defaults}
    plan = roles | {"outcomes": OUTCOMES, "covariates": "x", "subgroups": list(LEVELS)}
    report = crt.evaluate(data, plan)
    assert len(report.subgroups) == len(OUTCOMES) * sum(LEVELS.values())

    def fits():
        for _ in range(FITS):
            crt.wls("y0 ~ T*block + x", data, cluster="school").ate  # noqa: B018

    return seconds(lambda: crt.evaluate(data, plan), fits)


def main():
    warnings.simplefilter("ignore", crt.DesignWarning)
    for defaults in ("rct-yes", "wls"):
        for missing in (0, 0.1):
            what = f'`evaluate` (`"{defaults}"`, {missing:.0%} missing), against {FITS} fits'
            show(what, *measure(missing, defaults))


if __name__ == "__main__":
    main()
