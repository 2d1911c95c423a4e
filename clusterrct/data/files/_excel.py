"""Read one sheet of an Excel workbook.

python-calamine reads the cells. What it does not tell, such as whether a formula was ever
computed, is looked up in the sheet's own XML.
"""

from __future__ import annotations

import datetime
import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple
from xml.etree import ElementTree

import pandas as pd

from clusterrct.data.files._layout import (
    SAMPLE_ROWS,
    build_frame,
    data_rows,
    filled,
    find_header,
    warn_of_notes,
)
from clusterrct.data.files._options import Options
from clusterrct.errors import DesignError, _first_few, _unknown
from clusterrct.numerics import _limits

Grid = list[list[object]]

SHEET_CELLS = 50_000_000
_MIDNIGHT = datetime.time()


def read_excel(raw: bytes, options: Options) -> pd.DataFrame:
    """Read an .xlsx or .xls workbook."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    parts = _Parts(raw) if raw.startswith(b"PK") else None
    sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]

    @cache
    def load(name: str) -> tuple[Grid, list]:
        if parts:
            parts.check_size(name)
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
        grid = [[] if row.count("") == len(row) else list(map(_cell, row)) for row in rows]
        return grid, sheet.merged_cell_ranges or []

    if options.sheet is None:
        shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        name = _only_table({name: load(name)[0] for name in shown}) or sheets[0].name
    elif (name := str(options.sheet)) not in [sheet.name for sheet in sheets]:
        raise _unknown("sheet", options.sheet, [sheet.name for sheet in sheets])
    grid, merged = load(name)
    if parts:
        parts.complete(name, grid)
    # An id merged down the rows of its cluster is stored in the top cell only.
    for (top, left), (bottom, _) in merged:
        if top < len(grid) and left < len(grid[top]):
            for row in range(top + 1, min(bottom + 1, len(grid))):
                _put(grid, row, left, grid[top][left])
    header, first = find_header(grid, options.header_row)
    kept, notes = data_rows(grid, header, first)
    warn_of_notes(grid, notes)
    return build_frame(grid[header], [grid[i] for i in kept], options, point_is_usual=True)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, str):
        return value.replace("\r\n", "\n").replace("\r", "\n")
    return datetime.datetime.combine(value, _MIDNIGHT) if type(value) is datetime.date else value


def _put(grid: Grid, row: int, column: int, value: object) -> None:
    grid.extend([] for _ in range(row + 1 - len(grid)))
    grid[row] += [""] * (column + 1 - len(grid[row]))
    grid[row][column] = value


def _only_table(grids: dict[str, Grid]) -> str | None:
    """Name the only sheet that holds a table, or else the only one that holds anything."""
    used = [name for name, grid in grids.items() if any(map(filled, grid))]
    tables = [
        name for name in used if sum(len(filled(r)) > 1 for r in grids[name][:SAMPLE_ROWS]) > 1
    ]
    if len(candidates := tables or used) > 1:
        raise DesignError(
            f"The workbook has tables on several sheets: {_first_few(candidates, 20)}. "
            "Name one in sheet=."
        )
    return next(iter(candidates), None)


class _XmlCell(NamedTuple):
    """A cell as the XML has it. Rows and columns count from 0."""

    name: str
    row: int
    column: int
    kind: str
    value: str | None
    is_formula: bool


class _Parts:
    """The XML inside an .xlsx file."""

    def __init__(self, raw: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(raw))
        book = ElementTree.fromstring(self.archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(self.archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        self.paths = {
            sheet.get("name"): posixpath.normpath(targets[link]).lstrip("/")
            for sheet in book.iterfind(".//{*}sheet")
            for key, link in sheet.items()
            if key.endswith("}id")
        }
        # Programs that cannot compute formulas leave it to whoever opens the workbook.
        self.left_to_reader = any(
            rule.get("fullCalcOnLoad") in ("1", "true") or rule.get("calcOnSave") in ("0", "false")
            for rule in book.iterfind("{*}calcPr")
        )

    def check_size(self, sheet: str) -> None:
        """Refuse a stray value so far out that the rectangle up to it would fill the memory."""
        xml = self.archive.read(self.paths[sheet])
        cells = re.findall(rb' r="([A-Z]+)(\d+)"[^>/]*>\s*<(?!/)', xml)
        height = max(map(int, {row for _, row in cells}), default=0)
        width = max((_column_number(c.decode()) for c in {c for c, _ in cells}), default=0)
        _limits.require(
            height * width,
            SHEET_CELLS,
            f"The sheet {sheet!r} has values as far as row {height:,} and column {width:,}, "
            "which spans {} cells",
            "Clear the cells outside the table, or save the table as CSV.",
        )

    def complete(self, sheet: str, grid: Grid) -> None:
        """Refuse formulas without results, and put back the values that calamine loses."""
        xml = self.archive.read(self.paths[sheet])
        # A formula, an error, a long integer; or a negative date, which is read as midnight.
        odd = re.search(rb'[<:]f[ >]| t="e"|v>-?\d{16,}<', xml)
        if not odd and not any(_MIDNIGHT in row for row in grid):
            return
        formulas = defaultdict(list)
        for cell in _xml_cells(xml):
            value = cell.value or ""
            if cell.is_formula:
                formulas[cell.column].append(cell)
            if cell.kind == "e":
                _put(grid, cell.row, cell.column, "#N/A")
            elif cell.kind == "n" and re.fullmatch(r"-?\d{16,18}", value):
                _put(grid, cell.row, cell.column, int(value))
            elif cell.kind == "n" and value.startswith("-"):
                _put(grid, cell.row, cell.column, _cell(float(value)))
        unsaved = []
        for cells in formulas.values():
            if self.left_to_reader and all(cell.value in ("0", "", None) for cell in cells):
                unsaved += cells  # XlsxWriter stores 0 in place of each result
            else:
                unsaved += [c for c in cells if c.value is None or not (c.value or c.kind == "str")]
        if unsaved:
            raise DesignError(
                f"The formulas in {_first_few([cell.name for cell in unsaved])} were saved without "
                "their results. Open the workbook in a spreadsheet program, have it recalculate, "
                "and save it again."
            )


def _column_number(letters: str) -> int:
    return reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters, 0)


def _xml_cells(xml: bytes) -> Iterator[_XmlCell]:
    """Yield a sheet's cells. One that does not say where it is follows the one before."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        space = element.tag.removesuffix("row")
        row, column = int(element.get("r", row + 1)), 0
        for cell in element.iterfind(space + "c"):
            name = cell.get("r", "")
            column = _column_number(name.rstrip("0123456789")) or column + 1
            value, is_formula = cell.findtext(space + "v"), cell.find(space + "f") is not None
            name = name or f"R{row}C{column}"
            yield _XmlCell(name, row - 1, column - 1, cell.get("t", "n"), value, is_formula)
        element.clear()
