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
    if inverse is None and level.shape[1] < n_arms and "*" in layout.treatment:
        first = next(iter(layout.dummies))
        raise DesignError(
            f"The treatments are given together in some arms, and each of the {n_arms} arms needs "
            f"its own mean: write 'y ~ {layout.treatment[1:-1]}'. For the regression as typed, "
            f'which takes the effects to add up, name one at a time: treatment="{first}".'
        )
    additive = differences.shape[1] == 1 and np.ptp(differences) == 0
    if inverse is None or (differences.size and block_inverse is None and not additive):
        raise _unknown_form(layout)
    solved = list(pieces)
    for i, piece in enumerate(pieces):
        if piece.dummies is None:
            continue
        found = [part[i] for part in (inverse, block_inverse) if part and i in part]
        rows = found[0] if found else np.eye(n_arms)[:1]  # any arm tells additive blocks apart
        if not all(np.array_equal(rows, other) for other in found):
            raise _unknown_form(layout)
        solved[i] = replace(piece, dummies=replace(piece.dummies, inverse=rows))
    return ADDITIVE if additive else SATURATED if differences.size else POOLED, solved


def _basis(
    pieces: list[Piece], between_blocks: bool, n_arms: int
) -> tuple[Array, dict[int, Array] | None]:
    """Gather the arms' columns that multiply the constant, or the differences between blocks.

    If they are a basis, also return each piece's rows of the inverse.
    """
    chosen = {
        i: piece.dummies.values
        for i, piece in enumerate(pieces)
        if piece.dummies is not None and between_blocks in _SPANS[piece.block]
    }
    columns = np.hstack([np.zeros((n_arms, 0)), *chosen.values()])
    if columns.shape[1] != n_arms or np.linalg.matrix_rank(columns) < n_arms:
        return columns, None
    cuts = np.cumsum([values.shape[1] for values in chosen.values()])[:-1]
    return columns, dict(zip(chosen, np.split(np.linalg.inv(columns).round(12), cuts), strict=True))
