"""The lasso and the prognostic score."""

import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.data._columns import clean
from clusterrct.preparation import _lasso
from clusterrct.preparation._predictors import predictors
from tests import trials

linear_model = pytest.importorskip("sklearn.linear_model")
pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
MESSY = ["x", "z", "g", "sex", "odd name", "flag"]


def messy(cells=((20, 20), (15, 25)), seed=0):
    """A trial whose outcome depends on text, on a yes/no column and on a gap."""
    data = trials.trial(cells, seed)
    school = data["school"]
    data["g"] = pd.Series(np.take(["a", "b", "it's"], school % 3)).mask(school % 10 == 0)
    data["flag"] = (school % 2 == 0).astype("boolean").mask(school % 11 == 0)
    data["odd name"] = data["u"].mask(school % 7 == 0)
    data["y"] += 4 * (data["g"] == "it's") + 4 * data["odd name"].isna() + 3 * (school % 2)
    return data


def select(formula, data, candidates=MESSY, **options):
    return crt.select_covariates(
        formula, data, candidates, **{"cluster": "school", "seed": 1} | options
    )


def test_the_formula_spells_out_text_and_gaps():
    data = messy()
    choice = select("y ~ T*block", data, cov_type="CR2")
    assert {"x", "z", "g", "odd name", "flag"} <= set(choice.selected)
    res = crt.wls(choice.formula, data, cluster="school", cov_type="CR2")
    assert res.nobs == len(data)
    assert res.ate.equals(choice.fit().ate)


@pytest.mark.parametrize("name", MESSY)
def test_each_term_gives_its_column(name):
    data = messy()
    for column in predictors([clean(data[name], name)]):
        res = crt.wls(f"y ~ T + {column.term}", data, cluster="school")
        assert_allclose(res.model.exog[:, -1], column.values)


def test_the_lasso_sees_weighted_cluster_means_net_of_the_design(monkeypatch):
    seen, data = [], messy()
    monkeypatch.setattr(_lasso, "_path_to_best", lambda *given: seen.extend(given) or [])
    select("y ~ T + block + x", data, ["z", "N"], weights="u")
    weight = data.groupby("school").u.sum()
    means = (
        data[["y", "x", "z", "N"]]
        .mul(data.u, axis=0)
        .groupby(data.school)
        .sum()
        .div(weight, axis=0)
    )
    means = means.join(data.groupby("school")[["T", "block"]].first())
    for ours, name in zip([*seen[0].T, seen[1]], ["z", "N", "y"], strict=True):
        net = smf.wls(f"{name} ~ T + C(block) + x", means, weights=weight).fit().wresid
        assert_allclose(ours, net / np.sqrt(np.mean(net**2)), atol=1e-9)


def test_the_penalty_is_that_of_cross_validation():
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    rng = np.random.default_rng(3)
    x, fold = rng.normal(size=(60, 12)), np.arange(60) % 5
    y = x[:, :4] @ [1, 0.6, 0.3, 0.1] + rng.normal(size=60)
    penalties = abs(y @ x).max() / 60 * _lasso._PENALTIES
    models = [linear_model.Lasso(alpha, fit_intercept=False) for alpha in penalties]
    squares = [(y - cross_val_predict(m, x, y, cv=PredefinedSplit(fold))) ** 2 for m in models]
    best = min(squares, key=np.mean)
    first = next(i for i, s in enumerate(squares) if s.mean() <= best.mean() + best.std() / 60**0.5)
    path = _lasso._path_to_best(x, y, fold)
    assert len(path) == first + 1
    assert list(path[-1]) == list(np.flatnonzero(models[first].fit(x, y).coef_))


def test_the_choice_ignores_effects_of_arms_and_blocks():
    data = messy(trials.THREE_ARMS).assign(a=lambda d: d["T"] == 1, b=lambda d: d["T"] == 2)
    data["proxy"] = data["T"] + 0.01 * data["u"]
    candidates, moved = [*MESSY, "proxy"], data.assign(y=data.y + 50 * data["T"] - 30 * data.block)
    first = select("y ~ T + block", data, candidates).selected
    assert first
    assert select("y ~ a + b + block", moved, candidates, treatment=["a", "b"]).selected == first


