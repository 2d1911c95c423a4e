"""The covariance for a few large strata (Bugni, Canay, Shaikh and Tabord-Meehan)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import ByUnit
from clusterrct.covariance._checks import check_residuals, single_cells
from clusterrct.covariance._expected_size import Noise
from clusterrct.covariance._pairs import scaled_residuals
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._slopes import WithSlopes
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _first_few, _unknown, refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._registry import REGRESSIONS
from clusterrct.estimators._strata_adjusted import StrataAdjustedFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import divide, gram, spread, transpose

_Fit = LeastSquaresFit | StrataAdjustedFit


@built_in("stratified")
class Stratified(WithSlopes[_Fit]):
    """Bugni et al. (23) to (25), with variances taken within cells; appendix A.4 when adjusted."""

    options: Mapping[str, Any] = {"pi": None, "tau": 0, **WithSlopes.options}
    formulas: ClassVar[tuple[str, ...]] = (POOLED, SATURATED)
    estimators: ClassVar[tuple[str, ...]] = (*REGRESSIONS, "strata_adjusted")
    _serves_glm = False
    needs_block = True
    use_t = False

    def _bind(self, sample: Sample) -> None:
        arms, blocks = sample.design.arms.labels, sample.design.blocks
        assert blocks is not None
        pi, tau = self.options["pi"], self.options["tau"]
        self._pi = None if pi is None else _read_pi(pi, arms)
        self._bernoulli = isinstance(tau, str)
        if self._bernoulli and tau != "bernoulli":
            raise _unknown("tau", tau, ["bernoulli"])
        self._tau = _one_each(0 if self._bernoulli else tau, blocks.labels, "tau", "stratum")
        if not ((self._tau >= 0) & (self._tau <= 0.25)).all():
            raise DesignError("tau lies between 0 (balanced strata) and π(1 - π) (coin flips).")
        if len(arms) > 2 and self._tau.any():
            raise DesignError('With three or more arms, tau is 0 or "bernoulli".')

    def _own(self, fit: _Fit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        if isinstance(fit, StrataAdjustedFit):
            middle = (gram(fit.within_strata) + gram(fit.between_strata)) / fit.n_clusters**2
            return _quadratic.quadratic(contrasts.ate, middle, only_diagonal)
        if fit.sums.model.form == POOLED:
            return _quadratic.quadratic(fit.on_arms(contrasts), self._pooled(fit), only_diagonal)
        cells, between = fit.cells, _between(fit, fit.block_effects)
        meat = _quadratic.Meat.of(cells.group, cells.n_groups, fit.group_scores, between)
        result = meat.form((cells.expand(contrasts), contrasts.ate[None]), only_diagonal)
        return _quadratic.blank(result, contrasts.touch(single_cells(fit)), only_diagonal)

    def _moments(self, fit: Fit, residual: Array) -> tuple[Array, Array, Array, Array]:
        """Return p_b, π_t, the cell means of Ŷ, and Ŷ less its cell's mean."""
        scaled, counts = scaled_residuals(fit, residual), fit.counts
        sums = fit.sums
        share = counts.sum(axis=2, keepdims=True) / sums.n_units
        pi = counts.sum(axis=1, keepdims=True) / sums.n_units if self._pi is None else self._pi
        mean = divide(fit.cell_sums(scaled), counts, np.nan)
        net = sums.each(scaled) - spread(mean.reshape(len(mean), -1), fit.cell)
        return share, pi, mean, sums.together(net)

    def _pooled(self, fit: Fit) -> Array:
        """Return the covariance of the arm means."""
        share, pi, mean, net = self._moments(fit, fit.residual)
        own = divide(fit.cell_sums(net**2), fit.counts) / pi
        if self._bernoulli:
            # With two arms, τ = π(1 - π) added to the between-strata term gives just this.
            own, between = own + mean**2 / pi, np.zeros(1)
        else:
            signed = mean / pi * np.where(np.arange(fit.sums.n_arms) == 0, -1, 1)
            between = transpose(share * mean) @ mean
            between += transpose(share * self._tau[:, None] * signed) @ signed
        within = (share * own).sum(axis=1)[..., None] * np.eye(fit.sums.n_arms)
        return (within + between) / fit.sums.n_units

    def df(self, fit: _Fit, contrasts: Contrasts) -> Array:
        v = fit.cluster_covariates * fit.slope_share
        return (fit.sums.n_units - fit.sums.n_arms * fit.sums.n_blocks - v)[:, None]

    def _effect_terms(self, fit: _Fit) -> ByUnit | None:
        if isinstance(fit, StrataAdjustedFit) or self._bernoulli:
            return None
        if fit.sums.model.form == SATURATED:
            return {"cluster": _saturated_terms(fit, fit.scored, fit.block_effects)[0]}
        within, between = self._pooled_terms(fit, fit.residual)
        return {"cluster": within[0], "block": between[0]}

    def _pooled_terms(self, fit: Fit, residual: Array) -> tuple[Array, Array]:
        """Return the clusters' and the strata's terms, whose squares sum to the variance."""
        share, pi, mean, net = self._moments(fit, residual)
        on_arms, root = fit.on_arms(fit.effects), np.sqrt(share[0] / fit.sums.n_units)
        scale = (root / np.sqrt(pi * fit.counts)).reshape(-1)[fit.cell[0]]
        return on_arms[:, fit.arm[0]] * (net * scale)[:, None], on_arms @ transpose(root * mean)

    def _null_terms(self, fit: _Fit, noise: Noise) -> Array:
        if noise.fit.sums.model.form == SATURATED:
            return _saturated_terms(noise.fit, noise.residual, noise.block_effects)
        if self._bernoulli:
            return noise.fit.mean_weights(fit.effects) * noise.residual[:, None]
        return np.dstack(self._pooled_terms(fit, noise.residual))

    def check(self, fit: _Fit) -> list[Note]:
        sums, counts = fit.sums, fit.counts[0]
        if (counts == 0).any():
            raise refusal(
                "incomplete_blocks",
                'cov_type="stratified" needs every arm in every stratum, unlike {strata}.',
                "Leave these out with subset=, or write 'T*block', which drops them.",
                strata=fit.name_blocks((counts == 0).any(axis=1), "{}", "some strata"),
            )
        if (counts == 1).all(axis=0).any():
            raise refusal(
                "all_cells_single",
                'An arm has a single {unit} in every stratum, too few for cov_type="stratified".',
                'Use cov_type="matched_pair" with \'y ~ T\', or "design".',
                unit=sums.unit,
            )
        warnings = check_residuals(fit) if isinstance(fit, LeastSquaresFit) else []
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / sums.n_units
        pooled = isinstance(fit, LeastSquaresFit) and sums.model.form == POOLED
        if pooled and not (self._bernoulli or self._tau.any()) and abs(counts - expected).max() > 1:
            text = (
                "This variance takes the arms as balanced within every stratum, which they are not "
                "in these rows (as in a subgroup of clusters), so it can be far too small."
            )
            crossed = f"{sums.roles.treatment}*{sums.roles.block}"
            warnings.append(Note("unbalanced_strata", text, "Write '{crossed}'.", crossed=crossed))
        if np.mean(counts < 5) > 0.5:
            text = (
                "Most cells hold fewer than five {unit}s, but this variance is for large strata "
                "and is too small here."
            )
            advice = (
                'Use cov_type="design" or randomization_test(). With unequal weights, prefer '
                'cov_type="design_robust".'
            )
            warnings.append(Note("small_strata", text, advice, unit=sums.unit))
        return warnings


