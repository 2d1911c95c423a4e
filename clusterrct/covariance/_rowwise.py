"""Covariance types that take each fitted row as independent."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, ByUnit
from clusterrct.covariance._checks import check_residuals, single_cells
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._sandwich import small_sample_factor
from clusterrct.errors import refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import CHUNK, chunks, divide, spread


def _copies(fit: LeastSquaresFit) -> Array | None:
    design = fit.sums.design
    return design.tallies if fit.sums.within is None else design.copies


def _chunks(fit: LeastSquaresFit) -> Iterator[tuple[Array, Array, Array, Array, Array | float]]:
    """Yield the group, one copy's weight, the dense columns, the residual, and √copies."""
    within, copies = fit.sums.within, _copies(fit)
    for rows in chunks(fit.n_clusters if within is None else len(within.cluster)):
        group, weight, dense, residual = fit.by_row(rows)
        if copies is None:
            yield group, weight, dense, residual, 1.0
        else:
            yield group, weight / copies[rows], dense, residual, np.sqrt(copies[rows])


def _shares(
    fit: LeastSquaresFit, contrasts: Contrasts, rows: Iterable[tuple[Array, Array, Array]]
) -> Iterator[Array]:
    """Turn runs of rows (group, dense columns, score) into their shares of each error."""
    on_groups, on_dense = fit.loadings(contrasts)
    on_groups = divide(on_groups, fit.cells.group_weight[:, None])
    for group, dense, score in rows:
        yield (spread(on_groups, group[:, None]) + on_dense @ dense) * score[:, None]


class _Rowwise(BuiltIn):
    _ignores_clusters = True

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        return (fit.sums.n_rows - fit.rank)[:, None]

    def _adjusted(self, fit: LeastSquaresFit) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the group, the dense columns and the weighted, adjusted residual of the rows."""
        for group, weight, dense, residual, root in _chunks(fit):
            yield group, dense, root * weight * residual

    def _contributions(self, fit: LeastSquaresFit, contrasts: Contrasts, plain: bool) -> ByUnit:
        rows = _Rowwise._adjusted(self, fit) if plain else self._adjusted(fit)
        terms = np.concatenate(list(_shares(fit, contrasts, rows)), axis=2)[0]
        return {"cluster" if fit.sums.within is None else "row": terms}

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        sums = fit.sums
        if sums.n_rows <= fit.rank[0]:
            raise refusal(
                "too_few_rows",
                "There are too few rows to estimate a variance: the formula fits each exactly.",
                "Use fewer covariates, or 'T + block' in place of 'T*block'.",
            )
        if sums.n_rows == sums.n_units:
            return self._check_independent(fit)
        text = (
            "This covariance type ignores the clusters of {cluster!r}, so its standard errors are "
            "likely too small."
        )
        return [
            Note("ignores_clusters", text, 'Use cov_type="design".', cluster=sums.roles.cluster)
        ]

    def _check_independent(self, fit: LeastSquaresFit) -> list[Note]:
        return []


@built_in("HC0")
class White(_Rowwise):
    """The sandwich with each fitted row its own cluster."""

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        cells, total = fit.cells, None
        if contrasts.cells is None and len(contrasts) <= 2:  # cheaper than sums for every group
            shares = _shares(fit, contrasts, self._adjusted(fit))
            return np.sum([_quadratic.inner(part, part, only_diagonal) for part in shares], axis=0)
        for group, dense, score in self._adjusted(fit):
            total = _quadratic.Meat.of(group, cells.n_groups, score, dense * score[:, None]).plus(
                total
            )
        assert total is not None
        inverse = divide(1.0, cells.group_weight)
        meat = _quadratic.Meat(
            total.groups * inverse**2, total.border * inverse[:, None], total.corner
        )
        result = meat.form(fit.loadings(contrasts), only_diagonal)
        if contrasts.cells is None or fit.sums.n_rows > fit.sums.n_units:
            return result
        return _quadratic.blank(result, contrasts.touch(single_cells(fit)), only_diagonal)

    def _footprint(self, fit: Fit) -> int:
        rows = min(fit.sums.n_rows, CHUNK)
        return super()._footprint(fit) + rows * (fit.n_slopes + fit.sums.n_arms)

    def _check_independent(self, fit: LeastSquaresFit) -> list[Note]:
        return check_residuals(fit)


@built_in("HC1")
class ScaledWhite(White):
    """HC0 times n / (n - k)."""

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result = super()._covariance(fit, contrasts, only_diagonal)
        return (result.T * small_sample_factor(fit, fit.sums.n_rows)).T


def _leverage(inverse_weight: Array, group: Array, weight: Array, dense: Array) -> Array:
    return weight * (spread(inverse_weight, group) + np.einsum("dcn,dcn->dn", dense, dense))


def _over(score: Array, remaining: Array, power: float) -> Array:
    """Divide by a power of what leverage leaves; a row that is fitted exactly adds nothing."""
    return score / np.where(remaining > 1e-11, remaining, np.inf) ** power


@built_in("HC2")
class UnbiasedWhite(White):
    """CR2 for single rows: without weights, residuals over √(1 - leverage)."""

    def _adjusted(self, fit: LeastSquaresFit) -> Iterator[tuple[Array, Array, Array]]:
        within, inverse = fit.sums.within, divide(1.0, fit.cells.group_weight)
        weights = fit.sums.each(fit.weight) if within is None else within.own_weight
        omega = None  # X'W²X
        if weights is not None and np.ptp(weights) > 0:
            for group, weight, dense, _, root in _chunks(fit):
                own, rest = root * weight * spread(inverse, group), root * weight * dense
                omega = _quadratic.Meat.of(group, fit.cells.n_groups, own, rest).plus(omega)
        for group, weight, dense, residual, root in _chunks(fit):
            leverage = fitted = _leverage(inverse, group, weight, dense)
            if omega is not None:  # the variance of the fitted value
                linear = 2 * spread(omega.border, group[:, None]) + omega.corner @ dense
                fitted = spread(omega.groups, group) + (linear * dense).sum(axis=1)
            yield group, dense, _over(root * weight * residual, 1 - 2 * leverage + fitted, 0.5)


@built_in("HC3")
class JackknifeWhite(White):
    """Residuals over 1 - leverage."""

    def _adjusted(self, fit: LeastSquaresFit) -> Iterator[tuple[Array, Array, Array]]:
        inverse = divide(1.0, fit.cells.group_weight)
        for group, weight, dense, residual, root in _chunks(fit):
            leverage = _leverage(inverse, group, weight, dense)
            yield group, dense, _over(root * weight * residual, 1 - leverage, 1)


@built_in("nonrobust")
class Classical(_Rowwise):
    """The residual variance times the inverse of X'WX."""

    _serves_glm = False

    def _has_reference(self, fit: LeastSquaresFit) -> bool:
        return False

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        cells, width = fit.cells, fit.dense.shape[1]
        border = np.zeros((len(fit.arm), width, cells.n_groups))
        bread = _quadratic.Meat(divide(1.0, cells.group_weight), border, np.eye(width))
        result = bread.form(fit.loadings(contrasts), only_diagonal)
        return (result.T * divide(fit.ssr, fit.sums.n_rows - fit.rank, np.nan)).T
