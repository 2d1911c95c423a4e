"""Each arm's adjusted mean μ_t, and the error of a smooth function of these means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array, Smooth
from clusterrct.design._model import SATURATED
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._strata_adjusted import StrataAdjustedFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._effects import Effects
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._wald import delta
from clusterrct.pipeline import Estimate


def adjusted_means(est: Estimate) -> Array:
    """Return the weighted mean prediction under each arm; their differences are the effects."""
    fit, sums = est.fit, est.fit.sums
    if isinstance(fit, LeastSquaresFit):
        control = fit.estimate(fit.mean_contrasts)[0, 0]
    elif isinstance(fit, StrataAdjustedFit):
        control = -_scaled(fit, np.arange(sums.n_arms) == 0).ate[0, 0]
    else:  # in pairs, an arm's residuals average to minus its adjustment
        adjusted = sums.centre[-1] + sums.mean[-1] + fit.residual[0]
        control = np.average(adjusted, weights=fit.weight * (sums.arm == 0))
    return control + np.append(0, est.effects.value)


def arm_means(est: Estimate) -> Effects:
    means, fit = adjusted_means(est), est.fit
    index = est.sums.design.arms.index(est.sums.roles.treatment)
    if not (isinstance(fit, StrataAdjustedFit) or samples_blocks(est)):
        found = Quantities(est, fit.mean_contrasts, known=means)
        return Effects.judged(found, index, "the mean of the arm")
    each = {}
    for arm, only in enumerate(np.eye(len(means))):
        alone = _scaled(fit, only, means)
        contrast = alone.effects[[max(arm - 1, 0)]].combined(np.eye(1) * (1 if arm else -1))
        each[arm] = Effects.of(Quantities(est, contrast, alone, means[[arm]]), index[[arm]])
    return replace(Effects.stack(each), index=index)


def on_scale(est: Estimate, means: Array, link: Smooth) -> Quantities:
    """Return g(μ_t) - g(μ_0) for a function g of each mean.

    By the delta method its error is that of the contrast g'(μ_t) μ_t - g'(μ_0) μ_0. A sandwich
    takes that contrast as it is. A type that compares arms within blocks, as in pairs, may have
    no variance for one arm's mean; it is applied to the effect on g'(μ_t) (y - μ_t) instead.
    """

    def against_control(mu: Array) -> Array:
        return link(mu[..., 1:]) - link(mu[..., :1])

    fit = est.fit
    if isinstance(fit, LeastSquaresFit):
        takes_contrast = est.cov._includes_slope_error or fit.cells.additive
    else:
        takes_contrast = not isinstance(fit, StrataAdjustedFit)
    if takes_contrast or est.spec.family:
        found = Quantities(est, fit.mean_contrasts, known=means).transform(against_control)
        if est.spec.family or not np.isnan(found.std_err).any():
            return found
    slope = np.diag(delta(link, means)[1])
    scaled = _scaled(fit, slope / slope[0], means)
    contrasts = scaled.effects.combined(slope[0] * np.eye(len(means) - 1))
    return Quantities(est, contrasts, scaled, against_control(means))


def samples_blocks(est: Estimate) -> bool:
    """Tell whether the blocks, or their sizes, are random, which moves an arm's mean too."""
    sampled = est.cov_type == "design_sp" and est.cov.options["parameter"] != "CATE"
    return est.sums.model.form == SATURATED and (sampled or est.cov_type == "stratified")


def _scaled(fit: Fit, factor: Array, means: Array | None = None) -> Fit:
    """Fit the outcome factor_t (y - μ_t), with y net of the covariates, from cluster sums."""
    sums, arm = fit.sums, fit.sums.arm
    if not isinstance(fit, LeastSquaresFit):
        # Each cell has its own slopes, and the variance allows for μ_t times the cluster's size.
        outcome = sums.centre[-1] + sums.mean[-1]
        return type(fit)(sums.shifted((factor[arm] - 1) * outcome), fit.arm)
    assert means is not None
    fitted = fit.cell_coef[0, fit.cells.group[0]]
    if fit.cells.additive:
        fitted = fitted + np.append(0, fit.ate[0])[arm]
    net = sums.centre[-1] + fitted + fit.residual[0]
    shifted = sums.shifted(factor[arm] * (net - means[arm]) - net)
    scaled = type(fit)(shifted, fit.arm, slopes=fit.slopes, slope_share=fit.slope_share)
    scaled.peers = [scaled] if fit.peers else []
    return scaled
