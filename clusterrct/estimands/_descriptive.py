"""Arm means, effect sizes, the design effect and the intraclass correlation."""

from __future__ import annotations

import numbers
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._averages import needs_people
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
        sums = replace(sums, weight=sums.weight * sums.design.own_inverse_shares)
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


def effect_size(est: Estimate, sd: float | str | None) -> pd.DataFrame:
    pooled, notes = isinstance(sd, str) and sd == "pooled", []
    if sd is None or pooled:
        sample = est.sample.as_measured()
        by_arm, count = standard_deviations(sample)
        scale = hedges_scale(by_arm, count) if pooled else by_arm[0]
        if not np.all(scale > 0):
            text = "The outcome does not vary in the control arm."
            raise refusal("constant_control", text, "Give a scale as sd=.")
        problem = "The effect size is then in standard deviations of the rows, not of people."
        notes = needs_people(sample, problem, "Or give their standard deviation as sd=.")
    elif isinstance(sd, numbers.Real) and 0 < float(sd) < np.inf:
        scale = np.array(float(sd))
    else:
        raise DesignError(f'sd is a positive number or "pooled", not {sd!r}.')
    value, std_err, df = est.effects
    scaled = Effects.of(est).with_errors(std_err / scale, df).noting(notes)
    scaled = replace(scaled, figures=Figures(value / scale, std_err / scale, df))
    return scaled.about("hedges" if pooled else "effect_size").table()


def hedges_scale(sd: Array, count: Array) -> Array:
    """Return s/J for each arm and the control, so that the effect over it is Hedges' g:

    s² = ((n_t - 1) s_t² + (n_0 - 1) s_0²) / ν,     J = 1 - 3 / (4ν - 1),     ν = n_t + n_0 - 2.
    """
    squares, df = (count - 1) * np.nan_to_num(sd) ** 2, count[1:] + count[0] - 2
    return np.sqrt((squares[1:] + squares[0]) / df) / (1 - 3 / (4 * df - 1))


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
    clustered = _finite_variance(sums.arm, (share * deviation) ** 2, np.bincount(sums.arm))
    arm, share, deviation = deviations(sample)
    squares = sample.design.for_one((share * deviation) ** 2)
    by_row = _finite_variance(arm, squares, sample.design.rows_by_arm())
    return float(divide(clustered.sum(), by_row.sum(), np.nan))


def _finite_variance(arm: Array, squares: Array, count: Array) -> Array:
    """Equation (5.10) for each arm, from the squared errors of its ``count`` units in its mean."""
    variance = np.bincount(arm, squares) * divide(count, count - 1, np.nan)
    sd = np.sqrt(count * variance)
    return variance[1:] + variance[0] - (sd[1:] - sd[0]) ** 2 / count.sum()


def rct_yes_icc(est: Estimate, effect: float | None = None) -> float:
    """Solve RCT-YES (7.14), design effect = 1 + icc (mean size - 1), given the effect or not.

    With unequal clusters this also absorbs the spread of their sizes, and so exceeds `anova_icc`.
    """
    sample, n_cells = est.sample, est.sums.n_units
    if sample.timeline is not None:
        n_cells = len(np.unique(sample.timeline.cells(sample.rows)))
    mean_size = sample.design.n_rows / n_cells
    if mean_size == 1:
        return np.nan
    return ((design_effect(est) if effect is None else effect) - 1) / (mean_size - 1)
