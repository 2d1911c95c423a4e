"""A plan with trials. The disclosure rules judge single people, so here each gets a row."""

from __future__ import annotations

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.data._frames import get_column
from clusterrct.errors import DesignError, _first_few
from clusterrct.formula._trials import whole_events, whole_trials
from clusterrct.numerics import _limits
from clusterrct.report.plan._plan import Plan


def row_for_each(frame: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Repeat each row for its people, and turn each outcome's events into their 0 or 1."""

    def numbers(name: str, role: str) -> Array:
        return clean(get_column(frame, name, f"{role} column"), name).floats(role)

    name = plan["trials"]
    trials = whole_trials(numbers(name, "trials"), name, frame.index)
    if (unknown := ~(trials >= 0)).any():
        raise DesignError(
            f"The trials {name!r} are missing or negative in the rows "
            f"{_first_few(frame.index[unknown])}. Give each row its number of people, or 0."
        )
    remedy = "Use wls() with trials=; or give shares, with cluster_averages, count and binary."
    _limits.require(int(trials.sum()), _limits.INDIVIDUALS, "The report has {} people", remedy)

    times = trials.astype(np.intp)
    row = np.repeat(np.arange(len(frame)), times)
    place = np.arange(len(row)) - (times.cumsum() - times)[row]
    people = frame.iloc[row].copy()
    for column in {column for role, column in plan.columns() if role == "outcome"}:
        events = whole_events(numbers(column, "outcome"), trials, column, name, frame.index)[row]
        people[column] = np.where(np.isnan(events), np.nan, place >= times[row] - events)
    return people
