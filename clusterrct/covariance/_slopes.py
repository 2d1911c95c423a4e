"""The slopes' part of the types whose papers give a variance for the effects alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from clusterrct._linalg import diagonal, gram, inverse_root, transpose
from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, FitT
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.estimators._wls import LeastSquaresFit


class WithSlopes(BuiltIn[FitT]):
    """Add the slopes to a covariance of effects and cell means, from the clusters' scores.

    With s_j the score of a contrast's effects and cells, and t_j that of its slopes,

        V = V_own + Σ_j t_j² + 2 r Σ_j s_j t_j.

    r is 1, unless V_own gives some effect less than Σ_j s_j². It is then the least ratio of the
    standard errors, which keeps the correlations possible. ``independent_slopes`` makes r zero,
    and gives a slope that rests on one cluster a variance, as release 0.1.0 did. The twin is
    ``Regression.slope_covariance`` in tests/dense.py.
    """

    options: Mapping[str, Any] = {"independent_slopes": False}
    _includes_slope_error = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._check_flags("independent_slopes")
        self._blanks_lone_slopes = not self.options["independent_slopes"]

    def _own(self, fit: FitT, contrasts: Contrasts, only_diagonal: bool) -> Array:
        """Return the covariance of the contrasts' effects and cells."""
        raise NotImplementedError

    def _covariance(self, fit: FitT, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result, on_slopes = self._own(fit, contrasts, only_diagonal), contrasts.slopes
        if not on_slopes.any():
            return result
        assert isinstance(fit, LeastSquaresFit)
        scores = transpose(fit.slopes.root) @ fit.slope_scores
        result = result + _quadratic.quadratic(on_slopes, gram(scores), only_diagonal)
        if self.options["independent_slopes"] or (
            contrasts.cells is None and not contrasts.ate.any()
        ):
            return result
        on_groups, on_dense = fit.loadings(Contrasts(contrasts.ate, 0 * on_slopes, contrasts.cells))
        cross = apply(on_groups, fit.cells.sums(fit.group_scores[:, None] * scores))
        cross = cross + on_dense @ (fit.dense_scores @ transpose(scores))
        cross = cross * self._shrinkage(fit)[:, None, None]
        return result + _quadratic.both_ways(cross, on_slopes, only_diagonal)

    def _shrinkage(self, fit: FitT) -> Array:
        own = np.nan_to_num(self._own(fit, fit.effects, False))
        root, _ = inverse_root(own, np.maximum(diagonal(own), 0))
        largest = np.linalg.eigvalsh(gram(root @ fit.influence(fit.effects)))[:, -1]
        return 1 / np.sqrt(np.maximum(largest, 1))
