"""Read the schedule of a trial over time from its rows, and refuse one that compares nothing."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._labels import Levels, identify, natural_order, position_of
from clusterrct.data._time import period_text, time_order
from clusterrct.design._design import Roles
from clusterrct.design._schedule import CROSSOVER, PARALLEL, Schedule, changes
from clusterrct.errors import DesignError, _count, _first_few, _unknown, refusal
from clusterrct.notes import Masked, Note
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import chunks


def read_periods(
    column: Column, declared_order: bool, baseline: object
) -> tuple[Levels, Array | None, bool]:
    """Code the periods in their order; also return the baseline named, and if the order is sure."""
    found = identify([column], "period")
    remedy = "Group its values into the trial's periods, as with pd.cut."
    _limits.require(len(found), _limits.PERIODS, f"{column.name!r} has {{}} periods", remedy)
    named = _named_baseline(baseline, found.labels, column.name)
    order = list(range(len(found))) if declared_order else time_order(found.labels)
    sure = order is not None
    if order is None:
        order = natural_order(found.labels).tolist()
        order.sort(key=lambda t: named is None or not named[t])
    if order != sorted(order):
        found = Levels(np.argsort(order)[found.codes], [found.labels[t] for t in order])
    return found, None if named is None else named[order], sure


def declares_order(series: pd.Series) -> bool:
    """Tell whether the categories were put in order, and not just sorted by pandas."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return False
    texts = list(map(str, series.dtype.categories))
    return bool(series.dtype.ordered) or texts != sorted(texts)


def _named_baseline(baseline: object, labels: list[Hashable], name: str) -> Array | None:
    if baseline is None:
        return None
    named = np.zeros(len(labels), bool)
    if isinstance(baseline, (bool, np.bool_)):
        if isinstance(labels[0], bool):
            raise DesignError(
                f"{name!r} holds True and False, so baseline={baseline} has two meanings. Convert "
                "the column with .astype(int); then baseline=0 is a period, and False is none."
            )
        if baseline:
            raise DesignError(f"baseline= takes the label of a period, such as {labels[0]!r}.")
        return named
    several = isinstance(baseline, Iterable) and not isinstance(baseline, str)
    for label in cast(Iterable[Hashable], baseline if several else [baseline]):
        position = position_of(label, labels)
        if position is None:  # a date, typed as text
            texts = [period_text(known) for known in labels]
            position = position_of(label, texts)
        if position is None:
            raise _unknown(f"baseline period of {name!r}", label, labels)
        named[position] = True
    return named


def conditions_of(cell: Array, arm: Array, size: int) -> tuple[Array, Array]:
    """Return each cell's condition, which is -1 without rows; and mark the cells with several."""
    conditions, mixed = np.full(size, -1, np.int8), np.zeros(size, bool)
    for rows in chunks(len(cell)):
        conditions[cell[rows]] = arm[rows]
    for rows in chunks(len(cell)):
        mixed[cell[rows][conditions[cell[rows]] != arm[rows]]] = True
    return conditions, mixed


def refuse_mixed(schedule: Schedule, mixed: Array, roles: Roles) -> None:
    if not mixed.any():
        return
    places = zip(*np.divmod(np.flatnonzero(mixed), len(schedule.periods)), strict=True)
    names = [(schedule.clusters[j], schedule.periods[t]) for j, t in places]
    raise refusal(
        "mixed_cells",
        "The treatment {treatment!r} has two conditions within {count} of {cluster!r} and "
        "{period!r}{names}.",
        "It must be what was assigned, and not what was received. If a cluster switched during a "
        "period, leave that cluster-period out with subset=, or split the period.",
        treatment=roles.treatment,
        count=_count(mixed.sum(), "cluster-period"),
        cluster=roles.cluster,
        period=roles.period,
        names=Masked(": " + _first_few(names)),
    )


