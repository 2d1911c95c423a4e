"""What a jackknife leaves out where conditions change: a cluster in all its periods."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import SATURATED
from clusterrct.design._schedule import Panel
from clusterrct.estimators._deletions import Deletions
from clusterrct.estimators._fit import Fit
from clusterrct.numerics._linalg import divide, group_sums, spread


class ClusterDeletions(Deletions):
    """Each unit is one cluster's cells. The periods and the weights are chosen again without it.

    Comparing within B blocks makes the plain jackknife too wide, so its variance is multiplied
    by (m - B)/(m - 1), and has m - B degrees of freedom.
    """

    def __init__(self, fit: Fit, panel: Panel) -> None:
        self.fit, self.panel, self.noun = fit, panel, "cluster"
        self.arm, self.unit, self.size = fit.arm[0], panel.clusters.codes, len(panel.clusters)
        self.times = np.ones(self.size)
        self.by_period = fit.sums.model.form == SATURATED
        self.df = self.size - (panel.block.max() + 1 if self.by_period else 1)
        self.weight, self.estimand = fit.linear.weight, fit.sums.estimand
        self.cell = fit.cell[0] if self.estimand == "individual" else np.arange(len(self.unit))
        self.reweighting = self._reweighting()
        self.rebuilt = bool(self.reweighting.any())

    def _reweighting(self) -> Array:
        """Mark the (assignments, clusters) without which the weights of others change."""
        fit = self.fit
        if not self.by_period or self.estimand == "block":
            return np.full((len(fit.arm), self.size), self.estimand == "block")
        counts = fit.counts.reshape(len(fit.arm), -1)
        alone = group_sums(1.0 * (spread(counts, fit.cell) == 1), self.unit, self.size) > 0
        return alone | (counts == 0).any(axis=1, keepdims=True)

    def goes_first(self) -> Array:
        """Mark the (assignments, clusters) that alone are treated in the first period compared."""
        period = self.panel.schedule.baseline.sum()
        treated = (self.fit.arm > 0) & (self.panel.period == period)
        early = group_sums(1.0 * treated, self.unit, self.size) > 0
        return early & (early.sum(axis=1, keepdims=True) == 1)

    def weights_without(self, arm: Array, left_out: Array) -> Array:
        """Return the (fits, cells) factors on the other clusters' weights; -1 leaves none out.

        A period that then lacks a condition gets 0. Under the estimands that fix a cluster's total
        weight, its other periods make up for that.
        """
        sums, remains = self.fit.sums, self.unit != left_out[:, None]
        factor = np.ones(arm.shape)
        if self.by_period:
            cell, shape = sums.block * sums.n_arms + arm, (len(arm), sums.n_blocks, sums.n_arms)
            counts = group_sums(1.0 * remains, cell, shape[1] * shape[2]).reshape(shape)
            factor = spread(np.where((counts > 0).all(axis=2), 1.0, 0.0), sums.block)
        if self.estimand == "individual":
            return factor
        left = group_sums(factor * remains * self.weight, self.unit, self.size)
        if self.estimand == "block":
            block = self.panel.block
            left = left * spread(group_sums(np.sign(left), block, block.max() + 1), block)
        return factor * spread(divide(self.weight.sum() / self.size, left), self.unit)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """The factors of the first assignment: a row of ones, and a row for each that needs one."""
        needs = self.reweighting[0]
        left_out = np.flatnonzero(needs)
        rows = self.weights_without(np.tile(self.arm, (len(left_out), 1)), left_out)
        return np.vstack([np.ones(len(self.unit)), rows]), needs.cumsum() * needs

    def factors(self, units: Array, clusters: Array | slice, in_fit: bool) -> Array:
        table, row = self._table
        return table[row[units, None], np.arange(len(self.unit))[clusters]]
