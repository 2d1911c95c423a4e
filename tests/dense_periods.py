"""Trials over time with arrays and dense matrices, as the manual describes them; and their data."""

import numpy as np
import pandas as pd
import statsmodels.api as sm


def wedge(steps, each=1):
    return np.repeat(np.triu(np.ones((steps, steps + 1), int), 1), each, axis=0)


def crossover(periods, *counts):
    return np.repeat(np.add(np.arange(periods), [[0], [1]]) % 2, counts, axis=0)


def parallel(before, after, *counts):
    return np.repeat([[0] * (before + after), [0] * before + [1] * after], counts, axis=0)


def over_time(*blocks, seed=0, sizes=(3, 8), missing=()):
    """Simulate a cohort with these (clusters, periods) conditions in each block."""
    rng = np.random.default_rng(seed)
    conditions = np.vstack(blocks)
    block = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    m, periods = conditions.shape
    rows = [
        (j, 100 * j + i, t)
        for j in range(m)
        for t in range(periods)
        for i in range(rng.integers(*sizes))
        if (j, t) not in missing
    ]
    school, pupil, period = np.transpose(rows)
    n, treated = len(rows), conditions[school, period]
    x = rng.normal(size=n) + rng.normal(size=m)[school]
    y = 3 + 0.3 * period * (1 + block[school]) + 0.5 * x + treated * (0.5 + 0.2 * period)
    y += rng.normal(size=m)[school] + rng.normal(size=100 * m)[pupil] + rng.normal(size=n)
    columns = {"school": school, "pupil": pupil, "period": period, "block": block[school]}
    columns |= {"T": treated, "arm": conditions.max(axis=1)[school], "x": x, "y": y}
    columns |= {"u": rng.uniform(0.5, 2, n), "girl": pupil % 2, "g": rng.integers(10, size=n)}
    columns |= {
        "N": 10 + 3 * school + period,
        "ill": 1.0 * (rng.random(n) < 1 / (1 + np.exp(2 - y / 2))),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=seed).reset_index(drop=True)


def total(values, by):
    """Give each row the sum of the values in its group, which is a whole number."""
    return np.bincount(by, values)[by]


def distinct(values, by):
    """Give each row the number of different values in its group."""
    return sum(total(values == value, by) > 0 for value in np.unique(values))


def dummies(values):
    return values[:, None] == np.unique(values)


def compared_columns(
    data,
    y="y",
    block=False,
    weights=None,
    size=None,
    estimand="individual",
    baseline_as="covariate",
    person=False,
):
    """Return the rows of the strata with every condition, with their weight and their baseline."""
    d = dict(zip(data, data.to_numpy(float).T, strict=True))
    d |= {name: d[name].astype(int) for name in ("school", "pupil", "period", "block", "T")}
    d |= {"y": d[y], "w": d[weights] if weights else np.ones(len(data))}
    if size:
        d["w"] = d["w"] * d[size] / total(d["w"], 100 * d["school"] + d["period"])
    before = d["w"] * (d["period"] < d["period"][d["T"] > 0].min()) * (baseline_as != "none")
    key = d["pupil" if person else "school"]
    with np.errstate(invalid="ignore"):  # missing for those who have no baseline
        d["base"] = total(before * d["y"], key) / total(before, key)
    if baseline_as == "change":
        d |= {"y": d["y"] - d["base"], "base": np.full(len(data), np.nan)}
    d["stratum"] = d["period"] + 100 * d["block"] * block
    kept = (distinct(d["T"], d["stratum"]) == len(np.unique(d["T"]))) & ~np.isnan(d["y"])
    d = {name: column[kept] for name, column in d.items()}
    if estimand != "individual":
        d["w"] = d["w"] / total(d["w"], d["school"])
    if estimand == "block":
        d["w"] = d["w"] / distinct(d["school"], d["block"])
    known = ~np.isnan(d["base"])
    d["gap"] = ~known * float(person and known.any())
    d["base"] = np.where(known, d["base"], d["base"][known].mean() if known.any() else 0.0)
    return d


def compared_rows(data, **options):
    return pd.DataFrame(compared_columns(data, **options))


def predictions(data, covariates=(), crossed=(), family=None, **options):
    """Fit a mean for each stratum and condition; predict the rows under each condition."""
    d = compared_columns(data, **options)
    arms, by_arm = np.unique(d["T"]), [*dummies(d["stratum"]).T, *(d[name] for name in crossed)]
    others = [dummies(d[name])[:, 1:] if name == "g" else d[name] for name in covariates]
    others += [d[name] for name in ("base", "gap") if d[name].any()]

    def columns(arm):
        return np.column_stack([*((arm == t) * c for t in arms for c in by_arm), *others]) * 1.0

    x = columns(d["T"])
    if family is None:
        root = np.sqrt(d["w"])
        beta = np.linalg.lstsq(x * root[:, None], d["y"] * root, rcond=None)[0]
        return d, np.array([columns(t) @ beta for t in arms])
    fit = sm.GLM(d["y"], x, family, var_weights=d["w"]).fit(tol=1e-12)
    return d, np.array([fit.predict(columns(t)) for t in arms])


def arm_means(data, **options):
    d, predicted = predictions(data, **options)
    return np.average(predicted, axis=1, weights=d["w"])


def effect(data, **options):
    means = arm_means(data, **options)
    return means[1:] - means[0]


def jackknife(statistic, data, n_blocks=1):
    """Return a statistic, its standard error from refits without each cluster, and the df."""
    school = data["school"].to_numpy()
    left = np.array([statistic(data[school != j]) for j in np.unique(school)])
    df = len(left) - n_blocks
    return statistic(data), np.sqrt(df * left.var(axis=0)), df
