"""Satterthwaite's ν for many contrasts that each touch few groups, such as one for every pair.

This is only a quicker way to `satterthwaite_df`: each contrast takes a time that is free of the
trial's size. Its `Terms` are first found as if it had no loadings on the absorbed groups. Then the
clusters of the few groups that it touches are taken out, and put back with those loadings.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.covariance._satterthwaite import Corners, Membership, Terms, Vectors
from clusterrct.numerics._linalg import divide, group_sums


def local_contrasts(cells: Membership, on_groups: sparse.csr_array, on_dense: Array) -> Array:
    """List the contrasts that touch few clusters' groups, if `local_df` is quicker for them."""
    n_clusters, width = cells.group.shape[1], 1 + on_dense.shape[1]
    touched = (on_groups != 0) @ np.bincount(cells.group[0], minlength=cells.n_groups)
    local, directions = np.flatnonzero(8 * touched <= n_clusters), width * (width - 1) // 2
    worth_it = len(local) > 4 * directions + 4 and directions * width * n_clusters < 30_000_000
    return local if worth_it and cells.tallies is None else local[:0]


def local_df(
    cells: Membership, basis: Vectors, on_groups: sparse.csr_array, on_dense: Array
) -> Array:
    """Return ν = 2 (E V)² / Var V; ``basis`` has the vectors for a loading of 1 on each column."""
    mean, outside, corners = _without_groups(cells, basis, on_dense)
    cluster, slot, loading = _touched(cells, on_groups)
    step = max(1, 1_000_000 // (cluster.shape[1] * basis.a.shape[2] ** 2))
    for rows in (slice(start, start + step) for start in range(0, len(on_dense), step)):
        near = [part[0].take(cluster[rows], axis=-1) * (cluster[rows] >= 0) for part in basis]
        of_dense = [np.einsum("sc,cesi->sei", on_dense[rows], part[1:])[None] for part in near]
        of_groups = [part[0].swapaxes(0, 1) * loading[rows, None] for part in near]
        sums = partial(group_sums, group=slot[rows, None], n_groups=slot.max() + 1)
        for sign, v in [(-1, Vectors(*of_dense)), (1, Vectors(*map(np.add, of_dense, of_groups)))]:
            terms = Terms.of(sums, v, v)
            mean[rows] += sign * terms.mean[0]
            outside[rows] += sign * terms.outside_corners()[0]
            corners[:, rows] += sign * np.concatenate(terms.corners)
    return divide(2 * mean**2, outside + Corners(*corners).traces(), np.nan)


def _without_groups(cells: Membership, basis: Vectors, d: Array) -> tuple[Array, Array, Array]:
    """Return E V, Var V outside the corners, and the corners, for loadings d on the dense columns.

    Each array in `Terms` is a quadratic form q in d, and so a mix of its values in few directions:

        q(d) = Σ_j<k d_j d_k q(e_j + e_k) + Σ_j d_j (2 d_j - Σ d) q(e_j).
    """
    n_contrasts, n_dense = d.shape
    if n_dense == 0:
        return np.zeros(n_contrasts), np.zeros(n_contrasts), np.zeros((3, n_contrasts, 0, 0))
    (j, k), e = np.triu_indices(n_dense), np.eye(n_dense)
    directions = np.where((j == k)[:, None], e[j], e[j] + e[k])
    mix = d[:, j] * np.where(j == k, 2 * d[:, j] - d.sum(axis=1, keepdims=True), d[:, k])
    v = Vectors(*(np.tensordot(directions, part[0, 1:], 1)[None] for part in basis))
    terms = Terms.of(cells.sums, v, v)
    products = sum(x[0] @ y[0].T for x, y in terms.products)
    corners = np.array([np.tensordot(mix, corner[0], 1) for corner in terms.corners])
    return mix @ terms.mean[0], (mix @ products * mix).sum(axis=1), corners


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
