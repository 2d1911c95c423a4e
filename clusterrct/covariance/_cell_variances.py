"""The design-based variance of ``T`` and ``T*block``; its twin is ``dense.design_variance``.

Arrays are (assignments, blocks, arms), or (assignments, blocks, arms - 1) for effects.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._linalg import diagonal, divide, gram, spread, transpose


def r2_factor(fit: LeastSquaresFit, w: Array) -> Array:
    """Return κ_b = 1 / (1 - R²) of each block's treatment indicator on the covariates."""
    imbalance = (fit.slopes.root @ fit.imbalance).reshape(len(w), fit.n_slopes, *w.shape[1:])
    distance = ((imbalance[..., 1:] - imbalance[..., :1]) ** 2).sum(axis=1)
    return 1 + divide(distance, divide(1.0, w[..., 1:]) + divide(1.0, w[..., :1]))


def big_blocks(count: Array) -> Array:
    """Mark, for each effect, the blocks with two or more clusters in its arm and in the control."""
    return (count[..., 1:] > 1) & (count[..., :1] > 1)


def borrowed_variance(count: Array, variance: Array, on_blocks: Array) -> Array:
    """Give a lone small block's cells the pooled m_bt V_bt of the big ones, over their own m_bt."""
    big = big_blocks(count)
    lone = (~big).sum(axis=1) == 1
    if not lone.any():
        return np.zeros(lone.shape)
    own = np.zeros(big.shape)
    for arms in (slice(0, 1), slice(1, None)):
        m = count[..., arms]
        df = big * (m - 1)
        pooled = divide((df * m * variance[..., arms]).sum(axis=1), df.sum(axis=1), np.nan)
        own = own + divide(pooled[:, None], m)
    return np.where(lone, (~big * on_blocks * own).sum(axis=1), 0)


