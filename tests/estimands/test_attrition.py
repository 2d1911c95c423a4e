"""Attrition and Lee's bounds, against plain versions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import clusterrct as crt
from clusterrct.estimands._lee import imbens_manski
from clusterrct.estimands._lee_draws import ClusterBootstrap
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def with_losses(cells, seed=0, rates=(0.3, 0.1, 0.4, 0.2), **options):
    """Lose rows at a rate for each arm, and the whole of the first school."""
    data = trials.trial(cells, seed, **options)
    lost = np.random.default_rng(seed).random(len(data)) < np.take(rates, data["T"])
    lost |= data["school"] == 1
    return data.assign(y=data["y"].mask(lost), lost=lost * 1.0)


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", **options)


@pytest.mark.parametrize(
    ("cells", "right", "options"),
    [
        (trials.BIG, "T*block", {}),
        (trials.BIG, "T + block", {"weights": "u", "cov_type": "CR2"}),
        (trials.MIXED, "T*block", {"estimand": "cluster", "cov_type": "design_robust"}),
        (trials.MIXED, "T", {"block": "block", "estimator": "hajek"}),
        (trials.PAIRS, "T*block", {}),
        (trials.PAIRS, "T", {"block": "block", "cov_type": "pcve"}),
        (trials.THREE_ARMS, "T*block", {"cluster_size": "N"}),
    ],
)
def test_attrition_is_the_effect_on_being_lost(cells, right, options):
    data = with_losses(cells)
    if options.get("cov_type") == "pcve":  # it needs whole pairs
        data.loc[data.groupby("school").head(1).index, ["y", "lost"]] = 1.0, 0.0
    data["x"] = data["x"].mask((data.index % 10 == 0) & data.duplicated("school"))
    found = fit(f"y ~ {right} + x", data, **options).attrition()
    pd.testing.assert_frame_equal(found.effects, fit(f"lost ~ {right}", data, **options).ate)


def test_rates_and_counts_include_a_cluster_lost_whole_and_its_partner():
    data = with_losses(trials.PAIRS, sizes=(8, 12))
    res = fit("y ~ T*block", data, weights="u")
    found, arms = res.attrition(), data.groupby("T")
    assert_allclose(found.rates, (data.u * data.lost).groupby(data["T"]).sum() / arms.u.sum())
    assert found.counts.randomized.tolist() == arms.size().tolist()
    assert found.counts.missing.tolist() == arms.lost.sum().tolist()
    assert found.counts.fitted.sum() == res.nobs < data.y.count()
    assert found.counts.clusters.tolist() == [9, 9]
    assert found.counts.clusters_lost.sum() == 1


def test_the_lost_are_compared_with_the_kept_by_cr2():
    data = with_losses(trials.BIG)
    found = fit("y ~ T", data).attrition(["x", "sex"]).differences
    assert list(found.index) == [("x", 0), ("x", 1), ("sex[m]", 0), ("sex[m]", 1)]
    for arm, rows in data.groupby("T"):
        model = smf.ols("x ~ lost", rows).fit()
        z, residual = model.model.exog, model.resid.to_numpy()
        pull, variance = np.linalg.pinv(z), 0
        for own in rows.groupby("school").indices.values():
            values, vectors = np.linalg.eigh(np.eye(len(own)) - z[own] @ pull[:, own])
            variance += (
                pull[1, own] @ (vectors / np.sqrt(values)) @ vectors.T @ residual[own]
            ) ** 2
        ours = found.loc[("x", arm), ["kept", "estimate", "std_err"]]
        assert_allclose(ours, [*model.params, np.sqrt(variance)])


def test_the_summary_notes_a_clear_difference_only():
    def codes(rates):
        res = fit("y ~ T*block", with_losses(trials.BIG, rates=rates, sizes=(20, 30)))
        res.remove_data()
        return [note.code for note in res.notes]

    assert "differential_attrition" in codes((0.4, 0.05))
    assert "differential_attrition" not in codes((0.2, 0.2))


def test_nobody_lost():
    res = fit("y ~ T*block", trials.trial(trials.BIG))
    assert res.attrition().effects.loc[1, ["estimate", "pvalue"]].tolist() == [0, 1]
    bounds = res.lee_bounds(seed=1).loc[1]
    assert bounds.lower == bounds.upper
    assert bounds.trimmed == 0


def test_saving():
    res = fit("y ~ T*block", with_losses(trials.PAIRS))
    loaded = pickle.loads(pickle.dumps(res))
    assert repr(loaded.attrition("x")) == repr(res.attrition("x"))
    assert loaded.lee_bounds(50, 1).equals(res.lee_bounds(50, 1))
    res.remove_data()
    for step in (res.attrition, res.lee_bounds):
        with pytest.raises(crt.DesignError, match="removed"):
            step()


def test_weights_of_respondents_only_are_set_aside():
    data = with_losses(trials.BIG)
    plain = fit("y ~ T", data)
    for gap in (np.nan, 0):
        res = fit("y ~ T", data, weights=data["u"].mask(data["lost"] == 1, gap))
        assert res.attrition().effects.equals(plain.attrition().effects)
        with pytest.warns(crt.DesignWarning, match="not known for all"):
            assert_allclose(res.lee_bounds(50, 1), plain.lee_bounds(50, 1))


def extreme_mean(y, weight, share, sign):
    """The least (sign 1) or greatest mean of a share of the weight, by linear programming."""
    kept = share * weight.sum()
    bounds = [(0, w) for w in weight]
    return (
        sign
        * optimize.linprog(sign * y, A_eq=[[1] * len(y)], b_eq=[kept], bounds=bounds).fun
        / kept
    )


def plain_bounds(data, weight, arm):
    clusters = data.groupby("block").school.transform("nunique")
    weight = weight * clusters / data.groupby(["block", "T"]).school.transform("nunique")
    seen = [(data["T"] == t) & data.y.notna() for t in (0, arm)]
    share = [
        weight[s].sum() / weight[data["T"] == t].sum() for s, t in zip(seen, (0, arm), strict=True)
    ]
    (low_0, high_0), (low_1, high_1) = (
        [extreme_mean(data.y[s], weight[s], min(share) / own, sign) for sign in (1, -1)]
        for s, own in zip(seen, share, strict=True)
    )
    return low_1 - high_0, high_1 - low_0, 1 - min(share) / max(share)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (trials.MIXED, {}),
        (trials.PAIRS, {"weights": "u"}),
        (trials.THREE_ARMS, {"estimand": "cluster"}),
        (trials.ONE_SMALL, {"cluster_size": "N"}),
    ],
)
def test_bounds_are_the_extreme_trimmed_means(cells, options, binary):
    data = with_losses(cells)
    if binary:
        data["y"] = (data["y"] > 7).where(data["y"].notna()).astype(float)
    size = data.school.map(data.school.value_counts())
    by_option = {
        None: size / size,
        "weights": data.u,
        "estimand": 1 / size,
        "cluster_size": data.N / size,
    }
    found = fit("y ~ T*block + x", data, **options).lee_bounds(50, 1)
    for arm, row in found.iterrows():
        right = plain_bounds(data, by_option[next(iter(options), None)], arm)
        assert_allclose(row[["lower", "upper", "trimmed"]], right, atol=1e-9)
        assert row.conf_low < row.lower <= row.upper < row.conf_high


def test_several_treatment_columns_are_arms():
    data = with_losses([[4, 4, 4, 4]] * 2).assign(a=lambda d: d["T"] % 2, b=lambda d: d["T"] // 2)
    listed, coded = fit("y ~ a*b + block", data, treatment=["a", "b"]), fit("y ~ T + block", data)
    assert list(listed.lee_bounds(50, 1).index) == ["a", "b", "a + b"]
    assert_allclose(listed.lee_bounds(50, 1), coded.lee_bounds(50, 1))
    assert_allclose(listed.attrition().effects, coded.attrition().effects)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.sampled_from(["school", None]), st.floats(0.01, 100))
def test_bounds_follow_the_outcomes_scale_and_not_the_rows_order(seed, cluster, scale):
    data = with_losses(trials.MIXED, seed)

    def bounds(rows):
        return crt.wls("y ~ T*block", rows, cluster=cluster).lee_bounds(40, 1).to_numpy()[0]

    first = bounds(data)
    assert_allclose(bounds(data.iloc[::-1].assign(y=5 + scale * data.y))[:4], scale * first[:4])
    assert_allclose(bounds(data.assign(y=-data.y))[:2], -first[1::-1])


@pytest.mark.parametrize("cells", [[[3, 2], [4, 5]], [[1, 1]] * 6])
def test_the_draws_have_the_variance_of_a_stratified_total(cells):
    block, arm = np.divmod(np.repeat(np.arange(np.size(cells)), np.ravel(cells)), 2)
    rng = np.random.default_rng(0)
    bootstrap, values = ClusterBootstrap(block, arm == 1), pd.Series(rng.normal(size=len(arm)))
    totals = values.to_numpy() @ np.hstack(list(bootstrap.batches(40_000, rng)))[bootstrap.unit]
    strata = (
        values.groupby(block).sum().groupby(lambda _: 0)
        if len(cells) > 2
        else values.groupby([block, arm])
    )
    assert totals.mean() == pytest.approx(values.sum(), abs=0.06)
    assert totals.var() == pytest.approx((strata.size() * strata.var()).sum(), rel=0.03)


def test_the_interval_runs_from_two_sided_to_one_sided():
    errors = np.array([1.0, 2.0])
    two, one = stats.t.ppf([0.975, 0.95], 12)
    assert_allclose(imbens_manski(0, 0, errors, 12, 0.05), [-two, 2 * two])
    assert_allclose(imbens_manski(0, 500, errors, 12, 0.05), [-one, 500 + 2 * one])


@pytest.mark.parametrize(
    ("errors", "df", "alpha"),
    [([1.0, 2.0], 12, 0.05), ([3.0, 0.5], 5, 0.1), ([2.0, 2.0], 200, 0.01)],
)
def test_the_interval_solves_its_equation_at_a_middling_width(errors, df, alpha):
    lower, upper = 0.3, 1.1
    # F(c + width) − F(−c) = 1 − α: let the tail above hold p, and the tail below the rest of α.
    t, width = stats.t(df), (upper - lower) / max(errors)
    p = optimize.bisect(lambda p: t.isf(p) - t.isf(alpha - p) - width, 1e-9, alpha / 2, xtol=1e-14)
    c = t.isf(alpha - p)
    assert t.isf(alpha) + 0.05 < c < t.isf(alpha / 2) - 0.05
    found = imbens_manski(lower, upper, np.array(errors), df, alpha)
    assert_allclose(found, [lower - c * errors[0], upper + c * errors[1]], rtol=1e-6)


def test_refusals():
    data = with_losses(trials.BIG)
    with pytest.raises(crt.DesignError, match="reps=20"):
        fit("y ~ T", data).lee_bounds(5)
    with pytest.raises(crt.DesignError, match="exposure 'u'"):
        fit("abs(y) ~ T", data.assign(u=data.u.where(data.y.notna())), exposure="u").lee_bounds()
    with pytest.raises(crt.DesignError, match="two or more clusters of the arm 1"):
        fit("y ~ T", with_losses([[4, 1], [0, 4]]), block="block").lee_bounds()


def test_lost_rows_without_a_cluster_are_not_overlooked_in_silence():
    data = with_losses(trials.BIG)
    res = fit("y ~ T", data.assign(school=data["school"].where(data["y"].notna())))
    for step in (res.attrition, res.lee_bounds, pickle.loads(pickle.dumps(res)).attrition):
        with pytest.warns(crt.DesignWarning, match=f"not count {data.lost.sum():.0f} rows"):
            step()
    assert not fit("y ~ T", data, subset=data["x"] > 1).attrition().notes


def test_a_working_model_reports_the_same_losses():
    data = with_losses(trials.BIG, rates=(0.4, 0.05), sizes=(20, 30))
    data["d"] = (data["x"] > 2).astype(float).where(data["y"].notna())
    logit = crt.glm("d ~ T + z", data, cluster="school", block="block")
    linear = fit("d ~ T", data, block="block", estimator="hajek")
    assert logit.attrition().effects.equals(linear.attrition().effects)
    assert logit.lee_bounds(50, 1).equals(linear.lee_bounds(50, 1))
    assert "differential_attrition" in [note.code for note in logit.notes]


def test_person_time_that_ends_at_dropout_is_not_trusted_in_silence():
    data = with_losses(trials.BIG)
    planned = fit("abs(y) ~ T", data, exposure="u")
    assert not planned.attrition().notes
    assert not planned.lee_bounds(20).notes
    cut = fit("abs(y) ~ T", data.assign(u=data.u / (1 + data.lost)), exposure="u")
    for step in (cut.attrition, cut.lee_bounds):
        with pytest.warns(crt.DesignWarning, match="person-time that was planned"):
            step()
