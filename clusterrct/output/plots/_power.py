"""Power against the effect, the number of clusters or any other feature of a design."""

from __future__ import annotations

import inspect
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clusterrct.errors import DesignError, _first_few, _unknown
from clusterrct.output.plots import _canvas
from clusterrct.output.plots._canvas import GREY, PLAIN
from clusterrct.planning._power import power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from numpy.typing import ArrayLike

_NAMES = {
    "effect": "Effect",
    "margin": "Margin of non-inferiority",
    "clusters": "Clusters in the trial",
    "cluster_size": "Members measured in a cluster",
    "icc": "Intraclass correlation",
    "share": "Share of clusters treated",
    "size_cv": "Coefficient of variation of cluster size",
    "arms": "Arms",
    "blocks": "Blocks",
    "control_proportion": "Proportion in the control arm",
    "control_rate": "Rate in the control arm",
    "person_time": "Person-time in a cluster",
    "rate_cv": "Coefficient of variation of the clusters' rates",
    "subclusters": "Subclusters in a cluster",
    "icc_subcluster": "Share of the variance between subclusters",
    "effect_sd": "Standard deviation of the effect over blocks",
    "sequences": "Steps",
    "cac": "Cluster autocorrelation",
    "iac": "Individual autocorrelation",
}
_MOST_CURVES = 12


def power_curve(
    table: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    target: float | None = 0.8,
    **trial: ArrayLike,
) -> Axes:
    """Draw power in closed form, or as simulated.

    Parameters
    ----------
    table : DataFrame, optional
        From `simulate_power`. Bars reach two Monte Carlo errors either way.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    target : float or None, default 0.8
        Where to draw a horizontal line.
    **trial
        Instead of a table, the arguments of `power`, with ``effect`` and ``clusters``. Give one
        or more as lists. The longest goes on the horizontal axis, and the values of the others
        get a curve each.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> ax = crt.plots.power_curve(
    ...     clusters=range(10, 101, 2), effect=[0.2, 0.3], cluster_size=25, icc=0.1
    ... )
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['effect = 0.2', 'effect = 0.3']
    """
    if (table is None) == (not trial):
        raise DesignError(
            "Give power_curve either a table from simulate_power or the arguments of power."
        )
    if target is not None and not (isinstance(target, numbers.Real) and 0 < target < 1):
        raise DesignError(f"target= is between 0 and 1, or None; not {target!r}.")
    table = _closed_form(trial) if table is None else table
    if not (isinstance(table, pd.DataFrame) and "power" in table and len(table)):
        raise DesignError("The table must be a DataFrame with the column 'power' and some rows.")
    keys = table.index.to_frame(index=False)
    numeric = keys.select_dtypes("number").drop(columns="arm", errors="ignore").nunique()
    if numeric.empty:
        raise DesignError("The table's index needs numbers to draw power against.")
    across = numeric.idxmax()
    others = [name for name in keys if name != across and keys[name].nunique() > 1]
    curves = [rows.index for _, rows in keys.groupby(others or (lambda _: 0), sort=False)]
    if len(curves) > _MOST_CURVES:
        raise DesignError(f"{len(curves)} curves cannot be told apart; {_MOST_CURVES} can.")

    ax = _canvas.axes(ax)
    for rows in curves:
        rows = keys.loc[rows, across].sort_values().index
        label = ", ".join(f"{name} = {_value(keys.loc[rows[0], name])}" for name in others)
        _draw(ax, keys.loc[rows, across], table.iloc[rows], label)
    if target is not None:
        ax.axhline(target, color=GREY, linewidth=0.8, zorder=1)
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    ax.set_xlabel(_NAMES.get(across, across if isinstance(across, str) else ""), **PLAIN)
    ax.set_ylabel("Power")
    if len(lines := _curves(ax)) > 1:
        _canvas.legend(ax, lines, [line.get_label() for line in lines], loc="best", handlelength=3)
    return ax


def _value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _curves(ax: Axes) -> list[Line2D]:
    """Find the curves of this call and of earlier ones, so that each has its own style."""
    return [line for line in ax.lines if str(line.get_gid()).startswith("power-curve")]


def _draw(ax: Axes, x: pd.Series, table: pd.DataFrame, label: str) -> None:
    position, simulated = len(_curves(ax)), "mc_error" in table
    colour = _canvas.colour(position)
    ax.plot(
        x,
        table["power"],
        color=colour,
        linestyle=_canvas.DASHES[position % len(_canvas.DASHES)],
        marker=_canvas.marker(position) if simulated or len(x) < 8 else "",
        markersize=4,
        label=", ".join(filter(None, ["simulated" if simulated else "", label])) or "closed form",
        gid=f"power-curve-{position}",
    )
    if simulated:
        ends = ((table["power"] + side * table["mc_error"]).clip(0, 1) for side in (-2, 2))
        ax.vlines(x, *ends, color=colour, linewidth=1)


def _closed_form(trial: dict[str, Any]) -> pd.DataFrame:
    """Evaluate `power` on every combination of the arguments given as lists."""
    valid = [name for name in inspect.signature(power).parameters if name != "power"]
    for name in trial.keys() - valid:
        if name == "power":
            raise DesignError("Power is what is drawn. Set the horizontal line with target=.")
        raise _unknown("keyword", name, [*valid, "target"])
    if lacking := [n for n in ("effect", "clusters") if n not in trial]:
        raise DesignError(f"power_curve also needs {_first_few(lacking)}.")
    lists = {name: list(np.ravel(np.array(v, object))) for name, v in trial.items() if np.ndim(v)}
    if np.ndim(trial.get("sequences", 0)) == 2:  # one design, and no list of them
        del lists["sequences"]
    if not lists or not all(lists.values()):
        raise DesignError("Give an argument as a list of values, such as clusters=range(10, 101).")
    index = pd.MultiIndex.from_product(list(lists.values()), names=list(lists))
    grid = index.to_frame(index=False)
    # power takes arrays of numbers but only one word, as in blocks=[1, 4, "pairs"].
    words = [name for name, values in lists.items() if any(isinstance(v, str) for v in values)]
    found = np.empty(len(grid))
    for _, part in grid.groupby(words or (lambda _: 0), sort=False, dropna=False):
        case = {n: part[n].iloc[0] if n in words else part[n].to_numpy() for n in lists}
        found[part.index] = power(**trial | case)
    return pd.DataFrame({"power": found}, index)
