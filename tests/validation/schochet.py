"""Schochet, Pashley, Miratrix and Kautz (2020), Tables B.1, B.3 and B.4, normal errors."""

from collections import defaultdict
from functools import partial

import numpy as np

from tests.validation._fixed_population import assignments, average, rejects, rerandomize
from tests.validation.harness import Study

CLUSTERS = (8, 10, 12, 16, 20, 50)
POPULATIONS, PAPER_POPULATIONS, DRAWS = 200, 100, 1000

# The level at which each covariate varies, and the mean and deviation of the cluster sizes.
SCENARIOS = {
    "No covariates": ((), 100, 10),
    "No covariates, clusters of 40": ((), 40, 5),
    "Two individual-level": (("row", "row"), 100, 10),
    "Two cluster-level": (("cluster", "cluster"), 100, 10),
    "One of each": (("row", "cluster"), 100, 10),
}
COVARIANCES = {
    "`design`": ("design", {}),
    "`design`, v = 0": ("design", {"df_covariates": 0}),
    "`design`, v = 2": ("design", {"df_covariates": 2}),
    "`design`, no R²": ("design", {"r2_adjust": False}),
    "`design`, no R², v = 2": ("design", {"r2_adjust": False, "df_covariates": 2}),
    "`design_fp`, no R²": ("design_fp", {"r2_adjust": False}),
    "`design_fp`, no R², v = 2": ("design_fp", {"r2_adjust": False, "df_covariates": 2}),
    "`CR1`": ("CR1", {}),
}

