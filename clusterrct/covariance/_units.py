"""The design of each independent unit, a cluster or a group of clusters, in a few pseudo-rows.

Pseudo-rows have the cross-products of the real rows. The coordinates make the bread the identity.
A unit's columns are its slots, one for each absorbed mean that it can touch, and then the fit's
dense columns. A cluster has one slot.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance._groups import Groups
from clusterrct.design._within import PseudoRows
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._linalg import diagonal, divide, gram, group_sums, spread, transpose


class Batch(NamedTuple):
    """Units with equally many rows: X, WX and residuals, (assignments, units, rows, columns)."""

    units: Array | slice
    x: Array
    wx: Array
    e: Array


def slots(fit: LeastSquaresFit, groups: Groups | None) -> tuple[Array, Array]:
    """Return each cluster's slot, and the absorbed mean of each (assignment, slot, unit)."""
    cells = fit.cells
    if groups is None:
        return np.zeros((1, fit.n_clusters), np.intp), cells.group[:, None]
    pairs, pair = np.unique(groups.codes * cells.n_blocks + cells.block, return_inverse=True)
    group, block = np.divmod(pairs, cells.n_blocks)
    rank = np.arange(len(pairs)) - np.searchsorted(group, group)
    blocks = np.zeros((rank.max() + 1, len(groups)), np.intp)  # a spare slot has a column of zeros
    blocks[rank, group] = block
    if cells.additive:
        return rank[pair][None], blocks[None]
    cell = blocks[:, None] * cells.n_arms + np.arange(cells.n_arms)[:, None]
    return rank[pair] * cells.n_arms + fit.arm, cell.reshape(1, -1, len(groups))


