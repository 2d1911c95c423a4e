"""design_robust and hajek against their dense twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense
from tests.trials import BIG, MIXED, ONE_SMALL, PAIRS, THREE_ARMS, TRIPLES, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

MIXED_ARMS = [[4, 3, 1], [3, 1, 4], [2, 1, 1], [4, 4, 3], [1, 2, 2], [3, 3, 3]]
LAYOUTS = {
    "big": BIG,
    "pairs": PAIRS,
    "mixed": MIXED,
    "one small": ONE_SMALL,
    "three arms": THREE_ARMS,
    "triples": TRIPLES,
    "mixed arms": MIXED_ARMS,
}


def fit(right, data, **keywords):
    keywords = {"cluster": "school", "block": "block", "cov_type": "design_robust"} | keywords
    return crt.wls(f"y ~ {right}", data, **keywords)


def assert_twin(right, data, estimator="wls", icc=None, **weighting):
    res = fit(right, data, estimator=estimator, cov_kwds={"icc": icc}, **weighting)
    twin = dense.Regression(right, data, estimator, **weighting)
    for arm, row in enumerate(res.ate.itertuples(), 1):
        expected = [twin.effect(arm), *twin.robust_variance(arm, icc)]
        assert_allclose([row.estimate, row.std_err**2, row.df], expected, rtol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("right", ["T", "T*x + z", "T + block + x + z", "T*block", "T*block + x"])
def test_effects(right, layout):
    assert_twin(right, trial(LAYOUTS[layout]))


@pytest.mark.parametrize("layout", [*LAYOUTS, "one block"])
@pytest.mark.parametrize("right", ["T", "T + x + z", "T*x + g"])
def test_hajek(right, layout):
    assert_twin(right, trial(LAYOUTS.get(layout, [[5, 8]])), "hajek")


@pytest.mark.parametrize(
    ("right", "estimator"),
    [("T*block + x", e) for e in ("wls", "means", "ht")] + [("T*x", "totals"), ("T*x", "hajek")],
)
@pytest.mark.parametrize(
    "weighting",
    [{"estimand": "cluster"}, {"estimand": "block", "weights": "u"}, {"cluster_size": "N"}],
)
def test_estimators_and_estimands(right, estimator, weighting):
    assert_twin(right, trial(MIXED, seed=1), estimator, **weighting)


@pytest.mark.parametrize("layout", ["mixed", "one small"])
@pytest.mark.parametrize(
    ("right", "estimator"), [("T*block + x", "wls"), ("T + block", "wls"), ("T + z", "hajek")]
)
def test_icc(right, estimator, layout):
    assert_twin(right, trial(LAYOUTS[layout], sizes=(1, 30)), estimator, icc=0.05)


@pytest.mark.parametrize(
    ("right", "estimator", "cells"),
    [
        ("T*x + z", "wls", THREE_ARMS),
        ("T + block + x + z", "wls", MIXED),
        ("T*block + x", "wls", BIG),
        ("T*x + z", "hajek", MIXED_ARMS),
    ],
)
def test_every_coefficient_and_a_joint_test(right, estimator, cells):
    data = trial(cells, seed=2)
    res = fit(right.replace("block", "C(block)"), data, estimator=estimator, center=False)
    twin = dense.Regression(right, data, estimator)
    order = [abs(twin.coef - value).argmin() for value in res.params]
    picks = np.eye(len(order))[order]
    assert_allclose(res.params, picks @ twin.coef)
    variance, df = np.transpose([twin.robust_contrast(row) for row in picks])
    assert_allclose(res.tidy()[["std_err", "df"]].T, [np.sqrt(variance), df], rtol=1e-8)
    total = twin.robust_contrast(picks.sum(axis=0))[0]
    assert res.cov_params().to_numpy().sum() == pytest.approx(total)
    test = res.f_test(np.eye(len(order))[[1, -2, -1]])
    assert test.df_denom == pytest.approx(twin.robust_wishart_df(picks[[1, -2, -1]]) - 2)
