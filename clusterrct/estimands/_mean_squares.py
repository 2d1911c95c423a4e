"""The analysis of variance of a regression's residuals, and the interval of their ICC.

Take M and h_j of `ExchangeableFit` at γ = 0, and mean residuals r_j in clusters of n_j people.

    MSB = Σ_j n_j r_j² / d,    d = Σ_j (1 - h_j),    n₀ = Σ_jk M_jk² / (n_j d)

MSW has the other N - p - d degrees of freedom. With γ = ρ/(1 - ρ), the interval holds each ρ at
which (MSB/MSW) / (1 + n₀γ) lies in neither tail of its distribution. Searle's is F on d and
N - p - d df, which is exact for normal outcomes in equal clusters. This one is F on

    ν = (d + γ tr M)² / (d + 2γ tr M + γ² tr M²)

and N - p - d df, for unequal sizes, times a lognormal factor with mean 1, for long tails.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import optimize, special

from clusterrct._typing import Array
from clusterrct.estimands._people import residual_moments
from clusterrct.estimators._exchangeable import ExchangeableFit
from clusterrct.numerics._linalg import divide, zero_below
from clusterrct.pipeline import ROUNDING

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LOG_PIVOTS = np.linspace(40, -40, 321)  # among which the interval's ends are bracketed


class MeanSquares:
    """The mean squares between and within clusters; NaN for one without degrees of freedom."""

    def __init__(self, fit: ExchangeableFit) -> None:
        self.fit, ones = fit, np.ones(fit.n_clusters)
        self.df_between = float(fit.residual_share.sum())
        self.df_within = fit.df_resid - self.df_between
        df = np.array([self.df_between * fit.varies_between, self.df_within * fit.varies_within])
        squares = divide(np.array([fit.ss_between, fit.ss_within]), df, np.nan)
        self.between, self.within = zero_below(squares, (ROUNDING * fit.sums.outcome_scale) ** 2)
        self.n0 = float(divide(fit.squares(1 / fit.size, ones), df[0], np.nan))
        self._trace, self._trace_of_square = fit.trace, fit.squares(ones, ones)

    @property
    def variances(self) -> tuple[float, float]:
        """The variance between clusters, which can be negative, and that within them."""
        return (self.between - self.within) / self.n0, self.within

    @property
    def icc(self) -> float:
        return float(divide(self.variances[0], np.sum(self.variances), np.nan))

    @property
    def has_interval(self) -> bool:
        return bool(self.between > 0 and self.within > 0 and self.n0 > 1)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the least and the largest ICC that the test accepts."""
        if not self.has_interval:
            return np.nan, np.nan

        def end(level: float, which: int) -> float:
            crossings = np.flatnonzero(np.diff(below > level))
            if not len(crossings):
                return float(_LOG_PIVOTS[which])
            i = crossings[which]
            return optimize.brentq(lambda x: self._below(x) - level, *_LOG_PIVOTS[i : i + 2])

        below = self._below(_LOG_PIVOTS)
        ratio = self._ratio(np.array([end(1 - alpha / 2, 0), end(alpha / 2, -1)]))
        low, high = np.maximum(ratio / (1 + ratio), min(self.icc, -1))
        return float(low), float(high)

    def _ratio(self, log_pivot: Array) -> Array:
        """Return the γ at which the pivot has this logarithm."""
        return (self.between / self.within / np.exp(log_pivot) - 1) / self.n0

    def _below(self, log_pivot: Array) -> Array:
        """Return the chance of a smaller pivot, were the γ that gives this one true."""
        d, ratio = self.df_between, np.maximum(self._ratio(log_pivot), 0)
        expected = d + ratio * self._trace  # of the sum of squares between, over σ²
        nu = expected**2 / (d + 2 * ratio * self._trace + ratio**2 * self._trace_of_square)
        added = self._kurtosis_of_means(ratio) / nu + self._from_rows(expected)
        log_variance = np.log1p(added / (1 + 2 / nu))
        log_factor = np.multiply.outer(_NODES, np.sqrt(log_variance)) - log_variance / 2
        chances = special.fdtr(nu, self.df_within, np.exp(log_pivot - log_factor))
        return _WEIGHTS @ chances / _WEIGHTS.sum()

    def _kurtosis_of_means(self, ratio: Array) -> Array:
        """Return the largest of three guesses at the excess kurtosis of the clusters' means.

        A few clusters seldom show their own tail, so two guesses come from the rows' skewness s.
        Rare events, counts and costs have skewed cluster effects, the more so the larger ρ is:
        gamma effects would add about 3ρs² to the variance at a small ρ. And effects that are
        added to the rows may be as skewed as these. The constants were set by simulation.
        """
        icc, squared_skew = ratio / (1 + ratio), self._rows[0] ** 2
        reliability = ratio * self.n0 / (1 + ratio * self.n0)
        multiplied = 4 * icc * squared_skew / (1 + 3 * icc)
        added = min(squared_skew, 4) * reliability**2
        return np.maximum(np.maximum(multiplied, added), self._seen_in_means)

    @cached_property
    def _seen_in_means(self) -> float:
        """The third guess: the means' kurtosis, or 4 times their squared skewness, less noise."""
        fit, used = self.fit, self.fit.residual_share > 0
        variance = (1 / fit.size + max(self.variances[0] / self.within, 0)) * fit.residual_share
        z, m = fit.residual[0, used] / np.sqrt(variance[used]), used.sum()
        z /= np.sqrt(np.mean(z**2))
        # Each residual mixes in other clusters' effects, which hides some of their skew.
        by_skew = 4 * (np.mean(z**3) ** 2 - 6 / (m + 6)) * (m / self.df_between) ** 2
        return float(max(by_skew, np.mean(z**4) - 3 - np.sqrt(24 / (m + 15)), 0))

    def _from_rows(self, expected: Array) -> Array:
        """Return what the rows' excess kurtosis κ adds to the pivot's variance: κ Σ_j n_j c_j².

        c_j is the weight of a row's square in MSB over its mean, less that in MSW over its mean.
        """
        n, m = self.fit.size, self.fit.n_clusters
        within = 1 / (n.sum() - m)
        both = self.df_between / m / expected + within  # c_j = both / n_j - within
        squares = both**2 * np.sum(1 / n) - 2 * both * within * m + within**2 * n.sum()
        return max(self._rows[1], 0) * np.maximum(squares, 0)

    @cached_property
    def _rows(self) -> tuple[float, float]:
        return residual_moments(self.fit)
