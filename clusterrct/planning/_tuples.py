"""Form matched pairs or tuples within strata, and number them so that neighbours are close."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from clusterrct._typing import Array
from clusterrct.errors import _warn
from clusterrct.numerics import _matching
from clusterrct.numerics._matching import match_euclidean, neighbourhoods, whole_numbers

_TUPLES_AT_ONCE = 100


def matched_blocks(points: Array, stratum: Array, size: int) -> Array:
    """Give each whitened point its block, from 0; blocks 2k and 2k + 1 are close."""
    order = np.argsort(stratum, kind="stable")
    couples, singles, exact = [], [], True
    strata = np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1)
    if size == 2:
        _matching.announce_wait(points[rows] for rows in strata)
    for rows in strata:
        groups, optimal = _groups(points[rows], size)
        exact &= optimal
        ordered = _side_by_side(points, [rows[group] for group in groups])
        # An odd block would push every later couple out of step, so it waits for the end.
        if len(ordered) % 2:
            singles.append(ordered.pop())
        couples += ordered
    if not exact:
        _warn(_matching.APPROXIMATION)
    block = np.empty(len(points), dtype=np.intp)
    for number, rows in enumerate(couples + _side_by_side(points, singles)):
        block[rows] = number
    return block


def _groups(points: Array, size: int) -> tuple[list[Array], bool]:
    """Split one stratum into tuples; say whether pairs had to be approximated."""
    everyone = np.arange(len(points))
    if len(points) < 2 * size:
        return [everyone], True
    if size == 2:
        tuples, _, exact = match_euclidean(points)
    else:
        tuples, exact = _close_tuples(points, size), True
    groups, centres = list(tuples), points[tuples].mean(axis=1)
    # Alone, a leftover would be a block that lacks an arm.
    for row in np.delete(everyone, tuples.ravel()):
        nearest = int(np.argmin(whole_numbers(cdist(points[[row]], centres))))
        groups[nearest] = np.append(groups[nearest], row)
    return groups, exact


def _side_by_side(points: Array, groups: list[Array]) -> list[Array]:
    """Pair the groups by their centres (Bai et al., Assumption 3.7); an odd one comes last."""
    if len(groups) <= 2:
        return groups
    centres = np.array([points[rows].mean(axis=0) for rows in groups])
    pairs, leftover, _ = match_euclidean(centres, exact_limit=_matching.EXACT_LIMIT // 2)
    return [groups[i] for i in [*pairs.ravel(), leftover] if i is not None]


def _close_tuples(points: Array, size: int) -> Array:
    """Set the most outlying remainder aside, cut the rest into tuples, then trade members."""
    remoteness = whole_numbers(np.linalg.norm(points - points.mean(axis=0), axis=1))
    rows = np.sort(np.argsort(remoteness, kind="stable")[: len(points) // size * size])
    tuples = np.array([rows[part] for part in neighbourhoods(points[rows], size, multiple=size)])
    if points.shape[1] > 1:
        for part in neighbourhoods(points[tuples].mean(axis=1), _TUPLES_AT_ONCE):
            tuples[part] = _trade_members(points, tuples[part])
    return tuples


def _trade_members(points: Array, tuples: Array) -> Array:
    """Deal one member of every tuple out again optimally, while the total distance falls."""
    count, size = tuples.shape
    members = tuples.ravel()
    distance = whole_numbers(cdist(points[members], points[members]))
    seats = np.arange(count * size).reshape(count, size)
    every = np.arange(count)
    # Varying which members are dealt together reaches trades that fixed columns would miss.
    turns = [(seat + step * every) % size for step in range(size) for seat in range(size)]
    improved = True
    while improved:
        improved = False
        misfits = distance[seats[:, :, None], seats[:, None, :]].sum(axis=2).argmax(axis=1)
        for turn in [misfits, *turns]:
            dealt = seats[every, turn]
            cost = distance[:, dealt][seats].sum(axis=1) - distance[np.ix_(dealt, dealt)]
            home, member = linear_sum_assignment(cost)
            if cost[home, member].sum() < cost.trace():
                seats[home, turn] = dealt[member]
                improved = True
    return members[seats]
