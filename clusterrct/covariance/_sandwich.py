"""The cluster sandwich, plain and with Stata's factor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, ByUnit
from clusterrct.covariance._changing import check_lone_cells
from clusterrct.covariance._checks import check_residuals, single_cells
from clusterrct.covariance._expected_size import Noise
from clusterrct.covariance._groups import Groups
from clusterrct.covariance._registry import built_in
from clusterrct.design._sample import Sample
from clusterrct.estimators._fit import Contrasts, Fit, apply
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics import _sparse
from clusterrct.numerics._linalg import divide, gram, group_sums, spread
from clusterrct.numerics._sparse import Matrix


class Scores(NamedTuple):
    """The scores of the independent units, which are clusters or groups of them.

    Entry k of ``own`` is a score of ``unit[k]`` on the absorbed mean ``cell[k]``. ``dense`` is
    (assignments, dense columns, units).
    """

    cell: Array
    unit: Array
    own: Array
    dense: Array

    def by_unit(self, loadings: tuple[Matrix, Array]) -> Array:
        """Return each unit's score s_u on the contrasts that have these loadings."""
        own = spread(_sparse.dense(loadings[0])[None], self.cell[:, None]) * self.own[:, None]
        return group_sums(own, self.unit, self.dense.shape[2]) + loadings[1] @ self.dense

    def form(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        """Return Σ_u s_u s_u', with s_u the unit's score on the contrasts."""
        loadings = fit.loadings(contrasts)
        n_cells, n_units = fit.cells.n_groups, self.dense.shape[2]
        few = contrasts.cells is None and 20 * len(contrasts) < self.dense.shape[1]
        if not few and np.array_equal(self.unit, np.arange(n_units)):  # an entry for each unit
            meat = _quadratic.Meat.of(self.cell, n_cells, self.own, self.dense)
            return meat.form(loadings, only_diagonal)
        on_cells, on_dense = loadings
        if not sparse.issparse(on_cells) or len(fit.arm) > 1:
            scores = self.by_unit(loadings)
            return _quadratic.inner(scores, scores, only_diagonal)
        by_unit = on_cells @ sparse.csr_array(
            (self.own[0], (self.cell[0], self.unit)), shape=(n_cells, n_units)
        )
        identity = sparse.csr_array(sparse.identity(n_units))
        return (
            _quadratic.sparse_quadratic(by_unit, identity, only_diagonal)
            + _quadratic.both_ways(apply(by_unit, self.dense), on_dense, only_diagonal)
            + _quadratic.quadratic(on_dense, gram(self.dense), only_diagonal)
        )


@built_in("CR0")
class Sandwich(BuiltIn):
    """The sum over clusters, or over ``groups`` of them, of the squared score (Liang and Zeger)."""

    options: Mapping[str, Any] = {"groups": None}
    _serves_changes = True
    _most_size_over_time = 0.065  # without a correction for leverage, on the low side

    def _bind(self, sample: Sample) -> None:
        if self.options["groups"] is not None:
            self._groups = Groups.read(sample, self.options["groups"])
        else:
            self._groups = Groups.over_time(sample)

    def _share_kept(self, fit: LeastSquaresFit, leverage: Array) -> Array:
        return 1 - leverage

    def _n_units(self, fit: Fit) -> int:
        return fit.n_clusters if self._coarser is None else len(self._coarser)

    def _count(self, fit: Fit) -> int:
        """Count the independent units, with all the people of a tally."""
        return fit.sums.n_units if self._coarser is None else len(self._coarser)

    @property
    def _coarser(self) -> Groups | None:
        """The groups, unless they are the clusters themselves."""
        groups = self._groups
        return groups if groups is not None and groups.coarser else None

    def _scores(self, fit: LeastSquaresFit) -> Scores:
        cell, groups = fit.cells.group, self._coarser
        if groups is None:
            return Scores(cell, np.arange(fit.n_clusters), fit.group_scores, fit.dense_scores)
        own, dense = map(fit.sums.together, (fit.group_scores, fit.dense_scores))
        return Scores(cell, groups.codes, own, groups.sums(dense))

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result = self._scores(fit).form(fit, contrasts, only_diagonal)
        if contrasts.cells is None:
            return result
        single = single_cells(fit) if self._coarser is None else self._coarser.single_cells(fit)
        return _quadratic.blank(result, contrasts.touch(single), only_diagonal)

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array | float:
        return self._count(fit) - 1

    def _contributions(self, fit: LeastSquaresFit, contrasts: Contrasts, plain: bool) -> ByUnit:
        scores = Sandwich._scores(self, fit) if plain else self._scores(fit)
        terms = scores.by_unit(fit.loadings(contrasts))[0]
        if self._groups is None or self._groups.randomized:
            return {"cluster": terms}
        return {"group": terms if self._coarser else self._groups.sums(terms)}

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        groups = self._coarser
        if fit.sums.design.panel is not None:
            coarser = groups is not None and not groups.randomized
            few = groups.too_few() if groups and coarser and not self._small_sample_joint else []
            return check_lone_cells(fit, groups) + few
        found = check_residuals(fit)
        if groups is None:
            return found
        return groups.check(fit) + ([] if self._small_sample_joint else groups.too_few())

    def _on_residuals(self, fit: LeastSquaresFit) -> Array:
        """Return the weight of each cluster's mean residual in its score on each effect."""
        return fit.mean_weights(fit.effects)[0]

    def _null_terms(self, fit: LeastSquaresFit, noise: Noise) -> Array | None:
        if self._coarser is not None:
            return None
        return self._on_residuals(fit) * noise.residual[:, None]

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        groups = self._coarser
        return [] if groups is None or groups.randomized else [groups.note()]


def small_sample_factor(fit: LeastSquaresFit, n_units: int) -> Array:
    """Return m/(m - 1) · (n - 1)/(n - k) for each assignment."""
    n = fit.sums.n_rows
    return n_units / (n_units - 1) * divide(n - 1, n - fit.rank, np.nan)


@built_in("CR1")
class ScaledSandwich(Sandwich):
    """What Stata and statsmodels report as clustered errors."""

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result = super()._covariance(fit, contrasts, only_diagonal)
        return (result.T * small_sample_factor(fit, self._count(fit))).T

    def _share_kept(self, fit: LeastSquaresFit, leverage: Array) -> Array:
        return small_sample_factor(fit, self._n_units(fit)) * (1 - leverage)

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        found, panel = super().notes(fit), fit.sums.design.panel
        if panel is None or not panel.absorbs:
            return found
        spare = fit.sums.n_rows - fit.rank[0]
        note = Note(
            "absorbed_counted",
            "CR1 counts the absorbed effects as coefficients, as statsmodels and Stata's areg do. "
            "xtreg, reghdfe and fixest do not, so their errors are {ratio:.3f} times these.",
            ratio=float(np.sqrt(spare / (spare + fit.cells.n_groups - 1))),
        )
        return [*found, note]

    def _on_residuals(self, fit: LeastSquaresFit) -> Array:
        return np.sqrt(small_sample_factor(fit, fit.n_clusters)) * fit.mean_weights(fit.effects)[0]
