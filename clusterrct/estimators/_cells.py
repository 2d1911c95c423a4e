"""The part of a regression that arms and blocks explain, absorbed by group sums."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sums import ClusterSums
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.numerics._linalg import divide, group_sums, inverse_root, spread, transpose
from clusterrct.numerics._sparse import Matrix, dense, identity, kron, like, stack


class Cells:
    """A mean for each absorbed group, plus ``dense`` orthonormal columns.

    Under ``T`` and ``T*block`` the groups are the arms of each block, and the coefficients are
    their means, block by block. Under ``T + block`` the groups are the blocks, the dense columns
    are the arms net of them, and the coefficients are the blocks' control means and the effects.
    A factorial without its interactions is fitted likewise, with fewer dense columns than effects.

    ``factor`` (assignments, clusters) multiplies the clusters' weights in the regression, but not
    the blocks' shares. ``weight`` then has an axis for the assignments too.
    """

    def __init__(self, sums: ClusterSums, arm: Array, factor: Array | None = None) -> None:
        form, weight, n_arms = sums.model.form, sums.weight, sums.n_arms
        factorial = sums.model.factorial
        self.factor, self.n_arms = factor, n_arms
        self.additive = form == ADDITIVE or factorial is not None
        self.weight = weight if factor is None else weight * factor
        # A formula without the block sees one block.
        self.block = np.zeros_like(sums.block) if form == POOLED else sums.block
        self.n_blocks = 1 if form == POOLED else sums.n_blocks
        self.block_weight = np.bincount(self.block, weight)
        self.share = self.block_weight / weight.sum()

        self.group = self.block[None] if self.additive else self.block * n_arms + arm
        self.n_groups = self.n_blocks * (1 if self.additive else n_arms)
        self.group_weight = self.sums(self.weight)
        self.own_group_weight = spread(self.group_weight, self.group)

        treated = arm[:, None] == np.arange(1, n_arms if self.additive else 1)[:, None]
        self.treated_share, net = self.demean(treated.astype(float))
        total = self.weighted(treated).sum(axis=2)
        cross = self.weighted(net) @ transpose(net)
        if factorial is None:
            self.root, kept = inverse_root(cross, total)
        else:
            root, kept = inverse_root(
                factorial[1:].T @ cross @ factorial[1:], total @ factorial[1:] ** 2
            )
            self.root = root @ factorial[1:].T
        self.dense = self.root @ net
        self.size = self.n_groups + self.dense.shape[1]  # how many coefficients are free
        self.width = self.n_groups + treated.shape[1]  # and how many there are
        self.linked = np.asarray(kept.all(axis=1))  # every arm, to the control
        self.identified = self.linked & (self.group_weight.min(axis=1) > 0)

    def weighted(self, values: Array) -> Array:
        """Multiply (assignments, columns, clusters) values by the clusters' weights."""
        return values * self.weight[..., None, :]

    def sums(self, values: Array) -> Array:
        """Sum (assignments, ..., clusters) values by absorbed group."""
        return group_sums(values, self._group(values), self.n_groups)

    def _group(self, like: Array) -> Array:
        return self.group.reshape(len(self.group), *[1] * (like.ndim - 2), -1)

    def demean(self, values: Array) -> tuple[Array, Array]:
        """Return the absorbed groups' means of (assignments, columns, clusters), and the rest."""
        means = divide(self.sums(self.weighted(values)), self.group_weight[:, None])
        return means, values - spread(means, self.group[:, None])

    def absorb(self, values: Array) -> tuple[Array, Array]:
        """Regress (assignments, columns, clusters) on the cells: coefficients and residuals."""
        means, net = self.demean(values)
        if not self.additive:
            return means, net
        projection = self.weighted(net) @ transpose(self.dense)
        effects = projection @ self.root
        levels = means - effects @ self.treated_share
        return np.concatenate([levels, effects], axis=2), net - projection @ self.dense

    def ate_weights(self) -> Array:
        """Write the average effects as (arms - 1, coefficients) weights."""
        others = np.eye(self.n_arms - 1)
        if self.additive:
            return np.hstack([np.zeros((len(others), self.n_groups)), others])
        versus_control = np.column_stack([-np.ones(len(others)), others])
        return (self.share[:, None] * versus_control[:, None]).reshape(len(others), -1)

    def to_means(self) -> Matrix:
        """Write the mean of each block and arm as weights on the coefficients."""
        blocks, arms = identity(self.n_blocks), np.eye(self.n_arms)
        if not self.additive:
            return kron(blocks, arms)
        levels = kron(blocks, np.ones((self.n_arms, 1)))
        return stack([levels, np.tile(arms[:, 1:], (self.n_blocks, 1))], axis=1)

    def expand(self, contrasts: Contrasts) -> Matrix:
        """Write the effects and cells of contrasts as weights on the coefficients alone."""
        if contrasts.cells is None:
            return contrasts.ate @ self.ate_weights()
        if not contrasts.ate.any():
            return contrasts.cells
        ate, weights = (like(m, contrasts.cells) for m in (contrasts.ate, self.ate_weights()))
        return contrasts.cells + ate @ weights

    def loadings(self, weights: Matrix) -> tuple[Matrix, Array]:
        """Turn weights on coefficients into weights on group means and on the dense columns."""
        if not self.additive:
            return weights, np.zeros((len(self.group), weights.shape[0], 0))
        on_groups, on_effects = weights[:, : self.n_groups], dense(weights[:, self.n_groups :])
        return on_groups, (on_effects - apply(on_groups, self.treated_share)) @ transpose(self.root)

    def own(self, on_groups: Matrix) -> Array:
        """Give each cluster its group's weight in each row, over the group's total weight."""
        return divide(
            spread(dense(on_groups)[None], self.group[:, None]), self.own_group_weight[:, None]
        )
