"""The RCT-YES theory report (Schochet 2016), Tables 6 to 10: design-based, normal errors."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

import clusterrct as crt
from clusterrct.data._labels import Levels
from clusterrct.design._design import Design
from tests.validation._fixed_population import average, rejects
from tests.validation.harness import Study, percent

REPS = PAPER_REPS = 10_000
EFFECT = 3.0

# By (treated, control) schools: the true SE, the mean and deviation of the SE, the type I error.
DESIGN_3 = {
    "pretest": {
        (5, 3): (3.50, 2.93, 1.08, 7.7),
        (8, 4): (2.78, 2.51, 0.74, 7.0),
        (10, 6): (2.29, 2.15, 0.48, 6.2),
        (12, 8): (2.00, 1.92, 0.36, 5.7),
        (24, 16): (1.40, 1.37, 0.18, 5.5),
        (36, 24): (1.14, 1.12, 0.11, 5.4),
    },
    "no pretest": {
        (5, 3): (4.43, 4.18, 1.40, 6.1),
        (8, 4): (3.77, 3.56, 1.01, 6.4),
        (10, 6): (3.13, 3.06, 0.67, 5.6),
        (12, 8): (2.76, 2.73, 0.51, 5.1),
        (24, 16): (1.96, 1.94, 0.25, 5.0),
        (36, 24): (1.59, 1.59, 0.16, 4.9),
    },
}
# By sites: the mean estimate, the true SE, the mean and deviation of the SE.
TABLE_9 = {
    4: (3.03, 3.02, 2.78, 1.19),
    8: (2.99, 2.14, 2.06, 0.57),
    12: (2.98, 1.72, 1.71, 0.38),
    16: (3.01, 1.51, 1.48, 0.28),
    20: (3.00, 1.34, 1.34, 0.23),
    40: (3.01, 0.94, 0.95, 0.11),
}
TABLE_10 = {
    4: (3.02, 2.98, 1.62, 0.80),
    8: (2.98, 1.64, 1.38, 0.40),
    12: (2.99, 1.29, 1.17, 0.27),
    16: (2.99, 1.11, 1.03, 0.20),
    20: (2.99, 0.98, 0.94, 0.16),
    40: (2.99, 0.68, 0.67, 0.08),
}


def error_variance(icc, pretest, treated_share):
    """Return the posttest's error variance above the student, by the report's (9.2)."""
    left = 225 * (1 - 0.5 * pretest) - EFFECT**2 * treated_share * (1 - treated_share)
    return icc * left / (1 + 0.1 * treated_share * icc)


def schools(rng, treated, pretest, between, within, between_0, within_0):
    """Draw each school's size and mean scores, given the variances of the two tests' errors."""
    u, theta, e, u_0, e_0 = rng.standard_normal((5, len(treated)))
    size = np.rint(rng.uniform(5, 20, len(treated)) * np.where(u >= 0, 2, 1))  # or (10, 40)
    x = 100 + math.sqrt(between_0) * u_0 + np.sqrt(within_0 / size) * e_0
    y = math.sqrt(between) * (u + math.sqrt(0.1) * theta * treated) + np.sqrt(within / size) * e
    y += EFFECT * treated + pretest * math.sqrt(0.5) * x
    return {"T": treated, "size": size.astype(int), "x": x, "y": y}


def design_3(rng, counts, pretest):
    """Equations (9.1)."""
    variance = error_variance(0.1, pretest, 0.6)
    return schools(rng, np.repeat([1, 0], counts), pretest, variance, 9 * variance, 22.5, 202.5)


def design_4(rng, n_sites, pretest):
    """Equations (9.3). The odd school of a site is treated."""
    variance = error_variance(0.2, pretest, 0.5)
    eta, site_effect, eta_0, uniform = *rng.standard_normal((3, n_sites)), rng.random(n_sites)
    count = np.rint(np.where(eta >= 0, 4 + 2 * uniform, 5 + 3 * uniform)).astype(int)
    site = np.repeat(np.arange(n_sites), count)
    treated = 1 - (np.arange(len(site)) - (count.cumsum() - count)[site]) % 2
    data = schools(rng, treated, pretest, variance / 2, 4 * variance, 22.5, 180.0)
    shift = math.sqrt(22.5) * eta_0[site]
    data["x"] += shift
    data["y"] += math.sqrt(variance / 2) * (
        eta[site] + math.sqrt(0.5) * site_effect[site] * treated
    )
    data["y"] += pretest * math.sqrt(0.5) * shift
    return data | {"block": site}


def arm_means(data):
    """Reduce each arm of a site to one unit, which weighs as much as the site's schools."""
    cell = 2 * data["block"] + data["T"]
    count = np.bincount(cell)
    block, treated = np.divmod(np.arange(len(count)), 2)
    means = {name: np.bincount(cell, data[name]) / count for name in ("x", "y")}
    weight = np.bincount(data["block"])[block].astype(float)
    return {"T": treated, "block": block, "size": count, "weight": weight, **means}


