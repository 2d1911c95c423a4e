"""The trials that could be run on clusters like those in the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, natural_order
from clusterrct.design._coded import take_rows
from clusterrct.design._design import Design
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics import _limits
from clusterrct.pipeline import Specification

_MOST_ROWS = 20_000_000


class Population:
    """Outcomes without treatment, and each block's shares of the arms.

    With ``clusters=None`` a trial has the data's own clusters. Otherwise they are drawn with
    replacement: within blocks, or as whole blocks if these are pairs or tuples.
    """

    def __init__(
        self,
        sample: Sample,
        pilot: bool,
        spec: Specification,
        share: float | None,
        clusters: int | None,
    ) -> None:
        design, counts = sample.design, sample.design.counts()
        self.clusters, self.block_size = clusters, counts.sum(axis=1)
        self.shares = counts / self.block_size[:, None]
        if share is not None or not pilot:
            if len(design.arms) > 2:
                raise DesignError("share= is for two arms. With more, the data's shares are kept.")
            share = 0.5 if share is None else share
            self.shares[:] = 1 - share, share
        rarest = self.shares.min(axis=1) * self.block_size
        self.tuples = len(counts) > 1 and np.median(rarest) < 1.5
        self.tuple_size = int(np.median(self.block_size))

        self.observed, self.pilot = sample, pilot
        self.sums = sums = ClusterSums.from_sample(sample, spec.estimand)
        self.block = sums.block
        self.members = np.argsort(self.block, kind="stable")
        self.on_rows = spec.estimator in ("wls", "hajek", "size_adjusted")
        self.effects = np.zeros(sums.n_arms)  # a pilot's
        self.df_left_by_effects = 1.0  # the share of the residuals' df that fitting these leaves
        self.inflation = 1.0  # the factor on the residuals' variance
        shift = np.zeros(sums.n_clusters)
        if pilot or clusters is not None:
            shift = self._shift(sums if self.on_rows else sums.aggregated(), pilot)
        self.sample = replace(sample, outcome=sample.outcome + design.per_row(shift))
        if clusters is None:
            return
        if isinstance(spec.cov_kwds, Mapping) and spec.cov_kwds.get("groups") is not None:
            raise DesignError(
                "Clusters drawn anew belong to no groups. Leave out clusters= or the groups."
            )
        if self.tuples and clusters % self.tuple_size:
            raise DesignError(
                f"The blocks of {self.tuple_size} are drawn whole, so clusters= must be a multiple "
                f"of {self.tuple_size}; got {clusters:,}."
            )
        rows = clusters * len(sample.outcome) // sums.n_clusters
        _limits.require(rows, _MOST_ROWS, "Each simulated trial would have {} rows", "Use power().")
        codes = np.arange(len(sample.outcome)) if design.clusters is None else design.clusters.codes
        self.rows, self.row_count = np.argsort(codes, kind="stable"), np.bincount(codes)

    def _shift(self, sums: ClusterSums, pilot: bool) -> Array:
        """Take out a pilot's effects, and give the residuals back the variance that fitting took.

        Without that, a small pilot would promise too much power.
        """
        fit = fit_in_form(sums, ADDITIVE, pilot)
        if pilot:
            self.effects = np.append(0, fit.ate[0])
        m, h, v = sums.n_clusters, sums.n_blocks, fit.cluster_covariates[0]
        left = m - h - v - pilot * (sums.n_arms - 1)
        if left < 1 or np.isnan(self.effects).any():
            raise DesignError(
                f"The data have too few {sums.unit}s within blocks to show how outcomes vary. Use "
                "fewer covariates or blocks, or power() with figures from another study."
            )
        # The degrees of freedom that a trial drawn from here takes to be in the residuals.
        assumed = m - h - v if self.clusters is None else m - h if self.tuples else m
        self.inflation, self.df_left_by_effects = assumed / left, left / (m - h - v)
        return (np.sqrt(self.inflation) - 1) * fit.residual[0] - self.effects[sums.arm]

    @property
    def fixed(self) -> bool:
        """Whether all trials have the same clusters, and the same number in each arm."""
        expected = self.shares * self.block_size[:, None]
        return self.clusters is None and np.allclose(expected, expected.round(), 0, 1e-9)

    def draw(self, rng: np.random.Generator) -> Sample:
        """Draw a trial's clusters and one assignment of them."""
        sample, design = self.sample, self.sample.design
        block, shares = self.block, self.shares
        if self.clusters is not None:
            chosen, block, source = self._choose(self.clusters, rng)
            sample, shares = self._copies(chosen, block, source), shares[source]
            design = sample.design
        size = np.bincount(block)
        counts = _round_at_random(shares * size[:, None], rng)
        arm = np.empty_like(block)
        in_order = np.repeat(np.tile(np.arange(len(design.arms)), len(size)), counts.ravel())
        arm[np.argsort(block + rng.random(len(block)))] = in_order
        design = replace(design, arms=Levels(arm, design.arms.labels))
        least = {POOLED: 1, ADDITIVE: 2}.get(sample.model.form, len(design.arms))
        if not counts.sum(axis=0).all() or (counts > 0).sum(axis=1).min() < least:
            raise DesignError(
                "A block would lack an arm. Use more clusters, fewer blocks, or a share nearer to "
                "one half."
            )
        return replace(sample, design=design)

    def _choose(self, clusters: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return the clusters drawn, their new blocks, and the old block behind each new one."""
        size = self.block_size
        if self.tuples:
            assert self.sample.design.blocks is not None
            order = natural_order(self.sample.design.blocks.labels)  # like blocks stay neighbours
            source = order[np.sort(rng.integers(len(size), size=clusters // self.tuple_size))]
            block = np.repeat(np.arange(len(source)), size[source])
            return self.members[_ranges(size, source)], block, source
        wanted = _round_at_random(clusters * size[None] / size.sum(), rng)[0]
        source = np.flatnonzero(wanted)
        block = np.repeat(np.arange(len(source)), wanted[source])
        old = source[block]
        return self.members[(size.cumsum() - size)[old] + rng.integers(size[old])], block, source

    def _copies(self, chosen: Array, block: Array, source: Array) -> Sample:
        """Make a sample in which each cluster drawn is a new one, with the rows of the old."""
        sample, old = self.sample, self.sample.design
        rows, number = self.rows[_ranges(self.row_count, chosen)], np.arange(len(chosen))
        clusters = blocks = None
        if old.clusters is not None:
            clusters = Levels(np.repeat(number, self.row_count[chosen]), number.tolist())
        if old.blocks is not None:
            labels = range(len(source)) if self.tuples else (old.blocks.labels[b] for b in source)
            blocks = Levels(block, list(labels))
        sizes = None if old.sizes is None else old.sizes[chosen]
        return replace(
            sample,
            rows=sample.positions[rows],
            design=Design(clusters, old.arms, blocks, sizes),
            outcome=sample.outcome[rows],
            covariates=take_rows(sample.covariates, rows),
            weights=None if sample.weights is None else sample.weights[rows],
        )


def fit_in_form(sums: ClusterSums, form: str, with_arms: bool = False) -> LeastSquaresFit:
    """Fit the covariates in this form; unless ``with_arms``, as if all were in the control arm."""
    in_form = replace(sums, model=replace(sums.model, form=form))
    return LeastSquaresFit(in_form, sums.arm[None] * with_arms)


def _round_at_random(expected: Array, rng: np.random.Generator) -> Array:
    """Round each entry up or down without bias, keeping each row's whole total."""
    ends = np.floor(expected.cumsum(axis=1).round(9) + rng.random((len(expected), 1)))
    return np.diff(ends, axis=1, prepend=0).astype(np.intp)


def _ranges(count: Array, groups: Array) -> Array:
    """List the positions of these groups' members, in an array sorted by group."""
    size = count[groups]
    offset = (count.cumsum() - count)[groups] - (size.cumsum() - size)
    return np.repeat(offset, size) + np.arange(size.sum())
