"""The findings in words: each effect, on whom, adjusted for what, and with which caveats."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from clusterrct._display import listed
from clusterrct.estimands._wins import NO_EFFECT
from clusterrct.output._grid import sharing
from clusterrct.report.render import _layout as write
from clusterrct.report.render._layout import Finding, Part, Section
from clusterrct.report.render._page import Page, groups, ratio_decimals

_MOST_COVARIATES, _MOST_BOUNDS = 8, 2
_OFTEN_MISSING = 0.05  # the share of an arm from which a finding speaks of imputation


def findings(page: Page) -> Section:
    found = []
    for first, rows in groups(page.tables["impacts"], ["domain", "outcome"]):
        effect = [*_impacts(page, rows), *_ratios(page, page.about("ratios", first))]
        detail = [
            *_restricted(page, first),
            *_sample(page, first, rows),
            *_imputed(page, first, rows),
            *_bounds(page, first, rows),
            *_subgroups(page, page.about("subgroups", first)),
            *_compliers(page, page.about("compliers", first)),
            *_beyond(page, first),
        ]
        name, notes = page.name(first.domain, first.outcome), _notes(page, first, rows)
        found.append(Finding(name, " ".join(effect), " ".join(detail), notes))
    common = [x for x in found[0].notes if found[1:] and all(x in one.notes for one in found)]
    parts: list[Part] = [
        replace(one, notes=[x for x in one.notes if x not in common]) for one in found
    ]
    parts += [Finding("For every outcome", "", "", common)] * bool(common)
    if withheld := [page.name(*key) for key in page.outcome_of if key not in page.reported]:
        parts.append(Finding("Not reported", f"{listed(withheld)}; see Left out.", "", []))
    clear = (
        f"A clear effect is one whose {page.level} confidence interval leaves out zero. Where "
        "there is none, the interval shows how large an effect the trial may have missed."
    )
    return Section("findings", "Findings", [*parts, clear])


def _unit(page: Page, row: Any) -> str:
    outcome = page.outcome_of[row.domain, row.outcome]
    if outcome.exposure:
        return f" per unit of {page.plan.label(outcome.exposure)}"
    if row.percent:
        return " percentage points"
    return " standard deviations" if outcome.index else ""


def _effect(
    page: Page, table: pd.DataFrame, row: Any, unit: str, sign: int = 1, null: float = 0.0
) -> str:
    """Write an estimate and its interval; with a ``sign`` of -1, as the size of a fall."""
    low, high = sorted([sign * row.conf_low, sign * row.conf_high])
    decimals = page.decimals(table, row)
    size = write.estimate(row._replace(estimate=sign * row.estimate), decimals, null)
    return (
        f"{size}{unit} ({page.level} interval "
        f"{write.interval(low, high, decimals, null)}; {page.p_equals(row.pvalue)})"
    )


def _impacts(page: Page, table: pd.DataFrame) -> list[str]:
    decimals, rows = page.decimals(table), list(table.itertuples())
    unit, found = _unit(page, rows[0]), []
    for sign, verb in ((1, "raised"), (-1, "lowered")):
        # Rounding can take an estimate to 0, and still leave its sign in the statistic.
        own = [row for row in rows if row.significant and sign * row.statistic > 0]
        if changes := [
            f"{row.arm} {f'{verb} it ' * (i == 0)}by "
            + _effect(page, table, row, unit * (i == 0), sign)
            for i, row in enumerate(own)
        ]:
            found.append(f"{listed(changes)}.")
    lost = [row.arm for row in rows if page.adjusts and row.significant > row.significant_adjusted]
    if lost:
        whose = f" of {listed(lost)}" if page.several_arms else ""
        what = f"effects{whose} are" if lost[1:] else f"effect{whose} is"
        found.append(f"The {what} not clear after allowing for multiple tests.")
    unclear = [row for row in rows if not row.significant]
    if unclear:
        each = [_effect(page, table, row, unit * (i == 0)) for i, row in enumerate(unclear)]
        detail = f"{'estimates are' if each[1:] else 'estimate is'} {listed(each)}"
        if len(each) > 2:
            detail = f"estimates {_range([row.estimate for row in unclear], decimals)}{unit}"
        found.append(f"{listed(row.arm for row in unclear)} had no clear effect: the {detail}.")
    mean = write.span(table["control_mean"], decimals, "%" if rows[0].percent else "")
    mean += ", depending on the arm compared with it" if " to " in mean else ""
    return [*found, f"The {page.mean.lower()} under {page.control} was {mean}."]


def _ratios(page: Page, table: pd.DataFrame) -> list[str]:
    table = table[table["variable"] == ""]
    if table.empty:
        return []
    decimals, row = ratio_decimals(table), next(table.itertuples())
    measure = row.measure.lower()
    if page.several_arms and len(table) > 1:
        return [f"The arms' {measure}s {_range(table['estimate'], decimals)}."]
    size, _, interval, _ = page.effect_cells(row, decimals, null=1)
    return [f"The {measure}{_of(page, row)} is {size} ({page.level} interval {interval})."]


def _range(values: Iterable[float], decimals: int) -> str:
    """Word the span of some estimates so that it is not read as an interval."""
    span = write.span(values, decimals)
    return f"range from {span}" if " to " in span else f"are all {span}"


def _of(page: Page, row: Any) -> str:
    return f" for {row.arm}" if page.several_arms else ""


def _sample(page: Page, first: Any, rows: pd.DataFrame) -> list[str]:
    flow = page.about("attrition", first)
    people, everyone = flow["n_analysed"].sum(), flow["n"].sum()
    clusters = first.clusters if page.changing else flow["clusters_analysed"].sum(skipna=False)
    sizes = page.sizes(people, clusters)[::-1]
    if people < everyone:
        noun = "observations" if page.plan["period"] else page.plan.noun(page.unit)
        sizes[0] = f"{people:,} of the {everyone:,} {noun}"
    text = f"This rests on {' in '.join(sizes)}"
    model = page.about("models", first).iloc[0]
    estimand = model["estimand"]
    if estimand == "block" or (estimand == "cluster" and page.plan["cluster"]):
        text += f", each {page.plan.noun(estimand + 's', 1)} counting equally"
    if model["weights"]:
        text += f", weighted by {page.plan.label(model['weights'])}"
    text += ", reweighted for those lost" if model["response_weights"] and people < everyone else ""
    kinds = {names: list(own["arm"]) for names, own in rows.groupby("adjusted_for", sort=False)}
    adjusted = [
        _adjusted(page, str(names)) + (f" ({', '.join(arms)})" if len(kinds) > 1 else "")
        for names, arms in kinds.items()
    ]
    return [f"{text}, and is {' or '.join(adjusted)}."]


def _adjusted(page: Page, covariates: str) -> str:
    if not covariates:
        return "not adjusted for covariates"
    if covariates.count("; ") >= _MOST_COVARIATES:
        return "adjusted for the covariates listed under Methods"
    split = not any("; " in page.plan.label(name) for _, name in page.plan.columns())
    return f"adjusted for {listed(covariates.split('; ')) if split else covariates}"


def _imputed(page: Page, first: Any, rows: pd.DataFrame) -> list[str]:
    table = page.about("covariates", first)
    share = table[["missing_treated", "missing_control"]].max(axis=1)
    used = "; ".join(["", *rows["adjusted_for"], ""])
    often = [
        f"{name} (up to {write.share(most, 0)} of an arm)"
        for name, most in share.groupby(table["covariate"], sort=False).max().items()
        if most >= _OFTEN_MISSING and f"; {name}; " in used
    ]
    if not often or page.plan["missing_covariates"] != "impute":
        return []
    if len(often) > _MOST_COVARIATES:
        often = ["the covariates"]
    return [f"Missing values of {listed(often)} were filled in."]


def _bounds(page: Page, first: Any, impacts: pd.DataFrame) -> list[str]:
    """Give Lee's bounds; among many arms, only those of the clear effects."""
    table = page.about("bounds", first)
    trimmed = table[table["trimmed"] > 0]
    if len(trimmed) <= _MOST_BOUNDS:
        return _bounds_of(page, table, list(trimmed.itertuples()), impacts)
    clear = trimmed[trimmed["arm"].isin(impacts["arm"][impacts["significant"]])]
    rest = "Each arm's unadjusted impact is bounded, for those lost, under Sample and attrition."
    return [*_bounds_of(page, table, list(clear.itertuples()), impacts), rest]


