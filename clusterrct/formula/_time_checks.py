"""Notice periods in data that were given without period=. No check changes a number."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._labels import Levels, by_group, identify_known
from clusterrct.design._design import Roles
from clusterrct.design._schedule import CROSSOVER, PARALLEL, Schedule, changes
from clusterrct.errors import DesignError, _count, refusal
from clusterrct.formula._like_time import (
    MOST_COLUMNS,
    SURELY,
    Table,
    labelled_like_time,
    named_like_time,
)
from clusterrct.formula._round_checks import rounds
from clusterrct.formula._schedule import arm_on_some_rows, conditions_of
from clusterrct.formula._taken import BY_CHANCE, RolesTaken
from clusterrct.notes import Note

_MOST_PERIODS = 400
_ADVICE = (
    "Pass period={name!r}, with the unit that was randomized as cluster=. If {name!r} is not time, "
    "pass period=False."
)


def _changes_over(
    table: Table, names: Sequence[Hashable], groups: Levels, arm: Array
) -> Iterator[tuple[Hashable, Schedule]]:
    """Yield the columns over which each group's treatment changes, with the schedule they imply."""
    for name in sorted(names, key=named_like_time, reverse=True)[:MOST_COLUMNS]:
        periods = table.periods(name, _MOST_PERIODS)
        if periods is None or len(groups) * len(periods) > 20 * len(arm):
            continue
        known, shape = periods.codes >= 0, (len(groups), len(periods))
        cell = (groups.codes * shape[1] + periods.codes)[known]
        conditions, mixed = conditions_of(cell, arm[known], shape[0] * shape[1])
        n_cells, none = (conditions >= 0).sum(), np.zeros(shape[1], bool)
        if mixed.sum() > 0.05 * n_cells or n_cells < 2 * shape[1]:  # groups share their periods
            continue
        schedule = Schedule(groups.labels, periods.labels, conditions.reshape(shape), none)
        # With a row in each cell, a person's number within the group would pass for time.
        telling = len(cell) >= 2 * n_cells or (schedule.kind != CROSSOVER and shape[1] > 2)
        telling &= n_cells > 0.7 * conditions.size and len(schedule.distinct[0]) > 1
        if changes(schedule.conditions).mean() > 0.1 and (telling or _is_time(name, schedule)):
            yield name, schedule


def _is_time(name: Hashable, schedule: Schedule) -> bool:
    return bool(named_like_time(name)) or labelled_like_time(schedule.periods)


def _design_name(schedule: Schedule) -> str:
    return "parallel trial with a baseline" if schedule.kind == PARALLEL else schedule.kind


def explained(
    error: DesignError, table: Table, roles: Roles, clusters: Levels, arms: Levels
) -> DesignError:
    """Name the design, if the treatment varies within clusters because it changes over time."""
    for name, schedule in _changes_over(table, table.names(), clusters, arms.codes):
        fields = {"name": name, "design": _design_name(schedule), "treatment": roles.treatment}
        if not _is_time(name, schedule):
            text = "{note} If {name!r} is time, this is a {design}: pass period={name!r}."
            return DesignError(error._note._within(text, **fields))
        return refusal(
            "changes_over_time",
            "The treatment {treatment!r} changes within the clusters of {cluster!r} over "
            "{name!r}, as in a {design}.",
            "Pass period={name!r} with 'y ~ {treatment}', which compares the conditions within "
            "each period. If {name!r} is not time, cluster= must be the unit that was randomized.",
            cluster=roles.cluster,
            **fields,
        )
    return error


def warnings(taken: RolesTaken, table: Table, drops_blocks: bool) -> list[Note]:
    """Give at most one warning: on a treatment that changes over time, or else on rounds."""
    if taken.request.period is not None:
        return []
    names = table.names()
    named = [name for name in names if named_like_time(name)]
    in_formula = [name for name in taken.plain if name in names and not _is_amount(taken, name)]
    candidates = list(dict.fromkeys([*in_formula, *named]))
    others = [name for name in names if name not in candidates and name not in taken.plain]
    found = _in_blocks(taken, table, candidates, drops_blocks)
    found = found or _in_list(taken, table, list(taken.plain))
    found = found or _rising(taken, table, named)
    found = found or rounds(taken.design.clusters, table, candidates, in_formula, others)
    return [] if found is None else [found]