class Units:
    """The units of a fit, in `batches`."""

    def __init__(self, fit: LeastSquaresFit, groups: Groups | None) -> None:
        self.fit, self.groups, within = fit, groups, fit.sums.within
        self._slot, self.cell = slots(fit, groups)
        self.n_slots, self.n_units = self.cell.shape[1:]
        self.cell_root = divide(1.0, np.sqrt(fit.cells.group_weight))
        own = np.broadcast_to(spread(self.cell_root, fit.cells.group), fit.residual.shape)
        means = np.concatenate([own[:, None], fit.dense, fit.residual[:, None]], axis=1)
        self._means = np.ascontiguousarray(transpose(means))
        # A tally's row is that of one of its people, who is a unit; in a group, that of them all.
        self.tallies = fit.sums.design.tallies if groups is None else None
        if within is None:
            root = np.ones(fit.n_clusters) if groups is None else np.sqrt(fit.sums.copies)
            weight = fit.sums.each(fit.weight)
            rows = PseudoRows.of(np.arange(fit.n_clusters), root[:, None], weight)
        else:
            rows = within.compressed
        unit = rows.cluster if groups is None else groups.codes[rows.cluster]
        order, counts = np.argsort(unit, kind="stable"), np.bincount(unit)
        starts, self.batches = np.cumsum(counts) - counts, []
        for count in (sizes := np.flatnonzero(np.bincount(counts))):
            units = slice(None) if len(sizes) == 1 else np.flatnonzero(counts == count)
            self.batches.append(self._batch(units, rows, order[starts[units, None] + range(count)]))

    def _batch(self, units: Array | slice, rows: PseudoRows, at: Array) -> Batch:
        cluster = rows.cluster[at if self.groups is not None else at[:, :1]]
        plain = self._values(rows.plain[at], cluster)
        if rows.weighted is not None:
            wx = self._values(rows.weighted[at], cluster)[..., :-1]
        else:
            wx = plain[..., :-1]
            wx = wx if rows.weight is None else wx * rows.weight[cluster, None]
        width = wx.shape[-1]
        if at.shape[1] <= 2 * width + 1:
            return Batch(units, plain[..., :-1], wx, plain[..., -1:])
        root = np.asarray(np.linalg.qr(np.concatenate([wx, plain], axis=-1), mode="r"))
        return Batch(units, root[..., width:-1], root[..., :width], root[..., -1:])

    def _values(self, basis: Array, cluster: Array) -> Array:
        """Turn rows of [1, deviations] into rows of [slots, dense columns, residual]."""
        fit, values = self.fit, self._means[:, cluster] * basis[..., :1]
        if fit.sums.within is not None:
            loadings, deviations = fit.within_loadings, basis.reshape(-1, basis.shape[-1])[:, 1:]
            for t in range(loadings.shape[1]):
                part = (deviations @ transpose(loadings[:, t])).reshape(*values.shape[:-1], -1)
                if loadings.shape[1] > 1:
                    part *= (fit.arm == t)[:, cluster, None]
                values[..., 1:] += part
        if self.n_slots == 1:
            return values
        own = values[..., :1] * (self._slot[:, cluster, None] == np.arange(self.n_slots))
        return np.concatenate([own, values[..., 1:]], axis=-1)

    def for_all(self, values: Array) -> Array:
        """Scale (assignments, units, rows, columns) so that a tally's squares count it f times."""
        return values if self.tallies is None else values * np.sqrt(self.tallies)[:, None, None]

    def gather(self, parts: list[Array]) -> Array:
        """Join the batches' (assignments, units, rows, any) arrays, with the units last.

        The result is (assignments, any, rows, units), with zeros below the rows of short parts.
        """
        if len(parts) == 1:
            return np.ascontiguousarray(parts[0].swapaxes(1, 3))
        draws, _, _, width = parts[0].shape
        result = np.zeros((draws, width, max(part.shape[2] for part in parts), self.n_units))
        for batch, part in zip(self.batches, parts, strict=True):
            result[:, :, : part.shape[2], batch.units] = part.swapaxes(1, 3)
        return result

    def in_slots(self, values: Array) -> Array:
        """Spread (assignments, rows, absorbed means) to (assignments, units, slots, rows)."""
        flat = spread(values, self.cell.reshape(len(self.cell), 1, -1))
        return flat.reshape(*flat.shape[:2], self.n_slots, self.n_units).swapaxes(1, 3)

    @cached_property
    def _omega(self) -> tuple[Array, Array]:
        """Ω = X'W²X: each slot's row, as its diagonal and dense entries; and half the corner."""
        s, rows, corner = self.n_slots, [], np.zeros(())
        for wx in (self.for_all(batch.wx) for batch in self.batches):
            own = transpose(wx[..., :s]) @ wx
            rows.append(np.concatenate([diagonal(own)[..., None], own[..., s:]], axis=-1))
            corner = corner + gram(transpose(wx.reshape(len(wx), -1, wx.shape[-1])[..., s:]))
        by_slot, cell = self.gather(rows), self.cell.reshape(len(self.cell), 1, -1)
        by_cell = group_sums(by_slot.reshape(*by_slot.shape[:2], -1), cell, self.fit.cells.n_groups)
        return self.in_slots(by_cell), corner / 2

    def half_omega(self, batch: Batch, a: Array) -> Array:
        """Return Ta for (assignments, units, columns, any) vectors, where T + T' = Ω.

        T has all of Ω's border below the diagonal, so that Ta too is zero outside a unit's slots.
        """
        (rows, half_corner), s = self._omega, self.n_slots
        rows, own = rows[:, batch.units], a[:, :, :s]
        dense = transpose(rows[..., 1:]) @ own + half_corner[:, None] @ a[:, :, s:]
        return np.concatenate([rows[..., :1] / 2 * own, dense], axis=2)

    def views(self, on_cells: Array, on_dense: Array) -> Array:
        """Return Mc as each unit sees it: (assignments, units, columns, contrasts)."""
        s = self.n_slots
        views = np.empty((len(on_dense), self.n_units, s + on_dense.shape[2], len(on_cells)))
        views[:, :, :s] = self.in_slots(on_cells * self.cell_root[:, None])
        views[:, :, s:] = transpose(on_dense)[:, None]
        return views
