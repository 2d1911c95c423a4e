"""Satterthwaite and HTZ degrees of freedom (Pustejovsky and Tipton 2018, section 3).

Take the columns X, the weights W, the bread M = (X'WX)⁻¹ and the hat matrix H = X M X'W. With A_i
the adjustment of cluster i and c_s a contrast, they define

    p_si = (I - H)_i' g_si,    g_si = A_i' W_i X_i M c_s,    P_ij^st = p_si' p_tj.

Under independent, equal errors the estimated covariance V_st of two contrasts has

    E V_st = Σ_i P_ii^st,      Var V_st = Σ_ij (P_ij^st P_ij^ts + P_ij^ss P_ij^tt).

Our columns have M = I. With Ω = X'W²X, multiplying out (I - H)(I - H)' gives

    P_ij^st = [i = j] g_si' g_tj + a_si' u_tj + u_si' a_tj,
    a_si = X_i' g_si,          u_si = T a_si - X_i' W_i g_si,    for any T with T + T' = Ω,

so the sums over pairs of clusters factor into sums over single clusters: see `Terms`. The plain
twin is ``Regression.wishart_df`` in tests/dense.py.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.estimators._cells import Cells
from clusterrct.numerics._linalg import divide, group_sums, matrix_power, transpose

_Sums = Callable[[Array], Array]  # from clusters to absorbed groups


class Membership(NamedTuple):
    """Like `Cells`, the absorbed group of each unit, where these need not be the fit's clusters.

    A unit may stand for f ``tallies``. Its vectors are then √f times those of one.
    """

    group: Array
    n_groups: int
    tallies: Array | None = None

    def sums(self, values: Array) -> Array:
        return group_sums(values, self.group[:, None, None], self.n_groups)


class Vectors(NamedTuple):
    """g, a and u, each (assignments, contrasts, entries, clusters).

    Entry 0 of a and u is for the cluster's own absorbed group; the rest are for the dense columns.
    Where functions take None for the cells, no group is absorbed and every entry is dense.
    """

    g: Array
    a: Array
    u: Array

    def in_full(self, cell: Array, n_cells: int) -> Vectors:
        """Give every absorbed group an entry, in place of those for the (slots, units) ``cell``."""
        n_slots, n_units = cell.shape

        def scatter(x: Array) -> Array:
            slots, place = x[:, :, :n_slots], cell * n_units + np.arange(n_units)
            full = group_sums(slots.reshape(*x.shape[:2], -1), place.ravel(), n_cells * n_units)
            return np.concatenate([full.reshape(*x.shape[:2], -1, n_units), x[:, :, n_slots:]], 2)

        return Vectors(self.g, scatter(self.a), scatter(self.u))


def satterthwaite_df(cells: Cells | Membership | None, v: Vectors) -> Array:
    """Return ν = 2 (E V)² / Var V for each assignment and contrast."""
    p_ii, _ = _diagonal(v, v)
    return divide(2 * p_ii.sum(axis=-1) ** 2, _variance(cells, v, v), np.nan)


def wishart_df(cells: Cells | Membership | None, v: Vectors) -> float:
    """Return η = q(q + 1) / Σ_st Var V_st, after turning the q contrasts so that E V = I."""
    q = v.g.shape[1]
    g, a, u = (part.reshape(q, -1) for part in v)
    mean = g @ g.T + a @ u.T + u @ a.T  # E V
    scale = divide(1.0, np.sqrt(abs(np.diag(mean))))
    turn = matrix_power(mean * np.outer(scale, scale), -0.5) * scale
    v = Vectors(*(np.tensordot(turn, part[0], 1)[None] for part in v))
    total = sum(_variance(cells, Vectors(*(part[:, [s]] for part in v)), v).sum() for s in range(q))
    return float(divide(q * (q + 1), np.asarray(total), np.nan))


def _dot(x: Array, y: Array) -> Array:
    return np.einsum("...ci,...ci->...i", x, y)


def _trace(x: Array, y: Array) -> Array:
    return np.einsum("...ij,...ji->...", x, y)


def _diagonal(s: Vectors, t: Vectors) -> tuple[Array, Array]:
    """Return P_ii^st, and its part L_ii^st = a_si' u_ti + u_si' a_ti."""
    l_ii = 2 * _dot(s.a, s.u) if s is t else _dot(s.a, t.u) + _dot(s.u, t.a)
    return l_ii + _dot(s.g, t.g), l_ii


def _variance(cells: Cells | Membership | None, s: Vectors, t: Vectors) -> Array:
    """Return Var V_st, summing over pairs of clusters or of columns, whichever are fewer."""
    n_columns, n_clusters = s.a.shape[2:]
    tallies = cells.tallies if isinstance(cells, Membership) else None
    if n_clusters > n_columns or tallies is not None:
        terms = Terms.of(None if cells is None else cells.sums, s, t, tallies)
        return terms.outside_corners() + terms.corners.traces()
    p_st = _p(cells, s, t)
    if s is t:
        return 2 * _trace(p_st, p_st)
    return _trace(p_st, p_st) + _trace(_p(cells, s, s), _p(cells, t, t))


def _p(cells: Cells | Membership | None, s: Vectors, t: Vectors) -> Array:
    """Return the matrix P_ij^st = [i = j] g_si' g_tj + a_si' u_tj + u_si' a_tj."""

    def inner(x: Array, y: Array) -> Array:
        if cells is None:
            return transpose(x) @ y
        same = cells.group[:, None, :, None] == cells.group[:, None, None]
        return transpose(x[:, :, 1:]) @ y[:, :, 1:] + transpose(x[:, :, :1]) * y[:, :, :1] * same

    return np.eye(s.g.shape[3]) * _dot(s.g, t.g)[:, :, None] + inner(s.a, t.u) + inner(s.u, t.a)


