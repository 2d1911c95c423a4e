"""Ratios of risks, rates, means or odds, beside the differences."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from clusterrct.estimands import _ratios as core
from clusterrct.estimands._arm_means import adjusted_means
from clusterrct.estimands._equal_effects import together
from clusterrct.inference._description import ratio_name
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate, Figures
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._disclosure import withholding
from clusterrct.report.compute._impacts import FullSample
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.compute._subgroups import IN_A_SUBGROUP, by_level, equality_pvalues


def ratios(analysis: OutcomeAnalysis, whole: FullSample, found: TableRows) -> None:
    est, scale = analysis.named(whole.est), analysis.outcome.scale
    with withholding():
        if analysis.outcome.event:  # its derived values can be negative, which means nothing
            logs, warnings = core.ratios_of_means(est, scale), list[Note]()
        else:
            logs, warnings = core.log_ratios(est, scale)
    caveats = found.caveats(*warnings)
    for row in _rows(analysis, whole.est, logs.figures):
        found.add("ratios", caveats=whole.caveats[row["arm"]] + caveats, **row)


def subgroup_ratios(
    analysis: OutcomeAnalysis, levels: Mapping[str, Estimate], found: TableRows
) -> None:
    """Report each level's ratios, and test that their logarithms are equal."""
    with withholding(IN_A_SUBGROUP):
        named = map(analysis.named, levels.values())
        pairs = [core.log_ratios(est, analysis.outcome.scale) for est in named]
    logs = [logs for logs, _ in pairs]
    effects = together(logs)
    equal = equality_pvalues(analysis, logs, effects, found)
    parts = zip(levels.items(), pairs, by_level(effects.figures, levels), strict=True)
    for (level, est), (_, warnings), own in parts:
        caveats = found.caveats(*warnings, lead=f"{found.keys['variable']}, {level}: ")
        caveats += found.worded([*est.cov_warnings, *est.bias_warnings])
        for row, test in zip(_rows(analysis, est, own), equal, strict=True):
            found.add("ratios", level=level, caveats=caveats, **test, **row)


def _rows(analysis: OutcomeAnalysis, est: Estimate, logs: Figures) -> list[dict[str, Any]]:
    """Give each log ratio the adjusted means of which it is the ratio."""
    outcome, (control, *treated) = analysis.outcome, adjusted_means(est)
    measure = ratio_name(outcome.scale, bool(outcome.exposure), analysis.percent)
    return [
        row | {"measure": measure, "control_mean": control, "treated_mean": mean}
        for row, mean in zip(analysis.effect_rows(est, logs), treated, strict=True)
    ]
