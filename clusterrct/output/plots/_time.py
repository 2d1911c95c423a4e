"""A trial over time: its schedule, and effects against their index."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.compat._stack import Stack
from clusterrct.data._time import period_text
from clusterrct.design._rounds import timeline_of
from clusterrct.errors import DesignError, _check_choice, _count
from clusterrct.estimands._periods import SINCE
from clusterrct.inference._description import plain_name, variable_labels
from clusterrct.inference._fitted import Results, as_results
from clusterrct.inference._parts import parts_of
from clusterrct.output.plots import _canvas
from clusterrct.output.plots._canvas import GREY, INK, PLAIN
from clusterrct.output.plots._forest import (
    _RATIOS,
    _effects,
    _label,
    _no_effect,
    _one_scale,
    _telling_levels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED = 48
_CONTROL = "#d4d4d4"


def design(results: Results, *, ax: Axes | None = None) -> Axes:
    """Draw the schedule of a fit with ``period=``, as clusters by periods.

    The clusters are in order of their block and their sequence. A cell is pale if it is not
    fitted, as at the baseline, and blank if it has no rows.

    Parameters
    ----------
    results : ClusterResults or GLMResults
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.stepped_wedge(seed=1)
    >>> ax = crt.plots.design(crt.wls("y ~ T", data, cluster="school", period="period"))
    >>> ax.images[0].get_array().shape[:2]
    (24, 5)
    """
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch

    est = as_results(results, "plots.design")._estimate
    sample, timeline = est.sample, timeline_of(est.sample, "plots.design")
    schedule, known = timeline.schedule, variable_labels(sample.frame)
    order = np.lexsort([schedule.distinct[1], schedule.block])
    fitted = np.bincount(timeline.cells(sample.rows), minlength=schedule.conditions.size) > 0
    conditions, fitted = schedule.conditions[order], fitted.reshape(len(order), -1)[order]
    arms = sample.design.arms.labels
    colours = to_rgba_array([_CONTROL, *map(_canvas.colour, range(len(arms) - 1))])
    cells = colours[np.minimum(conditions, len(arms) - 1)]
    cells[..., 3] = np.where(fitted, 1, np.where(conditions < 0, 0, 0.4))

    ax = _canvas.axes(ax, 6.4, float(np.clip(1.4 + 0.14 * len(order), 2.8, 6.5)))
    ax.imshow(cells, aspect="auto", interpolation="nearest")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    few = len(order) <= _MOST_LABELLED
    ends = -0.5, timeline.n_periods - 0.5
    if few:
        ax.hlines(np.arange(len(order) - 1) + 0.5, *ends, color="white", linewidth=0.6)
    if timeline.n_periods <= _MOST_LABELLED:
        ax.vlines(np.arange(timeline.n_periods - 1) + 0.5, -0.5, len(order) - 0.5, color="white")
    if schedule.blocks is not None and len(schedule.blocks) <= _MOST_LABELLED / 2:
        ax.hlines(np.flatnonzero(np.diff(schedule.block[order])) + 0.5, *ends, color=INK)
    labels = _canvas.kept_apart([schedule.clusters[j] for j in order], 20) if few else []
    ax.set_yticks(range(len(labels)), labels, size="x-small", **PLAIN)
    _ticks(ax, [period_text(x) for x in schedule.periods])
    rows = plain_name(sample.roles.cluster, known) + ("" if few else f" ({len(order):,})")
    blocks = "" if schedule.blocks is None else f", by {plain_name(sample.roles.block, known)}"
    ax.set_ylabel(_canvas.wrapped(rows + blocks, 40), **PLAIN)
    ax.set_xlabel(plain_name(sample.roles.period, known), **PLAIN)
    sequences = _count(len(schedule.distinct[0]), "sequence")
    ax.set_title(f"{schedule.kind.capitalize()}, {sequences}", size="medium", loc="left")

    handles = [Patch(color=colour) for colour in colours]
    names = [
        _canvas.wrapped(f"{plain_name(sample.roles.treatment, known)} = {x}", 22) for x in arms
    ]
    if (~fitted & (conditions >= 0)).any():
        handles.append(Patch(color=colours[1], alpha=0.4, linewidth=0))
        names.append("pale: baseline,\nor left out")
    if (conditions < 0).any():
        handles.append(Patch(facecolor="white", edgecolor=GREY))
        names.append("no rows")
    _canvas.legend(ax, handles, names, loc="upper left", bbox_to_anchor=(1, 1))
    _canvas.caution(ax, est.data_warnings)
    return ax


def _ticks(ax: Axes, labels: list[str]) -> None:
    step = 1 + (len(labels) - 1) // 24
    shown = _canvas.kept_apart(labels[::step], 16)
    upright = len(shown) * (max(map(len, shown)) + 1) > 60
    ax.set_xticks(range(0, len(labels), step), shown, rotation=90 * upright, **PLAIN)


def curve(
    table: Any,
    *,
    ax: Axes | None = None,
    reference: float | None = 0.0,
    scale: Literal["risk", "odds", "log"] | None = None,
    simultaneous: bool = False,
) -> Axes:
    """Draw an effects table against its index, as a line with a band for the intervals.

    The band joins the rows' own intervals, and so holds for each row but not for all at once. An
    estimate without an interval is hollow. With several arms, each has a line.

    Parameters
    ----------
    table : DataFrame, result or dict
        A table such as that of `event_study`, or of `effect_at` over a range; or a dict of tables,
        for a line each.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    reference, scale
        As in `forest`; the line is horizontal.
    simultaneous : bool
        Add a wider band that holds for all the rows of a table at once, as ``stack().bands()``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.stepped_wedge(seed=1, growth=0.2)
    >>> res = crt.wls("y ~ T", data, cluster="school", period="period")
    >>> crt.plots.curve(res.event_study()).get_xlabel()
    'Periods since the switch'
    """
    _check_choice("scale", scale, (None, *_RATIOS))
    if not (reference is None or isinstance(reference, numbers.Real)):
        raise DesignError(f"reference= is a number or None, not {reference!r}.")
    given = table.items() if isinstance(table, Mapping) and table else [(None, table)]
    tables = {key: _effects(part, scale) for key, part in given}
    lines, ratio = _lines(tables), _one_scale(list(tables.values()))
    labels = pd.Index([x for line in lines.values() for x in line.index], object).unique()
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in labels)

    wide = {key: _effects(_bands(part), scale) for key, part in given if simultaneous}
    ax, handles, outer = _canvas.axes(ax), [], _lines(wide)
    for i, (key, line) in enumerate(lines.items()):
        x = line.index.to_numpy(float) if numeric else labels.get_indexer(line.index) * 1.0
        order = np.argsort(x, kind="stable")
        handles.append(_draw(ax, x[order], line.to_numpy()[order], i))
        if simultaneous:
            _, low, high = outer[key].to_numpy()[order].T
            ax.fill_between(x[order], low, high, color=_canvas.colour(i), alpha=0.1, linewidth=0)
    if ratio is not None:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}" if np.ptp(np.log10(ax.get_ylim())) < 1 else "")
    reference = _no_effect(list(tables.values())) if reference == 0 else reference
    if reference is not None:
        ax.axhline(reference, color=GREY, linewidth=0.9, zorder=1.5)
    if not numeric:
        _ticks(ax, [period_text(_label(x)) for x in labels])
    elif all(x % 1 == 0 for x in labels):
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        ax.ticklabel_format(axis="x", useOffset=False)
    name = next(iter(lines.values())).index.name
    if name == SINCE and min(labels) < 0:
        ax.axvline(-0.5, color=GREY, linewidth=0.9, linestyle=":", zorder=1.5)
    ax.set_xlabel("Periods since the switch" if name == SINCE else _label(name or ""), **PLAIN)
    bands = (
        ", with pointwise and\nsimultaneous bands" if simultaneous else " and confidence interval"
    )
    ax.set_ylabel((_RATIOS[ratio] if ratio else "Estimate") + bands)
    if len(lines) > 1:
        names = _canvas.kept_apart(list(map(_label, lines)), 22)
        _canvas.legend(ax, handles, names, loc="upper left", bbox_to_anchor=(1, 1))
    _canvas.caution(ax, [note for part in (wide or tables).values() for note in part.notes])
    return ax


def _bands(table: Any) -> pd.DataFrame:
    (part,) = parts_of(table, "simultaneous=True")
    return Stack([part], named=False).bands(part.origin.alpha)


def _lines(tables: Mapping[Any, pd.DataFrame]) -> dict[tuple[Any, ...], pd.DataFrame]:
    """Split each table by the inner levels of its index."""
    lines = {}
    for key, table in tables.items():
        table, start = table.set_axis(_telling_levels(table.index)), () if key is None else (key,)
        inner = table.index.droplevel(0) if table.index.nlevels > 1 else None
        for label in [None] if inner is None else inner.unique():
            part = table if inner is None else table[inner.isin([label])]
            name = () if inner is None else (f"{inner.name} = {label}" if inner.name else label,)
            lines[*start, *name] = part.set_axis(part.index.get_level_values(0))
    return lines


def _draw(ax: Axes, x: Array, cells: Array, position: int) -> Any:
    estimate, low, high = np.where(np.isfinite(cells), cells, np.nan).T
    colour, marker = _canvas.colour(position), _canvas.marker(position)
    known = ~np.isnan(low + high)
    ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    # Many values that are no whole numbers sample a smooth curve, and so get no marks.
    marked = len(x) <= (_MOST_LABELLED if (x % 1 == 0).all() else 12)
    if marked:
        ax.vlines(x[known], low[known], high[known], color=colour, alpha=0.5, linewidth=1)
    dash = _canvas.DASHES[position % len(_canvas.DASHES)]
    size = 5 * marked
    style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": size, "zorder": 3}
    (line,) = ax.plot(x, estimate, linestyle=dash, **style)
    if not known.all():
        ax.plot(x[~known], estimate[~known], linestyle="", markerfacecolor="white", **style)
    return line
