"""The effects that ``clusterrct fit`` prints, and writes as plain data."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from clusterrct._display import as_spreadsheet_text
from clusterrct._typing import Scale
from clusterrct.errors import DesignError
from clusterrct.generalized import GLMResults
from clusterrct.inference._table import ON_LOG_SCALE
from clusterrct.output._summary import TrialSummary, named_arms
from clusterrct.results import ClusterResults
from clusterrct.saving._files import check_targets, save

_OPENINGS = (b"effect,arm,estimate,", b'[{"effect": ')


def gather(
    result: ClusterResults | GLMResults,
    scale: Scale | Literal["difference"] | None,
    at: dict[str, object],
    alpha: float,
    rate: bool,
    over_time: Sequence[str] = (),
) -> tuple[TrialSummary, pd.DataFrame]:
    """Return the summary with the effects asked for, and all of these in one table."""
    summary = result.summary(alpha=alpha)
    is_glm = isinstance(result, GLMResults)
    tables = {"difference": result._effects().table(alpha)}
    if scale is not None and scale != "difference":
        ratios, title = result.ratio(scale, alpha), result._effects().describe().ratio_name(scale)
        tables["rate ratio" if rate else f"{scale} ratio"] = ratios
        if not is_glm:  # its summary has the ratios already
            summary._add("Arm mean", named_arms(result.arm_means(alpha=alpha)))
            summary._add(title, named_arms(ratios), ON_LOG_SCALE)
    if at:
        where = ", ".join(f"{name} = {value}" for name, value in at.items())
        tables[f"difference at {where}"] = effects = result.effect_at(at, alpha=alpha)
        own = [note for note in effects.notes if note not in tables["difference"].notes]
        summary._add(f"Effect at {where}", named_arms(effects), " ".join(own) or None)
    arms = tables["difference"].index
    for method in over_time:
        effects = getattr(result, method)(alpha)
        name, labels = effects.index.names[0], effects.index.get_level_values(0)
        for label in labels.unique():
            tables[f"difference at {name} = {label}"] = effects[labels == label].set_axis(arms)
        own = [note for note in effects.notes if note not in tables["difference"].notes]
        shown = effects.set_axis(list(map(_row_name, effects.index)))
        title = f"By {name}" if method == "period_effects" else "Since the switch"
        summary._add(title, shown, " ".join(own) or None)
    return summary, pd.concat(tables, names=["effect", "arm"]).reset_index()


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
        arms = effects["arm"].map(lambda arm: as_spreadsheet_text(str(arm)))
        text = effects.assign(arm=arms).to_csv(index=False, lineterminator="\n")
    if target == "-":
        sys.stdout.write(text)
    else:
        save([(Path(target), text.encode())], [Path(source)])
