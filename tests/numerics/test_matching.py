"""Optimal pair matching."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.distance import cdist

from clusterrct import DesignError, DesignWarning
from clusterrct.numerics._matching import EXACT_LIMIT, match_euclidean, match_pairs

pytestmark = pytest.mark.filterwarnings("error::clusterrct.DesignWarning")


def mahalanobis(points):
    return cdist(points, points, "mahalanobis", VI=np.linalg.inv(np.atleast_2d(np.cov(points.T))))


def least_total(distance, rows):
    if len(rows) < 2:
        return 0.0
    first, *rest = rows
    totals = [distance[first, j] + least_total(distance, [r for r in rest if r != j]) for j in rest]
    if len(rows) % 2:
        totals.append(least_total(distance, rest))
    return min(totals)


def assert_partition(matching, n):
    odd = [] if matching.leftover is None else [matching.leftover]
    assert matching.pairs.shape == (n // 2, 2)
    assert sorted([*matching.pairs.ravel(), *odd]) == list(range(n))


def assert_optimal(points):
    matching = match_pairs(points, list("abc")[: points.shape[1]])
    distance = mahalanobis(points)
    assert matching.exact
    assert_partition(matching, len(points))
    best = least_total(distance, list(range(len(points))))
    assert distance[tuple(matching.pairs.T)].sum() == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(("n", "k"), [(n, k) for k in (1, 2, 3) for n in range(k + 2, 11)])
def test_equals_brute_force(n, k):
    rng = np.random.default_rng([n, k])
    for _ in range(3):
        assert_optimal(rng.normal(size=(n, k)) @ rng.normal(size=(k, k)))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(arrays(int, st.tuples(st.integers(4, 9), st.integers(1, 2)), elements=st.integers(0, 3)))
def test_equals_brute_force_under_ties(points):
    assume(np.linalg.matrix_rank(points - points[0]) == points.shape[1])
    assert_optimal(points.astype(float))


@pytest.mark.parametrize("n", range(3))
def test_too_few_points_to_choose(n):
    assert_partition(match_pairs(np.ones((n, 2)), ["a", "b"]), n)


@pytest.mark.parametrize("scale", [[1, 1e-12, 1e12], [1, 1e-200, 1e200]])
def test_units_and_offsets_do_not_matter(scale):
    points = np.random.default_rng(1).normal(size=(41, 3))
    moved = match_pairs(points * scale + [1e9, 0, 0], list("abc"))
    np.testing.assert_array_equal(moved.pairs, match_pairs(points, list("abc")).pairs)


def test_ties_are_broken_the_same_way_in_any_units():
    grid = np.indices((6, 6)).reshape(2, -1).T.astype(float)
    expected = match_pairs(grid, ["a", "b"]).pairs
    for points in (grid, grid * [0.1, 7], grid + 1e9):
        np.testing.assert_array_equal(match_pairs(points, ["a", "b"]).pairs, expected)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize(("slopes", "reason"), [([0, 0], "constant"), ([2, -1], "collinear")])
def test_useless_column_is_named_and_left_out(slopes, reason, offset):
    points = np.random.default_rng(2).normal(size=(20, 2))
    with pytest.warns(DesignWarning, match=f"{reason}: 'c'"):
        found = match_pairs(np.c_[points, points @ slopes] + offset, list("abc"))
    np.testing.assert_array_equal(found.pairs, match_pairs(points, ["a", "b"]).pairs)


def test_too_many_variables_warn():
    with pytest.warns(DesignWarning, match="arbitrary"):
        match_pairs(np.random.default_rng(3).normal(size=(4, 5)), list("abcde"))


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, 1, 1], "all the same"), ([1, np.nan, 2], "missing"), ([1, np.inf, 2], "infinite")],
)
def test_refuses(values, message):
    with pytest.raises(DesignError, match=f"'a'.*{message}"):
        match_pairs(np.array(values, dtype=float)[:, None], ["a"])


def test_approximation_says_so():
    points = np.random.default_rng(4).normal(size=(EXACT_LIMIT + 1, 2))
    with pytest.warns(DesignWarning, match="approximate"):
        matching = match_pairs(points, ["a", "b"])
    assert not matching.exact
    assert_partition(matching, len(points))


def test_approximation_is_near_the_optimum():
    points = np.random.default_rng(5).normal(size=(300, 2))
    best, rough = (
        cdist(points, points)[tuple(match_euclidean(points, limit).pairs.T)].sum()
        for limit in (300, 0)
    )
    assert best <= rough < 1.05 * best


def test_one_variable_or_few_distinct_rows_are_exact_at_any_size():
    rng = np.random.default_rng(6)
    assert match_pairs(rng.normal(size=(20_001, 1)), ["a"]).exact
    assert match_pairs(rng.integers(0, 4, size=(20_001, 2)), ["a", "b"]).exact
