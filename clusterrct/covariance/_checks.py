"""Whether a fit leaves the residuals that a variance needs."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._wls import LeastSquaresFit


def single_cells(fit: LeastSquaresFit) -> Array:
    """Mark the cell coefficients that rest on one cluster, whose residual is then zero."""
    cells = fit.cells
    if cells.additive:
        return np.zeros((len(fit.arm), cells.size), bool)
    return cells.sums(np.ones(fit.n_clusters)) == 1


def check_arms(fit: LeastSquaresFit) -> None:
    if np.bincount(fit.arm[0]).min() < 2:
        raise DesignError(
            f"An arm has a single {fit.sums.unit}, which is too few to estimate a variance: each "
            "arm needs at least two."
        )


def check_residuals(fit: LeastSquaresFit) -> list[str]:
    """Refuse, or warn of, fits whose cluster residuals are zero by construction."""
    check_arms(fit)
    sums, cells = fit.sums, fit.cells
    exact = fit.n_clusters <= cells.size + fit.cluster_covariates[0] * fit.slope_share
    if exact and not single_cells(fit).all():
        raise DesignError(
            f"There are too few {sums.unit}s to estimate a variance: the formula fits each "
            "one's mean exactly. Use fewer covariates."
        )
    if cells.additive:
        return []
    single = single_cells(fit).reshape(cells.n_blocks, cells.n_arms)
    way_out = "Use cov_type=\"design\", or write 'T + block'."
    if single.all(axis=0).any():
        raise DesignError(
            f"An arm has a single {sums.unit} in every block, which leaves this covariance type "
            f"no residual to estimate its variance from. {way_out}"
        )
    if not single.any():
        return []
    assert sums.design.blocks is not None
    return [
        f"This covariance type misses the variance of {_count(single.sum(), 'cell')} with a single "
        f"{sums.unit}, in the blocks {sums.design.blocks.named(single.any(axis=1))}. {way_out}"
    ]
