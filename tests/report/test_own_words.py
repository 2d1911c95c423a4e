"""A report speaks in the plan's nouns and the file's labels."""

import re

import numpy as np
import pytest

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
