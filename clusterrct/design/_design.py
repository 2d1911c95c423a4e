"""Who was randomized how, and the names of the variables that say so."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, by_group
from clusterrct.design._assignment import Assignment, Sequences, WithinBlocks, arm_counts
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._schedule import Panel
from clusterrct.errors import DesignError, _count, _first_few, refusal
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import group_sums, spread


@dataclass(frozen=True)
class Roles:
    """The name of the variable in each role; None for a role that is not filled."""

    outcome: str
    treatment: str
    cluster: str | None = None
    block: str | None = None
    weights: str | None = None
    cluster_size: str | None = None
    exposure: str | None = None
    response_weights: str | None = None
    period: str | None = None
    person: str | None = None
    trials: str | None = None


@dataclass(frozen=True)
class Design:
    """The cluster of each row, and the arm and block of each cluster.

    Without ``clusters`` each row is its own cluster. Arm 0 is the control. ``lost`` counts, by
    block and arm, the clusters without rows for which response weights make up. Where conditions
    change over time, the ``panel`` says what the clusters and the blocks here stand for. With
    ``trials=``, each row stands for as many people as it has ``copies``, who are alike in all.
    """

    clusters: Levels | None
    arms: Levels
    blocks: Levels | None
    sizes: Array | None
    lost: Array | None = None
    panel: Panel | None = None
    copies: Array | None = None

    @classmethod
    def from_rows(
        cls,
        roles: Roles,
        clusters: Levels | None,
        arms: Levels,
        blocks: Levels | None,
        sizes: Array | None,
    ) -> Design:
        """Reduce row-level values to clusters, refusing any that varies within one."""
        if clusters is None:
            return cls(None, arms, blocks, sizes)
        blocks = blocks_of_clusters(roles, clusters, blocks)
        arm, varies = by_group(arms.codes, clusters)
        if varies.any():
            raise _treatment_varies(roles, clusters, arms, varies)
        if sizes is not None:
            sizes, varies = by_group(sizes, clusters)
            if varies.any():
                raise DesignError(
                    f"The cluster_size {roles.cluster_size!r} varies within the clusters "
                    f"{clusters.named(varies)}. Give every row of a cluster its full size."
                )
        return cls(clusters, Levels(arm, arms.labels), blocks, sizes)

    def per_row(self, values: Array) -> Array:
        """Repeat a value of each cluster for each of its rows."""
        return values if self.clusters is None else values.take(self.clusters.codes, axis=-1)

    def for_all(self, values: Array) -> Array:
        """Turn one person's value in each row into the total of its copies."""
        return values if self.copies is None else values * self.copies

    def for_one(self, totals: Array) -> Array:
        """Undo `for_all`."""
        return totals if self.copies is None else totals / self.copies

    @property
    def tallies(self) -> Array | None:
        """The copies, if each of them was randomized on its own."""
        return self.copies if self.clusters is None else None

    @property
    def units(self) -> Array:
        """How many units each entry of ``arms`` stands for: 1, or its tally."""
        return np.ones(len(self.arms.codes)) if self.tallies is None else self.tallies

    @property
    def rows_by_unit(self) -> Array:
        """The rows in each cluster, or else in each entry of ``arms``, with their copies."""
        if self.clusters is None:
            return self.units
        if self.copies is None:
            return self.clusters.sizes
        return np.bincount(self.clusters.codes, self.copies)

    def rows_by_arm(self, among: Array | None = None) -> Array:
        """Count each arm's rows, or those in a mask, with their copies."""
        weights = self.copies if among is None else self.for_all(among)
        return np.bincount(self.per_row(self.arms.codes), weights, len(self.arms)).astype(np.int64)

    @property
    def n_rows(self) -> int:
        if self.copies is not None:
            return int(self.copies.sum())
        return len((self.clusters or self.arms).codes)

    def counted(self, rows: Array) -> str:
        """Count the rows in a mask for a message; with copies, their people."""
        if self.copies is None:
            return _count(rows.sum(), "row")
        return _count(int(self.copies[rows].sum()), "individual")

    @property
    def block(self) -> Array:
        """The block of each cluster in the randomization; without blocks all are in one."""
        return np.zeros_like(self.arms.codes) if self.blocks is None else self.blocks.codes

    @property
    def assignment(self) -> Assignment:
        """How the arms were randomized, unless the user lists the assignments."""
        if self.panel is None:
            assert self.tallies is None, "tallies are reassigned after Sample.one_by_one"
            return WithinBlocks(self.arms.codes, self.block)
        return Sequences(self.panel, WithinBlocks(self.panel.sequence, self.panel.block))

    @property
    def randomized(self) -> Levels | None:
        """The clusters that were randomized; None if the rows were."""
        return self.clusters if self.panel is None else self.panel.clusters

    @property
    def strata(self) -> Levels | None:
        """The block within which each unit's cluster was randomized."""
        if self.panel is None:
            return self.blocks
        return self.panel.schedule.blocks and self.panel.schedule.blocks.take(self.panel.cluster)

    def as_randomized(self) -> Design:
        """Return the design of the clusters; if conditions change, with sequences for arms."""
        if (panel := self.panel) is None:
            return self
        sequences = Levels(panel.sequence, list(map(tuple, panel.schedule.distinct[0].tolist())))
        blocks = panel.schedule.blocks and panel.schedule.blocks.take(panel.members)
        return Design(panel.clusters, sequences, blocks, None)

    @property
    def n_randomized(self) -> int:
        return self.n_rows if self.randomized is None else len(self.randomized)

    def counts(self) -> Array:
        """Count the clusters in each block and arm."""
        if self.blocks is None and self.tallies is None:
            return np.bincount(self.arms.codes, minlength=len(self.arms))[None]
        shape = 1 if self.blocks is None else len(self.blocks), len(self.arms)
        return arm_counts(self.arms.codes, self.block, shape, self.tallies)

    def inverse_shares(self, arms: Array) -> Array:
        """Return m_b / m_bt for each (assignment, cluster), by that assignment's own counts."""
        block, shape = self.block, (len(arms), -1, len(self.arms))
        cell = block * len(self.arms) + arms
        counts = group_sums(self.units, cell, (block.max() + 1) * len(self.arms))
        counts = counts if self.lost is None else counts + self.lost.ravel()
        return spread(counts.reshape(shape).sum(axis=2), block) / spread(counts, cell)

    @property
    def own_inverse_shares(self) -> Array:
        """m_b / m_bt for each cluster, in the trial's own assignment."""
        return self.inverse_shares(self.arms.codes[None])[0]

    def require_fixed_arms(self, problem: str, **fields: object) -> None:
        """Refuse a trial whose conditions change, with the ``problem`` that a step has with it."""
        if self.panel is not None:
            advice = "Where conditions change, fit one period at a time, with subset=."
            raise refusal("conditions_change", problem, advice, **fields)

    @property
    def block_noun(self) -> str:
        """What to call a block, for messages."""
        return "pair" if len(self.arms) == 2 and (self.counts() == 1).all() else "block"

    def shares(self) -> Array:
        """Return each arm's share of the clusters in each block."""
        counts = self.counts()
        return counts / counts.sum(axis=1, keepdims=True)

    def shares_differ(self, by: float = 1e-9) -> bool:
        return bool(np.ptp(self.shares(), axis=0).max() > by)

    def incomplete_blocks(
        self, form: str, name: str | None, keep: bool = False
    ) -> tuple[Array, Note] | None:
        """Mark the rows of blocks in which this form cannot compare arms, unless they may stay."""
        if form == POOLED or self.blocks is None:
            return None
        present = (self.counts() > 0).sum(axis=1)
        lacking = present < (len(self.arms) if form == SATURATED else 2)
        if not lacking.any():
            return None
        if self.panel is not None:
            return self._incomplete_periods(self.panel, lacking) if form == SATURATED else None
        if lacking.all():
            raise refusal(
                "no_complete_block",
                "No block of {block!r} has {arms}, so the arms cannot be compared within blocks.",
                "Check that these are the groups within which units were randomized, or leave "
                "them out of the formula.",
                block=name,
                arms="every arm" if form == SATURATED else "two arms",
            )
        if keep and form == SATURATED:
            raise refusal(
                "incomplete_blocks",
                "An arm is absent from {names}, where there is then no effect to estimate.",
                "incomplete_blocks=\"keep\" is for 'T + block'. Write that, or leave it out.",
                names=self.blocks.masked(lacking),
            )
        if keep:
            return None
        rows = self.per_row(lacking[self.blocks.codes])
        return rows, Note(
            "dropped_blocks",
            "Dropped {count} of {block!r}{rows} for lack of an arm{names}.",
            "" if form == SATURATED else 'incomplete_blocks="keep" keeps them, as Stata does.',
            count=_count(lacking.sum(), "block"),
            block=name,
            rows=Masked(f" ({self.counted(rows)})"),
            names=self.blocks.masked(lacking, ": {}", ""),
        )

    def _incomplete_periods(self, panel: Panel, lacking: Array) -> tuple[Array, Note]:
        where = "" if panel.schedule.blocks is None else " within a block"
        if lacking.all():
            text = (
                "No period has every condition{where}, so time and treatment cannot be told apart."
            )
            advice = "Check that the clusters have different sequences{where}."
            raise refusal("no_period_compared", text, advice, where=where)
        periods = panel.schedule.named(np.bincount(panel.period, lacking[self.block]))
        text = "Left out the rows of the periods {periods} that lack a condition{where}."
        note = Note("dropped_periods", text, periods=_first_few(periods), where=where)
        return self.per_row(lacking[self.block]), note

    def take(self, rows: Array) -> Design:
        """Keep the rows at these positions."""
        clusters, kept = None, rows
        copies = None if self.copies is None else self.copies[rows]
        if self.clusters is not None:
            clusters = self.clusters.take(rows)
            if len(clusters) == len(self.clusters):
                return replace(self, clusters=clusters, copies=copies)
            kept = np.flatnonzero(np.bincount(self.clusters.codes[rows]))
        arms = self.arms.take(kept)
        if len(arms) < len(self.arms):
            absent = [label for label in self.arms.labels if label not in arms.labels]
            raise refusal("empty_arm", "No rows are left in the arm {arm}.", arm=_first_few(absent))
        blocks = None if self.blocks is None else self.blocks.take(kept)
        sizes = None if self.sizes is None else self.sizes[kept]
        panel = self.panel and self.panel.take(kept)
        return Design(clusters, arms, blocks, sizes, None, panel, copies)


