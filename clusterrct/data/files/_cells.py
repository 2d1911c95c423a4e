"""Decide what the cells of a text file or a sheet mean: numbers, text or missing values."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data.files._options import Options
from clusterrct.errors import DesignError, _first_few, _warn
from clusterrct.notes import Note

# "None", "-" and the like are left out: they can be the name of an arm.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", "\\N", "#N/A", "#NULL!"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
)
_MISSING_AMONG_NUMBERS = re.compile(r"\.[a-z]|n[./]?a\.?|nan|null|#nv", re.IGNORECASE)
_GROUPING = " '’\u00a0\u2009\u202f"
_PADDING = " \t\r\n\u00a0\u2009\u202f\u3000\u200b"
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_LOOKALIKE = {code: char for code, char in _FULL_WIDTH.items() if char.isalnum()} | {0xA0: " "}
_ROUNDED_ID = re.compile(r"[1-9]([.,][0-9]{1,5})?E\+1[1-9]")
_SPACE_OUTSIDE_NUMBER = re.compile(r" (?!\d)|(?<!\d) ")  # "1 12" and "11 2" are two ids
_AMOUNT = re.compile(r"[-(<>$€£¥₹ ]*[0-9][0-9.,' \u00a0]*[-%$€£)]?")


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    group = f"[{other}{_GROUPING}]"
    # Groups of two before the last are the Indian style, 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[-+−]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)",
        re.ASCII | re.IGNORECASE,
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + _GROUPING)})
    for mark, other in (".,", ",.")
}


def trim(cell: Any) -> Any:
    """Remove padding, and spell accents, spaces and full-width characters one way."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_PADDING)
    if cell.isascii():
        return cell
    narrow = cell.translate(_FULL_WIDTH)
    return narrow if is_number(narrow) else unicodedata.normalize("NFC", cell.translate(_LOOKALIKE))


def is_number(cell: object) -> bool:
    """Say whether a trimmed cell is a number under either decimal mark."""
    if isinstance(cell, str):
        return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))
    return isinstance(cell, int | float)


def is_word(cell: object) -> bool:
    """Say whether a trimmed cell is text that is neither a number nor a missing value."""
    if not isinstance(cell, str):
        return False
    return not (cell in MISSING or is_number(cell) or _MISSING_AMONG_NUMBERS.fullmatch(cell))


def possible_marks(cells: Iterable[object]) -> set[str]:
    """Return the decimal marks under which all the cells are numbers or missing."""
    marks = {".", ","}
    for cell in cells:
        if not isinstance(cell, str):
            continue
        if fitting := {mark for mark in marks if _NUMBER[mark].fullmatch(cell)}:
            marks = fitting
        elif is_word(cell) or is_number(cell):
            return set()
    return marks


def text_of(cell: object) -> str:
    """Write a cell as a spreadsheet shows it."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def spellings(cell: object) -> set[str]:
    """Return the ways in which ``na_values`` may name a cell: a date needs no time of day."""
    text = text_of(cell)
    return {text} if isinstance(cell, str) else {text, text.partition(" 00:00:00")[0]}


def bare(label: object) -> str:
    """Ignore a label's case, spaces, invisible characters and final full stop."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    # Other programs leave Excel's code for a line break in the text.
    text = " ".join(text.casefold().replace("_x000d_", " ").split())
    text = text.removesuffix(".") or text
    return _SPACE_OUTSIDE_NUMBER.sub("", text) if " " in text else text


