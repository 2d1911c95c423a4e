"""Collect the rows of a report's tables, and finish them under the disclosure rules."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _first_few, _warn
from clusterrct.estimands._wins import NO_EFFECT
from clusterrct.inference._multiple import adjust
from clusterrct.inference._table import COLUMNS, effects_table
from clusterrct.notes import Note
from clusterrct.report.compute._disclosure import as_percent, decimals_for, to_three_digits
from clusterrct.report.compute._wording import Nouns, advice, for_analyst, for_readers
from clusterrct.report.plan._plan import Plan
from clusterrct.report.plan._schema import ADJUSTMENTS

_KEYS = "domain outcome arm"
_GROUPS = "n_treated n_control treated_mean control_mean"
_STEPS = "exposure index response_weights select_covariates prognostic_score"
_TEST = f"{' '.join(COLUMNS)} significant"
_EFFECT = f"{_GROUPS} {_TEST} effect_size"
_SCALED = f"{_EFFECT} effect_size_low effect_size_high clusters blocks"
_EQUAL = "pvalue_equal pvalue_equal_small_sample"
TABLES = {
    name: columns.split()
    for name, columns in {
        "impacts": f"{_KEYS} {_SCALED} pvalue_adjusted significant_adjusted percent decimals icc "
        "adjusted_for robust_low robust_high caveats",
        "events": f"{_KEYS} events n person_time rate percent decimals",
        "subgroups": f"{_KEYS} variable level {_SCALED} {_EQUAL} missing_treated missing_control "
        "percent decimals caveats",
        "compliers": f"{_KEYS} receipt variable level compliance {_SCALED} anderson_rubin_low "
        f"anderson_rubin_high {_EQUAL} percent decimals caveats",
        "ratios": f"{_KEYS} variable level measure {_GROUPS} {_TEST} {_EQUAL} percent decimals "
        "caveats",
        "periods": f"{_KEYS} period n_treated n_control {_TEST} attrition_treated "
        "attrition_control percent decimals caveats",
        "iv": f"{_KEYS} variable n {_TEST} first_stage_f anderson_rubin_low "
        "anderson_rubin_high percent decimals caveats",
        "moderators": f"{_KEYS} variable {_TEST} pvalue_adjusted pvalue_joint percent decimals "
        "caveats",
        "spillovers": f"{_KEYS} effect {_TEST} percent decimals caveats",
        "quantiles": f"{_KEYS} quantile {_TEST} percent decimals caveats",
        "win_probabilities": f"{_KEYS} {_TEST} percent decimals caveats",
        "survival": f"{_KEYS} time {_GROUPS} {_TEST} percent decimals caveats",
        "joint_tests": "domain statistic df_num df_denom pvalue caveats",
        "bounds": f"{_KEYS} lower upper conf_low conf_high trimmed unadjusted percent decimals "
        "caveats",
        "nonresponse": f"{_KEYS} variable n_kept n_lost kept_mean lost_mean {_TEST} percent "
        "decimals",
        "sample": "arm n clusters blocks mean_size sd_size",
        "attrition": f"{_KEYS} n n_observed attrition differential clusters clusters_observed "
        "clusters_analysed n_analysed pvalue mean_size_analysed sd_size_analysed",
        "descriptives": f"{_KEYS} role variable n mean sd p5 p25 p50 p75 p95 percent decimals",
        "balance": f"{_KEYS} variable {_EFFECT} pvalue_joint percent decimals gap",
        "covariates": f"{_KEYS} covariate missing_treated missing_control r2_others correlation",
        "variation": f"{_KEYS} icc icc_rct_yes design_effect blocks effects_sd effects_range "
        "share_positive pvalue_equal percent decimals",
        "models": f"{_KEYS} model estimand estimator cov_type cov_kwds weights covariates {_STEPS}",
        "left_out": f"{_KEYS} item reason advice",
        "notes": f"{_KEYS} note code caveat advice",
    }.items()
}
_TEXT = (
    f"{_KEYS} effect variable level receipt role covariate model estimand estimator cov_type "
    "cov_kwds "
    f"period weights covariates item reason note code adjusted_for caveats gap advice measure "
    + _STEPS
).split()
_PER_UNIT = ("iv", "moderators")  # their effects are per unit of a column, and so can be tiny
_ASKED_BY = {name: name for name in (*_PER_UNIT, "quantiles")}
_ASKED_BY |= {"spillovers": "offered", "win_probabilities": "win_probability"}
_ROUNDS_TO_ZERO = Note(
    "rounds_to_zero",
    "The standard error rounds to 0, so the rounded figures say little of this effect.",
)


@dataclass(frozen=True)
class TableRows:
    """Rows by table. ``about`` gives a view that adds the same keys to each new row.

    The key ``by`` names the subgroup variable that notes and omissions are about.
    """

    rows: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {t: [] for t in TABLES})
    keys: dict[str, Any] = field(default_factory=dict)
    nouns: Nouns = field(default_factory=Nouns)

    def about(self, **keys: Any) -> TableRows:
        return replace(self, keys=self.keys | keys)

    def add(self, table: str, **row: Any) -> None:
        self.rows[table].append(self.keys | row)

    def leave_out(self, item: str, reason: str | DesignError, caveat: str = "") -> None:
        """List an omission, and what it means for the estimates if that is a ``caveat``."""
        if "by" in self.keys:
            item += f", for the subgroups of {self.keys['by']}"
        note = reason._note if isinstance(reason, DesignError) else reason
        shown = (
            for_readers(note, self.nouns)
            or "The data do not allow the analysis that the plan asks for."
        )
        more = {"advice": advice(note), "detail": for_analyst(note)}
        self.add("left_out", item=item, reason=shown, caveat=caveat and f"{caveat} {shown}", **more)

    def note(self, *notes: str, lead: str = "", caveat: bool = False) -> list[str]:
        """List remarks, each after ``lead``; return them as readers will see them."""
        lead = f"By {self.keys['by']}. " if "by" in self.keys else lead
        shown = self.worded(notes)
        for note, text in zip(notes, shown, strict=True):
            code = getattr(note, "code", "")
            self.add("notes", note=lead + text, code=code, caveat=caveat, advice=advice(note))
        return shown

    def caveats(self, *notes: str, lead: str = "") -> list[str]:
        """List warnings; return them for the rows of the estimates that they concern."""
        return self.note(*notes, lead=lead, caveat=True)

    def worded(self, notes: Iterable[str]) -> list[str]:
        unsafe = "The fit has a remark that is not shown, since it may name clusters or blocks."
        return [for_readers(note, self.nouns) or unsafe for note in notes]

    def omissions(self) -> list[str]:
        """Return the caveats on what has been left out so far."""
        return [row["caveat"] for row in self.rows["left_out"] if row["caveat"]]

    def draft(self) -> TableRows:
        """Start rows that are shown only if `accept` is reached."""
        return TableRows(keys=self.keys, nouns=self.nouns)

    def accept(self, draft: TableRows) -> None:
        for table, rows in draft.rows.items():
            self.rows[table] += rows

    def tables(self, plan: Plan) -> dict[str, pd.DataFrame]:
        # In the order of TABLES, since finishing a table can add to the notes.
        asked = {
            name: any(getattr(one, key) for one in plan.domains) for name, key in _ASKED_BY.items()
        }
        asked["survival"] = any(one.times for domain in plan.domains for one in domain.outcomes)
        asked |= {"periods": plan["period"], "joint_tests": plan["joint_test"]}
        return {name: _finish(name, self, plan) for name in TABLES if asked.get(name, True)}


def _finish(name: str, found: TableRows, plan: Plan) -> pd.DataFrame:
    rows = found.rows[name]

    def numbers(key: str) -> Array:
        return np.array([row.get(key, np.nan) for row in rows], float)

    columns: dict[str, Any] = {
        key: np.array([row.get(key, "") for row in rows], object) if key in _TEXT else numbers(key)
        for key in TABLES[name]
        if key != "caveats"
    }
    for key in {"percent", "caveat"} & set(columns):
        columns[key] = columns[key] == 1
    if "estimate" in columns:
        null = NO_EFFECT if name == "win_probabilities" else 0.0
        _add_inference(columns, numbers("sd_of_outcome"), null, plan)
    if "percent" in columns:
        smaller = np.fmin.reduce([numbers(key) for key in ("n_treated", "n_control", "smaller")])
        rounded = columns["percent"] & plan["round_binary"]
        whole = rounded & (name not in _PER_UNIT)
        columns["decimals"] = np.where(whole, decimals_for(smaller), np.nan)
        as_percent(columns, plan["alpha"])
        to_three_digits(columns, rounded & ~whole, plan["alpha"])
    if name == "compliers" and plan["round_binary"]:
        columns["compliance"] = columns["compliance"].round(2)
    if "caveats" in TABLES[name]:
        vanished = (columns.get("std_err") == 0) & (numbers("std_err") > 0)
        columns["caveats"] = _caveats(rows, vanished, found)
    for key in columns:
        if key.partition("_")[0] in ("n", "clusters", "blocks", "decimals"):
            columns[key] = pd.array(columns[key].round(), dtype="Int64")
        elif columns[key].dtype == float:
            columns[key] = columns[key] + 0.0  # no -0
    table = pd.DataFrame({key: columns[key] for key in TABLES[name]})
    if name in ("left_out", "notes", "descriptives", "nonresponse"):  # the control comes up often
        table = table.drop_duplicates(ignore_index=True)
    if name == "spillovers":  # each comparison of two arms has the control's direct effect
        table = table.drop_duplicates([*_KEYS.split(), "effect"], ignore_index=True)
    return table


def _add_inference(columns: dict[str, Any], sd: Array, null: float, plan: Plan) -> None:
    """Fill in all that follows from the estimates, standard errors and degrees of freedom."""
    given = [columns[key] for key in ("estimate", "std_err", "df")]
    logs = "measure" in columns  # ratios come as logarithms, and with both means
    effects = effects_table(given, pd.RangeIndex(len(sd)), plan["alpha"], logs, null)
    if "control_mean" in columns and not logs:
        columns["treated_mean"] = columns["control_mean"] + columns["estimate"]
    columns |= {key: effects[key].to_numpy(copy=True) for key in effects}
    columns["significant"] = columns["pvalue"] < plan["alpha"]
    if "effect_size_low" in columns:
        for key, source in {"": "estimate", "_low": "conf_low", "_high": "conf_high"}.items():
            columns["effect_size" + key] = columns[source] / sd
    if "gap" in columns:  # the What Works Clearinghouse's bounds
        size = abs(columns["effect_size"])
        words = np.array(["", "small", "moderate", "large"], object)
        columns["gap"] = words[1 * (size >= 0) + (size > 0.05) + (size > 0.25)]
    if "significant_adjusted" in columns:
        method = ADJUSTMENTS[plan["adjust"]]  # Romano and Wolf's figures come with the rows
        for domain in set(columns["domain"]) if method not in (None, "rw") else ():
            family = columns["domain"] == domain
            columns["pvalue_adjusted"][family] = adjust(columns["pvalue"][family], str(method))
        columns["significant_adjusted"] = columns["pvalue_adjusted"] <= plan["alpha"]


def _caveats(rows: list[dict[str, Any]], vanished: Array, found: TableRows) -> Array:
    """Join each row's caveats, with one more where rounding took its standard error."""
    texts = []
    for row, lost in zip(rows, vanished, strict=True):
        own = found.about(**{key: row.get(key, "") for key in _KEYS.split()})
        caveats = row["caveats"] + (own.caveats(_ROUNDS_TO_ZERO) if lost else [])
        texts.append("\n".join(dict.fromkeys(caveats)))
    if vanished.any():
        outcomes = dict.fromkeys(rows[i]["outcome"] for i in np.flatnonzero(vanished))
        text = for_analyst(_ROUNDS_TO_ZERO)
        _warn(Note("rounds_to_zero", "For {names}: {text}", names=_first_few(outcomes), text=text))
    return np.array(texts, object)
