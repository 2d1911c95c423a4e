"""Closed-form power."""

import inspect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from statsmodels.stats.power import TTestIndPower, TTestPower

import clusterrct as crt
from tests.planning.simulation import designs, simulated_power

TRIAL = {"cluster_size": 25, "icc": 0.1}
MEAN_SD = np.sqrt(0.1 + 0.9 / 25)
quiet = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def t_power(shift, df, alternative):
    """Integrate the chance of rejecting over the estimated variance."""
    signs = {"two-sided": [1, -1], "larger": [1], "smaller": [-1]}[alternative]
    critical = stats.t.isf(0.05 / len(signs), df)

    def given(square):
        chances = special.ndtr(np.multiply(signs, shift) - critical * np.sqrt(square / df))
        return chances.sum() * stats.chi2.pdf(square, df)

    return integrate.quad(given, 0, 200, epsabs=1e-14)[0]


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
@pytest.mark.parametrize("effect", [-0.2, 0, 0.4])
def test_equal_clusters_give_the_power_of_t_tests(effect, alternative):
    options = {"effect": effect, "clusters": 16, "alternative": alternative, **TRIAL}
    plain, blocked, paired = (t_power(2 * effect / MEAN_SD, df, alternative) for df in (14, 12, 7))
    if alternative == "two-sided":  # with old scipy, statsmodels' far tails are inexact
        assert plain == pytest.approx(TTestIndPower().power(effect / MEAN_SD, 8, 0.05))
        assert paired == pytest.approx(TTestPower().power(effect / MEAN_SD / np.sqrt(2), 8, 0.05))
    assert crt.power(**options) == pytest.approx(plain)
    assert crt.power(blocks=2, **options) == pytest.approx(blocked)
    assert crt.power(blocks="pairs", **options) == pytest.approx(paired)
    assert crt.power(blocks=8, **options) == pytest.approx(paired)


@quiet
@pytest.mark.parametrize(("clusters", "name"), [(m, d) for m in (12, 32, 100) for d in designs(m)])
def test_within_three_points_of_simulation(clusters, name):
    trial = {"clusters": clusters, "size_cv": 0.5, **TRIAL, **designs(clusters)[name]}
    found = simulated_power(effect=crt.mde(**trial), reps=5000, **trial)
    assert found == pytest.approx(0.8, abs=0.03)


@quiet
@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(
    effect=st.floats(0.05, 1),
    target=st.floats(0.5, 0.95),
    icc=st.floats(0, 1),
    size_cv=st.floats(0, 0.8),
    blocks=st.sampled_from([1, 3, "pairs"]),
)
def test_the_three_solutions_agree(effect, target, **trial):
    trial["cluster_size"] = 10
    clusters = crt.power(effect=effect, power=target, **trial)
    assert isinstance(clusters, int)
    assert crt.power(effect=effect, clusters=clusters, **trial) >= target
    if clusters > 8:
        fewer = clusters - (2 if trial["blocks"] == "pairs" else 1)
        assert crt.power(effect=effect, clusters=fewer, **trial) < target
    least = crt.mde(clusters=clusters, power=target, **trial)
    assert least <= effect
    assert crt.power(effect=least, clusters=clusters, **trial) == pytest.approx(target)


@quiet
@pytest.mark.parametrize("blocks", [1, 3, 4, "pairs"])
def test_power_rises_to_one_without_gaps(blocks):
    effect = np.geomspace(0.01, 1e6, 60)
    curve = crt.power(effect=effect, clusters=13, size_cv=0.3, blocks=blocks, **TRIAL)
    assert (np.diff(curve) > -1e-4).all()
    assert curve[-1] > 0.99


