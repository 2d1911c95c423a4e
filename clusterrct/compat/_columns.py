"""The columns that statsmodels would build, and their names, without building them early."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.data._frames import get_column
from clusterrct.design._coded import Covariate, sparse_matrix, take_rows
from clusterrct.design._model import POOLED, Model
from clusterrct.errors import _first_few, _warn
from clusterrct.formula._layout import Layout, Piece, Split
from clusterrct.formula._parse import Factor
from clusterrct.formula._reapply import arm_codes, covariates, level_codes, reapply, uses_other_rows
from clusterrct.notes import Note
from clusterrct.numerics import _limits, _sparse

MAIN, CROSSED = 1, 2
_RUN = 2_000_000


@dataclass(frozen=True)
class Rows:
    """Rows to predict for: the codes of arm and block, and the covariate columns."""

    arm: Array
    block: Array
    covariates: Sequence[Covariate]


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

    def _arm_names(self, piece: Piece) -> list[tuple[str, str]]:
        """Name the piece's columns of arms: what stands before and after the block's part."""
        if piece.dummies is not None:
            return piece.dummies.names
        if piece.arm == "none":
            return [("", "")]
        names = [name for name, _ in self.layout.arm_columns(piece.arm, self.arms)]
        return [("", name) if piece.block_first else (name, "") for name in names]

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
        if piece.split is not None:
            return list(itertools.compress(piece.split.names, self._shown(piece, piece.split)))
        return self._cell_names(piece)

    def _cell_names(self, piece: Piece) -> list[str]:
        arms, blocks = self._arm_names(piece), self._block_names(piece.block)
        parts = [(before, block, after) for block in blocks for before, after in arms]
        names = [":".join(filter(None, part)) or "Intercept" for part in parts]
        return [names[i] for i in self.in_piece_order(piece, len(names)).tolist()]

    def _shown(self, piece: Piece, split: Split) -> Array:
        """Mark the coefficients of a split piece whose slopes were not dropped."""
        added = len(self.model.slopes) - max(p.stop for p in self.layout.pieces)
        shown = split.first.copy()
        shown[~split.first] = self.kept[added + piece.start : added + piece.stop]
        return shown

    def split_matrix(self, piece: Piece, split: Split) -> Array:
        """Write a split piece's coefficients in terms of its cell coefficients, then its slopes."""
        cells = pd.Index(self._cell_names(piece)).get_indexer(split.cells)
        shown = self._shown(piece, split)
        on_cells = np.eye(cells.max() + 1)[cells] * split.load[:, None]
        return np.hstack([on_cells[shown], np.eye(shown.sum())[:, ~split.first[shown]]])

    def width(self, piece: Piece, slopes: Array) -> int:
        if piece.is_slopes:
            return len(slopes)
        blocks = {"none": 1, "reduced": len(self.blocks) - 1, "full": len(self.blocks)}[piece.block]
        return len(self._arm_names(piece)) * blocks + len(slopes)

    def arm_coding(self, piece: Piece) -> tuple[Array, Array]:
        """Return the (arms, columns) coding, and the rows that give its coefficients."""
        if piece.dummies is not None:
            return piece.dummies.values, piece.dummies.inverse
        identity = np.eye(len(self.arms))
        if piece.arm == "none":
            return np.ones((len(identity), 1)), identity[:1]
        chosen = identity[[arm for _, arm in self.layout.arm_columns(piece.arm, self.arms)]]
        return chosen.T, chosen - identity[0] * (piece.arm == "reduced")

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
        grid = np.arange(n_columns).reshape(-1, len(self._arm_names(piece)))
        return (grid.T if piece.block_first else grid).ravel()

    @cached_property
    def roles(self) -> Array:
        """What each coefficient is: a `MAIN` effect, a `CROSSED` one, or 0 for neither."""
        crossed = np.ptp(self.model.by_arm, axis=1) > 0
        parts = []
        for piece, slopes in self.pieces:
            role = (
                0
                if piece.arm == "none"
                else CROSSED
                if piece.split or piece.block != "none"
                else MAIN
            )
            parts.append(
                crossed[slopes] * CROSSED if piece.is_slopes else [role] * self.width(piece, slopes)
            )
        return np.concatenate(parts)

    def main_effects(self) -> Array:
        """Return the (arms, coefficients) values of the treatment's own columns in each arm."""
        coding = np.zeros((len(self.arms), len(self.roles)))
        main = [p for p, _ in self.pieces if p.arm != "none" and p.block == "none" and not p.split]
        coding[:, self.roles == MAIN] = np.hstack(
            [coding[:, :0], *(self.arm_coding(p)[0] for p in main)]
        )
        return coding

    def _parts(self, rows: Rows) -> tuple[Any, Array]:
        """Return the uncentred columns, and what centring takes off them in each arm."""
        raw, shifts = [], []
        for piece, slopes in self.pieces:
            parts = [] if piece.is_slopes else [self._cell_part(piece, rows)]
            parts += [self._slope_part(slopes, rows)] if len(slopes) else []
            columns = _sparse.stack([p[0] for p in parts], 1)
            shift = np.hstack([p[1] for p in parts])
            if piece.split is not None:
                inverse = np.linalg.inv(self.split_matrix(piece, piece.split))
                columns, shift = columns @ sparse.csr_array(inverse), shift @ inverse
            raw.append(columns)
            shifts.append(shift * self.layout.center)
        return _sparse.stack(raw, axis=1), np.hstack(shifts)

    def _slope_part(self, slopes: Array, rows: Rows) -> tuple[sparse.csr_array, Array]:
        by_arm, base = self.model.by_arm[slopes].T, self.model.base[slopes]
        values = sparse_matrix([rows.covariates[c] for c in base])
        values.data *= by_arm[np.repeat(rows.arm, np.diff(values.indptr)), values.indices]
        return values, (by_arm - by_arm[0]) * self.centre[base]

    def _cell_part(self, piece: Piece, rows: Rows) -> tuple[sparse.csr_array, Array]:
        arms, blocks = self.arm_coding(piece)[0], self.block_coding(piece.block)[0]
        by_cell = sparse.csr_array(_sparse.kron(blocks, arms))
        order = self.in_piece_order(piece, by_cell.shape[1])
        centred = (self.roles == MAIN).any() and piece.block != "none"
        shift = centred * np.kron(self.share @ blocks, arms - arms[0])
        return by_cell[rows.block * len(arms) + rows.arm][:, order], shift[:, order]

    def matrix(self, rows: Rows) -> Array:
        size = len(rows.arm) * len(self.roles)
        remedy = "ate, summary(), tidy() and predict() do not need it."
        what = "The design matrix would have {} entries"
        _limits.require(size, _limits.MATRIX_ENTRIES, what, remedy)
        _limits.require_memory(size, "The design matrix", remedy)
        matrix = np.empty((len(rows.arm), len(self.roles)))
        for some, raw, shift in self._runs(rows):
            matrix[some] = raw.toarray() - shift[rows.arm[some]]
        return matrix

    def predict(self, rows: Rows, params: Array) -> Array:
        predicted = np.empty(len(rows.arm))
        for some, raw, shift in self._runs(rows, dense=False):
            predicted[some] = raw @ params - (shift @ params)[rows.arm[some]]
        return predicted

    def _runs(self, rows: Rows, dense: bool = True) -> Iterator[tuple[slice, Any, Array]]:
        """Build the columns for a run of rows at a time, to keep the temporary arrays small."""
        step = 1 + _RUN // (len(self.roles) if dense else 1 + len(self.model.slopes))
        for start in range(0, len(rows.arm), step):
            some = slice(start, start + step)
            part = Rows(rows.arm[some], rows.block[some], take_rows(rows.covariates, some))
            yield some, *self._parts(part)

    def read(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> tuple[Rows, Array]:
        """Evaluate the formula on new data; also return the positions of the complete rows."""
        variables = {name for factor in self.factors.values() for name in factor.variables}
        columns = {name: clean(get_column(frame, name), name) for name in variables}
        layout, (values, complete) = self.layout, reapply(self.factors.values(), columns, namespace)
        arm = arm_codes(layout, values, self.arms)
        blocked = layout.block and self.model.form != POOLED
        block = level_codes(layout, values, layout.block, self.blocks) if blocked else 0 * arm
        if names := uses_other_rows(self.factors.values(), columns, namespace):
            text = "{names} is worked out among the new rows, and not as it was in the fit."
            advice = "Write center(x) or standardize(x), or make the column before the fit."
            _warn(Note("across_rows", text, advice, names=_first_few(names)))
        return Rows(arm, block, covariates(layout, layout.recipes, values)), complete
