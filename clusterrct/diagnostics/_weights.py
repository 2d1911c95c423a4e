"""Weights that do not do what they were given for."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.design._weights import rescales
from clusterrct.errors import DesignError
from clusterrct.notes import Note
from clusterrct.numerics._linalg import known_means


def weight_warnings(sample: Sample, estimand: str) -> list[Note]:
    design, roles = sample.design, sample.roles
    if sample.weights is None or not rescales(sample, estimand):
        return []
    if sample.design.panel is not None:  # weights that differ between periods do not cancel
        return []
    if sample.stands_for is not None:
        return _without_the_lost(sample) if roles.response_weights else []
    if design.clusters is None and estimand == "cluster":
        text = (
            'Without cluster=, estimand="cluster" counts every row equally, so the weights '
            "have no effect."
        )
        return [Note("weights_unused", text, 'Use estimand="individual".')]
    if not roles.weights or (design.clusters is None and estimand == "block"):
        return []
    if not _cancel(sample, sample.weights, estimand):
        return []
    note = Note(
        "weights_cancel",
        "The weights {name!r} differ between clusters, but this estimand fixes how much each "
        "cluster counts, so those differences cancel.",
        "If they make up for those who were lost, give them as response_weights=.",
        name=roles.weights,
    )
    return [note]


def _cancel(sample: Sample, weights: Array, estimand: str) -> bool:
    """Tell whether the weights' differences between clusters, which are undone, were their point.

    They were if the weights differ in nothing else, or if they are unknown for clusters that were
    lost whole. Sampling weights that add up to the clusters' sizes lose nothing.
    """
    design = sample.design
    cluster = design.per_row(np.arange(len(design.arms.codes)))
    mean, total = known_means(weights, cluster), np.bincount(cluster, design.for_all(weights))
    sizes = design.sizes if estimand == "individual" else None
    if _alike(mean) or (sizes is not None and _alike(total / sizes)):
        return False
    if _alike(weights / mean[cluster]):
        return True
    with suppress(DesignError):
        everyone = sample.everyone()
        if everyone.design.clusters is not None and everyone.weights is not None:
            informs = (everyone.weights > 0) | ~np.isnan(everyone.outcome)
            return not np.bincount(everyone.design.clusters.codes, informs).all()
    return False


def _alike(values: Array) -> bool:
    return bool(np.ptp(values) <= 1e-9 * values.max())


def _without_the_lost(sample: Sample) -> list[Note]:
    if sample.design.clusters is None or len(sample.everyone().outcome) > len(sample.outcome):
        return []
    if sample.weights is None or _alike(sample.weights):
        return []
    note = Note(
        "lost_without_rows",
        "The data have no rows for those who were lost, so a cluster that lost some of its "
        "members counts for too much under this estimand.",
        "Keep their rows, with the outcome empty. If only whole clusters were lost, all is well.",
    )
    return [note]
