"""The assignments that a trial could have had, in batches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from clusterrct._typing import Array, Seed
from clusterrct.numerics._batches import BATCH_FLOATS, check_reps, progress, seed_sequence


class Draws:
    """A fixed sequence of ``size`` draws, each with one value for each cluster."""

    size: int
    exact: bool  # the draws are all that there are
    seed = np.random.SeedSequence(0)

    def _batch(self, start: int, stop: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def smallest_pvalue(self, two_sided: bool) -> float:
        """Return the least p-value that any outcomes could give."""
        return 1 / (self.size + (not self.exact))

    def batches(self, footprint: int, label: str) -> Iterator[tuple[slice, Array]]:
        """Yield the draws, the same whatever the batch size, with their positions."""
        # One assignment alone would be computed from the rows, not from cluster sums.
        step, rng = max(2, BATCH_FLOATS // footprint), np.random.default_rng(self.seed)
        with progress(self.size, label) as bar:
            for start in range(0, self.size, step):
                stop = min(start + step, self.size)
                yield slice(start, stop), self._batch(start, stop, rng)
                bar.update(stop - start)


class Permutations(Draws):
    """Reassign clusters within blocks, keeping the counts; enumerate if ``reps`` allows.

    Only the clusters in the arms ``among`` move.
    """

    def __init__(
        self, arm: Array, block: Array, among: Sequence[int], reps: int, seed: Seed
    ) -> None:
        reps, self.seed, self.arm = check_reps(reps), seed_sequence(seed), arm
        moving = np.flatnonzero(np.isin(arm, among))
        self.moving = moving[np.argsort(block[moving], kind="stable")]
        self.block, self.among = block[self.moving], np.asarray(among)
        self.counts = np.array([np.bincount(self.block, arm[self.moving] == t) for t in among]).T
        log_ways = special.gammaln(self.counts.sum(axis=1) + 1)
        log_ways -= special.gammaln(self.counts + 1).sum(axis=1)
        self.ways = np.rint(np.exp(np.minimum(log_ways, 40))).astype(np.int64)
        self.total = float(np.rint(np.exp(min(log_ways.sum(), 700))))
        self.exact = self.total <= reps
        self.size = int(self.total) if self.exact else reps

    def _batch(self, start: int, stop: int, rng: np.random.Generator) -> Array:
        arms = np.tile(self.arm, (stop - start, 1))
        if self.exact:
            self._enumerate(np.arange(start, stop), arms)
        else:
            keys = self.block + rng.random((stop - start, len(self.moving)))
            arms[:, self.moving] = self.arm[self.moving][keys.argsort(axis=1)]
        return arms

    def smallest_pvalue(self, two_sided: bool) -> float:
        # Swapping two arms of equal counts gives the same statistic with the other sign.
        mirrored = two_sided and len(self.among) == 2 and not np.diff(self.counts).any()
        return max((1 + mirrored) / self.total, super().smallest_pvalue(two_sided))

    def _enumerate(self, number: Array, arms: Array) -> None:
        """Write the assignments with these numbers, choosing one cluster's arm at a time."""
        draw = np.arange(len(number))
        for block in np.flatnonzero(self.ways > 1):
            number, rank = np.divmod(number, self.ways[block])
            left = np.tile(self.counts[block].astype(np.int64), (len(draw), 1))
            ways, members = np.full(len(draw), self.ways[block]), self.moving[self.block == block]
            for done, cluster in enumerate(members):
                with_arm = ways[:, None] * left // (len(members) - done)
                ends = with_arm.cumsum(axis=1)
                choice = (rank[:, None] >= ends).sum(axis=1)
                ways = with_arm[draw, choice]
                rank = rank - ends[draw, choice] + ways
                left[draw, choice] -= 1
                arms[:, cluster] = self.among[choice]
