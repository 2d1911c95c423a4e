"""Effects within subgroups, and the test that they are equal (RCT-YES 7.23, 8.11 and 5.35)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clusterrct import _limits
from clusterrct._display import Printable
from clusterrct._typing import Array
from clusterrct.analysis import _joint
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._fit import Contrasts, Fit, apply
from clusterrct.estimators._registry import get_estimator
from clusterrct.estimators._wls import LeastSquaresFit, Moments, Slopes
from clusterrct.inference._procedure import Analysis, Procedure
from clusterrct.inference._tables import hotelling, wald_statistic
from clusterrct.inputs._labels import identify_known
from clusterrct.inputs._sample import Sample
from clusterrct.trial import Trial


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupResults(Printable):
    """Effects within the levels of a variable; returned by `ClusterResults.subgroups`.

    Attributes
    ----------
    effects : DataFrame
        An effects table indexed by level, and by arm too when there are several.
    statistic, df, pvalue : float
        The chi-squared test that the effect is the same at every level.
    small_sample_pvalue : float
        The same statistic referred to Hotelling's T², with the levels' fewest degrees of
        freedom. Prefer it with few clusters, where the chi-squared test rejects too often.
    notes : list of str
        Rows, blocks and levels that were left out, and other warnings.
    """

    effects: pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    small_sample_pvalue: float
    notes: list[str]

    def _parts(self) -> list[Any]:
        test = f"chi2({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        if self.small_sample_pvalue != self.pvalue:
            test += f" (small-sample p = {self.small_sample_pvalue:.4f})"
        title = f"Effects by {self.effects.index.names[0]}"
        return [title, self.effects, f"Test of equal effects: {test}.", *self.notes]


def subgroups(analysis: Analysis, column: Any, covariance: bool, alpha: float) -> SubgroupResults:
    name, samples, notes = split(analysis.sample, column)
    fitted = fit_subgroups(analysis, name, samples, notes)
    labels = list(samples)
    effects, matrix = subgroup_covariance(list(fitted.values()))
    width, n_fitted = len(analysis.arms), len(fitted)
    if not covariance:
        matrix = matrix * np.kron(np.eye(n_fitted), np.ones((width, width)))
    statistic, df, pvalue = equality_test(effects[0], matrix, width)
    if n_fitted > 1 and np.isnan(statistic):
        notes.append(f"There are too few units to test that the effects by {name} are equal.")
    every = np.full((3, len(labels) * width), np.nan)
    every[:, np.repeat([label in fitted for label in labels], width)] = effects
    table = _joint.table_by(labels, name, analysis.arms, every, alpha)
    spare = effects[2].min()
    cautious = pvalue if np.isinf(spare) else hotelling(statistic, df, spare)[2]
    return SubgroupResults(table, statistic, df, pvalue, cautious, notes)


def split(sample: Sample, column: Any) -> tuple[str, dict[Any, Sample | DesignError], list[str]]:
    """Return the variable's name, each level's sample or why it has none, and notes."""
    values, notes = sample.column(column, "subgroup"), []
    levels = identify_known(values, "subgroup")
    if values.missing is not None:
        notes.append(f"Left out {_count(values.missing.sum(), 'row')} with no {values.name!r}.")
    if len(levels) < 2:
        raise DesignError(f"The subgroup variable {values.name!r} needs two or more levels.")
    remedy = "Group its values first, for example with pd.qcut."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{values.name!r} has {{}} levels", remedy)
    samples: dict[Any, Sample | DesignError] = {}
    for code, label in enumerate(levels.labels):
        try:
            samples[label] = sample.take(levels.codes == code)
        except DesignError as error:
            samples[label] = error
    return values.name, samples, notes


def fit_subgroups(
    analysis: Analysis, name: str, samples: dict[Any, Sample | DesignError], notes: list[str]
) -> dict[Any, Analysis]:
    """Analyse each level, with weights rebuilt within it; say in ``notes`` which failed."""
    usable = {label: s for label, s in samples.items() if isinstance(s, Sample)}
    found = samples | fit_each(analysis.procedure, usable)
    fitted = {}
    for label, one in found.items():
        if not isinstance(one, Analysis):
            notes.append(f"No estimate for {name} = {label}. {one}")
            continue
        fitted[label], texts = one, one.sample.warnings + one.cov_warnings
        notes += [f"For {name} = {label}: {t}" for t in texts if t not in analysis.cov_warnings]
    if not fitted:
        raise DesignError(f"No level of {name!r} can be analysed. {notes[-1]}")
    return fitted


def fit_each(procedure: Procedure, samples: dict[Any, Sample]) -> dict[Any, Analysis | DesignError]:
    """Return each sample's analysis with slopes common to all, or why it has none."""
    estimator = get_estimator(procedure.estimator)
    trials = {label: Trial.from_sample(s, procedure.estimand) for label, s in samples.items()}
    fits: dict[Any, Fit] = {}
    # The other estimators rescale by, or adjust for, the sample's own sizes.
    if trials and estimator.fit is LeastSquaresFit and not estimator.on_totals:
        prepared = [estimator.prepare(trial) for trial in trials.values()]
        fits = dict(zip(trials, _common_slopes(prepared, _n_clusters(samples)), strict=True))
    found: dict[Any, Analysis | DesignError] = {}
    for label, sample in samples.items():
        try:
            found[label] = Analysis(procedure, sample, trials[label], fits.get(label))
        except DesignError as error:
            found[label] = error
    return found


