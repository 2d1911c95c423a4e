"""Regressions on scaled cluster totals (Su and Ding, section 3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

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
    return totals if np.abs(size).max() < 1e-12 else totals.with_crossed(SIZE, size)
