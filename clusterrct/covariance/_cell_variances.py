"""The design-based variance of ``T`` and ``T*block`` (Schochet et al., equation 9)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from clusterrct._linalg import diagonal, divide, gram, spread, transpose
from clusterrct._typing import Array
from clusterrct.estimators._wls import LeastSquaresFit


class CellVariances:
    """The variance of each cell and block, and of their weighted sum.

    Arrays are (assignments, blocks, arms), or (assignments, blocks, arms - 1) for effects.
    """

    def __init__(
        self, fit: LeastSquaresFit, v: Array, r2_adjust: bool, by_count: bool, finite: bool
    ) -> None:
        self.fit, self.v, self.r2_adjust, self.finite = fit, v, r2_adjust, finite
        cells = fit.cells
        self.shape = shape = (len(fit.arm), cells.n_blocks, cells.n_arms)
        self.count = cells.sums(np.ones(fit.n_clusters)).reshape(shape)
        self.weight = cells.group_weight.reshape(shape)
        share = self.count / fit.n_clusters if by_count else self.weight / fit.weight.sum()
        self.cell_df = self.count - v[:, None, None] * share - 1
        self.usable = self.cell_df > 1e-9
        self.inflation = divide(self.count, self.cell_df * self.usable)
        self.variance = self.inflation * cells.sums(fit.group_scores**2).reshape(shape)

        self.big = (self.count[..., 1:] > 1) & (self.count[..., :1] > 1)
        self.n_small = (~self.big).sum(axis=1)
        # Big blocks in which the covariates use up a cell's degrees of freedom.
        self.exhausted = self.big & ~(self.usable[..., 1:] & self.usable[..., :1])
        self.difference = np.column_stack([-np.ones(shape[2] - 1), np.eye(shape[2] - 1)])

    @cached_property
    def kappa(self) -> Array:
        """1 / (1 - R²) of each block's treatment indicator on the covariates."""
        fit = self.fit
        if not (self.r2_adjust and fit.n_slopes):
            return np.ones(self.big.shape)
        imbalance = (fit.slopes.root @ fit.imbalance).reshape(len(fit.arm), -1, *self.shape[1:])
        distance = ((imbalance[..., 1:] - imbalance[..., :1]) ** 2).sum(axis=1)
        inverse = divide(1.0, self.weight)
        return 1 + divide(distance, inverse[..., 1:] + inverse[..., :1])

    @cached_property
    def cell_covariance(self) -> Array:
        """The (assignments, blocks, arms, arms) covariance of each block's adjusted means."""
        identity = np.eye(self.shape[2])
        plain = self.variance[..., None] * identity
        if self.finite:  # the Cauchy-Schwarz bound on the variance of the effects
            deviation = np.sqrt(self.count * self.variance)[..., None]
            plain = plain - gram(deviation) / self.count.sum(axis=2)[..., None, None]
        # Stretch each effect by its own √κ, and the control mean by their average.
        root = np.sqrt(self.kappa)
        root = np.concatenate([root.mean(axis=2, keepdims=True), root], axis=2)
        stretch = root[..., None] * identity
        stretch[..., 1:, 0] = root[..., :1] - root[..., 1:]
        return stretch @ plain @ transpose(stretch)

    @cached_property
    def pooling(self) -> Array:
        """The (assignments, blocks, arms - 1, arms) weights of big blocks' means in the effects."""
        return (self.big * self.fit.cells.share[:, None])[..., None] * self.difference

    @cached_property
    def cell_effect_covariance(self) -> Array:
        """The (assignments, blocks, arms, arms - 1) covariance of means and average effects."""
        return self.cell_covariance @ transpose(self.pooling)

    @cached_property
    def big_part(self) -> Array:
        if not self.big.any():
            return np.zeros((self.shape[0], self.shape[2] - 1, self.shape[2] - 1))
        return (self.pooling @ self.cell_effect_covariance).sum(axis=1)

    @cached_property
    def small_deviations(self) -> Array:
        """Terms whose squares sum to the between-block variance of the small blocks.

        RCT-YES (8.16), as (assignments, arms - 1, blocks).
        """
        small, n_small = ~self.big, self.n_small[:, None]
        terms = small * self.fit.cells.share[:, None] * transpose(self.fit.block_effects)
        deviations = terms - small * divide(terms.sum(axis=1, keepdims=True), n_small)
        return transpose(deviations * np.sqrt(divide(n_small, n_small - 1)))

    @cached_property
    def borrowed(self) -> Array:
        """The variance that a lone small block borrows from the big ones."""
        lone = self.n_small == 1
        if not lone.any():
            return np.zeros(lone.shape)
        variance = np.zeros(self.big.shape)
        for arms in (slice(0, 1), slice(1, None)):
            count = self.count[..., arms]
            df = self.big * (count - 1)
            pooled = (df * count * self.variance[..., arms]).sum(axis=1)
            variance = variance + divide(divide(pooled, df.sum(axis=1), np.nan)[:, None], count)
        terms = ~self.big * self.fit.cells.share[:, None] ** 2 * self.kappa * variance
        return np.where(lone, terms.sum(axis=1), 0)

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

    def cluster_contributions(self) -> Array:
        """Each cluster's share of the big blocks' part, for one assignment."""
        fit = self.fit
        weights = self.pooling[0] * np.sqrt(self.kappa[0, :, :, None] * self.inflation[0, :, None])
        by_cell = weights.transpose(1, 0, 2).reshape(self.shape[2] - 1, -1)
        return spread(by_cell, fit.cells.group) * fit.group_scores

    def expected_ratio(self) -> float:
        """Expected over true variance of the big blocks, were cluster means equally noisy."""
        cells, count = self.fit.cells, self.count
        a = self.fit.weight / cells.own_group_weight
        a2, a3 = (cells.sums(a**power).reshape(self.shape) for power in (2, 3))
        expected = divide(count, count - 1) * (a2 - 2 * a3 + a2**2)
        true, found = (
            (self.pooling**2 * x[:, :, None]).sum(axis=(0, 1, 3)) for x in (a2, expected)
        )
        return float(divide(found, true, 1.0).min())
