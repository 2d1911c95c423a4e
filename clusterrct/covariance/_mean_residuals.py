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

from clusterrct._linalg import divide, group_sums, matrix_power, spread, transpose
from clusterrct._typing import Array

_EXACT = 1e-11  # a residual with less variance than this is zero by construction
_FLOOR = 1e-5  # dividing by a smaller variance would lose the degrees of freedom to rounding


class Pooling(NamedTuple):
    """The matrix K = R'R of a variance g'Kg, where (Rg)_j = own_j g_j + shared_j Σ_(j's unit) g.

    Each field is (assignments, 1, clusters).
    """

    unit: Array
    n_units: int
    own: Array
    shared: Array

    def sums(self, values: Array) -> Array:
        """Give each cluster the sum over its unit of (assignments, ..., clusters) values."""
        unit = self.unit.reshape(len(self.unit), *[1] * (values.ndim - 2), -1)
        return spread(group_sums(values, unit, self.n_units), unit)

    def root(self, values: Array) -> Array:
        return self.own * values + self.shared * self.sums(values)

    def parts(self) -> tuple[Array, Array]:
        """Write K as a diagonal, plus a constant within each unit."""
        size = self.sums(np.ones(self.unit.shape))
        return self.own**2, self.shared * (2 * self.own + size * self.shared)


class MeanResiduals:
    """S for a regression on a mean for each ``group`` and on orthonormal ``dense`` columns.

    ``x`` and ``u`` are (assignments, 1 + columns, clusters); entry 0 is the cluster's own group.
    """

    def __init__(
        self, weight: Array, group: Array, n_groups: int, dense: Array, phi: Array | float = 1.0
    ) -> None:
        self.group, self.n_groups, self.phi = group, n_groups, phi
        own = divide(1.0, np.sqrt(spread(group_sums(weight, group, n_groups), group)))
        own = np.broadcast_to(own[:, None], (len(dense), 1, dense.shape[2]))
        self.x = x = np.concatenate([own, dense], axis=1)
        weight = weight[..., None, :]
        weighted = weight**2 * phi * x
        # T has all of Ω's border below the diagonal, so that Tx too is zero for other groups.
        half = own * spread(self._sums(own * weighted), group[:, None])
        half[:, 0] /= 2
        half[:, 1:] += weighted[:, 1:] @ transpose(dense) @ dense / 2
        self.u = half - weight * phi * x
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
    """The mean and variance of V_st = g_s'K g_t, where g_sj = c_sj · scale_j · residual_j.

    With V_st = e'Ae for a symmetric A, and normal errors, E V = tr(AS) and Var V = 2 tr(ASAS).
    Weights c are (assignments, contrasts, clusters). Without ``pooling`` K is the identity.
    """

    def __init__(self, residuals: MeanResiduals, pooling: Pooling | None = None) -> None:
        self.pooling, x, u = pooling, residuals.x, residuals.u
        self.group, self.n_groups = residuals.group[:, None, None], residuals.n_groups
        if pooling is not None:  # K links the groups, so each needs a column of its own
            member = residuals.group[:, None] == np.arange(-1, self.n_groups)[:, None]
            x, u = (np.concatenate([member * v[:, :1], v[:, 1:]], axis=1) for v in (x, u))
            self.group, self.n_groups = np.zeros_like(self.group[:1]), 1
        self.x, self.u = x[:, None], u[:, None]
        # Noise added to a nearly exact residual keeps its variance, and loses only correlations
        # with clusters of next to no weight.
        self.variance = np.maximum(residuals.variance, _FLOOR)[:, None]
        self.diagonal = residuals.phi + self.variance - residuals.variance[:, None]
        self.scale = np.sqrt(residuals.phi / self.variance) * ~residuals.exact[:, None]

    def of(self, c_s: Array, c_t: Array) -> tuple[Array, Array]:
        """Return E V_st and Var V_st, each (assignments, contrasts)."""
        s, t, d = c_s * self.scale, c_t * self.scale, self.diagonal
        if self.pooling is None:
            a = s * t
            ax, au = a[:, :, None] * self.x, a[:, :, None] * self.u
            ad, adad = (a * d).sum(axis=2), ((a * d) ** 2).sum(axis=2)
        else:
            ax, au, ad, adad = self._pooled(self.pooling, s, t)
        mean = ad + 2 * (self.x * au).sum(axis=(2, 3))
        xax, xau, uau = self._cross(self.x, ax), self._cross(self.x, au), self._cross(self.u, au)
        mixed = np.einsum("dqcj,dqcj->dq", ax * d[:, None], au)
        return mean, 2 * (adad + 4 * mixed + 2 * _trace(xax, uau) + 2 * _trace(xau, xau))

    def _pooled(self, pooling: Pooling, s: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """Return AX, AU, tr(AD) and tr(ADAD), for A = diag(k s t) + σ (s t' + t s')/2 in a unit."""
        (k, sigma), d, sums = pooling.parts(), self.diagonal, pooling.sums
        a, left, right = k * s * t, s[:, :, None], t[:, :, None]

        def times_a(v: Array) -> Array:
            one = left * sums(right * v)
            both = one if s is t else (one + right * sums(left * v)) / 2
            return a[:, :, None] * v + sigma[:, None] * both

        std = s * t * d
        adad = (a * d) ** 2 + 2 * sigma * a * d * std
        adad += sigma**2 * (std * sums(std) + s * s * d * sums(t * t * d)) / 2
        return times_a(self.x), times_a(self.u), ((k + sigma) * std).sum(axis=2), adad.sum(axis=2)

    def _cross(self, x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """Σ_j x_j y_j' = [[diag(groups), top'], [side, corner]], as a cluster is in one group."""
        own_x, dense_x, own_y, dense_y = x[:, :, :1], x[:, :, 1:], y[:, :, :1], y[:, :, 1:]
        groups, top, side = (
            group_sums(product, self.group, self.n_groups)
            for product in (own_x * own_y, own_x * dense_y, dense_x * own_y)
        )
        return groups, top, side, dense_x @ transpose(dense_y)

    def satterthwaite_df(self, c: Array) -> Array:
        """Return ν = 2 (E V)² / Var V for each assignment and contrast."""
        step = max(1, 500_000 // (len(c) * self.x[0].size))
        parts = (c[:, start : start + step] for start in range(0, c.shape[1], step))
        mean, variance = np.concatenate([self.of(part, part) for part in parts], axis=2)
        return divide(2 * mean**2, variance, np.nan)

    def wishart_df(self, c: Array) -> float:
        """Return η = q(q + 1) / Σ_st Var V_st, after turning the contrasts so that E V = I.

        This is the HTZ test of Pustejovsky and Tipton (2018), for one assignment.
        """
        rows = [c[:, [s]] for s in range(c.shape[1])]
        mean = np.array([self.of(row, c)[0][0] for row in rows])
        scale = divide(1.0, np.sqrt(abs(np.diag(mean))))
        turn = matrix_power(mean * np.outer(scale, scale), -0.5) * scale
        c, q = turn @ c, round(float(np.trace(turn @ mean @ turn.T)))
        total = sum(self.of(c[:, [s]], c)[1].sum() for s in range(c.shape[1]))
        return float(divide(q * (q + 1), np.asarray(total), np.nan))


def _trace(first: tuple[Array, ...], second: tuple[Array, ...]) -> Array:
    """Return the trace of the product of two matrices from `Moments._cross`."""
    groups, top, side, corner = second
    pairs = zip(first, (groups, side, top, transpose(corner)), strict=True)
    return np.sum([(x * y).sum(axis=(2, 3)) for x, y in pairs], axis=0)