class _Arrow(NamedTuple):
    """Σ_i x_i y_i' = [[diag(groups), top'], [side, corner]], as each cluster is in one group."""

    groups: Array
    top: Array
    side: Array
    corner: Array

    @classmethod
    def of(cls, sums: _Sums | None, x: Array, y: Array) -> _Arrow:
        if sums is None:
            empty = x[:, :1, :0]
            return cls(empty, empty, empty, x @ transpose(y))
        group_x, dense_x = x[:, :, :1], x[:, :, 1:]
        group_y, dense_y = y[:, :, :1], y[:, :, 1:]
        top = sums(group_x * dense_y)
        side = top if x is y else sums(dense_x * group_y)
        return cls(sums(group_x * group_y), top, side, dense_x @ transpose(dense_y))

    def products(self, other: _Arrow) -> list[tuple[Array, Array]]:
        """List the pairs whose inner products add up to tr(self other), less the corners'."""
        return [(self.groups, other.groups), (self.top, other.side), (self.side, other.top)]


class Corners(NamedTuple):
    """The parts of AA, AU and UU for the dense columns."""

    aa: Array
    au: Array
    uu: Array

    def traces(self) -> Array:
        return _trace(self.aa, self.uu) + _trace(self.au, self.au)


class Terms(NamedTuple):
    """Var V_st from sums over single clusters. Off its diagonal, P is L_ij = a_i'u_j + u_i'a_j:

        Var V_st = tr(AA UU) + tr(AU AU)                                   all pairs, with L for P
                   + Σ_i (P_ii^st)² - (L_ii^st)² + P_ii^ss P_ii^tt - L_ii^ss L_ii^tt    for i = j
        AU = Σ_i (a_si u_ti' + a_ti u_si'),    and AA and UU likewise.

    That is the traces of the ``corners``, plus the inner product of each pair in ``products``.
    """

    mean: Array  # E V_st
    products: list[tuple[Array, Array]]
    corners: Corners

    @classmethod
    def of(cls, sums: _Sums | None, s: Vectors, t: Vectors, tallies: Array | None = None) -> Terms:
        def both_ways(x_s: Array, y_t: Array, x_t: Array, y_s: Array) -> _Arrow:
            first = _Arrow.of(sums, x_s, y_t)
            second = first if s is t else _Arrow.of(sums, x_t, y_s)
            return _Arrow(*map(np.add, first, second))

        aa = both_ways(s.a, t.a, t.a, s.a)
        au = both_ways(s.a, t.u, t.a, s.u)
        uu = both_ways(s.u, t.u, t.u, s.u)
        p_st, l_st = _diagonal(s, t)
        if s is t:
            products = [(p_st, 2 * p_st), (l_st, -2 * l_st)]
        else:
            (p_ss, l_ss), (p_tt, l_tt) = _diagonal(s, s), _diagonal(t, t)
            products = [(p_st, p_st), (l_st, -l_st), (p_ss, p_tt), (l_ss, -l_tt)]
        if tallies is not None:  # only f of a tally's f² pairs have i = j
            products = [(x, y / tallies) for x, y in products]
        if sums is not None:
            products += aa.products(uu) + au.products(au)
        flat = [(x.reshape(*x.shape[:2], -1), y.reshape(*y.shape[:2], -1)) for x, y in products]
        return cls(p_st.sum(axis=-1), flat, Corners(aa.corner, au.corner, uu.corner))

    def outside_corners(self) -> Array:
        return np.sum([np.einsum("...i,...i->...", x, y) for x, y in self.products], axis=0)
