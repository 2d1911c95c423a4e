"""Delimited text gives the clean file's frame, or an error that names the way out."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import clusterrct as crt
from clusterrct.report.plan import _toml

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "school,arm,y,income\n1,None,1.5,1200\n2,Café,,35000\n3,None,-2.25,900\n4,Café,4,1250000\n"
EXPECTED = pd.DataFrame(
    {
        "school": [1, 2, 3, 4],
        "arm": ["None", "Café", "None", "Café"],
        "y": [1.5, np.nan, -2.25, 4],
        "income": [1200, 35000, 900, 1250000],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
# Longer than the rows that are inspected before parsing.
LONG = "id,y\n" + "".join(f"{i},{i}.5\n" for i in range(1, 400))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "trial.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return crt.read_data(path, **options)

    return write_and_read


def test_a_code_fence_is_no_row(read):
    with pytest.warns(crt.DesignWarning, match="Skipped 1 row.*```"):
        assert_frame_equal(read(f"```csv\n{CLEAN}```\n"), EXPECTED)


def test_a_plan_is_given_advice_for_a_plan(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_bytes('title = "Café"'.encode("cp1252"))
    with pytest.warns(crt.DesignWarning, match="'Café'. Save the plan again as UTF-8"):
        assert _toml.load(path) == {"title": "Café"}
    path.write_text("```toml\nversion = 1\n```")
    with pytest.raises(crt.DesignError, match="backticks"):
        _toml.load(path)


SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Pilot, wave 2\n\n" + CLEAN,
    "padded title": "Pilot;;;\nExported;2024;;\n;;;\n" + EUROPEAN,
    "group headings": "Design,,Results,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n3", "\n\n,,,\n3") + ",,,\n\n",
    "padding": CLEAN.replace(",", " , "),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("\n3", "\nschool,arm,y,income\n3"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "full-width": CLEAN.replace("1.5", "１．５").replace("None", "Ｎｏｎｅ", 1),
    "minus sign": CLEAN.replace("-", "−"),
    "thousands": CLEAN.replace("1200", '"1,200"').replace("1250000", '"1,250,000"'),
    "thousands, European": EUROPEAN.replace("1200", "1.200").replace("35000", "35\u00a0000"),
    **{f"missing {m}": CLEAN.replace(",,", f",{m},") for m in ("NA", ".", ".b", "#DIV/0!", " ")},
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_clean(read, name):
    assert_frame_equal(read(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*'Café'"),
        (CLEAN + "\nSource: survey, 2024\nPreliminary\n", "2 rows of notes.*row 7"),
        (CLEAN.replace("income\n", "income\n,,points,USD\n"), "row 2 as a row of units"),
        (CLEAN + "Total,,3.25,1287100\n", "notes or totals"),
    ],
)
def test_same_as_clean_with_a_warning(read, content, warning):
    with pytest.warns(crt.DesignWarning, match=warning):
        assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a;y\n1;1.234\n2;5\n", "1.234 or 1234.*decimal=", {"decimal": ","}, [1234, 5]),
        ('a,y\n1,"1,234"\n2,5\n', "1234 or 1.234.*decimal=", {"decimal": ","}, [1.234, 5]),
        ("a,y\n1,контроль\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, ["контроль"]),
        ("A,B\na,y\n1,2\n3,4\n", "header_row=1 or header_row=2", {"header_row": "2"}, [2, 4]),
    ],
)
def test_an_option_settles_an_ambiguous_file(read, content, message, options, expected):
    with pytest.raises(crt.DesignError, match=message):
        read(content)
    assert read(content, **options)["y"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no data"),
        ("a,y\n", {}, "no rows"),
        ("1,2\n3,4\n5,6\n", {}, "no column names"),
        (LONG + "400,1,5\n", {}, "Row 401 has 3 cells"),
        ('a,b,y\n1,"x,2\n2,z,3\n3,w",4\n4,v,5\n', {}, "Row 2 opens a quotation"),
        ('a,b,y\n0,u,1\n1,"x,2\n2,z,3\n', {}, "Row 3 opens a quotation"),
        ("a;b\n1.5;2,5\n", {}, "both decimal marks"),
        (CLEAN.encode() + "5,Café,1,2\n".encode("cp1252"), {}, "mix two encodings"),
        (b"\x89PNG\x00\x00\x01\x02", {}, "is not text"),
        ("<html><table></table></html>", {}, "HTML"),
        (CLEAN, {"sheet": "data"}, "sheet= does not apply"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
        (CLEAN, {"encoding": "ascii"}, "Line 3 is not valid ascii"),
        (CLEAN, {"header_row": 0}, "counting from 1"),
        (CLEAN, {"as_text": "shool"}, "Did you mean 'school'"),
    ],
)
def test_errors(read, content, options, message):
    with pytest.raises(crt.DesignError, match=message):
        read(content, **options)


def test_ids_keep_their_digits_however_late_they_come(read):
    assert read(LONG + "007,1\n")["id"].iloc[[6, -1]].tolist() == ["7", "007"]
    assert read(LONG.replace(".5", "") + '1,"007"\n')["y"].iloc[-1] == "007"
    assert read(LONG + f",1\n{2**53 + 1},1\n")["id"].iloc[-1] == 2**53 + 1
    assert read(LONG + f"{10**25 + 1},1\n")["id"].iloc[-1] == str(10**25 + 1)
    assert read("id,y\n1.1,1\n1.10,2\n", as_text="id")["id"].tolist() == ["1.1", "1.10"]


def test_ids_rounded_by_a_spreadsheet_are_reported(read):
    with pytest.warns(crt.DesignWarning, match="rounded"):
        read(LONG + "1.23457E+15,1\n")


def test_stray_text_is_kept_until_it_is_declared_missing(read):
    content = "dose,y\n10,1\nNone,-99\n20,-99.0\n99,3\n"
    with pytest.warns(crt.DesignWarning, match="'dose' looks numeric.*'None'"):
        assert read(content)["dose"].tolist() == ["10", "None", "20", "99"]
    assert read(content, na_values=["None", "-99"]).isna().sum().tolist() == [1, 2]
    assert read(content, as_text="dose", na_values={"y": -99}).isna().sum().tolist() == [0, 2]


def test_na_among_two_letter_codes(read):
    content = "region,y\nEU,1\nNA,2\n"
    with pytest.warns(crt.DesignWarning, match="as_text='region'"):
        read(content)
    assert read(content, as_text="region")["region"].tolist() == ["EU", "NA"]


def test_no_column_keeps_a_shared_name(read):
    with pytest.warns(crt.DesignWarning, match="renamed"):
        frame = read("id,y,y ,id\n1,2,3,1\n4,5,6,4\n")
    assert frame.to_dict("list") == {"id": [1, 4], "y_1": [2, 5], "y_2": [3, 6]}


def test_short_rows_are_reported(read):
    with pytest.warns(crt.DesignWarning, match="shifted in row 401"):
        assert len(read(LONG + "400\n401,1\n")) == 401


def test_sparse_last_row_is_data(read):
    assert read("school,a,b,y\nOak,1,2,3\nElm Street High,,,4\n")["y"].tolist() == [3, 4]


def test_first_row_without_numbers_is_data(read):
    frame = read("a,b,c\nx,None,None\ny,1,2\nz,3,4\n", na_values="None")
    assert frame["a"].tolist() == ["x", "y", "z"]


def test_r_row_names_do_not_shift_the_columns(read):
    frame = read('"a" "y"\n"1" 5 1.5\n"2" 6 2.5\n')
    assert frame[["a", "y"]].to_dict("list") == {"a": [5, 6], "y": [1.5, 2.5]}


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize("blank_row", [False, True])
def test_agrees_with_pandas_on_simulated_data(read, sep, blank_row):
    rng = np.random.default_rng(1)
    labels = ["a, b", 'say "x"', "c;d", *["two\nlines"] * blank_row]
    frame = pd.DataFrame(
        {
            "id": rng.integers(-5, 10**6, 500),
            "label": rng.choice(labels, 500),
            "flag": rng.random(500) < 0.5,
            "y": np.where(rng.random(500) < 0.1, np.nan, rng.normal(size=500)),
        }
    )
    style = {"sep": sep, "decimal": "," if sep == ";" else "."}
    content = frame.to_csv(index=False, **style)
    expected = pd.read_csv(io.StringIO(content), **style)
    assert_frame_equal(read(content + (sep * 3 + "\n") * blank_row), expected, rtol=1e-12)
