"""Simulated power, against a plain loop over wls."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def baseline(blocks=2, per_block=4, seed=3, **options):
    options = {"mean_size": 8, "size_cv": 0.5, "effect": 0, "effect_sd": 0} | options
    data = crt.datasets.blocked_trial(blocks, per_block, seed=seed, **options)
    return data.drop(columns="T").assign(w=1 + np.arange(len(data)) % 3)


def every_assignment(data, arms):
    """Yield the rows' arms for each way to give every block's schools these arms."""
    blocks = data["block"].nunique()
    for parts in itertools.product(sorted(set(itertools.permutations(arms))), repeat=blocks):
        yield np.concatenate(parts)[data["school"] - 1]


def by_loop(formula, data, assignments, effect, types=(None,), **options):
    """Return (assignments, types, arms, [estimate, std_err, pvalue])."""
    found, options = [], {"cluster": "school", "block": "block", "period": False} | options
    for arm in assignments:
        trial = data.assign(T=arm, y=data["y"] + effect * (arm > 0))
        model = crt.ClusterWLS(formula, trial, **options)
        tables = [model.fit(t).ate for t in types]
        found.append([table.to_numpy() for table in tables])
    return np.array(found)[..., tables[0].columns.get_indexer(["estimate", "std_err", "pvalue"])]


def assert_same(table, loop, alpha=0.05):
    np.testing.assert_allclose(table["std_err"], loop[..., 1].mean(axis=0).ravel(), rtol=1e-8)
    np.testing.assert_allclose(table["power"], (loop[..., 2] <= alpha).mean(axis=0).ravel())
    assert (table["mc_error"] == 0).all()


SANDWICHES = ["CR0", "CR1", "CR2", "CR3", "HC1", "HC3", "nonrobust"]


@pytest.mark.parametrize(
    ("formula", "per_block", "types", "options"),
    [
        ("y ~ T*block + x", 4, ["design", "design_fp", "design_sp", "stratified", *SANDWICHES], {}),
        ("y ~ T + block + T*x", 4, ["design", "pcve", "CR2"], {"weights": "w"}),
        ("y ~ T + size", 4, ["design", "stratified", "CR2"], {"estimand": "cluster"}),
        ("y ~ T*block", 2, ["design", "design_sp"], {}),
        ("y ~ T*block", 2, ["design_robust"], {}),
        ("y ~ T + block + T*x", 4, ["design_robust"], {}),
        ("y ~ T + T*x", 4, ["design_robust"], {"estimator": "hajek"}),
        ("y ~ T + x", 2, ["design_robust"], {"estimator": "hajek"}),
        ("y ~ T + x", 2, ["matched_pair", "pcve"], {"estimator": "means"}),
        ("y ~ T", 4, ["design", "HC2"], {"estimator": "totals"}),
        ("y ~ T*block", 4, ["design"], {"estimator": "ht"}),
        ("y ~ T + x", 2, ["matched_pair"], {"estimator": "pair_adjusted"}),
        ("y ~ T", 4, ["stratified"], {"estimator": "strata_adjusted"}),
    ],
)
def test_equals_a_loop_over_every_assignment(formula, per_block, types, options):
    data = baseline(2 if per_block == 4 else 5, per_block)
    assignments = every_assignment(data, [0, 1] * (per_block // 2))
    table = crt.simulate_power(
        formula, data, effect=0.8, cluster="school", block="block", cov_type=types, **options
    )
    assert list(table.index) == [(name, 0.8) for name in types]
    assert_same(table, by_loop(formula, data, assignments, 0.8, types, **options))
    assert table["power"].between(0.01, 0.99).any()


def test_with_exposure_the_effect_is_on_the_rate():
    data = baseline()
    data["events"] = np.random.default_rng(0).poisson(2 * data["w"])
    options = {"cluster": "school", "effect": 0.6, "clusters": 16, "reps": 50, "seed": 1}
    found = crt.simulate_power("events ~ T*block", data, exposure="w", **options)
    expected = crt.simulate_power("I(events / w) ~ T*block", data, weights="w", **options)
    pd.testing.assert_frame_equal(found, expected)


def test_treatment_columns_and_no_blocks():
    data = baseline(1, 12).assign(T=lambda d: d["school"] % 3)
    data = data.assign(a=1 * (data["T"] == 1), b=1 * (data["T"] == 2))
    options = {"cluster": "school", "effect": 0.8, "reps": 100, "seed": 1, "block": False}
    found = crt.simulate_power("y ~ a + b", data, treatment=["a", "b"], **options)
    assert list(found.index) == [(0.8, "a"), (0.8, "b")]
    np.testing.assert_allclose(found, crt.simulate_power("y ~ C(T)", data, **options))
    plain = crt.simulate_power(
        "y ~ T", baseline().drop(columns="block"), **options | {"block": None}
    )
    np.testing.assert_allclose(crt.simulate_power("y ~ T", baseline(), **options), plain)


def test_share_alpha_and_sides():
    data = baseline(1, 8)
    options = {"cluster": "school", "share": 0.25, "alpha": 0.2, "effect": -0.3}
    assignments = list(every_assignment(data, [1, 1] + [0] * 6))
    loop, null = (by_loop("y ~ T", data, assignments, effect) for effect in (-0.3, 0))
    table = crt.simulate_power("y ~ T", data, **options)
    assert_same(table, loop, alpha=0.2)
    assert table["rejection_rate"].item() == pytest.approx((null[..., 2] <= 0.2).mean())
    for word, sign in (("smaller", -1), ("larger", 1)):
        expected = ((sign * loop[..., 0] > 0) & (loop[..., 2] <= 0.4)).mean()
        found = crt.simulate_power("y ~ T", data, alternative=word, **options)
        assert found["power"].item() == pytest.approx(expected)


def test_a_pilot_loses_its_effects_and_keeps_its_arms():
    data = baseline(1, 6)
    data["T"] = (data["school"] - 1) // 2
    data["y"] += 5 * data["T"]
    fit = smf.ols("y ~ C(T)", data).fit()
    residual = fit.resid.groupby(data["school"]).transform("mean")
    untreated = data.assign(y=fit.params.iloc[0] + fit.resid + (np.sqrt(5 / 3) - 1) * residual)
    loop = by_loop("y ~ C(T)", untreated, every_assignment(data, [0, 0, 1, 1, 2, 2]), 1.5)
    table = crt.simulate_power("y ~ C(T)", data, cluster="school", effect=1.5)
    assert list(table.index) == [(1.5, 1), (1.5, 2)]
    assert_same(table, loop)


def test_odd_blocks_treat_either_number():
    data = baseline(1, 7)
    loops = [
        by_loop("y ~ T", data, every_assignment(data, [1] * k + [0] * (7 - k)), 1.0) for k in (2, 3)
    ]
    expected = np.mean([(loop[..., 2] <= 0.05).mean() for loop in loops])
    row = crt.simulate_power("y ~ T", data, cluster="school", effect=1, share=2.5 / 7, seed=1)
    assert 0 < row["mc_error"].item() < 0.015
    assert abs(row["power"].item() - expected) < 3 * row["mc_error"].item()


@pytest.mark.parametrize(
    ("blocks", "per_block", "planned"), [(1, 6, 1), (2, 4, 2), (4, 2, "pairs")]
)
@pytest.mark.parametrize("pilot", [False, True])
def test_a_larger_trial_has_the_variance_that_the_data_estimate(blocks, per_block, planned, pilot):
    data = baseline(blocks, per_block, size_cv=0)
    if pilot:
        data["T"] = data["school"] % 2
    means = data.drop(columns="sex").groupby("school").mean()
    variance = smf.ols("y ~ C(block)" + " + T" * pilot, means).fit().scale
    effect = crt.mde(clusters=200, cluster_size=1, icc=1, sd=variance**0.5, blocks=planned)
    row = crt.simulate_power(
        "y ~ T*block", data, cluster="school", effect=effect, clusters=200, reps=1000, seed=1
    ).iloc[0]
    assert row["std_err"] == pytest.approx(np.sqrt(4 * variance / 200), rel=0.015)
    assert abs(row["power"] - 0.8) < 3 * row["mc_error"] < 0.06


def test_drawn_clusters_keep_their_rows_weights_and_sizes():
    data = baseline(1, 60).assign(full=lambda d: 3 * d["size"] + d["school"] % 7)
    options = {"cluster": "school", "weights": "w", "cluster_size": "full", "effect": 0.3}
    own, drawn = (
        crt.simulate_power(
            "y ~ T + x",
            data.sample(frac=1, random_state=1),
            clusters=m,
            seed=1,
            reps=200,
            **options,
        )
        for m in (None, 240)
    )
    assert drawn["std_err"].item() == pytest.approx(own["std_err"].item() / 2, rel=0.05)


def test_individuals_and_lists():
    data = baseline(3, 4)
    table = crt.simulate_power(
        "y ~ T", data, effect=[0.2, 0.5], clusters=[50, 200], seed=1, reps=500
    )
    assert table.index.names == ["clusters", "effect"]
    for (clusters, effect), row in table.iterrows():
        closed = crt.power(effect=effect, clusters=clusters, cluster_size=1, icc=0, sd=data.y.std())
        assert abs(row["power"] - closed) < 3 * row["mc_error"]


def test_no_block_is_lost_to_missing_outcomes_and_row_order_does_not_matter():
    data = baseline(6, 4).rename(columns={"block": "district"}).astype({"district": str})
    data.loc[data["school"] % 2 == 1, "y"] = np.nan
    options = {"cluster": "school", "effect": 0.8, "reps": 50, "seed": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = crt.simulate_power("y ~ T*district", data.iloc[::-1], **options)
    clean = crt.simulate_power("y ~ T*district", data.dropna(), block="district", **options)
    pd.testing.assert_frame_equal(found, clean)
    assert "T" not in data


def test_the_callers_function_and_a_block_written_first():
    def double(values):
        return 2 * values

    data, options = baseline(), {"cluster": "school"}
    plain = crt.simulate_power("y ~ T*block", data, effect=0.8, **options)
    doubled = crt.simulate_power("double(y) ~ C(block)*T", data, effect=1.6, **options)
    np.testing.assert_allclose(doubled, plain * [1, 1, 2, 1])


def test_warns_when_the_test_rejects_too_often():
    with pytest.warns(crt.DesignWarning, match="'CR0' rejects .* with no effect"):
        crt.simulate_power(
            "y ~ T*block", baseline(3, 4), cluster="school", effect=1, cov_type="CR0"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": np.nan}, "finite"),
        ({"effect": []}, "flat list"),
        ({"share": 50}, "not a percentage"),
        ({"share": 0.1}, "lack an arm"),
        ({"alpha": [0.05, 0.1]}, "one number"),
        ({"reps": 0}, "whole number"),
        ({"clusters": 3}, "clusters=3 cannot be analysed"),
        ({"clusters": 10**9}, "the limit is"),
        ({"clusters": 21, "data": baseline(5, 2)}, "multiple of 2"),
        ({"clusters": 20, "data": baseline(1, 2), "formula": "y ~ T + size"}, "too few clusters"),
        ({"cov_type": ["CR2", "design"], "cov_kwds": {"r2_adjust": False}}, "only one"),
        ({"cov_type": "CR22"}, "Did you mean 'CR2'"),
        ({"cov_typ": "CR2"}, "Did you mean 'cov_type'"),
        ({"cluster": "schol"}, "Did you mean 'school'"),
        ({"formula": "y ~ T + xx"}, "Did you mean 'x'"),
        ({"formula": "y ~ t", "data": baseline().assign(T=1)}, "Did you mean 'T'"),
        ({"formula": baseline()}, "must be a formula"),
        ({"control": "none"}, "leave out control="),
        ({"data": baseline().iloc[:0]}, "no rows"),
        (
            {"data": baseline().eval("T = school % 3"), "formula": "y ~ C(T)", "share": 0.5},
            "two arms",
        ),
    ],
)
def test_refuses(options, message):
    given = {"formula": "y ~ T*block", "data": baseline(), "cluster": "school", "effect": 1}
    with pytest.raises(crt.DesignError, match=message):
        crt.simulate_power(**given | options)
