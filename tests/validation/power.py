"""Closed-form power against simulated trials."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import clusterrct as crt
from tests.planning import trials
from tests.validation.harness import Cell, Study

TARGET, TOLERANCE = 80, 3
REPS = {12: 2000, 24: 1200, 48: 800, 100: 600}  # the noise left is larger in small trials
USUAL = {
    "cluster_size": 20,
    "size_cv": 0.4,
    "icc": 0.15,
    "blocks": 1,
    "share": 0.5,
    "r2_cluster": 0.0,
    "r2_individual": 0.0,
    "cluster_covariates": 0,
    "compliance": 1.0,
    "estimand": "individual",
}
DESIGNS = {
    "Size CV 0.6": {"size_cv": 0.6},
    "Size CV 0.6, the average cluster": {"size_cv": 0.6, "estimand": "cluster"},
    "A quarter treated": {"share": 0.25},
    "Covariates, R² 0.5 and 0.3": {
        "cluster_covariates": 1,
        "r2_cluster": 0.5,
        "r2_individual": 0.3,
    },
    "Two blocks, R² 0.3": {"blocks": 2, "r2_cluster": 0.3},
    "Pairs, R² 0.5": {"blocks": "pairs", "r2_cluster": 0.5},
    "Compliance 0.7": {"compliance": 0.7},
}


class Power(Cell):
    """Judged in points, not in Monte Carlo errors: an approximation has a small bias too."""

    def __str__(self):
        text = super().__str__()
        return f"**{text}**" if abs(self.ours - TARGET) > TOLERANCE else text


def trial(rng, plan, effect, quantile):
    """Simulate one trial whose chance difference between the arms is at this quantile."""
    m, icc = plan["clusters"], plan["icc"]
    per_block = 2 if plan["blocks"] == "pairs" else m // plan["blocks"]
    block = np.arange(m) // per_block
    treated = np.arange(m) % per_block < round(per_block * plan["share"])
    spread = np.sqrt(np.log1p(plan["size_cv"] ** 2))
    size = np.maximum(1, np.rint(plan["cluster_size"] * rng.lognormal(-(spread**2) / 2, spread, m)))
    school = np.repeat(np.arange(m), size.astype(int))
    between = np.sqrt(icc * (1 - plan["r2_cluster"]))
    within = np.sqrt((1 - icc) * (1 - plan["r2_individual"]))

    # Setting independent normals' component along one direction to a normal draw leaves them so.
    weight = size if plan["estimand"] == "individual" else np.ones(m)
    cell = 2 * block + treated
    lean = (2 * treated - 1) * weight / np.bincount(cell, weight)[cell]
    lean *= np.bincount(block, weight)[block]
    direction = np.concatenate([between * lean, within * (lean / size)[school]])
    direction /= np.linalg.norm(direction)
    noise = rng.normal(size=len(direction))
    noise += direction * (stats.norm.ppf(quantile) - direction @ noise)

    z, x = rng.normal(size=m), rng.normal(size=len(school))
    explained = z if plan["cluster_covariates"] else z[block]
    received = treated[school] & (rng.random(len(school)) < plan["compliance"])
    y = (np.sqrt(icc * plan["r2_cluster"]) * explained + between * noise[:m])[school]
    y += np.sqrt((1 - icc) * plan["r2_individual"]) * x + within * noise[m:] + effect * received
    columns = {"school": school, "block": block[school], "T": treated[school], "z": z[school]}
    return pd.DataFrame(columns | {"x": x, "y": y})


def cell(name, clusters, reps):
    plan = USUAL | DESIGNS[name] | {"clusters": clusters}
    rng = np.random.default_rng([list(DESIGNS).index(name), clusters])
    effect = crt.mde(power=TARGET / 100, **plan)
    formula = "y ~ T" + "*block" * (plan["blocks"] != 1) + " + z + x" * plan["cluster_covariates"]
    hits = np.empty(reps)
    for i in range(reps):
        data = trial(rng, plan, effect, (i + rng.random()) / reps)
        fit = crt.wls(formula, data, cluster="school", estimand=plan["estimand"])
        hits[i] = fit.ate["pvalue"].iloc[0] <= 0.05
    # With one trial in each stratum, the variance shows in the differences between neighbours.
    error = np.sqrt(np.mean(np.diff(hits) ** 2) / 2 / reps)
    return [Power(name, f"{clusters} clusters", 100 * hits.mean(), 100 * error)]


def jobs(scale):
    return [
        partial(cell, name, clusters, max(10, round(reps * scale)))
        for name in DESIGNS
        for clusters, reps in REPS.items()
    ]


KINDS = {
    "Measurement": trials.OUTCOMES["ICC 0.2"],
    "Proportion 0.05": trials.OUTCOMES["proportion 0.05"],
    "Proportion 0.3": trials.OUTCOMES["proportion 0.3"],
    "Rate": trials.OUTCOMES["rate"],
    "Three levels": {"cluster_size": 60, "icc": 0.1, "subclusters": 3, "icc_subcluster": 0.1},
    "Sampled blocks": trials.OUTCOMES["ICC 0.2"] | {"effect_sd": 0.2},
}
CELL_REPS = 10_000


def worst_cell(kind, cov_type, clusters, reps):
    """Give the power farthest from the target, among the plans not called approximate."""
    designs, found = trials.designs(clusters), []
    if cov_type == "design_sp":
        designs = {name: design for name, design in designs.items() if "blocks" in design}
    for design, size_cv in itertools.product(designs.values(), (0, 0.3, 0.6)):
        plan = KINDS[kind] | design
        plan |= {"clusters": clusters, "size_cv": size_cv, "cov_type": cov_type}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", crt.DesignWarning)
            try:
                effect = crt.mde(power=TARGET / 100, **plan)
            except crt.DesignError:  # no possible effect has that much power
                continue
        if "power_approximate" not in {w.message.code for w in caught}:
            found.append(100 * trials.rejection_rate(effect, plan, reps))
    worst = max(found, key=lambda power: abs(power - TARGET))
    error = np.sqrt(worst * (100 - worst) / reps)
    return [Power(f"{kind}, `{cov_type}`", f"{clusters} clusters", worst, error)]


def outcome_jobs(scale):
    return [
        partial(worst_cell, kind, cov_type, clusters, max(10, round(CELL_REPS * scale)))
        for kind, outcome in KINDS.items()
        for cov_type in (["design_sp"] if "effect_sd" in outcome else ["design", "design_robust"])
        for clusters in (12, 24, 48)
    ]


STUDIES = [
    Study(
        "power",
        "Closed-form power",
        f"""
