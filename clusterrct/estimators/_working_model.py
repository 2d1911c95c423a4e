"""A formula's rows as a logistic or Poisson model, fitted whole and without each unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.estimators._deletions import Deletions
from clusterrct.estimators._families import Family
from clusterrct.estimators._newton import INFINITE, Factors, ModelRows, Solution, solve
from clusterrct.numerics._linalg import divide

_BATCH_FITS = 256
_BATCH_FLOATS = 4_000_000


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """η_i = α_group + Σ_c β_c by_arm[c, arm] base[c, i], on rows that are sorted by group.

    ``group``, ``arm`` and ``share_weight`` have a value for each cluster; the last multiplies
    the rows' ``weight`` in the fit. A group is a block if ``additive``, and else a block's arm.
    """

    family: Family
    additive: bool
    by_arm: Array
    group: Array
    arm: Array
    share_weight: Array
    cluster: Array
    base: Array
    y: Array
    weight: Array

    @cached_property
    def rows(self) -> ModelRows:
        x = self.base * self.by_arm[:, self.arm[self.cluster]]
        weight = self.weight * self.share_weight[self.cluster]
        return ModelRows(self.family, self.group[self.cluster], x, self.y, weight)

    def means(self, solution: Solution, factors: Factors) -> Array:
        """Average each fit's predictions under each arm: (fits, arms)."""
        fits, n_arms = np.arange(len(solution.slopes)), self.by_arm.shape[1]
        totals, weights = np.zeros((len(fits), n_arms)), np.zeros((len(fits), 1))
        for group, run in self.rows.runs(len(fits)):
            weight = factors(fits, run) * self.weight[run]
            weights += weight.sum(axis=1, keepdims=True)
            for arm in range(n_arms):
                under = group if self.additive else group - group % n_arms + arm
                slopes = solution.slopes * self.by_arm[:, arm]
                mean = self.rows.mean(solution.intercepts[:, under], slopes, self.base[:, run])
                totals[:, arm] += np.einsum("fr,fr->f", weight, mean)
        return divide(totals, weights, np.nan)

    def pooled(self, deletions: Deletions) -> tuple[WorkingModel, sparse.csr_array]:
        """Pool the rows that every refit treats alike; give each unit's share of each new row.

        The likelihood is linear in y, so rows with the same covariates become two, with their
        least and their greatest outcome, between which each row's weight is divided.
        """
        kind = deletions.cell if deletions.rebuilt else self.share_weight
        keys = np.vstack([self.base, np.array([self.arm, kind, self.group])[:, self.cluster]])
        order = np.lexsort(keys)
        starts = np.append(True, np.diff(keys[:, order], axis=1).any(axis=0))
        first, pattern, y = np.flatnonzero(starts), np.cumsum(starts) - 1, self.y[order]
        ends = np.column_stack([np.minimum.reduceat(y, first), np.maximum.reduceat(y, first)])
        upper = divide(y - ends[pattern, 0], np.ptp(ends, axis=1)[pattern])
        weight = np.append(1 - upper, upper) * np.tile(self.weight[order], 2)
        unit, place = deletions.unit[self.cluster[order]], np.append(2 * pattern, 2 * pattern + 1)
        held = sparse.csr_array((weight, (np.tile(unit, 2), place)), (deletions.size, ends.size))
        held.eliminate_zeros()
        total = held.sum(axis=0)
        held.data /= total[held.indices] * deletions.times.repeat(np.diff(held.indptr))
        used = np.flatnonzero(total)
        example = order[first[used // 2]]
        cluster, base, y = self.cluster[example], self.base[:, example], ends.ravel()[used]
        return replace(self, cluster=cluster, base=base, y=y, weight=total[used]), held[:, used]


class LeaveOut:
    """Refits of a working model, each from the solution on all the rows.

    Units with the same rows give the same refit, so only those in ``distinct`` are refitted;
    ``twin`` is each unit's position among them.
    """

    def __init__(self, model: WorkingModel, whole: Solution, deletions: Deletions) -> None:
        self.whole, self.deletions = whole, deletions
        self.model, self.held = model.pooled(deletions)
        probe = np.random.default_rng(0).standard_normal((self.held.shape[1], 2)) @ [1, 1j]
        _, self.distinct, self.twin = np.unique(self.held @ probe, True, True)
        size, groups = len(model.base), whole.intercepts.shape[1]
        self.step = int(np.clip(_BATCH_FLOATS // ((size + 1) * (size + groups)), 1, _BATCH_FITS))
        y = self.model.y
        self._limits = {-INFINITE: self._holders(y > 0)}
        if model.family.binomial:
            self._limits[INFINITE] = self._holders(y < 1)

    def _holders(self, marked: Array) -> tuple[sparse.csr_array, Array]:
        """Count the marked rows that each unit has a share in, by group; and their sum."""
        rows = self.model.rows
        by_group = sparse.csr_array((marked * 1, (np.arange(len(marked)), rows.group)))
        counts = (self.held != 0) @ by_group
        return counts, self.deletions.times @ counts

    def without(self, units: Array) -> tuple[Solution, Array]:
        """Return the solutions and the arms' means without each of these units."""
        intercepts = np.repeat(self.whole.intercepts, len(units), axis=0)
        for limit, (counts, total) in self._limits.items():  # a group whose events all go
            intercepts[counts[units].toarray() == total] = limit
        slopes = np.repeat(self.whole.slopes, len(units), axis=0)
        found = solve(self.model.rows, intercepts, slopes, self._factors(units, True))
        return found, self.model.means(found, self._factors(units, False))

    def _factors(self, units: Array, in_fit: bool) -> Factors:
        held = self.held[units].tocsc()
        row = np.repeat(np.arange(held.shape[1]), np.diff(held.indptr))

        def factors(fits: Array, run: slice) -> Array:
            place = np.full(len(units), len(fits))  # the other fits' entries go to a spare row
            place[fits] = np.arange(len(fits))
            some = slice(held.indptr[run.start], held.indptr[run.stop])
            remains = np.ones((len(fits) + 1, run.stop - run.start))
            remains[place[held.indices[some]], row[some] - run.start] -= held.data[some]
            if not self.deletions.rebuilt:
                return remains[:-1]
            return remains[:-1] * self.deletions.factors(
                units[fits], self.model.cluster[run], in_fit
            )

        return factors
