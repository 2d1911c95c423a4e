"""Reduce a column of any dtype to plain numbers, or to codes and labels."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _count, _first_few

_NUMBER = (numbers.Real, decimal.Decimal, np.bool_)
_FOR_LABELLED = " If they label numbers in a file, read it with value_labels='codes'."
_FOR_GRADES = (
    " Grades need an order for the win probability: number them, or in Python make them an "
    "ordered Categorical."
)


@dataclass(frozen=True)
class Column:
    """Numbers or booleans; or, when there are ``labels``, codes into them."""

    name: str
    values: Array
    missing: Array | None = None
    labels: list[Any] | None = None
    declared: bool = False  # the caller made it a Categorical
    exact_below: float = np.inf  # from here on, the floats it came in skip whole numbers
    value_labels: Mapping[str, str] | None = None  # what the file calls the numbers
    ordered: bool = False  # that Categorical's labels are in order

    @property
    def known(self) -> Array:
        """True for the rows that have a value."""
        return np.ones(len(self.values), bool) if self.missing is None else ~self.missing

    def take(self, rows: Array | None) -> Column:
        """Keep the rows at these positions; None keeps all."""
        if rows is None:
            return self
        missing = None if self.missing is None else _any_or_none(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)

    def used_labels(self) -> list[Any]:
        """List the labels that some row has."""
        codes = self.values if self.missing is None else self.values[~self.missing]
        labels = self.labels or []
        return [labels[code] for code in np.flatnonzero(np.bincount(codes))]

    def stray_text(self) -> list[Any]:
        """List the labels in use that do not spell a number."""
        return [label for label in self.used_labels() if _spelt_number(label) is None]

    @property
    def is_graded(self) -> bool:
        """Whether the values are words in a declared order, and not numbers with stray text."""
        words = self.ordered and not any(isinstance(x, _NUMBER) for x in self.labels or ())
        return words and bool(self.stray_text())

    @property
    def is_reordered(self) -> bool:
        """Whether the values are numbers whose declared order is not their own."""
        if not self.ordered or self.stray_text():
            return False
        values = [_spelt_number(label) or 0 for label in self.used_labels()]
        return values != sorted(values)

    def ranks(self) -> Column:
        """Number the labels from 0, in their order."""
        return Column(self.name, self.values, self.missing)

    def as_numbers(self, role: str) -> Column:
        """Read numbers stored as text, and refuse any other text."""
        if self.labels is None:
            return self
        if stray := self.stray_text():
            if isinstance(stray[0], timedelta):
                raise DesignError(
                    f"The {role} {self.name!r} holds durations. Give them a unit, as with "
                    f"data[{self.name!r}] / pd.Timedelta(days=1)."
                )
            raise DesignError(
                f"The {role} {self.name!r} must be numeric but holds {_first_few(stray)}. "
                "Recode these values as numbers, or as missing."
                + (_FOR_LABELLED if self.declared else "")
                + (_FOR_GRADES if role == "outcome" and not self.ordered else "")
            )
        parsed = np.array([_spelt_number(label) or 0 for label in self.labels] + [0])
        return Column(self.name, parsed[self.values], self.missing)

    def floats(self, role: str) -> Array:
        """Return finite floats, with NaN where a value is missing."""
        values = self.as_numbers(role).values.astype(float, copy=False)
        if self.missing is not None:
            values = np.where(self.missing, np.nan, values)
        if not _all_finite(values) and (infinite := np.isinf(values)).any():
            raise DesignError(
                f"The {role} {self.name!r} is infinite in {_count(infinite.sum(), 'row')}. "
                "Correct these values or set them to missing."
            )
        return values

    def series(self) -> pd.Series:
        """Return the column as an expression in a formula should see it."""
        values: Any = self.values
        if self.labels is not None:
            values = pd.Categorical.from_codes(values, pd.Index(self.labels, tupleize_cols=False))
            values = values.as_ordered() if self.declared else np.asarray(values)
        elif self.missing is not None:
            values = np.where(self.missing, np.nan, values)
        return pd.Series(values, name=self.name, copy=True)


def clean(values: Any, name: str) -> Column:
    """Make a Column from a Series or a one-dimensional array."""
    column, dtype = _reduced(values, name), values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if dtype.kind == "f":
        digits = {2: 11, 4: 24}.get(getattr(dtype, "itemsize", 8), 53)
        column = replace(column, exact_below=2.0**digits)
    labels = getattr(values, "attrs", {}).get("value_labels")
    return replace(column, value_labels=labels.get(name)) if isinstance(labels, dict) else column


def _reduced(values: Any, name: str) -> Column:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        array = values.array if isinstance(values, pd.Series) else values
        column = _labelled(name, array.codes.astype(np.intp), array.categories.tolist(), True)
        return replace(column, ordered=bool(dtype.ordered))
    if dtype.kind == "f":
        plain = isinstance(dtype, np.dtype)
        floats = np.asarray(values, float) if plain else values.to_numpy(float, na_value=np.nan)
        return Column(name, floats, None if _all_finite(floats) else _any_or_none(np.isnan(floats)))
    if dtype.kind in "iub":
        # Narrow integers would overflow in an expression such as I(x**2).
        wide = dtype.kind == "u" and dtype.itemsize == 8
        target = bool if dtype.kind == "b" else np.uint64 if wide else np.int64
        if isinstance(dtype, np.dtype):
            return Column(name, np.asarray(values, target))
        filled = values.to_numpy(target, na_value=False if target is bool else 0)
        return Column(name, filled, _any_or_none(np.asarray(pd.isna(values))))
    try:
        codes, uniques = pd.factorize(values)
    except TypeError as error:
        raise DesignError(f"{name!r} must hold one number or label in each row.") from error
    labels = uniques.tolist()
    if all(isinstance(label, _NUMBER) for label in labels):
        exact = all(isinstance(label, (numbers.Integral, np.bool_)) for label in labels)
        table = np.array([*labels, False], dtype=None if exact else float)
        if not exact or table.dtype.kind in "iub":
            return Column(name, table[codes], _any_or_none(codes < 0))
    order = _sort_order(labels)
    rank = np.append(np.argsort(order), -1).astype(np.intp)
    return _labelled(name, rank[codes], [labels[i] for i in order], False)


def _labelled(name: str, codes: Array, labels: list[Any], declared: bool) -> Column:
    blank = [i for i, label in enumerate(labels) if isinstance(label, str) and not label.strip()]
    if blank:
        codes = np.where(np.isin(codes, blank), -1, codes)
    return Column(name, codes, _any_or_none(codes < 0), labels, declared)


def _sort_order(labels: list[Any]) -> list[int]:
    try:
        return sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        return sorted(range(len(labels)), key=lambda i: str(labels[i]))


def _spelt_number(label: Any) -> float | None:
    if isinstance(label, _NUMBER):
        return int(label) if isinstance(label, (bool, int)) and abs(label) < 2**63 else float(label)
    if not isinstance(label, str) or "_" in label:
        return None
    try:
        number = float(label)
    except ValueError:
        return None
    if not np.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _all_finite(values: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()))


def _any_or_none(mask: Array) -> Array | None:
    return mask if mask.any() else None