def test_a_product_brings_its_factors():
    data = trials.trial([[40, 40]]).assign(y=lambda d: d.y + (d.z - 1) * (d.N - d.N.mean()))
    assert {"z", "N", "z:N"} <= set(select("y ~ T", data, ["z", "N", "u"], products=True).selected)


@pytest.mark.parametrize("cluster", ["school", None])
def test_a_seed_gives_one_result_in_any_order_of_rows(cluster):
    from sklearn.ensemble import RandomForestRegressor

    data = messy([[1, 1]] * 15)
    data["y"] = data["y"].round().mask(data.index % 9 == 0)
    shuffled = data.sample(frac=1, random_state=1)
    choices = [select("y ~ T + block", d, cluster=cluster).formula for d in (data, shuffled)]
    assert choices[0] == choices[1]
    for learner in (None, RandomForestRegressor(3)):
        first, second = (
            crt.prognostic_score("y", d, MESSY, cluster=cluster, learner=learner, seed=1)
            for d in (data, shuffled)
        )
        assert first.notna().all()
        assert_allclose(first, second[first.index])


def test_few_clusters_for_the_candidates_bring_a_warning_that_the_fit_keeps():
    with pytest.warns(crt.DesignWarning, match="prognostic score"):
        choice = select("y ~ T", messy([[10, 10]]))
    assert "lasso_size" in [note.code for note in choice.fit().notes]
    assert not select("y ~ T", messy(), ["x", "z"]).notes


def test_each_fold_is_predicted_from_the_other_clusters():
    data = trials.trial([[3, 2]], sizes=(8, 12))  # five clusters, so each is a fold
    learner = linear_model.LinearRegression()
    score = crt.prognostic_score("y", data, ["x", "g"], cluster="school", learner=learner, seed=1)
    for school, rows in data.groupby("school"):
        right = smf.ols("y ~ x + g", data[data.school != school]).fit().predict(rows)
        assert_allclose(score[rows.index], right)
    assert not hasattr(learner, "coef_")


def test_a_clusters_score_ignores_its_own_outcomes():
    data = messy()
    own = data["school"] == 5
    first, second = (
        crt.prognostic_score(y, data, MESSY, cluster="school", seed=2)
        for y in (data.y, data.y.mask(own, 100 - data.y))
    )
    assert_allclose(first[own], second[own])
    assert not np.allclose(first[~own], second[~own])
    assert first.corr(data.y) > 0.8


def test_a_score_without_signal_brings_a_warning():
    from sklearn.dummy import DummyRegressor

    with pytest.warns(crt.DesignWarning, match="does not predict"):
        crt.prognostic_score("y", messy(), "x", cluster="school", learner=DummyRegressor(), seed=1)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match=r"clusterrct\[learn\]"):
        select("y ~ T", messy())
    with pytest.raises(crt.DesignError, match=r"clusterrct\[learn\]"):
        crt.prognostic_score("y", messy(), ["x"])


def test_refusals():
    data, few = messy(), trials.trial([[2, 2]])
    for action, words in [
        (lambda: select("y ~ T", data, ["x", "y"]), "cannot be candidates: 'y'"),
        (lambda: select("y ~ T", data, ["x", "block"]), "block="),
        (lambda: select("y ~ T", data.assign(x=["n/a", *map(str, data.N[1:])]), "x"), "'n/a'"),
        (lambda: select("y ~ T", data, []), "one or more columns"),
        (lambda: select("y ~ T", few, ["x"]), "at least 10 clusters"),
        (lambda: crt.prognostic_score("y", few, ["x"], cluster="school"), "at least 5 clusters"),
        (
            lambda: crt.prognostic_score(
                "y", data, ["x"], learner=linear_model.LogisticRegression()
            ),
            "regressor",
        ),
    ]:
        with pytest.raises(crt.DesignError, match=words):
            action()
