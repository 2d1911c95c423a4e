"""The intraclass correlation."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from clusterrct.design import _rounds
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._spread import deviations
from clusterrct.errors import DesignError
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate


def _within_periods(sample: Sample, figure: Callable[[Sample], float]) -> float:
    """Average a figure over the periods compared, by their rows, so that no trend enters it."""
    found = []
    for everyone in _rounds.rounds(sample).values():
        with suppress(DesignError):
            usable = ~np.isnan(everyone.outcome) & (
                everyone.weights is None or everyone.weights > 0
            )
            one = everyone.with_form(POOLED).take(usable)
            if len(one.design.arms) > 1 and np.isfinite(value := figure(one)):
                found.append((value, len(one.outcome)))
    values, rows = np.reshape(found, (-1, 2)).T
    return float(divide(values @ rows, rows.sum(), np.nan))


def anova_icc(est: Estimate) -> float:
    sample = est.sample
    return _anova_icc(sample) if sample.timeline is None else _within_periods(sample, _anova_icc)


def _anova_icc(sample: Sample) -> float:
    """The one-way analysis-of-variance estimate, within arms and without weights.

    With N rows in m clusters of n_j rows, and k arms of N_t rows,

        icc = (MSB - MSW) / (MSB + (n₀ - 1) MSW),    n₀ = (N - Σ_j n_j² / N_t(j)) / (m - k)

    where MSB, between the clusters of an arm, has m - k degrees of freedom and MSW has N - m.
    """
    design = sample.design
    n, m, k = len(sample.outcome), len(design.arms.codes), len(design.arms)
    if design.clusters is None or not n > m > k:
        return np.nan
    deviation = deviations(replace(sample, weights=None))[2]
    size, arm = design.clusters.sizes, design.arms.codes
    mean = np.bincount(design.clusters.codes, deviation) / size
    between = size @ mean**2 / (m - k)
    within = np.sum((deviation - design.per_row(mean)) ** 2) / (n - m)
    n0 = (n - np.sum(size**2 / np.bincount(arm, size)[arm])) / (m - k)
    return float(divide(between - within, between + (n0 - 1) * within, np.nan))
