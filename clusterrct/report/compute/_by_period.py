"""An outcome over time: its fit with the periods and the baseline, and each period's impact."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct.design import _rounds
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.estimands._attrition import attrition
from clusterrct.estimands._periods import period_effects
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._disclosure import withholding
from clusterrct.report.compute._periods import period_name, sample_over_time
from clusterrct.report.compute._rows import TableRows

_ON_TIME = (
    "few_switch_back",
    "clusters_seen_once",
    "dropped_periods",
    "no_baseline",
    "no_baseline_slope",
    "baseline_gaps",
    "baseline_filled",
)


def with_periods(analysis: OutcomeAnalysis, sample: Sample) -> Sample:
    """Add the periods' terms and the baseline to a sample's covariates, if the plan has periods."""
    data, outcome, plan = analysis.data, analysis.outcome, analysis.data.plan
    if (timeline := sample.timeline) is None:
        return sample
    weights = data.weights(sample.roles.weights) if sample.roles.weights else None
    if weights is None and analysis.counts_people():
        weights = data.numbers(plan["count"], "count column")
    columns = zip(sample.model.covariates, sample.covariates, strict=True)
    cluster = timeline.cell // timeline.n_periods
    with withholding():
        built = sample_over_time(
            data.frame,
            plan,
            (outcome.label, analysis.recorded),
            {name: data.as_series(sample, x[:], name).to_numpy() for name, x in columns},
            analysis.method.form if sample.design.panel is None else POOLED,
            weights=weights,
            exposure=data.exposure(outcome.exposure) if outcome.exposure else None,
            subset=np.isin(cluster, cluster[analysis.randomized.positions])
            | (sample.design.panel is not None),
        )
    analysis.check(built)
    warnings, notes = (
        [n for n in x if n.code in _ON_TIME] for x in (built.warnings, built.dropped)
    )
    return replace(built, roles=sample.roles, warnings=warnings, dropped=notes, block_warnings=[])


def impacts_by_period(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> None:
    """Report each period's impact and attrition. If one period cannot be shown, none is."""
    timeline, rules = _rounds.timeline_of(est.sample, "This"), analysis.data.rules
    fitted = np.flatnonzero(timeline.periods_of(est.sample.rows))
    if len(fitted) < 2:
        return
    period = timeline.cells(est.sample.rows) % timeline.n_periods
    with withholding("One period cannot be shown, and the others would give it away. {note}"):
        parts = [est.sample.take(period == t) for t in fitted]
        for part in parts:
            analysis.check(part)
        effects = period_effects(est)
    caveats = found.caveats(*(note for note in effects.notes if note not in est.warnings))
    rates = attrition(est).rates
    for t, part, figures in zip(
        fitted, parts, np.hsplit(np.array(effects.figures), len(parts)), strict=True
    ):
        label, size = timeline.schedule.periods[t], rules.by_arm(part)
        lost = rates.loc[label].to_numpy()
        for a, arm in enumerate(analysis.arms):
            row = dict(zip(("estimate", "std_err", "df"), figures[:, a], strict=True))
            row |= {"n_treated": size[a + 1], "n_control": size[0]}
            row |= {"attrition_treated": lost[a + 1], "attrition_control": lost[0]}
            found.add("periods", arm=arm, period=period_name(label), caveats=caveats, **row)
