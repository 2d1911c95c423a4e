"""Build the sample of a trial over time: its periods, their terms and the baseline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._frames import has_column, resolve
from clusterrct.data._labels import Levels, by_group, identify, levels_of
from clusterrct.design._design import Design, Roles, blocks_of_clusters
from clusterrct.design._model import Model
from clusterrct.design._sample import Sample
from clusterrct.design._schedule import PARALLEL, Panel, Schedule
from clusterrct.design._timeline import Timeline, baseline_columns
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.formula import _period_notes, _schedule
from clusterrct.formula._absorbed import absorbed_factors
from clusterrct.formula._builder import Builder, outcome_of
from clusterrct.formula._parse import Formula, Value
from clusterrct.formula._period_terms import PeriodTerms
from clusterrct.formula._rows import Request
from clusterrct.formula._taken import RolesTaken
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import known_means


class BuilderOverTime(Builder):
    """Where arms never change, the sample is an ordinary one of the rows after the baseline.

    Where conditions change, its design is a `Panel` of cluster-periods.
    """

    def __init__(self, frame: pd.DataFrame, formula: Formula, request: Request) -> None:
        if request.cluster is None and request.person is None:
            raise DesignError(
                "period= needs to know which rows belong together: name the clusters with "
                "cluster=, or, if people were randomized one by one, their ids with person=."
            )
        self.series = resolve(frame, request.period, "period")
        if not isinstance(request.period, str):  # later steps find it by name
            name = _free_name(frame, "period")
            frame[name], request = self.series, replace(request, period=name)
        self.period = str(request.period)
        super().__init__(frame, formula, request)

    def _not_treatment(self) -> list[str]:
        return [*self.block_names, self.period]

    def choose_rows(self) -> None:
        timeline, request = self._read_timeline(), self.request
        schedule, taken = timeline.schedule, [*self._not_treatment(), *self.treatment[0].variables]
        absorbed = absorbed_factors(self.data, timeline, taken)
        self.terms = terms = PeriodTerms(self.formula, self.treatment_names, self.period, absorbed)
        asks = schedule.baseline.any() and (
            timeline.named or request.baseline_as == "change" or request.person is not None
        )
        untreated = ~(schedule.conditions > 0).any(axis=0)
        as_typed = bool(absorbed) or (terms.common and not asks)
        self.changing = (
            schedule.kind != PARALLEL or bool(absorbed) or (as_typed and untreated.any())
        )
        by_block = self.changing and not terms.common
        wanted = _schedule.comparable(schedule, len(self.labels), by_block)
        self.warnings += _schedule.check(schedule, wanted, self.roles)
        if absorbed:
            terms.check_absorbed(schedule, request.baseline_as)
        if terms.common and self.changing:
            wanted = np.ones_like(wanted) if as_typed else ~schedule.baseline & np.ones_like(wanted)
            self.warnings += _period_notes.blocks_ignored(
                schedule, self.roles, terms, self.block_names
            )
        else:
            self.warnings += _period_notes.blocks_left_out(schedule, wanted, self.roles)

        baseline_as = "rows" if as_typed else request.baseline_as
        if not schedule.baseline.any():
            if baseline_as == "change":
                text = "There is no baseline from which to take the change."
                raise refusal(
                    "no_baseline", text, "Name it with baseline=, or leave out baseline_as=."
                )
            baseline_as = "none"
        factor, self.wanted = absorbed[0].name if absorbed else None, wanted
        self.timeline = replace(
            timeline, baseline_as=baseline_as, common=terms.common, absorbed=factor
        )
        self.data.drop_unusable_rows(timeline.of_cells(wanted, outside=True))

    def _read_timeline(self) -> Timeline:
        data, rows = self.data, self.data.placed()
        if rows is not None and not len(rows):
            raise DesignError("No row has a cluster, a period and any block. Check subset= too.")
        typed = [f for f in self.formula.right if f.plain and f.variables == [self.period]]
        column, declared = data.given["period"][0].take(rows), _schedule.declares_order(self.series)
        if typed and (order := data.value(typed[0], rows).order):  # levels= of C()
            listed = pd.Categorical(column.series(), order, ordered=True)
            if not listed.isna().any():
                column, declared = (
                    Column(column.name, listed.codes.astype(np.intp), None, order),
                    True,
                )
        periods, named, ordered = _schedule.read_periods(column, declared, self.request.baseline)
        clusters = identify([c.take(rows) for c in data.given["cluster"]], "cluster")
        size, remedy = len(clusters) * len(periods), "Use fewer, longer periods."
        _limits.require(size, _limits.CLUSTER_PERIODS, "The trial has {} cluster-periods", remedy)
        own = clusters.codes.astype(np.int32) * np.int32(len(periods))
        own += periods.codes.astype(np.int32)
        cell = self._whole(own, rows, -1)

        known, values = data.known_value(self.treatment, rows)
        arms, _, treatment = self._arms(values, self.request.control)
        self.labels, self.roles = arms.labels, self._named_roles(treatment)
        conditions, mixed = _schedule.conditions_of(
            cell if known is None else cell[known], arms.codes, size
        )
        blocks = blocks_of_clusters(self.roles, clusters, data.ids("block", rows))
        shape, none = (len(clusters), len(periods)), np.zeros(len(periods), bool)
        schedule = Schedule(
            clusters.labels, periods.labels, conditions.reshape(shape), none, blocks, ordered
        )
        _schedule.refuse_mixed(schedule, mixed, self.roles)
        seen = conditions >= 0 if known is rows else np.bincount(own, minlength=size) > 0
        if not ordered and named is None:
            raise _schedule.unordered(schedule, self.roles)
        schedule = _schedule.with_baseline(schedule, named, seen.reshape(shape), self.roles)

        measured, values = data.known_value([self.formula.factors[self.formula.outcome]], rows)
        outcome, weights = self._per_exposure(
            self._whole(outcome_of(values[0]), measured, np.nan), None
        )
        person, sizes = self._people(cell), self._cell_sizes(cell, size)
        return Timeline(schedule, cell, person, outcome, weights, sizes, named=named is not None)

    def _whole(self, values: Array, rows: Array | None, fill: float) -> Array:
        """Spread the values of some rows over all those of the data."""
        if rows is None:
            return values
        whole = np.full(len(self.data.frame), fill, values.dtype)
        whole[rows] = values
        return whole

    def _people(self, cell: Array) -> Array | None:
        """Number the people within their clusters, so that ids may restart."""
        if not self.data.person:
            return None
        rows = np.flatnonzero(np.all([cell >= 0, *(c.known for c in self.data.person)], axis=0))
        columns = [column.take(rows) for column in (*self.data.given["cluster"], *self.data.person)]
        codes = np.zeros(len(rows), np.int64)
        for column in columns if len(rows) else ():
            part = identify([column], "person")
            codes = pd.factorize(codes * len(part) + part.codes)[0]
        return self._whole(codes, rows, -1)

    def _cell_sizes(self, cell: Array, size: int) -> Array | None:
        if (sizes := self.data.numbers("cluster_size", None)) is None:
            return None
        known = (cell >= 0) & ~np.isnan(sizes)
        found = np.full(size, np.nan)
        found[cell[known]] = sizes[known]
        if (varies := found[cell[known]] != sizes[known]).any():
            raise DesignError(
                f"The cluster_size {self.roles.cluster_size!r} varies within a cluster and period, "
                f"as in the rows {_first_few(self.data.frame.index[known][varies])}. Give every "
                "row the full size of its cluster in that period."
            )
        return found

    @property
    def fitted_formula(self) -> Formula:
        return self._fitted

    def _values(self) -> dict[str, Value] | None:
        data, timeline, terms = self.data, self.timeline, self.terms
        if (values := data.evaluate()) is None:
            return None
        if not self.changing and self._drop_periods_without_an_arm():
            return None
        if (baseline := self._baseline()) is None:
            return None
        periods = timeline.schedule.named(timeline.periods_of(data.rows))
        blocks = self._own_block_factors(values)
        self._fitted = terms.formula(self.changing, len(periods), blocks, list(baseline))
        for name in (terms.period.name, *(f.name for f in terms.absorbed), *blocks):
            if name in values:
                values[name] = replace(values[name], marked=True)
        if terms.period.name in values:
            values[terms.period.name] = replace(values[terms.period.name], order=periods)
        elif terms.period in self._fitted.right and (terms.absorbed or not self.changing):
            column = data.given["period"][0].take(data.rows)
            values[terms.period.name] = Value([column], marked=True, order=periods)
        return values | {name: Value([Column(name, x)]) for name, x in baseline.items()}

    def _drop_periods_without_an_arm(self) -> bool:
        """Missing outcomes can empty an arm in one round of a parallel trial."""
        schedule, cells = self.timeline.schedule, self.timeline.cells(self.data.rows)
        used = (np.bincount(cells, minlength=schedule.conditions.size) > 0).reshape(
            self.wanted.shape
        )
        left = replace(schedule, conditions=np.where(used, schedule.conditions, -1))
        n_arms = len(np.unique(left.conditions[used]))
        counts = np.array([(left.conditions == t).any(axis=0) for t in range(len(self.labels))])
        lacking = used.any(axis=0) & (counts.sum(axis=0) < n_arms)
        if lacking.any():
            text = "Left out the periods {periods}, in which an arm has no rows that can be used."
            self.warnings.append(
                Note("dropped_periods", text, periods=_first_few(schedule.named(lacking)))
            )
            self.data.drop(lacking[cells % len(lacking)], None)
        return bool(lacking.any())

    def _baseline(self) -> dict[str, Array] | None:
        """Return the covariates that hold the baseline; or drop rows, and return None."""
        timeline, data, self.on_baseline = self.timeline, self.data, []
        if not timeline.adjusts:
            return {}
        self.baseline, gaps = baseline_columns(timeline.baseline_at(data.rows))
        as_change, people = timeline.baseline_as == "change", timeline.person is not None
        if gaps.any():
            self.on_baseline = _period_notes.baseline_gaps(timeline, data.rows, gaps, self.roles)
        if gaps.all():
            self.timeline = replace(timeline, baseline_as="none")
            return {}
        if as_change and gaps.any():
            self.warnings += self.on_baseline
            data.drop(gaps, None)
            return None
        names = [_free_name(data.frame, name) for name in ("baseline_mean", "no_baseline")]
        columns = (
            []
            if as_change
            else [self.baseline, gaps * 1.0]
            if people and gaps.any()
            else [self.baseline]
        )
        self.timeline = replace(timeline, columns=tuple(names[: len(columns)]))
        return dict(zip(names, columns, strict=False))

    def _own_block_factors(self, values: Mapping[str, Value]) -> list[str]:
        """Name a factor for each column of the blocks, as the formula has it if it does."""
        typed = {f.variables[0]: f.name for f in self.formula.right if f.plain}
        return [typed.get(column.name, column.name) for column in self.data.given["block"]]

    def _block_factors(self, values: Mapping[str, Value]) -> list[str]:
        if not self.changing:
            return super()._block_factors(values)
        return self.terms.absorbed_groups(self._own_block_factors(values))

    def _settle_block(self, values: Mapping[str, Value], clusters: Levels | None) -> list[Note]:
        return [] if self.changing else super()._settle_block(values, clusters)

    def _clusters(self, rows: Array | None) -> Levels | None:
        timeline = self.timeline
        cells = timeline.cells(rows)
        if not self.changing:
            return Levels(
                (cells // timeline.n_periods).astype(np.intp), timeline.schedule.clusters
            ).take(slice(None))
        used = np.zeros(timeline.schedule.conditions.size, bool)
        used[cells] = True
        return Levels((used.cumsum() - 1)[cells], np.flatnonzero(used).tolist())

    def _sizes(self, rows: Array | None) -> None:
        """The sizes can differ between periods, so `_per_exposure` puts them in the weights."""

    def _design(
        self, roles: Roles, clusters: Levels | None, arms: Levels, values: Mapping[str, Value]
    ) -> Design:
        if not self.changing:
            return super()._design(roles, clusters, arms, values)
        if absent := [label for label in self.labels if label not in arms.labels]:
            text = "No rows are left in the condition {arm}."
            raise refusal("empty_arm", text, "Leave it out with subset=.", arm=_first_few(absent))
        return self._panel(self.data.rows, clusters)

    def _panel(self, rows: Array | None, cells: Levels | None) -> Design:
        """Make a design of cells; or of rows, if an effect is absorbed for each person."""
        assert cells is not None
        schedule, cell, blocks = self.timeline.schedule, np.array(cells.labels), None
        units: Levels | None = cells
        if self.terms.absorbed:
            blocks = levels_of(self.data.variables[self.terms.absorbed[0].variables[0]].take(rows))
            block, varies = by_group(blocks.codes, cells)
            units, cell = (None, cell[cells.codes]) if varies.any() else (cells, cell)
            blocks = blocks if units is None else Levels(block, blocks.labels)
        cluster, period = np.divmod(cell, len(schedule.periods))
        if blocks is None:
            blocks = _periods_in_blocks(schedule, cluster, period, not self.terms.common)
        arms = Levels(schedule.conditions[cluster, period].astype(np.intp), self.labels)
        panel = Panel(schedule, cluster, period, bool(self.terms.absorbed))
        return Design(units, arms, blocks, None, panel=panel)

    def _keeps_blocks(self, model: Model, taken: RolesTaken) -> bool:
        return self.terms.common if self.changing else super()._keeps_blocks(model, taken)

    def _finished(self, sample: Sample) -> Sample:
        timeline, rows = self.timeline, self.data.rows
        outcome = (
            sample.outcome - self.baseline if timeline.baseline_as == "change" else sample.outcome
        )
        weights = timeline.sized(rows, sample.weights)
        if timeline.sizes is not None and self.data.given["response_weights"]:
            everyone = self._randomized(sample)  # a cell's size is shared with those who were lost
            weights = self._filled_weights(everyone)[np.searchsorted(everyone, sample.positions)]
        filled = [note for note in self.on_baseline if note.code == "baseline_filled"]
        warnings = [*sample.warnings, *(note for note in self.on_baseline if note not in filled)]
        changes = {
            "outcome": outcome,
            "weights": weights,
            "timeline": timeline,
            "warnings": warnings,
        }
        return replace(sample, dropped=[*sample.dropped, *filled], **changes)

    def _filled_weights(self, rows: Array) -> Array:
        """Return the weights of all those randomized; one that is unknown is its cell's mean."""
        timeline, weights = self.timeline, np.ones(len(rows))
        if timeline.weights is not None:
            cell, given = timeline.cell[rows], timeline.weights[rows]
            weights = np.where(np.isnan(given), known_means(given, cell)[cell], given)
        sized = timeline.sized(rows, weights)
        return weights if sized is None else sized

    def _randomized(self, sample: Sample) -> Array:
        rows = super()._randomized(sample)
        wanted = self.wanted & self.timeline.periods_of(sample.rows)
        return rows[self.timeline.of_cells(wanted)[rows]]

    def _whole_design(self, sample: Sample, rows: Array, arms: Levels) -> Design:
        if not self.changing:
            return super()._whole_design(sample, rows, arms)
        return self._panel(rows, self._clusters(rows))

    def _everyone(self, sample: Sample) -> Sample:
        everyone = super()._everyone(sample)
        if self.timeline.sizes is not None:
            everyone = replace(everyone, weights=self._filled_weights(everyone.positions))
        return everyone.with_outcome(everyone.outcome)


def _periods_in_blocks(schedule: Schedule, cluster: Array, period: Array, by_block: bool) -> Levels:
    if schedule.blocks is None or not by_block:
        return Levels(period, schedule.periods).take(slice(None))
    used, codes = np.unique(
        schedule.block[cluster] * len(schedule.periods) + period, return_inverse=True
    )
    blocks = [x if isinstance(x, tuple) else (x,) for x in schedule.blocks.labels]
    places = zip(*np.divmod(used, len(schedule.periods)), strict=True)
    return Levels(codes, [(*blocks[b], schedule.periods[t]) for b, t in places])


def _free_name(frame: pd.DataFrame, name: str) -> str:
    return _free_name(frame, name + "_") if has_column(frame, name) else name
