"""Trials in two stages, against fits of the clusters' own means and against enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.dense import Regression, inverse_shares, row_weights
from tests.listening import heard

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
CORE = ["estimate", "std_err", "df"]
BETWEEN = {"spillover": (0, 0), "total": (1, 0), "spillover_offered": (1, 1)}


def two_stages(cells=trials.BIG, shares=(0.3, 0.7), seed=0):
    data = trials.trial(cells, seed, (4, 9))
    size, turn = data.groupby("school")["y"].transform("size"), data.groupby("school").cumcount()
    data["Z"] = 1 * (turn < np.rint(np.array(shares)[data["T"]] * size))
    data["d"] = data["Z"] * (data["g"] != "a")
    return data.assign(y=data["y"] + data["d"])


def spillovers(data, right="T", **keywords):
    keywords = {"cluster": "school", "cov_type": "design_robust", **keywords}
    return crt.wls(f"y ~ {right}", data, **keywords).spillovers("Z")


def by_cluster(data, **weighting):
    """Each cluster's weight, and its means 0 and 1 by the offer."""
    data = data.assign(w=row_weights(data, **weighting)).eval("wy = w * y")
    sums = data.groupby(["school", "Z"])[["wy", "w"]].sum()
    about = data.groupby("school").agg(T=("T", "first"), block=("block", "first"), u=("w", "sum"))
    return about.join((sums["wy"] / sums["w"]).unstack()).reset_index()


def compared(clusters, effect):
    in_arm, in_control = BETWEEN[effect]
    return clusters.assign(y=clusters[in_arm].where(clusters["T"] > 0, clusters[in_control]))


@pytest.mark.parametrize(
    ("cells", "right", "keywords"),
    [
        (trials.BIG, "T", {"weights": "u"}),
        (trials.MIXED, "T*block", {}),
        (trials.PAIRS, "T + block", {"cluster_size": "N"}),
        (trials.THREE_ARMS, "T*block", {"estimand": "cluster", "weights": "u"}),
    ],
)
def test_each_effect_is_a_fit_of_the_clusters_means(cells, right, keywords):
    data = two_stages(cells, (0.3, 0.7, 0.5))
    table, clusters = spillovers(data, right, **keywords), by_cluster(data, **keywords)
    blocked = "block" in right
    for effect, arm in itertools.product(BETWEEN, range(1, len(cells[0]))):
        dense = Regression(
            "T", compared(clusters, effect), "hajek" if blocked else "wls", weights="u"
        )
        estimate, std_err, df = table.loc[(effect, arm), CORE]
        assert_allclose(
            [estimate, std_err**2, df], [dense.effect(arm), *dense.robust_variance(arm)]
        )
    if blocked:
        clusters["u"] *= inverse_shares(clusters)
    dense = Regression("T", clusters.assign(y=clusters[1] - clusters[0]), weights="u")
    for arm, (estimate, std_err, df) in table.loc["direct", CORE].iterrows():
        mean = dense._under[arm][0]
        assert_allclose(
            [estimate, std_err**2, df], [mean @ dense.coef, *dense.robust_contrast(mean)]
        )


def test_equal_weights_give_the_conservative_variance_of_imai_jiang_and_malani():
    data = two_stages()
    table, clusters = spillovers(data, estimand="cluster"), by_cluster(data)
    control, treated = (arm for _, arm in clusters.groupby("T"))
    assert_allclose(table.std_err["direct", 1], (treated[1] - treated[0]).sem())
    assert_allclose(table.std_err["spillover", 1], np.hypot(treated[0].sem(), control[0].sem()))
    covariance = crt.stack(table).cov.loc[("direct", 1), ("spillover", 1)]
    assert_allclose(covariance, (treated[1] - treated[0]).cov(treated[0]) / len(treated))


@pytest.mark.parametrize(
    ("cells", "right", "cov_type"),
    [
        (trials.MIXED, "T*block", "design"),
        (trials.BIG, "T*block", "design_fp"),
        (trials.PAIRS, "T + block", "CR2"),
        (trials.PAIRS, "T", "matched_pair"),
    ],
)
def test_other_types_keep_the_estimate_and_give_their_own_error(cells, right, cov_type):
    data, keywords = two_stages(cells), {"block": "block", "cov_type": cov_type}
    robust = spillovers(data, "T*block")
    own = spillovers(data, right, **keywords)
    assert_allclose(own.estimate, robust.estimate)
    assert_allclose(own.std_err["direct"], robust.std_err["direct"], rtol=0.2)
    plain = crt.wls(
        f"y ~ {right}", compared(by_cluster(data), "total"), cluster="school", **keywords
    )
    equal = spillovers(data, right, estimand="cluster", **keywords).loc[[("total", 1)]]
    assert_allclose(equal, plain.ate)


