"""The effects that ``clusterrct fit`` prints, and writes as plain data."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from clusterrct._display import as_spreadsheet_text, number, p_equals
from clusterrct._typing import Scale
from clusterrct.errors import DesignError
from clusterrct.estimands._instruments import InstrumentResults
from clusterrct.generalized import GLMResults
from clusterrct.inference._table import COLUMNS, ON_LOG_SCALE
from clusterrct.output._subjects import KINDS
from clusterrct.output._summary import TrialSummary, named_arms
from clusterrct.results import ClusterResults
from clusterrct.saving._files import check_targets, save

_OPENINGS = (b"effect,arm,estimate,", b'[{"effect": ', b"outcome,effect,arm,", b'[{"outcome": ')


class Asked(NamedTuple):
    """The options that add effects to the average ones."""

    scale: Scale | Literal["difference"] | None
    at: dict[str, object]
    alpha: float
    rate: bool
    over_time: Sequence[str]
    iv: list[str] | str | None
    moderators: list[str] | str | None
    offered: str | None
    quantiles: list[float] | None
    wins: bool
    icc: bool
    models: bool
    margin: float | None
    margin_scale: Scale | None


class Gathered(NamedTuple):
    """The summary with the effects asked for; these by title; and every effect as plain data."""

    summary: TrialSummary
    further: dict[str, pd.DataFrame]
    effects: pd.DataFrame


def gather(result: ClusterResults | GLMResults, asked: Asked) -> Gathered:
    scale, alpha = asked.scale, asked.alpha
    summary, average = result.summary(alpha=alpha), result._effects().table(alpha)
    tables: dict[str, pd.DataFrame] = {"difference": average}
    further: dict[str, pd.DataFrame] = {}

    def add(title: str, effects: Any, shown: pd.DataFrame | None = None, remark: str = "") -> None:
        further[title] = effects
        shown = effects.set_axis(list(map(_row_name, effects.index))) if shown is None else shown
        own = [remark, *(note for note in effects.notes if note not in average.notes)]
        summary._add(title, shown[COLUMNS], " ".join(own).strip() or None)

    def tell(title: str, effects: Any, sentences: list[str]) -> None:
        """Give in words the figures that do not fit the summary's columns."""
        further[title] = effects
        own = [note for note in effects.notes if note not in average.notes]
        summary._add(title, average.iloc[:0], " ".join([*sentences, *own]))

    def by_label(effects: pd.DataFrame, name: Callable[..., str]) -> None:
        """Name each run of rows, one for each arm, by its labels."""
        width, keys = len(average), effects.index.to_frame().to_numpy(object)
        for start in range(0, len(effects), width):
            labels = keys[start][: -1 if width > 1 else None]
            tables[name(*labels)] = effects.iloc[start : start + width][COLUMNS].set_axis(
                average.index
            )

    if scale is not None and scale != "difference":
        ratios, title = result.ratio(scale, alpha), result._effects().describe().ratio_name(scale)
        tables["rate ratio" if asked.rate else f"{scale} ratio"] = further["Ratios"] = ratios
        if not isinstance(result, GLMResults):  # its summary has the ratios already
            summary._add("Arm mean", named_arms(result.arm_means(alpha=alpha)))
            summary._add(title, named_arms(ratios), ON_LOG_SCALE)
    if asked.at:
        effects = result.effect_at(asked.at, alpha=alpha)
        ranged = [name for name, value in asked.at.items() if isinstance(value, list)]

        def where(*labels: object) -> str:
            at = asked.at | dict(zip(ranged, labels, strict=False))
            return ", ".join(f"{name} = {value}" for name, value in at.items())

        by_label(effects, lambda *labels: f"difference at {where(*labels)}")
        if ranged:
            add(f"Effect at {', '.join(ranged)}", effects)
        else:
            add(f"Effect at {where()}", effects, named_arms(effects))
    for method in asked.over_time:
        effects = getattr(result, method)(alpha)
        name = effects.index.names[0]
        by_label(effects, partial("difference at {} = {}".format, name))
        add(f"By {name}" if method == "period_effects" else "Since the switch", effects)
    if asked.moderators:
        found = result.moderators(asked.moderators, alpha=alpha)
        by_label(found.effects, "interaction with {}".format)
        adjusted = ", ".join(f"{p:.3f}" for p in found.effects["pvalue_adjusted"])
        tests = f"By Holm's method the interactions' p-values are {adjusted}."
        if not math.isnan(found.pvalue):
            tests += f" Their joint test has {p_equals(found.pvalue)}."
        add("Interaction with", found.effects, remark=tests)
    if asked.iv:
        iv = result.iv(asked.iv, alpha=alpha)
        for label in iv.effects.index:
            tables[f"per unit of {label}"] = iv.effects.loc[[label]].set_axis([""])
        by_label(iv.first_stage, "first stage of {}".format)
        add("Per unit of", iv.effects, remark=_about_instruments(iv, alpha))
    if asked.offered:
        effects = result.spillovers(asked.offered, alpha=alpha)
        tables |= {
            str(name): own.droplevel(0) for name, own in effects.groupby(level=0, sort=False)
        }
        add("In two stages", effects, remark=KINDS["spillovers"].remark)
    if asked.quantiles:
        effects = result.quantile_effects(asked.quantiles, alpha=alpha)
        by_label(effects, "difference at the quantile {:g}".format)
        add("At the quantile", effects)
    if asked.wins:
        tables["win probability"] = effects = result.win_probability(alpha=alpha)
        add("Win probability", effects, named_arms(effects), KINDS["wins"].remark)
    if asked.models:
        effects = result.compare_models(alpha)
        by_label(effects, "difference by the model {}".format)
        add("By model", effects, remark=KINDS["models"].remark)
    if asked.margin is not None:
        effects = result.noninferiority(asked.margin, scale=asked.margin_scale, alpha=alpha)
        tables[f"non-inferiority of the {_compared(asked.margin_scale)}"] = effects
        tell("Non-inferiority", effects, _verdicts(effects))
    if asked.icc:
        effects = result.icc_table(alpha).rename(columns={"icc": "estimate"})
        tables |= {f"{name} icc": effects.loc[[name]].set_axis([""]) for name in effects.index}
        sentences = [
            f"The {name} ICC is {_with_interval(row)}." for name, row in effects.iterrows()
        ]
        tell("Intraclass correlation", effects, sentences)
    effects = pd.concat(tables, names=["effect", "arm"]).reset_index()
    return Gathered(summary, further, effects)


