"""The commands ``init`` and ``report``."""

from __future__ import annotations

import argparse
import os
import re
from pathlib import Path

from clusterrct.cli._shared import (
    add_command,
    add_file,
    add_output,
    check_suffix,
    read,
    read_options,
)
from clusterrct.errors import DesignError


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = add_command(commands, "init", _init, "write a commented analysis plan for a data file")
    add_file(parser)
    add_output(parser, "PLAN", "by default plan.toml", Path("plan.toml"))
    parser.add_argument("--force", action="store_true", help="replace a plan of that name")

    about = "run an analysis plan, and write the report as HTML, CSV, Word and LaTeX"
    parser = add_command(commands, "report", _report, about)
    parser.set_defaults(has_plan=True)
    parser.add_argument("plan", type=Path, metavar="PLAN", help="a TOML file; init writes one")
    parser.add_argument("--data", metavar="FILE", help="use this file in place of the plan's")
    add_output(parser, "HTML", "by default PLAN-report.html, beside the plan")
    csv = parser.add_mutually_exclusive_group()
    csv.add_argument("--csv", type=Path, metavar="FILE", help="by default beside the HTML file")
    csv.add_argument("--no-csv", action="store_true", help="write no CSV file")
    parser.add_argument("--docx", type=Path, metavar="FILE", help="write a Word file too")
    parser.add_argument("--latex", type=Path, metavar="FILE", help="write the tables as LaTeX too")
    parser.add_argument("--brief", action="store_true", help="leave out the background tables")
    parser.add_argument("--quiet", action="store_true", help="do not print the findings")


def _init(args: argparse.Namespace) -> None:
    from clusterrct.report.plan._starter import starter_plan
    from clusterrct.saving._files import check_targets, save

    file, plan = Path(args.file).expanduser(), args.output
    check_targets([plan], [file])
    if plan.exists() and not args.force:
        raise DesignError(f"{plan} exists already. Choose another --output, or add --force.")
    data = read(args)
    try:
        path = Path(os.path.relpath(file.resolve(), plan.resolve().parent))
    except ValueError:  # on another drive
        path = file.resolve()
    text = starter_plan(data, path.as_posix(), read_options(args), plan.name)
    save([(plan, text.encode())], [file])
    print(f"Wrote {plan}. Fill it in, then run: clusterrct report {plan}")


def _is_report(table: Path) -> bool:
    with table.open("rb") as file:
        return re.match(rb"(\xef\xbb\xbf)?table,", file.read(16)) is not None


def _report(args: argparse.Namespace) -> None:
    from clusterrct.report._evaluate import build_report, evaluate
    from clusterrct.saving._files import check_targets, save

    page = args.output or args.plan.with_name(f"{args.plan.stem}-report.html")
    if not page.is_dir():
        check_suffix("--output", page, "the HTML", ".html", ".htm")
    check_suffix("--docx", args.docx, "a Word", ".docx")
    check_suffix("--latex", args.latex, "a LaTeX", ".tex")
    table = None if args.no_csv else args.csv or page.with_suffix(".csv")
    check_targets([path for path in (page, table, args.docx, args.latex) if path], [args.plan])
    if table and not args.csv and table.is_file() and not _is_report(table):
        raise DesignError(
            f"The report's tables would replace {str(table)!r}, which is not an earlier report. "
            "Name another file with --output or --csv."
        )
    # The printed findings list what was left out, so only a quiet run is warned of it.
    report = (evaluate if args.quiet else build_report)(args.data, args.plan)
    files = [(page, str(report.to_html(brief=args.brief)).encode())]
    if table:
        files.append((table, str(report.to_csv()).encode("utf-8-sig")))
    if args.docx:
        files.append((args.docx, report.to_docx(brief=args.brief) or b""))
    if args.latex:
        files.append((args.latex, str(report.to_latex(brief=args.brief, standalone=True)).encode()))
    save(files, report._inputs)
    if not args.quiet:
        print(report, end="\n\n")
    *others, last = (str(path) for path, _ in files)
    print(f"Wrote {', '.join(others)} and {last}." if others else f"Wrote {last}.")
