"""Write a table for a terminal."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Callable, Sequence

from clusterrct._display import WIDTH
from clusterrct.output._grid import HEADING_LETTERS, LABEL_LETTERS, Grid, longest, wrapped

# A summary's columns are fixed, so that summaries line up with one another.
_FACT_LABEL, _SUMMARY_COLUMNS = 13, (10, 10, 8, 8, 7, 10, 10)
_Figures = Callable[[Sequence[str]], str]  # sets one line of a row's cells in their columns


def write(grid: Grid) -> str:
    """Lay out a table. A paper's is as wide as it needs; the others fit the terminal."""
    if grid.words:
        return "\n".join([*fill(grid.caption), *_sentences(grid)])
    paper, summary = grid.style == "paper", grid.style == "summary"
    figures, width = _centred(grid) if paper else _flush_right(grid)

    def rule(mark: str) -> list[str]:
        return [] if grid.style == "report" else [mark * width]

    def row(label: str, cells: Sequence[str], indent: str) -> list[str]:
        label = wrapped(label, LABEL_LETTERS) if paper else " ".join(label.splitlines())
        stacked = itertools.zip_longest(*(x.split("\n") for x in (label, *cells)), fillvalue="")
        return [x for left, *rest in stacked for x in _beside(left, figures(rest), indent, width)]

    lines = textwrap.wrap(grid.caption, max(width, WIDTH) if paper else WIDTH)
    lines = [line.center(width).rstrip() if summary else line for line in lines] + rule("=")
    for label, text in grid.facts:
        first, rest = label.ljust(_FACT_LABEL), " " * _FACT_LABEL
        lines += textwrap.wrap(text, width, initial_indent=first, subsequent_indent=rest)
    for label, *names in grid.headers:
        lines += row(label, [wrapped(x, HEADING_LETTERS) if paper else x for x in names], "")
    lines += flagged(grid.notes, "")
    for panel in grid.panels:
        indent = "  " if panel.heading else ""
        heading = f"{panel.heading} ({panel.subheading})" if panel.subheading else panel.heading
        lines += rule("-") + fill(heading)
        for (label, *cells), role, _, notes in panel.lines():
            lines += row(label, cells, indent + "   " if role == "detail" else indent)
            lines += flagged(notes, indent)
        lines += fill(panel.aside, indent, indent)
    if grid.omitted:
        lines += rule("-") + [line for text in grid.omitted for line in fill(text)]
    lines += rule("=")
    for text in grid.footnote.splitlines():
        lines += fill(text, rest="    " if summary else "", width=max(width, 60))
    return "\n".join(lines)


def fill(text: str, first: str = "", rest: str = "", width: int = WIDTH) -> list[str]:
    """Wrap text, with these indents of its first line and of the rest."""
    return textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def flagged(notes: Sequence[str], indent: str) -> list[str]:
    return [line for text in notes for line in fill(text, f"{indent}! ", f"{indent}  ")]


def _sentences(grid: Grid) -> list[str]:
    lines = []
    for *what, scope, text in (row if len(row) > 1 else ["", *row] for row in grid.rows):
        lead = f"{what[0]} [{scope}]" if what and scope else "".join([*what, scope])
        lines += fill(f"{lead}: {text}" if lead else text, "- ", "  ")
    return lines


def _beside(label: str, figures: str, indent: str, width: int) -> list[str]:
    """Put figures to the right of their label, or under it if it is too long."""
    left, right = indent + label, figures.lstrip()
    if len(left) + len(right) < width:
        return [(left + right.rjust(width - len(left))).rstrip()]
    return [*fill(label, indent, indent), right.rjust(width).rstrip()]


def _centred(grid: Grid) -> tuple[_Figures, int]:
    """Return how to set a paper's figures, and the width of its table."""
    names = [[wrapped(name, HEADING_LETTERS) for name in row] for row in grid.headers]
    _, *widths = map(longest, zip(*names, *grid.rows, strict=True))
    labels = max(
        longest([wrapped(line.cells[0], LABEL_LETTERS)])
        + (3 if line.role == "detail" else 0)
        + (2 if panel.heading else 0)
        for panel in grid.panels
        for line in panel.lines()
    )
    width = labels + sum(widths) + 2 * len(widths)
    return lambda cells: "  ".join(map(str.center, cells, widths)), width


def _flush_right(grid: Grid) -> tuple[_Figures, int]:
    """Do the same for the columns that fit a terminal; a star hangs out, so the digits line up."""
    if grid.style == "summary":
        return lambda cells: "".join(map(str.rjust, cells, _SUMMARY_COLUMNS)), WIDTH
    labels, *columns = list(zip(*grid.headers, *grid.rows, strict=True))[: grid.brief]
    starred = [any(cell.endswith("*") for cell in column) for column in columns]

    def padded(cell: str, star: bool) -> str:
        return f"{cell} " if star and not cell.endswith("*") else cell

    widths = [
        2 + longest(padded(cell, star) for cell in column)
        for column, star in zip(columns, starred, strict=True)
    ]
    width = sum(widths) + max(14, min(WIDTH - sum(widths), longest(labels) + 2))
    return lambda cells: "".join(map(str.rjust, map(padded, cells, starred), widths)), width
