"""The data as the plan sees them. Samples are built from arrays, so no name is ever evaluated."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import get_column
from clusterrct.data._labels import (
    Levels,
    by_group,
    identify,
    identify_known,
    natural_order,
    notes_on_control,
    position_of,
)
from clusterrct.data.files._cells import damaged_numbers, text_of
from clusterrct.data.files._value_labels import notes_on_dummy
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import POOLED, Model
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count, _first_few, _unknown, _warn, refusal
from clusterrct.formula import _arm_checks, _group_checks, _time_checks
from clusterrct.formula._arms import combine_arms, read_arms
from clusterrct.formula._like_time import Table
from clusterrct.formula._parse import Value
from clusterrct.formula._rows import Request
from clusterrct.formula._taken import RolesTaken
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.preparation._index import combine
from clusterrct.report.compute._disclosure import DisclosureRules, withholding
from clusterrct.report.compute._periods import sample_over_time
from clusterrct.report.compute._wording import advice, for_analyst
from clusterrct.report.plan._plan import Index, Plan


class TrialData:
    """Columns for every row of the frame, read once, and the design."""

    def __init__(self, frame: pd.DataFrame, plan: Plan) -> None:
        self.frame, self.plan = frame, plan
        self.notes: list[str] = []
        self.attrition_tests: dict[Hashable, list[float]] = {}
        self._columns: dict[str, Column] = {}
        self._levels: dict[str, Levels] = {}
        self._on_arms: list[Note] = []
        self._role_warnings: dict[tuple[str, ...], list[Note]] = {}
        for role, name in plan.columns():
            self.column(name, role)
        for name in plan["labels"] or ():
            get_column(frame, name, "labelled column")
        if not len(frame):
            raise DesignError("The data have no rows.")
        self.full = self._full_sample()
        self.rows = self._randomized_rows()
        try:
            over_time = self._sample_over_time() if plan["period"] else None
            arms, names = self._arms()
            self.everyone = over_time or self._sample(arms)
        except DesignError as error:
            if not advice(note := error._note):
                raise
            raise refusal(note.code, "{text}", text=for_analyst(note)) from None
        _warn(*self._on_arms)
        names = relabelled(arms.labels, names, plan["arm_labels"], "arm_labels")
        self.arm_names = dict(zip(arms.labels, names, strict=True))
        noun = plan.noun("people" if plan.counts_people else "clusters")
        self.rules = DisclosureRules(
            plan["min_group_size"],
            plan["min_binary_count"],
            self._people(),
            noun,
            plan.noun("clusters", 1),
        )

    def column(self, name: str, role: str) -> Column:
        if name not in self._columns:
            self._columns[name] = clean(get_column(self.frame, name, f"{role} column"), name)
        return self._columns[name]

    def numbers(self, name: str, role: str) -> Array:
        return self.column(name, role).floats(role)

    def weights(self, name: str) -> Array:
        values = self.numbers(name, "weights column")
        if (values < 0).any():
            raise DesignError(f"The weights {name!r} are negative in some rows. Correct them.")
        return values

    def exposure(self, name: str) -> Array:
        values = self.numbers(name, "exposure")
        if (wrong := values <= 0).any():
            raise DesignError(
                f"The exposure {name!r} is 0 or negative in the rows "
                f"{_first_few(self.frame.index[wrong])}. Correct them, or leave them empty."
            )
        return values

    def levels(self, name: str, role: str) -> Levels:
        """Code a categorical column, with -1 where it is missing."""
        if name not in self._levels:
            column = self.column(name, role)
            found = identify_known(column, role)
            what, remedy = f"The {role} {name!r} has {{}} levels", "Group its values first."
            _limits.require(len(found), _limits.SUBGROUPS, what, remedy)
            text = column.labels is not None and not column.declared
            order = natural_order(found.labels) if text else np.arange(len(found))
            codes = np.append(np.argsort(order), -1).astype(np.int16)[found.codes]
            self._levels[name] = Levels(codes, [found.labels[code] for code in order])
        return self._levels[name]

    def level_names(self, name: str, role: str) -> list[str]:
        """Name a column's levels by the file's value labels, if these tell them all apart."""
        codes = list(map(text_of, self.levels(name, role).labels))
        known = self.column(name, role).value_labels or {}
        names = [known.get(code, "").strip() or code for code in codes]
        return names if len(set(names)) == len(names) else codes

    def indicators(self, name: str, role: str) -> dict[str, Array]:
        """Return a numeric column under its label, or a 0/1 column for each level of a factor."""
        column, label = self.column(name, role), self.plan.label(name)
        factor = column.labels is not None and (
            column.declared or (column.stray_text() and not damaged_numbers(column.used_labels()))
        )
        if not factor:
            return {label: column.floats(role)}
        levels = self.levels(name, role)
        names = list(map(text_of, levels.labels))
        for number, code in enumerate(self.levels_that_are_blocks(name, role), 1):
            names[code] = f"unnamed {self.plan.noun('blocks', 1)} {number}"
        return {f"{label}: {level}": levels.indicator(code) for code, level in enumerate(names)}

    def levels_that_are_blocks(self, name: str, role: str) -> Array:
        """Return the codes of a factor's levels that each mark one block, and so would name it."""
        design, levels = self.everyone.design, self.levels(name, role)
        if (blocks := design.strata) is None or len(blocks) < 2:
            return np.zeros(0, int)
        code, size = levels.codes[self.rows].astype(np.int64), len(blocks)
        pairs = pd.unique((code * size + design.per_row(blocks.codes))[code >= 0])
        level, block = np.divmod(pairs, size)
        return np.sort(level[(np.bincount(level)[level] == 1) & (np.bincount(block)[block] == 1)])

    def baseline(self, names: Sequence[str], sample: Sample) -> list[Column]:
        """Return some columns for a sample's rows, under their labels."""
        return [
            replace(
                self.column(name, "baseline").take(sample.positions), name=self.plan.label(name)
            )
            for name in names
        ]

    def as_series(self, sample: Sample, values: Array, name: str) -> pd.Series:
        """Spread the values of a sample's rows over those of the data."""
        every = np.full(len(self.frame), np.nan)
        every[sample.positions] = values
        return pd.Series(every, self.frame.index, name=name)

    def role_warnings(self, covariates: Sequence[str]) -> list[Note]:
        """Return the warnings that `wls` gives where the data suggest other roles."""
        if (key := tuple(covariates)) not in self._role_warnings:
            self._role_warnings[key] = self._check_roles(covariates)
        return list(self._role_warnings[key])

    def _check_roles(self, covariates: Sequence[str]) -> list[Note]:
        plan, sample, treatment = self.plan, self.everyone, self.plan["treatment"]
        values = {
            name: Value([self._columns[name].take(self.rows)])
            for name in (*plan.treatments, *covariates)
        }
        ids = {
            role: [self._columns[name] for name in plan[role] or ()]
            for role in ("cluster", "block")
        }
        # A plan that names the arms has said that they are arms.
        request = Request(
            treatment=treatment,
            control=plan["control"] if not plan["arm_labels"] else 0,
            period=plan["period"],
        )
        plain = {name: values[name] for name in covariates}
        taken = RolesTaken(
            sample.design, sample.roles, request, values[plan.treatments[0]], plain, ids, self.rows
        )
        found = [*self._on_arms, *_arm_checks.warnings(taken), *_group_checks.warnings(taken)]
        found += _time_checks.warnings(taken, self._table(), drops_blocks=False)
        if plan["cluster"] and len(plan.treatments) == 1:
            columns = self._columns[plan.treatments[0]], self._columns[plan["cluster"][-1]]
            found += filter(None, [_time_checks.unrecorded_arms(taken, *columns, None)])
        return found

    def summary_index(self, index: Index) -> tuple[Array, list[Note]]:
        design, arm = self.everyone.design, np.full(len(self.frame), -1)
        arm[self.rows] = design.per_row(design.arms.codes)
        items = {self.plan.label(name): self.numbers(name, "outcome") for name in index.columns}
        reverse = list(map(self.plan.label, index.reverse))
        with withholding():
            return combine(items, arm, index.method, reverse, index.sd)

    def _full_sample(self) -> Array:
        name = self.plan["full_sample"]
        if not name:
            return np.ones(len(self.frame), bool)
        values = self.numbers(name, "full_sample column")
        if not (np.isin(values, (0, 1)).all() and values.any()):
            raise DesignError(
                f"{name!r} must be 1 in the rows that average a whole cluster, and 0 in those "
                "that average a subgroup."
            )
        return values == 1

    def _randomized_rows(self) -> Array:
        plan, known = self.plan, np.ones(len(self.frame), bool)
        ids = [*(plan["cluster"] or []), *(plan["block"] or [])]
        outcomes = [name for role, name in plan.columns() if role == "outcome"]
        for name in plan.treatments:
            if name in (*ids, *outcomes):
                raise DesignError(f"The treatment {name!r} has a second role in the plan.")
        needed = [] if plan["period"] else [*plan.treatments, *ids, plan["cluster_size"]]
        for name in filter(None, needed):
            missing = self._columns[name].missing
            if missing is not None and (lost := (missing & known).sum()):
                self.notes.append(f"Left out {_count(lost, 'row')} with no value of {name!r}.")
                known &= ~missing
            if not known.any():
                raise DesignError(f"No rows are left after dropping those with no {name!r}.")
        return np.flatnonzero(known)

    def _arms(self) -> tuple[Levels, list[str]]:
        """Return each row's arm, and the arms' names unless the plan gives others."""
        plan = self.plan
        columns = [self._columns[name].take(self.rows) for name in plan.treatments]
        if isinstance(plan["treatment"], list):
            arms, table = combine_arms(columns)
            for column in columns:
                self._on_arms += notes_on_dummy(column.name, column.value_labels or {})
            labels = list(map(plan.label, plan.treatments))
            return arms, [" + ".join(compress(labels, row)) or "Control" for row in table]
        arms = read_arms(Value(columns), plan["control"])[0]
        if plan["control"] is None:
            self._on_arms += notes_on_control(columns[0], arms.labels)
        names = [x if isinstance(x, str) else f"Arm {text_of(x)}" for x in arms.labels]
        if not isinstance(arms.labels[0], str):
            names = ["Control", *(["Treatment"] if len(names) == 2 else names[1:])]
        return arms, names

    def _sample(self, arms: Levels) -> Sample:
        plan, rows = self.plan, self.rows
        ids = {
            role: identify([self._columns[name].take(rows) for name in plan[role]], role)
            for role in ("cluster", "block")
            if plan[role]
        }
        names = {role: " + ".join(plan[role]) for role in ids}
        treatment = " + ".join(plan.treatments)
        roles = Roles("outcome", treatment, cluster_size=plan["cluster_size"], **names)
        sizes = self._positive("cluster_size", rows) if plan["cluster_size"] else None
        try:
            design = Design.from_rows(roles, ids.get("cluster"), arms, ids.get("block"), sizes)
        except DesignError as error:
            if error._note.code != "treatment_varies":
                raise
            raise _time_checks.explained(
                error, self._table(), roles, ids["cluster"], arms
            ) from None
        if design.clusters is not None:
            if plan["cluster_averages"]:
                self._check_averages(design.clusters)
            elif sizes is not None and len(design.clusters) == len(rows):
                note = Note(
                    "undeclared_averages",
                    "Every cluster has one row, which is taken as one person.",
                    "If the rows are averages, set cluster_averages and count, or the effect "
                    "sizes are too large.",
                )
                _warn(note)
        model = Model.additive(POOLED, [], len(arms))
        sample = Sample(self.frame, rows, roles, model, design, np.zeros(len(rows)), [], None)
        return replace(sample, keeps_blocks=plan["incomplete_blocks"] == "keep")

    def _sample_over_time(self) -> Sample:
        """Return the rows of the periods that are compared, which become the report's rows."""
        plan, placeholder = self.plan, ("outcome", np.zeros(len(self.frame)))
        sample = sample_over_time(self.frame, plan, placeholder, {}, baseline_as="none")
        assert sample.timeline is not None
        self.rows = sample.positions
        self.notes += [
            n for n in (*sample.dropped, *sample.warnings) if n.code.startswith("dropped")
        ]
        if plan["cluster_averages"]:
            cells, labels = sample.timeline.cells(self.rows), sample.timeline.schedule.clusters
            if (repeated := np.flatnonzero(np.bincount(cells) > 1)).size:
                names = _first_few([labels[j] for j in repeated // sample.timeline.n_periods])
                raise DesignError(
                    f"With cluster_averages, a cluster has one row in each period, unlike {names}."
                )
        changes: dict[str, Any] = {"dropped": [], "warnings": [], "randomized": None}
        return replace(sample.without_covariates(), rows=self.rows, weights=None, **changes)

    def _table(self) -> Table:
        others = ("covariate", "subgroup", "balance")
        taken = frozenset(name for role, name in self.plan.columns() if role not in others)
        return Table(self.frame, self.rows, taken)

    def _check_averages(self, clusters: Levels) -> None:
        repeated = np.bincount(clusters.codes, self.full[self.rows]) > 1
        if repeated.any():
            raise DesignError(
                f"With cluster_averages, a cluster has one row for the full sample, but "
                f"{clusters.named(repeated)} have several. If the others average subgroups, name "
                'the column that marks the full-sample rows: full_sample = "...".'
            )

    def _positive(self, setting: str, rows: Array) -> Array:
        values = self.numbers(self.plan[setting], f"{setting} column")[rows]
        if not (values > 0).all():
            raise DesignError(
                f"The {setting} column {self.plan[setting]!r} must be positive in every row, and "
                f"is not in the rows {_first_few(self.frame.index[rows][~(values > 0)])}."
            )
        return values

    def _people(self) -> Array | None:
        if not self.plan["count"]:
            return None
        people = np.zeros(len(self.frame))
        if self.plan["period"]:  # the baseline's rows count too
            people = np.nan_to_num(self.numbers(self.plan["count"], "count column"))
        people[self.rows] = self._positive("count", self.rows)
        return people

    def comparison(self, arms: list[int]) -> Sample:
        """Return all the rows of the arms with these codes, with no outcome yet."""
        sample, design = self.everyone, self.everyone.design
        if len(arms) == len(design.arms):
            return sample
        if design.panel is not None:
            raise DesignError("A condition is too small to report, and the others rest on it.")
        return sample.with_arms(arms).take(design.per_row(np.isin(design.arms.codes, arms)))


def relabelled(labels: list[Any], names: list[str], given: Any, setting: str) -> list[str]:
    """Replace the names of some levels by those of the plan, whose keys are always text."""
    for key, name in (given or {}).items():
        position = position_of(key, labels)
        if position is None:
            position = position_of({"true": 1, "false": 0}.get(key.lower(), key), labels)
        if position is None:
            raise _unknown(f"value in {setting}", key, labels)
        names[position] = name
    if len(set(names)) < len(names):
        raise DesignError(f"Two values would have the same label. Change {setting}.")
    return names


def varies_within(values: Array, clusters: Levels) -> bool:
    known = ~np.isnan(values)
    if ((np.diff(clusters.codes[:100]) == 0) & (abs(np.diff(values[:100])) > 0)).any():
        return True
    return bool(by_group(values[known], Levels(clusters.codes[known], clusters.labels))[1].any())


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())
