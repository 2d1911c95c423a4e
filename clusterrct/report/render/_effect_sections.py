"""The sections on impacts, ratios, subgroups and compliers."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render import _layout as write
from clusterrct.report.render._by_subgroup import (
    Cells,
    by_subgroup,
    fewer_blocks,
    tested,
    why_apart,
)
from clusterrct.report.render._layout import (
    MOST_PLOTTED,
    Forest,
    Part,
    Section,
)
from clusterrct.report.render._page import (
    Page,
    adjustment,
    arms_cells,
    both,
    groups,
    ratio_decimals,
)

_PLOTTED = ["estimate", "conf_low", "conf_high"]


def footnote(page: Page, table: pd.DataFrame) -> str:
    percent = " For outcomes marked (%), impacts are in percentage points."
    return f"{page.star} SE: standard error." + percent * bool(table["percent"].any())


def by_outcome(
    page: Page, table: pd.DataFrame, header: list[str], cells: Cells, note: str, **more: Any
) -> Grid:
    """Lay out a row for each outcome, under its domain; or for each arm, under its outcome."""
    found = []
    for first, part in groups(table, ["domain", "outcome"] if page.several_arms else ["domain"]):
        rows = [
            [row.arm if page.several_arms else page.outcome(row), *cells(row, own)]
            for _, own in groups(part, ["outcome"])
            for row in own.itertuples()
        ]
        names = [first.domain * page.several_domains, page.outcome(first) * page.several_arms]
        iccs = [
            f"{row.outcome} {write.span(own['icc'], 3)}"
            for row, own in groups(part, ["outcome"])
            if "icc" in own and own["icc"].notna().any()
        ]
        aside = f"ICC: {'; '.join(iccs)}" if iccs else ""
        heading, caveats = " · ".join(filter(None, names)), list(part.get("caveats", []))
        found.append(Panel(heading, rows, notes=caveats, aside=aside))
    return Grid(["Arm" if page.several_arms else "Outcome", *header], found, note, **more)


def impacts(page: Page) -> Section:
    def cells(row: Any, own: pd.DataFrame) -> list[str]:
        return [
            *page.effect_cells(row, page.decimals(own, row)),
            page.pvalue(row.pvalue_adjusted, row.significant_adjusted) * page.adjusts,
            write.number(row.effect_size, 2),
            write.number(row.icc, 3),
            *arms_cells(row, page.decimals(own, row)),
        ]

    table = page.tables["impacts"]
    header = [*page.effect_header("Impact"), "Adj. p", "Effect size", "ICC", *page.arms_header]
    note = footnote(page, table)
    if page.adjusts:
        note += f" Adj. p: {adjustment(page.plan)} adjustment within the domain."
    note += " Effect size: in standard deviations." if table["effect_size"].notna().any() else ""
    note += _about_icc(page) + _about_means(page)
    shown = by_outcome(page, table, header, cells, note, brief=7)
    plots = _forests(page, table, _levels(page, table), "Impacts")
    return Section("impacts", "Impacts", [shown, *plots])


def _about_means(page: Page) -> str:
    how = "weighted as the impact is, and " if page.weighted else ""
    return (
        f" The control's mean is {how}not adjusted for covariates; the treated mean is that plus "
        "the impact."
    )


def _about_icc(page: Page) -> str:
    known, noun = page.tables["impacts"]["icc"].notna(), page.plan.noun
    text = f" ICC: intraclass correlation, or how alike the {noun('people')} of one "
    text = f"{text}{noun('clusters', 1)} are." if known.any() else ""
    if known.all():
        return text
    if not page.plan["cluster"]:
        return f" There is no ICC, since the {noun('people')} were randomized one by one."
    why = f"the outcome has one value for each {noun('clusters', 1)}"
    if page.plan["cluster_averages"]:
        why = f"the data are {noun('clusters', 1)} averages"
    return f"{text} There is no ICC {'where' if known.any() else 'since'} {why}."


def _levels(page: Page, table: pd.DataFrame) -> list[str]:
    """Choose the fewest labels that tell the rows of a plot apart."""
    levels = ["outcome", "arm"] if page.several_arms else ["outcome"]
    if table.duplicated(levels).any():
        return ["domain", *levels]
    return ["arm"] if page.several_arms and table["outcome"].nunique() == 1 else levels


def periods(page: Page) -> Section:
    table, found = page.tables["periods"], []
    for first, part in groups(table, ["domain", "outcome", "arm"]):
        rows = [
            [
                row.period,
                *page.effect_cells(row, page.decimals(part, row)),
                both(row.n_treated, row.n_control),
                f"{write.share(row.attrition_treated)} / {write.share(row.attrition_control)}",
            ]
            for row in part.itertuples()
        ]
        found.append(Panel(page.heading(first), rows, notes=list(part["caveats"])))
    header = [page.plan.label(page.plan["period"]), *page.effect_header("Impact")]
    header += [page.arms_header[1], "Attrition, treated / control"]
    return Section("periods", "Impacts by period", [Grid(header, found, footnote(page, table))])


def ratios(page: Page) -> Section:
    def cells(row: Any, own: pd.DataFrame) -> list[str]:
        estimate, _, *test = page.effect_cells(row, ratio_decimals(own), null=1)
        means = page.decimals(page.about("impacts", row), row)
        return [estimate, *test, *arms_cells(row, means)]

    table, parts = page.tables["ratios"], list[Part]()
    note, mean = f"{page.star} A ratio compares the arms' means; 1 is no effect.", page.mean
    if _has_other_means(page):
        mean = "Adjusted mean"
        note += (
            " Here both means are adjusted as the impact is, so the control's can differ from the "
            "unadjusted one beside the impact."
        )
    arms = [f"{mean},\ntreated / control", page.arms_header[1]]  # in two lines, for a terminal
    for first, rows in groups(table, ["measure"]):
        header = [first.measure, f"{page.level} interval", "p-value", *arms]
        full, within = rows[rows["variable"] == ""], rows[rows["variable"] != ""]
        if len(full):
            parts.append(by_outcome(page, full, header, cells, note, brief=5))
            caption = f"{first.measure} against {page.control}, on a log axis"
            parts += _plots(page, full, _levels(page, full), first.measure, caption)
        if len(within):
            parts += why_apart(page)
            parts += by_subgroup(page, within, header, cells, note, first.measure)
    return Section("ratios", "Ratios", parts)


def _has_other_means(page: Page) -> bool:
    """Tell whether any ratio's control mean is not the one that stands beside its impact."""
    keys = ["domain", "outcome", "arm", "variable", "level"]
    impacts = page.tables["impacts"].assign(variable="", level="")
    beside = {
        tuple(key): mean
        for table in (impacts, page.tables["subgroups"])
        for *key, mean in table[[*keys, "control_mean"]].to_numpy()
    }
    rows = page.tables["ratios"][[*keys, "control_mean"]].to_numpy()
    return not all(math.isclose(mean, beside[tuple(key)]) for *key, mean in rows)


