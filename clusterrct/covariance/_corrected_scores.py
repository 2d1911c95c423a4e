"""The clusters' scores corrected for leverage; the twin is ``Regression.robust_variance``."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._cell_variances import big_blocks, borrowed_variance
from clusterrct.covariance._local_df import local_contrasts, local_df
from clusterrct.covariance._mean_residuals import MeanResiduals, Moments, PooledMoments, Pooling
from clusterrct.design._model import SATURATED
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import divide, gram, group_sums, spread, transpose

# Noise in the clusters' means moves a contrast less than this share of what noise in the rows does.
_WITHIN = 0.1


class SmallBlocks:
    """The blocks S that have a single cluster in an arm. With a_b = w_b / W_S,

        V_S = (W_S/W)² Σ_b a_b² (β_b - Σ a β)² / (1 - 2 a_b + Σ a²),

    which is the clusters' formula for a weighted mean of the blocks' effects β_b. Arrays are
    (assignments, arms - 1, blocks).
    """

    def __init__(self, fit: LeastSquaresFit, small: Array) -> None:
        self.shape, self.share = small.shape, small * fit.cells.share
        a = divide(self.share, self.share.sum(axis=2, keepdims=True))
        beta = fit.block_effects
        flat = self.share.reshape(-1, small.shape[2])
        self._residuals = MeanResiduals(flat, np.zeros_like(flat[:1], int), 1, flat[:, None][:, :0])
        deviation = beta - (a * beta).sum(axis=2, keepdims=True)
        self.terms: Array = self.share * deviation * self._residuals.scale.reshape(self.shape)

    @cached_property
    def df(self) -> Array:
        """The (assignments, arms - 1) degrees of freedom; NaN with fewer than two blocks."""
        weights = self.share.reshape(-1, 1, self.shape[2])
        return Moments(self._residuals).satterthwaite_df(weights).reshape(self.shape[:2])


def hajek_pooling(fit: LeastSquaresFit) -> Pooling | None:
    """K: m_bt times the sample variance in each cell; or, in a small block, the squared sum."""
    if fit.sums.n_blocks == 1:
        return None
    counts, n_arms = fit.counts, fit.sums.n_arms
    big = spread(counts.min(axis=2) > 1, fit.block)
    unit = np.where(big, fit.cell, fit.block * n_arms)
    size = spread(group_sums(fit.sums.copies, unit, counts[0].size), unit)
    own = big * np.sqrt(divide(size, size - 1))
    shared = np.where(big, -own / size, 1 / np.sqrt(size))
    return Pooling(
        unit[:, None], counts[0].size, own[:, None], shared[:, None], np.sqrt(fit.sums.copies)
    )


class CorrectedScores:
    """Each cluster's score s_j, over the standard deviation that leverage leaves its residual:

        g_j = s_j √(φ_j / Σ_k M_jk² φ_k),      V = g'Kg + V_S.

    K is the identity, but for `hajek_pooling`. Under ``T*block`` an effect leaves the clusters
    of its `SmallBlocks` out of g.
    """

    def __init__(self, fit: LeastSquaresFit, phi: Array | float) -> None:
        self.fit, cells = fit, fit.cells
        self.residuals = MeanResiduals(
            cells.weight, cells.group, cells.n_groups, fit.dense, phi, fit.sums.design.tallies
        )
        self.pooling = hajek_pooling(fit) if fit.by_share and not cells.additive else None
        self.big = np.ones((len(fit.arm), 1, len(fit.effects)), bool)
        if fit.sums.model.form == SATURATED:
            self.big = big_blocks(fit.counts)
        self.small = None if self.big.all() else SmallBlocks(fit, ~transpose(self.big))
        self.counted = True if self.small is None else spread(transpose(self.big), fit.block)
        self.of_effects = fit.influence(fit.effects) * self.residuals.scale[:, None] * self.counted

    @cached_property
    def moments(self) -> Moments:
        if self.pooling is None:
            return Moments(self.residuals)
        return PooledMoments(self.residuals, self.pooling)

    def _root(self, scores: Array) -> Array:
        return scores if self.pooling is None else self.pooling.root(scores)

    @cached_property
    def borrowed(self) -> Array:
        """The (assignments, arms - 1) variance that a lone small block takes from the others."""
        fit = self.fit
        if self.small is None:
            return np.zeros(fit.ate.shape)
        variance = fit.cell_sums((fit.group_scores * self.residuals.scale) ** 2)
        return borrowed_variance(fit.counts, variance, fit.cells.share[:, None] ** 2)

    def within_blocks(self, contrasts: Contrasts, only_diagonal: bool) -> Array:
        """Return g'Kg, and what a lone small block borrows."""
        fit, cells, ate = self.fit, self.fit.cells, contrasts.ate
        middle = self.borrowed[..., None] * np.eye(ate.shape[1])
        if contrasts.only_effects:
            middle = middle + gram(self._root(self.of_effects))
            return _quadratic.quadratic(ate, middle, only_diagonal)
        # A cluster whose mean is fitted exactly still informs the slopes through its rows.
        scale = np.where(self.residuals.exact, 1, self.residuals.scale)
        on_groups, on_dense = fit.loadings(contrasts.without_effects())
        loading = np.dstack([on_dense, np.broadcast_to(ate, (len(on_dense), *ate.shape))])
        own = fit.group_scores * scale
        scores = np.concatenate([fit.dense_scores * scale[:, None], self.of_effects], axis=1)
        if self.pooling is None:
            meat = _quadratic.Meat.of(cells.group, cells.n_groups, own, scores)
            result = meat.form((on_groups, loading), only_diagonal)
        else:
            g = cells.own(on_groups) * (cells.own_group_weight * own)[:, None] + loading @ scores
            g = self.pooling.root(g)
            result = _quadratic.inner(g, g, only_diagonal)
        return result + _quadratic.quadratic(ate, middle, only_diagonal)

    def between_blocks(self, contrasts: Contrasts, only_diagonal: bool) -> Array | float:
        if self.small is None:
            return 0.0
        return _quadratic.quadratic(contrasts.ate, gram(self.small.terms), only_diagonal)

    def mean_weights(self, contrasts: Contrasts) -> Array:
        """Return c_j for the clusters that count: (assignments, contrasts, clusters)."""
        fit = self.fit
        if self.small is None:
            return fit.sums.apart(fit.mean_weights(contrasts))
        of_effects = fit.mean_weights(fit.effects) * self.counted
        others = fit.mean_weights(contrasts.without_effects())
        return fit.sums.apart(contrasts.ate @ of_effects + others)

    def within_df(self, contrasts: Contrasts) -> Array:
        """Return tr(Q)² / tr(Q²), the degrees of freedom of g'Kg."""
        fit, moments = self.fit, self.moments
        df, rest = np.empty((len(fit.arm), len(contrasts))), np.arange(len(contrasts))
        if self.pooling is None and len(fit.arm) == 1 and sparse.issparse(contrasts.cells):
            on_groups, on_dense = fit.loadings(contrasts)
            local = local_contrasts(moments.cells, on_groups, on_dense[0])
            if (local := local[~contrasts.ate[local].any(axis=1)]).size:
                root = np.sqrt(fit.cells.group_weight)
                on_groups = sparse.csr_array(sparse.csr_array(on_groups[local]).multiply(1 / root))
                basis = moments.vectors(fit.cells.weighted(self.residuals.x))
                df[0, local] = local_df(moments.cells, basis, on_groups, on_dense[0, local])
                rest = np.delete(rest, local)
        _limits.require(
            moments.n_terms(len(rest)),
            _limits.SATTERTHWAITE_TERMS,
            f"The degrees of freedom of {len(contrasts):,} quantities need {{}} terms",
            "Use ate, bse or summary(), or ask for a few with t_test().",
        )
        step = max(1, 4_000_000 // fit.arm.size)
        for start in range(0, len(rest), step):
            some = rest[start : start + step]
            df[:, some] = moments.satterthwaite_df(self.mean_weights(contrasts[some]))
        return df

    def within_clusters(self, contrasts: Contrasts) -> Array:
        """Mark the contrasts that compare rows within clusters, and so have next to no c_j."""
        fit = self.fit
        marked = np.zeros((len(fit.arm), len(contrasts)), bool)
        rows = np.flatnonzero(contrasts.slopes.any(axis=1) & ~contrasts.ate.any(axis=1))
        if contrasts.cells is not None:
            rows = rows[abs(contrasts.cells[rows]).sum(axis=1) < 1e-9]
        if fit.sums.within is not None and len(rows):
            on_dense = fit.loadings(contrasts[rows])[1]
            of_means = _quadratic.quadratic(
                on_dense, gram(fit.dense * fit.cells.weight[..., None, :]), True
            )
            row_weight = fit.cells.weight.sum(axis=-1, keepdims=True) / fit.sums.n_rows
            marked[:, rows] = of_means < _WITHIN * row_weight * (on_dense**2).sum(axis=2)
        return marked

    def small_df(self, ate: Array) -> Array:
        """Return the fewest degrees of freedom that the small blocks give each row's effects."""
        assert self.small is not None
        return np.fmin.reduce(np.where(ate != 0, self.small.df[:, None], np.nan), axis=2)
