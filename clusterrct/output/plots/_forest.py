"""Estimates and their intervals, one a row: the forest plot and the balance plot."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from clusterrct import _display
from clusterrct._typing import Array
from clusterrct.errors import DesignError, _check_choice, _first_few
from clusterrct.estimands._balance import BalanceResults
from clusterrct.estimands._ratios import SCALES
from clusterrct.estimands._subgroups import SubgroupResults
from clusterrct.inference._description import plain_name
from clusterrct.inference._parts import names_of, parts_of
from clusterrct.inference._table import EffectsTable
from clusterrct.output._rounding import p_statement
from clusterrct.output.plots import _canvas
from clusterrct.output.plots._canvas import GREY, INK, PALE, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["estimate", "conf_low", "conf_high"]
_MOST_LABELLED = 60
_ESTIMATE = "Estimate and confidence interval"
_RATIOS = {"risk": "Ratio", "odds": "Odds ratio", "log": "Ratio"}


def forest(
    table: Any,
    *,
    ax: Axes | None = None,
    overall: Any = None,
    reference: float | None = 0.0,
    sort: bool | None = None,
    values: bool = True,
    xlabel: str = _ESTIMATE,
    scale: Literal["risk", "odds", "log"] | None = None,
) -> Axes:
    """Draw each row of an effects table as a point with its confidence interval.

    An estimate without an interval is hollow, and an infinite end is an arrow. Past 60 rows
    the labels and numbers are left out, and the rows are sorted. The table's warnings stand under
    the axis.

    Parameters
    ----------
    table : DataFrame, result, list or dict
        Any table with the columns ``estimate``, ``conf_low`` and ``conf_high``; a result with
        ``effects`` or ``ate``; or a list or dict of these, whose outcomes or keys label the rows.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    overall : DataFrame or result, optional
        The pooled effect, drawn under the rows as a diamond.
    reference : float or None, default 0
        Where to draw a vertical line. 0 stands for no effect: a line at 1 among ratios, at one half
        among win probabilities, and at the margin for ``noninferiority``.
    sort : bool, optional
        Whether to order the rows by estimate.
    values : bool, default True
        Whether to print the numbers right of the rows.
    xlabel : str
        Under the default, the result of ``subgroups`` also gets its test of equal effects.
    scale : {"risk", "odds", "log"}, optional
        Draw ratios, on a log axis: those of each result's ``ratio(scale)``, or with "log" those
        in a table of your own. A table that ``ratio()`` made needs no ``scale``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> ax = crt.plots.forest(res.block_effects(), overall=res)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['1', '2', '3', '4', 'Overall']
    """
    _check_choice("scale", scale, (None, *_RATIOS))
    rows, usual = _effects(table, scale), xlabel == _ESTIMATE
    scale = rows.attrs["scale"]
    pooled = rows.iloc[:0] if overall is None else _effects(overall, scale)
    _one_scale([rows, pooled])
    if reference is not None and not _is_finite(reference):
        raise DesignError(f"reference= is a number or None, not {reference!r}.")
    reference = _no_effect([rows, pooled]) if reference == 0 else reference
    if scale is not None:
        if (pd.concat([rows, pooled]) < 0).to_numpy().any() or (reference or 1) < 0:
            raise DesignError("A log axis is for ratios, but some of these numbers are negative.")
        if usual:
            xlabel = f"{_RATIOS[scale]} and confidence interval (log scale)"
    if usual and isinstance(table, SubgroupResults) and not np.isnan(table.small_sample_pvalue):
        test = p_statement(table.small_sample_pvalue)
        xlabel += f"\nTest of equal {'effects' if scale is None else 'ratios'}: {test}"
    crowded = len(rows) > _MOST_LABELLED
    sort = crowded if sort is None else sort
    index = _telling_levels(rows.index)
    order = np.argsort(-rows["estimate"].to_numpy(), kind="stable") if sort else range(len(rows))
    cells, index = rows.to_numpy()[order], index[order]

    labels = [] if crowded else _canvas.kept_apart(list(map(_label, index)))
    labels += _canvas.kept_apart(
        ["Overall" + (f", {_label(key)}" if len(pooled) > 1 else "") for key in pooled.index]
    )
    pitch = max([0.28, *(0.2 + 0.18 * label.count("\n") for label in labels)])
    ax = _canvas.axes(ax, 6.8, 4.5 if crowded else 1.0 + pitch * (len(labels) + 0.5))
    if scale is not None:
        ax.set_xscale("log")
    step = len(rows) / 14 if crowded else 1.0
    y = np.arange(len(rows), dtype=float)
    below = y[-1] + step * (1.3 + np.arange(len(pooled)))
    ax.set_ylim(np.append(y, below)[-1] + 0.7 * step, -0.7 * step)

    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=0.9, zorder=1.5)
    if isinstance(table, pd.DataFrame) and "margin" in table and reference == _no_effect([rows]):
        top = ax.get_xaxis_transform()
        ax.text(reference or 0, 1, "Margin", transform=top, ha="center", va="bottom", color=GREY)
    if index.nlevels > 1 and not (sort or crowded):
        _shade_groups(ax, pd.factorize(index.get_level_values(0))[0])
    _draw_rows(ax, y, cells, size=max(1.5, 5.5 * min(1, 60 / len(rows))), crowded=crowded)
    _draw_rows(ax, below, pooled.to_numpy(), size=7, shape="D", colour=INK)
    if len(pooled) == 1 and np.isfinite(pooled.iloc[0, 0]):
        ax.axvline(pooled.iloc[0, 0], color=INK, linewidth=0.8, linestyle=":", zorder=1.5)

    if scale is not None:
        _ratio_ticks(ax)

    labelled = np.append(y[: 0 if crowded else None], below)
    ax.set_yticks(labelled, labels, **PLAIN)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    name = ", ".join(_label(name) for name in index.names if name is not None)
    if crowded:
        name = f"{name or 'Rows'} ({len(rows):,}{', in order of estimate' if sort else ''})"
    ax.set_ylabel(_canvas.wrapped(name, 45) if len(rows) > 2 or len(name) < 10 else "", **PLAIN)
    ax.set_xlabel(xlabel, **PLAIN)
    _canvas.caution(ax, [*rows.notes, *pooled.notes])
    if values:
        null = _no_effect([rows, pooled]) if reference is None else reference
        shown = np.vstack([cells[: 0 if crowded else None], pooled])
        _print_values(ax, labelled, shown, np.nan if null is None else null)
    return ax


def balance(
    results: BalanceResults, *, ax: Axes | None = None, threshold: float | None = 0.25
) -> Axes:
    """Draw the baseline differences between the arms, in standard deviations.

    Parameters
    ----------
    results : BalanceResults
        From `ClusterResults.balance`.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    threshold : float or None, default 0.25
        Dashed lines mark this difference on either side of zero.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> ax = crt.plots.balance(res.balance(["x", "sex", "size"]))
    """
    if not isinstance(results, BalanceResults):
        raise DesignError(
            f"plots.balance takes the result of res.balance(columns), not a "
            f"{type(results).__name__}."
        )
    if threshold is not None and not (_is_finite(threshold) and threshold > 0):
        raise DesignError(f"threshold= is a positive number or None, not {threshold!r}.")
    table = results.effects[_COLUMNS].div(results.sd.where(results.sd > 0), axis=0)
    table.index.names = [None] * table.index.nlevels
    xlabel = "Standardized difference and confidence interval"
    if not np.isnan(results.pvalue):
        xlabel += f"\nJoint test of balance: {p_statement(results.pvalue)}"
    ax = forest(table, ax=ax, xlabel=xlabel)
    for side in () if threshold is None else (-threshold, threshold):
        ax.axvline(side, color=GREY, linewidth=0.8, linestyle="--", zorder=1.5)
    ax.autoscale_view(scaley=False)
    reach = max(*map(abs, ax.get_xlim()), 1.1 * (threshold or 0))
    ax.set_xlim(-reach, reach)
    return ax


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and bool(np.isfinite(float(value)))


def _effects(given: Any, scale: str | None) -> EffectsTable:
    """Find the estimates and intervals in whatever holds them; ``attrs`` has their scale."""
    if isinstance(given, (list, tuple)):
        each = parts_of(given, "This plot")
        given = {x: part.result or part.table for x, part in zip(names_of(each), each, strict=True)}
    if isinstance(given, Mapping) and given:
        parts = [_effects(part, scale) for part in given.values()]
        # One level for the rows of every part, however many each had.
        keys = [_label(key) for key, part in zip(given, parts, strict=True) for _ in part.index]
        own = [_label(key) for part in parts for key in _telling_levels(part.index)]
        levels = [keys] if len(keys) == len(parts) else [keys, own]
        found = EffectsTable(np.vstack(parts), pd.MultiIndex.from_arrays(levels), _COLUMNS)
        found.attrs = {"scale": _one_scale(parts), "null": _no_effect(parts)}
        named = zip(given, parts, strict=True)
        return found._noting(
            n._within("For {key}: {note}", key=key) for key, p in named for n in p.notes
        )
    if scale is not None and hasattr(type(given), "ratio"):
        given = given.ratio("risk" if scale == "log" else scale)
    table = given.to_frame().T if isinstance(given, pd.Series) else given
    for name in ("effects", "ate"):
        if not isinstance(table, pd.DataFrame):
            table = getattr(given, name, None)
    if not isinstance(table, pd.DataFrame):
        raise DesignError(
            "This plot takes an effects table such as res.block_effects(), a result that "
            f"has one, or a list or dict of them; not this {type(given).__name__}."
        )
    if lacking := [name for name in _COLUMNS if name not in table]:
        raise DesignError(f"The table lacks the columns {_first_few(lacking)}.")
    if not len(table):
        raise DesignError("The table has no rows to draw.")
    try:
        cells = np.column_stack([table[c].to_numpy(float, na_value=np.nan) for c in _COLUMNS])
    except (TypeError, ValueError):
        raise DesignError(f"The columns {_first_few(_COLUMNS)} must hold numbers.") from None
    found, own_scale = EffectsTable(cells, table.index, _COLUMNS), table.attrs.get("scale")
    own_scale = own_scale if own_scale in SCALES else None
    if scale in SCALES and own_scale != scale:
        raise DesignError(
            f"This table does not hold ratios on the scale {scale!r}. Make it with "
            f"ratio({scale!r}) or subgroups(..., scale={scale!r}); for ratios of your own, pass "
            'scale="log".'
        )
    found.attrs = {"scale": scale or own_scale, "null": table.attrs.get("null", 0.0)}
    return found._noting(table.notes if isinstance(table, EffectsTable) else ())


def _no_effect(tables: Sequence[pd.DataFrame]) -> float | None:
    """Return the value that stands for no effect in all these tables, if there is one."""
    nulls = {x.attrs["null"] or (1.0 if x.attrs["scale"] else 0.0) for x in tables if len(x)}
    return nulls.pop() if len(nulls) == 1 else None


def _one_scale(tables: Sequence[pd.DataFrame]) -> str | None:
    scales = {table.attrs["scale"] for table in tables if len(table)}
    if len(scales) > 1:
        raise DesignError(
            "One axis cannot show both differences and ratios, or two kinds of ratio. Pass the "
            'results themselves with scale="risk" or "odds", or draw them apart.'
        )
    return scales.pop()


def _ratio_ticks(ax: Axes) -> None:
    """Mark a log axis with plain numbers, however short or long it is."""
    from matplotlib import ticker

    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5) if decades < 2.5 else (1,)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if decades < 0.6
        else ticker.LogLocator(subs=steps, numticks=7)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _telling_levels(index: pd.Index) -> pd.Index:
    """Drop inner levels that never change, such as the one arm of several outcomes."""
    same = [i for i in range(1, index.nlevels) if len(index.unique(i)) == 1]
    return index.droplevel(same) if same else index


def _label(key: Any) -> str:
    return ", ".join(plain_name(part, {}) for part in (key if isinstance(key, tuple) else [key]))


def _shade_groups(ax: Axes, group: Array) -> None:
    edges = np.flatnonzero(np.diff(group, prepend=-2, append=-2)) - 0.5
    for top, bottom in zip(edges[::2], edges[1::2], strict=False):
        ax.axhspan(top, bottom, color=PALE, linewidth=0, zorder=0)


def _draw_rows(
    ax: Axes,
    y: Array,
    cells: Array,
    size: float,
    shape: str = "o",
    colour: str = _canvas.COLOURS[0],
    crowded: bool = False,
) -> None:
    if ax.get_xscale() == "log":  # where a ratio of 0 is infinitely far to the left
        cells = np.where(cells == 0, -np.inf, cells)
    estimate, low, high = cells.T
    drawn = np.isfinite(estimate)
    known = drawn & ~np.isnan(low) & ~np.isnan(high)
    stroke, width = ("#a9bcd0", 0.8) if crowded else (colour, 1.5)
    left, right = (np.where(np.isfinite(end), end, estimate)[known] for end in (low, high))
    ax.hlines(y[known], left, right, color=stroke, linewidth=width, zorder=1.2 if crowded else 2)
    arrow = {"arrowstyle": "-|>", "color": stroke, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
    for edge, end in enumerate((low, high)):
        for row in np.flatnonzero(known & np.isinf(end)):
            # The tip is tied to the edge of the Axes, wherever the limits are set later.
            tip, tail = (edge, y[row]), (estimate[row], y[row])
            ax.annotate("", tip, tail, ax.get_yaxis_transform(), "data", arrow, zorder=2)
    for mask, fill in ((known, colour), (drawn & ~known, "white")):
        if mask.any():
            style = {"markersize": size, "markeredgewidth": size / 6, "markerfacecolor": fill}
            ax.plot(estimate[mask], y[mask], shape, color=colour, zorder=3, **style)  # type: ignore[arg-type]


def _print_values(ax: Axes, y: Array, cells: Array, null: float) -> None:
    with np.errstate(invalid="ignore"):
        widths = (cells[:, 2] - cells[:, 1]) / 2
    usable = widths if (np.isfinite(widths) & (widths > 0)).any() else abs(cells[:, 0])
    usable = usable[np.isfinite(usable) & (usable > 0)]
    typical = float(np.median(usable)) if len(usable) else 0.1
    for height, row, width in zip(y, cells, widths, strict=True):
        # Rows share their decimals, but for one on another scale altogether.
        places = _display.places(width if 0 < width < typical / 10 else typical)
        places = max(places, 2) if ax.get_xscale() == "log" else places
        low, high = (_canvas.figure(end, places, null) for end in row[1:])
        clear = row[1] > null or row[2] < null
        estimate = _canvas.figure(row[0], places, null if clear else np.nan)
        text = estimate if np.isnan(row[1:]).any() else f"{estimate}  [{low}, {high}]"
        _canvas.beside(ax, height, "not estimated" if np.isnan(row[0]) else text)
