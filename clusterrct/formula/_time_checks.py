"""Notice periods in data that were given without period=. No check changes a number."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._labels import Levels, identify_known, natural_order
from clusterrct.data._time import is_date, stage, time_order
from clusterrct.design._design import Roles
from clusterrct.design._schedule import CROSSOVER, PARALLEL, Schedule, changes
from clusterrct.errors import DesignError, _count, _first_few, refusal
from clusterrct.formula._schedule import arm_on_some_rows, conditions_of
from clusterrct.formula._taken import RolesTaken
from clusterrct.notes import Note

_ROUNDS = r"post|after|endline|follow_?up|round|wave|period|visit|phase|time_?point|occasion"
_SURELY_TIME = re.compile(
    rf"(\w*_)?({_ROUNDS}|event_name)(_?(id|num|no|number))?|(survey_?|calendar_?)?(year|month|week|quarter)",
    re.I,
)
# These often hold a score, a duration or a version, so the data must bear them out.
_MAYBE_TIME = re.compile(r"(\w*_)?(pre|baseline|survey|svy|time|date|day|step|term|season)|t", re.I)
_MOST_ROUNDS, _MOST_PERIODS, _MOST_COLUMNS = 24, 400, 200
_SOME = 200  # rows that are enough to clear most columns


class Table(NamedTuple):
    """The data, and which of their rows and columns are in use."""

    frame: pd.DataFrame
    rows: Array | None
    taken: frozenset[Hashable]  # the columns that have another role

    def names(self) -> list[Hashable]:
        unique = self.frame.columns.is_unique
        names = self.frame.columns if unique else self.frame.columns.drop_duplicates(keep=False)
        return [name for name in names.tolist() if name not in self.taken]

    def column(self, name: Hashable) -> Column | None:
        with suppress(DesignError):
            return clean(self.frame[name], str(name)).take(self.rows)
        return None

    def periods(self, name: Hashable, most: int) -> Levels | None:
        """Code a column in its order of time, unless it has too many values or gaps to be time."""
        series, length = self.frame[name], len(self.frame)
        with suppress(DesignError, TypeError):
            if len(pd.unique(series.array[:: 1 + length // _SOME])) > min(most, _SOME // 2):
                return None
            column = clean(series, str(name)).take(self.rows)
            levels = identify_known(column, "period")
            if not 1 < len(levels) <= most or column.known.mean() < 0.9:
                return None
            if any(isinstance(label, float) and label % 1 for label in levels.labels):
                return None
            order = list(range(len(levels))) if column.declared else time_order(levels.labels)
            order = order or list(natural_order(levels.labels))
            codes = np.append(np.argsort(order), -1)[levels.codes]
            return Levels(codes, [levels.labels[t] for t in order])
        return None


@lru_cache(maxsize=4096)
def _named_like_time(name: Hashable) -> int:
    """Return 2 for a name that says so, 1 for one that may, and otherwise 0."""
    text = str(name).strip().replace(" ", "_")
    return 2 if _SURELY_TIME.fullmatch(text) else 1 if _MAYBE_TIME.fullmatch(text) else 0


def _labelled_like_time(labels: Sequence[Hashable]) -> bool:
    stages = {stage(label) for label in labels}
    return is_date(labels[0]) or (0 in stages and len(stages) > 1)


def _are_years(labels: Sequence[Hashable]) -> bool:
    return all(label in range(1950, 2100) for label in labels) and len(labels) < 7


def _changes_over(
    table: Table, names: Sequence[Hashable], groups: Levels, arm: Array
) -> Iterator[tuple[Hashable, Schedule]]:
    """Yield the columns over which each group's treatment changes, with the schedule they imply."""
    for name in sorted(names, key=_named_like_time, reverse=True)[:_MOST_COLUMNS]:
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
    return bool(_named_like_time(name)) or _labelled_like_time(schedule.periods)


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
    named = [name for name in names if _named_like_time(name)]
    in_formula = [name for name in taken.plain if name in names and not _is_amount(taken, name)]
    candidates = list(dict.fromkeys([*in_formula, *named]))
    found = _in_blocks(taken, table, candidates, drops_blocks)
    found = found or _in_list(taken, table, list(taken.plain))
    found = found or _rounds(taken, table, candidates, in_formula)
    return [] if found is None else [found]


