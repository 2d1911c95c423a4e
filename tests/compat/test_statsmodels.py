"""The results look and behave like statsmodels', and table makers accept them."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.regression.linear_model import RegressionResults

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


@pytest.fixture(scope="module")
def data():
    data = trials.trial(trials.THREE_ARMS, sizes=(5, 12))
    data["arm"] = data["T"].map({0: "control", 1: "books", 2: "cash"})
    data["T"] = (data["T"] > 0).astype(int)
    return data.assign(
        block=data["block"] * 2 + data["school"] % 2, **{"test score": data["x"] ** 3}
    )


def halved(values):
    return values / 2


FORMULAS = [
    "T",
    "T + C(block) + x",
    "T*C(block) + x + z",
    "C(block)*T + g",
    "T*(C(block) + x)",
    "T*x + T*g + C(block)",
    "T + T:x",
    "T*C(block) + C(block):x",
    "T*C(block)*x",
    "0 + C(block) + T:C(block) + x",
    "0 + C(block) + T + x",
    "0 + C(T)*x",
    "0 + C(T):C(block)",
    "C(T) + C(T):C(block) + C(T):x",
    "T*C(block, Sum) + C(g, Helmert)",
    "T*C(block, Treatment(4)) + C(g, levels=['c', 'a', 'b'])",
    "C(arm, Treatment('control'))*C(block) + x:g",
    "C(arm, Treatment('control'))*bs(x, df=4) + np.log(u)",
    "T + cr(x, df=3, constraints='center') + C(block)",
    "T + standardize(x) + I(x**2) + Q('test score'):sex + halved(z) + I(x > 2)",
]
SHARED_MEMBERS = [
    "fittedvalues", "resid", "wresid", "resid_pearson", "rsquared", "rsquared_adj", "nobs",
    "df_model", "df_resid", "ssr", "ess", "scale", "llf", "aic", "bic", "centered_tss",
    "uncentered_tss", "mse_model", "mse_total",
]  # fmt: skip


@pytest.mark.parametrize("right", FORMULAS)
def test_equal_to_statsmodels_but_for_the_treatment(data, right):
    ours = crt.wls(f"y ~ {right}", data, cluster="school", weights="u", cov_type="CR1")
    theirs = smf.wls(f"y ~ {right}", data, weights=data["u"]).fit(
        cov_type="cluster", cov_kwds={"groups": data["school"]}
    )
    assert list(ours.params.index) == list(theirs.params.index)
    same = [n for n in ours.params.index if ":" in n or not n.startswith(("T", "C(T)", "C(arm"))]
    assert_allclose(ours.params[same], theirs.params[same], rtol=1e-7, atol=1e-9)
    assert_allclose(ours.bse[same], theirs.bse[same], rtol=1e-6)
    for name in SHARED_MEMBERS:
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-8, err_msg=name
        )
    assert_allclose(ours.model.exog @ ours.params, theirs.fittedvalues, rtol=1e-7)

    new = data.head(7).assign(x=lambda d: d["x"] / 2 + 1)
    pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new))
    assert_allclose(ours.get_prediction(new).se_mean, theirs.get_prediction(new).se_mean, rtol=1e-6)

    name, pair = ("arm", ("cash", "control")) if "arm" in right else ("T", (1, 0))
    treated, control = (theirs.predict(data.assign(**{name: value})) for value in pair)
    assert ours.ate.loc[pair[0], "estimate"] == pytest.approx(
        np.average(treated - control, weights=data["u"])
    )


def test_a_bare_block_is_named_as_written(data):
    res = crt.wls("y ~ T*block", data, cluster="school")
    assert list(res.params.index[[1, 4, 5]]) == ["block[T.3]", "T", "T:block[T.3]"]
    assert res.params["T"] == res.ate.loc[1, "estimate"]
    assert res.bse["T"] == pytest.approx(res.ate.loc[1, "std_err"])


def test_two_steps_and_habit(data):
    one = crt.wls("y ~ T*block", data, cluster="school", cov_type="CR2")
    two = crt.ClusterWLS.from_formula("y ~ T*block", data, cluster="school").fit(cov_type="CR2")
    habit = crt.wls("y ~ T*block", data, cluster="school").fit(cov_type="CR2")
    assert isinstance(one, RegressionResults)
    assert one.fit() is one
    assert one.ate.equals(two.ate)
    assert one.ate.equals(habit.ate)
    assert [one.get_robustcov_results(name).cov_type for name in ("CR", "cluster", "cr1")] == [
        "CR1"
    ] * 3
    assert one.cov_type == "CR2"


@pytest.mark.parametrize("cov_type", ["design", "CR1", "CR2", "stratified"])
def test_every_test_uses_the_tables_degrees_of_freedom(data, cov_type):
    res = crt.wls("y ~ T*block + x", data, cluster="school", cov_type=cov_type)
    table = res.tidy(alpha=0.1)
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), table["df"]))
    assert_allclose(res.conf_int(0.1), table[["conf_low", "conf_high"]])
    every = res.t_test(np.eye(len(table)))
    assert_allclose(every.pvalue, res.pvalues)
    assert_allclose(every.conf_int(0.1), res.conf_int(0.1))
    assert len(every.summary_frame()) == len(table)
    for name in ("T", "x", "block[T.3]"):
        for test in (res.t_test, res.f_test, res.wald_test):
            assert np.ndim(test(name).pvalue) == 0
            assert test(f"{name} = 0").pvalue == pytest.approx(res.pvalues[name])
    terms = res.wald_test_terms().table
    assert terms.loc["T", "pvalue"] == pytest.approx(res.pvalues["T"])
    assert terms.loc["T:block", "df_constraint"] == 3
    assert res.f_test("T, 2*T").pvalue == pytest.approx(res.pvalues["T"])
    assert res.t_test("T = 0.2").tvalue == pytest.approx((res.params["T"] - 0.2) / res.bse["T"])

    row = data.head(1)
    prediction = res.get_prediction(row).summary_frame()
    test = res.t_test(res.model.exog[:1]) if cov_type.startswith("CR") else None
    assert prediction["mean"].item() == pytest.approx(res.fittedvalues.iloc[0])
    if test:
        assert_allclose(prediction[["mean_ci_lower", "mean_ci_upper"]], test.conf_int())


def test_overall_f_as_in_statsmodels(data):
    for right in ("T + x + C(block)", "0 + C(block) + T + x"):
        ours = crt.wls(f"y ~ {right}", data, cov_type="nonrobust")
        theirs = smf.ols(f"y ~ {right}", data).fit()
        assert_allclose([ours.f_pvalue, ours.fvalue], [theirs.f_pvalue, theirs.fvalue])
        assert_allclose(ours.HC3_se, theirs.HC3_se)
        assert_allclose(ours.condition_number, theirs.condition_number)


def test_arms_can_be_compared(data):
    res = crt.wls("y ~ arm*block", data, cluster="school")
    direct = crt.wls("y ~ arm*block", data, cluster="school", control="books").ate.loc["cash"]
    row = res.t_test_pairwise("arm").result_frame.loc["cash-books"]
    test = res.t_test("arm[T.cash] = arm[T.books]")
    assert_allclose([row["coef"], row["std err"]], [test.effect.item(), test.sd.item()])
    assert row["coef"] == pytest.approx(direct["estimate"])


ARGUMENTS = {
    "t_test": ["T"], "f_test": ["T"], "wald_test": ["T"], "t_test_pairwise": ["T"],
    "compare_f_test": [None], "compare_lm_test": [None], "compare_lr_test": [None],
    "info_criteria": ["aic"], "initialize": [None, None], "get_robustcov_results": ["CR2"],
}  # fmt: skip
REFUSED = {
    "compare_f_test",
    "compare_lm_test",
    "compare_lr_test",
    "initialize",
    "normalized_cov_params",
}
REFUSED |= {name for i in range(4) for name in (f"HC{i}_se", f"cov_HC{i}")}


def walk(res):
    """Use every inherited public member, and return the names of those that refuse."""
    refused = set()
    for name in dir(RegressionResults):
        if name.startswith("_") or name in ("save", "load", "remove_data"):
            continue
        try:
            member = getattr(res, name)
            answer = member(*ARGUMENTS.get(name, [])) if inspect.ismethod(member) else member
            assert str(answer)
        except crt.DesignError as error:
            assert len(str(error)) > 30
            refused.add(name)
    return refused


@pytest.mark.parametrize("cov_type", ["design", "CR2", "stratified"])
def test_every_inherited_member_answers_or_gives_the_reason(data, cov_type):
    res = crt.wls("y ~ T*block + x", data, cluster="school", cov_type=cov_type)
    assert walk(res) == REFUSED
    res.remove_data()
    assert {"resid", "fittedvalues"} < walk(res) - {"params", "summary", "rsquared"}


def test_members_of_an_estimator_that_is_no_regression(data):
    res = crt.wls(
        "y ~ T + z", data, cluster="school", block=data["block"] // 2, estimator="strata_adjusted"
    )
    refused = walk(res)
    assert {"resid", "rsquared", "predict"} < refused
    assert not refused & {"params", "bse", "conf_int", "t_test", "f_test", "summary", "nobs"}


def test_table_makers_print_our_standard_errors(data):
    from maketables import ETable
    from stargazer.stargazer import Stargazer

    pairs = trials.trial(trials.PAIRS)
    fits = [
        crt.wls("y ~ T*block + x", data, cluster="school"),
        crt.wls("y ~ T + block + x", data, cluster="school", cov_type="CR2"),
        crt.wls("y ~ T*block", pairs, cluster="school"),
        crt.wls("y ~ T + x", pairs, cluster="school", block="block", estimator="pair_adjusted"),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", crt.DesignWarning)
        tables = [
            summary_col(fits, float_format="%.3f").as_text(),
            Stargazer(fits).render_html(),
            Stargazer(fits).render_latex(),
            ETable(fits).make(type="tex"),
        ]
    for table in tables:
        for res in fits:
            assert f"({res.bse['T']:.3f})" in table
    logit = crt.glm("d ~ T + x", data, cluster="school")
    for table in (ETable([logit]).make(type="tex"), summary_col([logit], "%.3f").as_text()):
        assert f"({logit.bse['T']:.3f})" in table


def test_results_hand_out_copies(data):
    res = crt.wls("y ~ T + x", data, cluster="school")
    before = res.tidy()
    for table in (res.params, res.bse, res.ate, res.resid, res.cov_params()):
        table.iloc[:] = 0.0
        table.index.name = "changed"
    pd.testing.assert_frame_equal(res.tidy(), before)
    assert res.ate.iloc[0, 0] == before.loc["T", "estimate"]


def test_prediction_for_new_data(data):
    res = crt.wls("y ~ T*block + x + g", data, cluster="school")
    new = data.head(3).assign(x=[1.0, np.nan, 2.0])
    assert res.predict(new).isna().tolist() == [False, True, False]
    assert res.predict(new.iloc[0]).item() == pytest.approx(res.predict(new).iloc[0])
    assert_allclose(res.predict(res.model.exog, transform=False), res.predict())
    with pytest.raises(crt.DesignError, match="Cannot predict for 99 in 'block'"):
        res.predict(new.assign(block=99))


def test_one_block_and_slips_of_the_hand(data):
    res = crt.wls("y ~ T*block + x", data.assign(block=1), cluster="school")
    assert list(res.wald_test_terms().table.index) == ["Intercept", "T", "x"]
    for slip, message in [
        (lambda: res.wald_test_terms(combine_terms=["z"]), "Unknown term 'z'"),
        (lambda: res.get_prediction(data.assign(x=np.nan)), "no row to predict"),
        (lambda: res.cov_params(r_matrix=[1, 2]), "each of the 3 coefficients"),
        (lambda: res.conf_int(cols=[20]), "Unknown coefficient 20"),
        (lambda: res.balance(None), "one or more baseline columns"),
    ]:
        with pytest.raises(crt.DesignError, match=message):
            slip()