Each trial is simulated with the effect that `mde` says is found {TARGET}% of the time, and fitted
by `wls` with the default covariance. A cell is the percentage of trials that reject at 5%; it
is bold if more than {TOLERANCE} points from {TARGET}. Unless a row says otherwise, half the
clusters are treated, the ICC is {USUAL["icc"]}, and sizes are lognormal with mean
{USUAL["cluster_size"]} and coefficient of variation {USUAL["size_cv"]}. R² is between clusters,
and then within them. Compliance is drawn for each person. The columns have
{", ".join(f"{n:,}" for n in REPS.values())} trials, stratified on the chance difference
between the arms to cut the Monte Carlo error.
""",
        jobs,
    ),
    Study(
        "power-outcomes",
        "Closed-form power for other outcomes and designs",
        f"""
A cell is the simulated power farthest from the {TARGET}% that `mde` promised, over up to 18 plans
of {CELL_REPS:,} trials each. The designs are complete randomization with a half or a quarter
treated, blocks of four, pairs, three arms and matched triples; sampled blocks use the three with
blocks. Sizes are lognormal with a coefficient of variation of 0, 0.3 or 0.6. Plans that `mde`
refuses, or warns are approximate, are left out; the latter are those with 0.6 and at most six
clusters in an arm. Measurements are normal (30 members, ICC 0.2; `effect_sd` 0.2 for sampled
blocks). Proportions are beta-binomial (50 members and ICC 0.02 at 0.05; 30 and 0.05 at 0.3). Counts
are gamma-Poisson (rate 0.02, person-time 400, `rate_cv` 0.25). Three levels have 60 members in 3
subclusters, with both ICCs 0.1. Trials are analysed in plain numpy, which a test holds equal to
`wls`.
""",
        outcome_jobs,
    ),
]
