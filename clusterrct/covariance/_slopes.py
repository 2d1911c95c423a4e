"""The slopes' part of the types whose papers give a variance for the effects alone."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, FitT
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._linalg import diagonal, divide, gram, matrix_power, transpose

_MOST_CELLS = 200  # the shrinking takes a time that grows with their cube


class WithSlopes(BuiltIn[FitT]):
    """Add the slopes to a covariance of effects and cell means, from the clusters' scores.

    With s_j the score of a contrast's effects and cells, and t_j that of its slopes,

        V = V_own + Σ_j t_j² + 2 Σ_j s_j t_j.

    Where V_own gives some combination of effects and cells less variance than its scores do, its
    scores are first shrunk to match, which keeps the correlations possible. ``independent_slopes``
    leaves out the last term, and gives a slope that rests on one cluster a variance, as release
    0.1.0 did. The twin is ``Regression.slope_covariance`` in tests/dense.py.
    """

    options: Mapping[str, Any] = {"independent_slopes": False}
    _includes_slope_error = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._check_flags("independent_slopes")
        self._blanks_one_cluster_slopes = not self.options["independent_slopes"]

    def _own(self, fit: FitT, contrasts: Contrasts, only_diagonal: bool) -> Array:
        """Return the covariance of the contrasts' effects and cells."""
        raise NotImplementedError

    def _covariance(self, fit: FitT, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result, on_slopes = self._own(fit, contrasts, only_diagonal), contrasts.slopes
        own_of = partial(self._own, fit)
        if not on_slopes.any():
            return result
        assert isinstance(fit, LeastSquaresFit)
        scores = transpose(fit.slopes.root) @ fit.slope_scores
        result = result + _quadratic.quadratic(on_slopes, gram(scores), only_diagonal)
        if self.options["independent_slopes"] or (
            contrasts.cells is None and not contrasts.ate.any()
        ):
            return result
        cross = _with_slopes(fit, Contrasts(contrasts.ate, 0 * on_slopes, contrasts.cells), scores)
        # The design types are asked about cells for one assignment at a time, also in a batch.
        alone = len(fit.arm) == 1 or (self._design_based and contrasts.cells is not None)
        basis, n_effects = _basis(fit, alone), fit.sums.n_arms - 1
        change = _change(fit, basis, own_of(basis, False)) @ _with_slopes(fit, basis, scores)
        cross = cross + contrasts.ate @ change[:, :n_effects]
        if contrasts.cells is not None and basis.cells is not None:
            cross = cross + apply(contrasts.cells, transpose(change[:, n_effects:]))
        return result + _quadratic.both_ways(cross, on_slopes, only_diagonal)


def _change(fit: LeastSquaresFit, basis: Contrasts, own: Array) -> Array:
    """Return B - I, where B shrinks the basis' scores until their covariance is within V_own.

    In coordinates in which both are diagonal, B is min(1, ratio of the standard errors).
    """
    meat = _quadratic.Meat.of(
        fit.cells.group, fit.cells.n_groups, fit.group_scores, fit.dense_scores
    )
    of_scores, known = meat.form(fit.loadings(basis), False), np.isfinite(diagonal(own))
    own, of_scores = (np.where(known[:, None] & known[..., None], v, 0) for v in (own, of_scores))
    scale = divide(1.0, diagonal(own + of_scores).max(axis=1))[:, None, None]
    total = (own + of_scores) * scale
    inverse = matrix_power(total, -0.5)
    share, vectors = np.linalg.eigh(inverse @ (own * scale) @ inverse)
    # V_own's share of the total. The root below would magnify rounding error around zero.
    share = np.where(share < 1e-7, 0, np.minimum(share, 0.5))
    change = vectors * (np.sqrt(share / (1 - share)) - 1)[:, None] @ transpose(vectors)
    return matrix_power(total, 0.5) @ change @ inverse


def _basis(fit: LeastSquaresFit, alone: bool) -> Contrasts:
    """Pick the effects; and, for one assignment with few enough of them, the cells too."""
    n_effects = fit.sums.n_arms - 1
    n_cells = fit.cells.width if alone and fit.cells.width <= _MOST_CELLS else 0
    unit = np.eye(n_effects + n_cells)
    cells = unit[:, n_effects:] if n_cells else None
    return Contrasts(unit[:, :n_effects], np.zeros((len(unit), fit.n_slopes)), cells)


def _with_slopes(fit: LeastSquaresFit, contrasts: Contrasts, scores: Array) -> Array:
    """Return Σ_j s_j t_j for each contrast and slope."""
    on_groups, on_dense = fit.loadings(contrasts)
    cross = apply(on_groups, fit.cells.sums(fit.group_scores[:, None] * scores))
    return cross + on_dense @ (fit.dense_scores @ transpose(scores))
