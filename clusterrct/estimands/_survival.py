"""Survival at given times and the restricted mean, from each arm's Kaplan-Meier curve."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array, ColumnLike
from clusterrct.data._columns import Column
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count, _first_few, refusal
from clusterrct.estimands import _derived
from clusterrct.estimands._derived import Arm
from clusterrct.inference._effects import Effects
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate

Measure: TypeAlias = Literal["survival", "failure", "restricted_mean"]


class KaplanMeier:
    """One arm's curve. At its distinct times t_k, R_k is the weight at risk and h_k the hazard:

        S(t) = Π_(t_k ≤ t) (1 - h_k).

    A statistic θ that moves by g_k with log(1 - h_k) gives row i the derived value

        θ - Σ_k g_k (died_ik - atrisk_ik h_k) / (R_k (1 - h_k)),

    for weights that add up to 1. The sum is a cumulative one, so there is no matrix of rows by
    times. The twin with that matrix is in tests/estimands/test_survival.py.
    """

    def __init__(self, arm: Arm, event: Array) -> None:
        self.arm, self.died = arm, event[arm.rows]
        is_new = np.append(True, np.diff(arm.values) > 0)
        self.times, self.step = arm.values[is_new], is_new.cumsum() - 1
        leaving = np.bincount(self.step, arm.share)
        at_risk = leaving[::-1].cumsum()[::-1]
        deaths = np.bincount(self.step, arm.share * self.died)
        self.hazard = np.minimum(deaths / at_risk, 1)
        self.survival = (1 - self.hazard).cumprod()
        self.per_death = divide(1.0, at_risk * (1 - self.hazard))

    def at(self, times: Array | float) -> Array:
        return np.append(1, self.survival)[self.times.searchsorted(times, "right")]

    def table(self, times: Array) -> pd.DataFrame:
        """Count the rows at risk at some times and the events up to them, beside the curve."""
        followed, events = self.arm.values, np.append(0, self.died.cumsum()).astype(int)
        columns = {
            "at_risk": len(followed) - followed.searchsorted(times),
            "events": events[followed.searchsorted(times, "right")],
            "survival": np.where(times <= followed[-1], self.at(times), np.nan),
        }
        return pd.DataFrame(columns, times)

    def values(self, measure: Measure, time: float) -> Array:
        """For S(t), g_k is S(t) up to t. For the area to t, it is the area from t_k to t."""
        if measure == "restricted_mean":
            widths = np.diff(np.minimum(self.times, time), append=time)
            area_after = (self.survival * widths)[::-1].cumsum()[::-1]
            return self._derived(min(self.times[0], time) + area_after[0], area_after)
        survival = float(self.at(time))
        values = self._derived(survival, survival * (self.times <= time))
        return values if measure == "survival" else 1 - values

    def _derived(self, statistic: float, gradient: Array) -> Array:
        on_death = gradient * self.per_death
        expected = (on_death * self.hazard).cumsum()
        return statistic + expected[self.step] - self.died * on_death[self.step]

    def is_thin(self, measure: Measure, time: float, enough: float) -> bool:
        """Tell whether few people or clusters have had the event; or, for S(t), are still free."""
        arm, by_then = self.arm, int(self.arm.values.searchsorted(time, "right"))
        sides = [(arm.share[:by_then] * self.died[:by_then], 0)]
        if measure != "restricted_mean":
            reached = int(arm.values.searchsorted(time))
            free = (self.died[reached:] == 0) | (arm.values[reached:] > time)
            sides.append((arm.share[reached:] * free, reached))
        return any(arm.are_few(weights, first, enough) for weights, first in sides)


def with_censoring_notes(sample: Sample, event: ColumnLike) -> Sample:
    with suppress(DesignError):  # the rows that were lost may make no design
        everyone = sample.everyone()
        notes = censoring_notes(everyone.outcome, everyone.column(event, "event").floats("event"))
        return replace(sample, warnings=[*sample.warnings, *notes])
    return sample


def censoring_notes(times: Array, event: Array) -> list[Note]:
    """Notice censoring that was recorded as a blank, in the time or in the event."""
    lost = np.isnan(times) & (event == 0)
    if not (event == 0).any():
        lost = np.isnan(event)
    note = Note(
        "censored_rows_lost",
        "Left out {rows} in which no event is recorded, for lack of a time or of a 0. If they were "
        "censored, the curves fall too fast.",
        "Give them the time at which their follow-up ended, and 0 as the event.",
        rows=_count(lost.sum(), "row"),
    )
    return [note] if lost.any() else []


def read_events(est: Estimate, column: Column) -> Array:
    """Check the times and the events of a fit's rows, and return the latter."""
    sample = est.sample
    if any(note.code == "ordinal_outcome" for note in sample.warnings):
        raise DesignError(f"The time {sample.roles.outcome!r} is a Categorical. Make it numeric.")
    if _derived.is_covariate(est, column.name):
        text = "The event {name!r} is also a covariate, which would absorb the effect on it."
        raise refusal("event_in_formula", text, "Leave it out of the formula.", name=column.name)
    check_times(sample.outcome, sample.roles.outcome, sample.index)
    event = column.floats("event")
    check_events(event, column.name)
    return event


