"""Slopes that rest on one cluster, whose noise then shows in no residual.

Some combination u of the regressors is zero outside that cluster, as is the indicator of a level
that no other cluster has. The fit absorbs whatever the outcomes do along u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import _first_few
from clusterrct.estimators._fit import Contrasts, Fit, apply
from clusterrct.estimators._wls import LeastSquaresFit, within_totals
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, gram, matrix_power, spread, transpose

_UNSEEN = 0.2  # a contrast with more than this share of its noise along such u has no variance
_GOLDEN = (5**0.5 - 1) / 2


class Directions(NamedTuple):
    """Orthonormal u, a row for each: its mean in each absorbed group, and its dense coordinates."""

    groups: Array
    dense: Array


class OneClusterSlopes:
    """The combinations of slopes that rest on one cluster alone, under one assignment."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.found = fit, []
        # A subgroup shares its slopes with others, so its own clusters cannot tell.
        if (
            isinstance(fit, LeastSquaresFit)
            and fit.n_slopes
            and len(fit.arm) == 1
            and not fit.peers
            and fit.sums.design.panel is None
        ):
            self.found = [u for u in (_whole_clusters(fit), _some_rows(fit)) if len(u.dense)]

    def mark(self, contrasts: Contrasts) -> Array:
        """Mark the contrasts, among those with slopes, that rest on one cluster."""
        fit, marked = self.fit, np.zeros((1, len(contrasts)), bool)
        if not self.found:
            return marked
        assert isinstance(fit, LeastSquaresFit)
        on_groups, on_dense = fit.loadings(contrasts)
        whole = (on_groups * on_groups) @ (1 / fit.cells.group_weight[0]) + (on_dense**2).sum(
            axis=2
        )
        for u in self.found:
            along = apply(on_groups, u.groups[None]) + on_dense @ u.dense.T
            marked |= (along**2).sum(axis=2) > _UNSEEN * whole
        return marked & contrasts.slopes.any(axis=1)

    def notes(self, blanked: bool) -> list[Note]:
        """Name the slopes; ``blanked`` says whether the covariance type withholds their errors."""
        if not self.found:
            return []
        fit = self.fit
        slopes = Contrasts(np.zeros((fit.n_slopes, fit.sums.n_arms - 1)), np.eye(fit.n_slopes))
        names = [fit.sums.model.slopes[c] for c in np.flatnonzero(self.mark(slopes)[0])]
        if not names:
            return []
        text = "The coefficient of {names} rests on a single {unit}, so "
        text += "it has no standard error." if blanked else "its standard error is far too small."
        advice = "If it is a rare level of a factor, merge it with another."
        return [Note("lone_slope", text, advice, names=_first_few(names), unit=fit.sums.unit)]


def _whole_clusters(fit: LeastSquaresFit) -> Directions:
    """Find the clusters whose mean is fitted exactly, though others share their group."""
    cells = fit.cells
    weight, group_weight = fit.sums.each(cells.weight.ravel()), cells.own_group_weight[0]
    lone = np.flatnonzero((fit.leverage[0] > 1 - 1e-10) & (weight < (1 - 1e-10) * group_weight))
    root, groups = np.sqrt(weight[lone]), np.zeros((len(lone), cells.n_groups))
    groups[np.arange(len(lone)), cells.group[0, lone]] = root / group_weight[lone]
    return Directions(groups, (root * fit.dense[0][:, lone]).T)


def _some_rows(fit: LeastSquaresFit) -> Directions:
    """Find the u that vary within their cluster.

    Every cluster's score on a lone u is zero, which leaves few candidates or none. To tell which
    are lone, give each cluster its own number f, and weight the rows by w u². Then f has no
    variance, and u is an eigenvector of the cross-products weighted by f.
    """
    cells, sums = fit.cells, fit.sums
    none = Directions(np.zeros((0, cells.n_groups)), np.zeros((0, fit.dense.shape[1])))
    if sums.within is None:
        return none
    used = np.append(np.ones(cells.dense.shape[1], bool), fit.slopes.kept[0])
    own = cells.weight * fit.residual * (abs(fit.residual) > 1e-10 * sums.outcome_scale)
    scores = fit.dense_scores[:, used]
    on_groups = -divide(cells.sums(own[:, None] * scores), cells.sums(own**2)[:, None])
    values, vectors = np.linalg.eigh(gram(scores + spread(on_groups, cells.group) * own)[0])
    vectors = vectors[:, values < 1e-9 * (fit.ssr[0] / sums.n_rows + values.sum())].T
    if not len(vectors):
        return none
    groups, dense = vectors @ on_groups[0], vectors @ np.eye(len(used))[used]
    turn = matrix_power(gram(groups * np.sqrt(cells.group_weight)) + gram(dense), -0.5)
    groups, dense = turn @ groups, turn @ dense
    means = spread(groups, cells.group) + dense @ fit.dense[0]
    loadings = dense @ fit.within_loadings[0, :, :-1]

    def cross(f: Array) -> Array:
        factor = f * (1 if cells.factor is None else cells.factor)
        totals = within_totals(sums, fit.arm, factor, crossed=len(loadings) > 1)
        within = (loadings @ totals[0] @ transpose(loadings)).sum(axis=0)
        return (means * cells.weight * f) @ means.T + within

    f = np.arange(fit.n_clusters)[None] * _GOLDEN % 1
    mean, vectors = np.linalg.eigh(cross(f))
    lone = vectors[:, ((cross(f**2) @ vectors) * vectors).sum(axis=0) - mean**2 < 1e-10].T
    return Directions(lone @ groups, lone @ dense)
