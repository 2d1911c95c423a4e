"""The entry point for a table of effects."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from clusterrct._typing import Scale, Seed
from clusterrct.compat._stack import Stack
from clusterrct.data._labels import position_of
from clusterrct.errors import DesignError, _check_choice, _unknown, _warn
from clusterrct.estimands._ratios import SCALES
from clusterrct.inference._description import Description, term_key
from clusterrct.inference._fitted import Results
from clusterrct.inference._parts import Given, Part, is_collection, parts_of
from clusterrct.inference._pvalues import adjust_parts, method_named
from clusterrct.inference._table import EffectsTable, effects_table
from clusterrct.inference._units import in_any_order
from clusterrct.output import _footnote
from clusterrct.output._entries import Entry, numbers_of
from clusterrct.output._grid import printable
from clusterrct.output._impact_cells import ImpactCells
from clusterrct.output._names import Names
from clusterrct.output._table import Table
from clusterrct.output._words import NumberStyle, figure

_ENDS = ["estimate", "conf_low", "conf_high"]
_NO_TEST = ("effects_add_up", "not_of_arms", "untestable_term")


def impact_table(
    results: Given,
    labels: Mapping[Hashable, str] | None = None,
    *,
    layout: Literal["columns", "rows"] = "columns",
    intervals: bool = False,
    alpha: float = 0.05,
    decimals: int | None = None,
    ratio: Scale | None = None,
    pvalues: bool = False,
    randomization: bool = False,
    adjust: str | None = None,
    stars: bool | Sequence[float] = False,
    reps: int = 9999,
    seed: Seed = 0,
    assignments: ArrayLike | pd.DataFrame | None = None,
    title: str | None = None,
    terms: str | Sequence[str] | None = None,
    rows: Mapping[str, object] | None = None,
    equal_arms: bool | Sequence[tuple[Hashable, Hashable]] = False,
) -> Table:
    """Make a table of effects for a paper.

    It has each effect with its standard error, the control's mean and standard deviation, the
    numbers of observations and clusters, and a footnote on the design and the method.

    Parameters
    ----------
    results : results or effects tables
        Results of `wls` or `glm`, effects tables, or anything with ``effects``, such as that of
        ``iv`` or ``subgroups``; alone, or in a list or dict. A dict's keys name them; otherwise
        their outcomes do. A dict of lists or of dicts gives a panel for each key.
    labels : dict, optional
        Names to show for variables, arms and the table's own headings. They add to those in
        ``data.attrs["variable_labels"]``.
    layout : {"columns", "rows"}
        A column for each result, or a row for each.
    intervals : bool
        Show confidence intervals in place of standard errors.
    alpha : float
        One less the level of the intervals.
    decimals : int, optional
        By default 3; fewer for a result with large standard errors, and more for tiny ones.
    ratio : {"risk", "odds"}, optional
        Add each arm's ratio to the control, with its interval.
    pvalues, randomization : bool
        Add the p-value of each effect; add that of its randomization test.
    adjust : str, optional
        Add p-values adjusted for all the table's effects, by this method of `adjust_pvalues`.
    stars : bool or list of float
        Mark p-values below these levels; True means 0.1, 0.05 and 0.01.
    reps, seed, assignments
        As in `ClusterResults.randomization_test`. The seed is fixed, so that a table repeats.
    title : str, optional
    terms : str or list of str, optional
        Show these coefficients of each result, such as ``["T", "T:x"]``, in place of its average
        effects. A factor's term stands for all its levels.
    rows : dict, optional
        Rows to add under the others: a label, and a cell for each column or one for all.
    equal_arms : bool or list of pairs
        Add the p-value that two arms have the same effect: for these pairs, or True for all.

    Returns
    -------
    Table
        With ``to_latex``, ``to_html``, ``to_docx`` and ``to_frame``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> fits = [crt.wls(f, data, cluster="school") for f in ("y ~ T*block", "y ~ T*block + x")]
    >>> table = crt.impact_table(fits, labels={"y": "Score", "T": "Tutoring"})
    >>> table.to_frame().loc["Covariates"].tolist()
    ['No', 'Yes']
    >>> "Tutoring" in table.to_latex()
    True
    """
    _check_choice("layout", layout, ("columns", "rows"))
    _check_choice("ratio", ratio, (None, *SCALES))
    figures, method = NumberStyle(decimals, stars), adjust and method_named(adjust)
    if method == "wy" and assignments is not None:
        raise DesignError("Westfall-Young cannot take assignments=. Use adjust='holm'.")
    panels, given = _in_panels(results, alpha)
    if (ratio or randomization) and not any(part.result for part in given):
        raise DesignError(
            "ratio= and randomization= need results of wls or glm, and these are only tables. For "
            "ratios, pass res.ratio() or res.subgroups(..., scale=...)."
        )
    parts = given if terms is None else _with_terms(given, terms, alpha)
    entries = []
    for panel, whole, part in zip(panels, given, parts, strict=True):
        effects, result = _at_level(part, alpha, intervals), whole.result
        if result is not None and ratio is not None:
            _add_ratios(effects, result, ratio, alpha, terms)
        if result is not None and randomization:
            by = "arm" if terms is None else "term"
            tests = [_randomized(result, {by: x}, reps, seed, assignments) for x in effects.index]
            effects[["pvalue_randomization", "draws"]] = np.reshape(tests, (-1, 2))
        names = Names(labels, _described(part))
        entries.append(Entry(part, panel and names(panel), names, effects, {}))
    if equal_arms is not False:
        _test_equal_arms(entries, equal_arms)
    if method:
        _add_adjusted(entries, method, reps, seed)

    cells, added = ImpactCells(entries, figures, intervals, ratio, pvalues), _added(rows, figures)
    headings, lines = cells.by_column(added) if layout == "columns" else cells.by_row(added)
    references = cells.references(layout)
    notes = _footnote.footnote(entries, references, intervals, alpha, method) + figures.legend()
    notes += _footnote.cautions(entries, references)
    return Table(headings, lines, numbers_of(entries), title, notes)


def _in_panels(results: object, alpha: float) -> tuple[list[str], list[Part]]:
    """Return each part's panel, which is empty in a table without any, and the parts."""
    panelled = isinstance(results, Mapping) and any(map(is_collection, results.values()))
    groups = results.items() if panelled and isinstance(results, Mapping) else [("", results)]
    found = [(str(k), part) for k, own in groups for part in parts_of(own, "impact_table", alpha)]
    return [panel for panel, _ in found], [part for _, part in found]


