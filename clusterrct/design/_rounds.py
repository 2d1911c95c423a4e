"""Single periods of a trial over time, each as an ordinary sample with one arm for a cluster."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._assignment import arm_counts
from clusterrct.design._design import Design
from clusterrct.design._model import POOLED, SATURATED, Model
from clusterrct.design._sample import Sample
from clusterrct.design._schedule import Schedule
from clusterrct.design._tallies import as_people
from clusterrct.design._timeline import Timeline
from clusterrct.errors import refusal

_MOST_SEQUENCES = 8  # that are compared one by one at the baseline


def timeline_of(sample: Sample, step: str) -> Timeline:
    if sample.timeline is None:
        text = "{step} is for a trial over time."
        raise refusal("no_periods", text, "Name the column of time with period=.", step=step)
    return sample.timeline


def ordinary(sample: Sample, rows: Array, cluster: Array, arms: Levels) -> Sample:
    """Make a sample of some rows of the data, given their clusters' places in the schedule.

    ``arms`` has a code for each cluster of the schedule. The outcome and the weights are the rows'.
    """
    timeline = timeline_of(sample, "This")
    schedule, members = timeline.schedule, np.flatnonzero(np.bincount(cluster))
    blocks = schedule.blocks and schedule.blocks.take(members)
    if sample.design.panel is None:  # whose blocks may have been found in the formula
        form, blocks = sample.model.form, blocks or _own_blocks(sample, schedule, members)
    else:
        form = POOLED if blocks is None else SATURATED
    clusters = Levels(cluster, schedule.clusters).compact()
    design = Design(clusters, arms.take(members), blocks, None)
    return Sample(
        sample.frame,
        rows,
        replace(sample.roles, period=None, person=None, response_weights=None),
        Model.additive(form if blocks else POOLED, [], len(design.arms)),
        design,
        timeline.outcome[rows],
        [],
        None if timeline.weights is None else timeline.weights[rows],
        keeps_blocks=sample.keeps_blocks,
    )


def _own_blocks(sample: Sample, schedule: Schedule, members: Array) -> Levels | None:
    """Return the blocks of the fit; a cluster that it lacks is in one of its own."""
    blocks, clusters = sample.design.blocks, sample.design.clusters
    if blocks is None or clusters is None:
        return None
    block_of = dict(zip(clusters.labels, blocks.codes, strict=True))
    codes = np.array([block_of.get(schedule.clusters[j], len(blocks)) for j in members])
    return Levels(codes, [*blocks.labels, "unknown"]).compact()


def in_periods(sample: Sample, cells: Array, arms: Levels) -> Sample:
    """Take the rows in a (clusters, periods) mask that have a weight, lost or not."""
    timeline = timeline_of(sample, "This")
    wanted = timeline.of_cells(cells)
    rows = np.flatnonzero(wanted if timeline.weights is None else wanted & (timeline.weights > 0))
    if not len(rows):
        raise refusal("no_rows", "No row of those periods has a weight.")
    found = ordinary(sample, rows, timeline.cell[rows] // timeline.n_periods, arms)
    found = replace(found, weights=timeline.sized(rows, found.weights))
    return as_people(found, timeline.trials_at(rows))


def at_baseline(sample: Sample, halves: bool = False) -> Sample:
    """Return the fit's clusters in the baseline, or else in the first period, by sequence."""
    timeline = timeline_of(sample, "This")
    schedule = timeline.schedule
    periods = schedule.baseline if schedule.baseline.any() else np.arange(timeline.n_periods) == 0
    fitted = np.zeros(len(schedule.clusters), bool)
    fitted[timeline.cells(sample.rows) // timeline.n_periods] = True
    arms = (
        arms_in(sample, -1)
        if sample.design.panel is None
        else _by_sequence(schedule, fitted, halves)
    )
    found = in_periods(sample, fitted[:, None] & periods, arms)
    if len(found.design.arms) < len(arms.take(np.flatnonzero(fitted))):
        raise refusal("empty_arm", "An arm has no rows at the baseline.")
    if sample.design.panel is not None:
        found = replace(found, roles=replace(found.roles, treatment="sequence"))
    return replace(found, outcome=np.zeros(len(found.outcome))).complete_blocks(found.model.form)


def arms_in(sample: Sample, period: int) -> Levels:
    """Return the condition of each cluster of the schedule in one period."""
    sequences = timeline_of(sample, "This").schedule.sequences
    return Levels(sequences[:, period].astype(np.intp), list(sample.design.arms.labels))


def _by_sequence(schedule: Schedule, fitted: Array, halves: bool) -> Levels:
    """Compare each sequence with the last to be treated; or, if some are scarce, two halves."""
    table, number = schedule.distinct
    counts = arm_counts(
        number[fitted], schedule.block[fitted], (schedule.block.max() + 1, len(table))
    )
    counts, used = counts[counts.any(axis=1)], counts.any(axis=0)
    plenty = counts[:, used].all() and counts.sum(axis=0)[used].min() > 1
    if plenty and used.sum() <= _MOST_SEQUENCES and not halves:
        labels: list[Hashable] = ["-".join(map(str, sequence)) for sequence in table[::-1]]
        return Levels(len(table) - 1 - number, labels)
    later = np.zeros(len(number), bool)
    for block in np.unique(schedule.block[fitted]):
        own = fitted & (schedule.block == block)
        cuts = np.unique(number[own])[1:]
        if len(cuts):
            evenness = abs((number[own] >= cuts[:, None]).mean(axis=1) - 0.5)
            later[own] = number[own] >= cuts[evenness.argmin()]
    return Levels(1 - later, ["later", "earlier"])


def rounds(sample: Sample) -> dict[Hashable, Sample]:
    """Return everyone in each period that the fit compares, with NaN for a lost outcome.

    A person who was seen before, and has no row in a period, is lost there too. People stand on
    their first rows, which hold their baseline values.
    """
    timeline, found = timeline_of(sample, "This"), {}
    schedule, n_periods = timeline.schedule, timeline.n_periods
    compared = np.all(
        [(schedule.sequences == t).any(axis=0) for t in range(len(sample.design.arms))], 0
    )
    compared &= schedule.treated
    period = np.where(timeline.cell < 0, n_periods, timeline.cell % n_periods)
    first = _first_rows(timeline.person, period)
    for t in np.flatnonzero(compared).tolist():
        own = np.flatnonzero(period == t)
        rows, absent = own, np.zeros(0, np.intp)
        if timeline.person is not None:
            person = timeline.person[own]
            unseen = np.bincount(person[person >= 0], minlength=len(first)) == 0
            absent = first[unseen & (period[first] < t)]
            rows = np.append(np.where(person < 0, own, first[person]), absent)
        cluster = timeline.cell[rows] // n_periods
        one = ordinary(sample, rows, cluster, arms_in(sample, t))
        outcome = np.append(timeline.outcome[own], np.full(len(absent), np.nan))
        weights = None if timeline.weights is None else timeline.weights[np.append(own, absent)]
        sizes = (
            None if timeline.sizes is None else timeline.sizes[np.unique(cluster) * n_periods + t]
        )
        design = replace(one.design, sizes=sizes)
        one = replace(one, outcome=outcome, weights=weights, design=design)
        found[schedule.periods[t]] = as_people(one, timeline.trials_at(rows))
    return found


def _first_rows(person: Array | None, period: Array) -> Array:
    if person is None or person.max() < 0:
        return np.zeros(1, np.intp)[: person is not None]
    known = np.flatnonzero(person >= 0)
    known = known[np.argsort(period[known], kind="stable")]
    return known[np.unique(person[known], return_index=True)[1]]
