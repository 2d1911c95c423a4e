"""Find the table among the rows of a text file or a sheet: its header, its data and its end."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import filterfalse, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data.files._cells import TextColumn, decimal_mark, is_number, is_word, text_of, trim
from clusterrct.data.files._options import Options
from clusterrct.errors import DesignError, _count, _first_few, _warn
from clusterrct.notes import Note

Row = Sequence[Any]  # an empty cell is ""; the others are text, numbers, flags or dates

SAMPLE_ROWS = 300
# Words that stand in for a number, and so do not make a row a heading.
_NO_VALUE = {"none", "missing", "unknown", "absent", "refused", "?"}
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE
)


def filled(row: Row) -> list[Any]:
    """Return the cells that are not empty, trimmed."""
    return [cell for cell in map(trim, row) if cell != ""]


def find_header(rows: Sequence[Row], header_row: int | None) -> tuple[int, int]:
    """Return the positions of the column names and of the first row after the headings."""
    start = (header_row or 1) - 1
    sample = {
        i: [trim(cell) for cell in row]
        for i, row in enumerate(rows[start : start + SAMPLE_ROWS], start)
        if filled(row)
    }
    if header_row and start not in sample:
        raise DesignError(f"Row {header_row} is empty. header_row= counts every row, from 1.")
    if not sample:
        raise DesignError("The file holds no data.")
    size = {i: len(filled(row)) for i, row in sample.items()}
    usual = sorted(size.values())[len(size) * 3 // 4]
    wide = [i for i in sample if 2 * size[i] > usual or i + 1 == header_row]
    if not header_row:
        wide = [i for i in wide if not _is_comment(sample[i])] or wide
    later = zip_longest(*(sample[i] for i in wide[max(1, len(wide) // 2) :]), fillvalue="")
    numeric = [j for j, c in enumerate(later) if sum(map(is_number, c)) > sum(map(is_word, c))]

    def words(i: int) -> int:
        cells = (sample[i][j] for j in numeric if j < len(sample[i]))
        return sum(is_word(cell) and cell.lower() not in _NO_VALUE for cell in cells)

    def is_units(i: int) -> bool:
        return i in sample and 1 < words(i) == size[i] < size.get(i - 1, 0) and words(i - 1) > 0

    def after(i: int) -> int:
        if not is_units(i + 1):
            return i + 1
        _skip("units_row", "Skipped row {row} as a row of units: {cells}.", rows, [i + 1])
        return i + 2

    # Headings have words where the data have numbers; titles and "key, value" rows are short.
    headings = [wide[0]]
    for i in filterfalse(is_units, wide[1:]):
        short = size[headings[-1]] < size[i] and not header_row and words(i)
        if not (short or (words(i) > 1 and 2 * words(i) > len(numeric))):
            break
        headings.append(i)
    if header_row:
        if len(headings) > 1:
            text = "Skipped {count} of further headings below the column names, starting {cells}."
            _skip("further_headings", text, rows, headings[1:])
        return start, after(headings[-1])

    header = headings[-1]
    if numeric and not words(header):
        raise DesignError(
            f"Found no column names: row {header + 1} ({_first_few(filled(sample[header]))}) "
            "looks like data. Add a row of names, or give its number in header_row=."
        )
    above = header - 1
    if above in headings and size[above] >= size[header] - (sample[above][0] == ""):
        raise DesignError(
            f"Row {above + 1} ({_first_few(filled(sample[above]), 3)}) and row {header + 1} "
            f"({_first_few(filled(sample[header]), 3)}) could each be the column names. "
            f"Pass header_row={above + 1} or header_row={header + 1}."
        )
    return header, after(header)


def _skip(code: str, statement: str, rows: Sequence[Row], skipped: list[int]) -> None:
    count, cells = _count(len(skipped), "row"), _first_few(filled(rows[skipped[0]]), 3)
    _warn(Note(code, statement, count=count, row=skipped[0] + 1, cells=cells))


def _is_comment(row: Row) -> bool:
    # A lone "#" is the name of a column of row numbers.
    return bool(row) and isinstance(row[0], str) and row[0].startswith("# ")


def column_names(header: Row) -> list[str]:
    """Trim the names and put each on one line."""
    return [re.sub(r"\s*\n\s*", " ", text_of(trim(cell))) for cell in header]


def _is_total(row: Row) -> bool:
    """Say whether a row opens with a word such as "Total" and has no other text."""
    words = [cell for cell in filled(row) if is_word(cell)]
    return len(words) == 1 and bool(_TOTAL.fullmatch(words[0])) and filled(row)[0] == words[0]


def data_rows(
    rows: Sequence[Row], header: int, first: int, suspects: Iterable[int] | None = None
) -> tuple[Array, list[int]]:
    """Return the positions of the data, and of the notes and totals.

    Blank rows and repeated headers are in neither. Rows above the closing notes are taken for
    data unless they are among the ``suspects``; by default all are.
    """
    names = filled(rows[header])
    is_data = np.arange(len(rows)) >= first
    comments: list[int] = []
    for i in range(first, len(rows)) if suspects is None else suspects:
        row = rows[i]
        lead = next((cell for cell in map(trim, row) if cell != ""), None)
        if lead is None or (lead == names[0] and filled(row) == names):
            is_data[i] = False
        elif _is_comment(row) and 2 * len(filled(row)) <= len(names):
            is_data[i] = False
            comments.append(i)

    kept = np.flatnonzero(is_data)
    end = len(kept)
    while end > 1 and _is_note(rows, kept, end - 1, len(names)):
        end -= 1
    return kept[:end], sorted(comments + kept[end:].tolist())


def warn_of_notes(rows: Sequence[Row], notes: list[int]) -> None:
    if notes:
        text = "Skipped {count} of notes or totals, the first being row {row:,}: {cells}."
        _skip("notes_in_file", text, rows, notes)


def _is_note(rows: Sequence[Row], kept: Array, last: int, width: int) -> bool:
    """Say whether the last row left is a note or a total rather than a sparse observation."""
    row = rows[kept[last]]
    cells = filled(row)
    if not cells or not is_word(cells[0]):
        return False
    j = [trim(cell) for cell in row].index(cells[0])
    above = [trim(rows[i][j]) for i in kept[max(0, last - SAMPLE_ROWS) : last] if j < len(rows[i])]
    if cells[0] in above:
        return False
    if _is_total(row):
        return True
    prose = bool(re.search(r"\s.*\s|:|^[#*(`]", cells[0]))
    out_of_place = 2 * sum(map(is_number, above)) > len(above)
    recent = kept[max(0, last - 20) : last + 1]
    set_apart = bool(recent[-1] - recent[0] >= len(recent))
    if len(cells) == 1:
        return width > 1 and (prose or out_of_place or set_apart)
    # A comma in a note spreads it over several cells.
    sparse = 2 * len(cells) <= width or not any(map(is_number, cells))
    return sparse and prose + out_of_place + set_apart >= 2


def build_frame(
    header: Row, body: Sequence[Row], options: Options, *, point_is_usual: bool
) -> pd.DataFrame:
    """Turn the names and the rows of data into typed columns."""
    if not body:
        raise DesignError("The file has column names but no rows of data.")
    names = column_names(header)
    by_column = zip_longest(names, zip_longest(*body, fillvalue=""))
    cells = _unique_names([(name or "", col or ("",) * len(body)) for name, col in by_column])
    options.check_columns(list(cells))
    columns = [
        TextColumn(name, np.array(col, dtype=object), options) for name, col in cells.items()
    ]
    mark = options.decimal or decimal_mark(columns, point_is_usual)
    return pd.DataFrame({column.name: column.values(mark) for column in columns})


def _unique_names(columns: list[tuple[str, Row]]) -> dict[str, Row]:
    """Name unnamed columns; drop empty ones and exact copies; number those that share a name."""
    kept: list[tuple[str, Row]] = []
    for position, (name, cells) in enumerate(columns, 1):
        if (name or filled(cells)) and (name, cells) not in kept:
            kept.append((name or f"column_{position}", cells))
    names = distinct_names([name for name, _ in kept])
    return {name: cells for name, (_, cells) in zip(names, kept, strict=True)}


def distinct_names(names: list[str]) -> list[str]:
    """Number the columns that share a name."""
    count = Counter(names)
    distinct: list[str] = []
    for name in names:
        # No copy keeps the bare name, so that a formula cannot take the wrong one unnoticed.
        new, number = name, 0
        while count[name] > 1 and (new in count or new in distinct):
            number += 1
            new = f"{name}_{number}"
        distinct.append(new)
    if renamed := [name for name in distinct if name not in count]:
        text = "Different columns share a name, and were renamed {names}."
        _warn(Note("renamed_columns", text, names=_first_few(renamed)))
    return distinct
