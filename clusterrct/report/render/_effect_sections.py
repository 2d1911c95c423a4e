"""The sections on impacts, subgroups and compliers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from clusterrct._display import p_equals, places
from clusterrct.report.plan._plan import Plan
from clusterrct.report.render import _layout as write
from clusterrct.report.render._layout import Forest, Group, Section, Table

_PLOTTED = ["estimate", "conf_low", "conf_high"]
_MOST_PLOTTED = 24  # rows of a plot that fit a printed page


class Page:
    """The tables, and the choices of wording that all sections share."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], plan: Plan) -> None:
        self.tables, self.plan = tables, plan
        self.several_arms = len(tables["sample"]) > 2
        self.several_domains = len(plan.domains) > 1
        self._labels = [one.label for domain in plan.domains for one in domain.outcomes]
        rows = list(tables["impacts"].itertuples())
        self._reported = {(row.domain, row.outcome) for row in rows}
        self._in_percent = {(row.domain, row.outcome) for row in rows if row.percent}
        self.level = f"{100 * (1 - plan['alpha']):g}%"
        self.star = f"* Significant at the {100 * plan['alpha']:g}% level."

    def heading(self, row: Any, *more: str, arm: bool = True) -> str:
        """Name a row's outcome, with its arm if there are several."""
        name = self._name(row.domain, row.outcome) + self._unit(row)
        return " · ".join(filter(None, [name, row.arm * (arm and self.several_arms), *more]))

    def outcome(self, row: Any) -> str:
        return row.outcome + self._unit(row)

    def outcomes(self, keys: Sequence[tuple[str, str]]) -> str:
        """Name some outcomes, given with their domains, in few words."""
        if len(keys) > 1 and set(keys) == self._reported:
            return "All outcomes"
        names = []
        for domain, outcome in keys:
            siblings = {key for key in self._reported if key[0] == domain}
            whole = self.several_domains and len(siblings) > 1 and siblings <= set(keys)
            whole = whole and (domain, outcome) in siblings
            names.append(f"{domain} outcomes" if whole else self._name(domain, outcome))
        return "; ".join(dict.fromkeys(names))

    def _name(self, domain: str, outcome: str) -> str:
        return f"{domain} · {outcome}" if self._labels.count(outcome) > 1 else outcome

    def _unit(self, row: Any) -> str:
        return " (%)" if (row.domain, row.outcome) in self._in_percent else ""

    def decimals(self, rows: pd.DataFrame) -> int:
        if rows["decimals"].notna().all():
            return int(rows["decimals"].min())
        return places(rows["std_err"].min())

    def effect_header(self, effect: str) -> list[str]:
        return [effect, "SE", f"{self.level} interval", "p-value", "Effect size"]

    def effect_cells(self, row: Any, decimals: int) -> list[str]:
        tiny = row.percent and row.std_err == 0 and self.plan["round_binary"]
        return [
            write.number(row.estimate, decimals),
            f"<{0.5 / 10**decimals:g}" if tiny else write.number(row.std_err, decimals),
            write.interval(row.conf_low, row.conf_high, decimals),
            write.pvalue(row.pvalue, row.significant),
            write.number(row.effect_size, 2),
        ]


ARMS_HEADER = ["Treatment mean", "Control mean", "Treatment n", "Control n"]


def arms_cells(row: Any, decimals: int) -> list[str]:
    means = [write.number(mean, decimals) for mean in (row.treated_mean, row.control_mean)]
    return [*means, write.number(row.n_treated), write.number(row.n_control)]


