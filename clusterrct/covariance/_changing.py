"""Whether a variance holds where conditions change, and some periods have few clusters in one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance._checks import single_cells
from clusterrct.covariance._groups import Groups
from clusterrct.errors import _first_few, refusal
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._distributions import critical_value
from clusterrct.numerics._linalg import divide, group_sums

_ANGLES = (np.arange(8) + 0.5) * np.pi / 16


def check_conditions(fit: LeastSquaresFit, undefined: bool = False) -> None:
    """Refuse a comparison that rests on one cluster, or that is ``undefined`` without one."""
    panel, arm = fit.sums.design.panel, fit.arm[0]
    assert panel is not None
    fewest = min(len(np.unique(panel.cluster[arm == t])) for t in range(fit.sums.n_arms))
    if undefined or fewest < 2 or len(panel.clusters) < 3:
        raise refusal(
            "too_few_clusters",
            "The comparison rests on a single cluster in some condition, which is too few to "
            "estimate a variance.",
        )


def check_lone_cells(fit: LeastSquaresFit, groups: Groups | None) -> list[Note]:
    """Warn of the periods in which a sandwich has no residual for some condition."""
    check_conditions(fit)
    panel = fit.sums.design.panel
    single = (single_cells(fit) if groups is None else groups.single_cells(fit))[0]
    if panel is None or not single.any():
        return []
    if single.reshape(-1, fit.sums.n_arms).all(axis=0).any():
        text = "A condition has a single cluster in every period, which leaves no residual."
        raise refusal("all_cells_lone", text, 'Use cov_type="jackknife".')
    periods = panel.schedule.named(np.bincount(panel.period, single[fit.cells.group[0]]))
    note = Note(
        "lone_cells",
        "This covariance type misses the variance of a condition with a single cluster{where}, in "
        "the periods {periods}.",
        'Use cov_type="jackknife".',
        where="" if panel.schedule.blocks is None else " in its block",
        periods=_first_few(periods),
    )
    return [note]


def rejection_rates(
    fit: LeastSquaresFit,
    contrasts: Contrasts,
    df: Array,
    share_kept: Callable[[Array], Array],
    phi: Array,
) -> Array:
    """Return about how often each 5% test would reject a true null.

    Cell u has the weight c_u in a contrast, the leverage a_u, and noise of the variance φ_u. Of
    the true variance Σ φ_u c_u², cluster j gives the type on average the share

        q_j = Σ_(u in j) k(a_u) φ_u c_u² / Σ φ_u c_u²,      where k is ``share_kept``,

    on ν_j = 1 - a_j degrees of freedom. So by Craig's formula for the normal tail, with t the
    critical value,

        size = (2/π) ∫ Π_j (1 + t² q_j / (ν_j sin²θ))^(-ν_j/2) dθ,       θ from 0 to π/2.
    """
    panel = fit.sums.design.panel
    assert panel is not None
    squares, leverage = fit.mean_weights(contrasts)[0] ** 2, fit.leverage
    cluster, size = panel.clusters.codes, len(panel.clusters)
    if panel.absorbs:  # a cluster's own effect costs it nothing, and its cells act as one
        squares, cluster = group_sums(squares / fit.weight, cluster, size), np.arange(size)
        leverage = divide(squares, squares.sum(axis=1, keepdims=True)) + 1 / size
    else:
        squares = squares * phi
    found, levered, total = (
        group_sums(squares * x, cluster, size) for x in (share_kept(leverage), leverage, 1)
    )
    nu = np.maximum(1 - divide(levered, total), 0.5)
    q = divide(found, total.sum(axis=1, keepdims=True), np.nan)
    scaled = critical_value(df, 0.05)[:, None] ** 2 * q / nu
    terms = (np.exp(-(nu / 2 * np.log1p(scaled / np.sin(x) ** 2)).sum(axis=1)) for x in _ANGLES)
    return np.mean(list(terms), axis=0)


def too_often_over_time(size: float, jackknife: bool) -> Note:
    return Note(
        "few_in_condition",
        "This 5% test may reject a true null about {size:.0%} of the time. Some periods have too "
        "few clusters in a condition, or too unequal ones.",
        "Check it with randomization_test(){remedy}.",
        size=round(size, 2),
        remedy="" if jackknife else ', or use cov_type="jackknife"',
    )
