"""Every writer shows every part of the table model, in order and as text."""

import html
import re
from dataclasses import replace

import pytest

from clusterrct.output import _html, _latex, _text, _word
from clusterrct.output._grid import Grid, Panel
from tests.output.latex import compiled

FIRST = Panel("A & B", [["<i>", "1.5*\n(0.2)", "2"], ["more", "3", "4"]], roles=["plain", "detail"])
SECOND = Panel("Others", [["50%", "5", "6"]], "joint", notes=["Weak."])
GRID = Grid(["", "one", "two"], [FIRST, SECOND], "End.", "Title", "paper", notes=["All."])
SHOWN = "Title one two All. A&B <i> 1.5 (0.2) more 3 4 Others joint 50% 5 6 Weak. End."


def read(kind, grid, folder):
    if kind == "latex":
        return compiled(
            _latex.whole(_latex.write(grid), True), folder, ["booktabs", "geometry", "graphicx"]
        )
    if kind == "html":
        return html.unescape(re.sub(r"(?s)<style>.*</style>|<.*?>", "", _html.write(grid)))
    return _word.write(grid).element.xpath("string(.)") if kind == "word" else _text.write(grid)


@pytest.mark.parametrize("kind", ["text", "html", "latex", "word"])
def test_panels_and_notes_reach_every_format(kind, tmp_path):
    text = "".join(read(kind, GRID, tmp_path).split())
    assert re.search(".*".join(map(re.escape, SHOWN.split())), text)


def test_only_neighbours_share_a_heading():
    grid = replace(GRID, above=[["", "y", "y", "x", "y"]])
    assert grid.spans() == [[("", 1), ("y", 2), ("x", 1), ("y", 1)]]
