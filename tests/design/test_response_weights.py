"""Response weights multiply the estimand's weights on everyone randomized."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense, trials
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
WEIGHTINGS = [
    {},
    {"cluster_size": "N"},
    {"estimand": "cluster"},
    {"estimand": "cluster", "weights": "u"},
    {"estimand": "block", "weights": "u"},
]


@pytest.fixture(scope="module")
def data():
    """Some clusters are lost whole, and some people from the others."""
    data = trials.trial([[9, 8], [12, 7], [8, 9]], sizes=(6, 12))
    seen = (data["school"] % 6 > 0) & (data.index % 5 > 0)
    data["r"] = (1 + abs(data["z"]) + (data["sex"] == "f")).where(seen)
    return data.assign(y=data["y"].where(seen), ill=(data["y"] > 7).where(seen).astype(float))


def fit(formula, data, model=crt.wls, **options):
    return model(formula, data, **{"cluster": "school", "block": "block"} | options)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize(
    ("model", "formula"), [(crt.wls, "y ~ T*block + x"), (crt.glm, "ill ~ T + block + x")]
)
def test_they_are_the_product_written_out(data, model, formula, weighting):
    right = fit(
        formula,
        data,
        model,
        weights=dense.row_weights(data, **weighting) * data["r"],
        cov_type="CR1",
    )
    found = fit(formula, data, model, response_weights="r", cov_type="CR1", **weighting)
    assert_allclose(found.ate, right.ate, rtol=1e-6)
    assert "stand for the lost" in " ".join(str(found.summary()).split())


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_a_subgroup_stands_for_its_own_lost(data, weighting):
    options = {"response_weights": "r", **weighting}
    girls = fit("y ~ T*block", data, subset=data["sex"] == "f", **options)
    found = fit("y ~ T*block", data, **options).subgroups("sex")
    assert_allclose(found.effects.loc["f"], girls.ate.loc[1])


def test_hajek_takes_the_arms_shares_as_randomized(data):
    cells, blocks = (data.groupby(by)["school"] for by in (["block", "T"], "block"))
    weight = data["r"] * blocks.transform("nunique") / cells.transform("nunique")
    right = fit("y ~ T", data, weights=weight).params["T"]
    found = fit("y ~ T", data, response_weights="r", estimator="hajek")
    assert found.params["T"] == pytest.approx(right)


def test_a_lost_row_without_a_sampling_weight_counts_as_its_clusters_mean(data):
    known = data["u"].where(data["y"].notna())
    filled = known.fillna(known.groupby(data["school"]).transform("mean")).fillna(1)
    options = {"estimand": "cluster", "response_weights": "r"}
    assert_allclose(*(fit("y ~ T", data, weights=u, **options).ate for u in (known, filled)))


def test_attrition_and_bounds_leave_them_out_and_saving_keeps_them(data):
    plain = fit("y ~ T*block", data, estimand="cluster")
    res, file = fit("y ~ T*block", data, estimand="cluster", response_weights="r"), io.BytesIO()
    res.save(file)
    loaded = crt.ClusterResults.load(io.BytesIO(file.getvalue()))
    assert loaded.subgroups("sex").effects.equals(res.subgroups("sex").effects)
    assert loaded.ate.equals(res.ate)
    assert_allclose(loaded.attrition().effects, plain.attrition().effects)
    assert_allclose(loaded.lee_bounds(50, seed=1), plain.lee_bounds(50, seed=1))
    assert "reweighted" in " ".join(crt.impact_table(loaded).notes)


@pytest.mark.parametrize("exposure", [None, "u"])
def test_a_report_applies_them_as_the_keyword_does(data, exposure):
    data = data.assign(y=abs(data["y"]))
    roles = {"estimand": "cluster", "cov_type": "design", "exposure": exposure}
    report = crt.evaluate(
        data, treatment="T", cluster="school", block="block", outcomes=["y"], subgroups=["sex"],
        response_weights=["z", "block"], **roles,
    )  # fmt: skip
    weights = crt.response_weights("y ~ z + C(block)", data, treatment="T")
    right = fit("y ~ T*block", data, response_weights=weights, **roles)
    assert report.impacts["estimate"][0] == pytest.approx(right.params["T"])
    assert_allclose(report.subgroups["estimate"], right.subgroups("sex").effects["estimate"])


def test_a_block_is_a_factor_in_the_model_of_response(data):
    found = crt.response_weights("y ~ block", data, treatment="T")
    rate = data["y"].notna().groupby([data["T"], data["block"]]).transform("mean")
    assert_allclose(found, (1 / rate).where(data["y"].notna()), rtol=1e-6)
    assert not np.allclose(
        crt.response_weights("y ~ I(block)", data, treatment="T").dropna(), found.dropna()
    )


@pytest.mark.parametrize("weighting", [{"estimand": "cluster"}, {"cluster_size": "N"}])
def test_weights_that_cancel_are_warned_of(data, weighting):
    def said(table, weights, **more):
        return heard(lambda: fit("y ~ T*block", table, weights=weights, **more))[1]

    assert "response_weights=" in said(data, "r", **weighting)["weights_cancel"]
    assert "weights_cancel" in said(data.dropna(), abs(data.dropna()["z"]), **weighting)
    assert "weights_cancel" not in said(data, "u", **weighting)
    assert "weights_cancel" not in said(data, "r")


def test_sampling_weights_that_give_the_clusters_sizes_do_not_cancel():
    data = trials.trial(trials.BIG)
    weights = data["N"] / data.groupby("school")["N"].transform("size")
    assert (
        "weights_cancel"
        not in heard(lambda: fit("y ~ T", data, weights=weights, cluster_size="N"))[1]
    )


def test_they_need_the_rows_of_the_lost_only_where_clusters_are_rescaled(data):
    def said(table, **more):
        return heard(lambda: fit("y ~ T*block", table, response_weights="r", **more))[1]

    assert "lost_without_rows" in said(data.dropna(), estimand="cluster")
    assert "lost_without_rows" not in said(data.dropna()) | said(data, estimand="cluster")
    with pytest.raises(crt.DesignError, match="response_weights='r' is negative"):
        said(data.assign(r=-data["r"]))


def test_lee_bounds_warn_when_nobody_is_missing(data):
    def said(table):
        return heard(lambda: fit("y ~ T*block", table).lee_bounds(50, seed=1))[1]

    assert "no row" in said(data.dropna())["nobody_lost"]
    assert "nobody_lost" not in said(data)
