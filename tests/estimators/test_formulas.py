"""Every estimator and covariance type against the plain versions in tests/dense.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense, trials
from tests.cases import every_pair

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

WEIGHTINGS = [
    {},
    {"weights": "u"},
    {"estimand": "cluster"},
    {"estimand": "block", "weights": "u"},
    {"cluster_size": "N", "weights": "u"},
]
MODELS = ["T", "T + block", "T*block"]
COVARIATES = ["", " + x + z", " + T*x + z", " + T*z + g"]


def fit(right, data, **options):
    return crt.wls(f"y ~ {right}", data, cluster="school", block="block", **options)


def check(result, plain, variance, df=np.inf, arm=1):
    expected = [plain.effect(arm), np.sqrt(variance), df]
    row = result.ate.loc[arm]
    assert_allclose([row["estimate"], row["std_err"], row["df"]], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("terms", "model", "cells"),
    every_pair(
        list(zip([*COVARIATES, " + x"], WEIGHTINGS, strict=True)),
        MODELS,
        [trials.BIG, trials.THREE_ARMS],
    ),
)
def test_rows(terms, model, cells):
    covariates, weighting = terms
    data, arm = trials.trial(cells), len(cells[0]) - 1
    plain = dense.Regression(model + covariates, data, **weighting)
    res, c = fit(model + covariates, data, **weighting), plain.contrast(arm)
    other, (n, k) = res.get_robustcov_results, plain.X.shape

    check(res, plain, *plain.design_variance(arm), arm)
    check(other(r2_adjust=False), plain, *plain.design_variance(arm, r2_adjust=False), arm)
    check(other("design_fp"), plain, *plain.design_variance(arm, finite=True), arm)
    if model != "T + block" or arm == 1:
        check(other(shares="count"), plain, *plain.design_variance(arm, shares="count"), arm)
    for kind in range(4):
        df = plain.wishart_df(kind, c) if kind > 1 else plain.m - 1
        check(other(f"CR{kind}"), plain, c @ plain.sandwich(kind) @ c, df, arm)
        check(other(f"HC{kind}"), plain, c @ plain.sandwich(kind, None) @ c, n - k, arm)
    check(
        other("nonrobust"), plain, plain.w @ plain.e**2 / (n - k) * c @ plain.bread @ c, n - k, arm
    )
    if model != "T*block":
        check(other("pcve"), plain, c @ plain.sandwich(0, "block") @ c, arm=arm)
    if model != "T + block":
        check(other("stratified"), plain, plain.stratified_variance(arm), arm=arm)


@pytest.mark.parametrize(
    ("estimator", "right", "weighting"),
    every_pair(["means", "totals", "ht"], ["T*x", "T + block + x", "T*block + z"], WEIGHTINGS[::2]),
)
def test_cluster_level_estimators(estimator, right, weighting):
    data = trials.trial(trials.BIG, seed=1)
    plain = dense.Regression(right, data, estimator, **weighting)
    res, c = fit(right, data, estimator=estimator, **weighting), plain.contrast()
    check(res, plain, *plain.design_variance())
    check(
        res.get_robustcov_results("CR2"), plain, c @ plain.sandwich(2) @ c, plain.wishart_df(2, c)
    )
    check(res.get_robustcov_results("HC1"), plain, c @ plain.sandwich(1) @ c, plain.m - len(c))
    assert res.nobs == plain.m
    assert_allclose(res.resid, plain.e, atol=1e-9)


@pytest.mark.parametrize(
    "cells",
    [trials.PAIRS, trials.MIXED, trials.ONE_SMALL, [[3, 1, 3], [4, 3, 1], [3, 3, 3], [2, 1, 2]]],
    ids=["pairs", "mixed", "one small", "small in one arm"],
)
@pytest.mark.parametrize("covariates", ["", " + x", " + T*x"])
@pytest.mark.parametrize("cov_type", ["design", "design_fp"])
def test_small_blocks(cells, covariates, cov_type):
    data = trials.trial(cells, seed=2)
    plain = dense.Regression("T*block" + covariates, data, weights="u")
    res = fit("T*block" + covariates, data, weights="u", cov_type=cov_type)
    for arm in res.ate.index:
        check(res, plain, *plain.design_variance(arm, finite=cov_type == "design_fp"), arm)


def test_sampled_blocks():
    data = trials.trial([[2, 2], [1, 3], [2, 1], [3, 3], [1, 1], [2, 2], [2, 3]], seed=3)
    plain = dense.Regression("T*block + x + z", data)
    res = fit("T*block + x + z", data, cov_type="design_sp")
    check(res, plain, *plain.superpopulation_variance())
    check(res.get_robustcov_results(parameter="UATE"), plain, *plain.superpopulation_variance())
    with_covariates = res.get_robustcov_results(block_covariates=True)
    check(with_covariates, plain, *plain.superpopulation_variance(covariates=["x", "z"]))
    check(res.get_robustcov_results(parameter="CATE"), plain, *plain.design_variance())


@pytest.mark.parametrize(("given", "v"), [(None, 1), ("all", 2), (0, 0), (3, 3)])
def test_df_covariates(given, v):
    data = trials.trial(trials.BIG)
    plain = dense.Regression("T*block + x + z", data)
    plain.v = v
    check(
        fit("T*block + x + z", data, cov_kwds={"df_covariates": given}),
        plain,
        *plain.design_variance(),
    )


@pytest.mark.parametrize(
    "cells",
    [trials.PAIRS, [[1, 1]] * 8, [[1, 1]] * 6 + [[2, 1]], trials.TRIPLES, [[2, 1, 1]] * 5],
    ids=["odd", "even", "a triple", "tuples", "unequal tuples"],
)
@pytest.mark.parametrize("right", ["T", "T*x"])
def test_matched_pair(cells, right):
    data = trials.trial(cells, seed=4)
    plain, res = dense.Regression(right, data), fit(right, data, cov_type="matched_pair")
    for arm in res.ate.index:
        check(res, plain, plain.matched_pair_variance(arm), arm=arm)
    assert (res.get_robustcov_results(use_t=True).ate["df"] == len(cells) - 1).all()


def test_neighbouring_pairs_follow_natural_order_or_match_on():
    data = trials.trial([[1, 1]] * 12, seed=5)
    plain = dense.Regression("T", data)
    named = data.assign(block="P" + data["block"].astype(str))
    check(fit("T", named, cov_type="matched_pair"), plain, plain.matched_pair_variance())
    # On one variable, the best matching pairs neighbours in sorted order.
    order = data.groupby("school").first().groupby("block")["z"].mean().sort_values().index
    res = fit("T", data, cov_type="matched_pair", cov_kwds={"match_on": ["z"]})
    check(res, plain, plain.matched_pair_variance(order=order))
    assert "matched on 'z'" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("estimand", ["individual", "cluster"])
def test_stratified_options(estimand):
    data = trials.trial(trials.BIG, seed=6)
    plain = dense.Regression("T + x", data, estimand=estimand)
    res = fit("T + x", data, cov_type="stratified", estimand=estimand)
    each = {1: 0.1, 2: 0.0, 3: 0.2}
    for given, tau, pi in [(0.1, 0.1, None), (each, each, 0.45), ("bernoulli", 0.24, 0.4)]:
        other = res.get_robustcov_results(tau=given, pi=pi)
        check(other, plain, plain.stratified_variance(tau=tau, pi=pi))
    assert res.get_robustcov_results(use_t=True).ate["df"].item() == plain.m - 6


@pytest.mark.parametrize("covariates", [["x"], ["x", "z"]])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_adjusted_estimators(covariates, weighting):
    right = " + ".join(["T", *covariates])
    data = trials.trial(trials.PAIRS, seed=7)
    res = fit(right, data, estimator="pair_adjusted", **weighting)
    assert (res.cov_type, list(res.params.index)) == ("matched_pair", ["T"])
    assert_allclose(
        [res.params["T"], res.bse["T"] ** 2], dense.pair_adjusted(data, covariates, **weighting)
    )

    data = trials.trial(trials.THREE_ARMS, seed=7)
    res = fit(right, data, estimator="strata_adjusted", **weighting)
    assert (res.cov_type, list(res.params.index)) == ("stratified", ["T[T.1]", "T[T.2]"])
    expected = [dense.strata_adjusted(data, covariates, arm, **weighting) for arm in (1, 2)]
    assert_allclose(np.column_stack([res.params, res.bse**2]), expected)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("right", ["T*block + x + g", "T + block + x + g"])
def test_every_coefficient_and_joint_test_under_bias_reduction(kind, right):
    data = trials.trial(trials.BIG, seed=8)
    plain = dense.Regression(right, data, weights="u")
    res = fit(right, data, weights="u", cov_type=f"CR{kind}")
    names = [name.replace("T[T.1]", "T") for name in plain.design.design_info.column_names]
    rows = dict(zip(names, np.eye(len(names)), strict=True)) | {"T": plain.contrast()}
    contrasts, matrix = np.array([rows[name] for name in res.params.index]), plain.sandwich(kind)
    assert_allclose(res.cov_params(), contrasts @ matrix @ contrasts.T, rtol=1e-7, atol=1e-12)
    assert_allclose(res.tidy()["df"], [plain.wishart_df(kind, c) for c in contrasts])

    tested = ["T", "block[T.2]", "g[T.b]", "x"]
    c = np.array([rows[name] for name in tested])
    nu, estimate = plain.wishart_df(kind, c), c @ plain.coef
    statistic = estimate @ np.linalg.solve(c @ matrix @ c.T, estimate) * (nu - 3) / (4 * nu)
    test = res.f_test(", ".join(tested))
    assert_allclose([test.fvalue, test.df_denom], [statistic, nu - 3])


def test_bias_reduction_with_a_cluster_that_has_its_own_coefficient():
    data = trials.trial(trials.MIXED, seed=9)
    plain = dense.Regression("T*block + x", data)
    for kind in (2, 3):
        res, c = fit("T*block + x", data, cov_type=f"CR{kind}"), plain.contrast()
        check(res, plain, c @ plain.sandwich(kind) @ c, plain.wishart_df(kind, c))


def test_simple_case_is_welch():
    from scipy import stats

    data = trials.trial([[8, 13]], sizes=(1, 1))
    welch = stats.ttest_ind(data["y"][data["T"] == 1], data["y"][data["T"] == 0], equal_var=False)
    for cov_type in ("design", "CR2", "HC2"):
        assert crt.wls("y ~ T", data, cov_type=cov_type).tvalues["T"] == pytest.approx(
            welch.statistic
        )


@pytest.mark.parametrize("cells", [trials.BIG, trials.THREE_ARMS, trials.MIXED])
@pytest.mark.parametrize("cov_type", ["design", "design_fp", "CR1", "CR2"])
def test_matrix_agrees_with_the_effects_and_is_positive(cells, cov_type):
    data = trials.trial(cells, seed=10)
    res = fit("0 + block + T:block + x", data, cov_type=cov_type)
    table, effects = res.tidy().filter(like=":", axis=0), res.block_effects()
    columns = ["estimate", "std_err", "pvalue"]
    assert_allclose(np.sort(table[columns], axis=0), np.sort(effects[columns], axis=0))

    res = fit("T*block + x", data, cov_type=cov_type)
    matrix, known = res.cov_params().to_numpy(), res.bse.notna().to_numpy()
    assert_allclose(np.sqrt(np.diag(matrix)), res.bse)
    assert np.array_equal(matrix, matrix.T, equal_nan=True)
    assert np.linalg.eigvalsh(matrix[np.ix_(known, known)]).min() > -1e-12
    assert known.all() == (cells != trials.MIXED)
    if cells == trials.BIG:  # the first block's effect, from the centred coefficients
        share = data["block"].value_counts(normalize=True)
        first = res.t_test(f"T - {share[2]}*T:block[T.2] - {share[3]}*T:block[T.3]")
        assert_allclose([first.effect.item(), first.sd.item()], effects.iloc[0, :2])


def test_block_effects_are_each_block_alone():
    data = trials.trial(trials.BIG, seed=11)
    res = fit("T*block", data)
    alone = np.vstack(
        [crt.wls("y ~ T", part, cluster="school").ate for _, part in data.groupby("block")]
    )
    assert_allclose(res.block_effects(), alone)
    beta, precision = alone[:, 0], alone[:, 1] ** -2
    test = res.heterogeneity_test()
    assert test.statistic == pytest.approx(
        precision @ (beta - np.average(beta, weights=precision)) ** 2
    )
    assert (test.distribution, test.df_denom) == ("chi2", 2)


@pytest.mark.parametrize("estimator", ["wls", "means", "totals", "ht"])
def test_block_effects_pool_to_the_average_effect(estimator):
    data = trials.trial(trials.BIG, seed=12)
    res = fit("T*block + T*x", data, estimator=estimator)
    share = data["block"].value_counts(normalize=True).sort_index()
    assert share @ res.block_effects()["estimate"] == pytest.approx(res.params["T"])


def test_one_pairs_own_effect_has_no_standard_error():
    res = fit("T*block + x", trials.trial(trials.PAIRS))
    assert list(res.bse.dropna().index) == ["T", "x"]
    assert res.block_effects()["std_err"].isna().all()
    assert res.block_effects()["estimate"].notna().all()


def test_design_slopes_come_from_the_cluster_sandwich():
    data = trials.trial(trials.BIG)
    res = fit("T*block + x + z", data)
    plain = dense.Regression("T*block + x + z", data)
    assert_allclose(res.cov_params(column=["x", "z"]), plain.sandwich(0)[-2:, -2:])


@pytest.mark.parametrize("cov_type", ["design", "CR2", "HC2", "stratified", "nonrobust"])
def test_sparse_and_dense_bookkeeping_agree(cov_type, monkeypatch):
    data = trials.trial(trials.THREE_ARMS)

    def figures():
        res = fit("T*block + T*x", data, cov_type=cov_type)
        tested = res.f_test("T[T.1] = 0, block[T.2] = 0")
        return [res.tidy(), res.cov_params(), res.block_effects(), res.model.exog, tested.pvalue]

    expected = figures()
    monkeypatch.setattr("clusterrct.numerics._sparse.DENSE_BLOCKS", 0)
    for found, wanted in zip(figures(), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-12)
