"""A report speaks in the plan's nouns and the file's labels."""

import re
import warnings

import numpy as np
import pytest

import clusterrct as crt
from tests.report.trials import evaluate, trial

# The core cannot make these plural.
NOUNS = {"people": "children", "clusters": "communities", "blocks": "counties"}


@pytest.mark.parametrize(
    "settings",
    [
        {"balance": ["x", "block", "school"], "lee_bounds": True},
        {"cov_type": "HC1", "defaults": "wls"},
        {"cov_type": "matched_pair"},
        {"cov_type": "stratified"},
        {"cov_type": "CR2", "subgroups": "sex"},
        {"small_blocks": "drop", "balance": ["x", "z", "w"], "min_per_covariate": 12},
    ],
    ids=str,
)
def test_notes_use_the_plans_nouns(settings):
    data = trial(blocks=6, clusters=5)
    data = data[(data["block"] != 1) | (data["T"] == 0)]
    data.loc[(data["block"] == 2) & (data["T"] == 1), "y2"] = np.nan
    lone = data.loc[(data["block"] == 3) & (data["T"] == 1), "school"]
    data = data.drop(lone.index[lone != lone.iloc[0]])
    report = evaluate(data, outcomes="y2", nouns=NOUNS, **settings)
    said = " ".join([*report.notes["note"], *report.left_out["reason"]])
    assert "count" in said
    assert not re.findall(r"\b(?:block|cluster|strat|communitys|countys)\w*", said, re.IGNORECASE)


def test_dropped_blocks_are_counted():
    data = trial(blocks=6)
    data.loc[data["block"].isin([1, 2]) & (data["T"] == 1), "y"] = np.nan
    data.loc[data["block"] == 3, "y"] = np.nan  # lost whole, and not for lack of an arm
    notes = evaluate(data, nouns=NOUNS).notes.set_index("code")["note"]
    assert notes["dropped_blocks"] == "Dropped 2 counties for lack of an arm."


def test_a_covariate_that_pairs_cannot_use_has_one_caveat():
    report = evaluate(trial(blocks=20, clusters=2), covariates="x", cov_type="design_robust")
    (caveat,) = report.impacts["caveats"][0].splitlines()
    assert caveat.startswith("Not adjusted for x.")


@pytest.mark.parametrize("merged", [False, True])
def test_another_column_does_not_name_a_block(merged):
    data = trial()
    data["site"] = "Prison " + data["block"].astype(str)
    if merged:
        data["site"] = data["site"].where(data["block"] == 1, "Elsewhere")
    roles = {"outcomes": "y2", "block_terms": "none", "defaults": "wls", "covariates": "site"}
    report = evaluate(data, balance="site", compare_lost="site", min_binary_count=0, **roles)
    assert "Prison" not in report.to_csv() + str(report)
    assert "site: unnamed block 1" in report.to_csv()
    assert report.nonresponse.empty
    assert "losses of one block" in " ".join(report.left_out["reason"])
    fit = crt.wls("y2 ~ T + site", data, cluster="school", block=False)
    assert report.impacts["estimate"][0] == pytest.approx(fit.ate["estimate"].iloc[0])


def test_few_compliers_are_marked_even_if_their_share_is_precise():
    data = trial(blocks=10, clusters=20)
    data["few"] = data["T"] * (np.arange(len(data)) % 25 == 0)
    rows = evaluate(data, receipt=["few", "received"]).compliers.set_index("receipt")
    assert rows.loc["few", "caveats"].startswith("Fewer than one in ten")
    assert rows.loc["received", "caveats"] == ""


def test_value_labels_name_the_subgroups():
    data = trial().eval("girl = 1 * (sex == 'girl')", engine="python")
    data.attrs["value_labels"] = {"girl": {"0": "Boys", "1": "Girls"}}
    assert list(evaluate(data, subgroups="girl").subgroups["level"]) == ["Boys", "Girls"]
    own = [{"column": "girl", "level_labels": {"1": "F"}}]
    assert list(evaluate(data, subgroups=own).subgroups["level"]) == ["Boys", "F"]


def test_reversed_labels_in_a_list_of_treatments_are_shown():
    data = trial().assign(books=lambda d: d["school"] % 2)
    settings = {"treatment": ["T", "books"], "block": None}
    for zero, one in [("No", "Vector control"), ("Other", "Books"), ("No", "Yes")]:
        data.attrs["value_labels"] = {"books": {"0": zero, "1": one}}
        with warnings.catch_warnings(action="error"):
            evaluate(data, **settings)
    data.attrs["value_labels"] = {"books": {"0": "Books", "1": "No books"}}
    with pytest.warns(crt.DesignWarning, match="0 = 'Books', 1 = 'No books'"):
        evaluate(data, **settings)


def test_an_estimator_that_takes_no_block_terms_says_so():
    with pytest.raises(crt.DesignError, match="Leave block_terms out"):
        evaluate(trial(), estimator="hajek", block_terms="main")


@pytest.mark.parametrize(
    ("settings", "advice"),
    [({"treatment": "sex"}, 'control = "..."'), ({"treatment": "passed"}, "Set cluster to")],
)
def test_errors_in_the_design_advise_settings(settings, advice):
    with pytest.raises(crt.DesignError, match=advice) as caught:
        evaluate(trial(), **settings)
    assert not re.search(r"formula|\w=", str(caught.value))