class OnMeans:
    """``crt.wls`` with ``estimator="means"``, given the means: the same kernels, without parsing.

    The first few calls are compared with ``crt.wls`` on rows that have those means.
    """

    def __init__(self, formula, **covariance):
        self.formula, self.covariance, self.calls = formula, covariance, 0

    def __call__(self, data):
        """Return the estimate, its standard error and the degrees of freedom."""
        self.calls += 1
        if self.calls > 3:
            return self._from_means(data)
        result = self._from_rows(data)
        self.analysis = result._estimate
        found = self._from_means(data)
        np.testing.assert_allclose(found, result.ate.iloc[0][["estimate", "std_err", "df"]], 1e-9)
        return found

    def _from_rows(self, data):
        unit = np.repeat(np.arange(len(data["size"])), data["size"])
        rows = {name: values[unit] for name, values in data.items()}
        for name, noise in zip(
            "xy", np.random.default_rng(0).normal(0, 14, (2, len(unit))), strict=True
        ):
            rows[name] += noise - (np.bincount(unit, noise) / data["size"])[unit]
        weights = {"cluster_size": "weight"} if "weight" in data else {"estimand": "cluster"}
        return crt.wls(
            self.formula, rows, cluster=unit, estimator="means", **weights, **self.covariance
        )

    def _from_means(self, data):
        analysis, arm = self.analysis, data["T"]
        trial = analysis.fit.sums
        blocks = trial.design.blocks and Levels(data["block"], trial.design.blocks.labels)
        mean = np.array([data[name] for name in (*trial.model.covariates, "y")])
        trial = replace(
            trial,
            design=Design(None, Levels(arm, [0, 1]), blocks, None),
            weight=data.get("weight", np.ones(len(arm))),
            mean=mean,
            centre=np.zeros(len(mean)),
        )
        fit = analysis.estimator.fit(trial.centred(), arm[None])
        effects = fit.effects
        return (
            fit.ate.item(),
            analysis.std_err(fit, effects).item(),
            analysis.df(fit, effects).item(),
        )


def deviation(row, column, values, target):
    """Make a cell of a standard deviation, with its error by the delta method."""
    ours = float(np.std(values, ddof=1))
    terms = (values - np.mean(values)) ** 2 / (2 * ours)
    return replace(average(row, column, terms, target, PAPER_REPS, 2), ours=ours)


def standard_errors(row, estimate, std_err, true, mean, spread):
    return [
        deviation(row, "True SE", estimate, true),
        average(row, "Mean SE", std_err, mean, PAPER_REPS, 2),
        deviation(row, "SD of SE", std_err, spread),
    ]


def simulate_design_3(model, counts, reps):
    pretest = model == "pretest"
    rng = np.random.default_rng([2016, 3, pretest, *counts])
    formula = "y ~ T" + " + x" * pretest
    report = OnMeans(formula, cov_kwds={"r2_adjust": False, "shares": "count"})
    results = [report(design_3(rng, counts, pretest)) for _ in range(reps)]
    estimate, std_err, df = np.transpose(results)
    row = f"{sum(counts)} schools ({counts[0]} treated), {model}"
    *printed, rate = DESIGN_3[model][counts]
    rejected = rejects(estimate - EFFECT, std_err, df)
    return [
        *standard_errors(row, estimate, std_err, *printed),
        percent(row, "Type I error", rejected, rate, PAPER_REPS),
    ]


