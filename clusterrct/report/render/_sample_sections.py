"""The sections on who took part, who was lost, and how alike the arms were at the start."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from clusterrct.output._grid import Grid, Panel
from clusterrct.report.render import _layout as write
from clusterrct.report.render._effect_sections import by_outcome
from clusterrct.report.render._layout import Cell, Flow, Fold, Part, Section
from clusterrct.report.render._page import Page, arms_cells, both, groups

_STAGES = {"": "Allocated", "_observed": "With data", "_analysed": "Analysed"}
_GAPS = {"moderate": "△ ", "large": "▲ "}
_MOST_PANELS = 3
_MOST_ARMS = 12  # in a diagram that fits a printed page
_Keys = list[tuple[str, str]]


def _alike(found: list[tuple[Any, Panel]]) -> list[tuple[_Keys, Panel]]:
    """Find the panels that several outcomes share; each comes with a row about it."""
    alike: dict[str, tuple[_Keys, Panel]] = {}
    for row, panel in found:
        alike.setdefault(repr(panel), ([], panel))[0].append((row.domain, row.outcome))
    return list(alike.values())


def merged(page: Page, found: list[tuple[Any, Panel]]) -> list[Panel]:
    return [
        replace(
            panel, heading=page.outcomes(keys) + (f" · {panel.heading}" if panel.heading else "")
        )
        for keys, panel in _alike(found)
    ]


def flow(page: Page) -> Section:
    found, table = [], page.tables["attrition"]
    sample = page.tables["sample"].set_index("arm")
    for first, part in groups(table, ["domain", "outcome"]):
        rows = [
            [
                row["arm"],
                _stages(row, "clusters") * page.plan.counts_people,
                _stages(row, "n"),
                " / ".join(filter(None, [_size(sample.loc[row["arm"]]), _size(row, "_analysed")])),
                write.share(row["attrition"]),
                write.number(100 * row["differential"], 1),
                page.pvalue(row["pvalue"], row["pvalue"] < page.plan["alpha"]),
            ]
            for row in part.to_dict("records")
        ]
        found.append((first, Panel("", rows)))
    size = f"Mean {page.plan.noun('clusters', 1)} size (SD)"
    header = [
        "Arm",
        page.clusters,
        page.n,
        size,
        "Attrition",
        "Gap to control, in points",
        "p-value",
    ]
    note = (
        "Counts are those randomized / with data / analysed. Attrition is the share of the "
        f"{page.plan.noun(page.unit)} in the data file who have no value of the outcome; the file "
        "may lack some who were randomized."
    )
    if sample["mean_size"].notna().any():
        note += f" Sizes are as randomized / as analysed. {_about_sizes(page)}"
    if page.plan["period"]:
        note += " The counts are of the rows in the periods compared; the test is made in each."
    if table["pvalue"].notna().any():
        note += f" The test of equal attrition follows the design of the trial. {page.star}"
    keys = max(_alike(found), key=lambda panel: len(panel[1].rows))[0]
    shown = Grid(header, merged(page, found), note, "Attrition")
    diagrams = [] if page.changing else _diagrams(page, keys)  # a cluster is in both conditions
    return Section("sample", "Sample and attrition", [*diagrams, shown, *_lost(page)])


def _stages(row: dict[Any, Any], count: str) -> str:
    counts = [row[count + stage] for stage in _STAGES]
    return "" if pd.isna(counts[0]) else " / ".join(map(write.number, counts))


def _size(row: Any, stage: str = "", sd_is: str = "") -> str:
    """Write the mean size of an arm's clusters, with the standard deviation if it may be shown."""
    mean, sd = row["mean_size" + stage], row["sd_size" + stage]
    spread = "" if pd.isna(sd) else f" ({sd_is}{write.number(sd, 1)})"
    return "" if pd.isna(mean) else write.number(mean, 1) + spread


def _size_line(row: Any, stage: str = "") -> list[str]:
    size = _size(row, stage, "SD\N{NO-BREAK SPACE}")
    return [f"Mean size {size}"] if size else []


def _about_sizes(page: Page) -> str:
    cluster = page.plan.noun("clusters", 1)
    return f"Each {cluster}'s size counts its {page.n.lower()} in the data. SD: standard deviation."


def _diagrams(page: Page, keys: _Keys) -> list[Flow]:
    """Follow each arm through the stages, for outcomes that share their counts."""
    sample = page.tables["sample"]
    table = page.tables["attrition"].groupby(["domain", "outcome"]).get_group(keys[0])
    rows, arms = {row["arm"]: row for row in table.to_dict("records")}, {}
    for arm in sample.itertuples():
        boxes = [page.sizes(arm.n, arm.clusters) + _size_line(arm._asdict())]
        if row := rows.get(arm.arm):
            steps = (("", "_observed", "Lost"), ("_observed", "_analysed", "Left out"))
            for before, after, verb in steps:
                boxes.append(page.sizes(row["n" + after], row["clusters" + after]))
                if after == "_analysed":
                    boxes[-1] += _size_line(row, after)
                people, clusters = (
                    (row[count + before] or 0) - (row[count + after] or 0)
                    for count in ("n", "clusters")
                )
                if people:
                    gone = page.sizes(people, clusters or None)
                    boxes[-1].append(f"({verb}: {', '.join(gone)})")
        arms[arm.arm] = boxes + [["Not reported"]] * (len(_STAGES) - len(boxes))
    top = page.sizes(sample["n"].sum(), sample["clusters"].sum(skipna=False))
    caption = "Flow through the trial."
    if len(keys) < len(page.reported):
        caption = f"Flow through the trial for {page.outcomes(keys)}. The table has the others."
    if sample["mean_size"].notna().any():
        caption += f" {_about_sizes(page)}"
    omitted = page.tables["left_out"]
    if ((omitted["outcome"] == "") & ~omitted["arm"].isin(["", *sample["arm"]])).any():
        caption += " Arms too small to report are not counted."
    if (table["n_analysed"] < table["n_observed"]).any():
        caption += " The notes say why some with data were left out."
    parts = write.in_parts(list(arms.items()), _MOST_ARMS)
    more = " It is drawn in parts, each with some of the arms." if len(parts) > 1 else ""
    return [Flow(top, list(_STAGES.values()), dict(part), caption + more) for part in parts]


