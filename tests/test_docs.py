"""The manual's examples run, and its tables agree with the code."""

import contextlib
import inspect
import io
import re
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from statsmodels.regression.linear_model import RegressionResults

import clusterrct as crt
from clusterrct.covariance._base import BuiltIn
from clusterrct.covariance._registry import COV_TYPES
from clusterrct.estimators._registry import REGRESSIONS
from clusterrct.numerics import _limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def section(name, heading):
    return (ROOT / "docs" / name).read_text("utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]


def rows(text):
    return [line.split("|")[1:-1] for line in text.splitlines() if line.startswith("|")][2:]


def code(cell):
    return re.findall("`(.*?)`", cell)


@pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "example"}, io.StringIO()
    with contextlib.redirect_stdout(printed):
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert "crt" in namespace
    if page.name in ("README.md", "index.md"):
        assert blocks(page, "text")[0] in printed.getvalue()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_table_of_combinations_is_the_registry():
    documented = {}
    for names, formulas, estimators, blocked, reference, options in rows(
        section("choosing.md", "Every combination")
    ):
        accepted = (*(REGRESSIONS if "regressions" in estimators else ()), *code(estimators))
        entry = (*code(formulas),), accepted, "yes" in blocked, reference == " t ", code(options)
        documented |= dict.fromkeys(code(names), entry)
    assert documented == {
        name: (kind.formulas, kind.estimators, kind.needs_block, kind.use_t, list(kind.options))
        for name, kind in COV_TYPES.items()
        if issubclass(kind, BuiltIn)
    }


def test_the_reference_lists_the_public_names():
    listed = [name for row in rows(section("api.md", "Top level")) for name in code(row[0])]
    assert sorted(listed) == sorted(crt.__all__)
    members = {name for row in rows(section("api.md", "Results")) for name in code(row[0])}
    public = {name for name in dir(crt.ClusterResults) if not name.startswith("_")}
    assert public - {*dir(RegressionResults), "k_constant"} <= members <= public


def test_the_reference_gives_each_signature_as_it_is():
    text = blocks(ROOT / "docs" / "api.md", "text")[0].replace("\n    ", " ").replace('"', "'")
    written = dict(line.split("(", 1) for line in text.splitlines() if line)
    scope = SimpleNamespace(res=crt.ClusterResults, report=crt.Report)
    for name, arguments in written.items():
        owner = scope if name.startswith(("res.", "report.")) else crt
        parameters = inspect.signature(attrgetter(name)(owner)).parameters.values()
        shown = [
            p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "unknown")
        ]
        assert f"({arguments}" == str(inspect.Signature(shown)), name
    assert {name for name in crt.__all__ if inspect.isfunction(getattr(crt, name))} <= {*written}


def test_the_limits_are_those_stated():
    stated = {int(row[1].replace(",", "")) for row in rows(section("inputs.md", "Limits"))}
    assert stated == {
        value for name, value in vars(_limits).items() if name.isupper() and name[0] != "_"
    }
