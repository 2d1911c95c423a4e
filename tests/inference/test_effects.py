"""Effects: contributions that add up to each type's covariance, and what is made from them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from clusterrct.covariance._registry import BUILT_IN
from clusterrct.inference._effects import Effects
from clusterrct.inference._wald import Wald, delta
from tests.trials import ONE_SMALL, THREE_ARMS, TRIPLES, trial

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DESIGNS = [(THREE_ARMS, "T*block + x"), (THREE_ARMS, "T + block + x"), (TRIPLES, "T + x"),
           (ONE_SMALL, "T*block")]  # fmt: skip


def fit(formula, data, cov_type, **keywords):
    return crt.wls(formula, data, cluster="school", block="block", cov_type=cov_type, **keywords)


@pytest.mark.parametrize("cov_type", BUILT_IN)
def test_contributions_give_the_types_own_covariance(cov_type):
    served = 0
    for cells, right in DESIGNS:
        try:
            res = fit(f"y ~ {right}", trial(cells), cov_type)
        except crt.DesignError:
            continue
        names = [name for name in res.params.index if name.startswith("T") and ":" not in name]
        products = Effects.of(res._estimate).contributions.products()
        assert_allclose(products, res.cov_params(column=names), rtol=1e-8)
        served += 1
    assert served


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        (name, {})
        for name in ["design", "design_robust", "CR1", "CR2", "CR3", "HC2", "HC3", "jackknife"]
    ]
    + [("CR2", {"groups": "district"})],
)
def test_two_outcomes_covary_as_the_fit_of_their_difference_says(cov_type, options):
    data = trial(THREE_ARMS).eval("district = school // 2")
    y, d, both = (
        fit(f"{outcome} ~ T + block + x", data, cov_type, cov_kwds=options)
        for outcome in ("y", "d", "I(y - 3 * d)")
    )
    stacked = Effects.stack({"y": Effects.of(y._estimate), "d": Effects.of(d._estimate)})
    found = stacked.combine(np.kron([1, -3], np.eye(2)))
    assert_allclose(found.figures[:2], both.ate[["estimate", "std_err"]].T, rtol=1e-8)
    assert_allclose(found.covariance, both.cov_params(column=["T[T.1]", "T[T.2]"]), rtol=1e-8)


def test_units_are_matched_by_id_between_fits_on_other_rows():
    data = trial(THREE_ARMS, sizes=(6, 12)).query("T < 2 and (sex == 'm' or school > 4)")
    parts = {k: fit("y ~ T", rows, "CR0")._estimate for k, rows in data.groupby("sex")}
    stacked = Effects.stack({k: Effects.of(est) for k, est in parts.items()})
    whole = fit("y ~ T*sex", data, "CR0", center=False)
    assert stacked.combine(np.array([[-1, 1]])).figures.std_err == pytest.approx(whole.bse.iloc[-1])


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.floats(1e-6, 1e6))
def test_the_delta_step_is_the_derivative(a, b):
    value, gradient = delta(lambda x: np.log(x[..., :1] / x[..., 1:]), np.array([a, b]))
    assert_allclose([*value, *gradient[0] * [a, b]], [np.log(a / b), 1, -1], rtol=1e-12, atol=1e-15)


def test_hotellings_test_of_a_mean():
    x = np.random.default_rng(0).normal(0.3, 1, (12, 3))
    test = Wald.of(x.mean(axis=0), np.cov(x.T) / 12).hotelling(11)
    t2 = 12 * x.mean(axis=0) @ np.linalg.solve(np.cov(x.T), x.mean(axis=0))
    assert test.pvalue == pytest.approx(stats.f.sf(t2 * 9 / 33, 3, 9))
    assert np.isnan(Wald.of(np.ones(2), np.ones((2, 2))).pvalue)
