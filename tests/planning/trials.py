"""Simulated trials without covariates, of any outcome, analysed cell by cell in plain numpy."""

import itertools

import numpy as np
from scipy import stats


def cluster_means(rng, shape, effect, trial):
    """Draw lognormal sizes, and the means of a normal, beta-binomial or gamma-Poisson outcome."""
    spread = np.sqrt(np.log1p(trial.get("size_cv", 0) ** 2))
    n = trial.get("person_time") or trial["cluster_size"]
    n = n * rng.lognormal(-(spread**2) / 2, spread, shape)
    if "control_rate" in trial:
        k2 = trial["rate_cv"] ** 2
        rate = np.maximum(trial["control_rate"] + effect, 0) * rng.gamma(1 / k2, k2, shape)
        return n, rng.poisson(n * rate) / n
    n, icc = np.maximum(n.round(), 1), trial["icc"]
    if "control_proportion" in trial:
        pi, total = trial["control_proportion"] + effect, 1 / icc - 1
        return n, rng.binomial(n.astype(int), rng.beta(pi * total, (1 - pi) * total, shape)) / n
    middle = trial.get("icc_subcluster", 0)
    y = np.sqrt(icc) * rng.normal(size=shape) + rng.normal(0, np.sqrt((1 - icc - middle) / n))
    classes = rng.normal(0, np.sqrt(middle), (*shape, trial.get("subclusters", 1)))
    return n, effect + y + classes.mean(axis=-1)


def corrected(share, values, scale):
    """Along the last axis, the variance of ``scale`` times a weighted mean, and tr Q and tr Q²."""
    moves = np.eye(share.shape[-1]) - share[..., None, :]
    loads = (scale * share / np.linalg.norm(moves, axis=-1))[..., None] * moves
    q = loads @ np.swapaxes(loads, -1, -2)
    variance = ((loads @ values[..., None]) ** 2).sum(axis=(-1, -2))
    return np.array([variance, np.trace(q, axis1=-1, axis2=-2), (q**2).sum(axis=(-1, -2))])


def analyse(n, y, cells, cov_type):
    """Give the effect, its variance and df, from (trials, blocks, clusters of a block) arrays."""
    h, block = n.shape[1], n.sum(axis=2) / n.sum(axis=(1, 2))[:, None]
    shares = [n[..., cell] / n[..., cell].sum(axis=2, keepdims=True) for cell in cells[:2]]
    means = [(a * y[..., cell]).sum(axis=2) for a, cell in zip(shares, cells, strict=False)]
    effects = means[1] - means[0]
    ate, small = (block * effects).sum(axis=1), min(a.shape[2] for a in shares) == 1
    if cov_type == "design_robust" and small:
        variance, trace, squares = corrected(block, effects, 1)
    elif cov_type == "design_robust":
        parts = (corrected(shares[t], y[..., cells[t]], block[..., None]) for t in (0, 1))
        variance, trace, squares = sum(parts).sum(axis=2)
    elif small or cov_type == "design_sp":
        return ate, (h * block * effects).var(axis=1, ddof=1) / h, h - 1
    else:
        variance = 0
        for a, cell, mean in zip(shares, cells, means, strict=False):
            scores = block[..., None] * a * (y[..., cell] - mean[..., None])
            variance += (scores**2).sum(axis=(1, 2)) * a.shape[2] / (a.shape[2] - 1)
        return ate, variance, h * (n.shape[2] - len(cells))
    return ate, variance, trace**2 / squares


def draw(rng, reps, effect, trial):
    """Give sizes, means, and the slice of each block that each arm has; the control is first."""
    arms, blocks, share = trial.get("arms", 2), trial.get("blocks", 1), trial.get("share", 0.5)
    h = trial["clusters"] // arms if blocks == "pairs" else blocks
    m_b = trial["clusters"] // h
    treated = round(m_b * share / (1 + (arms - 2) * share))
    ends = [0, *range(m_b - (arms - 1) * treated, m_b + 1, treated)]
    by_block = effect + trial.get("effect_sd", 0) * rng.normal(size=(reps, h, 1))
    n, y = cluster_means(rng, (reps, h, m_b), by_block * (np.arange(m_b) >= ends[1]), trial)
    return n, y, list(itertools.starmap(slice, itertools.pairwise(ends)))


def rejection_rate(effect, trial, reps=4000, seed=3):
    n, y, cells = draw(np.random.default_rng(seed), reps, effect, trial)
    cov_type = trial.get("cov_type", "design_sp" if "effect_sd" in trial else "design")
    ate, variance, df = analyse(n, y, cells, cov_type)
    return np.mean(abs(ate) > stats.t.isf(0.025, df) * np.sqrt(variance))


OUTCOMES = {
    "ICC 0.02": {"cluster_size": 30, "icc": 0.02},
    "ICC 0.2": {"cluster_size": 30, "icc": 0.2},
    "proportion 0.05": {"cluster_size": 50, "icc": 0.02, "control_proportion": 0.05},
    "proportion 0.3": {"cluster_size": 30, "icc": 0.05, "control_proportion": 0.3},
    "rate": {"control_rate": 0.02, "person_time": 400, "rate_cv": 0.25},
}


def designs(clusters):
    return {
        "complete": {},
        "a quarter treated": {"share": 0.25},
        "blocks of four": {"blocks": clusters // 4},
        "pairs": {"blocks": "pairs"},
        "three arms": {"arms": 3},
        "triples": {"arms": 3, "blocks": "pairs"},
    }
