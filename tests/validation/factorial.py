"""A factorial fitted without its interaction, and the intraclass correlation."""

from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.validation.harness import Cell, Study, percent

REPS, ICC = 4_000, 0.1
EFFECTS = {"a": 0.3, "a + b": 0.8}
SETTINGS = [(clusters, spread) for clusters in (24, 80) for spread in (0, 1)]


def simulate(rng, clusters, spread):
    size = np.ceil(25 * np.exp(spread * rng.normal(size=clusters))).astype(int)
    school = np.repeat(np.arange(clusters), size)
    b, a = np.divmod(rng.permutation(clusters)[school] % 4, 2)
    noise = rng.normal(0, ICC**0.5, clusters)[school] + rng.normal(0, (1 - ICC) ** 0.5, len(a))
    return pd.DataFrame({"school": school, "a": a, "b": b, "y": 0.3 * a + 0.5 * b + noise})


def run(clusters, spread, scale):
    rng, covered, iccs = np.random.default_rng([clusters, spread]), {}, []
    for _ in range(max(2, round(REPS * scale))):
        data = simulate(rng, clusters, spread)
        res = crt.wls("y ~ a + b", data, cluster="school", treatment=["a", "b"])
        iccs.append(res.icc)
        for fit in (res, res.get_robustcov_results("design_robust")):
            for arm, effect in EFFECTS.items():
                low, high = fit.ate.loc[arm, ["conf_low", "conf_high"]]
                covered.setdefault(f"`{fit.cov_type}`: {arm}", []).append(low <= effect <= high)
    row = f"{clusters} clusters, {'unequal' if spread else 'equal'}"
    error = np.std(iccs) / len(iccs) ** 0.5
    cells = [percent(row, column, hits, 95) for column, hits in covered.items()]
    return [*cells, Cell(row, "`icc`", np.mean(iccs), error, ICC, digits=3)]


STUDIES = [
    Study(
        "factorial",
        "A factorial without its interaction, and the ICC",
        f"""
Coverage in percent after `y ~ a + b`, for one treatment and for both, in {REPS:,} trials with
four equal arms whose effects add up; and the mean of `icc`. Clusters have 25 members, or lognormal
sizes with that median and a log standard deviation of 1.
""",
        lambda scale: [partial(run, *setting, scale) for setting in SETTINGS],
        """
As in other models, `design` falls short when sizes differ, and `design_robust` holds. The effect of
both treatments rests on two of the arms, and only `design_robust` gives it fewer degrees of
freedom. `icc` is within 0.002 of the truth, whatever the sizes.
""",
    )
]
