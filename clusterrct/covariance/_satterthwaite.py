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

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.estimators._cells import Cells
from clusterrct.numerics._linalg import divide, group_sums, matrix_power, transpose

_Sums = Callable[[Array], Array]  # from clusters to absorbed groups


class Membership(NamedTuple):
    """Like `Cells`, the absorbed group of each unit, where these need not be the fit's clusters."""

    group: Array
    n_groups: int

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
            own, place = x[:, :, :n_slots], cell * n_units + np.arange(n_units)
            full = group_sums(own.reshape(*x.shape[:2], -1), place.ravel(), n_cells * n_units)
            return np.concatenate([full.reshape(*x.shape[:2], -1, n_units), x[:, :, n_slots:]], 2)

        return Vectors(self.g, scatter(self.a), scatter(self.u))


def satterthwaite_df(cells: Cells | Membership | None, v: Vectors) -> Array:
    """Return ν = 2 (E V)² / Var V for each assignment and contrast."""
    return divide(2 * _diagonal(v, v)[0].sum(axis=-1) ** 2, _variance(cells, v, v), np.nan)


def wishart_df(cells: Cells | Membership | None, v: Vectors) -> float:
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


def _trace(x: Array, y: Array) -> Array:
    return np.einsum("...ij,...ji->...", x, y)


def _diagonal(s: Vectors, t: Vectors) -> tuple[Array, Array]:
    """Return P_ii^st, and its part a'u + u'a."""
    low = 2 * _dot(s.a, s.u) if s is t else _dot(s.a, t.u) + _dot(s.u, t.a)
    return low + _dot(s.g, t.g), low


def _variance(cells: Cells | Membership | None, s: Vectors, t: Vectors) -> Array:
    """Return Var V_st, summing over pairs of clusters or of columns, whichever are fewer."""
    n_columns, n_clusters = s.a.shape[2:]
    if n_clusters > n_columns:
        return _Terms.of(None if cells is None else cells.sums, s, t).variance()

    def p(x: Vectors, y: Vectors) -> Array:
        own = np.eye(n_clusters) * _dot(x.g, y.g)[:, :, None]
        return own + inner(x.a, y.u) + inner(x.u, y.a)

    def inner(x: Array, y: Array) -> Array:
        if cells is None:
            return transpose(x) @ y
        same = cells.group[:, None, :, None] == cells.group[:, None, None]
        return transpose(x[:, :, 1:]) @ y[:, :, 1:] + transpose(x[:, :, :1]) * y[:, :, :1] * same

    p_st = p(s, t)
    return _trace(p_st, p_st) + (_trace(p_st, p_st) if s is t else _trace(p(s, s), p(t, t)))


class _Terms(NamedTuple):
    """Var V_st = Σ left · right + tr(aa uu) + tr(au au), where all five are bilinear in s and t.

    The traces are those of P = a'u + u'a alone. As each cluster is in one absorbed group, a sum
    Σ_i x_i y_i' is [[diag(groups), top'], [side, corner]]. Its corner is in ``corners``. Its other
    parts are in ``left`` and ``right``, after those that put the terms i = j right.
    """

    left: list[Array]
    right: list[Array]
    corners: list[Array]

    @classmethod
    def of(cls, sums: _Sums | None, s: Vectors, t: Vectors) -> _Terms:
        def outer(x_s: Array, y_s: Array, x_t: Array, y_t: Array) -> list[Array]:
            first = _arrow(sums, x_s, y_t)
            return list(map(np.add, first, first if s is t else _arrow(sums, x_t, y_s)))

        aa, au, uu = outer(s.a, s.a, t.a, t.a), outer(s.a, s.u, t.a, t.u), outer(s.u, s.u, t.u, t.u)
        p_st, low_st = _diagonal(s, t)
        if s is t:
            left, right = [p_st, low_st], [2 * p_st, -2 * low_st]
        else:
            (p_ss, low_ss), (p_tt, low_tt) = _diagonal(s, s), _diagonal(t, t)
            left, right = [p_st, low_st, p_ss, low_ss], [p_st, -low_st, p_tt, -low_tt]
        if sums is not None:
            left += [*aa[1:], *au[1:]]
            right += [uu[1], uu[3], uu[2], au[1], au[3], au[2]]
        left, right = ([x.reshape(*x.shape[:2], -1) for x in side] for side in (left, right))
        return cls(left, right, [aa[0], au[0], uu[0]])

    def outside_corners(self) -> Array:
        pairs = zip(self.left, self.right, strict=True)
        return np.sum([np.einsum("...i,...i->...", x, y) for x, y in pairs], axis=0)

    def variance(self) -> Array:
        aa, au, uu = self.corners
        return self.outside_corners() + _trace(aa, uu) + _trace(au, au)


