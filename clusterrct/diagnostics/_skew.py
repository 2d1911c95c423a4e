"""Skewed outcomes with unequal arms, for which no variance gives an interval that holds.

The smaller arm most often lacks the rare large values, and then has both a low mean and a low
variance. Let c_j be ±1 over the count of cluster j's cell, times its block's share of the
clusters, and g the skewness of the clusters' means. The estimate has the skewness

    κ = g · Σ c_j³ / (Σ c_j²)^(3/2),

and by Edgeworth's expansion a 95% interval loses about 25 κ² points of coverage.
"""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import NEGLIGIBLE
from clusterrct.diagnostics._means import ClusterMeans
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide

_MATTERS = 0.27  # of κ
_SURE = 2.5  # times the standard error that g has for normal means


def skew_notes(means: ClusterMeans) -> list[Note]:
    sums, imbalance = means.fit.sums, abs(_imbalance(means.fit.counts[0])).max()
    if imbalance < 0.01 or means.df < 5:
        return []
    skewness, std_err = _skewness(means)
    if not (abs(skewness) * imbalance > _MATTERS and abs(skewness) > _SURE * std_err):
        return []
    note = Note(
        "skewed_outcome",
        "The outcome is skewed (by {skewness:.1f} among the {unit}s) and the arms are unequal, so "
        "the interval may be too narrow, whatever the standard error.",
        "For a p-value that holds its level, use randomization_test().",
        skewness=skewness,
        unit=sums.unit,
    )
    return [note]


def _imbalance(counts: Array) -> Array:
    """Return Σ c³ / (Σ c²)^(3/2) for each effect, from the (blocks, arms) counts."""
    share = counts.sum(axis=1, keepdims=True) / counts.sum()
    squares, cubes = ((counts * divide(share, counts) ** k).sum(axis=0) for k in (2, 3))
    return (cubes[1:] - cubes[0]) / (squares[1:] + squares[0]) ** 1.5


def _skewness(means: ClusterMeans) -> tuple[float, float]:
    """Return g and its error. Of the third moment, a block of n keeps (n - 1)(n - 2)/n times."""
    size = np.bincount(means.block, means.copies)
    kept = ((size - 1) * (size - 2) / size).sum()
    if kept == 0 or not means.variance > NEGLIGIBLE * means.fit.sums.outcome_scale**2:
        return 0.0, np.inf
    standardized = means.residual / np.sqrt(means.phi * means.variance)
    return float((means.copies * standardized**3).sum() / kept), float(np.sqrt(6 / kept))
