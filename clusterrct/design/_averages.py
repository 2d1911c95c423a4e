"""Notice rows that each stand for many people, though they were given without ``trials=``."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.notes import Note

_ROUNDED = (
    0.00051  # a share may have been written with three decimals; or, ten times this, with two
)
_SOME = 20  # rows that are enough to clear most weights
_AS_TRIALS = {
    "shares": "Make the outcome the number of events, and pass trials={name!r}.",
    "frequencies": "Write 'I({outcome} * {name}) ~ ...', with trials={name!r} for the weights.",
}
_WHAT = {
    "shares": "The values of {outcome!r} look like shares of the {name!r} people in each row",
    "frequencies": "The weights {name!r} look like the numbers of people with each outcome",
    "averages": "Each {unit} has a single row, which may be the average of its people",
}


def kind_of_rows(sample: Sample) -> str | None:
    """Return "shares", "frequencies" or "averages"; None if the rows seem to be people."""
    if sample.roles.trials:
        return None
    sample, weights = sample.as_measured(), sample.weights
    outcome, plain = sample.outcome, not (sample.roles.exposure or sample.roles.response_weights)
    if plain and weights is not None and _are_counts(weights):
        if _are_shares(outcome, weights):
            return "shares"
        if has_a_row_for_each_outcome(sample, outcome):
            return "frequencies"
    return "averages" if one_row_each(sample) and not is_binary(outcome) else None


def is_binary(outcome: Array) -> bool:
    return all(((y == 0) | (y == 1)).all() for y in (outcome[:_SOME], outcome))


def _are_counts(weights: Array) -> bool:
    return all((w % 1 == 0).all() for w in (weights[:_SOME], weights)) and weights.max() > 1


def _are_shares(outcome: Array, people: Array) -> bool:
    """Tell whether shares or percentages give whole events, as nearly as their rounding allows."""
    if outcome.min() < 0 or outcome.max() > 100 or is_binary(outcome):
        return False
    share = outcome / 100 if outcome.max() > 1 else outcome
    coarse = np.allclose(100 * share, np.rint(100 * share), rtol=0, atol=1e-4)
    slack, events = _ROUNDED * (10 if coarse else 1) * people, share * people
    if not (abs(events - np.rint(events)) <= slack).all():
        return False
    # With large weights any value passes. A score then shows by its scale, or by its ties.
    by_chance = np.minimum(2 * slack[(share > 0) & (share < 1)], 1).prod()
    return bool(by_chance < 0.01 or (outcome.max() <= 1 and 4 * len(np.unique(share)) > len(share)))


def has_a_row_for_each_outcome(sample: Sample, outcome: Array) -> bool:
    """Tell whether a 0/1 outcome is 1 in just half the rows of each cluster, or of each arm.

    A table of frequencies is so, less the rows with nobody in them.
    """
    design = sample.design
    if not is_binary(outcome):
        return False
    unit = design.arms.codes if design.clusters is None else design.clusters.codes
    rows, ones = np.bincount(unit), np.bincount(unit, outcome)
    several = rows > 1
    return bool(several.mean() > 0.3 and np.mean((2 * ones == rows)[several]) > 0.9)


def one_row_each(sample: Sample) -> bool:
    """Tell whether each cluster has a single row; over time, in each period."""
    design, timeline = sample.design, sample.timeline
    if timeline is not None:
        followed = sample.roles.cluster == sample.roles.person
        return not followed and np.bincount(timeline.cells(sample.rows)).max() == 1
    if design.clusters is None:
        return design.sizes is not None
    return len(design.clusters) == len(sample.outcome)


def needs_people(sample: Sample, problem: str, otherwise: str = "") -> list[Note]:
    """Warn of a figure's ``problem`` if the rows are not people; ``otherwise`` is a way out."""
    if (kind := kind_of_rows(sample)) is None:
        return []
    roles = sample.roles
    advice = _AS_TRIALS.get(kind, "Fit a row for each person, or events with their trials=.")
    note = Note(
        "rows_are_not_people",
        _WHAT[kind] + ". {problem}",
        f"{advice} {otherwise}".strip(),
        outcome=roles.outcome,
        name=roles.weights,
        unit="cluster" if sample.timeline is None else "cluster-period",
        problem=problem,
    )
    return [note]
