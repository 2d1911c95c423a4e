"""A finished table, and its formats. maketables lays out LaTeX, HTML and Word."""

from __future__ import annotations

import itertools
import os
import re
import textwrap
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple, cast

import pandas as pd

from clusterrct._display import WIDTH
from clusterrct.errors import DesignError
from clusterrct.output import _latex

if TYPE_CHECKING:
    from docx.document import Document
    from maketables import MTable

File = str | os.PathLike[str]

_STUB, _HEADING = 36, 16  # characters, past which a label is wrapped
_INDENT = "\u00a0" * 3
_UPRIGHT, _SIDEWAYS = 468, 648  # the width of Word's text, in points
_CHARACTER = 0.56  # in ems, with room for a wider font than Times


class Row(NamedTuple):
    """A label and its cells, whose lines are split by newlines. Rules part the ``section``s."""

    section: str
    label: str
    cells: Sequence[str]
    detail: bool = False  # says more about the row above


class Table:
    """A table for a paper; returned by `impact_table` and `balance_table`.

    It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    numbers : DataFrame
        The figures behind the cells, not rounded.
    title : str or None
    notes : list of str
        The sentences of the footnote. You may change these, and the title.
    """

    def __init__(
        self,
        headings: Sequence[tuple[str, ...]],
        rows: Sequence[Row],
        numbers: pd.DataFrame,
        title: str | None,
        notes: list[str],
    ) -> None:
        self._headings = [tuple(map(_clean, heading)) for heading in headings]
        self._rows = [row._replace(label=_clean(row.label)) for row in rows]
        self.numbers, self.title, self.notes = numbers, title, notes

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as they are shown, as text. `numbers` has them as numbers."""
        cells = [[cell.replace("\n", " ") for cell in row.cells] for row in self._rows]
        labels, above = [], ""
        for row in self._rows:
            above = above if row.detail else row.label
            labels.append(f"{above}: {row.label}" if row.detail else row.label)
        return pd.DataFrame(cells, labels, _index(self._headings))

    def to_latex(
        self, path: File | None = None, *, label: str | None = None, standalone: bool = False
    ) -> str:
        """Return LaTeX, which needs the packages booktabs and graphicx.

        Parameters
        ----------
        path : path, optional
            A file to write it to as well.
        label : str, optional
            The key for ``\\ref``. With this or a title, the table is a float.
        standalone : bool
            Give a whole document.
        """
        if label is not None and not re.fullmatch(r"[\w:./-]+", str(label), re.ASCII):
            raise DesignError(f"label= is a key for \\ref, such as 'tab:main', not {label!r}.")
        gap = "12pt" if sum(self._widths(_STUB, 0)) < 70 else "6pt"
        style = {"tab_width": None, "tabcolsep": gap, "data_addlinespace": "0.2ex"}
        made = self._made(_latex.text, _latex.figures, _STUB, _HEADING)
        tabular = str(made.make("tex", tex_style=style | {"first_row_addlinespace": "0.2ex"}))
        table = _latex.framed(tabular, self._footnote(), _clean(self.title or ""), label)
        whole = _latex.document(table) if standalone else f"% Needs {_latex.PACKAGES}\n{table}"
        return _written(whole + "\n", path)

    def to_html(self, path: File | None = None) -> str:
        """Return HTML with its own styles, and write it to ``path`` if that is given."""
        style = {"table_font_size_all": "15px", "source_notes_font_size": "12px"}
        style |= {"data_row_padding_horizontal": "10px", "column_labels_padding_horizontal": "10px"}
        html = str(self._made(str, _with_minus, 0, _HEADING).make("html", gt_style=style))
        # The id that scopes the styles is random; the same table should give the same file.
        if found := re.search(r'<div id="(\w+)"', html):
            name = f"table{zlib.crc32(repr(self).encode()):x}"
            html = html.replace(found[1], name).replace("</style>", _styles(name) + "</style>", 1)
        return _written(html.encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_docx(self, path: File | IO[bytes] | None = None) -> Document:
        """Return a Word document of python-docx, and save it to ``path`` if that is given."""
        from docx.enum.section import WD_ORIENTATION
        from docx.shared import Inches, Pt

        widths = [width + 2 for width in self._widths(_STUB - 8, 0)]
        room = _UPRIGHT if 8 * _CHARACTER * sum(widths) <= _UPRIGHT else _SIDEWAYS
        size = int(min(10, max(6, room / _CHARACTER / sum(widths))))
        style = {"font_size_pt": size, "notes_font_size_pt": min(size, 9), "notes_align": "left"}
        margins = {"left": 20, "right": 20, "top": 30, "bottom": 30}
        made = self._made(str, _with_minus, 0, 0)
        document = cast(
            "Document", made.make("docx", docx_style=style | {"cell_margins_dxa": margins})
        )
        document.styles["Normal"].font.size = Pt(size)  # empty cells set a row's height too
        page, table = document.sections[0], document.tables[0]
        page.left_margin = page.right_margin = Inches(1)
        if room == _SIDEWAYS:
            page.page_width, page.page_height = page.page_height, page.page_width
            page.orientation = WD_ORIENTATION.LANDSCAPE
        table.autofit = False
        for column, width in zip(table.columns, widths, strict=True):
            column.width = Pt(room * width / sum(widths))
        for row in table.rows:  # Word reads the cells' widths, and LibreOffice the columns'
            for cell, column in zip(row.cells, table.columns, strict=True):
                if cell.grid_span == 1:
                    cell.width = column.width
        if path is not None:
            document.save(os.fspath(path) if isinstance(path, os.PathLike) else path)
        return document

    def __repr__(self) -> str:
        widths = self._widths(_STUB, _HEADING)
        total = sum(widths) + 2 * (len(widths) - 1)

        def lines(label: str, cells: Sequence[str]) -> list[str]:
            columns = [text.split("\n") for text in (label, *cells)]
            return [
                "  ".join([first.ljust(widths[0]), *map(str.center, rest, widths[1:])]).rstrip()
                for first, *rest in itertools.zip_longest(*columns, fillvalue="")
            ]

        out = [*textwrap.wrap(_clean(self.title or ""), max(total, WIDTH)), "=" * total]
        for level in zip(*self._headings, strict=True):
            out += lines("", [_wrapped(heading, _HEADING) for heading in level])
        for _, rows in itertools.groupby(self._rows, lambda row: row.section):
            out.append("-" * total)
            out += [line for row in rows for line in lines(_stub(row, _STUB), row.cells)]
        out += ["=" * total, *textwrap.wrap(self._footnote(), max(total, 60))]
        return "\n".join(out).replace("\u00a0", " ")

    def _repr_html_(self) -> str:
        return self.to_html()

    def _footnote(self) -> str:
        return _clean(" ".join(self.notes))

    def _widths(self, stub: int, heading: int) -> list[int]:
        """Count the characters in each column's longest line; with ``heading`` 0, its word."""
        columns = [[_stub(row, stub) for row in self._rows]]
        for i, levels in enumerate(self._headings):
            above = [_wrapped(x, heading) for x in levels] if heading else " ".join(levels).split()
            columns.append([*above, *(row.cells[i] for row in self._rows)])
        return [max(map(len, "\n".join(column).split("\n"))) for column in columns]

    def _made(
        self, text: Callable[[str], str], figures: Callable[[str], str], stub: int, heading: int
    ) -> MTable:
        """Hand the cells to maketables, which escapes for HTML and Word but not for LaTeX.

        Labels and headings are wrapped at ``stub`` and ``heading`` characters, unless these are 0.
        """
        from maketables import MTable

        spans = Counter(levels[0] for levels in self._headings if len(levels) > 1)
        headings = [
            tuple(text(_wrapped(x, heading * spans.get(x, 1))) for x in levels)
            for levels in self._headings
        ]
        stubs = [(row.section, text(_stub(row, stub))) for row in self._rows]
        cells = [list(map(figures, row.cells)) for row in self._rows]
        frame = pd.DataFrame(cells, pd.MultiIndex.from_tuples(stubs), _index(_apart(headings)))
        title = text(_clean(self.title)) if self.title else None
        return MTable(frame, text(self._footnote()), title, rgroup_sep="t", rgroup_display=False)


