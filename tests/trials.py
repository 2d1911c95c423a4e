"""Small simulated trials with awkward shapes, for tests."""

from functools import lru_cache

import numpy as np
import pandas as pd


def trial(cells, seed=0, sizes=(2, 9)):
    """Simulate a trial with ``cells[b][t]`` clusters in block b and arm t."""
    return _trial(tuple(map(tuple, cells)), seed, tuple(sizes)).copy()


@lru_cache
def _trial(cells, seed, sizes):
    rng = np.random.default_rng(seed)
    layout = [(b, t) for b, row in enumerate(cells) for t, n in enumerate(row) for _ in range(n)]
    block, arm = rng.permutation(layout).T
    m = len(block)
    size = rng.integers(sizes[0], sizes[1] + 1, m)
    school = np.repeat(np.arange(m), size)
    n = len(school)
    data = pd.DataFrame(
        {
            "school": school + 1,
            "block": block[school] + 1,
            "T": arm[school],
            "x": rng.normal(2, 1, n) + rng.normal(size=m)[school],
            "z": rng.normal(1, 1, m)[school],
            "g": rng.choice(["a", "b", "c"], n),
            "sex": rng.choice(["f", "m"], n),
            "u": rng.uniform(0.5, 2, n),
            "N": (size + rng.integers(0, 30, m))[school],
        }
    )
    effect = (0.5 + 0.3 * rng.normal(size=m) + 0.1 * block)[school] + 0.2 * data["x"]
    noise = rng.normal(size=m)[school] + rng.normal(size=n)
    data["y"] = 3 + 0.4 * data["block"] + data["x"] + data["z"] + (data["T"] > 0) * effect + noise
    data["d"] = (rng.random(n) < np.where(data["T"] > 0, 0.8, 0.1)).astype(int)
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


BIG = [[5, 6], [7, 5], [6, 6]]
PAIRS = [[1, 1]] * 9
MIXED = [[4, 5], [1, 1], [5, 4], [2, 1], [1, 3]]
ONE_SMALL = [[5, 4], [1, 2], [4, 6]]
THREE_ARMS = [[5, 5, 6], [6, 5, 5]]
TRIPLES = [[1, 1, 1]] * 7
