"""Quadratic forms that give a whole matrix, or only its diagonal without building it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.estimators._fit import apply
from clusterrct.numerics._linalg import gram, group_sums, transpose
from clusterrct.numerics._sparse import Matrix, dense


def inner(left: Array, right: Array, only_diagonal: bool) -> Array:
    """Return the inner products of the rows of two (assignments, rows, size) arrays."""
    return (left * right).sum(axis=-1) if only_diagonal else left @ transpose(right)


def both_ways(left: Array, right: Array, only_diagonal: bool) -> Array:
    """Return ``inner`` plus its transpose: the cross terms of a variance."""
    cross = inner(left, right, only_diagonal)
    return 2 * cross if only_diagonal else cross + transpose(cross)


def quadratic(weights: Array, middle: Array, only_diagonal: bool) -> Array:
    return inner(weights @ middle, weights, only_diagonal)


def sparse_quadratic(weights: Matrix, middle: Matrix, only_diagonal: bool) -> Array:
    """Return ``quadratic`` for one assignment, and arrays that may be sparse."""
    left = weights @ middle
    return ((left * weights).sum(axis=1) if only_diagonal else dense(left @ weights.T))[None]


def blank(result: Array, unknown: Array, only_diagonal: bool) -> Array:
    """Put NaN for the (assignments, rows) contrasts whose variance cannot be estimated."""
    mask = unknown if only_diagonal else unknown[:, :, None] | unknown[:, None]
    return np.where(mask, np.nan, result)


class Meat(NamedTuple):
    """Cross-products of scores, when each unit scores on one group and on all dense columns."""

    groups: Array
    border: Array
    corner: Array

    @classmethod
    def of(cls, group: Array, n_groups: int, on_group: Array, on_dense: Array) -> Meat:
        return cls(
            group_sums(on_group**2, group, n_groups),
            group_sums(on_group[:, None] * on_dense, group[:, None], n_groups),
            gram(on_dense),
        )

    def plus(self, other: Meat | None) -> Meat:
        return self if other is None else Meat(*map(np.add, self, other))

    def form(self, loadings: tuple[Matrix, Array], only_diagonal: bool) -> Array:
        """Return the covariance of contrasts that load so on the groups and the dense columns."""
        on_groups, on_dense = loadings
        if sparse.issparse(on_groups):
            middle = sparse.dia_array((self.groups, [0]), shape=(self.groups.shape[1],) * 2)
            own = sparse_quadratic(on_groups, middle, only_diagonal)
        else:
            own = inner(on_groups * self.groups[:, None], on_groups, only_diagonal)
        cross = both_ways(apply(on_groups, self.border), on_dense, only_diagonal)
        return own + cross + quadratic(on_dense, self.corner, only_diagonal)
