"""The intraclass correlation, before and after the formula's adjustment."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from clusterrct.design import _rounds
from clusterrct.design._averages import needs_people
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._spread import deviations
from clusterrct.errors import DesignError, refusal
from clusterrct.estimands._mean_squares import MeanSquares
from clusterrct.estimands._people import people_sums, with_block_terms
from clusterrct.estimators._exchangeable import Exchangeable
from clusterrct.inference._origin import Origin, Subject
from clusterrct.inference._table import EffectsTable
from clusterrct.notes import Note
from clusterrct.numerics._distributions import check_alpha
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate

OF_ROWS = "The ICC and the design effect are then those of the rows, not of people."
_COLUMNS = ["icc", "conf_low", "conf_high", "var_between", "var_within"]


def icc_table(est: Estimate, alpha: float) -> EffectsTable:
    check_alpha(alpha)
    bare = _unadjusted(est.sample)
    sample, notes = with_block_terms(est, "The adjusted ICC is that of")
    rows = {}
    for name, own in {"unadjusted": bare, "adjusted": sample}.items():
        squares = MeanSquares(Exchangeable(people_sums(own, "The ICC")).at(0))
        rows[name] = [squares.icc, *squares.interval(alpha), *squares.variances]
        if not squares.has_interval:
            text = (
                "The {name} ICC has no interval: too little variation is left between the "
                "clusters, or within them."
            )
            notes.append(Note("no_icc_interval", text, name=name))
    table = EffectsTable(list(rows.values()), index=list(rows), columns=_COLUMNS)
    table._origin = Origin(np.empty((0, 2)), alpha, Subject("icc"), None)
    return table._noting([*est.data_warnings, *notes, *_unweighted(est)])


def _unadjusted(sample: Sample) -> Sample:
    """Return the rows of `anova_icc`, with the arms alone in the formula."""
    if sample.timeline is None:
        return sample.without_covariates().with_form(POOLED)
    periods = list(_each_period(sample))
    if sample.design.panel is not None or len(periods) != 1:
        raise refusal(
            "icc_over_time",
            "The ICC's interval is for one period, and this fit has the outcomes of several.",
            "Fit one period at a time, with a subset= that also keeps any baseline.",
        )
    return periods[0]


def _unweighted(est: Estimate) -> list[Note]:
    roles = est.sample.roles
    if of_rows := needs_people(est.sample, OF_ROWS):
        return of_rows
    if roles.exposure:
        text = (
            "The ICCs are those of the rows' own rates, each counting once whatever its {name!r}."
        )
        return [Note("unweighted_icc", text, name=roles.exposure)]
    if roles.weights or roles.response_weights:
        return [Note("unweighted_icc", "The ICCs count each row once, without the weights.")]
    return []


def _each_period(sample: Sample) -> Iterator[Sample]:
    """Give the rows with an outcome in each period that compares arms."""
    for everyone in _rounds.rounds(sample).values():
        with suppress(DesignError):
            usable = ~np.isnan(everyone.outcome) & (
                everyone.weights is None or everyone.weights > 0
            )
            one = everyone.with_form(POOLED).take(usable)
            if len(one.design.arms) > 1:
                yield one


def _within_periods(sample: Sample, figure: Callable[[Sample], float]) -> float:
    """Average a figure over the periods compared, by their rows, so that no trend enters it."""
    found = []
    for one in _each_period(sample):
        with suppress(DesignError):
            if np.isfinite(value := figure(one)):
                found.append((value, one.design.n_rows))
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
    n, m, k = design.n_rows, len(design.arms.codes), len(design.arms)
    if design.clusters is None or not n > m > k:
        return np.nan
    deviation = deviations(replace(sample, weights=None))[2]
    size, arm = design.rows_by_unit, design.arms.codes
    mean = np.bincount(design.clusters.codes, design.for_all(deviation)) / size
    between = size @ mean**2 / (m - k)
    within = np.sum(design.for_all((deviation - design.per_row(mean)) ** 2)) / (n - m)
    n0 = (n - np.sum(size**2 / np.bincount(arm, size)[arm])) / (m - k)
    return float(divide(between - within, between + (n0 - 1) * within, np.nan))
