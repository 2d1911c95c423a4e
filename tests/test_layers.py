"""Imports run one way, and the public names are documented."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import clusterrct as crt

PACKAGE = Path(crt.__file__).parent
LAYERS = [
    "_typing", "notes", "errors", "_display", "numerics", "data", "design", "formula",
    "estimators", "covariance", "diagnostics", "pipeline", "inference", "estimands", "planning",
    "compat", "output", "plots", "saving", "_trial_results", "results", "_several", "model",
    "generalized", "_time_to_event", "_loading", "preparation", "report", "datasets", "cli",
    "__init__", "__main__",
]  # fmt: skip


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        parts = [name.split(".") for name in names if name.startswith("clusterrct.")]
        yield from (part[1] for part in parts if part[1] != "__version__")


def test_imports_run_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        wrong += [
            f"{path.name} imports {other}"
            for other in imported_layers(path)
            if LAYERS.index(other) > LAYERS.index(own)
        ]
    assert not wrong


@pytest.mark.parametrize("name", crt.__all__)
def test_public_names_have_examples(name):
    member = getattr(crt, name)
    members = [getattr(member, n) for n in member.__all__] if inspect.ismodule(member) else [member]
    assert all(">>>" in member.__doc__ for member in members)


def test_a_fit_and_the_plots_module_load_no_heavy_library():
    code = (
        "import sys, clusterrct as crt\n"
        "str(crt.wls('y ~ T*block', crt.datasets.blocked_trial(seed=1), cluster='school'))\n"
        "crt.plots.forest\n"
        "print({'matplotlib', 'jinja2', 'rustworkx', 'tqdm', 'python_calamine'} & set(sys.modules))"
    )
    run = [sys.executable, "-c", code]
    assert subprocess.check_output(run, text=True, cwd=PACKAGE.parent).strip() == "set()"
