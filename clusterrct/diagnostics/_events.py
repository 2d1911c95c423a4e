"""Whether an outcome has a ratio, and whether its events are enough to trust the interval."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.design._sums import row_weights
from clusterrct.errors import DesignError, _first_few
from clusterrct.notes import Note

# With an arm's events in fewer effective clusters than this, simulated intervals can cover under
# 92%. Satterthwaite's degrees of freedom allow for that, down to events in one or two clusters.
ENOUGH, ENOUGH_FOR_SATTERTHWAITE = 4.0, 2.5


def enough_for_jackknife(sample: Sample) -> Array:
    """Return the effective clusters that each arm needs: 1 + 0.75 / its share, from 2.5 to 6.

    The jackknife allows for leverage, so two equal arms need no more than Satterthwaite's df do.
    But its df count every cluster, which flatters an arm the more, the smaller its share of them.
    """
    clusters = np.bincount(sample.design.arms.codes)
    return np.clip(1 + 0.75 * clusters.sum() / clusters, ENOUGH_FOR_SATTERTHWAITE, 6)


def check_events(sample: Sample, estimand: str, scale: str, enough: float | Array) -> list[Note]:
    """Refuse an outcome that has no ratio on this scale; return warnings about one that has."""
    name, outcome = sample.roles.outcome, sample.outcome
    if scale == "odds":
        require_proportion(sample, "An odds ratio", 'For a rate or a mean use scale="risk".')
    elif (least := outcome.min()) < 0:
        text = (
            "{name!r} has negative values. A ratio of means has a meaning only if the outcome's "
            "zero is a true zero."
        )
        return [Note("negative_outcome", text, "Prefer the difference in ate.", name=name)]
    found = few_events(sample, estimand, scale == "odds", enough)
    if scale == "risk" and least == 1 and outcome.max() == 2 and np.isin(outcome, (1, 2)).all():
        text = "{name!r} is always 1 or 2, so this is a ratio of mean codes, not of risks."
        found.append(Note("coded_outcome", text, "Code no as 0 and yes as 1.", name=name))
    return found


def require_proportion(sample: Sample, what: str, advice: str) -> None:
    """Refuse a rate, or an outcome outside 0 to 1."""
    if sample.roles.exposure:
        raise DesignError(
            Note(
                "rate_has_no_odds",
                "{what} is for a yes/no outcome or a proportion, and with an exposure the outcome "
                "is a rate.",
                advice + " For events out of trials, fit their share, with the trials as weights=.",
                what=what,
            )
        )
    require_range(sample, 1, f"{what} needs an outcome between 0 and 1", advice)


def require_range(sample: Sample, most: float, needs: str, advice: str) -> None:
    outside = (sample.outcome < 0) | (sample.outcome > most)
    if outside.any():
        raise DesignError(
            Note(
                "outcome_out_of_range",
                "{needs}, but {name!r} is not so in {count:,} of its rows.",
                "The first are {rows}. " + advice,
                needs=needs,
                name=sample.roles.outcome,
                count=int(outside.sum()),
                rows=_first_few(sample.index[outside]),
            )
        )


def few_events(sample: Sample, estimand: str, both_ways: bool, enough: float | Array) -> list[Note]:
    """Refuse an arm without events, and warn of one whose events lie in few clusters.

    With E_j the weighted events of cluster j, an arm has (Σ E_j)² / Σ E_j² effective clusters
    (Kish). Odds need those without the event just as much, which ``both_ways`` asks for.
    ``enough`` is one number, or one for each arm.
    """
    arms, weight = sample.design.arms, row_weights(sample, estimand)
    sides = {"events": sample.outcome}
    if both_ways:
        sides["non-events"] = 1 - sample.outcome
    effective = {}
    for what, outcome in sides.items():
        events = _by_cluster(sample, outcome if weight is None else outcome * weight)
        total = np.bincount(arms.codes, events)
        if not total.all():
            if what == "events":
                fault, advice = "a ratio would be zero or infinite", "the difference in ate"
            else:
                fault, advice = "its odds are infinite", "the difference in ate, or the risk ratio"
            raise DesignError(
                Note(
                    "no_events",
                    "There are no {what} of {name!r} in the arm {arms}, so " + fault + ".",
                    f"Use wls(), and {advice}.",
                    what=what,
                    name=sample.roles.outcome,
                    arms=arms.named(total == 0),
                )
            )
        effective[what] = 1 / np.bincount(arms.codes, (events / total[arms.codes]) ** 2)
    what = min(effective, key=lambda side: (effective[side] / enough).min())
    arm = (effective[what] / enough).argmin()
    if (effective[what] >= enough - 1e-9).all():
        return []
    return [
        Note(
            "few_events",
            "In the arm {arm}, the {what} of {name!r} rest on the equivalent of only {count:.1f} "
            "{unit}s, so the interval is only a rough guide.",
            "For a p-value that holds its level, use randomization_test().",
            arm=arms.labels[arm],
            what=what,
            name=sample.roles.outcome,
            count=float(effective[what][arm]),
            unit="individual" if sample.design.clusters is None else "cluster",
        )
    ]


def _by_cluster(sample: Sample, values: Array) -> Array:
    clusters = sample.design.clusters
    return values if clusters is None else np.bincount(clusters.codes, values)
