"""Covariate adjustment for matched pairs (Bai, Liu, Shaikh and Tabord-Meehan, section 3.4)."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import _first_few
from clusterrct.estimators._fit import Contrasts, Fit, refusal
from clusterrct.notes import Note
from clusterrct.numerics._linalg import group_sums, inverse_root, spread, transpose


def check_pairs(sums: ClusterSums) -> ClusterSums:
    """Refuse anything but complete pairs with additive covariates."""
    blocks, counts = sums.design.blocks, sums.design.counts()
    other = 'Use estimator="wls" with cov_type="matched_pair", which takes any tuples.'
    if blocks is None or sums.n_arms != 2:
        text = 'estimator="pair_adjusted" needs two arms, and pairs as block=.'
        raise refusal("not_pairs", text, other)
    if (counts != 1).any():
        raise refusal(
            "not_pairs",
            'estimator="pair_adjusted" needs one treated and one control {unit} in each block, '
            "unlike {blocks}.",
            other,
            unit=sums.unit,
            blocks=blocks.masked((counts != 1).any(axis=1), "{}"),
        )
    if sums.model.crossed:
        text = 'estimator="pair_adjusted" has one slope for both arms.'
        raise refusal("wrong_formula", text, "Write 'y ~ T + x'. " + other)
    if (h := len(blocks)) < (v := len(sums.model.covariates)) + 2:
        text = "{h} pairs are too few for {v} covariates."
        raise refusal("too_few_blocks", text, "Use fewer covariates.", h=h, v=v)
    return sums.aggregated()


class PairAdjustedFit(Fit):
    """Equation (10), with the residuals that the variance (13) needs."""

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm)
        weight, covariates, outcome = sums.weight, sums.mean[:-1], sums.mean[-1]
        covariates = covariates - covariates.mean(axis=1, keepdims=True)
        total = weight * (outcome + sums.centre[-1])
        # Treated less control in each pair; taking off the mean fits the constant.
        signed = np.vstack([covariates, total]) * (2 * arm - 1)[:, None]
        difference = group_sums(signed, sums.block, sums.n_blocks)
        difference -= difference.mean(axis=2, keepdims=True)
        cross = difference @ transpose(difference)
        root, self.kept = inverse_root(cross[:, :-1, :-1], (covariates**2).sum(axis=1))
        adjustment = (transpose(root) @ root @ cross[:, :-1, -1:])[..., 0] @ covariates

        self._arm_weight = group_sums(weight, arm, 2)
        arm_mean = group_sums(weight * outcome, arm, 2) / self._arm_weight
        adjusted = arm_mean - group_sums(adjustment, arm, 2) / self._arm_weight
        self.ate = np.where((self.counts == 1).all(axis=(1, 2))[:, None], np.diff(adjusted), np.nan)
        self.residual = outcome - spread(arm_mean, arm) - adjustment / weight

    @property
    def covariates(self) -> list[str]:
        return [self.sums.model.covariates[c] for c in np.flatnonzero(self.kept[0])]

    def influence(self, contrasts: Contrasts) -> Array:
        share = self.weight * self.residual / spread(self._arm_weight, self.arm)
        return spread(self.on_arms(contrasts)[None], self.arm[:, None]) * share[:, None]

    def warnings(self) -> list[Note]:
        warnings = []
        if dropped := [self.sums.model.covariates[c] for c in np.flatnonzero(~self.kept[0])]:
            text = "Dropped {names}: constant or collinear within pairs."
            warnings.append(Note("dropped_covariates", text, names=_first_few(dropped)))
        weight = self.cell_sums(self.weight)[0]
        ratio = weight.max(axis=1) / weight.min(axis=1)
        if self.kept.any() and np.mean(ratio > 1.5) >= 0.25:
            warnings.append(
                Note(
                    "unequal_pairs",
                    "Cluster sizes differ by more than half in {count} of {pairs} pairs. This "
                    "adjustment can then lose precision (Bai et al., Remark 3.4), and it changes "
                    "if a constant is added to the outcome.",
                    'Compare estimator="wls".',
                    count=int(np.sum(ratio > 1.5)),
                    pairs=len(ratio),
                )
            )
        return warnings
