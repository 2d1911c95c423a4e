"""Constrained randomization, against plain enumeration."""

import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import clusterrct as crt
from clusterrct.cli import main
from clusterrct.design._assignment import WithinBlocks
from clusterrct.planning._draw import reshuffled

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

DESIGN = {"cluster": "school", "balance_on": ["x", "kind"], "seed": 1}


def schools(n=12):
    i = np.arange(n)
    columns = {"school": i + 1, "district": i % 2, "x": np.sin(i * 2.0), "z": i**2 % 13}
    return pd.DataFrame(columns | {"kind": np.array(["town", "city", "farm"])[i * i % 5 % 3]})


def standardized(data, names):
    z = pd.get_dummies(data[names], drop_first=True, dtype=float)
    return ((z - z.mean()) / z.std()).to_numpy()


def best(arms, scores, keep):
    cutoff = np.sort(scores)[round(keep * len(scores)) - 1]
    return as_set(arms[scores <= cutoff + 1e-9])


def as_set(table):
    return set(map(tuple, np.asarray(table).tolist()))


def codes(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args, **options)
    return {w.message.code: str(w.message) for w in caught}


@pytest.mark.parametrize(("treated", "names"), [(6, ["x", "kind"]), (4, ["x", "z"]), (6, ["kind"])])
def test_two_arms_keep_the_least_l2_scores_with_ties(treated, names):
    data, every = schools(), np.array(list(itertools.product([0, 1], repeat=12)))
    every = every[every.sum(axis=1) == treated]
    scores = ((every @ standardized(data, names)) ** 2).sum(axis=1)
    options = DESIGN | {"balance_on": names, "shares": [12 - treated, treated]}
    allowed = crt.allowed_assignments(data, **options)
    assert list(allowed) == list(data["school"]) and not allowed.duplicated().any()
    assert as_set(allowed) == best(every, scores, 0.1)
    assert tuple(crt.assign(data, **options)["treatment"]) in as_set(allowed)


def test_arms_and_blocks_keep_the_least_sums_of_squares_between_arms():
    data = schools(8).assign(district=[0, 0, 0, 0, 1, 1, 1, 1])
    ways = sorted(set(itertools.permutations([0, 0, 1, 2])))
    every = np.array([a + b for a, b in itertools.product(ways, ways)])
    z = standardized(data, ["x", "z"])
    means = [np.array([z[arm == t].mean(axis=0) for arm in every]) for t in range(3)]
    scores = sum(n * (mean**2).sum(axis=1) for n, mean in zip([4, 2, 2], means, strict=True))
    options = {"block": "district", "arms": 3, "shares": [2, 1, 1], "balance_on": ["x", "z"]}
    allowed = crt.allowed_assignments(data, keep=0.4, **DESIGN | options)
    assert as_set(allowed) == best(every, scores, 0.4)


def test_odd_blocks_are_balanced_within_blocks():
    data = schools(14)
    options = DESIGN | {"block": "district", "balance_on": "x"}
    apart = data.assign(x=data["x"] + 100 * data["district"])
    assert crt.allowed_assignments(data, **options).equals(
        crt.allowed_assignments(apart, **options)
    )


def test_drawn_candidates_are_uniform_within_blocks():
    arm, block = np.array([0, 1, 2, 0, 2, 1, 0]), np.array([0, 1, 0, 0, 0, 1, 1])
    rows, counts = np.unique(
        reshuffled(WithinBlocks(arm, block), 9000, 1), axis=0, return_counts=True
    )
    assert len(rows) == 6 * 3 and stats.chisquare(counts).pvalue > 0.001
    assert as_set(np.sort(rows + 3 * block)) == {tuple(np.sort(arm + 3 * block))}
    assert (reshuffled(WithinBlocks(arm, block, arm != 1), 50, 1)[:, arm == 1] == 1).all()


