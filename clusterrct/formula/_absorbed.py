"""Find the factor of a formula that gives each cluster, or each person, an effect."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._labels import Levels, by_group, identify_known
from clusterrct.design._timeline import Timeline
from clusterrct.errors import refusal
from clusterrct.formula._parse import Factor, Formula
from clusterrct.formula._rows import UsableRows
from clusterrct.numerics import _limits


def absorbed_factors(data: UsableRows, timeline: Timeline, taken: Collection[str]) -> list[Factor]:
    """List the main effects whose levels each lie in one cluster, the finest first.

    The others in the list are those that it makes redundant. ``taken`` names the variables that
    have another role.
    """
    ids = {column.name for column in (*data.given["cluster"], *data.person)}
    found: list[tuple[Factor, Levels]] = []
    for factor in _main_effects(data.formula, taken):
        column = data.variables[factor.variables[0]]
        if factor.code == "_v0" and column.labels is None and column.name not in ids:
            continue
        levels = identify_known(column, "factor")
        cluster = np.where(timeline.cell < 0, -1, timeline.cell // timeline.n_periods)
        if len(levels) < len(timeline.schedule.clusters) / 2:
            continue
        straddling = _straddling(levels, cluster)
        if not straddling.any():
            found.append((factor, levels))
        elif len(levels) > _limits.COVARIATE_COLUMNS:
            raise _movers(column, levels, straddling)
    found.sort(key=lambda pair: -len(pair[1]))
    return [f for f, levels in found if not _straddling(found[0][1], levels.codes).any()]


def _main_effects(formula: Formula, taken: Collection[str]) -> list[Factor]:
    alone = (f for f in formula.right if f.plain and (f.name,) in formula.terms)
    return [factor for factor in alone if factor.variables[0] not in taken]


def _straddling(levels: Levels, group: Array) -> Array:
    """Mark the levels that lie in several groups; the code -1 is neither."""
    known = (levels.codes >= 0) & (group >= 0)
    if known.all():
        return by_group(group, levels)[1]
    return by_group(group[known], Levels(levels.codes[known], levels.labels))[1]


def _movers(column: Column, levels: Levels, straddling: Array) -> Exception:
    return refusal(
        "movers",
        "The effects of {name!r} cannot be absorbed, because {which} are in several clusters.",
        "Give each person the cluster in which they were randomized. If the ids restart in each "
        "cluster, combine the two with data.groupby([...]).ngroup().",
        name=column.name,
        which=levels.masked(straddling, "its levels {}", "some of its levels"),
    )
