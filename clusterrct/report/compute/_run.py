"""Run every step of a plan, for every outcome and comparison."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError
from clusterrct.estimands._compliers import check_receipt
from clusterrct.estimands._spillovers import check_offer
from clusterrct.pipeline import Estimate
from clusterrct.report.compute import _attrition, _baseline, _beyond, _slopes, _until_event
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._by_period import impacts_by_period
from clusterrct.report.compute._compliers import complier_impacts, complier_subgroups
from clusterrct.report.compute._covariates import crowded_out
from clusterrct.report.compute._data import TrialData
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._events import events
from clusterrct.report.compute._family import as_a_family
from clusterrct.report.compute._impacts import FullSample, impacts
from clusterrct.report.compute._method import Method
from clusterrct.report.compute._ratios import ratios, subgroup_ratios
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.compute._subgroups import subgroup_impacts
from clusterrct.report.compute._wording import Nouns

_Result = TypeVar("_Result")
_NOT_FOR_TIMES = {
    "subgroups": "Subgroups",
    "lee_bounds": "Lee bounds",
    "moderators": "Moderators",
    "iv": "Effects by instruments",
    "receipt": "Complier effects",
    "offered": "Spillovers",
    "quantiles": "Quantile effects",
    "win_probability": "The win probability",
}


def run_plan(data: TrialData) -> tuple[dict[str, pd.DataFrame], list[Method]]:
    """Return the report's tables, and how each comparison of arms was analysed."""
    plan, found = data.plan, TableRows(nouns=Nouns.of(data.plan))
    found.note(*data.notes)
    for role, name in plan.columns():
        if role == "receipt":  # bad values stop the evaluation
            check_receipt(data.numbers(name, "receipt variable")[data.rows], name)
        if role == "offer":
            check_offer(data.numbers(name, "offer")[data.rows], name)
    large = _baseline.randomized(data, found)
    groups = [large] if plan["joint_arms"] else [[0, code] for code in large[1:]]
    samples = [data.comparison(arms) for arms in groups if len(arms) > 1 and large[0] == 0]
    if len(samples) > 1 and any(domain.iv for domain in plan.domains):
        raise DesignError("iv takes all the arms as instruments at once. Set joint_arms = true.")
    methods = _methods(data, samples)
    for domain in plan.domains:
        family = []
        for outcome in domain.outcomes:
            own = found.about(domain=domain.name, outcome=outcome.label)
            fits, pvalues = [], dict[str, float]()
            for sample, method in zip(samples, methods, strict=True):
                analysis = OutcomeAnalysis(data, sample, method, domain, outcome)
                if whole := _run(analysis, own):
                    fits.append(whole.est)
                    pvalues |= whole.attrition_pvalues
            if fits:
                analysed = _rows_in(fits, data)
                _attrition.flow(analysis, analysed, pvalues, own)
                if plan["show_events"]:
                    _attempt(own, "Events", events, analysis, analysed)
            family += fits
        if family:
            as_a_family(plan, family, found.about(domain=domain.name))
    if not found.rows["impacts"]:
        why = [f"{r.get('outcome') or r['arm']}: {r['detail']}" for r in found.rows["left_out"]]
        raise DesignError("No outcome can be reported. " + " ".join(list(dict.fromkeys(why))[:5]))
    return found.tables(plan), methods


def _methods(data: TrialData, samples: list[Sample]) -> list[Method]:
    """Choose each comparison's method. Under "auto" all take the block terms that one needs."""
    methods = [Method.choose(data.plan, sample.design) for sample in samples]
    pairs = zip(samples, methods, strict=True)
    if data.plan["block_terms"] == "auto" and any(crowded_out(data, *pair) for pair in pairs):
        with suppress(DesignError):  # the plan's other settings forbid it, as a caveat will say
            return [Method.choose(data.plan, sample.design, ADDITIVE) for sample in samples]
    return methods


