"""Excel, Stata, SPSS, R and Parquet files, all with simulated data."""

import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("error::clusterrct.DesignWarning")

FIXTURES = Path(__file__).with_name("fixtures")
SHEET = [["Pilot"], [], [" school ", "y"], ["01", 1.5], [None, 2], ["1", "3.5"], ["1", "#DIV/0!"]]
SHEET_FRAME = pd.DataFrame({"school": ["01", "01", "1", "1"], "y": [1.5, 2, 3.5, np.nan]})


def values(column):
    return [None if pd.isna(value) else value for value in column]


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(path)
    return path


def test_excel_with_title_notes_merged_ids_text_numbers_and_errors(tmp_path):
    path = workbook(tmp_path / "a.xlsx", "A4:A5", notes=[["Read me"], ["first"]], data=SHEET)
    assert_frame_equal(crt.read_data(path), SHEET_FRAME)
    assert_frame_equal(crt.read_data(FIXTURES / "trial.xls"), SHEET_FRAME)


def test_several_sheets(tmp_path):
    path = workbook(tmp_path / "a.xlsx", baseline=SHEET, endline=[["a", "y"], [1, 7]])
    with pytest.raises(crt.DesignError, match="'baseline', 'endline'.*sheet="):
        crt.read_data(path)
    with pytest.raises(crt.DesignError, match="Did you mean 'endline'"):
        crt.read_data(path, sheet="endlin")
    assert crt.read_data(path, sheet="endline")["y"].tolist() == [7]


def test_formula_without_a_result(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["a", "y"], [1, 2], [2, "=A3*2"]])
    with pytest.raises(crt.DesignError, match="'B3' were saved without"):
        crt.read_data(path)


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write_and_read(codes, labels, **options):
        path = tmp_path / f"a.{request.param}"
        write = getattr(pyreadstat, f"write_{request.param}")
        write(pd.DataFrame({"v": codes}), str(path), variable_value_labels={"v": labels})
        return values(crt.read_data(path, **options)["v"])

    return write_and_read


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([0, 1, None], {0: "Waitlist", 1: "Tutoring", 9: "Lost"}, [0, 1, None]),
        ([0, 1], {0: "No", 1: "Uses birth control"}, [0, 1]),
        ([1, 3, 5], {1: "Never", 5: "Always"}, [1, 3, 5]),
        ([2, 1, None], {1: "Control", 2: "Cash"}, ["Cash", "Control", None]),
        ([0, 1], {0: "Treated", 1: "Control"}, ["Treated", "Control"]),
        ([1, 2, 3], {1: "Oak", 2: "Oak", 3: "Elm"}, ["Oak (1)", "Oak (2)", "Elm"]),
    ],
)
def test_value_labels(labelled, codes, labels, expected):
    assert labelled(codes, labels) == expected
    assert labelled(codes, labels, value_labels="codes") == codes


def test_labels_on_request(labelled):
    assert labelled([0, 1, 2], {0: "No", 1: "Yes"}, value_labels="text") == ["No", "Yes", "2"]


def test_undeclared_missing_code(labelled):
    column = [0, 1, -99], {0: "No", 1: "Yes", -99: "Refused"}
    with pytest.warns(crt.DesignWarning, match="-99 = Refused"):
        assert labelled(*column) == [0, 1, -99]
    assert labelled(*column, na_values="-99") == [0, 1, None]


def test_declared_missing_codes(tmp_path):
    frame = pd.DataFrame({"y": [1.5, "a", 2.0], "id": ["01", "", "None"]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), missing_user_values={"y": ["a"]})
    frame["y"] = [1.5, 99, 2.0]
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), missing_ranges={"y": [99]})
    for name in ("a.dta", "a.sav"):
        result = crt.read_data(tmp_path / name)
        assert values(result["y"]) == [1.5, None, 2.0]
        assert values(result["id"]) == ["01", None, "None"]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_versions(tmp_path, version):
    frame = pd.DataFrame({"arm": pd.Categorical(["b", "é", "c"]), "y": [1.5, np.nan, 2]})
    frame.to_stata(tmp_path / "a.dta", version=version, write_index=False)
    result = crt.read_data(tmp_path / "a.dta")
    assert values(result["arm"]) == ["b", "é", "c"]
    assert values(result["y"]) == [1.5, None, 2]


@pytest.mark.parametrize(
    ("name", "sheet"), [("trial.rds", None), ("one.rda", None), ("two.rda", "trial")]
)
def test_r_data_frame(name, sheet):
    frame = crt.read_data(FIXTURES / name, sheet=sheet)
    assert {name: values(frame[name]) for name in frame} == {
        "school": ["01", "1", "Évora", None],
        "arm": ["None", "Cash", None, "None"],
        "size": [10, None, 30, 40],
        "y": [1.5, None, 2.5, 3],
        "passed": [True, False, None, True],
        "visit": values(pd.to_datetime(["2024-03-05", None, "2024-03-06", "2024-03-07"])),
        "row": [1, 2, 3, 4],
    }
    assert frame["arm"].cat.categories.tolist() == ["None", "Cash"]


def test_r_tibble():
    with pytest.warns(crt.DesignWarning, match="'extra'"):
        frame = crt.read_data(FIXTURES / "tibble.rds")
    assert {name: values(frame[name]) for name in frame} == {
        "treated": [0, 1, 0, 1],
        "region": ["North", "South", None, None],
        "id": [2**53 + 1, 2**53 + 2, None, 1],
        "z": [-1, 0, 1, None],
    }


@pytest.mark.parametrize(("name", "message"), [("two.rda", "sheet="), ("vector.rds", "no data")])
def test_r_file_without_one_data_frame(name, message):
    with pytest.raises(crt.DesignError, match=message):
        crt.read_data(FIXTURES / name)


def test_parquet_keeps_long_ids_and_a_named_index(tmp_path):
    pq.write_table(pa.table({"id": [2**53 + 1, None]}), tmp_path / "a.parquet")
    assert values(crt.read_data(tmp_path / "a.parquet")["id"]) == [2**53 + 1, None]
    SHEET_FRAME.set_index("school").to_parquet(tmp_path / "b.parquet")
    assert_frame_equal(crt.read_data(tmp_path / "b.parquet"), SHEET_FRAME)


@pytest.mark.parametrize("suffix", ["dta", "rds", "parquet"])
def test_damaged_file(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"\x01\x02 damaged")
    with pytest.raises(crt.DesignError, match=f"a.{suffix} could not be read"):
        crt.read_data(tmp_path / f"a.{suffix}")


def test_missing_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="pip install rdata"):
        crt.read_data(FIXTURES / "trial.rds")
