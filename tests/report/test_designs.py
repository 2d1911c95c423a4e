"""A plan gives the figures of the same request made to ``wls``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.report.trials import ROLES, evaluate, reasons, trial

DATA = trial()
FIGURES = ["estimate", "std_err", "df"]
pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def same(table, expected):
    assert_allclose(table[FIGURES].to_numpy(float), expected[FIGURES], rtol=1e-9)


def test_a_list_of_treatments_gives_an_arm_for_each_combination():
    data = trial(clusters=16)
    data["cash"] = data["T"]
    data["talk"] = data.groupby(["block", "T"])["school"].rank("dense") % 2
    report = evaluate(data, treatment=["cash", "talk"], defaults="wls", labels={"cash": "Grant"})
    assert list(report.sample["arm"]) == ["Control", "Grant", "talk", "Grant + talk"]
    data["arm"] = data["cash"] + 2 * data["talk"]
    same(report.impacts, crt.wls("y ~ C(arm)*block", data, cluster="school").ate)
    with pytest.raises(crt.DesignError, match="Leave control out"):
        evaluate(data, treatment=["cash", "talk"], control=0)


def test_blocks_with_one_arm_can_stay():
    data = DATA[(DATA["block"] > 1) | (DATA["T"] == 0)]
    options = {"incomplete_blocks": "keep", "cov_type": "CR1"}
    report = evaluate(data, covariates="x", defaults="wls", block_terms="main", **options)
    same(report.impacts, crt.wls("y ~ T + block + x", data, cluster="school", **options).ate)
    assert report.attrition["n_analysed"].sum() == len(data)
    with pytest.raises(crt.DesignError, match='needs block_terms = "main"'):
        evaluate(data, **options)


def test_kept_blocks_do_not_hide_that_one_block_gives_the_impact():
    data = DATA.assign(y2=DATA["y"].where((DATA["block"] == 1) | (DATA["T"] == 0)))
    report = evaluate(data, outcomes=["y", "y2"], block_terms="main", incomplete_blocks="keep")
    assert "single block" in reasons(report)["The outcome"]


@pytest.mark.parametrize("estimand", ["individual", "cluster"])
def test_an_exposure_gives_the_impact_on_the_rate(estimand):
    rng = np.random.default_rng(1)
    data = DATA.assign(years=rng.uniform(0.2, 2, len(DATA)))
    data["falls"] = rng.poisson(data["years"])
    data["years"] = data["years"].mask(data.index % 50 == 0)
    options = {"exposure": "years", "weights": "w", "estimand": estimand}
    report = evaluate(data, outcomes="falls", defaults="wls", **options)
    same(report.impacts, crt.wls("falls ~ T*block", data, cluster="school", **options).ate)
    assert report.attrition["n_observed"].sum() == data["years"].count()
    assert set(report.descriptives["role"]) == {"events", "exposure", "weights"}


def test_rare_events_are_withheld_though_their_rates_vary():
    data = DATA.assign(died=1 * (DATA.index % 100 == 0))
    report = evaluate(data, outcomes=["y", {"column": "died", "exposure": "w"}])
    assert "fewer than 5" in reasons(report)["The outcome"]
    with pytest.raises(crt.DesignError, match="is 0 or negative"):
        evaluate(data, outcomes="passed", exposure="x")


def test_the_joint_test_of_balance_ignores_blocks_only_as_rct_yes_does():
    fit = crt.wls("y ~ T*block", DATA, cluster="school")
    report = evaluate(DATA, balance=["x", "z"], defaults="wls")
    assert report.balance["pvalue_joint"][0] == pytest.approx(fit.balance(["x", "z"]).pvalue)
    assert "joint_test_ignores_blocks" not in set(report.notes["code"])
    assert "joint_test_ignores_blocks" in set(evaluate(DATA, balance=["x", "z"]).notes["code"])


def test_advice_names_settings_of_the_plan():
    data = DATA.assign(received=DATA["received"].where(DATA["T"] == 1))
    left_out = evaluate(data, receipt="received").left_out.set_index("item")
    assert "fill in 0 in the data" in left_out["advice"]["Complier effects: received"]
    with pytest.raises(crt.DesignError, match="Check that block names") as caught:
        evaluate(DATA.assign(block=DATA["T"]))
    assert "formula" not in str(caught.value)


def unequal_shares():
    data = trial(blocks=6, clusters=12)
    rank = data.groupby(["block", "T"])["school"].rank("dense")
    return data[(data["T"] != data["block"] % 2) | (rank <= 3)]


@pytest.mark.parametrize("options", [{"cov_type": "design_robust"}, {"estimator": "hajek"}])
def test_design_robust_and_hajek_serve_every_table(options):
    data, right = unequal_shares(), "T + x" if "estimator" in options else "T*block + x"
    more = {"covariates": "x", "subgroups": "sex", "receipt": "received", "balance": "z"}
    report = evaluate(data, outcomes="y2", defaults="wls", **more, **options)
    res = crt.wls(f"y2 ~ {right}", data, cluster="school", block="block", **options)
    same(report.impacts, res.ate)
    same(report.subgroups, res.subgroups("sex").effects)
    same(report.compliers[:1], res.cace("received").effects)
    same(report.balance, res.balance("z").effects)
    assert report.attrition["pvalue"][1] == pytest.approx(res.attrition().effects["pvalue"].item())


def test_hajek_drops_incomplete_blocks_and_weights_the_means_as_the_impact():
    data = unequal_shares()
    data = data.assign(y=data["y"].mask((data["block"] == 1) & (data["T"] == 0)))
    report = evaluate(data, estimator="hajek", defaults="wls", receipt="received")
    kept = data[data["block"] > 1]
    clusters = [kept.groupby(by)["school"].transform("nunique") for by in ("block", ["block", "T"])]
    weight = clusters[0] / clusters[1]

    def means(values):
        return (weight * values).groupby(kept["T"]).sum() / weight.groupby(kept["T"]).sum()

    assert_allclose(report.impacts.loc[0, ["control_mean", "treated_mean"]].tolist(), means(kept.y))
    untreated, rate = means(kept["y"] * (1 - kept["received"])), means(kept["received"])
    expected = (untreated[0] - untreated[1]) / (rate[1] - rate[0])
    assert report.compliers["control_mean"][0] == pytest.approx(expected)


def test_errors_can_be_clustered_on_groups():
    data = DATA.assign(area=DATA.groupby("school").ngroup() % 20)
    options = {"cov_type": "CR2", "cov_kwds": {"groups": "area"}}
    report = evaluate(data, subgroups="sex", defaults="wls", **options)
    res = crt.wls("y ~ T*block", data, cluster="school", **options)
    same(report.impacts, res.ate)
    same(report.subgroups, res.subgroups("sex").effects)
    assert report.impacts["caveats"][0] == ""
    for groups, message in [("aera", "Did you mean 'area'"), (["area"], "one column")]:
        with pytest.raises(crt.DesignError, match=message):
            evaluate(data, cov_type="CR2", cov_kwds={"groups": groups})


def test_a_test_that_rejects_too_often_is_warned_of_with_the_setting_that_ends_it():
    data = crt.datasets.blocked_trial(3, 4, size_cv=1, seed=2)
    plan = ROLES | {"outcomes": ["y", "x"], "defaults": "wls"}
    advice = 'likewise for 1 other outcome.*Set cov_type = "design_robust"'
    with pytest.warns(crt.DesignWarning, match=advice) as caught:
        report = crt.evaluate(data, plan)
    assert len(caught) == 1 and caught[0].message.code in set(report.notes["code"])
    assert report.impacts["caveats"][0] and "cov_type" not in report.impacts["caveats"][0]
    robust = crt.evaluate(data, plan, cov_type="design_robust").impacts
    assert set(robust["caveats"]) == {""} and robust["robust_low"].isna().all()
    assert_allclose(
        report.impacts[["robust_low", "robust_high"]], robust[["conf_low", "conf_high"]]
    )


def test_size_bias_is_a_caveat_that_its_remedy_ends():
    data = crt.datasets.paired_trial(150, mean_size=12, size_cv=1, seed=1)
    data["y"] += 2 * data["T"] * np.log(data.groupby("school")["y"].transform("size"))
    plan = ROLES | {
        "block": "pair",
        "outcomes": "y",
        "defaults": "wls",
        "cov_type": "design_robust",
    }
    with pytest.warns(crt.DesignWarning, match='Set estimator = "size_adjusted"'):
        report = crt.evaluate(data, plan)
    assert "puts the estimate off" in report.impacts["caveats"][0]
    by_sex = crt.evaluate(data, plan, subgroups="sex", nouns={"clusters": "schools"}).subgroups
    assert by_sex["caveats"].str.contains("with the size of the schools").any()
    assert crt.evaluate(data, plan, estimator="size_adjusted").impacts["caveats"][0] == ""


def test_hajeks_complier_effect_drops_a_block_whose_arm_has_no_receipt():
    data = DATA.assign(received=DATA["received"].mask((DATA["block"] == 1) & (DATA["T"] == 0)))
    whole, rest = (
        crt.wls("y ~ T", rows, cluster="school", block="block", estimator="hajek").cace("received")
        for rows in (data, data[data["block"] > 1])
    )
    same(whole.effects, rest.effects)
