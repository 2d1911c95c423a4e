"""Notice survey rounds, over which each cluster keeps its arm, in data given without period=."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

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
        self._values: dict[Hashable, list[Hashable]] = {}

    @cached_property
    def rows(self) -> Array:
        sizes, chosen = self.clusters.sizes, np.zeros(len(self.clusters), bool)
        order = np.argsort(abs(sizes - 60), kind="stable")
        chosen[order[: max(3, np.searchsorted(sizes[order].cumsum(), 30))]] = True
        return np.flatnonzero(chosen[self.clusters.codes])[:_MOST_PROBED]

    @cached_property
    def cluster(self) -> list[int]:
        return self.clusters.codes[self.rows].tolist()

    def __getitem__(self, name: Hashable) -> list[Hashable]:
        if name not in self._values:
            self._values[name] = self.table.values(name, self.rows)
        return self._values[name]

    def may_be_rounds(self, name: Hashable) -> bool:
        """Tell whether the clusters share a few values, each of which has many of their rows."""
        with suppress(TypeError):
            counts = Counter(self[name])
            if not 1 < len(counts) <= _MOST_ROUNDS or _NOT_TIME.search(str(name)):
                return False
            cells = len(set(zip(self.cluster, self[name], strict=True)))
            shared = cells > 0.8 * len(counts) * len(set(self.cluster))
            return shared and (labelled_like_time(list(counts)) or self._is_even(counts))
        return False

    @staticmethod
    def _is_even(counts: Counter[Hashable]) -> bool:
        return min(counts.values()) >= 0.6 * max(counts.values())

    def repeats_people(self, name: Hashable) -> bool:
        """Tell whether some other column, such as an id, has each value once at each level."""
        most = max(Counter(self[name]).values())
        for other in self.table.names()[:MOST_COLUMNS] if most >= 8 else ():
            with suppress(TypeError):
                people = set(self[other])
                if other != name and most <= len(people) <= 1.3 * most:
                    visits = set(zip(self[other], self[name], strict=True))
                    if len(visits) == len(self.rows):
                        return True
        return False

    def is_stacked(self, name: Hashable) -> bool:
        """Tell whether the rows of one level all come before those of the next."""
        values = self[name]
        return sum(a != b for a, b in pairwise(values)) < len(set(values))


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
        shaped = (name for name in others[:MOST_COLUMNS] if probe.may_be_rounds(name))
        names = [*candidates, *(name for name in shaped if _has_shape(probe, name))]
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


def _has_shape(probe: Probe, name: Hashable) -> bool:
    labels = list(set(probe[name]))
    return labelled_like_time(labels) or probe.is_stacked(name) or probe.repeats_people(name)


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
