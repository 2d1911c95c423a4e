"""A report's tables, and the plots of its subgroups, as LaTeX."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from clusterrct.output import _latex
from clusterrct.output._grid import Grid, Panel, in_sequence
from clusterrct.report.render._latex_plot import figure
from clusterrct.report.render._layout import Fold, Part, Section, SubgroupPlot

_ACROSS, _DOWN = 140, 36  # the letters and the lines that fit a page
_MOST_WAITING = 10  # LaTeX holds only so many floats


def as_latex(sections: list[Section], standalone: bool) -> str:
    """Make a float of each table of figures, or several of a large one, and list the remarks."""
    floats, remarks = [], []
    for section in sections:
        for number, grid in enumerate(_grids(section.parts), 1):
            caption = ": ".join(dict.fromkeys(filter(None, [section.title, grid.caption])))
            if grid.words:
                remarks.append(_latex.sentences(replace(grid, caption=caption)))
                continue
            pages = _pages(replace(grid, caption=caption))
            parts = in_sequence([part for page in pages for part in page.split(_ACROSS)], caption)
            label = f"tab:{section.key}" + (f"-{number}" if number > 1 else "")
            floats += [_latex.write(part, label) for part in parts]
        floats += [figure(part) for part in section.parts if isinstance(part, SubgroupPlot)]
    runs = (floats[i : i + _MOST_WAITING] for i in range(0, len(floats), _MOST_WAITING))
    body = "\n\\clearpage\n".join([*map("\n".join, runs), *filter(None, ["\n".join(remarks)])])
    return _latex.whole(body, standalone)


def _grids(parts: list[Part]) -> Iterator[Grid]:
    for part in parts:
        if isinstance(part, Fold):
            yield from _grids(part.parts)
        elif isinstance(part, Grid):
            yield part


def _pages(grid: Grid) -> list[Grid]:
    """Cut a long table between its panels, and a long panel between its rows."""
    pages: list[list[Panel]] = [[]]
    for panel in grid.panels:
        for start in range(0, len(panel.rows), _DOWN // 2):
            some = slice(start, start + _DOWN // 2)
            piece = replace(
                panel, rows=panel.rows[some], notes=panel.notes[some], roles=panel.roles[some]
            )
            if pages[-1] and sum(map(_height, [*pages[-1], piece])) > _DOWN:
                pages.append([])
            pages[-1].append(piece)
    return [replace(grid, panels=panels) for panels in pages]


def _height(panel: Panel) -> int:
    notes = [text for line in panel.lines() for text in line.notes]
    return 2 + len(panel.rows) + sum(1 + len(text) // 90 for text in notes)
