"""Baseline variables of any kind as columns of numbers without gaps."""

from __future__ import annotations

import keyword
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import get_column
from clusterrct.data._labels import Levels, identify, identify_known
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.numerics import _limits

_MOST_NUMBERS = 20  # among the levels of a text column, as in grades "K", "1", ..., "12"


@dataclass(frozen=True)
class Predictor:
    """One column of numbers, and the term of a formula that gives it."""

    source: str
    name: str
    term: str
    values: Array


def named_columns(frame: pd.DataFrame, names: str | Iterable[Hashable], role: str) -> list[Column]:
    """Fetch the columns that the argument ``role`` lists, each once."""
    names = [names] if isinstance(names, str) else names
    given = list(names) if isinstance(names, Iterable) else []
    if not given or not all(isinstance(name, Hashable) for name in given):
        raise DesignError(f"{role}= takes the names of one or more columns of the data.")
    return [clean(get_column(frame, name), str(name)) for name in dict.fromkeys(given)]


def known_groups(parts: Sequence[pd.Series], role: str) -> tuple[Array, list[Column], Levels]:
    """Return the positions of the rows that have every id, their ids, and their groups."""
    ids = [clean(part, str(part.name)) for part in parts]
    rows = np.flatnonzero(np.all([column.known for column in ids], axis=0))
    if not len(rows):
        raise DesignError(f"No row has a known {role}.")
    ids = [column.take(rows) for column in ids]
    return rows, ids, identify(ids, role)


def refuse_roles(candidates: Sequence[Column], roles: Iterable[Hashable]) -> None:
    taken = {str(name) for name in roles}
    if wrong := [column.name for column in candidates if column.name in taken]:
        raise refusal(
            "candidate_has_role",
            "The outcome, treatment, cluster and block cannot be candidates: {names}.",
            "List only variables measured before randomization.",
            names=_first_few(wrong),
        )


def predictors(columns: Sequence[Column]) -> list[Predictor]:
    """Give text an indicator for each level, and fill gaps with the mean beside an indicator.

    Neither the arm nor the outcome enters, so the columns are still baseline variables (Zhao
    and Ding's missingness-indicator method). Constant columns are left out.
    """
    made: list[Predictor] = []
    for column in columns:
        if column.missing is not None and column.missing.all():
            continue
        made += _indicators(column) if _is_text(column) else [_filled(column)]
        if column.missing is not None:
            name, term = f"{column.name}[missing]", f"I(1 * {_quoted(column.name)}.isna())"
            made.append(Predictor(column.name, name, term, column.missing * 1.0))
        check_width(len(made), len(column.values))
    return [predictor for predictor in made if np.ptp(predictor.values) > 0]


def as_factor(column: Column) -> Column:
    """Declare a column's values to be levels, even if they are numbers."""
    levels = identify_known(column, "predictor")
    return Column(column.name, levels.codes, column.missing, levels.labels, declared=True)


def _is_text(column: Column) -> bool:
    """Many numbers and a few words, such as "n/a", are not levels: reading them names the words."""
    if column.labels is None or column.declared:
        return column.declared
    words = len(column.stray_text())
    return words > 0 and len(column.used_labels()) - words <= max(_MOST_NUMBERS, words)


def check_width(width: int, n_rows: int) -> None:
    what, remedy = "The predictors have {}", "Use fewer, or merge the levels of text columns."
    _limits.require(width, _limits.COVARIATE_COLUMNS, what + " columns", remedy)
    _limits.require(width * n_rows, _limits.MATRIX_ENTRIES, what + " values", remedy)


def _quoted(name: str) -> str:
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain else f"Q({name!r})"


def _filled(column: Column) -> Predictor:
    values, term = column.floats("predictor"), _quoted(column.name)
    if column.labels is not None or column.values.dtype == bool:
        term += ".astype('float')"
    if column.missing is not None:
        mean = _short_mean(values[~column.missing])
        values, term = np.where(column.missing, mean, values), f"{term}.fillna({mean!r})"
    return Predictor(column.name, column.name, term, values)


def _short_mean(values: Array) -> float:
    """Round the mean to about a thousandth of the range, so that a formula can spell it."""
    if np.ptp(values) == 0:
        return float(values[0])
    return round(float(np.sort(values).mean()), 3 - int(np.floor(np.log10(np.ptp(values)))))


def _indicators(column: Column) -> list[Predictor]:
    name, levels = column.name, identify_known(column, "predictor")
    if not all(isinstance(label, (str, int, float)) for label in levels.labels):
        text = "{name!r} holds neither numbers nor text, but values such as {example}."
        advice = "Convert it: dates to a number of days, ranges with .astype(str)."
        raise refusal("odd_predictor", text, advice, name=name, example=levels.labels[0])
    remedy = "If it holds numbers, convert it with pd.to_numeric; otherwise merge levels."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{name!r} has {{}} levels", remedy)
    indicators, variable = [], _quoted(name)
    for code in range(int(len(levels) == 2), len(levels)):
        label = levels.labels[code]
        test = f"{variable} == {label!r}"
        if column.missing is not None:  # a formula keeps the rows of a term that calls notna()
            test = f"{variable}.notna() & ({test})"
        values = (levels.codes == code) * 1.0
        indicators.append(Predictor(name, f"{name}[{label}]", f"I(1 * ({test}))", values))
    return indicators
