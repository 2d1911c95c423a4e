"""Apply the options to the formats that store their own types: Stata, SPSS, SAS, R, Parquet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from clusterrct.data.files._cells import plain, spellings, text_of
from clusterrct.data.files._layout import distinct_names
from clusterrct.data.files._options import Options
from clusterrct.data.files._value_labels import apply_labels, zero_is_control
from clusterrct.numerics import _limits


@dataclass
class Variable:
    """A column as the file stores it, with its description and the labels of its codes."""

    name: str
    values: pd.Series
    label: str | None = None
    value_labels: Mapping[object, str] = field(default_factory=dict)
    single: bool = False  # stored as float32, but handed over as float64


def build_typed(variables: list[Variable], options: Options) -> pd.DataFrame:
    """Make the table, and keep the file's labels in its ``attrs``."""
    kept: list[Variable] = []
    for new in variables:
        if not any(old.name == new.name and old.values.equals(new.values) for old in kept):
            kept.append(new)
    named = dict(zip(distinct_names([variable.name for variable in kept]), kept, strict=True))
    options.check_columns(list(named))
    columns = {name: _column(name, named[name], options) for name in named}
    value_labels = {
        name: {text_of(code): label for code, label in variable.value_labels.items()}
        for name, variable in named.items()
        if 0 < len(variable.value_labels) <= _limits.ARMS and _has_zero(columns[name])
    }
    labels = {name: (variable.label or "").strip() for name, variable in named.items()}
    frame = pd.DataFrame(columns)
    frame.attrs = {"variable_labels": {name: label for name, label in labels.items() if label}}
    # A fit shows these if the column is its treatment. The rest are left out, because pandas
    # copies attrs at every step.
    if unclear := {name: x for name, x in value_labels.items() if not zero_is_control(x)}:
        frame.attrs["value_labels"] = unclear
    return frame


def _has_zero(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool((column == 0).any())


def _column(name: str, variable: Variable, options: Options) -> pd.Series:
    codes = options.missing_in(name)
    codes += [text_of(c) for c, label in variable.value_labels.items() if label.strip() in codes]
    column = variable.values.astype("float32") if variable.single else variable.values
    column = _without_missing(column.reset_index(drop=True), codes).rename(name)
    if name in options.as_text:
        if column.dtype == "float32":  # 1.1, and not 1.100000023841858
            column = column.astype(float).where(column % 1 == 0, column.astype(str).astype(float))
        return column.astype(object).map(text_of, na_action="ignore")
    # Whole numbers that float32 may have rounded keep that type, so that a fit refuses them as ids.
    if variable.single and not ((column.abs() >= 2**24).any() and not (column % 1 > 0).any()):
        column = column.astype(float)
    if variable.value_labels:
        return apply_labels(column, variable.value_labels, options.value_labels)
    return column


def _without_missing(column: pd.Series, codes: list[str]) -> pd.Series:
    """Blank the caller's codes, and empty text, which is how Stata and SPSS store missing text."""
    if column.dtype == object:
        column = column.infer_objects()
        # Integers and flags with gaps arrive as Python objects.
        kind = pd.api.types.infer_dtype(column)
        if column.dtype == object and kind in ("integer", "boolean", "empty"):
            column = column.astype("boolean" if kind == "boolean" else "Int64")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        return column.cat.remove_categories(levels[_declared(levels.to_series(), codes)])
    if codes and isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        column = column.astype("Int64")
    declared = _declared(column, codes)
    return plain(column.mask(declared) if declared.any() else column)


def _declared(column: pd.Series, codes: list[str]) -> pd.Series:
    """Mark the values that are empty text or one of the codes, compared in the column's type."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return column.str.strip().isin(["", *codes])
    if not codes or kind in ("mixed", "unknown-array"):
        return pd.Series(False, column.index)
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna()
    if kind == "decimal":
        return column.astype(float).isin(numbers)
    if column.dtype.kind in "iuf":
        return column.isin(numbers.astype(column.dtype) if kind == "floating" else numbers)
    return column.isin([v for v in column.dropna().unique() if spellings(v) & set(codes)])
