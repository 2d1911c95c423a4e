"""Factors with many levels stay as codes, and give the numbers that dense columns give."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.design._coded import CodedColumn
from clusterrct.formula import _covariates
from tests import dense, trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def simulated():
    data = trials.trial([[14, 16], [15, 13], [12, 12]], sizes=(2, 20))
    rng, n = np.random.default_rng(1), len(data)
    data["visitor"] = [f"v{i}" for i in rng.integers(11, size=n)]
    data["month"] = rng.integers(12, size=n)
    data["season"] = data["month"] // 3  # collinear with the months
    data["team"] = data["school"] % 10  # constant within clusters
    data["room"] = np.where(data["school"] < 12, data["school"] * (data["sex"] == "f"), 0)
    data["local"] = data["block"] * 4 + rng.integers(4, size=n)  # nested in the blocks
    data["year"] = 2000 + data["x"]
    return data


DATA = simulated()
FORMULAS = [
    ("y ~ T + x + visitor", {}),
    ("y ~ T + block + visitor + x + C(month)", {"weights": "u"}),
    ("y ~ T*block + C(team) + visitor", {"estimand": "cluster"}),
    ("y ~ T + C(team)", {"weights": "u"}),
    ("y ~ T + block + C(season) + C(month) + C(local)", {}),
    ("y ~ T + C(room) + z", {}),
    ("y ~ T*visitor + x", {"block": False, "weights": "u"}),
    ("y ~ T + visitor*year", {}),
    ("y ~ T + C(month, Sum) + visitor:g", {}),
    ("y ~ 0 + visitor + T", {"treatment": "T"}),
    ("y ~ T + visitor", {"cluster": None}),
]


def both(monkeypatch, formula, **keywords):
    """Fit with codes, and with every column dense."""
    keywords = {"cluster": "school"} | keywords
    coded = crt.wls(formula, DATA, **keywords)
    assert any(isinstance(x, CodedColumn) for x in coded._estimate.sample.covariates)
    with monkeypatch.context() as patch:
        patch.setattr(_covariates, "MANY_COLUMNS", 10**6)
        return coded, crt.wls(formula, DATA, **keywords)


def same(ours, theirs):
    assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=2e-6, atol=1e-8)


@pytest.mark.parametrize(("formula", "keywords"), FORMULAS)
def test_same_numbers_as_dense_columns(monkeypatch, formula, keywords):
    coded, plain = both(monkeypatch, formula, **keywords)
    assert coded.params.index.equals(plain.params.index)
    assert coded.notes == plain.notes
    for cov_type in ("design", "design_robust", "CR1", "CR2", "CR3", "HC2"):
        same(*(res.get_robustcov_results(cov_type).tidy() for res in (coded, plain)))
    for read in (
        lambda res: res.resid,
        lambda res: res.model.exog,
        lambda res: res.predict(DATA[:9]),
        lambda res: res.get_prediction(DATA[:9]).summary_frame(),
        lambda res: res.rsquared,
        lambda res: res.get_robustcov_results("CR2", groups=DATA["school"] % 13).ate,
        lambda res: pickle.loads(pickle.dumps(res)).tidy(),
    ):
        same(read(coded), read(plain))


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ T + block + visitor + x + C(month)", {"weights": "u", "cov_type": "CR2"}),
        ("y ~ T*visitor + C(team)", {"block": False, "cov_type": "CR1"}),
        ("y ~ T + visitor*x", {"block": "block", "estimator": "hajek"}),
        ("y ~ T + visitor", {"estimator": "means"}),
        ("y ~ T + visitor", {"estimator": "totals"}),
    ],
)
def test_same_steps_after_the_fit(monkeypatch, formula, keywords):
    coded, plain = both(monkeypatch, formula, **keywords)
    for read in (
        lambda res: res.randomization_test(5, seed=0, null=0.2).distribution,
        lambda res: res.subgroups("sex").effects,
        lambda res: res.cace("d").effects,
        lambda res: res.arm_means(),
    ):
        same(read(coded), read(plain))


def test_against_statsmodels():
    formula = "y ~ T + C(block) + visitor + x + C(month) + C(team)"
    ours = crt.wls(formula, DATA, cluster="school", weights="u", cov_type="CR1")
    theirs = smf.wls(formula, DATA, weights=DATA["u"]).fit(
        cov_type="cluster", cov_kwds={"groups": DATA["school"]}
    )
    same(ours.params[theirs.params.index], theirs.params)
    same(ours.bse[theirs.params.index], theirs.bse)
    same(ours.predict(DATA), theirs.fittedvalues)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("weights", [None, "u"])
def test_bias_reduction_against_dense_formulas(kind, weights):
    right = "T + block + visitor + x + C(month)"
    plain = dense.Regression(right, DATA, weights=weights)
    res = crt.wls(f"y ~ {right}", DATA, cluster="school", weights=weights, cov_type=f"CR{kind}")
    c = plain.contrast()
    figures = [np.sqrt(c @ plain.sandwich(kind) @ c), plain.wishart_df(kind, c)]
    same(res.ate.loc[1, ["std_err", "df"]], figures)


def test_no_dense_columns_are_built():
    rng, n = np.random.default_rng(0), 50_000
    school = rng.integers(40, size=n)
    data = pd.DataFrame(
        {"y": rng.normal(size=n), "T": school % 2, "school": school, "e": rng.integers(200, size=n)}
    )
    tracemalloc.start()
    res = crt.wls("y ~ T + C(e)", data, cluster="school")
    _ = res.resid, res.predict(data), res.subgroups(school % 4 // 2), pickle.dumps(res)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 200 / 3


@pytest.mark.parametrize("cov_type", ["CR1", "CR2", "CR3"])
def test_more_columns_than_clusters(cov_type):
    data = trials.trial([[10, 10]], sizes=(10, 25))
    data["e"] = pd.Categorical(np.random.default_rng(2).integers(70, size=len(data)))
    plain, kind = dense.Regression("T + x + e", data, weights="u"), int(cov_type[2])
    res = crt.wls("y ~ T + x + e", data, cluster="school", weights="u", cov_type=cov_type)
    c, matrix = plain.contrast(), plain.sandwich(kind)
    df = 19 if kind == 1 else plain.wishart_df(kind, c)
    same(
        res.ate.loc[1, ["estimate", "std_err", "df"]], [c @ plain.coef, (c @ matrix @ c) ** 0.5, df]
    )
    same(res.bse["x"], matrix[-1, -1] ** 0.5)
    fresh = crt.wls("y ~ T + x + e", data, cluster="school", weights="u")._estimate.fit
    same((fresh.influence(fresh.effects) ** 2).sum(), c @ plain.sandwich(0) @ c)
