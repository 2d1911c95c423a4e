"""Trials over time with pandas and dense matrices, as the manual describes them; and their data."""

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


def compared_rows(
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
    d = data.assign(y=data[y], w=data[weights] if weights else 1.0)
    if size:
        d["w"] *= d[size] / d.groupby(["school", "period"])["w"].transform("sum")
    before, key = d[d["period"] < d["period"][d["T"] > 0].min()], "pupil" if person else "school"
    totals = before.assign(wy=before["w"] * before["y"]).groupby(key)[["w", "wy"]].sum()
    d["stratum"] = d["period"] + 100 * d["block"] * block
    d = d[d.groupby("stratum")["T"].transform("nunique") == data["T"].nunique()].copy()
    d["base"] = d[key].map(totals["wy"] / totals["w"]) if baseline_as != "none" else np.nan
    if baseline_as == "change":
        d = d.assign(y=d["y"] - d["base"], base=np.nan).dropna(subset="y")
    if estimand != "individual":
        d["w"] /= d.groupby("school")["w"].transform("sum")
    if estimand == "block":
        d["w"] /= d.groupby("block")["school"].transform("nunique")
    d["gap"] = d["base"].isna() * float(person and d["base"].notna().any())
    return d.fillna({"base": d["base"].mean()}).fillna({"base": 0})


def predictions(data, covariates=(), crossed=(), family=None, **options):
    """Fit a mean for each stratum and condition; predict the rows under each condition."""
    d, arms = compared_rows(data, **options), np.sort(data["T"].unique())
    strata = pd.get_dummies(d["stratum"]).to_numpy(float)
    others = [
        pd.get_dummies(d[name], drop_first=True) if name == "g" else d[name] for name in covariates
    ]
    others += [d[name] for name in ("base", "gap") if d[name].any()]

    def columns(arm):
        marks = [np.broadcast_to(arm == t, len(d))[:, None] for t in arms]
        slopes = [mark * d[list(crossed)].to_numpy() for mark in marks]
        return np.column_stack([*(mark * strata for mark in marks), *slopes, *others]).astype(float)

    x = columns(d["T"].to_numpy())
    if family is None:
        root = np.sqrt(d["w"].to_numpy())
        beta = np.linalg.lstsq(x * root[:, None], d["y"] * root, rcond=None)[0]
        return d, np.array([columns(t) @ beta for t in arms])
    fit = sm.GLM(d["y"].to_numpy(), x, family, var_weights=d["w"].to_numpy()).fit(tol=1e-12)
    return d, np.array([fit.predict(columns(t)) for t in arms])


def arm_means(data, **options):
    d, predicted = predictions(data, **options)
    return np.average(predicted, axis=1, weights=d["w"])


def effect(data, **options):
    means = arm_means(data, **options)
    return means[1:] - means[0]


def jackknife(statistic, data, n_blocks=1):
    """Return a statistic, its standard error from refits without each cluster, and the df."""
    schools = data["school"].unique()
    left = np.array([statistic(data[data["school"] != j]) for j in schools])
    df = len(schools) - n_blocks
    return statistic(data), np.sqrt(df * left.var(axis=0)), df
