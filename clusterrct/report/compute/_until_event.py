"""An outcome that is the time until an event: its restricted mean, and survival at some times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct.estimands import _derived, _survival
from clusterrct.estimands._survival import KaplanMeier
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._beyond import add_rows
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._rows import TableRows


def restricted_mean(analysis: OutcomeAnalysis, times: Estimate) -> tuple[Estimate, list[Note]]:
    """Turn the fit to the times into that whose effects are on their restricted mean."""
    curves, horizon = _curves(analysis, times), analysis.outcome.horizon
    _check(analysis, curves, horizon)
    with withholding():
        est = _derived.fit_values(times, _survival.values_at(curves, "restricted_mean", horizon))
    return est, _survival.thin_notes(est, curves, "restricted_mean", [horizon])


def survival(analysis: OutcomeAnalysis, whole: Estimate, found: TableRows) -> None:
    sample = replace(whole.sample, outcome=analysis.recorded[whole.sample.positions])
    est, times = analysis.fit(sample), []
    curves = _curves(analysis, est)
    for time in analysis.outcome.times:
        try:
            _check(analysis, curves, time)
            times.append(time)
        except Withheld as reason:
            found.leave_out(f"Survival at the time {time:g}", reason)
    if not times:
        return
    with withholding():
        effects = _survival.survival_effects(est, curves, "survival", times)
    keys = []
    for time in times:
        control, *treated = (curve.table(np.array([time])).iloc[0] for curve in curves)
        shared = {
            "time": time,
            "n_control": control["at_risk"],
            "control_mean": control["survival"],
        }
        for arm, own in zip(analysis.arms, treated, strict=True):
            keys.append({"arm": arm, "n_treated": own["at_risk"], "percent": True, **shared})
    add_rows("survival", effects, keys, whole, found, "Survival: ")


def _curves(analysis: OutcomeAnalysis, times: Estimate) -> list[KaplanMeier]:
    event = analysis.data.numbers(analysis.outcome.event, "event")[times.sample.positions]
    with withholding():
        return _survival.curves_of(analysis.named(times), event)


def _check(analysis: OutcomeAnalysis, curves: list[KaplanMeier], time: float) -> None:
    """Raise `Withheld` unless enough people of each arm were followed, and had the event."""
    rules = analysis.data.rules
    with withholding():
        _survival.read_times(time, "The time", curves)
    for counts in (curve.table(np.array([time])).iloc[0] for curve in curves):
        if counts["at_risk"] < rules.min_group_size:
            raise Withheld(
                f"An arm has fewer than {rules.min_group_size} {rules.noun} at risk at the time "
                f"{time:g}."
            )
        if counts["events"] < rules.min_binary_count:
            raise Withheld(
                f"An arm has fewer than {rules.min_binary_count} events by the time {time:g}."
            )
