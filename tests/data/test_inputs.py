"""Ordinary oddities of real data give the same answer as clean data."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials

# The trials here are small, which is rightly warned of and is no oddity of the input.
pytestmark = pytest.mark.filterwarnings(
    "error::clusterrct.DesignWarning", "ignore:.*test may reject a true null"
)
FORMULA = "y ~ T*block + x"


@pytest.fixture
def data():
    return trials.trial([[6, 6]] * 3)


def fit(data, formula=FORMULA, **options):
    return crt.wls(formula, data, **{"cluster": "school", **options})


def same(found, expected, rtol=1e-9):
    assert_allclose(found.ate, expected.ate, rtol=rtol)
    assert found.nobs == expected.nobs


def words(res):
    return " ".join(str(res.summary()).split())


IDS = {
    "float": lambda s: s.astype(float),
    "text": lambda s: "id " + s.astype(str),
    "digits": lambda s: s.astype(str).astype("string"),
    "leading zeros": lambda s: s.map(lambda i: "0" * i + "1"),
    "unused levels": lambda s: pd.Categorical(s, categories=range(99, -1, -1)),
    "large": lambda s: s + 2**62,
    "unsigned": lambda s: s.astype("uint64") + np.uint64(2**63),
    "huge": lambda s: s.astype(object) + 10**30,
    "negative": lambda s: -s,
    "nullable": lambda s: (s + 2**62).astype("Int64"),
    "arrow": lambda s: s.astype("int64[pyarrow]"),
    "dates": lambda s: pd.Timestamp("2020-01-01") + pd.to_timedelta(s, "D"),
}


@pytest.mark.parametrize("convert", IDS.values(), ids=IDS)
def test_ids_of_any_type(data, convert):
    odd = data.assign(school=convert(data["school"]), block=convert(data["block"]))
    same(fit(odd), fit(data))
    odd.loc[0, "school"] = None
    if odd["school"].dtype.kind != "f" or odd["school"].max() < 2**53:
        same(fit(odd), fit(data.iloc[1:]))


TABLES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object).where(d.notna(), None),
    "polars": lambda d: pl.from_pandas(d.convert_dtypes()),
    "pyarrow": lambda d: pa.Table.from_pandas(d.convert_dtypes()).replace_schema_metadata(),
    "dict": lambda d: {name: d[name].tolist() for name in d},
    "records": lambda d: d.to_records(index=False),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("gaps", [False, True])
def test_tables_and_dtypes(data, convert, gaps):
    data["flag"] = data["u"] > 1
    formula, complete = "y ~ T*block + x + g + flag + np.log(N)", data
    if gaps:
        complete, data = data.iloc[8:], data.astype({"flag": object})
        for row, name in enumerate(["y", "T", "block", "school", "x", "g", "flag", "N"]):
            data[name] = data[name].mask(data.index == row)
    found, expected = fit(convert(data), formula, weights="u"), fit(complete, formula, weights="u")
    same(found, expected)
    assert_allclose(found.params, expected.params)


def test_numbers_stored_as_text_or_decimals(data):
    data["y"] += 20
    text = data.assign(**{name: data[name].astype(str) + " " for name in ("y", "T", "u", "N")})
    options = {"weights": "u", "cluster_size": "N"}
    for formula in (FORMULA, "np.log(y) ~ T*block"):
        same(fit(text, formula, **options), fit(data, formula, **options))
    assert "T" in fit(text).params
    same(fit(data.assign(x=data["x"].map(decimal.Decimal))), fit(data))


def test_a_covariate_of_digits_stays_a_factor_with_a_warning(data):
    data["grade"] = (data.index % 3).astype(str)
    with pytest.warns(crt.DesignWarning, match="'grade' holds numbers stored as text"):
        res = fit(data, "y ~ T + grade")
    assert "grade[T.2]" in res.params
    same(res, fit(data, "y ~ T + C(grade)"))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans(data, dtype):
    data["y"] = (data["y"] > 7).astype(int)
    res = fit(data.astype({"y": bool, "T": bool}).astype({"y": dtype, "T": dtype}))
    same(res, fit(data))
    assert res.params["T"] == res.ate.loc[1, "estimate"]


def test_narrow_integers_do_not_overflow(data):
    same(fit(data.astype({"N": "int8"}), "y ~ T + I(N**2)"), fit(data, "y ~ T + I(N**2)"))


@pytest.mark.parametrize(
    ("labels", "formula", "options"),
    [
        (["Control", "Books"], FORMULA, {}),
        (["PLACEBO", "a"], FORMULA, {}),
        (["comparison", "a"], FORMULA, {}),
        (["z", "a"], FORMULA, {"control": "z"}),
        (["z", "a"], "y ~ C(T, Treatment('z'))*block + x", {}),
        ([2, 1], FORMULA, {"control": 2}),
        ([2, 1], FORMULA, {"control": "2"}),
        ([0, -5], FORMULA, {}),
        (["control", "10"], FORMULA, {}),
    ],
)
def test_the_control_arm(data, labels, formula, options):
    res = fit(data.assign(T=data["T"].map(dict(enumerate(labels)))), formula, **options)
    same(res, fit(data))
    assert list(res.ate.index) == labels[1:]


def test_numbered_arms_are_never_a_slope():
    res = fit(trials.trial(trials.THREE_ARMS))
    assert list(res.ate.index) == [1, 2]
    assert res.params["T[T.2]"] == res.ate.loc[2, "estimate"]


def test_roles(data):
    expected = fit(data)
    for name in ("Stratum", "STRATA", "pair"):
        same(fit(data.rename(columns={"block": name}), f"y ~ T*{name} + x"), expected)
    site = data.rename(columns={"block": "site"})
    same(fit(site, "y ~ T*site + x", block="site"), expected)
    same(fit(site, "y ~ T*C(site) + x"), expected)
    same(fit(site, "y ~ T*site + x", block=site["site"].to_numpy()), expected)
    same(fit(data, "y ~ x + block*T", treatment="T"), expected)
    same(fit(data, "y ~ I(T == 1)*block + x"), expected)
    same(fit(data, cluster=data["school"].tolist()), expected)
    same(fit(data.set_index(["block", "school"])), expected)
    assert "within 3 blocks (site)" in words(fit(site, "y ~ T*C(site) + x"))


def test_ids_that_restart(data):
    expected = fit(data)
    data["school"] = data.groupby("block")["school"].rank(method="dense")
    same(fit(data, cluster=["block", "school"]), expected)
    data = data.assign(district=data["block"] // 2, kind=data["block"] % 2)
    options = {"cluster": ["block", "school"], "block": ["district", "kind"]}
    for right in ("T*district*kind", "T*C(district):C(kind)"):
        res = fit(data, f"y ~ {right} + x", **options)
        same(res, expected)
        assert_allclose(res.predict(data), expected.fittedvalues)
    options["block"] = ["district", "pair"]
    same(fit(data.assign(pair=data["kind"]), "y ~ T*pair + x", **options), expected)


def test_whole_numbers_that_look_like_blocks_stay_numeric(data):
    with pytest.warns(crt.DesignWarning, match='block="site"'):
        res = fit(data.rename(columns={"block": "site"}), "y ~ T*site")
    assert list(res.params.index) == ["Intercept", "T", "site", "T:site"]


@pytest.mark.parametrize(
    "term", ["x", "np.log(x + 9)", "standardize(x)", "bs(x, df=4)", "I(x > 2)"]
)
def test_one_row_mask(data, term):
    gaps = data.assign(x=data["x"].mask(data.index < 5), y=data["y"].mask(data.index == 9))
    res, expected = fit(gaps, f"y ~ T*block + {term}"), fit(gaps.dropna(), f"y ~ T*block + {term}")
    assert_allclose(res.params, expected.params)
    assert res.resid.index.equals(gaps.dropna().index)
    assert "Dropped 6 rows with missing values in 'y', 'x'" in words(res)
    with pytest.raises(crt.DesignError, match="missing values in 'y', 'x', in the rows 0, 1"):
        fit(gaps, f"y ~ T*block + {term}", missing="raise")


def test_values_that_a_transform_leaves_undefined(data):
    res = fit(data, "y ~ T*block + np.log(x) + center(z)")
    assert_allclose(
        res.params, fit(data[data["x"] > 0], "y ~ T*block + np.log(x) + center(z)").params
    )
    assert "undefined values in 'np.log(x)'" in words(res)


def test_a_formula_may_fill_in_missing_values(data):
    data.loc[:4, "x"] = np.nan
    assert fit(data, "y ~ T + x.fillna(0) + x.isna()").nobs == len(data)


def test_zero_weights_are_dropped_rows(data):
    data.loc[(data["school"] == 1) | (data.index < 5), "u"] = 0
    for cov_type in ("design", "CR1", "CR2"):
        options = {"weights": "u", "cov_type": cov_type, "estimand": "cluster"}
        same(fit(data, **options), fit(data[data["u"] > 0], **options))
    assert "with zero weight" in words(fit(data, weights="u"))


def test_indexes(data):
    expected, shuffled = fit(data, weights="u"), data.sample(frac=1, random_state=1)
    same(fit(shuffled, weights=data["u"], cluster=data["school"]), expected)
    for index in (np.zeros(len(data)), pd.MultiIndex.from_frame(data[["g", "sex"]])):
        odd = data.set_axis(index)
        same(fit(odd, weights=odd["u"]), expected)
        assert fit(odd).resid.index.equals(odd.index)
    keep = data["x"] > 1
    for subset in (keep, keep.to_numpy(), keep[::-1], data.index[keep]):
        same(fit(data, subset=subset), fit(data[keep]))


@pytest.mark.parametrize("formula", ["y ~ T*block + center(x)", "y ~ T + block + x"])
def test_a_block_that_lacks_an_arm(data, formula):
    data = data[(data["block"] != 2) | (data["T"] == 1)]
    with pytest.warns(crt.DesignWarning, match="Dropped 1 block of 'block' .* lack of an arm: 2"):
        res = fit(data, formula)
    pd.testing.assert_frame_equal(res.tidy(), fit(data[data["block"] != 2], formula).tidy())
    assert "lack of an arm" in words(res)


def test_block_effects_only_keep_a_block_with_two_of_three_arms():
    data = trials.trial([[4, 4, 4], [4, 0, 4], [0, 4, 4]])
    assert fit(data, "y ~ T + block").nobs == len(data)


def test_unequal_shares_without_the_block():
    with pytest.warns(crt.DesignWarning, match="from 20% to 80%.*may be biased"):
        fit(trials.trial([[8, 2], [2, 8]]), "y ~ T", block="block")


@pytest.mark.parametrize("extra", ["0.1 + 0 * x", "2 * x + 1", "T", "block * 3", "1e9 + 0 * x"])
@pytest.mark.parametrize("cov_type", ["design", "CR1", "CR2"])
def test_redundant_covariates(data, extra, cov_type):
    with pytest.warns(crt.DesignWarning, match="Dropped 'w'"):
        res = fit(data.assign(w=data.eval(extra)), FORMULA + " + w", cov_type=cov_type)
    pd.testing.assert_frame_equal(res.tidy(), fit(data, cov_type=cov_type).tidy())


def test_a_covariate_without_cluster_means_is_dropped_when_aggregating(data):
    data["w"] = data["x"] - data.groupby("school")["x"].transform("mean")
    with pytest.warns(crt.DesignWarning, match="Dropped 'w'"):
        same(fit(data, "y ~ T + w", estimator="means"), fit(data, "y ~ T", estimator="means"))


@pytest.mark.parametrize("cov_type", ["design", "CR1", "CR2", "CR3", "stratified"])
def test_extreme_means_and_scales(data, cov_type):
    formula, options = "y ~ T*block + T*x + z", {"cov_type": cov_type, "weights": "u"}
    expected = fit(data, formula, **options)
    same(fit(data.assign(x=data["x"] + 1e9, z=data["z"] - 1e9), formula, **options), expected, 1e-6)
    same(fit(data.assign(x=data["x"] * 1e-6, z=data["z"] * 1e6), formula, **options), expected)


def test_awkward_names(data):
    C = I = Q = 3  # noqa: E741, F841
    names = {"x": "C", "z": "I", "u": "weights", "y": "test score", "g": "Treatment"}
    formula = "Q('test score') ~ T*C(block) + I(C) + I + C(Treatment, Treatment('b'))"
    expected = fit(data, FORMULA + " + z + g", weights="u")
    same(
        crt.wls(formula, data.rename(columns=names), cluster="school", weights="weights"), expected
    )


def test_the_callers_functions_and_arrays(data):
    def double(values):
        return 2 * values

    extra, knots = data["z"].to_numpy().copy(), [1.5, 2.5]  # noqa: F841
    res = crt.wls("double(y) ~ T*block + bs(x, knots=knots) + extra", data, cluster="school")
    expected = fit(data.assign(y=2 * data["y"]), "y ~ T*block + bs(x, knots=[1.5, 2.5]) + z")
    extra[:] = 0
    same(res, expected)
    assert_allclose(res.subgroups("sex").effects, expected.subgroups("sex").effects)


def test_neither_side_changes_the_other(data):
    original = data.copy()
    res, expected = fit(data, weights="u"), fit(original.copy(), weights="u")
    pd.testing.assert_frame_equal(data, original)
    for name in ("y", "x", "u", "T", "school", "d"):
        data.loc[:, name] = 1
    data.loc[:, "sex"] = "f"
    assert_allclose(res.fittedvalues, expected.fittedvalues)
    assert_allclose(
        res.get_robustcov_results("CR2").tidy(), expected.get_robustcov_results("CR2").tidy()
    )
    assert_allclose(res.subgroups("sex").effects, expected.subgroups("sex").effects)
    assert_allclose(res.cace("d").effects, expected.cace("d").effects)


def test_cluster_averages_give_the_same_effect(data):
    means = (
        data.groupby("school")[["y", "x", "T", "block"]]
        .mean()
        .assign(n=data.groupby("school").size())
    )
    expected = fit(data, estimator="means")
    for options in ({"cluster_size": "n"}, {"weights": "n"}):
        same(fit(means, estimator="means", **options), expected)
        same(fit(means, cluster=None, **options), expected)


def test_without_clusters_the_summary_says_so(data):
    text = words(crt.wls("y ~ T", data))
    assert "Individually randomized trial" in text
    assert "No cluster= was given" in text


@pytest.mark.parametrize(
    "right",
    ["x.shift(1)", "I(x.where(abs(x - x.mean()) < x.std()))", "pd.cut(x, x.quantile([0, 0.5, 1]))"],
)
def test_a_transform_that_depends_on_the_rows_drops_them_once(data, right):
    column = eval(right, {"x": data["x"], "pd": pd, "I": lambda values: values})
    same(fit(data, f"y ~ T*block + {right}"), fit(data.assign(x=column)))


def test_a_factor_with_one_level_is_named(data):
    with pytest.warns(crt.DesignWarning, match="Dropped 'g'.*one level"):
        same(fit(data.assign(g="a"), FORMULA + " + g"), fit(data))
