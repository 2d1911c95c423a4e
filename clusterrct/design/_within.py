"""The rows' deviations from their cluster's mean, and their sums of products."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.numerics._linalg import chunks, divide, gram, spread, transpose


class PseudoRows(NamedTuple):
    """A few rows for each cluster, in its order, with the cross-products of its real rows.

    ``plain`` stands for the columns [1, deviations], and ``weighted`` for these times the weight.
    If the rows of each cluster weigh the same, that is its ``weight`` instead; or neither, for 1.
    """

    cluster: Array
    plain: Array
    weighted: Array | None = None
    weight: Array | None = None

    @classmethod
    def of(cls, cluster: Array, plain: Array, weight: Array) -> PseudoRows:
        """Take one weight for all the rows of each cluster."""
        return cls(cluster, plain, weight=None if (weight == 1).all() else weight)


@dataclass(frozen=True, eq=False)
class Within:
    """The rows' deviations from their cluster's mean: covariates, then the outcome.

    If a row has ``copies``, its ``weight`` is that of them all.
    """

    cluster: Array
    weight: Array | None
    deviation: Array
    n_clusters: int
    copies: Array | None

    def sums(self, values: Array | float) -> Array:
        """Sum row-level values by cluster."""
        sums = np.zeros(self.n_clusters)
        np.add.at(sums, self.cluster, values)  # bincount would copy the caller's read-only ids
        return sums

    def weighted(self, values: Array) -> Array:
        return values if self.weight is None else values * self.weight

    @cached_property
    def total(self) -> Array:
        """Weighted cross-products over all rows."""
        return self._cross(None)

    def _cross(self, member: Array | None) -> Array:
        """Sum weighted cross-products over the rows of the clusters in a mask, or of all."""
        weighted = self.weighted(self.deviation)
        return (weighted if member is None else weighted * member[self.cluster]) @ self.deviation.T

    @property
    def n_products(self) -> int:
        """The number of values that `products` needs."""
        return self.n_clusters * len(self.deviation) ** 2

    @cached_property
    def products(self) -> Array:
        """Weighted cross-products for each cluster: what new assignments need of the rows."""
        return self._products(list(self.deviation), self.weight)

    def _products(self, columns: list[Array], weight: Array | None) -> Array:
        lower = np.zeros((len(columns), len(columns), self.n_clusters))
        for rows in chunks(len(self.cluster)):
            for a, column in enumerate(columns):
                left = column[rows] if weight is None else column[rows] * weight[rows]
                for b in range(a + 1):
                    np.add.at(lower[a, b], self.cluster[rows], left * columns[b][rows])
        products = np.ascontiguousarray(lower.T)
        return products + transpose(np.triu(products, 1))

    def _from_rows(self, arm: Array) -> bool:
        """Tell whether a pass over the rows is cheaper than all the clusters' products."""
        return len(arm) == 1 and "products" not in vars(self)

    def by_arm(self, arm: Array, n_arms: int, factor: Array | None = None) -> Array:
        """Weighted cross-products for each arm: (assignments, arms, columns, columns).

        ``factor`` (assignments, clusters) multiplies the weights.
        """
        member = arm[:, None, :] == np.arange(n_arms)[:, None]
        if factor is not None:
            member = member * factor[:, None]
        if self._from_rows(arm):
            return np.array([[self._cross(in_arm) for in_arm in member[0]]])
        return self._cross_from_products(member.astype(float))

    def _cross_from_products(self, member: Array) -> Array:
        sums = member @ self.products.reshape(self.n_clusters, -1)
        return sums.reshape(*member.shape[:2], *self.products.shape[1:])

    def grouped(self, member: sparse.csr_array) -> Array:
        """Weighted cross-products for each row of a (sets, clusters) matrix of 0 and 1."""
        sums = member @ self.products.reshape(self.n_clusters, -1)
        return sums.reshape(len(sums), *self.products.shape[1:])

    def combine(self, loadings: Array, arm: Array, rows: slice = slice(None)) -> Array:
        """Apply each arm's (columns out, columns) matrix to the deviations of its rows."""
        combined = self._apply(loadings[:, 0], rows)
        if loadings.shape[1] > 1:
            row_arm = arm[:, None, self.cluster[rows]]
            for t in range(1, loadings.shape[1]):
                np.copyto(combined, self._apply(loadings[:, t], rows), where=row_arm == t)
        return combined

    def _apply(self, matrix: Array, rows: slice) -> Array:
        return matrix @ self.deviation[:, rows]

    def residual_products(self, loadings: Array, arm: Array) -> Array:
        """Sum weight * deviation * residual by cluster: (assignments, columns, clusters).

        ``loadings`` (assignments, arms or 1, columns) turn deviations into residuals.
        """
        if not self._from_rows(arm):
            return self._sums_from_products(loadings, arm)
        return self._sums_with(self.weighted(self.combine(loadings[:, :, None], arm)[0, 0]))[None]

    def _sums_with(self, values: Array) -> Array:
        return np.array([self.sums(column * values) for column in self.deviation])

    def _sums_from_products(self, loadings: Array, arm: Array) -> Array:
        own = spread(transpose(loadings), arm[:, None] if loadings.shape[1] > 1 else 0 * arm[0])
        return (self.products @ own.transpose(2, 1, 0)).transpose(2, 1, 0)

    @property
    def _sizes(self) -> Array:
        return self.sums(1.0 if self.copies is None else self.copies)

    @property
    def own_weight(self) -> Array | None:
        """The weight of one copy of each row."""
        if self.weight is None or self.copies is None:
            return self.weight
        return self.weight / self.copies

    @cached_property
    def _mean_weight(self) -> Array:
        if self.weight is None:
            return np.ones(self.n_clusters)
        return self.sums(self.weight) / self._sizes

    @cached_property
    def even_weights(self) -> bool:
        """Whether the rows of each cluster weigh the same."""
        weight = self.own_weight
        return weight is None or np.allclose(weight, self._mean_weight[self.cluster], 1e-13, 0)

    @cached_property
    def n_pseudo_rows(self) -> Array:
        """The number of rows that `compressed` gives each cluster."""
        return np.full(self.n_clusters, (len(self.deviation) + 1) * (1 if self.even_weights else 2))

    @cached_property
    def compressed(self) -> PseudoRows:
        """Take a square root of each cluster's cross-products, whatever its size."""
        size = len(self.deviation) + 1
        cluster = np.repeat(np.arange(self.n_clusters), self.n_pseudo_rows)
        if (weight := self.own_weight) is None or self.even_weights:
            moments = np.zeros((self.n_clusters, size, size))
            moments[:, 0, 0] = self._sizes
            moments[:, 1:, 1:] = self.products / self._mean_weight[:, None, None]
            plain = _square_root(moments).reshape(-1, size)
            return PseudoRows.of(cluster, plain, self._mean_weight)
        columns = [np.ones(len(self.cluster)), *self.deviation]
        copies = 1.0 if self.copies is None else self.copies
        m0, m1, m2 = (self._products(columns, copies * weight**power) for power in range(3))
        root = _square_root(np.block([[m0, m1], [m1, m2]])).reshape(-1, 2 * size)
        return PseudoRows(cluster, root[:, :size], root[:, size:])


def _square_root(moments: Array) -> Array:
    """Return R with R'R equal to each matrix, accurately on any scale of the columns."""
    scale = np.sqrt(np.einsum("jcc->jc", moments))[:, None, :]
    scaled = divide(moments, gram(transpose(scale)))
    try:  # twenty times faster; the ridge is of the size of rounding errors
        return transpose(np.linalg.cholesky(scaled + 1e-14 * np.eye(scale.shape[-1]))) * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors) * scale
