"""What a page is made of, and how its numbers and its plain text are written."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from clusterrct._display import WIDTH, typeset

NOTHING = "–"


@dataclass(frozen=True)
class Group:
    """Rows under a heading, which may be empty. A row's first cell is its label."""

    heading: str
    rows: list[list[str]]
    remark: str = ""


@dataclass(frozen=True)
class Table:
    """``words``: the cells hold sentences. ``brief``: the columns that fit a terminal."""

    header: list[str]
    groups: list[Group]
    note: str = ""
    caption: str = ""
    words: bool = False
    brief: int | None = None

    def without_empty_columns(self) -> Table:
        rows = [row for group in self.groups for row in group.rows]
        kept = [i for i in range(len(self.header)) if any(r[i] not in ("", NOTHING) for r in rows)]
        groups = [
            Group(g.heading, [[row[i] for i in kept] for row in g.rows], g.remark)
            for g in self.groups
        ]
        brief = self.brief and sum(i < self.brief for i in kept)
        return Table(
            [self.header[i] for i in kept], groups, self.note, self.caption, self.words, brief
        )


@dataclass(frozen=True)
class Forest:
    """An effects table to draw, indexed by its labels."""

    effects: pd.DataFrame
    axis: str
    caption: str


@dataclass(frozen=True)
class Section:
    """Its parts are paragraphs, tables and plots."""

    key: str
    title: str
    parts: list[str | Table | Forest] = field(default_factory=list)


def number(value: Any, decimals: int = 0, suffix: str = "") -> str:
    if pd.isna(value):
        return NOTHING
    return typeset(value, decimals, most_decimals=7, largest=1e12) + suffix * math.isfinite(value)


def share(value: Any, decimals: int = 1) -> str:
    return number(100 * value, decimals, "%")


def interval(low: float, high: float, decimals: int) -> str:
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    return NOTHING if pd.isna(low) else f"{number(low, decimals)} to {number(high, decimals)}"


def pvalue(value: float, significant: bool = False) -> str:
    return ("<0.001" if value < 0.001 else number(value, 3)) + "*" * bool(significant)


def as_text(title: str, lead: str, sections: list[Section]) -> str:
    """Write for a terminal, in ASCII but for the user's own labels."""
    lines = [_fill(title), "=" * WIDTH, _fill(lead)]
    for section in sections:
        lines += ["", section.title, "-" * WIDTH]
        for part in section.parts:
            if isinstance(part, Table):
                lines += [_fill(part.caption)] * bool(part.caption)
                lines += _sentences(part) if part.words else _columns(part)
        notes = [part.note for part in section.parts if isinstance(part, Table) and part.note]
        lines += [_fill(max(notes, key=len))] if notes else []
    return "\n".join(lines).replace("−", "-").replace(NOTHING, "-").replace(" · ", " / ")


def _fill(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(text, WIDTH, initial_indent=first, subsequent_indent=rest)


def _sentences(table: Table) -> list[str]:
    lines = []
    for *what, scope, text in (row if len(row) > 1 else ["", *row] for row in table.groups[0].rows):
        lead = f"{what[0]} [{scope}]" if what and scope else "".join([*what, scope])
        lines.append(_fill(f"{lead}: {text}" if lead else text, "- ", "  "))
    return lines


def _columns(table: Table) -> list[str]:
    starred = [
        any(row[i].endswith("*") for group in table.groups for row in group.rows)
        for i in range(len(table.header))
    ]

    def cells(row: list[str]) -> list[str]:
        padded = [
            c + " " * (star and not c.endswith("*")) for c, star in zip(row, starred, strict=True)
        ]
        return padded[1 : table.brief]

    rows = [table.header, *(row for group in table.groups for row in group.rows)]
    widths = [max(map(len, column)) + 2 for column in zip(*map(cells, rows), strict=True)]
    room = max(14, min(WIDTH - sum(widths), max(len(row[0]) for row in rows) + 2))

    def line(row: list[str], indent: str) -> str:
        *above, last = _fill(row[0], indent, indent).split("\n") if row[0] else [""]
        if len(last) > room:  # a long label gets a line of its own
            above, last = [*above, last], ""
        numbers = "".join(map(str.rjust, cells(row), widths))
        return "\n".join([*above, (last.ljust(room) + numbers).rstrip()])

    lines = [line(table.header, "")]
    for group in table.groups:
        if group.heading or group.remark:
            lines.append(_fill(group.heading + f" ({group.remark})" * bool(group.remark)))
        lines += [line(row, "  " * bool(group.heading)) for row in group.rows]
    return lines
