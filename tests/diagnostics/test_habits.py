"""Regressions as they are typed by habit: each is read as meant, or the user is told."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials

FOUR = trials.trial([[4, 4, 4, 4], [5, 4, 4, 5]], seed=3).eval("a = T % 2").eval("b = T // 2")
THREE = trials.trial(trials.THREE_ARMS, seed=1).assign(
    d1=lambda d: (d["T"] == 1) * 1, d2=lambda d: (d["T"] == 2) * 1
)
TWO = trials.trial([[10, 10], [10, 10], [10, 10]], seed=2).assign(
    girl=lambda d: (d.sex == "f") * 1, province=lambda d: d.block
)
ROUNDS = pd.concat(
    [TWO.assign(post=0, y=TWO.x + TWO.z), TWO.assign(post=1)], ignore_index=True
)  # fmt: skip


def heard(call):
    """Return the result of a call and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [getattr(w.message, "code", None) for w in caught]


def fit(formula, data, **keywords):
    return heard(lambda: crt.wls(formula, data, **{"cluster": "school"} | keywords))[0]


def codes(formula, data, **keywords):
    return heard(lambda: crt.wls(formula, data, **{"cluster": "school"} | keywords))[1]


def ols(formula, data):
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["school"]})


@pytest.mark.parametrize("rest", ["", " + block + x", "*block"])
@pytest.mark.parametrize(
    ("data", "arms", "columns"), [(THREE, "(d1 + d2)", ["d1", "d2"]), (FOUR, "a*b", ["a", "b"])]
)
def test_columns_of_zeros_and_ones_are_one_column_of_arms(data, arms, columns, rest):
    ours, plain = fit(f"y ~ {arms}{rest}", data, treatment=columns), fit(f"y ~ T{rest}", data)
    second = ours.ate.index[1]
    file = io.BytesIO()
    ours.save(file)
    loaded = crt.ClusterResults.load(io.BytesIO(file.getvalue()))
    assert loaded.tidy().equals(ours.tidy())
    assert_allclose(ours.ate, plain.ate)
    assert_allclose(ours.predict(data), plain.fittedvalues)
    for step in (
        lambda res, arm: res.subgroups("sex").effects,
        lambda res, arm: res.balance(["x", "z"]).effects.select_dtypes("number"),
        lambda res, arm: res.randomization_test(199, seed=1, arm=arm).distribution,
        lambda res, arm: res.wild_bootstrap(199, seed=1, arm=arm).distribution,
    ):
        assert_allclose(
            heard(lambda s=step: s(ours, second))[0], heard(lambda s=step: s(plain, 2))[0]
        )


@pytest.mark.parametrize("cov_type", ["design", "design_robust", "CR1", "CR2"])
@pytest.mark.parametrize("rest", [" + x", " + C(block) + x + z"])
def test_a_factorial_without_its_interaction(cov_type, rest):
    formula = f"y ~ a + b{rest}"
    res = fit(formula, FOUR, treatment=["a", "b"], cov_type=cov_type, weights="u")
    assert_allclose(res.params, smf.wls(formula, FOUR, weights=FOUR.u).fit().params)
    assert_allclose(res.ate.estimate, [*res.params[["a", "b"]], res.params[["a", "b"]].sum()])
    assert "effects_add_up" in [note.code for note in res.notes]
    # The same regression, read as one treatment and a covariate.
    other = fit(formula, FOUR, treatment="b", cov_type=cov_type, weights="u")
    if cov_type == "design":
        assert_allclose(res.ate.std_err["b"], other.ate.std_err[1], rtol=0.1)
    else:
        assert_allclose(res.tidy(), other.tidy())
        both = other.t_test("a + b")
        assert_allclose(res.ate.iloc[2, :2], [both.effect.item(), both.sd.item()])
    ours, right = res.wild_bootstrap(199, seed=1, arm="b"), other.wild_bootstrap(199, seed=1)
    assert_allclose(ours.distribution, right.distribution)
    assert_allclose(
        res.arm_means().estimate.iloc[1:] - res.arm_means().estimate.iloc[0], res.ate.estimate
    )
    file = io.BytesIO()
    res.save(file)
    assert crt.ClusterResults.load(io.BytesIO(file.getvalue())).ate.equals(res.ate)
    for step in (
        lambda: res.subgroups("sex"),
        lambda: crt.glm("d ~ a + b", FOUR, cluster="school", treatment=["a", "b"]),
        lambda: fit("y ~ a + b", FOUR, treatment=["a", "b"], estimator="totals"),
    ):
        with pytest.raises(crt.DesignError, match="effects to add up"):
            step()


