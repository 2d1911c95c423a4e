"""The table of effects."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, cast

import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Scale, Seed
from clusterrct.errors import DesignError, _check_choice, _warn
from clusterrct.estimands._ratios import SCALES
from clusterrct.inference._description import Description
from clusterrct.inference._fitted import Results, as_results
from clusterrct.inference._pvalues import _METHODS, _spelt, adjust_pvalues
from clusterrct.inference._table import EffectsTable
from clusterrct.output import _footnote
from clusterrct.output._table import Row, Table
from clusterrct.output._words import Names, NumberStyle, figure, over, p_value

_PVALUES = {
    "pvalue": "p-value",
    "pvalue_randomization": "Randomization p-value",
    "pvalue_adjusted": "Adjusted p-value",
}
_ENDS = ["estimate", "conf_low", "conf_high"]


def impact_table(
    results: Results | Sequence[Results] | Mapping[Hashable, Results],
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
) -> Table:
    """Make the table of average effects for a paper.

    It has each effect with its standard error, the control's mean and standard deviation, the
    numbers of observations and clusters, and a footnote on the design and the method.

    Parameters
    ----------
    results : a result of `wls` or `glm`, or a list or dict of them
        A dict's keys name the results; otherwise their outcomes do.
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
        By default 3, and more for a result whose standard error would round to zero.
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
    figures, given = NumberStyle(decimals, stars), _named(results)
    entries = []
    for key, result in given:
        trial = as_results(result, "impact_table")._effects().describe()
        names, effects = Names(labels, trial), _effects(result, alpha, ratio)
        if randomization:
            tests = [_randomized(result, arm, reps, seed, assignments) for arm in effects.index]
            effects[["pvalue_randomization", "draws"]] = tests
        name = names(trial.roles.outcome if key is None else key)
        entries.append(Entry(name, trial, names, effects, figures.places(effects["std_err"])))
    method = None if adjust is None else _METHODS.get(_spelt(adjust))
    if method == "wy" and assignments is not None:
        raise DesignError("Westfall-Young cannot take assignments=. Use adjust='holm'.")
    if adjust is not None:
        fits = [result for _, result in given]
        family = adjust_pvalues(fits, adjust, reps=reps, seed=seed)
        adjusted = iter(family["pvalue_adjusted"])
        for entry in entries:
            entry.effects._noting(n for n in family.notes if n.code == "family_rejects_too_often")
            entry.effects["pvalue_adjusted"] = [next(adjusted) for _ in entry.effects.index]

    cells = ImpactCells(entries, figures, intervals, ratio, pvalues)
    headings, rows = cells.by_column() if layout == "columns" else cells.by_row()
    numbers = _numbers(entries)
    notes = _footnote.on_effects(numbers, intervals, alpha, ratio)
    notes += _footnote.on_fits([(e.trial, e.names) for e in entries], cells.references(layout))
    notes += _footnote.on_pvalues(numbers, method) + figures.legend()
    notes += _footnote.on_warnings([e.effects.notes for e in entries], cells.references(layout))
    return Table(headings, rows, numbers, title, notes)


def _named(
    results: Results | Sequence[Results] | Mapping[Hashable, Results],
) -> list[tuple[Hashable, Results]]:
    given: list[tuple[Hashable, Results]]
    if isinstance(results, Mapping):
        given = list(results.items())
    elif isinstance(results, Iterable) and not isinstance(results, (str, pd.DataFrame)):
        given = [(None, result) for result in results]
    else:
        given = [(None, cast(Results, results))]
    if not given:
        raise DesignError("impact_table needs at least one result of wls or glm.")
    return given


def _effects(result: Results, alpha: float, ratio: str | None) -> EffectsTable:
    effects = result._effects().table(alpha)
    if ratio is not None:
        ratios = result._effects(ratio).table(alpha)
        _warn(*(note for note in ratios.notes if note not in effects.notes))
        effects[["ratio", "ratio_low", "ratio_high"]] = ratios[_ENDS].to_numpy()
        effects.notes = ratios.notes
    return effects


def _randomized(
    result: Results, arm: Hashable, reps: int, seed: Seed, assignments: ArrayLike | None
) -> tuple[float, float]:
    """Return the p-value, and the number of draws: 0 if the test is exact."""
    try:
        test = result.randomization_test(reps, seed, arm=arm, assignments=assignments)
    except DesignError as error:
        if error._note.code != "effects_add_up":
            raise
        return math.nan, math.nan  # the sum of two effects that have their own rows
    return test.pvalue, 0 if test.exact else len(test.distribution)


@dataclass(frozen=True)
class Entry:
    """One result: its name, its effects by arm, and the decimals for its outcome."""

    name: str
    trial: Description
    names: Names
    effects: EffectsTable
    places: int


def _numbers(entries: list[Entry]) -> pd.DataFrame:
    parts = [
        entry.effects.assign(
            control_mean=entry.trial.control_mean,
            control_sd=entry.trial.control_sd,
            nobs=entry.trial.n_rows,
            clusters=entry.trial.n_clusters,
        )
        for entry in entries
    ]
    keys = [(i, entry.name) for i, entry in enumerate(entries, 1)]
    return pd.concat(parts, keys=keys, names=["result", "outcome", "arm"])


