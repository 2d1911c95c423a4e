"""Time constrained randomization against numpy's drawing of as many permutations."""

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.benchmarks._measure import seconds, show

CANDIDATES, CLUSTERS = 1_000_000, 30


def main():
    rng = np.random.default_rng(0)
    schools = pd.DataFrame(rng.normal(size=(CLUSTERS, 4)), columns=list("abcd"))
    rows = np.tile(np.arange(CLUSTERS), (CANDIDATES, 1))
    for arms in (2, 3):
        options = {"balance_on": list("abcd"), "arms": arms, "candidates": CANDIDATES, "seed": 1}
        ours, theirs = seconds(
            lambda options=options: crt.assign(schools, **options),
            lambda: rng.permuted(rows, axis=1, out=rows),
            repeats=3,
        )
        what = f"Choosing among {CANDIDATES:,} assignments of {CLUSTERS} clusters to {arms} arms"
        show(f"{what}, against numpy's `permuted`", ours, theirs)


if __name__ == "__main__":
    main()
