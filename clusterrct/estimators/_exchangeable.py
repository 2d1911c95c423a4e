"""Generalized least squares with one correlation ρ between any two people of a cluster.

With γ = ρ/(1 - ρ), a cluster of n_j people has the covariance σ²V_j = σ²(I + γ11'). V_j⁻¹ leaves
the deviations from the cluster's mean alone, and gives that mean the weight

    w_j = n_j / (1 + n_j γ).

So each γ is least squares on the same sums. With Z the clusters' indicators, the weighted mean
residuals w_j r_j have the covariance σ²M, where

    M = Z'V⁻¹Z - Z'V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹Z.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import optimize

from clusterrct._typing import Array
from clusterrct.design._sums import ClusterSums
from clusterrct.estimators._wls import CrossProducts, LeastSquaresFit, Slopes
from clusterrct.numerics._linalg import divide, gram

_LARGEST_RATIO = 1e9  # of the variance between clusters to that within
_STEP = 3  # between the ratios at which the equations' signs are taken


class Exchangeable:
    """A formula on unweighted sums, to be fitted at any γ.

    The effects are averaged over blocks and crossed covariates with the clusters' weights in
    ``average_by``, whatever γ is.
    """

    def __init__(self, sums: ClusterSums, average_by: Array | None = None) -> None:
        self.size = sums.weight.astype(float)
        self.sums = sums if average_by is None else replace(sums, weight=average_by).centred()
        self.within = CrossProducts(replace(sums, mean=0 * sums.mean), sums.arm[None])

    def at(self, ratio: float) -> ExchangeableFit:
        return ExchangeableFit(self, ratio)

    @cached_property
    def _ratios(self) -> Array:
        least = 0.03 / self.size.max()
        count = int(np.log(_LARGEST_RATIO / least) / np.log(_STEP)) + 2
        return np.append(0, np.geomspace(least, _LARGEST_RATIO, count))

    def _roots(self, excess: Callable[[ExchangeableFit], float]) -> Iterator[float]:
        """Give in order each γ at which ``excess`` turns positive, and 0 if it starts so."""

        def at(ratio: float) -> float:
            return excess(self.at(ratio))

        if positive := at(0) >= 0:
            yield 0.0
        for low, high in pairwise(self._ratios):
            was_positive, positive = positive, at(high) >= 0
            if positive and not was_positive:
                yield optimize.brentq(at, low, high, xtol=1e-12 * high)

    def by_reml(self) -> ExchangeableFit | None:
        """Take the least of the deviance's local minima; None if it falls without end."""
        if self.at(self._ratios[-1]).deviance_slope < 0:
            return None
        minima = map(self.at, self._roots(lambda fit: fit.deviance_slope))
        return min(minima, key=lambda fit: fit.deviance)

    def by_moments(self) -> ExchangeableFit:
        """Solve Liang and Zeger's equation for ρ. Take the first root from 0, or else an end."""
        roots = self._roots(lambda fit: fit.correlation - fit.residual_correlation)
        return self.at(next(roots, _LARGEST_RATIO))


