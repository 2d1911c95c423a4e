"""What a report is made of, whatever its format, and how its numbers are written."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from clusterrct._display import listed
from clusterrct.output._grid import Grid, Panel, sharing
from clusterrct.output._rounding import typeset_apart

NOTHING = "–"
MOST_PLOTTED = 24  # rows of a plot that fit a printed page
_MOST_ABREAST, _ROOM = 7, 96  # columns, and their letters, that fit a printed page


def tidied(grid: Grid) -> Grid:
    """Drop the empty columns, and say only once what many panels say of all their rows."""
    columns = enumerate(zip(*grid.rows, strict=True))
    kept = [i for i, cells in columns if i == 0 or set(cells) - {"", NOTHING}]
    holders = sharing(enumerate(texts for panel in grid.panels for texts in panel.notes))
    common = [x for x, rows in holders.items() if grid.panels[2:] and len(rows) == len(grid.rows)]

    def tidy(panel: Panel) -> Panel:
        notes = [
            "\n".join(x for x in texts.split("\n") if x not in common) for texts in panel.notes
        ]
        return replace(panel, rows=[[row[i] for i in kept] for row in panel.rows], notes=notes)

    return replace(
        grid,
        header=[grid.header[i] for i in kept],
        panels=list(map(tidy, grid.panels)),
        notes=[f"Every row: {text}" for text in common],
        brief=grid.brief and sum(i < grid.brief for i in kept),
    )


class Cell(NamedTuple):
    heading: str
    row: str
    column: str
    text: str
    notes: str = ""


def side_by_side(stub: str, cells: list[Cell], note: str) -> list[Grid]:
    """Merge like panels into a table with a column for each; into several, if they are many."""
    tables, most = [], min(_MOST_ABREAST, max(1, _ROOM // max(len(cell.text) for cell in cells)))
    for columns in in_parts(list(dict.fromkeys(cell.column for cell in cells)), most):
        found: dict[str, dict[str, dict[str, Cell]]] = {}
        for cell in cells:
            if cell.column in columns:
                found.setdefault(cell.heading, {}).setdefault(cell.row, {})[cell.column] = cell
        panels = []
        for heading, labelled in found.items():
            rows, notes = [], []
            for label, row in labelled.items():
                rows.append([label, *(row[c].text if c in row else NOTHING for c in columns)])
                shared = sharing((cell.column, cell.notes) for cell in row.values())
                notes.append("\n".join(with_holders(x, who, len(row)) for x, who in shared.items()))
            panels.append(Panel(heading, rows, notes=notes))
        tables.append(Grid([stub, *columns], panels))
    return [*tables[:-1], replace(tables[-1], footnote=note)]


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
    notes: list[str]


@dataclass(frozen=True)
class Forest:
    """An effects table to draw, indexed by its labels; with ``values``, its figures are printed."""

    effects: pd.DataFrame
    axis: str
    caption: str
    ratios: bool
    values: bool


class Point(NamedTuple):
    """A row of a plot, with its figures as the table has them in ``text``."""

    label: str
    estimate: float
    conf_low: float
    conf_high: float
    text: str


class Subgroups(NamedTuple):
    """One variable's subgroups and the test that their effects are equal; ``arm`` may be empty."""

    arm: str
    test: str
    points: list[Point]


@dataclass(frozen=True)
class SubgroupPlot:
    """A forest plot in which each set of subgroups stands under its test."""

    sets: list[Subgroups]
    axis: str
    caption: str
    ratios: bool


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


Picture = Forest | SubgroupPlot | Flow
Part = str | Grid | Finding | Picture | Fold


@dataclass(frozen=True)
class Section:
    key: str
    title: str
    parts: list[Part]


def number(value: Any, decimals: int = 0, suffix: str = "") -> str:
    if pd.isna(value):
        return NOTHING
    return apart(value, decimals, math.nan) + suffix * math.isfinite(value)


def apart(value: float, decimals: int, null: float = 0.0) -> str:
    """Write a number with the places that tell it from ``null``, the value of no effect."""
    return typeset_apart(value, decimals, null, most_decimals=7, largest=1e12)


def span(values: Iterable[float], decimals: int, suffix: str = "") -> str:
    """Write the least and the greatest of some numbers, or one if they look the same."""
    known = sorted(value for value in values if pd.notna(value))
    ends = dict.fromkeys(number(value, decimals, suffix) for value in known[:1] + known[-1:])
    return " to ".join(ends) or NOTHING


def share(value: Any, decimals: int = 1) -> str:
    return number(100 * value, decimals, "%")


def interval(low: float, high: float, decimals: int, null: float = 0.0) -> str:
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    if pd.isna(low) or pd.isna(high):
        return NOTHING
    return f"{apart(low, decimals, null)} to {apart(high, decimals, null)}"


def estimate(row: Any, decimals: int, null: float = 0.0) -> str:
    """Write a row's estimate, which reads as no effect only if its interval allows that."""
    return (
        apart(row.estimate, decimals, null) if row.significant else number(row.estimate, decimals)
    )


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]
