"""design_robust and hajek against their dense twins, clubSandwich and their invariants."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense
from tests.trials import BIG, MIXED, ONE_SMALL, PAIRS, THREE_ARMS, TRIPLES, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

HERE = Path(__file__).parent
CLUB_SANDWICH = json.loads((HERE / "club_sandwich.json").read_text("utf-8"))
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
@pytest.mark.parametrize("right", ["T*x + z", "T + block + x + z", "T*block + x"])
def test_effects(right, layout):
    assert_twin(right, trial(LAYOUTS[layout]))


@pytest.mark.parametrize("layout", [*LAYOUTS, "one block"])
@pytest.mark.parametrize("right", ["T + x + z", "T*x + g"])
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


@pytest.mark.parametrize("formula", CLUB_SANDWICH)
def test_one_row_for_each_cluster_is_club_sandwichs_cr2(formula):
    data = pd.read_csv(HERE.parent / "fixtures" / "r_trial.csv").drop_duplicates("school")
    res, theirs = fit(formula[4:], data, weights="u"), CLUB_SANDWICH[formula]
    names = ["Intercept", "T", *res.params.index.drop(["Intercept", "T"])]
    assert_allclose(res.tidy().loc[names, ["std_err", "df"]].T, [theirs["std_err"], theirs["df"]])
    test = res.f_test(np.eye(len(names))[-2:])
    assert_allclose([np.squeeze(test.fvalue), test.df_denom], theirs["last_two"])


@pytest.mark.parametrize("cells", [BIG, MIXED_ARMS[:1] + THREE_ARMS, ONE_SMALL])
@pytest.mark.parametrize("right", ["T", "T*block"])
def test_equal_weights_give_the_design_variance(right, cells):
    data = trial(cells, sizes=(4, 4))
    assert_allclose(fit(right, data).ate.std_err, fit(right, data, cov_type="design").ate.std_err)


@pytest.mark.parametrize(("right", "estimator"), [("T*block + x", "wls"), ("T*x + z", "hajek")])
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), effect=st.floats(-50, 50), scale=st.floats(1e-6, 1e6))
def test_a_constant_effect_row_order_and_scale(right, estimator, seed, effect, scale):
    data = trial(MIXED_ARMS, seed)
    other = data.assign(y=data["y"] + effect * (data["T"] > 0), u=data["u"] * scale)[::-1]
    before, after = (fit(right, d, estimator=estimator, weights="u").ate for d in (data, other))
    assert_allclose(after.estimate, before.estimate + effect)
    assert_allclose(after[["std_err", "df"]], before[["std_err", "df"]])


@pytest.mark.parametrize(
    ("right", "estimator"), [("T*block + x", "wls"), ("T + x", "hajek"), ("T*x", "hajek")]
)
def test_a_batch_of_assignments_is_each_fitted_alone(right, estimator):
    data, rng = trial(MIXED_ARMS), np.random.default_rng(0)
    est = fit(right, data, estimator=estimator)._estimate
    arms = np.array([est.sums.arm, *(rng.permutation(est.sums.arm) for _ in range(200))])
    # The blocks' shares, and so hajek's weights and the small blocks, differ between these.
    arms = arms[(est.estimator.fit(est.sums, arms).counts > 0).all(axis=(1, 2))][:3]
    batch = est.estimator.fit(est.sums, arms)
    found = np.stack([*est.evaluate(batch), est.df(batch, batch.effects)], axis=2)
    for arm, figures in zip(arms, found, strict=True):
        alone = fit(right, data.assign(T=est.sums.design.per_row(arm)), estimator=estimator)
        assert_allclose(figures, alone.ate[["estimate", "std_err", "df"]])
    assert len(arms) == 3


@pytest.mark.parametrize("right", ["T + block + x", "T*block + x"])
def test_the_df_of_many_block_terms_are_those_of_each_alone(right):
    res = fit(right, trial([[2, 2]] * 40))
    df, picks = res.tidy()["df"], np.eye(len(res.params))
    for row in (0, 1, 5, -3, -1):
        assert df.iloc[row] == pytest.approx(res.t_test(picks[row]).df_denom)


def test_the_df_of_many_slopes_are_those_of_each_alone():
    data = trial(BIG, sizes=(20, 30))
    res = fit(
        "T + C(level)", data.assign(level=np.random.default_rng(0).integers(15, size=len(data)))
    )
    assert res.tidy()["df"].iloc[-1] == pytest.approx(res.t_test(np.eye(16)[-1]).df_denom)


def test_a_cluster_with_nearly_all_of_its_cells_weight():
    data = trial([[2, 2]] * 4)
    data.loc[data["school"] == 1, "N"] = 500_000
    res, twin = (
        fit("T*block", data, cluster_size="N"),
        dense.Regression("T*block", data, cluster_size="N"),
    )
    assert_allclose([res.bse["T"] ** 2, res.ate.df[1]], twin.robust_variance(), rtol=1e-4)


@pytest.mark.parametrize("lost", [0, 1])
def test_a_comparison_within_clusters_has_the_effects_df(lost):
    data = trial(BIG)
    data = pd.concat([data.assign(post=0), data.assign(post=1, y=data["x"])], ignore_index=True)
    df = fit("T*post", data[lost:]).tidy()["df"]
    assert df["T:post"] == df["T"]


def test_slopes_in_pairs_keep_their_sandwich():
    data = trial(PAIRS)
    robust, plain = (
        fit("T*block + x", data, cov_type=name) for name in ("design_robust", "design")
    )
    assert robust.bse["x"] == pytest.approx(plain.bse["x"])


def test_a_joint_test_beside_small_blocks_has_df_between_its_parts():
    res = fit("T*block", trial(TRIPLES))
    assert res.f_test(np.eye(len(res.params))[1:3]).df_denom == pytest.approx(res.ate.df[1] - 1)
    res = fit("T*block", trial(MIXED_ARMS))
    assert 1 < res.f_test(np.eye(len(res.params))[1:3]).df_denom < res.ate.df.max()


@pytest.mark.parametrize(
    ("right", "keywords", "message"),
    [
        ("T*block", {"estimator": "hajek"}, "takes the blocks from block="),
        ("T", {"estimator": "hajek", "cov_type": "CR2"}, "weights each cluster by"),
        ("T", {"cov_kwds": {"icc": 1.5}}, "from 0 to 1"),
        ("T", {"cov_kwds": {"icc": True}}, "from 0 to 1"),
        ("T", {"cov_kwds": {"icc": 0.1}, "cluster": None}, "number of people"),
    ],
)
def test_refusals(right, keywords, message):
    with pytest.raises(crt.DesignError, match=message):
        fit(right, trial(BIG), **keywords)


def test_covariates_that_fit_an_arm_exactly_are_refused():
    with pytest.raises(crt.DesignError, match="too few clusters"):
        fit("T*z", trial([[6, 2]]))
