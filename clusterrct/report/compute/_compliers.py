"""Effects on compliers, for the full sample and by subgroup (RCT-YES 5l)."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, DesignWarning
from clusterrct.pipeline import Estimate
from clusterrct.postestimation import _joint
from clusterrct.postestimation._complier import (
    WEAK,
    ComplierResults,
    read_receipt,
    strength,
    subgroup_ratios,
)
from clusterrct.report.compute._baseline import tally
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._findings import Findings
from clusterrct.report.compute._job import Job, Unestimable
from clusterrct.report.compute._study import is_binary
from clusterrct.report.compute._subgroups import Split, equality_pvalues, fit_levels, in_a_subgroup

_FEW = (
    "Few people in an arm took the treatment, or few did not, so these means could reveal theirs."
)


def complier_impacts(job: Job, whole: Estimate, name: str, found: Findings) -> None:
    sample = _with_receipt(job, whole.sample, name)
    est, label = whole, job.study.plan.label(name)
    if len(sample.outcome) < len(whole.sample.outcome):
        found.note(f"Complier effects leave out the rows with no value of {label}.")
        est = job.fit(sample)
    result = _compliers(est, name)
    effects = result.effects[["estimate", "std_err", "df"]].to_numpy().T
    rates, shown = np.atleast_1d(result.compliance), _means_are_safe(job, sample, name)
    if not shown:
        found.leave_out(f"Compliers' means: {label}", _FEW)
    for a, row in enumerate(_rows(job, est, effects, result if shown else None)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the infinite ends say as much
            low, high = result.anderson_rubin(job.study.plan["alpha"], est.arms[a])
        found.add(
            "compliers",
            compliance=_rate(job, rates[a]),
            anderson_rubin_low=low,
            anderson_rubin_high=high,
            **row,
        )
    if strength(result._first_stage) < WEAK:
        found.note(
            f"Assignment has a weak effect on {label} (F under {WEAK}), so rely on the "
            "Anderson-Rubin interval of the complier effect, which the full report gives."
        )
    if (rates < 0).any():
        found.note(f"Assignment lowers {label}; the complier effect assumes that it never does.")


def complier_subgroups(job: Job, split: Split, name: str, found: Findings) -> None:
    """Divide each subgroup's impact by its impact on receipt, both with common slopes."""
    try:
        parts = {k: _with_receipt(job, v.sample, name) for k, v in split.levels.items()}
    except (Withheld, Unestimable) as reason:
        raise in_a_subgroup(reason) from None
    receipt = {level: read_receipt(part, name)[1] for level, part in parts.items()}

    def fit(on_outcome: float, on_receipt: float) -> list[Estimate]:
        combined = {
            level: replace(part, outcome=on_outcome * part.outcome + on_receipt * receipt[level])
            for level, part in parts.items()
        }
        return list(fit_levels(job, combined).values())

    fitted, first_stage, width = fit(1, 0), _joint.stacked_effects(fit(0, 1)), len(job.arms)
    if not (rate := first_stage[0]).all():
        raise Unestimable("In one subgroup, assignment has no effect on receipt.")
    effects, matrix = subgroup_ratios(fitted, rate, lambda ratio: fit(1, -ratio))
    equal = equality_pvalues(job, effects[0], matrix, found)
    shown = all(_means_are_safe(job, part, name) for part in parts.values())
    about = f"{job.study.plan.label(name)}, by {split.variable}"
    if not shown:
        found.leave_out(f"Compliers' means: {about}", _FEW)
    if strength(first_stage) < WEAK:
        found.note(f"{about}: compliance is weak in a subgroup, so its interval can mislead.")
    for i, (level, est) in enumerate(zip(parts, fitted, strict=True)):
        span = slice(i * width, (i + 1) * width)
        means = _compliers(job.fit(est.sample.without_covariates()), name) if shown else None
        for a, row in enumerate(_rows(job, est, effects[:, span], means)):
            row |= {"compliance": _rate(job, rate[span][a]), "pvalue_equal": equal[a]}
            found.add("compliers", variable=split.variable, level=level, **row)


def _with_receipt(job: Job, sample: Sample, name: str) -> Sample:
    part = job.take(sample, ~np.isnan(read_receipt(sample, name)[1]))
    job.check(part)
    return part


def _compliers(est: Estimate, name: str) -> ComplierResults:
    try:
        return ComplierResults(est, name)
    except DesignError as error:
        raise Unestimable(str(error)) from None


def _means_are_safe(job: Job, sample: Sample, name: str) -> bool:
    """The compliers' mean and the arm's give the mean of those who did not comply."""
    receipt = read_receipt(sample, name)[1]
    if not is_binary(receipt):
        return True
    counts = [tally(job.study, sample, receipt == value) for value in (0, 1)]
    people, clusters = (np.concatenate([count[i] for count in counts]) for i in (0, 1))
    return not (((people > 0) & (people < job.study.rules.min_group_size)) | (clusters == 1)).any()


def _rate(job: Job, rate: float) -> float:
    return round(rate, 2) if job.study.plan["round_binary"] else rate


def _rows(
    job: Job, est: Estimate, effects: Array, result: ComplierResults | None
) -> list[dict[str, Any]]:
    rows = job.effect_rows(est, effects)
    means = np.broadcast_to(np.nan if result is None else result.control_mean, len(rows))
    for row, mean in zip(rows, means, strict=True):
        row |= {"control_mean": mean, "treated_mean": mean + row["estimate"]}
    return rows
