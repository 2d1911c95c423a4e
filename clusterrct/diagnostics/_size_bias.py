"""The error that comes when cluster size goes with outcomes or effects.

Let z measure a cluster's size, γ_t be the slope of the clusters' means on z within blocks in arm t,
and D_t the estimator's weighted mean of z in arm t, less the trial's. Arm t's effect is then off by
γ_t D_t - γ_0 D_0.

- In small blocks D_t is not zero even on average over assignments, however many blocks there are
  (Wang and Hansen). That is a bias.
- In any design an arm may happen to lack the largest clusters. Its mean is then off, and its
  variance has not seen them either.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterrct._typing import Array
from clusterrct.design._model import POOLED
from clusterrct.design._sums import ClusterSums
from clusterrct.diagnostics._means import ClusterMeans
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, gram, group_sums, inverse_root, known_means, spread

_BIAS_MATTERS = 0.5  # of the effect's standard error
_IMBALANCE_MATTERS = 0.9  # of the interval's half-width
_LIGHT = 0.002  # of the weight; if no cluster has more, each arm draws its share of large ones
_NOT_BY_CHANCE = 0.001
_LEAST_DF = 5  # with fewer, noise passes these tests too often


class SizeSlopes(NamedTuple):
    """The slopes γ, and their covariance."""

    value: Array
    covariance: Array

    def error(self, on_slopes: Array, least: Array, sure: float) -> Array:
        """Combine the slopes for each effect; zero unless over ``least`` and ``sure`` errors."""
        error, variance = on_slopes @ self.value, (on_slopes @ self.covariance * on_slopes).sum(1)
        return error * (abs(error) > least) * (error**2 > sure**2 * variance)


def size_bias_notes(means: ClusterMeans, std_err: Array, margin: Array, by_glm: bool) -> list[Note]:
    """Warn of the bias, or else of an error that nearly fills an interval of this half-width."""
    fit, sums, roles = means.fit, means.fit.sums, means.fit.sums.roles
    in_blocks = sums.model.form != POOLED and sums.n_blocks > 1
    weight = sums.each(fit.weight)
    if fit.n_size_slopes and exposure_follows_arm(sums):
        text = (
            "The clusters' person-time {name!r} differs between the arms by more than chance. If "
            "the treatment changed it, adjusting for size biases the estimate."
        )
        return [Note("exposure_follows_arm", text, 'Use estimator="hajek".', name=roles.exposure)]
    if fit.n_size_slopes or np.ptp(weight) < 1e-9 * weight.max():
        return []
    if not in_blocks and weight.max() < _LIGHT * fit.weight.sum():
        return []
    if exposure_follows_arm(sums):  # adjusting for it would take out a part of the effect
        return []
    z = size_measure(weight, in_blocks, sums.copies)
    if (slopes := size_slopes(means, z)) is None:
        return []
    error, how = np.zeros(len(std_err)), "which in blocks this small biases the estimate"
    if in_blocks:
        error = slopes.error(mean_imbalance(fit, z), _BIAS_MATTERS * std_err, sure=2)
    if not error.any():
        drawn = group_sums(fit.mean_weights(fit.effects)[0] * z, fit.arm, sums.n_arms)
        error = slopes.error(drawn, _IMBALANCE_MATTERS * margin, sure=2 if in_blocks else 1)
        how = "in which the arms differ. That moves the estimate"
    if not (errors := divide(abs(error), std_err)).any():
        return []
    advice = ("Compare wls() with" if by_glm else "Use") + ' estimator="size_adjusted"'
    if in_blocks:
        advice += ", with the blocks as block={block!r} and not in the formula"
        advice += "" if by_glm else '; or, for very many small blocks, estimator="hajek"'
    note = Note(
        "size_bias",
        "The outcome or the effect appears to vary with the {unit}s' {what}, {how}{arm} by about "
        "{bias:.2g}, or {errors:.1f} standard errors.",
        advice + ".",
        unit=sums.unit,
        what="size" if roles.cluster or roles.cluster_size else "weight",
        how=how,
        arm=f" for {sums.design.arms.labels[errors.argmax() + 1]!r}" if sums.n_arms > 2 else "",
        bias=float(error[errors.argmax()]),
        errors=float(errors.max()),
        block=roles.block,
    )
    return [note]


def exposure_follows_arm(sums: ClusterSums) -> bool:
    """Tell whether the clusters' person-time differs between the arms by more than chance."""
    spare = sums.n_clusters - sums.n_arms
    if not sums.roles.exposure or spare < 1:
        return False
    z = np.log(sums.weight)
    by_arm = known_means(z, sums.arm)[sums.arm]
    between, within = np.sum((by_arm - z.mean()) ** 2), np.sum((z - by_arm) ** 2)
    f = divide(between / (sums.n_arms - 1), within / spare, np.inf if between > 1e-12 else 0.0)
    return bool(special.fdtrc(sums.n_arms - 1, spare, f) < _NOT_BY_CHANCE)


