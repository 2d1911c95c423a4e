"""Write rows as CSV, in which a spreadsheet finds no formula to run."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable

from clusterrct._display import as_spreadsheet_text


def write(rows: Iterable[Iterable[object]], newline: str = "\n") -> str:
    """Numbers keep all their digits, and None is an empty cell."""
    file = io.StringIO()
    csv.writer(file, lineterminator=newline).writerows(
        [as_spreadsheet_text(x) if isinstance(x, str) else x for x in row] for row in rows
    )
    return file.getvalue()
