"""The blocks' own effects, and the test that they are equal (RCT-YES 6a)."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from clusterrct import _sparse
from clusterrct._typing import Array
from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.pipeline import Estimate
from clusterrct.postestimation._joint import table_by


def block_contrasts(est: Estimate) -> Contrasts:
    """Return a contrast for each block and arm, block by block."""
    sums, roles = est.sums, est.sums.roles
    if sums.model.form != SATURATED:
        raise DesignError(
            "This formula gives all blocks one effect. For each block's own, write "
            f"'{roles.outcome} ~ {roles.treatment}*{roles.block or 'block'}'"
            + ("." if est.estimator.fit is LeastSquaresFit else ' with estimator="wls".')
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


def heterogeneity_contrasts(est: Estimate) -> tuple[Contrasts, list[str]]:
    """Return the differences between the blocks whose effects have a variance, and warnings."""
    contrasts, width = block_contrasts(est), len(est.arms)
    known = (est.std_err(est.fit, contrasts).reshape(-1, width) > 0).all(axis=1)
    unit, warnings = est.sums.unit, []
    if known.sum() < 2:
        raise DesignError(
            f"Comparing blocks needs at least two of them with two or more {unit}s in every arm, "
            "and outcomes that vary. To compare groups of pairs, use subgroups()."
        )
    if not known.all():
        left_out = _count(int(np.sum(~known)), "block")
        warnings.append(f"Left out of the test {left_out} whose effect has no variance.")
    rows = np.flatnonzero(np.repeat(known, width))
    later, first = contrasts[rows[width:]], contrasts[np.resize(rows[:width], len(rows) - width)]
    if np.median(est.fit.counts[0, known]) < 5 and not est.cov._small_sample_joint:
        warnings.append(
            f"Most cells hold fewer than five {unit}s, so this large-sample test rejects too "
            'often. cov_type="CR2" gives a small-sample test.'
        )
    return Contrasts(later.ate, later.slopes, later.cells - first.cells), warnings
