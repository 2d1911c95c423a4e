"""Coverage of the ICC's interval, and of the mixed model's and the GEE's."""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special

import clusterrct as crt
from tests.validation.harness import Study, percent

ICC_REPS, MODEL_REPS = 400, 500
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def sizes(rng, m, kind, mean):
    if kind == "equal":
        return np.full(m, mean)
    if kind == "uniform":
        return rng.integers(mean // 5, 2 * mean - mean // 5 + 1, m)
    return np.maximum(np.rint(mean * rng.lognormal(-0.5, 1, m)), 1).astype(int)


def additive(rng, cluster, icc, skewed_effects=False, skewed_errors=False):
    def draw(count, skewed):
        return rng.exponential(size=count) - 1 if skewed else rng.normal(size=count)

    effects, errors = draw(cluster.max() + 1, skewed_effects), draw(len(cluster), skewed_errors)
    return np.sqrt(icc) * effects[cluster] + np.sqrt(1 - icc) * errors


def lognormal(rng, cluster, icc):
    return np.exp(additive(rng, cluster, np.log1p(icc * (np.e - 1))))


def beta_binomial(rng, cluster, icc, risk):
    total, m = 1 / max(icc, 1e-9) - 1, cluster.max() + 1
    return 1.0 * (rng.random(len(cluster)) < rng.beta(risk * total, (1 - risk) * total, m)[cluster])


@cache
def logits(risk, icc):
    """Return the mean and the s.d. of the logits that give this risk and this ICC."""

    def moment(mean, sd, power):
        return WEIGHTS @ special.expit(mean + sd * NODES) ** power / WEIGHTS.sum()

    def mean(sd):
        return optimize.brentq(lambda x: moment(x, sd, 1) - risk, -40, 40)

    square = risk**2 + max(icc, 1e-9) * risk * (1 - risk)
    sd = optimize.brentq(lambda x: moment(mean(x), x, 2) - square, 0, 6)
    return mean(sd), sd


def logit_normal(rng, cluster, icc, risk):
    chance = special.expit(rng.normal(*logits(risk, icc), cluster.max() + 1))
    return 1.0 * (rng.random(len(cluster)) < chance[cluster])


OUTCOMES = {
    "Normal": additive,
    "Lognormal": lognormal,
    "Exponential effects and errors": partial(additive, skewed_effects=True, skewed_errors=True),
    "Exponential effects alone": partial(additive, skewed_effects=True),
    "Beta-binomial, 3%": partial(beta_binomial, risk=0.03),
    "Logit-normal, 3%": partial(logit_normal, risk=0.03),
    "Logit-normal, 10%": partial(logit_normal, risk=0.1),
    "Beta-binomial, 50%": partial(beta_binomial, risk=0.5),
}
CLUSTERS = [("lognormal", 5, 0.0), ("uniform", 200, 0.05), ("lognormal", 30, 0.3)]


def frame(rng, size, arms, outcome, icc):
    """Repeat a pattern of arms over exchangeable clusters, with a block for each repeat."""
    cluster = np.repeat(np.arange(len(size)), size)
    data = {"cluster": cluster, "block": cluster // len(arms), "y": outcome(rng, cluster, icc)}
    data |= {"x": rng.normal(size=len(cluster)), "z": rng.normal(size=len(size))[cluster]}
    return pd.DataFrame(data | {"T": np.resize(arms, len(size))[cluster]})


def icc_setting(outcome, m, which, reps):
    kind, mean, icc = CLUSTERS[which]
    rng, hits = np.random.default_rng([list(OUTCOMES).index(outcome), m, which]), []
    for _ in range(reps):
        data = frame(rng, sizes(rng, m, kind, mean), [0, 1] * 2 + [0], OUTCOMES[outcome], icc)
        try:
            table = crt.wls("y ~ T + block + x + z", data, cluster="cluster").icc_table()
        except crt.DesignError:  # no events at all
            continue
        low, high = table[["conf_low", "conf_high"]].to_numpy().T
        if not np.isnan(low).any():
            hits.append((low <= icc) & (icc <= high))
    row, column = f"{outcome}, {m} clusters", f"{kind.title()} sizes of {mean}, ICC {icc:g}"
    both = zip((column, f"Adjusted, ICC {icc:g}"), np.transpose(hits), strict=True)
    return [percent(row, name, own) for name, own in both]


def icc_jobs(scale):
    settings = product(OUTCOMES, (10, 40), range(len(CLUSTERS)))
    return [partial(icc_setting, *one, max(20, round(ICC_REPS * scale))) for one in settings]


ICC_METHOD = f"""
Coverage (%) of the 95% intervals of `icc_table()` after `y ~ T + block + x + z`, with blocks of
five clusters, a covariate of people and one of clusters; {ICC_REPS} simulated trials a cell. Each
pair of columns has the unadjusted row and then the adjusted one. The terms have no effect, so both
have one true value, and the adjusted row shows what their degrees of freedom cost. Lognormal sizes
have a log s.d. of 1, and uniform ones run from 40 to 360. The lognormal outcome has a log s.d. of
1. A yes/no outcome is named by the distribution of the clusters' risks, and their mean. Trials
without an interval, which are refused or warned, are left out.
"""
ICC_REMARKS = """
Normal, lognormal and yes/no outcomes are covered 93% of the time or more, and so are exponential
effects with exponential errors. The interval is cautious for lognormal outcomes, and for rare
events in large clusters. It falls short, at 89% to 94% and without a warning, where the clusters'
effects are exponential, stand out from the noise, and the people's errors are normal: so few
clusters often show no skew.
"""

DESIGNS = {
    "8 clusters": (8, [0, 1], "y ~ T"),
    "12 clusters, 3 treated": (12, [0, 0, 0, 1], "y ~ T + x"),
    "6 pairs": (12, [0, 1], "y ~ T + block + x"),
    "6 blocks of 4": (24, [0, 0, 1, 1], "y ~ T*block + x + z"),
}
MODEL_OUTCOMES = [("Normal", 0.01), ("Normal", 0.15), ("Logit-normal, 10%", 0.05)]


def model_setting(design, which, reps):
    (m, arms, formula), (outcome, icc) = DESIGNS[design], MODEL_OUTCOMES[which]
    rng, hits = np.random.default_rng([list(DESIGNS).index(design), which]), []
    for _ in range(reps):
        data = frame(rng, sizes(rng, m, "lognormal", 30), arms, OUTCOMES[outcome], icc)
        table = crt.wls(formula, data, cluster="cluster").compare_models()
        hits.append((table["conf_low"] <= 0) & (table["conf_high"] >= 0))
    row = f"{design}; {outcome.lower()}, ICC {icc:g}"
    return [percent(row, f"`{name}`", own) for name, own in pd.DataFrame(hits).items()]


def model_jobs(scale):
    settings = product(DESIGNS, range(len(MODEL_OUTCOMES)))
    return [partial(model_setting, *one, max(20, round(MODEL_REPS * scale))) for one in settings]


MODEL_METHOD = f"""
Coverage (%) of the 95% intervals of `compare_models()`, in {MODEL_REPS} simulated trials a row.
Sizes are lognormal, with a mean of 30 and a log s.d. of 1. There is no effect, so all four rows
have one target. The formulas are `T`, `T + x`, `T + block + x` and `T*block + x + z`, with `z` a
covariate of clusters. The row `design` has the default covariance type.
"""
MODEL_REMARKS = """
The mixed model covers 94% or more, and is cautious where the ICC is near 0. The GEE covers 93% or
more, but for 92% under `T*block` with two clusters in a cell. Clusters this few and this unequal
are too much for CR1, and outside pairs for the default type, whose fit then warns and points to
`design_robust`. Size is unrelated to the effect here; otherwise the rows have different targets.
"""

STUDIES = [
    Study("icc", "The ICC's interval", ICC_METHOD, icc_jobs, ICC_REMARKS),
    Study("models", "A mixed model and a GEE", MODEL_METHOD, model_jobs, MODEL_REMARKS),
]
