"""Read an outcome that counts events, and the number of people among whom it counts them."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.formula._parse import Formula, by_outcome, parse
from clusterrct.formula._rows import Request, UsableRows
from clusterrct.notes import Note

_MOST_PEOPLE = 2.0**52  # floats count exactly up to here


def check_request(request: Request) -> None:
    if request.trials is not None and request.exposure is not None:
        raise DesignError(
            "Give trials= for events among a number of people, each of whom has at most one, or "
            "exposure= for events in an amount of person-time; not both."
        )
    if request.trials is not None and request.person is not None:
        raise DesignError(
            "With trials= a row holds many people, so it has no person=. Name what is followed "
            "over time with cluster=."
        )


def read_trials(data: UsableRows, rows: Array | None) -> Array | None:
    """Return the whole number of people in some rows; NaN where it is unknown."""
    if (trials := data.numbers("trials", rows)) is None:
        return None
    return whole_trials(trials, data.given["trials"][0].name, _index(data, rows))


def share_of_trials(data: UsableRows, events: Array, rows: Array | None) -> Array:
    """Divide the outcome of some rows by their trials, if there are any."""
    if (trials := read_trials(data, rows)) is None:
        return events
    names = data.formula.outcome, data.given["trials"][0].name
    events = whole_events(events, trials, *names, _index(data, rows))
    return events / np.where(trials > 0, trials, np.nan)


def _index(data: UsableRows, rows: Array | None) -> pd.Index:
    return data.frame.index if rows is None else data.frame.index[rows]


def whole_trials(trials: Array, name: str, index: pd.Index) -> Array:
    if (broken := _not_whole(trials)).any():
        raise refusal(
            "trials_not_whole",
            "The trials {name!r} count people, but are not whole numbers in the rows {rows}.",
            "For sampling weights use weights=, and for person-time exposure=.",
            name=name,
            rows=_first_few(index[broken]),
        )
    if np.nansum(trials) > _MOST_PEOPLE:
        raise DesignError(f"The trials {name!r} are too large to count. Check that column.")
    return np.rint(trials)


def whole_events(events: Array, trials: Array, outcome: str, name: str, index: pd.Index) -> Array:
    fields = {"outcome": outcome, "name": name}
    if (broken := _not_whole(events)).any():
        raise refusal(
            "events_not_whole",
            "With trials, the outcome {outcome!r} counts events, but it is not a whole number in "
            "the rows {rows}.",
            "If it is their share, multiply it by the trials, and round it. If it is the mean of a "
            "measurement, give the number of people as cluster_size= or weights=.",
            rows=_first_few(index[broken]),
            **fields,
        )
    events = np.rint(events)
    if (impossible := (events < 0) | (events > trials)).any():
        raise refusal(
            "impossible_events",
            "The events {outcome!r} are negative, or more than the trials {name!r}, in the rows "
            "{rows}.",
            "Correct them. If a person can have several events, give the person-time as exposure=.",
            rows=_first_few(index[impossible]),
            **fields,
        )
    return events


def _not_whole(values: Array) -> Array:
    """A share times its trials misses a whole number by rounding error, even in 32 bits."""
    return abs(values - np.rint(values)) > np.minimum(1e-6 * (1 + abs(values)), 0.01)


def with_failures(
    text: str, frame: pd.DataFrame, namespace: Mapping[str, Any], request: Request
) -> tuple[str, Request]:
    """Turn ``events + failures ~ T`` into the formula of the events, and their sum as trials."""
    formulas = by_outcome(text)
    first, *_ = names = list(formulas)
    if _subtracts(text.partition("~")[0]):
        raise DesignError(
            "In a formula, '-' removes a term and does not subtract. Put the failures in I(), as "
            "in 'events + I(n - events) ~ T', or write 'events ~ T' with the total as trials=."
        )
    counts = [_left_side(frame, parse(one, frame, namespace)) for one in formulas.values()]
    are_counts = not any((_not_whole(x) | (x < 0)).any() for x in counts)
    if len(names) > 2 or request.trials is not None or not are_counts:
        raise DesignError(
            "glm() fits one outcome: as 'y ~ T', as 'events ~ T' with trials=, or without it as "
            "two counts of people, 'events + failures ~ T'. Only wls() takes several outcomes."
        )
    total = counts[0] + counts[1]
    known = np.array(counts)[:, ~np.isnan(total)]
    if np.isin(known, (0, 1)).all() and (known.sum(axis=0) != 1).any():
        raise refusal(
            "two_outcomes",
            "{names} are both 0 or 1 and do not add up to 1, so they look like two outcomes, not "
            "like events and failures.",
            "Fit each on its own. If they are events and failures, give their sum as trials=.",
            names=" and ".join(map(repr, names)),
        )
    trials = pd.Series(total, frame.index, name=" + ".join(names))
    return formulas[first], replace(request, trials=trials)


def _subtracts(left: str) -> bool:
    """Tell whether a minus stands between the terms, outside any call such as ``I()``."""

    def has_minus(node: ast.expr) -> bool:
        if not isinstance(node, ast.BinOp):
            return False
        return isinstance(node.op, ast.Sub) or has_minus(node.left) or has_minus(node.right)

    try:
        return has_minus(ast.parse(left.strip(), mode="eval").body)
    except SyntaxError:  # which reading the terms will explain
        return False


def _left_side(frame: pd.DataFrame, formula: Formula) -> Array:
    data, values = UsableRows(frame, formula, Request()), np.full(len(frame), np.nan)
    rows, (value,) = data.known_value([formula.factors[formula.outcome]], None)
    values[slice(None) if rows is None else rows] = value.columns[0].floats("outcome")
    return values


def learned_from_rows(formula: Formula) -> list[Note]:
    """Say so if a centre, a scale or a spline's knots come from the rows, not from their people."""
    names = [factor.name for factor in formula.right if factor.memory]
    note = Note(
        "across_rows",
        "{names} is worked out among the rows, each counted once whatever its trials.",
        "For the centre, scale or knots of the people, give these yourself.",
        names=_first_few(names),
    )
    return [note] if names else []
