"""Satterthwaite and HTZ degrees of freedom (Pustejovsky and Tipton 2018, section 3).

For contrasts s and t the variance estimator is a quadratic form in the errors, described by

    P[i, j] = [i = j] p_i's · p_j't + a_i's · u_j't + u_i's · a_j't

for clusters i and j. The vectors a and u have one entry for the cluster's own group and one for
each dense column, so every sum over pairs of clusters factors into sums over single clusters.
"""

from __future__ import annotations

import numpy as np

from clusterrct._linalg import divide, matrix_power, transpose
from clusterrct._typing import Array
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit


class VarianceMoments:
    """The first two moments of a variance estimator under independent, equal errors."""

    def __init__(
        self, fit: LeastSquaresFit, x: Array, wx: Array, omega: Array, adjusted: Array
    ) -> None:
        self.fit = fit
        half = omega / 2
        half[..., 1:, 0], half[..., 0, 1:] = omega[..., 1:, 0], 0
        # Matrices that take a cluster's view of a contrast to its a and u.
        a = transpose(x) @ adjusted
        u = half @ a - transpose(wx) @ adjusted
        self.to_vectors = np.concatenate([a, u], axis=2)
        self.low_rank = transpose(a) @ u + transpose(u) @ a
        self.own = transpose(adjusted) @ adjusted + self.low_rank

    def _views(self, contrasts: Contrasts) -> Array:
        """Return each cluster's view of the contrasts: (assignments, clusters, columns, rows)."""
        cells = self.fit.cells
        on_groups, on_dense = self.fit.loadings(contrasts)
        views = np.empty((*self.own.shape[:3], len(contrasts)))
        views[:, :, 0] = transpose(cells.own(on_groups) * np.sqrt(cells.own_group_weight)[:, None])
        views[:, :, 1:] = transpose(on_dense)[:, None]
        return views

    def _vectors(self, views: Array) -> Array:
        """Return (assignments, rows, a or u, columns, clusters)."""
        draws, m, width, q = views.shape
        vectors = (self.to_vectors @ views).reshape(draws, m, 2, width, q)
        return np.ascontiguousarray(vectors.transpose(0, 4, 2, 3, 1))

    def _low_rank_sum(self, s: Array, t: Array) -> Array:
        """Sum P[i, j]st P[i, j]ts + P[i, j]ss P[i, j]tt over all i and j, for the a-u part."""
        sums, (s, t) = self.fit.cells.sums, np.broadcast_arrays(s, t)
        own_s, own_t = s[:, :, :, None, :1], t[:, :, :, None, :1]
        by_group = sums(own_s * t[:, :, None] + own_t * s[:, :, None])
        paired = (by_group * by_group[:, :, ::-1, ::-1]).sum(axis=(2, 3, 5))
        draws, q, _, width, m = s.shape
        dense_s, dense_t = (v[:, :, :, 1:].reshape(draws, q, 2 * width - 2, m) for v in (s, t))
        corner = dense_s @ transpose(dense_t)
        corner = (corner + transpose(corner)).reshape(draws, q, 2, width - 1, 2, width - 1)
        corners = (corner * corner[:, :, ::-1, :, ::-1]).sum(axis=(2, 3, 4, 5))
        return (paired[..., 0] + corners) / 2 + paired[..., 1:].sum(axis=2)

    def satterthwaite(self, contrasts: Contrasts) -> Array:
        """Return 2 E[V]² / Var[V] for each assignment and contrast."""
        views = self._views(contrasts)
        own, low_rank = (((k @ views) * views).sum(axis=2) for k in (self.own, self.low_rank))
        vectors = self._vectors(views)
        variance = self._low_rank_sum(vectors, vectors) + 2 * (own**2 - low_rank**2).sum(axis=1)
        return divide(2 * own.sum(axis=1) ** 2, variance, np.nan)

    def wishart_df(self, contrasts: Contrasts) -> float:
        """Return the degrees of freedom of the Wishart with the estimator's total variance."""
        views, q = self._views(contrasts), len(contrasts)
        mean = views.reshape(-1, q).T @ (self.own @ views).reshape(-1, q)
        scale = divide(1.0, np.sqrt(abs(np.diag(mean))))
        views = views @ (scale[:, None] * matrix_power(mean * np.outer(scale, scale), -0.5))
        vectors, products = self._vectors(views), views @ transpose(views)
        total = sum(self._low_rank_sum(vectors[:, [s]], vectors).sum() for s in range(q))
        for sign, kernel in ((1, self.own), (-1, self.low_rank)):
            own = kernel @ products
            total += sign * ((own * transpose(own)).sum() + (np.einsum("djcc->j", own) ** 2).sum())
        return float(divide(q * (q + 1), np.asarray(total), np.nan))
