"""Counts, and shares or counts by block; and the order of a balanced column's levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clusterrct as crt

ROSTER = pd.DataFrame({"id": range(20), "region": ["west"] * 8 + ["east"] * 12})
ROSTER = ROSTER.assign(x=np.sin(ROSTER["id"]), n=[2] * 8 + [9] * 12, rest=[6] * 8 + [3] * 12)
ROSTER["p"] = [0.25] * 8 + [0.75] * 12
DESIGN = {"cluster": "id", "block": "region", "seed": 1}
ARMS = ["usual", "cash", "tutor"]

pytestmark = pytest.mark.filterwarnings("ignore:The chance of arm")


def cells(drawn):
    return pd.crosstab(drawn["block"], drawn["treatment"])


@pytest.mark.parametrize(
    "options",
    [
        {"block_counts": {"east": 9, "west": 2}},
        {"block_counts": pd.Series({"west": 2, "east": 9})},
        {"block_counts": pd.DataFrame({1: [2, 9], 0: [6, 3]}, ["west", "east"])},
        {"block_counts": "n"},
        {"block_counts": ["rest", "n"]},
        {"block_shares": {"east": [1, 3], "west": 0.25}},
        {"block_shares": "p"},
    ],
)
def test_every_form_gives_one_assignment(options):
    with pytest.warns(crt.DesignWarning, match="arm 1 differs .* 25% to 75%.*treatment\\*region"):
        drawn = crt.assign(ROSTER.iloc[::-1], **DESIGN, **options).sort_index()
    assert cells(drawn).to_numpy().tolist() == [[3, 9], [6, 2]]
    for region, share in (("east", 0.75), ("west", 0.25)):  # as one share for all would draw it
        alike = crt.assign(ROSTER, shares=share, **DESIGN)
        assert (drawn == alike)[ROSTER["region"] == region].all(axis=None)


def test_counts_and_equal_chances_give_no_warning():
    with warnings.catch_warnings(action="error"):
        assert crt.assign(ROSTER, counts=7)["treatment"].sum() == 7
        drawn = crt.assign(ROSTER, arms=ARMS, counts={"cash": 3, "tutor": 5})
        crt.assign(ROSTER, block_counts={"east": 3, "west": 2}, **DESIGN)
    assert drawn["treatment"].value_counts().to_dict() == {"usual": 12, "tutor": 5, "cash": 3}
    assert cells(crt.assign(ROSTER, counts=3, **DESIGN))[1].tolist() == [3, 3]


def test_several_arms_under_a_constraint():
    table = pd.DataFrame([[6, 3, 3], [2, 2, 4]], ["east", "west"], ARMS)
    options = DESIGN | {"arms": ARMS, "block_counts": table, "balance_on": "x", "candidates": 2000}
    drawn, allowed = crt.assign(ROSTER, **options), crt.allowed_assignments(ROSTER, **options)
    assert (cells(drawn)[ARMS].to_numpy() == table.to_numpy()).all()
    assert (allowed == drawn["treatment"].to_numpy()).all(axis=1).any()
    assert ((allowed.iloc[:, :8] == "tutor").sum(axis=1) == 4).all()


@pytest.mark.parametrize("options", [{}, {"leftovers": "balanced"}, {"coin_flips": True}])
def test_each_block_has_its_own_chances(options):
    roster = pd.DataFrame({"b": np.repeat(np.arange(600), 7)}).reset_index()
    shares = {b: 0.6 if b % 2 else 0.3 for b in range(600)}
    with warnings.catch_warnings(action="ignore"):
        drawn = crt.assign(roster, block="b", block_shares=shares, seed=1, **options)
    rates = drawn["treatment"].groupby(roster["b"] % 2).mean()
    assert rates.to_numpy() == pytest.approx(
        [0.3, 0.6], abs=0.03 if options.get("coin_flips") else 0.012
    )
    if "leftovers" in options:
        assert drawn["treatment"].sum() == 1890


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.integers(1, 30), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from(["independent", "balanced"]),
    st.integers(0, 10**6),
)
def test_counts_are_met_exactly(counts, leftovers, seed):
    roster = pd.DataFrame({"b": np.repeat(range(len(counts)), np.sum(counts, axis=1))})
    options = {"block_counts": dict(enumerate(counts)), "leftovers": leftovers, "seed": seed}
    assert cells(crt.assign(roster, block="b", arms=3, **options)).to_numpy().tolist() == counts


def test_the_advised_analysis_removes_the_bias():
    data = ROSTER.assign(**crt.assign(ROSTER, block_shares="p", **DESIGN))
    data["y"] = 10 * (data["region"] == "east") + data["x"] / 10
    with warnings.catch_warnings(action="ignore"):
        pooled, within = (
            crt.wls(formula, data[["y", "treatment", "block"]]).ate["estimate"].item()
            for formula in ("y ~ treatment", "y ~ treatment*block")
        )
    assert abs(within) < 0.2 < 4 < pooled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": 12}, "got 12. To treat that many clusters, give counts=12"),
        ({"shares": {"east": 0.3, "west": 0.5}}, "give block_shares="),
        ({"block_shares": "n"}, "block 'east'.*give block_counts="),
        ({"block_counts": "p"}, "whole numbers.*give block_shares="),
        ({"counts": 8}, "block 'west'.*8 clusters of 8, which leaves none"),
        ({"counts": [4, 4]}, "8 clusters of 12, which must be all"),
        ({"counts": 0}, "at least 1"),
        ({"counts": 2, "arms": 3}, "one number for each"),
        ({"counts": {"csh": 2, "tutor": 2}, "arms": ARMS}, "Did you mean 'cash'"),
        ({"counts": 2, "shares": 0.3}, "either shares= or counts="),
        ({"counts": 2, "coin_flips": True}, "sizes to chance"),
        ({"counts": 2, "sequences": 2}, "takes the place of arms= and counts="),
        ({"block_shares": "p", "match_on": "x"}, "split alike"),
        ({"block_shares": "p", "block": None}, "needs block="),
        ({"block_shares": "x"}, "varies or is missing"),
        ({"block_shares": {"east": 0.5}}, "lacks the blocks 'west'"),
        ({"block_shares": ROSTER["p"]}, "or a column's name"),
        ({"block_shares": pd.Series(0.5, ["east", "west", "east"])}, "more than once"),
        ({"block_shares": [0.3, 0.5]}, "by the blocks' labels"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.assign(ROSTER, **DESIGN | options)


def constrained(kind, **options):
    """Return the allowed assignments, and whether the order of the levels was warned of."""
    options = {"cluster": "id", "balance_on": ["x", "kind"], "keep": 0.3, "seed": 3} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        allowed = crt.allowed_assignments(ROSTER.iloc[:12].assign(kind=kind), **options)
    return allowed, "level_order" in [warning.message.code for warning in caught]


@pytest.mark.parametrize(
    ("values", "levels", "options", "matters"),
    [
        ("bac", "cba", {}, True),
        ("bac", "abc", {}, False),
        ("bac", "acb", {}, False),
        ("bac", "zabc", {}, False),
        ("bab", "ba", {}, False),
        ("bac", "cba", {"keep": 1}, False),
        ("bac", "cba", {"block": "kind"}, False),
    ],
)
def test_warns_just_where_the_order_of_levels_matters(values, levels, options, matters):
    kind = pd.Categorical(list(values * 4), list(levels))
    (allowed, warned), (of_text, _) = (constrained(x, **options) for x in (kind, list(kind)))
    assert warned == matters == (not allowed.equals(of_text))
    if matters:
        advised, still = constrained(pd.Categorical(list(kind)))
        assert advised.equals(of_text) and not still
