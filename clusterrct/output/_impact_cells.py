"""The text of each cell in a table of effects, and the two ways to lay the cells out."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import groupby

from clusterrct.errors import DesignError
from clusterrct.inference._description import Description
from clusterrct.output._entries import Entry, Key
from clusterrct.output._table import Row
from clusterrct.output._words import NumberStyle, figure, over, p_value

_PVALUES = {
    "pvalue": "p-value",
    "pvalue_randomization": "Randomization p-value",
    "pvalue_adjusted": "Adjusted p-value",
}
Layout = tuple[list[tuple[str, ...]], list[Row]]
Facts = dict[str, list[str]]  # a cell for each entry, by heading


class ImpactCells:
    """Entries side by side. In a table with panels, each panel has its own."""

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
        shown = [key for key in _PVALUES if any(key in entry.effects for entry in entries)]
        details = {key: _PVALUES[key] for key in shown if pvalues or key != "pvalue"}
        if any(entry.subject.kind == "noninferiority" for entry in entries):
            details = {"noninferior": "Non-inferior"} | details
        if ratio is not None:
            details = {"ratio": _ratio_name(entries, ratio)} | details
        self.details = {key: self.fixed(words) for key, words in details.items()}
        self.labels = _row_labels(entries)
        self.panels = [list(own) for _, own in groupby(entries, lambda entry: entry.panel)]
        self._rows = {
            entry: dict(zip(entry.rows, entry.effects.to_dict("records"), strict=True))
            for entry in entries
        }

    def places(self, entry: Entry) -> int:
        """Choose the decimals of an entry's rows that are in the outcome's units."""
        own = [_spread(row) for key, row in self._rows[entry].items() if entry.in_units(key)]
        return self.figures.places(own)

    def cell(self, entry: Entry, key: Key, what: str = "estimate") -> str:
        row = self._rows[entry].get(key)
        if row is None or (what != "estimate" and what not in row):
            return ""
        if what in _PVALUES:
            return p_value(row[what])
        if what == "noninferior":
            return self.fixed("Yes" if row[what] else "Not shown")
        if what == "ratio":
            ends = [row[name] for name in ("ratio", "ratio_low", "ratio_high")]
            return _interval(ends, self.figures.places([]))
        places = self.places(entry) if entry.in_units(key) else self.figures.places([_spread(row)])
        if "estimate" not in row:
            bounds = " to ".join(figure(row[name], places) for name in ("lower", "upper"))
            return bounds + "\n" + _brackets(row["conf_low"], row["conf_high"], places)
        stars = self.figures.stars(row.get("pvalue", math.nan))
        if self.intervals or entry.has_intervals:
            return _interval([row["estimate"], row["conf_low"], row["conf_high"]], places, stars)
        return over(row["estimate"], row["std_err"], places, stars)

    def tests(self, entries: list[Entry]) -> Facts:
        """Return each entry's tests across its rows, and the like."""
        found: Facts = {}
        for i, entry in enumerate(entries):
            keys, labels, own = list(entry.rows), list(entry.rows.values()), {}
            for (a, b), pvalue in entry.equal.items():
                arms = labels[a].arm, labels[b].arm
                pair = (" vs. " if "=" in "".join(arms) else " = ").join(arms)
                where = f"{labels[a].rest}, " if keys[a].rest else ""
                own[f"{where}{pair}, {self.fixed('p-value')}"] = p_value(pvalue)
            for words, value in entry.facts.items():
                text = figure(value, 1 if words.endswith("F") else 3)
                own[self.fixed(words)] = p_value(value) if words.endswith("p-value") else text
            for words, text in (own | entry.events).items():
                found.setdefault(words, [""] * len(entries))[i] = text
        return found

    def facts(self, entries: list[Entry]) -> Facts:
        """Return what is said of each entry's sample and model."""

        def each(name: str, write: Callable[[Entry, float], str]) -> list[str]:
            return ["" if math.isnan(e.sample[name]) else write(e, e.sample[name]) for e in entries]

        def yes_no(holds: Callable[[Description], object]) -> list[str]:
            trials = [entry.trial if entry.kind.counts else None for entry in entries]
            return [
                self.fixed("Yes" if holds(trial) else "No") if trial else "" for trial in trials
            ]

        clustered = [entry for entry in entries if entry.trial and entry.trial.roles.cluster]
        clusters = each("clusters", lambda entry, n: f"{n:,}" if entry in clustered else "–")
        kinds = [self.fixed(entry.kind_name) for entry in entries]
        mixed = any(len({entry.kind_name for entry in panel}) > 1 for panel in self.panels)
        facts = {
            "Estimate of": kinds if mixed else [],
            "Control mean": each("control_mean", self._in_units),
            "Control s.d.": each("control_sd", self._in_units),
            "Observations": each("nobs", lambda _, n: f"{n:,}"),
            "Clusters": clusters if clustered else [],
            "Blocks": yes_no(lambda trial: trial.uses_blocks),
            "Covariates": yes_no(lambda trial: trial.covariates),
        }
        return {words: cells for words, cells in facts.items() if any(cells)}

    def _in_units(self, entry: Entry, value: float) -> str:
        """Write the control's mean or s.d. like the effects, if these are in the same units."""
        alike = (other for other in self.entries if other.sample == entry.sample)
        for other in (entry, *alike):
            if any(map(other.in_units, other.rows)):
                return figure(value, self.places(other))
        error = entry.sample["control_sd"] / math.sqrt(entry.sample["nobs"])
        return figure(value, self.figures.places([error]))

    def columns(self) -> dict[Entry, int]:
        """Give each entry its column: that of its name, or its place among as many others."""
        names = {tuple(sorted(entry.name for entry in panel)) for panel in self.panels}
        if len(set(map(len, names))) == 1 < len(names):  # as when the panels are outcomes
            return {entry: i for panel in self.panels for i, entry in enumerate(panel)}
        found: dict[tuple[str, int], int] = {}
        column = {}
        for panel in self.panels:
            seen: Counter[str] = Counter()
            for entry in panel:
                seen[entry.name] += 1
                column[entry] = found.setdefault((entry.name, seen[entry.name]), len(found))
        return column

    def references(self, layout: str) -> list[str]:
        """Name each result as the footnote does: by number, unless its row's name is enough."""
        names = [entry.name for entry in self.entries]
        if layout == "columns":
            return [f"({column + 1})" for column in self.columns().values()]
        if len({(entry.panel, entry.name) for entry in self.entries}) == len(names):
            return names
        return [f"({i})" for i in range(1, len(names) + 1)]

    def by_column(self, added: Mapping[str, Sequence[str]]) -> Layout:
        column, rows = self.columns(), []
        names: dict[int, str] = {}
        for entry, number in column.items():
            names[number] = entry.name if names.get(number, entry.name) == entry.name else ""
        # Panels that say the same of their samples say it once, under the last.
        said = []
        for panel in self.panels:
            unnamed = any(entry.name not in (names[column[entry]], entry.panel) for entry in panel)
            facts = {"Outcome": [entry.name for entry in panel]} if unnamed else {}
            facts |= self.facts(panel)
            said.append({words: _placed(column, panel, cells) for words, cells in facts.items()})
        common = {k: x for k, x in said[0].items() if all(own.get(k) == x for own in said)}
        for panel, facts in zip(self.panels, said, strict=True):
            heading = panel[0].panel
            for section, label, cells, detail in self._down(panel):
                placed = _placed(column, panel, cells)
                rows.append(Row(heading or section, label, placed, detail, heading))
            own = {words: cells for words, cells in facts.items() if words not in common}
            rows += [Row(heading, self.fixed(k), cells, False, heading) for k, cells in own.items()]
        rows += [Row("Sample", self.fixed(words), cells) for words, cells in common.items()]
        rows += [Row("Sample", k, _one_each(k, x, len(names), "column")) for k, x in added.items()]
        first = 0 if any(names.values()) else 1
        return [(name, f"({number + 1})")[first:] for number, name in names.items()], rows

    def _down(self, panel: list[Entry]) -> Iterator[tuple[str, str, list[str], bool]]:
        """Give each row of a panel its section, label and cells, and say if it is a detail."""
        for key in dict.fromkeys(key for entry in panel for key in entry.rows):
            yield "Effects", self.labels[key], [self.cell(entry, key) for entry in panel], False
            for what, words in self.details.items():
                if any(cells := [self.cell(entry, key, what) for entry in panel]):
                    yield "Effects", words, cells, True
        yield from (("Tests", words, cells, False) for words, cells in self.tests(panel).items())

    def by_row(self, added: Mapping[str, Sequence[str]]) -> Layout:
        """An effect's details stand beside it if there is one arm, and under it otherwise."""
        entries, facts = self.entries, self.facts(self.entries)
        means = zip(facts.pop("Control mean", ()), facts.pop("Control s.d.", ()), strict=False)
        first = [mean and f"{mean}\n({sd or '–'})" for mean, sd in means]
        for words in ("Blocks", "Covariates"):
            if len(set(facts.get(words, ()))) == 1:  # the footnote says it
                del facts[words]
        last = self.tests(entries) | {self.fixed(words): cells for words, cells in facts.items()}
        last |= {k: _one_each(k, cells, len(entries), "result") for k, cells in added.items()}
        beside, under = (self.details, {}) if len(self.labels) == 1 else ({}, self.details)
        headings = [self.fixed("Control mean (s.d.)")] if first else []
        headings += [*self.labels.values(), *beside.values(), *last]
        rows = []
        for i, (entry, mark) in enumerate(zip(entries, self.references("rows"), strict=True)):
            cells = first[i : i + 1]
            for what in ("estimate", *beside):
                cells += [self.cell(entry, key, what) for key in self.labels]
            cells += [column[i] for column in last.values()]
            name = mark if mark == entry.name else f"{mark} {entry.name}"
            section = entry.panel or (f"Result {i + 1}" if under else "Effects")
            rows.append(Row(section, name, cells, False, entry.panel))
            for what, words in under.items():
                cells = [""] * bool(first) + [self.cell(entry, key, what) for key in self.labels]
                rows.append(Row(section, words, cells + [""] * len(last), True, entry.panel))
        return [(heading,) for heading in headings], rows


