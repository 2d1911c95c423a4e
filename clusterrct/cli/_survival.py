"""What ``clusterrct fit`` prints for the time until an event."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import pandas as pd

import clusterrct as crt
from clusterrct.cli._shared import flag
from clusterrct.errors import DesignError
from clusterrct.inference._table import COLUMNS
from clusterrct.output._table import Table

if TYPE_CHECKING:
    from clusterrct._time_to_event import SurvivalResults, SurvivalScale

_OWN = ("times", "horizon", "failure")
_OF_MEANS = (
    "family", "exposure", "trials", "at", "period_effects", "event_study", "iv", "moderators",
    "offered", "quantiles", "win_probability", "joint_test", "adjust", "no_baseline",
)  # fmt: skip


def check_options(args: argparse.Namespace) -> None:
    if not args.event:
        for name in (name for name in _OWN if getattr(args, name)):
            raise DesignError(f"{flag(name)} is for the time until an event. Add --event COLUMN.")
        return
    for name in (name for name in _OF_MEANS if getattr(args, name)):
        raise DesignError(f"{flag(name)} cannot go with --event. Leave one of them out.")
    if not (args.times or args.horizon):
        raise DesignError("With --event, say when to compare the arms: --times, --horizon or both.")
    if not args.times and (args.failure or args.scale == "odds"):
        raise DesignError("--failure and --scale odds are for shares at given times. Add --times.")


def tabulate(result: SurvivalResults, args: argparse.Namespace) -> tuple[Table, pd.DataFrame]:
    """Return a table with a panel for each measure and scale, and its effects as plain data."""
    panels: dict[str, pd.DataFrame] = {}
    share = "risk" if args.failure else "survival"
    scales: list[SurvivalScale] = ["difference", args.scale or "difference"]
    for scale in dict.fromkeys(scales):
        how = {"risk": "ratio", "odds": "odds ratio"}.get(scale, scale)
        if args.times:
            found = result.at(args.times, scale, failure=args.failure, alpha=args.alpha)
            panels[f"{share} {how}"] = found
        if args.horizon and scale != "odds":
            found = result.restricted_mean(args.horizon, scale, alpha=args.alpha)
            panels[f"restricted mean {how}"] = found
    est, rows = result._times._estimate, {}
    for name, table in panels.items():
        for time, own in table.groupby(level=0, sort=False):
            rows[f"{name} at {time:g}"] = own[COLUMNS].set_axis(est.arms)
    effects = pd.concat(rows, names=["effect", "arm"]).reset_index()
    outcome = est.sums.roles.outcome
    shown = crt.impact_table(
        {name.capitalize(): {outcome: table} for name, table in panels.items()},
        alpha=args.alpha,
        pvalues=True,
    )
    return shown, effects
