"""The randomization test, against a loop over wls."""

import io
import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.design import _assignment
from clusterrct.numerics import _batches
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", block="block", **options)


def refit(formula, data, **options):
    """Fit once more in a loop, without the search for a column of time."""
    return fit(formula, data, period=False, **options)


def every_assignment(data, arms):
    """Yield each arm-by-school Series that moves only these arms, within blocks."""
    schools = data.groupby("school")[["T", "block"]].first()
    blocks = [block["T"] for _, block in schools[schools["T"].isin(arms)].groupby("block")]
    for choice in itertools.product(*(set(itertools.permutations(b)) for b in blocks)):
        arm = schools["T"].to_dict()
        for block, values in zip(blocks, choice, strict=True):
            arm.update(zip(block.index, values, strict=True))
        yield pd.Series(arm, schools.index, name="T")


def brute_force(formula, data, arm=1, null=0, **options):
    data = data.assign(y=data["y"] - null * (data["T"] == arm))

    def statistic(data):
        estimate, std_err = refit(formula, data, **options).ate.loc[arm].iloc[:2]
        return estimate / std_err if std_err else estimate and np.sign(estimate) * np.inf

    others = (data.assign(T=data["school"].map(new)) for new in every_assignment(data, [0, arm]))
    return statistic(data), np.array([statistic(other) for other in others])


def share_at_least(values, observed):
    return np.mean(values >= observed - 1e-8)


FIVE_PAIRS, UNEQUAL, ONE_BLOCK = [[1, 1]] * 5, [[2, 2], [3, 2]], [[3, 4]]
CASES = [
    (FIVE_PAIRS, "y ~ T*block + x", {}),
    (FIVE_PAIRS, "y ~ T", {"cov_type": "matched_pair", "cov_kwds": {"match_on": ["z"]}}),
    (FIVE_PAIRS, "y ~ T + block + x", {"cov_type": "pcve", "estimand": "cluster"}),
    (FIVE_PAIRS, "y ~ T + x", {"estimator": "pair_adjusted"}),
    (UNEQUAL, "np.log(y + 9) ~ T*block + x", {"weights": "u", "cov_type": "design_fp"}),
    (UNEQUAL, "y ~ T + block + T*x", {"cov_type": "CR2", "weights": "u"}),
    (UNEQUAL, "y ~ T", {"cov_type": "stratified", "estimator": "ht"}),
    ([[2, 2], [1, 1], [1, 2]], "y ~ T*block", {"cluster_size": "N"}),
    ([[1, 2]] * 3, "y ~ T*block + x", {"cov_type": "design_sp", "estimator": "means"}),
    (ONE_BLOCK, "y ~ T*x", {}),
    (ONE_BLOCK, "y ~ T*x", {"cov_type": "HC3"}),
    (ONE_BLOCK, "y ~ T + x", {"cov_type": "nonrobust"}),
    (ONE_BLOCK, "y ~ T", {"estimator": "totals", "cov_type": "CR3"}),
    (ONE_BLOCK, "y ~ T + z", {"estimator": "strata_adjusted"}),
]


@pytest.mark.parametrize(("cells", "formula", "options"), CASES)
def test_exact_distribution(cells, formula, options):
    data, null = trials.trial(cells, seed=3), 0 if "log" in formula else 0.4
    observed, every = brute_force(formula, data, null=null, **options)
    res = fit(formula, data, **options)
    test = res.randomization_test(null=null)
    assert test.exact
    assert test.statistic == pytest.approx(observed)
    assert_allclose(np.sort(test.distribution), np.sort(every), rtol=1e-7)
    assert test.pvalue == share_at_least(abs(every), abs(observed))
    for alternative, sign in (("greater", 1), ("less", -1)):
        one_sided = res.randomization_test(null=null, alternative=alternative)
        assert one_sided.pvalue == share_at_least(sign * every, sign * observed)


@pytest.mark.parametrize("arm", [1, 2])
def test_three_arms_move_only_the_two_compared(arm):
    data = trials.trial([[2, 2, 2], [2, 2, 2]])
    observed, every = brute_force("y ~ T*block + T*x", data, arm)
    res = fit("y ~ T*block + T*x", data)
    assert_allclose(np.sort(res.randomization_test(arm=arm).distribution), np.sort(every))
    assert res.randomization_test(arm=arm).pvalue == share_at_least(abs(every), abs(observed))
    with pytest.raises(crt.DesignError, match="arm="):
        res.randomization_test()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cells", [FIVE_PAIRS, [[2, 2], [2, 2]]])
def test_tied_and_binary_outcomes(cells, seed):
    data = trials.trial(cells, seed, sizes=(2, 2))
    data["y"] = (data["y"] > data["y"].median()) * (0.1 if seed else 1)
    observed, every = brute_force("y ~ T*block", data)
    assert len(np.unique(abs(every).round(6))) < len(every) / 2
    pvalue = fit("y ~ T*block", data).randomization_test().pvalue
    assert pvalue == share_at_least(abs(every), abs(observed))