def _arrow(sums: _Sums | None, x: Array, y: Array) -> list[Array]:
    """Return the corner, groups, top and side of Σ_i x_i y_i'."""
    if sums is None:
        return [x @ transpose(y)]
    own_x, dense_x, own_y, dense_y = x[:, :, :1], x[:, :, 1:], y[:, :, :1], y[:, :, 1:]
    top = sums(own_x * dense_y)
    side = top if x is y else sums(dense_x * own_y)
    return [dense_x @ transpose(dense_y), sums(own_x * own_y), top, side]


def local_contrasts(cells: Membership, on_groups: sparse.csr_array, on_dense: Array) -> Array:
    """List the contrasts that touch few clusters' groups, if `local_df` is quicker for them."""
    n_clusters, width = cells.group.shape[1], 1 + on_dense.shape[1]
    touched = (on_groups != 0) @ np.bincount(cells.group[0], minlength=cells.n_groups)
    local, directions = np.flatnonzero(8 * touched <= n_clusters), width * (width - 1) // 2
    worth_it = len(local) > 4 * directions + 4 and directions * width * n_clusters < 30_000_000
    return local if worth_it else local[:0]


def local_df(
    cells: Membership, basis: Vectors, on_groups: sparse.csr_array, on_dense: Array
) -> Array:
    """Return Satterthwaite's ν for many contrasts, each in a time that is free of the trial's size.

    ``basis`` has the vectors for a loading of 1 on each column. Without its loadings on the groups,
    a contrast is its loading d on the dense columns, and its `_Terms` are quadratic in d: they
    follow from those at the directions e_j + e_k. Then the few groups it touches are put right.
    """
    j, k = np.triu_indices(on_dense.shape[1])
    unit = np.eye(on_dense.shape[1])
    directions = unit[j] + unit[k] * (j != k)[:, None]
    # q(d) = Σ_j<k d_j d_k q(e_j + e_k) + Σ_j d_j (2 d_j - Σ d) q(e_j), for any quadratic form q.
    other = np.where(j == k, 2 * on_dense[:, k] - on_dense.sum(axis=1)[:, None], on_dense[:, k])
    mix = on_dense[:, j] * other
    mean, outside = np.zeros((2, len(mix)))
    corners = np.zeros((3, len(mix), *unit.shape))
    if len(directions):
        v = Vectors(*(np.tensordot(directions, part[0, 1:], 1)[None] for part in basis))
        terms = _Terms.of(cells.sums, v, v)
        products = sum(x[0] @ y[0].T for x, y in zip(terms.left, terms.right, strict=True))
        mean, outside = mix @ terms.left[0][0].sum(axis=-1), (mix @ products * mix).sum(axis=1)
        corners = np.array([np.tensordot(mix, corner[0], 1) for corner in terms.corners])

    cluster, slot, loading = _touched(cells, on_groups)
    step = max(1, 1_000_000 // (cluster.shape[1] * basis.a.shape[2] ** 2))
    for rows in (slice(start, start + step) for start in range(0, len(mix), step)):
        near = [part[0].take(cluster[rows], axis=-1) * (cluster[rows] >= 0) for part in basis]
        without = [np.einsum("sc,cesi->sei", on_dense[rows], part[1:])[None] for part in near]
        own = [part[0].swapaxes(0, 1) * loading[rows, None] for part in near]
        sums = partial(group_sums, group=slot[rows, None], n_groups=slot.max() + 1)
        for sign, v in [(-1, Vectors(*without)), (1, Vectors(*map(np.add, without, own)))]:
            terms = _Terms.of(sums, v, v)
            mean[rows] += sign * terms.left[0][0].sum(axis=-1)
            outside[rows] += sign * terms.outside_corners()[0]
            corners[:, rows] += sign * np.concatenate(terms.corners)
    aa, au, uu = corners
    return divide(2 * mean**2, outside + _trace(aa, uu) + _trace(au, au), np.nan)


def _touched(cells: Membership, on_groups: sparse.csr_array) -> tuple[Array, Array, Array]:
    """List the clusters of each contrast's groups, padded with -1.

    With each comes the position of its group among the contrast's, and the loading on that group.
    """
    group = cells.group[0]
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=cells.n_groups)
    on_groups.eliminate_zeros()
    contrast = np.repeat(np.arange(on_groups.shape[0]), np.diff(on_groups.indptr))
    entry = np.repeat(np.arange(on_groups.nnz), sizes[on_groups.indices])
    row, count = contrast[entry], np.arange(len(entry))
    place = row, count - np.searchsorted(row, row)
    shape = on_groups.shape[0], place[1].max(initial=0) + 1
    cluster, slot, loading = np.full(shape, -1), np.zeros(shape, np.intp), np.zeros(shape)
    first = (np.cumsum(sizes) - sizes)[on_groups.indices[entry]]
    cluster[place] = order[first + count - np.searchsorted(entry, entry)]
    slot[place], loading[place] = entry - on_groups.indptr[row], on_groups.data[entry]
    return cluster, slot, loading
