"""The assignments that a trial could have had, against brute-force enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import clusterrct as crt
from clusterrct.design._assignment import Assignment, Draws, WithinBlocks
from clusterrct.design._listed import Listed
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

ARM, BLOCK = np.array([0, 1, 2, 0, 3, 1, 3, 2]), np.array([0, 1, 0, 0, 0, 1, 1, 1])
ALIKE = np.zeros(4, int)
RESTRICTIONS = [(range(4), ALIKE), ([0, 2], ALIKE), (range(4), np.array([0, 0, 1, 1]))]


def rows_of(draws):
    return np.vstack([batch for _, batch in draws.batches(1000, "")])


def sorted_rows(rows):
    return sorted(map(tuple, rows))


def by_brute_force(arms, kinds):
    """Try every code for every cluster, and keep what the restriction and the blocks allow."""
    rows = np.array(list(itertools.product(range(4), repeat=len(ARM))))
    same_counts = np.sort(rows + 4 * BLOCK) == np.sort(ARM + 4 * BLOCK)
    held = (rows == ARM) | np.isin(ARM, arms)
    return rows[(same_counts & held & (kinds[rows] == kinds[ARM])).all(axis=1)]


@pytest.mark.parametrize(("arms", "kinds"), RESTRICTIONS)
def test_draws_within_blocks_are_all_the_rearrangements(arms, kinds):
    assignment, expected = WithinBlocks(ARM, BLOCK).among(arms, kinds), by_brute_force(arms, kinds)
    every = assignment.draws(len(expected), 1)
    assert every.exact and sorted_rows(rows_of(every)) == sorted_rows(expected)

    some = assignment.draws(len(expected) - 1, 1)
    assert not some.exact and len(rows_of(some)) == len(expected) - 1
    drawn = some.make(np.arange(50 * len(expected)), np.random.default_rng(1))
    distinct, counts = np.unique(drawn, axis=0, return_counts=True)
    assert_array_equal(distinct, expected)
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(("arms", "kinds"), RESTRICTIONS)
def test_a_list_of_all_rearrangements_is_the_same_process(arms, kinds):
    data = pd.DataFrame({"y": np.arange(8.0) ** 2, "T": ARM})
    sample = crt.wls("y ~ T", data, treatment="T", cov_type="HC0")._estimate.sample
    listed = Listed(by_brute_force(range(4), ALIKE), sample).among(arms, kinds)
    assert listed.draws(1, None).exact
    assert_array_equal(rows_of(listed.draws(1, None)), by_brute_force(arms, kinds))
    within = WithinBlocks(ARM, BLOCK).among(arms, kinds)
    assert_allclose(listed.probabilities(), within.probabilities())


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    clusters=st.lists(
        st.tuples(st.integers(0, 2), st.integers(0, 2), st.booleans()), min_size=1, max_size=9
    ),
    reps=st.integers(1, 30),
    seed=st.integers(0, 2**32),
)
def test_draws_keep_the_counts_and_average_to_the_probabilities(clusters, reps, seed):
    arm, block, free = map(np.array, zip(*clusters, strict=True))
    assignment = WithinBlocks(arm, block, free)
    every, some = rows_of(assignment.draws(2000, seed)), rows_of(assignment.draws(reps, seed))
    assert len(np.unique(every, axis=0)) == len(every) and len(some) == min(reps, len(every))
    for rows in (every, some):
        assert (np.sort(rows + 3 * block) == np.sort(arm + 3 * block)).all()
        assert (rows == arm)[:, ~free].all()
    assert_allclose(np.eye(arm.max() + 1)[every].mean(axis=0), assignment.probabilities())


def test_inverse_shares_are_one_over_the_probabilities():
    data = trials.trial([[2, 1, 3], [1, 4, 2]])
    design = crt.wls("y ~ T + block", data, cluster="school")._estimate.sample.design
    arms, chances = rows_of(design.assignment.draws(5, 1)), design.assignment.probabilities()
    assert_allclose(design.inverse_shares(arms), 1 / chances[np.arange(13), arms])


class Sequences(Assignment):
    """Schools are randomized to rows of a schedule; the fit's clusters are their periods."""

    def __init__(self, sequence, schedule):
        self.schools, self.schedule = WithinBlocks(sequence, 0 * sequence), schedule

    def probabilities(self):
        treated = (self.schools.probabilities() @ self.schedule).ravel()
        return np.column_stack([1 - treated, treated])

    def draws(self, reps, seed):
        sequences = self.schools.draws(reps, seed)

        def conditions(number, rng):
            return self.schedule[sequences.make(number, rng)].reshape(len(number), -1)

        return Draws(conditions, sequences.total, reps, sequences.seed)

    def among(self, arms, kinds):
        return self  # there are only two conditions


def test_an_assignment_of_whole_sequences_drives_a_randomization_test():
    sequence, schedule = np.array([0, 1, 2, 0, 1]), np.array([[1, 1], [0, 1], [0, 0]])
    cell, rng = np.repeat(np.arange(10), 3), np.random.default_rng(1)
    data = pd.DataFrame({"cell": cell, "school": cell // 2, "period": cell % 2})
    data["y"] = rng.normal(size=5)[data["school"]] + data["period"] + rng.normal(size=30)

    def fit(sequence):
        trial = data.assign(T=schedule[list(sequence)].ravel()[cell])
        options = {"cov_type": "CR1", "cov_kwds": {"groups": "school"}}
        return crt.wls("y ~ T + C(period)", trial, cluster="cell", block="period", **options)

    expected = np.array([fit(s).tvalues["T"] for s in set(itertools.permutations(sequence))])
    res, assignment = fit(sequence), Sequences(sequence, schedule)
    test = res.randomization_test(assignments=assignment)
    assert test.exact
    assert_allclose(np.sort(test.distribution), np.sort(expected))
    assert test.pvalue == np.mean(abs(expected) >= abs(res.tvalues["T"]) - 1e-9)

    drawn = res.randomization_test(20, 1, assignments=assignment).distribution
    assert len(drawn) == 20 and (abs(drawn[:, None] - expected).min(axis=1) < 1e-9).all()
    assert_allclose(rows_of(assignment.draws(30, 1)).mean(axis=0), assignment.probabilities()[:, 1])
