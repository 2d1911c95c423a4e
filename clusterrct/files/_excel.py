"""Read one sheet of an Excel workbook."""

from __future__ import annotations

import io
import warnings
from typing import Any

import pandas as pd

from clusterrct.errors import DesignError, _first_few, _unknown
from clusterrct.files._layout import SAMPLE_ROWS, build_frame, data_rows, filled, find_header
from clusterrct.files._options import Options, require

Grid = list[list[object]]


def read_xlsx(raw: bytes, options: Options) -> pd.DataFrame:
    """Read a workbook of Excel 2007 or later."""
    book = _open(raw, data_only=True)
    grids = {
        sheet.title: [["" if cell is None else cell for cell in row] for row in sheet.values]
        for sheet in book.worksheets
    }
    hidden = {sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"}
    name = _choose_sheet(grids, hidden, options.sheet)
    if any("" in row for row in grids[name]):
        _check_formulas(book[name], _open(raw, data_only=False)[name])
    merged = [(r.min_row - 1, r.max_row, r.min_col - 1) for r in book[name].merged_cells.ranges]
    return _table(grids[name], merged, options)


def read_xls(raw: bytes, options: Options) -> pd.DataFrame:
    """Read a workbook of Excel 2003 or earlier."""
    xlrd = require("xlrd", ".xls files")
    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    grids = {s.name: [list(map(value, row)) for row in s.get_rows()] for s in book.sheets()}
    name = _choose_sheet(grids, {s.name for s in book.sheets() if s.visibility}, options.sheet)
    merged = [(top, end, left) for top, end, left, _ in book.sheet_by_name(name).merged_cells]
    return _table(grids[name], merged, options)


def _open(raw: bytes, data_only: bool) -> Any:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions that it would lose on saving.
        warnings.simplefilter("ignore", UserWarning)
        return load_workbook(io.BytesIO(raw), data_only=data_only)


def _choose_sheet(grids: dict[str, Grid], hidden: set[str], sheet: object) -> str:
    """Take the sheet asked for, else the only one that holds a table."""
    if sheet is not None:
        if str(sheet) not in grids:
            raise _unknown("sheet", sheet, grids)
        return str(sheet)
    shown = [name for name in grids if name not in hidden and any(map(filled, grids[name]))]
    tables = [
        name for name in shown if sum(len(filled(r)) > 1 for r in grids[name][:SAMPLE_ROWS]) > 1
    ]
    if len(candidates := tables or shown) > 1:
        raise DesignError(
            f"The workbook has tables on several sheets: {_first_few(candidates, 20)}. "
            "Name one in sheet=."
        )
    return next(iter(candidates or grids))


def _check_formulas(values: Any, formulas: Any) -> None:
    """Refuse formulas saved without their results, which would pass for missing values."""
    unsaved = [
        cell.coordinate
        for row in formulas.iter_rows()
        for cell in row
        if cell.data_type == "f"
        and (result := values[cell.coordinate]).value is None
        and result.data_type == "n"
    ]
    if unsaved:
        raise DesignError(
            f"The formulas in {_first_few(unsaved)} were saved without their results. "
            "Open the workbook in a spreadsheet program and save it again."
        )


def _table(grid: Grid, merged: list[tuple[int, int, int]], options: Options) -> pd.DataFrame:
    # An id merged down the rows of its cluster is stored in the top cell only.
    for top, end, left in merged:
        for row in grid[top + 1 : end]:
            if left < len(row):
                row[left] = grid[top][left]
    header, first = find_header(grid, options.header_row)
    body = [grid[i] for i in data_rows(grid, header, first)]
    return build_frame(grid[header], body, options, point_is_usual=True)
