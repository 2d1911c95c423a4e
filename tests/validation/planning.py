"""Power for a margin, and simulated power for yes/no outcomes, against fresh trials."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import clusterrct as crt
from tests.planning import trials
from tests.validation.harness import Cell, Study

TOLERANCE = 3


class Gap(Cell):
    """Judged in points, not in Monte Carlo errors: an approximation has a small bias too."""

    @property
    def distance(self):
        return 3 * abs(self.ours - self.target) / TOLERANCE


def as_table(cells):
    table = pd.DataFrame([(c.row, c.column, str(c)) for c in cells], columns=[*"rct"])
    wide = table.pivot(index="r", columns="c", values="t")
    wide = wide.loc[table["r"].unique(), table["c"].unique()]
    lines = [["", *wide.columns], ["---"] * (wide.shape[1] + 1), *wide.reset_index().to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


# Non-inferiority

MARGIN_REPS = 2000
MEASURED = {"cluster_size": 20, "icc": 0.1}
CURED = {"cluster_size": 30, "icc": 0.03, "control_proportion": 0.85}
ILL = {"cluster_size": 40, "icc": 0.02, "control_proportion": 0.1}
COMMON = {"cluster_size": 30, "icc": 0.05, "control_proportion": 0.4}
# Each has the margin and the true effect with 24 clusters. Both go with 1 / √clusters.
MARGINS = {
    "Measurement, higher is better, no effect": (MEASURED, -0.45, 0),
    "Measurement, lower is better, a loss; pairs": (MEASURED | {"blocks": "pairs"}, 0.6, 0.15),
    "85% cured, no effect": (CURED, -0.1, 0),
    "85% cured, a loss; blocks of four": (CURED | {"blocks": 4}, -0.14, -0.04),
    "10% ill, no effect": (ILL, 0.07, 0),
    "10% ill, a gain; a quarter treated": (ILL | {"share": 0.25}, 0.05, -0.025),
    "40% ill, a loss; pairs": (COMMON | {"blocks": "pairs"}, 0.2, 0.04),
}


def people(rng, effect, plan):
    """Draw one trial, with a row for each person."""
    n, means, cells = trials.draw(rng, 1, effect, plan)
    size, mean = n.ravel().astype(int), means.ravel()
    cluster = np.repeat(np.arange(len(size)), size)
    place = np.arange(len(cluster)) - (size.cumsum() - size)[cluster]
    if "control_proportion" in plan:
        y = 1.0 * (place < np.rint(mean * size)[cluster])
    else:
        noise = rng.normal(0, np.sqrt(1 - plan["icc"]), len(cluster))
        y = mean[cluster] + noise - (np.bincount(cluster, noise) / size)[cluster]
    block, seat = np.divmod(cluster, n.shape[2])
    return {"cluster": cluster, "block": block, "T": 1 * (seat >= cells[1].start), "y": y}


def margin_cell(name, clusters, reps):
    plan, margin, effect = MARGINS[name]
    plan = plan | {"clusters": clusters, "size_cv": 0.3}
    if plan.get("blocks") == 4:
        plan["blocks"] = clusters // 4
    margin, effect = np.array([margin, effect]) * np.sqrt(24 / clusters)
    rng, shown = np.random.default_rng([list(MARGINS).index(name), clusters]), np.empty(reps)
    formula = "y ~ T*block" if "blocks" in plan else "y ~ T"
    for i in range(reps):
        data = pd.DataFrame(people(rng, effect, plan))
        data = data if "blocks" in plan else data.drop(columns="block")
        ate = crt.wls(formula, data, cluster="cluster").ate.iloc[0]
        shown[i] = ate["conf_low"] > margin if margin < 0 else ate["conf_high"] < margin
    promised = crt.power(effect=effect, margin=margin, **plan)
    error = shown.std() / np.sqrt(reps)
    return [Gap(name, f"{clusters} clusters", 100 * shown.mean(), 100 * error, 100 * promised)]


def margin_jobs(scale):
    reps = max(10, round(MARGIN_REPS * scale))
    return [partial(margin_cell, name, m, reps) for name in MARGINS for m in (12, 24, 60)]


# Yes/no outcomes in simulate_power

CLUSTERS, SIZE = 40, 25
CANDIDATES, BASELINES, EVENT_REPS, FRESH_REPS, FITTED_REPS = 1000, 4, 1000, 20_000, 4000
# The proportion, the ICC within blocks, the share of the variance between blocks, and their size.
EVENTS = {
    "2%, no ICC": ((0.02, 0, 0, 40), (0.03, -0.015)),
    "10%, ICC 0.05": ((0.1, 0.05, 0, 40), (0.08, -0.06)),
    "50%, no ICC": ((0.5, 0, 0, 40), (0.08, -0.08)),
    "40%, ICC 0.15": ((0.4, 0.15, 0, 40), (0.18, -0.17)),
    "90%, ICC 0.03": ((0.9, 0.03, 0, 40), (0.055, -0.07)),
    "20%, ICC 0.03, blocks of 8 with 0.05": ((0.2, 0.03, 0.05, 8), (0.09, -0.08)),
    "30%, ICC 0.02, pairs with 0.1": ((0.3, 0.02, 0.1, 2), (0.09, -0.085)),
    "10%, no ICC, pairs that explain nothing": ((0.1, 0, 0, 2), (0.06, -0.045)),
}
WITH_COVARIATE, COVARIATE_EFFECTS = "15%, ICC 0.03, a covariate with R² 0.16", (0.075, -0.06)


def beta(quantile, mean, icc):
    """Give risks of this mean, whose variance is this share of mean × (1 − mean)."""
    if not icc:
        return mean + 0 * quantile
    return special.betaincinv(mean * (1 / icc - 1), (1 - mean) * (1 / icc - 1), quantile)


def fresh_events(rng, reps, setting, effect):
    """Draw (trials, blocks, clusters) counts, with the second half of each block treated."""
    proportion, icc, of_blocks, per_block = setting
    shape = (reps, CLUSTERS // per_block, per_block)
    mean = proportion + effect * (np.arange(per_block) >= per_block // 2)
    of_block = beta(rng.random((*shape[:2], 1)), mean, of_blocks)
    return rng.binomial(SIZE, beta(rng.random(shape), of_block, icc))


def fresh_power(rng, reps, setting, effect):
    means, half = fresh_events(rng, reps, setting, effect) / SIZE, setting[3] // 2
    cells = [slice(0, half), slice(half, None)]
    ate, variance, df = trials.analyse(np.ones(means.shape), means, cells, "design")
    return np.mean(abs(ate) > stats.t.isf(0.025, df) * np.sqrt(variance))


def baseline(rng, setting):
    counts = fresh_events(rng, 1, setting, 0).ravel()
    cluster = np.repeat(np.arange(CLUSTERS), SIZE)
    y = 1 * (np.arange(SIZE) < counts[:, None]).ravel()
    return {"cluster": cluster, "block": cluster // setting[3], "y": y}


def with_covariate(rng, effect):
    """Draw a trial in which the third with x = 1 have most events; odd clusters are treated."""
    cluster = np.repeat(np.arange(CLUSTERS), SIZE)
    x = rng.random(len(cluster)) < 1 / 3
    mean = 0.15 + effect * np.arange(2)
    spread = 0.4 * np.sqrt(mean * (1 - mean) * 4.5)  # for an R² of 0.16
    risks = np.clip(mean[:, None] + spread[:, None] * [-1 / 3, 2 / 3], 1e-3, 1)
    icc = 0.03 * mean * (1 - mean) / (np.sqrt(risks * (1 - risks)) @ [2 / 3, 1 / 3]) ** 2  # given x
    quantile, by_cluster = rng.random((CLUSTERS, 1)), np.empty((CLUSTERS, 2))
    for arm in (0, 1):
        by_cluster[arm::2] = beta(quantile[arm::2], risks[arm], icc[arm])
    y = 1 * (rng.random(len(cluster)) < by_cluster[cluster, 1 * x])
    return {"cluster": cluster, "x": 1 * x, "y": y}


def typical(candidates, count):
    """Choose the baselines whose proportion, slope and spreads lie nearest to the mean of all."""

    def figures(data):
        y, x = data["y"], data.get("x")
        slope = 0 if x is None else y[x == 1].mean() - y[x == 0].mean()
        means = (y if x is None else y - slope * x).reshape(CLUSTERS, SIZE).mean(axis=1)
        by_block = means.reshape(data.get("block", [0])[-1] + 1, -1)
        return y.mean(), slope, by_block.mean(axis=1).var(), by_block.var(axis=1).mean()

    table = np.array([figures(data) for data in candidates])
    distance = (((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12)) ** 2).sum(axis=1)
    return [pd.DataFrame(candidates[i]) for i in np.argsort(distance)[:count]]


def fitted_power(rng, reps, effect):
    fresh = (pd.DataFrame(with_covariate(rng, effect)).eval("T = cluster % 2") for _ in range(reps))
    return np.mean([crt.wls("y ~ T + x", d, cluster="cluster").ate.pvalue[1] < 0.05 for d in fresh])


def events_cells(name, scale):
    rng = np.random.default_rng([*EVENTS, WITH_COVARIATE].index(name))
    reps, fitted = (max(10, round(n * scale)) for n in (EVENT_REPS, FITTED_REPS))
    if name == WITH_COVARIATE:
        formula, effects, make = "y ~ T + x", COVARIATE_EFFECTS, partial(with_covariate, rng, 0)
        truths = [fitted_power(rng, fitted, effect) for effect in effects]
    else:
        setting, effects = EVENTS[name]
        formula = "y ~ T*block" if setting[3] < CLUSTERS else "y ~ T"
        make = partial(baseline, rng, setting)
        truths = [fresh_power(rng, FRESH_REPS, setting, effect) for effect in effects]
    baselines = typical([make() for _ in range(CANDIDATES)], BASELINES)
    cells = []
    for draw_events in (True, False):
        options = {"cluster": "cluster", "effect": effects, "draw_events": draw_events}
        tables = [
            crt.simulate_power(formula, data, reps=reps, seed=seed, **options)
            for seed, data in enumerate(baselines)
        ]
        found = 100 * np.mean([table["power"] for table in tables], axis=0)
        error = np.sqrt(found * (100 - found) / (reps * BASELINES))
        for word, *figures, truth in zip(("Rise", "Fall"), found, error, truths, strict=True):
            column = word if draw_events else f"{word}, `draw_events=False`"
            cells.append(
                Gap(f"{name}; {effects[0]:+}, {effects[1]:+}", column, *figures, 100 * truth)
            )
    return cells


def events_jobs(scale):
    return [partial(events_cells, name, scale) for name in [*EVENTS, WITH_COVARIATE]]


STUDIES = [
    Study(
        "planning-margin",
        "Power for non-inferiority",
        f"""
