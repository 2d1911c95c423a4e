"""Build the covariate columns of a formula's terms."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._coded import CodedColumn, CodedTerm, Covariate
from clusterrct.formula._layout import Recipe
from clusterrct.formula._parse import Value

MANY_COLUMNS = 8  # factors that give a term this many columns stay as codes


def covariate_columns(
    recipes: list[Recipe], values: Mapping[str, Value], codes: Mapping[str, Array]
) -> list[Covariate]:
    """Multiply out the covariate columns from evaluated factors and level codes."""
    # Columns can share codes when they differ only in the values that their factors' levels take.
    alike: dict[tuple[tuple[str, int | None], ...], list[int]] = {}
    for c, recipe in enumerate(recipes):
        key = tuple((name, None if name in codes else how) for name, how in recipe)
        alike.setdefault(key, []).append(c)
    columns: dict[int, Covariate] = {}
    for key, members in alike.items():
        numbers = [values[name].columns[i].floats("covariate") for name, i in key if i is not None]
        scale = math.prod(numbers[1:], start=numbers[0]) if numbers else None
        factors = [name for name, i in key if i is None]
        if scale is not None and not factors:
            columns[members[0]] = scale
            continue
        tables = [np.array([dict(recipes[c])[name] for c in members]) for name in factors]
        term = _product([codes[name] for name in factors], tables, scale)
        for position, c in enumerate(members):
            column = CodedColumn(term, position)
            columns[c] = column if len(members) >= MANY_COLUMNS else column[:]
    return [columns[c] for c in range(len(recipes))]


def _product(codes: list[Array], tables: list[Array], scale: Array | None) -> CodedTerm:
    """Cross factors, each with a (columns, levels) table, into one."""
    code, table = codes[0], tables[0]
    for other, values in zip(codes[1:], tables[1:], strict=True):
        table = (table[:, :, None] * values[:, None]).reshape(len(table), -1)
        code = code.astype(np.intp) * values.shape[1] + other
        # The combinations in which every column is zero need only one code between them.
        used = table.any(axis=0)
        code = (np.cumsum(used) * used)[code]
        table = np.column_stack([np.zeros(len(table)), table[:, used]])
    return CodedTerm(code.astype(np.intp, copy=False), table, scale)