def _compared(scale: Scale | None) -> str:
    return f"{scale} ratio" if scale else "difference"


def _with_interval(row: pd.Series) -> str:
    return f"{number(row['estimate'])} ({number(row['conf_low'])} to {number(row['conf_high'])})"


def _verdicts(tests: pd.DataFrame) -> list[str]:
    return [
        f"Non-inferiority is {'shown' if row['noninferior'] else 'not shown'} for {arm}: "
        f"{_with_interval(row)}, {p_equals(row['pvalue'])}."
        for arm, row in named_arms(tests).iterrows()
    ]


def _about_instruments(iv: InstrumentResults, alpha: float) -> str:
    text = f"first stage's F is {iv.first_stage['F'].min():.1f}."
    if len(iv.effects) > 1:
        return f"The weakest {text}"
    low, high = iv.anderson_rubin(alpha)
    ends = "is empty" if math.isnan(low) else f"runs from {number(low)} to {number(high)}"
    return f"The {text} The Anderson-Rubin set {ends}."


def _row_name(key: object) -> str:
    return ", arm ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def check_target(target: str | None, source: str) -> None:
    """Refuse to replace any file but an earlier table of effects."""
    if target in (None, "-"):
        return
    path = Path(str(target))
    check_targets([path], [Path(source)])
    if path.suffix.lower() not in ("", ".csv", ".txt", ".json"):
        raise DesignError(f"--table writes CSV or JSON. End {target!r} with .csv or .json.")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if not file.read(40).startswith(_OPENINGS):
                raise DesignError(f"{target!r} exists and would be lost. Choose another name.")


def write(effects: pd.DataFrame, target: str, source: str) -> None:
    if target.lower().endswith(".json"):
        # JSON has no NaN and no infinity, which is the df of a normal reference.
        plain = effects.replace([float("inf"), float("-inf")], float("nan")).astype(object)
        text = json.dumps(plain.where(plain.notna(), None).to_dict("records"), default=str) + "\n"
    else:
        labels = effects.columns.intersection(["outcome", "arm"])
        safe = {name: effects[name].map(lambda x: as_spreadsheet_text(str(x))) for name in labels}
        text = effects.assign(**safe).to_csv(index=False, lineterminator="\n")
    if target == "-":
        sys.stdout.write(text)
    else:
        save([(Path(target), text.encode())], [Path(source)])