def test_every_allowed_assignment_is_as_likely():
    data, options = schools(8), DESIGN | {"keep": 0.6}
    drawn = [crt.assign(data, **options | {"seed": s})["treatment"] for s in range(420)]
    rows, counts = np.unique(drawn, axis=0, return_counts=True)
    assert as_set(rows) == as_set(crt.allowed_assignments(data, **options))
    assert stats.chisquare(counts).pvalue > 0.001


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(
    n=st.integers(18, 31),
    arms=st.sampled_from([2, 3, ["usual", "cash"]]),
    block=st.sampled_from([None, "district"]),
    leftovers=st.sampled_from(["independent", "balanced"]),
    seed=st.integers(0, 1000),
)
def test_row_order_units_and_rows_for_members_do_not_matter(n, **options):
    data, options = schools(n), DESIGN | options | {"candidates": 1000}
    allowed = crt.allowed_assignments(data, **options)
    assert tuple(crt.assign(data, **options)["treatment"]) in as_set(allowed)
    members = pd.concat([data, data[::3]]).sample(frac=1, random_state=n)
    members["x"] = 5000 - 3 * members["x"]
    pd.testing.assert_frame_equal(crt.allowed_assignments(members, **options), allowed)


@pytest.mark.parametrize(("n", "arms"), [(12, 2), (30, ["cash", "control", "tutor"])])
def test_the_randomization_test_uses_the_allowed_set(n, arms):
    data, options = schools(n), DESIGN | {"arms": arms, "candidates": 6000}
    data = data.assign(T=crt.assign(data, **options)["treatment"], y=np.cos(data["school"] * 3))
    allowed, actual = crt.allowed_assignments(data, **options).to_numpy(), data["T"].to_numpy()
    control, arm = (0, 1) if arms == 2 else ("control", "tutor")
    rows = allowed[((allowed == "cash") == (actual == "cash")).all(axis=1)] if n > 12 else allowed
    assert len(rows) > 80

    def welch(row):
        a, b = (data["y"].to_numpy()[row == label] for label in (arm, control))
        return abs(a.mean() - b.mean()) / np.sqrt(a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b))

    result = crt.wls("y ~ T", data, cluster="school")
    test = result.randomization_test(arm=arm, assignments=crt.allowed_assignments(data, **options))
    assert test.pvalue == pytest.approx(np.mean([welch(r) >= welch(actual) - 1e-9 for r in rows]))


@pytest.mark.parametrize(
    ("options", "treatment"),
    [
        ({}, "101010000111"),
        ({}, "100000111111101001001100101010"),
        ({"arms": 3, "block": "district", "candidates": 5000}, "211111101220222020120200010201"),
        (
            {"arms": 3, "block": "district", "leftovers": "balanced", "balance_on": None},
            "2102021012102120001122011",
        ),
        ({"coin_flips": True, "balance_on": None}, "0100010001000"),
    ],
)
def test_recorded_seeds_never_change(options, treatment):
    drawn = crt.assign(schools(len(treatment)), **DESIGN | options)
    assert "".join(map(str, drawn["treatment"])) == treatment


