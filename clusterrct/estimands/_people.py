"""The rows as people who count equally, for models of the variance within and between clusters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import refusal
from clusterrct.estimators._exchangeable import ExchangeableFit
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate


def people_sums(sample: Sample, step: str) -> ClusterSums:
    """Sum the rows without weights, so that a cluster's ``weight`` is its number of people."""
    if sample.design.clusters is None:
        text = "{step} needs clusters."
        raise refusal("needs_clusters", text, "Name them with cluster=.", step=step)
    design = replace(sample.design, sizes=None)
    plain = replace(sample, weights=None, stands_for=None, design=design)
    sums = ClusterSums.from_sample(plain, "individual")
    if sums.weight.max() == 1:
        text = "{step} needs the variance within clusters, and each of these has one row."
        raise refusal("needs_people", text, "Fit a row for each person.", step=step)
    return sums


def residual_moments(fit: ExchangeableFit) -> tuple[float, float]:
    """Return the skewness and the excess kurtosis of the people's residuals."""
    within = fit.sums.within
    assert within is not None
    deviation = within.combine(fit.within_loadings[:, :, -1:], fit.arm)[0, 0]
    residual = (deviation + fit.residual[0, within.cluster]) / fit.sums.outcome_scale
    second, third, fourth = (
        within.weighted(residual**power).sum() / fit.size.sum() for power in (2, 3, 4)
    )
    return third / second**1.5, fourth / second**2 - 3


def with_block_terms(est: Estimate, what: str) -> tuple[Sample, list[Note]]:
    """Return the fit's sample with its formula; or with 'T + block', and a note that says why."""
    sample, form = est.sample, est.sample.model.form
    outside = est.fit.by_share or est.estimator.forms == (POOLED,)
    if form == POOLED and outside and sample.design.blocks is not None:
        why = "this fit has its own way to allow for the blocks"
    elif form == SATURATED and np.mean(sample.design.counts() == 1, axis=0).max() > 0.5:
        why = "an arm has a single cluster in most blocks"
    else:
        return sample, []
    note = Note("block_terms", "{what} 'T + block', because {why}.", what=what, why=why)
    return sample.with_form(ADDITIVE), [note]
