"""The trial as it was randomized: one point for each cluster."""

from __future__ import annotations

from dataclasses import astuple, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from clusterrct import _display
from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._design import Roles
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _check_choice, _count
from clusterrct.inference._description import _named_after_columns, plain_name, variable_labels
from clusterrct.inference._fitted import Results, as_results
from clusterrct.output.plots import _canvas
from clusterrct.output.plots._canvas import INK, PALE, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED = 40
_LETTER, _LINE = 6.4, 10.5  # in points: the width of a letter, and the height of a small line


def cluster_means(
    results: Results, *, ax: Axes | None = None, by: Literal["arm", "block", "size"] = "arm"
) -> Axes:
    """Draw each cluster's mean outcome, with an area in proportion to its weight.

    The means are not adjusted for blocks or covariates, and the weights are those of the fit's
    estimand. Without clusters each row is a point. Where conditions change over time, a point is
    a cluster in one period, and the horizontal axis shows the periods.

    Parameters
    ----------
    results : ClusterResults or GLMResults
    ax : matplotlib Axes, optional
        By default those of a new figure.
    by : {"arm", "block", "size"}, default "arm"
        What the horizontal axis shows. By arm, a bar marks each arm's weighted mean. Past 40
        blocks, they are put in order of their mean. Size is ``cluster_size``, or else the
        number of rows.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> ax = crt.plots.cluster_means(res)
    >>> [len(points.get_offsets()) for points in ax.collections]
    [20, 20]
    """
    _check_choice("by=", by, ("arm", "block", "size"))
    est = as_results(results, "plots.cluster_means")._estimate
    sums, sample = est.sums, est.sample
    if sums.design.panel is not None:
        sums, by = _by_period(sums, by), "block"
    roles, design = _for_readers(sums.roles, sample.frame), sums.design
    if _named_after_columns(sample):
        known, (control, *others) = variable_labels(sample.frame), design.arms.labels
        names = [" + ".join(known.get(x, x) for x in str(arm).split(" + ")) for arm in others]
        design = replace(design, arms=Levels(design.arms.codes, [control, *names]))
        roles = replace(roles, treatment="Arm")
    sums = replace(sums, roles=roles, design=design)
    if by == "block" and design.blocks is None:
        raise DesignError('by="block" needs a fit with blocks. Name them with block=.')
    if by == "size" and design.clusters is None and design.sizes is None:
        raise DesignError('by="size" needs a fit with cluster= or cluster_size=.')
    mean = sums.mean[-1] + sums.centre[-1]
    ax = _canvas.axes(ax)
    x = {"arm": _by_arm, "block": _by_block, "size": _by_size}[by](ax, sums, mean)

    # The total ink is about the same for any number of clusters, and no point is huge.
    typical = np.clip(1600 / sums.n_clusters, 4, 90)
    area = sums.weight * min(typical / sums.weight.mean(), 550 / sums.weight.max())
    handles = []
    for arm in range(sums.n_arms):
        own = np.flatnonzero(sums.arm == arm)
        own = own[np.argsort(-area[own], kind="stable")]
        edge = _canvas.colour(arm - 1) if arm else "#555555"
        style: dict[str, Any] = {"marker": _canvas.marker(arm), "linewidths": min(1, typical / 12)}
        # The control is hollow, so that two arms differ without colour.
        style |= {"edgecolors": edge, "facecolors": (edge, 0.55) if arm else "none"}
        size = area[own] / _canvas.MARKERS[style["marker"]]
        ax.scatter(x[own], mean[own], size, rasterized=len(own) > 5000, zorder=2, **style)
        handles.append(_key(style))
    if by != "arm":
        labels, title = _canvas.kept_apart(design.arms.labels, 22), roles.treatment
        if all(len(f"{title} = {label}") <= 18 for label in labels):
            labels, title = [f"{title} = {label}" for label in labels], ""
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        _canvas.legend(ax, handles, labels, title=_canvas.wrapped(title, 24), **place)
    what = roles.outcome if roles.cluster is None else f"Mean of {roles.outcome} by {roles.cluster}"
    what += ", less its baseline" if sample.as_change else ""
    ax.set_ylabel(_canvas.wrapped(what, 30), **PLAIN)
    ax.margins(y=0.08)
    _canvas.caution(ax, est.data_warnings)
    return ax


def _by_period(sums: ClusterSums, by: str) -> ClusterSums:
    """Where conditions change, draw the cluster-periods with the periods in the blocks' place."""
    design, panel = sums.design, sums.design.panel
    if by != "arm" or panel is None or design.clusters is None:
        raise DesignError(
            "Where conditions change, this plot shows the clusters by period. Leave out by=, and "
            "any effects for people."
        )
    periods = Levels(panel.period, panel.schedule.periods).compact()
    roles = replace(sums.roles, block=sums.roles.period)
    return replace(sums, roles=roles, design=replace(design, blocks=periods))


