"""Invariants of every estimator and covariance type."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense, trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
SEEDS = st.integers(0, 10**6)
ESTIMANDS = st.sampled_from(["individual", "cluster", "block"])


def quick(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def every_type(data, right, estimator, **options):
    """Return the estimates, errors and df under each type that applies, row-wise ones too."""
    res = crt.wls(
        f"y ~ {right}", data, cluster="school", block="block", estimator=estimator, **options
    )
    table = res.compare_cov_types().iloc[:, [0, 1, 3]]
    rowwise = ["HC0", "HC1", "HC2", "HC3", "nonrobust"] * (estimator == "wls")
    extra = [res.get_robustcov_results(name).ate.iloc[:, [0, 1, 3]] for name in rowwise]
    return np.vstack([table, *extra])


CASES = [
    *(
        (estimator, right, cells)
        for estimator in ("wls", "means", "totals", "ht")
        for right, cells in [
            ("T*x", trials.BIG),
            ("T + block + x + z", trials.MIXED),
            ("T*block + x", trials.THREE_ARMS),
        ]
    ),
    ("wls", "T*block + x", trials.MIXED),
    ("wls", "T + x", trials.TRIPLES),
    ("pair_adjusted", "T + x + z", trials.PAIRS),
    ("strata_adjusted", "T + x", trials.BIG),
]


@pytest.mark.parametrize(("estimator", "right", "cells"), CASES)
@quick(3)
@given(seed=SEEDS, estimand=ESTIMANDS, scale=st.floats(1e-6, 1e6), shift=st.floats(-1e4, 1e4))
def test_order_labels_weight_scale_and_shift(estimator, right, cells, seed, estimand, scale, shift):
    data, rng = trials.trial(cells, seed), np.random.default_rng(seed)

    def results(data):
        return every_type(data, right, estimator, weights="u", estimand=estimand)

    expected = results(data)
    names = rng.permutation(data["school"].max() + 1)
    # Block labels keep their natural order, which says which pairs are neighbours.
    other = data.assign(
        school=[f"s{names[j]}" for j in data["school"]],
        block=[f"P{5 * b}" for b in data["block"]],
        u=data["u"] * scale,
    )
    assert_allclose(results(other.sample(frac=1, random_state=seed)), expected, rtol=1e-7)

    on_totals = estimator in ("ht", "pair_adjusted", "strata_adjusted")
    if estimand == "cluster" or not on_totals:
        assert_allclose(results(data.assign(y=data["y"] + shift)), expected, rtol=1e-6)
    assert_allclose(results(data.assign(y=-3 * data["y"])), expected * [-3, 3, 1], rtol=1e-7)


@pytest.mark.parametrize(
    ("estimator", "cells"), [("ht", trials.BIG), ("strata_adjusted", trials.BIG)]
)
def test_estimators_on_totals_need_size_as_a_covariate_to_ignore_a_shift(estimator, cells):
    data = trials.trial(cells)
    data["n"] = data.groupby("school")["y"].transform("size")

    def moved_by(right, estimator):
        options = {"cluster": "school", "block": "block", "estimator": estimator}
        both = (crt.wls(f"{y} ~ {right}", data, **options) for y in ("y", "I(y + 100)"))
        return abs(np.diff([res.params["T"] for res in both]).item())

    assert moved_by("T + x", estimator) > 0.1
    assert moved_by("T + x + n", "totals" if estimator == "ht" else estimator) < 1e-9


@quick(10)
@given(seed=SEEDS, cov_type=st.sampled_from(["CR0", "design"]))
def test_su_and_ding_proposition_2(seed, cov_type):
    """With cluster-level covariates, rows and size-weighted cluster means give one answer."""
    data = trials.trial([[7, 8]], seed)
    means = dense.cluster_table(data)
    for right in ("T", "T*z"):
        rows = crt.wls(f"y ~ {right}", data, cluster="school", cov_type=cov_type)
        kind = "HC0" if cov_type == "CR0" else cov_type
        clusters = crt.wls(f"y ~ {right}", means, weights="w", cov_type=kind)
        assert_allclose(rows.ate.iloc[:, :2], clusters.ate.iloc[:, :2])


@quick(25)
@given(
    cells=st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=2, max_size=5),
    seed=SEEDS,
    right=st.sampled_from(["T*block", "T*block + x", "T + block + x", "T*block + T*x"]),
)
def test_any_design_has_a_valid_covariance_that_agrees_with_the_effects(cells, seed, right):
    data = trials.trial([(4, 4), *cells], seed)
    res = crt.wls(f"y ~ {right}", data, cluster="school", weights="u")
    variance, df = dense.Regression(right, data, weights="u").design_variance()
    assert_allclose(res.ate[["std_err", "df"]].iloc[0], [np.sqrt(variance), df])
    matrix, known = res.cov_params(), res.bse.notna()
    assert_allclose(np.diag(matrix), res.bse**2)
    assert (res.bse[known] > 0).all()
    matrix = matrix.loc[known, known].to_numpy()
    assert_allclose(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10 * matrix.max()


@quick(10)
@given(seed=SEEDS)
def test_the_simple_case_is_welchs_test(seed):
    from scipy import stats

    data = trials.trial([[6, 9]], seed, sizes=(1, 1))
    welch = stats.ttest_ind(*(data.loc[data["T"] == t, "y"] for t in (1, 0)), equal_var=False)
    for cov_type in ("design", "CR2", "HC2"):
        res = crt.wls("y ~ T", data, cov_type=cov_type)
        assert res.tvalues["T"] == pytest.approx(welch.statistic)
