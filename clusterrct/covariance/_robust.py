"""The design-based variance corrected for leverage; its twin is ``dense.robust_variance``."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from clusterrct import _limits
from clusterrct._linalg import diagonal, divide, gram, group_sums, spread, transpose
from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, Contributions
from clusterrct.covariance._cell_variances import big_blocks, borrowed_variance
from clusterrct.covariance._checks import (
    check_arms,
    lone_block_notes,
    single_cells,
    small_block_notes,
    too_few,
)
from clusterrct.covariance._mean_residuals import MeanResiduals, Moments, PooledMoments, Pooling
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._satterthwaite import local_contrasts, local_df
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError
from clusterrct.estimators._fit import Contrasts, Fit, refusal
from clusterrct.estimators._hajek import HajekFit
from clusterrct.estimators._registry import REGRESSIONS
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note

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


def hajek_pooling(fit: HajekFit) -> Pooling | None:
    """K: m_bt times the sample variance in each cell; or, in a small block, the squared sum."""
    if fit.sums.n_blocks == 1:
        return None
    counts, n_arms = fit.counts, fit.sums.n_arms
    big = spread(counts.min(axis=2) > 1, fit.block)
    unit = np.where(big, fit.cell, fit.block * n_arms)
    size = spread(group_sums(np.ones(fit.n_clusters), unit, counts[0].size), unit)
    own = big * np.sqrt(divide(size, size - 1))
    shared = np.where(big, -own / size, 1 / np.sqrt(size))
    return Pooling(unit[:, None], counts[0].size, own[:, None], shared[:, None])


class CorrectedScores:
    """Each cluster's score s_j, over the standard deviation that leverage leaves its residual:

        g_j = s_j √(φ_j / Σ_k M_jk² φ_k),      V = g'Kg + V_S.

    K is the identity, but for `hajek_pooling`. Under ``T*block`` an effect leaves the clusters
    of its `SmallBlocks` out of g.
    """

    def __init__(self, fit: LeastSquaresFit, phi: Array | float) -> None:
        self.fit, cells = fit, fit.cells
        size = fit.sums.n_arms - 1  # a ratio's fit has other contrasts for its effects
        self.effects = Contrasts(np.eye(size), np.zeros((size, fit.n_slopes)))
        self.residuals = MeanResiduals(cells.weight, cells.group, cells.n_groups, fit.dense, phi)
        self.pooling = hajek_pooling(fit) if isinstance(fit, HajekFit) else None
        self.big = np.ones((len(fit.arm), 1, size), bool)
        if fit.sums.model.form == SATURATED:
            self.big = big_blocks(fit.counts)
        self.small = None if self.big.all() else SmallBlocks(fit, ~transpose(self.big))
        self.counted = True if self.small is None else spread(transpose(self.big), fit.block)
        self.of_effects = fit.influence(self.effects) * self.residuals.scale[:, None] * self.counted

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
            result = _quadratic.inner(*[self.pooling.root(g)] * 2, only_diagonal)
        return result + _quadratic.quadratic(ate, middle, only_diagonal)

    def between_blocks(self, contrasts: Contrasts, only_diagonal: bool) -> Array | float:
        if self.small is None:
            return 0.0
        return _quadratic.quadratic(contrasts.ate, gram(self.small.terms), only_diagonal)

    def mean_weights(self, contrasts: Contrasts) -> Array:
        """Return c_j for the clusters that count: (assignments, contrasts, clusters)."""
        fit = self.fit
        if self.small is None:
            return fit.mean_weights(contrasts)
        of_effects = fit.mean_weights(self.effects) * self.counted
        return contrasts.ate @ of_effects + fit.mean_weights(contrasts.without_effects())

    def within_df(self, contrasts: Contrasts) -> Array:
        """Return tr(Q)² / tr(Q²), the degrees of freedom of g'Kg."""
        fit, moments = self.fit, self.moments
        df, rest = np.empty((len(fit.arm), len(contrasts))), np.arange(len(contrasts))
        if self.pooling is None and len(fit.arm) == 1 and sparse.issparse(contrasts.cells):
            on_groups, on_dense = fit.loadings(contrasts)
            local = local_contrasts(moments.cells, on_groups, on_dense[0])
            if (local := local[~contrasts.ate[local].any(axis=1)]).size:
                root = np.sqrt(fit.cells.group_weight)
                on_groups = sparse.csr_array(on_groups[local].multiply(1 / root))
                basis = moments.vectors(fit.cells.weighted(self.residuals.x))
                df[0, local] = local_df(moments.cells, basis, on_groups, on_dense[0, local])
                rest = np.delete(rest, local)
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


def satterthwaite_rule(parts: list[tuple[Array | float, Array | float]]) -> Array:
    """Return (Σ V)² / Σ (V² / df) for (V, df) parts; those with unknown df are left out."""
    variance, df = (np.array(np.broadcast_arrays(*side)) for side in zip(*parts, strict=True))
    known = df > 0
    variance = np.where(known, variance, 0)
    fallback = np.where(known.any(axis=0), np.nansum(df, axis=0), np.nan)
    noise = divide(variance**2, df).sum(axis=0)
    return np.where(noise > 0, divide(variance.sum(axis=0) ** 2, noise), fallback)