class ImpactCells:
    """The text of each cell, and the two ways to lay the cells out."""

    def __init__(
        self,
        entries: list[Entry],
        figures: NumberStyle,
        intervals: bool,
        ratio: str | None,
        pvalues: bool,
    ) -> None:
        self.entries, self.figures, self.intervals = entries, figures, intervals
        self.fixed = entries[0].names.fixed
        shown = [key for key in _PVALUES if key in entries[0].effects]
        details = {key: _PVALUES[key] for key in shown if pvalues or key != "pvalue"}
        if ratio is not None:
            details = {"ratio": _ratio_name(entries, ratio)} | details
        self.details = {key: self.fixed(words) for key, words in details.items()}

        # An effect shares its row only with the same comparison in other results.
        against = {(e.trial.roles.treatment, e.trial.arms[0]) for e in entries}
        controls = Counter(treatment for treatment, _ in against)
        self.arms: dict[tuple[Hashable, ...], str] = {}
        for entry in entries:
            treatment, (control, *others) = entry.trial.roles.treatment, entry.trial.arms
            versus = f" vs. {entry.names.arm(control)}" if controls[treatment] > 1 else ""
            for arm in others:
                self.arms.setdefault((treatment, control, arm), entry.names.arm(arm) + versus)

    def cell(self, entry: Entry, comparison: tuple[Hashable, ...], what: str = "estimate") -> str:
        treatment, control, arm = comparison
        arms = entry.trial.arms
        if (treatment, control) != (entry.trial.roles.treatment, arms[0]) or arm not in arms:
            return ""
        row = entry.effects.iloc[arms.index(arm) - 1]
        if what in _PVALUES:
            return p_value(row[what])
        if what == "ratio":
            return _interval(row[["ratio", "ratio_low", "ratio_high"]], self.figures.places([]))
        stars = self.figures.stars(row["pvalue"])
        if self.intervals:
            return _interval(row[_ENDS], entry.places, stars)
        return over(row["estimate"], row["std_err"], entry.places, stars)

    def facts(self) -> dict[str, list[str]]:
        """Return what is said of each result besides its effects."""
        trials, fixed = [entry.trial for entry in self.entries], self.fixed

        def each(say: Callable[[Description], str]) -> list[str]:
            return list(map(say, trials))

        facts = {
            "Control mean": [figure(e.trial.control_mean, e.places) for e in self.entries],
            "Control s.d.": [figure(e.trial.control_sd, e.places) for e in self.entries],
            "Observations": each(lambda t: f"{t.n_rows:,}"),
            "Clusters": each(lambda t: f"{t.n_clusters:,}" if t.roles.cluster else "–"),
            "Blocks": each(lambda t: fixed("Yes" if t.uses_blocks else "No")),
            "Covariates": each(lambda t: fixed("Yes" if t.covariates else "No")),
        }
        if not any(trial.roles.cluster for trial in trials):
            del facts["Clusters"]
        return facts

    def references(self, layout: str) -> list[str]:
        """Name each result as the footnote does: by number, unless its row's name is enough."""
        names = [entry.name for entry in self.entries]
        if layout == "rows" and len(set(names)) == len(names):
            return names
        return [f"({i})" for i in range(1, len(names) + 1)]

    def by_column(self) -> tuple[list[tuple[str, ...]], list[Row]]:
        entries, rows = self.entries, []
        for arm, name in self.arms.items():
            rows.append(Row("Effects", name, [self.cell(entry, arm) for entry in entries]))
            for what, words in self.details.items():
                cells = [self.cell(entry, arm, what) for entry in entries]
                rows.append(Row("Effects", words, cells, detail=True))
        rows += [Row("Sample", self.fixed(words), cells) for words, cells in self.facts().items()]
        names = [entry.name for entry in entries]
        return list(zip(names, self.references("columns"), strict=True)), rows

    def by_row(self) -> tuple[list[tuple[str, ...]], list[Row]]:
        """An effect's details stand beside it if there is one arm, and under it otherwise."""
        facts = self.facts()
        del facts["Control mean"], facts["Control s.d."]
        for words in ("Blocks", "Covariates"):
            if len(set(facts[words])) == 1:  # the footnote says it
                del facts[words]
        beside, under = (self.details, {}) if len(self.arms) == 1 else ({}, self.details)
        headings = [self.fixed("Control mean (s.d.)"), *self.arms.values(), *beside.values()]
        headings += map(self.fixed, facts)
        rows = []
        for i, (entry, key) in enumerate(zip(self.entries, self.references("rows"), strict=True)):
            cells = [over(entry.trial.control_mean, entry.trial.control_sd, entry.places)]
            for what in ("estimate", *beside):
                cells += [self.cell(entry, arm, what) for arm in self.arms]
            name = key if key == entry.name else f"{key} {entry.name}"
            section = f"Result {i + 1}" if under else "Effects"
            rows.append(Row(section, name, cells + [column[i] for column in facts.values()]))
            for what, words in under.items():
                cells = ["", *(self.cell(entry, arm, what) for arm in self.arms)]
                rows.append(Row(section, words, cells + [""] * len(facts), detail=True))
        return [(heading,) for heading in headings], rows


def _interval(values: pd.Series, decimals: int, stars: str = "") -> str:
    estimate, low, high = (figure(value, decimals) for value in values)
    return f"{estimate}{stars}\n[{low}, {high}]"


def _ratio_name(entries: list[Entry], scale: str) -> str:
    names = {entry.trial.ratio_name(scale) for entry in entries}
    return names.pop() if len(names) == 1 else "Ratio of means"
