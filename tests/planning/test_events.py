"""Simulated power for yes/no outcomes and for a margin."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import clusterrct as crt
from clusterrct.formula._rows import Request
from clusterrct.pipeline import Specification
from clusterrct.planning._baseline import read_sample
from clusterrct.planning._events import Events
from clusterrct.planning._population import Population
from tests.planning.test_simulate import baseline, by_loop, every_assignment

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
OPTIONS = {"cluster": "school", "seed": 1}


def typical(distribution, schools=40, size=25):
    """Give the schools the quantiles of a distribution as their counts."""
    counts = distribution.ppf((np.arange(schools) + 0.5) / schools)
    y = 1 * (np.arange(size) < counts[:, None]).ravel()
    return pd.DataFrame({"school": np.repeat(range(schools), size), "y": y})


def beta_binomial(proportion, icc):
    return stats.betabinom(25, proportion * (1 / icc - 1), (1 - proportion) * (1 / icc - 1))


def predicted():
    """Simulate paired schools of unequal size, in which x, pairs and schools all matter."""
    data = baseline(15, 2, mean_size=20)
    rng = np.random.default_rng(0)
    own = rng.normal(0, 0.6, 31)[data["school"]] + rng.normal(0, 0.6, 16)[data["block"]]
    return data.assign(y=rng.binomial(1, special.expit(own + 1.5 * data["x"] - 1.5)))


RARE, PREDICTED = typical(stats.binom(25, 0.02)), predicted()
SIX = baseline(1, 6).assign(y=lambda d: 1 * (d["y"] > 0))


@pytest.mark.parametrize(("proportion", "icc", "effect"), [(0.02, 1e-6, 0.03), (0.1, 0.1, -0.07)])
def test_against_fresh_trials(proportion, icc, effect):
    data = typical(beta_binomial(proportion, icc))
    means = data.groupby("school")["y"].mean()
    own_icc = (25 * means.var() / data["y"].var() - 1) / 24
    arms = [beta_binomial(means.mean() + x, own_icc) for x in (0, effect)]
    fresh = [arm.rvs((3000, 20), random_state=i) for i, arm in enumerate(arms)]
    truth = np.mean(stats.ttest_ind(*fresh, axis=1).pvalue < 0.05)
    row = crt.simulate_power("y ~ T", data, effect=effect, reps=150, **OPTIONS).iloc[0]
    assert abs(row["power"] - truth) < 3 * row["mc_error"]
    assert row["std_err"] == pytest.approx(np.sqrt(sum(a.var() for a in arms) / 20) / 25, rel=0.04)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ T*block + x", {}),
        ("y ~ T + x", {"block": "block", "weights": "w", "estimator": "means"}),
        ("y ~ T + x", {"cluster": None, "block": False}),
        ("I(1 * (school % 3 == 0)) ~ T", {"block": False}),
    ],
)
def test_without_an_effect_events_vary_as_the_data_do(formula, options):
    options = OPTIONS | options | {"effect": 0, "reps": 40}
    drawn, own = (
        crt.simulate_power(formula, PREDICTED, draw_events=x, **options) for x in (True, False)
    )
    assert drawn["std_err"].item() == pytest.approx(own["std_err"].item(), rel=0.06)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.floats(0, 1), st.booleans())
def test_risks_have_the_effect_exactly(proportion, pilot):
    data = PREDICTED.assign(T=PREDICTED["school"] % 2) if pilot else PREDICTED
    request = Request("school", None, None, None, "w", None, "drop", None, None)
    population = Population(
        *read_sample("y ~ T + x", data, {}, request), Specification(), None, None
    )
    control = np.average(Events(population, {}).risks[0], weights=data["w"])
    risks = Events(population, {proportion - control: "effect"}).risks[proportion - control]
    assert risks.min() >= 0 and risks.max() <= 1
    assert np.average(risks, weights=data["w"]) == pytest.approx(proportion, abs=1e-8)


def test_any_two_codes_and_a_design_with_few_assignments():
    data, options = typical(stats.binom(25, 0.3), schools=4), OPTIONS | {"reps": 30}
    plain = crt.simulate_power("y ~ T", data, effect=0.4, **options)
    percent = crt.simulate_power("I(1 + 100 * y) ~ T", data, effect=40, **options)
    np.testing.assert_allclose(percent, plain * [1, 1, 100, 1])
    rate = plain["power"].item()
    assert plain["mc_error"].item() == pytest.approx(np.sqrt(rate * (1 - rate) / 30))


@cache
def six_schools():
    """Give the estimate and its standard error under every assignment, with no effect."""
    return by_loop("y ~ T", SIX, every_assignment(SIX, [0, 1] * 3), 0)[:, 0, 0, :2].T


def test_the_effect_can_be_added_as_to_a_measurement():
    table = crt.simulate_power("y ~ T", SIX, effect=0.3, draw_events=False, **OPTIONS)
    assert table["std_err"].item() == pytest.approx(six_schools()[1].mean())


@pytest.mark.parametrize("margin", [-0.4, 0.4])
def test_a_margin_is_judged_by_the_interval(margin):
    table = crt.simulate_power(
        "y ~ T", SIX, effect=0.1, draw_events=False, margin=margin, alpha=0.2, **OPTIONS
    )
    estimate, std_err = six_schools()
    for column, effect in (("power", 0.1), ("rejection_rate", margin)):
        room = np.sign(margin) * (margin - estimate - effect)
        assert table[column].item() == pytest.approx(np.mean(room > stats.t.isf(0.1, 4) * std_err))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": -0.05}, "would have -0.029.*effect= is the difference"),
        ({"effect": 0, "margin": 5}, "margin= is the difference"),
        ({"effect": -0.05, "exposure": np.ones(1000)}, "impossible"),
        ({"effect": 0.03, "data": RARE.assign(y=0)}, "does not vary in the data"),
        ({"effect": 0.03, "data": RARE.eval("T = school >= 20")}, "pilot's control arm"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.simulate_power(**{"formula": "y ~ T", "data": RARE} | OPTIONS | options)


@pytest.mark.parametrize(
    ("options", "codes"),
    [
        ({"effect": 0.05}, []),
        ({"effect": 0.05, "formula": "I(1 * (y > 2)) ~ T"}, []),
        ({"effect": 0.05, "formula": "I(1 * (y > 2) * (school < 12)) ~ T"}, ["few_events_in_data"]),
        ({"effect": 1}, ["count_as_measurement"]),
        ({"effect": 1, "draw_events": False}, []),
        ({"effect": -1}, ["effect_out_of_range"]),
    ],
)
def test_warns_of_counts_and_of_few_events(options, codes):
    counts = RARE.assign(y=np.random.default_rng(0).poisson(0.5, len(RARE)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        crt.simulate_power(**{"formula": "y ~ T", "data": counts, "reps": 10} | OPTIONS | options)
    assert [warning.message.code for warning in caught] == codes