def size_measure(weight: Array, in_blocks: bool, copies: Array | float = 1.0) -> Array:
    """Return z: the log weight; or without blocks the weight, whose extremes do the harm there."""
    z = np.log(weight) if in_blocks else weight / weight.mean()
    return z - z @ (copies * weight) / (copies * weight).sum()


def mean_imbalance(fit: LeastSquaresFit, z: Array) -> Array:
    """Return -D_0 and D_t for each effect, averaged over the assignments: (effects, arms)."""
    control, treated = (_additive_shares if fit.cells.additive else _saturated_shares)(fit)
    return np.column_stack([-(control @ z), np.diag(treated @ z)])


def _saturated_shares(fit: LeastSquaresFit) -> tuple[Array, Array]:
    """Return each cluster's mean share, over assignments, of each arm's weighted mean.

    A cluster drawn into a cell of k has the share w/(w + R), where R is the weight of k - 1 others
    drawn without replacement. Two lognormal quantiles with R's mean and variance stand for it.
    The results, for the control and for the other arm, are (arms - 1, clusters).
    """
    w, block, cells, copies = fit.sums.each(fit.weight), fit.block, fit.cells, fit.sums.copies
    others = np.bincount(block, copies)[block] - 1
    mean = (cells.block_weight[block] - w) / others
    relative = (np.bincount(block, copies * w**2)[block] - w**2) / others / mean**2 - 1
    drawn = spread(fit.counts[0].T, block) - 1
    relative = np.maximum(relative, 0) * divide(others - drawn, drawn * (others - 1))
    stretch, median = np.exp(np.sqrt(np.log1p(relative))), drawn * mean / np.sqrt(1 + relative)
    share = copies * (w / (w + median * stretch) + w / (w + median / stretch))
    share *= spread(cells.share / group_sums(share, block, cells.n_blocks), block)
    return np.broadcast_to(share[0], share[1:].shape), share[1:]


def _additive_shares(fit: LeastSquaresFit) -> tuple[Array, Array]:
    """The same under ``T + block``: in both arms, w (1 - w/w_b) m_b0 m_bt / (m_b (m_b - 1))."""
    w, block, counts = fit.weight, fit.block, fit.counts[0].T
    size = counts.sum(axis=0)
    share = spread(divide(counts[:1] * counts[1:], size * (size - 1)), block)
    share = share * w * (1 - fit.sums.each(w) / fit.cells.block_weight[block])
    share = divide(share, share.sum(axis=1, keepdims=True))
    return share, share


def size_slopes(means: ClusterMeans, z: Array) -> SizeSlopes | None:
    """Regress the adjusted means on blocks, arms and z by arm; None if there is no telling.

    The weights are √w, between those of equal noise and those of no intraclass correlation.
    """
    fit, block, n_arms = means.fit, means.block, means.fit.sums.n_arms
    in_arm = fit.arm == np.arange(n_arms)[:, None]
    columns = np.vstack([in_arm[1:], in_arm * z, means.values])
    weight = fit.sums.together(np.sqrt(fit.weight))
    total = columns[:-1] ** 2 @ weight
    by_block = group_sums(columns * weight, block, fit.sums.n_blocks) / np.bincount(block, weight)
    columns = (columns - spread(by_block, block)) * np.sqrt(weight)
    root, kept = inverse_root(gram(columns[:-1]), total)
    spare = fit.sums.n_units - fit.sums.n_blocks - kept.sum()
    if spare < _LEAST_DF or not kept[n_arms - 1 :].any():
        return None
    basis, y, loading = root @ columns[:-1], columns[-1], root[:, n_arms - 1 :].T
    residual = y - basis @ y @ basis
    return SizeSlopes(loading @ (basis @ y), gram(loading) * (residual @ residual) / spare)
