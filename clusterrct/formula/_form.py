"""Tell from a formula's columns of arms and blocks which of the three forms it has."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.errors import DesignError
from clusterrct.formula._layout import Layout, Piece

# Which of (the constant, the differences between levels) a coding spans.
_SPANS = {"none": [False], "reduced": [True], "full": [False, True]}


def find_form(pieces: list[Piece], layout: Layout, n_arms: int) -> tuple[str, list[Piece]]:
    """Return the form, and the pieces with the coefficients of any 0/1 columns worked out."""
    if layout.dummies:
        return _form_with_dummies(pieces, layout, n_arms)
    cells = [piece for piece in pieces if not piece.is_slopes]
    covered = {pair for p in cells for pair in itertools.product(_SPANS[p.arm], _SPANS[p.block])}
    pooled = {(False, False), (True, False)}
    if covered == pooled:
        return POOLED, pieces
    if covered == pooled | {(False, True)}:
        return ADDITIVE, pieces
    if len(covered) == 4:
        return SATURATED, pieces
    raise _unknown_form(layout)


def _unknown_form(layout: Layout) -> DesignError:
    treatment, block = layout.treatment, layout.block or "block"
    return DesignError(
        "The formula must give each arm, and each block if it has blocks, its own mean. Keep the "
        f"intercept and the main effects: write 'y ~ {treatment}', 'y ~ {treatment} + {block}', "
        f"'y ~ {treatment}*{block}' or 'y ~ 0 + {block} + {treatment}:{block}', and add "
        f"covariates as '+ x' or '+ {treatment}*x'."
    )


def _form_with_dummies(pieces: list[Piece], layout: Layout, n_arms: int) -> tuple[str, list[Piece]]:
    level, inverse = _basis(pieces, False, n_arms)
    differences, block_inverse = _basis(pieces, True, n_arms)
    additive = differences.shape[1] == 1 and np.ptp(differences) == 0
    if inverse is None or len(np.unique(level, axis=0)) < n_arms:
        raise _unknown_form(layout)
    if level.shape[1] < n_arms and differences.size and not additive:
        raise _partly_crossed(layout)
    if differences.size and differences.shape[1] < n_arms and not additive:
        raise _unknown_form(layout)
    if differences.size and block_inverse is None:
        raise _unknown_form(layout)
    solved = list(pieces)
    for i, piece in enumerate(pieces):
        if piece.dummies is None:
            continue
        found = [part[i] for part in (inverse, block_inverse) if part and i in part]
        rows = found[0]
        if not additive and not all(np.array_equal(rows, other) for other in found):
            raise _unknown_form(layout)
        solved[i] = replace(piece, dummies=replace(piece.dummies, inverse=rows))
    return ADDITIVE if additive else SATURATED if differences.size else POOLED, solved


def _basis(
    pieces: list[Piece], between_blocks: bool, n_arms: int
) -> tuple[Array, dict[int, Array] | None]:
    """Gather the arms' columns that multiply the constant, or the differences between blocks.

    If they are independent and span the constant, also return each piece's rows of an inverse.
    With fewer columns than arms, it reads the coefficients off the first arms that suffice.
    """
    chosen = {
        i: piece.dummies.values
        for i, piece in enumerate(pieces)
        if piece.dummies is not None and between_blocks in _SPANS[piece.block]
    }
    columns = np.hstack([np.zeros((n_arms, 0)), *chosen.values()])
    first = _independent_rows(columns)
    if len(first) < max(1, columns.shape[1]) or not _spans(columns, np.ones((n_arms, 1))):
        return columns, None
    inverse = np.zeros(columns.T.shape)
    inverse[:, first] = np.linalg.inv(columns[first]).round(12)
    cuts = np.cumsum([values.shape[1] for values in chosen.values()])[:-1]
    return columns, dict(zip(chosen, np.split(inverse, cuts), strict=True))


def _independent_rows(matrix: Array) -> list[int]:
    rows: list[int] = []
    for row in range(len(matrix) if matrix.size else 0):
        if np.linalg.matrix_rank(matrix[[*rows, row]]) > len(rows):
            rows.append(row)
    return rows


def _spans(columns: Array, others: Array) -> bool:
    return len(_independent_rows(np.hstack([columns, others]))) == len(_independent_rows(columns))


def factorial_coding(pieces: list[Piece], layout: Layout, by_arm: Array) -> Array | None:
    """Return `Model.factorial`: the arms' columns less the control's, if there are too few."""
    if not layout.dummies:
        return None
    level = _basis(pieces, False, by_arm.shape[1])[0]
    if level.shape[1] == len(level):
        return None
    if not _spans(level, by_arm.T):  # centring such a covariate would change the model
        raise _partly_crossed(layout)
    effects = level - level[0]
    return effects[:, _independent_rows(effects.T)]


def _partly_crossed(layout: Layout) -> DesignError:
    return DesignError(
        "The formula leaves out terms of the treatments, and this regression needs each arm's own "
        f"mean: write them as '{layout.treatment}'. For the regression as typed, name one at a "
        f'time: treatment="{next(iter(layout.dummies))}".'
    )
