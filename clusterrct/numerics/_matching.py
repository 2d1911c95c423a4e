"""Optimal non-bipartite matching on Mahalanobis distance.

Bai, Liu, Shaikh and Tabord-Meehan (2023), section 4.1.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from clusterrct.errors import DesignError, _first_few, _warn
from clusterrct.notes import Note

# The blossom algorithm is cubic, and takes about a minute at this size.
EXACT_LIMIT = 1500
APPROXIMATION = Note(
    "approximate_matching",
    f"Past {EXACT_LIMIT:,} points the matching is approximate: it is optimal within "
    "neighbourhoods of up to 100 points, which are then redrawn and matched again.",
)
_NEIGHBOURHOOD = 100
_QUIET_SECONDS = 5
_EPS = float(np.finfo(float).eps)


class Matching(NamedTuple):
    """Pairs of row indices, the row left over, and whether the optimum is certain.

    Each pair has its smaller index first, and pairs are sorted by it.
    """

    pairs: np.ndarray
    leftover: int | None
    exact: bool


def match_pairs(points: np.ndarray, names: Sequence[str]) -> Matching:
    """Pair the rows of ``points`` so that the total Mahalanobis distance is least.

    ``names`` label the columns in messages. Ties are broken by row position, so sort the
    rows by a label first if their order must not matter. Warns if the result is approximate.
    """
    points = whiten(points, names)
    announce_wait([points])
    matching = match_euclidean(points)
    if not matching.exact:
        _warn(APPROXIMATION)
    return matching


def announce_wait(groups: Iterable[np.ndarray]) -> None:
    """Say how long pairing within these groups will take, as the library shows no progress."""
    sizes = [len(_pair_twins(g)[1]) for g in groups if g.shape[1] > 1 and len(g) > _NEIGHBOURHOOD]
    # Fitted to the timings of tests/benchmarks/matching.py.
    seconds = sum(13 * (n / 1000) ** 4 if n <= EXACT_LIMIT else n / 9000 for n in sizes)
    if seconds > _QUIET_SECONDS and sys.stderr is not None:
        wait = (
            f"{round(seconds / 5) * 5} seconds" if seconds < 90 else f"{seconds / 60:.0f} minutes"
        )
        print(f"Matching {sum(sizes):,} points takes about {wait}.", file=sys.stderr, flush=True)


def whiten(points: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Give coordinates in which Euclidean distance is the rows' Mahalanobis distance."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] != len(names) or not len(names):
        raise DesignError("Matching needs at least one variable, and a name for each.")
    if not (finite := np.isfinite(points).all(axis=0)).all():
        raise DesignError(
            f"Cannot match on {_named(names, ~finite)}: some values are missing or infinite. "
            "Fill them in, or match on other variables."
        )
    if (n := len(points)) <= 2:
        return np.zeros((n, 1))

    size = np.abs(points).max(axis=0)
    varies = np.ptp(points, axis=0) > 16 * _EPS * size
    if not varies.any():
        raise DesignError(
            f"Cannot match on {_named(names, ~varies)}: the values are all the same. "
            "Match on a variable that varies."
        )
    if not varies.all():
        _warn_left_out("constant", _named(names, ~varies))

    # Shift first, which keeps the digits under a large offset; then scale, against overflow.
    scaled = (points - points[0])[:, varies] / size[varies]
    scaled -= scaled.mean(axis=0)
    spread = scaled.std(axis=0, ddof=1)
    coordinates, kept = _orthogonalize(scaled / spread, rounding=_EPS / spread)
    if coordinates.shape[1] == n - 1:
        text = (
            "With {n} points and {k} matching variables, all Mahalanobis distances are equal and "
            "the matching is arbitrary."
        )
        _warn(Note("arbitrary_matching", text, "Match on fewer variables.", n=n, k=len(kept)))
    elif not kept.all():
        _warn_left_out("collinear", _named(list(compress(names, varies)), ~kept))
    return coordinates


def match_euclidean(points: np.ndarray, exact_limit: int = EXACT_LIMIT) -> Matching:
    """Pair the rows by least total Euclidean distance, without a warning."""
    twins, rest = _pair_twins(points)
    exact = points.shape[1] == 1 or len(rest) <= exact_limit
    if len(rest) <= 2:
        of_rest = np.arange(len(rest) // 2 * 2).reshape(-1, 2)
    elif points.shape[1] == 1:
        of_rest = _pair_on_line(points[rest, 0])
    else:
        of_rest = (_blossom if exact else _pair_by_neighbourhood)(points[rest])
    pairs = np.sort(np.vstack([twins, rest[of_rest]]), axis=1)
    unpaired = np.delete(np.arange(len(points)), pairs.ravel())
    leftover = int(unpaired[0]) if len(unpaired) else None
    return Matching(pairs[np.argsort(pairs[:, 0])], leftover, exact)


def neighbourhoods(
    points: np.ndarray, most: int, multiple: int = 1, cut: float = 0.5
) -> Iterator[np.ndarray]:
    """Split the rows along their widest axis until no part has more than ``most``.

    Each cut is at the quantile ``cut``, and after a multiple of ``multiple`` rows.
    """
    stack = [np.arange(len(points))]
    while stack:
        rows = stack.pop()
        if len(rows) <= most:
            yield rows
            continue
        # Whitened axes tie at the first cut; rounding error must not choose among them.
        axis = np.argmax(points[rows].var(axis=0).round(9))
        rows = rows[np.argsort(points[rows, axis].round(9), kind="stable")]
        at = multiple * max(1, int(cut * len(rows) / multiple))
        stack += [rows[at:], rows[:at]]


def whole_numbers(distances: np.ndarray) -> np.ndarray:
    """Put distances on a grid of 2**40 steps, so that rounding error does not break ties."""
    return np.rint(distances / (distances.max() or 1.0) * 2.0**40).astype(np.int64)


def _named(names: Sequence[str], mask: np.ndarray) -> str:
    return _first_few(list(compress(names, mask)))


def _warn_left_out(why: str, names: str) -> None:
    text = "Left out of the matching because {why}: {names}."
    _warn(Note("unused_in_matching", text, why=why, names=names))


def _orthogonalize(columns: np.ndarray, rounding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt on standardized columns, skipping those that earlier ones explain."""
    k = columns.shape[1]
    kept = np.zeros(k, dtype=bool)
    loadings = np.zeros((k, k))
    triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns) - 1)
    for j in range(k):
        slopes = np.linalg.lstsq(triangle[:, kept], triangle[:, j], rcond=None)[0]
        residual = np.linalg.norm(triangle[:, j] - triangle[:, kept] @ slopes)
        # A residual no larger than the inputs' own rounding would be blown up into noise.
        if residual > 1e-7 + rounding[j] + np.abs(slopes) @ rounding[kept]:
            loadings[kept, j], loadings[j, j] = -slopes / residual, 1 / residual
            kept[j] = True
    # Column by column, not by BLAS, so that equal rows stay exactly equal.
    coordinates = np.zeros((len(columns), kept.sum()))
    for column, loading in zip(columns.T, loadings[:, kept], strict=True):
        coordinates += np.outer(column, loading)
    return coordinates, kept


