"""Each arm's adjusted mean μ_t, and the error of a smooth function of these means."""

from __future__ import annotations

from copy import copy

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import SATURATED
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._strata_adjusted import StrataAdjustedFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.pipeline import Estimate, Fitted


def adjusted_means(est: Estimate) -> Array:
    """Return the weighted mean prediction under each arm; their differences are the effects."""
    fit, sums = est.fit, est.fit.sums
    if isinstance(fit, LeastSquaresFit):
        control = fit.estimate(_mean_contrasts(fit)[:1])[0, 0]
    elif isinstance(fit, StrataAdjustedFit):
        control = -_scaled(fit, np.arange(sums.n_arms) == 0).ate[0, 0]
    else:  # in pairs, an arm's residuals average to minus its adjustment
        adjusted = sums.centre[-1] + sums.mean[-1] + fit.residual[0]
        control = np.average(adjusted, weights=fit.weight * (sums.arm == 0))
    return control + np.append(0, est.effects[0])


def with_errors(est: Estimate) -> Array:
    """Return the means, their standard errors and their degrees of freedom: (3, arms)."""
    means, fit = adjusted_means(est), est.fit
    if not (isinstance(fit, StrataAdjustedFit) or _samples_blocks(est)):
        return np.array([means, *_errors(est, fit, _mean_contrasts(fit))])
    errors = []
    for arm, only in enumerate(np.eye(len(means))):
        alone = _scaled(fit, only, means)
        errors.append(_errors(est, alone, alone.effects)[:, max(arm - 1, 0)])
    return np.vstack([means, np.transpose(errors)])


def linearized(est: Estimate, means: Array, values: Array, slope: Array) -> Estimate:
    """Return the estimate whose effects are g(μ_t) - g(μ_0), from g's ``values`` and ``slope``.

    By the delta method its error is that of the contrast g'(μ_t) μ_t - g'(μ_0) μ_0. A sandwich
    takes that contrast as it is. A type that compares arms within blocks, as in pairs, may have
    no variance for one arm's mean; it is applied to the effect on g'(μ_t) (y - μ_t) instead.
    """
    fit, errors = est.fit, np.array(np.nan)
    if isinstance(fit, LeastSquaresFit):
        takes_contrast = est.cov._includes_slope_error or fit.cells.additive
    else:
        takes_contrast = not isinstance(fit, StrataAdjustedFit)
    if takes_contrast:
        gradient = np.diag(slope)[1:] - np.diag(slope)[0]
        contrasts = _mean_contrasts(fit).combined(gradient)
        errors = _errors(est, fit, contrasts)
    if np.isnan(errors).any():
        fit = _scaled(fit, slope / slope[0], means)
        contrasts = fit.effects.combined(slope[0] * np.eye(len(means) - 1))
        errors = _errors(est, fit, fit.effects) * [[slope[0]], [1]]
    result = copy(est)
    result.fit = copy(fit)
    result.fit.effects = contrasts
    result.fitted = Fitted(est.sums, result.fit)
    result.effects = values[1:] - values[0], errors[0], errors[1]
    return result


def _errors(est: Estimate, fit: Fit, contrasts: Contrasts) -> Array:
    """Return the standard errors and degrees of freedom, both NaN where there is no variance."""
    std_err = est.std_err(fit, contrasts)[0]
    unknown = np.isnan(std_err)
    df = np.nan if unknown.all() else est.df(fit, contrasts)[0]
    return np.array([std_err, np.where(unknown, np.nan, df)])


def _samples_blocks(est: Estimate) -> bool:
    """Tell whether the blocks, or their sizes, are random, which moves an arm's mean too."""
    sampled = est.cov_type == "design_sp" and est.cov.options["parameter"] != "CATE"
    return est.sums.model.form == SATURATED and (sampled or est.cov_type == "stratified")


def _mean_contrasts(fit: Fit) -> Contrasts:
    """Write each arm's mean as weights on the cell coefficients."""
    arms = np.eye(fit.sums.n_arms)
    if not isinstance(fit, LeastSquaresFit):
        cells = arms
    elif fit.cells.additive:
        cells = np.hstack([np.tile(fit.cells.share, (len(arms), 1)), arms[:, 1:]])
    else:
        cells = np.kron(fit.cells.share, arms)
    return Contrasts(0 * arms[:, 1:], np.zeros((len(arms), fit.n_slopes)), cells)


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
