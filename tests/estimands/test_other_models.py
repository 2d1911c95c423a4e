"""The mixed model and the GEE, against R and against dense matrices."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import clusterrct as crt
from clusterrct.estimands._people import people_sums
from clusterrct.estimators._exchangeable import Exchangeable
from tests.trials import BIG, MIXED, PAIRS, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

HERE = Path(__file__).parent
VALUES = json.loads((HERE / "model_values.json").read_text())
R_TRIAL = pd.read_csv(HERE.parent / "fixtures" / "r_trial.csv")
R_TRIAL["z"] = R_TRIAL.groupby("school")["x"].transform("mean")
FIGURES = ["estimate", "std_err", "df"]


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", **options)


def kernel(res):
    return Exchangeable(people_sums(res._estimate.sample, "This"))


def codes(table):
    return [note.code for note in table.notes]


class Dense:
    """Generalized least squares with a matrix of rows by rows."""

    def __init__(self, res, data, ratio):
        self.z = z = pd.get_dummies(data["school"]).to_numpy(float)
        x, y = res.model.exog, res.model.endog
        self.v = np.eye(len(y)) + ratio * z @ z.T
        inverse = np.linalg.inv(self.v)
        information = x.T @ inverse @ x
        weights = np.linalg.solve(information, x.T @ inverse)
        self.on_rows, self.hat = weights[res.model.exog_names.index("T")], x @ weights
        self.estimate, self.residual = self.on_rows @ y, y - self.hat @ y
        squares = (len(y) - x.shape[1]) * np.log(self.residual @ inverse @ self.residual)
        self.deviance = squares + np.linalg.slogdet(self.v)[1] + np.linalg.slogdet(information)[1]


@pytest.mark.parametrize("formula", VALUES)
def test_against_lme4_pbkrtest_and_geepack(formula):
    res, theirs = fit(formula, R_TRIAL), VALUES[formula]
    table, gee = res.compare_models(), kernel(res).by_moments()
    assert_allclose(table.loc[["mixed"], FIGURES], theirs["mixed"], rtol=1e-6)
    plain = np.sqrt((gee.influence(gee.effects)[0] ** 2).sum(axis=1))
    assert_allclose(np.column_stack([table.loc[["gee"], "estimate"], plain]), theirs["gee"], 1e-7)
    assert "mixed model (ICC {:.3f}) and the GEE (ICC {:.3f})".format(*theirs["icc"]) in repr(
        table
    ).replace("\n", " ")


@pytest.mark.parametrize("formula", ["y ~ T + block + z", "y ~ T*block + z"])
def test_the_gee_has_the_sandwich_of_kauermann_and_carroll(formula):
    data = trial(BIG)
    res = fit(formula, data)
    dense = Dense(res, data, kernel(res).by_moments().ratio)
    rest, rows = np.eye(len(data)) - dense.hat, []
    for member in dense.z.T > 0:
        values, vectors = np.linalg.eigh(rest[np.ix_(member, member)])  # symmetric, as z is
        rows.append(dense.on_rows[member] @ (vectors / np.sqrt(values)) @ vectors.T @ rest[member])
    products = np.array(rows) @ dense.v @ np.transpose(rows)
    df = np.trace(products) ** 2 / (products**2).sum()
    expected = [dense.estimate, np.linalg.norm(rows @ res.model.endog), df]
    assert_allclose(res.compare_models().loc["gee", FIGURES], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ T*block + T*x", {"estimand": "cluster"}),
        ("y ~ T*g + block + C(many)", {}),
        ("y ~ T + d2 + block + x", {"treatment": ["T", "d2"]}),
    ],
)
def test_the_mixed_model_has_the_columns_of_the_fit(formula, options):
    data = trial(MIXED).assign(many=lambda d: d.index % 45, d2=lambda d: d.school % 2)
    res = fit(formula, data, **options)
    best = optimize.minimize_scalar(lambda x: Dense(res, data, np.exp(x)).deviance, (-1, 1))
    found = res.compare_models().loc[["mixed"], "estimate"].to_numpy()
    assert np.isclose(found, Dense(res, data, np.exp(best.x)).estimate, rtol=1e-5).any()


@pytest.mark.parametrize(("slope", "far"), [(1.5, False), (6, True)])
def test_reml_takes_the_better_of_two_optima(slope, far):
    """The slope within clusters is far from that between them, and either can be fitted."""
    rng, school = np.random.default_rng(0), np.repeat(np.arange(12), 3)
    between, within = 10 * rng.normal(size=12)[school], rng.normal(size=36)
    y = slope * within + 0.3 * rng.normal(size=12)[school] + rng.normal(size=36)
    data = pd.DataFrame({"school": school, "T": school % 2, "x": between + within, "y": y})
    res = fit("y ~ T + x", data)
    model, ratios = kernel(res), np.append(0, np.geomspace(0.01, 1e5, 40))
    assert len(list(model._roots(lambda one: one.deviance_slope))) == 2
    found = model.by_reml().ratio
    assert (found > 10) == far
    assert Dense(res, data, found).deviance <= min(Dense(res, data, x).deviance for x in ratios)


def test_equal_clusters_give_the_t_test_of_their_means_and_keep_its_df_at_the_boundary():
    data = trial([[5, 5]], sizes=(6, 6))
    means = crt.wls("y ~ T", data.groupby("school")[["y", "T"]].mean(), cov_type="nonrobust")
    table = fit("y ~ T", data).compare_models()
    assert_allclose(table.loc[["mixed", "gee"], FIGURES], [means.ate[FIGURES].iloc[0]] * 2)
    data["y"] -= 0.99 * data.groupby("school")["y"].transform("mean")
    table, rows = fit("y ~ T", data).compare_models(), crt.wls("y ~ T", data, cov_type="nonrobust")
    assert_allclose(table.loc["mixed", FIGURES], [rows.params["T"], rows.bse["T"], 8])
    assert "no_variance_between" in codes(table)


def test_a_cluster_alone_in_its_cell_still_adds_to_the_gees_variance():
    res = fit("y ~ T*block", trial([[4, 4], [4, 4], [1, 1]], sizes=(6, 6)))
    table = res.compare_models()
    assert table.std_err["gee"] == pytest.approx(table.std_err["mixed"])
    assert "block_terms" not in codes(table)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_the_units_do_not_matter(scale, shift):
    data = trial(BIG)
    moved = data.assign(y=scale * (data.y + shift), x=data.x / scale)
    one, other = (fit("y ~ T + x", d).compare_models()[FIGURES] for d in (data, moved))
    assert_allclose(other, one * [scale, scale, 1], rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ T*block", {}), ("y ~ T", {"block": "block", "estimator": "hajek"})],
)
def test_blocks_that_the_models_cannot_take_as_written_are_added(formula, options):
    data = trial(PAIRS)
    res, additive = fit(formula, data, **options), fit("y ~ T + block", data)
    table = res.compare_models(0.1)
    assert_allclose(table.iloc[1:], additive.compare_models(0.1).iloc[1:])
    assert_allclose(
        table.loc["design", ["conf_low", "conf_high"]], res._effects().table(0.1).iloc[0, -2:]
    )
    assert "block_terms" in codes(table)


def test_glm_and_a_baseline():
    data = trial(BIG)
    res, linear = crt.glm("d ~ T + x", data, cluster="school"), fit("d ~ T + x", data)
    table = res.compare_models()
    assert_allclose(table.iloc[:2], [res.ate.iloc[0], res.fit("CR1").ate.iloc[0]])
    assert_allclose(table.iloc[2:], linear.compare_models().iloc[2:])
    assert "linear_models" in codes(table)
    rounds = pd.concat([data.assign(t=0, y=data.x), data.assign(t=1)], ignore_index=True)
    by_hand = fit("y ~ T + base", data.assign(base=data.groupby("school").x.transform("mean")))
    table = fit("y ~ T", rounds, period="t", baseline=0).compare_models()
    assert_allclose(table.iloc[1:], by_hand.compare_models().iloc[1:])


def test_tables_and_plots_keep_the_notes():
    table = fit("y ~ T + block", trial(PAIRS), cov_type="CR1").compare_models()
    assert "rejects_too_often" in codes(table)
    shown = crt.impact_table(table)
    assert list(shown.to_frame().index[:4]) == ["design", "CR1", "mixed", "gee"]
    text = " ".join(shown.notes)
    assert "by its precision" in text and "In the main analysis, every observation" in text
    assert "Standard errors are" not in text
    assert any("precision" in x.get_text() for x in crt.plots.forest(table).texts)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ T", {"cluster": None}, "needs clusters"),
        ("y ~ T", {"weights": "u"}, "set their own weights"),
        ("y ~ T", {"weights": trial(BIG).u.to_numpy()}, "set their own weights"),
        ("d ~ T", {"exposure": "u"}, "are rates"),
        ("z ~ T", {}, "leaves none"),
        ("I(z + x) ~ T + x", {}, "leaves none"),
        ("y ~ T", {"subset": ~trial(BIG).school.duplicated()}, "has one row"),
    ],
)
def test_refusals(formula, options, message):
    res = crt.wls(formula, trial(BIG), **{"cluster": "school"} | options)
    with pytest.raises(crt.DesignError, match=message):
        res.compare_models()


def test_covariates_that_use_up_the_degrees_of_freedom():
    data = trial([[4, 4]], sizes=(3, 3))
    one_pair = data[data.groupby("school").cumcount() < np.where(data.school == 1, 2, 1)]
    res = fit("y ~ T + x", one_pair)
    with pytest.raises(crt.DesignError, match="leaves none"):
        res.compare_models()
    assert res.icc_table().loc["adjusted"].isna().all()


def test_a_stepped_wedge_is_refused():
    res = fit("y ~ T", crt.datasets.stepped_wedge(seed=1), period="period")
    for method in (res.compare_models, res.icc_table):
        with pytest.raises(crt.DesignError, match="one period at a time"):
            method()
