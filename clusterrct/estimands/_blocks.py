"""The blocks' own effects, and the test that they are equal (RCT-YES 6a)."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from clusterrct._typing import Array
from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._joint import table_by
from clusterrct.inference._tests import wald_statistic
from clusterrct.notes import Note
from clusterrct.numerics import _limits, _sparse
from clusterrct.pipeline import Estimate


def block_contrasts(est: Estimate) -> Contrasts:
    """Return a contrast for each block and arm, block by block."""
    sums, roles = est.sums, est.sums.roles
    if sums.model.form != SATURATED:
        raise DesignError(
            Note(
                "no_block_effects",
                "This formula gives all blocks one effect.",
                "For each block's own, write '{formula}'{estimator}.",
                formula=f"{roles.outcome} ~ {roles.treatment}*{roles.block or 'block'}",
                estimator="" if est.estimator.fit is LeastSquaresFit else ' with estimator="wls"',
            )
        )
    fit = cast(LeastSquaresFit, est.fit)
    # On totals, a block's coefficient is its effect times its clusters' relative weight.
    scale = fit.cells.share * sums.weight.sum() / np.bincount(sums.block, sums.weight)
    cells = _sparse.kron(_sparse.identity(len(scale)) * scale, fit.on_arms(fit.effects))
    size = cells.shape[0]
    return Contrasts(np.zeros((size, sums.n_arms - 1)), np.zeros((size, fit.n_slopes)), cells)


def block_effects(est: Estimate) -> Array:
    """Return the estimates, standard errors and degrees of freedom."""
    contrasts, fit = block_contrasts(est), est.fit
    estimate, std_err = est.value(fit, contrasts), est.std_err(fit, contrasts)
    df, known = np.full_like(estimate, np.nan), np.flatnonzero(~np.isnan(std_err[0]))
    if len(known):
        df[:, known] = est.df(fit, contrasts[known])
    return np.vstack([estimate, std_err, df])


def block_table(est: Estimate, alpha: float) -> pd.DataFrame:
    effects, sums = block_effects(est), est.sums
    assert sums.design.blocks is not None
    return table_by(sums.design.blocks.labels, sums.roles.block, est.arms, effects, alpha)


class Heterogeneity(NamedTuple):
    """The test that all blocks have one effect: F, or chi-squared when ``df_denom`` is None."""

    statistic: float
    df_num: int
    df_denom: float | None
    pvalue: float
    notes: list[Note]


def heterogeneity_test(est: Estimate) -> Heterogeneity:
    """Wald's d'V⁻¹d, with d the differences between the blocks' effects."""
    contrasts, notes = heterogeneity_contrasts(est)
    fit, size = est.fit, len(contrasts)
    what, remedy = "The test compares {} effects", "To compare groups of blocks, use subgroups()."
    _limits.require(size, _limits.SQUARE_MATRIX, what, remedy)
    chi2 = wald_statistic(est.value(fit, contrasts)[0], est.cov.covariance(fit, contrasts)[0])
    if est.use_t and not est.cov._design_based:
        factor, df = (np.nan, np.nan) if np.isnan(chi2) else est.cov._joint(fit, contrasts)
        statistic = chi2 * factor / size if df > 0 else np.nan
        test = Heterogeneity(statistic, size, df, float(special.fdtrc(size, df, statistic)), notes)
    else:
        test = Heterogeneity(chi2, size, None, float(special.chdtrc(size, chi2)), notes)
    if np.isnan(test.statistic):
        text = "There are too few {unit}s to compare so many blocks at once."
        notes.append(Note("too_many_blocks_to_compare", text, unit=est.sums.unit))
    return test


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
        raise DesignError(Note("no_blocks_to_compare", text, advice, unit=unit))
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
    later, first = contrasts[rows[width:]], contrasts[np.resize(rows[:width], len(rows) - width)]
    assert later.cells is not None and first.cells is not None
    return Contrasts(later.ate, later.slopes, later.cells - first.cells), notes
