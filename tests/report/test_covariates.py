"""Missing and problem covariates (RCT-YES 5i, 5j and 7b)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.report import plain
from tests.report.trials import evaluate, reasons, trial

DATA = trial()
CORE = ["estimate", "std_err", "df"]


def filled_by_hand(data, cluster, weights):
    data = data.dropna(subset="y2").copy()
    data["unit"] = data[cluster] if cluster else np.arange(len(data))
    data["u"] = data[weights] if weights else 1.0
    known = data.assign(top=data["x"] * data["u"], bottom=data["x"].notna() * data["u"])
    sums = known.groupby(["unit", "block", "T"])[["top", "bottom", "u"]].sum().reset_index()
    sums["x"] = sums["top"] / sums["bottom"].replace(0, np.nan)
    for unit in sums[sums["x"].isna()].itertuples():
        block = sums[sums["block"] == unit.block]
        source = block if block["x"].isna().groupby(block["T"]).mean().max() <= 0.3 else sums
        source = source[source["T"] == unit.T].dropna()
        mean = np.average(source["x"], weights=source["u"] if weights else None)
        data.loc[data["unit"] == unit.unit, "x"] = mean
    return data.assign(x=data["x"].fillna(data["unit"].map(sums.set_index("unit")["x"])))


@pytest.mark.parametrize("cluster", [None, "school"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_imputation(cluster, weights):
    data = DATA.copy()
    first = data[(data["block"] == 1) & (data["T"] == 1)]["school"].unique()
    # Block 1 lacks too much to use its own mean; block 3 lacks one school.
    data.loc[data["school"].isin([*first[:3], 25]) | (data.index % 20 == 0), "x"] = np.nan
    roles = {"cluster": cluster, "block": "block", "weights": weights}
    report = evaluate(data, outcomes="y2", covariates="x", **roles)
    table = plain.units(filled_by_hand(data, cluster, weights), ["y2", "x"], **roles)
    assert_allclose(report.impacts[CORE].iloc[0], plain.interacted(table, "y2", ["x"]))
    missing = data.dropna(subset="y2")["x"].isna().groupby(data["T"]).mean()
    assert_allclose(report.covariates[["missing_control", "missing_treated"]].iloc[0], missing)


def test_thirty_percent_missing_is_the_limit_in_each_arm():
    data = DATA.groupby("T").head(200).copy()
    treated = data.index[data["T"] == 1]
    data.loc[treated[::3][:60], "x"] = np.nan
    assert evaluate(data, block=None, covariates="x").models["covariates"][0] == "x"
    data.loc[treated[1], "x"] = np.nan
    assert "more than 30%" in reasons(evaluate(data, block=None, covariates="x"))["Covariate: x"]
    assert (
        evaluate(data, block=None, covariates="x", max_missing=0.5).models["covariates"][0] == "x"
    )


def test_five_clusters_or_blocks_for_each_covariate():
    noise = {f"c{k}": np.random.default_rng(k).normal(size=len(DATA)) for k in range(9)}
    data, names = DATA.assign(**noise), list(noise)
    assert evaluate(data, covariates=names[:8]).impacts["df"][0] == 32 - 8
    report = evaluate(data, covariates=names)
    assert report.impacts["df"][0] == 32 and "5 clusters" in reasons(report)["All covariates"]
    assert evaluate(data, covariates=names, min_per_covariate=4).impacts["df"][0] == 32 - 9
    report = evaluate(data, covariates="x", balance="x", population="PATE")
    assert "5 blocks" in reasons(report)["All covariates"]
    assert "5 blocks" in reasons(report)["Balance: joint test"]


def test_problem_covariates_are_listed_and_change_nothing():
    data = DATA.assign(copy=1 - 2 * DATA["y"], same=1.0, twice=2 * DATA["x"], rare=0)
    data.loc[data.groupby("T").head(4).index, "rare"] = 1
    report = evaluate(data, covariates=["x", "copy", "same", "twice", "rare"])
    found = reasons(report)
    assert "perfectly correlated" in found["Covariate: copy"]
    assert "do not vary" in found["Covariate: same"]
    assert "adds nothing" in found["Covariate: twice"]
    assert "fewer than 5" in found["Covariate: rare"]
    assert_allclose(report.impacts[CORE], evaluate(DATA, covariates="x").impacts[CORE])


def test_diagnostics():
    table = evaluate(DATA, covariates=["x", "z"]).covariates
    correlation = DATA.groupby("school")[["y", "x", "z"]].mean().corr()
    assert_allclose(table["correlation"], correlation.loc[["x", "z"], "y"])
    assert_allclose(table["r2_others"], correlation.loc["x", "z"] ** 2)


def test_a_numeric_column_with_stray_text_is_not_taken_for_a_factor():
    data = DATA.astype({"x": object})
    data.loc[3, "x"] = "absent"
    with pytest.raises(crt.DesignError, match="'x' must be numeric but holds 'absent'"):
        evaluate(data, covariates="x")
