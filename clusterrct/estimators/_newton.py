"""Newton's method for a canonical GLM, on many reweightings of the same rows at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.estimators._families import Family
from clusterrct.numerics._linalg import diagonal, divide, inverse_root, transpose

INFINITE = 1e6  # an intercept that makes the fitted mean exactly 0, or 1
_RUN_FLOATS = 30_000  # (fits, rows) arrays of this size stay in the cache
_MOST_STEPS = 100
# Sizes of a step, as the most that it can move a linear predictor.
_SAFE = 1.5  # a shorter step always raises the likelihood
_SETTLED = 1e-5  # the error after a step is about its square
_DRIFTING = 0.1  # under separation the steps stay above this while their gain dies out
_NO_GAIN = 1e-13

# From the positions of some fits and a run of rows to the (fits, rows) factors on the weights.
Factors = Callable[[Array, slice], Array]


@dataclass(frozen=True, eq=False)
class ModelRows:
    """The rows of the model η = α_group + x'β, sorted by group; ``x`` is (columns, rows)."""

    family: Family
    group: Array
    x: Array
    y: Array
    weight: Array

    @cached_property
    def edges(self) -> Array:
        return np.searchsorted(self.group, np.arange(self.group[-1] + 2))

    @cached_property
    def reach(self) -> Array:
        """The most that a unit change in each slope moves a linear predictor."""
        return abs(self.x).max(axis=1, initial=0)

    def runs(self, width: int) -> Iterator[tuple[int, slice]]:
        """Cut each group into runs of rows, for arrays of ``width`` values a row."""
        step = max(128, _RUN_FLOATS // width)
        for group, (first, end) in enumerate(zip(self.edges[:-1], self.edges[1:], strict=True)):
            for start in range(first, end, step):
                yield group, slice(start, min(start + step, end))

    def mean(self, intercept: Array, slopes: Array, x: Array) -> Array:
        """Return the (fits, rows) fitted means."""
        return self.family.mean(intercept[:, None] + slopes @ x)


class Solution(NamedTuple):
    """The (fits, groups) intercepts and (fits, columns) slopes.

    ``drifting`` marks the slopes that have no finite estimate (separation); the fitted means are
    then at their limit all the same. ``lost`` marks those that the rows do not identify.
    """

    intercepts: Array
    slopes: Array
    drifting: Array
    lost: Array


def fit_all(rows: ModelRows) -> Solution:
    """Fit all the rows, starting from each group's own mean."""
    rest = 1 - rows.y if rows.family.binomial else 1
    events, others = (np.bincount(rows.group, rows.weight * y) for y in (rows.y, rest))
    with np.errstate(divide="ignore"):
        start = np.clip(np.log(events / others), -INFINITE, INFINITE)
    return solve(rows, start[None], np.zeros((1, len(rows.x))), lambda fits, run: np.ones((1, 1)))


def solve(rows: ModelRows, intercepts: Array, slopes: Array, factors: Factors) -> Solution:
    """Solve Σ w (y - μ) z = 0 for each fit, from these starting values.

    This is Nelder and Wedderburn's iteration, with z the groups' indicators and x. A group with
    an `INFINITE` intercept keeps it, and adds nothing to the slopes.
    """
    intercepts, slopes = intercepts.copy(), slopes.copy()
    drifting, stalled = np.zeros(slopes.shape, bool), np.zeros(len(slopes), int)
    fits, events = np.arange(len(slopes)), rows.weight @ rows.y
    for iteration in range(_MOST_STEPS):
        here = intercepts[fits], slopes[fits]
        on_groups, on_slopes, gain, kept = _newton_step(*_derivatives(rows, *here, fits, factors))
        if not iteration:
            lost = ~kept
        moves = abs(on_slopes) * rows.reach
        size = abs(on_groups).max(axis=1) + moves.sum(axis=1)
        share = _step_lengths(rows, here, (on_groups, on_slopes), size, fits, factors)
        intercepts[fits] += share[:, None] * on_groups
        slopes[fits] += share[:, None] * on_slopes
        drifting[fits] = (moves > _DRIFTING) | ~(kept | lost[fits])
        # One more step tells separation from a last correction that an outlier makes look long.
        stalled[fits] += gain <= _NO_GAIN * events
        fits = fits[(size > _SETTLED) & (stalled[fits] < 2)]
        if not len(fits):
            break
    return Solution(intercepts, slopes, drifting, lost)


def _derivatives(
    rows: ModelRows, intercepts: Array, slopes: Array, fits: Array, factors: Factors
) -> tuple[Array, Array, Array]:
    """Sum w (y - μ) [1, x] and w V(μ) [1, x] by group, and w V(μ) x x' over all rows."""
    size = len(rows.x)
    score, border = np.zeros((2, len(fits), intercepts.shape[1], size + 1))
    corner = np.zeros((len(fits), size, size))
    left, right = np.triu_indices(size)
    many = len(fits) > size  # then it pays to multiply the columns once, for all the fits
    for group, run in rows.runs(max(len(fits), len(left)) if many else len(fits) * (size + 1)):
        x, factor = rows.x[:, run], factors(fits, run)
        weighted = np.vstack([rows.weight[run], rows.weight[run] * x])
        mean = rows.mean(intercepts[:, group], slopes, x)
        variance = factor * rows.family.variance(mean)
        score[:, group] += (factor * (rows.y[run] - mean)) @ weighted.T
        border[:, group] += variance @ weighted.T
        if many:
            corner[:, left, right] += variance @ (weighted[1 + left] * x[right]).T
        else:
            corner += (variance[:, None] * x) @ weighted[1:].T
    corner[:, right, left] = corner[:, left, right]
    return score, border, corner


def _newton_step(score: Array, border: Array, corner: Array) -> tuple[Array, Array, Array, Array]:
    """Absorb the groups, as least squares does: both steps, their gain, and the columns kept."""
    group_score, group_weight = score[..., 0], border[..., 0]
    x_mean = divide(border[..., 1:], group_weight[..., None])
    net_score = (score[..., 1:] - group_score[..., None] * x_mean).sum(axis=1)
    root, kept = inverse_root(corner - transpose(border[..., 1:]) @ x_mean, diagonal(corner))
    whitened = root @ net_score[..., None]
    on_slopes = transpose(root) @ whitened
    alone = divide(group_score, group_weight)
    gain = (whitened**2).sum(axis=(1, 2)) + (alone * group_score).sum(axis=1)
    return alone - (x_mean @ on_slopes)[..., 0], on_slopes[..., 0], gain, kept


def _step_lengths(
    rows: ModelRows,
    here: tuple[Array, Array],
    step: tuple[Array, Array],
    size: Array,
    fits: Array,
    factors: Factors,
) -> Array:
    """Return the share of each step to take: a long one is halved until the likelihood rises."""

    def likelihood(which: Array, share: Array) -> Array:
        intercepts, slopes = (
            at[which] + share[which, None] * by[which] for at, by in zip(here, step, strict=True)
        )
        return _log_likelihood(rows, intercepts, slopes, fits[which], factors)

    share = np.minimum(1, divide(10 + abs(here[1]) @ rows.reach, size, 1.0))
    long = np.flatnonzero(size > _SAFE)
    before = likelihood(long, 0 * share) if len(long) else long
    while len(long):
        worse = ~(likelihood(long, share) >= before)
        share[long[worse]] /= 2
        worse &= share[long] * size[long] > _SAFE
        long, before = long[worse], before[worse]
    return share


def _log_likelihood(
    rows: ModelRows, intercepts: Array, slopes: Array, fits: Array, factors: Factors
) -> Array:
    """Sum w (y η - b(η)), with b(η) = log(1 + exp η) or exp η."""
    total = np.zeros(len(fits))
    for group, run in rows.runs(len(fits)):
        eta = intercepts[:, group, None] + slopes @ rows.x[:, run]
        b = rows.family.cumulant(eta)
        total += (factors(fits, run) * (rows.y[run] * eta - b)) @ rows.weight[run]
    return total
