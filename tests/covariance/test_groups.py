"""Errors clustered on groups of clusters."""

import io
import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import dense, trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def with_groups(cells, seed=0):
    data = trials.trial(cells, seed)
    return data.assign(across=data["school"] % 7, nested=(data["block"] + 1) // 2)


BIG, PAIRS = with_groups(trials.BIG), with_groups([[1, 1]] * 35)
THREE = with_groups([[7, 6, 7], [6, 7, 6]])


def fit(formula="y ~ T + block + x", data=BIG, groups="across", cov_type="CR1", **keywords):
    keywords = {"cluster": "school"} | keywords
    return crt.wls(formula, data, cov_type=cov_type, cov_kwds={"groups": groups}, **keywords)


def statsmodels(formula, data, groups, weights=None):
    model = smf.wls(formula, data, weights=data[weights] if weights else 1.0)
    return model.fit(cov_type="cluster", cov_kwds={"groups": data[groups]}, use_t=True)


def codes(result):
    return [note.code for note in result.notes]


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize(
    ("right", "data", "groups", "keywords"),
    [
        ("T + x + z", BIG, "across", {}),
        ("T + block + T*x + g", BIG, "across", {"weights": "u"}),
        ("T*block + x", THREE, "across", {"estimand": "cluster"}),
        ("T + block + x", PAIRS, "block", {"weights": "u"}),
        ("T + block + x", PAIRS, "nested", {}),
        ("T + block", PAIRS, "across", {"estimand": "cluster"}),
        ("T", PAIRS, "block", {}),
    ],
)
def test_against_dense_formulas(right, data, groups, keywords, kind):
    plain = dense.Regression(right, data, **keywords)
    res = fit(f"y ~ {right}", data, groups, f"CR{kind}", **keywords)
    for arm in range(1, plain.arms):
        c = plain.contrast(arm)
        df = data[groups].nunique() - 1 if kind < 2 else plain.wishart_df(kind, c, groups)
        right_figures = [np.sqrt(c @ plain.sandwich(kind, groups) @ c), df]
        assert_allclose(res.ate.loc[arm, ["std_err", "df"]], right_figures, rtol=1e-7)
    if "x" in right and "T*x" not in right and kind > 1:
        both = np.array([plain.contrast(1), np.eye(plain.X.shape[1])[plain.slopes[0]]])
        first = res.params.index[res.params.index.str.fullmatch(r"T(\[T.1\])?")][0]
        test = res.f_test(f"{first} = 0, x = 0")
        assert_allclose(test.df_denom, plain.wishart_df(kind, both, groups) - 1, rtol=1e-7)


@pytest.mark.parametrize("cluster", ["school", None])
@pytest.mark.parametrize(("data", "groups"), [(BIG, "across"), (PAIRS, "across"), (PAIRS, "block")])
def test_every_coefficient_is_statsmodels(data, groups, cluster):
    formula = "y ~ T + C(block) + x + g"
    ours = fit(formula, data, groups, cluster=cluster, weights="u")
    theirs = statsmodels(formula, data, groups, "u")
    names = theirs.params.index
    assert_allclose(ours.cov_params().loc[names, names], theirs.cov_params(), 1e-7, 1e-12)
    assert_allclose(ours.pvalues[names], theirs.pvalues, 1e-6, 1e-12)


@pytest.mark.parametrize("case", json.loads((FIXTURES / "r_groups.json").read_text()))
@pytest.mark.parametrize("cluster", ["school", None])
def test_against_club_sandwich(case, cluster):
    data = pd.read_csv(FIXTURES / "r_trial.csv")
    groups = data.eval(case["groups"])
    res = fit(case["formula"], data, groups, case["type"], cluster=cluster, weights=case["weights"])
    assert_allclose(res.tidy().loc[["T", "x"], ["std_err", "df"]].T, case["figures"], rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["CR1", "CR2"])
def test_groups_that_are_the_clusters_change_nothing(cov_type):
    plain = crt.wls("y ~ T*block + x", BIG, cluster="school", cov_type=cov_type)
    res = fit("y ~ T*block + x", groups=-BIG["school"], cov_type=cov_type)
    pd.testing.assert_frame_equal(res.tidy(), plain.tidy())
    assert res.notes == plain.notes
    assert_allclose(res.subgroups("sex").statistic, plain.subgroups("sex").statistic)


def test_every_way_to_give_the_groups():
    data = BIG.set_axis(BIG.index * 3 + 1)
    lost = (data["across"] == 0) | (data.index % 5 == 0)
    data = data.assign(y=data["y"].mask(lost), across=data["across"].mask(data["across"] == 0))
    column, used = data["across"], data[~lost]
    right = statsmodels("y ~ T + C(block) + x", used, "across")
    ways = [
        "across", ["across"], column.sample(frac=1, random_state=0), column.to_numpy(),
        column.tolist(), column.astype("Int64"), column.map("d{}".format).astype("category"),
        used["across"][::-1], used["across"].to_numpy(), column.dropna(),
    ]  # fmt: skip
    by_sex = fit(data=data).subgroups("sex").statistic
    for groups in ways:
        res = pickle.loads(pickle.dumps(fit(data=data, groups=groups)))
        assert_allclose(res.ate.loc[1, ["std_err", "df"]], [right.bse["T"], 5])
        assert_allclose(res.subgroups("sex").statistic, by_sex)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"groups": "sex"}, "whole clusters"),
        ({"groups": BIG["across"].mask(BIG["school"] == 3)}, "subset="),
        ({"groups": ["block", "across"]}, "two-way"),
        ({"groups": BIG[["block", "across"]].to_numpy()}, "two-way"),
        ({"groups": [1, 2]}, "has 2 values"),
        ({"groups": BIG["across"][5:]}, "lacks the rows"),
        ({"groups": "acros"}, "across"),
        ({"groups": 1.5}, "column name"),
        ({"groups": BIG["T"] * BIG["school"]}, "single group"),
        ({"groups": "block", "formula": "y ~ T*block + x"}, "T \\+ block"),
        ({"cov_type": "design"}, 'cov_type="CR1"'),
        ({"cov_type": "HC1"}, 'cov_type="CR1"'),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(crt.DesignError, match=words):
        fit(**keywords)


