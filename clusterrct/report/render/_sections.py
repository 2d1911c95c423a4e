"""The sections of a report in order, and those at its end."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pandas as pd

from clusterrct._display import places
from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render import _beyond_sections as beyond
from clusterrct.report.render import _effect_sections as effects
from clusterrct.report.render import _further_sections as further
from clusterrct.report.render import _layout as write
from clusterrct.report.render import _sample_sections as sample
from clusterrct.report.render._event_sections import events
from clusterrct.report.render._findings import findings
from clusterrct.report.render._layout import Fold, Part, Section
from clusterrct.report.render._page import Page, groups

_LONG = 10  # rows from which a background table is folded
_STEPS = {
    "exposure": "exposure",
    "index": "index of",
    "response_weights": "response weights from",
    "select_covariates": "lasso among",
    "prognostic_score": "prognostic score from",
}


def sections(page: Page, methods: list[str], only: Collection[str] | None = None) -> list[Section]:
    """Build the findings, and the sections of ``only`` those tables that have rows."""
    builders = {
        "impacts": effects.impacts,
        "events": events,
        "joint_tests": further.joint_tests,
        "periods": effects.periods,
        "ratios": effects.ratios,
        "survival": beyond.survival,
        "spillovers": beyond.spillovers,
        "quantiles": beyond.quantiles,
        "win_probabilities": beyond.wins,
        "subgroups": effects.subgroups,
        "moderators": further.moderators,
        "compliers": effects.compliers,
        "iv": further.instruments,
        "attrition": sample.flow,
        "balance": sample.balance,
        "descriptives": _background,
        "left_out": _left_out,
        "notes": _notes,
        "models": lambda page: _methods(page, methods),
    }
    wanted = [name for name in builders if only is None or name in only]
    built = [
        findings(page),
        *(builders[name](page) for name in wanted if len(page.tables.get(name, ()))),
    ]
    return [Section(one.key, one.title, _tidy(one.parts)) for one in built if one.parts]


def _tidy(parts: list[Part]) -> list[Part]:
    parts = [Fold(x.title, _tidy(x.parts)) if isinstance(x, Fold) else x for x in parts]
    return [write.tidied(part) if isinstance(part, Grid) else part for part in parts]


def _background(page: Page) -> Section:
    builders = {"descriptives": _descriptives, "covariates": _covariates, "variation": _variation}
    tables = [_arms(page), *(make(page) for key, make in builders.items() if len(page.tables[key]))]
    parts: list[Part] = [
        Fold(one.caption, [one]) if len(one.rows) >= _LONG else one for one in tables if one.rows
    ]
    return Section("background", "Background tables", parts)


def _arms(page: Page) -> Grid:
    rows = [
        [
            row.arm,
            write.number(row.n) * page.plan.counts_people,
            write.number(row.clusters),
            write.number(row.mean_size, 1),
            write.number(row.blocks),
        ]
        for row in page.tables["sample"].itertuples()
    ]
    size = f"Mean {page.plan.noun('clusters', 1)} size"
    header = ["Arm", page.n, page.clusters, size, page.blocks]
    return Grid(
        header,
        [Panel("", rows)],
        caption="In the periods compared" if page.plan["period"] else "As randomized",
    )


def _descriptives(page: Page) -> Grid:
    found: list[Panel] = []
    shared: list[tuple[Any, Panel]] = []
    keys = ["domain", "outcome", "role", "variable"]
    counted = {(row.domain, row.outcome) for row in page.tables["events"].itertuples()}
    for first, part in groups(page.tables["descriptives"], keys):
        if first.role == "outcome" and (first.domain, first.outcome) in counted:
            continue  # Events has its raw percentage
        decimals = 1 if first.percent else places(part["sd"].max(), 3)
        if part["decimals"].notna().any():
            decimals = part["decimals"].min()
        figures = ["mean", "sd", "p5", "p25", "p50", "p75", "p95"]
        rows = [
            [row["arm"], write.number(row["n"]), *(write.number(row[f], decimals) for f in figures)]
            for row in part.to_dict("records")
        ]
        heading = f"{first.role}: {first.variable}" + (" (%)" if first.percent else "")
        if first.role == "outcome":
            found.append(Panel(page.heading(first, arm=False), rows))
        elif first.role in ("events", "follow-up"):
            found.append(Panel(heading, rows))
        else:
            shared.append((first, Panel(heading, rows)))
    header = ["Arm", page.n, "Raw mean", "SD", "5th", "25th", "Median", "75th", "95th"]
    note = (
        "Of all with data, without weights or adjustment, so these means can differ from those "
        "beside the impacts."
    )
    note += " The conditions fall in different periods, so their gap is no impact." * page.changing
    if (page.tables["descriptives"]["role"] == "follow-up").any():
        note += " Follow-up ends with the event or is censored, so its median is not survival's."
    return Grid(header, found + sample.merged(page, shared), note, "Descriptive statistics")


def _covariates(page: Page) -> Grid:
    found = []
    for first, part in groups(page.tables["covariates"], ["domain", "outcome"]):
        rows = [
            [
                row.covariate,
                *(write.span(100 * own[x], 1, "%") for x in ("missing_treated", "missing_control")),
                *(write.span(own[x], 2) for x in ("r2_others", "correlation")),
            ]
            for row, own in groups(part, ["covariate"])
        ]
        found.append(Panel(page.heading(first, arm=False), rows))
    header = ["Covariate", "Missing, treated", "Missing, control", "R² on the others"]
    means = page.plan["cluster"] and page.tables["models"]["estimator"].ne("wls").all()
    note = (
        f"R² and correlations are between {page.plan.noun('clusters', 1)} means. " if means else ""
    )
    note += "A covariate with an R² above 0.9 nearly repeats the others."
    note += " Ranges are over the arms." if page.several_arms else ""
    return Grid([*header, "Correlation with outcome"], found, note, "Covariates")


def _variation(page: Page) -> Grid:
    def cells(row: Any, _: pd.DataFrame) -> list[str]:
        decimals = places(row.effects_sd) if pd.isna(row.decimals) else row.decimals
        return [
            *(write.number(icc, 3) for icc in (row.icc, row.icc_rct_yes)),
            write.number(row.design_effect, 2),
            *(write.number(spread, decimals) for spread in (row.effects_sd, row.effects_range)),
            write.share(row.share_positive, 0),
            page.pvalue(row.pvalue_equal),
        ]

    table, noun = page.tables["variation"], page.plan.noun
    header = ["ICC", "RCT-YES's ICC", "Design effect", "SD of impacts", "Range of impacts"]
    header += [f"{page.blocks} above zero", "Equal impacts, p-value"]
    notes = {
        "icc": "ICC: the intraclass correlation within arms, by analysis of variance.",
        "icc_rct_yes": "RCT-YES's comes from the design effect, so it also reflects unequal sizes.",
        "effects_sd": f"The spread of impacts over the {noun('blocks')} includes sampling error.",
        "effects_range": "Their range is the largest less the smallest.",
    }
    has = table.notna().any()
    note = " ".join(text for key, text in notes.items() if has[key])
    kinds = {"icc": "clusters", "effects_sd": "blocks"}
    caption = "Variation across " + " and ".join(noun(kinds[key]) for key in kinds if has[key])
    return effects.by_outcome(page, table, header, cells, note, caption=caption)


def _sentences(header: list[str], rows: list[list[str]], caption: str = "") -> list[Part]:
    return [Grid(header, [Panel("", rows)], caption=caption, words=True)] if rows else []


def _left_out(page: Page) -> Section:
    rows = [
        [first.item, page.scope(part), first.reason]
        for first, part in groups(page.tables["left_out"], ["item", "reason"])
    ]
    return Section("left_out", "Left out", _sentences(["What", "For", "Why"], rows))


def _notes(page: Page) -> Section:
    """List the remarks, but for the caveats, which stand beside their rows."""
    table = page.tables["notes"]
    rows = [[page.scope(part), row.note] for row, part in groups(table[~table["caveat"]], ["note"])]
    return Section("notes", "Notes", _sentences(["For", "Note"], rows))


def _methods(page: Page, paragraphs: list[str]) -> Section:
    def model(first: Any, part: pd.DataFrame) -> list[str]:
        options = f" ({first.cov_kwds})" if first.cov_kwds else ""
        fit = f"{first.model}; estimand {first.estimand}; estimator {first.estimator}"
        steps = [f"{name} {part[key].iloc[0]}" for key, name in _STEPS.items() if part[key].iloc[0]]
        return [
            page.scope(part),
            first.covariates or "none",
            first.weights,
            ". ".join(map(write.sentence_case, steps)),
            f"{fit}; covariance {first.cov_type}{options}",
        ]

    table = page.tables["models"]
    models = [model(*group) for group in groups(table, list(table)[3:])]
    header = ["For", "Covariates", "Weights", "Preparation", "Specification"]
    remarks = [page.tables["notes"], page.tables["left_out"].rename(columns={"reason": "note"})]
    advised = pd.concat([one[one["advice"] != ""][["note", "advice"]] for one in remarks])
    advice = [
        [first.advice, first.note.removesuffix(first.advice).strip()]
        for first, _ in groups(advised, ["advice"])
    ]
    parts = _sentences(header, models, "Models")
    parts += _sentences(["Remedy", "For"], advice, "What the analyst can change in the plan")
    return Section("methods", "Methods", [*paragraphs, *parts])
