"""Notice counts of people that were taken in another way than their shape suggests."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import special

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, by_group
from clusterrct.design._averages import (
    has_a_row_for_each_outcome,
    is_binary,
    kind_of_rows,
    needs_people,
)
from clusterrct.design._design import Design
from clusterrct.design._sample import Sample
from clusterrct.formula._like_time import MOST_COLUMNS, Table
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide

_LEVEL = 0.05
_LIKE_TOTAL = re.compile(
    r"n|size|trials?|(\w+_)?(tot(al)?|denom(inator)?|pop(ulation)?)(_\w+)?", re.I
)
_LIKE_CLUSTERS = re.compile(
    r"clust|school|class|village|site|clinic|practice|hospital|ward|cent(re|er)|communit|id$", re.I
)


def warnings(sample: Sample, trials: Array | None, table: Table) -> list[Note]:
    """Judge a sample that still has a row for each of the data's, with shares as the outcome."""
    if trials is not None:
        shape = _frequencies_as_trials(sample, trials) or _clusters_as_people(sample, trials, table)
        return [*_counted_twice(sample, trials), *_total_as_failures(sample), *shape]
    alone = sample.design.randomized is None and sample.design.sizes is None
    if not (alone and sample.roles.weights and kind_of_rows(sample)):
        return []
    problem = "Each row is taken as one unit, so the standard error is wrong if people were "
    problem += "randomized."
    return needs_people(sample, problem, "If the rows were, give their ids as cluster=.")


def _counted_twice(sample: Sample, trials: Array) -> list[Note]:
    weights = sample.weights
    if weights is None or not np.ptp(trials) or not np.array_equal(weights, trials):
        return []
    text = (
        "The weights are the trials {name!r} again, so each person counts by the size of the row."
    )
    advice = "trials= already counts every person. Leave weights= out."
    return [Note("trials_as_weights", text, advice, name=sample.roles.trials)]


def _total_as_failures(sample: Sample) -> list[Note]:
    """Notice ``events + n``. The counts cannot tell, since rare events have more failures too."""
    events, _, second = str(sample.roles.trials).partition(" + ")
    if not _LIKE_TOTAL.fullmatch(second) or sample.as_measured().outcome.max() > 0.5:
        return []
    note = Note(
        "total_as_failures",
        "{second!r} is taken as the number of people without the event, and not as their total.",
        "If it is the total, write '{events} ~ ...' with trials={second!r}; if not, rename it.",
        events=events,
        second=second,
    )
    return [note]


def _frequencies_as_trials(sample: Sample, trials: Array) -> list[Note]:
    events = np.rint(sample.as_measured().outcome * trials)
    if trials.max() < 3 or not has_a_row_for_each_outcome(sample, events):
        return []
    note = Note(
        "frequencies_as_trials",
        "{outcome!r} is taken as the number of events among the {name!r} people of a row, but it "
        "is 0 in half the rows and 1 in the others, as in a table of frequencies.",
        "If it is the outcome of all the row's people, write 'I({outcome} * {name}) ~ ...'.",
        outcome=sample.roles.outcome,
        name=sample.roles.trials,
    )
    return [note]


def _clusters_as_people(sample: Sample, trials: Array, table: Table) -> list[Note]:
    """Notice rows that differ by more than their people would, as clusters do.

    People who were randomized alone are tallied by arm and by traits that all arms have. Within
    these cells, Pearson's X² = Σ n (p - p̄)² / p̄(1 - p̄) then has rows less cells for its df.
    """
    design, share = sample.design, sample.outcome
    if design.randomized is not None or is_binary(share):  # which is a table of frequencies
        return []
    cell = _cells(design, table)
    mean = divide(np.bincount(cell, trials * share), np.bincount(cell, trials))[cell]
    chi2 = divide(trials * (share - mean) ** 2, mean * (1 - mean)).sum()
    df = len(cell) - len(np.unique(cell))
    if df < 2 or special.chdtrc(df, chi2) > _LEVEL:
        return []
    note = Note(
        "rows_look_like_clusters",
        "The people are taken as randomized one by one, but rows of the same arm vary {ratio:.1f} "
        "times as much as chance would make them. If whole groups were randomized, the standard "
        "error is too small.",
        "Name those groups with cluster=. If people were randomized, give one row to each arm and "
        "stratum, with the strata in a column and no ids.",
        ratio=float(chi2 / df),
    )
    return [note]


def _cells(design: Design, table: Table) -> Array:
    """Group the rows by arm and by each column whose values the arms share.

    If some column looks like the ids of clusters, the columns that describe these do not count:
    pairs of clusters would leave every row alone in its cell.
    """
    arm, n_arms, shared, ids = design.arms.codes, len(design.arms), [design.block], None
    for name in table.names()[:MOST_COLUMNS]:
        codes, labels = table.coded(name, np.arange(len(arm)), amounts=True)
        arms_with = np.bincount(np.unique(codes * n_arms + arm) // n_arms)
        named = isinstance(labels[0], str) or _LIKE_CLUSTERS.search(str(name))
        if np.mean(arms_with[codes] > 1) > 0.9:
            shared.append(codes)
        elif named and arms_with.max() == 1 and len(labels) >= 3 * n_arms:
            ids = Levels(codes, list(labels))
    cell = arm
    for codes in shared:
        if ids is None or by_group(codes, ids)[1].any():
            cell = pd.factorize(cell * (codes.max() + 1) + codes)[0]
    return cell
