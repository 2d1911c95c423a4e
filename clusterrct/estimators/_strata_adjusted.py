"""Covariate adjustment within strata (Bugni, Canay, Shaikh and Tabord-Meehan, appendix A.4)."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import _first_few
from clusterrct.estimators._fit import Contrasts, Fit, refusal
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, group_sums, inverse_root, spread, transpose


def check_strata(sums: ClusterSums) -> ClusterSums:
    """Refuse strata too small for a regression in each arm."""
    needed = len(sums.model.covariates) + 2
    small = (sums.design.counts() < needed).any(axis=1)
    if small.any():
        blocks = sums.design.blocks
        raise refusal(
            "small_strata",
            'estimator="strata_adjusted" fits a regression in each arm of each stratum, and needs '
            "{needed} {unit}s in each; {where} have fewer.",
            "Use fewer covariates, or estimator=\"wls\" with 'y ~ T*block + x'.",
            needed=needed,
            unit=sums.unit,
            where=blocks.masked(small, "the strata {}", "some strata") if blocks else "the trial",
        )
    return sums.aggregated()


class StrataAdjustedFit(Fit):
    """The mean of the augmented contrasts Ξ, with the terms Ω of its variance."""

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm)
        n_arms, block, counts = sums.n_arms, sums.block, self.counts
        size = sums.weight / sums.weight.mean()
        total = size * (sums.mean[-1] + sums.centre[-1])
        cell, n_cells = self.cell[:, None], sums.n_blocks * n_arms
        cell_count = counts.reshape(len(arm), 1, n_cells)

        def cell_mean(values: Array) -> Array:
            return divide(group_sums(values, cell, n_cells), cell_count)

        values = np.vstack([sums.mean[:-1], total])[None]
        means = cell_mean(values)
        net = values - spread(means, cell)
        cross = group_sums(net[:, :, None] * net[:, None], cell[:, None], n_cells)
        cross = cross.transpose(0, 3, 1, 2)
        root, self.kept = inverse_root(cross[..., :-1, :-1], (values[0, :-1] ** 2).mean(axis=1))
        slopes = transpose((transpose(root) @ root @ cross[..., :-1, -1:])[..., 0])
        level = means[:, -1] - (slopes * means[:, :-1]).sum(axis=1)

        # Each cluster's prediction under each arm: (assignments, arms, clusters).
        under = block * n_arms + np.arange(n_arms)[:, None]
        predicted = level[:, under] + (slopes[:, :, under] * values[:, :-1, None]).sum(axis=1)
        in_arm = arm[:, None] == np.arange(n_arms)[:, None]
        surprise = total - (predicted * in_arm).sum(axis=1)
        stratum_count = np.bincount(block)
        share = spread(cell_count[:, 0], self.cell) / stratum_count[block]
        augmented = predicted + in_arm * (surprise / share)[:, None]
        contrast = augmented[:, 1:] - augmented[:, :1]

        complete = counts.min(axis=(1, 2)) > 0
        self.ate = np.where(complete[:, None], contrast.mean(axis=2), np.nan)
        self.residual = surprise / size
        ate, stratum_size = self.ate[..., None], (np.bincount(block, size) / stratum_count)[block]
        self.within_strata = (
            contrast - spread(cell_mean(contrast), cell) - ate * (size - stratum_size)
        )
        arm_means = means[:, -1][:, under]
        self.between_strata = arm_means[:, 1:] - arm_means[:, :1] - ate * stratum_size

    @property
    def covariates(self) -> list[str]:
        return [self.sums.model.covariates[c] for c in np.flatnonzero(self.kept[0].any(axis=0))]

    def influence(self, contrasts: Contrasts) -> Array:
        return contrasts.ate @ (self.within_strata + self.between_strata) / self.n_clusters

    def warnings(self) -> list[Note]:
        dropped = np.flatnonzero(~self.kept[0].all(axis=0))
        if not len(dropped):
            return []
        names = _first_few([self.sums.model.covariates[c] for c in dropped])
        text = "Dropped {names} in the arms of strata where constant or collinear."
        return [Note("dropped_in_strata", text, names=names)]