def test_covariates_have_their_slopes_among_the_members_compared():
    data = two_stages()
    table = spillovers(data, "T + x + z", estimand="cluster")
    unoffered = Regression("T + x + z", data[data["Z"] == 0], estimand="cluster")
    assert_allclose(
        table.loc[("spillover", 1), CORE] ** [1, 2, 1],
        [unoffered.effect(), *unoffered.robust_variance()],
    )
    arm = data[data["T"] == 1]
    size = arm.groupby("school")["y"].transform("size")
    slope = smf.wls("y ~ Z + x + C(school)", arm, weights=1 / size).fit().params["x"]
    net = by_cluster(arm.assign(y=arm["y"] - slope * arm["x"]))
    assert_allclose(table.loc[("direct", 1)].iloc[:2], (net[1] - net[0]).agg(["mean", "sem"]))


def test_households_of_two_are_adjusted_if_they_are_enough():
    rng, home = np.random.default_rng(0), np.repeat(np.arange(80), 2)
    data = pd.DataFrame({"school": home, "T": home % 2, "x": rng.normal(size=160)})
    data["Z"] = data["T"] * np.tile([0, 1], 80)
    data["y"] = data["x"] + data["Z"] + 0.1 * rng.normal(size=160)
    assert_allclose(spillovers(data, "T + x").estimate["direct", 1], 1, atol=0.05)
    table, said = heard(lambda: spillovers(data[home < 30], "T + x"))
    assert "direct_unadjusted" in said
    assert_allclose(table.loc["direct"], spillovers(data[home < 30]).loc["direct"])


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["T", "T*block"]))
def test_the_effects_add_up(seed, right):
    effects = spillovers(two_stages(trials.MIXED, seed=seed), right, weights="u").estimate
    assert_allclose(effects["total", 1], effects["direct", 1] + effects["spillover", 1])
    assert_allclose(effects["total", 1], effects["direct", 0] + effects["spillover_offered", 1])


def test_a_design_has_only_the_effects_whose_members_it_has():
    data = two_stages(trials.THREE_ARMS, (0, 0.5, 1))
    table, said = heard(lambda: spillovers(data, "T*block", estimand="cluster"))
    assert list(table.index) == [("direct", 1), ("spillover", 1), ("total", 1), ("total", 2)]
    assert "one_kind_of_member" not in said
    clusters = by_cluster(data[data["T"] < 2])
    plain = crt.wls("y ~ T", compared(clusters, "spillover"), block="block", estimator="hajek")
    assert_allclose(table.loc[[("spillover", 1)]], plain.ate)


def test_a_cluster_is_left_out_only_of_the_effects_that_need_what_it_lacks():
    data = two_stages()
    odd = data["school"] == data.loc[data["T"] == 1, "school"].iloc[0]
    data.loc[odd, "Z"] = 1
    table, said = heard(lambda: spillovers(data))
    assert "In 1 cluster" in said["one_kind_of_member"]
    without = spillovers(data[~odd])
    assert_allclose(table.loc[["direct", "spillover"]], without.loc[["direct", "spillover"]])
    assert table.estimate["total", 1] != without.estimate["total", 1]
    data.loc[0, "Z"] = np.nan
    table, said = heard(lambda: spillovers(data))
    assert "1 row" in said["dropped_rows"]
    assert_allclose(table, spillovers(data.drop(0)))


