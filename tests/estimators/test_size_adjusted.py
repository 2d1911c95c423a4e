"""estimator="size_adjusted", and all that follows its fit."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.cli import main
from tests import dense, trials
from tests.cases import every_pair
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIGURES = ["estimate", "std_err", "df"]
WEIGHTINGS = [
    {},
    {"weights": "u"},
    {"cluster_size": "N"},
    {"estimand": "cluster"},
    {"estimand": "cluster", "weights": "u"},
]


def fit(formula, data, **options):
    defaults = {"cluster": "school", "block": "block", "estimator": "size_adjusted"}
    return crt.wls(formula, data, **defaults | options)


def of_sizes(control, treated, seed=0):
    size, rng = np.array([*control, *treated]), np.random.default_rng(seed)
    school = np.repeat(np.arange(len(size)), size)
    y = rng.normal(size=len(size))[school] + rng.normal(size=len(school))
    root = np.sqrt(size)[school]
    columns = {"school": school, "T": 1 * (school >= len(control)), "y": y, "block": 1}
    return pd.DataFrame(columns | {"root": root - root.mean()})


@pytest.mark.parametrize(
    ("design", "weighting", "right"),
    every_pair(
        [[[6, 9]], trials.MIXED, trials.PAIRS, trials.THREE_ARMS],
        WEIGHTINGS,
        ["T", "T + x + z", "T*x"],
    ),
)
def test_it_is_the_dense_regression_with_the_robust_variance(design, right, weighting):
    data = trials.trial(design)
    twin = dense.Regression(right, data, "size_adjusted", **weighting)
    found = fit(f"y ~ {right}", data, **weighting).ate
    for arm in found.index:
        variance, df = twin.robust_variance(arm)
        assert_allclose(found.loc[arm, FIGURES], [twin.effect(arm), variance**0.5, df], rtol=1e-8)


def test_its_coefficients_are_statsmodels_with_the_terms_written_out():
    data = trials.trial(trials.MIXED)
    size = data.groupby("school")["y"].transform("size")
    root = np.sqrt(size / data.groupby("school").size().mean())
    cells, blocks = (data.groupby(by)["school"] for by in (["block", "T"], "block"))
    weight = blocks.transform("nunique") / cells.transform("nunique")
    data = data.assign(root_size=root - root.mean(), block=data["block"].astype("category"))
    right = smf.wls("y ~ T*root_size + x + block", data, weights=weight).fit()
    res = fit("y ~ T + x", data.drop(columns="root_size"))
    assert_allclose(res.params[right.params.index], right.params)
    assert_allclose(res.fittedvalues, right.fittedvalues)
    assert_allclose(res.model.exog @ res.params, right.fittedvalues)
    assert res.rsquared == pytest.approx(right.rsquared)


def test_under_the_block_estimand_size_is_that_of_the_blocks():
    data = trials.trial(trials.MIXED)
    m = data.groupby("block")["school"].transform("nunique")
    weight = dense.row_weights(data, "block")
    data["root"] = m**-0.5 - np.average(m**-0.5, weights=weight)
    weight = weight * m / data.groupby(["block", "T"])["school"].transform("nunique")
    right = smf.wls("y ~ T + T:root + C(block)", data, weights=weight).fit().params["T"]
    res, said = heard(lambda: fit("y ~ T", data, estimand="block"))
    assert res.params["T"] == pytest.approx(right)
    assert not said


def test_with_equal_sizes_it_is_the_fit_with_block_terms():
    data = trials.trial(trials.PAIRS, sizes=(4, 4))
    res, said = heard(lambda: fit("y ~ T + x", data))
    plain = fit("y ~ T + block + x", data, estimator="wls", cov_type="design_robust")
    assert_allclose(res.ate, plain.ate)
    assert not said
    assert "root_size" not in res.params


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("even", [[5] * 6, [5] * 5 + [4]])
def test_an_arm_of_one_size_but_for_one_cluster_at_most_shares_the_slope(even, flip):
    data = of_sizes(*[even, [3, 4, 6, 7, 9, 12]][:: -1 if flip else 1])
    res, said = heard(lambda: fit("y ~ T", data, block=None))
    common = fit("y ~ T + root", data, block=None, estimator="wls", cov_type="design_robust")
    assert_allclose(res.ate, common.ate)
    assert not said


def test_a_slope_on_one_odd_cluster_goes_and_the_cluster_stays():
    data = of_sizes([5] * 6, [5] * 5 + [20])
    plain = fit("y ~ T", data, estimator="wls", cov_type="design_robust")
    assert_allclose(fit("y ~ T", data).ate, plain.ate)


def test_it_covers_when_each_arm_has_one_odd_cluster():
    """With both slopes, the control's would be carried far beyond the one cluster that shows it."""
    tables = (fit("y ~ T", of_sizes([9] * 9 + [8], [9] * 9 + [1], s)).ate for s in range(200))
    assert np.mean([table["pvalue"].item() < 0.05 for table in tables]) < 0.08


