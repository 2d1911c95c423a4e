"""Matrices over the blocks: dense while small, since each sparse operation costs 0.1 ms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from clusterrct._typing import Array

Matrix: TypeAlias = "Array | sparse.csr_array"
DENSE_BLOCKS = 30


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def identity(size: int) -> Matrix:
    return np.eye(size) if size <= DENSE_BLOCKS else sparse.csr_array(sparse.identity(size))


def like(matrix: Matrix, other: Matrix) -> Matrix:
    """Make ``matrix`` sparse or dense as ``other`` is."""
    return sparse.csr_array(matrix) if sparse.issparse(other) else dense(matrix)


def kron(left: Matrix, right: Array) -> Matrix:
    if sparse.issparse(left):
        return sparse.csr_array(sparse.kron(left, right, format="csr"))
    return np.kron(left, right)


def stack(parts: Sequence[Matrix], axis: int) -> Matrix:
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis)
    join = sparse.hstack if axis else sparse.vstack
    return sparse.csr_array(join([sparse.csr_array(part) for part in parts], format="csr"))


def block_diagonal(blocks: Array) -> Matrix:
    """Put (count, size, size) matrices along a diagonal."""
    count, size, _ = blocks.shape
    if count <= DENSE_BLOCKS:
        return (np.eye(count)[:, None, :, None] * blocks[:, :, None]).reshape(count * size, -1)
    steps = np.arange(count + 1)
    return sparse.bsr_array((blocks, steps[:-1], steps)).tocsr()
