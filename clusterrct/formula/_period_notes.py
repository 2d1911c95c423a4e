"""What is said of the blocks and the baseline of a trial over time."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._assignment import arm_counts
from clusterrct.design._design import Roles
from clusterrct.design._schedule import Schedule
from clusterrct.design._timeline import Timeline
from clusterrct.errors import _count, refusal
from clusterrct.formula._period_terms import PeriodTerms
from clusterrct.notes import Masked, Note

NO_SLOPE = Note(
    "no_baseline_slope",
    "With one cluster in each condition of a block, no slope can be estimated for the clusters' "
    "baseline, so the effect is not adjusted for it.",
    'baseline_as="change" subtracts it, and baseline_as="none" does without it.',
)


def blocks_left_out(schedule: Schedule, compared: Array, roles: Roles) -> list[Note]:
    if schedule.blocks is None:
        return []
    unused = np.bincount(schedule.block, compared.any(axis=1)) == 0
    note = Note(
        "dropped_blocks",
        "Dropped {count} of {block!r} in which no period has every condition{names}.",
        count=_count(unused.sum(), "block"),
        block=roles.block,
        names=schedule.blocks.masked(unused, ": {}", ""),
    )
    return [note] if unused.any() else []


def blocks_ignored(
    schedule: Schedule, roles: Roles, terms: PeriodTerms, block: list[str]
) -> list[Note]:
    """Warn if a regression as typed compares clusters across blocks whose sequences differ."""
    if schedule.blocks is None:
        return []
    (table, number), formula = schedule.distinct, terms.typed
    counts = arm_counts(number, schedule.block, (len(schedule.blocks), len(table)))
    shares = counts @ (table > 0) / counts.sum(axis=1, keepdims=True)
    variables = (
        {v for name in term for v in formula.factors[name].variables} for term in formula.terms
    )
    if np.ptp(shares, axis=0).max() < 1e-9 or any(
        {*block, roles.period} <= v for v in variables if block
    ):
        return []
    note = Note(
        "unequal_shares",
        "The blocks of {block!r} have different sequences, and this regression gives them one "
        "course over time. If theirs differ, it is biased.",
        "Write 'y ~ {treatment}', which compares the conditions within each block and period.",
        block=roles.block,
        treatment=roles.treatment,
    )
    return [note]


def baseline_gaps(timeline: Timeline, rows: Array | None, gaps: Array, roles: Roles) -> list[Note]:
    """Say what becomes of the rows without a baseline, or refuse them."""
    as_change, schedule = timeline.baseline_as == "change", timeline.schedule
    fields: dict[str, object] = {"outcome": roles.outcome, "person": roles.person}
    if not gaps.any():
        return []
    if gaps.all():
        whose = "cluster" if timeline.person is None else "person"
        text = "No " + whose + " has a value of {outcome!r} at the baseline"
        advice = 'If that is right, pass baseline_as="none".'
        if timeline.person is not None:
            advice = "If different people were seen in each period, leave out person=. " + advice
        if as_change:
            raise refusal("no_baseline", text + ", so there is no change.", advice, **fields)
        return [
            Note("no_baseline", text + ", so the effect is not adjusted for it.", advice, **fields)
        ]
    if timeline.person is not None:
        count = Masked(f"{_count(gaps.sum(), 'row')} ({gaps.mean():.0%})", "some rows")
        if as_change:
            text = "Left out {count} of people who have no baseline from which to take the change."
            return [Note("baseline_gaps", text, 'baseline_as="covariate" keeps them.', count=count)]
        text = "In {count} the person has no baseline. It is filled in, and flagged by a covariate."
        if gaps.mean() < 0.5:
            return [Note("baseline_filled", text, count=count)]
        advice = "Check that {person!r} is the same for a person in every period."
        return [Note("baseline_gaps", text, advice, count=count, **fields)]
    lacking = np.bincount(timeline.cells(rows)[gaps] // timeline.n_periods) > 0
    names = Levels(lacking, schedule.clusters).masked(lacking, " ({})", "")
    text = "There is no baseline of {outcome!r} for {count}{names}"
    fields |= {"count": _count(lacking.sum(), "cluster"), "names": names}
    if as_change:
        advice = 'Use baseline_as="covariate", which fills it in, or leave these out with subset=.'
        raise refusal("baseline_gaps", text + ", so there is no change.", advice, **fields)
    advice = 'baseline_as="none" does without it.'
    return [
        Note("baseline_gaps", text + ", so the mean of the others stands in.", advice, **fields)
    ]
