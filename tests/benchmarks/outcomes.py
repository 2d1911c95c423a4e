"""Twenty outcomes in one formula: python -m tests.benchmarks.outcomes."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.benchmarks._measure import seconds, show

ROWS, CLUSTERS, NAMES = 100_000, 1_000, [f"y{k}" for k in range(20)]


def trial(lost_by):
    """Simulate shuffled rows, of which a twentieth lack all outcomes, or each its own."""
    rng = np.random.default_rng(0)
    school = rng.integers(CLUSTERS, size=ROWS)
    data = {"school": school, "block": school // 20, "T": school % 2, "x": rng.normal(size=ROWS)}
    lost = rng.random(ROWS) < 0.05 * bool(lost_by)
    for name in NAMES:
        lost = rng.random(ROWS) < 0.05 if lost_by == "outcome" else lost
        y = rng.normal(0, 0.3, CLUSTERS)[school] + rng.normal(size=ROWS)
        data[name] = np.where(lost, np.nan, y)
    return pd.DataFrame(data)


def fit(names, data):
    return crt.wls(f"{' + '.join(names)} ~ T*block + x", data, cluster="school")


if __name__ == "__main__":
    warnings.simplefilter("ignore", crt.DesignWarning)
    for lost_by, what in [
        (None, "Twenty outcomes on 100,000 rows, against one"),
        ("row", "The same, where a twentieth of the rows lack them all"),
        ("outcome", "The same, where each lacks its own twentieth"),
    ]:
        data = trial(lost_by)
        show(what, *seconds(partial(fit, NAMES, data), partial(fit, NAMES[:1], data), repeats=15))
