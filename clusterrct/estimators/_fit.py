"""What every estimator returns, and the contrasts that can be asked of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import group_sums
from clusterrct.numerics._sparse import Matrix, dense, like


@dataclass(frozen=True)
class Contrasts:
    """Linear combinations, one a row, of a fit's effects, slopes and cell coefficients.

    The average effects have columns of their own, though they are sums of cell coefficients,
    because a design can estimate their variance and not that of the cells (matched pairs).
    ``cells`` may be sparse, and is None when it would be all zero.
    """

    ate: Array
    slopes: Array
    cells: Matrix | None = None

    def __post_init__(self) -> None:
        if self.cells is not None and not abs(self.cells).sum():
            object.__setattr__(self, "cells", None)

    def __len__(self) -> int:
        return len(self.ate)

    def __getitem__(self, rows: slice | list[int] | Array) -> Contrasts:
        cells = None if self.cells is None else self.cells[rows]
        return Contrasts(self.ate[rows], self.slopes[rows], cells)

    def combined(self, matrix: Array) -> Contrasts:
        """Take linear combinations of the rows."""
        cells = None if self.cells is None else like(matrix, self.cells) @ self.cells
        return Contrasts(matrix @ self.ate, matrix @ self.slopes, cells)

    @property
    def only_effects(self) -> bool:
        return self.cells is None and not self.slopes.any()

    def without_effects(self) -> Contrasts:
        return Contrasts(np.zeros(self.ate.shape), self.slopes, self.cells)

    def touch(self, cells: Array) -> Array:
        """Tell for each (assignment, row) whether it uses a cell in the mask."""
        if self.cells is None:
            return np.zeros((len(cells), len(self)), bool)
        return apply(abs(self.cells), cells[:, None].astype(float))[:, :, 0] > 1e-9


def apply(matrix: Matrix, vectors: Array) -> Array:
    """Multiply (rows, cells), dense or sparse, with (assignments, vectors, cells).

    The result is (assignments, rows, vectors).
    """
    draws, width, size = vectors.shape
    product = matrix @ vectors.reshape(draws * width, size).T
    return product.reshape(matrix.shape[0], draws, width).transpose(1, 0, 2)


def refusal(code: str, statement: str, advice: str = "", /, **fields: object) -> DesignError:
    """Build the error for data that a method cannot serve."""
    return DesignError(Note(code, statement, advice, **fields))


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
    slope_share = 1.0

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
        return self.cell_sums(np.ones(self.n_clusters))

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
