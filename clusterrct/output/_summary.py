"""Private: lay out a summary as text, HTML, LaTeX or CSV."""

from __future__ import annotations

import csv
import io
import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from clusterrct._display import WIDTH, as_spreadsheet_text, number
from clusterrct.inference._tests import effects_table

_WIDTHS = (10, 10, 8, 8, 7, 10, 10)
_LABEL = 13
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
}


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
        self._sections: list[list[list[str]]] = []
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
            self._sections.append(rows)
            self.tables.append(SimpleTable(rows[1:], headers=rows[0]))
        if footnote is not None and footnote not in self._folded:
            self._folded = [*self._folded, footnote]

    def _closing(self) -> list[str]:
        extra = self.extra_txt.splitlines() if self.extra_txt else []
        return (["Notes:", *self._notes] if self._notes else []) + extra

    def as_text(self) -> str:
        lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(self._title, WIDTH)]
        lines.append("=" * WIDTH)
        for label, text in self._facts:
            lines += textwrap.wrap(
                text, WIDTH, initial_indent=label.ljust(_LABEL), subsequent_indent=" " * _LABEL
            )
        for rows in self._sections:
            lines.append("-" * WIDTH)
            for name, *figures in rows:
                right = "".join(
                    cell.rjust(width) for cell, width in zip(figures, _WIDTHS, strict=True)
                ).lstrip()
                if len(name) + len(right) >= WIDTH:  # a long name gets its own line
                    lines += textwrap.wrap(name, WIDTH)
                    name = ""
                lines.append(name + right.rjust(WIDTH - len(name)))
        lines += ["-" * WIDTH] * bool(self._folded)
        lines += [line for text in self._folded for line in textwrap.wrap(text, WIDTH)]
        lines.append("=" * WIDTH)
        for note in self._closing():
            lines += textwrap.wrap(note, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        def row(cells: list[str], tag: str, align: str) -> str:
            rest = "".join(
                f'<{tag} style="text-align:{align}">{escape(c)}</{tag}>' for c in cells[1:]
            )
            return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{rest}</tr>'

        facts = [row(list(fact), "td", "left") for fact in self._facts]
        figures = [
            row(cells, "td" if i else "th", "right")
            for rows in self._sections
            for i, cells in enumerate(rows)
        ]
        return "\n".join(
            [
                f'<table class="simpletable"><caption>{escape(self._title)}</caption>',
                *facts,
                "</table>",
            ]
            + ['<table class="simpletable">', *figures, "</table>"]
            + [f"<p>{escape(text)}</p>" for text in self._folded + self._closing()]
        )

    def as_latex(self) -> str:
        def text(value: str) -> str:
            return "".join(_LATEX.get(character, character) for character in value)

        def table(columns: str, sections: list[Any]) -> list[str]:
            lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
            for rows in sections:
                lines += [" & ".join(map(text, cells)) + r" \\" for cells in rows] + [r"\hline"]
            return [*lines, r"\end{tabular}", ""]

        lines = [r"\begin{center}", rf"\textbf{{{text(self._title)}}}", ""]
        lines += table(r"lp{0.75\linewidth}", [self._facts]) + table("l" + "r" * 7, self._sections)
        notes = [text(note) + "\n" for note in self._folded + self._closing()]
        return "\n".join([*lines, r"\end{center}", *notes])

    def as_csv(self) -> str:
        rows = [[self._title], *self._facts, *(cells for rows in self._sections for cells in rows)]
        rows += [[note] for note in self._folded + self._closing()]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(
            map(as_spreadsheet_text, row) for row in rows
        )
        return buffer.getvalue()
