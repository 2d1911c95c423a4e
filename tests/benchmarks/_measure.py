"""Simulated data and clocks for the benchmarks."""

import time
import tracemalloc

import numpy as np
import pandas as pd


def trial(rows=1_000_000, clusters=2_000, blocks=50):
    """Simulate shuffled rows with integer ids and three covariates."""
    rng = np.random.default_rng(0)
    school = rng.permutation(
        np.concatenate(
            [np.arange(clusters)] * 2 + [rng.integers(clusters, size=rows - 2 * clusters)]
        )
    )
    x = rng.normal(size=(3, rows))
    treated = school // blocks % 2
    y = 0.2 * treated + x.sum(axis=0) + rng.normal(size=clusters)[school] + rng.normal(size=rows)
    columns = {"y": y, "T": treated, "block": school % blocks, "school": school}
    return pd.DataFrame(columns | {"x1": x[0], "x2": x[1], "x3": x[2]})


def seconds(*actions, repeats=7):
    """Return the best time of each action. They take turns, so that they share the noise."""
    best = np.full(len(actions), np.inf)
    for _ in range(repeats):
        for i, action in enumerate(actions):
            start = time.perf_counter()
            action()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def show(what, ours, theirs, unit="ms"):
    scale = {"ms": 1e3, "µs": 1e6, "MB": 1e-6}[unit]
    ratio = f"{ours / theirs:.2f}" if ours > theirs / 2 else f"1/{theirs / ours:,.1f}"
    print(
        f"| {what} | {ours * scale:,.1f} {unit} | {theirs * scale:,.1f} {unit} | {ratio} |",
        flush=True,
    )
