"""Describe the clusters and the people of each arm at baseline, with no weights and no tests."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._averages import is_binary
from clusterrct.design._sample import Sample
from clusterrct.estimands._balance import Columns, listed_columns, numeric_columns
from clusterrct.numerics._linalg import divide


class Population(NamedTuple):
    """Clusters or people: the arm of each entry, and how many it stands for."""

    arm: Array
    copies: Array
    n_arms: int

    def sums(self, values: Array | float) -> Array:
        """Sum by arm, and then over all the arms."""
        by_arm = np.bincount(self.arm, self.copies * values, self.n_arms)
        return np.append(by_arm, by_arm.sum())

    def describe(self, values: Array) -> dict[str, Array]:
        """Return the figures of a variable, in each arm and in all."""
        known = ~np.isnan(values)
        origin = values[known][0] if known.any() else 0.0  # keeps the squares accurate
        x, n = np.where(known, values - origin, 0), self.sums(known)
        mean = divide(self.sums(x), n, np.nan)
        squares = np.maximum(self.sums(x**2) - n * mean**2, 0)
        return {
            "nobs": n,
            "missing": self.sums(~known),
            "count": self.sums(values == 1) if is_binary(values[known]) else np.nan * n,
            "mean": origin + mean,
            "sd": np.sqrt(divide(squares, n - 1, np.nan)),
        }


class Characteristic(NamedTuple):
    """A column; or, if it is categorical, an indicator for each of its levels."""

    name: str
    of_clusters: bool
    values: dict[str, Array]  # for each cluster or each row, named as `balance` names them


def clusters_of(sample: Sample) -> Levels | None:
    """Return the rows' clusters; the rows themselves, if only their sizes say that they are."""
    design = sample.design
    if design.clusters is None and design.sizes is not None:
        return Levels(np.arange(len(design.sizes)), list(range(len(design.sizes))))
    return design.clusters


def characteristics(sample: Sample, columns: Columns) -> Iterator[Characteristic]:
    """Read the columns. One that varies within no cluster describes the clusters."""
    clusters = clusters_of(sample)
    for column in listed_columns(sample, columns, "balance_table()"):
        name = sample.column(column, "baseline").name
        values = numeric_columns(sample, column, every_level=True)
        if clusters is not None and not any(_varies(x, clusters) for x in values.values()):
            own = {level: _by_cluster(x, clusters) for level, x in values.items()}
            yield Characteristic(name, True, own)
        else:
            yield Characteristic(name, False, values)


def _by_cluster(values: Array, clusters: Levels) -> Array:
    """Return a value of each cluster, which some of its rows may lack."""
    known, chosen = ~np.isnan(values), np.full(len(clusters), np.nan)
    chosen[clusters.codes[known]] = values[known]
    return chosen


def _varies(values: Array, clusters: Levels) -> bool:
    return bool((abs(_by_cluster(values, clusters)[clusters.codes] - values) > 0).any())
