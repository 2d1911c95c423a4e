"""The sections of a report in order, and those that describe the sample."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pandas as pd

from clusterrct._display import p_equals, places
from clusterrct.report.render import _effect_sections as effects
from clusterrct.report.render import _layout as write
from clusterrct.report.render._effect_sections import Page, groups
from clusterrct.report.render._layout import Group, Section, Table


def sections(page: Page, methods: list[str], only: Collection[str] | None = None) -> list[Section]:
    """Build the sections that have something to show."""
    builders = {
        "impacts": effects.impacts,
        "subgroups": effects.subgroups,
        "compliers": effects.compliers,
        "sample": _sample,
        "balance": _balance,
        "descriptives": _descriptives,
        "covariates": _covariates,
        "variation": _variation,
        "left_out": _left_out,
        "notes": _notes,
        "models": lambda page: Section("methods", "Methods", [*methods, _models(page)]),
    }
    wanted = [name for name in builders if only is None or name in only]
    built = [builders[name](page) for name in wanted if len(page.tables[name])]
    for section in built:
        section.parts[:] = [
            part.without_empty_columns() if isinstance(part, Table) else part
            for part in section.parts
        ]
    return built


def _sample(page: Page) -> Section:
    rows = [
        [
            row.arm,
            *map(write.number, (row.n, row.clusters)),
            write.number(row.mean_size, 1),
            write.number(row.blocks),
        ]
        for row in page.tables["sample"].itertuples()
    ]
    header = ["Arm", "n", "Clusters", "Mean cluster size", "Blocks"]
    arms = Table(header, [Group("", rows)], caption="As randomized")
    found = []
    for first, part in groups(page.tables["attrition"], ["domain", "outcome"]):
        rows = [
            [
                row.arm,
                write.number(row.n_observed),
                write.share(row.attrition),
                write.number(100 * row.differential, 1),
                write.number(row.clusters_observed),
            ]
            for row in part.itertuples()
        ]
        found.append((first, Group("", rows)))
    header = ["Arm", "n with data", "Attrition", "Gap to control, in points", "Clusters with data"]
    note = "Attrition is the share of the rows in the data file that have no value of the outcome."
    attrition = Table(header, _merged(page, found), note, "Attrition")
    return Section("sample", "Sample and attrition", [arms, attrition])


def _merged(page: Page, found: list[tuple[Any, Group]]) -> list[Group]:
    """Show once the rows that several outcomes share; each group comes with a row about it."""
    alike: dict[str, tuple[list[tuple[str, str]], Group]] = {}
    for row, group in found:
        alike.setdefault(repr(group), ([], group))[0].append((row.domain, row.outcome))
    return [
        Group(
            page.outcomes(keys) + f" · {group.heading}" * bool(group.heading),
            group.rows,
            group.remark,
        )
        for keys, group in alike.values()
    ]


def _balance(page: Page) -> Section:
    found = []
    for first, part in groups(page.tables["balance"], ["domain", "outcome", "arm"]):
        rows = []
        for row, own in groups(part, ["variable"]):
            decimals = page.decimals(own)
            cells = page.effect_cells(row, decimals)
            del cells[2]
            rows.append(
                [row.variable + " (%)" * row.percent, *cells, *effects.arms_cells(row, decimals)]
            )
        joint = "" if pd.isna(first.pvalue_joint) else f"joint test: {p_equals(first.pvalue_joint)}"
        found.append((first, Group(first.arm * page.several_arms, rows, joint)))
    header = ["Variable", "Difference", "SE", "p-value", "Effect size", *effects.ARMS_HEADER]
    intro = "Differences from the control at baseline, in the sample analysed for each outcome."
    table = Table(header, _merged(page, found), f"{page.star} SE: standard error.")
    return Section("balance", "Baseline balance", [intro, table])


def _descriptives(page: Page) -> Section:
    found: list[Group] = []
    shared: list[tuple[Any, Group]] = []
    for first, part in groups(
        page.tables["descriptives"], ["domain", "outcome", "role", "variable"]
    ):
        decimals = places(part["sd"].max(), 3)
        if first.percent:
            decimals = 0 if page.plan["round_binary"] else 1
        figures = ["mean", "sd", "p5", "p25", "p50", "p75", "p95"]
        rows = [
            [row["arm"], write.number(row["n"]), *(write.number(row[f], decimals) for f in figures)]
            for _, row in part.iterrows()
        ]
        if first.role == "outcome":
            found.append(Group(page.heading(first, arm=False), rows))
        else:
            shared.append(
                (first, Group(f"{first.role}: {first.variable}" + " (%)" * first.percent, rows))
            )
    header = ["Arm", "n", "Mean", "SD", "5th", "25th", "Median", "75th", "95th"]
    note = "Without weights or adjustment, so the means can differ from those beside the impacts."
    return Section(
        "descriptives",
        "Descriptive statistics",
        [Table(header, found + _merged(page, shared), note)],
    )


def _covariates(page: Page) -> Section:
    found = []
    for first, part in groups(page.tables["covariates"], ["domain", "outcome", "arm"]):
        rows = [
            [
                row.covariate,
                *map(write.share, (row.missing_treated, row.missing_control)),
                *(write.number(x, 2) for x in (row.r2_others, row.correlation)),
            ]
            for row in part.itertuples()
        ]
        found.append(Group(page.heading(first), rows))
    header = [
        "Covariate",
        "Missing, treatment",
        "Missing, control",
        "R² on the others",
        "Correlation with outcome",
    ]
    means = page.tables["models"]["estimator"].ne("wls").all()
    note = "R² and correlations are between cluster means. " * bool(means)
    note += "A covariate with an R² above 0.9 nearly repeats the others."
    return Section("covariates", "Covariates", [Table(header, found, note)])


def _variation(page: Page) -> Section:
    rows = []
    for row in page.tables["variation"].itertuples():
        whole = row.percent and page.plan["round_binary"]
        rows.append(
            [
                page.heading(row),
                write.number(row.icc, 3),
                write.number(row.design_effect, 2),
                write.number(row.effects_sd, 0 if whole else places(row.effects_sd)),
                write.share(row.share_positive, 0),
                write.pvalue(row.pvalue_equal),
            ]
        )
    header = [
        "Outcome",
        "ICC",
        "Design effect",
        "SD of block impacts",
        "Blocks above zero",
        "Equal impacts, p-value",
    ]
    table, notes = page.tables["variation"], []
    if table["icc"].notna().any():
        notes.append("ICC: the intraclass correlation within arms, by analysis of variance.")
    if table["effects_sd"].notna().any():
        notes.append("The spread of the blocks' impacts includes their sampling error.")
    shown = Table(header, [Group("", rows)], " ".join(notes))
    units = [
        name
        for name, key in (("clusters", "icc"), ("blocks", "effects_sd"))
        if table[key].notna().any()
    ]
    return Section("variation", f"Variation across {' and '.join(units)}", [shown])


def _scope(page: Page, rows: pd.DataFrame) -> str:
    """Say which outcomes and arms some rows are about."""
    arms: dict[tuple[str, str], list[str]] = {}
    for row in rows.itertuples():
        arms.setdefault((row.domain, row.outcome), []).append(row.arm)
    outcomes: dict[str, list[tuple[str, str]]] = {}
    for key, own in arms.items():
        every = key[1] and len(set(own)) == len(page.tables["sample"]) - 1
        outcomes.setdefault("" if every else ", ".join(dict.fromkeys(own)), []).append(key)
    texts = {arm: page.outcomes(keys) for arm, keys in outcomes.items()}
    return "; ".join(
        f"{text} ({arm})" if text and arm else text or arm for arm, text in texts.items()
    )


def _left_out(page: Page) -> Section:
    rows = [
        [first.item, _scope(page, part), first.reason]
        for first, part in groups(page.tables["left_out"], ["item", "reason"])
    ]
    table = Table(["What", "For", "Why"], [Group("", rows)], words=True)
    return Section("left_out", "Left out", [table])


def _notes(page: Page) -> Section:
    rows = [
        [_scope(page, part), first.note] for first, part in groups(page.tables["notes"], ["note"])
    ]
    return Section("notes", "Notes", [Table(["For", "Note"], [Group("", rows)], words=True)])


def _models(page: Page) -> Table:
    def row(first: Any, part: pd.DataFrame) -> list[str]:
        options = f" ({first.cov_kwds})" if first.cov_kwds else ""
        fit = f"{first.model}; estimand {first.estimand}; estimator {first.estimator}"
        return [
            _scope(page, part),
            first.covariates or "none",
            first.weights,
            f"{fit}; covariance {first.cov_type}{options}",
        ]

    table = page.tables["models"]
    rows = [row(*group) for group in groups(table, list(table)[3:])]
    header = ["For", "Covariates", "Weights", "Specification"]
    return Table(header, [Group("", rows)], caption="Models", words=True)
