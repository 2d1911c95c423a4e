"""The arms' means from a logistic or Poisson working model (standardization)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE
from clusterrct.design._sample import Sample
from clusterrct.design._sums import row_weights
from clusterrct.estimators._glm import INFINITE, Factors, Rows, Solution, solve
from clusterrct.estimators._glm_jackknife import Deletions
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics import _limits

# Leave-one-out fits times rows, which is a few minutes' work; many columns count for more.
JACKKNIFE_TERMS = 10_000_000_000
_BATCH_FITS = 256
_BATCH_FLOATS = 4_000_000


def _unchanged(fits: Array, run: slice) -> Array:
    return np.ones((1, run.stop - run.start))


class WorkingModel:
    """The formula as a canonical GLM, and μ_t = Σ w_i h(η_i under arm t) / Σ w_i.

    Each arm has an intercept, so its weighted residuals sum to zero, and μ_t is consistent even
    if the model is wrong (Rosenblum and van der Laan). ``linear`` is the same formula fitted by
    least squares, which has found the columns that can be used.

    Attributes
    ----------
    names : the names of the slope columns; under ``T + block`` the treatment's come first.
    whole : the solution from all the rows.
    """

    def __init__(
        self, sample: Sample, linear: LeastSquaresFit, estimand: str, binomial: bool, by_share: bool
    ) -> None:
        sums, model = linear.sums, sample.model
        self._n_arms, self._additive = sums.n_arms, model.form == ADDITIVE
        self._group = linear.cells.group[0]
        cluster, values, self._weight = _fitted_rows(sample, estimand, self._group)
        self.deletions = Deletions(sums, estimand, by_share, cluster)
        self._cluster = cluster

        # Slope c multiplies by_arm[c, arm] * base[c]; an arm's indicator has a base of ones.
        kept = np.flatnonzero(linear.slopes.kept[0])
        indicators = np.eye(sums.n_arms)[1 : sums.n_arms if self._additive else 1]
        centred = _centred(values[model.base[kept]])
        self._base = np.vstack([np.ones((len(indicators), len(cluster))), centred])
        self._by_arm = np.vstack([indicators, model.by_arm[kept]])
        self.names = [sums.roles.treatment] * len(indicators) + [model.slopes[c] for c in kept]
        _limits.require(
            self.deletions.size * len(cluster) * (1 + len(self.names) ** 2 // 100),
            JACKKNIFE_TERMS,
            f"The jackknife's {self.deletions.size:,} fits need {{}} terms",
            "Use fewer covariates, or wls() and its ratio(), which need one fit.",
        )
        x = self._base * self._by_arm[:, sums.arm[cluster]]
        weight = self._weight * self.deletions.share_weight[cluster]
        self.rows = Rows(binomial, self._group[cluster], x, values[-1], weight)
        self.whole = fit_all(self.rows)

    def means(self, solution: Solution, factors: Factors = _unchanged) -> Array:
        """Average each fit's predictions under each arm: (fits, arms)."""
        fits = np.arange(len(solution.slopes))
        totals, weights = np.zeros((len(fits), self._n_arms)), np.zeros((len(fits), 1))
        for group, run in self.rows.runs(len(fits)):
            weight = factors(fits, run) * self._weight[run]
            weights += weight.sum(axis=1, keepdims=True)
            for arm in range(self._n_arms):
                under = group if self._additive else group - group % self._n_arms + arm
                slopes = solution.slopes * self._by_arm[:, arm]
                mean = self.rows.mean(solution.intercepts[:, under], slopes, self._base[:, run])
                totals[:, arm] += np.einsum("fr,fr->f", weight, mean)
        return totals / weights

    def leave_one_out(self) -> Iterator[tuple[Solution, Array]]:
        """Refit without each unit, in batches: yield the solutions and the arms' means."""
        size, groups = len(self.names), self.whole.intercepts.shape[1]
        step = int(np.clip(_BATCH_FLOATS // ((size + 1) * (size + groups)), 1, _BATCH_FITS))
        for start in range(0, self.deletions.size, step):
            yield self._without(np.arange(start, min(start + step, self.deletions.size)))

    def _without(self, units: Array) -> tuple[Solution, Array]:
        rows, deletions = self.rows, self.deletions
        intercepts = np.repeat(self.whole.intercepts, len(units), axis=0)
        intercepts[self._none_left(rows.y > 0, units)] = -INFINITE
        if rows.binomial:
            intercepts[self._none_left(rows.y < 1, units)] = INFINITE
        slopes = np.repeat(self.whole.slopes, len(units), axis=0)
        found = solve(
            rows, intercepts, slopes, lambda fits, run: deletions.in_fit(units[fits], run)
        )
        return found, self.means(found, lambda fits, run: deletions.in_means(units[fits], run))

    def _none_left(self, marked: Array, units: Array) -> Array:
        """Tell for each (unit, group) whether the group has no marked row outside the unit."""
        unit, starts = self.deletions.unit[self._cluster], self.rows.edges[:-1]
        lowest = np.minimum.reduceat(np.where(marked, unit, self.deletions.size), starts)
        highest = np.maximum.reduceat(np.where(marked, unit, -1), starts)
        return (lowest >= units[:, None]) & (highest <= units[:, None])


def fit_all(rows: Rows) -> Solution:
    """Fit all the rows, starting from each group's own mean."""
    events, rest = (np.bincount(rows.group, rows.weight * y) for y in (rows.y, 1 - rows.y))
    with np.errstate(divide="ignore"):
        start = np.log(events / (rest if rows.binomial else np.bincount(rows.group, rows.weight)))
    start = np.clip(start, -INFINITE, INFINITE)
    return solve(rows, start[None], np.zeros((1, len(rows.x))), _unchanged)


def null_residuals(sample: Sample, estimand: str, binomial: bool, block: Array) -> Array:
    """Return y - μ from the model without the treatment, with an intercept for each ``block``."""
    cluster, values, weight = _fitted_rows(sample, estimand, block)
    x = _centred(values[:-1])
    rows = Rows(binomial, block[cluster], x, values[-1], weight)
    found, fitted = fit_all(rows), np.empty(len(cluster))
    for group, run in rows.runs(1):
        fitted[run] = rows.mean(found.intercepts[:, group], found.slopes, x[:, run])[0]
    by_cluster = np.bincount(cluster, weight * fitted) / np.bincount(cluster, weight)
    return sample.outcome - sample.design.per_row(by_cluster)


def _centred(columns: Array) -> Array:
    """Take off the medians: an outlier moves the mean, though the fit may give it no weight."""
    return columns - np.median(columns, axis=1, keepdims=True) if len(columns) else columns


def _fitted_rows(sample: Sample, estimand: str, group: Array) -> tuple[Array, Array, Array]:
    """Return the cluster, the covariates with the outcome last, and the weight of the rows.

    They are sorted by their cluster's ``group``. Rows of one cluster with the same covariates
    become one row, with their mean outcome and total weight, which gives the same fit.
    """
    cluster = sample.design.per_row(np.arange(len(group)))
    _limits.require(
        5 * len(cluster) * len(sample.covariates),  # it makes coded columns dense, and copies them
        _limits.MATRIX_ENTRIES,
        f"With {len(sample.covariates):,} covariate columns, glm() needs {{}} values",
        "Use fewer covariates, or wls() and its ratio().",
    )
    keys = np.array([*map(np.asarray, sample.covariates), cluster], dtype=float)
    order = np.lexsort([*keys, group[cluster]])
    keys, weight = keys.take(order, axis=1), row_weights(sample, estimand)
    weight = np.ones(len(order)) if weight is None else weight[order]
    first = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))
    events, weight = (np.add.reduceat(v, first) for v in (weight * sample.outcome[order], weight))
    values = np.vstack([keys[:-1].take(first, axis=1), events / weight])
    return cluster[order[first]], values, weight
