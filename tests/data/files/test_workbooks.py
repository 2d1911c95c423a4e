"""Workbooks as other programs write them. The data are simulated."""

import datetime
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("error::clusterrct.DesignWarning")


@pytest.fixture
def read(tmp_path):
    """Write rows, edit the workbook's XML by regular expressions, and read the result."""

    def write_and_read(rows, edits=(), formats=(), **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell, style in dict(formats).items():
            book.active[cell].number_format = style
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "a.xlsx", "w") as edited,
        ):
            parts = {name: plain.read(name).decode() for name in plain.namelist()}
            for old, new in dict(edits).items():
                assert any(re.search(old, xml) for xml in parts.values()), old
                parts = {name: re.sub(old, new, xml) for name, xml in parts.items()}
            for name, xml in parts.items():
                edited.writestr(name, xml)
        return crt.read_data(tmp_path / "a.xlsx", **options)

    return write_and_read


FORMULAS = [["a", "y"], [1, "=A2-1"], [2, "=A3-2"]]
NO_RESULT = "<v ?/>|<v></v>"


@pytest.mark.parametrize(
    "edits",
    [
        {NO_RESULT: "<v>0</v>"},
        {NO_RESULT: "", "><f>": ' t="str"><f>', ' fullCalcOnLoad="1"': ""},
        {NO_RESULT: "<v>0</v>", 'fullCalcOnLoad="1"': 'calcMode="manual" calcOnSave="0"'},
        {r' r="\w+"': ""},
    ],
)
def test_formulas_that_were_never_computed(read, edits):
    with pytest.raises(crt.DesignError, match="'(B2|R2C2)', '(B3|R3C2)' were saved without"):
        read(FORMULAS, edits)


def test_computed_zeros_and_empty_results_are_values(read):
    computed = {' fullCalcOnLoad="1"': ""}
    assert read(FORMULAS, computed | {NO_RESULT: "<v>0</v>"})["y"].tolist() == [0, 0]
    assert read(FORMULAS, computed | {"><f>": ' t="str"><f>'})["y"].isna().all()


def test_escaped_line_breaks(read):
    names = ["Oak", "Oak_x000D_\n", "Elm\nRoad", "Elm_x000D_\nRoad"]
    frame = read([["school", "y"], *([name, 1] for name in names)])
    assert frame["school"].tolist() == ["Oak", "Oak", "Elm\nRoad", "Elm\nRoad"]


def test_numbers_in_date_cells_are_kept(read):
    rows = [["a", "y"], [1, 20240305], [2, -99], [3, 7]]
    dates = dict.fromkeys(["B2", "B3"], "yyyy-mm-dd")
    assert read(rows, formats=dates)["y"].tolist() == [20240305, -99, 7]
    rows = [["a", "y"], [1, datetime.date(2024, 3, 5)], [2, -99], [3, datetime.date(1999, 9, 9)]]
    days = read(rows, formats=dates, na_values=[-99, "1999-09-09"])["y"]
    assert days[0] == pd.Timestamp("2024-03-05") and days[1:].isna().all()


def test_a_date_among_numbers_is_reported(read):
    with pytest.warns(crt.DesignWarning, match="looks numeric.*1900-01-05"):
        read([["a", "y"], [1, 3], [2, 4], [3, 5]], formats={"B4": "d-mmm"})


def test_long_integers_and_a_row_of_errors(read):
    rows = [["id", "y"], [7, 1], ["#N/A", "#REF!"], [8, 2]]
    frame = read(rows, {"<v>7</v>": f"<v>{2**53 + 1}</v>"})
    assert len(frame) == 3 and frame["id"][0] == 2**53 + 1


def test_strict_open_xml(read):
    usual, strict = "http://schemas.openxmlformats.org/", "http://purl.oclc.org/ooxml/"
    edits = {
        f"{usual}spreadsheetml/2006/main": f"{strict}spreadsheetml/main",
        f"{usual}officeDocument/2006/relationships": f"{strict}officeDocument/relationships",
    }
    assert read([["a", "y"], ["x", 1.5]], edits).to_dict("list") == {"a": ["x"], "y": [1.5]}
    with pytest.raises(crt.DesignError, match="were saved without"):
        read(FORMULAS, edits)


def test_cells_far_from_the_table(read):
    rows = [["a", "y"], [1, 2], [3, 4]]
    assert read(rows, formats={"XFD1000000": "0.00"}).shape == (2, 2)
    stray = '<row r="1000000"><c r="XFD1000000"><v>1</v></c></row></sheetData>'
    with pytest.raises(crt.DesignError, match="row 1,000,000 and column 16,384.*limit"):
        read(rows, {"</sheetData>": stray})
