"""The rows' deviations from their cluster's mean, and their sums of products."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterrct._linalg import chunks, divide, gram, spread, transpose
from clusterrct._typing import Array


@dataclass(frozen=True, eq=False)
class Within:
    """The rows' deviations from their cluster's mean: covariates, then the outcome."""

    cluster: Array
    weight: Array | None
    deviation: Array
    n_clusters: int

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
        return self.weighted(self.deviation) @ self.deviation.T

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

    def by_arm(self, arm: Array, n_arms: int) -> Array:
        """Weighted cross-products for each arm: (assignments, arms, columns, columns)."""
        size = len(self.deviation)
        if len(arm) == 1:
            row_arm, weighted = arm[0, self.cluster], self.weighted(self.deviation)
            return np.array(
                [[(weighted * (row_arm == t)) @ self.deviation.T for t in range(n_arms)]]
            )
        member = arm[:, None, :] == np.arange(n_arms)[:, None]
        sums = member.astype(float) @ self.products.reshape(self.n_clusters, -1)
        return sums.reshape(len(arm), n_arms, size, size)

    def combine(self, loadings: Array, arm: Array, rows: slice = slice(None)) -> Array:
        """Apply each arm's (columns out, columns) matrix to the deviations of its rows."""
        combined = loadings[:, 0] @ self.deviation[:, rows]
        if loadings.shape[1] > 1:
            row_arm = arm[:, None, self.cluster[rows]]
            for t in range(1, loadings.shape[1]):
                np.copyto(combined, loadings[:, t] @ self.deviation[:, rows], where=row_arm == t)
        return combined

    def residual_products(self, loadings: Array, arm: Array) -> Array:
        """Sum weight * deviation * residual by cluster: (assignments, columns, clusters).

        ``loadings`` (assignments, arms or 1, columns) turn deviations into residuals.
        """
        if len(arm) == 1:  # one pass over the rows is cheaper than all the products
            residual = self.weighted(self.combine(loadings[:, :, None], arm)[0, 0])
            return np.array([[self.sums(column * residual) for column in self.deviation]])
        own = spread(transpose(loadings), arm[:, None] if loadings.shape[1] > 1 else 0 * arm[0])
        return (self.products @ own.transpose(2, 1, 0)).transpose(2, 1, 0)

    @cached_property
    def compressed(self) -> tuple[Array, Array]:
        """A few pseudo-rows for each cluster, with the cross-products of its real rows.

        The first array stands for the columns [1, deviations], the second for these times the
        weight. Both are (clusters, pseudo-rows, columns), whatever the clusters' sizes.
        """
        size = len(self.deviation) + 1
        count = self.sums(1.0)
        level = np.ones(len(count)) if self.weight is None else self.sums(self.weight) / count
        if self.weight is None or np.allclose(self.weight, level[self.cluster], 1e-13, 0):
            moments = np.zeros((self.n_clusters, size, size))
            moments[:, 0, 0] = count
            moments[:, 1:, 1:] = self.products / level[:, None, None]
            plain = _square_root(moments)
            return plain, plain * level[:, None, None]
        columns = [np.ones(len(self.cluster)), *self.deviation]
        m0, m1, m2 = (self._products(columns, self.weight**power) for power in range(3))
        root = _square_root(np.block([[m0, m1], [m1, m2]]))
        return root[..., :size], root[..., size:]


def _square_root(moments: Array) -> Array:
    """Return R with R'R equal to each matrix, accurately on any scale of the columns."""
    scale = np.sqrt(np.einsum("jcc->jc", moments))[:, None, :]
    scaled = divide(moments, gram(transpose(scale)))
    try:  # twenty times faster; the ridge is of the size of rounding errors
        return transpose(np.linalg.cholesky(scaled + 1e-14 * np.eye(scale.shape[-1]))) * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors) * scale