def _n_clusters(samples: dict[Any, Sample]) -> int:
    groups = [sample.units.clusters for sample in samples.values()]
    if groups[0] is None:
        return sum(len(sample.outcome) for sample in samples.values())
    return len(set().union(*(group.labels for group in groups if group is not None)))


def _common_slopes(trials: Sequence[Trial], n_clusters: int) -> list[LeastSquaresFit]:
    moments = [Moments(trial, trial.arm[None]) for trial in trials]
    slopes = Slopes.solve(*moments)
    fits = [
        LeastSquaresFit(trial, trial.arm[None], part, slopes, trial.n_clusters / n_clusters)
        for trial, part in zip(trials, moments, strict=True)
    ]
    for fit in fits:
        fit.peers = fits
    return fits


def subgroup_covariance(analyses: Sequence[Analysis]) -> tuple[Array, Array]:
    """Return the stacked effects, and their covariance from what the units add to each."""
    effects, parts = _joint.stacked_effects(analyses), _joint.own_parts(analyses)
    cross, first = _joint.products(parts, len(analyses)), analyses[0]
    if first.cov._includes_slope_error and first.fit.n_slopes and getattr(first.fit, "peers", []):
        # Each subgroup's effect also moves with the other subgroups' pull on the slopes.
        for i, analysis in enumerate(analyses):
            fit: Any = analysis.fit
            on_slopes = -apply(fit.cells.ate_weights(), fit.imbalance)[0]
            pull = Contrasts(0 * fit.effects.ate, on_slopes)
            others = [other for other in analyses if other is not analysis]
            parts += [(i, o.sample, o.cov._contributions(o.fit, pull)) for o in others]
        own, cross = np.diag(cross), _joint.products(parts, len(analyses))
        effects[1] *= np.sqrt(np.diag(cross) / np.where(own > 0, own, 1))
    return effects, _joint.rescaled(cross, effects[1])


def equality_test(estimate: Array, matrix: Array, width: int) -> tuple[float, int, float]:
    """Equation (5.35) for levels with ``width`` effects each: chi-squared, df and p-value."""
    contrast = np.kron(np.diff(np.eye(len(estimate) // width), axis=0), np.eye(width))
    statistic = np.nan
    if len(contrast):
        statistic = wald_statistic(contrast @ estimate, contrast @ matrix @ contrast.T)
    return statistic, len(contrast), float(special.chdtrc(len(contrast), statistic))
