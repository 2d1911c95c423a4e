"""The cluster sandwich, plain and with Stata's factor."""

from __future__ import annotations

import numpy as np

from clusterrct._linalg import divide
from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn
from clusterrct.covariance._checks import check_residuals, single_cells
from clusterrct.covariance._expected_size import mean_weights, size_notes
from clusterrct.covariance._registry import built_in
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note


@built_in("CR0")
class Sandwich(BuiltIn):
    """The sum over clusters of the squared score."""

    def _scores(self, fit: LeastSquaresFit) -> tuple[Array, Array]:
        return fit.group_scores, fit.dense_scores

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        meat = _quadratic.Meat.of(fit.cells.group, fit.cells.n_groups, *self._scores(fit))
        result = meat.form(fit.loadings(contrasts), only_diagonal)
        if contrasts.cells is None:
            return result
        return _quadratic.blank(result, contrasts.touch(single_cells(fit)), only_diagonal)

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        return check_residuals(fit)

    def _on_residuals(self, fit: LeastSquaresFit) -> Array:
        """Return the weight of each cluster's mean residual in its score on each effect."""
        return mean_weights(fit)

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        return size_notes(fit, self._on_residuals(fit), self.df(fit, fit.effects))


def small_sample_factor(fit: LeastSquaresFit, n_units: int) -> Array:
    """Return m/(m - 1) · (n - 1)/(n - k) for each assignment."""
    n = fit.sums.n_rows
    return n_units / (n_units - 1) * divide(n - 1, n - fit.rank, np.nan)


@built_in("CR1")
class ScaledSandwich(Sandwich):
    """What Stata and statsmodels report as clustered errors."""

    def _scores(self, fit: LeastSquaresFit) -> tuple[Array, Array]:
        root = np.sqrt(small_sample_factor(fit, fit.n_clusters))[:, None]
        return root * fit.group_scores, root[:, None] * fit.dense_scores

    def _on_residuals(self, fit: LeastSquaresFit) -> Array:
        return np.sqrt(small_sample_factor(fit, fit.n_clusters)) * mean_weights(fit)
