"""Covariates that come from the data: a prognostic score, and the lasso's choice."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.notes import Note
from clusterrct.preparation._lasso import choose
from clusterrct.preparation._prognostic import cross_fitted
from clusterrct.report.compute import _covariates
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._rows import TableRows

_Learned = tuple[dict[str, Array], list[Note]]


def with_learned(
    analysis: OutcomeAnalysis, sample: Sample, found: TableRows
) -> tuple[Sample, list[str]]:
    """Add to a sample's complete covariates those that the plan asks for; also return caveats."""
    domain, caveats = analysis.domain, []
    steps: list[tuple[str, list[str], Callable[..., _Learned]]] = [
        ("the prognostic score", domain.prognostic_score, _score),
        ("the lasso's choice", domain.select_covariates, _lasso),
    ]
    for what, candidates, learn in steps:
        if not candidates:
            continue
        try:
            columns, warnings = learn(analysis, sample, found)
            named = dict(
                zip(sample.model.covariates, map(np.asarray, sample.covariates), strict=True)
            )
            sample = _covariates.within_limits(analysis, sample, named | columns)
            caveats += found.caveats(*warnings)
        except Withheld as reason:
            _covariates.leave_out(found, what, reason)
    return sample, caveats


def _score(analysis: OutcomeAnalysis, sample: Sample, found: TableRows) -> _Learned:
    data, base = analysis.data, analysis.randomized
    candidates = data.baseline(analysis.domain.prognostic_score, base)
    outcome, score = analysis.values[base.positions], np.full(len(data.frame), np.nan)
    with withholding():
        score[base.positions], warnings = cross_fitted(
            outcome, base.design.clusters, candidates, seed=data.plan["seed"]
        )
    return {"Prognostic score": score[sample.positions]}, warnings


def _lasso(analysis: OutcomeAnalysis, sample: Sample, found: TableRows) -> _Learned:
    """Choose among the candidates that pass the rules, since the report names those chosen."""
    data, plan, names = analysis.data, analysis.data.plan, []
    for name in analysis.domain.select_covariates:
        try:
            if name not in analysis.domain.covariates:
                _covariates.screen(data, sample, name)
                names.append(name)
        except Withheld as reason:
            found.leave_out(f"Candidate covariate: {plan.label(name)}", reason)
    candidates, estimand = data.baseline(names, sample), analysis.spec(sample).estimand
    with withholding():
        chosen, notes = choose(sample, candidates, estimand, plan["select_products"], plan["seed"])
    if not chosen:
        found.note("The lasso chose none of the candidate covariates.")
    return {column.name: column.values for column in chosen}, notes
