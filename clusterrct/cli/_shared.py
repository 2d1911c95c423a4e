"""What the commands share: the options for reading a file, and the wording of messages."""

from __future__ import annotations

import argparse
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import clusterrct
from clusterrct.notes import Note

if TYPE_CHECKING:
    import pandas as pd

# Quoted text comes first, so that a keyword inside a user's label is passed over.
_KEYWORD = re.compile(
    r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
    r"""|(?<![\w(-])([a-z][a-z_0-9]*)=(?!=)"""
    r"""(\[[^]]*]|'[^']*'|"[^"]*"|False\b|\{+"\w+": [^{}]*\}+|[{\w])?"""
)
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


def given(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    """Pick the options that were typed, so that the rest keep the function's own defaults."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, [*_READ, "na_values", "as_text"])


def read(args: argparse.Namespace) -> pd.DataFrame:
    return clusterrct.read_data(args.file, **read_options(args))


def columns(names: list[str] | None, data: pd.DataFrame) -> str | list[str] | None:
    """Read a repeated option; 'a,b' is two columns unless one has that name."""
    found = [
        part
        for name in names or []
        for part in ([name] if name in data.columns else map(str.strip, name.split(",")))
    ]
    return found if len(found) > 1 else found[0] if found else None


def as_flags(message: object, flags: Collection[str]) -> str:
    """Write a message's Python keywords as this command's options, leaving users' text alone."""

    def reword(match: re.Match[str]) -> str:
        option, value = flag(match[1] or ""), match[2] or ""
        if value == "False" and (negative := flag(f"no-{match[1]}")) in flags:
            return negative
        if option not in flags:
            return match[0]
        if entry := re.fullmatch(r'\{+"(\w+)": "?([^{}"]*)"?\}+', value):
            return f"{option} {entry[1]}={entry[2]}"
        values = re.findall(r"'[^']*'|\"[^\"]*\"", value) if value[:1] == "[" else [value]
        return " ".join(f"{option} {one}".rstrip() for one in values or [value])

    if isinstance(message, clusterrct.DesignError | clusterrct.DesignWarning) and message.args:
        text = message.args[0]
        return as_flags(text, flags) if isinstance(text, Note) else _KEYWORD.sub(reword, str(text))
    if not isinstance(message, Note):
        return str(message)
    fields = {name: _as_typed(value, flags) for name, value in message.fields.items()}
    advice = message.advice
    if "--at" in flags:
        advice = re.sub(r"effect_at\((.*?)\)", r"--at \1", advice)
    return _KEYWORD.sub(reword, f"{message.statement} {advice}".strip()).format(**fields)


def _as_typed(field: object, flags: Collection[str]) -> object:
    if isinstance(field, list) and flags:
        return repr(",".join(map(str, field)))
    return as_flags(field, flags) if isinstance(field, Note | Exception) else field
