"""Plans: their forms, their versions and their errors."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.report.plan import _toml
from tests.report import plain
from tests.report.trials import ROLES, evaluate, trial

DATA = trial()
FIXTURES = Path(__file__).parent / "fixtures"


def test_a_version_1_plan_still_runs():
    report = evaluate(None, FIXTURES / "version1.toml")
    data = pd.read_csv(FIXTURES / "version1.csv", sep=";", decimal=",", na_values=[-99])
    data["T"] = (data["arm"] == "new") * 1
    reading = plain.units(data, ["read", "pre test"], "school", "district")
    writing = plain.units(data, ["write"], "school", "district", "weight").assign(weight=1)
    table = report.impacts
    assert list(table["outcome"]) == ["Reading score", "pass", "write"]
    assert_allclose(
        table.loc[[0, 2], ["estimate", "std_err", "df"]],
        [plain.interacted(reading, "read", ["pre test"]), plain.interacted(writing, "write")],
    )
    assert table["effect_size"][0] == pytest.approx(table["estimate"][0] / 10)
    assert set(table["arm"]) == {"Tutoring"} and list(report.subgroups["level"][:2]) == [
        "Boys",
        "Girls",
    ]


def test_any_column_name_is_only_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "y": "open('ran', 'w').close() or y",
        "T": "C",
        "x": "T",
        "z": 'it\'s "z" \\ ~ 1\n',
        "school": "I(école)",
        "block": "a + b",
        "sex": "block",
        "w": "weights",
        "received": "Q('😀')",
    }

    def plan(name):
        roles = {role: name(column) for role, column in ROLES.items()}
        domain = {"outcomes": name("y"), "covariates": [name("x"), name("z")], "weights": name("w")}
        more = {"subgroups": name("sex"), "receipt": name("received"), "balance": [name("z")]}
        return roles | more | {"domains": [domain], "labels": {name("z"): "Z"}, "alpha": 0.1}

    data = DATA.rename(columns=names)
    odd, clean = evaluate(data, plan(names.get)), evaluate(DATA, plan(str))
    odd.to_toml("saved.toml")
    again = evaluate(data, "saved.toml")
    for name in ("impacts", "subgroups", "compliers", "balance"):
        assert_allclose(odd.tables[name]["pvalue"], clean.tables[name]["pvalue"])
    assert again.to_csv() == odd.to_csv() and again.plan == odd.plan
    assert not Path("ran").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_plans_as_editors_save_them_and_keywords_over_them(tmp_path, encoding):
    text = 'version = 1\r\ntreatment = "T"\r\noutcomes = ["y"]\r\ntitle = "Été"\r\n'
    (tmp_path / "plan.toml").write_bytes(text.encode(encoding))
    report = crt.evaluate(DATA, tmp_path / "plan.toml", outcomes="y2")
    assert report.plan["title"] == "Été" and list(report.impacts["outcome"]) == ["y2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnew_setting = 1", "format version 2.*Upgrade"),
        ('treatment = "T"', "version = 1"),
        ('version = "1"', "number of the plan's format"),
        ("version = 1\ntreatment = “T”", "line 2.*curly quotes"),
        ('version = 1\ndata = "C:\\Users\\me.csv"', "single quotes"),
        ("version = 1\ntreatment = T", "text in quotes"),
        ('version = 1\n[[domains]]\noutcomes = ["y"]\nalpha = 0.1', "move it above"),
        ('version = 1\ndecimal = ","', r"read = \{ decimal"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "plan.toml").write_text(text, encoding="utf-8")
    with pytest.raises(crt.DesignError, match=message):
        crt.evaluate(DATA, tmp_path / "plan.toml")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariate": "x"}, "Did you mean 'covariates'"),
        ({"outcomes": "yy2"}, "outcome column 'yy2'. Did you mean 'y2'"),
        ({"outcomes": "sex"}, "must be numeric"),
        ({"outcomes": "T"}, "second role"),
        ({"outcomes": ["y", "y"]}, "Two outcomes"),
        ({"outcomes": [{"label": "Y"}]}, "Name the column"),
        ({"outcomes": [{"column": "y", "binary": True}]}, "between 0 and 1"),
        ({"outcomes": "y", "domains": {"A": "y"}}, "both outcomes and domains"),
        ({"treatment": None}, "assigned arm"),
        ({"cluster": DATA["school"]}, "name of a column.*not a Series"),
        ({"cluster": ""}, "cluster is blank"),
        ({"alpha": 5}, "such as 0.05"),
        ({"max_missing": 30}, "such as 0.3"),
        ({"min_group_size": 2}, "3 or more"),
        ({"population": "PAET"}, "Did you mean 'PATE'"),
        ({"population": "PATE", "block_terms": "main"}, "effect in each block"),
        ({"population": "PATE", "cov_type": "CR2"}, "only one"),
        ({"cov_type": "pcve", "block": None}, "no meaning"),
        ({"cov_kwds": {"share": "count"}}, "Did you mean 'shares'"),
        ({"weights": "x"}, "negative"),
        ({"receipt": "x"}, "between 0 and 1"),
        ({"subgroups": "x"}, "Group its values"),
        ({"labels": {"yy": "Y"}}, "labelled column 'yy'"),
        ({"arm_labels": {"2": "Cash"}}, "arm_labels"),
        ({"count": "size"}, "cluster_averages"),
        ({"cluster": "sex", "block": None}, "varies within"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(crt.DesignError, match=message):
        evaluate(DATA, **settings)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.dictionaries(st.text(), st.text() | st.lists(st.floats(allow_nan=False) | st.booleans())))
def test_whatever_is_written_as_toml_is_read_back(table):
    plan = {"labels": table, "domains": [{"outcomes": [table]}]}
    assert tomllib.loads(_toml.dumps(plan)) == plan
