"""Quantiles, survival and spillovers against a fit: python -m tests.benchmarks.beyond."""

import warnings
from functools import partial

import numpy as np

import clusterrct as crt
from tests.benchmarks._measure import peak_bytes, seconds, show, trial

RIGHT, LEVELS, TIMES = "T*block + x1 + x2 + x3", np.arange(1, 20) / 20, np.linspace(0.5, 5, 10)


def with_times(rows):
    """Add times of which no two are equal, a fifth of them censored, and an offer."""
    data, rng = trial(rows), np.random.default_rng(1)
    data["time"], data["event"] = np.exp(data["y"] / 2), 1 * (rng.random(rows) < 0.8)
    return data.assign(offered=1 * (rng.random(rows) < 0.3 + 0.4 * data["T"]))


def fit(data):
    return crt.wls(f"y ~ {RIGHT}", data, cluster="school")


def survival(data):
    return crt.survival(f"time ~ {RIGHT}", data, event="event", cluster="school").at(TIMES)


STEPS = {
    "19 quantiles": lambda data: fit(data).quantile_effects(LEVELS),
    "10 survival times": survival,
    "The win probability": lambda data: fit(data).win_probability(),
    "Spillovers": lambda data: fit(data).spillovers("offered"),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", crt.DesignWarning)
    data, quarter = with_times(1_000_000), with_times(250_000)
    for what, step in STEPS.items():
        times = seconds(partial(step, data), lambda: fit(data).ate, repeats=5)
        show(f"{what} on 1,000,000 rows, with the fit, against the fit alone", *times)
    for what, step in list(STEPS.items())[:2]:
        peaks = (peak_bytes(partial(step, some)) for some in (data, quarter))
        show(f"{what}: peak memory, against a quarter of the rows", *peaks, unit="MB")