def subgroups(page: Page) -> Section:
    table = page.tables["subgroups"]
    blocks = fewer_blocks(page)

    def cells(row: Any, own: pd.DataFrame) -> list[str]:
        return [
            *page.effect_cells(row, page.decimals(own, row)),
            write.number(row.effect_size, 2),
            *arms_cells(row, page.decimals(own, row)),
            write.number(row.blocks) * blocks,
        ]

    header = [*page.effect_header("Impact"), "Effect size", *page.arms_header, page.blocks]
    parts = by_subgroup(page, table, header, cells, footnote(page, table), "Impact")
    return Section("subgroups", "Impacts by subgroup", [*why_apart(page), *parts])


def compliers(page: Page) -> Section:
    def cells(row: Any, decimals: int) -> list[str]:
        return [
            row.level or "Full sample",
            *page.effect_cells(row, decimals),
            write.number(row.effect_size, 2),
            write.share(row.compliance, 0),
            write.interval(row.anderson_rubin_low, row.anderson_rubin_high, decimals),
            both(row.treated_mean, row.control_mean, decimals),
        ]

    table, found = page.tables["compliers"], []
    for _, own in groups(table, ["domain", "outcome", "receipt"]):
        for first, part in groups(own, ["arm", "variable"]):
            rows = [cells(row, page.decimals(own, row)) for row in part.itertuples()]
            heading = page.heading(first, f"receipt: {first.receipt}", first.variable)
            found.append(tested(page, heading, rows, part))
    header = ["Sample", *page.effect_header("Effect"), "Effect size", "Compliers"]
    header += ["Anderson-Rubin interval", "Compliers' mean, treated / control"]
    intro = (
        "Compliers are those who take the treatment if they are assigned to it, and not otherwise. "
        "Where they are few, trust the Anderson-Rubin interval over the usual one."
    )
    shown = Grid(header, found, footnote(page, table), brief=7)
    return Section("compliers", "Effects on compliers", [intro, shown])


def _forests(page: Page, table: pd.DataFrame, levels: list[str], title: str) -> list[Forest]:
    """Plot effect sizes; an outcome without them has a plot in its own units."""
    scaled, plots = table[table["effect_size"].notna()], []
    if len(scaled):
        sizes = scaled[["effect_size", "effect_size_low", "effect_size_high"]]
        scaled = scaled.assign(**dict(zip(_PLOTTED, sizes.to_numpy().T, strict=True)))
        plots += _plots(page, scaled, levels, "Effect size", f"{title}, in standard deviations")
    for first, part in groups(table[table["effect_size"].isna()], ["domain", "outcome"]):
        caption = f"{title}, in the units of {page.outcome(first)}"
        plots += _plots(page, part, levels, "Impact", caption)
    return plots


def _plots(page: Page, rows: pd.DataFrame, levels: list[str], axis: str, text: str) -> list[Forest]:
    effects = rows.set_index(levels)[_PLOTTED].rename_axis([None] * len(levels))
    caption = f"{text}, with {page.level} intervals."
    parts = write.in_parts(effects, MOST_PLOTTED)
    exact = bool(rows["decimals"].isna().all())  # the plot would pad rounded figures with zeros
    return [Forest(part, axis, caption, "measure" in rows, exact) for part in parts]
