"""Differences between the arms' quantiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from clusterrct._typing import Array
from clusterrct.errors import DesignError, refusal
from clusterrct.estimands import _derived
from clusterrct.estimands._derived import Arm
from clusterrct.inference._effects import Effects
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate

_ROUNDING = 1e-10  # in a sum of shares
_PILE = 0.5  # of the window from p - d to p + d, when held by one value


class Quantile(NamedTuple):
    """An arm's quantile q at the level p. A row's derived value is

        q + s (F - 1{y ≤ q}),     s = (q_(p+d) - q_(p-d)) / 2d,

    where F is the share at or below q. Woodruff's d is 1.96 times F's clustered standard error,
    and at most p and 1 - p.
    """

    value: float
    below: int  # the rows at or below it
    share: float  # F
    slope: float  # s
    tied: bool  # one value fills much of the window, so s is no slope
    thin: bool  # few rows or clusters lie beyond it

    def of_rows(self, size: int) -> Array:
        values = np.full(size, self.value + self.slope * self.share)
        values[: self.below] -= self.slope
        return values


class Distribution:
    """An arm's weighted distribution function."""

    def __init__(self, arm: Arm, enough: float) -> None:
        self.arm, self.enough, self.cumulative = arm, enough, arm.share.cumsum()

    def position(self, level: float) -> int:
        """Find the first row at which the share reaches this level."""
        last = len(self.cumulative) - 1
        return min(int(self.cumulative.searchsorted(level - _ROUNDING)), last)

    def quantile(self, level: float) -> Quantile:
        values, at = self.arm.values, self.position(level)
        value = values[at]
        below = int(values.searchsorted(value, "right"))
        share = float(self.cumulative[below - 1])
        reach = min(1.96 * np.sqrt(self.arm.variance(below)), level, 1 - level)
        low, high = self.position(level - reach), self.position(level + reach)
        slope = (values[high] - values[low]) / (2 * reach) if reach > _ROUNDING else 0.0
        tied = self._largest_pile(low, high) > _PILE * 2 * reach
        first, end = (0, below) if level < 0.5 else (at, len(values))
        thin = self.arm.are_few(self.arm.share[first:end], first, self.enough)
        return Quantile(value, below, share, slope, tied, thin)

    def _largest_pile(self, low: int, high: int) -> float:
        """Return the largest share that a value between two rows has, beyond its first row."""
        values = self.arm.values
        distinct = np.unique(values[low : high + 1])
        first, end = values.searchsorted(distinct), values.searchsorted(distinct, "right")
        return float((self.cumulative[end - 1] - self.cumulative[first]).max())


def read_levels(quantiles: ArrayLike) -> list[float]:
    levels = _derived.read_points(quantiles, "quantiles", "[0.1, 0.5, 0.9]")
    if outside := [level for level in levels if not 0 < level < 1]:
        raise DesignError(
            f"The level of a quantile lies between 0 and 1, unlike "
            f"{_derived.listed_points(outside)}. For the median, write 0.5."
        )
    return levels


def quantile_effects(est: Estimate, quantiles: ArrayLike, by_arm: bool = False) -> Effects:
    levels = read_levels(quantiles)
    _derived.check_fit(est, "A quantile effect")
    if est.sums.tallied:
        text = "With trials= each outcome is 0 or 1, and so are its quantiles."
        raise refusal("needs_people", text, "Use ate, the effect on the share.")
    arms = _derived.sorted_arms(est, est.sample.outcome)
    distributions = list(map(Distribution, arms, _derived.enough_rows(est)))
    found = {level: [own.quantile(level) for own in distributions] for level in levels}
    parts = {}
    for level, each in found.items():
        values = (q.of_rows(len(arm.rows)) for q, arm in zip(each, arms, strict=True))
        parts[level] = _derived.effects_on(est, _derived.in_rows(arms, values), None, by_arm)
    notes = [*_derived.kept_warnings(est), *_doubts(est, found)]
    effects = _derived.gathered(est, parts, "quantile", notes)
    return effects.about("arm_quantiles" if by_arm else "quantiles")


def _doubts(est: Estimate, found: dict[float, list[Quantile]]) -> list[Note]:
    tied = {level: q.value for level, each in found.items() for q in each if q.tied}
    thin = [level for level, each in found.items() if any(q.thin for q in each)]
    notes = []
    if tied:
        note = Note(
            "tied_quantile",
            "Many values of {name!r} are the same near the quantile at {levels}, which then moves "
            "in jumps. Its interval does not hold.",
            "Take the effect on the share at or below a value, as in 'I({name} <= {value}) ~ "
            "...', or the win probability.",
            name=est.sums.roles.outcome,
            levels=_derived.listed_points(tied),
            value=_as_typed(est, next(iter(tied.values()))),
        )
        notes.append(note)
    if thin := [level for level in thin if level not in tied]:
        note = Note(
            "thin_tail",
            "Too few {units} have values beyond the quantile at {levels}, so its interval is only "
            "a rough guide.",
            "Choose levels nearer to 0.5.",
            units=_derived.units_of(est),
            levels=_derived.listed_points(thin),
        )
        notes.append(note)
    return notes


def _as_typed(est: Estimate, value: float) -> str:
    """Write a value of the outcome as a formula needs it: with all its digits, or as its grade."""
    column = _derived.graded_column(est, est.sums.roles.outcome)
    if column is not None and column.labels and column.stray_text() and not est.sample.as_change:
        return f'"{column.labels[int(value)]}"'
    return repr(float(value)).removesuffix(".0")