def _pair_twins(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair identical rows, as some optimum does by the triangle inequality; give the rest too."""
    order = np.lexsort(points.T)
    same_as_next = np.zeros(len(points), dtype=bool)
    same_as_next[:-1] = (points[order[1:]] == points[order[:-1]]).all(axis=1)
    position = np.arange(len(points))
    run_start = np.maximum.accumulate(np.where(np.roll(same_as_next, 1), 0, position))
    first = np.flatnonzero(same_as_next & ((position - run_start) % 2 == 0))
    twins = np.column_stack([order[first], order[first + 1]])
    return twins, np.delete(position, twins.ravel())


def _pair_on_line(values: np.ndarray) -> np.ndarray:
    """Pair neighbours in sorted order, which is optimal in one dimension."""
    order = np.argsort(values, kind="stable")
    if len(order) % 2:
        gaps = whole_numbers(np.diff(values[order]))
        # What the total gains as the one left out moves up the line, two places at a time.
        change = np.concatenate([[0], np.cumsum(gaps[::2] - gaps[1::2])])
        order = np.delete(order, 2 * np.argmin(change))
    return order.reshape(-1, 2)


def _blossom(points: np.ndarray) -> np.ndarray:
    """Edmonds' algorithm on the complete graph; with an odd count it picks the one left out."""
    import rustworkx

    cost = whole_numbers(pdist(points))
    # Fixed low bits single out one optimum, whichever way the library would break ties.
    jitter = (np.random.PCG64(0).random_raw(len(cost)) >> np.uint64(44)).astype(np.int64)
    gain = ((cost.max() + 1 - cost) << 20) + jitter
    first, second = np.triu_indices(len(points), 1)
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(points)))
    graph.add_edges_from(list(zip(first.tolist(), second.tolist(), gain.tolist(), strict=True)))
    pairs = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int)
    return np.array(sorted(sorted(pair) for pair in pairs), dtype=np.intp)


def _pair_by_neighbourhood(points: np.ndarray) -> np.ndarray:
    """Match exactly within neighbourhoods, then again within new ones made of whole pairs."""
    rows = np.arange(len(points))
    if len(rows) % 2:
        rows = np.delete(rows, np.argmax(np.linalg.norm(points - points.mean(axis=0), axis=1)))
    parts = [rows[part] for part in neighbourhoods(points[rows], _NEIGHBOURHOOD, multiple=2)]
    pairs = np.vstack([part[_blossom(points[part])] for part in parts])
    # New cuts let points cross the old borders; the total can only fall.
    for cut in (0.35, 0.65):
        for part in neighbourhoods(points[pairs].mean(axis=1), _NEIGHBOURHOOD // 2, cut=cut):
            members = pairs[part].ravel()
            pairs[part] = members[_blossom(points[members])]
    return pairs