A cell is the percentage of {MARGIN_REPS:,} simulated trials whose 95% interval from `wls` lies on
the good side of the margin, with what `power` promised in brackets. It is bold if the two are over
{TOLERANCE} points apart. Sizes are lognormal with a coefficient of variation of 0.3. Measurements
are normal (20 members, ICC 0.1), and yes/no outcomes beta-binomial (30 or 40 members, ICC 0.02 to
0.05). The margin is negative where higher is better, and positive where lower is, as for the ill.
Margins and effects shrink with the root of the number of clusters.
""",
        margin_jobs,
        table=as_table,
    ),
    Study(
        "planning-events",
        "Simulated power for yes/no outcomes",
        f"""
A cell is the power from `simulate_power`, with that of fresh beta-binomial trials in brackets; it
is bold if the two are over {TOLERANCE} points apart. A row gives the control's proportion, the ICC
within blocks, the share of the variance between blocks, and the two effects. Trials have {CLUSTERS}
clusters of {SIZE}, and the same ICC in both arms. The fresh ones are {FRESH_REPS:,} analysed in
plain numpy, or with the covariate {FITTED_REPS:,} fitted by `wls`. `simulate_power` runs
{EVENT_REPS:,} trials on each of the {BASELINES} most typical of {CANDIDATES:,} simulated baselines,
so that the table shows its error and not a baseline's luck.
""",
        events_jobs,
        table=as_table,
    ),
]
