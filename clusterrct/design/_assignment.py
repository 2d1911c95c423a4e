"""How a trial was randomized, and the assignments that it could have had."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from clusterrct._typing import Array, Seed
from clusterrct.design._schedule import Panel
from clusterrct.errors import _count
from clusterrct.notes import Note
from clusterrct.numerics._batches import BATCH_FLOATS, check_reps, progress, seed_sequence

_Make = Callable[[Array, np.random.Generator | None], Array]


class Draws:
    """All of ``total`` equally likely draws if ``reps`` allows, and otherwise ``reps`` at random.

    ``make(numbers, rng)`` returns a row for each number: the draw that has this number when
    ``rng`` is None, and otherwise a random one.
    """

    mirrored = False  # each draw has a twin, whose statistic has the other sign
    notes: Sequence[Note] = ()  # why these draws may not suit the trial

    def __init__(self, make: _Make, total: float, reps: int, seed: Seed) -> None:
        reps, self.seed = check_reps(reps), seed_sequence(seed)
        self.make, self.total = make, total
        self.exact, self.size = total <= reps, int(min(total, reps))

    def batches(self, footprint: int, label: str) -> Iterator[tuple[slice, Array]]:
        """Yield the draws, the same whatever the batch size, with their positions."""
        # One assignment alone would be computed from the rows, not from cluster sums.
        step = max(2, BATCH_FLOATS // footprint)
        rng = None if self.exact else np.random.default_rng(self.seed)
        with progress(self.size, label) as bar:
            for start in range(0, self.size, step):
                stop = min(start + step, self.size)
                yield slice(start, stop), self.make(np.arange(start, stop), rng)
                bar.update(stop - start)


@runtime_checkable
class Assignment(Protocol):
    """The random process that gave each of a fit's clusters its arm."""

    def probabilities(self) -> Array:
        """Return the chance of each (cluster, arm)."""

    def draws(self, reps: int, seed: Seed) -> Draws:
        """Return assignments from this process, each an arm's code for every cluster."""

    def among(self, arms: Sequence[int], kinds: Array) -> Assignment:
        """Let clusters move only among ``arms``, and only to one with the same ``kinds[arm]``."""


class WithinBlocks(Assignment):
    """Every rearrangement within blocks of the clusters marked ``free`` is equally likely.

    So it is after coin flips too, given the counts that they left in each block.
    """

    def __init__(self, arm: Array, block: Array, free: Array | bool = True) -> None:
        self.arm, self.block, self.free = arm, block, np.broadcast_to(free, arm.shape)
        moving, shape = np.flatnonzero(self.free), (block.max() + 1, int(arm.max()) + 1)
        self.moving = moving[np.argsort(block[moving], kind="stable")]
        self.counts = counts = arm_counts(arm[moving], block[moving], shape)
        # A block has m_b! / Π_t m_bt! rearrangements.
        self._log_ways = special.gammaln(counts.sum(axis=1) + 1)
        self._log_ways -= special.gammaln(counts + 1).sum(axis=1)

    def probabilities(self) -> Array:
        """Return m_bt / m_b among the free clusters; the others are sure of their arm."""
        chances, counts = np.eye(self.counts.shape[1])[self.arm], self.counts[self.block[self.free]]
        chances[self.free] = counts / counts.sum(axis=1, keepdims=True)
        return chances

    def draws(self, reps: int, seed: Seed) -> Draws:
        draws = Draws(self._rearranged, round(np.exp(min(self._log_ways.sum(), 700))), reps, seed)
        # Swapping two arms of equal counts gives the same statistic with the other sign.
        counts = self.counts[:, self.counts.any(axis=0)]
        draws.mirrored = counts.shape[1] == 2 and not np.diff(counts).any()
        return draws

    def among(self, arms: Sequence[int], kinds: Array) -> WithinBlocks:
        strata = self.block * (kinds.max() + 1) + kinds[self.arm]
        return WithinBlocks(self.arm, strata, self.free & np.isin(self.arm, arms))

    def _rearranged(self, number: Array, rng: np.random.Generator | None) -> Array:
        arms, moving = np.tile(self.arm, (len(number), 1)), self.moving
        if rng is not None:
            keys = self.block[moving] + rng.random((len(number), len(moving)))
            arms[:, moving] = self.arm[moving][keys.argsort(axis=1)]
            return arms
        # A number has a digit for each block: the rank of its arms in lexical order.
        draw, block_ways = np.arange(len(number)), np.rint(np.exp(self._log_ways)).astype(np.int64)
        for block in np.flatnonzero(block_ways > 1):
            number, rank = np.divmod(number, block_ways[block])
            left = np.tile(self.counts[block], (len(draw), 1))
            ways = np.full(len(draw), block_ways[block])
            members = moving[self.block[moving] == block]
            for done, cluster in enumerate(members):
                with_arm = ways[:, None] * left // (len(members) - done)
                ends = with_arm.cumsum(axis=1)
                arms[:, cluster] = choice = (rank[:, None] >= ends).sum(axis=1)
                ways = with_arm[draw, choice]
                rank = rank - ends[draw, choice] + ways
                left[draw, choice] -= 1
        return arms


class Sequences(Assignment):
    """Each cluster gets a whole sequence from the process ``numbers``, which deals them as arms."""

    def __init__(self, panel: Panel, numbers: Assignment) -> None:
        self.panel, self.numbers, self.table = panel, numbers, panel.schedule.distinct[0]

    def probabilities(self) -> Array:
        chances = self.numbers.probabilities()[self.panel.clusters.codes]
        conditions = self.table[: chances.shape[1], self.panel.period].T
        arms = range(self.table.max() + 1)
        return np.column_stack([(chances * (conditions == t)).sum(axis=1) for t in arms])

    def draws(self, reps: int, seed: Seed) -> Draws:
        draws = self.numbers.draws(reps, seed)
        dealt = draws.make
        draws.make = lambda number, rng: self.panel.conditions(dealt(number, rng))
        if unsure := np.isin(self.panel.members, self.panel.schedule.unsure).sum():
            note = Note(
                "unsure_sequences",
                "The data do not show the whole sequence of {count}, so each gap is taken to keep "
                "the condition before it, and the test is not quite exact.",
                "Add a row for each missing period, with its condition and no outcome.",
                count=_count(unsure, "cluster"),
            )
            draws.notes = [*draws.notes, note]
        return draws

    def among(self, arms: Sequence[int], kinds: Array) -> Sequences:
        """Move the sequences that have no other condition."""
        own = np.flatnonzero(np.isin(self.table, arms).all(axis=1)).tolist()
        return Sequences(self.panel, self.numbers.among(own, np.zeros(len(self.table), int)))


def arm_counts(
    arm: Array, block: Array, shape: tuple[int, ...], copies: Array | None = None
) -> Array:
    """Return m_bt, the number of clusters in each block b and arm t."""
    counts = np.bincount(block * shape[1] + arm, copies, shape[0] * shape[1])
    return counts.astype(np.int64, copy=False).reshape(shape)