class CellVariances:
    """Schochet, Pashley, Miratrix and Kautz (9), for m_bt clusters of weight w_bt in a cell:

        V_bt = m_bt / (m_bt - v w_bt/W - 1) · Σ_j (w_j e_j / w_bt)²
        V    = Σ_b (w_b/W)² κ_b (V_b1 + V_b0)

    The sum is over the ``big`` blocks, with two or more clusters in both arms. ``finite`` takes
    (s_1 - s_0)² / m_b off each block's V_b1 + V_b0, where s_t² = m_bt V_bt.
    """

    def __init__(
        self, fit: LeastSquaresFit, v: Array, r2_adjust: bool, by_count: bool, finite: bool
    ) -> None:
        self.fit, self.v, cells = fit, v, fit.cells
        self.shape = shape = (len(fit.arm), cells.n_blocks, cells.n_arms)
        self.count = m = cells.sums(fit.sums.copies).reshape(shape)
        self.big = big_blocks(m)
        self.n_small = (~self.big).sum(axis=1)

        w = cells.group_weight.reshape(shape)
        share = m / fit.sums.n_units if by_count else w / fit.weight.sum()
        self.cell_df = m - v[:, None, None] * share - 1
        self.usable = self.cell_df > 1e-9
        self.inflation = divide(m, self.cell_df * self.usable)
        self.variance = self.inflation * cells.sums(fit.group_scores**2).reshape(shape)  # V_bt
        self.kappa = r2_factor(fit, w) if r2_adjust and fit.n_slopes else np.ones(self.big.shape)

        # The covariance of each block's means, and the weights (w_b/W) √κ_b (μ_b1 - μ_b0) on them.
        self.plain = self.variance[..., None] * np.eye(cells.n_arms)
        if finite:
            self.plain -= gram(np.sqrt(m * self.variance)[..., None]) / m.sum(2)[..., None, None]
        on_block = self.big * cells.share[:, None] * np.sqrt(self.kappa)
        self.on_means = on_block[..., None] * fit.on_arms(fit.effects)
        self.big_part = np.zeros((shape[0], cells.n_arms - 1, cells.n_arms - 1))
        if self.big.any():
            self.big_part = (self.on_means @ self.plain @ transpose(self.on_means)).sum(axis=1)  # V

        # Big blocks in which the covariates use up a cell's degrees of freedom.
        self.exhausted = self.big & ~(self.usable[..., 1:] & self.usable[..., :1])

    def of_means(self) -> tuple[Array, Array]:
        """Return the covariance of each block's adjusted means, and theirs with the effects."""
        # Stretch each effect by its own √κ, and the control mean by their average.
        root = np.sqrt(self.kappa)
        root = np.concatenate([root.mean(axis=2, keepdims=True), root], axis=2)
        stretch = root[..., None] * np.eye(self.shape[2])
        stretch[..., 1:, 0] = root[..., :1] - root[..., 1:]
        left = stretch @ self.plain
        return left @ transpose(stretch), left @ transpose(self.on_means)

    @cached_property
    def small_deviations(self) -> Array:
        return self.deviations(self.fit.block_effects)

    def deviations(self, block_effects: Array) -> Array:
        """RCT-YES (8.16) for the h small blocks: V_S = h/(h - 1) Σ (a_b - ā)², a_b = w_b β_b / W.

        These are the (assignments, arms - 1, blocks) terms whose squares sum to it.
        """
        small, h = ~self.big, self.n_small[:, None]
        a = small * self.fit.cells.share[:, None] * transpose(block_effects)
        deviations = a - small * divide(a.sum(axis=1, keepdims=True), h)
        return transpose(deviations * np.sqrt(divide(h, h - 1)))

    @cached_property
    def borrowed(self) -> Array:
        """The variance that a lone small block borrows from the big ones."""
        on_blocks = self.fit.cells.share[:, None] ** 2 * self.kappa
        return borrowed_variance(self.count, self.variance, on_blocks)

    def effect_covariance(self) -> Array:
        extra = np.where(self.exhausted.any(axis=1), np.nan, self.borrowed)
        covariance = self.big_part + gram(self.small_deviations)
        return covariance + np.where(np.eye(self.shape[2] - 1), extra[..., None], 0)

    def effect_df(self) -> Array:
        """Clusters less coefficients in the big blocks; Satterthwaite's rule beside small ones."""
        spare = self.count.sum(axis=2, keepdims=True) - self.shape[2]
        df_big, df_small = (self.big * spare).sum(axis=1) - self.v[:, None], self.n_small - 1.0
        if not (self.n_small > 1).any():
            return df_big
        big, small = diagonal(self.big_part), (self.small_deviations**2).sum(axis=2)
        noise = divide(big**2, df_big) + divide(small**2, df_small)
        mixed = np.where(noise > 0, divide((big + small) ** 2, noise), df_big + df_small)
        mixed = np.where(df_big > 0, mixed, df_big)
        return np.where(self.big.any(axis=1), np.where(self.n_small > 1, mixed, df_big), df_small)

    def unknown_cells(self) -> Array:
        """Mark the cells whose own variance the design cannot estimate."""
        return ~(self.usable & self.usable[..., :1]).reshape(self.shape[0], -1)

    def on_residuals(self) -> Array:
        """The weight of each mean residual in the big blocks' part, for one assignment."""
        cells = self.fit.cells
        weights = self.on_means[0] * np.sqrt(self.inflation[0, :, None])
        by_cell = weights.transpose(1, 0, 2).reshape(self.shape[2] - 1, -1)
        return spread(by_cell, cells.group) * cells.weight / cells.own_group_weight

    def share_left(self, residual: Array) -> Array:
        """Return the share of each effect's V that ``finite`` leaves, over many draws."""
        cells, count = self.fit.cells, self.count
        squares = cells.sums((cells.weight * residual / cells.own_group_weight) ** 2)
        variance = self.inflation * squares.reshape(-1, *self.shape[1:])
        s = np.sqrt(count * variance)
        taken = (s[..., 1:] - s[..., :1]) ** 2 / count.sum(axis=2, keepdims=True)
        on_block = self.big * cells.share[:, None] ** 2 * self.kappa
        whole = on_block * (variance[..., 1:] + variance[..., :1])
        return 1 - divide((on_block * taken).sum(axis=(0, 1)), whole.sum(axis=(0, 1)))

    def expected_ratio(self) -> float:
        """Expected over true variance of the big blocks, were cluster means equally noisy."""
        cells, count = self.fit.cells, self.count
        a = self.fit.weight / cells.own_group_weight
        a2, a3 = (cells.sums(a**power).reshape(self.shape) for power in (2, 3))
        expected = divide(count, count - 1) * (a2 - 2 * a3 + a2**2)
        on_block = self.big * cells.share[:, None] ** 2
        true, found = ((on_block * (x[..., 1:] + x[..., :1])).sum(axis=1) for x in (a2, expected))
        return float(divide(found, true, 1.0).min())
