"""Arm means, effect sizes, the design effect and the intraclass correlation (RCT-YES 5k, 7.14)."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._linalg import divide
from clusterrct._typing import Array
from clusterrct.errors import DesignError
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._procedure import Analysis, Procedure
from clusterrct.inference._tables import effects_table
from clusterrct.inputs._labels import Levels
from clusterrct.inputs._sample import Sample, Units
from clusterrct.inputs._terms import POOLED
from clusterrct.trial import Trial


def arm_means(sample: Sample, estimand: str) -> Array:
    """Return each arm's unadjusted mean, weighting the blocks as the effect does."""
    return trial_arm_means(Trial.from_sample(sample.without_covariates(), estimand))


def trial_arm_means(trial: Trial) -> Array:
    """The same from cluster-level sums, with no pass over the rows."""
    trial = _outcome_means(trial)
    fit = LeastSquaresFit(trial, trial.arm[None])
    cells = fit.cells
    control = fit.cell_coef[0, : cells.n_groups].reshape(cells.n_blocks, -1)[:, 0] @ cells.share
    return trial.centre[-1] + control + np.append(0, fit.ate[0])


def _outcome_means(trial: Trial) -> Trial:
    model = trial.model
    bare = replace(model, covariates=[], slopes=[], base=model.base[:0], by_arm=model.by_arm[:0])
    return replace(trial, model=bare, mean=trial.mean[-1:], centre=trial.centre[-1:], within=None)


def standard_deviations(sample: Sample) -> tuple[Array, Array]:
    """Return the standard deviation of the rows in each arm, with the user's weights, and n."""
    arm, outcome = sample.units.per_row(sample.units.arms.codes), sample.outcome - sample.outcome[0]
    weight = np.ones(len(arm)) if sample.weights is None else sample.weights
    count, total = np.bincount(arm), np.bincount(arm, weight)
    deviation = outcome - (np.bincount(arm, weight * outcome) / total)[arm]
    variance = np.bincount(arm, weight * deviation**2) / total * divide(count, count - 1, np.nan)
    return np.sqrt(variance), count


def effect_size(analysis: Analysis, sd: Any) -> pd.DataFrame:
    if sd is None:
        sd = standard_deviations(analysis.sample)[0][0]
        if not sd > 0:
            raise DesignError("The outcome does not vary in the control arm. Give a scale as sd=.")
    elif not (isinstance(sd, numbers.Real) and 0 < float(sd) < np.inf):
        raise DesignError(f"sd is a positive number, not {sd!r}.")
    estimate, std_err, df = analysis.effects
    return effects_table((estimate / sd, std_err / sd, df), analysis.arms.copy())


def design_effect(analysis: Analysis) -> float:
    """Divide (7.12) by (5.10): the variance as randomized, over that had rows been randomized."""
    sample, units = analysis.sample.without_covariates().with_form(POOLED), analysis.sample.units
    if units.clusters is None:
        return 1.0
    rows = Units(None, Levels(units.per_row(units.arms.codes), units.arms.labels), None, None)
    clustered = Procedure(analysis.procedure.estimand, cov_type="design_fp").run(sample)
    independent = Procedure(cov_type="design_fp").run(replace(sample, units=rows))
    variances = [(one.effects[1] ** 2).sum() for one in (clustered, independent)]
    return float(divide(variances[0], variances[1], np.nan))


def icc(analysis: Analysis, effect: float | None = None) -> float:
    """Solve design effect = 1 + icc (mean size - 1); pass the design effect if it is at hand."""
    mean_size = len(analysis.sample.outcome) / analysis.trial.n_clusters
    if mean_size == 1:
        return np.nan
    return ((design_effect(analysis) if effect is None else effect) - 1) / (mean_size - 1)
