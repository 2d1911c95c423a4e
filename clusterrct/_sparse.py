"""Matrices over the blocks: dense while small, since each sparse operation costs 0.1 ms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from clusterrct._typing import Array

DENSE_BLOCKS = 30


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def identity(size: int) -> Any:
    return np.eye(size) if size <= DENSE_BLOCKS else sparse.csr_array(sparse.identity(size))


def like(matrix: Any, other: Any) -> Any:
    """Make ``matrix`` sparse or dense as ``other`` is."""
    return sparse.csr_array(matrix) if sparse.issparse(other) else dense(matrix)


def kron(left: Any, right: Array) -> Any:
    if sparse.issparse(left):
        return sparse.csr_array(sparse.kron(left, right, format="csr"))
    return np.kron(left, right)


def stack(parts: Sequence[Any], axis: int) -> Any:
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis)
    join = sparse.hstack if axis else sparse.vstack
    return sparse.csr_array(join([sparse.csr_array(part) for part in parts], format="csr"))


def block_diagonal(blocks: Array) -> Any:
    """Put (count, size, size) matrices along a diagonal."""
    count, size, _ = blocks.shape
    if count <= DENSE_BLOCKS:
        return (np.eye(count)[:, None, :, None] * blocks[:, :, None]).reshape(count * size, -1)
    steps = np.arange(count + 1)
    return sparse.bsr_array((blocks, steps[:-1], steps)).tocsr()
