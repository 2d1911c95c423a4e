"""The covariance type ``design_robust``."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, ByUnit
from clusterrct.covariance._checks import (
    check_arms,
    lone_block_notes,
    single_cells,
    small_block_notes,
    too_few,
)
from clusterrct.covariance._corrected_scores import CorrectedScores
from clusterrct.covariance._registry import built_in
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, refusal
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._registry import REGRESSIONS
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import diagonal, divide, group_sums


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
    estimators: ClassVar[tuple[str, ...]] = (*REGRESSIONS, "hajek", "size_adjusted")
    _small_sample_joint = True
    _blanks_one_cluster_slopes = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        icc = self.options["icc"]
        is_number = isinstance(icc, numbers.Real) and not isinstance(icc, bool)
        if not (icc is None or (is_number and 0 <= icc <= 1)):
            raise DesignError(f"icc in cov_kwds is a number from 0 to 1, not {icc!r}.")
        self._phi: Array | float = 1.0

    def _bind(self, sample: Sample) -> None:
        icc, design = self.options["icc"], sample.design
        if icc is None:
            return
        # One row for a cluster of known size is its mean.
        rows = None if design.clusters is None else design.rows_by_unit
        n = design.sizes if rows is None or rows.max() == 1 else rows
        if n is not None:
            phi = icc + (1 - icc) / n
            self._phi = phi / phi.min()

    def _scores(self, fit: LeastSquaresFit) -> CorrectedScores:
        return self._once(fit, "scores", lambda: CorrectedScores(fit, self._phi))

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
        return np.where(unknown, self.df(fit, fit.effects).min(axis=1, keepdims=True), df)

    def _joint(self, fit: LeastSquaresFit, contrasts: Contrasts) -> tuple[float, float]:
        scores, q = self._scores(fit), len(contrasts)
        what, remedy = f"The HTZ test of {q:,} restrictions needs {{}}", "Test fewer at once."
        terms = q**2 * scores.moments.n_terms(1)
        _limits.require(terms, _limits.SATTERTHWAITE_TERMS, what + " terms", remedy)
        _limits.require(
            4 * q * self._footprint(fit), _limits.MATRIX_ENTRIES, what + " values", remedy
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

    def _contributions(self, fit: LeastSquaresFit, contrasts: Contrasts, plain: bool) -> ByUnit:
        scores = self._scores(fit)
        g = contrasts.ate @ scores.of_effects
        if not contrasts.only_effects:
            scale = np.where(scores.residuals.exact, 1, scores.residuals.scale)
            g = g + fit.influence(contrasts.without_effects()) * scale[:, None]
        if scores.pooling is not None:
            big = scores.pooling.own > 0
            sums = group_sums(fit.sums.together(g) * ~big, fit.block, fit.sums.n_blocks)
            return {"cluster": (scores.pooling.root(g) * big)[0], "block": sums[0]}
        if scores.small is None:
            return {"cluster": g[0]}
        return {"cluster": g[0], "block": contrasts.ate @ scores.small.terms[0]}

    def _footprint(self, fit: LeastSquaresFit) -> int:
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
        informs = (scores.counted & ~scores.residuals.exact[:, None])[0]
        left = (informs & in_arm[1:]).any(axis=1) & (informs & in_arm[0]).any(axis=1)
        if (scores.big[0].any(axis=0) & ~left).any():
            raise too_few(fit, fit.cluster_covariates[0], "")
        return lone_block_notes(fit, scores.big[0])

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        return small_block_notes(fit, self._scores(fit).big[0])
