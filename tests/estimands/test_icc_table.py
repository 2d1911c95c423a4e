"""The ICC's table, against dense matrices, Searle's interval and a small simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests.trials import BIG, PAIRS, THREE_ARMS, trial
from tests.validation.statistician import OUTCOMES, frame, sizes

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
ENDS = ["conf_low", "conf_high"]


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", **options)


def searle(icc, n, df, alpha=0.05):
    f = (1 + (n - 1) * icc) / (1 - icc) / stats.f.ppf([1 - alpha / 2, alpha / 2], *df)
    return (f - 1) / (f + n - 1)


@pytest.mark.parametrize(
    ("formula", "cells"),
    [("y ~ T*block + x + z", BIG), ("y ~ T + block + x", PAIRS), ("y ~ C(T)*x + g", THREE_ARMS)],
)
def test_the_mean_squares_are_set_to_their_expectations(formula, cells):
    data = trial(cells)
    res = fit(formula, data)
    x, z = res.model.exog, pd.get_dummies(data.school).to_numpy(float)
    rest, means = np.eye(len(x)) - x @ np.linalg.pinv(x), z @ np.linalg.pinv(z)
    between, within, y = rest @ means @ rest, rest - rest @ means @ rest, res.model.endog
    sigma = y @ within @ y / np.trace(within)
    tau = (y @ between @ y - sigma * np.trace(between)) / np.trace(z.T @ between @ z)
    table = res.icc_table()
    expected = [tau / (tau + sigma), tau, sigma]
    assert_allclose(table.loc["adjusted", ["icc", "var_between", "var_within"]], expected)
    assert table.icc["unadjusted"] == pytest.approx(res.icc, rel=1e-12)
    assert ((table.conf_low < table.icc) & (table.icc < table.conf_high)).all()


@pytest.mark.parametrize(("spread", "alpha"), [(1, 0.05), (0.1, 0.2)])
def test_equal_clusters_with_short_even_tails_have_searles_interval(spread, alpha):
    school, row = np.divmod(np.arange(100), 5)
    y = spread * np.array([-2, -1, 0, 1, 2])[school // 4] + row
    data = pd.DataFrame({"school": school, "T": school % 2, "block": school % 4 // 2, "y": y})
    table = fit("y ~ T + block", data).icc_table(alpha)
    for name, df in [("unadjusted", 18), ("adjusted", 17)]:
        assert_allclose(table.loc[name, ENDS], searle(table.icc[name], 5, (df, 80), alpha))


def test_it_covers_for_rare_events_in_unequal_clusters_where_searles_does_not():
    rng, hits = np.random.default_rng(0), []
    for _ in range(30):
        data = frame(
            rng, sizes(rng, 30, "lognormal", 60), [0, 1], OUTCOMES["Logit-normal, 3%"], 0.1
        )
        row = crt.wls("y ~ T", data, cluster="cluster").icc_table().iloc[0]
        low, high = searle(row.icc, len(data) / 30, (28, len(data) - 30))
        hits.append([row.conf_low < 0.1 < row.conf_high, low < 0.1 < high])
    ours, theirs = np.mean(hits, axis=0)
    assert ours >= 0.93 and theirs < 0.7


def test_weights_and_the_model_change_nothing_and_a_note_says_so():
    data = trial(BIG)
    plain = fit("d ~ T + x", data).icc_table()
    weighted = fit("d ~ T + x", data, weights="u", cluster_size="N").icc_table()
    assert_allclose(weighted, plain)
    assert [note.code for note in weighted.notes] == ["unweighted_icc"]
    assert_allclose(crt.glm("d ~ T + x", data, cluster="school").icc_table(), plain)
    rates = fit("d ~ T", data, exposure="u")
    assert rates.icc_table().icc["unadjusted"] == pytest.approx(rates.icc)
    assert "own rates" in rates.icc_table().notes[-1]


def test_the_baseline_is_part_of_the_adjustment():
    data = trial(BIG)
    rounds = pd.concat([data.assign(t=0, y=data.x), data.assign(t=1)], ignore_index=True)
    res = fit("y ~ T", rounds, period="t", baseline=0)
    by_hand = fit("y ~ T + base", data.assign(base=data.groupby("school").x.transform("mean")))
    assert_allclose(res.icc_table(), by_hand.icc_table())
    assert res.icc_table().icc["unadjusted"] == pytest.approx(res.icc)


def test_it_keeps_the_warnings_on_the_data_and_warns_where_it_has_no_interval():
    res = fit("z ~ T", trial([[2, 6], [6, 2]]), block="block")
    with pytest.warns(crt.DesignWarning, match="has no interval"):
        table = res.icc_table()
    assert table.notes[0].code == "unequal_shares"
    assert (table.icc == 1).all() and table[ENDS].isna().all(axis=None)
    with pytest.raises(crt.DesignError, match="alpha lies between"):
        res.icc_table(95)
    with pytest.raises(crt.DesignError, match="needs clusters"):
        crt.wls("y ~ T", trial(BIG)).icc_table()
