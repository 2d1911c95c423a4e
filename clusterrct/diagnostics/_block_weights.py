"""The bias of ``T + block`` when the arms' shares, and the effects, differ across blocks.

That model weights a block by its precision, where the average effect weights it by its size. With
c_j and c*_j a cluster's weights in the two estimates, they differ by d = Σ (c_j - c*_j) ȳ_j. If all
blocks have one effect, d is noise with the variance σ² Σ (c_j - c*_j)² φ_j (Hausman).
"""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE
from clusterrct.diagnostics._means import ClusterMeans
from clusterrct.notes import Note
from clusterrct.numerics._distributions import critical_value
from clusterrct.numerics._linalg import divide

_MATTERS = 0.5  # of the effect's standard error
_LEVEL = 0.05


def block_weight_notes(means: ClusterMeans, std_err: Array) -> list[Note]:
    fit, sums = means.fit, means.fit.sums
    if sums.model.form != ADDITIVE or fit.by_share or sums.model.factorial is not None:
        return []
    if means.df < 5 or not sums.design.shares_differ():
        return []
    gap, own_error = _gap(means)
    sure = abs(gap) > critical_value(np.array(means.df), _LEVEL) * own_error
    errors = sure * divide(abs(gap), std_err)
    if errors.max() <= _MATTERS:
        return []
    note = Note(
        "unequal_block_effects",
        "The arms' shares differ across the blocks, and so do the effects. A model with one "
        "effect for all then misses the average effect{arm} by about {errors:.1f} standard errors.",
        "Write '{treatment}*{block}'.",
        arm=f" of {sums.design.arms.labels[errors.argmax() + 1]!r}" if sums.n_arms > 2 else "",
        errors=float(errors.max()),
        treatment=sums.roles.treatment,
        block=sums.roles.block,
    )
    return [note]


def _gap(means: ClusterMeans) -> tuple[Array, Array]:
    """Return d and its standard error for each effect; c* is over the blocks with both arms."""
    fit = means.fit
    cell_weight = fit.cell_sums(fit.weight)[0]
    share = fit.cells.share * ((cell_weight[:, 1:] > 0) & (cell_weight[:, :1] > 0)).T
    share = divide(share, share.sum(axis=1, keepdims=True))
    in_cell = fit.weight / cell_weight[means.block, means.arm]
    by_size = share[:, means.block] * fit.on_arms(fit.effects)[:, means.arm] * in_cell
    by_precision = fit.cells.root[0].T @ fit.cells.dense[0] * fit.weight
    change = by_precision - by_size
    return change @ means.values, np.sqrt(means.variance * fit.sums.apart(change) ** 2 @ means.phi)
