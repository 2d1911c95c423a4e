"""RCT-YES's equations with dense matrices and loops, sharing no code with the package."""

import numpy as np
import pandas as pd


def units(data, columns, cluster=None, block=None, weights=None):
    """A row for each randomized unit; its weight is 1, or the sum of the given weights."""
    data = data.dropna(subset=columns[0]).assign(u=data[weights] if weights else 1.0)
    data = data.assign(b=data[block] if block else 0)
    if cluster is None:
        return data.rename(columns={"u": "weight"})[[*columns, "T", "b", "weight"]]
    rows = [
        {name: np.average(own[name], weights=own["u"]) for name in columns}
        | {"T": own["T"].iloc[0], "b": own["b"].iloc[0], "weight": own["u"].sum() if weights else 1}
        for _, own in data.groupby(cluster)
    ]
    return pd.DataFrame(rows)


def regress(design, outcome, weight):
    root = np.sqrt(np.asarray(weight, float))
    design, outcome = np.asarray(design, float), np.asarray(outcome, float)
    coef = np.linalg.lstsq(design * root[:, None], outcome * root, rcond=None)[0]
    return coef, outcome - design @ coef


def block_fit(table, outcome, covariates):
    """Equation (8.8): each block's effect and weight, and the residuals."""
    blocks = pd.get_dummies(table["b"]).to_numpy(float)
    design = np.column_stack([blocks * table[["T"]].to_numpy(), blocks, table[covariates]])
    coef, residual = regress(design, table[outcome], table["weight"])
    return coef[: blocks.shape[1]], table["weight"].to_numpy() @ blocks, residual


def interacted(table, outcome, covariates=(), finite=True):
    """Equations (5.10), (6.5), (7.12), (8.3) and (8.9): estimate, standard error and df."""
    effects, weights, residual = block_fit(table, outcome, list(covariates))
    m, v, variances = len(table), len(covariates), []
    for _, block in table.assign(e=residual).groupby("b"):
        s, variance = [], 0
        for _, arm in block.groupby("T"):
            mse = ((arm["weight"] * arm["e"]) ** 2).sum() / (len(arm) * (1 - v / m) - 1)
            s.append(np.sqrt(mse) / arm["weight"].mean())
            variance += s[-1] ** 2 / len(arm)
        variances.append(variance - finite * (s[1] - s[0]) ** 2 / len(block))
    share = weights / weights.sum()
    return share @ effects, np.sqrt(share**2 @ variances), m - 2 * len(share) - v


def main_effects(table, outcome):
    """Equations (8.4) and (8.5)."""
    blocks = pd.get_dummies(table["b"]).to_numpy(float)
    coef, residual = regress(np.column_stack([table["T"], blocks]), table[outcome], table["weight"])
    p, weight = table.groupby("b")["T"].transform("mean"), table["weight"]
    df = len(table) - blocks.shape[1] - 1
    top = ((weight * (table["T"] - p) * residual) ** 2).sum() * len(table) / df
    return coef[0], np.sqrt(top) / (weight * p * (1 - p)).sum(), df


def pate(table, outcome, covariates=()):
    """Equations (8.16), (6.27) and (6.28)."""
    covariates = list(covariates)
    effects, weights, _ = block_fit(table, outcome, covariates)
    h, v = len(effects), len(covariates)
    means = np.array(
        [own["weight"] @ own[covariates] / own["weight"].sum() for _, own in table.groupby("b")]
    ).reshape(h, v)
    design = np.column_stack([np.ones(h), means - weights @ means / weights.sum()])
    coef, _ = regress(design, effects, weights)
    squares = ((weights * effects - weights.mean() * (design @ coef)) ** 2).sum()
    return coef[0], np.sqrt(squares / ((h - v - 1) * h * weights.mean() ** 2)), h - v - 1
