"""Evaluate a fitted formula on other rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._labels import levels_of, position_of
from clusterrct.design._coded import Covariate
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula._covariates import covariate_columns
from clusterrct.formula._layout import Layout, Recipe
from clusterrct.formula._parse import Factor, Value, required_variables


def reapply(
    factors: Iterable[Factor], columns: Mapping[str, Column], namespace: Mapping[str, Any]
) -> tuple[dict[str, Value], Array]:
    """Return the factors' values in the rows where all are defined, and those rows' positions."""
    factors, n_rows = list(factors), len(next(iter(columns.values())).values)
    rows = _complete([columns[name] for name in required_variables(factors)], n_rows)
    columns = {name: column.take(rows) for name, column in columns.items()}
    values = {f.name: _restored(f, namespace).evaluate(columns, learn=False) for f in factors}
    defined = _complete(
        [column for value in values.values() for column in value.columns], len(rows)
    )
    for name, value in values.items():
        values[name] = replace(value, columns=[column.take(defined) for column in value.columns])
    return values, rows[defined]


def uses_other_rows(
    factors: Iterable[Factor],
    columns: Mapping[str, Column],
    namespace: Mapping[str, Any],
    others: Mapping[str, Column] | None = None,
) -> list[str]:
    """Name the factors, such as ``I(x - x.mean())``, whose first values change among other rows.

    By default the other rows are the first one again, with other numbers.
    """

    def first_values(factor: Factor, given: Mapping[str, Column]) -> pd.Series:
        value = _restored(factor, namespace).evaluate(given, learn=False)
        return value.columns[0].series().iloc[: min(3, len(columns[factor.variables[0]].values))]

    found = []
    for factor in (factor for factor in factors if not factor.plain and factor.variables):
        mixed = {}
        for name in factor.variables:
            own = columns[name].series()
            rest = others[name].series() if others else _moved(own)
            mixed[name] = clean(pd.concat([own.iloc[:3], rest]), name)
        with suppress(DesignError):  # such as a spline outside its knots, which it remembers
            here, there = first_values(factor, columns), first_values(factor, mixed)
            if {here.dtype.kind, there.dtype.kind} <= {"i", "f"}:  # a value of 1 is one of 1.0
                here, there = here.astype(float), there.astype(float)
                there = there.mask(np.isclose(here, there, rtol=1e-12, atol=0), here)
            if here.astype(str).tolist() != there.astype(str).tolist():
                found.append(factor.name)
    return found


def _moved(column: pd.Series) -> pd.Series:
    again = column.iloc[np.zeros(4, int)]
    return again - np.arange(1, 5) * (1 + abs(again)) if column.dtype.kind in "if" else again


def _complete(columns: list[Column], n_rows: int) -> Array:
    masks = [column.missing for column in columns if column.missing is not None]
    return np.flatnonzero(~np.any([np.zeros(n_rows, bool), *masks], axis=0))


def covariates(
    layout: Layout, recipes: list[Recipe], values: Mapping[str, Value]
) -> list[Covariate]:
    used = {name for recipe in recipes for name, _ in recipe} & set(layout.levels)
    codes = {name: level_codes(layout, values, name, layout.levels[name]) for name in used}
    return covariate_columns(recipes, values, codes)


def arm_codes(layout: Layout, values: Mapping[str, Value], arms: list[Any]) -> Array:
    if not layout.dummies:
        return level_codes(layout, values, layout.treatment, arms)
    given = np.column_stack(
        [values[name].columns[0].floats("treatment") for name in layout.dummies]
    )
    same = (given[:, None] == np.transpose(list(layout.dummies.values()))).all(axis=2)
    if not same.any(axis=1).all():
        raise DesignError(
            f"Cannot predict for other treatments than the fit's: {_first_few(arms)}."
        )
    return same.argmax(axis=1)


def level_codes(layout: Layout, values: Mapping[str, Value], name: str, known: list[Any]) -> Array:
    """Code a factor by the levels that it had in the fit."""
    parts = layout.block_factors if name == layout.block else [name]
    column = values[parts[0]].columns[0]
    if len(parts) > 1:
        labels = zip(*(values[part].columns[0].series() for part in parts), strict=True)
        column = clean(pd.Series(list(labels)), name)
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
