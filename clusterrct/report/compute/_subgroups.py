"""Impacts by subgroup. If one subgroup cannot be shown, none of its variable's are."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from contextlib import suppress
from functools import partial

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _warn
from clusterrct.estimands import _subgroups as core
from clusterrct.estimands._compliers import fit_parts
from clusterrct.estimands._equal_effects import equal_effects, together
from clusterrct.inference._effects import Effects
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate, Figures
from clusterrct.report.compute import _covariates
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._by_period import with_periods
from clusterrct.report.compute._data import relabelled
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._learned import with_learned
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.plan._plan import Subgroup

IN_A_SUBGROUP = "One subgroup cannot be shown. {note}"  # never which one


def subgroup_impacts(
    analysis: OutcomeAnalysis, whole: Estimate, subgroup: Subgroup, found: TableRows
) -> dict[str, Estimate]:
    """Report the effects within each level and return their fits, or raise with the reason."""
    found, own = found.about(variable=subgroup.label), found.about(by=subgroup.label)
    sample = _sample(analysis, whole, subgroup, own)
    levels = analysis.data.levels(subgroup.column, "subgroup variable")
    codes = levels.codes.take(sample.positions)
    present = [code for code in range(len(levels)) if (codes == code).any()]
    if len(present) < 2:
        raise Withheld("It has fewer than two subgroups.")
    names = analysis.data.level_names(subgroup.column, "subgroup variable")
    names = relabelled(levels.labels, names, subgroup.level_labels, "level_labels")
    with withholding(IN_A_SUBGROUP):
        parts = []
        for code in present:
            part, own_rows = analysis.take(sample, codes == code), partial(_at_level, levels, code)
            parts.append(part.standing_for(own_rows).with_own_baseline(own_rows))
        for part in parts:
            analysis.check(part)
        estimates = _fit(analysis, parts, own)

    effects = together(estimates)
    equal = equality_pvalues(analysis, estimates, effects, own)
    missing = _covariates.missing_shares(sample, codes < 0)
    if missing.any():
        _warn_of_remainder(analysis, sample, codes < 0, subgroup.label)
    fitted = {names[code]: est for code, est in zip(present, estimates, strict=True)}
    for (level, est), figures in zip(fitted.items(), by_level(effects.figures, parts), strict=True):
        caveats = found.worded(est.cov_warnings) + found.omissions()
        warnings = dict.fromkeys([*core.own_warnings(est, whole), *est.bias_warnings])
        caveats += found.caveats(*warnings, lead=f"{subgroup.label}, {level}: ")
        for a, row in enumerate(analysis.effect_rows(est, figures)):
            row |= {"missing_treated": missing[a + 1], "missing_control": missing[0]}
            found.add("subgroups", level=level, caveats=caveats, **equal[a], **row)
        if est.sample.warnings:
            blocks = analysis.data.plan.noun("blocks")
            blocks = blocks if est.sample.design.panel is None else "periods"
            own.note(f"Each subgroup leaves out the {blocks} where it has too few units in an arm.")
    return fitted


def _at_level(levels: Levels, code: int, sample: Sample) -> Array:
    return levels.codes.take(sample.positions) == code


def _fit(analysis: OutcomeAnalysis, parts: list[Sample], found: TableRows) -> list[Estimate]:
    """Fit all levels with common slopes or, failing that, with none."""
    spec = analysis.spec(parts[0])
    if parts[0].covariates:
        if not _covariates.overfits(analysis, parts):
            with suppress(DesignError):
                return fit_parts(parts, spec)
        _covariates.leave_all_out(
            analysis, found, "A subgroup has too few units to estimate their slopes."
        )
    return fit_parts([part.without_covariates() for part in parts], spec)


def _warn_of_remainder(analysis: OutcomeAnalysis, sample: Sample, rows: Array, label: str) -> None:
    """Tell the analyst alone: a note in the report would point its readers to the gap."""
    rules = analysis.data.rules
    counts = rules.by_arm(sample, rows)
    if ((counts > 0) & (counts < rules.min_group_size)).any():
        note = Note(
            "revealing_remainder",
            "In an arm, fewer than {few} have no value of {label}. The full sample less the "
            "subgroups reveals their mean outcome.",
            "Before you release the report, fill in those values or drop those rows.",
            few=f"{rules.min_group_size} {rules.noun}",
            label=label,
        )
        _warn(note)


def _sample(
    analysis: OutcomeAnalysis, whole: Estimate, subgroup: Subgroup, found: TableRows
) -> Sample:
    """Return the rows to split, which are most often the outcome's."""
    data = analysis.data
    rows = data.full
    if not rows.all():
        # Rows of subgroup averages; a variable without any describes whole clusters.
        levels = data.levels(subgroup.column, "subgroup variable")
        averaged = ~rows & (levels.codes >= 0)
        whole_clusters = levels.codes[rows & (levels.codes >= 0)]
        if averaged.any() and len(np.unique(whole_clusters)) < 2:
            rows = averaged
            _refuse_repeated_averages(analysis, subgroup, np.where(averaged, levels.codes, -1))
    if rows is data.full and subgroup.weights is None and subgroup.covariates is None:
        return whole.sample
    weights = analysis.outcome.weights if subgroup.weights is None else subgroup.weights or None
    names = analysis.domain.covariates if subgroup.covariates is None else subgroup.covariates
    offered = _covariates.offered(analysis, analysis.sample(weights, rows, found), names, found)
    sample = _covariates.completed(analysis, offered, found)
    if subgroup.covariates is None:
        sample = with_learned(analysis, sample, found)[0]
    return with_periods(analysis, sample)


def _refuse_repeated_averages(analysis: OutcomeAnalysis, subgroup: Subgroup, codes: Array) -> None:
    everyone = analysis.data.everyone
    assert everyone.design.clusters is not None
    codes = codes[everyone.positions].astype(int)
    cells = (everyone.design.clusters.codes * (codes.max() + 1) + codes)[codes >= 0]
    if len(np.unique(cells)) < len(cells):
        raise DesignError(
            f"A cluster has several rows of averages for one level of {subgroup.column!r}. Leave "
            "that column empty in the rows that average other subgroups."
        )


def by_level(figures: Figures, levels: Sized) -> list[Figures]:
    return [Figures(*own) for own in np.hsplit(np.array(figures), len(levels))]


def equality_pvalues(
    analysis: OutcomeAnalysis,
    parts: Sequence[Estimate | Quantities],
    effects: Effects,
    found: TableRows,
    of_parts: bool = True,
) -> list[dict[str, float]]:
    """Test, for each arm, that its effect is the same at every level."""
    covariance, tests = analysis.data.plan["subgroup_covariance"], []
    for arm in range(len(analysis.arms)):
        test, cautious = equal_effects(parts, effects, covariance, arm, of_parts)
        tests.append({"pvalue_equal": test.pvalue, "pvalue_equal_small_sample": cautious.pvalue})
        if np.isnan(test.pvalue) and np.isnan(cautious.pvalue):
            found.leave_out("Test of equal impacts", "There are too few units.")
    return tests
