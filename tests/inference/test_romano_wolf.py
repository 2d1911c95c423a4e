"""Romano-Wolf against a full enumeration with dense refits; and what adjust_pvalues takes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def wild_statistics(frame, outcome, signs):
    """Return |t| by the plain sandwich, for each row of signs on the null fit's residuals."""
    frame = frame.dropna(subset=outcome)
    x, y = np.column_stack([frame["T"], np.ones(len(frame)), frame.u]), frame[outcome].to_numpy()
    null = x[:, 1:] @ np.linalg.pinv(x[:, 1:]) @ y
    drawn, rows = null + signs[:, frame.school - 1] * (y - null), np.linalg.pinv(x)
    scores = ((drawn - drawn @ rows.T @ x.T) * rows[0]) @ pd.get_dummies(frame.school).to_numpy()
    m, n = scores.shape[1], len(y)
    return abs(drawn @ rows[0]) / np.sqrt((scores**2).sum(1) * m / (m - 1) * (n - 1) / (n - 3))


def test_against_every_draw():
    frame, names = trials.trial([[6, 6]], 4), ["y", "x", "d"]
    frame["x"] = frame.x.mask(frame.school == 3)
    signs = np.array(list(itertools.product([1, -1], repeat=12)))
    t = np.column_stack([wild_statistics(frame, name, signs) for name in names])
    expected, so_far = np.empty(3), 0
    for k in np.argsort(-t[0]):
        largest = t[:, t[0] <= t[0, k]].max(axis=1)
        expected[k] = so_far = max(so_far, (largest >= t[0, k] - 1e-9).mean())
    fits = crt.wls("y + x + d ~ T + u", frame, cluster="school", cov_type="CR1")
    table = crt.adjust_pvalues(fits, "romano-wolf")
    assert (expected > table.pvalue).sum() >= 2
    assert_allclose(table.pvalue_adjusted, np.maximum(expected, table.pvalue))


def test_tables_are_adjusted_by_the_normal_with_their_correlation():
    frame = trials.trial(trials.BIG).eval("y = y - 0.8 * T")
    fits = crt.wls("y + x ~ T", frame, cluster="school")
    tables = [fit.cace("d") for fit in fits.values()]
    found = crt.adjust_pvalues(tables, "romano-wolf", reps=40_000, seed=1).sort_values("pvalue")
    cov = crt.stack(tables).cov.to_numpy()
    bound = stats.norm.isf(found.pvalue.iloc[0] / 2) * np.sqrt(np.diag(cov))
    first = 1 - stats.multivariate_normal(cov=cov).cdf(bound, lower_limit=-bound)
    assert found.pvalue.iloc[0] + 0.02 < first
    assert_allclose(found.pvalue_adjusted, np.maximum(first, found.pvalue), atol=0.008)


@pytest.mark.parametrize(
    "given",
    [[0.01, 0.04, np.nan], np.array([0.01, 0.04, np.nan]), {"a": 0.01, "b": 0.04, "c": None}],
)
def test_plain_pvalues(given):
    table = crt.adjust_pvalues(given, "holm")
    assert_allclose(table.pvalue_adjusted, [0.02, 0.04, np.nan])
    assert crt.adjust_pvalues(table.pvalue).index.equals(table.index)


def test_tables_of_any_shape_are_one_family():
    res = crt.wls("y ~ C(T)", trials.trial(trials.THREE_ARMS), cluster="school")
    table = crt.adjust_pvalues({"all": res, "by sex": res.subgroups("sex")}, "bonferroni")
    assert list(table.loc["by sex"].index) == ["f, 1", "f, 2", "m, 1", "m, 2"]
    assert_allclose(table.pvalue_adjusted, np.minimum(6 * table.pvalue, 1))


def test_refusals():
    res = crt.wls("y ~ T", trials.trial(trials.BIG), cluster="school")
    for arguments, message in [
        (([0.2, 1.5],), "between 0 and 1"),
        (([0.2, 0.5], "romano-wolf"), "p-values do not hold"),
        (([res.ate], "westfall-young"), "only the average effects"),
        ((res.ate[["estimate"]],), "lacks the columns 'pvalue'"),
        (([],), "at least one"),
    ]:
        with pytest.raises(crt.DesignError, match=message):
            crt.adjust_pvalues(*arguments)
