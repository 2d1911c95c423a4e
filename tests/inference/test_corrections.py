"""The corrections for many tests that need only p-values, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import fdrcorrection_twostage, multipletests

import clusterrct as crt
from clusterrct.inference._multiple import adjust
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


@pytest.fixture(scope="module")
def fits():
    data = trials.trial(trials.THREE_ARMS)
    return [crt.wls(f"{y} ~ T*block", data, cluster="school") for y in ("y", "x", "d")]


def test_bonferroni_and_hochberg(fits):
    p = crt.adjust_pvalues(fits).pvalue.to_numpy()
    assert_allclose(crt.adjust_pvalues(fits, "Bonferroni").pvalue_adjusted, np.minimum(6 * p, 1))
    step_up = [min(q * (p >= q).sum() for q in p if q >= own) for own in p]
    assert_allclose(crt.adjust_pvalues(fits, "hochberg").pvalue_adjusted, step_up)


@pytest.mark.parametrize(
    "name", ["b", "simes-hochberg", "fdr_by", "fdr_tsbky", "fdr_tsbh", "hommel"]
)
def test_statsmodels_names_give_its_figures(fits, name):
    table = crt.adjust_pvalues(fits, name)
    assert_allclose(table.pvalue_adjusted, multipletests(table.pvalue, method=name)[1])


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=8))
def test_a_sharpened_q_value_is_the_least_level_that_rejects(values):
    p = np.array(values) ** 3
    for test, q in enumerate(adjust(p, "sharpened")):
        assert not fdrcorrection_twostage(p, q * (1 - 1e-9), "bky")[0][test]
        assert q == 1 or fdrcorrection_twostage(p, q * (1 + 1e-9), "bky")[0][test]


def test_working_models_join_a_family():
    data = trials.trial([[3, 3], [3, 3]]).assign(high=lambda d: (d.x > 2) * 1)
    logit = crt.glm("high ~ T + z", data, cluster="school", block="block")
    linear = crt.wls("y ~ T*block", data, cluster="school")
    table = crt.adjust_pvalues([logit, linear], "bonferroni")
    assert table.pvalue_adjusted["high", 1] == min(2 * logit.ate.pvalue[1], 1)
    alone = crt.adjust_pvalues(logit, "westfall-young")  # all 400 assignments
    assert alone.pvalue_adjusted.item() == logit.randomization_test().pvalue
