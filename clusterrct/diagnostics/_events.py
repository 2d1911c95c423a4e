"""Whether an outcome has a ratio, and whether its events are enough to trust the interval."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance._base import CovarianceType
from clusterrct.covariance._jackknife import Jackknife
from clusterrct.design._sample import Sample
from clusterrct.estimators._families import events_by_cluster, require_proportion
from clusterrct.estimators._fit import Fit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import group_sums

# With an arm's events in fewer effective clusters than this, simulated intervals can cover under
# 92%. Satterthwaite's degrees of freedom allow for that, down to events in one or two clusters.
ENOUGH, ENOUGH_FOR_SATTERTHWAITE = 4.0, 2.5


def enough_events(sample: Sample, cov: CovarianceType[Fit], use_t: bool) -> float | Array:
    """Return the effective clusters that each arm needs under this type.

    The jackknife allows for leverage, so two equal arms need no more than Satterthwaite's df do.
    But its df count every cluster, which flatters an arm the more, the smaller its share of them.
    """
    if use_t and isinstance(cov, Jackknife):
        clusters = sample.design.counts().sum(axis=0)
        return np.clip(1 + 0.75 * clusters.sum() / clusters, ENOUGH_FOR_SATTERTHWAITE, 6)
    return ENOUGH_FOR_SATTERTHWAITE if use_t and cov._small_sample_joint else ENOUGH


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


def few_events(sample: Sample, estimand: str, both_ways: bool, enough: float | Array) -> list[Note]:
    """Refuse an arm without events, and warn of one whose events lie in few clusters.

    With E_j the weighted events of cluster j, an arm has (Σ E_j)² / Σ E_j² effective clusters
    (Kish). Odds need those without the event just as much, which ``both_ways`` asks for.
    ``enough`` is one number, or one for each arm.
    """
    arms, effective = sample.design.arms, {}
    for what, events in events_by_cluster(sample, estimand, both_ways).items():
        share = events / np.bincount(arms.codes, events)[arms.codes]
        effective[what] = 1 / np.bincount(arms.codes, share**2 / sample.design.units)
        if (panel := sample.design.panel) is not None:  # a cluster's periods count as one
            in_arm = share * (arms.codes == np.arange(len(arms))[:, None])
            by_cluster = group_sums(in_arm, panel.clusters.codes, len(panel.clusters))
            effective[what] = 1 / (by_cluster**2).sum(axis=1)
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
            unit="individual" if sample.design.randomized is None else "cluster",
        )
    ]
