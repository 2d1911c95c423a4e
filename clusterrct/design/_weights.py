"""The row weights that define an estimand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._design import Design
from clusterrct.design._sample import Sample
from clusterrct.design._schedule import Panel
from clusterrct.errors import DesignError, _check_choice, refusal
from clusterrct.numerics._linalg import divide, known_means

ESTIMANDS = ("individual", "cluster", "block")


def rescales(sample: Sample, estimand: str) -> bool:
    """Tell whether the estimand fixes each cluster's or block's total weight."""
    return estimand != "individual" or sample.design.sizes is not None


def row_weights(sample: Sample, estimand: str) -> Array | None:
    """Return the row weights that define an estimand, for all copies; None when all are 1."""
    return _for_all(sample.design, _own_weights(sample, estimand))


def given_weights(sample: Sample) -> Array | None:
    """Return the user's own weights, likewise."""
    return _for_all(sample.design, sample.weights)


def _for_all(design: Design, weights: Array | None) -> Array | None:
    return design.copies if weights is None else design.for_all(weights)


def _own_weights(sample: Sample, estimand: str) -> Array | None:
    """Return one person's weight in each row.

    Response weights multiply the estimand's weights on everyone randomized. Rescaled among the
    respondents, they would cancel wherever they are the same for a whole cluster.
    """
    _check_choice("estimand", estimand, ESTIMANDS)
    if not rescales(sample, estimand):
        return sample.weights
    if sample.stands_for is None:
        factor = _rescaling(sample.design, sample.weights, estimand)
    else:
        everyone = sample.stands_for.sample()
        factor = _rescaling(everyone.design, _filled(everyone), estimand)[_among(everyone, sample)]
    return factor if sample.weights is None else factor * sample.weights


def estimand_weights(sample: Sample, estimand: str) -> Array:
    """Return `row_weights`, also where all are 1."""
    weight = row_weights(sample, estimand)
    return np.ones(len(sample.outcome)) if weight is None else weight


def with_lost(sample: Sample) -> Design:
    """Return the design, with the counts of the clusters for which response weights make up."""
    design = sample.design
    if sample.stands_for is None or design.panel is not None:  # which weights by no shares
        return design
    everyone, counts = sample.stands_for.sample(), design.counts()
    same_block = np.zeros(len(counts), np.intp)
    block_of_row = everyone.design.per_row(everyone.design.block)
    same_block[design.per_row(design.block)] = block_of_row[_among(everyone, sample)]
    return replace(design, lost=everyone.design.counts()[same_block] - counts)


def _rescaling(design: Design, user: Array | None, estimand: str) -> Array:
    """Return each row's factor on the user's weight: 1/U_j, N_j/U_j, 1/(U_j m_b) or 1/U_b."""
    if design.panel is not None:
        return _over_time(design, design.panel, user, estimand)
    if design.clusters is None:
        total = np.ones(len(design.arms.codes)) if user is None else user
    else:
        codes = design.clusters.codes
        total = design.rows_by_unit if user is None else np.bincount(codes, design.for_all(user))
    if estimand == "block":
        if design.blocks is None:
            raise _needs_blocks()
        block = design.blocks.codes
        if design.clusters is None:
            return divide(1.0, np.bincount(block, design.for_all(total)))[block]
        total = total * np.bincount(block)[block]
    wanted = design.sizes if estimand == "individual" and design.sizes is not None else 1.0
    return design.per_row(divide(wanted, total))


def _over_time(design: Design, panel: Panel, user: Array | None, estimand: str) -> Array:
    """Return 1/U_j or 1/(U_j m_b), where U_j adds up a cluster's rows in all the fit's periods."""
    if estimand == "block" and panel.schedule.blocks is None:
        raise _needs_blocks()
    cluster = design.per_row(panel.clusters.codes)
    total = np.bincount(cluster, _for_all(design, user)).astype(float)
    if estimand == "block":
        total *= np.bincount(panel.block)[panel.block]
    return divide(1.0, total)[cluster]


def _needs_blocks() -> DesignError:
    return refusal("needs_blocks", 'estimand="block" needs blocks.', "Name them with block=.")


def _filled(everyone: Sample) -> Array | None:
    """Give a lost row without a weight the mean of its cluster, or else of its block."""
    weights, design = everyone.weights, everyone.design
    if weights is None:
        return None
    group = design.block if design.clusters is None else design.clusters.codes
    return np.where(np.isnan(weights), known_means(weights, group)[group], weights)


def _among(everyone: Sample, sample: Sample) -> Array:
    return np.searchsorted(everyone.positions, sample.positions)
