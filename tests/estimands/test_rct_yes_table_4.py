"""Each cell of RCT-YES's Table 4, against its equation written plainly.

The four designs share their equations: a design without clusters has clusters of one, and a
design without blocks has one block. The full sample is one subgroup.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def units(data, clustered, blocked, by, weighted):
    """Average each cluster's rows within each subgroup."""
    data = data.assign(
        unit=data["school"] if clustered else data.index,
        b=data["block"] * blocked,
        g=data[by] if by else "all",
        w=data["u"] if weighted else 1.0,
    )
    keys = [data[name] for name in ("g", "b", "T", "unit")]
    w = data["w"].groupby(keys).sum()
    table = data[["y", "x", "z"]].mul(data["w"], axis=0).groupby(keys).sum().div(w, axis=0)
    return table.assign(w=w if weighted else 1.0).reset_index()


def least_squares(x, y, w):
    root = np.sqrt(np.asarray(w))
    return np.linalg.lstsq(root[:, None] * np.asarray(x, float), root * y, rcond=None)[0]


def regress(table, covariates, block_fe):
    """Equations (8.11) and, with block effects only, (8.6); add residuals and effects."""
    cell = table["g"] + "/" + table["b"].astype(str)
    effect_of = pd.get_dummies(table["g"] if block_fe else cell)
    x = pd.concat(
        [effect_of.mul(table["T"], axis=0), pd.get_dummies(cell), table[covariates]], axis=1
    )
    coef = least_squares(x, table["y"], table["w"])
    residual = table["y"] - x.to_numpy(float) @ coef
    return table.assign(e=residual, beta=effect_of.to_numpy(float) @ coef[: effect_of.shape[1]])


def within_blocks(group, m, v, heterogeneity):
    """Equations (8.12) and (8.3); they contain (5.10), (5.26a), (5.48-51), (6.5) ... (7.32)."""
    variance = 0
    for _, block in group.groupby("b"):
        root = [
            np.sqrt(((arm.w * arm.e) ** 2).sum() / ((m - v) * len(arm) / m - 1)) / arm.w.mean()
            for _, arm in block.groupby("T")
        ]
        own = np.sum(np.square(root) / block.groupby("T").size().to_numpy())
        own -= heterogeneity * (root[1] - root[0]) ** 2 / len(block)
        variance += (block.w.sum() / group.w.sum()) ** 2 * own
    return variance, len(group) - v * len(group) / m - 2 * group.b.nunique()


def block_effects_only(group, m, v):
    """Equation (8.13); it contains (6.9), (6.13), (6.14), (6.17), (6.20), (8.5), (8.7), (8.10)."""
    m_g, h, p = len(group), group.b.nunique(), group.groupby("b")["T"].transform("mean")
    blocks = group.assign(p=p).groupby("b").agg(w=("w", "mean"), p=("p", "mean"), m=("p", "size"))
    scale = (blocks.w * blocks.p * (1 - blocks.p) * blocks.m / m_g).sum()
    variance = ((group.w * (group["T"] - p) * group.e) ** 2).sum() / (m_g * (m_g - h - v - 1))
    return variance / scale**2, m_g - v * m_g / m - h - 1


def between_blocks(table, label, m, covariates):
    """Equations (6.29) and (6.30); they contain (6.25), (6.28) and (8.16)."""
    keys = [table["g"], table["b"]]
    w = table["w"].groupby(keys).sum()
    blocks = table[["beta", *covariates]].mul(table["w"], axis=0).groupby(keys).sum().div(w, axis=0)
    x = np.column_stack([pd.get_dummies(w.index.get_level_values("g")), blocks[covariates]])
    fitted = pd.Series(x @ least_squares(x, blocks["beta"], w), w.index)[label]
    h, w = len(fitted), w[label]
    df = h - len(covariates) * (table["g"] == label).sum() / m - 1
    return ((w * blocks["beta"][label] - w.mean() * fitted) ** 2).sum() / (
        df * h * w.mean() ** 2
    ), df


MODELS = {
    "FP": ("*", "design_fp", {}),
    "FP, BLOCK_FE=1": ("+", "design_fp", {}),
    "PATE": ("*", "design_sp", {"block_covariates": True}),
    "UATE": ("*", "design_sp", {"block_covariates": True, "parameter": "UATE"}),
    "CATE": ("*", "design_sp", {"parameter": "CATE"}),
    "CATE, BLOCK_FE=1": ("+", "design_sp", {"parameter": "CATE"}),
}
ROWS = [
    (design, model)
    for design in (1, 2, 3, 4)
    for model in MODELS
    if design in (2, 4) or "BLOCK_FE" not in model
]
DATA = trials.trial([[5, 6], [6, 4], [4, 4], [5, 5], [4, 6], [5, 4]], sizes=(4, 9))
COLUMNS = [(covariates, by) for covariates in ([], ["x", "z"]) for by in (None, "sex")]
# Weights alternate so that each row has them with and without covariates, and subgroups.
CELLS = [
    (*row, covariates, by, (i + bool(covariates) + bool(by)) % 2 == 1)
    for i, row in enumerate(ROWS)
    for covariates, by in COLUMNS
]


@pytest.mark.parametrize(("design", "model", "covariates", "by", "weighted"), CELLS)
def test_cell(design, model, covariates, by, weighted):
    clustered, blocked = design > 2, design in (2, 4)
    operator, cov_type, options = MODELS[model]
    table = regress(units(DATA, clustered, blocked, by, weighted), covariates, operator == "+")
    m, v, expected = table["unit"].nunique(), len(covariates), []
    for label, group in table.groupby("g"):
        if operator == "+":
            variance, df = block_effects_only(group, m, v)
        elif blocked and model in ("PATE", "UATE"):
            variance, df = between_blocks(table, label, m, covariates)
        else:
            variance, df = within_blocks(group, m, v, model == "FP")
        expected.append([np.average(group["beta"], weights=group["w"]), np.sqrt(variance), df])

    res = crt.wls(
        " + ".join(["y ~ T" + f"{operator} block" * blocked, *covariates]),
        DATA,
        cluster="school" if clustered else None,
        weights="u" if weighted else None,
        estimand="individual" if weighted else "cluster",
        estimator="means",
        cov_type=cov_type,
        cov_kwds={"r2_adjust": False, "shares": "count", "df_covariates": "all", **options},
    )
    found = res.subgroups(by).effects if by else res.ate
    assert_allclose(found[["estimate", "std_err", "df"]], expected, rtol=1e-8)
