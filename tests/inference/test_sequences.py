"""Resampling where conditions change: whole sequences move, and a cluster has one multiplier."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense_periods as dense
from tests.dense_periods import crossover, over_time, wedge

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def fit(data, formula="y ~ T", **options):
    return crt.wls(formula, data, cluster="school", period="period", **options)


def reassigned(data, blocks):
    """Yield the data under each different way to deal every block's sequences to its clusters."""
    ways = (sorted(set(itertools.permutations(map(tuple, block)))) for block in blocks)
    for chosen in itertools.product(*ways):
        yield data.assign(T=np.vstack(chosen)[data["school"], data["period"]])


def t_statistic(data, n_blocks):
    statistic = partial(dense.effect, block=n_blocks > 1)
    estimate, std_err, _ = dense.jackknife(statistic, data, n_blocks)
    return (estimate / std_err).item()


@pytest.mark.parametrize(
    "blocks",
    [[wedge(3)[[0, 0, 1, 2, 2]]], [crossover(2, 3, 3)], [wedge(2, 2), wedge(2)[[0, 1, 1]]]],
    ids=["wedge", "crossover", "strata"],
)
def test_every_way_to_deal_the_sequences(blocks):
    data, block = over_time(*blocks, seed=3), "block" if len(blocks) > 1 else None
    every = np.array([t_statistic(d, len(blocks)) for d in reassigned(data, blocks)])
    observed, res = t_statistic(data, len(blocks)), fit(data, block=block)
    found = res.randomization_test(alternative="greater")
    assert found.exact and len(found.distribution) == len(every)
    assert_allclose(found.statistic, observed)
    assert_allclose(found.pvalue, np.mean(every >= observed - 1e-9))
    assert_allclose(res.randomization_test().pvalue, np.mean(abs(every) >= abs(observed) - 1e-9))


@pytest.mark.parametrize("formula", ["y ~ T + x", "y ~ T + period", "y ~ T + period + C(school)"])
def test_a_null_other_than_zero_is_taken_off_the_treated_cells(formula):
    data = over_time(wedge(3, 3))
    shifted = data.assign(y=data["y"] - 0.7 * data["T"])
    ours = fit(data, formula).randomization_test(199, 1, null=0.7)
    assert ours.pvalue == fit(shifted, formula).randomization_test(199, 1).pvalue


@pytest.mark.parametrize("formula", ["y ~ T + C(period) + x", "y ~ T + C(period) + C(school)"])
def test_a_regression_as_typed_is_refitted_for_each_deal(formula):
    blocks = [wedge(3)[[0, 0, 1, 2, 2]]]
    data = over_time(*blocks)
    every = np.array(
        [fit(d, formula, cov_type="CR1").tvalues["T"] for d in reassigned(data, blocks)]
    )
    res = fit(data, formula, cov_type="CR1")
    expected = np.mean(every >= res.tvalues["T"] - 1e-9)
    assert_allclose(res.randomization_test(alternative="greater").pvalue, expected)


def test_listed_assignments_are_those_of_assign():
    schools = pd.DataFrame({"school": range(8), "z": np.random.default_rng(0).normal(size=8)})
    options = {"cluster": "school", "sequences": 2, "balance_on": "z", "keep": 0.6, "seed": 1}
    drawn, allowed = crt.assign(schools, **options), crt.allowed_assignments(schools, **options)
    data = over_time(drawn.filter(like="period_").to_numpy(int))

    def t(numbers):
        conditions = wedge(2)[numbers - 1]
        return fit(data.assign(T=conditions[data["school"], data["period"]])).tvalues["T"]

    every = np.array([t(row) for row in allowed.to_numpy(int)])
    found = fit(data).randomization_test(assignments=allowed, alternative="less")
    assert found.exact
    assert_allclose(found.pvalue, np.mean(every <= t(drawn["sequence"].to_numpy(int)) + 1e-9))


def test_the_wild_bootstrap_flips_a_cluster_in_all_its_periods():
    data, formula = over_time(wedge(3, 2)), "y ~ T + C(period)"
    res, null = fit(data, formula, cov_type="CR1"), data.groupby("period")["y"].transform("mean")
    every = []
    for signs in itertools.product([-1, 1], repeat=6):
        y = null + np.array(signs)[data["school"]] * (data["y"] - null)
        every.append(fit(data.assign(y=y), formula, cov_type="CR1").tvalues["T"])
    expected = np.mean(np.abs(every) >= abs(res.tvalues["T"]) - 1e-9)
    assert_allclose(res.wild_bootstrap().pvalue, expected)


def test_westfall_and_young_use_the_same_deals_for_every_outcome():
    data = over_time(wedge(3, 2))
    res, twin = fit(data), fit(data.assign(y=3 * data["y"]))
    adjusted = crt.adjust_pvalues([res, twin], "westfall-young")
    assert_allclose(adjusted["pvalue_adjusted"], res.randomization_test().pvalue)