class TextColumn:
    """A column of cells. Each distinct cell is interpreted once."""

    def __init__(self, name: str, cells: Array, options: Options) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(cells)
        self.verbatim = name in options.as_text
        self.declared = options.missing_in(name)
        missing = {*self.declared, *([""] if self.verbatim else MISSING)}
        trimmed = [trim(cell) for cell in distinct.tolist()]
        self.has_na = "NA" in trimmed and "NA" not in self.declared
        self.cells = [cell if missing.isdisjoint(spellings(cell)) else None for cell in trimmed]
        self.present = [cell for cell in self.cells if cell is not None]
        self.texts = [cell for cell in self.present if isinstance(cell, str)]
        self.is_id = self.verbatim or any(map(_is_long_or_padded, self.texts))
        types = set(map(type, self.present))
        flags_or_dates = types == {bool} or not types <= {str, int, float, bool}
        self.marks = set() if self.is_id or flags_or_dates else possible_marks(self.texts)

    def marked(self) -> list[str]:
        """Return the numbers that have a point or a comma in them."""
        return [cell for cell in self.texts if ("," in cell or "." in cell) and is_number(cell)]

    def values(self, mark: str) -> pd.Series:
        """Return the column, given the file's decimal mark."""
        if mark in self.marks:
            distinct = self._numbers(mark)
        elif not self.verbatim and all(str(c).lower() in ("true", "false") for c in self.present):
            flags = [None if cell is None else str(cell).lower() == "true" for cell in self.cells]
            distinct = pd.Series([*flags, None], dtype="boolean")
        elif not self.verbatim and all(isinstance(c, datetime.date) for c in self.present):
            distinct = pd.Series([*self.cells, None])
        else:
            self._question_text()
            distinct = pd.Series(
                [*(np.nan if c is None else text_of(c) for c in self.cells), np.nan]
            )
        # The last entry is the missing value, where the code -1 points.
        return plain(distinct.take(self.codes).reset_index(drop=True))

    def _numbers(self, mark: str) -> pd.Series:
        if rounded := [cell for cell in self.texts if _ROUNDED_ID.fullmatch(cell)]:
            text = "Column {name!r} has numbers that a spreadsheet may have rounded: {cells}."
            advice = "If they are ids, some may now be equal; export the column again as text."
            _warn(Note("rounded_ids", text, advice, name=self.name, cells=_first_few(rounded)))
        declared = {_parse(code, ".") for code in self.declared if _NUMBER["."].fullmatch(code)}
        numbers = [_parse(cell, mark) if isinstance(cell, str) else cell for cell in self.cells]
        numbers = [None if number in declared else number for number in numbers]
        whole = all(number is None or isinstance(number, int) for number in numbers)
        fits = whole and all(abs(number or 0) < 2**63 for number in numbers)
        return pd.Series(pd.array([*numbers, None], dtype="Int64" if fits else "Float64"))

    def _question_text(self) -> None:
        """Warn where text may have been meant as numbers, or a missing value as text."""
        if self.verbatim:
            return
        if self.has_na and all(re.fullmatch("[A-Z]{2}", cell) for cell in self.texts):
            text = "'NA' in column {name!r} was read as missing."
            advice = (
                "If it is a real code, pass as_text={name!r}; if not, na_values='NA' confirms it."
            )
            _warn(Note("na_among_codes", text, advice, name=self.name))
        # A glance spares a long column of names the count below.
        glance = [
            self.cells[code] for code in self.codes[:: len(self.codes) // 500 + 1] if code >= 0
        ]
        if self.is_id or not any(map(_looks_numeric, glance)):
            return
        numeric = np.array([_looks_numeric(c) for c in self.cells] + [False])
        present = np.array([cell is not None for cell in self.cells] + [False])
        dotted = any(re.fullmatch(r"\d+\.\d\d?\.\d+", cell) for cell in self.texts[:5])
        if dotted or 2 * numeric[self.codes].sum() <= present[self.codes].sum():
            return
        stray = [text_of(c) for c in self.present if not is_number(c)] or self.marked()
        text = "Column {name!r} looks numeric but was read as text, because of {cells}."
        advice = (
            "Name codes for missing values in na_values=, correct the file, or confirm it with "
            "as_text={name!r}."
        )
        _warn(Note("numbers_as_text", text, advice, name=self.name, cells=_first_few(stray)))


def _looks_numeric(cell: object) -> bool:
    return is_number(cell) or bool(_AMOUNT.fullmatch(str(cell)))


def damaged_numbers(labels: list[object]) -> list[object]:
    """If a text column's many values are mostly amounts, list those that are not plain numbers."""
    numeric = len(labels) > 10 and 2 * sum(map(_looks_numeric, labels)) > len(labels)
    return [label for label in labels if not is_number(label)] if numeric else []


def _is_long_or_padded(cell: str) -> bool:
    """Say whether digits would change if they were stored as a number."""
    if len(cell) < 2 or not cell.isdecimal():
        return False
    return cell[0] == "0" or len(cell) > 19 or int(cell) >= 2**63


def _parse(cell: str, mark: str) -> int | float | None:
    if not _NUMBER[mark].fullmatch(cell):
        return None
    digits = cell.translate(_TO_PYTHON[mark])
    return int(digits) if digits.lstrip("+-").isdecimal() and len(digits) < 300 else float(digits)


def plain(column: pd.Series) -> pd.Series:
    """Use NumPy dtypes, as ``pandas.read_csv`` does, wherever no digit is lost."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return column
    if not column.hasnans:
        return column.astype(dtype.numpy_dtype)  # type: ignore[attr-defined]
    if dtype.kind == "b" or (dtype.kind in "iu" and (column.abs() > 2**53).any()):
        return column
    return pd.Series(column.to_numpy(float, na_value=np.nan), index=column.index)


def decimal_mark(columns: list[TextColumn], point_is_usual: bool) -> str:
    """Find the one decimal mark of a file, from the columns that allow only one."""
    proof = {min(column.marks): column for column in columns if len(column.marks) == 1}
    if len(proof) == 2:
        point, comma = (
            f"{proof[mark].name!r} has "
            + repr(next(c for c in proof[mark].marked() if possible_marks([c]) == {mark}))
            for mark in ".,"
        )
        raise DesignError(
            f"The file seems to use both decimal marks: column {point} and column {comma}. "
            "Pass decimal='.' or decimal=','; columns written the other way stay text."
        )
    if proof:
        return min(proof)
    for column in columns:
        for cell in column.marked() if column.marks else ():
            if "," in cell or not point_is_usual:
                raise DesignError(
                    f"{cell!r} in column {column.name!r} could be {_parse(cell, '.')} or "
                    f"{_parse(cell, ',')}. Pass decimal='.' for the first or decimal=',' for "
                    "the second."
                )
    return "."
