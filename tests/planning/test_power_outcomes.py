"""Closed-form power for proportions, rates, three levels, sampled blocks and several arms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import clusterrct as crt
from clusterrct.cli import main
from tests.planning import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

MEAN = {"cluster_size": 25, "icc": 0.1}
RISK = {"cluster_size": 50, "icc": 0.05, "control_proportion": 0.4}
RATE = {"control_rate": 0.0148, "person_time": 424, "rate_cv": 0.29}
Z = stats.norm.ppf([0.975, 0.8]).sum()


def t_power(effect, variance, df):
    bar, shift = stats.t.isf(0.025, df), effect / np.sqrt(variance)
    return stats.nct.sf(bar, df, shift) + stats.nct.sf(bar, df, -shift)


def test_values_from_r():
    """clusterPower 0.7.0 (cpa.binary, cpa.count) and PowerUpR 1.1.0 (mdes.cra3r3)."""
    assert crt.power(effect=-0.1, clusters=40, **RISK) == pytest.approx(0.696, abs=0.01)
    assert crt.power(effect=-0.0044, clusters=56, **RATE) == pytest.approx(0.689, abs=0.015)
    levels = {"cluster_size": 60, "icc": 0.15, "subclusters": 3, "icc_subcluster": 0.1}
    assert crt.mde(clusters=40, **levels) == pytest.approx(0.4024, rel=0.005)


@pytest.mark.parametrize("effect", [-0.0044, -0.001, 0.002])
def test_clusters_for_a_rate_are_those_of_hayes_and_bennett(effect):
    rates = 0.0148 + np.array([0, effect])
    each_arm = 1 + Z**2 * (rates / 424 + (0.29 * rates) ** 2).sum() / effect**2
    assert crt.power(effect=effect, power=0.8, **RATE) == pytest.approx(2 * each_arm, abs=2)


@pytest.mark.parametrize("effect", [-0.1, -0.02, 0.05])
def test_clusters_for_a_proportion_follow_the_design_effect(effect):
    risks = 0.4 + np.array([0, effect])
    each_arm = 1 + Z**2 * (risks * (1 - risks)).sum() * (1 + 49 * 0.05) / 50 / effect**2
    assert crt.power(effect=effect, power=0.8, **RISK) == pytest.approx(2 * each_arm, abs=2)


def test_equal_clusters_give_the_textbook_t_tests():
    one, trial = 0.1 + 0.9 / 25, {"effect": 0.3, "clusters": 36, **MEAN}
    three_levels = t_power(0.3, 4 * (0.1 + 0.2 / 5 + 0.7 / 25) / 36, 34)
    assert crt.power(subclusters=5, icc_subcluster=0.2, **trial) == pytest.approx(three_levels)
    sampled = t_power(0.3, 4 * one / 36 + 0.2**2 / 6, 5)
    assert crt.power(blocks=6, effect_sd=0.2, **trial) == pytest.approx(sampled)
    robust = crt.power(cov_type="design_robust", **trial)
    assert robust == pytest.approx(t_power(0.3, 4 * one / 36, 34))
    triples = crt.power(arms=3, blocks="pairs", **trial)
    assert triples == pytest.approx(t_power(0.3, 2 * one / 12, 11))


@pytest.mark.parametrize("cov_type", ["design", "design_robust"])
@pytest.mark.parametrize("outcome", trials.OUTCOMES)
@pytest.mark.parametrize("design", ["complete", "pairs", "three arms", "blocks of four"])
def test_within_three_points_of_simulation(design, outcome, cov_type):
    trial = trials.OUTCOMES[outcome] | trials.designs(24)[design]
    trial |= {"clusters": 24, "size_cv": 0.5, "cov_type": cov_type}
    assert trials.rejection_rate(crt.mde(**trial), trial) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("cov_type", ["design", "design_robust", "design_sp"])
@pytest.mark.parametrize("design", trials.designs(24))
def test_the_simulated_analysis_is_that_of_wls(design, cov_type):
    trial = {"clusters": 24, "size_cv": 0.5, "blocks": 2, **MEAN} | trials.designs(24)[design]
    n, y, cells = trials.draw(np.random.default_rng(0), 1, 0.5, trial)
    block, place = np.indices(n.shape[1:]).reshape(2, -1)
    arm = np.searchsorted([cell.stop for cell in cells], place, side="right")
    data = pd.DataFrame({"y": y.ravel(), "T": arm, "block": block, "school": range(24)})
    rows = data.loc[data.index.repeat(n.ravel().astype(int))]
    fit = crt.wls("y ~ C(T)*block", rows, cluster="school", cov_type=cov_type).ate.iloc[0]
    found = [fit["estimate"], fit["std_err"] ** 2, fit["df"]]
    assert found == pytest.approx(np.hstack(trials.analyse(n, y, cells, cov_type)))


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(
    outcome=st.sampled_from([MEAN, RISK, RATE]),
    fall=st.floats(0.1, 0.6),
    arms=st.integers(2, 4),
    blocks=st.sampled_from([1, 3, "pairs"]),
    size_cv=st.floats(0, 0.6),
    cov_type=st.sampled_from(["design", "design_robust"]),
)
def test_the_three_solutions_agree(outcome, fall, **trial):
    trial |= outcome | {"alternative": "less"}
    effect = -fall * outcome.get("control_proportion", outcome.get("control_rate", 1))
    clusters = crt.power(effect=effect, power=0.8, **trial)
    assert crt.power(effect=effect, clusters=clusters, **trial) >= 0.8
    least = crt.mde(clusters=clusters, **trial)
    assert effect <= least < 0
    assert crt.power(effect=least, clusters=clusters, **trial) == pytest.approx(0.8)


def test_units_and_the_coding_of_an_event_do_not_matter():
    months = {"control_rate": 0.0148 / 12, "person_time": 424 * 12, "rate_cv": 0.29}
    assert 12 * crt.mde(clusters=30, **months) == pytest.approx(crt.mde(clusters=30, **RATE))
    flipped = crt.power(effect=0.1, clusters=30, **RISK | {"control_proportion": 0.6})
    assert flipped == pytest.approx(crt.power(effect=-0.1, clusters=30, **RISK))


@pytest.mark.parametrize(
    "trial", [{"clusters": 12, "size_cv": 0.6}, {"clusters": 8, "share": 0.25}]
)
def test_warns_of_few_clusters(trial):
    with pytest.warns(crt.DesignWarning, match="so few clusters in an arm"):
        crt.power(effect=0.01, cov_type="design_robust", **RATE, **trial)


def test_warns_of_few_events():
    with pytest.warns(crt.DesignWarning, match="expects only 2.5 events"):
        crt.power(effect=-0.005, clusters=20, **RISK | {"control_proportion": 0.01})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs cluster_size= and icc="),
        (RISK | {"effect": 0.8}, "not a ratio"),
        (RISK | {"control_proportion": 40}, "not a percentage"),
        (RISK | {"sd": 2}, "Leave out sd="),
        (RISK | {"effect": None, "power": 0.8, "control_proportion": 0.99}, "No possible rise"),
        (RATE | {"effect": -0.02}, "impossible"),
        (RATE | {"icc": 0.1}, "Leave out icc="),
        ({"control_rate": 0.1}, "needs person_time= and rate_cv="),
        (MEAN | {"subclusters": 3}, "needs icc_subcluster="),
        (MEAN | {"subclusters": 3, "icc_subcluster": 0.95}, "sum is at most 1"),
        (MEAN | {"subclusters": 30, "icc_subcluster": 0.1}, "more subclusters than members"),
        (MEAN | {"effect_sd": 0.1}, "Give blocks=2"),
        (MEAN | {"effect_sd": 0.1, "blocks": 4, "cov_type": "design"}, "own blocks"),
        (MEAN | {"effect_sd": 0.3, "blocks": 4, "clusters": None, "power": 0.8}, "more blocks"),
        (MEAN | {"arms": 101}, "from 2 to 100"),
        (MEAN | {"cov_type": "CR2"}, "Unknown cov_type"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.power(**{"effect": 0.1, "clusters": 20, **options})


def test_the_command(capsys):
    flags = "--control-rate 0.0148 --person-time 424 --rate-cv 0.29 --cov-type design_robust"
    assert main(f"power --effect -0.0044 --power 0.8 --arms 3 {flags}".split()) == 0
    needed = crt.power(effect=-0.0044, power=0.8, arms=3, cov_type="design_robust", **RATE)
    assert capsys.readouterr().out == f"Clusters needed, in all arms together: {needed}\n"
    assert main(["power", "--effect", "0.3", "--clusters", "20", "--icc", "0.1"]) == 1
    assert "needs --cluster-size" in capsys.readouterr().err
    assert main(["power"]) == 1
    assert "two of --effect" in capsys.readouterr().err