def _for_readers(roles: Roles, frame: pd.DataFrame) -> Roles:
    """Call each variable by its label, or by its column's name."""
    labels = variable_labels(frame)
    return Roles(*(name and plain_name(name, labels) for name in astuple(roles)))


def _key(style: dict[str, Any]) -> Any:
    from matplotlib.lines import Line2D

    colours = {"markeredgecolor": style["edgecolors"], "markerfacecolor": style["facecolors"]}
    return Line2D([], [], linestyle="", marker=style["marker"], markersize=7, **colours)


def _scatter_width(values: Array) -> Array:
    """Spread points over (-1, 1) where they are dense, the same way every time."""
    order = np.argsort(values, kind="stable")
    rank = np.empty(len(values))
    rank[order] = np.arange(len(values))
    count, edges = np.histogram(values - values.min(), int(np.clip(len(values) ** 0.4, 1, 30)))
    density = np.interp(values - values.min(), (edges[1:] + edges[:-1]) / 2, count / count.max())
    # Steps of the golden ratio keep neighbours in rank far apart.
    return (2 * ((0.5 + rank * 0.6180339887) % 1) - 1) * np.sqrt(density)


def _by_arm(ax: Axes, sums: ClusterSums, mean: Array) -> Array:
    room = 72 * ax.bbox.width / ax.figure.dpi / (sums.n_arms + 0.2)  # for each arm, in points
    letters = int(room / _LETTER)
    x, labels, crowded = sums.arm.astype(float), [], letters < 12
    names = _canvas.kept_apart(sums.design.arms.labels, 24 if crowded else min(letters, 24))
    for arm, name in enumerate(names):
        own = sums.arm == arm
        x[own] += 0.3 * _scatter_width(mean[own])
        level = np.average(mean[own], weights=sums.weight[own])
        ax.plot([arm - 0.38, arm + 0.38], [level] * 2, color=INK, linewidth=2, zorder=3)
        count = _count(int(sums.copies[own].sum()), sums.unit)
        places = _display.places(float(mean.std() / np.sqrt(sums.n_clusters / 4)))
        between = ", " if crowded else "\n"
        labels.append(f"{name}\n{count}{between}mean {_canvas.figure(level, places)}")
    slant: dict[str, Any] = {
        "rotation": 40,
        "ha": "right",
        "rotation_mode": "anchor",
        "size": "small",
    }
    if room < 1.6 * _LINE * max(label.count("\n") + 1 for label in labels):  # 1 / sin(40°)
        slant = {"rotation": 90, "size": "small"}
    ax.set_xticks(range(sums.n_arms), labels, **PLAIN, **(slant if crowded else {}))
    ax.set_xlim(-0.6, sums.n_arms - 0.4)
    ax.set_xlabel(sums.roles.treatment, **PLAIN)
    return x


def _by_block(ax: Axes, sums: ClusterSums, mean: Array) -> Array:
    blocks, name = sums.n_blocks, str(sums.roles.block)
    place = sums.block
    if blocks > _MOST_LABELLED:
        level = np.bincount(place, sums.weight * mean) / np.bincount(place, sums.weight)
        place = np.argsort(np.argsort(level, kind="stable"))[place]
        name = f"{name} ({blocks:,}, in order of their mean)"
        ax.set_xticks([])
    else:
        assert sums.design.blocks is not None
        labels = _canvas.kept_apart(sums.design.blocks.labels, 16)
        upright = blocks * (max(map(len, labels)) + 1) > 64
        ax.set_xticks(range(blocks), labels, rotation=90 * upright, **PLAIN)
        ax.tick_params(axis="x", length=0, labelsize="small" if blocks > 20 else "medium")
        for block in range(0, blocks, 2):
            ax.axvspan(block - 0.5, block + 0.5, color=PALE, linewidth=0, zorder=0)
    lane = 0.8 / sums.n_arms
    x = place + lane * (sums.arm - (sums.n_arms - 1) / 2)
    if blocks <= _MOST_LABELLED:
        cell = sums.block * sums.n_arms + sums.arm
        for code in np.unique(cell):
            x[cell == code] += 0.35 * lane * _scatter_width(mean[cell == code])
        ax.set_xlim(-0.5, blocks - 0.5)
    ax.set_xlabel(name, **PLAIN)
    return x


def _by_size(ax: Axes, sums: ClusterSums, mean: Array) -> Array:
    design = sums.design
    counted = "Individuals" if sums.roles.trials else "Rows"
    ax.set_xlabel(sums.roles.cluster_size or f"{counted} in the {sums.roles.cluster}", **PLAIN)
    if design.sizes is not None:
        return design.sizes
    return design.rows_by_unit
