"""Time pair matching on simulated points, against networkx in the same run.

Run as ``python -m tests.benchmarks.matching``. networkx takes minutes at 1,000 clusters, so it
runs there only with ``--full``, which also times the largest exact problem.
"""

import argparse
import importlib.util
import time

import numpy as np
from scipy.spatial.distance import pdist

from clusterrct.numerics._matching import EXACT_LIMIT, match_euclidean, whiten


def timed(function, *args):
    start = time.process_time()
    result = function(*args)
    return result, time.process_time() - start


def total(points, pairs):
    return np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1).sum()


def with_networkx(points):
    import networkx

    graph = networkx.Graph()
    first, second = np.triu_indices(len(points), 1)
    edges = zip(first.tolist(), second.tolist(), pdist(points).tolist(), strict=True)
    graph.add_weighted_edges_from(edges)
    return np.array(list(networkx.min_weight_matching(graph)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    full = parser.parse_args().full
    has_networkx = importlib.util.find_spec("networkx") is not None
    if not has_networkx:
        print("Install networkx for the comparison.")
    match_euclidean(np.eye(4))  # the first call imports the library
    for n in (200, 1000, *([EXACT_LIMIT] if full else []), 100_000):
        points = whiten(np.random.default_rng(n).normal(size=(n, 3)), list("abc"))
        matching, seconds = timed(match_euclidean, points)
        ours = total(points, matching.pairs)
        print(f"{n:,} clusters, {'exact' if matching.exact else 'approximate'}: {seconds:.2f} s")
        if matching.exact:
            rough = total(points, match_euclidean(points, exact_limit=0).pairs)
            print(f"  the approximation's total distance would be {rough / ours - 1:.1%} larger")
        if has_networkx and n <= (1000 if full else 200):
            pairs, theirs = timed(with_networkx, points)
            print(
                f"  networkx: {theirs:.1f} s, {theirs / seconds:.0f} times as long; "
                f"ratio of total distances {total(points, pairs) / ours:.9f}"
            )


if __name__ == "__main__":
    main()
