"""Power for non-inferiority, and the size of cluster that reaches a power."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import clusterrct as crt
from tests.planning import trials

MEASURED = {"cluster_size": 20, "icc": 0.1}
CURED = {"cluster_size": 30, "icc": 0.03, "control_proportion": 0.85}
RATE = trials.OUTCOMES["rate"]


@pytest.mark.parametrize(("effect", "margin"), [(0, -4), (-1, -4), (1, -4), (1, 4), (-5, -4)])
def test_a_margin_is_a_one_sided_noncentral_t(effect, margin):
    error = 10 * np.sqrt((0.1 + 0.9 / 20) * 4 / 24)
    shift = np.sign(margin) * (margin - effect) / error
    plan = MEASURED | {"effect": effect, "margin": margin, "clusters": 24, "sd": 10}
    assert crt.power(**plan) == pytest.approx(stats.nct.sf(stats.t.isf(0.025, 22), 22, shift))
    one_sided = crt.power(**plan, alternative="greater" if margin < 0 else "less", alpha=0.025)
    assert one_sided == crt.power(**plan)


@pytest.mark.parametrize(
    ("plan", "effect", "margin"),
    [
        (CURED | {"size_cv": 0.3}, -0.04, -0.14),
        (trials.OUTCOMES["proportion 0.05"] | {"share": 0.25, "size_cv": 0.4}, -0.015, 0.03),
        (RATE | {"share": 0.25}, 0.002, 0.013),
        (MEASURED | {"blocks": "pairs", "size_cv": 0.5}, 0.6, 1.1),
        (MEASURED | {"blocks": 6, "effect_sd": 0.2, "cov_type": "design_sp"}, 0, -0.6),
    ],
)
def test_a_margin_against_simulated_trials(plan, effect, margin):
    plan = plan | {"clusters": 24}
    drawn = trials.draw(np.random.default_rng(1), 5000, effect, plan)
    ate, variance, df = trials.analyse(*drawn, plan.get("cov_type", "design"))
    shown = np.sign(margin) * (margin - ate) > stats.t.isf(0.025, df) * np.sqrt(variance)
    assert 0.4 < shown.mean() < 0.9
    assert crt.power(effect=effect, margin=margin, **plan) == pytest.approx(shown.mean(), abs=0.03)


def test_a_margin_over_time_only_moves_the_effect():
    plan = MEASURED | {"sequences": 4, "clusters": 16, "cac": 0.8}
    superior = crt.power(effect=0.3, alternative="greater", alpha=0.025, **plan)
    assert crt.power(effect=-0.1, margin=-0.4, **plan) == pytest.approx(superior)


@pytest.mark.parametrize(("plan", "margin"), [(MEASURED, 0.4), (CURED, -0.1), (RATE, 0.008)])
def test_the_effect_and_the_clusters_for_a_margin(plan, margin):
    plan = plan | {"margin": margin}
    worst = crt.mde(clusters=[20, 200], **plan)
    assert worst[0] * margin < 0 < worst[1] * margin  # a gain is needed, or a loss is borne
    assert crt.power(effect=worst, clusters=[20, 200], **plan) == pytest.approx(0.8)
    m = crt.power(effect=0, power=0.8, **plan)
    fewer, enough = crt.power(effect=0, clusters=[m - 1, m], **plan)
    assert fewer < 0.8 <= enough


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.floats(0.5, 0.9),
    st.sampled_from(
        [
            {"effect": 0.35, "size_cv": 0.4, "blocks": "pairs"},
            {"effect": 0, "margin": 0.15, "control_proportion": 0.3},
            {"effect": 0.2, "sequences": 4, "cac": 0.8},
            {"effect": 0.3, "subclusters": 3, "icc_subcluster": 0.05},
        ]
    ),
)
def test_the_size_is_the_least_that_reaches_the_power(target, plan):
    plan = plan | {"clusters": 40, "icc": 0.04}
    size = crt.power(power=target, **plan)
    smaller, enough = crt.power(cluster_size=[size - 1, size], **plan)
    assert isinstance(size, int) and smaller < target <= enough


def test_person_time_and_the_smallest_sizes():
    plan = {"effect": -0.005, "clusters": 80, "control_rate": 0.015, "rate_cv": 0.3}
    time = crt.power(power=0.8, **plan)
    assert crt.power(person_time=time - 1, **plan) < 0.8 <= crt.power(person_time=time, **plan)
    easy = {"effect": 3, "clusters": 40, "power": 0.8, "icc": 0.1}
    assert crt.power(size_cv=[0, 0.3], **easy).tolist() == [1, 2]
    assert crt.power(subclusters=4, icc_subcluster=0.1, **easy) == 4


def test_when_no_size_is_enough_it_says_what_would_be():
    plan = {"effect": 0.3, "icc": 0.2, "power": 0.8}
    with pytest.raises(crt.DesignError, match="No cluster size is enough") as error:
        crt.power(clusters=20, **plan)
    most, fewest = re.search(r"pass (0\.\d+).*at least (\d+) clusters", str(error.value)).groups()
    limit = stats.nct(18, 0.3 / np.sqrt(0.2 * 4 / 20))
    bar = stats.t.isf(0.025, 18)
    assert float(most) == pytest.approx(limit.sf(bar) + limit.cdf(-bar), abs=1e-3)
    assert crt.power(clusters=int(fewest), **plan) > 100
    with pytest.raises(crt.DesignError, match="No cluster size is enough"):
        crt.power(clusters=int(fewest) - 1, **plan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 0}, "negative where higher is better"),
        ({"margin": -10}, "margin= is the difference from the control's 0.85"),
        ({"effect": -0.1}, "unless effect= is above margin="),
        ({"effect": None}, "give effect=0"),
        ({"alternative": "less"}, "looks the other way"),
        ({"compliance": 0.8}, "favours non-inferiority"),
        ({"clusters": 40}, "leave out cluster_size="),
        ({"clusters": 4, "effect": None, "margin": -0.01}, "No possible effect"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.power(**CURED | {"effect": 0, "margin": -0.1, "power": 0.8} | options)


def test_a_ratio_as_the_margin_of_a_rate_and_an_uneven_wedge_are_warned_of():
    with pytest.warns(crt.DesignWarning, match="For a rate ratio R"):
        crt.power(
            effect=0, margin=1.25, control_rate=0.1, person_time=400, rate_cv=0.3, clusters=30
        )
    with pytest.warns(crt.DesignWarning, match="do not divide evenly"):
        crt.power(effect=0.3, sequences=5, clusters=13, cluster_size=20, icc=0.05)
