"""A table for a paper."""

from __future__ import annotations

import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import pandas as pd

from clusterrct.errors import DesignError
from clusterrct.output import _html, _latex, _text, _word
from clusterrct.output._grid import Grid, Panel, Role, printable

if TYPE_CHECKING:
    from docx.document import Document

File = str | os.PathLike[str]
# The letters that fit across, in type of at least 7 points. HTML scrolls instead.
_PAGE, _SIDEWAYS, _SCREEN = 125, 150, 140


class Row(NamedTuple):
    """A label and its cells, whose lines are split by newlines. Rules part the ``section``s."""

    section: str
    label: str
    cells: Sequence[str]
    detail: bool = False  # says more about the row above
    panel: str = ""  # the heading of its section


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
        self._rows = [
            row._replace(label=_clean(row.label), panel=_clean(row.panel)) for row in rows
        ]
        self.numbers, self.title, self.notes = numbers, title, notes

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as they are shown, as text. `numbers` has them as numbers."""
        cells = [[cell.replace("\n", " ") for cell in row.cells] for row in self._rows]
        labels, above = [], ""
        for row in self._rows:
            above = above if row.detail else row.label
            label = f"{above}: {row.label}" if row.detail else row.label
            labels.append(f"{row.panel}: {label}" if row.panel else label)
        columns = pd.MultiIndex.from_tuples(self._headings)
        return pd.DataFrame(
            cells, labels, columns if columns.nlevels > 1 else columns.get_level_values(0)
        )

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
        table = "\n".join(_latex.write(part, label) for part in self._grid(str).split(_PAGE))
        return _written(_latex.whole(table, standalone), path)

    def to_html(self, path: File | None = None) -> str:
        """Return HTML with its own styles, and write it to ``path`` if that is given."""
        html = _html.write(self._grid(_with_minus))
        return _written(html.encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_docx(self, path: File | IO[bytes] | None = None) -> Document:
        """Return a Word document of python-docx, and save it to ``path`` if that is given."""
        document = _word.write(*self._grid(_with_minus).split(_SIDEWAYS))
        if path is not None:
            document.save(os.fspath(path) if isinstance(path, os.PathLike) else path)
        return document

    def __repr__(self) -> str:
        return "\n\n".join(map(_text.write, self._grid(str).split(_SCREEN)))

    def _repr_html_(self) -> str:
        return self.to_html()

    def _grid(self, typeset: Callable[[str], str]) -> Grid:
        """Make a panel of each section, with the title and the notes as they now stand."""
        panels = []
        for _, section in itertools.groupby(self._rows, lambda row: row.section):
            rows = list(section)
            roles: list[Role] = ["detail" if row.detail else "plain" for row in rows]
            cells = [[row.label, *map(typeset, row.cells)] for row in rows]
            panels.append(Panel(rows[0].panel, cells, roles=roles))
        *above, header = (["", *level] for level in zip(*self._headings, strict=True))
        footnote, title = _clean(" ".join(self.notes)), _clean(self.title or "")
        return Grid(header, panels, footnote, title, "paper", above=above)


def _clean(text: object) -> str:
    """Put text on one line."""
    return " ".join(printable(unicodedata.normalize("NFC", str(text))).split())


def _with_minus(cell: str) -> str:
    return re.sub(r"-(?=\d)", "−", cell)


def _written(text: str, path: File | None) -> str:
    if path is not None:
        Path(path).write_text(text, "utf-8")
    return text