def groups(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Yield the first row and the rows of each group, in order."""
    for _, part in table.groupby(list(keys), sort=False):
        yield next(part.itertuples()), part


def _footnote(page: Page, table: pd.DataFrame) -> str:
    percent = " For outcomes marked (%), impacts are in percentage points."
    return f"{page.star} SE: standard error." + percent * bool(table["percent"].any())


def impacts(page: Page) -> Section:
    table, found = page.tables["impacts"], []
    adjusted = (table.groupby("domain").size() > 1).any() and page.plan["adjust"] != "none"
    for first, part in groups(table, ["domain", "outcome"] if page.several_arms else ["domain"]):
        rows = []
        for _, own in groups(part, ["outcome"]):
            for row in own.itertuples():
                cells = page.effect_cells(row, page.decimals(own))
                cells.insert(
                    4, write.pvalue(row.pvalue_adjusted, row.significant_adjusted) * bool(adjusted)
                )
                label = row.arm if page.several_arms else page.outcome(row)
                rows.append([label, *cells, *arms_cells(row, page.decimals(own))])
        heading = first.domain * page.several_domains
        if page.several_arms:
            heading = " · ".join(filter(None, [heading, page.outcome(first)]))
        found.append(Group(heading, rows))
    header = page.effect_header("Impact")
    header.insert(4, "Adj. p")
    note = _footnote(page, table)
    if adjusted:
        note += f" Adj. p: {page.plan['adjust'].title()} adjustment within the domain."
    header = ["Arm" if page.several_arms else "Outcome", *header, *ARMS_HEADER]
    levels = ["outcome", "arm"] if page.several_arms else ["outcome"]
    if table.duplicated(levels).any():
        levels.insert(0, "domain")
    elif page.several_arms and table["outcome"].nunique() == 1:
        levels = ["arm"]
    plots = _forests(page, table, levels, "Impacts")
    return Section("impacts", "Impacts", [Table(header, found, note, brief=7), *plots])


def subgroups(page: Page) -> Section:
    table, parts = page.tables["subgroups"], list[Any]()
    blocks = pd.concat([table["blocks"], page.tables["impacts"]["blocks"]]).nunique() > 1
    header = ["Subgroup", *page.effect_header("Impact"), *ARMS_HEADER, "Blocks"]
    for outcome, own in groups(table, ["domain", "outcome"]):
        found, decimals = [], page.decimals(own)
        for first, part in groups(
            own.sort_values("variable", key=_in_order, kind="stable"), ["variable", "arm"]
        ):
            rows = [
                [
                    row.level,
                    *page.effect_cells(row, decimals),
                    *arms_cells(row, decimals),
                    write.number(row.blocks) * blocks,
                ]
                for row in part.itertuples()
            ]
            remarks = [_equal(first.pvalue_equal)]
            if first.missing_treated or first.missing_control:
                unknown = [write.share(x) for x in (first.missing_treated, first.missing_control)]
                remarks.append("not known for {} of treatment, {} of control".format(*unknown))
            heading = first.variable + f" · {first.arm}" * page.several_arms
            found.append(Group(heading, rows, "; ".join(filter(None, remarks))))
        title = page.heading(outcome, arm=False)
        parts.append(Table(header, found, _footnote(page, own), title, brief=6))
        own = own.assign(level=own["variable"] + ": " + own["level"])
        levels = ["arm", "level"] if page.several_arms else ["level"]
        parts += _forests(page, own, levels, f"{title}: impacts by subgroup")
    if blocks:
        parts.insert(
            0,
            "A subgroup is analysed in the blocks where it has data in both arms, so the "
            "subgroups' impacts need not average to the full sample's.",
        )
    return Section("subgroups", "Impacts by subgroup", parts)


def _in_order(column: pd.Series) -> pd.Series:
    return pd.Series(pd.factorize(column)[0], column.index)


def _equal(pvalue: float) -> str:
    return "" if pd.isna(pvalue) else f"test of equal impacts: {p_equals(pvalue)}"


def compliers(page: Page) -> Section:
    table, found = page.tables["compliers"], []
    for _, own in groups(table, ["domain", "outcome", "receipt"]):
        decimals = page.decimals(own)
        for first, part in groups(own, ["arm", "variable"]):
            rows = [
                [
                    row.level or "Full sample",
                    *page.effect_cells(row, decimals),
                    write.share(row.compliance, 0),
                    write.interval(row.anderson_rubin_low, row.anderson_rubin_high, decimals),
                    *arms_cells(row, decimals)[:2],
                ]
                for row in part.itertuples()
            ]
            heading = page.heading(first, f"receipt: {first.receipt}", first.variable)
            found.append(Group(heading, rows, _equal(first.pvalue_equal)))
    header = ["Sample", *page.effect_header("Effect"), "Compliers", "Anderson-Rubin interval"]
    intro = (
        "Compliers are those who take the treatment if they are assigned to it, and not otherwise."
    )
    shown = Table([*header, *ARMS_HEADER[:2]], found, _footnote(page, table), brief=7)
    return Section("compliers", "Effects on compliers", [intro, shown] if found else [])


def _forests(page: Page, table: pd.DataFrame, levels: list[str], title: str) -> list[Forest]:
    """Plot effect sizes; without them, each outcome in its own units."""
    if table["effect_size"].notna().all():
        sizes = table[["effect_size", "effect_size_low", "effect_size_high"]]
        scaled = table.assign(**dict(zip(_PLOTTED, sizes.to_numpy().T, strict=True)))
        sets = [(scaled, "Effect size", f"{title}, in standard deviations")]
    else:
        sets = [
            (part, "Impact", f"{title}, in the units of {page.outcome(first)}")
            for first, part in groups(table, ["domain", "outcome"])
        ]
    plots = []
    for part, axis, caption in sets:
        caption += f", with {page.level} intervals."
        effects = part.set_index(levels)[_PLOTTED].rename_axis([None] * len(levels))
        n_plots = -(-len(effects) // _MOST_PLOTTED)
        size = -(-len(effects) // n_plots)
        plots += [
            Forest(effects.iloc[i : i + size], axis, caption) for i in range(0, len(effects), size)
        ]
    return plots
