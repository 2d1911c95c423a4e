"""Effects within subgroups, and the test that they are equal (RCT-YES 7.23, 8.11 and 5.35)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from clusterrct import pipeline
from clusterrct._display import Printable
from clusterrct._typing import Array
from clusterrct.data._labels import identify_known
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference import _joint
from clusterrct.inference._tests import hotelling, wald_statistic
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.pipeline import Estimate

Parts = dict[Hashable, Sample | DesignError]  # each level's sample, or why it has none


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
        freedom. It is printed first: with few clusters the chi-squared test rejects too often.
    notes : list of str
        Rows, blocks and levels that were left out, and other warnings.
    """

    effects: pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    small_sample_pvalue: float
    notes: list[Note]

    def _parts(self) -> list[str | pd.DataFrame]:
        test = f"chi2({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        if np.isnan(self.statistic):
            test = "none"
        elif np.isnan(self.small_sample_pvalue):
            test = f"too few units for a small-sample p-value (in large samples, {test})"
        elif self.small_sample_pvalue != self.pvalue:
            test = f"small-sample p = {self.small_sample_pvalue:.4f} (in large samples, {test})"
        scale = self.effects.attrs.get("scale")
        what = {"risk": "Ratios", "odds": "Odds ratios"}.get(scale, "Effects")
        on_logs = ["A ratio's standard error and test are those of its logarithm."] * bool(scale)
        title, tested = f"{what} by {self.effects.index.names[0]}", f"Test of equal {what.lower()}"
        return [title, self.effects, *on_logs, f"{tested}: {test}.", *self.notes]


def subgroups(
    est: Estimate, column: str | ArrayLike, covariance: bool, alpha: float
) -> SubgroupResults:
    name, samples, notes = split(est.sample, column)
    fitted = fit_subgroups(est, name, samples, notes)
    return compare(name, list(samples), fitted, notes, covariance, alpha)


def compare(
    name: str,
    labels: list[Hashable],
    fitted: dict[Hashable, Estimate],
    notes: list[Note],
    covariance: bool,
    alpha: float,
) -> SubgroupResults:
    """Tabulate the effects of the levels that were fitted, and test that they are equal."""
    arms = next(iter(fitted.values())).arms
    effects, matrix = subgroup_covariance(list(fitted.values()))
    width, n_fitted = len(arms), len(fitted)
    if not covariance:
        matrix = matrix * np.kron(np.eye(n_fitted), np.ones((width, width)))
    statistic, df, pvalue = equality_test(effects[0], matrix, width)
    if n_fitted > 1 and np.isnan(statistic):
        text = "There are too few units to test that the effects by {name} are equal."
        notes.append(Note("no_subgroup_test", text, name=name))
    every = np.full((3, len(labels) * width), np.nan)
    every[:, np.repeat([label in fitted for label in labels], width)] = effects
    table = _joint.table_by(labels, name, arms, every, alpha)
    cautious = small_sample_pvalue(statistic, df, effects[2])
    return SubgroupResults(table, statistic, df, pvalue, cautious, notes)


def split(sample: Sample, column: str | ArrayLike) -> tuple[str, Parts, list[Note]]:
    """Return the variable's name, each level's sample or why it has none, and notes."""
    sample.model.require_own_means("A test across subgroups")
    values, notes = sample.column(column, "subgroup"), []
    levels = identify_known(values, "subgroup")
    if values.missing is not None:
        text, rows = "Left out {rows} with no {name!r}.", _count(values.missing.sum(), "row")
        notes.append(Note("no_subgroup_value", text, rows=rows, name=values.name))
    if len(levels) < 2:
        text = "The subgroup variable {name!r} needs two or more levels."
        raise DesignError(Note("one_subgroup", text, name=values.name))
    remedy = "Group its values first, for example with pd.qcut."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{values.name!r} has {{}} levels", remedy)
    samples: Parts = {}
    for code, label in enumerate(levels.labels):
        try:
            samples[label] = sample.take(levels.codes == code)
        except DesignError as error:
            samples[label] = error
    return values.name, samples, notes


def fit_subgroups(
    est: Estimate, name: str, samples: Parts, notes: list[Note]
) -> dict[Hashable, Estimate]:
    """Analyse each level, with weights rebuilt within it; say in ``notes`` which failed."""
    samples = {label: _comparable(part, est) for label, part in samples.items()}
    usable = {label: s for label, s in samples.items() if isinstance(s, Sample)}
    found = samples | pipeline.estimate_together(usable, est.spec)
    fitted = {}
    for label, one in found.items():
        level = f"{name} = {label}"
        if isinstance(one, Estimate):
            fitted[label], own = one, one.sample.warnings + own_warnings(one, est)
            notes += [note._within("For {level}: {note}", level=level) for note in own]
        elif isinstance(one, DesignError):
            text = "No estimate for {level}. {reason}"
            notes.append(Note("no_subgroup_estimate", text, level=level, reason=one._note))
    if not fitted:
        text = "No level of {name!r} can be analysed. {note}"
        raise DesignError(notes[-1]._within(text, name=name))
    return fitted


def _comparable(part: Sample | DesignError, est: Estimate) -> Sample | DesignError:
    try:
        return part if isinstance(part, DesignError) else _joint.comparable(part, est.spec)
    except DesignError as error:
        return error


def own_warnings(part: Estimate, whole: Estimate) -> list[Note]:
    """Return the warnings on a part's covariance that the whole sample's does not have."""
    known = [(note.code, note.fields) for note in whole.cov_warnings]
    return [note for note in part.cov_warnings if (note.code, note.fields) not in known]


def subgroup_covariance(estimates: Sequence[Estimate]) -> tuple[Array, Array]:
    """Return the stacked effects, and their covariance from what the units add to each."""
    effects, parts = _joint.stacked_effects(estimates), _joint.own_parts(estimates)
    cross, first = _joint.products(parts, len(estimates)), estimates[0]
    if first.cov._includes_slope_error and first.fit.n_slopes and getattr(first.fit, "peers", []):
        # Each subgroup's effect also moves with the other subgroups' pull on the slopes.
        for i, est in enumerate(estimates):
            fit = est.fit
            assert isinstance(fit, LeastSquaresFit)
            on_slopes = -apply(fit.cells.expand(fit.effects), fit.imbalance)[0]
            pull = Contrasts(0 * fit.effects.ate, on_slopes)
            others = [other for other in estimates if other is not est]
            parts += [(i, o.sample, o.cov._contributions(o.fit, pull)) for o in others]
        own, cross = np.diag(cross), _joint.products(parts, len(estimates))
        effects[1] *= np.sqrt(np.diag(cross) / np.where(own > 0, own, 1))
    return effects, _joint.rescaled(cross, effects[1])


def equality_test(estimate: Array, matrix: Array, width: int) -> tuple[float, int, float]:
    """Equation (5.35) for levels with ``width`` effects each: chi-squared, df and p-value."""
    contrast = np.kron(np.diff(np.eye(len(estimate) // width), axis=0), np.eye(width))
    statistic = np.nan
    if len(contrast):
        statistic = wald_statistic(contrast @ estimate, contrast @ matrix @ contrast.T)
    return statistic, len(contrast), float(special.chdtrc(len(contrast), statistic))


def small_sample_pvalue(chi2: float, size: int, df: Array) -> float:
    """Refer the statistic to Hotelling's T², with the fewest of the levels' ``df``."""
    if np.isinf(df.min()):
        return float(special.chdtrc(size, chi2))
    return hotelling(chi2, size, df.min())[2]
