"""The commands ``assign`` and ``power``."""

from __future__ import annotations

import argparse
import csv
import io
import itertools
import re
import sys
import warnings
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import clusterrct
from clusterrct._display import listed
from clusterrct.cli._shared import (
    add_columns,
    add_command,
    add_file,
    add_output,
    check_suffix,
    columns,
    flag,
    given,
    read,
    read_options,
)
from clusterrct.errors import DesignError, _count, _first_few, _warn
from clusterrct.notes import Note

if TYPE_CHECKING:
    import pandas as pd

_POWER = {
    "effect": "in the units of --sd, or a difference of proportions or rates",
    "clusters": "in all arms together",
    "power": "such as 0.8",
    "margin": "for non-inferiority, the effect to rule out: negative where higher is better",
    "cluster_size": "the mean number of members measured",
    "icc": "the intraclass correlation",
    "size_cv": "the standard deviation of cluster size over its mean (0)",
    "sd": "the outcome's standard deviation (1)",
    "r2_cluster": "the variance between clusters that blocks and covariates explain (0)",
    "r2_individual": "the variance within clusters that covariates explain (0)",
    "cluster_covariates": "the number of cluster-level covariates (0)",
    "share": "the share of clusters treated (0.5)",
    "compliance": "the effect of assignment on take-up (1)",
    "alpha": "the level of the test (0.05)",
    "arms": "their number, with the control (2)",
    "control_proportion": "for a yes/no outcome: the share of the control arm that has it",
    "control_rate": "for a rate: the control arm's events for each unit of person-time",
    "person_time": "for a rate: the mean person-time in a cluster",
    "rate_cv": "for a rate: the standard deviation of the clusters' rates over their mean",
    "subclusters": "for three levels: the number of groups, such as classes, in a cluster",
    "icc_subcluster": "for three levels: the share of the variance between those groups",
    "effect_sd": "for sampled blocks: the standard deviation of the effect over them",
    "cac": "with --sequences: the share of the variance between clusters that lasts over time (1)",
    "iac": "with --sequences: the same for people, if they are followed (0)",
}
_SEQUENCES = "over time: the steps of a stepped wedge, or rows of conditions such as 00,01"
_EXAMPLES = {"shares": "0.3 or 2,1", "counts": "12 or 20,10,10"}
_POWER_CHOICES = {
    "blocks": "their number (1), or pairs",
    "estimand": "individual (default) or cluster",
    "alternative": "two-sided (default), greater or less",
    "cov_type": "the planned analysis: design (default), design_robust or design_sp",
    "analysis": "with --sequences: design (default), or mixed for Hussey and Hughes's figure",
}
_ANSWERS = {
    "effect": ("Minimum detectable effect", "{:.4g}"),
    "clusters": ("Clusters needed, in both arms together", "{:d}"),
    "power": ("Power", "{:.3f}"),
    "cluster_size": ("Members needed in a cluster", "{:d}"),
    "person_time": ("Person-time needed in a cluster", "{:d}"),
}
_WITH_MARGIN = {
    "effect": "Worst true effect at which non-inferiority is shown",
    "power": "Power to show non-inferiority",
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = add_command(commands, "assign", _assign, "randomize the clusters listed in a file")
    add_file(parser)
    add_columns(parser, "cluster", "the unit to assign; by default each row")
    add_columns(parser, "block", "assign separately within these groups")
    add_columns(parser, "match_on", "match clusters on this numeric column")
    add_columns(parser, "balance_on", "draw from the assignments that balance this column best")
    parser.add_argument("--keep", type=float, help="the share of assignments allowed (0.1)")
    parser.add_argument("--candidates", type=int, help="how many assignments to score for balance")
    parser.add_argument("--allowed", type=Path, metavar="CSV", help="write the allowed assignments")
    parser.add_argument("--leftovers", help="independent (default), or balanced over the blocks")
    parser.add_argument("--coin-flips", action="store_true", help="assign each cluster by itself")
    parser.add_argument("--arms", help="their number (2), or labels such as control,cash,tutoring")
    parser.add_argument("--shares", help="the treated share, or a ratio such as 2,1")
    parser.add_argument("--counts", help="the number treated, or each arm's, such as 20,10,10")
    add_columns(parser, "block_shares", "each block's treated share, or one column for each arm")
    add_columns(parser, "block_counts", "each block's number treated, or one column for each arm")
    parser.add_argument("--sequences", help=_SEQUENCES)
    parser.add_argument("--seed", type=int, help="a whole number; by default one is drawn")
    add_output(parser, "CSV", "by default it is printed")
    parser.add_argument("--force", action="store_true", help="replace a file of that name")

    about = "find the power, the detectable effect, or the number or size of clusters needed"
    parser = add_command(commands, "power", _power, about)
    how = (
        "Give two of --effect, --clusters and --power, or all three without --cluster-size. "
        "Several values make a table."
    )
    parser.description = f"{about}. {how}"
    for name, text in _POWER.items():
        parser.add_argument(flag(name), type=float, nargs="+", metavar="X", help=text)
    for name, text in _POWER_CHOICES.items():
        parser.add_argument(flag(name), help=text)
    parser.add_argument("--sequences", help=_SEQUENCES)


def _assign(args: argparse.Namespace) -> None:
    from clusterrct.saving._files import check_targets, save

    inputs = [Path(args.file).expanduser()]
    check_targets([path for path in (args.output, args.allowed) if path], inputs)
    for option in ("output", "allowed"):
        _check_target(getattr(args, option), flag(option), args.force)
    if args.allowed and (args.coin_flips or not args.balance_on):
        raise DesignError("--allowed lists what --balance-on allows, and needs that option.")
    data = read(args)
    typed = _as_typed(args, data)
    roles = ("cluster", "block", "match_on", "balance_on", "block_shares", "block_counts")
    options: dict[str, Any] = {role: columns(getattr(args, role), data) for role in roles}
    for role in ("cluster", "block"):
        _keep_ids_apart(data, typed, options[role])
    options |= given(args, ["keep", "candidates", "leftovers"])
    if args.arms is not None:
        labels = [label.strip() for label in args.arms.split(",")]
        options["arms"] = int(args.arms) if args.arms.isdecimal() else labels
    for name, text in given(args, _EXAMPLES).items():
        options[name] = _by_arm(text, name)
    if args.sequences is not None:
        options["sequences"] = _sequences(args.sequences)
    drawn = clusterrct.assign(data, seed=args.seed, coin_flips=args.coin_flips, **options)

    added = {}
    # Without matching, the blocks are the file's own.
    for name in drawn.columns if args.match_on else drawn.columns.drop("block"):
        free = name
        while free in data.columns:
            free = "assigned_" + free
        added[free] = drawn[name]
    text = _as_csv(typed.assign(**added))
    files = [(args.output, text)] if args.output else []
    if args.allowed:
        allowed = clusterrct.allowed_assignments(data, seed=drawn.attrs["seed"], **options)
        files.append((args.allowed, _as_csv(allowed)))
    save([(path, content.encode("utf-8-sig")) for path, content in files], inputs)
    if not args.output:
        sys.stdout.write(text)

    cluster = options["cluster"]
    got, noun = drawn.iloc[:, 0], "arm" if args.sequences is None else "sequence"
    once = got[~data.duplicated(cluster)] if cluster else got
    counts = ", ".join(f"{n:,} to {noun} {x}" for x, n in once.value_counts().sort_index().items())
    print(
        f"Assigned {_count(len(once), 'cluster' if cluster else 'row')}: {counts}.",
        f"Added the column{'s' if len(added) > 1 else ''} {listed(added)}"
        + (f", and wrote {args.output}." if args.output else "."),
        f"Record the seed: --seed {drawn.attrs['seed']} repeats this assignment.",
        sep="\n",
        file=sys.stdout if args.output else sys.stderr,
    )


def _check_target(path: Path | None, option: str, force: bool) -> None:
    check_suffix(option, path, "a CSV", ".csv", ".txt")
    if path and path.exists() and not force:
        raise DesignError(
            f"{path} exists already, and may be the record of an assignment. Choose another "
            f"{option}, or add --force."
        )


def _as_typed(args: argparse.Namespace, data: pd.DataFrame) -> pd.DataFrame:
    """Read the file again without interpreting its cells; labelled columns keep their labels."""
    names = [name for name in data.columns if data[name].dtype != "category"]
    options: dict[str, Any] = read_options(args) | {"as_text": names, "na_values": None}
    with warnings.catch_warnings(action="ignore", category=clusterrct.DesignWarning):
        typed = clusterrct.read_data(args.file, **options)
    if not (typed.index.equals(data.index) and typed.columns.equals(data.columns)):
        raise DesignError(
            "It is unclear which rows belong to the table. Remove the notes and empty rows around "
            "it, or give header_row=."
        )
    return typed


def _keep_ids_apart(data: pd.DataFrame, typed: pd.DataFrame, ids: str | list[str] | None) -> None:
    """Use an id column's text if reading it as numbers would merge ids.

    Other ids stay as read, because recorded seeds depend on their order.
    """
    for name in data.columns.intersection([ids] if isinstance(ids, str) else ids or []):
        spellings = typed[name].groupby(data[name], observed=True).transform("nunique")
        if len(merged := typed[name][spellings > 1].unique()):
            data[name] = typed[name].where(data[name].notna())
            text = (
                "The ids {ids} in {name!r} are taken to differ, though some are equal as numbers."
            )
            advice = "If so, give as_text={name!r} here and in the analysis; if not, retype them."
            _warn(Note("ids_kept_apart", text, advice, ids=_first_few(merged), name=name))


def _by_arm(text: str, name: str) -> float | list[float]:
    try:
        parts = [Fraction(part) for part in text.replace(":", ",").split(",")]
    except (ValueError, ZeroDivisionError):
        problem = f"{flag(name)} takes numbers, such as {_EXAMPLES[name]}; not {text!r}."
        raise DesignError(f"{problem} For a column by block, give block_{name}=.") from None
    numbers = [int(part) if part.denominator == 1 else float(part) for part in parts]
    return numbers if len(numbers) > 1 else numbers[0]


def _sequences(text: str) -> int | list[list[float]]:
    """Read 4, or 011,001; a full stop marks a period without data."""
    if text.isdecimal():
        return int(text)
    rows = [row.strip() for row in text.split(",")]
    if not all(re.fullmatch(r"[01.]+", row) and len(row) == len(rows[0]) for row in rows):
        raise DesignError(
            "--sequences takes a number of steps, or rows of 0 and 1 of one length, such as "
            f"011,001; not {text!r}."
        )
    return [[float("nan" if mark == "." else mark) for mark in row] for row in rows]


def _as_csv(table: pd.DataFrame) -> str:
    from clusterrct._display import as_spreadsheet_text
    from clusterrct.data.files._cells import is_number

    def safe(cell: object) -> object:
        if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
            return int(cell)  # whole numbers beside a missing value were read as floats
        return as_spreadsheet_text(cell) if isinstance(cell, str) and not is_number(cell) else cell

    rows = [table.columns, *table.astype(object).where(table.notna(), "").to_numpy()]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(safe, row) for row in rows)
    return text.getvalue()


def _power(args: argparse.Namespace) -> None:
    import pandas as pd

    from clusterrct.planning._power import left_out

    numbers, options = given(args, _POWER), given(args, _POWER_CHOICES)
    if options.get("blocks", "").isdecimal():
        options["blocks"] = int(options["blocks"])
    if args.sequences is not None:
        options["sequences"] = _sequences(args.sequences)
    grid = pd.DataFrame(itertools.product(*numbers.values()), columns=list(numbers))
    varied = [name for name, values in numbers.items() if len(values) > 1]
    solved = left_out(numbers)
    title, style = _ANSWERS[solved]
    if "margin" in numbers:
        title = _WITH_MARGIN.get(solved, title)
    if max(numbers.get("arms", [2])) > 2:
        title = title.replace("both", "all")
    if args.sequences is not None:
        title = title.replace("both arms", "all sequences")
    shown = pd.Series(clusterrct.power(**grid, **options)).map(style.format)
    if not varied:
        print(f"{title}: {shown[0]}")
    else:
        table = grid[varied].assign(**{solved: shown})
        print(title, table.to_string(index=False, float_format="{:g}".format), sep="\n")
