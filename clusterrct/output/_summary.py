"""A fit's summary: the design in words, then the effects, then notes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from clusterrct._display import number
from clusterrct.inference._table import effects_table
from clusterrct.output import _csv, _html, _latex, _text
from clusterrct.output._grid import Grid, Panel, Role


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = []
    for name, (estimate, std_err, statistic, df, pvalue, low, high) in table.iterrows():
        shown_df = f"{df:.0f}" if df == np.round(df) or df >= 1000 else f"{df:.1f}"
        shown_t = f"{statistic:.0e}" if abs(statistic) >= 1e4 else f"{statistic:.2f}"
        figures = [number(estimate), number(std_err), shown_t, shown_df, f"{pvalue:.3f}"]
        rows.append([str(name), *figures, number(low), number(high)])
    return rows


def named_arms(table: pd.DataFrame) -> pd.DataFrame:
    """Put the treatment's name before each arm's label, unless that is made of 0/1 columns."""
    name = str(table.index.name)
    return table if name.startswith("(") else table.rename(lambda arm: f"{name} = {arm}")


class TrialSummary(Summary):
    """The design in words, the average effect, the covariates and notes."""

    def __init__(
        self, description: dict[str, Any], sections: Mapping[str, pd.DataFrame], alpha: float
    ) -> None:
        """``sections`` are effects tables under their headings; empty ones are left out."""
        super().__init__()
        self._title, self._facts = description["title"], description["facts"]
        self._folded = description["folded"]
        self._notes = [f"[{i}] {note}" for i, note in enumerate(description["notes"], 1)]
        self._bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        self._panels: list[Panel] = []
        self.tables = [SimpleTable([list(fact) for fact in self._facts], title=self._title)]
        first, *others = sections.items()
        remedies = [  # what the warnings point to, right under the estimate
            (f"With {name}", effects_table(figures, first[1].index, alpha))
            for name, figures in description.get("remedies", {}).items()
        ]
        for heading, table in [first, *remedies, *others]:
            self._add(heading, table)

    def _add(self, heading: str, table: pd.DataFrame, footnote: str | None = None) -> None:
        if len(table):
            letter = "z" if np.isinf(table["df"]).all() else "t"
            header = ["estimate", "std err", letter, "df", f"P>|{letter}|", *self._bounds]
            rows = [[heading, *header], *_cells(table)]
            roles: list[Role] = ["plain" if i else "header" for i in range(len(rows))]
            self._panels.append(Panel("", rows, roles=roles))
            self.tables.append(SimpleTable(rows[1:], headers=rows[0]))
        if footnote is not None and footnote not in self._folded:
            self._folded = [*self._folded, footnote]

    def _grid(self) -> Grid:
        notes = ["Notes:", *self._notes] if self._notes else []
        footnote = "\n".join([*notes, self.extra_txt or ""])
        facts, omitted = self._facts, self._folded
        return Grid(
            [], self._panels, footnote, self._title, "summary", facts=facts, omitted=omitted
        )

    def as_text(self) -> str:
        return _text.write(self._grid())

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        return _html.write(self._grid())

    def as_latex(self) -> str:
        return _latex.write(self._grid())

    def as_csv(self) -> str:
        grid = self._grid()
        return _csv.write([[grid.caption], *grid.facts, *grid.rows, *zip(grid.paragraphs)])
