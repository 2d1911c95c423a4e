"""Notice expressions, such as ``x.shift(1)``, whose values depend on which rows were dropped."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from clusterrct.data._columns import Column
from clusterrct.formula._parse import Value
from clusterrct.formula._rows import UsableRows
from clusterrct.notes import Note


def across_rows(data: UsableRows, values: Mapping[str, Value]) -> tuple[list[Note], list[Note]]:
    """Return the notes and the warnings."""
    notes: list[Note] = []
    warnings: list[Note] = []
    for name, factor in data.formula.factors.items() if data.rows is not None else ():
        if factor.plain or not factor.variables:
            continue
        theirs = data.before_dropping(factor)
        if theirs is None or any(column.missing is not None for column in theirs.columns):
            continue
        ours = values[name].columns[0]
        if not _same(ours, theirs.columns[0]):
            # Another centre, scale or set of knots is as good; another row's value is not.
            harmless = bool(factor.memory) or _rescaled(ours, theirs.columns[0])
            note = Note(
                "across_rows",
                "{name!r} is worked out among the rows used, where statsmodels would "
                "include the rows that were dropped.",
                "For its figures, make the column before the fit.",
                name=name,
            )
            (notes if harmless else warnings).append(note)
    return notes, warnings


def _same(one: Column, other: Column) -> bool:
    if one.labels is None and other.labels is None:
        return np.allclose(one.values, other.values, rtol=1e-12, atol=0)
    return np.array_equal(pd.factorize(one.values)[0], pd.factorize(other.values)[0])


def _rescaled(one: Column, other: Column) -> bool:
    if one.labels is not None or other.labels is not None:
        return False
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(one.values, other.values)[0, 1] > 1 - 1e-12)