@built_in("design_robust")
class DesignRobust(BuiltIn[LeastSquaresFit]):
    """`CorrectedScores`, with Satterthwaite's degrees of freedom.

    φ_j is 1, or with ``icc`` = ρ it is ρ + (1 - ρ)/n_j for a cluster of n_j rows.
    """

    options: Mapping[str, Any] = {"icc": None}
    estimators: ClassVar[tuple[str, ...]] = (*REGRESSIONS, "hajek")
    _small_sample_joint = True
    _blanks_lone_slopes = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        icc = self.options["icc"]
        is_number = isinstance(icc, numbers.Real) and not isinstance(icc, bool)
        if not (icc is None or (is_number and 0 <= icc <= 1)):
            raise DesignError(f"icc in cov_kwds is a number from 0 to 1, not {icc!r}.")
        self._phi: Array | float = 1.0
        self._last: CorrectedScores | None = None

    def _bind(self, sample: Sample) -> None:
        icc, design = self.options["icc"], sample.design
        if icc is None:
            return
        # One row for a cluster of known size is its mean.
        rows = None if design.clusters is None else design.clusters.sizes
        n = design.sizes if rows is None or rows.max() == 1 else rows
        if n is not None:
            phi = icc + (1 - icc) / n
            self._phi = phi / phi.min()

    def _scores(self, fit: LeastSquaresFit) -> CorrectedScores:
        last = self._last
        if last is None or last.fit is not fit:
            last = self._last = CorrectedScores(fit, self._phi)
        return last

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        scores = self._scores(fit)
        result = scores.within_blocks(contrasts, only_diagonal)
        result = result + scores.between_blocks(contrasts, only_diagonal)
        if contrasts.cells is None:
            return result
        return _quadratic.blank(result, contrasts.touch(single_cells(fit)), only_diagonal)

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        scores = self._scores(fit)
        df = scores.within_df(contrasts)
        if scores.small is not None:
            within = scores.within_blocks(contrasts, True), df
            between = scores.between_blocks(contrasts, True), scores.small_df(contrasts.ate)
            df = satterthwaite_rule([within, between])
        if contrasts.only_effects:
            return df
        unknown = scores.within_clusters(contrasts) | np.isnan(df)
        return np.where(unknown, self.df(fit, scores.effects).min(axis=1, keepdims=True), df)

    def _joint(self, fit: LeastSquaresFit, contrasts: Contrasts) -> tuple[float, float]:
        scores, q = self._scores(fit), len(contrasts)
        _limits.require(
            q**2 * self._footprint(fit),
            _limits.SATTERTHWAITE_TERMS,
            f"The HTZ test of {q:,} restrictions needs {{}} terms",
            'Test fewer at once, or use cov_type="design".',
        )
        if q == 1 or scores.within_clusters(contrasts).any():
            eta = float(self.df(fit, contrasts).min())
        else:
            eta = scores.moments.wishart_df(scores.mean_weights(contrasts))
            if scores.small is not None:
                total = self.covariance(fit, contrasts)[0]
                scale = np.outer(*[divide(1.0, np.sqrt(diagonal(total)))] * 2)
                within = scores.within_blocks(contrasts, False)[0]
                share = np.trace(np.linalg.pinv(total * scale) @ (within * scale)) / q
                small_df = np.fmin.reduce(scores.small_df(contrasts.ate)[0])
                eta = float(satterthwaite_rule([(share, eta), (1 - share, small_df)]))
        df = eta - q + 1  # HTZ: F·df/η has the F distribution with q and df
        return df / eta, df

    def _contributions(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Contributions:
        scores = self._scores(fit)
        g = contrasts.ate @ scores.of_effects
        if not contrasts.only_effects:
            scale = np.where(scores.residuals.exact, 1, scores.residuals.scale)
            g = g + fit.influence(contrasts.without_effects()) * scale[:, None]
        if scores.pooling is not None:
            big = scores.pooling.own > 0
            sums = group_sums(g * ~big, fit.block, fit.sums.n_blocks)
            return {"cluster": (scores.pooling.root(g) * big)[0], "block": sums[0]}
        if scores.small is None:
            return {"cluster": g[0]}
        return {"cluster": g[0], "block": contrasts.ate @ scores.small.terms[0]}

    def _footprint(self, fit: Fit) -> int:
        width = fit.n_slopes + 2 * fit.sums.n_arms
        return super()._footprint(fit) + 2 * fit.n_clusters * width * (fit.sums.n_arms - 1)

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        check_arms(fit)
        scores = self._scores(fit)
        if self.options["icc"] is not None and np.ndim(self._phi) == 0:
            raise refusal(
                "wrong_option",
                "icc in cov_kwds needs the number of people in each cluster.",
                "Give a row for each person with cluster=, or the sizes with cluster_size=.",
            )
        # Whether, for each effect, its big blocks leave no residual in the arm or in the control.
        in_arm = fit.arm[0] == np.arange(fit.sums.n_arms)[:, None]
        informs = np.broadcast_to(
            scores.counted & ~scores.residuals.exact[:, None], scores.of_effects.shape
        )[0]
        left = (informs & in_arm[1:]).any(axis=1) & (informs & in_arm[0]).any(axis=1)
        if (scores.big[0].any(axis=0) & ~left).any():
            raise too_few(fit, fit.cluster_covariates[0], "")
        return lone_block_notes(fit, scores.big[0])

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        return small_block_notes(fit, self._scores(fit).big[0])
