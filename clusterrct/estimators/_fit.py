"""What every estimator returns, and the contrasts that can be asked of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
from scipy import sparse

from clusterrct._typing import Array, Smooth
from clusterrct.design._sums import ClusterSums
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import group_sums
from clusterrct.numerics._sparse import Matrix, dense, like, stack


@dataclass(frozen=True)
class Contrasts:
    """Linear combinations, one a row, of a fit's effects, slopes and cell coefficients.

    The average effects have columns of their own, though they are sums of cell coefficients,
    because a design can estimate their variance and not that of the cells (matched pairs).
    ``cells`` may be sparse, and is None when it would be all zero.

    If the quantities are not linear, the weights are their gradient, and ``exact`` gives their
    (fits, rows) values, which a jackknife needs.
    """

    ate: Array
    slopes: Array
    cells: Matrix | None = None
    exact: Callable[[Coefficients], Array] | None = None

    def __post_init__(self) -> None:
        if self.cells is not None and not abs(self.cells).sum():
            object.__setattr__(self, "cells", None)

    def __len__(self) -> int:
        return len(self.ate)

    def __getitem__(self, rows: slice | list[int] | Array) -> Contrasts:
        cells = None if self.cells is None else self.cells[rows]
        return Contrasts(
            self.ate[rows], self.slopes[rows], cells, self._then(itemgetter((..., rows)))
        )

    @classmethod
    def stack(cls, parts: Sequence[Contrasts]) -> Contrasts:
        ate, slopes = np.vstack([p.ate for p in parts]), np.vstack([p.slopes for p in parts])
        exact = partial(_side_by_side, parts) if any(p.exact for p in parts) else None
        some = next((part.cells for part in parts if part.cells is not None), None)
        if some is None:
            return cls(ate, slopes, None, exact)
        zeros = sparse.csr_array if sparse.issparse(some) else np.zeros
        cells = [zeros((len(p), some.shape[1])) if p.cells is None else p.cells for p in parts]
        return cls(ate, slopes, stack(cells, axis=0), exact)

    def combined(self, matrix: Matrix, function: Smooth | None = None) -> Contrasts:
        """Take linear combinations of the rows; or a ``function`` of them with this gradient."""
        cells = None if self.cells is None else like(matrix, self.cells) @ self.cells
        exact = self._then(function or partial(weigh, weights=matrix))
        return Contrasts(matrix @ self.ate, matrix @ self.slopes, cells, exact)

    def _then(self, function: Smooth) -> Callable[[Coefficients], Array] | None:
        return None if self.exact is None else partial(_composed, self.exact, function)

    @property
    def only_effects(self) -> bool:
        return self.cells is None and not self.slopes.any()

    def are_effects(self) -> Array:
        """Mark the rows that are one arm's average effect, or a multiple of it."""
        others = abs(self.slopes).sum(axis=1)
        if self.cells is not None:
            others = others + abs(self.cells).sum(axis=1)
        return (np.count_nonzero(self.ate, axis=1) == 1) & (others == 0)

    def without_effects(self) -> Contrasts:
        return Contrasts(np.zeros(self.ate.shape), self.slopes, self.cells)

    def touch(self, cells: Array) -> Array:
        """Tell for each (assignment, row) whether it uses a cell in the mask."""
        if self.cells is None:
            return np.zeros((len(cells), len(self)), bool)
        return apply(abs(self.cells), cells[:, None].astype(float))[:, :, 0] > 1e-9