@pytest.mark.parametrize(
    ("cells", "formula", "options"),
    [
        (trials.PAIRS, "y ~ T*block + x", {}),
        (trials.PAIRS, "y ~ T + x", {"estimator": "pair_adjusted"}),
        (trials.BIG, "y ~ T*block + T*x", {"cov_type": "design_fp"}),
        (trials.BIG, "y ~ T + block + x", {"cov_type": "CR2"}),
        (trials.MIXED, "y ~ T*block", {"estimator": "totals"}),
    ],
)
@pytest.mark.parametrize("method", ["randomization_test", "wild_bootstrap"])
def test_interval_ends_are_where_the_pvalue_crosses(cells, formula, options, method):
    if method == "wild_bootstrap":
        formula, options = formula.replace("T*block", "T + block"), {}
    res = fit(formula, trials.trial(cells), **options)
    step = 1e-5 * res.bse["T"]

    def test(**arguments):
        return getattr(res, method)(reps=599, seed=4, **arguments)

    for end, outward in zip(test().conf_int(0.1), (-step, step), strict=True):
        assert test(null=end - outward).pvalue > 0.1 >= test(null=end + outward).pvalue
    low, high = test(alternative="greater").conf_int()
    assert high == np.inf
    inside, outside = (test(null=low + s, alternative="greater").pvalue for s in (step, -step))
    assert inside > 0.05 >= outside


def test_a_design_too_small_to_reject_says_so():
    res = fit("y ~ T*block", trials.trial(FIVE_PAIRS))
    with pytest.warns(crt.DesignWarning, match="too small ever to reach 5%.*0.0625"):
        test = res.randomization_test()
    assert test.conf_int() == (-np.inf, np.inf)
    assert "too small" in str(test)
    assert not res.randomization_test(alternative="greater").notes


def test_sampled_draws_are_uniform_and_add_the_observed_one():
    res = fit("y ~ T*block", trials.trial([[3, 2], [2, 2], [4, 3], [2, 3]]))
    exact, sampled = res.randomization_test(reps=21_000), res.randomization_test(9999, seed=1)
    assert (exact.exact, sampled.exact) == (True, False)
    hits = np.sum(abs(sampled.distribution) >= abs(sampled.statistic) - 1e-9)
    assert sampled.pvalue == (1 + hits) / 10_000
    cuts = np.quantile(exact.distribution, [0.05, 0.25, 0.5, 0.75, 0.95])
    shares = (sampled.distribution[:, None] <= cuts).mean(axis=0)
    assert_allclose(shares, [0.05, 0.25, 0.5, 0.75, 0.95], atol=0.015)


def test_seeds_reproduce_whatever_the_batch_size_or_row_order(monkeypatch):
    data = trials.trial(trials.BIG)

    def draws(data, seed=7):
        res = fit("y ~ T*block + x", data)
        return np.concatenate(
            [
                res.randomization_test(101, seed).distribution,
                res.wild_bootstrap(101, seed, weights="webb").distribution,
                res.calibrate(31, seed).to_numpy().ravel(),
                crt.adjust_pvalues([res], "wy", reps=51, seed=seed)["pvalue_adjusted"],
            ]
        )

    expected = draws(data)
    assert not np.allclose(draws(data, 8), expected)
    monkeypatch.setattr(_assignment, "BATCH_FLOATS", 900)
    assert_allclose(draws(data[::-1]), expected, rtol=1e-9)


def test_the_users_own_assignments():
    data = trials.trial(UNEQUAL)
    res, z = fit("y ~ T*block + x", data), data.groupby("school")["z"].first()
    every = pd.DataFrame(list(every_assignment(data, [0, 1]))).reset_index(drop=True)
    actual = data.groupby("school")["T"].first()
    allowed = every[every @ z >= actual @ z - 0.5]
    expected = [
        refit("y ~ T*block + x", data.assign(T=data["school"].map(arm))).tvalues["T"]
        for _, arm in allowed.iterrows()
    ]
    for given in (allowed, allowed.iloc[:, ::-1], allowed.T, allowed.to_numpy()):
        test = res.randomization_test(assignments=given)
        assert test.exact
        assert_allclose(test.distribution, expected)
        assert test.pvalue == share_at_least(np.abs(expected), abs(test.statistic))
    for wrong, message in [(allowed + 1, "holds 2"), (allowed.to_numpy()[:, 1:], "has the shape")]:
        with pytest.raises(crt.DesignError, match=message):
            res.randomization_test(assignments=wrong)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reps": 0}, "whole number"),
        ({"seed": "a"}, "seed is"),
        ({"null": np.nan}, "null is"),
        ({"alternative": "two sided"}, "Did you mean 'two-sided'"),
        ({"arm": 0}, "Unknown arm"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(crt.DesignError, match=message):
        fit("y ~ T", trials.trial(UNEQUAL)).randomization_test(**arguments)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(_batches, "_QUIET_SECONDS", 0)
    fit("y ~ T", trials.trial(UNEQUAL)).randomization_test()
    assert ("Randomization test" in stream.getvalue()) == terminal
