"""The bias of block-by-block estimates when cluster size goes with outcomes or effects.

In a small block a cell's weighted mean is near the unweighted one, however many blocks there
are (Wang and Hansen). Let z be a cluster's log weight, γ_t the slope of the clusters' means on z
within blocks in arm t, and D_t the mean over assignments of the estimator's weighted mean of z in
arm t, less the trial's. The bias of arm t's effect is then about γ_t D_t - γ_0 D_0.
"""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import POOLED
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, gram, group_sums, inverse_root, spread

_MATTERS = 0.5  # of the effect's standard error
_SURE = 2.0  # times the bias's own standard error
_LEAST_DF = 5  # with fewer, noise passes that test too often


def size_bias_notes(fit: Fit, std_err: Array) -> list[Note]:
    if (found := size_bias(fit.linear)) is None:
        return []
    bias, own_error = found
    flagged = (abs(bias) > _MATTERS * std_err) & (abs(bias) > _SURE * own_error) & (std_err > 0)
    if not flagged.any():
        return []
    worst = np.argmax(flagged * divide(abs(bias), std_err))
    sums, roles = fit.sums, fit.sums.roles
    remedy = 'Use estimator="hajek", with' if fit.linear is fit else "Give"
    note = Note(
        "size_bias",
        "The outcome or the effect varies with the {unit}s' {what}, which in blocks this small "
        "biases the estimate{arm} by about {bias:.2g}, or {errors:.1f} standard errors. More "
        "blocks would not help.",
        remedy + " the blocks as block={block!r} and not in the formula.",
        unit=sums.unit,
        what="size" if roles.cluster or roles.cluster_size else "weight",
        arm=f" for {sums.design.arms.labels[worst + 1]!r}" if sums.n_arms > 2 else "",
        bias=float(bias[worst]),
        errors=float(abs(bias[worst]) / std_err[worst]),
        block=roles.block,
    )
    return [note]


def size_bias(fit: Fit) -> tuple[Array, Array] | None:
    """Return each effect's estimated bias and its standard error; None if there can be none."""
    if not isinstance(fit, LeastSquaresFit) or fit.sums.model.form == POOLED:
        return None
    weight, block = fit.weight, fit.block
    usual = (fit.cells.block_weight / np.bincount(block))[block]
    if fit.sums.n_blocks < 2 or abs(weight / usual - 1).max() < 1e-9:
        return None
    z = np.log(weight)
    z -= z @ weight / weight.sum()
    control, treated = (_additive_shares if fit.cells.additive else _saturated_shares)(fit)
    return _combine_slopes(fit, np.column_stack([-(control @ z), np.diag(treated @ z)]))


def _saturated_shares(fit: LeastSquaresFit) -> tuple[Array, Array]:
    """Return each cluster's mean share, over assignments, of each arm's weighted mean.

    A cluster drawn into a cell of k has the share w/(w + R), where R is the weight of k - 1 others
    drawn without replacement. Two lognormal quantiles with R's mean and variance stand for it.
    The results, for the control and for the other arm, are (arms - 1, clusters).
    """
    w, block, cells = fit.weight, fit.block, fit.cells
    others = np.bincount(block)[block] - 1
    mean = (cells.block_weight[block] - w) / others
    relative = (np.bincount(block, w**2)[block] - w**2) / others / mean**2 - 1
    drawn = spread(fit.counts[0].T, block) - 1
    relative = np.maximum(relative, 0) * divide(others - drawn, drawn * (others - 1))
    stretch, median = np.exp(np.sqrt(np.log1p(relative))), drawn * mean / np.sqrt(1 + relative)
    share = w / (w + median * stretch) + w / (w + median / stretch)
    share *= spread(cells.share / group_sums(share, block, cells.n_blocks), block)
    return np.broadcast_to(share[0], share[1:].shape), share[1:]


def _additive_shares(fit: LeastSquaresFit) -> tuple[Array, Array]:
    """The same under ``T + block``: in both arms, w (1 - w/w_b) m_b0 m_bt / (m_b (m_b - 1))."""
    w, block, counts = fit.weight, fit.block, fit.counts[0].T
    size = counts.sum(axis=0)
    share = spread(divide(counts[:1] * counts[1:], size * (size - 1)), block)
    share = share * w * (1 - w / fit.cells.block_weight[block])
    share = divide(share, share.sum(axis=1, keepdims=True))
    return share, share


def _combine_slopes(fit: LeastSquaresFit, on_slopes: Array) -> tuple[Array, Array] | None:
    """Regress the adjusted means on blocks, arms and z by arm, and combine the slopes γ.

    The weights are √w, between those of equal noise and those of no intraclass correlation.
    """
    means, block, n_arms = fit.residual[0], fit.block, fit.sums.n_arms
    if not fit.cells.additive:
        means = means + (fit.cell_coef - fit.slopes.coef @ fit.targets())[0, fit.cell[0]]
    z, in_arm = np.log(fit.weight / fit.weight.mean()), fit.arm == np.arange(n_arms)[:, None]
    columns, weight = np.vstack([in_arm[1:], in_arm * z, means]), np.sqrt(fit.weight)
    total = columns[:-1] ** 2 @ weight
    by_block = group_sums(columns * weight, block, fit.sums.n_blocks) / np.bincount(block, weight)
    columns = (columns - spread(by_block, block)) * np.sqrt(weight)
    root, kept = inverse_root(gram(columns[:-1]), total)
    spare = fit.n_clusters - fit.sums.n_blocks - kept.sum()
    if spare < _LEAST_DF or not kept[n_arms - 1 :].any():
        return None
    basis, y = root @ columns[:-1], columns[-1]
    residual, loading = y - basis @ y @ basis, on_slopes @ root[:, n_arms - 1 :].T
    return loading @ (basis @ y), np.sqrt((loading**2).sum(axis=1) * (residual @ residual) / spare)