def test_undeclared_arms_keep_their_rows():
    data = THREE.assign(block=np.where((THREE["T"] != 1) & (THREE.school % 3 == 0), 9, THREE.block))
    res = fit("y ~ d1 + d2 + C(block)", data, cov_type="CR1")
    assert_allclose(res.bse, ols("y ~ d1 + d2 + C(block)", data).bse[res.bse.index])
    assert "undeclared_arms" in heard(lambda: res.randomization_test(99))[1]
    assert (
        "undeclared_arms" in heard(lambda: crt.adjust_pvalues([res], "westfall-young", reps=99))[1]
    )


DOUBTS = [
    ("undeclared_arms", "y ~ d1 + d2", THREE, {}, {"treatment": ["d1", "d2"]}),
    ("undeclared_arms", "y ~ d1 + d2", THREE, {}, {"treatment": "d1"}),
    ("treatment_in_doubt", "y ~ b + treated", FOUR.eval("treated = a"), {}, {"treatment": "b"}),
    ("possible_blocks", "y ~ T + C(pair_id)", TWO.eval("pair_id = block"), {}, {"block": False}),
    ("possible_blocks", "y ~ T + C(strat)", TWO.eval("strat = block"), {}, {"block": "strat"}),
    ("amount_as_arms", "y ~ dose", FOUR.eval("dose = T * 2.5"), {}, {"control": 0}),
    ("coarser_cluster", "y ~ T", TWO, {"cluster": ["school", "sex"]}, {"cluster": "school"}),
    ("average_over_rounds", "y ~ T*post", ROUNDS, {}, {"center": False}),
]  # fmt: skip


@pytest.mark.parametrize(("code", "formula", "data", "typed", "settled"), DOUBTS)
def test_a_doubt_is_a_warning_until_it_is_settled(code, formula, data, typed, settled):
    assert code in codes(formula, data, **typed)
    assert code not in codes(formula, data, **settled)


def test_strata_under_any_name_are_a_warning_where_they_matter():
    assert "possible_blocks" not in codes("y ~ T + C(province)", TWO)
    unsure, sure = (fit("y ~ T + C(province)", TWO, block=block) for block in (None, "province"))
    for step in ("randomization_test", "calibrate"):
        assert "possible_blocks" in heard(lambda s=step: getattr(unsure, s)(50))[1]
        assert "possible_blocks" not in heard(lambda s=step: getattr(sure, s)(50))[1]
    assert "possible_blocks" in heard(lambda: unsure.balance("x"))[1]


def test_a_product_made_by_hand():
    assert "product_by_hand" in codes("y ~ T + girl + both", TWO.eval("both = T * girl"))
    assert "product_by_hand" in codes("y ~ T + girl + both", TWO.eval("both = (1 - T) * girl"))
    assert "product_by_hand" not in codes("y ~ T*girl", TWO)


def test_strata_as_columns_made_by_hand():
    data = TWO.assign(**{f"p{i}": (TWO.school % 5 == i) * 1 for i in range(4)})
    res = fit("y ~ T + p0 + p1 + p2 + p3", data)
    assert "possible_blocks" in heard(lambda: res.randomization_test(50))[1]


@pytest.mark.parametrize("name", ["t_base", "treats_water", "repair", "strategy", "arm_size"])
def test_names_that_raise_no_doubt(name):
    found = codes(f"y ~ T + C({name})", TWO.assign(**{name: TWO.school % 2}))
    assert not {"treatment_in_doubt", "possible_blocks"} & set(found)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.sampled_from("abc"), st.booleans())
