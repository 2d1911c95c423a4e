"""The logistic and the Poisson model, and the outcomes that each can take."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.design._weights import row_weights
from clusterrct.errors import _first_few, refusal

FamilyName = Literal["binomial", "poisson"]


class Family(NamedTuple):
    """A family with its canonical link, so that dμ/dη is the variance function V(μ)."""

    name: FamilyName
    link: str
    model: str

    @property
    def binomial(self) -> bool:
        return self.name == "binomial"

    def mean(self, eta: Array) -> Array:
        """Return μ: the logistic function of η, or exp η."""
        if not self.binomial:
            return np.exp(np.minimum(eta, 300))
        with np.errstate(over="ignore"):  # three times as fast as scipy's expit
            return 1 / (1 + np.exp(-eta))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean) if self.binomial else mean

    def cumulant(self, eta: Array) -> Array:
        """Return b(η), of which μ is the derivative."""
        return np.logaddexp(0, eta) if self.binomial else self.mean(eta)

    def check(self, sample: Sample) -> None:
        if self.binomial:
            advice = (
                "Code no as 0 and yes as 1. For events out of a total give that as trials=, and "
                'for another count use family="poisson".'
            )
            require_proportion(sample, "A logistic model", advice)
        else:
            needs = "A Poisson model needs an outcome of 0 or more"
            require_range(sample, np.inf, needs, "Correct them, or use wls().")


FAMILIES: dict[str, Family] = {
    "binomial": Family("binomial", "logit", "logistic"),
    "poisson": Family("poisson", "log", "Poisson"),
}


def require_proportion(sample: Sample, what: str, advice: str) -> None:
    """Refuse a rate, or an outcome outside 0 to 1."""
    if sample.roles.exposure:
        raise refusal(
            "rate_has_no_odds",
            "{what} is for a yes/no outcome or a proportion, and with an exposure the outcome "
            "is a rate.",
            advice + " For events out of a number of people, give that as trials=.",
            what=what,
        )
    require_range(sample, 1, f"{what} needs an outcome between 0 and 1", advice)


def require_range(sample: Sample, most: float, needs: str, advice: str) -> None:
    outside = (sample.outcome < 0) | (sample.outcome > most)
    if outside.any():
        raise refusal(
            "outcome_out_of_range",
            "{needs}, but {name!r} is not so in {count:,} of its rows.",
            "The first are {rows}. " + advice,
            needs=needs,
            name=sample.roles.outcome,
            count=int(outside.sum()),
            rows=_first_few(sample.index[outside]),
        )


def events_by_cluster(sample: Sample, estimand: str, both_ways: bool) -> dict[str, Array]:
    """Sum the weighted events, and ``both_ways`` the non-events; refuse an arm that has none."""
    design, weight = sample.design, row_weights(sample, estimand)
    sides = {"events": sample.outcome} | ({"non-events": 1 - sample.outcome} if both_ways else {})
    found = {}
    for what, outcome in sides.items():
        events = outcome if weight is None else outcome * weight
        found[what] = (
            events if design.clusters is None else np.bincount(design.clusters.codes, events)
        )
        if (none := np.bincount(design.arms.codes, found[what]) == 0).any():
            fault, advice = "a ratio would be zero or infinite", "the difference in ate"
            if what != "events":
                fault, advice = "its odds are infinite", "the difference in ate, or the risk ratio"
            raise refusal(
                "no_events",
                "There are no {what} of {name!r} in the arm {arms}, so " + fault + ".",
                f"Use wls(), and {advice}.",
                what=what,
                name=sample.roles.outcome,
                arms=design.arms.named(none),
            )
    return found
