"""The bootstrap behind the interval of Lee's bounds: clusters within cells, small blocks whole."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from clusterrct._typing import Array
from clusterrct.resampling._assignments import BATCH_FLOATS, progress


class ClusterBootstrap:
    """Rao and Wu's bootstrap of the ``compared`` clusters of two arms.

    From a stratum of n units it draws n − 1 and counts each n / (n − 1) times, so that small
    strata get their full variance. A stratum is the clusters of one block and arm. Blocks with a
    single cluster in an arm are the units of one more stratum; a lone such block joins the
    smallest other block.
    """

    def __init__(self, block: Array, treated: Array, compared: Array) -> None:
        self.n_clusters, self.members = len(block), np.flatnonzero(compared)
        block, treated = np.unique(block[compared], return_inverse=True)[1], treated[compared]
        counts = np.bincount(2 * block + treated).reshape(-1, 2)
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
        """Yield how many times each cluster counts, as (clusters, draws)."""
        step = int(np.clip(BATCH_FLOATS // self.n_clusters, 4, 1000))
        sizes, n_units = np.unique(self.size, return_counts=True)
        unit = np.zeros(self.n_clusters, np.intp)  # the others have no weight in the comparison
        unit[self.members] = self.unit
        with progress(reps, "Lee bounds") as bar:
            for start in range(0, reps, step):
                draws = min(step, reps - start)
                parts = [
                    _times(n, total // n, draws, rng)
                    for n, total in zip(sizes, n_units, strict=True)
                ]
                yield np.vstack(parts).take(unit, axis=0)
                bar.update(draws)

    def df(self, share: Array) -> float:
        """Return Satterthwaite's df, were the clusters' means equally noisy.

        ``share`` is each cluster's share of its arm's weight. With v the sum of its squares in a
        unit, df = (Σ v)² / Σ v² n / (n − 1).
        """
        v = np.bincount(self.unit, share[self.members] ** 2)
        return max(float(v.sum() ** 2 / (v**2 @ (self.size / (self.size - 1)))), 1.0)


def _times(n: int, n_strata: int, draws: int, rng: np.random.Generator) -> Array:
    """Resample strata of ``n`` units each; return (units, draws)."""
    drawn = rng.integers(n, size=(draws * n_strata, n - 1))
    drawn += n * np.arange(draws * n_strata)[:, None]
    hits = np.bincount(drawn.ravel(), minlength=draws * n_strata * n)
    return hits.reshape(draws, -1).T * (n / (n - 1))
