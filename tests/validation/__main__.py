"""Rerun the simulation studies: python -m tests.validation [NAME ...] [--scale X] [--write]."""

import argparse
import importlib
import multiprocessing
import os
import pkgutil
import re
import sys
import time
import warnings
from pathlib import Path

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")  # one process for each core instead

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs" / "validation.md"


def studies():
    modules = (m.name for m in pkgutil.iter_modules([str(HERE)]) if not m.name.startswith("_"))
    for name in modules:
        yield from getattr(importlib.import_module(f"tests.validation.{name}"), "STUDIES", [])


def run(job):
    from clusterrct import DesignWarning

    warnings.simplefilter("ignore", DesignWarning)
    return job()


def write(name, section):
    """Replace the study's section, which lies between two comments in the page."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    page, new = PAGE.read_text("utf-8"), f"{start}\n{section}\n{end}"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    page = pattern.sub(lambda _: new, page) if start in page else f"{page}\n{new}\n"
    PAGE.write_text(page, "utf-8")


def main():
    from tests.validation.harness import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="studies to run, by the start of their name")
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual replications")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--write", action="store_true", help="update docs/validation.md")
    args = parser.parse_args()
    every = list(studies())
    chosen = [study for study in every if study.name.startswith(tuple(args.names or [""]))]
    if not chosen or (args.write and args.scale != 1):
        parser.error(f"choose from {[study.name for study in every]}; --write needs --scale 1")
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for study in chosen:
            began = time.perf_counter()
            cells = [cell for part in pool.imap(run, study.jobs(args.scale)) for cell in part]
            section = markdown(study, cells)
            print(section, end="\n\n", flush=True)
            print(f"[{study.name}: {time.perf_counter() - began:.0f} s]\n", file=sys.stderr)
            if args.write:
                write(study.name, section)
                if study.picture is not None:
                    study.picture(cells, PAGE.parent)


if __name__ == "__main__":
    import tests.validation.__main__ as importable  # so that worker processes can find run()

    importable.main()
