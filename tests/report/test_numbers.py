"""The report's numbers against plain versions of the equations, and against wls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clusterrct as crt
from tests.report import plain
from tests.report.trials import ROLES, evaluate, reasons, trial

DATA = trial()
CORE = ["estimate", "std_err", "df"]
DESIGNS = [(None, None), (None, "block"), ("school", None), ("school", "block")]


def figures(table, row=0):
    return table[CORE].to_numpy(float)[row]


def individually_randomized():
    data = DATA.copy()
    data["T"] = (np.random.default_rng(3).random(len(data)) < 0.3 + 0.08 * data["block"]) * 1
    return data


@pytest.mark.parametrize(("cluster", "block"), DESIGNS)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("covariates", [[], ["x", "z"]])
def test_four_designs(cluster, block, weights, covariates):
    data = DATA if cluster else individually_randomized()
    roles = {"cluster": cluster, "block": block, "weights": weights}
    report = evaluate(data, outcomes="y2", covariates=covariates, **roles)
    expected = plain.interacted(plain.units(data, ["y2", *covariates], **roles), "y2", covariates)
    assert_allclose(figures(report.impacts), expected, rtol=1e-9)


@pytest.mark.parametrize("weights", [None, "w"])
def test_other_models(weights):
    data = trial(blocks=12, clusters=5)
    table = plain.units(data, ["y", "x"], "school", "block", weights)
    cases = [
        ({"block_terms": "main"}, plain.main_effects(table, "y")),
        ({"population": "CATE", "covariates": "x"}, plain.interacted(table, "y", ["x"], False)),
        ({"population": "UATE"}, plain.pate(table, "y")),
        ({"population": "PATE", "covariates": "x"}, plain.pate(table, "y", ["x"])),
    ]
    for settings, expected in cases:
        report = evaluate(data, weights=weights, **settings)
        assert_allclose(figures(report.impacts), expected, rtol=1e-9, err_msg=str(settings))


def test_pairs_give_the_paired_t_test_and_lose_broken_pairs():
    data = crt.datasets.paired_trial(12, seed=1)
    data.loc[data["school"] == 3, "y"] = np.nan
    report = evaluate(data, block="pair")
    means = data.pivot_table("y", "pair", "T").dropna()
    test = stats.ttest_rel(means[1], means[0])
    row = report.impacts.iloc[0]
    assert_allclose([row.statistic, row.pvalue, row.df], [test.statistic, test.pvalue, 10])
    assert "PATE" in report.methods and "Dropped 1 block" in report.notes["note"].iloc[0]
    assert report.variation["icc_rct_yes"].isna().all()


def test_one_triple_does_not_set_the_slopes_of_a_paired_trial():
    data = crt.datasets.paired_trial(12, seed=1)
    data = data[data["school"] != data.loc[data["pair"] == 12, "school"].iloc[0]]
    data = data.assign(pair=data["pair"].clip(upper=11))
    report = evaluate(data, block="pair", covariates="x")
    assert "too few to estimate slopes" in reasons(report)["All covariates"]
    assert_allclose(figures(report.impacts), figures(evaluate(data, block="pair").impacts))


def test_covariates_of_pairs_are_said_to_leave_the_impact_alone():
    data = crt.datasets.paired_trial(12, seed=1)
    report = evaluate(data, block="pair", covariates="x")
    assert report.impacts["estimate"][0] == pytest.approx(
        evaluate(data, block="pair").impacts["estimate"][0]
    )
    assert report.impacts["df"][0] == 10
    assert "the standard error but not the impact" in report.notes["note"][0]


def test_small_blocks_can_be_dropped_as_in_rct_yes():
    treated = DATA.loc[(DATA["block"] == 1) & (DATA["T"] == 1), "school"].unique()
    data = DATA[~DATA["school"].isin(treated[1:])].copy()
    data.loc[data["block"] == 2, "y"] = data["T"]
    expected = plain.interacted(plain.units(data[data["block"] > 2], ["y"], "school", "block"), "y")
    assert_allclose(figures(evaluate(data, small_blocks="drop").impacts), expected)
    assert evaluate(data).impacts["blocks"][0] == 4


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("T*block + x + sex", {}),
        ("T + block + x + sex", {"block_terms": "main", "cov_type": "CR2"}),
        ("T*block + x + sex", {"weights": "w", "estimand": "block", "use_t": False}),
        ("T*block + x + sex", {"estimator": "totals", "cluster_size": "size"}),
        ("T + x + sex", {"cov_type": "matched_pair"}),
        ("T + x + sex", {"estimator": "strata_adjusted"}),
    ],
)
@pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
def test_defaults_of_wls(formula, options):
    data = trial(clusters=20)
    data = data.assign(x=data["x"].mask(data.index % 3 == 0), half=data.index % 2)
    more = {"covariates": ["x", "sex"], "subgroups": "half", "receipt": "received", "balance": "z"}
    report = evaluate(data, defaults="wls", **more, **options)
    keywords = {name: value for name, value in options.items() if name != "block_terms"}
    res = crt.wls(f"y ~ {formula}", data, cluster="school", block="block", **keywords)
    assert_allclose(report.impacts[list(res.ate)], res.ate)
    by_half = res.subgroups("half")
    assert_allclose(report.subgroups[list(res.ate)], by_half.effects)
    assert_allclose(report.subgroups["pvalue_equal"], by_half.pvalue)
    assert_allclose(figures(report.compliers), figures(res.cace("received").effects))
    assert_allclose(figures(report.balance), figures(res.balance("z").effects))


def test_several_arms_one_by_one_or_jointly():
    data = trial(clusters=16)
    data["arm"] = np.where(data["T"] == 0, "usual", "books")
    every_other = data.loc[data["T"] == 1, "school"].unique()[::2]
    data.loc[data["school"].isin(every_other), "arm"] = "cash"
    settings = {"treatment": "arm", "control": "usual", "covariates": "x"}
    report = evaluate(data, **settings)
    assert list(report.impacts["arm"]) == ["books", "cash"]
    for row, other in enumerate(["cash", "books"]):
        table = plain.units(data[data["arm"] != other], ["y", "x"], "school", "block")
        assert_allclose(figures(report.impacts, row), plain.interacted(table, "y", ["x"]))
    joint = evaluate(data, defaults="wls", subgroups="sex", receipt="received", **settings)
    res = crt.wls("y ~ arm*block + x", data, cluster="school", control="usual")
    assert_allclose(joint.impacts[CORE], res.ate[CORE])
    assert_allclose(joint.subgroups[CORE], res.subgroups("sex").effects[CORE])


def test_means_effect_sizes_intervals_and_adjustment():
    domains = {"A": ["y", "y2", {"column": "z", "sd": 4}], "B": ["x"]}
    table = evaluate(DATA, domains=domains, alpha=0.1).impacts
    row, control = table.iloc[0], DATA[DATA["T"] == 0]
    assert row.control_mean == pytest.approx(control.groupby("school")["y"].mean().mean())
    assert row.treated_mean == pytest.approx(row.control_mean + row.estimate)
    assert (row.n_treated, row.n_control) == (DATA["T"].sum(), len(control))
    assert row.effect_size == pytest.approx(row.estimate / control["y"].std())
    assert table["effect_size"][2] == pytest.approx(table["estimate"][2] / 4)
    assert_allclose(
        [row.conf_low, row.conf_high], stats.t.interval(0.9, 32, row.estimate, row.std_err)
    )
    p = table["pvalue"].to_numpy()
    by_hand = [min(3 * q / (p[:3] <= q).sum() for q in p[:3] if q >= own) for own in p[:3]]
    assert_allclose(table["pvalue_adjusted"], [*by_hand, p[3]])
    assert list(table["significant_adjusted"]) == [q <= 0.1 for q in [*by_hand, p[3]]]


def test_subgroups_and_their_test():
    report = evaluate(DATA, subgroups="sex", subgroup_covariance=False)
    tables = [plain.units(own, ["y"], "school", "block") for _, own in DATA.groupby("sex")]
    boys, girls = (plain.interacted(table, "y") for table in tables)
    assert_allclose(report.subgroups[CORE], [boys, girls])
    chi2 = (boys[0] - girls[0]) ** 2 / (boys[1] ** 2 + girls[1] ** 2)
    assert_allclose(report.subgroups["pvalue_equal"], stats.chi2.sf(chi2, 1))
    scale = DATA.loc[DATA["T"] == 0, "y"].std()
    assert_allclose(report.subgroups["effect_size"], [boys[0] / scale, girls[0] / scale])


def test_weights_and_covariates_of_a_domain_outcome_and_subgroup():
    domain = {
        "outcomes": ["y", {"column": "y2", "weights": ""}],
        "weights": "w",
        "subgroups": [{"column": "sex", "covariates": [], "weights": "size"}],
    }
    report = evaluate(DATA, domains=[domain], covariates="x")
    for row, (name, weights) in enumerate([("y", "w"), ("y2", None)]):
        table = plain.units(DATA, [name, "x"], "school", "block", weights)
        assert_allclose(figures(report.impacts, row), plain.interacted(table, name, ["x"]))
    boys = plain.units(DATA[DATA["sex"] == "boy"], ["y"], "school", "block", "size")
    assert_allclose(figures(report.subgroups), plain.interacted(boys, "y"))


def test_complier_effects_in_full_and_by_subgroup():
    report = evaluate(DATA, receipt="received", subgroups="sex", subgroup_covariance=False)
    expected = []
    for own in (DATA, DATA[DATA["sex"] == "boy"], DATA[DATA["sex"] == "girl"]):
        table = plain.units(own, ["y", "received"], "school", "block")
        rate = plain.interacted(table, "received")[0]
        effect = plain.interacted(table, "y")[0] / rate
        table["residual"] = table["y"] - effect * table["received"]
        _, std_err, df = plain.interacted(table, "residual")
        expected.append([effect, std_err / rate, df])
    assert_allclose(report.compliers[CORE], expected)
    chi2 = (expected[1][0] - expected[2][0]) ** 2 / (expected[1][1] ** 2 + expected[2][1] ** 2)
    assert report.compliers["pvalue_equal"][1] == pytest.approx(stats.chi2.sf(chi2, 1))


def test_with_full_compliance_the_subgroups_complier_effects_are_their_impacts():
    report = evaluate(DATA.assign(d=DATA["T"]), receipt="d", subgroups="sex", covariates="x")
    columns = [*CORE, "pvalue_equal", "control_mean"]
    assert_allclose(report.compliers[columns][1:], report.subgroups[columns])


def test_balance_is_a_pooled_t_test_on_each_outcomes_sample():
    report = evaluate(DATA, block=None, outcomes=["y", "y2"], balance="x")
    for row, name in zip(report.balance.itertuples(), ["y", "y2"], strict=True):
        means = plain.units(DATA, [name, "x"], "school")
        test = stats.ttest_ind(*(means.loc[means["T"] == t, "x"] for t in (1, 0)))
        assert_allclose([row.statistic, row.pvalue, row.pvalue_joint], [*test, test.pvalue])
    assert (
        evaluate(DATA, balance="x", joint_balance_test=False).balance["pvalue_joint"].isna().all()
    )


def test_attrition_descriptives_and_variation():
    report = evaluate(DATA, outcomes="y2")
    by_arm = DATA.groupby("T")["y2"]
    lost = 1 - by_arm.count() / by_arm.size()
    assert_allclose(report.attrition["attrition"], lost)
    assert report.attrition["differential"][1] == pytest.approx(lost[1] - lost[0])
    described = by_arm.describe(percentiles=[0.05, 0.25, 0.5, 0.75, 0.95]).drop(
        columns=["min", "max"]
    )
    assert_allclose(report.descriptives.loc[:, "n":"p95"].astype(float), described)

    variances = [
        plain.interacted(plain.units(DATA, ["y2"], c), "y2")[1] ** 2 for c in ("school", None)
    ]
    design_effect = variances[0] / variances[1]
    effects = plain.block_fit(plain.units(DATA, ["y2"], "school", "block"), "y2", [])[0]
    assert_allclose(
        report.variation.loc[0, ["design_effect", "icc_rct_yes", "effects_sd"]].astype(float),
        [design_effect, (design_effect - 1) / (by_arm.count().sum() / 40 - 1), effects.std(ddof=1)],
    )


def test_cluster_averages_give_the_results_of_the_people():
    columns = ["y", "passed", "received"]

    def averages(keys):
        groups = DATA.groupby(["school", "block", "T", *keys])
        return groups[columns].mean().assign(n=groups.size(), full=int(not keys)).reset_index()

    data = pd.concat([averages([]), averages(["sex"])], ignore_index=True)
    sd = DATA.loc[DATA["T"] == 0, "y"].std()
    outcomes = [{"column": "y", "sd": sd}, {"column": "passed", "binary": True}]
    layout = {"cluster_averages": True, "full_sample": "full", "count": "n"}
    for estimand in ("cluster", "individual"):
        settings = {
            "outcomes": outcomes,
            "subgroups": "sex",
            "receipt": "received",
            "estimand": estimand,
        }
        report, people = evaluate(data, **layout, **settings), evaluate(DATA, **settings)
        for name in ("impacts", "subgroups", "compliers"):
            found, expected = (
                r.tables[name][[*CORE, "n_treated"]].astype(float) for r in (report, people)
            )
            assert_allclose(found, expected)
    assert report.impacts["effect_size"][0] == pytest.approx(people.impacts["effect_size"][0])
    assert np.isnan(report.impacts["effect_size"][1]) and "Effect sizes" in reasons(report)
    assert report.descriptives["p50"].isna().all()
    with pytest.raises(crt.DesignError, match="full_sample"):
        evaluate(data, cluster_averages=True)


def test_order_and_dtypes_do_not_matter_and_the_data_stay_as_they_were():
    settings = ROLES | {"outcomes": ["y2", "passed"], "covariates": "x", "subgroups": "sex"}
    messy = DATA.sample(frac=1, random_state=1).convert_dtypes().set_axis([0] * len(DATA))
    messy = messy.astype({"T": bool, "school": str, "block": "category", "x": str})
    before = messy.copy()
    for name in ("impacts", "subgroups"):
        found, expected = (evaluate(d, settings).tables[name] for d in (messy, DATA))
        pd.testing.assert_frame_equal(found, expected)
    pd.testing.assert_frame_equal(messy, before)