def _rows_in(fits: list[Estimate], data: TrialData) -> Array:
    """Mark the rows of the data that any of an outcome's comparisons uses."""
    analysed = np.zeros(len(data.frame), bool)
    for est in fits:
        analysed[est.sample.positions] = True
    return analysed


def _attempt(
    found: TableRows, item: str, step: Callable[..., _Result], *args: Any
) -> _Result | None:
    """Run a step, keeping all of its rows or none of them."""
    draft = found.draft()
    try:
        result = step(*args, draft)
    except Withheld as reason:
        found.leave_out(item, reason)
        return None
    found.accept(draft)
    return result


def _run(analysis: OutcomeAnalysis, found: TableRows) -> FullSample | None:
    data, domain = analysis.data, analysis.domain
    found = found.about(arm="" if analysis.arms[1:] else analysis.arms[0], percent=analysis.percent)
    result = _attempt(found, "The outcome", impacts, analysis)
    if result is None:
        return None
    whole, found = result.est, found.about(sd_of_outcome=result.sd)
    _baseline.describe_outcome(analysis, found)
    if data.plan["period"]:
        _attempt(found, "Impacts by period", impacts_by_period, analysis, whole)
    _attempt(found, "Balance", _baseline.baseline_balance, analysis, whole)
    if analysis.outcome.event:
        _run_for_times(analysis, result, found)
        return result
    by_variable = {
        one.label: _attempt(
            found, f"Subgroups: {one.label}", subgroup_impacts, analysis, whole, one
        )
        for one in domain.subgroups
    }
    if analysis.outcome.scale != "difference":
        _attempt(found, "Ratios", ratios, analysis, result)
        for variable, levels in by_variable.items():
            if levels:
                rows = found.about(variable=variable)
                _attempt(rows, f"Ratios, by {variable}", subgroup_ratios, analysis, levels)
    if domain.compare_lost:
        _attempt(found, "Those lost and kept", _attrition.lost_and_kept, analysis, whole)
    if domain.lee_bounds:
        _attempt(found, "Lee bounds", _attrition.bounds, analysis, whole)
    if domain.moderators:
        _attempt(found, "Moderators", _slopes.interactions, analysis, whole)
    if domain.iv:
        _attempt(
            found.about(arm=""), "Effects by instruments", _slopes.instrumented, analysis, whole
        )
    if domain.offered:
        _attempt(found, "Spillovers", _beyond.spillovers, analysis, whole)
    if domain.quantiles:
        _attempt(found, "Quantile effects", _beyond.quantiles, analysis, whole)
    if domain.win_probability:
        _attempt(found, "The win probability", _beyond.wins, analysis, whole)
    for name in domain.receipt:
        receipt = pd.Series(data.numbers(name, "receipt"), data.frame.index)
        receipt.name = data.plan.label(name)
        item, own = f"Complier effects: {receipt.name}", found.about(receipt=receipt.name)
        _attempt(own, item, complier_impacts, analysis, whole, receipt)
        for variable, levels in by_variable.items():
            if levels:
                rows, what = own.about(variable=variable), f"{item}, by {variable}"
                _attempt(rows, what, complier_subgroups, analysis, levels, receipt)
    return result


def _run_for_times(analysis: OutcomeAnalysis, result: FullSample, found: TableRows) -> None:
    """Take the steps that allow for censoring, and list the others as left out."""
    if analysis.outcome.scale != "difference":
        _attempt(found, "Ratios", ratios, analysis, result)
    if analysis.outcome.times:
        _attempt(found, "Survival", _until_event.survival, analysis, result.est)
    if analysis.domain.compare_lost:
        _attempt(found, "Those lost and kept", _attrition.lost_and_kept, analysis, result.est)
    for setting, item in _NOT_FOR_TIMES.items():
        if getattr(analysis.domain, setting):
            found.leave_out(
                item, "The outcome is a censored time, which this step cannot allow for."
            )