def _bounds_of(
    page: Page, table: pd.DataFrame, rows: list[Any], impacts: pd.DataFrame
) -> list[str]:
    """Word some arms' bounds, with the estimate that they enclose where that is not the impact."""
    if not rows:
        return []
    own = impacts.set_index("arm").loc[[row.arm for row in rows]]
    adjusted = (own["adjusted_for"] != "").any()
    pairs = zip(rows, own["estimate"], strict=True)
    apart = adjusted or any(not row.lower <= impact <= row.upper for row, impact in pairs)
    each = []
    for i, row in enumerate(rows):
        decimals, unit = page.decimals(table, row), _unit(page, row) * (i == 0)
        interval = write.interval(row.conf_low, row.conf_high, decimals)
        bounds = write.interval(row.lower, row.upper, decimals)
        if apart:
            text = f"{write.apart(row.unadjusted, decimals)}{unit}{_of(page, row)}, bounded at "
            each.append(f"{text}{bounds} ({page.level} interval {interval})")
        else:
            each.append(f"{bounds}{unit}{_of(page, row)} ({page.level} interval {interval})")
    if not apart:
        return [f"Allowing for those lost, the effect is bounded at {listed(each)}."]
    people = page.plan.noun("people")
    why = "use no covariates" if adjusted else f"weight the {people} as they were randomized"
    return [
        f"The bounds that allow for those lost {why}, so they belong with the unadjusted impact, "
        f"not the one above. That is {'; '.join(each)}."
    ]


