"""The wild bootstrap, against wildboottest and against refitting."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense, trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


@pytest.mark.parametrize("right", ["T + x", "T + block + x + z"])
def test_equal_to_wildboottest_under_full_enumeration(right):
    from wildboottest.wildboottest import WildboottestCL

    data = trials.trial([[3, 2], [2, 3]], seed=2)
    plain = dense.Regression(right, data)
    theirs = WildboottestCL(
        X=plain.X, Y=data["y"].to_numpy(), cluster=data["school"].to_numpy(),
        R=plain.contrast(), B=9999, seed=1, parallel=False,
    )  # fmt: skip
    theirs.get_scores(bootstrap_type="11", impose_null=True)
    theirs.get_weights(weights_type="rademacher")
    for step in ("numer", "denom", "tboot", "vcov", "tstat", "pvalue"):
        getattr(theirs, f"get_{step}")()
    ours = crt.wls(f"y ~ {right}", data, cluster="school").wild_bootstrap()
    assert ours.exact
    assert ours.statistic == pytest.approx(np.ravel(theirs.t_stat)[0])
    assert_allclose(np.sort(ours.distribution), np.sort(theirs.t_boot), rtol=1e-7)
    # Two draws reproduce the data; whether wildboottest counts them depends on rounding.
    tied = np.isclose(abs(theirs.t_boot), abs(ours.statistic), rtol=1e-9)
    beyond = abs(theirs.t_boot[~tied]) > abs(ours.statistic)
    assert tied.sum() == 2
    assert ours.pvalue == (beyond.sum() + 2) / 1024
    assert round(1024 * (ours.pvalue - theirs.pvalue)) in (0, 2)


WEBB = [sign * np.sqrt(square) for sign in (1, -1) for square in (0.5, 1, 1.5)]


@pytest.mark.parametrize(
    ("cells", "right", "weights", "support"),
    [
        ([[2, 2], [2, 2]], "T*block + T*x", "rademacher", [1, -1]),
        ([[2, 2, 3]], "T + x", "rademacher", [1, -1]),
        ([[2, 2]], "T + x", "webb", WEBB),
    ],
)
def test_equal_to_refitting_with_weights_and_a_null(cells, right, weights, support):
    data, null = trials.trial(cells), 0.3
    plain = dense.Regression(right, data, weights="u")
    x, w, c, school = plain.X, plain.w, plain.contrast(), data["school"].to_numpy() - 1
    restricted = plain.coef - plain.bread @ c * (c @ plain.coef - null) / (c @ plain.bread @ c)
    (n, k), m, expected = x.shape, plain.m, []
    for draw in itertools.product(support, repeat=m):
        y = x @ restricted + (data["y"].to_numpy() - x @ restricted) * np.array(draw)[school]
        coef = plain.bread @ x.T @ (w * y)
        scores = np.bincount(school, w * (y - x @ coef) * (x @ plain.bread @ c))
        variance = m / (m - 1) * (n - 1) / (n - k) * scores @ scores
        expected.append((c @ coef - null) / np.sqrt(variance))
    res = crt.wls(f"y ~ {right}", data, cluster="school", weights="u")
    test = res.wild_bootstrap(null=null, arm=1, weights=weights)
    assert_allclose(np.sort(test.distribution), np.sort(expected), rtol=1e-7)


def test_fits_without_residuals_are_refused():
    data = trials.trial(trials.PAIRS)
    with pytest.raises(crt.DesignError, match="Write 'T \\+ block', or use randomization_test"):
        crt.wls("y ~ T*block", data, cluster="school").wild_bootstrap()
    res = crt.wls("y ~ T + x", data, cluster="school", block="block", estimator="pair_adjusted")
    with pytest.raises(crt.DesignError, match="is for regressions"):
        res.wild_bootstrap()


@pytest.mark.parametrize(("pairs", "warned"), [(10, True), (20, False)])
def test_few_pairs_get_a_warning(pairs, warned):
    res = crt.wls("y ~ T + block", trials.trial([[1, 1]] * pairs), cluster="school")
    assert ("rejects too often" in str(res.wild_bootstrap(99, seed=1))) == warned
