"""Su and Ding (2021), Tables A1(a) and A2(c)."""

from collections import defaultdict
from functools import partial

import numpy as np

from tests.validation._fixed_population import assignments, average, rejects, rerandomize
from tests.validation.harness import Study

DRAWS = 1000
RUNS_A1A, RUNS_A2C = 40, 50

# The formula, estimator and estimand of each of the paper's estimators.
ESTIMATORS = {
    "I": ("y ~ T", "wls", "individual"),
    "I adj": ("y ~ T*x", "wls", "individual"),
    "I adj(x̄)": ("y ~ T*xbar", "wls", "individual"),
    "I ancova": ("y ~ T + x", "wls", "individual"),
    "T": ("y ~ T", "ht", "individual"),
    "T adj(n)": ("y ~ T", "totals", "individual"),
    "T adj(n, x̃)": ("y ~ T*x", "totals", "individual"),
    "A": ("y ~ T", "means", "cluster"),
    "A adj(x̄)": ("y ~ T*x", "means", "cluster"),
    "Aω": ("y ~ T", "means", "individual"),
    "Aω adj(x̄)": ("y ~ T*x", "means", "individual"),
}

# Bias, true SE and RMSE; then the mean SE and the coverage of each covariance type, in the order
# of the study's types.
A1A = {
    "I": ((0.21, 7.89, 7.88), (4.66, 4.86, 8.75), (74.9, 77.4, 96.8)),
    "I adj": ((0.02, 6.39, 6.38), (4.48, 4.48, 7.59), (83.7, 83.5, 97.8)),
    "I adj(x̄)": ((-0.11, 6.32, 6.32), (4.56, 4.75, 7.39), (84.1, 85.5, 96.6)),
    "I ancova": ((0.18, 6.79, 6.79), (4.55, 4.60, 7.80), (81.5, 81.7, 96.8)),
    "T": ((0.46, 12.80, 12.80), (10.70, 13.87), (89.2, 95.7)),
    "T adj(n)": ((0.18, 6.42, 6.42), (6.87, 6.91), (96.3, 96.1)),
    "T adj(n, x̃)": ((-0.11, 3.48, 3.48), (4.85, 4.31), (99.4, 98.7)),
    "A": ((-8.74, 8.14, 11.94), (7.95, 9.07), (81.1, 86.9)),
    "A adj(x̄)": ((-8.96, 6.58, 11.12), (6.39, 7.68), (71.1, 82.4)),
    "Aω": ((0.21, 7.89, 7.88), (7.72, 8.75), (93.5, 96.8)),
    "Aω adj(x̄)": ((-0.11, 6.32, 6.32), (6.23, 7.39), (93.6, 96.6)),
}
A2C = {
    "I": ((0.06, 1.56, 1.56), (2.18,), (98.9,)),
    "I adj": ((0.06, 1.69, 1.69), (2.31,), (99.1,)),
    "I ancova": ((0.05, 1.68, 1.68), (2.25,), (98.8,)),
    "T": ((0.01, 1.55, 1.55), (2.17,), (99.0,)),
    "T adj(n)": ((-0.05, 0.65, 0.65), (0.87,), (99.2,)),
    "T adj(n, x̃)": ((0.01, 0.36, 0.36), (0.50,), (99.1,)),
    "A": ((7.51, 2.50, 7.92), (3.49,), (40.0,)),
    "A adj(x̄)": ((7.44, 1.82, 7.66), (2.52,), (9.9,)),
}


def nonlinear(rng):
    """Draw the population of section 6.1."""
    m = 160
    size = np.rint(rng.uniform(0.6, 1.4, m) * 3000 / m).astype(int)
    cluster = np.repeat(np.arange(m), size)
    rank = (cluster + 1) / m
    x = rank + rng.uniform(-1, 1, len(cluster))
    y1 = rng.normal(2 * size[cluster] / size.mean() + (x - x.mean()) ** 3)
    y0 = rng.normal(rank + (x - x.mean()) ** 2)
    xbar = (np.bincount(cluster, x) / size)[cluster]
    return {"cluster": cluster, "y0": y0, "y1": y1, "x": x, "xbar": xbar}


def counterexample(rng):
    """Build the population of section 6.3, in which nothing is random."""
    cluster = np.repeat(np.arange(100), np.tile([20, 20, 30, 10], 25))
    x, y1 = np.array([[-5.0, -5, 4, 8], [-1, 0, -1, 5]])[:, cluster % 4]
    return {"cluster": cluster, "y0": np.zeros(len(cluster)), "y1": y1, "x": x}


