"""The restricted wild cluster bootstrap-t (Cameron, Gelbach and Miller)."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Literal

import numpy as np

from clusterrct._typing import Alternative, Array, Seed
from clusterrct.covariance._changing import check_lone_cells
from clusterrct.covariance._checks import check_residuals
from clusterrct.covariance._groups import Groups
from clusterrct.covariance._sandwich import small_sample_factor
from clusterrct.design._assignment import Draws
from clusterrct.errors import DesignError, _check_choice, refusal
from clusterrct.estimators._hajek import HajekFit
from clusterrct.estimators._registry import REGRESSIONS
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._contributions import Ids
from clusterrct.inference._resampling import ResamplingTest
from clusterrct.inference._target import Coefficient, Target
from clusterrct.notes import Note
from clusterrct.numerics._linalg import spread, zero_below
from clusterrct.pipeline import ROUNDING, Estimate

BootstrapWeights = Literal["rademacher", "webb"]
_WEBB = np.sqrt([0.5, 1.0, 1.5])
_SUPPORT = {"rademacher": np.array([1.0, -1.0]), "webb": np.concatenate([_WEBB, -_WEBB])}


def _weights(support: Array, units: int, number: Array, rng: np.random.Generator | None) -> Array:
    """Give each unit one of these equally likely values: a digit of the number, or at random."""
    base = len(support)
    if rng is None:
        return support[number[:, None] // base ** np.arange(units) % base]
    return support[(rng.random((len(number), units)) * base).astype(np.intp)]


def wild_draws(weights: str, n_units: int, reps: int, seed: Seed) -> Draws:
    support = _SUPPORT[weights]
    return Draws(partial(_weights, support, n_units), len(support) ** min(n_units, 64), reps, seed)


class WildBootstrap(ResamplingTest):
    """Rebuild outcomes from the fit under the null, and studentize each refit by CR1.

    Both are linear in the clusters' scores, so a draw never touches the rows. If the errors are
    clustered on groups, all the clusters of a group share one weight.
    """

    label = "Wild bootstrap"

    def __init__(
        self,
        est: Estimate,
        reps: int,
        seed: Seed,
        null: float,
        alternative: Alternative,
        arm: Hashable,
        weights: BootstrapWeights,
        term: Coefficient | None = None,
    ) -> None:
        fit, target = est.fit, Target(est, arm, term)
        _check_choice("bootstrap weights", str(weights).lower(), _SUPPORT)
        if isinstance(fit, HajekFit):
            text = 'The wild bootstrap would ignore the blocks, which estimator="hajek" keeps out '
            text += "of the regression."
            advice = "Use randomization_test(), or fit 'T + block' with estimator=\"wls\"."
            raise refusal("no_bootstrap", text, advice)
        if not isinstance(fit, LeastSquaresFit):
            text = "The wild bootstrap is for regressions: estimator={names}."
            advice = "Use randomization_test(), which serves every estimator."
            raise refusal("no_bootstrap", text, advice, names=", ".join(REGRESSIONS))
        try:
            if est.sums.design.panel is None:
                notes = check_residuals(fit)
            else:  # without the advice, which is on the covariance type
                notes = [Note(n.code, n.statement, **n.fields) for n in check_lone_cells(fit, None)]
        except DesignError as error:
            text = "The wild bootstrap needs residuals in every arm, and this formula leaves none."
            advice = "Write 'T + block', or use randomization_test()."
            raise refusal("no_bootstrap_residuals", text, advice) from error
        self.groups = groups = est.cov._groups or Groups.over_time(est.sample)
        n_units = fit.n_clusters if groups is None else len(groups)
        if fit.cells.additive and n_units == fit.n_clusters < min(30, 2 * fit.cells.size):
            text = "With an effect for each of so few pairs, the wild bootstrap rejects too often."
            advice = 'Use randomization_test(), or cov_type="CR2".'
            notes.append(Note("bootstrap_few_pairs", text, advice))
        draws = wild_draws(str(weights).lower(), n_units, reps, seed)
        draws.mirrored, draws.notes = draws.exact, notes
        super().__init__(est, target, draws, null, alternative)
        self.fit, self.unchanged = fit, np.ones(n_units)
        self.weight = fit.cells.weight.ravel()  # in the regression
        self.footprint = 3 * fit.n_clusters

        # The estimate is the weighted sum of outcomes times r, a combination of the regressors.
        on_groups, on_dense = fit.loadings(target.contrast)
        self.on_cell, self.on_dense = fit.cells.own(on_groups)[0, 0], on_dense[0, 0]
        mean = self.on_cell + self.on_dense @ fit.dense[0]
        loading = self.on_dense @ fit.within_loadings[:, :, :-1]
        self.r_scores = self.weight * mean, fit.dense_products(mean[None], loading)[0]
        self.r_squares = self.on_cell**2 @ self.weight + self.on_dense @ self.on_dense

    @property
    def ids(self) -> Ids:
        """The ids of the units that each get a weight."""
        units = self.groups or self.est.sample.design.clusters
        return self.est.sample.row_ids() if units is None else units.labels

    def under(self, null: float) -> Callable[[Array], tuple[Array, Array]]:
        fit, (r_group, r_dense) = self.fit, self.r_scores
        pull = (self.estimate - null) / self.r_squares  # the null adds pull * r to the residuals
        on_group = self.weight * fit.residual[0] + pull * r_group
        on_dense = fit.dense_scores[0] + pull * r_dense
        share = self.on_cell * on_group + self.on_dense @ on_dense
        factor, floor = small_sample_factor(fit, len(self.unchanged)), ROUNDING * self.step

        def refit(multiplier: Array) -> tuple[Array, Array]:
            if self.groups is not None:
                multiplier = multiplier[:, self.groups.codes]
            group_shift = fit.cells.sums(multiplier * on_group) / fit.cells.group_weight
            absorbed = (
                spread(group_shift, fit.cells.group) * r_group + multiplier @ on_dense.T @ r_dense
            )
            scores = multiplier * share - absorbed
            scores = scores if self.groups is None else self.groups.sums(scores)
            variance = factor * (scores**2).sum(axis=1)
            return zero_below(multiplier @ share, floor), zero_below(np.sqrt(variance), floor)

        return refit
