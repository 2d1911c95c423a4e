"""Where an estimator does not suit the design, whatever the covariance type."""

from __future__ import annotations

import numpy as np

from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._registry import Estimator
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note


def design_warnings(sample: Sample, estimand: str, estimator: Estimator) -> list[Note]:
    roles, found = sample.roles, []
    counts = sample.design.counts()
    shares = counts / counts.sum(axis=1, keepdims=True)
    pooled = sample.model.form == POOLED and estimator.name not in ("strata_adjusted", "hajek")
    if pooled and np.ptp(shares, axis=0).max() > 1e-9:
        widest = shares[:, 1 + np.ptp(shares[:, 1:], axis=0).argmax()]
        found.append(
            Note(
                "unequal_shares",
                "The treated share differs across the blocks of {block!r} (from {least:.0%} to "
                "{most:.0%}), so the pooled difference may be biased.",
                "If that was by design, write '{treatment}*{block}'.",
                treatment=roles.treatment,
                block=roles.block,
                least=widest.min(),
                most=widest.max(),
            )
        )
    if sample.design.clusters is None and sample.weights is not None and estimand == "cluster":
        found.append(
            Note(
                "weights_unused",
                'Without cluster=, estimand="cluster" counts every row equally, so the weights '
                "have no effect.",
                'Use estimand="individual".',
            )
        )
    return found


def design_notes(sums: ClusterSums, estimator: Estimator, fit: Fit) -> list[Note]:
    roles, found = sums.roles, []
    largest = sums.weight.max() / sums.weight.sum()
    if estimator.on_totals and largest > max(0.1, 4 / sums.n_clusters):
        found.append(
            Note(
                "dominant_cluster",
                "One {unit} has {share:.0%} of the weight. The theory of this estimator needs "
                "none to dominate, and its interval can be far too narrow.",
                "Check it with randomization_test() and calibrate().",
                unit=sums.unit,
                share=largest,
            )
        )
    if isinstance(fit, LeastSquaresFit) and fit.cells.additive:
        share = fit.cells.treated_share[0]
        if np.ptp(share * (1 - share), axis=1).max() > 0.05:
            found.append(
                Note(
                    "precision_weights",
                    "'{treatment} + {block}' weights the blocks by precision, not by size.",
                    "If their effects differ, '{treatment}*{block}' gives the average effect.",
                    treatment=roles.treatment,
                    block=roles.block,
                )
            )
    return found
