"""What a report is made of, whatever its format, and how its numbers are written."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from clusterrct._display import typeset

NOTHING = "–"
_MOST_ABREAST, _ROOM = 7, 96  # columns, and their letters, that fit a printed page


class Line(NamedTuple):
    """A row, whether it has a caveat, and the caveats to write under it."""

    cells: list[str]
    marked: bool
    cautions: list[str]


@dataclass(frozen=True)
class Group:
    """Rows under a heading, which may be empty. A row's first cell is its label.

    ``caveats`` has each row's, one a line. A terminal has less room: it prints the ``aside``
    for columns that do not fit.
    """

    heading: str
    rows: list[list[str]]
    remark: str = ""
    caveats: list[str] = field(default_factory=list)
    aside: str = ""

    def lines(self) -> Iterator[Line]:
        """Write each caveat once, under the last row that has it."""
        holders = sharing(enumerate(self.caveats))
        for i, row in enumerate(self.rows):
            cautions = []
            for text, own in holders.items():
                if own[-1] == i:
                    names = "; ".join(self.rows[j][0] for j in own)
                    whom = "Each row above" if 2 < len(own) == len(self.rows) else names
                    cautions.append(f"{whom}: {text}" if own[1:] else text)
            yield Line(row, any(i in own for own in holders.values()), cautions)


def sharing(caveats: Iterable[tuple[Any, str]]) -> dict[str, list[Any]]:
    """From the caveats of each holder, one a line, to the holders of each caveat."""
    holders: dict[str, list[Any]] = {}
    for holder, texts in caveats:
        for text in filter(None, dict.fromkeys(texts.split("\n"))):
            holders.setdefault(text, []).append(holder)
    return holders


@dataclass(frozen=True)
class Table:
    """``words``: the cells hold sentences. ``brief``: the columns that fit a terminal.

    ``cautions`` hold for every row, and stand above the first.
    """

    header: list[str]
    groups: list[Group]
    note: str = ""
    caption: str = ""
    words: bool = False
    brief: int | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[list[str]]:
        return [row for group in self.groups for row in group.rows]

    def tidied(self) -> Table:
        """Drop the empty columns, and say only once what many groups say of all their rows."""
        columns = enumerate(zip(*self.rows, strict=True))
        kept = [i for i, cells in columns if i == 0 or set(cells) - {"", NOTHING}]
        groups = [replace(g, rows=[[row[i] for i in kept] for row in g.rows]) for g in self.groups]
        brief = self.brief and sum(i < self.brief for i in kept)
        holders = sharing(enumerate(texts for group in groups for texts in group.caveats))
        common = [
            text for text, own in holders.items() if groups[2:] and len(own) == len(self.rows)
        ]

        def rest(texts: str) -> str:
            return "\n".join(text for text in texts.split("\n") if text not in common)

        groups = [replace(group, caveats=list(map(rest, group.caveats))) for group in groups]
        header, cautions = [self.header[i] for i in kept], [f"Every row: {x}" for x in common]
        return replace(self, header=header, groups=groups, brief=brief, cautions=cautions)


class Cell(NamedTuple):
    heading: str
    row: str
    column: str
    text: str
    caveats: str = ""


def side_by_side(stub: str, cells: list[Cell], note: str) -> list[Table]:
    """Merge like panels into a table with a column for each; into several, if they are many."""
    tables, most = [], min(_MOST_ABREAST, max(1, _ROOM // max(len(cell.text) for cell in cells)))
    for columns in in_parts(list(dict.fromkeys(cell.column for cell in cells)), most):
        found: dict[str, dict[str, dict[str, Cell]]] = {}
        for cell in cells:
            if cell.column in columns:
                found.setdefault(cell.heading, {}).setdefault(cell.row, {})[cell.column] = cell
        groups = [Group(heading, []) for heading in found]
        for group, rows in zip(groups, found.values(), strict=True):
            for label, own in rows.items():
                group.rows.append([label, *(own[c].text if c in own else NOTHING for c in columns)])
                shared = sharing((cell.column, cell.caveats) for cell in own.values())
                texts = [with_holders(text, who, len(own)) for text, who in shared.items()]
                group.caveats.append("\n".join(texts))
        tables.append(Table([stub, *columns], groups))
    return [*tables[:-1], replace(tables[-1], note=note)]


def with_holders(text: str, holders: list[str], everyone: int) -> str:
    return text if len(holders) == everyone else f"For {listed(holders)}: {text}"


def in_parts(items: Any, most: int) -> list[Any]:
    """Cut a list or table into the fewest parts of about one size."""
    size = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[i : i + size] for i in range(0, len(items), size)]


@dataclass(frozen=True)
class Finding:
    """What was found for one outcome, in sentences: the effect, and then the ``detail``."""

    heading: str
    text: str
    detail: str
    cautions: list[str]


@dataclass(frozen=True)
class Forest:
    """An effects table to draw, indexed by its labels; with ``values``, its figures are printed."""

    effects: pd.DataFrame
    axis: str
    caption: str
    ratios: bool
    values: bool


@dataclass(frozen=True)
class Flow:
    """A CONSORT diagram: the lines of its top box, and of each arm's box at each stage."""

    top: list[str]
    stages: list[str]
    arms: dict[str, list[list[str]]]
    caption: str


@dataclass(frozen=True)
class Fold:
    """Detail that stays closed on a page, and goes to the appendix of a Word file."""

    title: str
    parts: list[Part]


Part = str | Table | Finding | Forest | Flow | Fold


@dataclass(frozen=True)
class Section:
    key: str
    title: str
    parts: list[Part]


def number(value: Any, decimals: int = 0, suffix: str = "") -> str:
    if pd.isna(value):
        return NOTHING
    return typeset(value, decimals, most_decimals=7, largest=1e12) + suffix * math.isfinite(value)


def span(values: Iterable[float], decimals: int, suffix: str = "") -> str:
    """Write the least and the greatest of some numbers, or one if they look the same."""
    known = sorted(value for value in values if pd.notna(value))
    ends = dict.fromkeys(number(value, decimals, suffix) for value in known[:1] + known[-1:])
    return " to ".join(ends) or NOTHING


def share(value: Any, decimals: int = 1) -> str:
    return number(100 * value, decimals, "%")


def interval(low: float, high: float, decimals: int) -> str:
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    return NOTHING if pd.isna(low) else f"{number(low, decimals)} to {number(high, decimals)}"


def pvalue(value: float, significant: bool = False) -> str:
    return ("<0.001" if value < 0.001 else number(value, 3)) + "*" * bool(significant)


def listed(words: Iterable[str]) -> str:
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """XML has no place for control characters."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