def test_a_factor_kept_as_codes_gives_the_same_as_its_columns():
    data = trials.trial(trials.BIG, sizes=(8, 20))
    data["level"] = "l" + (data.index % 40).astype(str)
    dummies = pd.get_dummies(data["level"], drop_first=True, dtype=float)
    coded = fit("y ~ T*x + level", data)
    plain = fit(f"y ~ T*x + {' + '.join(dummies)}", data.join(dummies))
    assert_allclose(coded.ate, plain.ate)
    tests = (res.randomization_test(30, seed=1).distribution for res in (coded, plain))
    assert_allclose(*tests, rtol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_row_order_the_weights_scale_and_the_outcomes_origin_do_not_matter(seed, scale, shift):
    data = trials.trial(trials.MIXED, seed)
    other = data.assign(u=scale * data["u"], y=data["y"] + shift).iloc[::-1]
    tables = (fit("y ~ T*x", one, weights="u").ate for one in (data, other))
    assert_allclose(*tables, rtol=1e-6, atol=1e-9)


def test_an_effect_linear_in_the_root_of_size_is_found_under_every_assignment():
    data = trials.trial([[1, 2], [2, 1], [2, 2]])
    effect = 1 + np.sqrt(data.groupby("school")["y"].transform("size"))
    data["y"] = data["block"] + effect * (0.5 + data["T"])
    assert fit("y ~ T", data).params["T"] == pytest.approx(effect.mean())


def test_an_effect_linear_in_size_is_found_with_size_as_a_covariate():
    data = trials.trial(trials.BIG)
    data["n"] = data.groupby("school")["y"].transform("size")
    data["y"] = data["block"] + data["T"] * data["n"]
    assert fit("y ~ T*n", data).params["T"] == pytest.approx(data["n"].mean())


def test_the_randomization_test_refits_each_assignment():
    data = trials.trial([[1, 1]] * 5, sizes=(2, 4))
    statistics = []
    for flips in itertools.product((0, 1), repeat=5):
        other = data.assign(T=data["T"] ^ np.array(flips)[data["block"] - 1])
        statistics.append(fit("y ~ T", other).tvalues["T"])
    test = fit("y ~ T", data).randomization_test()
    assert_allclose(np.sort(test.distribution), np.sort(statistics), rtol=1e-6)


def test_the_jackknife_refits_without_each_cluster():
    data = trials.trial(trials.BIG)
    left = [fit("y ~ T + x", data[data["school"] != j]).params["T"] for j in set(data["school"])]
    found = fit("y ~ T + x", data, cov_type="jackknife").bse["T"]
    assert found == pytest.approx(np.sqrt((len(left) - 1) * np.var(left)))


def test_the_wild_bootstrap_is_that_of_the_weighted_regression():
    data = trials.trial(trials.MIXED)
    res = fit("y ~ T", data)
    columns = {"w": res.model.weights, "root": res.model.exog[:, -2]}
    plain = crt.wls("y ~ T + root + Tr + block", data.assign(**columns).eval("Tr = T * root"),
                    cluster="school", weights="w")  # fmt: skip
    assert_allclose(*(one.wild_bootstrap(99, seed=1).distribution for one in (res, plain)))


def test_what_follows_the_fit_is_the_fit_of_other_rows_or_outcomes():
    data = trials.trial(trials.BIG, sizes=(6, 15))
    data["y"] = data["y"].mask(data.index % 9 == 0)
    res = fit("y ~ T*x", data)
    girls = fit("y ~ T*x", data, subset=data["sex"] == "f")
    assert_allclose(res.subgroups("sex").effects.loc["f"], girls.ate.loc[1])
    received = fit("d ~ T*x", data.dropna()).params["T"]
    assert res.cace("d").effects["estimate"][1] == pytest.approx(res.params["T"] / received)
    lost = fit("lost ~ T", data.assign(lost=data["y"].isna()))
    assert_allclose(res.attrition().effects, lost.ate)
    unadjusted = fit("N ~ T", data.dropna(), estimator="hajek")
    assert_allclose(res.balance("N").effects, unadjusted.ate)
    moved = fit("y ~ T*I(x - 3)", data, center=False).tidy().loc["T"]
    assert_allclose(res.effect_at(x=3).loc[1], moved)
    control, treated = res.arm_means()["estimate"]
    assert treated - control == pytest.approx(res.params["T"])
    assert res.ratio()["estimate"][1] == pytest.approx(treated / control)


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_can_be_saved(remove_data):
    res, file = fit("y ~ T*x", trials.trial(trials.MIXED)), io.BytesIO()
    res.save(file, remove_data)
    loaded = crt.ClusterResults.load(io.BytesIO(file.getvalue()))
    assert loaded.tidy().equals(res.tidy())
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(crt.DesignError, match="cannot predict new rows"):
        loaded.predict(trials.trial(trials.MIXED))


def test_reports_the_command_and_simulated_power_take_it(tmp_path):
    data = trials.trial(trials.BIG, sizes=(6, 15))
    right = fit("y ~ T", data, estimand="individual").ate.loc[1, FIGURES]
    roles = {"treatment": "T", "cluster": "school", "block": "block", "estimator": "size_adjusted"}
    report = crt.evaluate(data, outcomes=["y"], estimand="individual", **roles)
    assert_allclose(report.impacts.loc[0, FIGURES].astype(float), right)
    assert "square root" in report.to_html()

    data.to_csv(tmp_path / "trial.csv", index=False)
    flags = [text for role, name in roles.items() for text in (f"--{role}", name)]
    main(["fit", str(tmp_path / "trial.csv"), "y ~ T", *flags, "--table", str(tmp_path / "t.csv")])
    assert_allclose(pd.read_csv(tmp_path / "t.csv").loc[0, FIGURES].astype(float), right)

    power = crt.simulate_power("y ~ T", data, effect=[0, 9], reps=200, seed=1, **roles)["power"]
    assert power[0] < 0.1 < 0.99 < power[9]


def test_blocks_in_the_formula_and_other_types_are_refused_with_the_way_out():
    data = trials.trial(trials.BIG)
    with pytest.raises(crt.DesignError, match="from block=, not from the formula"):
        fit("y ~ T*block", data)
    with pytest.raises(crt.DesignError, match="work here: design_robust, jackknife"):
        fit("y ~ T", data, cov_type="design")
