"""The first table of a trial's report, as CONSORT asks for it: who was in each arm."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._display import places
from clusterrct._typing import Array
from clusterrct.design import _rounds
from clusterrct.design._averages import kind_of_rows, needs_people, one_row_each
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _warn
from clusterrct.estimands._balance import Columns, when_compared
from clusterrct.estimands._characteristics import (
    Characteristic,
    Population,
    characteristics,
    clusters_of,
)
from clusterrct.inference._description import describe
from clusterrct.notes import Note
from clusterrct.output import _words
from clusterrct.output._names import Names
from clusterrct.output._table import Row, Table
from clusterrct.output._words import figure
from clusterrct.pipeline import Estimate

_OF_THE_ARMS = ("undeclared_arms", "treatment_in_doubt", "lost_arm", "coarser_cluster")


class _Panel:
    """The rows on the clusters, or those on the people, with the figures behind them."""

    def __init__(self, level: str, who: Population, names: Names, decimals: int | None) -> None:
        self.level, self.who, self.names, self.decimals = level, who, names, decimals
        self.rows: list[Row] = []
        self.numbers: dict[tuple[str, str], pd.DataFrame] = {}
        counts = who.sums(1.0)
        self.numbers[level, "Number"] = pd.DataFrame({"nobs": counts})
        self._add(names.fixed("Number"), [f"{n:,.0f}" for n in counts])

    def _add(self, label: str, cells: list[str], detail: bool = False) -> None:
        self.rows.append(Row(self.level, label, cells, detail, self.names.fixed(self.level)))

    def _cells(self, column: str, values: Array, as_count: bool = True) -> list[str]:
        found = self.numbers[self.level, column] = pd.DataFrame(self.who.describe(values))
        if as_count and found["count"].notna().all():
            return list(map(_count_and_share, found["count"], found["nobs"]))
        shown = self.decimals
        shown = max(1, places(found["sd"].iloc[-1])) if shown is None else shown
        return [f"{figure(x.mean, shown)} ({figure(x.sd, shown)})" for x in found.itertuples()]

    def add(self, variable: Characteristic) -> None:
        name, (column, *_) = self.names(variable.name), variable.values
        if column == variable.name:
            self._add(name, self._cells(column, variable.values[column]))
        else:
            self._add(name, [""] * (self.who.n_arms + 1))
            for column, values in variable.values.items():
                level = self.names.fixed(column.removeprefix(variable.name)[1:-1])
                self._add(level, self._cells(column, values), detail=True)
        if (missing := self.numbers[self.level, column]["missing"]).any():
            self._add(self.names.fixed("Missing"), [f"{n:,.0f}" for n in missing], detail=True)

    def add_sizes(self, words: str, sizes: Array) -> None:
        self._add(self.names.fixed(words), self._cells(words, sizes, as_count=False))
        arms = [sizes[self.who.arm == code] for code in range(self.who.n_arms)]
        ends = np.array([np.nanquantile(own, [0.5, 0, 1]) for own in (*arms, sizes)])
        self.numbers[self.level, words][["median", "min", "max"]] = ends
        cells = [f"{mid:,.10g} ({low:,.10g} to {high:,.10g})" for mid, low, high in ends]
        self._add(self.names.fixed("Median (range)"), cells, detail=True)


def _count_and_share(count: float, total: float) -> str:
    return f"{count:,.0f} ({count / total:.1%})" if total else "–"


def consort_table(
    est: Estimate,
    columns: Columns,
    labels: Mapping[Hashable, str] | None,
    decimals: int | None,
    title: str | None,
    analysed: bool,
) -> Table:
    sample, whom = _rows_described(est, analysed)
    design, trial = sample.design, describe(est)
    if sample.roles.treatment != trial.roles.treatment:  # the sequences stand for the arms
        trial = replace(trial, roles=sample.roles, arms=design.arms.labels, dummies=False)
    names, n_arms = Names(labels, trial), len(design.arms)
    variables, panels = list(characteristics(sample, columns)), []
    averages = kind_of_rows(est.sample) is not None
    if clusters_of(sample) is not None:
        clusters = Population(design.arms.codes, np.ones(len(design.arms.codes)), n_arms)
        panels.append(panel := _Panel("Clusters", clusters, names, decimals))
        if not averages:
            panel.add_sizes("Individuals in each", design.rows_by_unit)
        if design.sizes is not None:
            panel.add_sizes("Full size", design.sizes)
        for variable in (x for x in variables if x.of_clusters):
            panel.add(variable)
    if not (averages and all(x.of_clusters for x in variables)):
        copies = design.for_all(np.ones(len(sample.outcome)))
        people = Population(design.per_row(design.arms.codes), copies, n_arms)
        level = "Cluster-periods" if averages else "Individuals"
        panels.append(panel := _Panel(level, people, names, decimals))
        for variable in (x for x in variables if not x.of_clusters):
            panel.add(variable)

    arms = pd.Index([*design.arms.labels, "All"], dtype=object, tupleize_cols=False)
    parts = {key: x.set_axis(arms) for panel in panels for key, x in panel.numbers.items()}
    numbers = pd.concat(parts, names=["level", "column", "arm"])
    headings = [(x,) for x in (*map(names.arm, design.arms.labels), names.fixed("All"))]
    notes = [
        "Number (%) of those with a value, or mean (standard deviation), without weights.",
        f"{whom} {_words.design(describe(est), names)}",
        *(n._public() for n in est.sample.warnings if n.code in _OF_THE_ARMS),
    ]
    return Table(headings, [row for panel in panels for row in panel.rows], numbers, title, notes)


def _rows_described(est: Estimate, analysed: bool) -> tuple[Sample, str]:
    """Return the rows to describe, and a sentence on whose they are."""
    fitted = est.sample
    if kind_of_rows(fitted) is not None and not one_row_each(fitted):
        raise DesignError(needs_people(fitted, "The table would count rows, not people.")[0])
    if fitted.timeline is not None:
        if analysed:
            raise DesignError("With period= the table is of the baseline. Leave analysed= out.")
        sample = _rounds.at_baseline(fitted.with_form(POOLED))
        return sample, " ".join(note._public() for note in when_compared(fitted, sample))
    if analysed:
        return fitted, "The table is of those in the analysis."
    everyone = fitted.everyone()
    where = " in the subset" * any("subset=" in note for note in fitted.dropped)
    whom = [f"The table is of all{where} who were randomized, with an outcome or not."]
    for note in (note for note in everyone.warnings if note.code == "unplaced_rows"):
        whom.append(note._public().replace("Attrition", "The table"))
        _warn(Note(note.code, "{text}", text=whom[-1]))
    return everyone, " ".join(whom)
