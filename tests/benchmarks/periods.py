"""A large stepped wedge: python -m tests.benchmarks.periods."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.benchmarks._measure import peak_bytes, seconds, show


def wedge(rows, clusters=900, periods=10):
    """Simulate shuffled rows, with a step in each period but the first."""
    rng = np.random.default_rng(0)
    school, period = np.divmod(rng.permutation(rows) % (clusters * periods), periods)
    treated, x = 1 * (period > school % (periods - 1)), rng.normal(size=rows)
    y = 0.2 * treated + 0.1 * period + x + rng.normal(size=clusters)[school] + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "T": treated, "school": school, "period": period, "x": x})


def fit(formula, data):
    return crt.wls(formula, data, cluster="school", period="period")


def against_pyfixest():
    import pyfixest

    data = wedge(1_000_000)
    theirs = partial(pyfixest.feols, "y ~ T + x | school + period", data, vcov={"CRV1": "school"})
    two_way = "y ~ T + x + C(period) + C(school)"
    np.testing.assert_allclose(fit(two_way, data).params["T"], theirs().coef()["T"], 1e-5)
    for formula in ("y ~ T + x", two_way):
        ours = partial(fit, formula, data)
        what = f"A stepped wedge (`{formula}`, jackknife), against pyfixest's two-way effects"
        show(what, *seconds(ours, theirs, repeats=5))
        show("Peak memory, against the columns used", peak_bytes(ours), data.values.nbytes, "MB")


def draws():
    results = [fit("y ~ T + x", wedge(rows, 90)) for rows in (1_000_000, 10_000)]
    tests = [partial(res.randomization_test, 999, seed=0) for res in results]
    times = seconds(*tests, repeats=3) / 999
    show("A draw of 90 clusters' sequences on a million rows, against 10,000", *times, "µs")


if __name__ == "__main__":
    warnings.simplefilter("ignore", crt.DesignWarning)
    against_pyfixest()
    draws()
