"""Regressions on scaled cluster totals (Su and Ding, section 3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct.design._model import Model
from clusterrct.design._sums import ClusterSums

SIZE = "cluster_size"


def scaled_totals(sums: ClusterSums, scale_covariates: bool = True) -> ClusterSums:
    """Scale each cluster's means by its relative weight s_j (Su and Ding's Horvitz-Thompson).

    The outcome is s_j ȳ_j, and a covariate s_j (x̄_j − x̄); or, unscaled, their c_j = x̄_j.
    """
    mean = sums.aggregated().mean.copy()
    mean[-1] += sums.centre[-1]
    scaled = slice(None) if scale_covariates else slice(-1, None)
    centre, weight = sums.centre.copy(), np.ones(sums.n_clusters)
    mean[scaled] *= sums.weight / sums.weight.mean()
    centre[scaled] = 0
    return replace(sums, weight=weight, mean=mean, centre=centre, within=None).centred()


def totals_with_size(sums: ClusterSums, scale_covariates: bool = True) -> ClusterSums:
    """Add relative weight, crossed with treatment, as the first covariate of the totals."""
    totals, size = scaled_totals(sums, scale_covariates), sums.weight / sums.weight.mean() - 1
    if np.abs(size).max() < 1e-12:
        return totals
    model, n_arms = sums.model, sums.n_arms
    name = SIZE + ("_" if SIZE in model.slopes else "")
    labels = [""] if n_arms == 2 else [f"[T.{label}]" for label in sums.design.arms.labels[1:]]
    added = Model(
        model.form,
        [name, *model.covariates],
        [name, *(f"{sums.roles.treatment}{label}:{name}" for label in labels), *model.slopes],
        np.concatenate([np.zeros(n_arms, np.intp), model.base + 1]),
        np.vstack([np.ones(n_arms), np.eye(n_arms)[1:], model.by_arm]),
    )
    # First, so that a covariate collinear with size is the one dropped.
    mean, centre = np.vstack([size, totals.mean]), np.append(0.0, totals.centre)
    return replace(totals, model=added, mean=mean, centre=centre)
