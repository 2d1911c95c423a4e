"""patsy's codings of a factor: the order of its levels, its reference and its contrasts."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, position_of
from clusterrct.errors import DesignError, _first_few, _unknown, refusal
from clusterrct.notes import Masked


def in_order(levels: Levels, order: list[Any] | None, name: str) -> Levels:
    """Apply the ``levels=`` of ``C()``."""
    if order is None:
        return levels
    if absent := [label for label in levels.labels if label not in order]:
        text, shown = "The levels= of {name!r} leave out {absent}.", _first_few(absent)
        absentees = Masked(shown, "some of its values")  # the factor may be the block
        raise refusal("unlisted_levels", text, "Add them.", name=name, absent=absentees)
    rank = np.argsort(np.argsort([order.index(label) for label in levels.labels]))
    return Levels(rank[levels.codes], sorted(levels.labels, key=order.index))


def is_reference_coded(contrast: Any) -> bool:
    return contrast is None or contrast is patsy.Treatment or isinstance(contrast, patsy.Treatment)


def reference_position(labels: list[Any], contrast: Any, name: str) -> int | None:
    """Find the level that ``Treatment(reference)`` names, by label or else by position."""
    reference = getattr(contrast, "reference", None)
    if reference is None:
        return None
    position = position_of(reference, labels)
    if position is not None:
        return position
    if isinstance(reference, int) and -len(labels) <= reference < len(labels):
        return reference % len(labels)
    raise _unknown(f"reference level of {name!r}", reference, labels)


def contrast_matrix(
    labels: list[Any], contrast: Any, coding: str, name: str
) -> tuple[Array, list[str]]:
    try:
        coded = code_contrast_matrix(coding == "full", labels, contrast, default=patsy.Treatment)
    except patsy.PatsyError as error:
        raise DesignError(f"Cannot code {name!r} in the formula: {error.message}.") from None
    return coded.matrix.copy(), coded.column_suffixes
