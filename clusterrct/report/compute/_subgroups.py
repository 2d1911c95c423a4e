"""Impacts by subgroup. If one subgroup cannot be shown, none of its variable's are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _warn
from clusterrct.files._cells import text_of
from clusterrct.pipeline import Estimate
from clusterrct.postestimation import _subgroups as core
from clusterrct.report.compute._covariates import missing_shares
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._findings import Findings
from clusterrct.report.compute._job import Job, Unestimable
from clusterrct.report.compute._study import relabelled
from clusterrct.report.plan._plan import Subgroup


@dataclass(frozen=True)
class Split:
    """The analysis of each level of a subgroup variable."""

    variable: str
    levels: dict[str, Estimate]


def subgroup_impacts(job: Job, whole: Estimate, subgroup: Subgroup, found: Findings) -> Split:
    """Report the effects within each level, or raise with the reason why not."""
    sample, own = _sample(job, whole, subgroup, found)
    levels = job.study.levels(subgroup.column, "subgroup variable")
    codes = levels.codes.take(sample.positions)
    present = [code for code in range(len(levels)) if (codes == code).any()]
    if len(present) < 2:
        raise Withheld("It has fewer than two subgroups.")
    names = list(map(text_of, levels.labels))
    names = relabelled(levels.labels, names, subgroup.level_labels, "level_labels")
    parts = {}
    for code in present:
        try:
            parts[names[code]] = part = job.take(sample, codes == code)
            job.check(part)
        except (Withheld, Unestimable) as reason:
            raise in_a_subgroup(reason) from None
    try:
        if job.overfits(list(parts.values())):
            raise Unestimable
        fitted = fit_levels(job, parts)
    except Unestimable:
        if not sample.covariates:
            raise
        fitted = fit_levels(job, {k: v.without_covariates() for k, v in parts.items()})
        own.leave_out("All covariates", "A subgroup has too few units to estimate their slopes.")

    effects, matrix = core.subgroup_covariance(list(fitted.values()))
    equal = equality_pvalues(job, effects[0], matrix, own)
    missing = missing_shares(sample, codes < 0)
    if missing.any():
        _warn_of_remainder(job, sample, codes < 0, subgroup.label)
    for (level, est), part_effects in zip(
        fitted.items(), np.split(effects, len(fitted), axis=1), strict=True
    ):
        for a, row in enumerate(job.effect_rows(est, part_effects)):
            row |= {"missing_treated": missing[a + 1], "missing_control": missing[0]}
            found.add(
                "subgroups", variable=subgroup.label, level=level, pvalue_equal=equal[a], **row
            )
        if est.sample.warnings:
            own.note("Each subgroup leaves out the blocks where it has too few units in an arm.")
        for text in est.cov_warnings:
            if text not in whole.cov_warnings:
                found.note(text, f"{subgroup.label}, {level}: ")
    for row in own.rows["left_out"]:
        found.leave_out(f"{row['item']}, for the subgroups of {subgroup.label}", row["reason"])
    for row in own.rows["notes"]:
        found.note(row["note"], f"By {subgroup.label}. ")
    return Split(subgroup.label, fitted)


def _warn_of_remainder(job: Job, sample: Sample, unplaced: Array, label: str) -> None:
    """Tell the analyst alone: a note in the report would point its readers to the gap."""
    rules = job.study.rules
    counts = rules.by_arm(sample, unplaced)
    if ((counts > 0) & (counts < rules.min_group_size)).any():
        _warn(
            f"In an arm, fewer than {rules.min_group_size} {rules.noun} have no value of {label}. "
            "The full sample less the subgroups reveals their mean outcome. Before you release "
            "the report, fill in those values or drop those rows."
        )


def in_a_subgroup(reason: Exception) -> Withheld:
    """Word a reason without saying which subgroup it is about."""
    text = str(reason).replace("Its values do", "The outcome does")
    text = text.replace("One of its two", "One of the outcome's two").replace(
        "Its data", "The data"
    )
    return Withheld(f"In one subgroup, {text[0].lower()}{text[1:]}")


def _sample(
    job: Job, whole: Estimate, subgroup: Subgroup, found: Findings
) -> tuple[Sample, Findings]:
    """Return the rows to split, and what was found on the way if they are not the outcome's."""
    study, own = job.study, found.draft()
    rows = study.full
    if not rows.all():
        # Rows of subgroup averages; a variable without any describes whole clusters.
        levels = study.levels(subgroup.column, "subgroup variable")
        averaged = ~rows & (levels.codes >= 0)
        whole_clusters = levels.codes[rows & (levels.codes >= 0)]
        if averaged.any() and len(np.unique(whole_clusters)) < 2:
            rows = averaged
            _refuse_repeated_averages(job, subgroup, np.where(averaged, levels.codes, -1))
    if rows is study.full and subgroup.weights is None and subgroup.covariates is None:
        return whole.sample, own
    weights = job.outcome.weights if subgroup.weights is None else subgroup.weights or None
    names = job.domain.covariates if subgroup.covariates is None else subgroup.covariates
    return job.adjusted(job.sample(weights, rows, own), names, own), own


def _refuse_repeated_averages(job: Job, subgroup: Subgroup, codes: Array) -> None:
    everyone = job.study.everyone
    assert everyone.design.clusters is not None
    codes = codes[everyone.positions].astype(int)
    cells = (everyone.design.clusters.codes * (codes.max() + 1) + codes)[codes >= 0]
    if len(np.unique(cells)) < len(cells):
        raise DesignError(
            f"A cluster has several rows of averages for one level of {subgroup.column!r}. Leave "
            "that column empty in the rows that average other subgroups."
        )


def fit_levels(job: Job, parts: dict[str, Sample]) -> dict[str, Estimate]:
    """Fit all levels with common slopes, or raise."""
    spec = job.spec(next(iter(parts.values())))
    fitted: dict[str, Any] = pipeline.estimate_together(parts, spec)
    for one in fitted.values():
        if isinstance(one, DesignError):
            raise Unestimable(str(in_a_subgroup(one)))
    return fitted


def equality_pvalues(job: Job, estimate: Array, matrix: Array, found: Findings) -> list[float]:
    """Test, for each arm, that its effect is the same at every level."""
    if not job.study.plan["subgroup_covariance"]:
        matrix = np.diag(np.diag(matrix))
    width = len(job.arms)
    pvalues = [
        core.equality_test(estimate[a::width], matrix[a::width, a::width], 1)[2]
        for a in range(width)
    ]
    if np.isnan(pvalues).any():
        found.leave_out("Test of equal impacts", "There are too few units.")
    return pvalues
