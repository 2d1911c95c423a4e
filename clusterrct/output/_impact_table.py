"""The entry point for a table of effects."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from clusterrct._typing import Scale, Seed
from clusterrct.errors import DesignError, _check_choice
from clusterrct.estimands._ratios import SCALES
from clusterrct.inference._description import Description
from clusterrct.inference._parts import Given, Part, is_collection, parts_of
from clusterrct.inference._pvalues import method_named
from clusterrct.output import _footnote, _impact_figures
from clusterrct.output._entries import Entry, numbers_of
from clusterrct.output._grid import printable
from clusterrct.output._impact_cells import ImpactCells
from clusterrct.output._names import Names
from clusterrct.output._table import Table
from clusterrct.output._words import NumberStyle, figure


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
    events: bool = False,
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
    events : bool
        Add each arm's events and total, for the results that have these.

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
    parts = given if terms is None else _impact_figures.with_terms(given, terms, alpha)
    entries = []
    for panel, whole, part in zip(panels, given, parts, strict=True):
        effects, result = _impact_figures.at_level(part, alpha, intervals), whole.result
        if result is not None and ratio is not None:
            _impact_figures.add_ratios(effects, result, ratio, alpha, terms)
        if result is not None and randomization:
            by = "arm" if terms is None else "term"
            tests = [
                _impact_figures.randomized(result, {by: x}, reps, seed, assignments)
                for x in effects.index
            ]
            effects[["pvalue_randomization", "draws"]] = np.reshape(tests, (-1, 2))
        names = Names(labels, _described(part))
        entries.append(Entry(part, panel and names(panel), names, effects, {}, {}))
    if equal_arms is not False:
        _impact_figures.add_equal_arms(entries, equal_arms)
    if method:
        _impact_figures.add_adjusted(entries, method, reps, seed)

    cells = ImpactCells(entries, figures, intervals, ratio, pvalues)
    added = _added(rows, figures)
    if events:
        _impact_figures.add_events(entries, given)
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
