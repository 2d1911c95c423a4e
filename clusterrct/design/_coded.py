"""Covariate columns that are kept as the codes of a factor with many levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy import sparse

from clusterrct._typing import Array


@dataclass(frozen=True, eq=False)
class CodedTerm:
    """Columns that share codes: column c is ``table[c, codes]``, times ``scale`` if there is one.

    The codes are those of a factor or a product of factors; ``scale`` is the term's numeric part.
    """

    codes: Array
    table: Array
    scale: Array | None

    @property
    def n_levels(self) -> int:
        return self.table.shape[1]

    def scaled(self, values: Array) -> Array:
        return values if self.scale is None else values * self.scale

    def take(self, rows: Array | slice) -> CodedTerm:
        scale = None if self.scale is None else self.scale[rows]
        return replace(self, codes=self.codes[rows], scale=scale)


@dataclass(frozen=True, eq=False)
class CodedColumn(NDArrayOperatorsMixin):
    """One column of a term. Indexing, arithmetic and ``np.asarray`` give plain arrays."""

    term: CodedTerm
    position: int

    def __len__(self) -> int:
        return len(self.term.codes)

    def __getitem__(self, rows: Array | slice | int) -> Array:
        values = self.term.table[self.position][self.term.codes[rows]]
        return values if self.term.scale is None else values * self.term.scale[rows]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (x[:] if isinstance(x, CodedColumn) else x for x in inputs)
        return getattr(ufunc, method)(*plain, **options)


Covariate: TypeAlias = Array | CodedColumn


def coded_terms(columns: Sequence[Covariate]) -> dict[CodedTerm, dict[int, int]]:
    """Map each term to its columns: from the position in ``columns`` to that in its table."""
    terms: dict[CodedTerm, dict[int, int]] = {}
    for c, column in enumerate(columns):
        if isinstance(column, CodedColumn):
            terms.setdefault(column.term, {})[c] = column.position
    return terms


def take_rows(columns: Sequence[Covariate], rows: Array | slice) -> list[Covariate]:
    """Keep some rows of each column; coded columns stay coded."""
    taken = {term: term.take(rows) for term in coded_terms(columns)}
    return [
        replace(column, term=taken[column.term])
        if isinstance(column, CodedColumn)
        else column[rows]
        for column in columns
    ]


def sparse_matrix(columns: Sequence[Covariate]) -> sparse.csr_array:
    """Put columns side by side, without the zeros of those that are coded."""
    order = [c for c, column in enumerate(columns) if not isinstance(column, CodedColumn)]
    parts = [sparse.csr_array(np.column_stack([columns[c] for c in order]))] if order else []
    for term, chosen in coded_terms(columns).items():
        part = sparse.csr_array(term.table[list(chosen.values())].T)[term.codes]
        parts.append(part if term.scale is None else part.multiply(term.scale[:, None]))
        order += chosen
    return sparse.csr_array(sparse.hstack(parts, format="csr"))[:, np.argsort(order)]
