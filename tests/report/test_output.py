"""HTML, CSV and text."""

import base64
import csv
import io
import os
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from tests.report.trials import evaluate, trial

LABELS = {"y": "=1+2 <b>é</b> & $x$", "sex": "@Sexe <i>", "x": "-Prétest", "received": "+<u>"}
TITLE = "</title><h2>Résumé & more"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def report():
    data = trial().replace({"sex": {"boy": "=garçon", "girl": "女 <18"}})
    settings = {"covariates": "x", "balance": ["x", "z"], "subgroups": "sex", "receipt": "received"}
    return evaluate(data, labels=LABELS, title=TITLE, **settings)


@pytest.fixture(scope="module")
def page(report):
    return Page(report.to_html())


def test_labels_are_text_in_the_page_and_its_plots(page):
    assert not page.tags & {"b", "i", "u", "script", "link"}
    assert {TITLE, LABELS["y"], LABELS["x"], "=garçon", "女 <18"} <= set(page.texts)
    pictures = [base64.b64decode(x.partition(",")[2]) for x in page.links if x[0] != "#"]
    drawn = {text for svg in pictures for text in ElementTree.fromstring(svg).itertext()}
    assert {LABELS["y"], "@Sexe <i>: 女 <18"} <= drawn


def test_the_page_is_complete_and_needs_nothing_else(report, page):
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in page.links)
    titles = {"Impacts", "Impacts by subgroup", "Effects on compliers", "Sample and attrition"}
    titles |= {"Baseline balance", "Descriptive statistics", "Covariates", "Methods"}
    assert titles <= set(page.texts)
    row = report.impacts.iloc[0]
    cells = page.texts[page.texts.index(LABELS["y"]) + 1 :]
    assert float(cells[0]) == pytest.approx(row.estimate, abs=row.std_err / 20)
    assert float(cells[1]) == pytest.approx(row.std_err, rel=0.05)


def test_plots_leave_no_state_behind():
    import matplotlib

    def figures():
        pyplot = sys.modules.get("matplotlib.pyplot")
        return pyplot.get_fignums() if pyplot else []

    before = dict(matplotlib.rcParams.copy().items()), figures()
    brief = evaluate(trial()).to_html(brief=True)
    assert (dict(matplotlib.rcParams.copy().items()), figures()) == before
    assert "Descriptive statistics" not in brief and "Methods" in brief


def test_csv_has_every_table_and_no_formula(report, tmp_path):
    report.to_csv(tmp_path / "all.csv")
    raw = (tmp_path / "all.csv").read_bytes()
    assert raw.startswith(b"\xef\xbb\xbf")
    cells = {cell for row in csv.reader(io.StringIO(raw.decode("utf-8-sig"))) for cell in row}
    assert "'" + LABELS["y"] in cells
    assert not [c for c in cells if re.match(r"[=+@]|-(?!\d|inf)", c)]
    table = pd.read_csv(tmp_path / "all.csv")
    assert dict(table["table"].value_counts()) == {
        k: len(v) for k, v in report.tables.items() if len(v)
    }
    one = pd.read_csv(io.StringIO(report.to_csv(table="subgroups")))
    assert_allclose(one["std_err"], report.subgroups["std_err"], rtol=1e-14)


def test_terminal_and_notebook(report):
    assert max(map(len, repr(report).splitlines())) <= 80
    assert LABELS["y"] in repr(report) and "Effects on compliers" in repr(report)
    fragment = Page(report._repr_html_())
    assert {"table", "figure"} <= fragment.tags and not fragment.tags & {"body", "b"}


def test_the_methods_follow_the_plan(report):
    for words in (
        "RCT-YES",
        "every cluster counts",
        "finite population",
        "Benjamini-Hochberg",
        "30%",
    ):
        assert words.lower() in report.methods.lower()
    other = evaluate(trial(), defaults="wls", cov_type="CR2", adjust="holm", covariates="x").methods
    for words in ("Every person counts", "(CR2)", "Holm", "missing covariate are left out"):
        assert words in other
    assert "RCT-YES" not in other and "Benjamini" not in other


def test_a_failed_write_spoils_nothing(report, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("earlier")
    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(OSError, match="out.csv"):
        report.to_csv(tmp_path / "out.csv")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]


def test_the_data_file_is_never_overwritten(tmp_path):
    trial().to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(crt.DesignError, match="is an input"):
        evaluate(tmp_path / "data.csv").to_csv(tmp_path / "." / "data.csv")