def test_warnings():
    data = schools(16)
    assert not codes(crt.assign, data, **DESIGN)
    assert not codes(crt.assign, schools(24), match_on="z", **DESIGN)
    assert not codes(crt.assign, schools(30), arms=3, candidates=9000, **DESIGN)
    options = DESIGN | {"balance_on": "x"}
    for x, said in [(50, "never"), (-50, "always")]:
        found = codes(crt.assign, data.assign(x=[50, x, *data["x"][2:]]), **options)
        assert (
            f"nearly {said} puts these clusters in the same arm: (1, 2)" in found["clusters_linked"]
        )
    found = codes(crt.assign, data.assign(x=[50, *data["x"][1:]]), shares=0.25, **options)
    assert "in arm 1: 1." in found["arm_barred"]
    assert "few_allowed_assignments" in codes(crt.assign, schools(9), arms=3, **options)
    found = codes(crt.assign, data.assign(kind="town"), **DESIGN)
    assert "constant: 'kind'" in found["unused_in_balance"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": schools(8)}, "allows 8 of 70 .* needs 40 to reach 5%. Raise keep= to 0.58"),
        ({"data": schools(6), "keep": 1}, "use more clusters"),
        ({"candidates": 100}, "Raise keep= or candidates="),
        ({"candidates": 10**9}, "the limit is"),
        ({"candidates": 2.5}, "whole number"),
        ({"keep": 10}, "at most 1"),
        ({"keep": np.nan}, "at most 1"),
        ({"balance_on": None, "keep": 0.2}, "balance_on="),
        ({"balance_on": "kin"}, "Did you mean 'kind'"),
        ({"balance_on": "district", "block": "district"}, "nothing to balance"),
        ({"data": schools().assign(x=[np.nan, *range(11)])}, "'x' is missing for 1"),
        ({"data": schools().assign(kind=[None, *"ababababcab"])}, "'kind' is missing for 1"),
        ({"data": schools().assign(kind=list("abababababaA"))}, "differ only in case"),
        ({"data": schools().assign(kind=list("abcdefghijkl"))}, "12 different values"),
        ({"data": schools().assign(x=list("12345678912?"))}, "mostly numbers"),
        ({"leftovers": "balance"}, "Did you mean 'balanced'"),
        ({"coin_flips": True}, "Coin flips"),
        ({"coin_flips": "no"}, "Unknown coin_flips"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.assign(**{"data": schools(), **DESIGN, **options})


def test_the_command_writes_the_allowed_set(tmp_path, capsys):
    roster, listed = tmp_path / "roster.csv", tmp_path / "allowed.csv"
    schools().to_csv(roster, index=False)
    flags = "--cluster school --balance-on x,kind --keep 0.2 --seed 1 --leftovers balanced"
    assert main(["assign", str(roster), "--allowed", str(listed), *flags.split()]) == 0
    data, allowed = pd.read_csv(io.StringIO(capsys.readouterr().out)), pd.read_csv(listed)
    assert as_set(allowed) == as_set(crt.allowed_assignments(schools(), keep=0.2, **DESIGN))
    assert tuple(data["treatment"]) in as_set(allowed)
    assert (
        crt.wls("z ~ treatment", data, cluster="school")
        .randomization_test(assignments=allowed)
        .exact
    )
    assert main(["assign", str(roster), "--allowed", str(listed), *flags.split()]) == 1


@pytest.mark.parametrize(
    ("sep", "ids", "cells"),
    [
        (",", ["1.1", "1.10", "2.1", "2.10"], ["1.50", "NA", "1e3", "-99"]),
        (",", ["1e3", "1000", "+1", "1"], ["TRUE", "false", "", "TRUE"]),
        (";", ["1,1", "1,10", "2", "3"], ["-12,50", "1.000,5", "3", "."]),
    ],
)
def test_the_command_returns_the_roster_as_typed(tmp_path, capsys, sep, ids, cells):
    lines = [f"school{sep}x", *map(sep.join, zip(ids, cells, strict=True))]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    flags = ["--cluster", "school", "--seed", "7", "--na-values=-99"]
    assert main(["assign", str(tmp_path / "a.csv"), *flags]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False)
    assert (list(table["school"]), list(table["x"])) == (ids, cells)
    assert "Assigned 4 clusters" in err and "equal as numbers" in err


def test_the_test_warns_of_an_allowed_set_from_other_arguments():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(25), "a": rng.normal(size=25), "y": rng.normal(size=25)})
    design = {"cluster": "id", "balance_on": "a", "candidates": 2000}
    data["T"] = crt.assign(data, **design, seed=1)["treatment"]
    own, other = (crt.allowed_assignments(data, **design, seed=seed) for seed in (1, 2))
    res = crt.wls("y ~ T", data, cluster="id")
    with pytest.warns(crt.DesignWarning, match="not in this allowed set"):
        res.randomization_test(assignments=other)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert res.randomization_test(assignments=own).exact
        thinned = own[(own != data["T"].to_numpy()).any(axis=1)]
        assert not res.randomization_test(assignments=thinned).exact