@dataclass(frozen=True)
class Coefficients:
    """The numbers that contrasts are made of, with a row for each of several fits.

    ``means`` holds each arm's average prediction over the rows of that fit, and ``ate`` goes with
    it. ``cells`` and ``ate_at_centre`` are at the covariate means of the whole sample.
    """

    means: Array
    ate: Array
    ate_at_centre: Array
    slopes: Array
    cells: Array

    @classmethod
    def of(cls, means: Array, at_centre: Array, slopes: Array, cells: Array) -> Coefficients:
        """Take the effects from the arms' means, over a fit's own rows and at the centre."""
        ate, ate_at_centre = (x[:, 1:] - x[:, :1] for x in (means, at_centre))
        return cls(means, ate, ate_at_centre, slopes, cells)

    def put(self, rows: Array, other: Coefficients) -> None:
        """Overwrite some fits."""
        for own, values in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = values[:, : own.shape[1]]

    @classmethod
    def stack(cls, parts: Sequence[Coefficients]) -> Coefficients:
        return cls(*map(np.vstack, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: Array | slice) -> Coefficients:
        return Coefficients(*(values[rows] for values in vars(self).values()))

    def estimate(self, contrasts: Contrasts) -> Array:
        """Return the (fits, rows) values; NaN where one needs a coefficient that a fit lacks."""
        if contrasts.exact is not None:
            return contrasts.exact(self)
        moved, centred = (weigh(ate, contrasts.ate) for ate in (self.ate, self.ate_at_centre))
        value = np.where(contrasts.slopes.any(axis=1), centred, moved)
        value = value + self.slopes @ contrasts.slopes.T
        if contrasts.cells is None:
            return value
        if not self.cells.size:
            return np.where(abs(contrasts.cells).sum(axis=1) > 1e-9, np.nan, value)
        return value + weigh(self.cells, contrasts.cells)


def _composed(first: Callable[[Coefficients], Array], then: Smooth, fits: Coefficients) -> Array:
    return then(first(fits))  # unlike a lambda, a partial of this can be pickled


def _side_by_side(parts: Sequence[Contrasts], fits: Coefficients) -> Array:
    return np.hstack([fits.estimate(part) for part in parts])


def weigh(values: Array, weights: Matrix) -> Array:
    """Return ``values @ weights.T``, which is NaN only where a value that it uses is not finite."""
    unknown = ~np.isfinite(values)
    total = np.where(unknown, 0, values) @ weights.T
    return np.where(unknown @ abs(weights).T > 1e-9, np.nan, total) if unknown.any() else total


def apply(matrix: Matrix, vectors: Array) -> Array:
    """Multiply (rows, cells), dense or sparse, with (assignments, vectors, cells).

    The result is (assignments, rows, vectors).
    """
    draws, width, size = vectors.shape
    product = matrix @ vectors.reshape(draws * width, size).T
    return product.reshape(matrix.shape[0], draws, width).transpose(1, 0, 2)


class Fit:
    """An estimator applied to one trial under one or many assignments.

    Arrays that depend on the assignment have a leading axis for it.

    Attributes
    ----------
    arm : (assignments, clusters) codes, 0 for the control.
    ate : (assignments, arms - 1) effects against the control.
    residual : (assignments, clusters) weighted mean residuals.
    """

    ate: Array
    residual: Array
    n_slopes = 0
    n_size_slopes = 0  # the first slopes, which the estimator adds, and drops without a warning
    slope_share = 1.0
    peers: Sequence[Fit] = ()  # the fits that share its slopes
    by_share = False  # each cluster is weighted by the inverse of its arm's share of its block

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        self.sums, self.arm = sums, arm

    @property
    def weight(self) -> Array:
        """The weight of each cluster."""
        return self.sums.weight

    @property
    def block(self) -> Array:
        """The code of each cluster's block; all 0 without blocks."""
        return self.sums.block

    @property
    def n_clusters(self) -> int:
        return self.sums.n_clusters

    @cached_property
    def effects(self) -> Contrasts:
        """The contrasts that pick the average effects."""
        size = self.sums.n_arms - 1
        return Contrasts(np.eye(size), np.zeros((size, self.n_slopes)))

    @property
    def reported(self) -> Contrasts:
        """The differences between the arms' means, which are `effects` in a linear model."""
        return self.effects

    @property
    def linear(self) -> Fit:
        """This fit if it is linear in the outcome; otherwise the same formula by least squares."""
        return self

    @cached_property
    def mean_contrasts(self) -> Contrasts:
        """Each arm's mean, as weights on the cell coefficients."""
        arms = np.eye(self.sums.n_arms)
        return Contrasts(0 * arms[:, 1:], np.zeros((len(arms), self.n_slopes)), arms)

    @cached_property
    def cell(self) -> Array:
        """The code of each cluster's block and arm."""
        return self.block * self.sums.n_arms + self.arm

    def cell_sums(self, values: Array) -> Array:
        """Sum (assignments, clusters) values to (assignments, blocks, arms)."""
        shape = (self.sums.n_blocks, self.sums.n_arms)
        return group_sums(values, self.cell, shape[0] * shape[1]).reshape(-1, *shape)

    def name_blocks(
        self, which: Array, shown: str = "the blocks {}", instead: str = "some blocks"
    ) -> Masked:
        """Name the blocks in a mask, as a field of a note."""
        assert self.sums.design.blocks is not None
        return self.sums.design.blocks.masked(which, shown, instead)

    @cached_property
    def counts(self) -> Array:
        """The number of clusters in each block and arm."""
        return self.cell_sums(self.sums.copies)

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates that the first assignment's fit could use."""
        return self.sums.model.covariates

    @property
    def cluster_covariates(self) -> Array:
        """The number of covariate columns that are constant within clusters."""
        return np.full(len(self.arm), len(self.sums.model.covariates))

    def estimate(self, contrasts: Contrasts) -> Array:
        """Return the (assignments, rows) values of the contrasts."""
        return self.ate @ contrasts.ate.T

    def on_arms(self, contrasts: Contrasts) -> Array:
        """Write contrasts as (rows, arms) weights on arm means, in a formula without blocks."""
        weights = np.column_stack([-contrasts.ate.sum(axis=1), contrasts.ate])
        return weights if contrasts.cells is None else weights + dense(contrasts.cells)

    def influence(self, contrasts: Contrasts) -> Array:
        """Return each cluster's first-order share of the error: (assignments, rows, clusters)."""
        raise NotImplementedError

    def warnings(self) -> list[Note]:
        """Say what the user must know about this fit."""
        return []
