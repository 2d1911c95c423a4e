"""Gather all the rows of a trial over time, before any is dropped for what it lacks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._frames import get_column
from clusterrct.data._labels import Levels, identify
from clusterrct.design._design import Roles, blocks_of_clusters
from clusterrct.design._schedule import Schedule
from clusterrct.design._timeline import Timeline
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula import _schedule
from clusterrct.formula._builder import outcome_of
from clusterrct.formula._rows import UsableRows
from clusterrct.formula._trials import read_trials
from clusterrct.numerics import _limits

_PerExposure = Callable[[Array, None], tuple[Array, Array | None]]


def read_timeline(
    data: UsableRows, roles: Roles, arms: Levels, with_arm: Array | None, per_exposure: _PerExposure
) -> Timeline:
    """``arms`` are those of the rows at the positions ``with_arm``; None stands for all."""
    rows, n_rows = data.placed(), len(data.frame)
    periods, named, ordered = _schedule.read_periods(*_periods(data, rows), data.request.baseline)
    clusters = identify([column.take(rows) for column in data.given["cluster"]], "cluster")
    shape, size = (len(clusters), len(periods)), len(clusters) * len(periods)
    what, remedy = "The trial has {} cluster-periods", "Use fewer, longer periods."
    _limits.require(size, _limits.CLUSTER_PERIODS, what, remedy)
    own = clusters.codes.astype(np.int32) * np.int32(len(periods))
    own += periods.codes.astype(np.int32)
    cell = _spread(own, rows, n_rows, -1)

    conditions, mixed = _schedule.conditions_of(
        cell if with_arm is None else cell[with_arm], arms.codes, size
    )
    blocks = blocks_of_clusters(roles, clusters, data.ids("block", rows))
    none = np.zeros(len(periods), bool)
    schedule = Schedule(
        clusters.labels, periods.labels, conditions.reshape(shape), none, blocks, ordered
    )
    _schedule.refuse_mixed(schedule, mixed, roles)
    if not ordered and named is None:
        raise _schedule.unordered(schedule, roles)
    seen = conditions >= 0 if len(arms.codes) == len(own) else np.bincount(own, None, size) > 0
    schedule = _schedule.with_baseline(schedule, named, seen.reshape(shape), roles)

    measured, (value,) = data.known_value([data.formula.factors[data.formula.outcome]], rows)
    outcome, weights = per_exposure(_spread(outcome_of(value), measured, n_rows, np.nan), None)
    person, sizes = _people(data, cell), _cell_sizes(data, cell, size)
    trials = read_trials(data, None)
    return Timeline(
        schedule, cell, person, outcome, weights, sizes, named=named is not None, trials=trials
    )


def _periods(data: UsableRows, rows: Array | None) -> tuple[Column, bool]:
    """Return the column, and whether its categories, or the formula's ``levels=``, are in order."""
    column = data.given["period"][0].take(rows)
    for factor in data.formula.right:
        if factor.plain and factor.variables == [column.name]:
            order = data.value(factor, rows).order or []
            if order and (codes := pd.Index(order).get_indexer(column.series())).min() >= 0:
                return Column(column.name, codes, None, order), True
    return column, _schedule.declares_order(get_column(data.frame, data.request.period))


def _spread(values: Array, rows: Array | None, n_rows: int, fill: float) -> Array:
    """Put the values of some rows among all those of the data."""
    if rows is None:
        return values
    whole = np.full(n_rows, fill, values.dtype)
    whole[rows] = values
    return whole


def _people(data: UsableRows, cell: Array) -> Array | None:
    """Number the people within their clusters, so that ids may restart."""
    if not data.person:
        return None
    rows = np.flatnonzero(np.all([cell >= 0, *(column.known for column in data.person)], axis=0))
    codes = np.zeros(len(rows), np.int64)
    for column in (*data.given["cluster"], *data.person) if len(rows) else ():
        part = identify([column.take(rows)], "person")
        codes = pd.factorize(codes * len(part) + part.codes)[0]
    return _spread(codes, rows, len(cell), -1)


def _cell_sizes(data: UsableRows, cell: Array, n_cells: int) -> Array | None:
    if (sizes := data.numbers("cluster_size", None)) is None:
        return None
    known, found = (cell >= 0) & ~np.isnan(sizes), np.full(n_cells, np.nan)
    found[cell[known]] = sizes[known]
    if (varies := found[cell[known]] != sizes[known]).any():
        raise DesignError(
            f"The cluster_size {data.given['cluster_size'][0].name!r} varies within a cluster and "
            f"period, as in the rows {_first_few(data.frame.index[known][varies])}. Give every row "
            "the full size of its cluster in that period."
        )
    return found
