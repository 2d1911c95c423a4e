"""What the commands share: the options for reading a file, and the wording of messages."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import clusterrct
from clusterrct.errors import DesignError
from clusterrct.notes import Note

if TYPE_CHECKING:
    import pandas as pd

# Quoted text comes first, so that a keyword inside a user's label is passed over.
_KEYWORD = re.compile(
    r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
    r"""|(?<![\w(-])([a-z][a-z_0-9]*)=(?!=)"""
    r"""(\[[^]]*]|'[^']*'|"[^"]*"|False\b|\{+"\w+": (?:[^{}]|\{\w+\})*\}+|[{\w])?"""
)
# In place of advice that calls a method, which `fit` has no option for.
_DIFFERENCE = "Use the difference: leave out --scale and --family."
_IN_A_PLAN = "A plan for clusterrct report can give Lee bounds, and compare those lost and kept."
_ROBUST = 'For an interval that holds, use {estimator}cov_type="design_robust".'
_BY_RANDOMIZATION = "In Python, randomization_test() gives a p-value that holds its level."
_ADVICE_OF_FIT = {
    "rejects_too_often": _ROBUST,
    "unequal_spread": _ROBUST,
    "skewed_outcome": _BY_RANDOMIZATION,
    "few_pairs": 'Prefer cov_type="design_robust".',
    "dominant_cluster": "In Python, check it with randomization_test() and calibrate().",
    "few_in_condition": "In Python, check it with randomization_test(){remedy}.",
    "negative_effect_weights": "Leave the periods and the absorbed factor out of the formula, or "
    "add --event-study.",
    "no_event_study": "Use --period-effects.",
    "unordered_periods": "Give them as numbers or dates.",
    "arm_on_some_rows": "If it holds the assigned arm, fill it in for every row, and name the "
    "rounds with period= and baseline=.",
    "weak_instruments": "With one column, trust the Anderson-Rubin set.",
    "time_to_event": "For the time until an event, write it alone left of ~, and add --event.",
    "no_such_family": "For grades use --win-probability, and for times --event; without --family.",
    "ordinal_outcome": "--win-probability needs only their order.",
    "tied_quantile": "Take the effect on the share at or below a value, as in "
    "'I({name} <= {value}) ~ ...', or add --win-probability.",
    "two_stages": "For a trial in two stages, fit the groups' own arm with cluster={name!r}, and "
    "add --offered.",
    "ratio_of_survival": "For that, add --failure; for this one, write --scale ratio.",
    "few_events": _BY_RANDOMIZATION,
    "differential_attrition": _IN_A_PLAN,
    "mean_out_of_range": "Leave out --scale; for a yes/no outcome or a count, --family keeps the "
    "means in range.",
    "no_events": _DIFFERENCE,
    "negative_outcome": _DIFFERENCE,
    "ratio_rests_on_one_unit": _DIFFERENCE,
    "separation": "Leave that term out, merge its rare levels, or leave out --family.",
    "extrapolation": "Correct such values or take logs, give the arms one slope, or leave out "
    "--family.",
}
# The notes with a field that is a keyword, not a name.
_KEYWORD_FIELDS = {
    "rejects_too_often": "estimator",
    "unequal_spread": "estimator",
    "few_in_condition": "remedy",
}
_READ = {
    "sheet": "the Excel sheet, or the data frame of an R file",
    "header_row": "the row of the column names, counting from 1",
    "encoding": "such as cp1251",
    "sep": "the separator: one character, tab or space",
    "decimal": "the decimal mark: . or ,",
    "value_labels": "codes or text, for labelled Stata, SPSS and R columns",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_command(
    commands: argparse._SubParsersAction, name: str, run: Callable[..., None], about: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
    parser.set_defaults(run=run, parser=parser)
    return parser


def check_suffix(option: str, path: Path | None, kind: str, *suffixes: str) -> None:
    if path and path.suffix.lower() not in suffixes:
        ending = f"so its name ends in {suffixes[0]}"
        raise DesignError(f"{option} is {kind} file, {ending}; not {str(path)!r}.")


def add_file(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options of ``read_data``."""
    parser.add_argument("file", metavar="FILE", help="CSV, Excel, Stata, SPSS, SAS, R or Parquet")
    group = parser.add_argument_group("reading the file")
    for name, text in _READ.items():
        group.add_argument(flag(name), help=text)
    group.add_argument(
        "--na-values", action="append", metavar="CODE", help="a missing-value code; may be repeated"
    )
    add_columns(group, "as_text", "a column to keep as text")


def add_columns(parser: argparse._ActionsContainer, name: str, text: str) -> None:
    parser.add_argument(
        flag(name), action="append", metavar="COLUMN", help=f"{text}; may be repeated"
    )


def add_output(
    parser: argparse.ArgumentParser, metavar: str, text: str, default: Path | None = None
) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar=metavar, default=default, help=text)


def given(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    """Pick the options that were typed, so that the rest keep the function's own defaults."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, [*_READ, "na_values", "as_text"])


def read(args: argparse.Namespace) -> pd.DataFrame:
    return clusterrct.read_data(args.file, **read_options(args))


def columns(names: list[str] | None, data: pd.DataFrame) -> str | list[str] | None:
    """Read a repeated option; 'a,b' is two columns unless one has that name."""
    parts = [
        part
        for name in names or []
        for part in ([name] if name in data.columns else map(str.strip, name.split(",")))
    ]
    return parts if len(parts) > 1 else parts[0] if parts else None


def as_flags(message: object, flags: Collection[str]) -> str:
    """Write a message's Python keywords as this command's options, leaving users' text alone."""

    def reword(match: re.Match[str]) -> str:
        option, value = flag(match[1] or ""), match[2] or ""
        if value == "False" and (negative := flag(f"no-{match[1]}")) in flags:
            return negative
        if option not in flags:
            return match[0]
        if entry := re.fullmatch(r'\{+"(\w+)": "?((?:[^{}"]|\{\w+\})*)"?\}+', value):
            return f"{option} {entry[1]}={entry[2]}"
        values = re.findall(r"'[^']*'|\"[^\"]*\"", value) if value[:1] == "[" else [value]
        return " ".join(f"{option} {one}".rstrip() for one in values or [value])

    if isinstance(message, clusterrct.DesignError | clusterrct.DesignWarning) and message.args:
        text = message.args[0]
        return as_flags(text, flags) if isinstance(text, Note) else _KEYWORD.sub(reword, str(text))
    if not isinstance(message, Note):
        return str(message)
    fields = {name: _as_typed(value, flags) for name, value in message.fields.items()}
    name = _KEYWORD_FIELDS.get(message.code, "")
    if name in fields:
        fields[name] = _KEYWORD.sub(reword, str(fields[name]))
    advice = message.advice
    if "--at" in flags:
        advice = re.sub(r"effect_at\((.*?)\)", r"--at \1", advice)
        advice = advice.replace("use spillovers()", "add --offered")
        advice = advice.replace('method="westfall-young"', "--adjust westfall-young")
        if "note" not in fields:  # a note around another has that one's code
            advice = _ADVICE_OF_FIT.get(message.code, advice)
    return _KEYWORD.sub(reword, f"{message.statement} {advice}".strip()).format(**fields)


def _as_typed(field: object, flags: Collection[str]) -> object:
    if isinstance(field, list) and flags:
        return repr(",".join(map(str, field)))
    return as_flags(field, flags) if isinstance(field, Note | Exception) else field
