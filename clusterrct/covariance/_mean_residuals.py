"""How the clusters' mean residuals vary, were the clusters' means independent.

If cluster k's outcomes all rise by 1, cluster j's mean residual moves by

    M_jk = [j = k] - x_j'x_k w_k,

where x_j holds the cluster's means of the regressors, in coordinates in which X'WX = I. With
variances φ for the means, and Ω = Σ_k w_k² φ_k x_k x_k', the residuals have the covariance

    S = M Φ M' = Φ + X U' + U X',      u_j = T x_j - w_j φ_j x_j,    for any T with T + T' = Ω.

So sums over pairs of clusters factor into sums over single clusters, and M is never built. The
plain twin is ``Regression.mean_residuals`` in tests/dense.py.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance._satterthwaite import Membership, Vectors, satterthwaite_df, wishart_df
from clusterrct.numerics._linalg import (
    diagonal,
    divide,
    gram,
    group_sums,
    inverse_root,
    spread,
    transpose,
)

_EXACT = 1e-11  # a residual with less variance than this is zero by construction
_FLOOR = 1e-5  # dividing by a smaller variance would lose the degrees of freedom to rounding


class Pooling(NamedTuple):
    """The matrix K = R'R of a variance g'Kg, where (Rg)_j = own_j g_j + shared_j Σ_(j's unit) g.

    The first arrays are (assignments, 1, clusters). ``root_copies`` is √f for a tally of f.
    """

    unit: Array
    n_units: int
    own: Array
    shared: Array
    root_copies: Array

    def sums(self, values: Array) -> Array:
        """Give each cluster the sum over its unit of (assignments, ..., clusters) values."""
        unit = self.unit.reshape(len(self.unit), *[1] * (values.ndim - 2), -1)
        return spread(group_sums(values, unit, self.n_units), unit)

    def root(self, values: Array) -> Array:
        shared = self.shared * self.root_copies
        return self.own * values + shared * self.sums(values * self.root_copies)

    def parts(self) -> tuple[Array, Array]:
        """Write K as a diagonal, plus a constant within each unit."""
        size = self.sums(np.ones(self.unit.shape) * self.root_copies**2)
        return self.own**2, self.shared * (2 * self.own + size * self.shared)


class MeanResiduals:
    """S for a regression on a mean for each ``group`` and on orthonormal ``dense`` columns.

    ``x`` and ``u`` are (assignments, 1 + columns, clusters); entry 0 is the cluster's own group.
    """

    def __init__(
        self,
        weight: Array,
        group: Array,
        n_groups: int,
        dense: Array,
        phi: Array | float = 1.0,
        tallies: Array | None = None,
    ) -> None:
        self.group, self.n_groups, self.phi, self.tallies = group, n_groups, phi, tallies
        own = divide(1.0, np.sqrt(spread(group_sums(weight, group, n_groups), group)))
        own = np.broadcast_to(own[:, None], (len(dense), 1, dense.shape[2]))
        self.x = x = np.concatenate([own, dense], axis=1)
        weight = weight[..., None, :]
        phi_of_mean = phi if tallies is None else phi / tallies  # where weight is a total
        # T has all of Ω's border below the diagonal, so that Tx too is zero for other groups.
        half = own * spread(self._sums(own * weight**2 * phi_of_mean * x), group[:, None])
        half[:, 0] /= 2
        half[:, 1:] += gram(dense * (weight * np.sqrt(phi_of_mean))) / 2 @ dense
        self.u = half - weight * phi_of_mean * x
        self.variance: Array = phi + 2 * np.einsum("dcj,dcj->dj", x, self.u)  # S_jj
        self.exact: Array = self.variance < _EXACT

    def _sums(self, values: Array) -> Array:
        group = self.group.reshape(len(self.group), *[1] * (values.ndim - 2), -1)
        return group_sums(values, group, self.n_groups)

    @cached_property
    def scale(self) -> Array:
        """√(φ_j / S_jj), which gives a residual the variance of its cluster's mean; or 0."""
        return np.sqrt(divide(self.phi, self.variance * ~self.exact))


class Moments:
    """The degrees of freedom of V_st = g_s'K g_t, where g_sj = c_sj · scale_j · residual_j.

    With V_st = e'Ae for a symmetric A, and normal errors, E V = tr(AS) and Var V = 2 tr(ASAS).
    Weights c are (assignments, contrasts, clusters). Here K is the identity, and the sums are
    those of CR2 for one row in each cluster.
    """

    def __init__(self, residuals: MeanResiduals) -> None:
        self.cells = Membership(residuals.group, residuals.n_groups, residuals.tallies)
        self.x, self.u = residuals.x[:, None], residuals.u[:, None]
        # Noise added to a nearly exact residual keeps its variance, and loses only correlations
        # with clusters of next to no weight.
        variance = np.maximum(residuals.variance, _FLOOR)[:, None]
        self.diagonal = residuals.phi + variance - residuals.variance[:, None]
        self.scale = np.sqrt(residuals.phi / variance) * ~residuals.exact[:, None]

    def vectors(self, c: Array) -> Vectors:
        scaled = (c * self.scale)[:, :, None]
        return Vectors(scaled * np.sqrt(self.diagonal)[:, None], scaled * self.x, scaled * self.u)

    def _by_columns(self, q: int) -> int:
        width, m = self.x.shape[2:]
        return q * m * width * (3 + width // 10)  # matrix products are quick

    def n_terms(self, q: int) -> int:
        """Estimate the work of the degrees of freedom of q contrasts, by the quicker way."""
        width, m = self.x.shape[2:]
        return min(self._by_columns(q), m**2 * (3 + (width + q) // 10))

    def satterthwaite_df(self, c: Array) -> Array:
        """Return ν = 2 (E V)² / Var V for each assignment and contrast."""
        quicker = len(c) == 1 and self.n_terms(c.shape[1]) < self._by_columns(c.shape[1])
        if quicker and self.cells.tallies is None:
            return self._by_pairs(c)
        return np.hstack([satterthwaite_df(self.cells, self.vectors(run)) for run in self._runs(c)])

    def _runs(self, c: Array) -> list[Array]:
        step = max(1, 500_000 // self.x.size)
        return [c[:, start : start + step] for start in range(0, c.shape[1], step)]

    def _by_pairs(self, c: Array) -> Array:
        """Sum over pairs of clusters, some rows of S at a time: quicker for hundreds of slopes."""
        a, x, u, group = (c * self.scale)[0] ** 2, self.x[0, 0], self.u[0, 0], self.cells.group[0]
        mean, square, step = np.zeros(len(a)), np.zeros(len(a)), max(1, 1_000_000 // len(group))
        for rows in np.split(np.arange(len(group)), range(step, len(group), step)):
            s = np.outer(x[0, rows], u[0]) + np.outer(u[0, rows], x[0])
            s = s * (group[rows, None] == group) + x[1:, rows].T @ u[1:] + u[1:, rows].T @ x[1:]
            s[rows - rows[0], rows] += self.diagonal[0, 0, rows]
            mean += a[:, rows] @ s[rows - rows[0], rows]
            square += (a[:, rows] * (a @ (s**2).T)).sum(axis=1)
        return divide(mean**2, square, np.nan)[None]

    def wishart_df(self, c: Array) -> float:
        """Return η of the HTZ test (Pustejovsky and Tipton 2018), for one assignment."""
        return wishart_df(self.cells, self.vectors(c))


class PooledMoments(Moments):
    """`Moments` with the K of a `Pooling`. Writing D for Φ,

    tr(AS)   = tr(AD) + 2 tr(X'AU),
    tr(ASAS) = tr(ADAD) + 4 tr(X'ADAU) + 2 tr(X'AX U'AU) + 2 tr(X'AU X'AU).
    """

    def __init__(self, residuals: MeanResiduals, pooling: Pooling) -> None:
        super().__init__(residuals)
        self.pooling = pooling
        # K links the groups, so each needs a column of its own.
        member = residuals.group[:, None, None] == np.arange(residuals.n_groups)[:, None]
        self.x, self.u = (
            np.concatenate([member * v[:, :, :1], v[:, :, 1:]], axis=2) * pooling.root_copies
            for v in (self.x, self.u)
        )

    def n_terms(self, q: int) -> int:
        return self._by_columns(q)

    def _of(self, c_s: Array, c_t: Array) -> tuple[Array, Array]:
        """Return E V_st and Var V_st, for A = diag(k s t) + σ (s t' + t s')/2 within each unit."""
        (k, sigma), sums, d = self.pooling.parts(), self.pooling.sums, self.diagonal
        s, t = c_s * self.scale, c_t * self.scale
        copies = self.pooling.root_copies**2
        a, std, left, right = k * s * t / copies, s * t * d, s[:, :, None], t[:, :, None]

        def times_a(v: Array) -> Array:
            one = left * sums(right * v)
            both = one if c_s is c_t else (one + right * sums(left * v)) / 2
            return a[:, :, None] * v + sigma[:, None] * both

        ax, au = times_a(self.x), times_a(self.u)
        xax, xau, uau = self.x @ transpose(ax), self.x @ transpose(au), self.u @ transpose(au)
        adad = copies * (a * d) ** 2 + 2 * sigma * a * d * std
        adad += sigma**2 * (std * sums(std) + s * s * d * sums(t * t * d)) / 2
        mixed = np.einsum("dqcj,dqcj->dq", ax * d[:, None], au)
        low_rank = (xax * uau + xau * transpose(xau)).sum(axis=(2, 3))
        mean = ((k + sigma) * std).sum(axis=2) + 2 * diagonal(xau).sum(axis=2)
        return mean, 2 * (adad.sum(axis=2) + 4 * mixed + 2 * low_rank)

    def satterthwaite_df(self, c: Array) -> Array:
        mean, variance = np.concatenate([self._of(run, run) for run in self._runs(c)], axis=2)
        return divide(2 * mean**2, variance, np.nan)

    def wishart_df(self, c: Array) -> float:
        """Return η = q(q + 1) / Σ_st Var V_st, after turning the contrasts so that E V = I."""
        q = c.shape[1]
        mean = np.array([self._of(c[:, [s]], c)[0][0] for s in range(q)])
        c = inverse_root(mean, np.diag(mean))[0] @ c
        total = sum(self._of(c[:, [s]], c)[1].sum() for s in range(q))
        return float(divide(q * (q + 1), np.asarray(total), np.nan))
