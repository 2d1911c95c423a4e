"""Each arm's events, and the people or the person-time that they are out of."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._data import is_binary
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._rows import TableRows


def events(analysis: OutcomeAnalysis, analysed: Array, found: TableRows) -> None:
    """Count, without weights, in the rows of the data that the mask ``analysed`` marks."""
    if (counted := _events_and_time(analysis)) is None:
        return
    data, rules, rows = analysis.data, analysis.data.rules, analysed[analysis.data.rows]
    design, size = data.everyone.design, rules.by_arm(data.everyone, rows)
    arm = design.per_row(design.arms.codes)[rows]
    total, time = (np.bincount(arm, x[data.rows][rows], len(size)) for x in counted)
    if analysis.percent:  # shares of a cluster may come rounded
        total = total.round()
    elif data.plan["cluster_averages"]:
        _refuse_few(total, analysis)
    else:
        _refuse_few(np.bincount(arm, counted[0][data.rows][rows] > 0), analysis)
    found = found.about(percent=analysis.percent, smaller=size[size > 0].min())
    for code, name in enumerate(data.arm_names.values()):
        if size[code]:
            rate = total[code] / (size if analysis.percent else time)[code]
            row = {"events": total[code], "n": size[code], "person_time": time[code], "rate": rate}
            found.add("events", arm=name, **row)


def _events_and_time(analysis: OutcomeAnalysis) -> tuple[Array, Array] | None:
    """Return each row's events and person-time, if the outcome is one of events."""
    data, outcome, values = analysis.data, analysis.outcome, analysis.recorded
    if outcome.exposure:
        return values, data.exposure(outcome.exposure)
    if outcome.event:
        happened = data.numbers(outcome.event, "event") * (values <= outcome.horizon)
        return happened, np.minimum(values, outcome.horizon)
    people, no_time = data.rules.people, np.full(len(values), np.nan)
    if analysis.percent and people is not None:
        return values * people, no_time
    return (values, no_time) if analysis.percent and is_binary(values) else None


def _refuse_few(counts: Array, analysis: OutcomeAnalysis) -> None:
    """Apply the rule on 0/1 outcomes, which they have passed already, to having had any event."""
    rules = analysis.data.rules
    if ((counts > 0) & (counts < rules.min_binary_count)).any():
        raise Withheld(f"Fewer than {rules.min_binary_count} {rules.noun} in an arm had an event.")
