"""The checks for tests that reject too often and for size bias, against simulation."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import clusterrct as crt
from clusterrct.diagnostics._size_bias import mean_imbalance, size_measure, size_slopes
from clusterrct.inference._effects import Effects
from tests.validation._grid import Population, Setting

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def clusters(blocks, width, treated, spread=1.0, seed=0):
    """Simulate one row for each cluster, with a lognormal size."""
    rng, position = np.random.default_rng(seed), np.arange(blocks * width)
    size = np.ceil(25 * np.exp(spread * rng.normal(size=len(position))))
    columns = {"block": position // width, "T": 1 * (position % width < treated), "n": size}
    return pd.DataFrame({"school": position, **columns, "y": rng.normal(0, 0.2, len(size))})


def fit(right, data, **keywords):
    options = {"cluster": "school", "block": "block", "cluster_size": "n"}
    return crt.wls(f"y ~ {right}", data, **options, **keywords)


def warned(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **keywords)
    return {one.message.code: str(one.message) for one in caught}


MIXED = pd.concat(
    [clusters(3, 4, 2), clusters(5, 2, 1, seed=1).add([20, 20, 0, 0, 0])], ignore_index=True
)
CASES = {
    "fours": ("T*block", clusters(5, 4, 2), "design"),
    "fours and pairs": ("T*block", MIXED, "design"),
    "additive": ("T + block", clusters(5, 4, 2), "design"),
    "three treated": ("T", clusters(1, 20, 3, spread=0), "design"),
    "jackknife": ("T", clusters(1, 20, 3), "jackknife"),
    "pair effects": ("T + block", clusters(10, 2, 1, spread=0), "CR1"),
    "strata": ("T*block", clusters(2, 10, 5), "stratified"),
    "pooled strata": ("T", clusters(2, 10, 5, spread=0), "stratified"),
    "six pairs": ("T", clusters(6, 2, 1, spread=0), "matched_pair"),
    "pcve": ("T", clusters(6, 2, 1), "pcve"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_expected_size_is_that_of_the_fit_on_noise(case):
    """The variance is a quadratic form, so fits of a few outcomes give it for all of them."""
    right, data, cov_type = CASES[case]
    est, unit = fit(right, data, cov_type=cov_type)._estimate, np.eye(len(data))
    weights, form = np.zeros(len(data)), np.zeros(unit.shape)
    for j, k in itertools.combinations_with_replacement(range(len(data)), 2):
        effect, std_err, _ = est.with_outcome(np.maximum(unit[j], unit[k])).effects
        form[j, k] = form[k, j] = std_err[0] ** 2
        weights[j] += effect[0] * (j == k)
    own = np.diag(form).copy()
    form = (form - own - own[:, None]) / 2
    np.fill_diagonal(form, own)
    y = np.random.default_rng(1).normal(size=(100_000, len(data)))
    row = Effects.of(est).table().iloc[0]
    critical = (row["conf_high"] - row["estimate"]) / row["std_err"]
    size = np.mean((y @ weights) ** 2 > critical**2 * (y @ form * y).sum(axis=1))
    assert est.expected_size == pytest.approx(size, rel=0.1)
    said = warned(right, data, cov_type=cov_type).get("rejects_too_often", "")
    assert ("design_robust" in said) == (size > 0.07)


@pytest.mark.parametrize("right", ["T", "T + block + x", "T*block + x"])
def test_an_ordinary_trial_gets_no_warning(right):
    for seed in range(5):
        data = crt.datasets.blocked_trial(seed=seed).rename(columns={"size": "n"})
        assert not warned(right, data)


@pytest.mark.parametrize(
    ("case", "heading", "remedy"),
    [
        ("fours", "design_robust", {"cov_type": "design_robust"}),
        ("six pairs", "hajek", {"estimator": "hajek"}),
    ],
)
@pytest.mark.parametrize("remove_data", [False, True])
def test_the_summary_hands_over_the_interval(case, heading, remedy, remove_data):
    right, data, cov_type = CASES[case]
    res = fit(right, data, cov_type=cov_type)
    if remove_data:
        res.remove_data()
    lines = str(res.summary(alpha=0.1)).splitlines()
    at = next(i for i, line in enumerate(lines) if line.startswith(f"With {heading}"))
    assert lines[at - 3].startswith("Average effect")
    expected = fit(right, data, **remedy).conf_int(0.1).loc["T"]
    assert list(map(float, lines[at + 1].split()[-2:])) == pytest.approx(list(expected), abs=1e-3)
    assert not warned(right, data, **remedy)


@pytest.mark.parametrize("design", ["1 of 2", "1 of 3", "2 of 6"])
@pytest.mark.parametrize("right", ["T*block", "T + block"])
def test_the_estimated_bias_is_the_mean_error_over_assignments(right, design):
    setting = Setting(design, 1200, "lognormal", 0.2, correlation=0.5, effect=0.3, growth=0.4)
    population = Population(setting, np.random.default_rng(0))
    arms = population.assignments(100)
    est = crt.wls(f"y ~ {right}", population.observed(arms[0]), cluster="school")._estimate
    bias = population.intervals(est, arms)[0].mean() - population.truth
    z = size_measure(est.fit.weight, in_blocks=True)
    found = mean_imbalance(est.fit, z) @ size_slopes(est.means, z).value
    assert found[0] == pytest.approx(bias, rel=0.2)


def test_size_bias_points_to_its_remedies_unless_it_is_absent():
    data = clusters(60, 3, 1)
    data["z"] = np.log(data["n"])
    assert not warned("T*block", data)
    data["y"] += 0.3 * data["T"] * data["z"]
    for estimator in ("size_adjusted", "hajek"):
        assert estimator in warned("T*block", data)["size_bias"]
        assert f"With {estimator}" in str(fit("T*block", data).summary())
        assert not warned("T", data, estimator=estimator)
    assert "size_bias" not in warned("T + block + T*z", data)
    assert not warned("T*block", data, estimand="cluster")


@pytest.mark.parametrize("spread", [0.1, 0.3, 0.5])
def test_a_design_that_is_spared_the_check_would_have_passed_it(spread, monkeypatch):
    rng, unit = np.random.default_rng(1), np.arange(600)
    data = {"block": unit // 120, "T": unit % 2, "y": rng.normal(size=600)}
    data["w"] = np.exp(spread * rng.normal(size=600))
    assert np.isnan(crt.wls("y ~ T*block", data, weights="w")._estimate.expected_size)
    monkeypatch.setattr("clusterrct.covariance._design.is_even", lambda fit: False)
    assert crt.wls("y ~ T*block", data, weights="w")._estimate.expected_size < 0.065
