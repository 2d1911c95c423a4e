"""The full-sample analysis of one outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError
from clusterrct.pipeline import Estimate
from clusterrct.postestimation import _blocks, _descriptive
from clusterrct.report.compute import _covariates
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.plan import _toml

# The mean and the spread of two blocks' effects would give both away.
_FEWEST_BLOCKS = 3
_MOST_TESTED_BLOCKS = 1000
# The methods say where the variance comes from, and left_out which covariates went.
_SAID_ELSEWHERE = {"sampled_blocks", "dropped_covariates", "precision_weights"}


def impacts(analysis: OutcomeAnalysis, found: TableRows) -> tuple[Estimate, float]:
    """Report the average effects; return the analysis and the scale of effect sizes."""
    plain = analysis.sample(analysis.outcome.weights, analysis.data.full, found)
    attempt = found.draft()
    offered = _covariates.offered(analysis, plain, analysis.domain.covariates, attempt)
    sample = _covariates.completed(analysis, offered, attempt)
    try:
        est = analysis.fit(sample)
        found.accept(attempt)
    except Withheld as error:
        est = analysis.fit(plain)
        found.leave_out(
            "All covariates", error._note._within("{note} So the estimate is unadjusted.")
        )
    _covariates.describe(analysis, offered, est, found)

    scale = _scale(analysis, est, found)
    for row in analysis.effect_rows(est):
        found.add("impacts", scale=scale, **row)
    said = _SAID_ELSEWHERE | ({"small_blocks"} if analysis.method.matched else set())
    found.note(*(note for note in est.notes if note.code not in said))
    spec = est.spec
    model = {
        "model": analysis.method.form,
        "estimand": spec.estimand,
        "estimator": spec.estimator,
        "cov_type": est.cov_type,
        "cov_kwds": ", ".join(_toml.line(*item) for item in spec.cov_kwds.items()),
        "weights": analysis.outcome.weights or "",
        "covariates": "; ".join(est.covariates),
    }
    for arm in analysis.arms:
        found.add("models", arm=arm, **model)
    _variation(analysis, est, found)
    return est, scale


def _scale(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> float:
    if analysis.outcome.sd is not None:
        return analysis.outcome.sd
    if not analysis.data.plan["cluster_averages"]:
        return float(_descriptive.standard_deviations(est.sample)[0][0])
    found.leave_out(
        "Effect sizes",
        "The data are cluster averages, and the plan gives no standard deviation (sd) of people.",
    )
    return np.nan


def _variation(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> None:
    """Summarize how outcomes cluster and how effects vary over blocks, naming none."""
    sums, shared = est.sums, dict[str, Any]()
    if sums.n_rows > sums.n_clusters and not analysis.method.matched:
        deff = _descriptive.design_effect(est)
        shared = {"design_effect": deff, "icc": _descriptive.rct_yes_icc(est, deff)}
    rows = [shared] * len(analysis.arms)
    if sums.model.form == SATURATED and sums.n_blocks >= _FEWEST_BLOCKS:
        effects = est.value(est.fit, _blocks.block_contrasts(est)).reshape(-1, len(rows))
        shared = shared | {"blocks": sums.n_blocks, "pvalue_equal": _equal_blocks(est, found)}
        rows = [
            shared | {"effects_sd": own.std(ddof=1), "share_positive": (own > 0).mean()}
            for own in effects.T
        ]
    elif sums.model.form == SATURATED and sums.n_blocks > 1:
        found.leave_out("Variation across blocks", "It would reveal the results of two blocks.")
    for arm, row in zip(analysis.arms, rows, strict=True):
        if row:
            found.add("variation", arm=arm, **row)


def _equal_blocks(est: Estimate, found: TableRows) -> float:
    sums = est.sums
    if sums.n_blocks > _MOST_TESTED_BLOCKS or sums.design.counts().min() < 2:
        return np.nan
    try:
        test = _blocks.heterogeneity_test(est)
    except DesignError:
        return np.nan
    found.note(*(n._within("Test of equal impacts across blocks: {note}") for n in test.notes))
    return test.pvalue
