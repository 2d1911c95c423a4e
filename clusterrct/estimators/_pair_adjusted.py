"""Covariate adjustment for matched pairs (Bai, Liu, Shaikh and Tabord-Meehan, section 3.4)."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import _first_few, refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import gram, group_sums, slopes_of_last, spread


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
    """Bai et al. (10), for clusters j with weight w_j (their N_g), mean y_j and covariates ψ_j:

        β   = the slopes of w_j y_j on ψ_j and a constant, all as treated less control in a pair
        μ_t = Σ_j in arm t (w_j y_j - (ψ_j - mean ψ)'β) / w_t,      Δ = μ_1 - μ_0
        e_j = y_j - ȳ_t - (ψ_j - mean ψ)'β / w_j

    Arm t has weight w_t and weighted mean ȳ_t. Their variance (13) is the matched-pair variance of
    Y̊_j = w_j e_j / mean w. Their Y̊ leaves ψ uncentred, which changes no difference within a pair.
    """

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm)
        w, psi, y = sums.weight, sums.mean[:-1], sums.mean[-1]
        psi = psi - psi.mean(axis=1, keepdims=True)
        total = w * (y + sums.centre[-1])  # y is centred, and β depends on its level

        sign = 2 * arm[:, None] - 1
        difference = group_sums(sign * np.vstack([psi, total]), sums.block, sums.n_blocks)
        difference -= difference.mean(axis=2, keepdims=True)  # fits the constant
        beta, self.kept = slopes_of_last(gram(difference), (psi**2).sum(axis=1))
        adjustment = beta @ psi

        self._arm_weight = w_t = group_sums(w, arm, 2)
        y_t = group_sums(w * y, arm, 2) / w_t
        mu = y_t - group_sums(adjustment, arm, 2) / w_t
        paired = (self.counts == 1).all(axis=(1, 2))
        self.ate = np.where(paired[:, None], np.diff(mu), np.nan)
        self.residual = y - spread(y_t, arm) - adjustment / w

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
            note = Note(
                "unequal_pairs",
                "Cluster sizes differ by more than half in {count} of {pairs} pairs. This "
                "adjustment can then lose precision (Bai et al., Remark 3.4), and it changes "
                "if a constant is added to the outcome.",
                'Compare estimator="wls".',
                count=int(np.sum(ratio > 1.5)),
                pairs=len(ratio),
            )
            warnings.append(note)
        return warnings
