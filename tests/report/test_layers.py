"""Within report/, imports run from the plan to the figures to their wording."""

import ast
import subprocess
import sys
from pathlib import Path

import clusterrct.report

FOLDER = Path(clusterrct.report.__file__).parent
ORDER = ["plan", "compute", "render", "_saving", "_report", "_evaluate", "__init__"]


def test_imports_run_one_way():
    pairs = set()
    for path in FOLDER.rglob("*.py"):
        own = path.relative_to(FOLDER).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("clusterrct.report"):
                pairs |= {(own, f"{node.module}.{one.name}".split(".")[2]) for one in node.names}
    assert ("compute", "plan") in pairs
    assert not [(own, other) for own, other in pairs if ORDER.index(other) > ORDER.index(own)]


def test_the_commands_load_reports_only_to_run():
    code = "import sys, clusterrct.cli._report; print('clusterrct.report' in sys.modules)"
    run = [sys.executable, "-c", code]
    assert subprocess.check_output(run, text=True, cwd=FOLDER.parents[1]).strip() == "False"
