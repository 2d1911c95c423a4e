"""Where an estimator does not suit the design, whatever the covariance type."""

from __future__ import annotations

import numpy as np

from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.diagnostics._weights import weight_warnings
from clusterrct.errors import _count
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._glm import GLMFit
from clusterrct.estimators._registry import Estimator
from clusterrct.estimators._strata_adjusted import StrataAdjustedFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note


def uses_blocks(fit: Fit) -> bool:
    """Tell whether the estimate compares the arms within blocks, or weights by their shares."""
    return fit.sums.model.form != POOLED or fit.by_share or isinstance(fit, StrataAdjustedFit)


def design_warnings(sample: Sample, estimand: str, fit: Fit) -> list[Note]:
    roles, found = sample.roles, []
    if not uses_blocks(fit) and sample.design.shares_differ():
        shares = sample.design.shares()
        widest = shares[:, 1 + np.ptp(shares[:, 1:], axis=0).argmax()]
        note = Note(
            "unequal_shares",
            "The treated share differs across the blocks of {block!r} (from {least:.0%} to "
            "{most:.0%}), so the pooled difference may be biased.",
            "If that was by design, write '{treatment}*{block}'.",
            treatment=roles.treatment,
            block=roles.block,
            least=widest.min(),
            most=widest.max(),
        )
        found.append(note)
    return found + weight_warnings(sample, estimand)


def design_notes(sums: ClusterSums, estimator: Estimator, fit: Fit) -> list[Note]:
    roles, found = sums.roles, []
    if sums.design.panel is not None:
        return []
    largest = sums.weight.max() / sums.weight.sum()
    if estimator.on_totals and largest > max(0.1, 4 / sums.n_clusters):
        note = Note(
            "dominant_cluster",
            "One {unit} has {share:.0%} of the weight. The theory of this estimator needs "
            "none to dominate, and its interval can be far too narrow.",
            "Check it with randomization_test() and calibrate().",
            unit=sums.unit,
            share=largest,
        )
        found.append(note)
    if isinstance(fit, GLMFit):
        return _glm_notes(fit)
    if isinstance(fit, LeastSquaresFit) and fit.cells.additive and not fit.by_share:
        share = fit.cells.treated_share[0]
        if np.ptp(share * (1 - share), axis=1).max() > 0.05:
            note = Note(
                "precision_weights",
                "'{treatment} + {block}' weights the blocks by precision, not by size.",
                "If their effects differ, '{treatment}*{block}' gives the average effect.",
                treatment=roles.treatment,
                block=roles.block,
            )
            found.append(note)
    return found


def unused_blocks(sums: ClusterSums, estimator: Estimator, fit: Fit) -> list[Note]:
    """Say so if blocks were named and the estimate ignores them, which costs it power."""
    if sums.n_blocks < 2 or uses_blocks(fit) or estimator.name == "pair_adjusted":
        return []
    if sums.design.shares_differ():  # which is a warning
        return []
    note = Note(
        "blocks_unused",
        "The {noun}s of {block!r} are not in the model, so it gains nothing from them, and the "
        "interval may be much wider than it need be.",
        "Write '{treatment}{sign}{block}'.",
        noun=sums.design.block_noun,
        block=sums.roles.block,
        treatment=sums.roles.treatment,
        sign=" + " if estimator.family else "*",
    )
    return [note]


def _glm_notes(fit: GLMFit) -> list[Note]:
    sums, design, form, found = fit.sums, fit.sums.design, fit.sums.model.form, []
    if design.blocks is None:
        return []
    fields = {"block": sums.roles.block, "treatment": sums.roles.treatment}
    if fit.by_share:
        text = (
            "The blocks of {block!r} are not in the model. Each {unit} is weighted by the inverse "
            "of its arm's share of its block."
        )
        return [Note("glm_blocks", text, unit=sums.unit, **fields)]
    if form == POOLED:
        return []
    if form == ADDITIVE and design.shares_differ():
        text = (
            "The arms' shares differ across blocks, so '{treatment} + {block}' is right only if "
            "the model's effect is the same in all."
        )
        advice = "'{treatment}*{block}' does not need that."
        found.append(Note("precision_weights", text, advice, **fields))
    levels = fit.coefficients.cells[0, : fit.cells.n_groups]
    if (at_limit := np.isinf(levels).reshape(len(design.blocks), -1).any(axis=1)).any():
        note = Note(
            "blocks_at_limit",
            "The outcome is always {value} in {count}{names}. The model predicts just that "
            "there, which is the limit of its fitted means.",
            value="0, or always 1," if fit.family.binomial else "0",
            count=("an arm of " if form == SATURATED else "") + _count(at_limit.sum(), "block"),
            names=design.blocks.masked(at_limit, " ({})", ""),
        )
        found.append(note)
    return found