def test_notes():
    assert codes(fit("y ~ T", PAIRS, "block")) == ["grouped_errors"]
    assert "few_groups" in codes(fit())
    assert "few_groups" not in codes(fit(cov_type="CR2"))
    assert "groups_look_randomized" in codes(fit(groups="school", cluster=None))
    lossy = fit(data=BIG.assign(y=BIG["y"].mask(BIG.index % 9 == 0)))
    assert "groups_ignored" in codes(lossy.lee_bounds(49, seed=0))
    merged = BIG["school"].where(BIG["block"] > 1, 0)
    res = fit("y ~ T*block", groups=merged)
    assert "single_cells" in codes(res)
    assert res.block_effects()["std_err"].isna().tolist() == [True, False, False]
    with pytest.raises(crt.DesignError, match="clusters="):
        crt.simulate_power(
            "y ~ T", BIG, cluster="school", effect=1, clusters=50, cov_type="CR1",
            cov_kwds={"groups": "across"},
        )  # fmt: skip


def test_other_types_of_the_same_fit():
    plain = crt.wls("y ~ T + block + x", BIG, cluster="school")
    res = plain.get_robustcov_results("cluster", groups=BIG["across"])
    pd.testing.assert_frame_equal(res.ate, fit().ate)
    table = res.compare_cov_types()
    assert_allclose(table.loc["CR2"], fit(cov_type="CR2").ate.loc[1])
    assert_allclose(table.loc["design"], plain.ate.loc[1])
    file = io.BytesIO()
    res.save(file, remove_data=True)
    loaded = crt.ClusterResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.tidy(), res.tidy())
    assert loaded.cov_kwds == {"groups": "(removed)"}