def _row_labels(entries: list[Entry]) -> dict[Key, str]:
    """Name an arm where the rows have several, and its control where that has rivals."""
    rows = {key: label for entry in reversed(entries) for key, label in entry.rows.items()}
    rows = {key: rows[key] for entry in entries for key in entry.rows}
    compared = {key[:3] for key in rows if key.arm is not None}
    controls = Counter(treatment for treatment, _ in {key[:2] for key in compared})
    labels = {}
    for key, (control, arm, rest) in rows.items():
        arm += f" vs. {control}" if controls[key.treatment] > 1 else ""
        labels[key] = ", ".join(filter(None, [rest, arm if len(compared) > 1 or not rest else ""]))
    return labels


def _placed(column: Mapping[Entry, int], panel: list[Entry], cells: list[str]) -> list[str]:
    placed = [""] * (max(column.values()) + 1)
    for entry, cell in zip(panel, cells, strict=True):
        placed[column[entry]] = cell
    return placed


def _one_each(label: str, cells: Sequence[str], count: int, what: str) -> list[str]:
    if isinstance(cells, str):
        return [cells] * count
    if len(cells) != count:
        raise DesignError(
            f"rows= has {len(cells)} cells for {label!r}, but the table needs {count}: one for "
            f"each {what}, or one value for all."
        )
    return list(cells)


def _spread(row: Mapping[Hashable, float]) -> float:
    return row["std_err"] if "std_err" in row else (row["conf_high"] - row["conf_low"]) / 4


def _brackets(low: float, high: float, decimals: int) -> str:
    return f"[{figure(low, decimals)}, {figure(high, decimals)}]"


def _interval(values: Sequence[float], decimals: int, stars: str = "") -> str:
    estimate, low, high = values
    return f"{figure(estimate, decimals)}{stars}\n{_brackets(low, high, decimals)}"


def _ratio_name(entries: list[Entry], scale: str) -> str:
    names = {e.trial.ratio_name(scale) for e in entries if e.trial and "ratio" in e.effects}
    return names.pop() if len(names) == 1 else "Ratio of means"
