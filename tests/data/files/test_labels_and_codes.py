"""Labels, encodings and missing-value codes in files that store types. The data are simulated."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("error::clusterrct.DesignWarning")

FIXTURES = Path(__file__).with_name("fixtures")


def values(frame):
    return {name: [None if pd.isna(x) else x for x in frame[name]] for name in frame}


def stata(folder, columns, edits=(), **keywords):
    path = folder / "a.dta"
    pd.DataFrame(columns).to_stata(path, write_index=False, **{"version": 118} | keywords)
    return edited(path, edits)


def edited(path, edits):
    for old, new in dict(edits).items():
        assert old in path.read_bytes() and len(old) == len(new)
        path.write_bytes(path.read_bytes().replace(old, new))
    return path


@pytest.mark.parametrize("kind", ["dta", "sav", "xport", "sas7bdat"])
def test_variable_labels_survive_the_options(tmp_path, kind):
    if not hasattr(pyreadstat, f"write_{kind}"):
        pytest.skip("this pyreadstat cannot write the format")
    table = pd.DataFrame({"id": [1.0, 2.0], "y": [1.5, -99], "x": ["Évora", ""]})
    path = tmp_path / "misnamed.dat"
    getattr(pyreadstat, f"write_{kind}")(table, str(path), column_labels=["School", "Score", None])
    frame = crt.read_data(path, na_values=-99, as_text="id")
    assert values(frame) == {"id": ["1", "2"], "y": [1.5, None], "x": ["Évora", None]}
    assert frame.attrs == {"variable_labels": {"id": "School", "y": "Score"}}
    assert frame.dropna().assign(z=1).attrs == frame.attrs


def test_an_r_workspace():
    with pytest.warns(crt.DesignWarning, match="renamed 'y_1', 'y_2'"):
        frame = crt.read_data(FIXTURES / "workspace.RData")
    assert values(frame) == {
        "down": [3, 2, 1],
        "y_1": [1, 2, 3],
        "y_2": [10, 20, 30],
        "text": ["100000", None, "0.3"],
        "sorted": [1.5, 2.5, 3.5],
        "bare": ["Cash", "Books", "Cash"],
        "letters": ["Male", "Female", "Male"],
        "spss": ["High", "Low", "High"],
        "stata": ["Town", "Farm", None],
        "latin": ["Évora", "a", None],
    }
    assert frame.attrs["variable_labels"] == {"down": "Rank", "bare": "Arm", "spss": "Level"}


def test_r_objects_that_cannot_be_parsed_are_not_called_damage():
    with pytest.raises(crt.DesignError, match="raw vectors.*saveRDS"):
        crt.read_data(FIXTURES / "raw.RData")


@pytest.mark.parametrize("version", [117, 118, 119])
@pytest.mark.parametrize("byteorder", ["little", "big"])
def test_stata_long_strings(tmp_path, version, byteorder):
    if byteorder == "big" and pd.__version__.startswith("2."):
        pytest.skip("pandas 2.1 writes big-endian long strings that it cannot read itself")
    table = {"a": ["Oak", "Elm", "Oak", ""], "y": [1, 2, 3, 4], "b": ["x" * 3000, "Oak", "z", "z"]}
    path = stata(tmp_path, table, version=version, byteorder=byteorder, convert_strl=["a", "b"])
    assert values(crt.read_data(path)) == table | {"a": ["Oak", "Elm", "Oak", None]}


def test_stata_long_strings_that_are_binary_accented_or_alone(tmp_path):
    table = {"a": ["Oak", "Perú"]}
    binary = {b"\x82\x04\0\0\0Oak": b"\x81\x04\0\0\0Oak"}
    assert values(crt.read_data(stata(tmp_path, table, binary, convert_strl=["a"]))) == table
    path = stata(tmp_path, {"a": ["Oak", "PerX"]}, {b"PerX": b"Per\xfa"}, convert_strl=["a"])
    with pytest.raises(crt.DesignError, match="'a' has text that is not valid utf-8.*encoding="):
        crt.read_data(path)
    assert values(crt.read_data(path, encoding="cp1252")) == table


def test_a_bad_byte_outside_the_data_stops_nothing(tmp_path):
    about = {"data_label": "titleX", "variable_labels": {"place": "PaísX"}}
    table = {"place": ["Perú", "Ghana"], "q": np.int8([1, 2])}
    edits = {b"titleX": b"title\xa2", b"sX": b"s\xa2", b"LowX": b"Low\xa2"}
    path = stata(tmp_path, table, edits, value_labels={"q": {1: "LowX", 2: "Más"}}, **about)
    frame = crt.read_data(path)
    assert values(frame) == {"place": ["Perú", "Ghana"], "q": ["Low\\xa2", "Más"]}
    assert frame.attrs["variable_labels"]["place"] == "País\ufffd"


@pytest.mark.parametrize(
    ("encoding", "word"), [("latin-1", "Peña"), ("mac_roman", "Peña"), ("koi8_r", "Тула")]
)
def test_any_python_name_of_an_encoding(tmp_path, encoding, word):
    path = stata(tmp_path, {"name": ["XXXX"]}, {b"XXXX": word.encode(encoding)}, version=114)
    assert crt.read_data(path, encoding=encoding)["name"].tolist() == [word]


def test_a_number_that_is_no_date(tmp_path):
    table = pd.DataFrame({"day": [23000.0, 99999999.0]})
    pyreadstat.write_dta(table, str(tmp_path / "a.dta"), variable_format={"day": "%td"})
    with pytest.warns(crt.DesignWarning, match="left as numbers"):
        assert values(crt.read_data(tmp_path / "a.dta")) == values(table)


def test_missing_codes_in_stata(tmp_path):
    table = {"y": np.float32([12.5, 99.9]), "q": np.int8([1, 9]), "id": np.float32([1.1, 99.9])}
    path = stata(tmp_path, table, value_labels={"q": {1: "Low", 9: "Refused"}})
    frame = crt.read_data(path, na_values=[99.9, "Refused"], as_text="id", value_labels="codes")
    assert values(frame) == {"y": [12.5, None], "q": [1, None], "id": ["1.1", None]}
    assert frame["y"].dtype == float


@pytest.mark.parametrize(
    ("column", "code"),
    [
        ([Decimal("12.50"), Decimal("-99.00")], -99),
        (np.float32([1, 99.9]), "99.9"),
        (pd.array([1, 99.9], "Float32"), 99.9),
        (np.uint8([1, 99]), 99.0),
        (pd.Categorical([1.5, 99.0]), "99"),
        (pd.Categorical(["a", "-99"]), -99.0),
        (pd.to_datetime(["2024-03-05", "1900-01-01"]), "1900-01-01"),
    ],
)
def test_missing_codes_in_every_parquet_type(tmp_path, column, code):
    pd.DataFrame({"y": column}).to_parquet(tmp_path / "a.parquet")
    assert crt.read_data(tmp_path / "a.parquet", na_values=code)["y"].isna().tolist() == [0, 1]


TRIAL = crt.datasets.blocked_trial(mean_size=6, seed=1)[["y", "T", "school", "block"]]


@pytest.mark.parametrize("role", ["cluster", "block"])
def test_float32_ids_are_refused_only_where_they_may_have_merged(tmp_path, role):
    name = "school" if role == "cluster" else "block"
    codes = pd.factorize(TRIAL[name])[0]
    roles = {"cluster": "school", "block": "block"}
    small, large = (TRIAL.assign(**{name: np.float32(codes + start)}) for start in (1e7, 2e7))
    expected = crt.wls("y ~ T + block", TRIAL, **roles).ate
    pd.testing.assert_frame_equal(crt.wls("y ~ T + block", small, **roles).ate, expected)
    from_file = crt.read_data(stata(tmp_path, large))
    for data in (large, from_file, large.astype({name: "Float32"})):
        with pytest.raises(crt.DesignError, match=f"{role} ids.*16,777,216"):
            crt.wls("y ~ T + block", data, **roles)


@pytest.mark.parametrize("space", ["  ", "\t", "\u00a0", "\u3000", "\n", " \u200b", "_x000D_", ""])
def test_no_kind_of_space_makes_a_cluster(space):
    names = "School " + TRIAL["school"].astype(str)
    names.iloc[0] = names.iloc[0].replace(" ", space)
    with pytest.raises(crt.DesignError, match="differ only in case, spaces"):
        crt.wls("y ~ T", TRIAL.assign(school=names), cluster="school")


def test_a_space_between_numbers_tells_ids_apart():
    first, second = TRIAL["school"].unique()[:2]
    names = TRIAL["school"].astype(str).replace({str(first): "1 12", str(second): "11 2"})
    found, expected = (crt.wls("y ~ T", TRIAL, cluster=ids).ate for ids in (names, "school"))
    pd.testing.assert_frame_equal(found, expected)


def test_a_labelled_scale_as_the_outcome(tmp_path):
    data = TRIAL.assign(y=np.int8(np.arange(len(TRIAL)) % 3 + 1))
    path = stata(tmp_path, data, value_labels={"y": {1: "Never", 2: "Rarely", 3: "Often"}})
    with pytest.raises(crt.DesignError, match="value_labels='codes'"):
        crt.wls("y ~ T", crt.read_data(path), cluster="school")