def test_subgroups_balance_and_compliers():
    res = fit("y ~ T", cov_type="CR0")

    def influence(outcome, rows=slice(None)):
        model = smf.ols(f"{outcome} ~ T", BIG[rows]).fit()
        share = np.linalg.pinv(model.model.exog)[1] * model.resid
        return model.params["T"], share.groupby(BIG["across"]).sum()

    (f, on_f), (m, on_m) = (influence("y", BIG["sex"] == sex) for sex in "fm")
    assert_allclose(res.subgroups("sex").statistic, (f - m) ** 2 / ((on_f - on_m) ** 2).sum())
    (y, on_y), (d, on_d) = influence("y"), influence("d")
    std_err = np.linalg.norm(on_y - y / d * on_d) / d
    assert_allclose(res.cace("d").effects.loc[1, ["std_err", "df"]], [std_err, 6])
    balance = res.balance(["x", "z"])
    difference, shares = map(np.array, zip(*map(influence, "xz"), strict=True))
    assert_allclose(balance.effects["std_err"], np.linalg.norm(shares, axis=1))
    hotelling = difference @ np.linalg.solve(shares @ shares.T, difference)
    assert_allclose([balance.statistic, *balance.df], [hotelling * 5 / 12, 2, 5])


@pytest.mark.parametrize("cov_type", ["CR1", "CR2", "CR3"])
@pytest.mark.parametrize("formula", ["y ~ T + block + x", "y ~ T*x"])
def test_the_randomization_test_refits_with_the_groups(formula, cov_type):
    data = with_groups([[1, 1]] * 5, 3)
    options = {"cov_type": cov_type, "block": "block"}
    statistics = []
    for flips in itertools.product([0, 1], repeat=5):
        other = data.assign(T=data["T"] ^ np.array(flips)[data["block"] - 1])
        refit = fit(formula, other, "nested", period=False, **options)
        statistics.append(abs(refit.tvalues["T"]))
    test = fit(formula, data, "nested", **options).randomization_test()
    assert test.pvalue == np.mean(np.array(statistics) > statistics[0] - 1e-9)


def test_the_wild_bootstrap_flips_whole_groups():
    data = BIG.assign(y=BIG["y"] - 0.8 * BIG["T"], across=BIG["school"] % 6)
    null = smf.ols("y ~ C(block) + x", data).fit()
    statistics = []
    for signs in itertools.product([1, -1], repeat=5):
        flipped = null.fittedvalues + null.resid * np.array([1, *signs])[data["across"]]
        refit = statsmodels("y ~ T + C(block) + x", data.assign(y=flipped), "across")
        statistics.append(abs(refit.tvalues["T"]))
    test = fit(data=data).wild_bootstrap()
    assert_allclose(abs(test.statistic), statistics[0])
    assert test.pvalue == np.mean(np.array(statistics) > statistics[0] - 1e-9)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize(
    ("right", "cells", "by", "keywords"),
    [
        ("T + block", [[1, 1]] * 40, "school", {}),
        ("T + block + x + z", [[1, 1], [2, 1]] * 20, "school", {"weights": "u"}),
        ("T + block + x", [[1, 1]] * 40, "block", {}),
        ("T*block", [[2, 2]] * 40, "school", {"weights": "u"}),
        ("T*block + x", [[2, 2], [2, 3]] * 20, "school", {}),
    ],
)
def test_degrees_of_freedom_of_many_block_effects(right, cells, by, keywords, kind):
    data = trials.trial(cells, sizes=(2, 3))
    plain = dense.Regression(right, data, **keywords)
    res = fit(f"y ~ {right}", data, by, f"CR{kind}", center=False, **keywords)
    names = plain.design.design_info.column_names
    for name in ("block[T.2]", "block[T.39]"):
        contrast = np.eye(len(names))[names.index(name)]
        assert_allclose(res.tidy().loc[name, "df"], plain.wishart_df(kind, contrast, by), 1e-7)
