"""Screen, impute and describe baseline covariates (RCT-YES 5i, 5j and 7b)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._linalg import divide, inverse_root, known_means
from clusterrct._typing import Array
from clusterrct.inference._procedure import Analysis
from clusterrct.inputs._sample import Sample
from clusterrct.inputs._terms import Model
from clusterrct.report._disclosure import Withheld
from clusterrct.report._study import Study


def missing_shares(sample: Sample, missing: Array) -> Array:
    """Return the share of each arm's rows that a mask marks."""
    if not missing.any():
        return np.zeros(len(sample.units.arms))
    arm = sample.units.per_row(sample.units.arms.codes)
    return np.bincount(arm, missing) / np.bincount(arm)


def checked_columns(study: Study, sample: Sample, name: str, role: str) -> dict[str, Array]:
    """Return a variable's columns for these rows, if the disclosure rules allow them all."""
    if name in (*(study.plan["block"] or ()), *(study.plan["cluster"] or ())):
        raise Withheld("It identifies the blocks or the clusters.")
    columns = {k: v[sample.positions] for k, v in study.indicators(name, role).items()}
    if len(columns) == 1:
        study.rules.check(sample, *columns.values())
        return columns
    columns = {label: values for label, values in columns.items() if (values == 1).any()}
    if not columns or study.rules.is_small(sample, ~np.isnan(next(iter(columns.values())))):
        raise Withheld(study.rules.too_few)
    try:
        for values in columns.values():
            study.rules.check(sample, values)
    except Withheld:  # the other categories would give this one away
        raise Withheld("One of its categories is rare in an arm, or is absent from one.") from None
    return columns


def screen(study: Study, sample: Sample, name: str) -> dict[str, Array]:
    """Return a covariate's columns, or raise `Withheld` with the reason not to use it."""
    missing, limit = study.column(name, "covariate").missing, study.plan["max_missing"]
    if missing is not None and missing_shares(sample, missing[sample.positions]).max() > limit:
        raise Withheld(f"It is missing for more than {100 * limit:g}% of an arm.")
    columns = checked_columns(study, sample, name, "covariate")
    for values in columns.values():
        known = slice(None) if missing is None else ~np.isnan(values)
        x, y = (v - v.mean() for v in (values[known], sample.outcome[known]))
        if (x @ y) ** 2 >= (1 - 1e-12) * (x @ x) * (y @ y):
            raise Withheld("It is perfectly correlated with the outcome.")
    return dict(list(columns.items())[len(columns) > 1 :])


def impute(sample: Sample, values: Array, limit: float) -> Array:
    """Fill in the mean of the cluster, else of the arm in the block, else of the arm.

    The block's mean serves when no arm of the block lacks more than ``limit`` of its units.
    """
    known, units = ~np.isnan(values), sample.units
    if known.all():
        return values
    weight = np.ones(len(values)) if sample.weights is None else sample.weights
    mean = values
    if units.clusters is not None:
        cluster = units.clusters.codes
        mean = known_means(values, cluster, weight)
        weight = np.ones(len(mean)) if sample.weights is None else np.bincount(cluster, weight)
    arm, n_arms, absent = units.arms.codes, len(units.arms), np.isnan(mean)
    fill = known_means(mean, arm, weight)[arm]
    if units.blocks is not None:
        block, counts = units.blocks.codes, units.counts()
        cell = block * n_arms + arm
        lacking = np.bincount(cell, absent, counts.size).reshape(counts.shape)
        enough = divide(lacking, counts).max(axis=1) <= limit
        own = known_means(mean, cell, weight)[cell]
        fill = np.where(enough[block] & ~np.isnan(own), own, fill)
    return np.where(known, values, units.per_row(np.where(absent, fill, mean)))


def with_covariates(sample: Sample, columns: dict[str, Array]) -> Sample:
    model = Model.additive(sample.model.form, list(columns), len(sample.units.arms))
    return replace(sample, model=model, covariates=list(columns.values()))


def diagnostics(analysis: Analysis) -> tuple[Array, Array]:
    """Return each covariate's R² on the others and its correlation with the outcome.

    Both use the weights and the units of the fit: cluster means under the estimator "means".
    """
    trial = analysis.trial
    cross = (trial.mean * trial.weight) @ trial.mean.T
    if trial.within is not None and analysis.estimator.name == "wls":
        cross = cross + trial.within.total
    total, size = np.diag(cross), len(cross) - 1
    explained = np.zeros(size)
    for k in range(size if size > 1 else 0):
        others = np.delete(np.arange(size), k)
        root = inverse_root(cross[np.ix_(others, others)], total[others])[0]
        explained[k] = ((root @ cross[others, k]) ** 2).sum()
    r2 = np.minimum(divide(explained, total[:-1], np.nan), 1)
    return r2, divide(cross[-1, :-1], np.sqrt(total[:-1] * total[-1]), np.nan)
