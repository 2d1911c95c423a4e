"""Screen, impute and describe baseline covariates (RCT-YES 5i, 5j and 7b)."""

from __future__ import annotations

import numpy as np

from clusterrct._linalg import divide, inverse_root
from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._study import Study


def missing_shares(sample: Sample, missing: Array) -> Array:
    """Return the share of each arm's rows that a mask marks."""
    if not missing.any():
        return np.zeros(len(sample.design.arms))
    arm = sample.design.per_row(sample.design.arms.codes)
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


def diagnostics(est: Estimate) -> tuple[Array, Array]:
    """Return each covariate's R² on the others and its correlation with the outcome.

    Both use the weights and the units of the fit: cluster means under the estimator "means".
    """
    sums = est.sums
    cross = (sums.mean * sums.weight) @ sums.mean.T
    if sums.within is not None and est.estimator.name == "wls":
        cross = cross + sums.within.total
    total, size = np.diag(cross), len(cross) - 1
    explained = np.zeros(size)
    for k in range(size if size > 1 else 0):
        others = np.delete(np.arange(size), k)
        root = inverse_root(cross[np.ix_(others, others)], total[others])[0]
        explained[k] = ((root @ cross[others, k]) ** 2).sum()
    r2 = np.minimum(divide(explained, total[:-1], np.nan), 1)
    return r2, divide(cross[-1, :-1], np.sqrt(total[:-1] * total[-1]), np.nan)
