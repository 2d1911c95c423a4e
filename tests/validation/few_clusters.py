"""The true size of five tests with 8 to 40 clusters."""

from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.validation.harness import Study, percent

REPS, DRAWS = 2000, 199
SIZES = {
    "equal": lambda rng, m: np.full(m, 30),
    "10 to 100": lambda rng, m: rng.integers(10, 101, m),
    "lognormal": lambda rng, m: np.ceil(rng.lognormal(3.2, 1, m)).astype(int),
}
GRID = [(width, sizes, m) for width in (2, 4) for sizes in SIZES for m in (8, 12, 20, 40)]


def row(width, sizes, m):
    return f"{'Pairs' if width == 2 else 'Fours'}, {sizes}, {m}"


def fits(rng, width, sizes, m):
    """Simulate a trial with no effect. The clusters are alike, so every second one is treated."""
    school = np.repeat(np.arange(m), SIZES[sizes](rng, m))
    y = rng.normal(0, np.sqrt(0.2), m)[school] + rng.normal(0, np.sqrt(0.8), len(school))
    data = pd.DataFrame({"school": school, "block": school // width, "T": school % 2, "y": y})
    additive = crt.wls("y ~ T + block", data, cluster="school")
    return {
        "design, `T*block`": crt.wls("y ~ T*block", data, cluster="school"),
        "design": additive,
        "CR1": additive.get_robustcov_results("CR1"),
        "CR2": additive.get_robustcov_results("CR2"),
    }


def size(number, scale):
    rng, pvalues = np.random.default_rng([1, number]), []
    for _ in range(round(REPS * scale)):
        found = fits(rng, *GRID[number])
        values = {name: res.ate.iloc[0, 4] for name, res in found.items()}
        values["Bootstrap"] = found["CR1"].wild_bootstrap(DRAWS, rng).pvalue
        values["Randomization"] = found["design, `T*block`"].randomization_test(DRAWS, rng).pvalue
        pvalues.append(values)
    rejected = pd.DataFrame(pvalues) <= 0.05
    return [percent(row(*GRID[number]), name, rejected[name]) for name in rejected]


def jobs(function):
    return lambda scale: [partial(function, number, scale) for number in range(len(GRID))]


STUDIES = [
    Study(
        "few_clusters_size",
        "True size of 5% tests",
        f"""
Percent of {REPS:,} simulated trials without an effect in which each test rejects. A row gives the
blocks (pairs, or fours with two treated), the cluster sizes (30 each; uniform; or lognormal with
median 25 and a log standard deviation of 1) and the number of clusters. The intraclass correlation
is 0.2. The first column and the randomization test use `y ~ T*block`; the others `y ~ T + block`.
The last two make {DRAWS} draws, or all there are, and the bootstrap has Rademacher weights.
""",
        jobs(size),
        """
The randomization test never rejects too often, but it cannot reject at all with four pairs or with
two blocks of four. `design` holds its size with pairs and with equal sizes, and not in small
blocks of unequal clusters, where more blocks do not help. CR1 beside block effects rejects too
often in every row. CR2 stays under 7%. The bootstrap rejects too often with ten pairs or fewer,
where it warns, and somewhat too often with very unequal sizes.
""",
    ),
]
