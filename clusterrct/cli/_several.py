"""What ``clusterrct fit`` prints for several outcomes, or for tests across effects."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

import clusterrct as crt
from clusterrct._display import p_equals
from clusterrct.cli._effects import Asked, gather
from clusterrct.inference._parts import Given
from clusterrct.output import _csv
from clusterrct.output._table import Table


def tabulate(
    fits: Mapping[str, crt.ClusterResults], asked: Asked, adjust: str | None, joint: bool, seed: int
) -> tuple[Table, pd.DataFrame]:
    """Return a table with a column for each outcome, and all its effects as plain data."""
    found = {outcome: gather(fit, asked) for outcome, fit in fits.items()}
    effects = pd.concat({name: one.effects for name, one in found.items()}, names=["outcome"])
    effects = effects.reset_index("outcome").reset_index(drop=True)
    average: dict[str, Given] = dict(fits)
    if adjust is not None:
        adjusted = crt.adjust_pvalues(fits, adjust, seed=seed)
        pvalues = adjusted["pvalue_adjusted"]
        effects.loc[effects["effect"] == "difference", "pvalue_adjusted"] = pvalues.to_numpy()
        doubts = [note for note in adjusted.notes if note.code == "family_rejects_too_often"]
        for outcome, fit in fits.items():
            table = fit._effects().table(asked.alpha)._noting(doubts)
            average[outcome] = table.assign(pvalue_adjusted=pvalues[outcome].to_numpy())
    panels = {"Average effects": average}
    for outcome, one in found.items():
        for title, further in one.further.items():
            panels.setdefault(title, {})[outcome] = further
    shown = crt.impact_table(
        panels if len(panels) > 1 else average, alpha=asked.alpha, pvalues=True
    )
    if adjust is not None:
        shown.notes.append(f"The average effects' p-values are adjusted together ({adjust}).")
    if joint:
        test = crt.stack(fits).test()
        shown.notes.append(
            f"Joint test that all {test.df_num} average effects are zero: "
            f"F = {test.statistic:.2f}, {p_equals(test.pvalue)}."
        )
    return shown, effects


def written(table: Table, kind: str) -> str:
    if kind == "csv":
        grid = table._grid(str)
        cells = table.to_frame().reset_index().to_numpy().tolist()
        return _csv.write([*grid.headers, *cells, *zip(grid.paragraphs)])
    return (
        table.to_latex() if kind == "latex" else table.to_html() if kind == "html" else str(table)
    )
