"""Covariate adjustment within strata (Bugni, Canay, Shaikh and Tabord-Meehan, appendix A.4)."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import _first_few, refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, group_sums, slopes_of_last, spread, transpose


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
    """Bugni et al. A.4, for cluster j of stratum b with weight w_j, mean y_j and covariates Ψ_j:

        V_j  = ν_j y_j,    with ν_j = w_j / mean w
        η_tj = the prediction at Ψ_j from regressing V on Ψ and a constant, in arm t of stratum b
        Ξ_j  = η_1j - η_0j + ([j in arm 1] - [j in arm 0]) (V_j - η_j) / π_j
        θ    = mean of Ξ_j

    Here η_j is the prediction under the cluster's own arm, and π_j that arm's share of the
    stratum's clusters. With m clusters, θ has the variance Σ_j (within_j² + between_j²) / m²:

        within_j  = Ξ_j - (mean Ξ in j's cell) - θ (ν_j - mean ν in b)       their Ω̂_1 and Ω̂_0
        between_j = (mean V in arm 1 of b) - (mean V in arm 0 of b) - θ (mean ν in b)    their Ω̂_2

    So their Ω̃_1 and Ω̃_0 are both Ξ_j, which departs from the signs that they print for Ω̃_0.
    """

    def __init__(self, sums: ClusterSums, arm: Array) -> None:
        super().__init__(sums, arm)
        n_arms, block, psi = sums.n_arms, sums.block, sums.mean[:-1]
        nu = sums.weight / sums.weight.mean()
        v = nu * (sums.mean[-1] + sums.centre[-1])
        cell, n_cells = self.cell[:, None], sums.n_blocks * n_arms
        m_cell, m_stratum = self.counts.reshape(len(arm), n_cells), np.bincount(block)

        def cell_mean(values: Array) -> Array:
            return divide(group_sums(values, cell, n_cells), m_cell[:, None])

        # The regression in each cell. Arrays are (assignments, columns, cells).
        columns = np.vstack([psi, v])[None]
        means = cell_mean(columns)
        psi_mean, v_mean = means[:, :-1], means[:, -1]
        net = columns - spread(means, cell)
        cross = group_sums(net[:, :, None] * net[:, None], cell[:, None], n_cells)
        beta, self.kept = slopes_of_last(np.moveaxis(cross, -1, 1), (psi**2).mean(axis=1))
        beta = transpose(beta)
        constant = v_mean - (beta * psi_mean).sum(axis=1)

        # Each cluster under each arm. Arrays are (assignments, arms, clusters).
        cell_under = block * n_arms + np.arange(n_arms)[:, None]
        in_arm = arm[:, None] == np.arange(n_arms)[:, None]
        eta = constant[:, cell_under] + (beta[:, :, cell_under] * psi[:, None]).sum(axis=1)
        error = v - (eta * in_arm).sum(axis=1)  # V_j - η_j
        pi = spread(m_cell, self.cell) / m_stratum[block]
        xi = _less_control(eta + in_arm * (error / pi)[:, None])

        complete = m_cell.min(axis=1) > 0
        self.ate = np.where(complete[:, None], xi.mean(axis=2), np.nan)
        self.residual = error / nu
        theta = self.ate[..., None]
        nu_mean = (np.bincount(block, nu) / m_stratum)[block]
        self.within_strata = xi - spread(cell_mean(xi), cell) - theta * (nu - nu_mean)
        self.between_strata = _less_control(v_mean[:, cell_under]) - theta * nu_mean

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


def _less_control(by_arm: Array) -> Array:
    return by_arm[:, 1:] - by_arm[:, :1]
