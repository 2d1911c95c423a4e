"""Least squares on cluster-periods, and its refits without each cluster."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.estimators._cluster_deletions import ClusterDeletions
from clusterrct.estimators._deletions import Deletions
from clusterrct.estimators._fit import Coefficients
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._batches import BATCH_FLOATS
from clusterrct.numerics._linalg import (
    divide,
    group_sums,
    slopes_of_last,
    spread,
    transpose,
)


class PeriodFit(LeastSquaresFit):
    """``y ~ T*period`` and the covariates, with the periods' effects averaged by their weights:

        τ = Σ_t (W_t / W) τ_t,      over the periods t, within blocks, that have every condition.

    It is ``T*block`` with periods for blocks (Chen and Li's ANCOVA I). A formula with one common
    effect is likewise ``T + block``. The twin is ``predictions`` in tests/dense_periods.py.
    """

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm)
        assert sums.design.panel is not None
        self.deletions = ClusterDeletions(self, sums.design.panel)
        # With missing cells, another assignment can leave a period without a condition.
        if self.deletions.by_period and len(draws := np.flatnonzero(~self.cells.identified)):
            self.ate[draws] = self._refit(self, draws, np.full(len(draws), -1)).ate

    def leave_each_out(self) -> list[tuple[Deletions, Coefficients, list[Note]]]:
        deletions, n_draws = self.deletions, len(self.arm)
        found = Downdate(self, deletions).coefficients()
        first = np.zeros((n_draws, deletions.size), bool)
        refits = [(self, deletions.reweighting)]
        if (longer := self.sums.without_first) is not None:
            first = deletions.goes_first()
            refits = [
                (self, deletions.reweighting & ~first),
                (PeriodFit(longer, self.arm[:1]), first),
            ]
        width = self.n_slopes + self.sums.n_arms
        step = max(1, BATCH_FLOATS // (width * (self.n_clusters + width)))
        for fit, needed in refits:
            for some in deletions.batches(np.flatnonzero(needed), step, 3 * self.n_clusters, width):
                found.put(some, self._refit(fit, *np.divmod(some, deletions.size)))
        starts = range(0, n_draws * deletions.size, deletions.size)
        return [(deletions, found[start : start + deletions.size], []) for start in starts]

    def _refit(self, fit: LeastSquaresFit, draws: Array, left_out: Array) -> Coefficients:
        """Fit the sums of ``fit`` in full, under some assignments and without a cluster in each."""
        arm, remains = self.arm[draws], self.deletions.unit != left_out[:, None]
        factor = remains * self.deletions.weights_without(arm, left_out)
        return fit.reweighted(arm, factor, factor)


class Downdate:
    """The fits without each cluster, by taking its part out of the whole fit's cross-products.

    Let d_u be a cell's columns less their mean in its absorbed group g. Without cluster j,

        C_(j) = C - Σ_(u in j) [κ_u w_u d_u d_u' + products within u],   κ_u = W_g / (W_g - w_u),

    since its cells lie in different groups; and the mean of g moves by -d_u w_u / (W_g - w_u). A
    group that is a cluster or a person goes whole, with κ = 1. This holds where no other weight
    changes. Arrays are (assignments, clusters, ...).
    """

    def __init__(self, fit: LeastSquaresFit, deletions: ClusterDeletions) -> None:
        self.fit, self.deletions, cells, sums = fit, deletions, fit.cells, fit.sums
        self.n_effects = sums.n_arms - 1 if cells.additive else 0
        by_arm = np.vstack([sums.model.by_arm, np.ones(sums.n_arms)])
        values = sums.mean[np.append(sums.model.base, -1)] * by_arm[:, fit.arm].swapaxes(0, 1)
        treated = fit.arm[:, None] == np.arange(1, 1 + self.n_effects)[:, None]
        self.values = np.concatenate([treated, values], axis=1)
        self.group_means, self.net = cells.demean(self.values)
        self.pull = divide(sums.weight, cells.own_group_weight - sums.weight)
        if deletions.panel.absorbs:
            self.pull = np.zeros(fit.arm.shape)

    def _by_cluster(self, values: Array) -> Array:
        return group_sums(values, self.deletions.unit, self.deletions.size)

    def _remaining(self, values: Array) -> Array:
        """Sum weighted (..., columns, cells) values over all clusters but each."""
        own = self._by_cluster(values * self.fit.weight)
        return transpose(own.sum(axis=-1, keepdims=True) - own)

    def _slopes(self) -> Array:
        fit, net, extra = self.fit, self.net, self.n_effects
        levered = net * (fit.weight * (1 + self.pull))[:, None]
        own = np.stack([self._by_cluster(levered * net[:, [c]]) for c in range(net.shape[1])], -1)
        whole = (net * fit.weight) @ transpose(net)
        cross = whole[:, None] - own.swapaxes(1, 2)
        total = self.values**2 @ fit.weight
        if fit.sums.within is not None and fit.n_slopes:
            within = self._within()
            cross[..., extra:, extra:] += within.sum(axis=1, keepdims=True) - within
            total[:, extra:-1] = fit.products.total
        slopes, kept = slopes_of_last(cross, total[:, None, :-1])
        return np.where(kept[..., :extra].all(axis=-1, keepdims=True), slopes, np.nan)

    def _within(self) -> Array:
        """Return each cluster's products of the rows' deviations from their cell's mean."""
        fit, unit, size = self.fit, self.deletions.unit, self.deletions.size
        assert fit.sums.within is not None
        selection = fit.products.selection
        arm = fit.arm if len(selection) > 1 else np.zeros((1, len(unit)), np.intp)
        sets = (np.arange(len(arm))[:, None] * size + unit) * len(selection) + arm
        entries = np.ones(arm.size), (sets.ravel(), np.tile(np.arange(len(unit)), len(arm)))
        member = sparse.csr_array(entries, (len(arm) * size * len(selection), len(unit)))
        products = fit.sums.within.grouped(member)
        products = products.reshape(len(arm), size, len(selection), *products.shape[1:])
        return (selection @ products @ transpose(selection)).sum(axis=2)

    def _intercepts(self, to_residual: Array) -> Array:
        """Return each group's mean net of the slopes: (assignments, clusters, groups)."""
        unit, draws = self.deletions.unit, np.arange(len(self.net))[:, None]
        intercepts = to_residual @ self.group_means
        residual = (spread(transpose(to_residual), unit) * self.net).sum(axis=1)
        intercepts[draws, unit, self.fit.cells.group] -= self.pull * residual
        return intercepts

    def coefficients(self) -> Coefficients:
        """Return a row for each assignment and cluster."""
        fit, sums, extra, unit = self.fit, self.fit.sums, self.n_effects, self.deletions.unit
        coef = self._slopes()
        to_residual = np.concatenate([-coef, np.ones((*coef.shape[:2], 1))], axis=2)
        weight = self._remaining(np.ones((1, len(unit))))
        cells = np.empty((*coef.shape[:2], 0))
        if not self.deletions.panel.absorbs:
            cells = self._intercepts(to_residual)
        if fit.cells.additive:
            control = (self._remaining(self.values) / weight * to_residual).sum(2, keepdims=True)
            at_centre = control + np.pad(coef[..., :extra], [(0, 0), (0, 0), (1, 0)])
        else:
            share = np.tile(fit.cells.block_weight, (len(weight), 1))
            share[unit, fit.block] -= fit.weight
            by_period = cells.reshape(*coef.shape[:2], -1, sums.n_arms)
            at_centre = np.einsum("djba,jb->dja", by_period, share / weight)
        slopes, at_centre = coef[..., extra:], at_centre + sums.centre[-1]
        centre = self._remaining(sums.mean[sums.model.base]) / weight
        means = at_centre + (slopes * centre) @ sums.model.by_arm
        if cells.size:
            cells = np.concatenate([cells + sums.centre[-1], coef[..., :extra]], axis=2)
            cells += slopes @ fit.targets()
        parts = (
            x.reshape(len(coef) * len(weight), -1 if x.size else 0)
            for x in (means, at_centre, slopes, cells)
        )
        return Coefficients.of(*parts)
