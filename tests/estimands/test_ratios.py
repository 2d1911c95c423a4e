"""Arm means and ratios of least-squares fits, against statsmodels and plain formulas."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.trials import BIG, MIXED, ONE_SMALL, PAIRS, THREE_ARMS, TRIPLES, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]


def binary(cells, seed=0):
    data = trial(cells, seed, sizes=(8, 20))
    return data.assign(y=(data["y"] > data["y"].quantile(0.55)) * 1.0)


def fit(right, data, **keywords):
    return crt.wls(f"y ~ {right}", data, **{"cluster": "school", "block": "block", **keywords})


def codes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [warning.message.code for warning in caught]


def link(mean, scale):
    odds = scale == "odds"
    return np.log(mean / (1 - odds * mean)), 1 / (mean * (1 - odds * mean))


def mean_rows(model, data, rows=slice(None)):
    """Each arm's average row of statsmodels' design matrix."""
    info = patsy.dmatrix(model.formula.split("~")[1], data).design_info
    under = (data.assign(T=t).loc[rows] for t in sorted(data["T"].unique()))
    matrices = (np.asarray(patsy.build_design_matrices([info], part)[0]) for part in under)
    return np.array([np.average(x, 0, data["u"].loc[rows]) for x in matrices])


def sandwich(model, data, cov_type):
    if cov_type != "CR0":
        return model.fit(cov_type=cov_type)
    return model.fit(cov_type="cluster", cov_kwds={"groups": data.school, "use_correction": False})


@pytest.mark.parametrize(("scale", "family"), [("risk", "Poisson"), ("odds", "Binomial")])
def test_without_covariates_it_is_the_coefficient_of_a_glm(scale, family):
    data = binary(THREE_ARMS)
    right = sandwich(smf.glm("y ~ C(T)", data, family=getattr(sm.families, family)()), data, "CR0")
    table = fit("C(T)", data, cov_type="CR0").ratio(scale)
    assert_allclose(np.log(table.estimate), right.params[1:], rtol=1e-7)
    assert_allclose(table.std_err, right.bse[1:], rtol=1e-6)
    assert table.attrs["scale"] == scale


@pytest.mark.parametrize("scale", ["risk", "odds"])
@pytest.mark.parametrize("cov_type", ["CR0", "HC1", "nonrobust"])
@pytest.mark.parametrize("right", ["C(T) + x", "C(T) + C(block) + C(T)*x", "C(T)*C(block) + z + g"])
def test_sandwiches_are_the_delta_method(right, cov_type, scale):
    data = binary(THREE_ARMS)
    theirs = sandwich(smf.wls(f"y ~ {right}", data, weights=data.u), data, cov_type)
    rows, covariance = mean_rows(theirs.model, data), theirs.cov_params().to_numpy()
    means = rows @ theirs.params
    value, slope = link(means, scale)
    gradient = slope[1:, None] * rows[1:] - slope[0] * rows[0]
    res = fit(right, data, cov_type=cov_type, weights="u")
    assert_allclose(res.arm_means().estimate, means)
    assert_allclose(res.arm_means().std_err ** 2, np.diag(rows @ covariance @ rows.T))
    assert_allclose(np.log(res.ratio(scale).estimate), value[1:] - value[0])
    assert_allclose(res.ratio(scale).std_err ** 2, np.diag(gradient @ covariance @ gradient.T))


@pytest.mark.parametrize("right", ["a + b + x", "a*b + C(block)"])
def test_a_factorial_is_the_delta_method(right):
    data = binary([[3, 4, 3, 3], [4, 3, 3, 4]]).eval("a = T % 2").eval("b = T // 2")
    theirs = sandwich(smf.ols(f"y ~ {right}", data), data, "CR0")
    under = (data.assign(a=t % 2, b=t // 2) for t in range(4))
    info = patsy.dmatrix(right, data).design_info
    rows = np.array([np.mean(patsy.build_design_matrices([info], d)[0], axis=0) for d in under])
    means = rows @ theirs.params
    gradient = (rows / means[:, None])[1:] - rows[0] / means[0]
    table = fit(right, data, treatment=["a", "b"], cov_type="CR0").ratio()
    assert_allclose(table.estimate, means[1:] / means[0])
    assert_allclose(table.std_err, theirs.t_test(gradient).sd)


@pytest.mark.parametrize(
    "keywords", [{"cov_type": "CR2"}, {"cov_type": "design_robust"}, {"estimator": "hajek"}]
)
def test_satterthwaite_degrees_of_freedom_are_those_of_the_contrast(keywords):
    res = fit("T", binary(MIXED), **keywords)
    control, treated = res.arm_means().estimate
    test = res.t_test([1 / treated - 1 / control, 1 / treated])
    assert_allclose(res.ratio().std_err, test.sd.item())
    assert_allclose(res.ratio().df, test.df_denom)


DESIGNS = [
    ("T", BIG, {}),
    ("T*block", BIG, {"cov_type": "design_fp", "estimand": "cluster"}),
    ("T*block", BIG, {"cov_type": "design_sp", "estimand": "block"}),
    ("T*block", MIXED, {"weights": "u"}),
    ("T*block", PAIRS, {"cluster_size": "N"}),
    ("C(T)*block", TRIPLES, {"estimator": "means"}),
    ("T", PAIRS, {"cov_type": "matched_pair"}),
    ("C(T)", TRIPLES, {"cov_type": "matched_pair"}),
    ("T", PAIRS, {"cov_type": "pcve"}),
    ("T + block", PAIRS, {"cov_type": "pcve"}),
    ("T", PAIRS, {"estimator": "pair_adjusted"}),
    ("T", BIG, {"cov_type": "stratified"}),
    ("C(T)*block", THREE_ARMS, {"cov_type": "stratified"}),
    ("T*block", MIXED, {"cov_type": "CR2"}),
    ("T", BIG, {"cov_type": "design_robust", "weights": "u"}),
    ("C(T)*block", THREE_ARMS, {"cov_type": "design_robust", "cov_kwds": {"icc": 0.1}}),
    ("T*block", PAIRS, {"cov_type": "design_robust"}),
    ("T*block", MIXED, {"cov_type": "design_robust"}),
    ("T*block", [[2, 1]] * 8, {"cov_type": "design_robust"}),
    ("T*block", ONE_SMALL, {"cov_type": "design_robust"}),
    ("T", MIXED, {"estimator": "hajek"}),
    ("C(T)", TRIPLES, {"estimator": "hajek", "estimand": "cluster"}),
]


@pytest.mark.parametrize("scale", ["risk", "odds"])
@pytest.mark.parametrize(("right", "cells", "keywords"), DESIGNS)
def test_the_error_is_that_of_the_effect_on_scaled_outcomes(right, cells, keywords, scale):
    data = binary(cells)
    res = fit(right, data, **keywords)
    means = res.arm_means().estimate.to_numpy()
    slope = link(means, scale)[1]
    scaled = data.assign(y=slope[data["T"]] * (data.y - means[data["T"]]))
    right = fit(right, scaled, **keywords).ate
    assert_allclose(res.ratio(scale).std_err, right.std_err)
    if res.cov_type != "design_robust":  # whose df depend on the contrast; see the test above
        assert_allclose(res.ratio(scale).df, right.df)


OTHERS = [
    ("T + block", BIG, {}),
    ("T + block", PAIRS, {"cov_type": "CR2"}),
    ("T*block", BIG, {"estimator": "totals"}),
    ("T", BIG, {"estimator": "ht"}),
]


@pytest.mark.parametrize(("right", "cells", "keywords"), DESIGNS + OTHERS)
def test_a_ratio_near_one_is_the_difference_over_the_mean(right, cells, keywords):
    data = trial(cells)
    if keywords.get("estimator") in ("ht", "pair_adjusted"):  # which a shift would change
        keywords = keywords | {"estimand": "cluster"}
    effects = np.append(0, fit(f"{right} + x + z", data, **keywords).ate.estimate)
    if right.endswith("*block") and cells != BIG:  # small blocks' variance grows with the effect
        data["y"] -= effects[data["T"]]
    res = fit(f"{right} + x + z", data.assign(y=data.y + 1e6), **keywords)
    means = res.arm_means().estimate.to_numpy()
    assert_allclose(means[1:] - means[0], res.ate.estimate, atol=1e-8)
    assert_allclose(res.ratio().std_err * means[0], res.ate.std_err, rtol=1e-4)
    assert_allclose(res.ratio().df, res.ate.df, rtol=1e-4)


def test_pairs_by_hand():
    data = binary(PAIRS)
    risks = data.groupby(["block", "T"]).y.mean().unstack()
    terms = risks[1] / risks[1].mean() - risks[0] / risks[0].mean()
    res = fit("T*block", data, estimand="cluster")
    log, error = np.log(risks[1].mean() / risks[0].mean()), terms.sem()
    row = res.ratio(alpha=0.1).loc[1]
    assert_allclose(row[FIGURES], [np.exp(log), error, 8])
    assert_allclose(row[["conf_low", "conf_high"]], np.exp(log + 1.859548 * error * np.r_[-1, 1]))
    assert_allclose(row.statistic, log / error)
    assert res.arm_means().std_err.isna().all()
    sampled = res.get_robustcov_results("design_sp").arm_means()
    assert_allclose(sampled[FIGURES], np.column_stack([risks.mean(), risks.sem(), [8, 8]]))


@pytest.mark.parametrize("right", ["T + x", "T*x"])
def test_hajek_means_are_average_predictions(right):
    data = binary(MIXED)
    block, cell = (data.groupby(by).school.transform("nunique") for by in ("block", ["block", "T"]))
    theirs = smf.wls(f"y ~ {right}", data, weights=data.u * block / cell).fit()
    means = mean_rows(theirs.model, data) @ theirs.params
    res = fit(right, data, estimator="hajek", weights="u")
    assert_allclose(res.arm_means().estimate, means)
    assert_allclose(res.ratio().estimate, means[1] / means[0])


def test_with_a_row_for_each_cluster_design_robust_is_hc2():
    data = binary(BIG).groupby(["school", "block", "T"], as_index=False)[["y", "x"]].mean()
    theirs = smf.ols("y ~ T + C(block) + x", data).fit(cov_type="HC2")
    rows = mean_rows(theirs.model, data.assign(u=1))
    gradient = np.diff(rows / (rows @ theirs.params)[:, None], axis=0)
    res = fit("T + block + x", data, cov_type="design_robust")
    assert_allclose(res.ratio().std_err, theirs.t_test(gradient).sd.item())


def test_pair_adjusted_means_follow_the_paper():
    data = binary(PAIRS)
    schools = data.groupby(["block", "T"]).agg(y=("y", "sum"), x=("x", "mean"), n=("y", "size"))
    gaps = schools.xs(1, level="T") - schools.xs(0, level="T")
    net = schools.y - np.polyfit(gaps.x, gaps.y, 1)[0] * (schools.x - schools.x.mean())
    right = net.groupby("T").sum() / schools.n.groupby("T").sum()
    assert_allclose(fit("T + x", data, estimator="pair_adjusted").arm_means().estimate, right)


def test_strata_adjusted_means_follow_the_paper():
    data = binary([[8, 9], [10, 8]])
    schools = data.groupby("school").agg(
        y=("y", "sum"), z=("z", "first"), n=("y", "size"), T=("T", "first"), b=("block", "first")
    )
    totals = np.zeros(2)
    for (block, arm), cell in schools.groupby(["b", "T"]):
        line = np.polyfit(cell.z, cell.y, 1)
        totals[arm] += np.polyval(line, schools.z[schools.b == block]).sum()
    means = totals / schools.n.sum()
    res = fit("T + z", data, estimator="strata_adjusted")
    assert_allclose(res.arm_means().estimate, means)
    scaled = fit("T + z", data.assign(y=data.y / means[data["T"]]), estimator="strata_adjusted")
    assert_allclose(res.ratio().std_err, scaled.ate.std_err)


def test_a_type_of_ones_own(monkeypatch):
    class Doubled(crt.CovarianceType):
        def covariance(self, fit, contrasts):
            share = fit.influence(contrasts)
            return 4 * share @ share.swapaxes(1, 2)

    monkeypatch.setitem(crt.covariance._registry.COV_TYPES, "doubled", Doubled)
    own, plain = (fit("T*block + x", binary(BIG), cov_type=name) for name in ("doubled", "CR0"))
    assert_allclose(own.ratio().std_err, 2 * plain.ratio().std_err)
    assert_allclose(own.arm_means().std_err, 2 * plain.arm_means().std_err)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.sampled_from(["T", "T + block", "T*block"]))
def test_units_and_the_choice_of_control_do_not_matter(seed, unit, right):
    data = binary(MIXED, seed)
    res = fit(f"{right} + x", data)
    assert_allclose(
        fit(f"{right} + x", data.assign(y=unit * data.y)).ratio(), res.ratio(), atol=1e-9
    )
    for other in (data.assign(T=1 - data["T"]), data.assign(y=1 - data.y)):
        turned = fit(f"{right} + x", other).ratio("odds")
        assert_allclose(
            turned.assign(estimate=1 / turned.estimate)[FIGURES], res.ratio("odds")[FIGURES]
        )


@pytest.mark.parametrize(
    ("change", "scale", "message"),
    [
        (lambda d: d.y * d["T"], "risk", "no events of 'y' in the arm 0.*difference"),
        (lambda d: np.maximum(d.y, d["T"]), "odds", "no non-events of 'y' in the arm 1"),
        (lambda d: d.y * 2, "odds", "between 0 and 1"),
        (lambda d: d.y - 5, "risk", "positive means"),
        (lambda d: d.y, "hazard", "Unknown scale"),
    ],
)
def test_refusals(change, scale, message):
    with pytest.raises(crt.DesignError, match=message):
        fit("T + x", binary(BIG).assign(y=change)).ratio(scale)


def test_warnings():
    data = binary(BIG)
    two_schools = data.school.isin(data.school[(data["T"] == 1) & (data.y == 1)].unique()[:2])
    for outcome, expected in [
        (data.y, []),
        (data.y + 1, ["coded_outcome"]),
        (data.y - 0.01, ["negative_outcome"]),
        (data.y * (two_schools | (data["T"] == 0)), ["few_events"]),
    ]:
        res = fit("T*block", data.assign(y=outcome))
        assert codes(lambda res=res: res.ratio()) == expected


def test_satterthwaite_types_need_fewer_clusters_with_events():
    res = fit("T", binary([[3, 3]], seed=1).assign(y=lambda d: d.u), estimand="cluster")
    assert codes(res.ratio) == ["few_events"]
    assert codes(res.get_robustcov_results("design_robust").ratio) == []


def test_subgroups_are_one_regression():
    data = binary(BIG)
    theirs = sandwich(smf.wls("y ~ T*sex + x", data, weights=data.u), data, "CR0")
    logs, gradients = [], []
    for sex in "fm":
        rows = mean_rows(theirs.model, data, data.sex == sex)
        means = rows @ theirs.params
        logs.append(np.log(means[1] / means[0]))
        gradients.append(rows[1] / means[1] - rows[0] / means[0])
    covariance = np.array(gradients) @ theirs.cov_params().to_numpy() @ np.array(gradients).T
    found = fit("T + x", data, cov_type="CR0", weights="u").subgroups("sex", scale="risk")
    table = found.effects
    assert_allclose(table.estimate, np.exp(logs))
    assert_allclose(table.std_err**2, np.diag(covariance))
    statistic = np.diff(logs) ** 2 / ([1, -1] @ covariance @ [1, -1])
    assert_allclose(found.statistic, statistic)


def test_a_subgroup_without_events_is_left_blank():
    data = binary(PAIRS)
    data.loc[(data.sex == "m") & (data["T"] == 1), "y"] = 0
    res = fit("T*block", data)
    assert "no_events" in codes(lambda: res.subgroups("sex", scale="risk"))
    table = res.subgroups("sex", scale="risk").effects
    assert table.loc["m"].isna().all()
    alone = fit("T*block", data, subset=data.sex == "f").ratio()
    pd.testing.assert_series_equal(table.loc["f"], alone.loc[1], check_names=False)
