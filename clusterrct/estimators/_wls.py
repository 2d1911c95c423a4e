"""Weighted least squares, computed from cluster-level sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import attrgetter

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import NEGLIGIBLE, ClusterSums
from clusterrct.errors import _count, _first_few
from clusterrct.estimators._cells import Cells
from clusterrct.estimators._deletions import Deletions
from clusterrct.estimators._fit import Coefficients, Contrasts, Fit, apply, weigh
from clusterrct.notes import Note
from clusterrct.numerics._batches import BATCH_FLOATS
from clusterrct.numerics._linalg import (
    diagonal,
    divide,
    gram,
    group_sums,
    inverse_root,
    spread,
    transpose,
)
from clusterrct.numerics._sparse import Matrix


class CrossProducts:
    """Cross-products of the slope columns and the outcome, net of arms and blocks."""

    def __init__(self, sums: ClusterSums, arm: Array, factor: Array | None = None) -> None:
        model = sums.model
        self.cells = cells = Cells(sums, arm, factor)
        source = np.append(model.base, len(model.covariates))
        by_arm = np.vstack([model.by_arm, np.ones(sums.n_arms)])
        values = sums.mean[source][None]
        if model.crossed:
            values = values * by_arm[:, arm].transpose(1, 0, 2)
        self.cell_coef, self.net = self.cells.absorb(values)

        # Each arm's columns as a selection from the rows' deviations: (arms or 1, p + 1, k + 1).
        source = source - sums.n_added
        by_arm = by_arm * (source >= 0)[:, None]
        by_arm = (by_arm if np.ptp(by_arm, axis=1).any() else by_arm[:, :1]).T
        deviations = np.arange(len(sums.mean) - sums.n_added)
        self.selection = by_arm[:, :, None] * (source[:, None] == deviations)
        within = np.zeros((1, len(source), len(source)))
        if sums.within is not None:
            totals = self.within_totals = within_totals(sums, arm, factor, len(by_arm) > 1)
            chosen = totals.take(source, axis=-1).take(source, axis=-2)
            within = (chosen * by_arm[:, :, None] * by_arm[:, None]).sum(axis=1)
        self.cross = gram(self.net * np.sqrt(cells.weight)[..., None, :]) + within
        self.within = diagonal(within)[:, :-1]
        self.total = (values[:, :-1] ** 2 @ cells.weight[..., None])[..., 0] + self.within


def within_totals(sums: ClusterSums, arm: Array, factor: Array | None, crossed: bool) -> Array:
    """Sum the products of the rows' deviations: for each arm, if the slopes differ by arm."""
    assert sums.within is not None
    if crossed:
        return sums.within.by_arm(arm, sums.n_arms, factor)
    if factor is None:
        return sums.within.total[None, None]
    return sums.within.by_arm(np.zeros_like(arm), 1, factor)


def leverage(cells: Cells, dense: Array) -> Array:
    """Return how far a cluster's fitted mean moves when all its own outcomes rise by 1."""
    own = divide(1.0, cells.own_group_weight)
    return cells.weight * (own + np.einsum("dcj,dcj->dj", dense, dense))


@dataclass(frozen=True)
class Slopes:
    """The slopes, and R with R'R the inverse of their cross-products."""

    coef: Array
    root: Array
    kept: Array
    cluster_level: Array

    @classmethod
    def solve(cls, *parts: CrossProducts) -> Slopes:
        """Fit slopes that are common to all parts, each of which has its own cells."""
        cross, total, within = (
            reduce(np.add, [getattr(part, name) for part in parts])
            for name in ("cross", "total", "within")
        )
        root, kept = inverse_root(cross[:, :-1, :-1], total)
        coef = (transpose(root) @ (root @ cross[:, :-1, -1:]))[..., 0]
        return cls(coef, root, kept, kept & (within <= NEGLIGIBLE * total))


