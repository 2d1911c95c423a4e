"""Effects tables, which keep the warnings on their numbers."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from clusterrct._display import WIDTH
from clusterrct._typing import Array
from clusterrct.inference._origin import Origin
from clusterrct.notes import Note
from clusterrct.numerics._distributions import critical_value, ratio, two_sided

COLUMNS = pd.Index(["estimate", "std_err", "statistic", "df", "pvalue", "conf_low", "conf_high"])
ON_LOG_SCALE = "A ratio's standard error and test are those of its logarithm."
_LOGGED = COLUMNS.isin(["estimate", "conf_low", "conf_high"])


class EffectsTable(pd.DataFrame):
    """A DataFrame whose ``notes`` print under it, and follow it through slicing and ``concat``.

    Its `Origin` follows it through slicing. Users' pickles name this class, so it stays here.
    """

    _metadata: ClassVar[list[str]] = ["notes", "_origin"]  # type: ignore[misc]
    notes: Sequence[Note] = ()
    _origin: Origin | None = None

    @property
    def _constructor(self) -> type[EffectsTable]:
        return EffectsTable

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> EffectsTable:
        super().__finalize__(other, method, **kwargs)  # type: ignore[misc]
        if method in ("concat", "merge"):
            given = vars(other)  # each version of pandas names the tables in its own way
            parts = given.get("input_objs") or given.get("objs") or [other.left, other.right]
            self._noting(n for part in parts if isinstance(part, EffectsTable) for n in part.notes)
            origins = {getattr(part, "_origin", None) for part in parts}
            self._origin = origins.pop() if len(origins) == 1 else None
        return self

    def _noting(self, notes: Iterable[Note]) -> Self:
        self.notes = list(dict.fromkeys([*self.notes, *notes]))
        return self

    def _paragraphs(self) -> Sequence[str]:
        return self.notes

    def __repr__(self) -> str:
        lines = (textwrap.fill(text, WIDTH) for text in self._paragraphs())
        return "\n".join([self._as("text"), *lines])

    def _repr_html_(self) -> str | None:
        table = self._as("html")
        return table and table + "".join(f"<p>{escape(text)}</p>" for text in self._paragraphs())

    def _as(self, kind: str) -> str:
        return super().__repr__() if kind == "text" else super()._repr_html_()  # type: ignore[misc]


def effects_table(
    figures: Iterable[Array],
    index: pd.Index,
    alpha: float = 0.05,
    logs: bool = False,
    null: Array | float = 0.0,
) -> EffectsTable:
    """Tabulate estimates, standard errors and df; ``logs`` become ratios, but for the error."""
    estimate, std_err, df = figures
    statistic, margin = ratio(estimate - null, std_err), critical_value(df, alpha) * std_err
    columns = [estimate, std_err, statistic, df, two_sided(statistic, df)]
    values = np.column_stack([*columns, estimate - margin, estimate + margin])
    if logs:
        with np.errstate(over="ignore"):
            np.exp(values, out=values, where=_LOGGED)
    return EffectsTable(values, index=index.copy(), columns=COLUMNS.copy())
