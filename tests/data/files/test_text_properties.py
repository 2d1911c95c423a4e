"""Any table reads back from any supported form of text, and damage never crashes the reader."""

import csv
import gzip
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import clusterrct as crt
from clusterrct.data.files import _read

SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)

WORDS = ["Oak", "None", "Évora", "Тула", "学校", "St Mary's", 'The "Elms"', "a,b", "a;b", "a|b"]
WORDS += ["a\tb", "two\nlines", "#4", "-", "2024-03-05"]
NAMES = ["y", "T", "arm", "test score", "âge", "cost, net", "a;b", 'the "id"', "x.1", "NA"]
CELLS = {
    "whole": st.integers(-(10**7), 10**7) | st.none(),
    "long": st.integers(2**53, 2**63 - 1),
    "decimal": st.integers(-(10**9), 10**9).map(lambda cents: cents / 100) | st.none(),
    "text": st.sampled_from(WORDS) | st.none(),
    "padded": st.integers(0, 99).map("{:03}".format),
    "flag": st.booleans(),
}
FORMS = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "thousands": st.booleans(),
        "missing": st.sampled_from(["", "NA", ".", "#N/A"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "above": st.sampled_from(["", "\n", "Pilot study\n\n", "sep={}\n", "# Simulated\n"]),
        "below": st.sampled_from(["", "\n\n", "\nSource: simulated\n", "{}\n"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
        "packing": st.sampled_from([None, None, "gzip", "zip"]),
    }
)


@st.composite
def tables(draw):
    """Draw columns; repeated 150 times, they outlast the rows that the reader looks at first."""
    rows, times = draw(st.integers(3, 6)), draw(st.sampled_from([1, 1, 1, 150]))
    table = {"id": list(range(1, rows * times + 1))}
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True)):
        cells = CELLS[draw(st.sampled_from(list(CELLS)))]
        column = draw(st.lists(cells, min_size=rows, max_size=rows))
        table[name] = [cell for cell in column for _ in range(times)]
    return table


def spell(cell, form):
    if cell is None:
        return form["missing"]
    if isinstance(cell, str | bool):
        return str(cell)
    style = "," * form["thousands"] + (".2f" if isinstance(cell, float) else "d")
    marks = str.maketrans(".,", ",.") if form["decimal"] == "," else {}
    return format(cell, style).translate(marks)


def written(table, form):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=form["sep"], quoting=form["quoting"], lineterminator="\n")
    writer.writerow(table)
    writer.writerows([spell(c, form) for c in row] for row in zip(*table.values(), strict=True))
    text = form["above"].format(form["sep"]) + out.getvalue() + form["below"].format(form["sep"])
    return text.replace("\n", form["newline"]).encode(form["encoding"])


def packed(raw, packing):
    if packing != "zip":
        return gzip.compress(raw) if packing else raw
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("trial.csv", raw)
    return out.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "trial.csv"

    def write_and_read(raw, **options):
        path.write_bytes(raw)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", crt.DesignWarning)
            return crt.read_data(path, **options)

    return write_and_read


@SEEDED
@given(tables(), FORMS)
def test_a_table_reads_back_equal(read, table, form):
    raw = packed(written(table, form), form["packing"])
    try:
        frame = read(raw)
    except crt.DesignError as error:
        # 1,234 has two readings unless another number shows the file's decimal mark.
        assert form["thousands"] or form["sep"] == ";", error
        assert "could be" in str(error) and "decimal=" in str(error)
        frame = read(raw, decimal=form["decimal"])
    else:
        # Outside files with semicolons, 1.234 is taken as it usually is, unless decimal= is given.
        if form["thousands"] and form["decimal"] == "," and form["sep"] != ";":
            frame = read(raw, decimal=",")
    expected = {name: [np.nan if c is None else c for c in cells] for name, cells in table.items()}
    assert_frame_equal(frame, pd.DataFrame(expected), check_exact=True)


DEBRIS = [b'"', b"\n", b"\r", b",", b";", b"\t", b" ", b"\0", b"\xff", b"\xe9", b"#", b"sep=", b""]
DEBRIS += [b"9" * 400, b"1e999", b"-", b"\xef\xbb\xbf", "²٣".encode(), b"\nTotal", b"\x1a"]
EDITS = st.tuples(
    st.floats(0, 1), st.sampled_from([0, 0, 1, 9, 10**6]), st.sampled_from(DEBRIS) | st.binary()
)
OPTIONS = st.sampled_from(
    [{}, {}, {}, {"header_row": 2}, {"sep": "space"}, {"decimal": ","}, {"na_values": [1, "-"]}]
)


@SEEDED
@given(tables(), FORMS, st.lists(EDITS, min_size=1, max_size=4), OPTIONS, st.booleans())
def test_damaged_text_gives_a_table_or_a_reason(read, table, form, edits, options, as_drawn):
    # Damage to UTF-16 seldom gets past the decoding.
    raw = written(table, form if as_drawn else form | {"encoding": "utf-8"})
    for place, lost, debris in edits:
        at = int(place * len(raw))
        raw = raw[:at] + debris + raw[at + lost :]
    assume(not raw.startswith((b"\x1f\x8b", b"PK\x03\x04", *_read._BY_CONTENT)))  # then no text
    try:
        frame = read(raw, **options)
    except crt.DesignError as error:
        # read_data wraps what a library raises, which would hide a crash of the text reader.
        assert error.__cause__ is None, repr(error.__cause__)
    else:
        assert len(frame) and frame.columns.is_unique