class LeastSquaresFit(Fit):
    """The formula fitted by weighted least squares (Schochet et al., equations 6 and 14).

    The cell coefficients are predictions at each block's own covariate means, so the difference
    between two arms of a block is that block's effect.

    A subgroup's fit is given the ``slopes`` of the whole sample, and counts only ``slope_share``
    of them against its degrees of freedom. ``peers`` are then the fits of all the subgroups.
    """

    def __init__(
        self,
        sums: ClusterSums,
        arm: Array,
        products: CrossProducts | None = None,
        slopes: Slopes | None = None,
        slope_share: float = 1.0,
    ) -> None:
        super().__init__(sums, arm)
        self.products = products = products or CrossProducts(sums, arm)
        self.slopes = slopes = slopes or Slopes.solve(products)
        self.cells = cells = products.cells
        self.n_slopes, self.slope_share = slopes.coef.shape[1], slope_share
        self.peers: Sequence[LeastSquaresFit] = []

        self._to_residual = np.column_stack([-slopes.coef, np.ones(len(slopes.coef))])[:, None]
        self.residual = (self._to_residual @ products.net)[:, 0]
        self.imbalance = products.cell_coef[:, :-1] - self.targets()
        self.cell_coef = products.cell_coef[:, -1] - (slopes.coef[:, None] @ self.imbalance)[:, 0]
        ate = self.cell_coef @ cells.ate_weights().T
        self.ate = np.where(cells.identified[:, None], ate, np.nan)

    @staticmethod
    def _products(sums: ClusterSums, arm: Array, factor: Array | None) -> CrossProducts:
        return CrossProducts(sums, arm, factor)

    @cached_property
    def block_means(self) -> Array:
        """Each block's weighted covariate means, less the overall means."""
        cells, covariates = self.cells, self.sums.mean[:-1]
        totals = group_sums(covariates * self.weight, cells.block, cells.n_blocks)
        return totals / cells.block_weight

    @property
    def block_effects(self) -> Array:
        """The (assignments, arms - 1, blocks) effects under ``T*block``."""
        means = transpose(self.cell_coef.reshape(len(self.arm), self.cells.n_blocks, -1))
        return means[:, 1:] - means[:, :1]

    def targets(self) -> Array:
        """The value of each slope column at which each cell coefficient predicts."""
        model, cells = self.sums.model, self.cells
        at_block = self.block_means[model.base][:, :, None] * model.by_arm[:, None]
        if cells.additive:
            return np.hstack([at_block[:, :, 0], np.zeros((self.n_slopes, cells.n_arms - 1))])
        return at_block.reshape(self.n_slopes, cells.size)

    @property
    def covariates(self) -> list[str]:
        model = self.sums.model
        return [model.covariates[c] for c in np.unique(model.base[self.slopes.kept[0]])]

    @property
    def cluster_covariates(self) -> Array:
        return self.slopes.cluster_level.sum(axis=1)

    @property
    def rank(self) -> Array:
        """The number of coefficients."""
        return self.cells.size + self.slope_share * self.slopes.kept.sum(axis=1)

    def estimate(self, contrasts: Contrasts) -> Array:
        value = super().estimate(contrasts) + self.slopes.coef @ contrasts.slopes.T
        if contrasts.cells is None:
            return value
        level = self.sums.centre[-1] * (np.arange(self.cells.width) < self.cells.n_groups)
        centred = apply(contrasts.cells, self.cell_coef[:, None])[..., 0]
        return value + centred + contrasts.cells @ level

    @property
    def linear(self) -> LeastSquaresFit:
        return self

    @cached_property
    def mean_contrasts(self) -> Contrasts:
        arms, share = np.eye(self.sums.n_arms), self.cells.share
        cells = np.kron(share, arms)
        if self.cells.additive:
            cells = np.hstack([np.tile(share, (len(arms), 1)), arms[:, 1:]])
        on_slopes = np.zeros((len(arms), self.n_slopes))
        return Contrasts(0 * arms[:, 1:], on_slopes, cells, attrgetter("means"))

    def leave_each_out(self) -> list[tuple[Deletions, Coefficients, list[Note]]]:
        """For each assignment, return the jackknife's units and what `leave_out` gives."""
        every = (Deletions(self, i) for i in range(len(self.arm)))
        return [(deletions, *self.leave_out(deletions)) for deletions in every]

    def leave_out(self, deletions: Deletions) -> tuple[Coefficients, list[Note]]:
        """Fit again without each unit; return the coefficients, and warnings on these fits."""
        size, width = self.n_clusters, self.n_slopes + self.sums.n_arms
        step = max(1, BATCH_FLOATS // (width * (size + width)))
        batches = deletions.batches(np.arange(deletions.size), step, 3 * size, width)
        return Coefficients.stack([self._without(deletions, units) for units in batches]), []

    def _without(self, deletions: Deletions, units: Array) -> Coefficients:
        remains, every = deletions.remains(units), slice(None)
        found = self.reweighted(
            np.broadcast_to(deletions.arm, remains.shape),
            remains * deletions.share_weight * deletions.factors(units, every, True),
            remains * deletions.factors(units, every, False),
        )
        return replace(found, cells=deletions.kept(found.cells))

    def reweighted(self, arm: Array, factor: Array, in_means: Array) -> Coefficients:
        """Refit with (fits, clusters) factors on the weights, and average the predictions.

        The blocks' shares and the x̄ of that average have the factors ``in_means``.
        """
        sums, model, cells = self.sums, self.sums.model, self.cells
        products = self._products(sums, arm, factor)
        others = [peer.products for peer in self.peers if peer is not self]
        fit = LeastSquaresFit(sums, arm, products, Slopes.solve(products, *others))
        coef, slopes = fit.cell_coef, fit.slopes.coef
        coef[:, : cells.n_groups] += np.where(fit.cells.group_weight > 0, sums.centre[-1], np.nan)
        coef[~fit.cells.linked] = np.nan

        weight = in_means * sums.weight
        weight = divide(weight, weight.sum(axis=1, keepdims=True), np.nan)
        share = group_sums(weight, cells.block, cells.n_blocks)
        predicted = weigh(coef - slopes @ self.targets(), cells.to_means()).reshape(
            *share.shape, -1
        )
        at_centre = np.where(share[..., None] == 0, 0, share[..., None] * predicted).sum(axis=1)
        means = at_centre + (slopes * (weight @ sums.mean[model.base].T)) @ model.by_arm
        return Coefficients.of(means, at_centre, slopes, coef)

    def loadings(self, contrasts: Contrasts) -> tuple[Matrix, Array]:
        """Write contrasts as weights on the group means and on the ``dense`` columns."""
        weights = self.cells.expand(contrasts)
        on_groups, on_arms = self.cells.loadings(weights)
        on_slopes = (contrasts.slopes - apply(weights, self.imbalance)) @ transpose(
            self.slopes.root
        )
        return on_groups, np.concatenate([on_arms, on_slopes], axis=2)

    @cached_property
    def dense(self) -> Array:
        """Cluster means of the columns that are not absorbed, made orthonormal."""
        slopes = self.slopes.root @ self.products.net[:, :-1]
        return np.concatenate([self.cells.dense, slopes], axis=1)

    @property
    def leverage(self) -> Array:
        return self.sums.each(leverage(self.cells, self.dense))

    @cached_property
    def within_loadings(self) -> Array:
        """How a row's deviations add to its dense columns and, in the last row, its residual."""
        n_arm_columns, draws = self.cells.dense.shape[1], len(self.arm)
        mix = np.zeros((draws, 1, n_arm_columns + self.n_slopes + 1, self.n_slopes + 1))
        mix[:, 0, n_arm_columns:-1, :-1] = self.slopes.root
        mix[:, :, -1] = self._to_residual
        return mix @ self.products.selection

    @property
    def scored(self) -> Array:
        """The residuals that scores are made of, whose squares then count each of a tally."""
        return self.sums.apart(self.residual)

    @cached_property
    def group_scores(self) -> Array:
        """Each cluster's share of the error in its group's mean."""
        return divide(self.cells.weight * self.scored, self.cells.own_group_weight)

    @cached_property
    def dense_scores(self) -> Array:
        """Each cluster's weighted sums of residual times dense column."""
        return self.dense_products(self.scored, self.within_loadings[:, :, -1])

    def dense_products(self, mean: Array, loading: Array, onto: Array | None = None) -> Array:
        """Sum weight * dense column * variable by cluster; or so for combinations ``onto``.

        The variable has these cluster means, and ``loading`` on the rows' deviations.
        """
        dense = self.dense if onto is None else onto @ self.dense
        scores = dense * (self.cells.weight * mean)[:, None]
        if self.sums.within is None or not self.n_slopes:
            return scores
        loadings = self.within_loadings[:, :, :-1]
        loadings = loadings if onto is None else onto[:, None] @ loadings
        totals = self.sums.within.residual_products(loading, self.arm)
        if self.cells.factor is not None:
            totals = totals * self.cells.factor[:, None]
        for t in range(loadings.shape[1]):
            in_arm = self.arm[:, None] == t if loadings.shape[1] > 1 else True
            scores += (loadings[:, t] @ totals) * in_arm
        return scores

    @property
    def slope_scores(self) -> Array:
        return self.dense_scores[:, self.cells.dense.shape[1] :]

    def influence(self, contrasts: Contrasts) -> Array:
        on_groups, on_dense = self.loadings(contrasts)
        own = self.cells.own(on_groups) * (self.cells.weight * self.scored)[:, None]
        if "dense_scores" in vars(self) or 20 * len(contrasts) > self.n_slopes:
            return own + on_dense @ self.dense_scores
        return own + self.dense_products(self.scored, self.within_loadings[:, :, -1], on_dense)

    def mean_weights(self, contrasts: Contrasts) -> Array:
        """Return how far each contrast moves when all of a cluster's outcomes rise by 1."""
        on_groups, on_dense = self.loadings(contrasts)
        return self.cells.weighted(self.cells.own(on_groups) + on_dense @ self.dense)

    def by_row(self, rows: slice = slice(None)) -> tuple[Array, Array, Array, Array]:
        """Return the group, weight, dense columns and residual of some fitted rows."""
        within = self.sums.within
        if within is None:
            group, weight = self.cells.group[:, rows], self.cells.weight[..., rows]
            return group, weight, self.dense[..., rows], self.residual[:, rows]
        cluster = within.cluster[rows]
        values = within.combine(self.within_loadings, self.arm, rows)
        values[:, :-1] += spread(self.dense, cluster)
        values[:, -1] += spread(self.residual, cluster)
        weight = np.ones(len(cluster)) if within.weight is None else within.weight[rows]
        if self.cells.factor is not None:
            weight = weight * spread(self.cells.factor, cluster)
        return spread(self.cells.group, cluster), weight, values[:, :-1], values[:, -1]

    @cached_property
    def ssr(self) -> Array:
        """The weighted sum of squared residuals of the fitted rows."""
        between = (self.residual**2 * self.cells.weight).sum(axis=1)
        if self.sums.within is None:
            return between
        loadings, totals = self.within_loadings[:, :, -1:], self.products.within_totals
        return between + np.maximum(
            (loadings @ totals @ transpose(loadings)).sum(axis=(1, 2, 3)), 0
        )

    def _confounded(self) -> bool:
        """Tell whether dropping another of the collinear columns would change the effects."""
        root, cross = self.slopes.root[0], self.products.cross[0, :-1, :-1]
        on_slopes = self.imbalance[0] @ self.cells.ate_weights().T
        unexplained = abs(on_slopes - cross @ root.T @ root @ on_slopes).max(axis=1)
        matters = unexplained > 1e-4 * np.sqrt(self.products.total[0] / self.weight.sum())
        return bool(matters[self.n_size_slopes :].any())

    def warnings(self) -> list[Note]:
        found, lost = [], np.flatnonzero(~self.slopes.kept[0])
        if dropped := [self.sums.model.slopes[c] for c in lost if c >= self.n_size_slopes]:
            text = (
                "Dropped {names} from the regression: constant, or collinear with the treatment, "
                "the blocks or earlier covariates."
            )
            code, advice = "dropped_covariates", ""
            if self._confounded():
                code = "confounded_covariates"
                advice = "Leave that covariate out, or merge its levels."
                text += (
                    " The data cannot tell what was dropped from the treatment, so the effect is "
                    "not adjusted for it, and may depend on which level of a factor went."
                )
            found.append(Note(code, text, advice, names=_first_few(dropped)))
        spare, unit = self.sums.n_units - self.cells.size, self.sums.unit
        written = self.slopes.cluster_level[0, self.n_size_slopes :].any()
        if written and spare < 2 * (v := self.cluster_covariates[0]):
            note = Note(
                "many_covariates",
                "The arms and blocks leave only {spare} to estimate {slopes} between {unit}s, "
                "so adjusting may add much noise.",
                "Use fewer covariates, or 'T + block' in place of 'T*block'.",
                spare=_count(spare, unit),
                slopes=_count(v, "slope"),
                unit=unit,
            )
            found.append(note)
        return found


def with_common_slopes(all_sums: Sequence[ClusterSums], n_clusters: int) -> list[LeastSquaresFit]:
    """Fit parts of a sample of ``n_clusters`` as one regression, each with its own cells."""
    products = [CrossProducts(sums, sums.arm[None]) for sums in all_sums]
    slopes = Slopes.solve(*products)
    fits = [
        LeastSquaresFit(sums, sums.arm[None], part, slopes, sums.n_units / n_clusters)
        for sums, part in zip(all_sums, products, strict=True)
    ]
    for fit in fits:
        fit.peers = fits
    return fits