def simulate_design_4(pretest, n_sites, reps):
    rng = np.random.default_rng([2016, 4, pretest, n_sites])
    formula = "y ~ T*block" + " + x" * pretest
    report = OnMeans(formula, cov_type="design_sp", cov_kwds={"block_covariates": pretest})
    differences = OnMeans("y ~ T + block + x")
    results, others = [], []
    for _ in range(reps):
        data = design_4(rng, n_sites, pretest)
        results.append(report(data))
        if pretest:
            others.append(differences(arm_means(data))[0])
    estimate, std_err, df = np.transpose(results)
    row, (mean, *printed) = f"{n_sites} sites", (TABLE_10 if pretest else TABLE_9)[n_sites]
    cells = [
        average(row, "Mean estimate", estimate, mean, PAPER_REPS, 2),
        *standard_errors(row, estimate, std_err, *printed),
        percent(row, "Type I error", rejects(estimate - EFFECT, std_err, df)),
    ]
    if pretest:
        cells.append(
            deviation(row, "True SE, regression on differences", np.array(others), printed[0])
        )
    return cells


def replications(scale):
    return max(round(REPS * scale), 20)


def jobs_design_3(scale):
    return [
        partial(simulate_design_3, model, counts, replications(scale))
        for model, table in DESIGN_3.items()
        for counts in table
    ]


def jobs_design_4(pretest, scale):
    return [partial(simulate_design_4, pretest, sites, replications(scale)) for sites in TABLE_9]


METHOD_DESIGN_3 = f"""
Simulated trials follow equations (9.1) and (9.2) of the RCT-YES theory report, with normal errors:
schools of 5 to 40 students, an ICC of 0.10, an effect of 3, and a pretest that explains half of the
variance or is absent. Each row has {REPS:,} new trials, as in the report, whose figures are in
brackets. The call is `crt.wls("y ~ T + x", data, cluster="school", estimator="means",
estimand="cluster", cov_kwds={{"r2_adjust": False, "shares": "count"}})`, which is the report's
(7.32); without a pretest the formula is `y ~ T`. School means go straight to the package's kernels,
and three trials in each row are checked against that call on students.

The true SE is the standard deviation of the estimates. The type I error is in percent, for a 5%
test of the true effect.
"""
REMARKS_DESIGN_3 = """
With a pretest and few schools the report's standard error is too small, in its tables as here. It
lacks the R² adjustment, which the package makes by default; see Schochet et al., Table B.4.
"""
METHOD_9 = """
As for Tables 6 to 8, with equations (9.3): sampled sites of 4 to 8 schools, whose effects vary, and
no pretest. The call has `y ~ T*block` and `cov_type="design_sp"`, the report's (8.16). The report
leaves two things open: here a site's odd school is treated, and sites are weighted by their number
of schools, its default. It gives no type I error.
"""
METHOD_10 = """
As for Table 9, with `y ~ T*block + x` and `cov_kwds={"block_covariates": True}`: the two stages
(6.27) and (6.28), which the report says it used.

The last column is another estimator on the same trials, set against the same true SE of the report.
It regresses each site's difference in outcomes on its difference in pretests, weighted by its
number of schools, and takes the intercept: `y ~ T + block + x` on the means of each site's arms.
"""
REMARKS_10 = """
Up to 20 sites the package does not reproduce this table. Its estimates vary less than the report's,
its standard errors are larger, and its test holds the level.

The table appears to come from the regression on differences, which section 6d of the report
describes and says RCT-YES does not use. That estimator has the printed true SE in every row (at 4
sites its tails are so heavy that the figure and its error are rough). The printed mean SEs fit it
too: a calculation outside the package, of (6.28) with the pretest differences as the covariate and
h − 1 in place of h − 2, comes within about 0.01 of all six. This is an inference from the figures,
not from the report's program.
"""

STUDIES = [
    Study(
        "rct_yes_design3",
        "RCT-YES, Tables 6 to 8: schools randomized",
        METHOD_DESIGN_3,
        jobs_design_3,
        REMARKS_DESIGN_3,
    ),
    Study(
        "rct_yes_table9", "RCT-YES, Table 9: sampled sites", METHOD_9, partial(jobs_design_4, False)
    ),
    Study(
        "rct_yes_table10",
        "RCT-YES, Table 10: sampled sites with a pretest",
        METHOD_10,
        partial(jobs_design_4, True),
        REMARKS_10,
    ),
]
