"""Solve the closed form for the power, effect, clusters or size, and say when to doubt it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from scipy.optimize import brentq

from clusterrct.errors import DesignError
from clusterrct.notes import Note
from clusterrct.planning._closed_form import PlannedTrial, obstacle, statistic
from clusterrct.planning._outcome import smallest_size

_MOST_CLUSTERS = _LARGEST_SIZE = 10**9
_MOST_CHECKED_CV = 0.6
_FEWEST_EVENTS = 10
_TOO_SMALL = 0.9  # expected over true variance
SIZES = {"cluster_size": "cluster size", "person_time": "person-time in a cluster"}


class SolvedTrial(NamedTuple):
    """The quantity asked for, and the trial that it completes."""

    answer: float
    plan: PlannedTrial
    clusters: int
    effect: float  # of assignment, in the units of the plan's outcome


_Planner = Callable[[Mapping[str, float]], PlannedTrial]


def solve(planner: _Planner, case: Mapping[str, float], unknown: str) -> SolvedTrial:
    """Find the one quantity that the case lacks. ``planner`` makes the trial of a case."""

    def with_size(size: int) -> PlannedTrial:
        return planner({**case, unknown: size})

    plan = with_size(_LARGEST_SIZE) if unknown in SIZES else planner(case)
    scale = case["compliance"] / case["sd"]
    _require_possible(plan, "margin", plan.margin)
    if case.get("power", 1) <= plan.alpha:
        raise DesignError(f"power= must be above alpha, {plan.alpha:g}; got {case['power']:g}.")
    if unknown == "effect":
        clusters = int(case["clusters"])
        effect = _detectable_effect(plan, clusters, case["power"])
        return SolvedTrial(effect / scale, plan, clusters, effect)
    effect = case["effect"] * scale
    _require_possible(plan, "effect", effect)
    if unknown == "clusters":
        clusters = _clusters_needed(plan, effect, case["power"])
        return SolvedTrial(clusters, plan, clusters, effect)
    clusters = int(case["clusters"])
    if unknown == "power":
        return SolvedTrial(_power(plan, clusters, effect), plan, clusters, effect)
    _require_enough_clusters(plan, clusters, effect, case["power"], SIZES[unknown])
    smallest = smallest_size(case)
    size = _least(lambda n: _power(with_size(n), clusters, effect) >= case["power"], smallest)
    return SolvedTrial(size, with_size(size), clusters, effect)


def _require_possible(plan: PlannedTrial, keyword: str, effect: float) -> None:
    if abs(effect) > plan.outcome.room(effect) * (1 + 1e-12):
        raise impossible(keyword, plan.outcome.control, effect)


def impossible(keyword: str, control: float, effect: float) -> DesignError:
    return DesignError(
        f"The treated arm would have {control + effect:g}, which is impossible. {keyword}= is the "
        f"difference from the control's {control:g}, not a ratio or a percentage."
    )


def _power(plan: PlannedTrial, clusters: int, effect: float) -> float:
    return statistic(plan, clusters, effect).power(effect)


def _detectable_effect(plan: PlannedTrial, clusters: int, target: float) -> float:
    margin, sign = plan.margin, plan.side or 1
    null = statistic(plan, clusters, margin)
    if null.power(margin) >= target:
        when = "the effect at the margin" if margin else "no effect at all"
        raise DesignError(
            f"This design rejects {null.power(margin):.0%} of the time with {when}. "
            "Ask for more power."
        )

    def excess(distance: float) -> float:
        return _power(plan, clusters, margin + sign * distance) - target

    for doublings in range(40):
        high = min(math.sqrt(null.variance) * 2**doublings, plan.outcome.room(sign) + abs(margin))
        if excess(high) >= 0:
            return margin + sign * brentq(excess, 0, high, xtol=high * 1e-12)
    if plan.outcome.control and margin:
        raise DesignError(
            f"No possible effect rules out the margin with a power of {target:g}. Use more "
            "clusters."
        )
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
    if plan.margin and (effect - plan.margin) * plan.side <= 0:
        better = "above" if plan.side > 0 else "below"
        raise DesignError(
            f"No number of clusters shows non-inferiority unless effect= is {better} margin=. A "
            "margin is negative where higher is better, and positive where lower is."
        )
    if not plan.margin and (effect == 0 or effect * plan.side < 0):
        raise DesignError(
            "No number of clusters detects an effect that is zero, or on the side that "
            "alternative= does not test. Change effect= or alternative=."
        )
    step = plan.arms if not plan.blocks or (plan.arms > 2 and plan.share == 0.5) else 1
    fewest = plan.arms * (plan.blocks or 1)
    if plan.sequences is not None:
        step = fewest = len(plan.sequences.rows)

    def enough(clusters: int) -> bool:
        if not obstacle(plan, clusters) and _power(plan, clusters, effect) >= target:
            return True
        if clusters > _MOST_CLUSTERS and plan.effect_sd and plan.blocks:
            raise DesignError(
                f"With {plan.blocks:,} sampled blocks, no number of clusters gives more power "
                f"than {_power(plan, clusters, effect):.2f}. Use more blocks."
            )
        if clusters > _MOST_CLUSTERS:
            raise DesignError(
                f"Over {_MOST_CLUSTERS:,} clusters would be needed. Check that effect= is in the "
                f"units of {'the outcome' if plan.outcome.control else 'sd='}."
            )
        return False

    return _least(enough, fewest, step)


def _require_enough_clusters(
    largest: PlannedTrial, clusters: int, effect: float, target: float, size: str
) -> None:
    """Refuse if even the ``largest`` clusters fall short, and say how many would not."""
    if (most := _power(largest, clusters, effect)) < target:
        raise DesignError(
            f"No {size} is enough: with {clusters:,} clusters the power cannot pass "
            f"{math.floor(1000 * most) / 1000:.3f}. A power of {target:g} needs at least "
            f"{_clusters_needed(largest, effect, target):,} clusters, however large they are."
        )


def _least(enough: Callable[[int], bool], start: int, step: int = 1) -> int:
    """Find the least multiple of ``step``, from ``start`` on, that is enough."""
    low, high = start - step, start
    while not enough(high):
        low, high = high, 2 * high
    while high - low > step:
        middle = (low + high) // (2 * step) * step
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def overstated(test: str, size: float, advice: str, margin: float) -> Note:
    text = "{test} rejects {size:.1%} of the time with {null}; the power includes that excess."
    null = "the effect at the margin" if margin else "no effect"
    return Note("power_overstated", text, advice, test=test, size=size, null=null)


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


def _dealt_unevenly(trial: SolvedTrial) -> bool:
    """Tell whether a sequence's extra cluster is a large part of it."""
    sequences = trial.plan.sequences
    if sequences is None or sequences.mixed:
        return False
    each, rest = divmod(trial.clusters, len(sequences.rows))
    return rest > 0 and each < 5


