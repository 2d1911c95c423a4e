"""Which cluster has which condition in which period."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels

PARALLEL, WEDGE, ROLLOUT, CROSSOVER = (
    "parallel trial", "stepped wedge", "staggered rollout", "crossover",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Schedule:
    """The (clusters, periods) ``conditions``: an arm's code, or -1 where the data do not say.

    A cluster's row is its *sequence*, which is what was randomized. ``baseline`` marks the periods
    that are taken as such, and ``blocks`` has a code for each cluster. Unless ``ordered``, nothing
    but the baseline is known to be in its place in time.
    """

    clusters: list[Hashable]
    periods: list[Hashable]
    conditions: Array
    baseline: Array
    blocks: Levels | None = None
    ordered: bool = True

    @property
    def block(self) -> Array:
        return np.zeros(len(self.clusters), np.intp) if self.blocks is None else self.blocks.codes

    @property
    def treated(self) -> Array:
        """Mark the periods in which some cluster is seen treated."""
        return np.asarray((self.conditions > 0).any(axis=0))

    @cached_property
    def start(self) -> Array:
        """The period in which each cluster is first treated; the number of periods if never."""
        treated = self.sequences > 0
        return np.where(treated.any(axis=1), treated.argmax(axis=1), len(self.periods))

    @cached_property
    def switches_back(self) -> Array:
        """Mark the clusters that leave a treatment, for the control or for another."""
        carried = _carried(self.conditions)
        return ((carried[:, :-1] > 0) & (carried[:, 1:] != carried[:, :-1])).any(axis=1)

    @cached_property
    def kind(self) -> str:
        first = self.treated.argmax()
        if not changes(self.conditions[:, first:]).any():
            return PARALLEL
        if self.switches_back.any():
            return CROSSOVER
        return ROLLOUT if (self.conditions[:, -1] == 0).any() else WEDGE

    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        conditions, gaps = self.conditions, self.conditions < 0
        if self.kind == PARALLEL:
            started = np.logical_or.accumulate(self.treated)
            return np.maximum(conditions.max(axis=1), 0)[:, None] * started, np.zeros(0, np.intp)
        filled = _carried(conditions)
        if self.kind != CROSSOVER:
            could_start = gaps & (filled == 0) & self.treated
            stays_control = np.logical_or.accumulate(conditions[:, ::-1] == 0, axis=1)[:, ::-1]
            return filled, np.flatnonzero((could_start & ~stays_control).any(axis=1))
        whole, unsure = np.unique(conditions[~gaps.any(axis=1)], axis=0), []
        for j in np.flatnonzero(gaps.any(axis=1)):
            fitting = whole[((whole == conditions[j]) | gaps[j]).all(axis=1)]
            if len(fitting) == 1:
                filled[j] = fitting[0]
            else:
                unsure.append(j)
        return filled, np.array(unsure, np.intp)

    @property
    def sequences(self) -> Array:
        """The conditions without gaps. A gap keeps the last condition seen, or else the control.

        In a crossover it follows the one whole sequence that fits the cluster, if there is one.
        """
        return self._filled[0]

    @property
    def unsure(self) -> Array:
        """The clusters whose gaps could have been filled in another way."""
        return self._filled[1]

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The different sequences, the earliest to be treated first; and each cluster's number."""
        table, number = np.unique(-self.sequences, axis=0, return_inverse=True)
        return -table, number.ravel()

    def named(self, periods: Array) -> list[Hashable]:
        """List the labels of the periods in a mask."""
        return [self.periods[t] for t in np.flatnonzero(periods)]


def changes(conditions: Array) -> Array:
    """Mark the clusters that are seen in more than one condition."""
    most = conditions.max(axis=1, keepdims=True)
    return ((conditions >= 0) & (conditions != most)).any(axis=1)


def _carried(conditions: Array) -> Array:
    last_seen = np.maximum.accumulate((conditions >= 0) * np.arange(conditions.shape[1]), axis=1)
    return np.maximum(np.take_along_axis(conditions, last_seen, axis=1), 0)


@dataclass(frozen=True, eq=False)
class Panel:
    """The cluster and the period of each of a design's units, where conditions change.

    Such a design's "clusters" are cluster-periods, and its "blocks" are the periods within each
    block. If the formula ``absorbs`` an effect for each cluster or person, those are its blocks.
    """

    schedule: Schedule
    cluster: Array
    period: Array
    absorbs: bool = False

    def take(self, units: Array) -> Panel:
        return replace(self, cluster=self.cluster[units], period=self.period[units])

    @cached_property
    def clusters(self) -> Levels:
        """The clusters that were randomized, among those that have a unit."""
        return Levels(self.cluster, self.schedule.clusters).compact()

    @cached_property
    def members(self) -> Array:
        """The place of each of `clusters` in the schedule."""
        return np.flatnonzero(np.bincount(self.cluster))

    @cached_property
    def block(self) -> Array:
        """The block within which each of `clusters` was randomized, numbered from 0."""
        return np.unique(self.schedule.block[self.members], return_inverse=True)[1]

    @property
    def sequence(self) -> Array:
        """The number of the sequence of each of `clusters`."""
        return self.schedule.distinct[1][self.members]

    def conditions(self, sequence: Array) -> Array:
        """Turn (assignments, clusters) numbers of sequences into (assignments, units) arms."""
        return self.schedule.distinct[0][sequence[:, self.clusters.codes], self.period]
