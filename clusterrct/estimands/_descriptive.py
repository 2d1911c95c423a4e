"""Arm means, effect sizes, the design effect and the intraclass correlation."""

from __future__ import annotations

import numbers
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE, POOLED, Model
from clusterrct.design._sample import Sample
from clusterrct.design._spread import deviations, standard_deviations
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, refusal
from clusterrct.estimands._icc import _within_periods
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._effects import Effects
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate, Figures


def trial_arm_means(sums: ClusterSums, by_share: bool) -> Array:
    """Return each arm's unadjusted mean, weighting the blocks as the effect does."""
    if by_share:
        sums = replace(sums, weight=sums.weight * sums.design.inverse_shares(sums.arm[None])[0])
    if sums.model.form == ADDITIVE:  # the arms' differences are those of the regression
        fit = LeastSquaresFit(_outcome_means(sums), sums.arm[None])
        control = fit.cell_coef[0, : fit.cells.n_groups] @ fit.cells.share
        return sums.centre[-1] + control + np.append(0, fit.ate[0])
    cell = sums.arm if sums.model.form == POOLED else sums.block * sums.n_arms + sums.arm
    weight, total = (
        np.bincount(cell, values).reshape(-1, sums.n_arms)
        for values in (sums.weight, sums.weight * sums.mean[-1])
    )
    return sums.centre[-1] + weight.sum(axis=1) @ (total / weight) / weight.sum()


def _outcome_means(sums: ClusterSums) -> ClusterSums:
    bare = Model.additive(sums.model.form, [], sums.n_arms)
    return replace(sums, model=bare, mean=sums.mean[-1:], centre=sums.centre[-1:], within=None)


def effect_size(est: Estimate, sd: float | None) -> pd.DataFrame:
    if sd is None:
        sd = standard_deviations(est.sample.as_measured())[0][0]
        if not sd > 0:
            text = "The outcome does not vary in the control arm."
            raise refusal("constant_control", text, "Give a scale as sd=.")
    elif not (isinstance(sd, numbers.Real) and 0 < float(sd) < np.inf):
        raise DesignError(f"sd is a positive number, not {sd!r}.")
    value, std_err, df = est.effects
    scaled = Effects.of(est).with_errors(std_err / sd, df).about("effect_size")
    return replace(scaled, figures=Figures(value / sd, std_err / sd, df)).table()


def design_effect(est: Estimate) -> float:
    """Divide (7.12) by (5.10): the variance as randomized, over that had rows been randomized."""
    if est.sample.timeline is not None:
        return _within_periods(
            est.sample,
            lambda one: _design_effect(one, ClusterSums.from_sample(one, est.spec.estimand)),
        )
    return _design_effect(est.sample, est.sums)


def _design_effect(sample: Sample, sums: ClusterSums) -> float:
    if sample.design.clusters is None:
        return 1.0
    share = sums.weight / np.bincount(sums.arm, sums.weight)[sums.arm]
    deviation = sums.mean[-1] - np.bincount(sums.arm, share * sums.mean[-1])[sums.arm]
    clustered = _finite_variance(sums.arm, share, deviation)
    return float(divide(clustered.sum(), _finite_variance(*deviations(sample)).sum(), np.nan))


def _finite_variance(arm: Array, share: Array, deviation: Array) -> Array:
    """Equation (5.10) for each arm, from each unit's share of its arm's weight."""
    count = np.bincount(arm)
    variance = np.bincount(arm, (share * deviation) ** 2) * divide(count, count - 1, np.nan)
    sd = np.sqrt(count * variance)
    return variance[1:] + variance[0] - (sd[1:] - sd[0]) ** 2 / count.sum()


def rct_yes_icc(est: Estimate, effect: float | None = None) -> float:
    """Solve RCT-YES (7.14), design effect = 1 + icc (mean size - 1), given the effect or not.

    With unequal clusters this also absorbs the spread of their sizes, and so exceeds `anova_icc`.
    """
    sample, n_cells = est.sample, est.sums.n_clusters
    if sample.timeline is not None:
        n_cells = len(np.unique(sample.timeline.cells(sample.rows)))
    mean_size = len(sample.outcome) / n_cells
    if mean_size == 1:
        return np.nan
    return ((design_effect(est) if effect is None else effect) - 1) / (mean_size - 1)