def _is_amount(taken: RolesTaken, name: str) -> bool:
    some = taken.plain[name].columns[0].values[taken.some]
    return some.dtype.kind == "f" and bool((some != np.round(some)).any())


def _in_blocks(
    taken: RolesTaken, table: Table, names: list[Hashable], drops_blocks: bool
) -> Note | None:
    """Notice clusters or people, followed over time, that were given as the blocks."""
    design = taken.design
    names = [name for name in names if drops_blocks or _named_like_time(name)]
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
            other.name in names or _named_like_time(other.name)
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
        "Pass period={name!r}, with the unit that was randomized as cluster=. If {name!r} is not "
        "time, pass period=False.",
        treatment=roles.treatment,
        group=group,
        name=name,
        design=_design_name(schedule),
    )


def _rounds(
    taken: RolesTaken, table: Table, names: list[Hashable], in_formula: list[str]
) -> Note | None:
    clusters = taken.design.clusters
    for name in names if clusters is not None else in_formula:
        periods = table.periods(name, _MOST_ROUNDS)
        if periods is None or not _are_rounds(name, periods, clusters, table, name in in_formula):
            continue
        return Note(
            "average_over_rounds",
            "The average effect is taken over every value of {name!r} ({labels}). If these are "
            "rounds, it includes any baseline rows, from before the treatment.",
            "Pass period={name!r} with baseline={first!r}, or with baseline=False if every round "
            "follows the treatment. If they are not rounds, pass period=False.",
            name=name,
            labels=_first_few(periods.labels, 3),
            first=periods.labels[0],
        )
    return None


def _are_rounds(
    name: Hashable, periods: Levels, clusters: Levels | None, table: Table, in_formula: bool
) -> bool:
    labels, named = periods.labels, _named_like_time(name)
    if _labelled_like_time(labels):
        return clusters is None or _repeats(periods, clusters) is not None
    # A column such as "pre" with several values is a score.
    by_name = named == 2 or (
        in_formula and named == 1 and (len(labels) == 2 or stage(name) is None)
    )
    if clusters is None:
        return by_name
    if (cells := _repeats(periods, clusters)) is None:
        return False
    if by_name or (in_formula and _are_years(labels) and "birth" not in str(name).lower()):
        return True
    alike = bool(np.mean(np.ptp(cells, axis=1) == 0) > 0.8)
    stacked = bool(np.count_nonzero(np.diff(periods.codes)) < len(labels))
    return (alike and (named > 0 or stacked)) or _same_people(table, name, periods, clusters, cells)


def _repeats(periods: Levels, clusters: Levels) -> Array | None:
    """Count the (clusters, periods) rows, if most clusters are seen in several periods."""
    known = periods.codes >= 0
    cell = clusters.codes[known] * len(periods) + periods.codes[known]
    cells = np.bincount(cell, minlength=len(clusters) * len(periods)).reshape(len(clusters), -1)
    return cells if np.mean((cells > 0).sum(axis=1) > 1) > 0.5 else None


def _same_people(
    table: Table, name: Hashable, periods: Levels, clusters: Levels, cells: Array
) -> bool:
    """Tell whether a column, such as an id, takes each value once in each period of a cluster."""
    largest = cells.min(axis=1).argsort()[-3:]
    fewest, most = cells[largest].min(axis=1), cells[largest].max(axis=1)
    if fewest.sum() < 8 or fewest.sum() < 0.7 * most.sum():
        return False
    rows = np.flatnonzero(np.isin(clusters.codes, largest))
    cluster, period = clusters.codes[rows], periods.codes[rows]
    positions = rows if table.rows is None else table.rows[rows]
    for other in table.names()[:_MOST_COLUMNS]:
        with suppress(TypeError):
            codes, values = pd.factorize(table.frame[other].array[positions])
            person = cluster * len(values) + codes
            n_people = len(np.unique(person))
            once = len(np.unique(person * len(periods) + period)) == len(rows)
            if other != name and once and n_people <= 1.15 * most.sum():
                return True
    return False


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
