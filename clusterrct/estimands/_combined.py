"""A contrast across fits, exactly: as the fit of that combination of their outcomes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError
from clusterrct.inference._quantities import Quantities
from clusterrct.numerics._linalg import independent_rows, known_means
from clusterrct.pipeline import Estimate


def as_one_fit(estimates: Sequence[Estimate | None], weights: Sequence[Array]) -> Quantities | None:
    """Write (contrasts, arms) ``weights`` on each fit's effects as contrasts of a single fit.

    That can be done if one fit has all the weight; or if they are a_k·C on fits that differ in the
    outcome alone, where it is C on the fit of Σ a_k y_k. A type's own variance and df then apply,
    which need not be bilinear in the outcomes.
    """
    used = [(est, w) for est, w in zip(estimates, weights, strict=True) if w.any()]
    first, on_arms = used[0]
    if first is None:
        return None
    if len(used) == 1:
        return Quantities(first, first.fit.reported.combined(on_arms))
    outcome = first.sample.outcome
    for est, own in used[1:]:
        if est is None or own.shape != on_arms.shape or (other := _beside(first, est)) is None:
            return None
        factor = (own * on_arms).sum() / (on_arms**2).sum()
        if not np.allclose(own, factor * on_arms, rtol=1e-12, atol=0):
            return None
        outcome = outcome + factor * other
    try:
        combined = first.with_outcome(outcome)
    except DesignError:
        return None
    return Quantities(combined, combined.fit.effects.combined(on_arms))


def free_effects(est: Estimate) -> Array:
    """Pick the arms' effects; in a factorial without interactions, those that give the rest."""
    factorial, every = est.sums.model.factorial, np.eye(len(est.arms))
    if factorial is None:
        return every
    return every[independent_rows(factorial[1:] * 1.0, (factorial[1:] ** 2).sum(axis=1))]


def _beside(one: Estimate, other: Estimate) -> Array | None:
    """Give one fit's rows another's outcome, if the two are linear and differ in nothing else."""
    if one.spec.family or _analysis(one) != _analysis(other):
        return None
    if any(est.sample.timeline and est.sample.timeline.adjusts for est in (one, other)):
        return None  # each has the baseline of its own outcome
    ids, own, outcome = other.sample.row_ids(), one.sample.row_ids(), other.sample.outcome
    if (copies := other.sample.design.copies) is not None:  # clusters' sums need only the shares
        row, ids = other.sample.index.factorize()
        own, outcome = one.sample.index, known_means(outcome, row, copies)
        if not other.sample.frame.index.is_unique:
            return None
    rows = ids.get_indexer(own)
    same = (rows >= 0).all() and np.allclose(_moments(one), _moments(other), rtol=1e-10, atol=0)
    return outcome[rows] if same else None


def _analysis(est: Estimate) -> tuple[object, ...]:
    spec, model = est.spec, est.sample.model
    options = {key: value if np.isscalar(value) else None for key, value in spec.cov_kwds.items()}
    method = spec.estimand, spec.estimator, spec.family, est.cov_type, options, est.use_t
    roles = vars(est.sample.roles) | {"outcome": None}
    return *method, roles, model.form, model.slopes, est.arms.tolist(), est.sample.design.n_rows


def _moments(est: Estimate) -> Array:
    """Sums that tell apart weights, or covariates, which have the same names."""
    sums = est.sums
    return np.append(
        sums.mean[:-1] ** 2 @ sums.weight, [sums.weight.sum(), sums.weight @ sums.weight]
    )
