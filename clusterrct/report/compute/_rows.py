"""Collect the rows of a report's tables, and finish them under the disclosure rules."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._inference import COLUMNS, effects_table
from clusterrct.errors import DesignError
from clusterrct.notes import Note
from clusterrct.report.compute._disclosure import as_percent
from clusterrct.report.plan._plan import Plan
from clusterrct.resampling._multiple import adjust

_KEYS = "domain outcome arm"
_GROUPS = "n_treated n_control treated_mean control_mean"
_EFFECT = f"{_GROUPS} {' '.join(COLUMNS)} significant effect_size"
_SCALED = f"{_EFFECT} effect_size_low effect_size_high clusters blocks"
TABLES = {
    name: columns.split()
    for name, columns in {
        "impacts": f"{_KEYS} {_SCALED} pvalue_adjusted significant_adjusted percent",
        "subgroups": f"{_KEYS} variable level {_SCALED} pvalue_equal missing_treated "
        "missing_control percent",
        "compliers": f"{_KEYS} receipt variable level compliance {_SCALED} "
        "anderson_rubin_low anderson_rubin_high "
        "pvalue_equal percent",
        "sample": "arm n clusters blocks mean_size",
        "attrition": f"{_KEYS} n n_observed attrition differential clusters clusters_observed",
        "descriptives": f"{_KEYS} role variable n mean sd p5 p25 p50 p75 p95 percent",
        "balance": f"{_KEYS} variable {_EFFECT} pvalue_joint percent",
        "covariates": f"{_KEYS} covariate missing_treated missing_control r2_others correlation",
        "variation": f"{_KEYS} icc design_effect blocks effects_sd share_positive pvalue_equal "
        "percent",
        "models": f"{_KEYS} model estimand estimator cov_type cov_kwds weights covariates",
        "left_out": f"{_KEYS} item reason",
        "notes": f"{_KEYS} note",
    }.items()
}
_TEXT = (
    f"{_KEYS} variable level receipt role covariate model estimand estimator cov_type cov_kwds "
    "weights covariates item reason note"
).split()
_COUNTS = ["n", "n_treated", "n_control", "n_observed", "clusters", "clusters_observed", "blocks"]


@dataclass(frozen=True)
class TableRows:
    """Rows by table. ``about`` gives a view that adds the same keys to each new row.

    The key ``by`` names the subgroup variable that notes and omissions are about.
    """

    rows: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {t: [] for t in TABLES})
    keys: dict[str, Any] = field(default_factory=dict)

    def about(self, **keys: Any) -> TableRows:
        return replace(self, keys=self.keys | keys)

    def add(self, table: str, **row: Any) -> None:
        self.rows[table].append(self.keys | row)

    def leave_out(self, item: str, reason: str | DesignError) -> None:
        """List an omission. Its ``detail`` is for the analyst, and reaches no table."""
        if "by" in self.keys:
            item += f", for the subgroups of {self.keys['by']}"
        shown = _public(reason._note if isinstance(reason, DesignError) else reason)
        shown = shown or "The data do not allow the analysis that the plan asks for."
        self.add("left_out", item=item, reason=shown, detail=str(reason))

    def note(self, *notes: str) -> None:
        lead = f"By {self.keys['by']}. " if "by" in self.keys else ""
        for note in notes:
            shown = _public(note) or "The fit has a remark that may name clusters or blocks."
            self.add("notes", note=lead + shown)

    def draft(self) -> TableRows:
        """Start rows that are shown only if `accept` is reached."""
        return TableRows(keys=self.keys)

    def accept(self, draft: TableRows) -> None:
        for table, rows in draft.rows.items():
            self.rows[table] += rows

    def tables(self, plan: Plan) -> dict[str, pd.DataFrame]:
        return {name: _finish(name, rows, plan) for name, rows in self.rows.items()}


def _public(text: str) -> str:
    """Word a note of the core for readers. The report's own sentences are safe as they are."""
    return text._public().strip() if isinstance(text, Note) else text


def _finish(name: str, rows: list[dict[str, Any]], plan: Plan) -> pd.DataFrame:
    def numbers(key: str) -> Any:
        return np.array([row.get(key, np.nan) for row in rows], float)

    columns: dict[str, Any] = {
        key: np.array([row.get(key, "") for row in rows], object) if key in _TEXT else numbers(key)
        for key in TABLES[name]
    }
    if "percent" in columns:
        columns["percent"] = columns["percent"] == 1
    if "estimate" in columns:
        given = [columns[key] for key in ("estimate", "std_err", "df")]
        effects = effects_table(given, pd.RangeIndex(len(rows)), plan["alpha"])
        columns |= {key: effects[key].to_numpy(copy=True) for key in effects}
        columns["treated_mean"] = columns["control_mean"] + columns["estimate"]
        columns["significant"] = columns["pvalue"] < plan["alpha"]
        scaled = {"": "estimate", "_low": "conf_low", "_high": "conf_high"}
        for key, source in scaled.items() if "effect_size_low" in columns else ():
            columns["effect_size" + key] = columns[source] / numbers("scale")
    if name == "impacts":
        method = {"benjamini-hochberg": "fdr_bh", "holm": "holm"}.get(plan["adjust"])
        for domain in set(columns["domain"]) if method else ():
            family = columns["domain"] == domain
            columns["pvalue_adjusted"][family] = adjust(columns["pvalue"][family], str(method))
        columns["significant_adjusted"] = columns["pvalue_adjusted"] <= plan["alpha"]
    if "percent" in columns:
        as_percent(columns, plan["round_binary"])
    if name == "compliers" and plan["round_binary"]:
        columns["compliance"] = columns["compliance"].round(2)
    for key in set(_COUNTS) & set(columns):
        columns[key] = pd.array(columns[key].round(), dtype="Int64")
    table = pd.DataFrame({key: columns[key] for key in TABLES[name]})
    if name in ("left_out", "notes", "attrition", "descriptives"):  # the control comes up often
        table = table.drop_duplicates(ignore_index=True)
    return table
