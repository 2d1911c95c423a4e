"""Effects on compliers, for the full sample and by subgroup (RCT-YES 5l)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.estimands import _compliers
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate, Figures
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._data import is_binary
from clusterrct.report.compute._disclosure import withholding
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.compute._subgroups import IN_A_SUBGROUP, by_level, equality_pvalues

# In a large trial a tiny share of compliers passes the F test for weak compliance.
_FEW_COMPLIERS = 0.1
_FEW = Note(
    "few_compliers",
    "Fewer than one in ten are compliers, so this effect is over ten times the impact. Any effect "
    "of assignment on the others, or any bias, is magnified as much.",
)


def complier_impacts(
    analysis: OutcomeAnalysis, whole: Estimate, receipt: pd.Series, found: TableRows
) -> None:
    sample, est = _with_receipt(analysis, whole.sample, receipt), whole
    if len(sample.outcome) < len(whole.sample.outcome):
        found.note(f"Complier effects leave out the rows with no value of {receipt.name}.")
        est = analysis.fit(sample)
    with withholding():
        result = _compliers.ComplierResults(est, receipt)
    effects = Figures(*result.effects[["estimate", "std_err", "df"]].to_numpy().T)
    means = _control_means(analysis, [est], receipt, str(receipt.name), found)
    for a, row in enumerate(analysis.effect_rows(est, effects)):
        low, high = result._interval(analysis.data.plan["alpha"], a)
        row |= {"anderson_rubin_low": low, "anderson_rubin_high": high, "control_mean": means[0, a]}
        _add(est, row, np.array(result._first_stage)[:, a], found)


def complier_subgroups(
    analysis: OutcomeAnalysis, levels: dict[str, Estimate], receipt: pd.Series, found: TableRows
) -> None:
    with withholding(IN_A_SUBGROUP):
        parts = [_with_receipt(analysis, est.sample, receipt) for est in levels.values()]
        result = _compliers.within_subgroups(parts, analysis.spec(parts[0]), receipt)
    equal = equality_pvalues(analysis, result.estimates, result.effects, found, of_parts=False)
    about = f"{receipt.name}, by {found.keys['variable']}"
    means = _control_means(analysis, result.estimates, receipt, about, found)
    effects, stages = (by_level(x, parts) for x in (result.effects.figures, result.first_stage))
    for i, level in enumerate(levels):
        est, own = result.estimates[i], found.about(level=level)
        for a, row in enumerate(analysis.effect_rows(est, effects[i])):
            _add(
                est, row | equal[a] | {"control_mean": means[i, a]}, np.array(stages[i])[:, a], own
            )


def _add(est: Estimate, row: dict[str, Any], first_stage: Array, found: TableRows) -> None:
    """Add one arm's row, with the caveats on its own effect on receipt."""
    keys, found = found.keys, found.about(arm=row["arm"])
    notes = _compliers.first_stage_notes(Figures(*first_stage[:, None]), keys["receipt"])
    if not notes and first_stage[0] < _FEW_COMPLIERS:
        notes = [_FEW]
    lead = f"{keys['variable']}, {keys['level']}: " if "level" in keys else ""
    caveats = found.caveats(*notes, lead=lead) + found.worded(
        [*est.cov_warnings, *est.bias_warnings]
    )
    found.add("compliers", compliance=first_stage[0], caveats=caveats, **row)


def _with_receipt(analysis: OutcomeAnalysis, sample: Sample, receipt: pd.Series) -> Sample:
    with withholding():
        known = ~np.isnan(_compliers.read_receipt(sample, receipt)[1])
    part = analysis.take(sample, known)
    analysis.check(part)
    return part


def _control_means(
    analysis: OutcomeAnalysis,
    fits: list[Estimate],
    receipt: pd.Series,
    about: str,
    found: TableRows,
) -> Array:
    """Return the compliers' means by fit and arm, unless they give away those of a few others."""
    rules, means = analysis.data.rules, []
    for est in fits:
        took = receipt.to_numpy()[est.sample.positions]
        people, clusters = np.hstack([rules.tally(est.sample, took == value) for value in (0, 1)])
        few = ((people > 0) & (people < rules.min_group_size)) | (clusters == 1)
        if is_binary(took) and few.any():
            found.leave_out(
                f"Compliers' means: {about}",
                f"Few {rules.noun} in an arm took the treatment, or few did not, so these means "
                "could reveal theirs.",
            )
            return np.full((len(fits), len(analysis.arms)), np.nan)
        means.append(_compliers.control_means(est, took))
    return np.array(means)
