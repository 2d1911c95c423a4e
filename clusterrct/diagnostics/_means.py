"""The clusters' means as the checks see them: net of covariates, with a model of their noise."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from clusterrct._typing import Array
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._linalg import known_means


class ClusterMeans:
    """The adjusted means of one fit. That of n_j rows has a variance in proportion to

    φ_j = ρ + (1 - ρ)/n_j,     where ρ is the intraclass correlation of the residuals.
    """

    def __init__(self, fit: LeastSquaresFit) -> None:
        self.fit, self.arm, self.block = fit, fit.arm[0], fit.block
        self.copies = fit.sums.copies

    @cached_property
    def values(self) -> Array:
        """The means net of the covariates, up to a constant for each block and each arm."""
        fit = self.fit
        if fit.cells.additive:
            return fit.residual[0]
        levels = (fit.cell_coef - fit.slopes.coef @ fit.targets())[0]
        return fit.residual[0] + levels[fit.cells.group[0]] - np.append(0, fit.ate[0])[self.arm]

    @cached_property
    def residual(self) -> Array:
        """The means net of the arms and of the blocks too."""
        return self.values - known_means(self.values, self.block, self.copies)[self.block]

    @property
    def df(self) -> float:
        fit = self.fit
        slopes = fit.slope_share * fit.cluster_covariates[0]
        return fit.sums.n_units - fit.sums.n_blocks - (fit.sums.n_arms - 1) - slopes

    @property
    def rows(self) -> Array:
        design = self.fit.sums.design
        return np.ones(len(self.arm)) if design.clusters is None else design.rows_by_unit

    @cached_property
    def icc(self) -> float:
        """ρ from the mean squares within and between clusters; 1 if there is no telling."""
        fit, rows = self.fit, self.rows
        spare = fit.sums.n_rows - fit.sums.n_units - fit.n_slopes
        if spare < 1 or self.df < 1:
            return 1.0
        weight = fit.cells.weight.ravel()
        within = (fit.ssr[0] - fit.residual[0] ** 2 @ weight) / (weight @ (1 - 1 / rows))
        between = max(self.residual @ self.residual / self.df - within * np.mean(1 / rows), 0)
        return float(between / (between + within)) if within > 0 else 1.0

    @cached_property
    def phi(self) -> Array:
        return self.icc + (1 - self.icc) / self.rows

    @property
    def variance(self) -> float:
        """The factor on φ_j."""
        return float((self.copies * self.residual**2 / self.phi).sum() / self.df)

    def unequal_spread(self) -> Array | None:
        """Return the standard deviation in each cluster's arm, if F tells the arms apart at 5%."""
        count, squares = np.bincount(self.arm, self.copies), self.copies * self.residual**2
        rough = np.bincount(self.arm, squares) / count
        if rough.max() < 2 * rough.min():
            return None
        variance = np.bincount(self.arm, squares / self.phi) / np.maximum(count - 1, 1)
        df, most, least = count * self.df / len(self.arm), variance.argmax(), variance.argmin()
        if df.min() < 2 or not variance[least] > 0:
            return None
        chance = special.fdtrc(df[most], df[least], variance[most] / variance[least])
        differ = chance * len(count) * (len(count) - 1) < 0.05  # any arm might have led any other
        return np.sqrt(variance / variance[least])[self.arm] if differ else None
