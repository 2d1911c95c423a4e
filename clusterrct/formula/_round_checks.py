"""Notice survey rounds, over which each cluster keeps its arm, in data given without period=."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.data._time import is_date, stage
from clusterrct.errors import _first_few
from clusterrct.formula._like_time import (
    MAYBE,
    MOST_COLUMNS,
    SURELY,
    Table,
    labelled_like_time,
    named_like_time,
)
from clusterrct.notes import Note

_MOST_ROUNDS = 24
_MOST_PROBED = 3_000  # rows
# Couples, twins and eyes also give each id one row at each level.
_NOT_TIME = re.compile(r"sex|gender|male|girl|boy|wom[ae]n|spouse|twin|eye|side|birth|born", re.I)


class Probe:
    """The rows of three clusters, which are enough to show the data's shape."""

    def __init__(self, table: Table, clusters: Levels) -> None:
        self.table, self.clusters = table, clusters
        self._coded: dict[Hashable, tuple[Array, Sequence[Hashable]]] = {}

    @cached_property
    def rows(self) -> Array:
        sizes, chosen = self.clusters.sizes, np.zeros(len(self.clusters), bool)
        order = np.argsort(abs(sizes - 60), kind="stable")
        chosen[order[: max(3, np.searchsorted(sizes[order].cumsum(), 30))]] = True
        return np.flatnonzero(chosen[self.clusters.codes])[:_MOST_PROBED]

    @cached_property
    def cluster(self) -> Array:
        return np.unique(self.clusters.codes[self.rows], return_inverse=True)[1]

    def __getitem__(self, name: Hashable) -> tuple[Array, Sequence[Hashable]]:
        if name not in self._coded:
            self._coded[name] = self.table.coded(name, self.rows)
        return self._coded[name]

    @cached_property
    def _widths(self) -> dict[Hashable, int]:
        """The number of different values in each column."""
        return {name: len(self[name][1]) for name in self.table.names()[:MOST_COLUMNS]}

    def has_shape_of_rounds(self, name: Hashable) -> bool:
        """Tell whether the clusters share a few values, which look or are laid out like time."""
        codes, labels = self[name]
        if not 1 < len(labels) <= _MOST_ROUNDS or _NOT_TIME.search(str(name)):
            return False
        cells = np.count_nonzero(np.bincount(self.cluster * len(labels) + codes))
        if cells <= 0.8 * len(labels) * (self.cluster.max() + 1):
            return False
        if labelled_like_time(list(labels)):
            return True
        counts = np.bincount(codes)
        even = counts.min() >= 0.6 * counts.max()
        return bool(even) and (self.is_stacked(name) or self.repeats_people(name))

    def repeats_people(self, name: Hashable) -> bool:
        """Tell whether some other column, such as an id, has each value once at each level."""
        codes, labels = self[name]
        most = np.bincount(codes).max()
        ids = (other for other, width in self._widths.items() if most <= width <= 1.3 * most)
        visits = (self[other][0] * len(labels) + codes for other in ids if other != name)
        return bool(most >= 8) and any(np.bincount(each).max() == 1 for each in visits)

    def is_stacked(self, name: Hashable) -> bool:
        """Tell whether the rows of one level all come before those of the next."""
        codes, labels = self[name]
        return bool(np.count_nonzero(np.diff(codes)) < len(labels))


def rounds(
    clusters: Levels | None,
    table: Table,
    candidates: list[Hashable],
    in_formula: Sequence[Hashable],
    others: list[Hashable],
) -> Note | None:
    """Judge the ``candidates``, and those ``others`` that have the shape of rounds."""
    if clusters is None:
        names, probe = list(in_formula), None
    else:
        probe = Probe(table, clusters)
        names = [*candidates, *filter(probe.has_shape_of_rounds, others[:MOST_COLUMNS])]
    for name in names:
        periods = table.periods(name, _MOST_ROUNDS)
        if periods is not None and _are_rounds(name, periods, probe, name in in_formula):
            return Note(
                "average_over_rounds",
                "The average effect is taken over every value of {name!r} ({labels}). If these are "
                "rounds, it includes any baseline rows, from before the treatment.",
                "Pass period={name!r} with baseline={first!r}, or with baseline=False if every "
                "round follows the treatment. If they are not rounds, pass period=False.",
                name=name,
                labels=_first_few(periods.labels, 3),
                first=periods.labels[0],
            )
    return None


def _are_rounds(name: Hashable, periods: Levels, probe: Probe | None, in_formula: bool) -> bool:
    labels, named = periods.labels, named_like_time(name)
    # A column such as "pre" with several values is a score.
    maybe = named == MAYBE and (len(labels) == 2 or stage(name) is None)
    said = named == SURELY or (in_formula and maybe) or labelled_like_time(labels)
    if probe is None:
        return said
    known, clusters = periods.codes >= 0, probe.clusters
    cell = clusters.codes[known] * len(periods) + periods.codes[known]
    cells = np.bincount(cell, minlength=len(clusters) * len(periods)).reshape(len(clusters), -1)
    # A cluster's interviews can straddle two days or months, but hardly all of them.
    filled = np.mean(cells > 0) > (0.9 if is_date(labels[0]) else 0.6)
    if not filled or np.mean((cells > 0).sum(axis=1) > 1) <= 0.5 or _NOT_TIME.search(str(name)):
        return False
    if said or (in_formula and len(labels) < 7 and all(x in range(1950, 2100) for x in labels)):
        return True
    alike = bool(np.mean(np.ptp(cells, axis=1) == 0) > 0.8)
    return (alike and (named > 0 or probe.is_stacked(name))) or probe.repeats_people(name)
