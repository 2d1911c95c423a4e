"""The blocks' own effects, and the test that they are equal (RCT-YES 6a)."""

from __future__ import annotations

from typing import cast

import numpy as np

from clusterrct.design._model import SATURATED
from clusterrct.errors import _count, refusal
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._glm import GLMFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._effects import Effects, by_label
from clusterrct.inference._narrow import joint_notes
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics import _limits, _sparse
from clusterrct.pipeline import Estimate


def block_contrasts(est: Estimate) -> Contrasts:
    """Return a contrast for each block and arm, block by block."""
    sums, roles = est.sums, est.sums.roles
    if sums.design.panel is not None:
        text = "Where conditions change, the model has no one effect for each block."
        advice = "Use period_effects(), or subgroups() with the column of the blocks."
        raise refusal("no_block_effects", text, advice)
    if sums.model.form != SATURATED:
        own_form = est.estimator.fit is LeastSquaresFit and not est.fit.by_share
        raise refusal(
            "no_block_effects",
            "This formula gives all blocks one effect.",
            "For each block's own, write '{formula}'{estimator}.",
            formula=f"{roles.outcome} ~ {roles.treatment}*{roles.block or 'block'}",
            estimator="" if own_form else ' in wls(), with estimator="wls"',
        )
    return contrasts_by_block(est)


def contrasts_by_block(est: Estimate) -> Contrasts:
    """The same for any blocks of a saturated fit, such as the periods of a panel."""
    fit, sums = cast(LeastSquaresFit, est.fit), est.sums
    if isinstance(fit, GLMFit):
        in_blocks = _sparse.kron(_sparse.identity(sums.n_blocks), fit.on_arms(fit.effects))
        return fit.averages(est.sample.covariates, by_block=True).combined(in_blocks)
    # On totals, a block's coefficient is its effect times its clusters' relative weight.
    scale = fit.cells.share * sums.weight.sum() / np.bincount(sums.block, sums.weight)
    cells = _sparse.kron(_sparse.identity(len(scale)) * scale, fit.on_arms(fit.effects))
    size = cells.shape[0]
    return Contrasts(np.zeros((size, sums.n_arms - 1)), np.zeros((size, fit.n_slopes)), cells)


def block_effects(est: Estimate) -> Effects:
    found, sums = Quantities(est, block_contrasts(est)), est.sums
    assert sums.design.blocks is not None
    index = by_label(sums.design.blocks.labels, sums.roles.block, est.arms)
    return Effects.judged(found, index, f"the effect in {sums.roles.block}").joinable_if_few()


def heterogeneity_test(est: Estimate) -> tuple[Wald, list[Note]]:
    """Test the differences between the blocks' effects: by chi-squared under a design type."""
    contrasts, notes = heterogeneity_contrasts(est)
    what, remedy = "The test compares {} effects", "To compare groups of blocks, use subgroups()."
    _limits.require(len(contrasts), _limits.SQUARE_MATRIX, what, remedy)
    found = Quantities(est, contrasts)
    test = found.test(small_sample=est.use_t and not est.cov._design_based)
    if all(note.code != "small_cells_compared" for note in notes):
        notes += joint_notes(found, test, 0, "The test of equal effects")
    if np.isnan(test.statistic):
        text = "There are too few {unit}s to compare so many blocks at once."
        notes.append(Note("too_many_blocks_to_compare", text, unit=est.sums.unit))
    return test, notes


def heterogeneity_contrasts(est: Estimate) -> tuple[Contrasts, list[Note]]:
    """Return the differences between the blocks whose effects have a variance, and warnings."""
    contrasts, width = block_contrasts(est), len(est.arms)
    known = (est.std_err(est.fit, contrasts).reshape(-1, width) > 0).all(axis=1)
    unit, notes = est.sums.unit, []
    if known.sum() < 2:
        text = (
            "Comparing blocks needs at least two of them with two or more {unit}s in every arm, "
            "and outcomes that vary."
        )
        advice = "To compare groups of pairs, use subgroups()."
        raise refusal("no_blocks_to_compare", text, advice, unit=unit)
    if not known.all():
        text = "Left out of the test {count} whose effect has no variance."
        notes.append(Note("blocks_not_compared", text, count=_count((~known).sum(), "block")))
    if np.median(est.fit.counts[0, known]) < 5 and not est.cov._small_sample_joint:
        text = (
            "Most cells hold fewer than five {unit}s, so this large-sample test rejects too often."
        )
        advice = 'cov_type="design_robust" or "CR2" gives a small-sample test.'
        notes.append(Note("small_cells_compared", text, advice, unit=unit))
    rows = np.flatnonzero(np.repeat(known, width))
    each, first = _sparse.identity(len(contrasts)), np.resize(rows[:width], len(rows) - width)
    return contrasts.combined(each[rows[width:]] - each[first]), notes
