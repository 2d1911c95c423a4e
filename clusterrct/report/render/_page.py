"""The tables of a report, and the choices of wording that all its sections share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from clusterrct._display import places
from clusterrct.errors import _count
from clusterrct.output._rounding import p_statement, pvalue_text
from clusterrct.report.plan._plan import Plan
from clusterrct.report.render import _layout as write

_ADJUSTMENTS = {"sharpened": "two-stage Benjamini-Krieger-Yekutieli"}


def adjustment(plan: Plan) -> str:
    return _ADJUSTMENTS.get(plan["adjust"], plan["adjust"].title())


def counted(plan: Plan, count: int, kind: str) -> str:
    return f"{count:,} {plan.noun(kind, int(count))}"


def groups(table: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Yield the first row and the rows of each group, in order."""
    for _, part in table.groupby(list(keys), sort=False):
        yield next(part.itertuples()), part


class Page:
    def __init__(self, tables: Mapping[str, pd.DataFrame], plan: Plan) -> None:
        self.tables, self.plan = dict(tables), plan
        self.control = tables["sample"]["arm"].iloc[0]
        self.several_arms = len(tables["sample"]) > 2
        self.several_domains = len(plan.domains) > 1
        self.outcome_of = {(d.name, one.label): one for d in plan.domains for one in d.outcomes}
        self._labels = [label for _, label in self.outcome_of]
        impacts = tables["impacts"]
        rows = list(impacts.itertuples())
        self.reported = {(row.domain, row.outcome) for row in rows}
        self._in_percent = {(row.domain, row.outcome) for row in rows if row.percent}
        self.adjusts = plan["adjust"] != "none" and bool(impacts["domain"].duplicated().any())
        self.level = f"{100 * (1 - plan['alpha']):g}%"
        self.star = f"* Significant at the {100 * plan['alpha']:g}% level."
        # What the tables' n counts, and the nouns that begin a column's heading.
        self.unit = "people" if plan.counts_people else "clusters"
        self.n, self.clusters, self.blocks = (
            write.sentence_case(plan.noun(kind)) for kind in (self.unit, "clusters", "blocks")
        )
        self.changing = bool((tables["models"]["model"] == "T*period").any())
        if plan["period"] and plan.counts_people:  # a person may have a row in each
            self.n = "Observations"
        models = tables["models"]
        by_unit = plan["cluster"] and (models["estimand"] != "individual").any()
        by_row = (models[["weights", "response_weights"]] != "").any(axis=None)
        # Whether the means beside the impacts can differ from the raw ones by their weights.
        self.weighted = bool(by_unit or by_row or plan["block"] or plan["cluster_size"])
        self.weighted |= self.changing or (plan["cluster_averages"] and plan.counts_people)
        self.mean = "Weighted mean" if self.weighted else "Mean"
        self.arms_header = [f"{self.mean}, treated / control", f"{self.n}, treated / control"]
        self.tables["impacts"] = impacts.assign(caveats=list(map(self._caveats, rows)))

    def _caveats(self, row: Any) -> str:
        """Add to an impact's caveats the interval that a small-sample warning points to."""
        if pd.isna(row.robust_low):
            return str(row.caveats)
        decimals = self.decimals(self.about("impacts", row), row)
        interval = write.interval(row.robust_low, row.robust_high, decimals)
        text = f"Corrected for the small sample, the {self.level} interval is {interval}"
        doubt = row.significant and row.robust_low < 0 < row.robust_high
        return f"{row.caveats}\n{text}{', so the effect is not clear' * doubt}."

    def about(self, table: str, row: Any) -> pd.DataFrame:
        """Return a table's rows about the outcome of this row."""
        rows = self.tables[table]
        return rows[(rows["domain"] == row.domain) & (rows["outcome"] == row.outcome)]

    def heading(self, row: Any, *more: str, arm: bool = True, unit: bool = True) -> str:
        """Name a row's outcome, with its arm if there are several."""
        name = self.name(row.domain, row.outcome) + (self._unit(row) if unit else "")
        return " · ".join(filter(None, [name, row.arm * (arm and self.several_arms), *more]))

    def outcome(self, row: Any) -> str:
        return row.outcome + self._unit(row)

    def outcomes(self, keys: Sequence[tuple[str, str]]) -> str:
        """Name some outcomes, given with their domains, in few words."""
        if len(keys) > 1 and set(keys) == self.reported:
            return "All outcomes"
        names = []
        for domain, outcome in keys:
            siblings = {key for key in self.reported if key[0] == domain}
            whole = self.several_domains and len(siblings) > 1 and siblings <= set(keys)
            whole = whole and (domain, outcome) in siblings
            names.append(f"{domain} outcomes" if whole else self.name(domain, outcome))
        return "; ".join(dict.fromkeys(names))

    def scope(self, rows: pd.DataFrame) -> str:
        """Say which outcomes and arms some rows are about."""
        arms: dict[tuple[str, str], list[str]] = {}
        for row in rows.itertuples():
            arms.setdefault((row.domain, row.outcome), []).append(row.arm)
        outcomes: dict[str, list[tuple[str, str]]] = {}
        for key, own in arms.items():
            every = key[1] and len(set(own)) == len(self.tables["sample"]) - 1
            outcomes.setdefault("" if every else ", ".join(dict.fromkeys(own)), []).append(key)
        texts = {arm: self.outcomes(keys) for arm, keys in outcomes.items()}
        return "; ".join(
            f"{text} ({arm})" if text and arm else text or arm for arm, text in texts.items()
        )

    def name(self, domain: str, outcome: str) -> str:
        return f"{domain} · {outcome}" if self._labels.count(outcome) > 1 else outcome

    def _unit(self, row: Any) -> str:
        outcome = self.outcome_of[row.domain, row.outcome]
        if outcome.exposure:
            return f" per unit of {self.plan.label(outcome.exposure)}"
        if outcome.event:
            return f" (mean up to {outcome.horizon:g})"
        return " (%)" if (row.domain, row.outcome) in self._in_percent else ""

    def sizes(self, people: int, clusters: Any) -> list[str]:
        """Count the clusters, if there are any, and the people, if they are known."""
        found = [] if pd.isna(clusters) else [counted(self.plan, clusters, "clusters")]
        known = self.plan.counts_people or not found
        if self.plan["period"] and self.plan.counts_people:
            return [*found, _count(people, "observation")]
        return found + [counted(self.plan, people, self.unit)] * known

    def decimals(self, rows: pd.DataFrame, row: Any = None) -> int:
        """Return the places that some rows merit, or to which they, or this one, were rounded."""
        if row is not None and pd.notna(row.decimals):
            return int(row.decimals)
        if rows["decimals"].notna().all():
            return int(rows["decimals"].min())
        if "std_err" in rows:
            return places(rows["std_err"].min())
        return places((rows["conf_high"] - rows["conf_low"]).min() / 4)

    def effect_header(self, effect: str) -> list[str]:
        return [effect, "SE", f"{self.level} interval", "p-value"]

    def effect_cells(self, row: Any, decimals: int, null: float = 0.0) -> list[str]:
        return [
            write.estimate(row, decimals, null),
            std_err(row, decimals),
            write.interval(row.conf_low, row.conf_high, decimals, null),
            self.pvalue(row.pvalue, row.significant),
        ]

    def pvalue(self, value: float, significant: bool = False) -> str:
        text = write.NOTHING if pd.isna(value) else pvalue_text(value, self.plan["alpha"])
        return text + ("*" if significant else "")

    def p_equals(self, value: float) -> str:
        return p_statement(value, self.plan["alpha"])


def std_err(row: Any, decimals: int) -> str:
    if pd.notna(row.decimals) and round(row.std_err, decimals) == 0:
        return f"<{0.5 / 10**decimals:.{decimals + 1}f}"
    return write.number(row.std_err, decimals)


def both(first: Any, second: Any, decimals: int = 0) -> str:
    if pd.isna(first) and pd.isna(second):
        return write.NOTHING
    return f"{write.number(first, decimals)} / {write.number(second, decimals)}"


def arms_cells(row: Any, decimals: int) -> list[str]:
    return [both(row.treated_mean, row.control_mean, decimals), both(row.n_treated, row.n_control)]


def ratio_decimals(rows: pd.DataFrame) -> int:
    """Two places, or more for a narrow interval, and no more than the ratios were rounded to."""
    wanted = max(2, places((rows["conf_high"] - rows["conf_low"]).min()))
    return wanted if rows["decimals"].isna().all() else min(wanted, rows["decimals"].min() + 2)
