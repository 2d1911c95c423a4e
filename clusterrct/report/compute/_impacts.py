"""The full-sample analysis of one outcome."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError
from clusterrct.estimands import _blocks, _descriptive, _icc
from clusterrct.inference._effects import Effects
from clusterrct.pipeline import Estimate
from clusterrct.report.compute import _attrition, _covariates
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._by_period import with_periods
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._learned import with_learned
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.compute._until_event import restricted_mean
from clusterrct.report.plan import _toml

# With fewer blocks, the mean and these summaries of their impacts would give each one away.
_FEWEST_FOR_SPREAD, _FEWEST_FOR_RANGE = 3, 5
_MOST_TESTED_BLOCKS = 1000
# The methods say where the variance comes from, and left_out which covariates went. No slope shows.
_SAID_ELSEWHERE = {"sampled_blocks", "dropped_covariates", "precision_weights", "lone_slope"}
_ONLY_DESCRIBE = {
    "blocks_unused",
    "neighbours",
    "small_blocks",
    "grouped_errors",
    "baseline_filled",
}


class FullSample(NamedTuple):
    """An outcome's fit, its unit of effect sizes, and each arm's test of attrition and caveats."""

    est: Estimate
    sd: float
    attrition_pvalues: dict[str, float]
    caveats: dict[str, list[str]]


def impacts(analysis: OutcomeAnalysis, found: TableRows) -> FullSample:
    """Report the average effects."""
    plain = analysis.sample(analysis.outcome.weights, analysis.data.full, found)
    attempt = found.draft()
    offered = _covariates.offered(analysis, plain, analysis.domain.covariates, attempt)
    sample = _covariates.completed(analysis, offered, attempt)
    sample, caveats = with_learned(analysis, sample, attempt)
    try:
        est = analysis.fit(with_periods(analysis, sample))
        found.accept(attempt)
    except Withheld as error:
        est, caveats = analysis.fit(with_periods(analysis, plain)), []
        _covariates.leave_all_out(analysis, found, error)
    caveats += _covariates.describe(analysis, offered, est, found)
    if analysis.outcome.event:
        est, doubts = restricted_mean(analysis, est)
        caveats += found.caveats(*doubts)
    caveats += found.caveats(*analysis.warnings)
    said = _SAID_ELSEWHERE | ({"small_blocks"} if analysis.method.matched else set())
    if analysis.method.matched and analysis.method.form == SATURATED:
        said |= {"confounded_covariates"}  # any covariate is, and left_out has said why
    notes = [note for note in est.notes if note.code not in said]
    caveats += found.caveats(*(note for note in notes if note.code not in _ONLY_DESCRIBE))
    found.note(*(note for note in notes if note.code in _ONLY_DESCRIBE))

    sd, icc = _standard_deviation(analysis, est, found), _icc.anova_icc(est)
    own = found.about(icc=icc, adjusted_for="; ".join(analysis.adjusted_for(est)), sd_of_outcome=sd)
    pvalues = dict(
        zip(analysis.arms, _attrition.differential_pvalues(analysis, est, found), strict=True)
    )
    by_arm = {
        arm: caveats + _attrition.caveats(analysis, pvalue, found.about(arm=arm))
        for arm, pvalue in pvalues.items()
    }
    robust = _robust_intervals(est, analysis.data.plan["alpha"])
    for row, (low, high) in zip(analysis.effect_rows(est), robust, strict=True):
        own.add("impacts", robust_low=low, robust_high=high, caveats=by_arm[row["arm"]], **row)
    _model(analysis, est, found)
    _variation(analysis, est, icc, found)
    return FullSample(est, sd, pvalues, by_arm)


def _robust_intervals(est: Estimate, alpha: float) -> Array:
    """Return design_robust's interval for each arm, if a warning points to it; it needs no fit."""
    if est.too_narrow and not est._robust_by_hajek:
        with suppress(DesignError):
            robust = Effects.of(est.with_covariance("design_robust", {}), notes=[]).table(alpha)
            return robust[["conf_low", "conf_high"]].to_numpy()
    return np.full((len(est.arms), 2), np.nan)


