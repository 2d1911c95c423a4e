"""The section on each arm's events and totals."""

from __future__ import annotations

from typing import Any

import pandas as pd

from clusterrct._display import places
from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render._layout import Section, number
from clusterrct.report.render._page import Page, both, groups


def events(page: Page) -> Section:
    """Count the events of 0/1 outcomes in one table, and those over person-time in another."""
    shares, rates = [], []
    for first, part in groups(page.tables["events"], ["domain", "outcome"]):
        if first.percent:
            shares.append(_shares(page, first, part))
        else:
            rates.append(_rates(page, first, part))
    note = (
        "Raw figures of those analysed, without weights or adjustment. They can differ from the "
        "means beside the impacts, and their gap is not the impact."
    )
    note += " The conditions fall in different periods." * page.changing
    grids = [
        Grid(["Arm", f"Events / {page.n.lower()}", "Raw percent"], shares, note),
        Grid(["Arm", page.n, "Events", "Person-time", "Raw rate"], rates, note),
    ]
    return Section("events", "Events", [grid for grid in grids if grid.panels])


def _shares(page: Page, first: Any, part: pd.DataFrame) -> Panel:
    decimals = page.decimals(page.about("impacts", first), first)
    rows = [
        [row.arm, both(row.events, row.n), number(row.rate, decimals, "%")]
        for row in part.itertuples()
    ]
    return Panel(page.name(first.domain, first.outcome), rows)


def _rates(page: Page, first: Any, part: pd.DataFrame) -> Panel:
    outcome = page.outcome_of[first.domain, first.outcome]
    decimals = {
        "n": 0,
        "events": 0 if (part["events"] % 1 == 0).all() else 1,
        "person_time": places(part["person_time"].min(), 4),
        "rate": places(part["rate"].max(), 3),
    }
    rows = [
        [row["arm"], *(number(row[name], own) for name, own in decimals.items())]
        for row in part.to_dict("records")
    ]
    time = f"person-time: {page.plan.label(outcome.exposure or outcome.column)}"
    time += f", up to {outcome.horizon:g}" if outcome.event else ""
    return Panel(page.name(first.domain, first.outcome), rows, time)
