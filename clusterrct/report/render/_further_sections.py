"""The sections on instruments, moderators and joint tests."""

from __future__ import annotations

from clusterrct._display import places
from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render import _layout as write
from clusterrct.report.render._effect_sections import footnote
from clusterrct.report.render._layout import Section
from clusterrct.report.render._page import Page, adjustment, groups


def instruments(page: Page) -> Section:
    table, found = page.tables["iv"], []
    for first, part in groups(table, ["domain", "outcome"]):
        rows = [
            [
                row.variable,
                *page.effect_cells(row, places(row.std_err)),
                write.number(row.first_stage_f, 1),
                write.interval(
                    row.anderson_rubin_low, row.anderson_rubin_high, places(row.std_err)
                ),
                write.number(row.n),
            ]
            for row in part.itertuples()
        ]
        found.append(Panel(page.heading(first, arm=False), rows, notes=list(part["caveats"])))
    header = ["Per unit of", *page.effect_header("Effect"), "First-stage F"]
    header += ["Anderson-Rubin interval", page.n]
    intro = (
        "These are the effects of what the arms changed, if the arms act through that alone. Where "
        "the first-stage F is under 10, trust the Anderson-Rubin interval over the usual one."
    )
    note = footnote(page, table)
    return Section("iv", "Effects by instruments", [intro, Grid(header, found, note, brief=6)])


def moderators(page: Page) -> Section:
    table, found = page.tables["moderators"], []
    whose = " for all arms" if page.several_arms and page.plan["joint_arms"] else ""
    for first, part in groups(table, ["domain", "outcome", "arm"]):
        rows = [
            [
                row.variable,
                *page.effect_cells(row, places(row.std_err)),
                page.pvalue(row.pvalue_adjusted),
            ]
            for row in part.itertuples()
        ]
        test = (
            f"joint test{whose}: {page.p_equals(first.pvalue_joint)}"
            if first.pvalue_joint >= 0
            else ""
        )
        found.append(Panel(page.heading(first), rows, test, list(part["caveats"])))
    header = ["Moderator", *page.effect_header("Interaction"), "Adj. p"]
    intro = (
        "An interaction is how much the impact rises with one unit of a variable, or at a level "
        "against the first. Each variable is tested on its own."
    )
    note = footnote(page, table)
    if page.plan["adjust"] != "none":
        note += (
            f" Adj. p: {adjustment(page.plan)} adjustment over the moderators of one joint test."
        )
    return Section("moderators", "Moderators", [intro, Grid(header, found, note)])


def joint_tests(page: Page) -> Section:
    table = page.tables["joint_tests"]
    rows = [
        [
            row.domain,
            write.number(row.df_num),
            write.number(row.statistic, 2),
            page.pvalue(row.pvalue, row.pvalue < page.plan["alpha"]),
        ]
        for row in table.itertuples()
    ]
    note = f"{page.star} Each is the test that all the impacts of a domain are zero."
    panel = Panel("", rows, notes=list(table["caveats"]))
    grid = Grid(["Domain", "Impacts", "F", "p-value"], [panel], note)
    return Section("joint_tests", "Joint tests", [grid])
