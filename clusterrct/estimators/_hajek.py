"""Ratio means pooled over the blocks (Hájek's estimator; Wang and Hansen)."""

from __future__ import annotations

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import refusal
from clusterrct.estimators._wls import CrossProducts, LeastSquaresFit


class HajekFit(LeastSquaresFit):
    """Least squares of ``y ~ T`` and its covariates, with weights w_i · m_b / m_bt.

    Without covariates an arm's mean is Σ_j (w_j y_j m_b/m_bt) / Σ_j (w_j m_b/m_bt) over its
    clusters. Both sums are unbiased, so unlike a mean of the blocks' ratios it is consistent as
    small blocks are added. Crossed covariates stay centred with the plain weights. The twin is
    ``Regression(estimator="hajek")`` in tests/dense.py.
    """

    by_share = True

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm, CrossProducts(sums, arm, sums.design.inverse_shares(arm)))
        self._require_every_arm()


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