def _clean(text: object) -> str:
    """Put text on one line, without the control characters that XML and TeX reject."""
    whole = unicodedata.normalize("NFC", str(text))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", whole).split())


def _wrapped(text: str, width: int) -> str:
    """Break text between words, unless ``width`` is 0; long text gets longer lines."""
    width = max(width, len(text) // 3) if width else len(text) + 1
    return "\n".join(textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False))


def _stub(row: Row, width: int) -> str:
    return _INDENT * row.detail + _wrapped(row.label, width)


def _with_minus(cell: str) -> str:
    return re.sub(r"-(?=\d)", "−", cell)


def _index(headings: Sequence[tuple[str, ...]]) -> pd.Index:
    index = pd.MultiIndex.from_tuples(headings)
    return index if index.nlevels > 1 else index.get_level_values(0)


def _apart(headings: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Pad repeated headings, which maketables would gather; neighbours may share an upper one."""
    levels = []
    for depth, level in enumerate(zip(*headings, strict=True), 1):
        padded: list[str] = []
        for i, heading in enumerate(level):
            if i and heading == level[i - 1] and depth < len(headings[0]):
                padded.append(padded[-1])
            else:
                padded.append(heading + " " * level[:i].count(heading))
        levels.append(padded)
    return list(zip(*levels, strict=True))


def _styles(name: str) -> str:
    return (
        f"#{name} .gt_table {{min-width: 30em;}}\n"
        f"#{name} .gt_col_heading, #{name} .gt_column_spanner {{white-space: nowrap;}}\n"
        f"#{name} .gt_column_spanner {{box-sizing: border-box; padding-inline: 6px;}}\n"
        f"#{name} td.gt_row {{white-space: nowrap; vertical-align: top;}}\n"
        f"#{name} th.gt_stub {{text-align: left; vertical-align: top; min-width: 12em;}}\n"
        f"#{name} .gt_sourcenote {{max-width: 0; text-align: left;}}\n"
    )


def _written(text: str, path: File | None) -> str:
    if path is not None:
        Path(path).write_text(text, "utf-8")
    return text
