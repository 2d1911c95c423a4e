"""Effects by subgroup, as tables and as plots, each with the test that they are equal."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import pandas as pd

from clusterrct._display import listed
from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render import _layout as write
from clusterrct.report.render._layout import (
    MOST_PLOTTED,
    Cell,
    Fold,
    Part,
    Point,
    SubgroupPlot,
    Subgroups,
)
from clusterrct.report.render._page import Page, groups, ratio_decimals

Cells = Callable[[Any, pd.DataFrame], list[str]]  # from a row and those of its outcome
_MOST_PANELS = 4  # more than these are merged, with a column for each arm
_TWO_TESTS = "Prefer the first test of equality: the chi-squared one needs a large trial."


def by_subgroup(
    page: Page, table: pd.DataFrame, header: list[str], cells: Cells, note: str, what: str
) -> list[Part]:
    """Give each outcome a table and plots; with many arms, fold the tables under an overview."""
    tables, plots, in_turn, overview = list[Part](), list[Part](), list[Part](), list[Cell]()
    ratio = "measure" in table
    for outcome, own in groups(table, ["domain", "outcome"]):
        found, title = [], page.heading(outcome, arm=False)
        own = own.sort_values("variable", key=_in_order, kind="stable")
        for first, part in groups(own, ["variable", "arm"]):
            rows = [[row.level, *cells(row, own)] for row in part.itertuples()]
            heading = first.variable + (f" · {first.arm}" if page.several_arms else "")
            found.append(tested(page, heading, rows, part))
            heading = f"{title} · {first.variable}"
            for row in part.itertuples():
                size, error, interval, _ = _figures(page, own, row)
                text = f"{size} ({interval if ratio else error})" + ("*" if row.significant else "")
                overview.append(Cell(heading, row.level, row.arm, text, row.caveats))
            test = page.pvalue(first.pvalue_equal_small_sample)
            overview.append(Cell(heading, "Equality, p", first.arm, test))
        caption, brief = (f"{title}, by subgroup", 5) if ratio else (title, 6)
        grid = Grid(["Subgroup", *header], found, f"{note} {_TWO_TESTS}", caption, brief=brief)
        drawn = _plots(page, own, what)
        tables.append(grid)
        plots += drawn
        in_turn += [grid, *drawn]
    panels = len(table.drop_duplicates(["domain", "outcome", "variable", "arm"]))
    if not page.several_arms or panels <= _MOST_PANELS:
        return in_turn
    spread = f"{page.level} interval" if ratio else "SE"
    note = f"{what} ({spread}) against {page.control}. {note} The test is the small-sample one."
    fold = Fold(f"{what} by subgroup: each arm's table", tables)
    return [*write.side_by_side("Subgroup", overview, note), *plots, fold]


def _figures(page: Page, own: pd.DataFrame, row: Any) -> list[str]:
    if "measure" in own:
        return page.effect_cells(row, ratio_decimals(own), null=1)
    return page.effect_cells(row, page.decimals(own, row))


def _plots(page: Page, own: pd.DataFrame, what: str) -> list[SubgroupPlot]:
    """Plot one outcome's subgroups in the units, and with the figures, of their table."""
    sets, ratio, outcome = list[Subgroups](), "measure" in own, next(own.itertuples())
    for first, part in groups(own, ["variable", "arm"]):
        points = []
        for row in part.itertuples():
            size, _, interval, _ = _figures(page, own, row)
            label, text = f"{row.variable}: {row.level}", f"{size} ({interval})"
            points.append(Point(label, row.estimate, row.conf_low, row.conf_high, text))
        arm, test = first.arm * page.several_arms, _test_on_a_plot(page, first, ratio)
        sets += [Subgroups(arm, test, some) for some in write.in_parts(points, MOST_PLOTTED)]
    axis = f"{what}, in percentage points" if outcome.percent and not ratio else what
    caption = f"{page.heading(outcome, arm=False)}: {what.lower()}s by subgroup, with "
    caption += f"{page.level} intervals{', on a log axis' if ratio else ''}."
    return [SubgroupPlot(some, axis, caption, ratio) for some in _by_page(sets)]


def _test_on_a_plot(page: Page, row: Any, ratio: bool) -> str:
    test = f"Test of equal {'ratios' if ratio else 'impacts'}: "
    if pd.notna(row.pvalue_equal_small_sample):
        return test + page.p_equals(row.pvalue_equal_small_sample)
    if pd.notna(row.pvalue_equal):
        return f"{test}chi-squared {page.p_equals(row.pvalue_equal)}"
    return test + "too few units"


def _by_page(sets: list[Subgroups]) -> list[list[Subgroups]]:
    """Share some sets of subgroups among plots that fit a page, and split none."""
    heights = [1 + len(one.points) for one in sets]
    count = math.ceil(sum(heights) / (MOST_PLOTTED + 1))
    pages: dict[int, list[Subgroups]] = {}
    for one, height, end in zip(sets, heights, accumulate(heights), strict=True):
        pages.setdefault(int((end - height / 2) * count / sum(heights)), []).append(one)
    return list(pages.values())


def _in_order(column: pd.Series) -> pd.Series:
    return pd.Series(pd.factorize(column)[0], column.index)


def tested(page: Page, heading: str, rows: list[list[str]], table: pd.DataFrame) -> Panel:
    """Head one variable's subgroups with the test of equality, and the share in none of them."""
    first, remarks = table.iloc[0], []
    small, large = first["pvalue_equal_small_sample"], first["pvalue_equal"]
    test = f"test of equal {'ratios' if 'measure' in first else 'impacts'}: "
    if pd.notna(small):
        remarks.append(f"{test}{page.p_equals(small)}; chi-squared {page.p_equals(large)}")
    elif pd.notna(large):
        remarks.append(f"{test}chi-squared {page.p_equals(large)}")
    missing = [first.get(key, 0) for key in ("missing_treated", "missing_control")]
    if any(missing):
        shares = map(write.share, missing)
        remarks.append("not known for {} of treatment, {} of control".format(*shares))
    return Panel(heading, rows, "; ".join(remarks), list(table["caveats"]))


def fewer_blocks(page: Page) -> bool:
    blocks = [page.tables[name]["blocks"] for name in ("subgroups", "impacts")]
    return bool(pd.concat(blocks).nunique() > 1)


def why_apart(page: Page) -> list[str]:
    """Say why the subgroups' effects may all lie on one side of the full sample's."""
    noun, table, reasons = page.plan.noun, page.tables["subgroups"], []
    if fewer_blocks(page):
        reasons.append(
            f"a subgroup is analysed in the {noun('blocks')} where it has data in both arms"
        )
    if page.plan["cluster"] and (page.tables["models"]["estimand"] == "cluster").any():
        reasons.append(f"each {noun('clusters', 1)} counts equally in every subgroup that it has")
    if table[["missing_treated", "missing_control"]].to_numpy().any():
        reasons.append(f"some {noun('people')} are in no known subgroup")
    if not reasons:
        return []
    return [
        f"The subgroups' effects need not average to the full sample's, since {listed(reasons)}."
    ]