def _model(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> None:
    spec, outcome, domain = est.spec, analysis.outcome, analysis.domain
    model = {
        "model": analysis.method.form if est.sums.design.panel is None else "T*period",
        "estimand": spec.estimand,
        "estimator": spec.estimator,
        "cov_type": est.cov_type,
        "cov_kwds": ", ".join(_toml.line(*item) for item in spec.cov_kwds.items()),
        "weights": outcome.weights or "",
        "covariates": "; ".join(analysis.adjusted_for(est)),
    }
    lists = {
        "exposure": [outcome.exposure] if outcome.exposure else [],
        "index": outcome.index.columns if outcome.index else [],
        "response_weights": domain.response_weights,
        "select_covariates": domain.select_covariates,
        "prognostic_score": domain.prognostic_score,
    }
    model |= {key: "; ".join(map(analysis.data.plan.label, names)) for key, names in lists.items()}
    for arm in analysis.arms:
        found.add("models", arm=arm, **model)


def _standard_deviation(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> float:
    if analysis.outcome.sd is not None:
        return analysis.outcome.sd
    if analysis.outcome.exposure or analysis.outcome.event:  # the spread depends on the follow-up
        return np.nan
    if analysis.data.plan["cluster_averages"]:
        why = "The data are cluster averages"
    elif (sd := float(_descriptive.standard_deviations(est.sample.as_measured())[0][0])) > 0:
        return sd
    else:
        why = "The outcome does not vary in the control arm"
    people = analysis.data.plan.noun("people")
    found.leave_out(
        "Effect sizes", f"{why}, and the plan gives no standard deviation (sd) of {people}."
    )
    return np.nan


def _variation(analysis: OutcomeAnalysis, est: Estimate, icc: float, found: TableRows) -> None:
    """Summarize how outcomes cluster and how effects vary over blocks, naming none."""
    sums, shared = est.sums, {} if np.isnan(icc) else {"icc": icc}
    if shared and not analysis.method.matched:  # RCT-YES's figures ignore the matching
        deff = _descriptive.design_effect(est)
        shared |= {"design_effect": deff, "icc_rct_yes": _descriptive.rct_yes_icc(est, deff)}
    rows = [shared.copy() for _ in analysis.arms]
    by_block = sums.model.form == SATURATED and sums.design.panel is None
    if by_block and sums.n_blocks >= _FEWEST_FOR_SPREAD:
        effects = est.value(est.fit, _blocks.block_contrasts(est)).reshape(-1, len(rows))
        pvalue = _equal_blocks(est, found)
        for row, own in zip(rows, effects.T, strict=True):
            row |= {"effects_sd": own.std(ddof=1), "share_positive": (own > 0).mean()}
            row |= {"blocks": sums.n_blocks, "pvalue_equal": pvalue}
            if sums.n_blocks >= _FEWEST_FOR_RANGE:  # its ends would be two blocks' own impacts
                row["effects_range"] = np.ptp(own)
    elif by_block and sums.n_blocks > 1:
        blocks = analysis.data.plan.noun("blocks")
        found.leave_out(
            f"Variation across {blocks}", f"It would reveal the results of two {blocks}."
        )
    smaller = analysis.data.rules.by_arm(est.sample).min()
    for arm, row in zip(analysis.arms, rows, strict=True):
        if row:
            found.add("variation", arm=arm, smaller=smaller, **row)


def _equal_blocks(est: Estimate, found: TableRows) -> float:
    sums = est.sums
    if sums.n_blocks > _MOST_TESTED_BLOCKS or sums.design.counts().min() < 2:
        return np.nan
    try:
        test, notes = _blocks.heterogeneity_test(est)
    except DesignError:
        return np.nan
    found.note(*notes, lead=f"Test of equal impacts across {found.nouns.blocks}: ")
    return test.pvalue
