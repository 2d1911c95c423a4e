"""Ratio means pooled over the blocks (Hájek's estimator; Wang and Hansen)."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import refusal
from clusterrct.estimators._wls import LeastSquaresFit


class ByShareFit(LeastSquaresFit):
    """Least squares with weights w_i · m_b / m_bt; no effects if some block lacks an arm."""

    by_share = True

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm, self._products(sums, arm, sums.design.inverse_shares(arm)))
        fewest = self.counts.reshape(len(arm), -1).min(axis=1, keepdims=True)
        self.ate = np.where(fewest > 0, self.ate, np.nan)


class HajekFit(ByShareFit):
    """Least squares of ``y ~ T`` and its covariates, with weights w_i · m_b / m_bt.

    Without covariates an arm's mean is Σ_j (w_j y_j m_b/m_bt) / Σ_j (w_j m_b/m_bt) over its
    clusters. Both sums are unbiased, so unlike a mean of the blocks' ratios it is consistent as
    small blocks are added. Crossed covariates stay centred with the plain weights. The twin is
    ``Regression(estimator="hajek")`` in tests/dense.py.
    """


def check_blocks(sums: ClusterSums) -> ClusterSums:
    lacking = (sums.design.counts() == 0).any(axis=1)
    if lacking.any():
        assert sums.design.blocks is not None
        raise refusal(
            "incomplete_blocks",
            "This estimator needs every arm in every block, unlike {blocks}.",
            "Leave these out with subset=, or merge them with blocks that are alike.",
            blocks=sums.design.blocks.masked(lacking, "{}", "some blocks"),
        )
    return sums
