"""Read Stata, SPSS and SAS files through pyreadstat."""

from __future__ import annotations

import ast
import codecs
import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pandas as pd

from clusterrct.data.files._options import Options, require
from clusterrct.data.files._typed import Variable, build_typed
from clusterrct.errors import DesignError, _warn
from clusterrct.notes import Note

# Each byte is one character of this encoding, so text read in it can be decoded afterwards.
_BYTES = "ISO-8859-1"


def read_readstat(kind: str, raw: bytes, options: Options) -> pd.DataFrame:
    """Read a file of the ``kind`` dta, sav, sas7bdat or xport."""
    library = require("pyreadstat", "Stata, SPSS and SAS files")
    read = partial(_variables, getattr(library, f"read_{kind}"), raw)
    variables = None
    if options.encoding is None:
        # One stray byte, even in a note that nobody reads, stops the library.
        with suppress(UnicodeError, library.ReadstatError):
            variables = read(None)
    stated_utf8 = kind in ("dta", "sav") and not _is_old_stata(raw, kind)
    encodings = ["utf-8"] if stated_utf8 else ["utf-8", "cp1252"]
    # SPSS and SAS cut text at a number of bytes, which may be inside a character.
    whole = kind == "dta" or options.encoding is None
    decode = partial(_decode, [options.encoding] if options.encoding else encodings, whole)
    if variables is None:
        variables = [_decoded(variable, decode) for variable in read(_BYTES)]
    return build_typed(variables, options)


def _is_old_stata(raw: bytes, kind: str) -> bool:
    """Say whether the file is from before Stata 14, which was the first to use UTF-8."""
    return kind == "dta" and not re.match(rb"<stata_dta><header><release>1(1[89]|2)", raw)


def _variables(reader: Callable[..., tuple], raw: bytes, encoding: str | None) -> list[Variable]:
    """Read the columns. Values such as .a, and those that SPSS declares missing, become NaN."""

    def read(**keywords: object) -> tuple:
        return reader(io.BytesIO(raw), encoding=encoding, **keywords)

    about = read(metadataonly=True)[1]
    long = _long_strings(raw, about.column_names, about.variable_storage_width, encoding)
    others = [name for name in about.column_names if name not in long] if long else None
    try:
        frame, about_rest = read(usecols=others, dates_as_pandas_datetime=True)
    except (OverflowError, ValueError) as error:
        if isinstance(error, UnicodeError):
            raise
        frame, about_rest = read(usecols=others, disable_datetime_conversion=True)
        text = (
            "A column of dates holds a number that is no date, so all dates were left as numbers."
        )
        _warn(Note("dates_as_numbers", text))
    return [
        Variable(
            name,
            long[name] if name in long else frame[name],
            about.column_names_to_labels.get(name),
            about_rest.variable_value_labels.get(name, {}),
            about.readstat_variable_types[name] == "float" and frame[name].dtype.kind == "f",
        )
        for name in about.column_names
    ]


def _long_strings(
    raw: bytes, names: list[str], widths: dict[str, int], encoding: str | None
) -> dict[str, pd.Series]:
    """Read Stata's strL columns with pandas: pyreadstat leaves empty those it cannot look up."""
    positions = [j for j, name in enumerate(names) if not widths[name]]
    if not positions or not raw.startswith(b"<stata_dta>"):
        return {}
    stored = "ascii" if _is_old_stata(raw, "dta") else "utf-8"
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        reader.variable_labels()  # opens the file, after which its encoding can be set
        reader._encoding = "latin-1"  # type: ignore[attr-defined]
        frame = reader.read(convert_dates=False, convert_categoricals=False)

    def text(cell: str) -> str:
        # pandas hands over a string that Stata marks as binary in the form b'...'.
        binary = re.fullmatch(r"""b(['"]).*\1""", cell)
        data = ast.literal_eval(cell).rstrip(b"\0") if binary else cell.encode("latin-1")
        return data.decode(encoding or stored)  # if this fails, the caller reads byte for byte

    return {names[j]: _map_distinct(frame.iloc[:, j], text) for j in positions}


def _map_distinct(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    return column.map({cell: change(cell) for cell in column.dropna().unique()})


def _decode(encodings: list[str], whole: bool, text: str, errors: str = "strict") -> str:
    """Decode text that was read byte for byte, in the first encoding that fits."""
    data = text.encode(_BYTES)
    for encoding in encodings:
        with suppress(UnicodeError):
            return codecs.getincrementaldecoder(encoding)().decode(data, final=whole)
    return data.decode(encodings[-1], errors)


def _decoded(variable: Variable, decode: Callable[..., str]) -> Variable:
    """Decode the data strictly. A bad byte in a label is shown, and stops nothing."""
    name, values = decode(variable.name, "backslashreplace"), variable.values
    if pd.api.types.infer_dtype(values) == "string":
        try:
            values = _map_distinct(values, decode)
        except UnicodeDecodeError as error:
            text = "Column {name!r} has text that is not valid {encoding}: {text}."
            advice = "Pass the file's own encoding=, such as 'cp1252' or 'cp1251'."
            start = repr(error.object[:40])[1:]
            note = Note("encoding", text, advice, name=name, encoding=error.encoding, text=start)
            raise DesignError(note) from None
    show = partial(decode, errors="backslashreplace")
    labels = {
        show(code) if isinstance(code, str) else code: show(label)
        for code, label in variable.value_labels.items()
    }
    label = decode(variable.label or "", "replace")
    return replace(variable, name=name, values=values, label=label, value_labels=labels)
