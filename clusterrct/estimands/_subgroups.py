"""Effects within subgroups, and the test that they are equal (RCT-YES 7.23, 8.11 and 5.35)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._display import Printable
from clusterrct._typing import Array, ColumnLike
from clusterrct.data._labels import identify_known
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.estimands._equal_effects import MANY_LEVELS, equal_effects, together
from clusterrct.estimands._ratios import check_scale, log_ratios
from clusterrct.inference._contributions import Contributions
from clusterrct.inference._effects import Effects, by_label
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._table import ON_LOG_SCALE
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
        The chi-squared test that the effect is the same at every level. NaN with over ten levels,
        if it would reject most true nulls.
    small_sample_pvalue : float
        The same hypothesis by Hotelling's T². It is printed first: with few clusters the
        chi-squared test rejects too often.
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
        small = f"small-sample p = {self.small_sample_pvalue:.4f}"
        if np.isnan(self.statistic):
            test = "none" if np.isnan(self.small_sample_pvalue) else small
        elif np.isnan(self.small_sample_pvalue):
            test = f"too few units for a small-sample p-value (in large samples, {test})"
        elif self.small_sample_pvalue != self.pvalue:
            test = f"{small} (in large samples, {test})"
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
    test, cautious = equal_effects(list(found.values()), effects, covariance)
    notes = once_each(notes)
    if untested := len(found) > 1 and np.isnan(test.chi2):
        text = "There are too few units to test that the effects by {name} are equal{how}."
        how = "" if np.isnan(cautious.statistic) else " as in large samples"
        notes.append(Note("no_subgroup_test", text, name=name, how=how))
    if len(samples) > MANY_LEVELS * (1 if untested or len(found) < len(samples) else 2):
        notes += _if_a_number(est.sample, column, len(samples))
    present = np.repeat([label in found for label in samples], len(est.arms))
    every = np.full((3, len(present)), np.nan)
    every[:, present] = effects.figures
    index, notes = by_label(list(samples), name, est.arms), [*est.warnings, *notes]
    shares = partial(_placed, effects, present)
    by_level = Effects(index, Figures(*every), notes, effects.describe, shares, scale)
    facts = {f"Equal {'ratios' if scale else 'effects'}, p-value": cautious.pvalue}
    table = (
        by_level.from_fit(est, [fitted[label] for label in found])
        .about("subgroups", facts=facts)
        .table(alpha)
    )
    return SubgroupResults(table, test.chi2, test.size, test.pvalue, cautious.pvalue, notes)


def _placed(effects: Effects, present: Array) -> Contributions:
    return effects.contributions.combined(np.eye(len(present))[:, present])


def once_each(notes: Sequence[Note]) -> list[Note]:
    """Give one note for each cause: the first level's, with the names of the others."""
    by_cause: dict[Hashable, list[Note]] = {}
    for note in notes:
        by_cause.setdefault(note.code if "level" in note.fields else note, []).append(note)
    merged = []
    for first, *others in by_cause.values():
        levels = dict.fromkeys(str(note.fields["level"]) for note in others)
        text, more = "{note} Likewise for {levels}.", _first_few(levels, quoted=False)
        merged.append(first._within(text, levels=more) if others else first)
    return merged


def _if_a_number(sample: Sample, column: ColumnLike, count: int) -> list[Note]:
    """Point from a measurement with so many values to its slope."""
    values = sample.column(column, "subgroup")
    note = Note(
        "many_subgroups",
        "{name!r} is a number with {count} values, and each is taken as a subgroup.",
        "To see whether the effect varies with it, fit '{treatment}*{name}', or group its "
        "values with pd.qcut. If the numbers are labels, make the column categorical.",
        name=values.name,
        count=count,
        treatment=sample.roles.treatment,
    )
    return [note] if values.labels is None else []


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
        text, rows = "Left out {rows} with no {name!r}.", sample.design.counted(values.missing)
        notes.append(Note("no_subgroup_value", text, rows=rows, name=values.name))
    if len(levels) < 2:
        text = "The subgroup variable {name!r} needs two or more levels."
        raise refusal("one_subgroup", text, name=values.name)
    crossed = f"{sample.roles.treatment}*{values.name}"
    remedy = f"Fit '{crossed}' if it is a measurement, or group its values, as with pd.qcut."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{values.name!r} has {{}} levels", remedy)
    samples: Parts = {}
    for code, label in enumerate(levels.labels):
        try:
            part, own = sample.take(levels.codes == code), partial(_has_level, column, label)
            samples[label] = part.standing_for(own).with_own_baseline(own)
        except DesignError as error:
            samples[label] = error
    return values.name, samples, notes


def _has_level(column: ColumnLike, label: Hashable, sample: Sample) -> Array:
    levels = identify_known(sample.column(column, "subgroup"), "subgroup")
    return levels.codes == (levels.labels.index(label) if label in levels.labels else -2)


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