def _lost(page: Page) -> list[Part]:
    """Show what the losses may mean, where the plan asks."""

    def cells(row: Any, own: pd.DataFrame) -> list[str]:
        impacts = page.about("impacts", row)
        impact = next(impacts[impacts["arm"] == row.arm].itertuples())
        return [
            write.estimate(impact, page.decimals(impacts, impact)),
            write.apart(row.unadjusted, page.decimals(own, row)),
            write.interval(row.lower, row.upper, page.decimals(own, row)),
            write.interval(row.conf_low, row.conf_high, page.decimals(own, row)),
            write.share(row.trimmed),
        ]

    parts, found = list[Part](), []
    if len(bounds := page.tables["bounds"]):
        header = ["Main impact", "Unadjusted impact", "Bounds on the unadjusted impact"]
        header += [f"{page.level} interval", "Share trimmed"]
        note = (
            "The bounds are for those who would have data in either arm. They assume that the "
            "treatment moves response one way only. They need not enclose the main impact: like "
            "the unadjusted one, they use no covariates and weight the "
            f"{page.plan.noun('people')} as they were randomized, before any loss."
        )
        parts.append(by_outcome(page, bounds, header, cells, note, caption="Lee bounds"))
    for first, part in groups(page.tables["nonresponse"], ["domain", "outcome", "variable"]):
        rows = [
            [
                row.arm,
                *page.effect_cells(row, page.decimals(part, row)),
                both(row.lost_mean, row.kept_mean, page.decimals(part, row)),
                both(row.n_lost, row.n_kept),
            ]
            for row in part.itertuples()
        ]
        found.append((first, Panel(first.variable + (" (%)" if first.percent else ""), rows)))
    if found:
        header = ["Arm", *page.effect_header("Lost less kept"), "Mean, lost / kept"]
        header.append(f"{page.n}, lost / kept")
        caption = "Those lost and those kept, at baseline"
        parts.append(Grid(header, merged(page, found), page.star, caption))
    return parts


def balance(page: Page) -> Section:
    table, found = page.tables["balance"], []
    for first, part in groups(table, ["domain", "outcome", "arm"]):
        rows = []
        for row, own in groups(part, ["variable"]):
            difference, error, _, pvalue = page.effect_cells(row, page.decimals(own))
            size = _GAPS.get(row.gap, "") + write.number(row.effect_size, 2)
            cells = [difference, error, pvalue, size, *arms_cells(row, page.decimals(own))]
            rows.append([row.variable + (" (%)" if row.percent else ""), *cells])
        joint = (
            ""
            if pd.isna(first.pvalue_joint)
            else f"joint test: {page.p_equals(first.pvalue_joint)}"
        )
        found.append((first, Panel(first.arm * page.several_arms, rows, joint)))
    header = ["Variable", "Difference", "SE", "p-value", "In standard deviations"]
    marks = (
        " By the What Works Clearinghouse's bounds, △ marks a gap over 0.05 standard deviations, "
        "which calls for adjustment, and ▲ one over 0.25, which adjustment may not mend; both "
        "before rounding."
    )
    note = page.star + marks * bool(table["effect_size"].notna().any())
    shown = Grid([*header, *page.arms_header], merged(page, found), f"{note} SE: standard error.")
    parts: list[Part] = [shown]
    if len(shown.panels) > _MOST_PANELS:
        parts = [*_overview(page, found, note), Fold("Baseline means and tests", [shown])]
    intro = f"Differences from {page.control} at baseline, in the sample analysed for each outcome."
    if page.plan["period"]:
        whose = (
            "between the earlier sequences and the later"
            if page.changing
            else f"from {page.control}"
        )
        intro = f"Differences {whose}, in the rows of the baseline, or else of the first period."
    return Section("balance", "Baseline balance", [intro, *parts])


def _overview(page: Page, found: list[tuple[Any, Panel]], note: str) -> list[Grid]:
    """Keep the gap and the joint test of each panel, in a column for its arm or its outcomes."""
    samples: dict[tuple[str, str], list[tuple[Any, Panel]]] = {}
    for first, panel in found:
        samples.setdefault((first.domain, first.outcome), []).append((first, panel))
    alike: dict[str, _Keys] = {}
    for key, panels in samples.items():
        alike.setdefault(repr([panel for _, panel in panels]), []).append(key)
    cells, scaled = [], page.tables["balance"]["effect_size"].notna().any()
    for keys in alike.values():
        name = page.outcomes(keys)
        for first, panel in samples[keys[0]]:
            heading, column = (name, first.arm) if page.several_arms else ("", name)
            for label, difference, _, pvalue, size, *_ in panel.rows:
                text = (size if scaled else difference) + ("*" if pvalue.endswith("*") else "")
                cells.append(Cell(heading, label, column, text))
            if panel.subheading:
                joint = page.pvalue(first.pvalue_joint)
                cells.append(Cell(heading, "Joint test, p-value", column, joint))
    return write.side_by_side(
        "Variable", cells, ("In standard deviations. " if scaled else "") + note
    )
