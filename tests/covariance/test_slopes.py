"""The slopes under the design-based types."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense
from tests.trials import BIG, MIXED, PAIRS, THREE_ARMS, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
OLD = {"independent_slopes": True}


def fit(right, data, **keywords):
    return crt.wls(f"y ~ {right}", data, cluster="school", block="block", **keywords)


@pytest.mark.parametrize(
    ("right", "cells"), [("T", BIG), ("T", MIXED), ("T + block", MIXED), ("T*block", BIG)]
)
def test_the_effect_covaries_with_a_slope(right, cells):
    data, right = trial(cells), f"{right} + x + z"
    res, old, twin = fit(right, data), fit(right, data, cov_kwds=OLD), dense.Regression(right, data)
    # Each cell's prediction at its block's covariate means; one effect is a sum of these.
    block = data["block"] if "block" in right else 0 * data["block"]
    at = data.assign(**data[["x", "z"]].groupby(block).transform("mean"))
    at = at.groupby([block, "T"]).head(1)
    at = at[(at["T"] == 0) | (at["block"] == 1)] if twin.additive else at
    basis = np.asarray(patsy.build_design_matrices([twin.design.design_info], at)[0])
    plain = fit(right, data, cov_kwds=OLD, center=False)
    picks = np.eye(len(twin.coef))[[abs(twin.coef - value).argmin() for value in plain.params]]
    own = basis @ picks.T @ plain.cov_params().to_numpy() @ picks @ basis.T
    effect = np.linalg.lstsq(basis.T, twin.contrast(), rcond=None)[0]
    expected = effect @ twin.slope_covariance(-1, basis, own)
    assert res.cov_params().loc["T", "z"] == pytest.approx(expected)
    assert old.cov_params().loc["T", "z"] == 0
    assert_allclose(res.bse[["T", "x", "z"]], old.bse[["T", "x", "z"]])


@pytest.mark.parametrize("cov_type", ["design", "design_fp", "stratified", "matched_pair"])
def test_correlations_stay_possible_when_the_noise_differs(cov_type):
    for seed in range(5):
        data = trial([[2, 2]] * 8, seed)
        data["urban"] = data["school"] % 2
        data = data.assign(both=data["T"] * data["urban"], y=data["y"] * (5 - 4 * data["urban"]))
        names = ["T", "urban", "both"]
        matrix = fit("T + urban + both", data, cov_type=cov_type).cov_params().loc[names, names]
        assert np.linalg.eigvalsh(matrix)[0] > 0
        assert matrix.loc["T", "both"] < 0


@pytest.mark.parametrize("cov_type", ["design", "design_fp", "design_sp", "stratified"])
@pytest.mark.parametrize("cells", [THREE_ARMS, [[3, 3]] * 3])
def test_no_combination_of_coefficients_has_a_negative_variance(cells, cov_type):
    for seed in range(4):
        matrix = fit("T*block + x + z", trial(cells, seed), cov_type=cov_type).cov_params()
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12


def rare(data, kind):
    first, school = data.index == 0, data["school"]
    own = school == school[0]
    return {
        "one row": first * 1,
        "one cluster": own * 1,
        "all but one row": 1 - first,
        "numbers in one cluster": own * data["x"] ** 2,
        "a level": np.where(first, "z", data["g"]),
        "the reference level": np.where(first, "A", data["g"]),
        "two clusters": 1 * (first | (data.index == (~own).idxmax())),
        "a typing error": school % 3 + first,
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "one row",
        "one cluster",
        "all but one row",
        "numbers in one cluster",
        "a level",
        "the reference level",
        "two clusters",
        "a typing error",
    ],
)
@pytest.mark.parametrize(
    ("right", "cells", "keywords"),
    [
        ("T", BIG, {"weights": "u"}),
        ("T + block", PAIRS, {"cov_type": "design_robust"}),
        ("T*block", [[2, 2]] * 5, {"cov_type": "design_robust"}),
        ("T", MIXED, {"estimator": "hajek"}),
    ],
)
def test_slopes_that_rest_on_one_cluster(right, cells, keywords, kind):
    data = trial(cells, seed=3, sizes=(4, 9))
    data["rare"] = rare(data, kind)
    res, twin = (
        fit(f"{right} + x + rare", data, **keywords),
        dense.Regression(f"{right} + x + rare", data),
    )
    names = np.array(twin.design.design_info.column_names)[twin.slopes]
    expected = twin.rests_on_one_cluster()[twin.slopes]
    assert list(res.pvalues[names].isna()) == list(expected)
    assert ("lone_slope" in [note.code for note in res.notes]) == expected.any()
    assert res.ate.notna().all(axis=None)


def test_more_slopes_than_clusters_are_not_taken_for_lone_ones():
    data = trial([[3, 3]], sizes=(60, 80))
    data["level"] = np.where(data.index == 0, 99, data.index % 20)
    missing = fit("T + C(level)", data).bse.isna()
    assert list(missing.index[missing]) == ["C(level)[T.99]"]


def test_sandwiches_keep_the_figure_that_other_software_gives():
    data = trial(BIG).assign(rare=lambda data: (data.index == 0) * 1)
    for keywords in [{"cov_type": "CR1"}, {"cov_kwds": OLD}]:
        res = fit("T + rare", data, **keywords)
        assert res.bse["rare"] > 0 and "lone_slope" in [note.code for note in res.notes]