def check_times(times: Array, name: str, index: pd.Index) -> None:
    if (negative := times < 0).any():
        raise refusal(
            "negative_times",
            "The time {name!r} is negative in {count}{rows}.",
            "Count it from each person's start, and set codes such as -99 to missing.",
            name=name,
            count=_count(negative.sum(), "row"),
            rows=Masked(f": {_first_few(index[negative])}"),
        )


def check_events(event: Array, name: str) -> None:
    if others := _derived.other_than_binary(event):
        raise refusal(
            "event_not_binary",
            "The event {name!r} must be 1 where it happened and 0 where the time is censored, but "
            "it holds {others}.",
            "Recode it. With several kinds of event, 1 can stand for the first of any.",
            name=name,
            others=others,
        )
    if not (event == 1).any():
        text = "The event {name!r} is never 1, so every time is censored."
        raise refusal("no_events_at_all", text, "Code the event as 1.", name=name)


def curves_of(est: Estimate, event: Array) -> list[KaplanMeier]:
    _derived.check_fit(est, "A survival curve")
    return [KaplanMeier(arm, event) for arm in _derived.sorted_arms(est, est.sample.outcome)]


def read_times(given: ArrayLike, what: str, curves: Sequence[KaplanMeier]) -> list[float]:
    times = _derived.read_points(given, what, "[6, 12]")
    if negative := [time for time in times if time < 0]:
        raise DesignError(f"{what} counts from 0, so it cannot be {negative[0]:g}.")
    shortest = min(curves, key=lambda curve: curve.times[-1])
    if beyond := [time for time in times if time > shortest.times[-1]]:
        raise refusal(
            "beyond_follow_up",
            "Nobody in the arm {arm} was followed to the time {times}, so its curve ends earlier.",
            "Choose a time of {last} or less.",
            arm=shortest.arm.label,
            times=_derived.listed_points(beyond),
            last=Masked(repr(float(shortest.times[-1])).removesuffix(".0"), "the last follow-up"),
        )
    return times


def values_at(curves: Sequence[KaplanMeier], measure: Measure, time: float) -> Array:
    arms = [curve.arm for curve in curves]
    return _derived.in_rows(arms, (curve.values(measure, time) for curve in curves))


def survival_effects(
    est: Estimate,
    curves: Sequence[KaplanMeier],
    measure: Measure,
    times: Sequence[float],
    scale: str | None = None,
    by_arm: bool = False,
) -> Effects:
    parts = {}
    for time in times:
        try:
            values = values_at(curves, measure, time)
            parts[time] = _derived.effects_on(est, values, scale, by_arm)
        except DesignError as error:
            if error._note.code not in ("mean_out_of_range", "ratio_rests_on_one_unit"):
                raise
            raise _no_ratio(time) from None
    notes = [*_derived.design_warnings(est), *thin_notes(est, curves, measure, times)]
    name = "horizon" if measure == "restricted_mean" else "time"
    found = _derived.gathered(est, parts, name, notes)
    return found.about(f"arm_{measure}" if by_arm else measure)


def thin_notes(
    est: Estimate, curves: Sequence[KaplanMeier], measure: Measure, times: Sequence[float]
) -> list[Note]:
    enough = _derived.enough_rows(est)
    thin = [
        time
        for time in times
        if any(own.is_thin(measure, time, n) for own, n in zip(curves, enough, strict=True))
    ]
    note = Note(
        "thin_curve",
        "By the time {times}, too few {units} of some arm have had the event{left}, so the "
        "interval is only a rough guide.",
        "Choose a time at which there are more.",
        times=_derived.listed_points(thin),
        units=_derived.units_of(est),
        left="" if measure == "restricted_mean" else ", or are still followed without it",
    )
    return [note] if thin else []


def _no_ratio(time: float) -> DesignError:
    text = "At the time {time:g} some arm's figure is 0 or 1, or nearly, so there is no such ratio."
    return refusal("no_ratio_at_time", text, "Take the difference, or another time.", time=time)
