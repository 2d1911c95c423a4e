"""Which columns of the data look like time, by their name or by their values."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.data._labels import Levels, identify_known, natural_order
from clusterrct.data._time import is_date, stage, time_order
from clusterrct.errors import DesignError

_ROUNDS = r"post|after|endline|follow_?up|round|wave|period|visit|phase|time_?point|occasion"
_SURELY_TIME = re.compile(
    rf"(\w*_)?({_ROUNDS}|event_name)(_?(id|num|no|number))?|(survey_?|calendar_?)?(year|month|week|quarter)",
    re.I,
)
# These often hold a score, a duration or a version, so the data must bear them out.
_MAYBE_TIME = re.compile(r"(\w*_)?(pre|baseline|survey|svy|time|date|day|step|term|season)|t", re.I)
SURELY, MAYBE = 2, 1
MOST_COLUMNS = 200  # that are looked at
_SOME = 200  # rows that are enough to clear most columns


class Table(NamedTuple):
    """The data, and which of their rows and columns are in use."""

    frame: pd.DataFrame
    rows: Array | None
    taken: frozenset[Hashable]  # the columns that have another role

    def names(self) -> list[Hashable]:
        unique = self.frame.columns.is_unique
        names = self.frame.columns if unique else self.frame.columns.drop_duplicates(keep=False)
        return [name for name in names.tolist() if name not in self.taken]

    def coded(
        self, name: Hashable, rows: Array, amounts: bool = False
    ) -> tuple[Array, Sequence[Hashable]]:
        """Code a column in some of the rows in use. Lists get one level; by default amounts too."""
        series, rows = self.frame[name], rows if self.rows is None else self.rows[rows]
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind not in "mM"
        values = series.to_numpy() if plain else series.array
        with suppress(TypeError, NotImplementedError):
            if amounts or series.dtype != float or not (np.modf(values[rows[:8]])[0] > 0).any():
                return pd.factorize(values[rows], use_na_sentinel=False)
        return np.zeros(len(rows), np.intp), [None]

    def periods(self, name: Hashable, most: int) -> Levels | None:
        """Code a column in its order of time, unless it has too many values or gaps to be time."""
        series, length = self.frame[name], len(self.frame)
        with suppress(DesignError, TypeError):
            if len(series.array[:: 1 + length // _SOME].unique()) > min(most, _SOME // 2):
                return None
            column = clean(series, str(name)).take(self.rows)
            levels = identify_known(column, "period")
            if not 1 < len(levels) <= most or column.known.mean() < 0.9:
                return None
            if any(isinstance(label, float) and label % 1 for label in levels.labels):
                return None
            order = list(range(len(levels))) if column.declared else time_order(levels.labels)
            order = order or list(natural_order(levels.labels))
            codes = np.append(np.argsort(order), -1)[levels.codes]
            return Levels(codes, [levels.labels[t] for t in order])
        return None


@lru_cache(maxsize=4096)
def named_like_time(name: Hashable) -> int:
    text = str(name).strip().replace(" ", "_")
    if _SURELY_TIME.fullmatch(text):
        return SURELY
    return MAYBE if _MAYBE_TIME.fullmatch(text) else 0


def labelled_like_time(labels: Sequence[Hashable]) -> bool:
    stages = {stage(label) for label in labels}
    return is_date(labels[0]) or (0 in stages and len(stages) > 1)