def _is_amount(taken: RolesTaken, name: str) -> bool:
    some = taken.plain[name].columns[0].values[taken.some]
    return some.dtype.kind == "f" and bool((some != np.round(some)).any())


def _in_blocks(
    taken: RolesTaken, table: Table, names: list[Hashable], drops_blocks: bool
) -> Note | None:
    """Notice clusters or people, followed over time, that were given as the blocks."""
    design = taken.design
    names = [name for name in names if drops_blocks or named_like_time(name)]
    if design.blocks is None or not names:
        return None
    blocks = Levels(design.per_row(design.block), design.blocks.labels)
    for name, schedule in _changes_over(table, names, blocks, design.per_row(design.arms.codes)):
        if schedule.kind == CROSSOVER:
            # People may each take both treatments, in an order of their own, with a block each.
            if not _is_time(name, schedule) or blocks.sizes.max() <= len(schedule.periods):
                continue
        elif drops_blocks and (schedule.conditions == 0).all(axis=1).any():
            harm = "As blocks, those that never switch would be dropped, and they are the controls."
            raise DesignError(_changing(taken.roles, taken.roles.block, name, schedule, harm))
        return _changing(taken.roles, taken.roles.block, name, schedule)
    return None


def _in_list(taken: RolesTaken, table: Table, names: list[Hashable]) -> Note | None:
    """Notice a list of ids that holds the cluster and the period."""
    ids, arm = taken.ids["cluster"], taken.design.arms.codes
    for own, other in (ids, ids[::-1]) if len(ids) == 2 else ():
        if other.name in table.frame.columns and (
            other.name in names or named_like_time(other.name)
        ):
            groups = identify_known(own.take(table.rows), "cluster")
            for name, schedule in _changes_over(
                table, [other.name], groups, taken.design.per_row(arm)
            ):
                if schedule.kind != CROSSOVER or _is_time(name, schedule):
                    return _changing(taken.roles, own.name, name, schedule)
    return None


def _changing(
    roles: Roles,
    group: str | None,
    name: Hashable,
    schedule: Schedule,
    harm: str = "Here each of its periods is taken as randomized on its own.",
) -> Note:
    return Note(
        "changes_over_time",
        "The treatment {treatment!r} changes within each {group!r} over {name!r}, as in a "
        "{design}. " + harm,
        _ADVICE,
        treatment=roles.treatment,
        group=group,
        name=name,
        design=_design_name(schedule),
    )


def _rising(taken: RolesTaken, table: Table, names: list[Hashable]) -> Note | None:
    """Notice units, such as cluster-periods, of which none is treated at first and more later."""
    design = taken.design
    for name in (name for name in names if named_like_time(name) == SURELY):
        periods = table.periods(name, _MOST_PERIODS)
        if periods is None or (periods.codes < 0).any():
            continue
        period = periods.codes
        if design.clusters is not None:
            period, varies = by_group(period, design.clusters)
            if varies.any():
                continue
        count, treated = np.bincount(period), design.arms.codes > 0
        share = np.bincount(period, treated) / count
        by_chance = (1 - treated.mean()) ** count[0] > BY_CHANCE
        if share[0] == 0 and not by_chance and (np.diff(share) > -0.1).all():
            return Note(
                "changes_over_time",
                "Nobody is treated at the first value of {name!r}, and {share:.0%} at the last, as "
                "in a stepped wedge or a trial with a baseline. Here each {unit} is taken as "
                "randomized on its own.",
                _ADVICE,
                name=name,
                share=float(share[-1]),
                unit="row" if design.clusters is None else f"value of {taken.roles.cluster!r}",
            )
    return None


def unrecorded_arms(
    taken: RolesTaken, treatment: Column, cluster: Column, outcome: Column | None
) -> Note | None:
    """Notice an arm that most clusters record on some of their rows only."""
    clusters = taken.design.clusters
    if treatment.missing is None or clusters is None or taken.request.period is not None:
        return None
    lost = treatment.missing & cluster.known & (True if outcome is None else outcome.known)
    used = cluster.take(taken.rows).values
    lost &= np.isin(cluster.values, used)
    if lost.sum() < 0.4 * len(used) or len(np.unique(cluster.values[lost])) < 0.8 * len(clusters):
        return None
    return arm_on_some_rows(
        taken.roles, f"on only some rows of each cluster, and not on {_count(lost.sum(), 'other')}"
    )
