"""What a jackknife leaves out, and how the weights change when it does."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.numerics._linalg import divide


def small_blocks(counts: Array) -> Array:
    """Mark the blocks with a single cluster in some arm; a trial without blocks has none."""
    return (counts == 1).any(axis=1) & (len(counts) > 1)


def jackknife(estimates: Array) -> Array:
    """Return the estimates, standard errors and df from (1 + units, quantities) values.

    The first row is from all the data. With t_(j) the value without unit j, Tukey's variance is
    (m - 1)/m Σ (t_(j) - t̄)², on m - 1 degrees of freedom.
    """
    df = len(estimates) - 2
    std_err = np.sqrt(df * estimates[1:].var(axis=0))
    return np.array([estimates[0], std_err, np.full(len(std_err), df)])


class Deletions:
    """The units, each a whole small block or else one cluster, and the weights without each.

    With ``by_share`` the fit weights a cluster by m_b/m_bt, the inverse of its arm's share of
    its block. That factor and the estimand's weights are rebuilt from the clusters that remain.
    ``cluster`` holds the cluster of each fitted row.
    """

    def __init__(self, sums: ClusterSums, estimand: str, by_share: bool, cluster: Array) -> None:
        counts, block, arm = sums.design.counts(), sums.block, sums.arm
        whole = small_blocks(counts)[block]
        key = np.where(whole, block, sums.n_blocks + np.arange(sums.n_clusters))
        _, first, self.unit = np.unique(key, return_index=True, return_inverse=True)
        self.size, self.n_whole = len(first), int(whole[first].sum())

        in_block, in_cell = counts.sum(axis=1)[block], counts[block, arm]
        self.share_weight = in_block / in_cell if by_share else np.ones(sums.n_clusters)
        # Without a cluster, the factors on the rest of its block and on the rest of its cell.
        on_block = np.ones(sums.n_clusters)
        if estimand == "block":
            on_block = divide(1.0, 1 - sums.weight / np.bincount(block, sums.weight)[block])
        self._in_means = self._in_fit = on_block[first], on_block[first]
        if by_share:
            on_block = on_block * (in_block - 1) / in_block
            self._in_fit = on_block[first], (on_block * divide(in_cell, in_cell - 1))[first]
        self._rebuilt = (by_share or estimand == "block") and not whole.all()
        cell = block * sums.n_arms + arm
        self._block, self._cell = block[first], cell[first]
        self._rows = self.unit[cluster], block[cluster], cell[cluster]

    def in_fit(self, units: Array, run: slice) -> Array:
        """Return the (units, rows) factors on the weights of the fit."""
        return self._factors(units, run, *self._in_fit)

    def in_means(self, units: Array, run: slice) -> Array:
        """Return the factors on the weights with which the predictions are averaged."""
        return self._factors(units, run, *self._in_means)

    def _factors(self, units: Array, run: slice, on_block: Array, on_cell: Array) -> Array:
        unit, block, cell = (codes[run] for codes in self._rows)
        left_out = units[:, None]
        remains = (unit != left_out).astype(float)
        if not self._rebuilt:
            return remains
        factor = np.where(block == self._block[left_out], on_block[left_out], 1.0)
        return remains * np.where(cell == self._cell[left_out], on_cell[left_out], factor)
