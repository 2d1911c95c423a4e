"""Time a whole evaluation against single fits: ``python -m tests.benchmarks.report``.

Ten outcomes by five subgroup variables on 100,000 simulated rows should take no longer than 100
fits of the same model. The exit status is 1 if they do.
"""

import time
import warnings

import numpy as np

import clusterrct as crt

OUTCOMES = [f"y{k}" for k in range(10)]
LEVELS = {"sex": 2, "poor": 2, "language": 3, "grade": 4, "region": 5}
LIMIT = 100


def simulate(missing):
    data = crt.datasets.blocked_trial(20, 50, mean_size=100, size_cv=0, seed=1)
    rng = np.random.default_rng(2)
    for name in OUTCOMES:
        noisy = data["y"] + rng.normal(size=len(data))
        data[name] = noisy.mask(rng.random(len(data)) < missing)
    for name, count in list(LEVELS.items())[1:]:
        data[name] = rng.integers(count, size=len(data))
    return data


def seconds(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return float(np.median(times))


def measure(missing, defaults):
    data = simulate(missing)
    roles = {"treatment": "T", "cluster": "school", "block": "block", "defaults": defaults}
    plan = roles | {"outcomes": OUTCOMES, "covariates": "x", "subgroups": list(LEVELS)}
    report = crt.evaluate(data, plan)
    assert len(report.subgroups) == len(OUTCOMES) * sum(LEVELS.values())
    fits, wholes = [], []
    for _ in range(7):  # in turns, so that both meet the same load
        fits.append(seconds(lambda: crt.wls("y0 ~ T*block + x", data, cluster="school").ate, 20))
        wholes.append(seconds(lambda: crt.evaluate(data, plan), 1))
    return np.median(fits), np.median(wholes), seconds(report.to_html, 1)


def main():
    warnings.simplefilter("ignore", crt.DesignWarning)
    print("defaults  missing  one fit  evaluate  in fits  (to_html)")
    ratios = []
    for defaults in ("rct-yes", "wls"):
        for missing in (0, 0.1):
            fit, whole, page = measure(missing, defaults)
            ratios.append(whole / fit)
            print(
                f"{defaults:8}  {missing:7.0%}  {1000 * fit:4.1f} ms  {whole:6.2f} s  "
                f"{whole / fit:7.0f}  {page:7.1f} s"
            )
    return int(max(ratios) > LIMIT)


if __name__ == "__main__":
    raise SystemExit(main())
