"""The bootstrap behind the interval of Lee's bounds: clusters within cells, small blocks whole."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._assignment import arm_counts
from clusterrct.numerics._batches import BATCH_FLOATS, progress


class ClusterBootstrap:
    """Rao and Wu's bootstrap of the clusters of two arms.

    From a stratum of n units it draws n − 1 and counts each n / (n − 1) times, so that small
    strata get their full variance. A stratum is the clusters of one block and arm. Blocks with a
    single cluster in an arm are the units of one more stratum; a lone such block joins the
    smallest other block. ``unit`` is each cluster's unit, and ``size`` each unit's n.
    """

    def __init__(self, block: Array, treated: Array) -> None:
        block = np.unique(block, return_inverse=True)[1]
        counts = arm_counts(treated, block, (block.max() + 1, 2))
        small = counts.min(axis=1) == 1
        if small.sum() == 1:
            smallest = np.where(small, np.inf, counts.sum(axis=1)).argmin()
            block = np.where(small[block], smallest, block)
        stratum = np.where(small[block], 0, 1 + 2 * block + treated)
        unit = np.where(small[block], block, len(small) + np.arange(len(block)))

        # Number the units by the size of their stratum, so that equal strata are drawn at once.
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        size = np.bincount(stratum[first])[stratum[first]]
        order = np.lexsort((stratum[first], size))
        self.unit, self.size = np.argsort(order)[unit], size[order]

    def batches(self, reps: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield how many times each unit counts, as (units, draws)."""
        step = int(np.clip(BATCH_FLOATS // len(self.size), 16, 1000))
        sizes, starts = np.unique(self.size, return_index=True)
        with progress(reps, "Lee bounds") as bar:
            for done in range(0, reps, step):
                times = np.empty((len(self.size), min(step, reps - done)))
                for n, part in zip(sizes.tolist(), np.split(times, starts[1:]), strict=True):
                    _resample(n, part, rng)
                yield times
                bar.update(times.shape[1])

    def df(self, share: Array) -> float:
        """Return Satterthwaite's df, were the clusters' means equally noisy.

        ``share`` is each cluster's share of its arm's weight. With v the sum of its squares in a
        unit, df = (Σ v)² / Σ v² n / (n − 1).
        """
        v = np.bincount(self.unit, share**2)
        return max(float(v.sum() ** 2 / (v**2 @ (self.size / (self.size - 1)))), 1.0)


def _resample(n: int, times: Array, rng: np.random.Generator) -> None:
    """Fill in ``times``, which is (units, draws), for strata of ``n`` units each."""
    draws = times.shape[1]
    first = np.arange(times.size, step=n * draws)[:, None, None] + np.arange(draws)
    position = rng.integers(n, size=(len(first), n - 1, draws))
    position *= draws
    position += first  # where the stratum's first unit is in the flattened array
    hits = np.bincount(position.ravel(), minlength=times.size)
    np.multiply(hits.reshape(times.shape), n / (n - 1), out=times)
