"""Satterthwaite and HTZ degrees of freedom (Pustejovsky and Tipton 2018, section 3).

With M the bread, A_i the adjustment of cluster i and c_s a contrast, they define

    p_si = (I - H)_i' g_si,    g_si = A_i' W_i X_i M c_s,    P_ij^st = p_si' p_tj.

Under independent, equal errors the estimated covariance V_st of two contrasts has

    E V_st = Σ_i P_ii^st,      Var V_st = Σ_ij (P_ij^st P_ij^ts + P_ij^ss P_ij^tt).

Here M = I. With Ω = X'W²X, multiplying out (I - H)(I - H)' gives

    P_ij^st = [i = j] g_si' g_tj + a_si' u_tj + u_si' a_tj,
    a_si = X_i' g_si,          u_si = T a_si - X_i' W_i g_si,    for any T with T + T' = Ω,

so the sums over pairs of clusters factor into sums over single clusters. The plain twin is
``Regression.wishart_df`` in tests/dense.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from clusterrct._linalg import divide, matrix_power, transpose
from clusterrct._typing import Array
from clusterrct.estimators._cells import Cells


class Vectors(NamedTuple):
    """g, a and u, each (assignments, contrasts, entries, clusters).

    Entry 0 of a and u is for the cluster's own absorbed group; the rest are for the dense columns.
    """

    g: Array
    a: Array
    u: Array


def satterthwaite_df(cells: Cells, v: Vectors) -> Array:
    """Return ν = 2 (E V)² / Var V for each assignment and contrast."""
    mean = (_dot(v.g, v.g) + 2 * _dot(v.a, v.u)).sum(axis=-1)
    return divide(2 * mean**2, _variance(cells, v, v), np.nan)


def wishart_df(cells: Cells, v: Vectors) -> float:
    """Return η = q(q + 1) / Σ_st Var V_st, after turning the q contrasts so that E V = I."""
    q = v.g.shape[1]
    g, a, u = (part.reshape(q, -1) for part in v)
    mean = g @ g.T + a @ u.T + u @ a.T
    scale = divide(1.0, np.sqrt(abs(np.diag(mean))))
    turn = matrix_power(mean * np.outer(scale, scale), -0.5) * scale
    v = Vectors(*(np.tensordot(turn, part[0], 1)[None] for part in v))
    total = sum(_variance(cells, Vectors(*(part[:, [s]] for part in v)), v).sum() for s in range(q))
    return float(divide(q * (q + 1), np.asarray(total), np.nan))


def _dot(x: Array, y: Array) -> Array:
    return np.einsum("...ci,...ci->...i", x, y)


def _variance(cells: Cells, s: Vectors, t: Vectors) -> Array:
    """Return Var V_st: first as if P were a'u + u'a alone, then with the terms i = j put right."""

    def outer(x_s: Array, y_s: Array, x_t: Array, y_t: Array) -> _Arrow:
        first = _Arrow.of(cells, x_s, y_t)
        return first.plus(first if s is t else _Arrow.of(cells, x_t, y_s))

    aa, au, uu = outer(s.a, s.a, t.a, t.a), outer(s.a, s.u, t.a, t.u), outer(s.u, s.u, t.u, t.u)
    low_st, low_ss, low_tt = (_dot(x.a, y.u) + _dot(x.u, y.a) for x, y in [(s, t), (s, s), (t, t)])
    p_st, p_ss, p_tt = low_st + _dot(s.g, t.g), low_ss + _dot(s.g, s.g), low_tt + _dot(t.g, t.g)
    same_cluster = (p_st**2 + p_ss * p_tt) - (low_st**2 + low_ss * low_tt)
    return aa.trace(uu) + au.trace(au) + same_cluster.sum(axis=-1)


class _Arrow(NamedTuple):
    """Σ_i x_i y_i' = [[diag(groups), top'], [side, corner]], as each cluster is in one group."""

    groups: Array
    top: Array
    side: Array
    corner: Array

    @classmethod
    def of(cls, cells: Cells, x: Array, y: Array) -> _Arrow:
        own_x, dense_x, own_y, dense_y = x[:, :, :1], x[:, :, 1:], y[:, :, :1], y[:, :, 1:]
        top = cells.sums(own_x * dense_y)
        side = top if x is y else cells.sums(dense_x * own_y)
        return cls(cells.sums(own_x * own_y), top, side, dense_x @ transpose(dense_y))

    def plus(self, other: _Arrow) -> _Arrow:
        return _Arrow(*map(np.add, self, other))

    def trace(self, other: _Arrow) -> Array:
        """Return the trace of the product of the two matrices."""
        transposed = other.groups, other.side, other.top, transpose(other.corner)
        pairs = zip(self, transposed, strict=True)
        return np.sum([np.einsum("dsij,dsij->ds", x, y) for x, y in pairs], axis=0)
