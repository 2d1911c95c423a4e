"""Make the design of a trial whose conditions change, from the cells of its rows."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, by_group
from clusterrct.design._design import Design
from clusterrct.design._schedule import Panel, Schedule


def cells_in_use(schedule: Schedule, cell: Array) -> Levels:
    """Number the rows' cluster-periods; their labels are their places in the schedule."""
    used = np.zeros(schedule.conditions.size, bool)
    used[cell] = True
    return Levels((used.cumsum() - 1)[cell], np.flatnonzero(used).tolist())


def panel_design(
    schedule: Schedule, cells: Levels, arms: list[Hashable], absorbed: Levels | None, by_block: bool
) -> Design:
    """Return a design of cells; or of rows, if the ``absorbed`` factor varies within cells."""
    place, units, blocks = np.array(cells.labels), None, absorbed
    if absorbed is not None:
        level, varies = by_group(absorbed.codes, cells)
        if varies.any():
            place = place[cells.codes]
        else:
            units, blocks = cells, Levels(level, absorbed.labels)
    cluster, period = np.divmod(place, len(schedule.periods))
    if absorbed is None:
        units, blocks = cells, _periods_in_blocks(schedule, cluster, period, by_block)
    conditions = Levels(schedule.conditions[cluster, period].astype(np.intp), arms)
    panel = Panel(schedule, cluster, period, absorbed is not None)
    return Design(units, conditions, blocks, None, panel=panel)


def _periods_in_blocks(schedule: Schedule, cluster: Array, period: Array, by_block: bool) -> Levels:
    if schedule.blocks is None or not by_block:
        return Levels(period, schedule.periods).compact()
    n_periods = len(schedule.periods)
    used, codes = np.unique(schedule.block[cluster] * n_periods + period, return_inverse=True)
    blocks = [x if isinstance(x, tuple) else (x,) for x in schedule.blocks.labels]
    places = zip(*np.divmod(used, n_periods), strict=True)
    return Levels(codes, [(*blocks[b], schedule.periods[t]) for b, t in places])
