"""The full-sample analysis of one outcome."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError
from clusterrct.pipeline import Estimate
from clusterrct.postestimation import _blocks, _descriptive
from clusterrct.report.compute import _covariates
from clusterrct.report.compute._disclosure import tidy
from clusterrct.report.compute._findings import Findings
from clusterrct.report.compute._job import Job, Unestimable
from clusterrct.report.plan import _toml
from clusterrct.report.render._prose import listed
from clusterrct.results import ClusterResults

# The mean and the spread of two blocks' effects would give both away.
_FEWEST_BLOCKS = 3
_MOST_TESTED_BLOCKS = 1000


def impacts(job: Job, found: Findings) -> tuple[Estimate, float]:
    """Report the average effects; return the analysis and the scale of effect sizes."""
    plain = job.sample(job.outcome.weights, job.study.full, found)
    attempt = found.draft()
    sample = job.adjusted(plain, job.domain.covariates, attempt)
    try:
        est = job.fit(sample)
    except Unestimable as error:
        est, attempt = job.fit(plain), found.draft()
        attempt.leave_out("All covariates", f"{tidy(error)} So the estimate is unadjusted.")
    _diagnose(job, est, attempt)
    found.accept(attempt)

    scale = _scale(job, est, found)
    for row in job.effect_rows(est):
        found.add("impacts", scale=scale, **row)
    for text in [*est.warnings, *est.cov.notes(est.fit)]:
        # The methods say where the variance comes from, and left_out which covariates went.
        if not text.startswith(
            ("The blocks are taken as", "Every block has")
        ) and text not in _dropped(est):
            found.note(text)
    spec = est.spec
    model = {
        "model": job.method.form,
        "estimand": spec.estimand,
        "estimator": spec.estimator,
        "cov_type": est.cov_type,
        "cov_kwds": ", ".join(_toml.line(*item) for item in spec.cov_kwds.items()),
        "weights": job.outcome.weights or "",
        "covariates": "; ".join(np.array(est.sample.model.covariates)[_kept(est)]),
    }
    for arm in job.arms:
        found.add("models", arm=arm, **model)
    _variation(job, est, found)
    return est, scale


def _kept(est: Estimate) -> Any:
    """Mark the covariates that the regression could use."""
    names, fit = est.sample.model.covariates, est.fit
    slopes = getattr(fit, "slopes", None)
    if slopes is None:
        return np.ones(len(names), bool)
    return np.isin(np.arange(len(names)), fit.sums.model.base[slopes.kept[0]])


def _dropped(est: Estimate) -> list[str]:
    return [] if _kept(est).all() else est.fit.warnings()[:1]


def _diagnose(job: Job, est: Estimate, found: Findings) -> None:
    names = est.sample.model.covariates
    if not names:
        return
    figures = dict(zip(names, np.transpose(_covariates.diagnostics(est)), strict=True))
    for row in found.rows["covariates"]:
        row["r2_others"], row["correlation"] = figures[row["covariate"]]
    unused = np.array(names)[~_kept(est)]
    if len(unused) and job.method.samples_blocks and job.method.cov_kwds.get("block_covariates"):
        found.note(
            f"Beside the blocks' own impacts there is no variation left to estimate a slope for "
            f"{listed(unused)}, which can therefore change the standard error but not the impact."
        )
        return
    for name in unused:
        found.leave_out(
            f"Covariate: {name}",
            "It adds nothing to the treatment, the blocks and the covariates before it.",
        )


def _scale(job: Job, est: Estimate, found: Findings) -> float:
    if job.outcome.sd is not None:
        return job.outcome.sd
    if not job.study.plan["cluster_averages"]:
        return float(_descriptive.standard_deviations(est.sample)[0][0])
    found.leave_out(
        "Effect sizes",
        "The data are cluster averages, and the plan gives no standard deviation (sd) of people.",
    )
    return np.nan


def _variation(job: Job, est: Estimate, found: Findings) -> None:
    """Summarize how outcomes cluster and how effects vary over blocks, naming none."""
    sums, shared = est.sums, dict[str, Any]()
    if sums.n_rows > sums.n_clusters and not job.method.matched:
        deff = _descriptive.design_effect(est)
        shared = {"design_effect": deff, "icc": _descriptive.icc(est, deff)}
    rows = [shared] * len(job.arms)
    if sums.model.form == SATURATED and sums.n_blocks >= _FEWEST_BLOCKS:
        effects = est.value(est.fit, _blocks.block_contrasts(est)).reshape(-1, len(rows))
        shared = shared | {"blocks": sums.n_blocks, "pvalue_equal": _equal_blocks(est, found)}
        rows = [
            shared | {"effects_sd": own.std(ddof=1), "share_positive": (own > 0).mean()}
            for own in effects.T
        ]
    elif sums.model.form == SATURATED and sums.n_blocks > 1:
        found.leave_out("Variation across blocks", "It would reveal the results of two blocks.")
    for arm, row in zip(job.arms, rows, strict=True):
        if row:
            found.add("variation", arm=arm, **row)


def _equal_blocks(est: Estimate, found: Findings) -> float:
    sums = est.sums
    if sums.n_blocks > _MOST_TESTED_BLOCKS or sums.design.counts().min() < 2:
        return np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            pvalue = float(ClusterResults(None, est).heterogeneity_test().pvalue)
        except DesignError:
            return np.nan
    for warning in caught:
        found.note(str(warning.message), "Test of equal impacts across blocks: ")
    return pvalue
