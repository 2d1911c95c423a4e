"""The sections on spillovers, quantiles, win probabilities and survival."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from clusterrct.estimands._wins import NO_EFFECT
from clusterrct.output._grid import Grid, Panel
from clusterrct.output._subjects import EFFECT_NAMES, KINDS
from clusterrct.report.render._effect_sections import by_outcome, footnote
from clusterrct.report.render._layout import Section
from clusterrct.report.render._page import Page, arms_cells, groups


def _panels(
    page: Page, name: str, by_arm: bool, cells: Callable[[Any, int], list[str]]
) -> list[Panel]:
    """Give each outcome, or each of its arms, a panel with these cells for each row."""
    found = []
    for first, part in groups(page.tables[name], ["domain", "outcome", *["arm"] * by_arm]):
        rows = [cells(row, page.decimals(part, row)) for row in part.itertuples()]
        heading = page.heading(first, arm=by_arm, unit=name != "survival")
        found.append(Panel(heading, rows, notes=list(part["caveats"])))
    return found


def spillovers(page: Page) -> Section:
    def cells(row: Any, decimals: int) -> list[str]:
        return [f"{EFFECT_NAMES[row.effect]}, {row.arm}", *page.effect_cells(row, decimals)]

    header = ["Effect", *page.effect_header("Estimate")]
    note = footnote(page, page.tables["spillovers"])
    grid = Grid(header, _panels(page, "spillovers", False, cells), note)
    return Section("spillovers", "Spillovers", [KINDS["spillovers"].remark, grid])


def quantiles(page: Page) -> Section:
    def cells(row: Any, decimals: int) -> list[str]:
        return [f"{row.quantile:g}", *page.effect_cells(row, decimals)]

    intro = (
        "Each row compares the arms at one point of their distributions; 0.5 is the median. It "
        "need not be the effect on any one person."
    )
    header = ["Quantile", *page.effect_header("Difference")]
    note = footnote(page, page.tables["quantiles"])
    grid = Grid(header, _panels(page, "quantiles", True, cells), note)
    return Section("quantiles", "Quantile effects", [intro, grid])


def wins(page: Page) -> Section:
    def cells(row: Any, own: Any) -> list[str]:
        return page.effect_cells(row, page.decimals(own, row), NO_EFFECT)

    table = page.tables["win_probabilities"]
    grid = by_outcome(page, table, page.effect_header("Chance"), cells, footnote(page, table))
    return Section("win_probabilities", "Win probabilities", [KINDS["wins"].remark, grid])


def survival(page: Page) -> Section:
    def cells(row: Any, decimals: int) -> list[str]:
        return [f"{row.time:g}", *page.effect_cells(row, decimals), *arms_cells(row, decimals)]

    intro = "Each row compares the percentages who are still without the event at that time."
    header = ["Time", *page.effect_header("Difference"), "Percent, treated / control"]
    header.append("At risk, treated / control")
    note = f"{page.star} SE: standard error. Differences are in percentage points."
    grid = Grid(header, _panels(page, "survival", True, cells), note)
    return Section("survival", "Survival", [intro, grid])
