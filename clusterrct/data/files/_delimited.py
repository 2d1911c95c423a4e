"""Read CSV and other delimited text."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data.files._cells import MISSING, TextColumn, possible_marks, trim
from clusterrct.data.files._encoding import to_utf8
from clusterrct.data.files._layout import (
    SAMPLE_ROWS,
    build_frame,
    column_names,
    data_rows,
    filled,
    find_header,
    warn_of_notes,
)
from clusterrct.data.files._options import Options
from clusterrct.errors import DesignError, _count, _first_few, _warn
from clusterrct.notes import Note

# Commas and spaces come last because they also occur inside numbers and names.
_SEPARATORS = "\t;|,"
_SEP_LINE = re.compile(rb'"?sep=([^\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)


def read_delimited(raw: bytes, options: Options) -> pd.DataFrame:
    """Read the bytes of a delimited text file."""
    text = to_utf8(raw, options.encoding)
    if re.match(rb"\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*\"|%PDF)", text[:200], re.I):
        raise DesignError("The file is HTML, XML, JSON or PDF. Save the table as CSV or .xlsx.")
    sep = options.sep
    if declared := _SEP_LINE.match(text):
        # Its line stays, empty, so that row numbers match the file.
        sep, text = sep or declared[1].decode(), text[declared.end() :]
    sep = sep or _find_separator(text)
    sample = _rows(text, sep, SAMPLE_ROWS + (options.header_row or 0))
    header, first = find_header(sample, options.header_row)
    # Unless a cell of the headings has a line break, rows and lines are numbered alike.
    if not any("\n" in cell for row in sample[:first] for cell in row):
        lines = _Lines(text, sep)
        kept, notes = data_rows(lines, header, first, lines.suspects(header, first))
        top = [lines[i] for i in kept[:SAMPLE_ROWS]]
        frame = _read_regular(lines.join(kept), sep, sample[header], top, options) if top else None
        if frame is not None:
            warn_of_notes(lines, notes)
            return frame
    return _read_irregular(text, sep, header, first, options)


class _Lines(Sequence[list[str]]):
    """The lines of a text, each cut into cells only when it is asked for."""

    def __init__(self, text: bytes, sep: str) -> None:
        self.text, self.sep = text, sep
        self.chars = np.frombuffer(text, np.uint8)
        self.ends = np.flatnonzero(self.chars == ord("\n"))
        if not text.endswith(b"\n"):
            self.ends = np.append(self.ends, len(text))
        self.starts = np.append(0, self.ends[:-1] + 1)
        self.cut: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, i: int) -> list[str]:  # type: ignore[override]
        if i not in self.cut:
            line = self.text[self.starts[i] : self.ends[i]].decode()
            self.cut[i] = next(csv.reader([line], delimiter=self.sep, skipinitialspace=True))
        return self.cut[i]

    def suspects(self, header: int, first: int) -> list[int]:
        """List the last lines, and those that may be blank, a comment or the header again."""
        length, opening = self.ends - self.starts, self.chars[self.starts]
        odd = (length < len(self[header])) | (opening == ord("#"))
        odd |= (length == length[header]) & (opening == opening[header])
        odd[-SAMPLE_ROWS:] = True
        odd[:first] = False
        return np.flatnonzero(odd).tolist()

    def join(self, kept: Array) -> bytes:
        """Return the text of these lines."""
        runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
        return b"\n".join(self.text[self.starts[run[0]] : self.ends[run[-1]]] for run in runs)


def _rows(text: bytes, sep: str, most: int | None = None) -> list[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, most))
    except csv.Error:
        if most is None or not rows:
            raise _open_quote(len(rows)) from None
    return rows


def _open_quote(position: int) -> DesignError:
    return DesignError(
        f"Row {position + 1:,} opens a quotation mark that takes in the rows after it. "
        "Close or remove it."
    )


def _find_separator(text: bytes) -> str:
    """Choose the character that cuts most rows, the header included, into equally many cells."""
    fits: dict[str, tuple[int, int]] = {}
    for sep in _SEPARATORS + " ":
        widths = [len(row) for row in _rows(text, sep, SAMPLE_ROWS) if filled(row)]
        for width, rows in Counter(w for w in widths if w > 1).most_common(1):
            split = sum(w > 1 for w in widths)
            spaced = not fits and split == len(widths) and rows >= 0.9 * (split - 1)
            if spaced if sep == " " else 2 * split > len(widths):
                fits[sep] = rows, next(i for i, w in enumerate(widths) if w >= width)
    best = max((rows for rows, _ in fits.values()), default=0)
    close = [sep for sep, (rows, _) in fits.items() if 2 * rows > best]
    return min(close, key=lambda sep: fits[sep][1], default=",")


def _read_regular(
    body: bytes, sep: str, heading: list[str], top: list[list[str]], options: Options
) -> pd.DataFrame | None:
    """Let pandas parse a plain rectangle, or return None if a cell or a row needs a closer look."""
    names = [name or f"column_{j}" for j, name in enumerate(column_names(heading), 1)]
    mark = options.decimal or _evident_mark(top, sep)
    if len(set(names)) < len(names) or mark in (None, sep) or not sep.isascii():
        return None
    options.check_columns(names)
    missing: dict[Hashable, list[str]] = {
        j: [*MISSING, *options.missing_in(name)] for j, name in enumerate(names)
    }

    def parse(as_text: list[int], only: list[int] | None = None) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(body),
            sep=sep,
            decimal=str(mark),
            header=None,
            usecols=only,
            dtype=dict.fromkeys(as_text, object),
            keep_default_na=False,
            na_values={j: codes for j, codes in missing.items() if j not in as_text},
            skipinitialspace=True,
        )

    # Columns that the first rows show to be text skip inference.
    first_cells = zip(names, zip(*top, strict=False), strict=False)
    seen = [TextColumn(name, np.array(cells, object), options) for name, cells in first_cells]
    textual = [j for j, column in enumerate(seen) if not column.marks]
    try:
        # A column of mixed types is read again below, as text.
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = parse(textual)
    except (pd.errors.ParserError, pd.errors.EmptyDataError, OverflowError):
        return None
    # Each line must be one full row: pandas pads short rows and skips blank lines in silence.
    separators = _separators(body, sep)
    rows, width = body.count(b"\n") + 1, len(names)
    if frame.shape != (rows, width) or np.count_nonzero(separators) != rows * (width - 1):
        return None
    padded = _padded_columns(body, separators, width)
    again = [
        j for j in range(width) if j not in textual and (j in padded or _lost_detail(frame[j]))
    ]
    if again:
        frame[again] = parse(again, again)

    columns = {j: TextColumn(names[j], frame[j].to_numpy(object), options) for j in textual + again}
    unsure = any(c.name in c.texts or (c.marks and c.marked()) for c in columns.values())
    if unsure or not heading[-1].strip():
        return None
    typed = {j: column.values(str(mark)) for j, column in columns.items()}
    frame = pd.DataFrame({name: typed.get(j, frame[j]) for j, name in enumerate(names)}, copy=False)
    has_blank_rows = frame.iloc[:, 0].hasnans and frame.isna().all(axis=1).any()
    return None if has_blank_rows else frame


def _evident_mark(rows: list[list[str]], sep: str) -> str | None:
    """Return the decimal mark, if the first rows leave no doubt about it."""
    marks = [possible_marks(map(trim, cells)) for cells in zip_longest(*rows, fillvalue="")]
    proven = {min(possible) for possible in marks if len(possible) == 1}
    if not proven:
        return None if sep == ";" else "."
    return min(proven) if len(proven) == 1 else None


def _separators(body: bytes, sep: str) -> np.ndarray:
    """Mark the bytes that separate two cells of a row."""
    chars = np.frombuffer(body, np.uint8)
    marked = chars == ord(sep)
    if b'"' in body:
        marked &= ~np.logical_xor.accumulate(chars == ord('"'))
    return marked


def _padded_columns(body: bytes, separators: np.ndarray, width: int) -> set[int]:
    """Return the columns of a rectangle in which a cell starts with a zero and another digit."""
    chars = np.frombuffer(body, np.uint8)
    opens = np.ones(len(chars), bool)
    # A space, a tab, a line break and a quotation mark all sort at or below '"'.
    opens[1:] = separators[:-1] | (chars[:-1] <= ord('"'))
    opens &= chars == ord("0")
    zeros = np.flatnonzero(opens[:-1])
    zeros = zeros[chars[zeros + 1] - np.uint8(ord("0")) < 10]
    if not len(zeros):
        return set()
    cell_ends = np.flatnonzero(separators | (chars == ord("\n")))
    return set(np.unique(np.searchsorted(cell_ends, zeros) % width).tolist())


def _lost_detail(column: pd.Series) -> bool:
    """Say whether pandas met stray text, or whole numbers long enough to have been rounded."""
    values = column.to_numpy()
    if values.dtype.kind != "f":
        return values.dtype.kind != "i"
    long = values[abs(values) >= 1e11]
    return bool((long == np.floor(long)).any())


def _read_irregular(
    text: bytes, sep: str, header: int, first: int, options: Options
) -> pd.DataFrame:
    """Read cell by cell, checking the length of every row."""
    rows = _rows(text, sep)
    names = rows[header]
    if b'"' in text:
        for i, row in enumerate(rows[header:], header):
            swallowed = (cell.partition("\n")[2] for cell in row if "\n" in cell)
            if any(rest.count(sep) >= len(names) - 1 > 0 for rest in swallowed) and (
                len(row) != len(names) or _has_whole_line(row, sep)
            ):
                raise _open_quote(i)
    kept, notes = data_rows(rows, header, first)
    warn_of_notes(rows, notes)
    body = [rows[i] for i in kept]
    if _has_row_names(text, sep, names, body):
        names = ["", *names]
    if long := [i for i in kept if len(rows[i]) > len(names) and filled(rows[i][len(names) :])]:
        raise DesignError(
            f"Row {long[0] + 1:,} has {len(rows[long[0]])} cells when cut at {sep!r}, but row "
            f"{header + 1} names {_count(len(names), 'column')}. Put quotation marks around "
            "values that hold the separator, or pass sep= or header_row= if either is wrong."
        )
    width = max(j for j, name in enumerate(names, 1) if trim(name))
    if short := [i + 1 for i in kept if len(rows[i]) < width]:
        statement = "{n} had fewer cells than there are columns; the last were taken as missing."
        advice = "Check that no value has shifted in row {rows}."
        count = _count(len(short), "row")
        _warn(Note("short_rows", statement, advice, n=count, rows=_first_few(short)))
    return build_frame(names, body, options, point_is_usual=sep != ";")


def _has_whole_line(row: list[str], sep: str) -> bool:
    """Say whether a record's own lines each have a full set of cells, as rows of data do."""
    return all(line.count(sep) == len(row) - 1 for line in sep.join(row).split("\n"))


def _has_row_names(text: bytes, sep: str, names: list[str], body: list[list[str]]) -> bool:
    """Recognise R's ``write.table``, which gives its quoted row names no heading."""
    return (
        bool(body)
        and all(len(row) == len(names) + 1 for row in body)
        and any(row[-1] for row in body)
        and len({row[0] for row in body}) == len(body)
        and f'"{names[-1]}"\n"{body[0][0]}"{sep}'.encode() in text
    )
