"""The columns that statsmodels would build, and their names, without building them early."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from clusterrct import _limits, _sparse
from clusterrct._typing import Array
from clusterrct.design._columns import Column, clean
from clusterrct.design._frames import get_column
from clusterrct.design._labels import levels_of, position_of
from clusterrct.design._model import Model
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula._covariates import covariate_columns
from clusterrct.formula._layout import Layout, Piece
from clusterrct.formula._parse import Factor, Value, required_variables


@dataclass(frozen=True)
class Rows:
    """Rows to predict for: the codes of arm and block, and the covariate columns."""

    arm: Array
    block: Array
    covariates: list[Array]


@dataclass(frozen=True)
class Columns:
    """The public coefficients of a regression. Holds nothing that is row-level."""

    layout: Layout
    model: Model
    factors: dict[str, Factor]
    arms: list[Any]
    blocks: list[Any]  # one label if the formula has no block
    share: Array  # of the weight, by block
    centre: Array  # of each covariate
    kept: Array  # the slopes that were not dropped

    @cached_property
    def pieces(self) -> list[tuple[Piece, Array]]:
        """Each run of coefficients, with the positions of its slopes in the model."""
        n_written = max((piece.stop for piece in self.layout.pieces), default=0)
        added = len(self.model.slopes) - n_written  # the estimator's own come first in the model
        pieces = [(p, added + np.arange(p.start, p.stop)) for p in self.layout.pieces]
        pieces += [(Piece(self.model.slopes[c], c, c + 1), np.array([c])) for c in range(added)]
        pieces = [(piece, slopes[self.kept[slopes]]) for piece, slopes in pieces]
        return [(piece, slopes) for piece, slopes in pieces if len(slopes) or not piece.is_slopes]

    def _arm_columns(self, coding: str) -> list[tuple[str, int]]:
        return [("", 0)] if coding == "none" else self.layout.arm_columns(coding, self.arms)

    def _block_names(self, coding: str) -> list[str]:
        layout = self.layout
        if coding == "none":
            return [""]
        if layout.block_contrast is not None:
            return [layout.block + suffix for suffix in layout.block_contrast[coding][1]]
        if coding == "full":
            return [f"{layout.block}[{label}]" for label in self.blocks]
        others = (x for i, x in enumerate(self.blocks) if i != layout.block_reference)
        return [f"{layout.block}[T.{label}]" for label in others]

    def piece_names(self, piece: Piece, slopes: Array) -> list[str]:
        if piece.is_slopes:
            return [self.model.slopes[c] for c in slopes]
        arms, blocks = (
            [name for name, _ in self._arm_columns(piece.arm)],
            self._block_names(piece.block),
        )
        first, second = (blocks, arms) if piece.block_first else (arms, blocks)
        return [f"{a}:{b}".strip(":") or "Intercept" for b in second for a in first]

    def width(self, piece: Piece, slopes: Array) -> int:
        if piece.is_slopes:
            return len(slopes)
        blocks = {"none": 1, "reduced": len(self.blocks) - 1, "full": len(self.blocks)}[piece.block]
        return len(self._arm_columns(piece.arm)) * blocks

    def arm_coding(self, coding: str) -> tuple[Array, Array]:
        """Return the (arms, columns) coding, and the rows that give its coefficients."""
        identity = np.eye(len(self.arms))
        chosen = identity[[arm for _, arm in self._arm_columns(coding)]]
        if coding == "none":
            return np.ones((len(identity), 1)), chosen
        return chosen.T, chosen - identity[0] * (coding == "reduced")

    def block_coding(self, coding: str) -> tuple[Any, Any]:
        """Return the same for the blocks; sparse when there are many."""
        size, contrast = len(self.blocks), self.layout.block_contrast
        identity, reference = _sparse.identity(size), self.layout.block_reference
        ones = _sparse.like(np.ones((size, 1)), identity)
        if contrast is not None:
            whole = contrast["full"][0]
            if coding != "full":
                whole = np.column_stack([np.ones(size), contrast["reduced"][0]])
            part = {"none": slice(1), "reduced": slice(1, None), "full": slice(None)}[coding]
            inverse = np.linalg.inv(whole)
            inverse[abs(inverse) < 1e-14] = 0
            return _sparse.like(whole[:, part], identity), _sparse.like(inverse[part], identity)
        if coding != "reduced":
            return (identity, identity) if coding == "full" else (ones, identity[[reference]])
        others = identity[np.delete(np.arange(size), reference)]
        return others.T, others - identity[np.full(size - 1, reference)]

    def in_piece_order(self, piece: Piece, n_columns: int) -> Array:
        """Reorder columns in which the arm varies fastest as patsy has them."""
        grid = np.arange(n_columns).reshape(-1, len(self._arm_columns(piece.arm)))
        return (grid.T if piece.block_first else grid).ravel()

    @property
    def has_main_effect(self) -> bool:
        return any(p.arm != "none" and p.block == "none" for p in self.layout.pieces)

    def _parts(self, rows: Rows) -> tuple[Any, Array]:
        """Return the uncentred columns, and what centring takes off them in each arm."""
        model, raw, shifts = self.model, [], []
        for piece, slopes in self.pieces:
            if piece.is_slopes:
                by_arm, mean = model.by_arm[slopes].T, self.centre[model.base[slopes]]
                values = np.column_stack([rows.covariates[c] for c in model.base[slopes]])
                raw.append(sparse.csr_array(by_arm[rows.arm] * values))
                shifts.append((by_arm - by_arm[0]) * mean)
                continue
            arms, blocks = self.arm_coding(piece.arm)[0], self.block_coding(piece.block)[0]
            by_cell = sparse.csr_array(_sparse.kron(blocks, arms))
            order = self.in_piece_order(piece, by_cell.shape[1])
            raw.append(by_cell[rows.block * len(arms) + rows.arm][:, order])
            centred = self.has_main_effect and piece.block != "none"
            shifts.append(centred * np.kron(self.share @ blocks, arms - arms[0])[:, order])
        return _sparse.stack(raw, axis=1), np.hstack(shifts)

    def matrix(self, rows: Rows) -> Array:
        _limits.require(
            len(rows.arm) * sum(self.width(*piece) for piece in self.pieces),
            _limits.MATRIX_ENTRIES,
            "The design matrix would have {} entries",
            "ate, summary(), tidy() and predict() do not need it.",
        )
        raw, shift = self._parts(rows)
        matrix = raw.toarray()
        for arm in range(1, len(shift)):
            matrix[rows.arm == arm] -= shift[arm]
        return matrix

    def predict(self, rows: Rows, params: Array) -> Array:
        raw, shift = self._parts(rows)
        return raw @ params - (shift @ params)[rows.arm]

    def read(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> tuple[Rows, Array]:
        """Evaluate the formula on new data; also return the positions of the complete rows."""
        variables = {name for factor in self.factors.values() for name in factor.variables}
        columns = {name: clean(get_column(frame, name), name) for name in variables}
        needed = required_variables(self.factors.values())
        masks = [mask for name in needed if (mask := columns[name].missing) is not None]
        complete = np.flatnonzero(~np.any([np.zeros(len(frame), bool), *masks], axis=0))
        columns = {name: column.take(complete) for name, column in columns.items()}
        values = {
            n: _restored(f, namespace).evaluate(columns, learn=False)
            for n, f in self.factors.items()
        }

        layout = self.layout
        codes = {name: self._codes(values, name, labels) for name, labels in layout.levels.items()}
        arm = self._codes(values, layout.treatment, self.arms)
        block = self._codes(values, layout.block, self.blocks) if layout.block else 0 * arm
        return Rows(arm, block, covariate_columns(layout.recipes, values, codes)), complete

    def _codes(self, values: Mapping[str, Value], name: str, known: list[Any]) -> Array:
        parts = self.layout.block_factors if name == self.layout.block else [name]
        column = values[parts[0]].columns[0]
        if len(parts) > 1:
            labels = zip(*(values[part].columns[0].series() for part in parts), strict=True)
            column = clean(pd.Series(list(labels)), name)
        return _match(column, known)


def _match(column: Column, known: list[Any]) -> Array:
    levels, position = levels_of(column), {label: i for i, label in enumerate(known)}
    found = [position[x] if x in position else position_of(x, known) for x in levels.labels]
    if unseen := [label for label, i in zip(levels.labels, found, strict=True) if i is None]:
        raise DesignError(
            f"Cannot predict for {_first_few(unseen)} in {column.name!r}: the fit has only "
            f"{_first_few(known)}."
        )
    return np.array(found, dtype=np.intp)[levels.codes]


def _restored(factor: Factor, namespace: Mapping[str, Any]) -> Factor:
    """Find the caller's functions again, which a saved result has only by name."""
    lost = [name for name, value in factor.namespace.items() if value is None]
    if absent := [name for name in lost if name not in namespace]:
        raise DesignError(f"To predict from this saved result, define {_first_few(absent)} again.")
    return replace(factor, namespace=factor.namespace | {name: namespace[name] for name in lost})