def _described(part: Part) -> Description | None:
    """A result that cannot describe itself says why; a table is shown without."""
    if part.origin.description is None and part.result is not None:
        return part.result._effects().describe()
    return part.origin.description


def _with_terms(parts: list[Part], terms: str | Sequence[str], alpha: float) -> list[Part]:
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


def _at_level(part: Part, alpha: float, intervals: bool) -> EffectsTable:
    """Copy a part's table, with intervals at the level of the whole table."""
    table, origin = part.table.copy(), part.origin
    if "lower" in table and "estimate" not in table:
        part.require("lower", "upper", "conf_low", "conf_high")
        return table
    part.require(*_ENDS if intervals or "std_err" not in table else ["estimate", "std_err"])
    as_it_is = origin.alpha == alpha or np.isnan(origin.alpha) or origin.subject.simultaneous
    if not as_it_is and (intervals or part.scale):
        again = effects_table(part.figures, table.index, alpha, logs=bool(part.scale))
        table[_ENDS[1:]] = again[_ENDS[1:]].to_numpy()
    return table


def _add_ratios(
    effects: EffectsTable, result: Results, scale: str, alpha: float, terms: object
) -> None:
    if terms is not None:
        raise DesignError("A ratio is of the arms' means, so ratio= cannot go with terms=.")
    ratios = result._effects(scale).table(alpha)
    _warn(*(note for note in ratios.notes if note not in effects.notes))
    effects[["ratio", "ratio_low", "ratio_high"]] = ratios[_ENDS].to_numpy()
    effects.notes = ratios.notes


def _randomized(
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


def _test_equal_arms(entries: list[Entry], pairs: object) -> None:
    """Fill in each entry's p-values that two of its arms have the same effect."""
    asked = None if pairs is True else _pairs(pairs, entries)
    for entry in entries:
        keys, weights = list(entry.rows), {}
        for (a, one), (b, other) in itertools.combinations(enumerate(keys), 2):
            comparable = one.rest == other.rest and None not in (one.arm, other.arm)
            if comparable and (asked is None or {one.arm, other.arm} in asked):
                weights[a, b] = np.eye(len(keys))[a] - np.eye(len(keys))[b]
        if weights:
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


def _add_adjusted(entries: list[Entry], method: str, reps: int, seed: Seed) -> None:
    """Adjust for all the rows that have a p-value, as one family."""
    tested = [e for e in entries if len(e.effects) and e.subject.kind != "bounds"] or entries
    adjusted, notes = adjust_parts([entry.part for entry in tested], method, reps, seed)
    _warn(*notes)
    cuts = np.cumsum([len(entry.effects) for entry in tested])[:-1]
    for entry, own in zip(tested, np.split(adjusted, cuts), strict=True):
        entry.effects._noting(notes)
        entry.effects["pvalue_adjusted"] = own


def _added(rows: Mapping[str, object] | None, figures: NumberStyle) -> dict[str, Sequence[str]]:
    """Write the caller's own rows as text; a single text stands for every column."""

    def text(value: object) -> str:
        if isinstance(value, (bool, np.bool_)):
            return "Yes" if value else "No"
        if isinstance(value, numbers.Integral):
            return f"{value:,}"
        if isinstance(value, numbers.Real):
            return figure(float(value), figures.places([abs(float(value))]))
        return "" if value is None else " ".join(printable(str(value)).split())

    if not (rows is None or isinstance(rows, Mapping)):
        raise DesignError("rows= takes a dict, such as {'Sample': ['All', 'Girls']}.")
    return {
        str(label): list(map(text, cells))
        if is_list_like(cells) and isinstance(cells, Iterable)
        else text(cells)
        for label, cells in (rows or {}).items()
    }
