"""Private: a trial reduced to cluster-level sums, which is all that most fits need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._coded import CodedColumn, Covariate
from clusterrct.design._coded_within import CodedWithin
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import Model
from clusterrct.design._sample import Sample
from clusterrct.design._weights import row_weights, with_lost
from clusterrct.design._within import Within
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import chunks

# A share of a column's variance that can only be rounding error.
NEGLIGIBLE = 1e-20
_COPIES = 12  # of the (columns, clusters) array, that a fit and its covariance may hold at once


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Weights and means of each cluster.

    ``mean`` has a row for each covariate and then the outcome, each less its weighted overall
    mean, which is in ``centre``. ``within`` is None when each cluster is one fitted row.

    Without clusters, an entry may be a *tally* of f people who are alike, and were each randomized
    alone. Its weight is that of them all, so that sums over entries are sums over people. Sums of
    squares need `apart`.
    """

    roles: Roles
    design: Design
    model: Model
    weight: Array
    mean: Array
    centre: Array
    within: Within | None
    estimand: str = "individual"  # which the weights define
    n_added: int = 0  # the first covariates, which are of clusters, and so not in ``within``
    without_first: ClusterSums | None = None  # for the jackknife: see `Sample.without_first`

    @classmethod
    def from_sample(cls, sample: Sample, estimand: str) -> ClusterSums:
        """Make the one pass over the rows."""
        sums, longer = cls._from_rows(sample, estimand), sample.without_first()
        return replace(sums, without_first=cls._from_rows(longer, estimand)) if longer else sums

    @classmethod
    def _from_rows(cls, sample: Sample, estimand: str) -> ClusterSums:
        design, row_weight = with_lost(sample), row_weights(sample, estimand)
        about, columns = (sample.roles, design, sample.model), [*sample.covariates, sample.outcome]
        coded = np.array([isinstance(column, CodedColumn) for column in columns])
        if coded.any():
            _require_room(len(design.arms.codes), len(columns) - 1, design.clusters is not None)
        if design.clusters is None:
            weight = np.ones(len(sample.outcome)) if row_weight is None else row_weight
            origin, mean = _from_first(columns)
            return cls(*about, weight, mean, origin, None, estimand).centred()
        origin, mean = np.zeros(len(columns)), np.zeros((len(columns), len(design.clusters)))
        origin[~coded], values = _from_first([columns[c] for c in np.flatnonzero(~coded)])
        clusters = design.clusters
        within = Within(clusters.codes, row_weight, values, len(clusters), design.copies)
        weight = clusters.sizes if row_weight is None else within.sums(row_weight)
        plain = np.array([within.sums(within.weighted(row)) for row in values]) / weight
        for rows in chunks(len(within.cluster)):
            values[:, rows] -= plain.take(within.cluster[rows], axis=1)
        mean[~coded] = plain
        if coded.any():
            within = CodedWithin.extend(within, columns, weight, mean)
            first = mean[:, 0] * coded
            origin += first
            mean -= first[:, None]
            mean[np.ptp(mean, axis=1) < 1e-13 * abs(first)] = 0  # constant but for rounding
        return cls(*about, weight, mean, origin, within, estimand).centred()

    def with_outcome(self, outcome: Array) -> ClusterSums | None:
        """Take another outcome of the same rows; None unless the covariates' sums are plain."""
        if type(within := self.within) is not Within or self.without_first:
            return None
        values = np.empty_like(within.deviation)
        values[:-1] = within.deviation[:-1]
        np.subtract(outcome, outcome[0], out=values[-1])
        own = within.sums(within.weighted(values[-1])) / self.weight
        values[-1] -= own.take(within.cluster)
        offset = own @ self.weight / self.weight.sum()
        return replace(
            self,
            mean=np.vstack([self.mean[:-1], own - offset]),
            centre=np.append(self.centre[:-1], outcome[0] + offset),
            within=replace(within, deviation=values),
        )

    def centred(self) -> ClusterSums:
        offset = self.mean @ self.weight / self.weight.sum()
        return replace(self, mean=self.mean - offset[:, None], centre=self.centre + offset)

    def shifted(self, shift: Array) -> ClusterSums:
        """Add a number for each cluster to the outcomes of its rows."""
        mean = self.mean.copy()
        mean[-1] += shift
        other = self.without_first and self.without_first.shifted(shift)
        return replace(self, mean=mean, without_first=other).centred()

    def with_crossed(self, name: str, values: Array) -> ClusterSums:
        """Add a centred value of each cluster, with a slope in each arm."""
        model = self.model.with_crossed(name, self.roles.treatment, self.design.arms.labels)
        mean, centre = np.vstack([values, self.mean]), np.append(0.0, self.centre)
        return replace(self, model=model, mean=mean, centre=centre, n_added=self.n_added + 1)

    def aggregated(self) -> ClusterSums:
        """Keep only the cluster means."""
        if self.within is None:
            return self
        # What is left of a column that varies only within clusters is rounding error.
        within = np.pad(np.diag(self.within.total), (self.n_added, 0))
        varies = self.mean**2 @ self.weight > NEGLIGIBLE * within
        other = self.without_first and self.without_first.aggregated()
        return replace(self, mean=self.mean * varies[:, None], within=None, without_first=other)

    @property
    def arm(self) -> Array:
        return self.design.arms.codes

    @cached_property
    def block(self) -> Array:
        """The block of each cluster in the randomization, in the formula or not."""
        return self.design.block

    @property
    def n_arms(self) -> int:
        return len(self.design.arms)

    @property
    def n_blocks(self) -> int:
        return 1 if self.design.blocks is None else len(self.design.blocks)

    @property
    def n_clusters(self) -> int:
        return len(self.weight)

    @property
    def n_rows(self) -> int:
        """The rows fitted, with their copies."""
        return self.n_units if self.within is None else self.design.n_rows

    @property
    def tallied(self) -> bool:
        return self.design.tallies is not None

    @property
    def copies(self) -> Array:
        """How many units each entry stands for: 1, or a tally's f."""
        return self.design.units

    @property
    def n_units(self) -> int:
        """The number m of clusters; or of people, if they were randomized."""
        return self.design.n_rows if self.tallied else self.n_clusters

    def each(self, totals: Array) -> Array:
        """Turn the entries' totals into one unit's share."""
        return totals / self.copies if self.tallied else totals

    def apart(self, totals: Array) -> Array:
        """Divide a tally's total by √f, so that its square is the sum of its people's squares."""
        return totals / np.sqrt(self.copies) if self.tallied else totals

    def together(self, values: Array) -> Array:
        """Undo `apart`, for a sum over people."""
        return values * np.sqrt(self.copies) if self.tallied else values

    def one_by_one(self, most: int) -> tuple[ClusterSums, Array]:
        """Write each tally as at most so many people, who share its weight; and say whose."""
        times = np.minimum(self.copies, most).astype(np.intp)
        entry = np.repeat(np.arange(self.n_clusters), times)
        design = replace(self.design.take(entry), copies=None)
        weight = (self.weight / times)[entry]
        return replace(self, design=design, weight=weight, mean=self.mean[:, entry]), entry

    @property
    def unit(self) -> str:
        """What was randomized, for messages."""
        return "individual" if self.design.randomized is None else "cluster"

    @cached_property
    def outcome_scale(self) -> float:
        """The outcome's standard deviation, against which rounding errors are judged."""
        within = 0.0 if self.within is None else self.within.total[-1, -1]
        return float(np.sqrt((self.mean[-1] ** 2 @ self.weight + within) / self.weight.sum()))


def _from_first(columns: Sequence[Covariate]) -> tuple[Array, Array]:
    """Take each column's first value off it, which keeps sums accurate when a mean is huge."""
    origin = np.array([column[0] for column in columns])
    values = np.empty((len(columns), len(columns[0])))
    for row, column, first in zip(values, columns, origin, strict=True):
        np.subtract(column, first, out=row)
    return origin, values


def _require_room(n_units: int, n_covariates: int, clustered: bool) -> None:
    """Refuse early: a coded column takes no room in the rows, but has a mean in every cluster."""
    units = "clusters" if clustered else "individually randomized rows"
    size, what = n_units * n_covariates, f"Fitting {n_covariates:,} columns to {n_units:,} {units}"
    remedy = (
        "If a factor holds the randomization blocks, name it with block=; otherwise merge levels "
        "or leave it out."
    )
    _limits.require(size, _limits.MATRIX_ENTRIES, what + " needs {} values", remedy)
    _limits.require_memory(_COPIES * (size + n_covariates**2), what, remedy)
