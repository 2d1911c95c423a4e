"""What an effects table remembers of how it was made. None of it is the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.inference._contributions import Contributions
from clusterrct.inference._description import Description
from clusterrct.inference._units import Units


@dataclass(frozen=True)
class Subject:
    """What some effects are of. ``output/_subjects.py`` has the words for each ``kind``."""

    kind: str = "ate"
    values: Mapping[str, object] = field(default_factory=dict)  # variables, and where they stand
    facts: Mapping[str, float] = field(default_factory=dict)  # tests and the like, by heading
    adjustment: str | None = None  # behind the column pvalue_adjusted
    simultaneous: bool = False  # the intervals are


@dataclass(frozen=True, eq=False)
class Origin:
    """The fit's description; and, for joining other fits, the rows' contributions.

    ``shown`` has each row's estimate and standard error as the table first had them, and ``size``
    how often a 5% test of such a row is expected to reject a true ``null``.
    """

    shown: Array
    alpha: float
    subject: Subject
    description: Description | None
    contributions: Contributions | None = None
    units: Sequence[Units] = ()
    size: float = np.nan
    null: Array | float = 0.0

    def rows_of(self, table: pd.DataFrame) -> Array | None:
        """Find a table's rows among the first ones; None if its numbers have been changed."""
        if not {"estimate", "std_err"} <= set(table.columns):
            return None
        own = table[["estimate", "std_err"]].to_numpy(float, na_value=np.nan)
        if np.array_equal(own, self.shown, equal_nan=True):
            return np.arange(len(own))
        position = {str(row): i for i, row in enumerate(self.shown.tolist())}
        found = [position.get(str(row)) for row in own.tolist()]
        return None if None in found else np.array(found, np.intp)

    def __deepcopy__(self, memo: dict[int, object]) -> Origin:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the contributions, which tell of single clusters or rows."""
        return vars(replace(self, contributions=None, units=()))