def _between(fit: LeastSquaresFit, block_effects: Array) -> Array:
    """Each cluster's share of the error that comes from sampling the strata's sizes."""
    deviation = block_effects - (block_effects @ fit.cells.share)[..., None]
    return deviation[..., fit.block] * fit.sums.apart(fit.weight) / fit.weight.sum()


def _saturated_terms(fit: LeastSquaresFit, residual: Array, block_effects: Array) -> Array:
    own = fit.cells.own(fit.cells.ate_weights()) * fit.weight * residual[:, None]
    return own + _between(fit, block_effects)


def _one_each(value: object, labels: list[Hashable], name: str, group: str) -> Array:
    """Read a number, a sequence in the order of the labels, or a mapping from them."""
    if isinstance(value, (Mapping, pd.Series)):
        given = dict(value.items())
        if absent := [label for label in labels if label not in given]:
            which = Masked(f"the {group} {_first_few(absent)}", f"some {group}")
            raise refusal(
                "wrong_option", "{name} has no value for {which}.", name=name, which=which
            )
        value = [given[label] for label in labels]
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), len(labels))
    except (TypeError, ValueError):
        text = "{name} is a number, or a dict with one for each {group}{which}."
        which = Masked(f": {_first_few(labels)}")
        raise refusal("wrong_option", text, name=name, group=group, which=which) from None


def _read_pi(pi: object, arms: list[Hashable]) -> Array:
    if len(arms) == 2 and isinstance(pi, float):
        pi = [1 - pi, pi]
    shares = _one_each(pi, arms, "pi", "arm")
    if not (shares > 0).all() or abs(shares.sum() - 1) > 1e-6:
        raise DesignError(
            "pi is the share assigned to treatment, between 0 and 1; or a dict with the share of "
            "each arm, summing to 1."
        )
    return shares
