"""How much a cluster's mean varies, for a measurement, a proportion or a rate."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from clusterrct.errors import DesignError

_RATE = ("control_rate", "person_time", "rate_cv")
_SUBCLUSTERS = ("subclusters", "icc_subcluster")


@dataclass(frozen=True)
class PlannedOutcome:
    """A measurement, in units of its standard deviation. With three levels a cluster's mean has

    variance = ρ₃ (1 − R²_c) + ρ₂ / J + (1 − ρ₂ − ρ₃)(1 − R²_i) / n
    """

    between: float  # the part that no number of members removes
    within: float  # the rest, in a cluster of mean size
    size: float  # the mean number of members, or person-time
    control: float = 0.0

    def variances(self, effect: float) -> tuple[float, float]:
        """Give the two parts in an arm that has this effect."""
        return self.between, self.within

    def skew(self, effect: float) -> float:
        """Give the third cumulant of a cluster's mean over its variance."""
        return 0.0

    def room(self, sign: float) -> float:
        """Give the size of the largest possible effect of this sign."""
        return math.inf

    def events(self, effect: float) -> float:
        """Give the expected number of events in a cluster, or of non-events if they are fewer."""
        return math.inf


class Proportion(PlannedOutcome):
    """A yes/no outcome: both parts are multiplied by π(1 − π), with π the arm's own proportion."""

    def variances(self, effect: float) -> tuple[float, float]:
        pi = self.control + effect
        variance = max(pi * (1 - pi), 0)
        return variance * self.between, variance * self.within

    def skew(self, effect: float) -> float:
        """That of the beta-binomial distribution."""
        lean = 1 - 2 * (self.control + effect)
        return lean * (2 * self.between + self.within) / (1 + self.between)

    def room(self, sign: float) -> float:
        return 1 - self.control if sign > 0 else self.control

    def events(self, effect: float) -> float:
        return self.size * min(self.control + effect, 1 - self.control - effect)


class Rate(PlannedOutcome):
    """Hayes and Bennett: with person-time y, a cluster's rate has variance k²λ² + λ/y."""

    def variances(self, effect: float) -> tuple[float, float]:
        rate = max(self.control + effect, 0)
        return rate**2 * self.between, rate * self.within

    def skew(self, effect: float) -> float:
        """That of the negative binomial distribution."""
        return 2 * (self.control + effect) * self.between + self.within

    def room(self, sign: float) -> float:
        return math.inf if sign > 0 else self.control

    def events(self, effect: float) -> float:
        return self.size * (self.control + effect)


def read_outcome(case: Mapping[str, float]) -> PlannedOutcome:
    """Tell the kind of outcome from the arguments of `power` that were given."""
    if case["sd"] != 1 and case.keys() & {"control_proportion", "control_rate"}:
        raise DesignError("A proportion or a rate has its own variance. Leave out sd=.")
    if case.keys() & _RATE:
        return _rate(case)
    _require(case, ("cluster_size", "icc"), "Unless the outcome is a rate, power")
    n, icc, middle = case["cluster_size"], case["icc"], case.get("icc_subcluster", 0)
    between = icc * (1 - case["r2_cluster"])
    if case.keys() & _SUBCLUSTERS:
        _require(case, _SUBCLUSTERS, "A trial with three levels")
        if icc + middle > 1:
            raise DesignError(
                "icc= and icc_subcluster= are separate shares of the variance, so their sum is at "
                f"most 1; got {icc + middle:g}."
            )
        if case["subclusters"] > n:
            raise DesignError(
                "There are more subclusters than members. cluster_size= counts the members of "
                "all of a cluster's subclusters together."
            )
        between += middle / case["subclusters"]
    within = max(1 - icc - middle, 0) * (1 - case["r2_individual"]) / n
    if between + within == 0:
        raise DesignError("No variance is left unexplained. Lower r2_cluster= or r2_individual=.")
    if case["size_cv"] and n == 1:
        raise DesignError("Clusters with a mean size of 1 cannot vary in size. Set size_cv=0.")
    if "control_proportion" in case:
        return Proportion(between, within, n, case["control_proportion"])
    return PlannedOutcome(between, within, n)


def size_keyword(given: Collection[str]) -> str:
    """Name the argument of `power` that holds a cluster's size, for this kind of outcome."""
    return "person_time" if any(name in given for name in _RATE) else "cluster_size"


def smallest_size(case: Mapping[str, float]) -> int:
    """Give the least whole size that `read_outcome` accepts."""
    varies = case["size_cv"] and size_keyword(case) == "cluster_size"
    return max(2 if varies else 1, math.ceil(case.get("subclusters", 1)))


def _rate(case: Mapping[str, float]) -> Rate:
    others = ("control_proportion", "cluster_size", "icc", *_SUBCLUSTERS, "r2_individual")
    if stray := [name for name in others if case.get(name)]:
        raise DesignError(
            f"A rate is described by {_keywords(_RATE)}. Leave out {_keywords(stray)}."
        )
    _require(case, _RATE, "Power for a rate")
    between, time = case["rate_cv"] ** 2 * (1 - case["r2_cluster"]), case["person_time"]
    return Rate(between, 1 / time, time, case["control_rate"])


def _require(case: Mapping[str, float], names: Collection[str], who: str) -> None:
    if lacking := [name for name in names if name not in case]:
        raise DesignError(f"{who} also needs {_keywords(lacking)}.")


def _keywords(names: Collection[str]) -> str:
    return " and ".join(", ".join(f"{name}=" for name in names).rsplit(", ", 1))
