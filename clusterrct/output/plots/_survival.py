"""The arms' Kaplan-Meier curves, over their numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.estimands._derived import design_warnings
from clusterrct.estimands._survival import KaplanMeier
from clusterrct.inference._description import describe
from clusterrct.output._names import Names
from clusterrct.output.plots import _canvas
from clusterrct.output.plots._canvas import PLAIN
from clusterrct.pipeline import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 5_000  # more cannot be seen
_LINE, _BELOW_AXIS = 12, 38  # points


def survival_curves(
    est: Estimate,
    curves: Sequence[KaplanMeier],
    ticks: Sequence[float] | None,
    ax: Axes | None,
    failure: bool,
    at_risk: bool,
) -> Axes:
    from matplotlib.ticker import MaxNLocator

    names, lines = Names(None, describe(est)), at_risk * (1 + len(curves))
    ax, handles = _canvas.axes(ax, 6.4, 3.8 + lines * _LINE / 72), []
    for i, curve in enumerate(curves):
        times = _steps(curve)
        share = 1 - curve.at(times) if failure else curve.at(times)
        dash = _canvas.DASHES[i % len(_canvas.DASHES)]
        start = np.append(0, times), np.append(0 if failure else 1, share)
        handles += ax.step(*start, where="post", color=_canvas.colour(i), linestyle=dash)
    last = max(curve.times[-1] for curve in curves) or 1.0
    if ticks is None:
        whole = all((curve.times % 1 == 0).all() for curve in curves)
        found = MaxNLocator(6, steps=[1, 2, 3, 5, 6, 10], integer=whole).tick_values(0, last)
        ticks = [time for time in found if 0 <= time <= last * (1 + 1e-9)]
    ax.set_xticks(ticks)
    end = max(last, *ticks)
    ax.set_xlim(-0.05 * end, 1.03 * end)
    ax.set_ylim(0, None if failure else 1.02)
    ax.set_xlabel(names(est.sums.roles.outcome), **PLAIN)
    ax.set_ylabel("Share that has had the event" if failure else "Share without the event")
    arms = _canvas.kept_apart([names.arm(curve.arm.label) for curve in curves], 22)
    _canvas.legend(ax, handles, arms, loc="upper left" if failure else "lower left")
    if at_risk:
        _numbers_at_risk(ax, curves, arms, np.array(ticks))
    _canvas.caution(ax, design_warnings(est), below=lines * _LINE + 6 * at_risk)
    return ax


def _steps(curve: KaplanMeier) -> Array:
    """Return the times at which the curve falls, or as many as can be seen; and its last."""
    falls = curve.times[curve.hazard > 0]
    return np.append(falls[:: 1 + len(falls) // _MOST_STEPS], curve.times[-1])


def _numbers_at_risk(
    ax: Axes, curves: Sequence[KaplanMeier], arms: Sequence[str], times: Array
) -> None:
    def write(text: str, x: float, along: str, line: int, **style: Any) -> None:
        offset = (-4 * (along != "data"), -_BELOW_AXIS - _LINE * line)
        label = ax.annotate(text, (x, 0), offset, (along, "axes fraction"), "offset points")
        label.set(va="top", fontsize="small", annotation_clip=False, **style, **PLAIN)

    write("At risk", 0, "axes fraction", 0, ha="right", fontweight="bold")
    for i, (curve, arm) in enumerate(zip(curves, arms, strict=True)):
        colour = _canvas.colour(i)
        write(arm.replace("\n", " "), 0, "axes fraction", i + 1, ha="right", color=colour)
        for time, count in curve.table(times)["at_risk"].items():
            write(f"{count:,}", float(time), "data", i + 1, ha="center", color=colour)  # type: ignore[arg-type]
