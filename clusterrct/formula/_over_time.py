"""Build the sample of a trial over time: its periods, their terms and the baseline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._frames import has_column, id_names, resolve
from clusterrct.data._labels import Levels, identify
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import Model
from clusterrct.design._sample import Sample
from clusterrct.design._schedule import PARALLEL, Schedule
from clusterrct.design._timeline import Timeline, baseline_columns
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.formula import _period_notes, _schedule
from clusterrct.formula._absorbed import absorbed_factors
from clusterrct.formula._builder import Builder
from clusterrct.formula._panel import cells_in_use, panel_design
from clusterrct.formula._parse import Formula, Value
from clusterrct.formula._period_terms import PeriodTerms
from clusterrct.formula._rows import Request
from clusterrct.formula._taken import RolesTaken
from clusterrct.formula._timeline import read_timeline
from clusterrct.notes import Note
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
        if not isinstance(request.period, str):  # later steps find it by name
            name = _free_name(frame, "period")
            frame[name] = resolve(frame, request.period, "period")
            request = replace(request, period=name)
        self.period = str(request.period)
        for role in ("cluster", "block", "person"):
            if self.period in id_names(frame, getattr(request, role)):
                raise DesignError(
                    f"{self.period!r} cannot be both the period and in {role}=, which must name "
                    "what stays the same over time. Take it out of that."
                )
        super().__init__(frame, formula, request)

    def _not_treatment(self) -> list[str]:
        return [*self.block_names, self.period]

    def choose_rows(self) -> None:
        timeline = self._read()
        absorbed = absorbed_factors(self.data, timeline, self._not_covariates())
        self.terms = terms = PeriodTerms(self.formula, self.treatment_names, self.period, absorbed)
        schedule, baseline_as = timeline.schedule, self._use_of_baseline(timeline)
        # As typed, the rows before the treatment are fitted too, and the condition changes in them.
        fits_untreated = baseline_as == "rows" and not schedule.treated.all()
        self.changing = schedule.kind != PARALLEL or bool(absorbed) or fits_untreated
        self.wanted = self._wanted(schedule, baseline_as)
        if not schedule.baseline.any():
            baseline_as = "none"
        elif baseline_as == "covariate" and self.changing and self._leaves_no_slope(timeline):
            baseline_as = "none"
            self.warnings.append(_period_notes.NO_SLOPE)
        self.timeline = replace(
            timeline,
            baseline_as=baseline_as,
            common=terms.common,
            absorbed=absorbed[0].name if absorbed else None,
        )
        self.data.drop_unusable_rows(timeline.of_cells(self.wanted, outside=True))

    def _leaves_no_slope(self, timeline: Timeline) -> bool:
        """Tell whether each condition of each block and period has one cluster, as in pairs."""
        schedule = timeline.schedule
        if self.terms.common or timeline.person is not None or schedule.blocks is None:
            return False
        cluster, period = np.nonzero(self.wanted & (schedule.conditions >= 0))
        cells = schedule.block[cluster], period, schedule.conditions[cluster, period]
        return np.unique(cells, axis=1).shape[1] == len(cluster)

    def _not_covariates(self) -> list[str]:
        return [*self._not_treatment(), *(x for factor in self.treatment for x in factor.variables)]

    def _read(self) -> Timeline:
        if (placed := self.data.placed()) is not None and not len(placed):
            raise DesignError("No row has a cluster, a period and any block. Check subset= too.")
        with_arm, values = self.data.known_value(self.treatment, placed)
        arms, _, treatment = self._arms(values, self.request.control)
        self.labels, self.roles = arms.labels, self._named_roles(treatment)
        return read_timeline(self.data, self.roles, arms, with_arm, self.per_exposure)

    def _use_of_baseline(self, timeline: Timeline) -> str:
        """A common effect is fitted as typed, on all rows, unless the call asks for a baseline."""
        request, has_baseline = self.request, timeline.schedule.baseline.any()
        if request.baseline_as == "change" and not has_baseline:
            text = "There is no baseline from which to take the change."
            raise refusal("no_baseline", text, "Name it with baseline=, or leave out baseline_as=.")
        if self.terms.absorbed:
            self.terms.check_absorbed(timeline.schedule, request.baseline_as)
            return "rows"
        asks = timeline.named or request.baseline_as == "change" or request.person is not None
        return "rows" if self.terms.common and not (has_baseline and asks) else request.baseline_as

    def _wanted(self, schedule: Schedule, baseline_as: str) -> Array:
        """Mark the (clusters, periods) cells to fit."""
        terms, roles = self.terms, self.roles
        compared = _schedule.comparable(
            schedule, len(self.labels), self.changing and not terms.common
        )
        self.warnings += _schedule.check(schedule, compared, roles)
        if not (self.changing and terms.common):
            self.warnings += _period_notes.blocks_left_out(schedule, compared, roles)
            return compared
        self.warnings += _period_notes.blocks_ignored(schedule, roles, terms, self.block_names)
        return np.broadcast_to(~schedule.baseline | (baseline_as == "rows"), compared.shape)

    @property
    def fitted_formula(self) -> Formula:
        return self._fitted

    def _values(self) -> dict[str, Value] | None:
        data, terms, period = self.data, self.terms, self.terms.period.name
        if (values := data.evaluate()) is None:
            return None
        if not self.changing and self._drop_periods_without_an_arm():
            return None
        if (baseline := self._baseline()) is None:
            return None
        periods = self.timeline.schedule.named(self.timeline.periods_of(data.rows))
        blocks = self._factors_of_blocks()
        self._fitted = terms.formula(self.changing, len(periods), blocks, list(baseline))
        is_covariate = terms.period in self._fitted.right and (terms.absorbed or not self.changing)
        if is_covariate and period not in values:
            values[period] = Value([data.given["period"][0].take(data.rows)])
        for name in values.keys() & {period, *blocks, *(f.name for f in terms.absorbed)}:
            order = periods if name == period else values[name].order
            values[name] = replace(values[name], marked=True, order=order)
        return values | {name: Value([Column(name, x)]) for name, x in baseline.items()}

    def _drop_periods_without_an_arm(self) -> bool:
        """Missing outcomes can empty an arm in one round of a parallel trial."""
        schedule, cells = self.timeline.schedule, self.timeline.cells(self.data.rows)
        used = np.bincount(cells, minlength=self.wanted.size).reshape(self.wanted.shape) > 0
        present = np.array(
            [(used & (schedule.conditions == t)).any(axis=0) for t in range(len(self.labels))]
        )
        lacking = used.any(axis=0) & (present.sum(axis=0) < present.any(axis=1).sum())
        if lacking.any():
            text = "Left out the periods {periods}, in which an arm has no rows that can be used."
            names = _first_few(schedule.named(lacking))
            self.warnings.append(Note("dropped_periods", text, periods=names))
            self.data.drop(lacking[cells % len(lacking)], None)
        return bool(lacking.any())

    def _baseline(self) -> dict[str, Array] | None:
        """Return the covariates that hold the baseline; or drop rows, and return None."""
        timeline, data = self.timeline, self.data
        self.on_gaps: list[Note] = []
        if not timeline.adjusts:
            return {}
        values, gaps = baseline_columns(timeline.baseline_at(data.rows))
        notes = _period_notes.baseline_gaps(timeline, data.rows, gaps, self.roles)
        if gaps.all():
            self.warnings += notes
            self.timeline = replace(timeline, baseline_as="none")
            return {}
        if timeline.baseline_as == "change":
            self.warnings += notes
            data.drop(gaps, None)
            return None if gaps.any() else {}
        # A flag for one cluster would fit its mean, and so in effect drop it.
        columns = {"baseline_mean": values}
        if gaps.any() and timeline.person is not None:
            columns["no_baseline"] = gaps.astype(float)
        columns = {_free_name(data.frame, name): x for name, x in columns.items()}
        self.timeline, self.on_gaps = replace(timeline, columns=tuple(columns)), notes
        return columns

    def _factors_of_blocks(self) -> list[str]:
        """Name a factor for each column of the blocks, as the formula has it if it does."""
        typed = {f.variables[0]: f.name for f in self.formula.right if f.plain}
        return [typed.get(column.name, column.name) for column in self.data.given["block"]]

    def _block_factors(self, values: Mapping[str, Value]) -> list[str]:
        if not self.changing:
            return super()._block_factors(values)
        return self.terms.absorbed_groups(self._factors_of_blocks())

    def _settle_block(self, values: Mapping[str, Value], clusters: Levels | None) -> list[Note]:
        return [] if self.changing else super()._settle_block(values, clusters)

    def _clusters(self, rows: Array | None) -> Levels:
        schedule, cell = self.timeline.schedule, self.timeline.cells(rows)
        if self.changing:
            return cells_in_use(schedule, cell)
        cluster = (cell // len(schedule.periods)).astype(np.intp)
        return Levels(cluster, schedule.clusters).compact()

    def _sizes(self, rows: Array | None) -> None:
        """The sizes can differ between periods, so `_finished` puts them in the weights."""

    def _design(
        self, roles: Roles, clusters: Levels | None, arms: Levels, values: Mapping[str, Value]
    ) -> Design:
        if not self.changing or clusters is None:
            return super()._design(roles, clusters, arms, values)
        if absent := [label for label in self.labels if label not in arms.labels]:
            text = "No rows are left in the condition {arm}."
            raise refusal("empty_arm", text, "Leave it out with subset=.", arm=_first_few(absent))
        absorbed, by_block = None, not self.terms.common
        if self.terms.absorbed:
            column = self.data.variables[self.terms.absorbed[0].variables[0]]
            absorbed = identify([column.take(self.data.rows)], "factor")
        return panel_design(self.timeline.schedule, clusters, self.labels, absorbed, by_block)

    def _keeps_blocks(self, model: Model, taken: RolesTaken) -> bool:
        return self.terms.common if self.changing else super()._keeps_blocks(model, taken)

    def _finished(self, sample: Sample) -> Sample:
        timeline = self.timeline
        weights = timeline.sized(sample.rows, sample.weights)
        if timeline.sizes is not None and self.data.given["response_weights"]:
            everyone = self._randomized(sample)  # a cell's size is shared with those who were lost
            weights = self._filled_weights(everyone)[np.searchsorted(everyone, sample.positions)]
        described = [note for note in self.on_gaps if note.code == "baseline_filled"]
        sample = replace(
            sample,
            weights=weights,
            timeline=timeline,
            dropped=[*sample.dropped, *described],
            warnings=[*sample.warnings, *(note for note in self.on_gaps if note not in described)],
        )
        return sample.with_baseline(timeline) if sample.as_change else sample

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
        # Only the cells matter here, and the lost may lack the absorbed factor.
        by_block, cells = not self.terms.common, self._clusters(rows)
        return panel_design(self.timeline.schedule, cells, self.labels, None, by_block)

    def _everyone(self, sample: Sample) -> Sample:
        everyone = super()._everyone(sample)
        if self.timeline.sizes is not None:
            everyone = replace(everyone, weights=self._filled_weights(everyone.positions))
        return everyone.with_outcome(everyone.outcome)


def _free_name(frame: pd.DataFrame, name: str) -> str:
    return _free_name(frame, name + "_") if has_column(frame, name) else name