def _subgroups(page: Page, table: pd.DataFrame) -> list[str]:
    found, alike = [], []
    for first, rows in groups(table, ["variable"]):
        tests = rows.drop_duplicates("arm").dropna(subset="pvalue_equal_small_sample")
        clear = tests[tests["pvalue_equal_small_sample"] < page.plan["alpha"]]
        found += [
            f"The effect{_of(page, row)} differs by {row.variable} "
            f"({page.p_equals(row.pvalue_equal_small_sample)}, not adjusted for multiple tests)."
            for row in clear.itertuples()
        ]
        if len(tests) and clear.empty:
            pvalue = page.p_equals(tests["pvalue_equal_small_sample"].min())
            alike.append(f"{first.variable} ({'smallest ' * (len(tests) > 1)}{pvalue})")
    return found + [f"The effect does not differ clearly by {' or '.join(alike)}."] * bool(alike)


def _compliers(page: Page, table: pd.DataFrame) -> list[str]:
    table = table[table["variable"] == ""]
    return [
        f"For those who take it up only if assigned ({write.share(row.compliance, 0)}, by "
        f"{row.receipt}), the effect{_of(page, row)} is "
        f"{_effect(page, table, row, _unit(page, row))}."
        for row in table.itertuples()
    ]


def _restricted(page: Page, row: Any) -> list[str]:
    outcome = page.outcome_of[row.domain, row.outcome]
    if not outcome.event:
        return []
    event, horizon = page.plan.label(outcome.event), outcome.horizon
    return [f"The outcome is the time without the event ({event}), counted up to {horizon:g}."]


def _beyond(page: Page, first: Any) -> list[str]:
    found = []
    if "spillovers" in page.tables:
        table = page.about("spillovers", first)
        found += [
            f"For those without an offer, the spillover{_of(page, row)} is "
            f"{_effect(page, table, row, _unit(page, row))}."
            for row in table[table["effect"] == "spillover"].itertuples()
        ]
    if "win_probabilities" in page.tables:
        table = page.about("win_probabilities", first)
        found += [
            f"The chance of a higher outcome under {row.arm} than under {page.control} is "
            f"{_effect(page, table, row, '', null=NO_EFFECT)}."
            for row in table.itertuples()
        ]
    return found


def _notes(page: Page, first: Any, rows: pd.DataFrame) -> list[str]:
    """Gather the caveats on an outcome's estimates; what is said of the impact is said once."""
    said: dict[str, str] = {}
    leads = {"impacts": "", "ratios": "Ratio. ", "bounds": "Bounds. "}
    leads |= {"compliers": "Effect on compliers. ", "subgroups": "In a subgroup. "}
    leads |= {"spillovers": "Spillovers. ", "win_probabilities": "Win probability. "}
    for name, lead in ((name, lead) for name, lead in leads.items() if name in page.tables):
        table = page.about(name, first)
        if name in ("ratios", "compliers"):
            table = table[table["variable"] == ""]
        for text, arms in sharing(zip(table["arm"], table["caveats"], strict=True)).items():
            whole = write.with_holders(text, list(dict.fromkeys(arms)), len(rows))
            said.setdefault(text, lead + whole)
    found = list(said.values())
    if absent := [arm for arm in page.tables["sample"]["arm"][1:] if arm not in set(rows["arm"])]:
        found.append(f"Not reported for {listed(absent)}; see Left out.")
    balance = page.about("balance", first)
    for row, own in groups(balance[balance["gap"] == "large"], ["variable"]):
        text = f"The arms differed at baseline by over 0.25 standard deviations in {row.variable}."
        used = [x.split("; ") for x in rows["adjusted_for"][rows["arm"].isin(own["arm"])]]
        if used and all(row.variable in names for names in used):
            text += " The impact is adjusted for it."
        found.append(write.with_holders(text, list(own["arm"]), len(rows)))
    tests = balance.drop_duplicates("arm")
    for row, own in groups(tests[tests["pvalue_joint"] < page.plan["alpha"]], ["pvalue_joint"]):
        text = (
            f"The arms differed at baseline by the joint test ({page.p_equals(row.pvalue_joint)})."
        )
        found.append(write.with_holders(text, list(own["arm"]), len(rows)))
    return found
