"""The cost of Lee's bounds: python -m tests.benchmarks.missing."""

from functools import partial

import numpy as np

import clusterrct as crt
from tests.benchmarks._measure import seconds, show, trial

DESIGNS = {
    "200 clusters in 10 blocks": (200, 10, "school"),
    "2,000 clusters in pairs": (2_000, 1_000, "school"),
    "20,000 clusters in 50 blocks": (20_000, 50, "school"),
    "no clusters, 50 blocks": (2_000, 50, None),
}


def main():
    for name, (clusters, blocks, cluster) in DESIGNS.items():
        data = trial(100_000, clusters, blocks)
        lost = np.random.default_rng(1).random(len(data)) < 0.2 - 0.1 * data["T"]
        fit = partial(crt.wls, "y ~ T*block", data.assign(y=data["y"].mask(lost)), cluster=cluster)
        times = seconds(partial(fit().lee_bounds, 999, 1), fit, repeats=3)
        show(f"999 draws of Lee bounds on 100,000 rows ({name}), against a fit", *times)


if __name__ == "__main__":
    main()
