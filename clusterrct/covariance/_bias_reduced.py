"""CR2 and CR3 (Bell and McCaffrey; Pustejovsky and Tipton), with an identity working model.

The textbook formulas are applied to a few pseudo-rows of each cluster, in coordinates in which
the bread is the identity. Column 0 of the design is the cluster's own absorbed group.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from clusterrct import _limits
from clusterrct._linalg import diagonal, divide, matrix_power, spread, transpose
from clusterrct._typing import Array
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._sandwich import Sandwich
from clusterrct.covariance._satterthwaite import VarianceMoments
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._wls import LeastSquaresFit


class _Clusters:
    """Each cluster's design ``x``, weighted design ``wx`` and residuals ``e``."""

    def __init__(self, fit: LeastSquaresFit) -> None:
        self.fit, within = fit, fit.sums.within
        self.group_root = divide(1.0, np.sqrt(fit.cells.own_group_weight))
        own = np.broadcast_to(self.group_root, fit.residual.shape)
        means = np.concatenate([own[:, None], fit.dense, fit.residual[:, None]], axis=1)
        columns = transpose(means)[:, :, None]
        if within is None:
            rows, weighted = columns, columns * fit.weight[:, None, None]
        else:
            loadings = np.pad(transpose(fit.within_loadings), [(0, 0)] * 3 + [(1, 0)])
            arm = fit.arm if loadings.shape[1] > 1 else np.zeros_like(fit.arm)
            columns = np.concatenate([columns, loadings[np.arange(len(arm))[:, None], arm]], axis=2)
            rows, weighted = (basis @ columns for basis in within.compressed)
        self.x, self.wx, self.e = rows[..., :-1], weighted[..., :-1], rows[..., -1:]

    @cached_property
    def omega(self) -> Array:
        """The part of X'W²X that concerns each cluster."""
        cells, products = self.fit.cells, transpose(self.wx) @ self.wx
        omega = np.empty_like(products)
        omega[:] = products.sum(axis=1, keepdims=True)
        own = spread(cells.sums(transpose(products[..., 0])), cells.group[:, None])
        omega[..., 0] = omega[..., 0, :] = transpose(own)
        return omega


class _BiasReduced(Sandwich):
    _small_sample_joint = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._last: tuple[_Clusters, Array] | None = None

    def _adjust(self, clusters: _Clusters) -> Array:
        """Return A'WX for each cluster, with A the adjustment of its residuals."""
        raise NotImplementedError

    def _adjusted(self, fit: LeastSquaresFit) -> tuple[_Clusters, Array]:
        last = self._last
        if last is None or last[0].fit is not fit:
            clusters = _Clusters(fit)
            last = self._last = clusters, self._adjust(clusters)
        return last

    def _scores(self, fit: LeastSquaresFit) -> tuple[Array, Array]:
        clusters, adjusted = self._adjusted(fit)
        scores = transpose((transpose(adjusted) @ clusters.e)[..., 0])
        return scores[:, 0] * clusters.group_root, scores[:, 1:]

    def _on_residuals(self, fit: LeastSquaresFit) -> Array:
        within, (clusters, adjusted) = fit.sums.within, self._adjusted(fit)
        ones = 1 if within is None else within.compressed[0][..., :1]
        scores, (on_groups, on_dense) = (
            (adjusted * ones).sum(axis=2)[0].T,
            fit.loadings(fit.effects),
        )
        return (fit.cells.own(on_groups) * scores[0] / clusters.group_root + on_dense @ scores[1:])[
            0
        ]

    def _moments(self, fit: LeastSquaresFit) -> VarianceMoments:
        clusters, adjusted = self._adjusted(fit)
        return VarianceMoments(fit, clusters.x, clusters.wx, clusters.omega, adjusted)

    def df(self, fit: Any, contrasts: Any) -> Array:
        _limits.require(
            len(contrasts) * self._footprint(fit),
            _limits.SATTERTHWAITE_TERMS,
            f"The degrees of freedom of {len(contrasts):,} quantities need {{}} terms",
            'Use ate, bse or summary(), ask for a few with t_test(), or use cov_type="design".',
        )
        moments = self._moments(fit)
        step = max(1, 2_000_000 // (len(fit.arm) * self._footprint(fit)))
        starts = range(0, len(contrasts), step)
        return np.hstack([moments.satterthwaite(contrasts[i : i + step]) for i in starts])

    def _joint(self, fit: Any, contrasts: Contrasts) -> tuple[float, float]:
        _limits.require(
            len(contrasts) ** 2 * self._footprint(fit),
            _limits.SATTERTHWAITE_TERMS,
            f"The HTZ test of {len(contrasts):,} restrictions needs {{}} terms",
            'Test fewer at once, or use cov_type="design".',
        )
        nu = self._moments(fit).wishart_df(contrasts)
        df = nu - len(contrasts) + 1
        return df / nu, df

    def _footprint(self, fit: Fit) -> int:
        sums = fit.sums
        width = fit.n_slopes + sums.n_arms + 1
        return sums.n_clusters * (width + (0 if sums.within is None else 2 * len(sums.mean))) ** 2

    def check(self, fit: Any) -> list[str]:
        _limits.require(
            self._footprint(fit),
            _limits.MATRIX_ENTRIES,
            "With this many clusters and covariates, CR2 and CR3 need {} values",
            'Use fewer covariates, or cov_type="design".',
        )
        return super().check(fit)


@built_in("CR2")
class Unbiased(_BiasReduced):
    """A = ((I - H)(I - H)')^(-1/2) on each cluster's rows."""

    def _adjust(self, clusters: _Clusters) -> Array:
        x, wx = clusters.x, clusters.wx
        hat = x @ transpose(wx)
        spread_of_residuals = x @ clusters.omega @ transpose(x) - hat - transpose(hat)
        return matrix_power(np.eye(x.shape[2]) + spread_of_residuals, -0.5) @ wx


@built_in("CR3")
class Jackknife(_BiasReduced):
    """A = (I - H)^(-1) on each cluster's rows, by the Woodbury identity."""

    def _adjust(self, clusters: _Clusters) -> Array:
        leverage = transpose(clusters.x) @ clusters.wx
        remaining = np.eye(leverage.shape[-1]) - leverage
        regular = diagonal(leverage).sum(axis=-1).max() < 0.99  # then no eigenvalue is near 1
        return clusters.wx @ (
            np.linalg.inv(remaining) if regular else matrix_power(remaining, -1.0)
        )
