"""What must not be shown is in no output, and is listed with its reason."""

import base64
import io
import pickle
import re
import zipfile

import numpy as np
import pytest

import clusterrct as crt
from tests.report.trials import ROLES, evaluate, reasons, trial

DATA = trial()


def everything(report):
    """All outputs as one text, with the pictures decoded."""
    page = report.to_html()
    pictures = [base64.b64decode(p).decode() for p in re.findall(r'base64,([^"]*)', page)]
    assert pictures
    texts = [re.sub(r'base64,[^"]*', "", page), report.to_csv(), repr(report), report._repr_html_()]
    texts.append(zipfile.ZipFile(io.BytesIO(report.to_docx())).read("word/document.xml").decode())
    return "\n".join([*pictures, *texts, *(t.to_string() for t in report.tables.values())])


def spread_over_schools(arm, count):
    rows = DATA.index[DATA["T"] == arm]
    return rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def test_an_outcome_needs_the_minimum_in_each_arm():
    def report(count, **settings):
        kept = DATA.index.isin(spread_over_schools(1, count)) | (DATA["T"] == 0)
        data = DATA.assign(few=DATA["y"].where(kept))
        return evaluate(data, block=None, outcomes=["y", "few"], **settings)

    assert list(report(10).impacts["outcome"]) == ["y", "few"]
    assert len(report(9, min_group_size=9).impacts) == 2
    small = report(9)
    assert "fewer than 10 people" in reasons(small)["The outcome"]
    for name, table in small.tables.items():
        assert name in ("left_out", "sample") or "few" not in set(table["outcome"])


def test_one_small_subgroup_hides_its_whole_variable():
    data = DATA.assign(origin=np.where(DATA.index % 2, "Northerner", "Southerner"))
    data.loc[[*spread_over_schools(0, 30), *spread_over_schools(1, 9)], "origin"] = "Islander"
    settings = {"block": None, "subgroups": ["origin", "sex"], "receipt": "received"}
    report = evaluate(data, **settings)
    assert "fewer than 10" in reasons(report)["Subgroups: origin"]
    shown = everything(report)
    assert "girl" in shown and not re.search("Islander|Northerner|Southerner", shown)
    assert "Islander" in set(evaluate(data, min_group_size=9, **settings).subgroups["level"])


def test_a_rare_category_hides_its_whole_variable_at_baseline():
    data = DATA.assign(origin=np.where(DATA.index % 2, "north", "south"))
    data.loc[[*spread_over_schools(0, 30), *spread_over_schools(1, 4)], "origin"] = "island"
    report = evaluate(data, balance=["origin", "x"], covariates="origin")
    assert {"Balance: origin", "Covariate: origin"} <= set(reasons(report))
    assert list(report.balance["variable"]) == ["x"] and report.covariates.empty


@pytest.mark.parametrize("values", [(0, 1), (1, 0), (1, 2)])
def test_rare_binary_values(values):
    def outcomes(count):
        data = DATA.assign(event=values[0])
        data.loc[[*spread_over_schools(0, 40), *spread_over_schools(1, count)], "event"] = values[1]
        return list(evaluate(data, outcomes=["y", "event"]).impacts["outcome"])

    assert outcomes(5) == ["y", "event"]
    assert outcomes(4) == outcomes(0) == ["y"]


def test_a_binary_outcome_that_is_rare_in_one_subgroup():
    data = DATA.copy()
    data.loc[data.index[(data["sex"] == "boy") & (data["T"] == 1)][3:], "passed"] = 0
    report = evaluate(data, outcomes=["y", "passed"], subgroups="sex")
    assert set(report.subgroups["outcome"]) == {"y"} and len(report.impacts) == 2
    assert "outcome's two values" in reasons(report)["Subgroups: sex"]


def test_binary_variables_are_in_whole_percentage_points():
    settings = {"outcomes": "passed", "subgroups": "sex", "receipt": "received", "balance": "sex"}
    report, exact = evaluate(DATA, **settings), evaluate(DATA, round_binary=False, **settings)
    columns = ["treated_mean", "control_mean", "estimate", "std_err", "conf_low", "conf_high"]
    for name in ("impacts", "subgroups", "compliers", "balance"):
        assert report.tables[name][columns].equals(exact.tables[name][columns].round() + 0.0)
        assert (exact.tables[name]["estimate"] % 1 != 0).all()
    assert exact.descriptives["mean"][0] == pytest.approx(
        100 * DATA["passed"][DATA["T"] == 0].mean()
    )
    assert (report.descriptives["mean"] % 1 == 0).all() and report.descriptives["sd"].isna().all()


