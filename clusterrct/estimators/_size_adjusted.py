"""Least squares adjusted for cluster size in each arm (Su and Ding's advice, within blocks)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE
from clusterrct.design._sums import ClusterSums
from clusterrct.estimators._hajek import ByShareFit, check_blocks
from clusterrct.estimators._wls import CrossProducts, leverage
from clusterrct.numerics._linalg import inverse_root

_EXACT = 1 - 1e-6  # a leverage that leaves a cluster no residual


def with_size(sums: ClusterSums) -> ClusterSums:
    """Add a term for each block, and z_j = √(w_j / w̄), centred and crossed with the treatment."""
    z = np.sqrt(sums.weight / sums.weight.mean())
    z -= z @ sums.weight / sums.weight.sum()
    sums = check_blocks(sums).with_crossed("root_size", z * (np.ptp(z) > 1e-9))
    return replace(sums, model=replace(sums.model, form=ADDITIVE)) if sums.n_blocks > 1 else sums


class SizeAdjustedFit(ByShareFit):
    """Least squares of ``y ~ T + block + T*z`` and the covariates, with weights w_i · m_b / m_bt.

    The coefficient of T compares the arms at the trial's mean z, whichever sizes each arm drew.
    The twin is ``Regression(estimator="size_adjusted")`` in tests/dense.py.
    """

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm)
        self.n_size_slopes = sums.n_arms

    @staticmethod
    def _products(sums: ClusterSums, arm: Array, factor: Array | None) -> CrossProducts:
        """Leave out T:z, and then z, under an assignment in which they fit a cluster exactly.

        That cluster would have no residual, so the variance would miss its part in the estimate.
        """
        products, k = CrossProducts(sums, arm, factor), sums.n_arms
        cells, cross = products.cells, products.cross
        for columns in (slice(1, k), slice(0, 1)):
            on_size = inverse_root(cross[:, :k, :k], products.total[:, :k])[0] @ products.net[:, :k]
            dense = np.concatenate([cells.dense, on_size], axis=1)
            exact = leverage(cells, dense).max(axis=1) > _EXACT
            if not exact.any():
                break
            cross[exact, columns], cross[exact, :, columns] = 0, 0
        return products
