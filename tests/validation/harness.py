"""What a simulation study reports, and how it is printed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Cell:
    """One figure of a table: ours, and the paper's or the nominal one if there is any."""

    row: str
    column: str
    ours: float
    error: float  # our Monte Carlo standard error
    target: float | None = None
    target_error: float = 0.0  # the paper's own Monte Carlo error, and its rounding
    digits: int = 1

    @property
    def distance(self):
        """How many Monte Carlo errors, ours and the paper's combined, lie between the two."""
        if self.target is None:
            return 0.0
        return abs(self.ours - self.target) / max(math.hypot(self.error, self.target_error), 1e-12)

    def __str__(self):
        text = f"{self.ours:.{self.digits}f} ±{self.error:.{self.digits}f}"
        if self.target is not None:
            text += f" ({self.target:.{self.digits}f})"
        return f"**{text}**" if self.distance > 3 else text


@dataclass(frozen=True)
class Study:
    """A table to rerun.

    ``jobs(scale)`` returns picklable calls without arguments, each seeded on its own and
    returning a list of cells. ``scale`` multiplies the number of replications.
    """

    name: str
    title: str
    method: str  # Markdown: what is simulated, the call, the replications, what a cell shows
    jobs: Callable[[float], Sequence[Callable[[], list[Cell]]]]
    remarks: str = ""  # Markdown: what the table shows, and why any cell is far from its target
    # A study too large to list turns all its jobs' results into Markdown, and may draw them.
    table: Callable[[list], str] | None = None
    picture: Callable[[list, Path], None] | None = None


def percent(row, column, hits, target=None, target_reps=None):
    """Make a cell from one True or False for each independent replication; targets in percent."""
    rate, reps = float(np.mean(hits)), len(hits)
    floor = max(min(rate, 1 - rate), 1 / reps)  # a rate of 0 or 1 still has an error
    theirs = 0.0 if target_reps is None else math.sqrt(target * (100 - target) / target_reps)
    return Cell(
        row, column, 100 * rate, 100 * math.sqrt(floor * (1 - floor) / reps), target, theirs
    )


def markdown(study, cells):
    if study.table is not None:
        parts = [f"### {study.title}", study.method, study.table(cells), study.remarks]
        return "\n\n".join(part.strip() for part in parts).strip()
    rows = list(dict.fromkeys(cell.row for cell in cells))
    columns = list(dict.fromkeys(cell.column for cell in cells))
    text = {(cell.row, cell.column): str(cell) for cell in cells}
    table = [["", *columns], ["---"] * (len(columns) + 1)]
    table += [[row, *(text.get((row, column), "") for column in columns)] for row in rows]
    parts = [f"### {study.title}", study.method.strip()]
    parts.append("\n".join(f"| {' | '.join(line)} |" for line in table))
    if compared := [cell for cell in cells if cell.target is not None]:
        far = sum(cell.distance > 3 for cell in compared)
        parts.append(f"Cells more than three errors from their target: {far} of {len(compared)}.")
    return "\n\n".join([*parts, study.remarks.strip()]).strip()
