"""Fill in missing covariates (RCT-YES 5i)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.numerics._linalg import divide, known_means


def impute(sample: Sample, limit: float) -> Sample:
    """Fill gaps with the mean of the cluster, else of the arm in the block, else of the arm.

    The block's mean serves when no arm of the block lacks more than ``limit`` of its units.
    """
    return replace(sample, covariates=[_filled(sample, x[:], limit) for x in sample.covariates])


def _filled(sample: Sample, values: Array, limit: float) -> Array:
    known, design = ~np.isnan(values), sample.design
    if known.all():
        return values
    weight = np.ones(len(values)) if sample.weights is None else sample.weights
    mean = values
    if design.clusters is not None:
        cluster = design.clusters.codes
        mean = known_means(values, cluster, weight)
        weight = np.ones(len(mean)) if sample.weights is None else np.bincount(cluster, weight)
    arm, n_arms, absent = design.arms.codes, len(design.arms), np.isnan(mean)
    fill = known_means(mean, arm, weight)[arm]
    if design.blocks is not None:
        block, counts = design.blocks.codes, design.counts()
        cell = block * n_arms + arm
        lacking = np.bincount(cell, absent, counts.size).reshape(counts.shape)
        enough = divide(lacking, counts).max(axis=1) <= limit
        own = known_means(mean, cell, weight)[cell]
        fill = np.where(enough[block] & ~np.isnan(own), own, fill)
    return np.where(known, values, design.per_row(np.where(absent, fill, mean)))
