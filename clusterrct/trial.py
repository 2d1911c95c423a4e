"""Private: a trial reduced to cluster-level sums, which is all that most fits need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clusterrct._linalg import chunks, divide, gram, spread, transpose
from clusterrct._typing import Array
from clusterrct.errors import DesignError, _check_choice
from clusterrct.inputs._sample import Roles, Sample, Units
from clusterrct.inputs._terms import Model

__all__: list[str] = []

ESTIMANDS = ("individual", "cluster", "block")
# A share of a column's variance that can only be rounding error.
NEGLIGIBLE = 1e-20


@dataclass(frozen=True, eq=False)
class Within:
    """The rows' deviations from their cluster's mean: covariates, then the outcome."""

    cluster: Array
    weight: Array | None
    deviation: Array
    n_clusters: int

    def sums(self, values: Array | float) -> Array:
        """Sum row-level values by cluster."""
        sums = np.zeros(self.n_clusters)
        np.add.at(sums, self.cluster, values)  # bincount would copy the caller's read-only ids
        return sums

    def weighted(self, values: Array) -> Array:
        return values if self.weight is None else values * self.weight

    @cached_property
    def total(self) -> Array:
        """Weighted cross-products over all rows."""
        return self.weighted(self.deviation) @ self.deviation.T

    @cached_property
    def products(self) -> Array:
        """Weighted cross-products for each cluster: what new assignments need of the rows."""
        return self._products(list(self.deviation), self.weight)

    def _products(self, columns: list[Array], weight: Array | None) -> Array:
        lower = np.zeros((len(columns), len(columns), self.n_clusters))
        for rows in chunks(len(self.cluster)):
            for a, column in enumerate(columns):
                left = column[rows] if weight is None else column[rows] * weight[rows]
                for b in range(a + 1):
                    np.add.at(lower[a, b], self.cluster[rows], left * columns[b][rows])
        products = np.ascontiguousarray(lower.T)
        return products + transpose(np.triu(products, 1))

    def by_arm(self, arm: Array, n_arms: int) -> Array:
        """Weighted cross-products for each arm: (assignments, arms, columns, columns)."""
        size = len(self.deviation)
        if len(arm) == 1:
            row_arm, weighted = arm[0, self.cluster], self.weighted(self.deviation)
            return np.array(
                [[(weighted * (row_arm == t)) @ self.deviation.T for t in range(n_arms)]]
            )
        member = arm[:, None, :] == np.arange(n_arms)[:, None]
        sums = member.astype(float) @ self.products.reshape(self.n_clusters, -1)
        return sums.reshape(len(arm), n_arms, size, size)

    def combine(self, loadings: Array, arm: Array, rows: slice = slice(None)) -> Array:
        """Apply each arm's (columns out, columns) matrix to the deviations of its rows."""
        combined = loadings[:, 0] @ self.deviation[:, rows]
        if loadings.shape[1] > 1:
            row_arm = arm[:, None, self.cluster[rows]]
            for t in range(1, loadings.shape[1]):
                np.copyto(combined, loadings[:, t] @ self.deviation[:, rows], where=row_arm == t)
        return combined

    def residual_products(self, loadings: Array, arm: Array) -> Array:
        """Sum weight * deviation * residual by cluster: (assignments, columns, clusters).

        ``loadings`` (assignments, arms or 1, columns) turn deviations into residuals.
        """
        if len(arm) == 1:  # one pass over the rows is cheaper than all the products
            residual = self.weighted(self.combine(loadings[:, :, None], arm)[0, 0])
            return np.array([[self.sums(column * residual) for column in self.deviation]])
        own = spread(transpose(loadings), arm[:, None] if loadings.shape[1] > 1 else 0 * arm[0])
        return (self.products @ own.transpose(2, 1, 0)).transpose(2, 1, 0)

    @cached_property
    def compressed(self) -> tuple[Array, Array]:
        """A few pseudo-rows for each cluster, with the cross-products of its real rows.

        The first array stands for the columns [1, deviations], the second for these times the
        weight. Both are (clusters, pseudo-rows, columns), whatever the clusters' sizes.
        """
        size = len(self.deviation) + 1
        count = self.sums(1.0)
        level = np.ones(len(count)) if self.weight is None else self.sums(self.weight) / count
        if self.weight is None or np.allclose(self.weight, level[self.cluster], 1e-13, 0):
            moments = np.zeros((self.n_clusters, size, size))
            moments[:, 0, 0] = count
            moments[:, 1:, 1:] = self.products / level[:, None, None]
            plain = _square_root(moments)
            return plain, plain * level[:, None, None]
        columns = [np.ones(len(self.cluster)), *self.deviation]
        m0, m1, m2 = (self._products(columns, self.weight**power) for power in range(3))
        root = _square_root(np.block([[m0, m1], [m1, m2]]))
        return root[..., :size], root[..., size:]