# The paper's figures by scenario, then by (figure, covariance), for each number of clusters.
B1 = {
    "No covariates": {
        ("type I error", "`design`"): (5.15, 5.02, 5.10, 4.93, 4.92, 5.07),
        ("type I error", "`CR1`"): (7.26, 6.49, 6.36, 5.81, 5.60, 5.29),
        ("bias", None): (0.003, -0.005, -0.003, -0.001, 0.000, 0.000),
        ("true SE", None): (0.220, 0.193, 0.192, 0.163, 0.147, 0.092),
        ("mean SE", "`design`"): (0.221, 0.194, 0.193, 0.164, 0.149, 0.093),
        ("mean SE", "`CR1`"): (0.205, 0.183, 0.184, 0.159, 0.145, 0.093),
        ("MSE of SE", "`design`"): (0.004, 0.002, 0.002, 0.001, 0.001, 0.000),
        ("MSE of SE", "`CR1`"): (0.004, 0.002, 0.002, 0.001, 0.001, 0.000),
    }
}
B3 = {
    "Two individual-level": {
        ("type I error", "`design`"): (4.98, 4.98, 5.12, 4.98, 5.10, 5.11),
        ("type I error", "`design`, v = 2"): (1.31, 2.14, 2.84, 3.38, 3.79, 4.63),
        ("type I error", "`CR1`"): (7.40, 6.45, 6.41, 5.85, 5.76, 5.32),
        ("bias", None): (-0.002, -0.001, 0.002, 0.003, 0.001, -0.001),
        ("true SE", None): (0.187, 0.176, 0.154, 0.141, 0.124, 0.079),
        ("mean SE", "`design`"): (0.188, 0.177, 0.155, 0.142, 0.125, 0.080),
        ("mean SE", "`design`, v = 2"): (0.230, 0.204, 0.174, 0.153, 0.133, 0.081),
        ("mean SE", "`CR1`"): (0.174, 0.167, 0.148, 0.137, 0.122, 0.079),
        ("MSE of SE", "`design`"): (0.003, 0.002, 0.001, 0.001, 0.000, 0.000),
        ("MSE of SE", "`design`, v = 2"): (0.006, 0.004, 0.002, 0.001, 0.001, 0.000),
        ("MSE of SE", "`CR1`"): (0.003, 0.002, 0.001, 0.001, 0.000, 0.000),
    },
    "Two cluster-level": {
        ("type I error", "`design`"): (5.10, 4.80, 5.21, 5.16, 5.04, 5.20),
        ("type I error", "`CR1`"): (17.92, 12.94, 11.61, 8.92, 7.95, 6.00),
        ("bias", None): (0.000, 0.000, -0.002, 0.002, 0.003, 0.001),
        ("true SE", None): (0.236, 0.197, 0.185, 0.151, 0.134, 0.081),
        ("mean SE", "`design`"): (0.229, 0.195, 0.184, 0.151, 0.134, 0.082),
        ("mean SE", "`CR1`"): (0.162, 0.153, 0.152, 0.134, 0.122, 0.079),
        ("MSE of SE", "`design`"): (0.011, 0.004, 0.002, 0.001, 0.001, 0.000),
        ("MSE of SE", "`CR1`"): (0.011, 0.005, 0.003, 0.001, 0.001, 0.000),
    },
}
B4 = {
    "No covariates, clusters of 40": {
        ("type I error", "`design`"): (5.15, 5.45, 5.25, 5.01, 5.03, 5.18),
        ("type I error", "`CR1`"): (7.14, 6.97, 6.44, 5.89, 5.67, 5.41),
    },
    "Two individual-level": {
        ("type I error", "`design`, no R²"): (4.99, 5.01, 5.12, 4.99, 5.11, 5.11),
        ("type I error", "`design_fp`, no R²"): (6.01, 5.63, 5.67, 5.45, 5.44, 5.21),
        ("type I error", "`design`, no R², v = 2"): (1.31, 2.17, 2.86, 3.39, 3.80, 4.63),
        ("type I error", "`design_fp`, no R², v = 2"): (1.69, 2.50, 3.19, 3.76, 4.07, 4.75),
    },
    "Two cluster-level": {
        ("type I error", "`design`, no R²"): (9.20, 7.90, 7.80, 6.97, 6.42, 5.67),
        ("type I error", "`design_fp`, no R²"): (10.15, 8.62, 8.43, 7.46, 6.82, 5.80),
    },
    "One of each": {
        ("type I error", "`design`, v = 0"): (7.71, 6.76, 6.48, 5.99, 5.80, 5.26),
        ("type I error", "`design`"): (5.16, 5.04, 5.11, 5.06, 5.04, 5.03),
        ("type I error", "`design`, v = 2"): (2.61, 3.37, 3.74, 4.12, 4.34, 4.78),
        ("type I error", "`CR1`"): (12.44, 9.60, 8.62, 7.41, 6.70, 5.54),
    },
}


def population(rng, m, levels, mean_size, size_sd):
    """Draw the potential outcomes of the paper's equation (19) and Appendix B.1."""
    unexplained = 1 - 0.15 * len(levels)
    u, theta, noise = rng.standard_normal((3, m))
    size = mean_size + size_sd * (0.25 * u + 0.05 * theta + np.sqrt(1 - 0.25**2 - 0.05**2) * noise)
    cluster = np.repeat(np.arange(m), np.rint(size).astype(int))
    x = {}
    for k, level in enumerate(levels, 1):
        values = rng.normal(0, np.sqrt(0.15), m if level == "cluster" else len(cluster))
        x[f"x{k}"] = values[cluster] if level == "cluster" else values
    error = np.sqrt(0.1) * u[cluster] + np.sqrt(0.9) * rng.standard_normal(len(cluster))
    y0 = sum(x.values()) + np.sqrt(unexplained) * error
    y1 = y0 + np.sqrt(0.01 * unexplained) * theta[cluster]
    return {"cluster": cluster, "y0": y0, "y1": y1, **x}


