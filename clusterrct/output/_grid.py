"""The one model of a table: text in rows and columns, which each format's writer lays out.

A summary, a paper's table and a report each build a `Grid`. Its text is plain, and only the
writers (``_text``, ``_html``, ``_latex``, ``_word`` and ``_csv``) escape it.
"""

from __future__ import annotations

import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

Role = Literal["plain", "detail", "header"]  # a detail says more about the row above
_Holder = TypeVar("_Holder")
LABEL_LETTERS, HEADING_LETTERS = 36, 16  # past which a format that cannot wrap breaks the line


class Line(NamedTuple):
    """A row, whether it has a note, and the notes to write under it."""

    cells: list[str]
    role: Role
    marked: bool
    notes: list[str]


@dataclass(frozen=True)
class Panel:
    """Rows under a heading, which may be empty. A row is its label and then its cells."""

    heading: str
    rows: list[list[str]]  # newlines split a cell's lines
    subheading: str = ""
    notes: Sequence[str] = ()  # of each row, one a line
    roles: Sequence[Role] = ()  # of each row, unless all are plain
    aside: str = ""  # what a terminal prints for the columns that do not fit

    def lines(self) -> Iterator[Line]:
        """Write each note once, under the last row that has it."""
        holders = sharing(enumerate(self.notes))
        for i, row in enumerate(self.rows):
            notes = []
            for text, rows in holders.items():
                if rows[-1] == i:
                    names = "; ".join(self.rows[j][0] for j in rows)
                    whom = "Each row above" if 2 < len(rows) == len(self.rows) else names
                    notes.append(f"{whom}: {text}" if rows[1:] else text)
            marked = any(i in rows for rows in holders.values())
            yield Line(row, self.roles[i] if self.roles else "plain", marked, notes)


@dataclass(frozen=True)
class Grid:
    """A table in no format yet. The ``header`` is empty if each panel starts with its own."""

    header: list[str]
    panels: list[Panel]
    footnote: str = ""  # newlines split its paragraphs
    caption: str = ""
    style: Literal["report", "paper", "summary"] = "report"
    words: bool = False  # the cells hold sentences
    above: Sequence[list[str]] = ()  # rows over the header, where equal neighbours are joined
    facts: Sequence[Sequence[str]] = ()  # pairs of a label and a sentence, before the columns
    notes: Sequence[str] = ()  # these hold for every row, and stand above the first
    omitted: Sequence[str] = ()  # sentences on the rows that are not shown
    brief: int | None = None  # how many columns fit a terminal
    continued: bool = False  # it goes on from the grid before

    @property
    def rows(self) -> list[list[str]]:
        return [row for panel in self.panels for row in panel.rows]

    @property
    def headers(self) -> list[list[str]]:
        return [*self.above, self.header] if self.header else []

    @property
    def paragraphs(self) -> list[str]:
        """All that is said under the rows."""
        return [*self.omitted, *self.footnote.splitlines()]

    def spans(self) -> list[list[tuple[str, int]]]:
        """Give each heading of the rows ``above`` with the number of columns that it covers."""
        return [
            [(text, len(list(run))) for text, run in itertools.groupby(row)] for row in self.above
        ]

    def letters(self) -> list[int]:
        """Count the letters in the longest line of each column, without its headings."""
        return [longest(column) for column in zip(*self.rows, strict=True)]

    def split(self, room: int) -> list[Grid]:
        """Cut a table of more letters than ``room`` into parts of about equal width.

        Each has the rows' labels, and the last the footnote.
        """
        names = [[wrapped(name, HEADING_LETTERS) for name in row] for row in self.headers]
        labels, *widths = (2 + longest(column) for column in zip(*names, *self.rows, strict=True))
        room -= min(labels, LABEL_LETTERS + 2)
        count = math.ceil(sum(widths) / room)
        ends = list(itertools.accumulate(widths))
        part = [
            int((end - width / 2) * count / ends[-1])
            for end, width in zip(ends, widths, strict=True)
        ]
        parts = [
            self._columns([0, *(i for i, own in enumerate(part, 1) if own == number)])
            for number in dict.fromkeys(part)
        ]
        return in_sequence(parts, self.caption)

    def _columns(self, kept: list[int]) -> Grid:
        def take(rows: Iterable[list[str]]) -> list[list[str]]:
            return [[row[i] for i in kept] for row in rows]

        panels = [replace(panel, rows=take(panel.rows)) for panel in self.panels]
        *above, header = take(self.headers)
        return replace(self, header=header, panels=panels, above=above)


def in_sequence(parts: Sequence[Grid], caption: str) -> list[Grid]:
    """Mark the later parts of a table as continued, and leave the footnote to the last."""
    first, *rest = [*(replace(grid, footnote="", omitted=()) for grid in parts[:-1]), parts[-1]]
    again = caption and f"{caption} (continued)"
    return [first, *(replace(grid, caption=again, continued=True) for grid in rest)]


def sharing(notes: Iterable[tuple[_Holder, str]]) -> dict[str, list[_Holder]]:
    """From the notes of each holder, one a line, to the holders of each note."""
    holders: dict[str, list[_Holder]] = {}
    for holder, texts in notes:
        for text in filter(None, dict.fromkeys(texts.split("\n"))):
            holders.setdefault(text, []).append(holder)
    return holders


def longest(cells: Iterable[str]) -> int:
    return max(map(len, "\n".join(cells).split("\n")))


def wrapped(text: str, width: int) -> str:
    """Break text between words; long text gets longer lines."""
    width = max(width, len(text) // 3)
    return "\n".join(textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False))


def printable(text: str) -> str:
    """Blank the control characters, which XML and TeX reject."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)
