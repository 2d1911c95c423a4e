"""A plot of subgroups in LaTeX's own ``picture``, which needs no file and no package."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.output._grid import LABEL_LETTERS, wrapped
from clusterrct.output._latex import _figures, _stacked, _text
from clusterrct.report.render._layout import SubgroupPlot

_WIDTH = 200  # points


def figure(plot: SubgroupPlot) -> str:
    """Set a row for each subgroup: its label, its interval as a line, and its figures."""
    null = 1 if plot.ratios else 0
    figures = np.array([point[1:4] for one in plot.sets for point in one.points])
    zero, positions = _positions(figures, plot.ratios)
    lines, rows = [], iter(positions)
    for arm, test, points in plot.sets:
        heading = rf"\textbf{{{_text(arm)}}} & \multicolumn{{2}}{{l}}{{\itshape {_text(test)}}}"
        lines.append(heading + r" \\")
        for point in points:
            estimate, low, high = next(rows)
            marks = rf"\put({zero:.1f},-4){{\line(0,1){{14}}}}"
            if high > low:
                marks += rf"\put({low:.1f},2.5){{\rule{{{high - low:.1f}pt}}{{1pt}}}}"
            if not np.isnan(estimate):
                marks += rf"\put({estimate:.1f},3){{\circle*{{4}}}}"
            label = _stacked(_text, wrapped(point.label, LABEL_LETTERS), "l")
            lines.append(rf"{label} & {_picture(marks)} & {_figures(point.text)} \\")
    axis = _picture(rf"\put({zero:.1f},0){{\makebox(0,0)[b]{{{null}}}}}")
    return "\n".join(
        [
            r"\begin{figure}[htbp]\centering\setlength{\unitlength}{1pt}",
            r"\sbox0{\begin{tabular}{@{}llr@{}}",
            *lines,
            rf"\cline{{2-2}} & {axis} & {_text(plot.axis)} \\",
            r"\end{tabular}}%",
            r"\resizebox{\ifdim\wd0>\linewidth\linewidth\else\wd0\fi}{!}{\usebox0}",
            rf"\caption{{{_text(plot.caption)}}}",
            r"\end{figure}",
        ]
    )


def _positions(figures: Array, ratios: bool) -> tuple[float, Array]:
    """Return where no effect and each figure lie, in points; an infinite end is at the edge."""
    with np.errstate(divide="ignore"):
        x = np.log(figures) if ratios else figures
    finite = np.append(x[np.isfinite(x)], 0)
    scale = _WIDTH / (np.ptp(finite) or 1)
    return -finite.min() * scale, ((x - finite.min()) * scale).clip(0, _WIDTH)


def _picture(marks: str) -> str:
    return rf"\begin{{picture}}({_WIDTH},8){marks}\end{{picture}}"