def with_baseline(schedule: Schedule, named: Array | None, seen: Array, roles: Roles) -> Schedule:
    """Settle the baseline, in which nobody is treated; ``seen`` marks the cells that have rows."""
    conditions, periods = schedule.conditions.copy(), np.arange(len(schedule.periods))
    treated, changing = schedule.treated, changes(conditions).any()
    fields = {"treatment": roles.treatment, "period": roles.period}
    if len(periods) > 1 and (conditions[:, 1:] < 0).all():
        raise DesignError(arm_on_some_rows(roles, "only in the first period"))
    if named is None and treated[0] and not changing and len(periods) > 1:
        raise refusal(
            "baseline_unknown",
            "{treatment!r} never changes within a cluster, so it holds the assigned arm, and does "
            "not say whether any of the periods {labels} of {period!r} came before the treatment.",
            "Name those with baseline={first!r}, or pass baseline=False if there are none.",
            labels=_first_few(schedule.periods),
            first=schedule.periods[0],
            **fields,
        )
    baseline = periods < treated.argmax() if named is None else named
    before = periods <= periods[baseline].max(initial=-1)
    if before.all():
        text = "No period of {period!r} comes after the baseline, in the order {labels}."
        advice = "baseline= names the periods before the treatment."
        raise refusal("no_follow_up", text, advice, labels=_first_few(schedule.periods), **fields)
    if changing and (treated & before).any():
        text = "Some clusters are already treated in {labels}, so that is no baseline."
        labels = _first_few(schedule.named(treated & before))
        advice = "Leave baseline= out: it is then the periods before anyone is treated."
        raise refusal("treated_baseline", text, advice, labels=labels)
    conditions[seen & before] = 0
    return replace(schedule, conditions=conditions, baseline=baseline)


def arm_on_some_rows(roles: Roles, where: str) -> Note:
    return Note(
        "arm_on_some_rows",
        "The treatment {treatment!r} is recorded {where}, so the rows that follow the baseline "
        "have no arm.",
        "If it holds the assigned arm, fill it in with data.groupby({cluster!r})[{treatment!r}]"
        '.transform("first"), and name the rounds with period= and baseline=.',
        treatment=roles.treatment,
        cluster=roles.cluster,
        where=where,
    )


def comparable(schedule: Schedule, n_arms: int, within_blocks: bool) -> Array:
    """Mark the (clusters, periods) cells whose period has every condition, or has in a block."""
    block = schedule.block * within_blocks
    present = np.zeros((block.max() + 1, len(schedule.periods), n_arms + 1), bool)
    present[block[:, None], np.arange(len(schedule.periods)), schedule.conditions] = True
    return np.asarray(present[..., :-1].all(axis=2))[block]


def check(schedule: Schedule, compared: Array, roles: Roles) -> list[Note]:
    """Refuse a schedule without an order or a comparison; warn of one that looks mistyped."""
    if not schedule.ordered and schedule.kind != PARALLEL:
        raise unordered(schedule, roles)
    if len(schedule.distinct[0]) == 1 and not len(schedule.unsure):
        raise refusal(
            "one_sequence",
            "Every cluster has the same sequence of conditions, so no period has both, and the "
            "effect of {treatment!r} cannot be told from that of {period!r}.",
            "A comparison of before and after is not a randomized one. Check the treatment "
            "column, and subset=.",
            treatment=roles.treatment,
            period=roles.period,
        )
    if not compared.any():
        raise refusal(
            "no_period_compared",
            "No period of {period!r} has every condition of {treatment!r}{where}, so time and "
            "treatment cannot be told apart.",
            "Check that clusters with different sequences were seen in the same periods{where}.",
            treatment=roles.treatment,
            period=roles.period,
            where="" if schedule.blocks is None else f" within a block of {roles.block!r}",
        )
    return [*_seen_once(schedule, roles), *_few_switch_back(schedule, roles)]


def _seen_once(schedule: Schedule, roles: Roles) -> list[Note]:
    note = Note(
        "clusters_seen_once",
        "No cluster of {cluster!r} has rows in two periods, so each is taken as randomized alone.",
        "If these ids stand for cluster-periods, pass the clusters' own as cluster=. If other "
        "clusters joined in each period, pass that column as block=, with period=False.",
        cluster=roles.cluster,
    )
    once = len(schedule.periods) > 1 and (schedule.conditions >= 0).sum(axis=1).max() == 1
    return [note] if once else []


def _few_switch_back(schedule: Schedule, roles: Roles) -> list[Note]:
    back = schedule.switches_back
    if schedule.kind != CROSSOVER or back.sum() > max(1, len(back) // 10):
        return []
    note = Note(
        "few_switch_back",
        "Only {count} of {cluster!r} switches back from the treatment{names}, which makes the "
        "trial a crossover, and assumes that no effect carries over.",
        "If that is a slip, or was not assigned, correct {treatment!r}.",
        count=_count(back.sum(), "cluster"),
        cluster=roles.cluster,
        names=Levels(back, schedule.clusters).masked(back, " ({})", ""),
        treatment=roles.treatment,
    )
    return [note]


def unordered(schedule: Schedule, roles: Roles) -> DesignError:
    return refusal(
        "unordered_periods",
        "The periods {labels} of {period!r} have no evident order.",
        "Give them as numbers or dates, or list them from first to last with "
        "pd.Categorical(data[{period!r}], [...], ordered=True).",
        labels=_first_few(schedule.periods),
        period=roles.period,
    )
