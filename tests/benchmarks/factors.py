"""Factors with many levels: python -m tests.benchmarks.factors."""

import warnings
from functools import partial

import numpy as np

import clusterrct as crt
from tests.benchmarks._measure import peak_bytes, seconds, show, trial

X = "x1 + x2 + x3"


def with_factor(rows, clusters, levels, blocks=50):
    """Add a simulated enumerator to each row, at random."""
    data = trial(rows, clusters, blocks)
    return data.assign(enumerator=np.random.default_rng(1).integers(levels, size=rows))


def fit(data, cov_type):
    formula = f"y ~ T + block + {X} + C(enumerator)"
    return crt.wls(formula, data, cluster="school", cov_type=cov_type)


def against_pyfixest():
    import pyfixest

    data = with_factor(500_000, 2_000, 500)
    formula = f"y ~ T + {X} | block + enumerator"
    theirs = partial(pyfixest.feols, formula, data, vcov={"CRV1": "school"})
    np.testing.assert_allclose(fit(data, "CR1").params["T"], theirs().coef()["T"], 1e-5)
    for name in ("design", "design_robust", "CR1"):
        ours = partial(fit, data, name)
        what = f"500 levels on 500,000 rows (`{name}`), against pyfixest"
        show(what, *seconds(ours, theirs, repeats=5))
        show("Peak memory, against the columns used", peak_bytes(ours), data.values.nbytes, "MB")


def draws():
    results = [fit(with_factor(rows, 100, 50, 5), "design") for rows in (500_000, 50_000)]
    tests = [partial(res.randomization_test, 500, seed=0) for res in results]
    times = seconds(*tests, repeats=3) / 500
    show("A draw with 50 levels on 500,000 rows, against 50,000", *times, "µs")


def bias_reduced():
    data = with_factor(50_000, 500, 300)
    times = seconds(partial(fit, data, "CR2"), partial(fit, data, "design"), repeats=2)
    show("CR2 with 300 levels on 50,000 rows, against `design`", *times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", crt.DesignWarning)
    against_pyfixest()
    draws()
    bias_reduced()