def test_effect_at_is_a_sum_of_uncentred_coefficients(x, level, center):
    formula = "y ~ T*(x + g) + C(block)"
    res = fit(formula, TWO, cov_type="CR1", center=center)
    right = ols(formula, TWO)
    weights = pd.Series(0.0, right.params.index)
    weights[["T", "T:x"]] = 1, x
    if level != "a":
        weights[f"T:g[T.{level}]"] = 1
    test = right.t_test(weights.to_numpy())
    found = res.effect_at(x=x, g=level).iloc[0]
    assert_allclose(found[["estimate", "std_err"]], [test.effect.item(), test.sd.item()])


def test_effect_at_averages_over_the_rest():
    res = fit("y ~ T*(x + girl) + block", TWO)
    assert_allclose(res.effect_at(girl=1), res.effect_at(girl=1, x=TWO.x.mean()))
    assert_allclose(res.effect_at(x=TWO.x.mean()), res.ate)
    with pytest.raises(crt.DesignError, match="crossed with the treatment 'z'"):
        res.effect_at(z=1)


def test_a_sum_of_centred_coefficients_warns():
    centred, plain = (fit("y ~ T*girl", TWO, center=center) for center in (True, False))
    assert "centred" in [note.code for note in centred.notes]
    assert heard(lambda: centred.t_test("T + T:girl = 0"))[1] == ["centred_sum"]
    assert heard(lambda: centred.f_test("T = 0, T:girl = 0"))[1] == []
    assert heard(lambda: plain.t_test("T + T:girl = 0"))[1] == []
    assert_allclose(plain.ate, centred.ate)


def test_effects_of_clusters_point_to_the_same_difference_in_differences():
    formula = "y ~ C(school) + post + T:post"
    for typed in (formula, "y ~ T*post + C(school)"):
        for cov_type in ("design", "design_robust", "CR1", "CR2"):
            with pytest.raises(crt.DesignError, match="period="):
                fit(typed, ROUNDS, treatment="T", cov_type=cov_type)
    assert "cluster_effects" in codes("y ~ T*post + C(school)", ROUNDS, cov_type="HC1")
    advised = fit("y ~ T*post + C(school)", ROUNDS, period="post", baseline=0)
    assert_allclose(advised.ate["estimate"], ols(formula, ROUNDS).params["T:post"])


def test_exposure_gives_the_difference_in_rates():
    data = TWO.assign(events=np.random.default_rng(0).poisson(2 * TWO.u))
    totals = data.groupby("T")[["events", "u"]].sum()
    rates = totals["events"] / totals["u"]
    assert_allclose(fit("events ~ T", data, exposure="u").params["T"], rates[1] - rates[0])


def test_a_series_in_the_formula_goes_by_its_index():
    data = TWO.sample(frac=1, random_state=0)
    data.loc[data.index[:5], "y"] = np.nan
    baseline = TWO["x"]  # noqa: F841  (the formula finds it)
    ours = crt.wls("I(y - baseline) ~ T", data, cluster="school", cov_type="CR1")
    assert_allclose(ours.params, fit("I(y - x) ~ T", data).params)


def test_an_expression_across_rows_says_that_rows_were_dropped():
    data = TWO.assign(y=TWO.y.mask(TWO.index % 7 == 0))
    assert "across_rows" in codes("y ~ T + x.rank()", data)
    assert "across_rows" not in codes("y ~ T + x.rank()", TWO) + codes("y ~ T + np.exp(x)", data)
    assert "across_rows" not in codes("y ~ T + center(x)", data)
    assert "across_rows" in [note.code for note in fit("y ~ T + center(x)", data).notes]


