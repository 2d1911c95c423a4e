"""Whether a fit leaves the residuals that a variance needs."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _count, refusal
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note


def single_cells(fit: LeastSquaresFit) -> Array:
    """Mark the cell coefficients that rest on one cluster, whose residual is then zero."""
    cells = fit.cells
    if cells.additive:
        return np.zeros((len(fit.arm), cells.width), bool)
    return cells.sums(fit.sums.copies) == 1


def check_arms(fit: LeastSquaresFit) -> None:
    if fit.counts[0].sum(axis=0).min() < 2:
        raise refusal(
            "single_cluster_arm",
            "An arm has a single {unit}, which is too few to estimate a variance: each arm needs "
            "at least two.",
            unit=fit.sums.unit,
        )


def too_few(fit: LeastSquaresFit, v: float, where: object) -> DesignError:
    """Build the error for ``v`` cluster-level covariates that leave no residuals."""
    unit = fit.sums.unit
    remedy = "Use fewer covariates." if v else "Leave the block out of the formula."
    beside = f" beside {_count(int(v), unit + '-level covariate')}" if v else ""
    text = "There are too few {unit}s{where} to estimate a variance{beside}."
    return refusal("too_few_clusters", text, remedy, unit=unit, where=where, beside=beside)


def lone_block_notes(fit: LeastSquaresFit, big: Array) -> list[Note]:
    """Name a block that is alone in not being ``big`` (blocks, arms - 1) for some effect."""
    lone = (~big & ((~big).sum(axis=0) == 1)).any(axis=1)
    if not lone.any():
        return []
    text = (
        "{block} has a single {unit} in an arm, so it borrows its variance from the other blocks."
    )
    block = fit.name_blocks(lone, "The block {}", "One block")
    return [Note("borrowed_variance", text, block=block, unit=fit.sums.unit)]


def small_block_notes(fit: LeastSquaresFit, big: Array) -> list[Note]:
    n_small = int((~big).sum(axis=0).max())
    if n_small < 2:
        return []
    which = "Every block has" if n_small == len(big) else f"{n_small:,} blocks have"
    text = (
        "{which} a single {unit} in an arm, so the variance comes from the spread of their "
        "effects, which errs on the large side."
    )
    return [Note("small_blocks", text, which=which, unit=fit.sums.unit)]


def check_residuals(fit: LeastSquaresFit) -> list[Note]:
    """Refuse, or warn of, fits whose cluster residuals are zero by construction."""
    check_arms(fit)
    sums, cells = fit.sums, fit.cells
    exact = sums.n_units <= cells.size + fit.cluster_covariates[0] * fit.slope_share
    if exact and not single_cells(fit).all():
        raise refusal(
            "too_few_clusters",
            "There are too few {unit}s to estimate a variance: the formula fits each one's mean "
            "exactly.",
            "Use fewer covariates.",
            unit=sums.unit,
        )
    if cells.additive:
        return []
    single = single_cells(fit).reshape(cells.n_blocks, cells.n_arms)
    way_out = "Use cov_type=\"design\", or write 'T + block'."
    if single.all(axis=0).any():
        raise refusal(
            "all_cells_single",
            "An arm has a single {unit} in every block, which leaves this covariance type no "
            "residual to estimate its variance from.",
            way_out,
            unit=sums.unit,
        )
    if not single.any():
        return []
    text = "This covariance type misses the variance of {cells} with a single {unit}, in {blocks}."
    count, blocks = _count(single.sum(), "cell"), fit.name_blocks(single.max(axis=1))
    return [Note("single_cells", text, way_out, cells=count, unit=sums.unit, blocks=blocks)]
