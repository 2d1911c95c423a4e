"""Deviations from the clusters' means when some columns are kept as codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.design._coded import CodedColumn, CodedTerm, Covariate, coded_terms
from clusterrct.design._within import PseudoRows, Within
from clusterrct.numerics._linalg import gram

# The share of a coded column's sum of squares that rounding can leave within clusters.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class CodedWithin(Within):
    """Row i of cluster j deviates by ``mix @ z_i - offset[:, j]``, which is never formed.

    z_i holds the ``deviation`` of the plain columns, and then each term's indicators times its
    scale. ``offset`` holds the clusters' means of the coded columns. For a column that is constant
    within clusters, both ``mix`` and ``offset`` are exactly zero.
    """

    terms: list[CodedTerm]
    mix: sparse.csr_array
    offset: Array
    cluster_weight: Array

    @classmethod
    def extend(
        cls, plain: Within, columns: Sequence[Covariate], cluster_weight: Array, mean: Array
    ) -> CodedWithin:
        """Add the coded columns to the plain ones, and write their cluster means into ``mean``."""
        identity = sparse.csr_array(sparse.identity(len(columns)))
        parts = [identity[:, [c for c, x in enumerate(columns) if not isinstance(x, CodedColumn)]]]
        terms, offset = [], np.zeros(mean.shape)
        for term, chosen in coded_terms(columns).items():
            places, table = np.array(list(chosen)), sparse.csr_array(term.table)
            table = table[list(chosen.values())]
            scale = np.ones(len(term.codes)) if term.scale is None else term.scale
            weighted = plain.weighted(scale)
            own = table @ _level_sums(term, plain.cluster, plain.n_clusters, weighted)
            own /= cluster_weight
            mean[places] = own
            squares = table.power(2) @ np.bincount(term.codes, weighted * scale, table.shape[1])
            between = np.einsum("cj,cj,j->c", own, own, cluster_weight)
            if (varies := np.flatnonzero(squares - between > _ROUNDING * squares)).size:
                terms.append(term)
                parts.append(identity[:, places[varies]] @ table[varies])
                offset[places[varies]] = own[varies]
        mix = sparse.csr_array(sparse.hstack(parts))
        shared = plain.cluster, plain.weight, plain.deviation, plain.n_clusters, plain.copies
        return cls(*shared, terms, mix, offset, cluster_weight)

    @cached_property
    def _starts(self) -> Array:
        """Where each term's indicators start in z, and then the length of z."""
        return np.cumsum([len(self.deviation), *(term.n_levels for term in self.terms)])

    def _entries(self, rows: Array | slice) -> tuple[Array, Array]:
        """Return the positions and values, each (rows, entries), of what is not zero in z."""
        plain = self.deviation[:, rows]
        values = np.ones((plain.shape[1], len(plain) + len(self.terms)))
        places = np.empty(values.shape, np.int32)
        places[:, : len(plain)], values[:, : len(plain)] = np.arange(len(plain)), plain.T
        for f, (term, start) in enumerate(zip(self.terms, self._starts, strict=False), len(plain)):
            places[:, f] = start + term.codes[rows]
            if term.scale is not None:
                values[:, f] = term.scale[rows]
        return places, values

    def _centred(self, raw: Array, cluster_weight: Array) -> Array:
        """Turn Σ w z z' over some clusters into the cross-products of their deviations."""
        products = self.mix @ (self.mix @ raw).T
        return products - gram(self.offset * np.sqrt(cluster_weight)) if self.terms else products

    def _cross(self, member: Array | None) -> Array:
        k, starts = len(self.deviation), self._starts
        weight = np.ones(len(self.cluster)) if self.weight is None else self.weight
        weight = weight if member is None else weight * member[self.cluster]
        raw = np.zeros((starts[-1], starts[-1]))  # the lower triangle of Σ w z z'
        raw[:k, :k] = [self.deviation @ (column * weight) for column in self.deviation]
        for f, term in enumerate(self.terms):
            own, weighted = raw[starts[f] : starts[f + 1]], term.scaled(weight)
            for c, column in enumerate(self.deviation):
                own[:, c] = np.bincount(term.codes, weighted * column, len(own))
            for other, start in zip(self.terms[: f + 1], starts, strict=False):
                own[:, start : start + other.n_levels] = _level_sums(
                    term, other.codes, other.n_levels, other.scaled(weighted)
                )
        share = 1.0 if member is None else member
        return self._centred(np.tril(raw) + np.tril(raw, -1).T, self.cluster_weight * share)

    def _apply(self, matrix: Array, rows: slice) -> Array:
        on_z = (matrix.reshape(-1, matrix.shape[-1]) @ self.mix).reshape(*matrix.shape[:-1], -1)
        result = on_z[..., : len(self.deviation)] @ self.deviation[:, rows]
        for term, start in zip(self.terms, self._starts, strict=False):
            values = on_z[..., start:].take(term.codes[rows], axis=-1)
            result += values if term.scale is None else values * term.scale[rows]
        if self.terms:
            result -= (matrix @ self.offset).take(self.cluster[rows], axis=-1)
        return result

    def _sums_with(self, values: Array) -> Array:
        # The values sum to zero in each cluster, so the offset adds nothing.
        sums = self.mix[:, : len(self.deviation)] @ super()._sums_with(values)
        for term, start in zip(self.terms, self._starts, strict=False):
            by_level = _level_sums(term, self.cluster, self.n_clusters, term.scaled(values))
            sums += self.mix[:, start : start + len(by_level)] @ by_level
        return sums

    @property
    def n_products(self) -> int:
        entries, size = len(self.deviation) + len(self.terms), int(self._starts[-1])
        n_rows = len(self.cluster)
        return 3 * n_rows * entries + 2 * min(n_rows * entries**2, self.n_clusters * size**2)

    @cached_property
    def products(self) -> sparse.csr_array:
        """Σ w z z' for each cluster: entry (a, b) of cluster j is in row a·clusters + j."""
        (places, values), size = self._entries(slice(None)), self._starts[-1]
        in_cluster = places.astype(np.intp) * self.n_clusters + self.cluster[:, None]
        weighted = _matrix(in_cluster, self.weighted(values.T).T, size * self.n_clusters)
        return sparse.csr_array(weighted.T @ _matrix(places, values, size))

    def _cross_from_products(self, member: Array) -> Array:
        identity = sparse.identity(self._starts[-1])

        def cross(share: Array) -> Array:
            raw = sparse.kron(identity, share[None], format="csr") @ self.products
            return self._centred(raw.toarray(), self.cluster_weight * share)

        return np.array([[cross(share) for share in draw] for draw in member])

    @cached_property
    def _plain(self) -> Within:
        return Within(self.cluster, self.weight, self.deviation, self.n_clusters, self.copies)

    def grouped(self, member: sparse.csr_array) -> Array:
        size, n_sets, mix = self._starts[-1], member.shape[0], self.mix.toarray()
        if not self.terms:  # as with the periods' own columns, which never vary within a cell
            return mix @ self._plain.grouped(member) @ mix.T
        raw = sparse.kron(sparse.identity(size), member, format="csr") @ self.products
        raw = raw.toarray().reshape(size, n_sets, size).swapaxes(0, 1)
        products = mix @ raw @ mix.T
        for column in np.flatnonzero(self.offset.any(axis=1)):
            products[:, column] -= (
                member @ (self.offset * self.offset[column] * self.cluster_weight).T
            )
        return products

    def _sums_from_products(self, loadings: Array, arm: Array) -> Array:
        result = np.empty((len(arm), *self.offset.shape))
        for t in range(loadings.shape[1]):
            raw = self.products @ (loadings[:, t] @ self.mix).T
            sums = (self.mix @ raw.reshape(self._starts[-1], -1)).reshape(*self.offset.shape, -1)
            means = loadings[:, t] @ self.offset * self.cluster_weight
            sums = sums.transpose(2, 0, 1) - self.offset * means[:, None]
            np.copyto(result, sums, where=t == 0 or arm[:, None] == t)
        return result

    @cached_property
    def n_pseudo_rows(self) -> Array:
        width = np.full(self.n_clusters, 1 + len(self.deviation))
        for term in self.terms:
            width += np.count_nonzero(_level_sums(term, self.cluster, self.n_clusters, None), 0)
        return np.minimum(self.sums(1.0), width * (1 if self.even_weights else 2)).astype(np.intp)

    @cached_property
    def compressed(self) -> PseudoRows:
        """Take the R of a QR decomposition of each cluster's rows, on the levels that it has."""
        counts = self.n_pseudo_rows
        cluster = np.repeat(np.arange(self.n_clusters), counts)
        both = np.zeros((1 if self.even_weights else 2, len(cluster), 1 + len(self.offset)))
        order, ends = np.argsort(self.cluster, kind="stable"), np.cumsum(self.sums(1.0), dtype=int)
        parts, mix = np.split(both, np.cumsum(counts)[:-1], axis=1), self.mix.toarray().T
        weight = self.own_weight
        for rows, out, offset in zip(np.split(order, ends[:-1]), parts, self.offset.T, strict=True):
            places, values = self._entries(rows)
            used, local = np.unique(places, return_inverse=True)
            z = np.column_stack([np.ones(len(rows)), np.zeros((len(rows), len(used)))])
            np.put_along_axis(z, 1 + local.reshape(places.shape), values, axis=1)
            if weight is not None and not self.even_weights:
                z = np.hstack([z, z * weight[rows, None]])
            if self.copies is not None:
                z *= np.sqrt(self.copies[rows, None])
            root = z if len(z) <= z.shape[1] else np.asarray(np.linalg.qr(z, mode="r"))
            root = root.reshape(len(root), len(both), -1).swapaxes(0, 1)
            out[..., 0] = root[..., 0]
            out[..., 1:] = root[..., 1:] @ mix[used] - root[..., :1] * offset
        if not self.even_weights:
            return PseudoRows(cluster, both[0], both[1])
        return PseudoRows.of(cluster, both[0], self._mean_weight)


def _level_sums(term: CodedTerm, group: Array, n_groups: int, values: Array | None) -> Array:
    """Sum row-level values to (levels, groups); None counts the rows."""
    sums = np.bincount(term.codes * n_groups + group, values, term.n_levels * n_groups)
    return sums.reshape(-1, n_groups)


def _matrix(places: Array, values: Array, width: int) -> sparse.csr_array:
    """Build the sparse matrix whose rows have these (rows, entries) positions and values."""
    starts = np.arange(len(places) + 1) * places.shape[1]
    return sparse.csr_array((values.ravel(), places.ravel(), starts), shape=(len(places), width))