def test_scale_compliance_and_explained_variance():
    base = crt.mde(clusters=30, **TRIAL)
    assert crt.mde(clusters=30, sd=15, compliance=0.5, **TRIAL) == pytest.approx(30 * base)
    explained = crt.mde(clusters=30, r2_cluster=0.5, r2_individual=0.2, **TRIAL)
    assert explained / base == pytest.approx(np.sqrt(0.05 + 0.72 / 25) / MEAN_SD)
    larger = crt.mde(clusters=30, alternative="larger", **TRIAL)
    assert crt.mde(clusters=30, alternative="smaller", **TRIAL) == -larger
    assert crt.mde(clusters=30, alternative="greater", **TRIAL) == larger
    assert crt.mde(clusters=30, alternative="less", **TRIAL) == -larger


def test_large_trials_have_the_textbook_design_effect():
    inflation = 1 + ((1 + 0.5**2) * 25 - 1) * 0.1
    expected = 2.801585 * np.sqrt(inflation / (25 * 10**6 * 0.3 * 0.7))
    found = crt.mde(clusters=10**6, size_cv=0.5, share=0.3, **TRIAL)
    assert found == pytest.approx(expected, rel=1e-4)


def test_arrays_broadcast():
    grid = crt.power(effect=[[0.2], [0.4]], clusters=[20, 30, 40], **TRIAL)
    assert grid.shape == (2, 3)
    assert grid[1, 2] == crt.power(effect=0.4, clusters=40, **TRIAL)
    assert crt.power(effect=[0.2, 0.4], power=0.8, **TRIAL).dtype.kind == "i"


def test_mde_takes_the_options_of_power():
    ours, theirs = (dict(inspect.signature(f).parameters) for f in (crt.mde, crt.power))
    assert list(ours.values())[2:] == list(theirs.values())[3:]


def test_warns_when_the_test_rejects_too_often():
    trial = {"clusters": 32, "blocks": 8, "size_cv": 0.6, **TRIAL}
    with pytest.warns(crt.DesignWarning, match="standard error is too small"):
        size = crt.power(effect=0, **trial)
    assert size > 0.08
    assert size == pytest.approx(simulated_power(effect=0, **trial), abs=0.03)


def test_warns_of_very_unequal_sizes():
    with pytest.warns(crt.DesignWarning, match="several points off"):
        crt.mde(clusters=200, size_cv=1, **TRIAL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": 0.8}, "exactly two"),
        ({"effect": None}, "exactly two"),
        ({"effect": None, "power": 80}, "not a percentage"),
        ({"effect": None, "power": 0.04}, "above alpha"),
        ({"clusters": None, "power": 0.8, "effect": 0}, "No number of clusters"),
        ({"clusters": None, "power": 0.8, "alternative": "smaller"}, "No number of clusters"),
        ({"clusters": None, "power": 0.8, "effect": 1e-9}, "would be needed"),
        ({"effect": None, "power": 0.9, "clusters": 4, "blocks": 2, "size_cv": 0.6}, "No effect"),
        ({"effect": None, "power": 0.06, "blocks": 5, "size_cv": 0.6}, "no effect at all"),
        ({"effect": np.nan}, "finite"),
        ({"icc": 1.2}, "icc= must be from 0 to 1"),
        ({"icc": "high"}, "must be a number"),
        ({"clusters": 20.5}, "whole number"),
        ({"clusters": 3}, "single cluster"),
        ({"blocks": 11}, "lack an arm"),
        ({"blocks": "pair"}, "Did you mean 'pairs'"),
        ({"blocks": "pairs", "share": 0.3}, "half"),
        ({"blocks": "pairs", "cluster_covariates": 1}, "r2_cluster"),
        ({"cluster_covariates": 18}, "degrees of freedom"),
        ({"r2_cluster": 1, "r2_individual": 1}, "No variance"),
        ({"cluster_size": 1, "size_cv": 0.5}, "cannot vary"),
        ({"compliance": 0}, "above 0"),
        ({"alternative": "bigger"}, "Unknown alternative"),
        ({"estimand": "clusters"}, "Did you mean 'cluster'"),
        ({"effect": [1, 2], "clusters": [10, 20, 30]}, "do not broadcast"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.power(**{"effect": 0.3, "clusters": 20, **TRIAL, **options})
