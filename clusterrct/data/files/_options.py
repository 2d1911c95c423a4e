"""The options of ``read_data``, checked, and the libraries that some formats need."""

from __future__ import annotations

import importlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from clusterrct.errors import DesignError, _check_choice, _unknown

Codes = str | float | Iterable[str | float]
_SEP_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Options:
    """What the caller said about a file. A plan or a command line gives every value as text."""

    sheet: str | None = None
    header_row: Any = None  # text or a number; a number once checked
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    na_values: Codes | Mapping[str, Codes] | None = None
    as_text: Any = None  # one name or several; a list once checked
    value_labels: str | None = None

    def __post_init__(self) -> None:
        if self.header_row is not None:
            if not str(self.header_row).isdecimal() or int(self.header_row) < 1:
                raise DesignError(
                    "header_row= is the number of the row that holds the column names, "
                    f"counting from 1, not {self.header_row!r}."
                )
            self.header_row = int(self.header_row)
        if self.sep is not None:
            self.sep = _SEP_NAMES.get(str(self.sep).lower(), str(self.sep))
            if len(self.sep) != 1 or self.sep in '"\r\n':
                raise DesignError(f"sep= is one character, 'tab' or 'space', not {self.sep!r}.")
        if self.decimal is not None:
            _check_choice("decimal mark", self.decimal, (".", ","))
        if self.value_labels is not None:
            _check_choice("value_labels", self.value_labels, ("codes", "text"))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise DesignError(
                    f"Unknown encoding {self.encoding!r}. Give one of Python's codec names, "
                    "such as 'utf-8', 'cp1252', 'cp1251' or 'shift_jis'."
                ) from None
        self.as_text = _texts(self.as_text)

    def missing_in(self, column: str) -> list[str]:
        """Return the caller's own codes for a missing value in one column."""
        given = self.na_values
        codes = _texts(given.get(column) if isinstance(given, Mapping) else given)
        return codes + [code[:-2] for code in codes if re.fullmatch(r"-?\d+\.0", code)]

    def check_columns(self, names: list[str]) -> None:
        """Refuse an option that names a column the file lacks."""
        by_column = self.na_values if isinstance(self.na_values, Mapping) else ()
        for name in (*self.as_text, *by_column):
            if name not in names:
                raise _unknown("column", name, names)


def _texts(given: object) -> list[str]:
    if given is None:
        return []
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    return [str(value).strip() for value in given]


def require(library: str, files: str) -> ModuleType:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        name = library.partition(".")[0]
        raise ImportError(
            f"Reading {files} needs the library {name}. Install it with: pip install {name}"
        ) from error
