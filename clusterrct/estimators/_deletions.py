"""What a jackknife leaves out, and how the weights change when it does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from clusterrct._typing import Array
from clusterrct.estimators._fit import Fit
from clusterrct.numerics import _limits
from clusterrct.numerics._batches import progress
from clusterrct.numerics._linalg import divide

_STORED_CELLS = 20_000_000  # past this many cell coefficients, the refits keep none


def small_blocks(counts: Array) -> Array:
    """Mark the blocks with a single cluster in some arm; a trial without blocks has none."""
    return (counts == 1).any(axis=1) & (len(counts) > 1)


class Deletions:
    """The units, each a whole small block or else one cluster, and the weights without each.

    A fit ``by_share`` weights a cluster by m_b/m_bt, the inverse of its arm's share of its block.
    That factor and the estimand's weights are rebuilt from the clusters that remain.

    Attributes
    ----------
    unit : (clusters,) the code of each cluster's unit.
    first, whole : (units,) a cluster of each unit, and whether the unit is a block.
    times : (units,) how many like units each stands for: the people of a tally, or 1.
    rebuilt : whether leaving a unit out changes the weights of others.
    """

    def __init__(self, fit: Fit, assignment: int = 0) -> None:
        sums, block, counts = fit.sums, fit.block, fit.counts[assignment]
        self.arm, self._block, self.cell = fit.arm[assignment], block, fit.cell[assignment]
        whole = small_blocks(counts)[block]
        key = np.where(whole, block, sums.n_blocks + np.arange(sums.n_clusters))
        _, self.first, self.unit = np.unique(key, return_index=True, return_inverse=True)
        self.size, self.whole = len(self.first), whole[self.first]
        self.times = np.where(self.whole, 1, sums.copies[self.first])
        self.df = int(self.times.sum()) - 1
        self.rebuilt = (fit.by_share or sums.estimand == "block") and not whole.all()
        self.noun = sums.design.block_noun if whole.all() else sums.unit
        if whole.any() and not whole.all():
            self.noun = f"small block or {sums.unit}"

        counts = counts if sums.design.lost is None else counts + sums.design.lost
        in_block, in_cell = counts.sum(axis=1)[block], counts[block, self.arm]
        self.share_weight = in_block / in_cell if fit.by_share else np.ones(sums.n_clusters)
        # Without a cluster, the factors on the rest of its block and on the rest of its cell.
        on_block, weight = np.ones(sums.n_clusters), fit.linear.weight
        if sums.estimand == "block":
            on_block = divide(1.0, 1 - sums.each(weight) / np.bincount(block, weight)[block])
        self._in_means = self._in_fit = on_block, on_block
        if fit.by_share:
            on_block = on_block * (in_block - 1) / in_block
            self._in_fit = on_block, on_block * divide(in_cell, in_cell - 1)

    def remains(self, units: Array) -> Array:
        """Return the (units, clusters) share of each cluster that is left without each unit."""
        return 1 - (self.unit == units[:, None]) / self.times[units, None]

    def factors(self, units: Array, clusters: Array | slice, in_fit: bool) -> Array | float:
        """Return the (units, clusters) factors on what remains: in the fit, or in the means."""
        if not self.rebuilt:
            return 1.0
        on_block, on_cell = self._in_fit if in_fit else self._in_means
        left_out = self.first[units, None]
        factor = np.where(self._block[clusters] == self._block[left_out], on_block[left_out], 1.0)
        return np.where(self.cell[clusters] == self.cell[left_out], on_cell[left_out], factor)

    def batches(self, units: Array, step: int, rows: int, columns: int) -> Iterator[Array]:
        """Yield the units some at a time, with a progress bar; refuse what would take too long."""
        _limits.require(
            len(units) * rows * (1 + columns**2 // 100),
            _limits.JACKKNIFE_TERMS,
            f"The jackknife's {len(units):,} fits need {{}} terms",
            'Use cov_type="design_robust", which needs one fit.',
        )
        with progress(len(units), "Jackknife", "fit") as bar:
            for start in range(0, len(units), step):
                yield units[start : start + step]
                bar.update(len(units[start : start + step]))

    def kept(self, cells: Array) -> Array:
        """Return the refits' cell coefficients, or none of them if there would be too many."""
        return cells if self.size * cells.shape[1] <= _STORED_CELLS else cells[:, :0]
