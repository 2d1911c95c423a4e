"""Subgroups, complier effects, balance, descriptive figures and the comparison of estimands."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests import dense, trials
from tests.validation import extensions

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trials.trial(trials.BIG, sizes=(14, 22))


def fit(formula, data=DATA, **options):
    return crt.wls(formula, data, **{"cluster": "school", **options})


@pytest.mark.parametrize("cov_type", ["design", "design_sp", "CR1", "CR2", "stratified"])
@pytest.mark.parametrize("estimand", ["individual", "cluster", "block"])
def test_a_subgroup_without_covariates_is_its_own_fit(cov_type, estimand):
    options = {"cov_type": cov_type, "estimand": estimand, "weights": "u"}
    found = fit("y ~ T*block", **options).subgroups("g").effects
    alone = [fit("y ~ T*block", part, **options).ate for _, part in DATA.groupby("g")]
    assert list(found.index) == ["a", "b", "c"]
    assert_allclose(found, pd.concat(alone))


def test_subgroups_under_cr0_are_one_interacted_regression():
    theirs = smf.ols("y ~ 0 + g + g:T + x", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA["school"], "use_correction": False}
    )
    names, found = (
        [f"g[{level}]:T" for level in "abc"],
        fit("y ~ T + x", cov_type="CR0").subgroups("g"),
    )
    assert_allclose(found.effects["estimate"], theirs.params[names])
    assert_allclose(found.effects["std_err"], theirs.bse[names])
    equal = theirs.wald_test(" = ".join(names), scalar=True)
    assert (found.statistic, found.df) == (pytest.approx(equal.statistic), 2)


def test_the_subgroup_covariance_is_rct_yes_7_16a_when_balanced():
    res = fit("y ~ T", estimand="cluster")
    means = DATA.groupby(["T", "school", "sex"])["y"].mean().unstack()
    matrix = sum(arm.cov() / len(arm) for _, arm in means.groupby("T")).to_numpy()
    gap = np.diff(res.subgroups("sex").effects["estimate"]).item()
    for covariance, variance in [(True, [1, -1] @ matrix @ [1, -1]), (False, np.trace(matrix))]:
        found = res.subgroups("sex", covariance=covariance)
        assert found.pvalue == pytest.approx(stats.chi2.sf(gap**2 / variance, 1))
        assert found.small_sample_pvalue == pytest.approx(stats.f.sf(gap**2 / variance, 1, 33))


def test_subgroups_that_cannot_be_estimated_are_named():
    data = DATA.assign(g=DATA["g"].mask(DATA["school"] == 1, "rare").mask(DATA.index < 3))
    with pytest.warns(crt.DesignWarning, match="No estimate for g = rare"):
        found = fit("y ~ T*block", data).subgroups("g")
    assert found.effects.loc["rare"].isna().all()
    assert found.df == 2
    assert "Left out 3 rows with no 'g'" in str(found)
    with pytest.raises(crt.DesignError, match="pd.qcut"):
        fit("y ~ T").subgroups("x")


def test_the_complier_effect_is_two_stage_least_squares():
    cace = fit("y ~ T + x", cov_type="CR0", weights="u").cace("d")
    z, x = (np.column_stack([DATA[name], np.ones(len(DATA)), DATA["x"]]) for name in "Td")
    z = z * DATA[["u"]].to_numpy()
    bread = np.linalg.inv(z.T @ x)
    coef = bread @ z.T @ DATA["y"]
    scores = ((z @ bread[0]) * (DATA["y"] - x @ coef)).groupby(DATA["school"]).sum()
    assert_allclose(cace.effects.iloc[0, :2], [coef[0], np.sqrt(scores @ scores)])
    assert cace.compliance == pytest.approx(fit("d ~ T + x", weights="u").params["T"])


def test_the_compliers_control_mean_is_rct_yes_5_59():
    rate, untreated = DATA.groupby("T")["d"].mean(), DATA[DATA["d"] == 0].groupby("T")["y"].mean()
    share = (rate[1] - rate[0]) / (1 - rate[0])
    expected = (untreated[0] - (1 - share) * untreated[1]) / share
    assert fit("y ~ T").cace("d").control_mean == pytest.approx(expected)


@pytest.mark.parametrize("cov_type", ["design", "design_fp", "CR2"])
def test_anderson_rubin_ends_are_where_the_test_rejects(cov_type):
    for end in fit("y ~ T*block + x", cov_type=cov_type).cace("d").anderson_rubin(0.1):
        test = fit(f"I(y - {end} * d) ~ T*block + x", cov_type=cov_type)
        assert test.pvalues["T"] == pytest.approx(0.1)


def test_weak_or_impossible_compliance():
    res = fit("y ~ T*block", DATA.assign(d=np.random.default_rng(0).integers(2, size=len(DATA))))
    with pytest.warns(crt.DesignWarning, match="Compliance is weak"):
        cace = res.cace("d")
    assert cace.anderson_rubin() == (-np.inf, np.inf)
    for receipt, message in [("x", "must be 1 for those"), (np.ones(len(DATA)), "no compliers")]:
        with pytest.raises(crt.DesignError, match=message):
            res.cace(receipt)


def test_balance_is_the_pooled_t_test_and_hotellings_test():
    means = DATA.groupby("school")[["T", "x", "z", "u"]].mean()
    one, zero = (means.loc[means["T"] == t, ["x", "z", "u"]] for t in (1, 0))
    found = fit("y ~ T + g", estimand="cluster").balance(["x", "z", "u"])
    assert_allclose(found.effects["pvalue"], stats.ttest_ind(one, zero).pvalue)
    assert_allclose(found.means, np.column_stack([zero.mean(), one.mean()]))
    m, gap = len(means), one.mean() - zero.mean()
    pooled = ((len(one) - 1) * one.cov() + (len(zero) - 1) * zero.cov()) / (m - 2)
    t2 = gap @ np.linalg.solve(pooled * (1 / len(one) + 1 / len(zero)), gap)
    assert found.pvalue == pytest.approx(stats.f.sf(t2 * (m - 4) / (3 * (m - 2)), 3, m - 4))


def test_balance_in_blocks_with_weights_is_rct_yes_7_17():
    c = dense.cluster_table(DATA, weights="u")
    variance = 0
    for _, block in c.groupby("block"):
        arms = [arm for _, arm in block.groupby("T")]
        terms = [(a.w / a.w.mean() * (a.x - np.average(a.x, weights=a.w))) ** 2 for a in arms]
        pooled = sum(term.sum() for term in terms) / (len(block) - 2)
        variance += (block.w.sum() / c.w.sum()) ** 2 * pooled * sum(1 / len(a) for a in arms)
    found = fit("y ~ T*block", weights="u").balance("x").effects.loc["x"]
    assert_allclose(found[["std_err", "df"]], [np.sqrt(variance), len(c) - 6])


def test_balance_of_factors_gaps_and_too_many_columns():
    res = fit("y ~ T*block", DATA.assign(x=DATA["x"].mask(DATA.index < 4)), cov_type="CR2")
    found = res.balance(["g", "x"])
    assert list(found.effects.index) == ["g[a]", "g[b]", "g[c]", "x"]
    assert_allclose(found.effects.loc[["x"]], fit("x ~ T*block", DATA[4:], cov_type="CR2").ate)
    assert found.df[0] == 3
    assert "needs 20 clusters for each" in " ".join(
        res.balance(["g", "x"], min_per_covariate=20).notes
    )


def test_effect_size_icc_and_design_effect():
    res = fit("y ~ T*block + x", estimand="cluster")
    sd = DATA.loc[DATA["T"] == 0, "y"].std()
    assert_allclose(res.effect_size().iloc[0, :2], res.ate.iloc[0, :2] / sd)

    def variance(table):  # RCT-YES (5.10)
        arms = table.groupby("T")["y"]
        return (arms.var() / arms.size()).sum() - np.diff(arms.std()).item() ** 2 / len(table)

    effect = variance(DATA.groupby("school")[["T", "y"]].mean()) / variance(DATA)
    assert res.design_effect == pytest.approx(effect)
    assert res.icc_rct_yes == pytest.approx((effect - 1) / (len(DATA) / 35 - 1))


def test_the_difference_of_estimands_allows_for_shared_data():
    table = fit("y ~ T + x", cov_type="CR0").compare_estimands()
    shares = []
    for estimand in ("individual", "cluster"):
        plain = dense.Regression("T + x", DATA, estimand=estimand)
        share = plain.X @ plain.bread @ plain.contrast() * plain.w * plain.e
        shares.append(np.bincount(DATA["school"], share))
        assert table.loc[estimand, "estimate"] == pytest.approx(plain.effect())
    assert table.loc["difference", "std_err"] == pytest.approx(
        np.linalg.norm(shares[0] - shares[1])
    )
    same_size = fit("y ~ T", trials.trial(trials.BIG, sizes=(4, 4))).compare_estimands()
    assert same_size.loc["difference", "pvalue"] == 1


def test_blocks_have_their_own_effects_and_a_test_that_they_agree():
    res = fit("y ~ T*block")
    blocks = res.block_effects()
    assert_allclose(blocks, pd.concat([fit("y ~ T", b).ate for _, b in DATA.groupby("block")]))
    precision = blocks["std_err"] ** -2
    gaps = blocks["estimate"] - np.average(blocks["estimate"], weights=precision)
    assert res.heterogeneity_test().pvalue == pytest.approx(stats.chi2.sf(precision @ gaps**2, 2))
    pairs = fit("y ~ T*block", trials.trial(trials.PAIRS))
    assert pairs.block_effects()["std_err"].isna().all()
    with pytest.raises(crt.DesignError, match="two or more clusters in every arm"):
        pairs.heterogeneity_test()


def test_several_arms_index_every_table_by_arm():
    res = fit("y ~ T*block", trials.trial(trials.THREE_ARMS, sizes=(8, 12)))
    found = [res.subgroups("sex"), res.balance(["x", "z"]), res.cace("d")]
    assert list(found[0].effects.index) == [("f", 1), ("f", 2), ("m", 1), ("m", 2)]
    assert list(found[1].effects.index) == [("x", 1), ("x", 2), ("z", 1), ("z", 2)]
    assert list(found[2].compliance.index) == [1, 2]
    for result in found:
        assert max(map(len, str(result).splitlines())) <= 80
        assert "<table" in result._repr_html_()


def test_the_tests_hold_their_size_and_the_complier_interval_covers():
    """A quick run of the long simulations: 15 misses are expected, give or take 4."""
    rng, misses = np.random.default_rng(0), np.zeros(3)
    for _ in range(300):
        data = extensions.simulate(rng, [[20, 20]] * 2, sizes=(8, 12))
        res = fit("y_received ~ T*block", data)
        low, high = res.cace("received").effects.iloc[0, -2:]
        subgroups, balance = fit("y ~ T*block", data).subgroups("girl"), res.balance(["x", "w"])
        covered = low < extensions.EFFECT < high
        misses += [subgroups.pvalue < 0.05, balance.pvalue < 0.05, not covered]
    assert_allclose(misses, 15, atol=11)


@pytest.mark.parametrize("cov_type", ["design", "CR1", "CR2", "stratified"])
@pytest.mark.parametrize("step", [1, -1])
def test_blocks_without_events_are_not_significant_by_rounding(cov_type, step):
    data = trials.trial([[5, 5]] * 5).assign(y=lambda d: (d["y"] > 7) & (d["block"] > 2))[::step]
    res = fit("y ~ T*block", data, cov_type=cov_type)
    assert (res.block_effects().loc[[1, 2], ["estimate", "std_err"]] == 0).all(axis=None)
    assert np.isnan(res.pvalues["T:block[T.2]"]) or cov_type == "stratified"
    others = fit("y ~ T*block", data[data["block"] > 2], cov_type=cov_type)
    if cov_type in ("design", "CR2"):
        assert res.heterogeneity_test().pvalue == pytest.approx(others.heterogeneity_test().pvalue)


@pytest.mark.parametrize("first", [0, 1])
def test_a_constant_control_arm_has_no_effect_size(first):
    data = DATA.assign(y=DATA["y"].where(DATA["T"] == 1, 0.1)).sort_values("T", ascending=first)
    with pytest.raises(crt.DesignError, match="does not vary in the control arm"):
        fit("y ~ T", data).effect_size()


def test_balance_takes_series_and_refuses_two_of_one_name():
    res = fit("y ~ T*block")
    assert_allclose(res.balance(DATA["x"]).effects, res.balance(["x", "x"]).effects)
    with pytest.raises(crt.DesignError, match="both called 'x'"):
        res.balance([DATA["x"], DATA["x"] ** 2])


def test_a_subgroup_of_clusters_is_not_balanced_within_strata():
    data = crt.datasets.stratified_trial(300, seed=1)
    res = fit("y ~ T", data, block="stratum", cov_type="stratified")
    assert not res.subgroups("sex").notes
    assert "can be far too small" in res.subgroups(data["school"] % 2).notes[0]


def test_intervals_at_another_level():
    res = fit("y ~ T*block")
    for result in (
        res.subgroups("sex", alpha=0.1),
        res.balance("x", alpha=0.1),
        res.cace("d", alpha=0.1),
    ):
        row = result.effects.iloc[0]
        assert_allclose(row.conf_high, row.estimate + stats.t.ppf(0.95, row.df) * row.std_err)