def test_no_block_or_cluster_is_named_or_reported():
    data = trial(blocks=5)
    data = data.assign(
        block="Shire" + data["block"].astype(str), school="Academy" + data["school"].astype(str)
    )
    treated = data["T"] == 1
    data.loc[treated & (data["block"] == "Shire1"), "y"] = np.nan  # a block without an arm
    lone = data.loc[treated & (data["block"] == "Shire2"), "school"]
    data = data[~data["school"].isin(lone.unique()[1:])]  # a block that borrows its variance
    data = data.assign(district=data["block"])
    with pytest.warns(crt.DesignWarning) as caught:
        report = crt.evaluate(data, ROLES, outcomes="y", subgroups=["district", "school", "sex"])
    notes = " ".join(report.notes["note"])
    assert "Dropped 1 block" in notes and "One block has a single cluster" in notes
    assert {"Subgroups: district", "Subgroups: school"} <= set(reasons(report))
    shown = everything(report) + str([str(w.message) for w in caught])
    assert not re.search("Shire|Academy|\0", shown)
    assert not re.search(b"Shire|Academy", pickle.dumps(report))


def test_a_subgroup_of_one_cluster_in_an_arm_is_left_out():
    schools = DATA.groupby("T")["school"].unique()
    largest = DATA[DATA["T"] == 1]["school"].mode()[0]
    data = DATA.assign(pilot=DATA["school"].isin([largest, *schools[0][:5]]))
    report = evaluate(data, block=None, subgroups="pilot", cov_type="CR1")
    assert "one cluster" in reasons(report)["Subgroups: pilot"]


def test_two_blocks_have_no_summary_of_their_effects():
    report = evaluate(DATA[DATA["block"] < 3])
    assert report.variation["effects_sd"].isna().all() and "Variation across blocks" in reasons(
        report
    )


def test_a_few_who_did_not_comply_stay_hidden():
    data = DATA.assign(received=DATA["T"])
    data.loc[spread_over_schools(1, 3), "received"] = 0
    report = evaluate(data, receipt="received")
    assert (
        report.compliers["control_mean"].isna().all() and report.compliers["estimate"].notna().all()
    )
    assert {"Compliers' means: received", "Rates of receipt: received"} <= set(reasons(report))


def test_a_small_arm_goes_and_the_others_stay():
    data = DATA.copy()
    data.loc[spread_over_schools(1, 4), "T"] = 2
    report = evaluate(data, cluster=None)
    assert list(report.sample["arm"]) == ["Control", "Arm 1"] and "The whole arm" in reasons(report)


def test_nothing_to_report_is_an_error_with_the_reason():
    with pytest.raises(crt.DesignError, match="No outcome can be reported.*fewer than 500"):
        evaluate(DATA, min_group_size=500)


def test_two_pairs_would_be_revealed_by_their_spread():
    pairs = crt.datasets.paired_trial(20, seed=0)
    roles = {"treatment": "T", "cluster": "school", "block": "pair", "outcomes": "y"}
    with pytest.warns(crt.DesignWarning, match="Left out"):
        report = crt.evaluate(pairs.assign(far=pairs["pair"] <= 2), subgroups="far", **roles)
    assert report.subgroups.empty
    assert "two blocks" in reasons(report)["Subgroups: far"]


def test_the_block_is_no_baseline_variable():
    report = evaluate(DATA.assign(block="BLK" + DATA["block"].astype(str)), balance=["block", "x"])
    assert "identifies the blocks" in reasons(report)["Balance: block"]
    assert "BLK" not in everything(report)


def test_only_the_analyst_hears_of_a_few_people_in_no_subgroup():
    data = DATA.assign(sex=DATA["sex"].mask(DATA.index == 0))
    with pytest.warns(crt.DesignWarning, match="reveals their mean outcome"):
        report = crt.evaluate(data, **ROLES | {"outcomes": "y", "subgroups": "sex"})
    assert "reveals their mean" not in everything(report)


@pytest.mark.filterwarnings("ignore:Left out")
def test_averages_that_are_not_declared_get_a_warning():
    means = DATA.groupby("school", as_index=False)[["T", "y", "size"]].mean()
    with pytest.warns(crt.DesignWarning, match="set cluster_averages and count"):
        crt.evaluate(means, treatment="T", cluster="school", cluster_size="size", outcomes="y")
