"""The test that subgroups' effects are equal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import clusterrct as crt
from clusterrct.estimands._equal_effects import wishart_df
from tests.listening import heard
from tests.validation.contrasts import by_level, people

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", **options)


@pytest.mark.parametrize("cov_type", ["design", "design_robust", "CR1", "CR2"])
def test_in_a_balanced_trial_it_is_hotellings_exact_test(cov_type):
    data = pd.DataFrame(people(np.random.default_rng(0), [(14, 7)], (12, 13)))
    data["g"] = data.index % 4
    means = data.pivot_table("y", ["T", "school"], "g").diff(axis=1).iloc[:, 1:]
    gap = means.loc[1].mean() - means.loc[0].mean()
    t2 = gap @ np.linalg.solve((means.loc[1].cov() + means.loc[0].cov()) / 7, gap)
    found = fit("y ~ T", data, cov_type=cov_type).subgroups("g").small_sample_pvalue
    assert found == pytest.approx(stats.f.sf(t2 * 10 / 12 / 3, 3, 10))


@pytest.mark.parametrize("width", [1, 2])
def test_the_degrees_of_freedom_are_the_plain_sum_over_clusters(width):
    c = np.random.default_rng(0).normal(size=(4 * width, 15))
    contrast = np.kron(np.diff(np.eye(4), axis=0), np.eye(width))
    each = [np.kron(np.eye(4), np.ones((width, width))) * np.outer(x, x) for x in c.T]
    p = contrast.T @ np.linalg.inv(contrast @ sum(each) @ contrast.T) @ contrast
    total = sum(np.trace(p @ s) ** 2 + np.trace(p @ s @ p @ s) for s in each)
    found = wishart_df(c, 4, np.full(len(c), np.inf), contrast)
    assert found == pytest.approx(3 * width * (3 * width + 1) / total)


@pytest.mark.parametrize("of_clusters", [False, True])
def test_seven_levels_give_about_the_pvalue_of_htz(of_clusters):
    data, crossed = by_level(7, of_clusters, np.random.default_rng(0))
    data["y"] += 1.5 * crossed
    peer = fit("y ~ T*g", data, block=False, cov_type="CR2").wald_test_terms().table.loc["T:g"]
    found = fit("y ~ T", data, cov_type="design_robust").subgroups("g").small_sample_pvalue
    assert found < 0.01
    assert np.log(found) == pytest.approx(np.log(peer["pvalue"]), rel=0.25)


def test_without_the_intraclass_correlation_it_is_the_htz_of_cr2(monkeypatch):
    monkeypatch.setattr("clusterrct.estimands._equal_effects._MOST_ICC", 0)
    data = by_level(4, True, np.random.default_rng(0))[0]
    peer = fit("y ~ T*g", data, block=False, cov_type="CR2").wald_test_terms().table.loc["T:g"]
    assert fit("y ~ T", data).subgroups("g").small_sample_pvalue == pytest.approx(peer["pvalue"])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations("abcd"), st.floats(0.01, 100))
def test_the_order_of_the_levels_and_the_outcomes_unit_do_not_matter(order, scale):
    data = pd.DataFrame(by_level(4, False, np.random.default_rng(1))[0])
    other = data.assign(g=pd.Categorical(data["g"], order), y=scale * data["y"])
    first, second = (fit("y ~ T", x).subgroups("g").small_sample_pvalue for x in (data, other))
    assert first == pytest.approx(second)


def test_a_measurement_gets_one_warning_for_each_cause_and_no_false_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(people(rng, [(2, 1)] * 40))
    data["age"] = rng.normal(45, 8, len(data)).round()
    res = fit("y ~ T + block", data, cov_type="CR1")
    found, said = heard(lambda: res.subgroups("age"))
    assert len(found.effects) == data["age"].nunique()
    assert len(found.notes) - len(res.ate.notes) == len(said) < 10
    assert "'T*age'" in said["many_subgroups"]
    assert "Likewise for age = " in said["dropped_blocks"]
    assert np.isnan([found.pvalue, found.small_sample_pvalue]).all()


def test_many_levels_keep_the_tests_that_the_clusters_support():
    def tests(m):
        data = pd.DataFrame(people(np.random.default_rng(0), [(m, m // 2)], (48, 49)))
        found = fit("y ~ T", data.assign(g=pd.Categorical(data.index % 12))).subgroups("g")
        return np.isfinite([found.pvalue, found.small_sample_pvalue]).tolist()

    assert tests(100) == [True, True]
    assert tests(16) == [False, True]
