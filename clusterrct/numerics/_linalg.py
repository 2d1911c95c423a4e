"""Array kernels with any number of leading axes, one of them for assignments."""

from __future__ import annotations

import math

import numpy as np

from clusterrct._typing import Array

# A column is collinear when earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-11
CHUNK = 16_384


def chunks(n_rows: int) -> list[slice]:
    """Cut rows into runs whose temporary arrays stay in the cache."""
    return [slice(start, start + CHUNK) for start in range(0, n_rows, CHUNK)]


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def gram(vectors: Array) -> Array:
    """Return the cross-products of the rows of each matrix."""
    return vectors @ transpose(vectors)


def diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def divide(numerator: Array | float, denominator: Array, fill: float = 0.0) -> Array:
    """Divide, giving ``fill`` where the denominator is not positive."""
    positive = np.greater(denominator, 0)
    if positive.all():
        return numerator / denominator
    return np.where(positive, numerator / np.where(positive, denominator, 1), fill)


def group_sums(values: Array, group: Array, n_groups: int) -> Array:
    """Sum the last axis by group. ``group`` broadcasts against ``values``."""
    shape = np.broadcast(values, group).shape
    lines = math.prod(shape[:-1])
    if lines > 1 and shape[-1] >= 1_000 and group.size == shape[-1] == values.shape[-1]:
        each = [np.bincount(group.ravel(), x, n_groups) for x in values.reshape(lines, -1)]
        return np.reshape(each, (*shape[:-1], n_groups))  # spares an index as large as the values
    if lines > 1:
        group = group + n_groups * np.arange(lines).reshape(*shape[:-1], 1)
    if values.size != math.prod(shape):
        values = np.broadcast_to(values, shape)
    sums = np.bincount(group.ravel() if lines else [], values.ravel(), lines * n_groups)
    return sums.reshape(*shape[:-1], n_groups)


def known_means(values: Array, group: Array, weight: Array | float = 1.0) -> Array:
    """Average each group's values that are not NaN; NaN for a group with none."""
    known = ~np.isnan(values)
    sums = np.bincount(group, np.where(known, values, 0) * weight)
    return divide(sums, np.bincount(group, known * weight), np.nan)


def spread(values: Array, group: Array) -> Array:
    """Give each member its group's value: the inverse shape of ``group_sums``."""
    if group.size == group.shape[-1]:
        return np.take(values, group.ravel(), axis=-1)
    return np.take_along_axis(values, group, axis=-1)


def inverse_root(cross: Array, total: Array) -> tuple[Array, Array]:
    """Return R with R'R the inverse of ``cross``, and a mask of the columns kept.

    A column that earlier ones explain, judged against its ``total`` sum of squares, is dropped:
    its row and column of R are zero.
    """
    size = cross.shape[-1]
    if size == 0:
        return cross, np.zeros(cross.shape[:-1], bool)
    scale = divide(1.0, np.sqrt(total))
    scaled = cross * scale[..., :, None] * scale[..., None, :]
    try:
        lower = np.linalg.cholesky(scaled)
        kept = diagonal(lower) ** 2 > _COLLINEAR
    except np.linalg.LinAlgError:
        kept = np.zeros(cross.shape[:-1], bool)
    if not kept.all():
        lower = np.zeros_like(scaled)
        for c in range(size):
            known = lower[..., c:, :c] @ lower[..., c, :c, None]
            column = scaled[..., c:, c] - known[..., 0]
            kept[..., c] = column[..., 0] > _COLLINEAR
            pivot = np.sqrt(np.where(kept[..., c], column[..., 0], np.inf))
            lower[..., c:, c] = column / pivot[..., None]
        lower = np.where(kept[..., None], lower, np.eye(size))
    return _invert_lower(lower) * kept[..., None] * (scale * kept)[..., None, :], kept


def independent_rows(vectors: Array, total: Array) -> Array:
    """Mask the rows that `inverse_root` would keep of their cross-products, by Gram and Schmidt.

    Rounding in the cross-products can hide that a very short row is the sum of long ones.
    """
    basis, kept = np.zeros(vectors.shape), np.zeros(len(vectors), bool)
    for k, vector in enumerate(vectors):
        for _ in range(2):  # the second pass removes the rounding error of the first
            vector = vector - basis[:k] @ vector @ basis[:k]
        kept[k] = vector @ vector > _COLLINEAR * total[k] > 0
        if kept[k]:
            basis[k] = vector / np.linalg.norm(vector)
    return kept


def slopes_of_last(cross: Array, total: Array) -> tuple[Array, Array]:
    """From cross-products, regress the last column on the others; also mask the columns kept."""
    root, kept = inverse_root(cross[..., :-1, :-1], total)
    return (transpose(root) @ root @ cross[..., :-1, -1:])[..., 0], kept


def _invert_lower(lower: Array) -> Array:
    """Invert lower triangular matrices; large ones by halves, which saves most of the work."""
    size, half = lower.shape[-1], lower.shape[-1] // 2
    if size <= 48:
        return 1 / lower if size == 1 else np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    inverse[..., :half, :half] = first = _invert_lower(lower[..., :half, :half])
    inverse[..., half:, half:] = second = _invert_lower(lower[..., half:, half:])
    inverse[..., half:, :half] = -second @ lower[..., half:, :half] @ first
    return inverse


def matrix_power(matrix: Array, power: float) -> Array:
    """Raise symmetric matrices of order one to a power, with zero where they are singular."""
    values, vectors = np.linalg.eigh(matrix)
    positive = values > _COLLINEAR
    powers = np.where(positive, values, 1) ** power * positive
    return (vectors * powers[..., None, :]) @ transpose(vectors)


def zero_below(values: Array, floor: Array | float) -> Array:
    return np.where(abs(values) < floor, 0, values)
