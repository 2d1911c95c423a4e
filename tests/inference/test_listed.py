"""A table of assignments is read as it was meant, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests import trials
from tests.inference.test_randomization import every_assignment, fit

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")


def listed(first_id=1):
    """Return eight schools, and their 36 assignments with the actual one first."""
    data = trials.trial([[2, 2], [2, 2]])
    data["school"] += first_id - 1
    every = [data.groupby("school")["T"].first(), *every_assignment(data, [0, 1])]
    return data, pd.DataFrame(every).drop_duplicates(ignore_index=True).rename_axis(columns=None)


def statistics(data, table):
    return [
        fit("y ~ T", data.assign(T=data["school"].map(a))).tvalues["T"] for _, a in table.iterrows()
    ]


def read(data, table):
    return fit("y ~ T", data).randomization_test(assignments=table).distribution


@pytest.mark.parametrize("first_id", [0, 1, 101])
@pytest.mark.parametrize("lost", [False, True])
def test_ids_match_however_they_are_typed(first_id, lost):
    data, table = listed(first_id)
    data["y"] = data["y"].mask(lost & (data["school"] == first_id + 2))
    table = table.iloc[:12, ::-1]
    expected = statistics(data, table)
    for given in (
        table,
        table[:8],
        table.astype(str),
        table.astype(bool),
        table.rename(columns=str),
        table.rename(columns="{:05.1f}".format),
        table.set_axis(table.index + 1),
        table.rename(columns=str).to_dict("list"),
        [row for _, row in table.iterrows()],
        table.T.add_prefix("draw"),
    ):
        found = read(data, given)
        assert_allclose(found, expected[: len(found)])
        assert len(found) in (8, 12)
    assert_allclose(read(data.assign(school=data["school"].astype(str)), table), expected)


def test_a_list_may_have_clusters_that_the_data_lack():
    data, table = listed(0)
    data = data[data["school"] != 0]
    assert_allclose(read(data, table), statistics(data, table))


@pytest.mark.parametrize("first_id", [0, 1])
@pytest.mark.parametrize("rows", [8, 36])
def test_numbered_rows_are_not_taken_for_clusters(first_id, rows):
    data, table = listed(first_id)
    misnamed = table[:rows].add_prefix("V")
    for given in (misnamed, misnamed.set_axis(misnamed.index + 1)):
        with pytest.raises(crt.DesignError, match="Its columns are 'V"):
            read(data, given)


def test_a_table_that_reads_both_ways_is_refused():
    data, table = listed(0)
    with pytest.raises(crt.DesignError, match="Cannot tell") as caught:
        read(data, table[1:9].reset_index(drop=True))
    assert 'rename_axis(columns="cluster")' in str(caught.value)
    named = table[1:9].reset_index(drop=True).rename_axis(columns="cluster")
    assert_allclose(read(data, named), statistics(data, named))


def test_damaged_tables_are_refused():
    data, table = listed()
    for given, message in [
        (pd.DataFrame(table.to_numpy()), "one column for each cluster"),  # 0 to 7 for 1 to 8
        (pd.concat([table, table[[1]]], axis=1), "one column for each cluster"),
        (table.mask(table.index.to_series() == 3, axis=0), "holds nan"),
        ([[0, 1], [1]], "has the shape"),
        (table[:0], "no assignment"),
    ]:
        with pytest.raises(crt.DesignError, match=message):
            read(data, given)


def test_an_array_in_another_order_gets_a_warning():
    data, table = listed()
    res, values = fit("y ~ T", data), table.to_numpy()[1:]
    assert not res.randomization_test(assignments=values).notes
    by_arm = np.argsort(table.to_numpy()[0], kind="stable")
    notes = res.randomization_test(assignments=values[::2, by_arm]).notes
    assert "unlike_assignments" in [note.code for note in notes]
