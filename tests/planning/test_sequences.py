"""Power for sequences, against published formulas and a dense jackknife; and drawing them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from clusterrct.planning._sequences import PlannedSequences
from tests.dense_periods import crossover, parallel, wedge

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
TRIAL = {"cluster_size": 20, "icc": 0.1}


def hussey_and_hughes(x, passing, lasting):
    """Their closed form for the variance."""
    (m, t), u, w, v = x.shape, x.sum(), (x.sum(0) ** 2).sum(), (x.sum(1) ** 2).sum()
    below = (m * u - w) * passing + (u**2 + m * t * u - t * w - m * v) * lasting
    return m * passing * (passing + t * lasting) / below


@pytest.mark.parametrize(("cac", "iac"), [(1, 0), (0.7, 0), (0.8, 0.5)])
@pytest.mark.parametrize("rows", [wedge(4), crossover(2, 1, 1), parallel(1, 2, 1, 1)])
def test_the_mixed_model_is_hussey_and_hughes(rows, cac, iac):
    lasting = 0.1 * cac + 0.045 * iac
    z = (
        0.2
        / hussey_and_hughes(np.tile(rows, (12 // len(rows), 1)), 0.145 - lasting, lasting) ** 0.5
    )
    options = {"sequences": rows, "cac": cac, "iac": iac, "analysis": "mixed"}
    expected = stats.norm.cdf([z - stats.norm.isf(0.025), -z - stats.norm.isf(0.025)]).sum()
    assert_allclose(crt.power(effect=0.2, clusters=12, **TRIAL, **options), expected, rtol=1e-6)


def coefficients(x, lasting, passing):
    """Return the weights of the (clusters, periods) means in the estimate; NaN has no rows."""
    c = np.zeros(x.shape)
    for t, column in enumerate(x.T):
        if (column == 1).any() and (column == 0).any():
            signed = (column == 1) / (column == 1).sum() - (column == 0) / (column == 0).sum()
            c[:, t] = signed * (column >= 0).sum()
    c /= c[x == 1].sum()
    before = (x == 1).any(axis=0).argmax()
    c[:, :before] -= c.sum(axis=1, keepdims=True) * lasting / (before * lasting + passing)
    return c


@pytest.mark.parametrize(("rows", "each"), [(wedge(3), 3), (wedge(6), 1), (crossover(3, 1, 1), 4)])
def test_the_moments_are_those_of_a_dense_jackknife(rows, each):
    x = np.repeat(rows, each, axis=0)
    m, has_baseline = len(x), not x[:, 0].any()
    s = np.kron(np.eye(m), 0.08 + 0.065 * np.eye(x.shape[1]))
    factor = (m - 2) / (m - 3) if has_baseline else 1
    left = [np.where(np.arange(m)[:, None] == k, np.nan, x) for k in range(m)]
    left = np.array([coefficients(one, 0.08, 0.065).ravel() for one in left])
    left, c = left - left.mean(axis=0), coefficients(x, 0.08, 0.065).ravel()
    q = (m - 1) / m * left @ s @ left.T
    expected = [c @ s @ c * factor, q.trace() * factor, q.trace() ** 2 / (q @ q).trace(), m - 1]
    assert_allclose(PlannedSequences(rows * 1.0, 0.8, 0, False).moments(m, 0.1, 0.045), expected)


def test_power_is_that_of_simulated_trials():
    def rejects(seed):
        data = crt.datasets.stepped_wedge(3, 4, mean_size=10, size_cv=0, effect=0.6, seed=seed)
        return crt.wls("y ~ T", data, cluster="school", period="period").ate["pvalue"].item() < 0.05

    ours = crt.power(effect=0.6, sequences=3, clusters=12, cluster_size=10, icc=0.15, cac=0.8)
    assert abs(np.mean([rejects(seed) for seed in range(300)]) - ours) < 3 * np.sqrt(0.25 / 300)


@pytest.mark.parametrize("sequences", [4, [[0, 0], [0, 1]], [[0, np.nan, 1], [0, 0, 0]]], ids=str)
def test_each_unknown_is_solved_for(sequences):
    options = {"sequences": sequences, "cac": 0.8, **TRIAL}
    effect = crt.mde(clusters=24, **options)
    assert_allclose(crt.power(effect=effect, clusters=24, **options), 0.8)
    assert crt.power(effect=1.001 * effect, power=0.8, **options) == 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sequences": 1}, "2 or more"),
        ({"sequences": [[0, 1], [0, 1]]}, "No period"),
        ({"sequences": [[0, 2], [0, 1]]}, "matrix of 0 and 1"),
        ({"sequences": 4, "arms": 3}, "no closed form"),
        ({"sequences": 13}, "a sequence would have none"),
        ({"cac": 0.8}, "Give sequences= too"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.power(effect=0.3, clusters=12, **TRIAL, **options)


def test_assign_deals_the_sequences_evenly_within_blocks():
    schools = pd.DataFrame({"region": np.repeat([1, 2], [6, 9])})
    drawn = [crt.assign(schools, block="region", sequences=3, seed=seed) for seed in range(150)]
    for one in drawn[:5]:
        assert pd.crosstab(schools["region"], one["sequence"]).values.tolist() == [[2] * 3, [3] * 3]
        assert (one.filter(like="period_") == wedge(3)[one["sequence"] - 1]).all(axis=None)
    assert stats.chisquare(np.bincount([one["sequence"][0] for one in drawn])[1:]).pvalue > 0.01


def test_a_repeated_row_gets_more_shares():
    drawn = crt.assign({"id": range(9)}, sequences=[[0, 0], [0, 1], [0, 0]], seed=1)
    assert drawn.groupby("sequence")["period_2"].agg(["size", "max"]).values.tolist() == [
        [3, 1],
        [6, 0],
    ]
