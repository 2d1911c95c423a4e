"""The covariance type ``jackknife``, which fits the model again without each unit."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, ByUnit
from clusterrct.covariance._changing import check_conditions
from clusterrct.covariance._expected_size import Noise
from clusterrct.covariance._registry import built_in
from clusterrct.design._model import SATURATED
from clusterrct.errors import refusal
from clusterrct.estimators._deletions import Deletions, small_blocks
from clusterrct.estimators._fit import Coefficients, Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import divide, group_sums, zero_below

_RUN_FLOATS = 4_000_000


class Refits(NamedTuple):
    """The fits of one assignment without each unit."""

    deletions: Deletions
    coefficients: Coefficients
    warnings: list[Note]

    def deviations(self, contrasts: Contrasts) -> Array:
        """Return √(df/m) (t̄ - t_(j)) for each contrast and unit."""
        values, times = self.coefficients.estimate(contrasts), self.deletions.times
        mean = np.average(values, axis=0, weights=times)
        return np.sqrt(self.deletions.df * times / times.sum()) * (mean - values).T


@built_in("jackknife")
class Jackknife(BuiltIn[LeastSquaresFit]):
    """Tukey's V = (m - 1)/m Σ_j (t_(j) - t̄)², on m - 1 degrees of freedom.

    t_(j) is the estimate without unit j, which is a cluster, or a whole block if that has a
    single cluster in an arm. The twin refits with ``subset=`` in tests/covariance.
    """

    estimators: ClassVar[tuple[str, ...]] = ("wls", "means", "hajek", "size_adjusted")
    _blanks_one_cluster_slopes = True
    _serves_changes = True

    def refits(self, fit: LeastSquaresFit) -> list[Refits]:
        return self._once(fit, "refits", lambda: list(map(Refits._make, fit.leave_each_out())))

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        step = max(1, _RUN_FLOATS // fit.arm.size)
        if only_diagonal and len(contrasts) > step:
            runs = (contrasts[start : start + step] for start in range(0, len(contrasts), step))
            return np.hstack([self._covariance(fit, run, True) for run in runs])
        terms = [refits.deviations(contrasts)[None] for refits in self.refits(fit)]
        return np.concatenate([_quadratic.inner(t, t, only_diagonal) for t in terms])

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        return np.array([[refits.deletions.df] for refits in self.refits(fit)])

    def _contributions(self, fit: LeastSquaresFit, contrasts: Contrasts, plain: bool) -> ByUnit:
        refits = self.refits(fit)[0]
        terms = refits.deviations(contrasts)
        if fit.sums.design.panel is not None:
            return {"cluster": terms}
        first = refits.deletions.first
        whole = refits.deletions.whole
        return {
            "cluster": group_sums(terms * ~whole, first, fit.n_clusters),
            "block": group_sums(terms * whole, fit.block[first], fit.sums.n_blocks),
        }

    def _footprint(self, fit: LeastSquaresFit) -> int:
        if (panel := fit.sums.design.panel) is None:
            return super()._footprint(fit)
        width, cells = fit.n_slopes + fit.sums.n_arms, 0 if panel.absorbs else fit.cells.width
        return super()._footprint(fit) + len(panel.clusters) * (2 * width**2 + cells)

    def _share_kept(self, fit: LeastSquaresFit, leverage: Array) -> Array:
        """A cell that is alone in its condition takes its period along, and all its noise."""
        deletions, rest = self.refits(fit)[0].deletions, zero_below(1 - leverage, 1e-9)
        kept = divide(1.0, rest)
        if fit.sums.model.form == SATURATED:
            whole = np.minimum((1 / fit.counts[0]).sum(axis=1), 2)[fit.block]
            kept = np.where(rest > 0, kept, whole)
        return deletions.df / deletions.size * kept

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        if fit.sums.design.panel is not None:
            size, what = 3 * self._footprint(fit), "With this many covariates the jackknife"
            remedy = 'Use fewer, or cov_type="CR1".'
            _limits.require(size, _limits.MATRIX_ENTRIES, what + " needs {} values", remedy)
            check_conditions(fit, bool(np.isnan(self.refits(fit)[0].coefficients.means).any()))
            return self.refits(fit)[0].warnings
        spare = fit.sums.n_units - fit.cells.size - fit.slope_share * fit.cluster_covariates[0]
        fewest = fit.counts[0].sum(axis=0).min()
        too_few = fewest < 2 or spare < (fit.sums.model.form != SATURATED)
        if too_few or np.isnan(self.refits(fit)[0].coefficients.means).any():
            raise refusal(
                "too_few_clusters",
                "There are too few {unit}s to leave one out: each arm needs two, and the model "
                "fewer coefficients between {unit}s than there are {unit}s.",
                "Use fewer covariates, if there are any.",
                unit=fit.sums.unit,
            )
        return self.refits(fit)[0].warnings

    def _compares_blocks(self, fit: LeastSquaresFit) -> bool:
        return bool(small_blocks(fit.counts[0]).any())

    def _surely_holds(self, fit: LeastSquaresFit) -> bool:
        """The check of the size does not cover blocks that are left out whole."""
        return self._compares_blocks(fit)

    def _null_terms(self, fit: LeastSquaresFit, noise: Noise) -> Array:
        """Leaving out a cluster moves the estimate by its score over 1 - leverage."""
        moves = divide(fit.mean_weights(fit.effects)[0], 1 - fit.leverage)
        return np.sqrt(1 - 1 / fit.n_clusters) * moves * noise.residual[:, None]

    def _setting(self, fit: LeastSquaresFit) -> list[str]:
        return [f"one {self.refits(fit)[0].deletions.noun} at a time"]

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        cell, roles = fit.counts.mean(), fit.sums.roles
        note = Note(
            "small_cells",
            "With about {cell:.0f} {unit}s in each arm of a block, the jackknife of this model "
            "errs on the large side.",
            "'{treatment} + {block}' gives a shorter interval.",
            cell=cell,
            unit=fit.sums.unit,
            treatment=roles.treatment,
            block=roles.block,
        )
        by_block = fit.sums.model.form == SATURATED and fit.sums.design.panel is None
        return [note] if by_block and 1 < cell < 5 else []
