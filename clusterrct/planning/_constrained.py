"""Constrained randomization: draw from the assignments that balance the covariates best."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._assignment import WithinBlocks
from clusterrct.errors import DesignError, _count, _first_few, _warn
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.planning._draw import reshuffled, uniforms

KEEP = 0.1
# Recorded seeds depend on these four.
_MOST_LISTED = 1_000_000
_DRAWN = 100_000
_MOST_ENTRIES = 100_000_000  # candidates times clusters
_TIE = 1e-9  # of the mean score

_FEWEST = 20  # distinct statistics, for a p-value of 0.05
_NEARLY_NEVER = 0.1  # of the chance without the constraint
_CHECKED_CLUSTERS, _CHECKED_ASSIGNMENTS = 200, 5000
_BATCH_FLOATS = 100_000


def standardize(values: Array, names: list[str], block: Array) -> Array:
    """Scale each column by its spread over all clusters, and centre it within blocks."""
    size = np.abs(values).max(axis=0)
    varies = np.ptp(values, axis=0) > 1e-14 * size
    z = (values - values[0])[:, varies] / size[varies]
    z /= z.std(axis=0)
    for column in z.T:
        column -= (np.bincount(block, column) / np.bincount(block))[block]
    if not (abs(z) > 1e-9).any():
        raise DesignError(
            f"There is nothing to balance: no block's clusters differ in "
            f"{_first_few(dict.fromkeys(names))}. Name other columns in balance_on=."
        )
    if constant := sorted(set(names) - set(itertools.compress(names, varies))):
        text = "Left out of the balance because constant: {names}."
        _warn(Note("unused_in_balance", text, names=_first_few(constant)))
    return z


class Constraint:
    """The best-balanced rearrangements of one assignment within its blocks, and a draw from them.

    With m_t clusters in arm t, and z the standardized covariates, an assignment has the

        score = Σ_t Σ_k (Σ_{j in arm t} z_jk)² / m_t

    For two arms that is proportional to Σ_k (Σ_treated z_jk)², the l2 score of R's cvcrand.
    """

    def __init__(
        self, z: Array, arm: Array, block: Array, keep: float, candidates: int | None, seed: int
    ) -> None:
        share = _checked_share(keep)
        self.z, self.block, self.seed = z, block, seed
        self.unconstrained = WithinBlocks(arm, block)
        self.counts = self.unconstrained.counts
        self.among: list[int] = np.unique(arm).tolist()
        most_listed, self.n_drawn = _budget(candidates, len(arm))

        arms, self.complete = self._candidates(arm, self.among, most_listed, self.n_drawn)
        scores, last = self.scores(arms), max(round(share * len(arms)), 1) - 1
        self.cutoff = np.partition(scores, last)[last] + _TIE * scores.mean()
        self.allowed = _distinct(arms[scores <= self.cutoff])
        self._require_enough(len(arms))
        self.chosen = self.allowed[int(uniforms(seed, "choice", 1)[0] * len(self.allowed))]

    def _candidates(
        self, arm: Array, among: list[int], most_listed: int, n_drawn: int
    ) -> tuple[Array, bool]:
        """List the rearrangements of these arms, or draw some; and say whether that is all."""
        assignment = WithinBlocks(arm, self.block, np.isin(arm, among))
        every = assignment.draws(most_listed, 0)
        if not every.exact:
            return reshuffled(assignment, n_drawn, self.seed), False
        batches = every.batches(len(arm), "Listing assignments")
        return np.concatenate([batch.astype(np.int8) for _, batch in batches]), True

    def scores(self, arms: Array) -> Array:
        scores, sizes = np.zeros(len(arms)), self.counts.sum(axis=0)
        step = max(_BATCH_FLOATS // len(self.z), 16)
        for start, t in itertools.product(range(0, len(arms), step), self.among):
            sums = self.z.T @ np.equal(arms[start : start + step].T, t).astype(float)
            scores[start : start + step] += (sums**2).sum(axis=0) / sizes[t]
        return scores

    def _needed(self, a: int, b: int) -> int:
        """Swapping two arms of equal counts only changes the statistic's sign."""
        return _FEWEST * (2 if (self.counts[:, a] == self.counts[:, b]).all() else 1)

    def _require_enough(self, candidates: int) -> None:
        pairs = itertools.combinations(self.among, 2)
        needed = max(itertools.starmap(self._needed, pairs), default=_FEWEST)
        if len(self.allowed) >= needed:
            return
        if not self.complete:
            remedy = "Raise keep= or candidates=."
        elif candidates > needed:
            remedy = f"Raise keep= to {math.ceil(100 * needed / candidates) / 100:g} or more."
        else:
            remedy = "Leave out balance_on=, or use more clusters or fewer blocks."
        raise DesignError(
            f"The constraint allows {len(self.allowed):,} of {_count(candidates, 'assignment')}, "
            f"and a two-sided randomization test needs {needed} to reach 5%. {remedy}"
        )

    @cached_property
    def comparisons(self) -> dict[tuple[int, int], Array]:
        """For each two of several arms, allowed assignments that leave the others as drawn.

        The test of two arms uses only those, and a sample of all assignments holds next to none.
        """
        pairs = list(itertools.combinations(self.among, 2)) if len(self.among) > 2 else []
        by_pair = {}
        for pair in pairs:
            if self.complete:
                others = ~np.isin(self.chosen, pair)
                by_pair[pair] = self.allowed[(self.allowed == self.chosen)[:, others].all(axis=1)]
                continue
            share = max(min(self.n_drawn, _DRAWN) // len(pairs), 1)
            arms = self._candidates(self.chosen, list(pair), share, share)[0]
            by_pair[pair] = _distinct(
                np.vstack([self.chosen, arms[self.scores(arms) <= self.cutoff]])
            )
        return by_pair

    def for_tests(self) -> Array:
        return _distinct(np.vstack([self.allowed, *self.comparisons.values()]))

    def notes(self, clusters: Levels, labels: list[Hashable]) -> Iterator[Note]:
        """Say where the constraint leaves too little to chance."""
        advice = "Raise keep=, or balance on fewer columns."
        # Only outlying clusters are forced, and the check is quadratic.
        checked = np.sort(np.argsort(-(self.z**2).sum(axis=1), kind="stable")[:_CHECKED_CLUSTERS])
        rows = self.allowed[:: len(self.allowed) // _CHECKED_ASSIGNMENTS + 1, checked]
        names, block = [clusters.labels[j] for j in checked], self.block[checked]
        size = self.counts.sum(axis=1)[block, None]
        planned = self.unconstrained.probabilities()[checked]
        once_seated = (self.counts[block] - 1) / np.maximum(size - 1, 1)
        usual = np.where(block[:, None] == block, planned @ once_seated.T, planned @ planned.T)
        inside = ((rows == t).astype(np.float32) for t in self.among)
        together = sum(x.T @ x for x in inside) / len(rows)

        for word, rate, free in (("never", together, usual), ("always", 1 - together, 1 - usual)):
            forced = np.argwhere(np.triu(rate < _NEARLY_NEVER * free - 1e-9, 1))
            if len(forced):
                text = "The constraint nearly {word} puts these clusters in the same arm: {pairs}."
                pairs = _first_few([(names[i], names[j]) for i, j in forced])
                yield Note("clusters_linked", text, advice, word=word, pairs=pairs)
        for t in self.among:
            if (rare := (rows == t).mean(axis=0) < _NEARLY_NEVER * planned[:, t]).any():
                text = "The constraint nearly never puts these clusters in arm {arm!r}: {names}."
                barred = _first_few(list(itertools.compress(names, rare)))
                yield Note("arm_barred", text, advice, arm=labels[t], names=barred)
        if short := [p for p, arms in self.comparisons.items() if len(arms) < self._needed(*p)]:
            text = (
                "A randomization test of two arms leaves the others as drawn, and so has too few "
                "allowed assignments to reach 5% for: {pairs}."
            )
            pairs = _first_few([(labels[a], labels[b]) for a, b in short])
            advice = "Raise keep=." if self.complete else "Raise keep= or candidates=."
            yield Note("few_allowed_assignments", text, advice, pairs=pairs)


def _checked_share(keep: object) -> float:
    if isinstance(keep, bool) or not isinstance(keep, numbers.Real) or not 0 < float(keep) <= 1:
        raise DesignError(
            f"keep= is the share of assignments allowed, above 0 and at most 1; got {keep!r}."
        )
    return float(keep)


def _budget(candidates: object, clusters: int) -> tuple[int, int]:
    """Give the most assignments that are listed in full, and how many to draw otherwise."""
    room = max(_MOST_ENTRIES // clusters, 1)
    if candidates is None:
        return min(_MOST_LISTED, room), min(_DRAWN, room)
    if not isinstance(candidates, numbers.Real) or candidates < 1 or candidates % 1 != 0:
        raise DesignError(f"candidates= is a whole number of 1 or more, not {candidates!r}.")
    count = int(float(candidates))
    what = f"candidates= asks for {{}} assignments of {clusters:,} clusters"
    _limits.require(count, min(room, _limits.DRAWS), what, "Ask for fewer.")
    return count, count


def _distinct(arms: Array) -> Array:
    """Sort the rows and drop repeats, so that nothing depends on how they were found."""
    rows = np.ascontiguousarray(arms, np.int8).view(f"V{arms.shape[1]}")
    return np.unique(rows).view(np.int8).reshape(-1, arms.shape[1])
