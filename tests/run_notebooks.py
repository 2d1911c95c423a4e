"""Execute the teaching notebooks: python -m tests.run_notebooks [NAME ...] [--write].

Each runs top to bottom in an empty temporary folder. An error in any cell fails the run.
"""

import argparse
import copy
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = Path(__file__).parents[1]
MOST_BYTES = 300_000
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
# A warning starts with the kernel's temporary file and ends with the line that caused it.
WARNING = re.compile(r"^.*\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def execute(notebook):
    """Run the notebook in place, and return the folder that it ran in."""
    search = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"PYTHONPATH": search}
    env["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, env=env)
    return folder


def tidy(notebook):
    """Take out what depends on the machine: versions, file names and progress bars."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                lines = WARNING.sub(r"\1", output.text).split("\n")
                shown = (line.rpartition("\r")[2] for line in lines)
                output.text = "".join(f"{s}\n" for s in shown if s.strip() and "draw/s" not in s)
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def printed(cell):
    """Return the words and numbers that a cell shows, without its pictures."""
    outputs = [o for o in cell.get("outputs", []) if "image/png" not in o.get("data", {})]
    return " ".join(o.get("text") or o.data.get("text/plain", "") for o in outputs).split()


def run(path, write):
    """Return what is wrong with one notebook, or None."""
    stored = nbformat.read(path, as_version=4)
    notebook, began = copy.deepcopy(stored), time.perf_counter()
    try:
        folder = execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    tidy(notebook)
    text = nbformat.writes(notebook) + "\n"
    print(f"{path.name}: {time.perf_counter() - began:.0f} s, {len(text.encode()) // 1000} KB")
    pairs = zip(notebook.cells, stored.cells, strict=True)
    if changed := [new.execution_count for new, old in pairs if printed(new) != printed(old)]:
        print(f"  Cells {changed} print something other than was stored. Check the prose.")
    if not write:
        return None
    places = [folder, tempfile.gettempdir(), ROOT, sys.prefix, Path.home()]
    words = " ".join(word for cell in notebook.cells for word in printed(cell))
    if found := [str(place) for place in places if f"{place}{os.sep}" in words]:
        return f"Not written: an output shows the path {found[0]}."
    if len(text.encode()) > MOST_BYTES:
        return f"Not written: it is larger than {MOST_BYTES:,} bytes."
    path.write_text(text, "utf-8", newline="\n")
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="notebooks to run, by the start of their name")
    parser.add_argument("--write", action="store_true", help="refresh the stored outputs")
    args = parser.parse_args()
    every = sorted((ROOT / "notebooks").glob("*.ipynb"))
    chosen = [path for path in every if path.name.startswith(tuple(args.names or [""]))]
    if not chosen:
        parser.error(f"choose from {[path.name for path in every]}")
    failed = 0
    for path in chosen:
        if problem := run(path, args.write):
            print(f"{path.name} FAILED\n{problem}", file=sys.stderr)
            failed += 1
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