def test_pairwise_labels_follow_the_levels():
    data = THREE.assign(arm=THREE["T"].map({0: "control", 1: "aid", 2: "loan"}))
    term, labels = "C(arm, Treatment('control'))", ["A", "C", "L"]
    ours, right = (
        f(f"y ~ {term}", data).t_test_pairwise(term, factor_labels=labels) for f in (fit, ols)
    )
    assert_allclose(ours.result_frame.coef[right.result_frame.index], right.result_frame.coef)


def test_no_prediction_outside_every_category():
    res = fit("y ~ T + pd.cut(x, [-9, 2, 9])", TWO)
    assert list(res.predict(pd.DataFrame({"T": 0, "x": [-10, 1]})).isna()) == [True, False]


@pytest.mark.parametrize(
    ("typed", "ours"),
    [
        ("factor(g)", "C(g)"),
        ("i.g", "C(g)"),
        ("x | g", "C(g)"),
        ("ln(u)", "np.log(u)"),
        ("poly(x, 2)", "I(x**2)"),
        ("x##g", "a*b"),
    ],
)
def test_spellings_of_r_and_stata(typed, ours):
    with pytest.raises(crt.DesignError) as caught:
        fit(f"y ~ T + {typed}", TWO)
    assert ours in str(caught.value)


def test_hajeks_members_are_those_of_its_weighted_regression():
    data = trials.trial(trials.MIXED)
    cells = data.groupby(["block", "T"]).school.transform("nunique")
    weights = data.u * data.groupby("block").school.transform("nunique") / cells
    ours = fit("y ~ T + x", data, block="block", estimator="hajek", weights="u")
    right = smf.wls("y ~ T + x", data, weights=weights).fit()
    for member in ("params", "wresid", "rsquared", "uncentered_tss", "llf"):
        assert_allclose(getattr(ours, member), getattr(right, member))


def test_variable_labels_are_saved():
    data, file = TWO.copy(), io.BytesIO()
    data.attrs["variable_labels"] = {"y": "Test score"}
    fit("y ~ T", data).save(file)
    loaded = crt.ClusterResults.load(io.BytesIO(file.getvalue()))
    assert loaded.model.data.frame.attrs["variable_labels"] == {"y": "Test score"}


def test_lost_rows_without_a_cluster_are_not_overlooked():
    data = TWO.assign(y=TWO.y.mask(TWO.index < 30), school=TWO.school.mask(TWO.index < 20))
    assert "unplaced_rows" in heard(fit("y ~ T", data).attrition)[1]


def test_ids_that_count_past_nine_behind_a_point():
    typed = TWO.assign(school="3." + TWO.school.astype(str))
    typed = typed[(TWO.school % 10 > 0) & (TWO.school < 20)]
    assert "merged_ids" in codes("y ~ T", typed.astype({"school": float}))
    assert "merged_ids" not in codes("y ~ T", typed)
    for step in (0.1, 0.01, 0.37):
        assert "merged_ids" not in codes("y ~ T", TWO.assign(school=(TWO.school - 1) * step))


def test_hajek_drops_a_block_that_lacks_an_arm():
    data, hajek = trials.trial([[2, 2], [1, 1], [2, 0], [1, 2]]), {"estimator": "hajek"}
    assert "dropped_blocks" in codes("y ~ T", data, block="block", **hajek)
    without = fit("y ~ T", data[data.block != 3], block="block", **hajek)
    assert_allclose(fit("y ~ T", data, block="block", **hajek).ate, without.ate)


@pytest.mark.parametrize("labels", [[0, 1, 2], ["control", "aid", "loan"], ["0", "1", "2"]])
def test_an_arm_that_lost_every_outcome_is_named(labels):
    data = THREE.assign(y=THREE.y.mask(THREE["T"] == 1), arm=np.take(labels, THREE["T"]))
    assert "lost_arm" in codes("y ~ arm", data)
    assert "lost_arm" not in codes("y ~ arm", data, subset=data["T"] != 1)
    assert "lost_arm" not in codes("y ~ arm", data.assign(y=THREE.y.mask(THREE.index < 20)))
    with pytest.raises(crt.DesignError, match=f"The arm '?{labels[1]}'? was randomized"):
        fit("y ~ arm", data).attrition()
