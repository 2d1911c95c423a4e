"""Who was randomized in a fit, and the checks that several fits are of one trial."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import _spelt_number
from clusterrct.data._labels import Levels
from clusterrct.errors import DesignError, refusal
from clusterrct.inference._contributions import Ids, matched
from clusterrct.pipeline import Estimate

_FIRST_ROWS = 50


@dataclass(frozen=True, eq=False)
class Units:
    """The ids of the clusters, or else of the rows, with each one's arm and block."""

    cluster: str | None
    ids: Ids
    treatment: Hashable  # equal between fits whose arms must agree
    arms: Levels
    block: str | None
    blocks: Levels | None
    errors_by: str  # what the covariance type takes as independent
    first_rows: frozenset[Hashable]
    n_positions: int | None  # the length of the data, if the rows go by position
    tallied: str | None  # the outcome, if its events split the rows into the units

    @classmethod
    def of(cls, est: Estimate) -> Units:
        sample, groups = est.sample, est.cov._groups
        design, roles, panel = sample.design.as_randomized(), sample.roles, sample.design.panel
        by_row = design.clusters is None or (
            est.cov._ignores_clusters and est.fit.sums.within is not None
        )
        errors_by = "rows" if by_row else "clusters"
        if groups is not None and not groups.randomized:
            errors_by = f"the groups {groups.name!r}"
        periods = None if panel is None else tuple(panel.schedule.periods)
        return cls(
            cluster=None if design.clusters is None else str(roles.cluster),
            ids=sample.row_ids() if design.clusters is None else design.clusters.labels,
            treatment=(in_any_order(roles.treatment), periods),
            arms=design.arms,
            block=roles.block,
            blocks=design.blocks,
            errors_by=errors_by,
            first_rows=frozenset(sample.row_ids(_FIRST_ROWS)),
            n_positions=len(sample.frame) if by_row and not sample.frame.index.is_unique else None,
            tallied=roles.outcome if by_row and roles.trials else None,
        )


def in_any_order(label: Hashable) -> Hashable:
    """Give "a + b" and "b + a", as names of an arm or of a list of treatments, one key."""
    if not isinstance(label, str) or not re.search(r" \+ |\*", label):
        return label
    return frozenset(re.split(r" \+ |\*", label.removeprefix("(").removesuffix(")")))


def comparable(ids: Sequence[Ids]) -> Sequence[Ids]:
    """Read ids that spell a number as that number, so that 7, "7" and "007" are one cluster."""
    kinds = {_kind(own) for own in ids if len(own)}
    if kinds <= {"number"} or all(np.array_equal(_array(own), _array(ids[0])) for own in ids):
        return ids
    read = [[_as_number(x) for x in own] for own in ids]
    distinct = all(len(set(own)) == len(own) for own in read)
    if len(kinds) > 1 and not (distinct and len({_kind(own) for own in read if own}) == 1):
        raise refusal(
            "unlike_ids",
            "The fits' ids cannot be matched: they are of different kinds, such as {ids}.",
            "Give every fit the same column of ids.",
            ids=" and ".join({_kind(own): repr(own[0]) for own in ids if len(own)}.values()),
        )
    return read if distinct else ids


def _array(ids: Ids) -> Array:
    return pd.Index(ids, tupleize_cols=False).to_numpy()


def _kind(ids: Ids) -> Hashable:
    def of(label: object) -> Hashable:
        if isinstance(label, tuple):
            return tuple(map(of, label))
        return "number" if isinstance(label, (numbers.Real, np.bool_)) else type(label).__name__

    return of(ids[-1])


def _as_number(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_as_number, label))
    if not isinstance(label, str):
        return label
    if label.strip().isdecimal():  # a float would merge long ids
        return int(label)
    number = _spelt_number(label)
    return label.strip() if number is None else number


def places(units: Sequence[Units]) -> tuple[int, list[Array]]:
    """Count the units of all the fits, and return where each fit's are among them."""
    every, found = matched(comparable([own.ids for own in units]))
    return len(every), [np.arange(len(every))[place] for place in found]


def strangers(units: Sequence[Units], place: Sequence[Array]) -> tuple[int, int] | None:
    """Find two fits that have rows of the same labels, but no id in common."""
    for j, own in enumerate(units):
        for i in range(j):
            if own.first_rows & units[i].first_rows and not np.isin(place[j], place[i]).any():
                return i, j
    return None


def require_one_trial(names: Sequence[Hashable], units: Sequence[Units]) -> None:
    """Refuse fits that disagree on what the units are, or on a unit's arm or block."""

    def conflict(i: int, j: int, how: str, advice: str) -> DesignError:
        text = "{first!r} and {second!r} cannot be taken together: {how}."
        return refusal("not_one_trial", text, advice, first=names[i], second=names[j], how=how)

    first, same_clusters = units[0], "Give both the same cluster=."
    for j, own in enumerate(units):
        if (own.cluster is None) != (first.cluster is None):
            raise conflict(0, j, "only one of them has clusters", same_clusters)
        if own.errors_by != first.errors_by:
            how = f"one has errors by {first.errors_by}, and the other by {own.errors_by}"
            raise conflict(0, j, how, "Give both the same cov_type= and groups.")
        if own.tallied != first.tallied:
            how = "events out of trials do not say which individuals had which outcomes"
            raise conflict(0, j, how, "Fit a row for each person, or name clusters with cluster=.")
        if own.n_positions != first.n_positions:
            how = "the index of the data repeats labels, so their rows cannot be matched"
            raise conflict(0, j, how, "Fit both on one data frame, choosing rows with subset=.")
    size, place = places(units)
    for j, own in enumerate(units):
        if own.cluster != first.cluster and set(place[j]) != set(place[0]):
            how = f"their clusters are {first.cluster!r} and {own.cluster!r}"
            raise conflict(0, j, how, same_clusters)
    if (apart := strangers(units, place)) is not None:
        how = "they have no cluster in common, though their rows have the same labels"
        advice = "If they are parts of one trial, fit both on one data frame with subset=."
        raise conflict(*apart, how, advice)
    arms = [(own.treatment, own.arms) for own in units]
    blocks = [(own.block, own.blocks) for own in units]
    for what, levels in (("arms", arms), ("blocks", blocks)):
        if (clash := _disagreeing(levels, place, size)) is not None:
            how = f"the same ids are in different {what}, as if the trials were different"
            raise conflict(*clash, how, "Check that an id means the same in both.")


def _disagreeing(
    variables: Sequence[tuple[Hashable, Levels | None]], place: Sequence[Array], size: int
) -> tuple[int, int] | None:
    """Find two fits in which a variable of one name gives some unit two values."""
    codes: dict[Hashable, int] = {}
    seen: dict[Hashable, Array] = {}  # each unit's value, and the fit that gave it
    for j, (name, levels) in enumerate(variables):
        if levels is None:
            continue
        keys = (in_any_order(_as_number(label)) for label in levels.labels)
        own = np.array([codes.setdefault(key, len(codes)) for key in keys])[levels.codes]
        value, source = seen.setdefault(name, np.full((2, size), -1))
        earlier = value[place[j]]
        if (differs := (earlier >= 0) & (earlier != own)).any():
            return int(source[place[j]][differs][0]), j
        value[place[j]], source[place[j]] = own, j
    return None
