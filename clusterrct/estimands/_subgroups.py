"""Effects within subgroups, and the test that they are equal (RCT-YES 7.23, 8.11 and 5.35)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._display import Printable
from clusterrct._typing import ColumnLike
from clusterrct.data._labels import identify_known
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count, refusal
from clusterrct.estimands._ratios import check_scale, log_ratios
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._contributions import Contributions
from clusterrct.inference._effects import Effects, by_label, side_by_side
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._table import ON_LOG_SCALE
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.pipeline import Estimate, Figures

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
        The fit's warnings, those on each level, and the rows, blocks and levels left out.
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
        on_logs = [ON_LOG_SCALE] * bool(scale)
        title, tested = f"{what} by {self.effects.index.names[0]}", f"Test of equal {what.lower()}"
        return [title, self.effects, *on_logs, f"{tested}: {test}.", *self.notes]


def subgroups(
    est: Estimate, column: ColumnLike, scale: str | None, covariance: bool, alpha: float
) -> SubgroupResults:
    """Estimate the effects, or their ratios on a ``scale``, within each level of a variable."""
    if scale is not None:
        check_scale(scale)
    name, samples, notes = split(est.sample, column)
    fitted = fit_subgroups(est, name, samples, notes)
    found: Mapping[Hashable, Estimate | Quantities] = fitted
    if scale is not None:
        found = _ratios_by_level(fitted, name, scale, notes)
    effects = together(list(found.values()))
    test = equality_test(effects, len(est.arms), covariance)
    if len(found) > 1 and np.isnan(test.chi2):
        text = "There are too few units to test that the effects by {name} are equal."
        notes.append(Note("no_subgroup_test", text, name=name))
    every = np.full((3, len(samples) * len(est.arms)), np.nan)
    every[:, np.repeat([label in found for label in samples], len(est.arms))] = effects.figures
    index, notes = by_label(list(samples), name, est.arms), [*est.warnings, *notes]
    table = Effects(index, Figures(*every), notes, effects.describe, scale=scale).table(alpha)
    cautious = test.hotelling(effects.figures.df.min())
    return SubgroupResults(table, test.chi2, test.size, test.pvalue, cautious.pvalue, notes)


def _ratios_by_level(
    fitted: Mapping[Hashable, Estimate], name: str, scale: str, notes: list[Note]
) -> dict[Hashable, Quantities]:
    found = {}
    for label, part in fitted.items():
        level = f"{name} = {label}"
        try:
            found[label], warnings = log_ratios(part, scale)
        except DesignError as error:
            notes.append(error._note._within("No ratio for {level}. {note}", level=level))
            continue
        notes += [note._within("For {level}: {note}", level=level) for note in warnings]
    if not found:
        raise DesignError(notes[-1]._within("No level of {name!r} has a ratio. {note}", name=name))
    return found


def split(sample: Sample, column: ColumnLike) -> tuple[str, Parts, list[Note]]:
    """Return the variable's name, each level's sample or why it has none, and notes."""
    sample.model.require_own_means("A test across subgroups")
    values, notes = sample.column(column, "subgroup"), []
    levels = identify_known(values, "subgroup")
    if values.missing is not None:
        text, rows = "Left out {rows} with no {name!r}.", _count(values.missing.sum(), "row")
        notes.append(Note("no_subgroup_value", text, rows=rows, name=values.name))
    if len(levels) < 2:
        text = "The subgroup variable {name!r} needs two or more levels."
        raise refusal("one_subgroup", text, name=values.name)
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


def own_warnings(part: Estimate, whole: Estimate) -> list[Note]:
    """Return the warnings on another fit's covariance and bias that ``whole`` does not have."""
    known = [(note.code, note.fields) for note in (*whole.cov_warnings, *whole.bias_warnings)]
    own = [*part.cov_warnings, *part.bias_warnings]
    return [note for note in own if (note.code, note.fields) not in known]


def together(parts: Sequence[Estimate | Quantities]) -> Effects:
    """Stack the levels' effects. With common slopes, each moves with the others' pull on these."""
    each = [Quantities.average_effects(x) if isinstance(x, Estimate) else x for x in parts]
    stacked, first, width = side_by_side(each), each[0], len(each[0].contrasts)
    if not (first.est.cov._includes_slope_error and first.fit.n_slopes and first.fit.peers):
        return stacked
    fits = [(cast(LeastSquaresFit, part.fit), part.contrasts) for part in each]
    on_slopes = np.vstack([-apply(fit.cells.expand(c), fit.imbalance)[0] for fit, c in fits])
    own, pulls = [(i * width, part.split(plain=True)) for i, part in enumerate(each)], []
    for i, part in enumerate(each):
        others = on_slopes * (np.arange(len(stacked)) // width != i)[:, None]
        pull = Contrasts(np.zeros((len(stacked), width)), others)
        pulls.append((0, Quantities(part.est, pull, part.stand_in).split(plain=True)))
    total = Contributions.summed([*own, *pulls], len(stacked))
    alone = np.concatenate([terms.std_err for _, terms in own])
    std_err = stacked.figures.std_err * total.std_err / np.where(alone > 0, alone, 1)
    return replace(stacked, split=lambda: total).with_errors(std_err, stacked.figures.df)


def equality_test(effects: Effects, width: int, covariance: bool, arm: int | None = None) -> Wald:
    """Equation (5.35) for levels with ``width`` effects each; or for one arm's effect in each."""
    n_levels, arms = len(effects) // width, np.eye(width)
    contrast = np.kron(np.diff(np.eye(n_levels), axis=0), arms if arm is None else arms[[arm]])
    matrix = effects.covariance
    if not covariance:
        matrix = matrix * np.kron(np.eye(n_levels), np.ones((width, width)))
    return Wald.of(contrast @ effects.figures.value, contrast @ matrix @ contrast.T)
