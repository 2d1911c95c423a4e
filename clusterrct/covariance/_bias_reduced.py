"""CR2 and CR3 (Bell and McCaffrey; Pustejovsky and Tipton), with an identity working model.

The textbook formulas are applied to a few pseudo-rows of each cluster, in coordinates in which
the bread is the identity. Column 0 of the design is the cluster's own absorbed group. The plain
twin is ``Regression.sandwich`` in tests/dense.py.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from clusterrct import _limits
from clusterrct._linalg import diagonal, divide, gram, matrix_power, spread, transpose
from clusterrct._typing import Array
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._sandwich import Sandwich
from clusterrct.covariance._satterthwaite import Vectors, satterthwaite_df, wishart_df
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note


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
    def omega(self) -> tuple[Array, Array]:
        """Ω = X'W²X: its column for each cluster's own group, and its corner of dense columns."""
        cells, wx = self.fit.cells, self.wx
        own = cells.sums(np.einsum("djr,djrc->dcj", wx[..., 0], wx))
        stacked = wx.reshape(len(wx), -1, wx.shape[-1])[..., 1:]
        return transpose(spread(own, cells.group[:, None]))[..., None], gram(transpose(stacked))

    def half_omega(self, a: Array) -> Array:
        """Return Ta for (assignments, clusters, columns, any) vectors, where T + T' = Ω.

        T has all of Ω's border below the diagonal, so that Ta too is zero for other groups.
        """
        own, corner = self.omega
        result = own * a[:, :, :1]
        result[:, :, 0] /= 2
        result[:, :, 1:] += corner[:, None] @ a[:, :, 1:] / 2
        return result

    def views(self, contrasts: Contrasts) -> Array:
        """Return Mc as each cluster sees it: (assignments, clusters, columns, contrasts)."""
        on_groups, on_dense = self.fit.loadings(contrasts)
        views = np.empty((*self.x.shape[:2], self.x.shape[3], len(contrasts)))
        views[:, :, 0] = transpose(self.fit.cells.own(on_groups) / self.group_root[:, None])
        views[:, :, 1:] = transpose(on_dense)[:, None]
        return views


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
        return (ones * (adjusted @ clusters.views(fit.effects)))[0].sum(axis=1).T

    def _vectors(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Vectors:
        clusters, adjusted = self._adjusted(fit)
        g = adjusted @ clusters.views(contrasts)
        a = transpose(clusters.x) @ g
        u = clusters.half_omega(a) - transpose(clusters.wx) @ g
        return Vectors(*(np.ascontiguousarray(part.swapaxes(1, 3)) for part in (g, a, u)))

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        _limits.require(
            len(contrasts) * self._footprint(fit),
            _limits.SATTERTHWAITE_TERMS,
            f"The degrees of freedom of {len(contrasts):,} quantities need {{}} terms",
            'Use ate, bse or summary(), ask for a few with t_test(), or use cov_type="design".',
        )
        step = max(1, 2_000_000 // (len(fit.arm) * self._footprint(fit)))
        parts = (contrasts[i : i + step] for i in range(0, len(contrasts), step))
        return np.hstack([satterthwaite_df(fit.cells, self._vectors(fit, part)) for part in parts])

    def _joint(self, fit: Fit, contrasts: Contrasts) -> tuple[float, float]:
        assert isinstance(fit, LeastSquaresFit)
        _limits.require(
            len(contrasts) ** 2 * self._footprint(fit),
            _limits.SATTERTHWAITE_TERMS,
            f"The HTZ test of {len(contrasts):,} restrictions needs {{}} terms",
            'Test fewer at once, or use cov_type="design".',
        )
        eta = wishart_df(fit.cells, self._vectors(fit, contrasts))
        df = eta - len(contrasts) + 1  # HTZ: F·df/η has the F distribution with q and df
        return df / eta, df

    def _footprint(self, fit: Fit) -> int:
        sums = fit.sums
        width = fit.n_slopes + sums.n_arms + 1
        return sums.n_clusters * (width + (0 if sums.within is None else 2 * len(sums.mean))) ** 2

    def check(self, fit: LeastSquaresFit) -> list[Note]:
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
        half = x @ clusters.half_omega(transpose(x)) - hat  # with its transpose, HH' - H - H'
        return matrix_power(np.eye(x.shape[2]) + half + transpose(half), -0.5) @ wx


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