def blocks_of_clusters(roles: Roles, clusters: Levels, blocks: Levels | None) -> Levels | None:
    """Reduce the rows' blocks to one for each cluster."""
    if blocks is None:
        return None
    block, varies = by_group(blocks.codes, clusters)
    if varies.any():
        raise DesignError(
            f"The clusters {clusters.named(varies)} of {roles.cluster!r} are in several "
            f"blocks of {roles.block!r}. If the ids restart in each block, pass "
            f'cluster=["{roles.block}", "{roles.cluster}"].'
        )
    return Levels(block, blocks.labels)


def _treatment_varies(roles: Roles, clusters: Levels, arms: Levels, varies: Array) -> DesignError:
    cells, counts = np.unique(clusters.codes * len(arms) + arms.codes, return_counts=True)
    commonest = np.zeros(len(clusters), int)
    np.maximum.at(commonest, cells // len(arms), counts)
    odd = _count(len(arms.codes) - commonest.sum(), "row")
    return refusal(
        "treatment_varies",
        "The treatment {treatment!r} varies within the clusters {which} of {cluster!r}: {odd} "
        "of {rows:,} would have to change.",
        "cluster= must be the unit that was randomized (a list of columns if its ids restart "
        "in each block), and the treatment must be what was assigned, not what was received; "
        "if it changes over time, name the column of time with period=. If people were "
        "randomized within {cluster!r}, pass it as block= instead; or, if each was "
        "first randomized to a share, fit that share and use spillovers(). To cluster the errors "
        "above the randomized unit, as Stata would, pass that unit as cluster=, and "
        'cov_type="CR1", cov_kwds={{"groups": "{cluster}"}}. If another variable is the '
        "treatment, name it with treatment=.",
        treatment=roles.treatment,
        which=Masked(clusters.named(varies)),
        cluster=roles.cluster,
        odd=odd,
        rows=len(arms.codes),
    )
