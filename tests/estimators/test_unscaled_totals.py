"""Su and Ding's regressions on totals with covariates that are not scaled by size."""

import pickle

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials


@pytest.mark.parametrize(
    ("estimator", "size"), [("ht_unscaled", ""), ("totals_unscaled", " + T*s")]
)
@pytest.mark.parametrize("right", ["T + z", "T*z + T*x"])
def test_it_is_least_squares_on_totals(estimator, size, right):
    data = trials.trial([[12, 9]])
    table = data.groupby("school")[["y", "T", "x", "z"]].mean()
    table["s"] = data.groupby("school").size() / (len(data) / 21)
    table["y"] *= table["s"]
    table[["x", "z", "s"]] -= table[["x", "z", "s"]].mean()
    plain = smf.ols(f"y ~ {right}{size}", table).fit(cov_type="HC0")
    res = crt.wls(f"y ~ {right}", data, cluster="school", estimator=estimator, cov_type="CR0")
    for found in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(found.params[["T", "z"]], plain.params[["T", "z"]])
        assert_allclose(found.bse[["T", "z"]], plain.bse[["T", "z"]])
        assert_allclose(found.fittedvalues, plain.fittedvalues)
        assert_allclose(found.model.exog @ found.params, plain.fittedvalues)


def test_a_covariate_times_size_gives_the_scaled_one():
    data = trials.trial(trials.THREE_ARMS)
    data["n"] = data.groupby("school")["y"].transform("size")
    scaled = crt.wls("y ~ T*block + T*x", data, cluster="school", estimator="totals")
    ours = crt.wls("y ~ T*block + T*I(n*x)", data, cluster="school", estimator="totals_unscaled")
    assert_allclose(ours.ate, scaled.ate)
