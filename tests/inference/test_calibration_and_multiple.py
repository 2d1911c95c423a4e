"""calibrate and adjust_pvalues, against loops over wls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.inference.test_randomization import every_assignment, refit

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def reassigned(data):
    return [data.assign(T=data["school"].map(arm)) for arm in every_assignment(data, [0, 1])]


def test_calibration_equals_a_loop_over_every_assignment():
    data = trials.trial([[2, 2], [2, 2]], seed=1)
    res = crt.wls("y ~ T*block + x", data, cluster="school")
    null = data.assign(y=data["y"] - res.params["T"] * data["T"])
    fits = [refit("y ~ T*block + x", other) for other in reassigned(null)]
    by_type = pd.concat([fit.compare_cov_types() for fit in fits]).groupby("cov_type", sort=False)
    table = res.calibrate()
    assert list(table.index) == list(res.compare_cov_types().index)
    assert_allclose(table["rejection_rate"], by_type["pvalue"].agg(lambda p: (p <= 0.05).mean()))
    assert_allclose(table["se_ratio"], by_type["std_err"].mean() / by_type["estimate"].std(ddof=0))
    assert (table["mc_error"] == 0).all()


def test_the_bias_is_the_mean_estimate_over_every_assignment():
    data = trials.trial([[2, 1]] * 3, seed=1, sizes=(2, 30))
    res = crt.wls("y ~ T*block", data, cluster="school")
    null = data.assign(y=data["y"] - res.params["T"] * data["T"])
    every = [refit("y ~ T*block", d).params["T"] for d in reassigned(null)]
    assert_allclose(res.calibrate()["bias"], np.mean(every))


@pytest.mark.parametrize(("cells", "biased"), [([[3, 1]] * 40, True), ([[1, 1]] * 40, False)])
def test_outcomes_that_follow_size_bias_unequal_arms(cells, biased):
    data = trials.trial(cells, sizes=(2, 40))
    data["y"] = data["x"] + 0.2 * data.groupby("school")["y"].transform("size")
    verdict = crt.wls("y ~ T*block", data, cluster="school").calibrate(500, seed=1).verdict
    assert ('estimator="hajek"' in verdict) == biased
    assert "cannot show the bias from an effect that varies" in verdict


def test_the_verdict_is_in_words():
    data = crt.datasets.blocked_trial(5, 4, size_cv=0.1, seed=1)
    table = crt.wls("y ~ T*block", data, cluster="school").calibrate(seed=1)
    text = " ".join(str(table).split())
    trusted, rest = text.split("Can be trusted")[1].split("Reject too often")
    assert "design" in trusted
    assert "CR0" in rest
    assert "assumes a constant effect" in text
    rate = table["rejection_rate"]
    assert_allclose(table["mc_error"], np.sqrt(rate * (1 - rate) / 2000))


def test_holm_and_benjamini_hochberg_across_outcomes_and_arms():
    data = trials.trial(trials.THREE_ARMS)
    fits = {y: crt.wls(f"{y} ~ T*block", data, cluster="school") for y in ("y", "x", "d")}
    table = crt.adjust_pvalues(fits, method="holm").sort_values("pvalue")
    p, rank = table["pvalue"].to_numpy(), np.arange(1, 7)
    assert table.loc[("x", 2), "pvalue"] == fits["x"].ate.loc[2, "pvalue"]
    assert_allclose(table["pvalue_adjusted"], np.maximum.accumulate(p * (7 - rank)).clip(0, 1))
    adjusted = crt.adjust_pvalues(list(fits.values())).loc[table.index, "pvalue_adjusted"]
    assert_allclose(adjusted, np.minimum.accumulate((p * 6 / rank)[::-1])[::-1])


def test_westfall_young_equals_a_loop_with_outcomes_on_different_rows():
    data = trials.trial([[2, 2], [3, 2]], seed=5)
    data.loc[:5, "x"] = np.nan

    def fits(data):
        return [refit(f"{y} ~ T*block", data) for y in ("y", "x", "d")]

    observed, *draws = (
        np.array([abs(res.tvalues["T"]) for res in fits(one)]) for one in [data, *reassigned(data)]
    )
    expected, order = np.zeros(3), np.argsort(-observed)
    for step, i in enumerate(order):
        share = np.mean(np.array(draws)[:, order[step:]].max(axis=1) >= observed[i] - 1e-9)
        expected[i] = max(share, expected.max())
    table = crt.adjust_pvalues(fits(data), method="westfall-young")
    assert_allclose(table["pvalue_adjusted"], expected)


def test_bad_families():
    fits = [crt.wls("y ~ T", trials.trial(trials.BIG, seed), cluster="school") for seed in (0, 1)]
    for arguments, message in [
        ((fits, "westfall-young"), "disagree on the clusters"),
        ((fits, "holms"), "Did you mean 'holm'"),
        ((["0.01", "0.2"],), "takes results"),
    ]:
        with pytest.raises(crt.DesignError, match=message):
            crt.adjust_pvalues(*arguments)
