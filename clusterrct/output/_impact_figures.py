"""The figures that the options of a table of effects add to those of its results."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from clusterrct._typing import Seed
from clusterrct.compat._stack import Stack
from clusterrct.data._labels import position_of
from clusterrct.errors import DesignError, _unknown, _warn
from clusterrct.estimands._counts import event_counts
from clusterrct.estimators._families import FAMILIES
from clusterrct.inference._description import term_key
from clusterrct.inference._fitted import Results
from clusterrct.inference._parts import Part, is_collection
from clusterrct.inference._pvalues import adjust_parts
from clusterrct.inference._table import EffectsTable, effects_table
from clusterrct.inference._units import in_any_order
from clusterrct.output._entries import Entry, keeps_level, needs_intervals
from clusterrct.output._words import events_of_totals

_ENDS = ["estimate", "conf_low", "conf_high"]
_NO_TEST = ("effects_add_up", "not_of_arms", "untestable_term")


def with_terms(parts: list[Part], terms: str | Sequence[str], alpha: float) -> list[Part]:
    """Put coefficients in the place of each result's effects, and select among those of tidy()."""
    wanted = [terms] if isinstance(terms, str) else terms
    if not (
        isinstance(wanted, Collection) and len(wanted) and all(isinstance(x, str) for x in wanted)
    ):
        raise DesignError("terms= takes names of coefficients, such as ['T', 'T:x'].")
    found, known = [], dict[str, None]()
    for part in parts:
        table = part.table
        if part.result is not None:
            known |= dict.fromkeys(part.result._term_names)
            table = part.result._terms(list(wanted)).table(alpha)
            _warn(*(note for note in table.notes if note not in part.table.notes))
        elif part.origin.subject.kind.endswith("terms"):
            known |= dict.fromkeys(table.index)
            table = table.loc[
                [x for y in wanted for x in table.index if term_key(x) == term_key(y)]
            ]
        found.append(Part(part.key, table))
    keys = set(map(term_key, known))
    for term in (term for term in wanted if term_key(term) not in keys):
        if not known:
            raise DesignError("terms= needs results of wls or glm, and these are only tables.")
        raise _unknown("term", term, known)
    return found


def at_level(part: Part, alpha: float, intervals: bool) -> EffectsTable:
    """Copy a part's table, with intervals at the level of the whole table."""
    table, origin = part.table.copy(), part.origin
    if "lower" in table and "estimate" not in table:
        part.require("lower", "upper", "conf_low", "conf_high")
        return table
    intervals = intervals or needs_intervals(part)
    part.require(*_ENDS if intervals else ["estimate", "std_err"])
    as_it_is = origin.alpha == alpha or np.isnan(origin.alpha) or keeps_level(part)
    if intervals and not as_it_is:
        again = effects_table(part.figures, table.index, alpha, logs=bool(part.scale))
        table[_ENDS[1:]] = again[_ENDS[1:]].to_numpy()
    return table


def add_ratios(
    effects: EffectsTable, result: Results, scale: str, alpha: float, terms: object
) -> None:
    if terms is not None:
        raise DesignError("A ratio is of the arms' means, so ratio= cannot go with terms=.")
    ratios = result._effects(scale).table(alpha)
    _warn(*(note for note in ratios.notes if note not in effects.notes))
    effects[["ratio", "ratio_low", "ratio_high"]] = ratios[_ENDS].to_numpy()
    effects.notes = ratios.notes


def randomized(
    result: Results, what: dict[str, Hashable], reps: int, seed: Seed, assignments: ArrayLike | None
) -> tuple[float, float]:
    """Return the p-value, and the number of draws: 0 if the test is exact."""
    if "term" in what and result._estimate.spec.family:
        raise DesignError("glm's randomization test is of the arms, so it cannot go with terms=.")
    try:
        test = result.randomization_test(reps, seed, assignments=assignments, **what)
    except DesignError as error:
        if error._note.code not in _NO_TEST:
            raise
        return math.nan, math.nan  # the sum of two effects that have their own rows, or a slope
    return test.pvalue, 0 if test.exact else len(test.distribution)


def add_equal_arms(entries: list[Entry], pairs: object) -> None:
    """Fill in each entry's p-values that two of its arms have the same effect."""
    asked = None if pairs is True else _pairs(pairs, entries)
    for entry in entries:
        keys, weights = list(entry.rows), {}
        for (a, one), (b, other) in itertools.combinations(enumerate(keys), 2):
            comparable = one.rest == other.rest and None not in (one.arm, other.arm)
            if comparable and (asked is None or {one.arm, other.arm} in asked):
                weights[a, b] = np.eye(len(keys))[a] - np.eye(len(keys))[b]
        if weights and entry.subject.kind != "bounds":
            gaps = Stack([entry.part], named=False).contrast(list(weights.values()))
            entry.equal.update(zip(weights, gaps["pvalue"].tolist(), strict=True))
            entry.effects._noting(gaps.notes)
    if not any(entry.equal for entry in entries):
        raise DesignError("equal_arms= needs a result with two arms besides the control.")


def _pairs(pairs: object, entries: list[Entry]) -> list[set[Hashable]]:
    given: list[Any] = list(pairs) if isinstance(pairs, (list, tuple)) else [pairs]
    given = [given] if len(given) == 2 and not any(map(is_collection, given)) else given
    if not all(is_collection(pair) and len(set(pair)) == 2 for pair in given):
        raise DesignError("equal_arms= is True, or pairs of arms such as [('low', 'high')].")
    arms = list(dict.fromkeys(arm for e in entries if e.trial for arm in e.trial.arms[1:]))
    for arm in (arm for pair in given for arm in pair if position_of(arm, arms) is None):
        raise _unknown("arm besides the control", arm, arms)
    return [{in_any_order(arms[position_of(x, arms) or 0]) for x in pair} for pair in given]


def add_events(entries: list[Entry], given: list[Part]) -> None:
    """Fill in each arm's n/N, for the results of a yes/no outcome or a count."""
    for entry, part in zip(entries, given, strict=True):
        trial = entry.trial
        if part.result is None or trial is None:
            continue
        if not (trial.yes_no or trial.roles.exposure or trial.estimator in FAMILIES):
            continue
        counts = event_counts(part.result._estimate.sample)
        entry.effects._noting(counts.notes)
        for arm, cell in zip(counts.index, events_of_totals(counts), strict=True):
            entry.events[f"{entry.names.fixed('Events/total')}, {entry.names.arm(arm)}"] = cell
    if not any(entry.events for entry in entries):
        raise DesignError(
            "events= needs a result of glm, or one of wls for a yes/no outcome or with exposure=."
        )


def add_adjusted(entries: list[Entry], method: str, reps: int, seed: Seed) -> None:
    """Adjust for all the rows that have a p-value, as one family."""
    tested = [e for e in entries if len(e.effects) and e.subject.kind != "bounds"] or entries
    adjusted, notes = adjust_parts([entry.part for entry in tested], method, reps, seed)
    _warn(*notes)
    cuts = np.cumsum([len(entry.effects) for entry in tested])[:-1]
    for entry, own in zip(tested, np.split(adjusted, cuts), strict=True):
        entry.effects._noting(notes)
        entry.effects["pvalue_adjusted"] = own