class ExchangeableFit(LeastSquaresFit):
    """The fit at one ``ratio`` γ; at 0 it is ordinary least squares."""

    def __init__(self, model: Exchangeable, ratio: float) -> None:
        sums, arm = model.sums, model.sums.arm[None]
        self.ratio, self.size = ratio, model.size
        self.precision = self.size / (1 + self.size * ratio)
        between = CrossProducts(replace(sums, weight=self.precision, within=None), arm)
        between.cells.block_weight = np.bincount(between.cells.block, sums.weight)
        between.cells.share = between.cells.block_weight / sums.weight.sum()
        between.within_totals = model.within.within_totals
        super().__init__(sums, arm, between, Slopes.solve(between, model.within))
        to_residual = np.append(-self.slopes.coef[0], 1)
        self.ss_within = max(float(to_residual @ model.within.cross[0] @ to_residual), 0.0)
        self.ss_between = float(self.precision @ self.residual[0] ** 2)

    @property
    def correlation(self) -> float:
        return self.ratio / (1 + self.ratio)

    @property
    def df_resid(self) -> float:
        return float(self.size.sum() - self.rank[0])

    @property
    def varies_between(self) -> bool:
        """Whether the formula leaves a degree of freedom between the clusters."""
        spare = self.n_clusters > self.cells.size + self.cluster_covariates[0]
        return bool(spare and self.residual_share.any())

    @property
    def varies_within(self) -> bool:
        """Whether it leaves one within them."""
        slopes = self.slopes.kept.sum() - self.cluster_covariates[0]
        return bool(self.size.sum() - self.n_clusters > slopes)

    @property
    def variance(self) -> float:
        """σ² = r'V⁻¹r / (N - p)."""
        return (self.ss_between + self.ss_within) / self.df_resid

    @property
    def residual_share(self) -> Array:
        """1 - h_j = M_jj / w_j, which is exactly 0 for a cluster whose mean is fitted exactly."""
        share = 1 - self.leverage[0]
        return np.where(share > 1e-9, share, 0)

    @property
    def trace(self) -> float:
        """tr M."""
        return float(self.precision @ self.residual_share)

    def squares(self, left: Array, right: Array) -> float:
        """Return Σ_jk left_j M_jk² right_k, without forming M.

        M_jk = [j = k] w_j - w_j w_k x_j'x_k, where x_j holds the cluster's `dense` columns, and
        its absorbed group's indicator over the root of that group's weight.
        """
        cells, dense, w = self.cells, self.dense[0], self.precision

        def products(values: Array) -> tuple[Array, Array, Array]:
            """The parts of Σ_j values_j w_j² x_j x_j': groups, groups by dense, and dense."""
            scaled, total = values * w**2, cells.group_weight[0]
            mixed = cells.sums((dense * scaled)[None])[0] / np.sqrt(total)
            return cells.sums(scaled[None])[0] / total, mixed, dense * scaled @ dense.T

        groups, mixed, corner = map(np.vdot, products(left), products(right))
        diagonal = (left * right * w**2) @ (1 - 2 * self.leverage[0])
        return float(diagonal + groups + 2 * mixed + corner)

    @property
    def deviance(self) -> float:
        """-2 log of the restricted likelihood: (N - p) log σ² + log|V| + log|X'V⁻¹X| + constant."""
        slopes = np.diag(self.slopes.root[0])[self.slopes.kept[0]]  # the root is triangular
        arms = np.linalg.slogdet(gram(self.cells.root[0]))[1]
        information = np.log(self.cells.group_weight).sum() - arms - 2 * np.log(slopes).sum()
        spread = np.log1p(self.size * self.ratio).sum()
        return float(self.df_resid * np.log(self.variance) + spread + information)

    @property
    def deviance_slope(self) -> float:
        """Its derivative in γ: tr M - Σ_j (w_j r_j)² / σ²."""
        return self.trace - float(np.sum((self.precision * self.residual) ** 2)) / self.variance

    @property
    def residual_correlation(self) -> float:
        """The mean product of two residuals of one cluster, over the mean squared residual."""
        n, mean = self.size, self.residual[0]
        squares = n @ mean**2 + self.ss_within
        return float((n**2 @ mean**2 - squares) / (n @ (n - 1)) / (squares / n.sum()))

    def model_errors(self) -> tuple[Array, Array]:
        """Return the effects' standard errors if the model is true, and Satterthwaite's df.

        An effect has the variance σ²v, with v = c'(X'V⁻¹X)⁻¹c. It moves by a_j when cluster j's
        outcomes rise by 1, and dv/dγ = Σ_j a_j². With g = (1, d log v/dγ), and half of the matrix
        below the expected information on (log σ², γ),

            df = 1 / g' [[N - p, tr M], [tr M, tr M²]]⁻¹ g.

        These are Kenward and Roger's df. Unlike those from the observed information, they do not
        jump to N - p where γ is 0.
        """
        on_groups, on_dense = self.loadings(self.effects)
        v = on_groups**2 @ (1 / self.cells.group_weight[0]) + (on_dense[0] ** 2).sum(axis=1)
        slope = (self.mean_weights(self.effects)[0] ** 2).sum(axis=1) / v
        ones, share = np.ones(self.n_clusters), self.trace / self.df_resid
        on_ratio = self.squares(ones, ones) - self.trace * share  # what σ² leaves of it
        return np.sqrt(self.variance * v), 1 / (1 / self.df_resid + (slope - share) ** 2 / on_ratio)

    def sandwich_errors(self) -> tuple[Array, Array]:
        """Return the effects' errors by Kauermann and Carroll, and Bell and McCaffrey's df.

        With s_j a cluster's score, the variance is Σ_j s_j² / (1 - h_j). For A diagonal, with
        A_jj = (a_j / w_j)² / (1 - h_j), the df are tr(AM)² / tr(AMAM). A cluster that leaves no
        residual adds the variance that the others' mean square gives it.
        """
        share, w = self.residual_share, self.precision
        scores, a = self.influence(self.effects)[0], self.mean_weights(self.effects)[0]
        lone = (a**2 / w) @ (share == 0) * self.ss_between / share.sum()
        diagonals = divide((a / w) ** 2, share)
        df = [(own @ (w * share)) ** 2 / self.squares(own, own) for own in diagonals]
        return np.sqrt(divide(scores**2, share).sum(axis=1) + lone), np.array(df)
