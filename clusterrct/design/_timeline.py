"""All the rows of a trial over time, of which a fit takes some; and the baseline that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._schedule import Schedule
from clusterrct.numerics._linalg import divide


@dataclass(frozen=True, eq=False)
class Timeline:
    """Arrays as long as the data, lost rows and the baseline's included.

    Attributes
    ----------
    cell : the row's cluster times the number of periods, plus its period; -1 outside the trial.
    person : a code for each person within a cluster, and -1 if unknown; None if not followed.
    outcome, weights : NaN where unknown.
    sizes : (clusters × periods) the full size of each cell, if the rows are only some of it.
    baseline_as : "covariate", "change", "none", or "rows" if these are fitted like any others.
    columns : the names of the covariates that hold the baseline, and the flag of its gaps.
    named : whether the user named the baseline, or the schedule decides it.
    common, absorbed : whether the formula has one effect for all periods; the factor absorbed.
    trials : the people of each row, of whom the outcome is then a share; NaN where unknown.
    """

    schedule: Schedule
    cell: Array
    person: Array | None
    outcome: Array
    weights: Array | None
    sizes: Array | None
    baseline_as: str = "none"
    columns: tuple[str, ...] = ()
    named: bool = True
    common: bool = False
    absorbed: str | None = None
    trials: Array | None = None

    @property
    def n_periods(self) -> int:
        return len(self.schedule.periods)

    @property
    def adjusts(self) -> bool:
        return self.baseline_as in ("covariate", "change")

    def of_cells(self, table: Array, outside: object = False) -> Array:
        """Give each row its cell's entry of a table that broadcasts to (clusters, periods)."""
        entries = np.broadcast_to(table, self.schedule.conditions.shape).ravel()
        return np.append(entries, np.array(outside, entries.dtype))[self.cell]

    def cells(self, rows: Array | None) -> Array:
        return self.cell if rows is None else self.cell[rows]

    def periods_of(self, rows: Array | None) -> Array:
        """Mark the periods in which some of these rows lie."""
        seen = np.zeros(self.schedule.conditions.size, bool)
        seen[self.cells(rows)] = True
        return np.asarray(seen.reshape(-1, self.n_periods).any(axis=0))

    def sized(self, rows: Array | None, weights: Array | None) -> Array | None:
        """Scale the rows' weights to add up to their cell's full size, if that is known."""
        if self.sizes is None:
            return weights
        cell = self.cells(rows)
        known = np.ones(len(cell)) if weights is None else weights
        total = np.bincount(cell, np.nan_to_num(self._for_all(rows, known)), len(self.sizes))
        return known * divide(self.sizes, total)[cell]

    def trials_at(self, rows: Array | None) -> Array | None:
        return self.trials if self.trials is None or rows is None else self.trials[rows]

    def _for_all(self, rows: Array | None, weights: Array) -> Array:
        trials = self.trials_at(rows)
        return weights if trials is None else weights * trials

    def baseline_at(self, rows: Array | None) -> Array:
        """Return the weighted mean baseline of each row's person or cluster; NaN if it has none."""
        before = np.flatnonzero(self.of_cells(self.schedule.baseline))
        weight = self.sized(before, None if self.weights is None else self.weights[before])
        weight = self._for_all(before, np.ones(len(before)) if weight is None else weight)
        usable = (weight > 0) & ~np.isnan(self.outcome[before])
        before, weight = before[usable], weight[usable]
        if self.person is None:
            owner, size = self.cell[before] // self.n_periods, len(self.schedule.clusters)
        else:  # those without an id share the first place, which stays empty
            owner, size = self.person[before] + 1, self.person.max() + 2
            weight = weight * (owner > 0)
        totals = np.bincount(owner, weight * self.outcome[before], size)
        means = divide(totals, np.bincount(owner, weight, size), np.nan)
        if self.person is None:
            return means.repeat(self.n_periods)[self.cells(rows)]
        return means[(self.person if rows is None else self.person[rows]) + 1]

    def without_first(self) -> Timeline | None:
        """Lengthen the baseline as leaving out a cluster would, if it is alone in going first."""
        schedule = self.schedule
        if self.named or not self.adjusts:
            return None
        first, second = np.sort(schedule.start)[:2]
        if first == second:
            return None
        longer = replace(schedule, baseline=np.arange(self.n_periods) < second)
        return replace(self, schedule=longer, named=True)

    def among(self, rows: Array) -> Timeline:
        """Keep the rows in a mask."""
        return replace(self, cell=np.where(rows, self.cell, -1))


def baseline_columns(baseline: Array) -> tuple[Array, Array]:
    """Return the values with their gaps filled by the mean, and a mask of the gaps."""
    gaps = np.isnan(baseline)
    if not gaps.any() or gaps.all():
        return baseline, gaps
    return np.where(gaps, baseline[~gaps].mean(), baseline), gaps