def _margin_like_a_ratio(plan: PlannedTrial) -> bool:
    is_rate = bool(plan.outcome.control) and math.isinf(plan.outcome.room(1))
    return is_rate and plan.margin > plan.outcome.control


def _periods(plan: PlannedTrial) -> int:
    return 1 if plan.sequences is None else plan.sequences.n_compared


def notes_on(solved: list[SolvedTrial]) -> Iterator[Note]:
    """Give one warning of each kind, for the worst of these trials."""
    one_period = (s for s in solved if s.plan.sequences is None)
    tests = (statistic(s.plan, s.clusters, s.plan.margin) for s in one_period)
    if sizes := [t.power(t.plan.margin) for t in tests if t.expected < _TOO_SMALL * t.variance]:
        test = (
            "With so few clusters of unequal size in each arm of a block, the default standard "
            "error is too small: at worst the test"
        )
        advice = "Plan for cov_type='design_robust', or use more clusters or larger blocks."
        yield overstated(test, max(sizes), advice, solved[0].plan.margin)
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
    elif any(map(_dealt_unevenly, solved)):
        text = (
            "The clusters do not divide evenly over the sequences. The power is for one way to "
            "deal the rest, and another can be several points off."
        )
        yield Note("power_approximate", text, "Take a multiple of the number of sequences.")
    for plan in [s.plan for s in solved if _margin_like_a_ratio(s.plan)][:1]:
        text = (
            "margin= is a difference in rates, and here it exceeds the control's rate of {rate:g}."
        )
        advice = "For a rate ratio R, give margin=(R - 1) * control_rate."
        yield Note("margin_out_of_reach", text, advice, rate=plan.outcome.control)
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