def simulate(scenario, m, printed, scale):
    rng = np.random.default_rng([2020, list(SCENARIOS).index(scenario), m])
    levels, *sizes = SCENARIOS[scenario]
    formula = "y ~ T" + " + x1 + x2" * bool(levels)
    covariances = {label: COVARIANCES[label] for _, label in printed if label}
    runs = defaultdict(list)
    for run in range(max(round(POPULATIONS * scale), 5)):
        data, arms = population(rng, m, levels, *sizes), assignments(rng, m, m // 2, DRAWS)
        estimate, errors = rerandomize(data, arms, formula, covariances, check=run == 0)
        runs["bias", None].append(estimate.mean())
        runs["true SE", None].append(estimate.std(ddof=1))
        for label, (std_err, df) in errors.items():
            runs["type I error", label].append(100 * rejects(estimate, std_err, df).mean())
            runs["mean SE", label].append(std_err.mean())
            runs["variance of SE", label].append(std_err.var())
    for label in covariances:
        offset = np.subtract(runs["mean SE", label], np.mean(runs["true SE", None]))
        runs["MSE of SE", label] = offset**2 + runs["variance of SE", label]
    return [
        average(
            f"{scenario}: {figure}" + f", {label}" * bool(label),
            f"{m} clusters",
            runs[figure, label],
            targets[CLUSTERS.index(m)],
            PAPER_POPULATIONS,
            digits=2 if figure == "type I error" else 3,
        )
        for (figure, label), targets in printed.items()
    ]


def jobs(table, scale):
    return [partial(simulate, name, m, table[name], scale) for name in table for m in CLUSTERS]


METHOD_B1 = f"""
Simulated populations follow equation (19) and Appendix B.1 of Schochet, Pashley, Miratrix and
Kautz, with normal errors: clusters of about 100, an ICC of 0.10, and cluster effects that vary
around zero. Each of {POPULATIONS} populations is randomized {DRAWS:,} times, half of the clusters
to treatment, and fitted with `crt.wls("y ~ T", data, cluster="cluster")`. The fits run in batches
through the package's kernels; three in each column are checked against that call.

A cell is the mean over populations, with the paper's figure in brackets. The type I error is in
percent, for a 5% test of a zero effect. The true SE is the standard deviation of a population's
estimates, and the MSE is taken around its mean over populations, the reading that fits the paper's
figures. The paper averaged {PAPER_POPULATIONS} populations, so its error is taken as the standard
deviation across ours over √{PAPER_POPULATIONS}, with its rounding.
"""
REMARKS_B1 = """
`design` holds its level from 8 clusters on, where `CR1` rejects over 7% of the time.
"""
METHOD_B3 = """
As for Table B.1, with `y ~ T + x1 + x2`. The two covariates explain 30% of the variance, and vary
either by individual or by cluster. `design` counts only cluster-level covariates against the
degrees of freedom; "v = 2" is `df_covariates=2`.
"""
REMARKS_B3 = """
`design` holds its level with either kind of covariate. Counting individual-level covariates makes
it conservative. With 8 clusters and two cluster-level covariates, `CR1` rejects more than three
times as often as it should.
"""
METHOD_B4 = """
As for Table B.3, on the same populations where the covariates are the same. "No R²" is
`r2_adjust=False`, and "one of each" is one individual-level and one cluster-level covariate. The
paper's rows that change the degrees of freedom of `CR1` are left out, as the package has no such
option.
"""
REMARKS_B4 = """
These rows are the reason for the defaults. With few clusters, the test rejects too often if it
leaves out the R² adjustment or the degrees of freedom of cluster-level covariates, or if it
subtracts the bound on effect heterogeneity (`design_fp`).
"""

STUDIES = [
    Study(
        "schochet_b1",
        "Schochet et al., Table B.1: no covariates",
        METHOD_B1,
        partial(jobs, B1),
        REMARKS_B1,
    ),
    Study(
        "schochet_b3",
        "Schochet et al., Table B.3: covariates",
        METHOD_B3,
        partial(jobs, B3),
        REMARKS_B3,
    ),
    Study(
        "schochet_b4",
        "Schochet et al., Table B.4: type I error of other specifications",
        METHOD_B4,
        partial(jobs, B4),
        REMARKS_B4,
    ),
]