def _square_root(moments: Array) -> Array:
    """Return R with R'R equal to each matrix, accurately on any scale of the columns."""
    scale = np.sqrt(np.einsum("jcc->jc", moments))[:, None, :]
    scaled = divide(moments, gram(transpose(scale)))
    try:  # twenty times faster; the ridge is of the size of rounding errors
        return transpose(np.linalg.cholesky(scaled + 1e-14 * np.eye(scale.shape[-1]))) * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors) * scale


@dataclass(frozen=True, eq=False)
class Trial:
    """Weights and means of each cluster.

    ``mean`` has a row for each covariate and then the outcome, each less its weighted overall
    mean, which is in ``centre``. ``within`` is None when each cluster is one fitted row.
    """

    roles: Roles
    units: Units
    model: Model
    weight: Array
    mean: Array
    centre: Array
    within: Within | None

    @classmethod
    def from_sample(cls, sample: Sample, estimand: str) -> Trial:
        """Make the one pass over the rows."""
        units, row_weight = sample.units, row_weights(sample, estimand)
        columns = [*sample.covariates, sample.outcome]
        values = np.empty((len(columns), len(sample.outcome)))
        # Taking off one value first keeps the sums accurate when a mean is huge.
        origin = np.array([column[0] for column in columns])
        for row, column, first in zip(values, columns, origin, strict=True):
            np.subtract(column, first, out=row)
        if units.clusters is None:
            weight = np.ones(len(sample.outcome)) if row_weight is None else row_weight
            mean, within = values, None
        else:
            within = Within(units.clusters.codes, row_weight, values, len(units.clusters))
            weight = units.clusters.sizes if row_weight is None else within.sums(row_weight)
            mean = np.array([within.sums(within.weighted(row)) for row in values]) / weight
            for rows in chunks(len(within.cluster)):
                values[:, rows] -= mean.take(within.cluster[rows], axis=1)
        return cls(sample.roles, units, sample.model, weight, mean, origin, within).centred()

    def centred(self) -> Trial:
        offset = self.mean @ self.weight / self.weight.sum()
        return replace(self, mean=self.mean - offset[:, None], centre=self.centre + offset)

    def shifted(self, shift: Array) -> Trial:
        """Add a number for each cluster to the outcomes of its rows."""
        mean = self.mean.copy()
        mean[-1] += shift
        return replace(self, mean=mean).centred()

    def aggregated(self) -> Trial:
        """Keep only the cluster means."""
        if self.within is None:
            return self
        # What is left of a column that varies only within clusters is rounding error.
        varies = self.mean**2 @ self.weight > NEGLIGIBLE * np.diag(self.within.total)
        return replace(self, mean=self.mean * varies[:, None], within=None)

    @property
    def arm(self) -> Array:
        return self.units.arms.codes

    @cached_property
    def block(self) -> Array:
        """The block of each cluster in the randomization, in the formula or not."""
        return np.zeros_like(self.arm) if self.units.blocks is None else self.units.blocks.codes

    @property
    def n_arms(self) -> int:
        return len(self.units.arms)

    @property
    def n_blocks(self) -> int:
        return 1 if self.units.blocks is None else len(self.units.blocks)

    @property
    def n_clusters(self) -> int:
        return len(self.weight)

    @property
    def n_rows(self) -> int:
        return self.n_clusters if self.within is None else len(self.within.cluster)

    @property
    def unit(self) -> str:
        """What was randomized, for messages."""
        return "individual" if self.units.clusters is None else "cluster"

    @cached_property
    def outcome_scale(self) -> float:
        """The outcome's standard deviation, against which rounding errors are judged."""
        within = 0.0 if self.within is None else self.within.total[-1, -1]
        return float(np.sqrt((self.mean[-1] ** 2 @ self.weight + within) / self.weight.sum()))


def row_weights(sample: Sample, estimand: str) -> Array | None:
    """Return the row weights that define an estimand; None when all are 1."""
    _check_choice("estimand", estimand, ESTIMANDS)
    units = sample.units
    if estimand == "individual" and units.sizes is None:
        return sample.weights
    user = sample.weights
    if units.clusters is None:
        total = np.ones(len(sample.outcome)) if user is None else user
    else:
        total = units.clusters.sizes if user is None else np.bincount(units.clusters.codes, user)
    if estimand == "block":
        if units.blocks is None:
            raise DesignError('estimand="block" needs blocks. Name them with block=.')
        block = units.blocks.codes
        if units.clusters is None:
            return total / np.bincount(block, total)[block]
        total = total * np.bincount(block)[block]
    wanted = units.sizes if estimand == "individual" and units.sizes is not None else 1.0
    factor = units.per_row(wanted / total)
    return factor if user is None else factor * user
