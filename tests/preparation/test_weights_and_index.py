"""Response weights and the summary index, against plain versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def data():
    data = trials.trial(trials.THREE_ARMS, sizes=(10, 20)).rename(lambda i: f"row {i}")
    seen = np.random.default_rng(0).logistic(size=len(data)) < 0.5 * data["T"] + 0.3 * data["x"]
    columns = {"a": (data["T"] == 1) * 1, "b": (data["T"] == 2) * 1}
    return data.assign(y=data["y"].where(seen), seen=seen * 1, **columns)


def chances(data, right):
    fits = (smf.logit(f"seen ~ {right}", rows).fit(disp=0) for _, rows in data.groupby("T"))
    return pd.concat([fit.fittedvalues.pipe(lambda x: 1 / (1 + np.exp(-x))) for fit in fits])[
        data.index
    ]


@pytest.mark.parametrize("right", ["1", "x + g", "x*sex + I(z**2)", "g:sex + C(block)"])
@pytest.mark.parametrize("treatment", ["T", ["a", "b"]])
def test_weights_come_from_a_logit_in_each_arm(data, right, treatment):
    weights = crt.response_weights(f"y ~ {right}", data, treatment=treatment)
    assert weights.index.equals(data.index)
    assert_allclose(weights, (1 / chances(data, right)).where(data.seen == 1), rtol=1e-6)


def test_classes_share_their_mean_weight(data):
    chance = chances(data, "x")
    group = chance.groupby(data["T"]).transform(lambda p: pd.qcut(p, 4, labels=False))
    right = (1 / chance).where(data.seen == 1).groupby([data["T"], group]).transform("mean")
    weights = crt.response_weights("y ~ x", data, treatment="T", classes=4)
    assert_allclose(weights, right.where(data.seen == 1), rtol=1e-6)


def test_a_gap_in_a_predictor_loses_no_row(data):
    gap = np.arange(len(data)) % 5 == 0
    weights = crt.response_weights("y ~ center(x)", data.assign(x=data.x.mask(gap)), treatment="T")
    right = 1 / chances(data.assign(x=data.x.mask(gap, 0), gap=gap), "x + gap")
    assert_allclose(weights, right.where(data.seen == 1), rtol=1e-6)


def test_an_arm_without_losses_has_weights_of_one(data):
    data.loc[data["T"] == 1, "y"] = 1.0
    assert (crt.response_weights("y ~ x", data, treatment="T")[data["T"] == 1] == 1).all()


def warned(action):
    with pytest.warns(crt.DesignWarning) as caught:
        action()
    return {warning.message.code for warning in caught}


def test_warnings_about_weights(data):
    def weigh(y):
        return lambda: crt.response_weights("y ~ g", data.assign(y=y), treatment="T")

    first = ~data.duplicated(["T", "g"])
    assert warned(weigh(data.x.where((data.g != "a") | first))) == {"extreme_weights"}
    assert warned(weigh(data.x.where(data.g != "a"))) == {"no_similar_respondents"}
    assert warned(weigh(data.x)) == {"nobody_lost"}


def test_refusals_of_weights(data):
    for formula, rows, options, words in [
        ("y ~ x + y", data, {}, "own response"),
        ("y ~ x", data, {"classes": 0}, "whole number"),
        ("y ~ x", data.assign(y=data.y.where(data["T"] > 0)), {}, "Nobody in the arm 0"),
    ]:
        with pytest.raises(crt.DesignError, match=words):
            crt.response_weights(formula, rows, treatment="T", **options)


def scores(data, columns):
    control = data.loc[data["T"] == 0, columns]
    return (data[columns] - control.mean()) / control.std()


@pytest.mark.parametrize("treatment", ["T", ["a", "b"]])
def test_the_index_averages_the_items_that_a_row_has(data, treatment):
    data.loc[data.index[:3], ["y", "x", "u"]] = np.nan
    index = crt.summary_index(data, ["y", "x", "u"], treatment=treatment, reverse=["u"])
    assert_allclose(index, (scores(data, ["y", "x", "u"]) * [1, 1, -1]).mean(axis=1))
    assert index.isna().sum() == 3


def test_andersons_index_is_the_gls_mean(data):
    z = scores(data, ["x", "z", "u"]).to_numpy()
    root = np.linalg.inv(np.linalg.cholesky(np.cov(z.T)))
    right = np.linalg.lstsq(root @ np.ones((3, 1)), root @ z.T, rcond=None)[0][0]
    rescaled = data.assign(u=7 - 100 * data.u)
    index = crt.summary_index(
        rescaled, ["x", "z", "u"], treatment="T", method="anderson", reverse="u"
    )
    assert_allclose(index, right)


def test_doubts_about_an_index(data):
    def index(columns, **options):
        return crt.summary_index(data, columns, treatment="T", **options)

    data["both"], data["twice"] = data.x + data.z + 0.1 * data.u, 2 * data.x
    assert warned(lambda: index(["x", "z", "both"], method="anderson")) == {"negative_weights"}
    for columns, options, words in [
        (["x", "twice"], {"method": "anderson"}, "do not exist"),
        (["x", "a"], {}, "'a' cannot be standardized"),
        (["x", "z"], {"reverse": ["u"]}, "column to reverse"),
        (["x", "g"], {}, "'g'"),
    ]:
        with pytest.raises(crt.DesignError, match=words):
            index(columns, **options)


@pytest.mark.parametrize("kind", [pd.Index, np.array, pd.Series, set, iter])
def test_columns_to_reverse_may_come_in_any_collection(data, kind):
    index = crt.summary_index(data, ["x", "z", "u"], treatment="T", reverse=kind(["x", "z"]))
    flipped = data.assign(x=-data.x, z=-data.z)
    assert_allclose(index, crt.summary_index(flipped, ["x", "z", "u"], treatment="T"))


@pytest.mark.parametrize("reverse", [True, {"x": False, "z": True}])
def test_flags_are_not_columns_to_reverse(data, reverse):
    with pytest.raises(crt.DesignError, match="reverse= takes a list"):
        crt.summary_index(data, ["x", "z"], treatment="T", reverse=reverse)


def test_rounding_error_is_not_a_standard_deviation(data):
    data["dose"] = np.where(data.x > data.x.median(), 0.1 + 0.2, 0.3) + data["T"]
    with pytest.raises(crt.DesignError, match="'dose' cannot be standardized"):
        crt.summary_index(data, ["x", "dose"], treatment="T")
