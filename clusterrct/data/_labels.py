"""Number the arms, blocks, clusters and other groups that a column defines."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array
from clusterrct.data._columns import Column, _spelt_number
from clusterrct.data.files._cells import bare, text_of
from clusterrct.data.files._value_labels import zero_is_control
from clusterrct.errors import DesignError, _first_few
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import chunks


@dataclass(frozen=True)
class Levels:
    """A code for each row, and the label of each code. Every label is in use."""

    codes: Array
    labels: list[Any]

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> Array:
        """The number of rows with each label."""
        sizes = np.zeros(len(self.labels))
        np.add.at(sizes, self.codes, 1.0)
        return sizes

    def compact(self) -> Levels:
        """Drop the labels that are not in use."""
        return _compact(self.codes, self.labels)

    def take(self, rows: Array) -> Levels:
        """Keep some rows; levels left empty vanish."""
        return _compact(self.codes[rows], self.labels)

    def indicator(self, code: int) -> Array:
        """Return 1 for the rows with this code, 0 for the rest, and NaN where it is unknown."""
        return np.where(self.codes < 0, np.nan, self.codes == code)

    def index(self, name: str | None = None) -> pd.Index:
        return pd.Index(self.labels, name=name, tupleize_cols=False)

    def named(self, which: ArrayLike) -> str:
        """List the first few labels that a mask picks, for a message."""
        return _first_few([self.labels[code] for code in np.flatnonzero(which)])

    def masked(
        self, which: ArrayLike, shown: str = "the blocks {}", instead: str = "some blocks"
    ) -> Masked:
        """The same as a field of a note, which a report replaces."""
        return Masked(shown.format(self.named(which)), instead)


def levels_of(column: Column) -> Levels:
    """Code a column without missing values, in the order that patsy would."""
    values = column.values
    if column.labels is not None:
        return _compact(values, column.labels)
    if values.dtype == np.int64 and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= len(values):  # counting beats hashing
            return _compact(values - low if low else values, range(low, high + 1))
    codes, uniques = pd.factorize(values, sort=True)
    return Levels(codes, uniques.tolist())


def _compact(codes: Array, labels: Sequence[Any]) -> Levels:
    used = np.zeros(len(labels), bool)
    used[codes] = True
    if used.all():
        return Levels(codes, list(labels))
    return Levels((np.cumsum(used) - 1)[codes], [labels[i] for i in np.flatnonzero(used).tolist()])


def identify(columns: Sequence[Column], role: str) -> Levels:
    """Code the groups that one or more id columns define, refusing ids that may be damaged."""
    parts = [levels_of(column) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        if column.labels is not None:
            refuse_lookalikes(part.labels, column.name, role)
        if column.values.dtype.kind == "f" or column.exact_below < np.inf:
            _refuse_rounded(part.labels, column, role)
    if len(parts) == 1:
        return parts[0]
    codes = parts[0].codes
    for part in parts[1:]:
        codes = pd.factorize(codes * len(part) + part.codes, sort=True)[0]
    first = np.unique(codes, return_index=True)[1]
    labels = [[part.labels[code] for code in part.codes[first]] for part in parts]
    return Levels(codes, list(zip(*labels, strict=True)))


def _refuse_rounded(ids: list[float], column: Column, role: str) -> None:
    largest = max(map(abs, ids), default=0)
    if largest >= 2**53:
        raise DesignError(
            f"The {role} ids in {column.name!r} are infinite, or floats too large to keep "
            "all their digits. Read the column as text or as integers."
        )
    if largest >= column.exact_below:
        raise DesignError(
            f"The {role} ids in {column.name!r} reach {largest:,.0f}, but are stored as floats "
            f"that are exact only up to {column.exact_below:,.0f}, so different ids may have "
            "become equal. Make them again from their source, as integers or text (in Stata, long "
            "or double). If you have checked that none merged, convert them to integers or text."
        )


def identify_known(column: Column, role: str) -> Levels:
    """Code a column that may have missing values, which get the code -1."""
    if column.missing is None:
        return identify([column], role)
    known = np.flatnonzero(~column.missing)
    levels, codes = identify([column.take(known)], role), np.full(len(column.values), -1)
    codes[known] = levels.codes
    return Levels(codes, levels.labels)


def lookalikes(labels: Sequence[Any]) -> list[Any]:
    """List the labels that differ from another only in case, spaces, a final stop or type."""
    seen: dict[str, list[Any]] = {}
    for label in labels:
        seen.setdefault(bare(label), []).append(label)
    return [label for group in seen.values() if len(group) > 1 for label in group]


def refuse_lookalikes(labels: Sequence[object], name: str, role: str) -> None:
    """Raise if two labels may be one label typed in two ways."""
    if alike := lookalikes(labels):
        raise DesignError(
            f"The {role} column {name!r} has labels that differ only in case, spaces, a final full "
            f"stop or type: {_first_few(alike, 6)}. If they are the same, spell them one way; if "
            "not, give them distinct labels."
        )


def notes_on_control(column: Column, arms: Sequence[object]) -> list[Note]:
    """Show the file's labels of a treatment if they do not bear out that 0 is its control."""
    known = column.value_labels or {}
    labels = {code: known[code] for code in map(text_of, arms) if code in known}
    if not labels or text_of(arms[0]) != "0" or zero_is_control(labels):
        return []
    text = "The arm coded 0 in {name!r} was taken as the control. The file labels the arms {arms}."
    advice = "Confirm it with control=0, or give the code of the control arm."
    shown = ", ".join(f"{code} = {label!r}" for code, label in labels.items())
    return [Note("control_in_doubt", text, advice, name=column.name, arms=shown)]


def by_group(values: Array, groups: Levels) -> tuple[Array, Array]:
    """Return one value for each group, and a mask of the groups in which the value varies."""
    chosen = np.empty(len(groups), values.dtype)
    chosen[groups.codes] = values
    varies = np.zeros(len(groups), bool)
    for rows in chunks(len(values)):
        codes = groups.codes[rows]
        varies[codes[chosen[codes] != values[rows]]] = True
    return chosen, varies


def natural_order(labels: Sequence[object]) -> Array:
    """Order labels as people do: "P2" before "P10"."""

    def key(label: object) -> list[tuple[int, float | str]]:
        if isinstance(label, tuple):
            return [piece for part in label for piece in key(part)]
        if isinstance(label, (int, float)):
            return [(0, label)]
        pieces = re.split(r"(\d+)", str(label))
        return [(0, int(p)) if p.isdecimal() else (1, p.casefold()) for p in pieces if p]

    return np.array(sorted(range(len(labels)), key=lambda i: key(labels[i])), dtype=np.intp)


def position_of(label: object, labels: list[Any]) -> int | None:
    """Find a label, also when a number was typed as text or text as a number."""
    for candidate in (label, _spelt_number(label), str(label)):
        if candidate in labels:
            return labels.index(candidate)
    return None