def simulate(population, n_treated, unit, types, name, printed, n_runs):
    rng = np.random.default_rng([2021, n_treated])  # the same draws for every estimator
    formula, estimator, estimand = ESTIMATORS[name]
    accuracy, std_errs, coverage = printed
    types = types[: len(std_errs)]
    runs = defaultdict(list)
    for run in range(n_runs):
        data = population(rng)
        estimate, errors = rerandomize(
            data,
            assignments(rng, data["cluster"][-1] + 1, n_treated, DRAWS),
            formula,
            {cov_type: (cov_type, {}) for cov_type in types},
            check=run == 0,
            estimator=estimator,
            estimand=estimand,
        )
        error = estimate - np.mean(data["y1"] - data["y0"])
        runs["Bias"].append(unit * error.mean())
        runs["True SE"].append(unit * error.std(ddof=1))
        runs["RMSE"].append(unit * np.sqrt(np.mean(error**2)))
        for cov_type, (std_err, _) in errors.items():
            runs[f"SE, `{cov_type}`"].append(unit * std_err.mean())
            runs[f"Coverage, `{cov_type}`"].append(
                100 - 100 * rejects(error, std_err, np.inf).mean()
            )
    targets = dict(zip(("Bias", "True SE", "RMSE"), accuracy, strict=True))
    for figure, values in (("SE", std_errs), ("Coverage", coverage)):
        targets |= {f"{figure}, `{t}`": value for t, value in zip(types, values, strict=True)}
    return [
        average(name, column, runs[column], target, 1, 1 if column.startswith("Coverage") else 2)
        for column, target in targets.items()
    ]


def jobs(table, n_runs, setup, scale):
    n_runs = max(round(n_runs * scale), 4)
    return [partial(simulate, *setup, name, printed, n_runs) for name, printed in table.items()]


CALLS = "\n".join(
    f'| {name} | `{formula}` | `"{estimator}"` | `"{estimand}"` |'
    for name, (formula, estimator, estimand) in ESTIMATORS.items()
)
METHOD_A1A = f"""
The simulated population of Su and Ding's section 6.1 has 160 clusters of 11 to 26 members, 48 of
them treated, and effects that grow with cluster size. The rows are their estimators:

| Row | Formula | `estimator` | `estimand` |
| --- | --- | --- | --- |
{CALLS}

`xbar` is the cluster's mean of `x`. The fits run in batches through the package's kernels; three in
each row are checked against `crt.wls`. Bias, standard errors and RMSE are times 100, and refer to
the effect on the average person. Coverage is in percent, of 95% normal intervals (`use_t=False`).
The paper's OLS, HW and LZ errors are `nonrobust`, `HC0` and `CR0`.

The paper, in brackets, drew one population and randomized it {DRAWS:,} times. A cell here is the
mean of {RUNS_A1A} such runs, each on a new population. The paper's error is taken as the standard
deviation across those runs, which is about six times the error shown, with its rounding.
"""
REMARKS_A1A = """
The paper's population cannot be drawn again, so this is a loose check. Our standard errors are up
to 11% above the paper's; for row I with `CR0` that is about two standard deviations across
populations. The paper's figures share one population, so they move together. Table A2(c) has no
such slack.

The conclusions are the paper's: `"totals"` with covariates is the most precise, errors that
ignore the clusters cover too little, and the A rows, which estimate the effect on the average
cluster, miss that on the average person.
"""
METHOD_A2C = f"""
The population of section 6.3 is fixed: 100 clusters of four kinds, half of them treated. The rows
are as for Table A1(a); bias, standard errors and RMSE are times 10. On cluster means and totals
`CR0` equals the paper's HW error. A cell is the mean of {RUNS_A2C} runs of {DRAWS:,} assignments.
The paper made one such run, so its error is taken as the standard deviation across ours, with its
rounding.
"""
REMARKS_A2C = """
Adjusting the regression on individuals for `x` raises its true standard error here, while
`"totals"` with `x` cuts it to under a quarter.
"""

STUDIES = [
    Study(
        "su_ding_a1a",
        "Su and Ding, Table A1(a): eleven estimators",
        METHOD_A1A,
        partial(jobs, A1A, RUNS_A1A, (nonlinear, 48, 100, ("nonrobust", "HC0", "CR0"))),
        REMARKS_A1A,
    ),
    Study(
        "su_ding_a2c",
        "Su and Ding, Table A2(c): adjustment that loses precision",
        METHOD_A2C,
        partial(jobs, A2C, RUNS_A2C, (counterexample, 50, 10, ("CR0",))),
        REMARKS_A2C,
    ),
]
