"""Solve the closed form for the power, the effect or the clusters, and say when to doubt it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from scipy.optimize import brentq

from clusterrct.errors import DesignError
from clusterrct.notes import Note
from clusterrct.planning._closed_form import PlannedTrial, obstacle, statistic

_MOST_CLUSTERS = 10**9
_MOST_CHECKED_CV = 0.6
_FEWEST_EVENTS = 10
_TOO_SMALL = 0.9  # expected over true variance


class SolvedTrial(NamedTuple):
    """The quantity asked for, and the trial that it completes."""

    answer: float
    plan: PlannedTrial
    clusters: int
    effect: float  # of assignment, in the units of the plan's outcome


def solve(plan: PlannedTrial, case: Mapping[str, float]) -> SolvedTrial:
    """Find whichever of effect, clusters and power the case lacks."""
    scale = case["compliance"] / case["sd"]
    if case.get("power", 1) <= plan.alpha:
        raise DesignError(f"power= must be above alpha, {plan.alpha:g}; got {case['power']:g}.")
    if "effect" not in case:
        clusters = int(case["clusters"])
        effect = _detectable_effect(plan, clusters, case["power"])
        return SolvedTrial(effect / scale, plan, clusters, effect)
    effect = case["effect"] * scale
    if abs(effect) > plan.outcome.room(effect) * (1 + 1e-12):
        raise DesignError(
            f"The treated arm would have {plan.outcome.control + effect:g}, which is impossible. "
            f"effect= is the difference from the control's {plan.outcome.control:g}, not a ratio "
            "or a percentage."
        )
    if "clusters" not in case:
        clusters = _clusters_needed(plan, effect, case["power"])
        return SolvedTrial(clusters, plan, clusters, effect)
    clusters = int(case["clusters"])
    return SolvedTrial(_power(plan, clusters, effect), plan, clusters, effect)


def _power(plan: PlannedTrial, clusters: int, effect: float) -> float:
    return statistic(plan, clusters, effect).power(effect)


def _detectable_effect(plan: PlannedTrial, clusters: int, target: float) -> float:
    null, sign = statistic(plan, clusters, 0), plan.side or 1
    if null.power(0) >= target:
        raise DesignError(
            f"This design rejects {null.power(0):.0%} of the time with no effect at all. "
            "Ask for more power."
        )

    def excess(size: float) -> float:
        return _power(plan, clusters, sign * size) - target

    for doublings in range(40):
        high = min(math.sqrt(null.variance) * 2**doublings, plan.outcome.room(sign))
        if excess(high) >= 0:
            return sign * brentq(excess, 0, high, xtol=high * 1e-12)
    if plan.outcome.control:
        raise DesignError(
            f"No possible {'rise' if sign > 0 else 'fall'} from {plan.outcome.control:g} reaches "
            f"a power of {target:g}. Use more clusters, or set the direction with alternative=."
        )
    raise DesignError(
        f"No effect reaches a power of {target:g}: with so few small blocks of unequal weight, the "
        "standard error grows with the effect. Use more clusters or estimand='cluster'."
    )


def _clusters_needed(plan: PlannedTrial, effect: float, target: float) -> int:
    if effect == 0 or effect * plan.side < 0:
        raise DesignError(
            "No number of clusters detects an effect that is zero, or on the side that "
            "alternative= does not test. Change effect= or alternative=."
        )
    step = plan.arms if not plan.blocks or (plan.arms > 2 and plan.share == 0.5) else 1
    high = plan.arms * (plan.blocks or 1)
    if plan.sequences is not None:
        step = high = len(plan.sequences.rows)

    def enough(clusters: int) -> bool:
        return not obstacle(plan, clusters) and _power(plan, clusters, effect) >= target

    low = high - step
    while not enough(high):
        if high > _MOST_CLUSTERS and plan.effect_sd and plan.blocks:
            raise DesignError(
                f"With {plan.blocks:,} sampled blocks, no number of clusters gives more power "
                f"than {_power(plan, high, effect):.2f}. Use more blocks."
            )
        if high > _MOST_CLUSTERS:
            raise DesignError(
                f"Over {_MOST_CLUSTERS:,} clusters would be needed. Check that effect= is in the "
                f"units of {'the outcome' if plan.outcome.control else 'sd='}."
            )
        low, high = high, 2 * high
    while high - low > step:
        middle = (low + high) // (2 * step) * step
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def overstated(test: str, size: float, advice: str) -> Note:
    text = "{test} rejects {size:.1%} of the time with no effect; the power includes that excess."
    return Note("power_overstated", text, advice, test=test, size=size)


def _too_small_to_trust(trial: SolvedTrial) -> bool:
    """Tell the trials in which simulation found gaps of over three points."""
    plan = trial.plan
    if plan.sequences is not None:
        uneven = plan.size_cv2 > 0.3**2 and trial.clusters < 24
        return not plan.sequences.mixed and (uneven or trial.clusters < 8)
    smaller_arm = round(trial.clusters * min(plan.shares), 6)
    if plan.size_cv2 > 0.5**2:
        return smaller_arm <= 6
    return smaller_arm < 3 and bool(plan.size_cv2 or plan.outcome.control)


def _periods(plan: PlannedTrial) -> int:
    return 1 if plan.sequences is None else plan.sequences.n_compared


def notes_on(solved: list[SolvedTrial]) -> Iterator[Note]:
    """Give one warning of each kind, for the worst of these trials."""
    tests = (statistic(s.plan, s.clusters, 0) for s in solved if s.plan.sequences is None)
    if sizes := [test.power(0) for test in tests if test.expected < _TOO_SMALL * test.variance]:
        test = (
            "With so few clusters of unequal size in each arm of a block, the default standard "
            "error is too small: at worst the test"
        )
        advice = "Plan for cov_type='design_robust', or use more clusters or larger blocks."
        yield overstated(test, max(sizes), advice)
    # simulate_power() is for one period.
    advice = "" if any(s.plan.sequences for s in solved) else "Use simulate_power()."
    if any(s.plan.size_cv2 > _MOST_CHECKED_CV**2 for s in solved):
        text = (
            "With size_cv above {most}, power depends on the shape of the size distribution and "
            "the closed form can be several points off."
        )
        yield Note("power_approximate", text, advice, most=_MOST_CHECKED_CV)
    elif any(map(_too_small_to_trust, solved)):
        text = "With so few clusters in an arm, the closed form can be several points off."
        yield Note("power_approximate", text, advice)
    events = [
        s.clusters * share * s.plan.outcome.events(effect) * _periods(s.plan)
        for s in solved
        for share, effect in zip(s.plan.shares, (s.effect, 0), strict=True)
    ]
    if min(events, default=math.inf) < _FEWEST_EVENTS:
        text = (
            "An arm expects only {events:.1f} events, or people without one. Under {fewest}, the "
            "closed form can be several points off."
        )
        yield Note("few_expected_events", text, events=max(min(events), 0), fewest=_FEWEST_EVENTS)
