"""Simulated trials, analysed in plain numpy, to hold closed-form power against.

``python -m tests.planning.simulation`` prints the gaps over a wide grid.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import clusterrct as crt


def simulated_power(
    *,
    effect,
    clusters,
    cluster_size,
    icc,
    size_cv=0.0,
    blocks=1,
    share=0.5,
    cluster_covariates=0,
    r2_cluster=0.0,
    estimand="individual",
    reps=10_000,
):
    """Rejection rate of ``y ~ T*block + x`` with the design variance, in equal blocks."""
    rng, covariates = np.random.default_rng(7), cluster_covariates
    h = clusters // 2 if blocks == "pairs" else blocks
    shape = (reps, h, clusters // h)
    treated = round(shape[2] * share)
    arms = [slice(0, treated), slice(treated, None)]
    spread = np.sqrt(np.log1p(size_cv**2))
    n = rng.lognormal(np.log(cluster_size) - spread**2 / 2, spread, shape)
    n = np.maximum(n.round(), 1)
    w = n if estimand == "individual" else np.ones(shape)
    x = rng.normal(size=(*shape, covariates))
    y = rng.normal(size=shape) * np.sqrt(icc * (1 - r2_cluster) + (1 - icc) / n)
    y += x.sum(axis=3) * np.sqrt(icc * r2_cluster / max(covariates, 1))
    y[:, :, arms[0]] += effect

    # Sweep the cell means out of the covariates and the outcome, which comes last.
    z = np.concatenate([x, y[..., None]], axis=3)
    cell_weight = [w[:, :, arm].sum(axis=2) for arm in arms]
    means = []
    for arm, weight in zip(arms, cell_weight, strict=True):
        means.append((w[:, :, arm, None] * z[:, :, arm]).sum(axis=2) / weight[..., None])
        z[:, :, arm] -= means[-1][:, :, None]
    cross = np.einsum("rbj,rbjk,rbjl->rkl", w, z, z)
    inverse = np.linalg.inv(cross[:, :-1, :-1])
    slopes = np.einsum("rkl,rl->rk", inverse, cross[:, :-1, -1])
    residual = z[..., -1] - np.einsum("rbjk,rk->rbj", z[..., :-1], slopes)
    gap = means[0] - means[1]
    block_effect = gap[..., -1] - np.einsum("rbk,rk->rb", gap[..., :-1], slopes)
    block_weight = w.sum(axis=2)
    total = block_weight.sum(axis=1, keepdims=True)
    ate = (block_weight * block_effect / total).sum(axis=1)

    if min(treated, shape[2] - treated) == 1:
        variance = (h * block_weight * block_effect / total).var(axis=1, ddof=1) / h
        df = h - 1
    else:
        block_variance = 0
        for arm, weight in zip(arms, cell_weight, strict=True):
            score = (w * residual)[:, :, arm]
            m = score.shape[2]
            room = m - covariates * weight / total - 1
            block_variance += m / room * (score**2).sum(axis=2) / weight**2
        imbalance = np.einsum("rbk,rkl,rbl->rb", gap[..., :-1], inverse, gap[..., :-1])
        kappa = 1 + imbalance / (1 / cell_weight[0] + 1 / cell_weight[1])
        variance = ((block_weight / total) ** 2 * kappa * block_variance).sum(axis=1)
        df = clusters - 2 * h - covariates
    return np.mean(np.abs(ate) > stats.t.isf(0.025, df) * np.sqrt(variance))


def designs(clusters):
    return {
        "complete": {},
        "a quarter treated": {"share": 0.25},
        "two covariates": {"cluster_covariates": 2, "r2_cluster": 0.5},
        "two blocks": {"blocks": 2},
        "blocks of four": {"blocks": clusters // 4},
        "blocks of four, a covariate": {"blocks": clusters // 4, "cluster_covariates": 1},
        "pairs": {"blocks": "pairs"},
        "cluster estimand": {"estimand": "cluster"},
    }


def main():
    rows = []
    grid = itertools.product((12, 20, 40, 100), (0, 0.3, 0.6, 0.8), (0.02, 0.2), (0.5, 0.8, 0.9))
    for clusters, size_cv, icc, target in grid:
        for name, design in designs(clusters).items():
            trial = {"clusters": clusters, "cluster_size": 30, "size_cv": size_cv, "icc": icc}
            trial |= design
            found = simulated_power(effect=crt.mde(power=target, **trial), **trial)
            rows.append((name, size_cv, clusters, 100 * (target - found)))
    gaps = pd.DataFrame(rows, columns=["design", "size_cv", "clusters", "gap"])
    worst = gaps.groupby(["design", "size_cv", "clusters"]).gap.agg(lambda g: max(g, key=abs))
    print("Closed form less simulated power, in points; the worst of 6 settings")
    print(worst.unstack().round(1).to_string())


if __name__ == "__main__":
    main()