def test_a_direct_effects_test_enumerates_the_offers_within_clusters():
    school = np.repeat(np.arange(6), 3)
    y = np.random.default_rng(0).normal(size=18)
    data = pd.DataFrame({"school": school, "T": school // 3, "Z": np.tile([1, 0, 0], 6), "y": y})
    test, rows = spillovers(data).randomization_test("direct", 1), y[9:].reshape(3, 3)
    statistics = []
    for offered in itertools.product(range(3), repeat=3):
        gaps = 1.5 * (rows[range(3), offered] - rows.mean(axis=1))
        statistics.append(gaps.mean() / gaps.std(ddof=1) * 3**0.5)
    assert test.exact
    assert_allclose(np.sort(test.distribution), np.sort(statistics))
    assert test.pvalue == np.mean(np.abs(statistics) >= abs(statistics[0]) - 1e-9)


def test_a_spillovers_test_reassigns_whole_clusters_within_their_blocks():
    data = two_stages([[1, 1]] * 6)
    test = spillovers(data, "T*block", cov_type="design").randomization_test("spillover")
    clusters = compared(by_cluster(data), "spillover")
    plain = crt.wls("y ~ T", clusters, block="block", weights="u", estimator="hajek")
    assert (test.exact, len(test.distribution)) == (True, 64)
    assert_allclose(np.sort(test.distribution), np.sort(plain.randomization_test().distribution))


def test_the_offer_is_an_instrument():
    data = two_stages()
    table = spillovers(data, "T*block + x")
    iv, first = table.iv("d"), spillovers(data.assign(y=data["d"]), "T*block + x").loc[["direct"]]
    assert_allclose(iv.first_stage[CORE], first[CORE])
    assert_allclose(iv.effects.estimate, table.loc[["direct"]].estimate / first.estimate)

    def net(slope):
        return spillovers(data.eval("y = y - @slope * d"), "T*block + x").loc[("direct", 1)]

    estimate, std_err = iv.effects.loc[("direct", 1)].iloc[:2]
    assert_allclose(std_err, net(estimate).std_err / first.estimate["direct", 1])
    assert_allclose(net(iv.anderson_rubin(arm=1)[0]).pvalue, 0.05)
    assert "weak_compliance" in heard(lambda: table.iv("u", "spillover"))[1]


def test_the_table_keeps_the_fits_warnings_and_its_pickle_no_rows():
    table = spillovers(two_stages(trials.PAIRS), "T + block", cov_type="CR1")
    again = pickle.loads(pickle.dumps(table))
    assert again.equals(table)
    assert not hasattr(again, "iv")
    assert len(pickle.dumps(table)) < 6000
    for kept in (again, table.iv("d").effects):
        assert "rejects_too_often" in {note.code for note in kept.notes}
    assert "Spillover on those offered" in str(crt.impact_table(table))


def test_a_trial_in_two_stages_typed_as_a_factorial_is_warned_of():
    data = crt.datasets.two_stage_trial(shares={"0": 0.4, "1": 0.8}, mean_size=15, seed=1)
    data["high"] = data["share"].astype(int)
    keywords = {"cov_type": "CR1", "cov_kwds": {"groups": "school"}}

    def fit(formula, data=data, **more):
        return heard(lambda: crt.wls(formula, data, **keywords, **more))

    res, said = fit("y ~ offered*high", treatment=["offered", "high"])
    assert "spillovers()" in said["two_stages"]
    assert "two_stages" in fit("y ~ offered")[1]
    test, said = heard(lambda: res.randomization_test(19, arm="high"))
    assert "two_stages" in said.keys() & {note.code for note in test.notes}
    assert "two_stages" in heard(lambda: crt.balance_table(res, "x", reps=19))[1]
    shuffled = data.assign(offered=np.random.default_rng(0).permutation(data["offered"]))
    assert "two_stages" not in fit("y ~ offered", shuffled)[1]
    wedge = fit("y ~ T + C(period)", crt.datasets.stepped_wedge(mean_size=5, seed=1))[1]
    assert "two_stages" not in wedge
    with pytest.raises(crt.DesignError, match=r"use spillovers\(\)"):
        crt.wls("y ~ offered", data, cluster="school")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: spillovers(d.eval("Z = Z + 1")), "must be 1 for those .* holds 2"),
        (lambda d: spillovers(d.eval("Z = T")), "never varies within a cluster"),
        (lambda d: spillovers(d.assign(Z=d["Z"].where(d["T"] == 1))), "missing throughout"),
        (lambda d: spillovers(d, "T*Z"), "also a covariate"),
        (lambda d: spillovers(d, cluster=None), "name them with cluster="),
        (lambda d: spillovers(d, cov_type="HC1"), "'HC1' ignores"),
        (lambda d: spillovers(d, estimator="ht"), "unlike estimator='ht'"),
        (lambda d: spillovers(d).randomization_test("direct"), "Name one with arm="),
        (lambda d: spillovers(d).randomization_test("indirect"), "Unknown effect"),
        (lambda d: spillovers(d).randomization_test("total", 0), "Unknown arm"),
        (lambda d: spillovers(d.eval("Z = Z * T")).iv("d", "spillover_offered"), "No arm of"),
        (lambda d: spillovers(d, "T + x").iv("z"), 'pass effect="spillover"'),
        (lambda d: spillovers(d).iv("d", "spillover"), "it is no instrument"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(crt.DesignError, match=message):
        call(two_stages())
