"""Draw a report's forest plots and its flow diagram, leaving no state in matplotlib."""

from __future__ import annotations

import io
import math
import textwrap
import unicodedata
import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd

from clusterrct.output._grid import printable
from clusterrct.output.plots._canvas import beside
from clusterrct.report.render._layout import Flow, Forest, Picture, Point, SubgroupPlot, in_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAVY, _PALE = "#0b3c6e", "#eef2f7"
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "clusterrct"}
# A PNG holds its own letters, and matplotlib's font lacks those of East and South Asia.
_WIDER_FONTS = ["Arial Unicode MS", "Microsoft YaHei", "Nirmala UI", "Noto Sans CJK JP"]
_LINE, _PAD, _GAP = 0.165, 0.07, 0.2  # inches: a line of text, around it, and between boxes


def picture(part: Picture, kind: str, narrow: bool = False) -> bytes:
    """Return an "svg" or "png" file. A phone gets its own, since shrunken text cannot be read."""
    from matplotlib import font_manager, style

    settings: dict[str, Any] = {"font.size": 8 if narrow else 9.5, **_SVG}
    options: dict[str, Any] = {"metadata": dict.fromkeys(["Date", "Creator", "Type"])}
    if kind == "png":
        found = [name for name in _WIDER_FONTS if name in font_manager.get_font_names()]
        settings["font.family"], options = ["DejaVu Sans", *found], {"dpi": 200}
    file, width = io.BytesIO(), 3.9 if narrow else 7.6
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # a table has the labels
        if isinstance(part, Flow):
            figure = _flow(part, width)
        elif isinstance(part, Forest):
            figure = _forest(part, width, narrow)
        else:
            figure = _subgroups(part, width, narrow)
        figure.savefig(file, format=kind, **options)
    return file.getvalue()


def _forest(plot: Forest, width: float, narrow: bool) -> Figure:
    from matplotlib.figure import Figure

    from clusterrct import plots

    effects = plot.effects.rename(index=printable)
    labels = [", ".join(key) if isinstance(key, tuple) else key for key in effects.index]
    pitch = 0.34 if max(map(len, labels)) > 30 else 0.22
    figure = Figure((width, 0.75 + pitch * len(effects)), layout="constrained")
    ax, values = figure.add_subplot(), plot.values and not narrow
    plots.forest(
        effects, ax=ax, values=values, xlabel=plot.axis, scale="log" if plot.ratios else None
    )
    return figure


def _subgroups(plot: SubgroupPlot, width: float, narrow: bool) -> Figure:
    """Draw a forest with an empty row above each set of subgroups, and write its test there."""
    rows, tests = list[Point](), {}
    for arm, test, points in plot.sets:
        tests[len(rows)] = test
        rows += [Point(arm, math.nan, math.nan, math.nan, ""), *points]
    effects = pd.DataFrame(rows).set_index("label").rename_axis(None)
    figure = _forest(Forest(effects, plot.axis, plot.caption, plot.ratios, False), width, narrow)
    (ax,) = figure.axes
    ax.set_ylim(top=-0.45)
    for y, test in tests.items():
        ax.axhspan(y - 0.45, y + 0.45, color=_PALE, linewidth=0, zorder=2.5)
        at = ax.get_yaxis_transform()
        ax.text(0.01, y, test, transform=at, va="center", fontsize="small", color=_NAVY)
        ax.get_yticklabels()[y].set_fontweight("bold")
    for y, row in enumerate([] if narrow else rows):
        beside(ax, y, row.text)
    return figure


def _flow(flow: Flow, width: float) -> Figure:
    """Draw the arms as columns, in bands that hang from one line down the left side."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    figure = Figure()
    ax = figure.add_axes((0, 0, 1, 1))  # in inches, from the top left
    plain: dict[str, Any] = {"va": "center", "fontsize": 8.5, "parse_math": False}
    spine, left = 0.05, 1.0
    bands = in_parts(list(flow.arms), 4 if width > 5 else 2)
    pitch = (width - left) / len(bands[0])
    box_width = min(pitch - 0.12, 2.6)

    def boxes(middles: list[float], y: float, texts: list[list[str]], headed: bool) -> float:
        """Draw a row of boxes of one height, and return where they end."""
        wrapped = [
            [x for i, text in enumerate(own) for x in _wrap(text, box_width, headed and i == 0)]
            for own in texts
        ]
        height = _LINE * max(map(len, wrapped)) + 2 * _PAD
        for x, lines in zip(middles, wrapped, strict=True):
            corner, fill = (x - box_width / 2, y), _PALE if headed else "white"
            ax.add_patch(Rectangle(corner, box_width, height, lw=0.8, fc=fill, ec=_NAVY))
            top = y + height / 2 - _LINE * (len(lines) - 1) / 2
            for i, (line, bold) in enumerate(lines):
                weight = "bold" if bold else "normal"
                ax.text(x, top + i * _LINE, line, ha="center", weight=weight, **plain)
        return y + height

    centre = (left + width) / 2
    y = boxes([centre], 0.02, [["Randomized", *flow.top]], True)
    bars, start = [], y
    for band in bands:
        middles = [left + pitch * (i + 0.5) for i in range(len(band))]
        y += _GAP * 0.7
        bars.append(y)
        ax.plot([spine if bands[1:] else middles[0], middles[-1]], [y, y], color=_NAVY, lw=0.8)
        for i, stage in enumerate(flow.stages):
            for x in middles:
                ax.plot([x, x], [y, y + _GAP - 0.05], color=_NAVY, lw=0.8)
                ax.plot(x, y + _GAP - 0.04, "v", color=_NAVY, markersize=4)
            texts = [[arm] * (i == 0) + flow.arms[arm][i] for arm in band]
            top, y = y + _GAP, boxes(middles, y + _GAP, texts, i == 0)
            ax.text(spine + 0.08, (top + y) / 2, stage, color=_NAVY, weight="bold", **plain)
    ax.plot([centre, centre], [start, bars[0]], color=_NAVY, lw=0.8)
    if bands[1:]:
        ax.plot([spine, spine], [bars[0], bars[-1]], color=_NAVY, lw=0.8)
    ax.set(xlim=(0, width), ylim=(y + 0.06, 0))
    ax.set_axis_off()
    figure.set_size_inches(width, y + 0.06)
    return figure


def _wrap(text: str, inches: float, bold: bool) -> list[tuple[str, bool]]:
    wide = any(unicodedata.east_asian_width(letter) == "W" for letter in text)
    letters = int(inches * (7.5 if wide else 12 if bold else 14))
    return [(line, bold) for line in textwrap.wrap(printable(text), letters)]
