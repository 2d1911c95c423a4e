"""Random assignment."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import clusterrct as crt
from clusterrct.planning._draw import within_blocks

pytestmark = pytest.mark.filterwarnings("error::clusterrct.DesignWarning")


def schools(n=12):
    i = np.arange(n)
    return pd.DataFrame({"school": i + 1, "district": i % 2, "x": i * 7 % 11, "z": i**2 % 13})


def pupils(n=12):
    data = schools(n).loc[np.repeat(np.arange(n), 1 + np.arange(n) % 4)].reset_index(drop=True)
    return data.assign(x=data.x + np.arange(len(data)) % 3 / 10)


def groups(data, result, column):
    return sorted(sorted(set(part)) for _, part in data[column].groupby(result.block))


@pytest.mark.parametrize(
    ("options", "treatment", "block"),
    [
        ({}, "0000110101110", "1111111111111"),
        ({"cluster": "school"}, "0101011100001", "1111111111111"),
        ({"cluster": "school", "block": "district", "arms": 3}, "0201012210102", "0101010101010"),
        ({"cluster": "school", "match_on": ["x", "z"]}, "1100011101010", "5254164361352"),
        (
            {"cluster": "school", "match_on": "x", "block": "district"},
            "0101011010101",
            "1423565413265",
        ),
        (
            {"cluster": "school", "match_on": ["x", "z"], "arms": 3},
            "1200022110021",
            "1214134432312",
        ),
    ],
)
def test_recorded_seeds_keep_their_assignment(options, treatment, block):
    # Users register these seeds: a change here breaks a promise, so never update the strings.
    result = crt.assign(schools(13), seed=2024, **options)
    assert ["".join(map(str, result[name])) for name in result] == [treatment, block]


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    n=st.integers(8, 21),
    seed=st.integers(0, 2**70),
    cluster=st.sampled_from([None, "school", ["district", "school"]]),
    block=st.sampled_from([None, "district"]),
    match_on=st.sampled_from([None, "x", ["x", "z"]]),
    arms=st.integers(2, 4),
)
def test_any_design_is_balanced_and_ignores_row_order(n, seed, **options):
    data = pupils(n).drop_duplicates()
    result = crt.assign(data, seed=seed, **options)
    shuffled = data.sample(frac=1, random_state=n)
    again = crt.assign(shuffled.reset_index(drop=True), seed=seed, **options)
    pd.testing.assert_frame_equal(again.set_axis(shuffled.index).sort_index(), result)

    units = data.join(result)
    if options["cluster"]:
        units = units.drop_duplicates(["school", "treatment", "block"])
        assert len(units) == n
    counts = pd.crosstab(units.block, units.treatment).to_numpy()
    assert counts.shape[1] == options["arms"]
    assert counts.min() >= 1
    assert np.ptp(counts, axis=1).max() <= 1
    if options["block"]:
        assert (units.groupby("block").district.nunique() == 1).all()


def assert_frequencies(draws, chances):
    for arm, chance in enumerate(chances):
        hits = (np.array(draws) == arm).sum(axis=0)
        low, high = stats.binom.interval(1 - 1e-4, len(draws), chance)
        assert low <= hits.min() <= hits.max() <= high


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("chances", [[0.5, 0.5], [0.7, 0.3], [0.2, 0.35, 0.45]])
def test_odd_blocks_keep_the_stated_probabilities(chances, balanced):
    block = np.repeat(np.arange(5), [1, 2, 3, 5, 7])
    seeds = range(2000 if balanced else 5000)
    assert_frequencies(
        [within_blocks(block, np.array(chances), s, balanced) for s in seeds], chances
    )


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    sizes=st.lists(st.integers(1, 9), min_size=1, max_size=25),
    ratio=st.lists(st.integers(1, 7), min_size=2, max_size=5),
    seed=st.integers(0, 10**6),
)
def test_balanced_leftovers_round_every_block_and_every_total(sizes, ratio, seed):
    block, chances = np.repeat(np.arange(len(sizes)), sizes), np.divide(ratio, sum(ratio))
    counts = np.zeros((len(sizes), len(ratio)))
    np.add.at(counts, (block, within_blocks(block, chances, seed, balanced=True)), 1)
    excess = counts - np.outer(sizes, chances)
    assert max(abs(excess).max(), abs(excess.sum(axis=0)).max()) < 1 - 1e-9


def test_twenty_strata_of_three_treat_thirty():
    data = pd.DataFrame({"school": range(60), "stratum": np.arange(60) // 3})
    options = {"cluster": "school", "block": "stratum", "leftovers": "balanced"}
    assert {crt.assign(data, seed=s, **options).treatment.sum() for s in range(20)} == {30}


def test_coin_flips_are_independent():
    options = {"cluster": "school", "shares": 0.3, "coin_flips": True, "seed": 1}
    arm = crt.assign({"school": range(10_000, 22_000)}, **options).treatment.to_numpy()
    treated_of_four = np.bincount(arm.reshape(-1, 4).sum(axis=1))
    expected = 3000 * stats.binom.pmf(range(5), 4, 0.3)
    assert stats.chisquare(treated_of_four, expected).pvalue > 0.001
    with pytest.warns(crt.DesignWarning, match="left an arm without clusters in blocks"):
        crt.assign(schools(40), block="x", **options)


def test_no_more_arms_than_can_be_analysed():
    assert crt.assign(schools(200), arms=100, seed=1).treatment.nunique() == 100
    with pytest.raises(crt.DesignError, match="101 arms; the limit is 100"):
        crt.assign(schools(202), arms=101)


def test_a_long_matching_says_how_long(capsys, monkeypatch):
    def in_order(points):
        return np.arange(len(points) // 2 * 2).reshape(-1, 2)

    monkeypatch.setattr("clusterrct.numerics._matching._blossom", in_order)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 2)), columns=["x", "z"])
    crt.assign(data, match_on="x")
    crt.assign(data[:300], match_on=["x", "z"])
    assert not capsys.readouterr().err
    crt.assign(data, match_on=["x", "z"])
    assert capsys.readouterr().err == "Matching 1,500 points takes about 65 seconds.\n"


@pytest.mark.parametrize("chances", [[0.5, 0.5], [2 / 3, 1 / 3]])
def test_matched_leftovers_keep_the_stated_probabilities(chances):
    data = schools(7)
    draws = [crt.assign(data, match_on="x", shares=chances, seed=s).treatment for s in range(400)]
    assert_frequencies(draws, chances)


def test_every_assignment_is_equally_likely():
    block, half = np.repeat([0, 1], [4, 3]), np.array([0.5, 0.5])
    draws = [within_blocks(block, half, s, balanced=False) for s in range(4000)]
    counts = np.unique(draws, axis=0, return_counts=True)[1]
    assert len(counts) == 6 * 6
    assert stats.chisquare(counts).pvalue > 0.001


def test_odd_cluster_joins_the_nearest_pair():
    data = pd.DataFrame({"x": [0, 1, 10, 11, 15]})
    assert groups(data, crt.assign(data, match_on="x"), "x") == [[0, 1], [10, 11, 15]]


def test_neighbouring_pairs_are_close_also_after_an_odd_stratum():
    x = [0, 1, 500, 501, 10, 11, 900, 901, 100, 101, 910, 911, 110, 111, 510, 511]
    data = pd.DataFrame({"x": x, "site": ["a"] * 6 + ["b"] * 10})
    centres = data.x.groupby(crt.assign(data, block="site", match_on="x").block).mean()
    assert list(centres.index) == list(range(1, 9))
    assert np.ptp(centres.to_numpy().reshape(-1, 2), axis=1).tolist() == [10] * 4


def test_tuples_find_clear_groups():
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat(np.arange(20), 3))
    points = np.c_[truth % 4, truth // 4] + rng.normal(scale=0.02, size=(60, 2))
    data = pd.DataFrame(points, columns=["x", "z"]).assign(truth=truth)
    result = crt.assign(data, match_on=["x", "z"], arms=3)
    assert groups(data, result, "truth") == [[i] for i in range(20)]


def test_matching_on_cluster_size():
    data = pupils(8)
    result = crt.assign(data, cluster="school", match_on="cluster_size")
    assert groups(data, result, "school") == [[1, 5], [2, 6], [3, 7], [4, 8]]
    own = data.assign(cluster_size=data.school)
    result = crt.assign(own, cluster="school", match_on="cluster_size")
    assert groups(data, result, "school") == [[1, 2], [3, 4], [5, 6], [7, 8]]


@pytest.mark.parametrize("shares", [[3, 1], [0.75, 0.25], {"drug": 0.25, "control": 0.75}])
def test_labels_and_shares(shares):
    result = crt.assign(schools(), arms=["control", "drug"], shares=shares)
    assert result.treatment.value_counts().to_dict() == {"control": 9, "drug": 3}


def test_one_share_is_the_treated_one():
    assert crt.assign(schools(), shares=0.25).treatment.sum() == 3


def test_blocks_keep_their_labels_or_are_numbered_naturally():
    data = schools().assign(site=["S10"] * 4 + ["S2"] * 8)
    assert crt.assign(data, block="site").block.tolist() == data.site.tolist()
    assert crt.assign(data, block=["site", "district"]).block.tolist() == [3, 4] * 2 + [1, 2] * 4


def test_drawn_seed_is_recorded():
    first = crt.assign(schools(60))
    pd.testing.assert_frame_equal(crt.assign(schools(60), seed=first.attrs["seed"]), first)
    assert not crt.assign(schools(60)).equals(first)


def test_kind_of_table_and_of_id_does_not_matter():
    data = pupils()
    options = {"block": "district", "match_on": ["x", "z"], "seed": 5}
    expected = crt.assign(data, cluster="school", **options)
    backwards = pd.CategoricalDtype(range(20, 0, -1))
    tables = [data.astype({"school": kind}) for kind in (str, float, "Int64", backwards)]
    columns = data.to_dict("list")
    tables += [columns, pytest.importorskip("polars").DataFrame(columns)]
    tables += [pytest.importorskip("pyarrow").table(columns), data.astype({"z": str})]
    for table in tables:
        pd.testing.assert_frame_equal(crt.assign(table, cluster="school", **options), expected)
    for ids in (data.school.to_numpy(), data.school[::-1]):
        pd.testing.assert_frame_equal(crt.assign(data, cluster=ids, **options), expected)


def test_index_is_kept_and_data_untouched():
    data = schools().set_index(["district", "x"])
    before = data.copy()
    assert crt.assign(data, block="district").index.equals(data.index)
    pd.testing.assert_frame_equal(data, before)


def test_rows_without_values_go_by_their_index():
    data = pd.DataFrame(index=list("abcdefghij"))
    pd.testing.assert_frame_equal(crt.assign(data[::-1], seed=1)[::-1], crt.assign(data, seed=1))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"district": lambda d: d.school == 1}, {"block": "district"}, "Blocks True have too few"),
        ({}, {"shares": 0.01}, "an arm may get none"),
        ({"z": 1}, {"match_on": ["x", "z"]}, "constant: 'z'"),
        ({"x": lambda d: d.x.mask(d.index == 1)}, {"match_on": "x"}, "'x' is missing in 1 row"),
    ],
)
def test_warns(change, options, message):
    with pytest.warns(crt.DesignWarning, match=message):
        crt.assign(pupils().assign(**change), cluster="school", **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"cluster": "shool"}, "Did you mean 'school'"),
        ({}, {"cluster": []}, "Give a column name"),
        ({"school": [None, *range(11)]}, {"cluster": "school"}, "missing in rows 0"),
        ({"school": ["a", "A "] * 6}, {"cluster": "school"}, "differ only in case"),
        ({"district": ["n", " n"] * 6}, {"block": "district"}, "differ only in case"),
        ({"school": [1, 2, 3] * 4}, {"cluster": "school", "block": "district"}, "several blocks"),
        ({"school": 1}, {"cluster": "school"}, "1 cluster cannot fill 2 arms"),
        ({"x": [np.nan, *range(11)]}, {"cluster": "school", "match_on": "x"}, "missing for 1\\."),
        ({"x": np.inf}, {"match_on": "x"}, "infinite"),
        ({"x": 3}, {"match_on": "x"}, "all the same"),
        ({"x": ["u", "v"] * 6}, {"match_on": "x"}, "give it as block="),
        ({}, {"match_on": "xx"}, "Did you mean 'x'"),
        ({}, {"match_on": []}, "column name"),
        ({}, {"match_on": "cluster_size"}, "each has one"),
        ({}, {"match_on": "x", "shares": 0.37}, "No matched tuple"),
        ({}, {"arms": 1}, "at least two"),
        ({}, {"arms": "ab"}, "list of labels"),
        ({}, {"arms": {"a", "b"}}, "list of labels"),
        ({}, {"arms": ["a", None]}, "not missing"),
        ({}, {"arms": ["Drug", "drug "]}, "distinct label"),
        ({}, {"shares": [0.3, 0.3]}, "sum to 1"),
        ({}, {"shares": [1, 0]}, "positive"),
        ({}, {"shares": 50}, "positive"),
        ({}, {"shares": [1, 1, 1]}, "one number for each"),
        ({}, {"arms": ["drug", "control"], "shares": 0.3}, "one number for each"),
        ({}, {"arms": ["drug", "control"], "shares": {"drugs": 1}}, "Did you mean 'drug'"),
        ({}, {"seed": np.random.default_rng(0)}, "whole number"),
    ],
)
def test_refuses(change, options, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.assign(schools().assign(**change), **options)


def test_refuses_no_rows():
    with pytest.raises(crt.DesignError, match="no rows"):
        crt.assign(schools(0))
