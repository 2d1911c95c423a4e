"""The rows of an analysis as plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import SpotCheck, resolve
from clusterrct.data._labels import Levels
from clusterrct.design._coded import Covariate, take_rows
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import POOLED, SATURATED, Model
from clusterrct.design._timeline import Timeline, baseline_columns
from clusterrct.errors import DesignError, refusal
from clusterrct.notes import Note
from clusterrct.numerics import _limits

_SHARED = {"frame", "outcome", "covariates", "weights", "timeline"}


class Randomized:
    """The rows behind `Sample.everyone`, or why there are none; built when first needed."""

    def __init__(self, build: Callable[[], Sample | Note]) -> None:
        self._build = build

    @cached_property
    def found(self) -> Sample | Note:
        try:
            return self._build()
        except DesignError as error:
            return error._note

    def sample(self) -> Sample:
        if isinstance(self.found, Note):
            raise DesignError(self.found)
        return self.found

    def __getstate__(self) -> dict[str, Sample | Note]:
        return {"found": self.found}


@dataclass(frozen=True)
class Sample:
    """The usable rows of a data set, evaluated under a formula."""

    frame: pd.DataFrame
    rows: Array | None  # positions in the frame; None for all
    roles: Roles
    model: Model
    design: Design
    outcome: Array
    covariates: list[Covariate]
    weights: Array | None
    dropped: list[Note] = field(default_factory=list)  # what the summary says of the rows
    warnings: list[Note] = field(default_factory=list)  # there too, and issued
    randomized: Randomized | None = None  # None when no row was lost
    keeps_blocks: bool = False  # those with one arm
    block_warnings: list[Note] = field(default_factory=list)  # for steps that rely on the blocks
    stands_for: Randomized | None = None  # if `weights` include response weights: the rows before
    timeline: Timeline | None = None  # with period=
    spot_check: SpotCheck | None = None  # not saved: a loaded frame is shared with nobody

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattribute__(self, name: str) -> object:
            # A large frame is not copied, so these may lie in memory that the caller can write.
            if name in _SHARED and self.spot_check:
                self.spot_check.require_unchanged()
            return object.__getattribute__(self, name)

    @property
    def positions(self) -> Array:
        return np.arange(len(self.outcome)) if self.rows is None else self.rows

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.rows is None else self.frame.index[self.rows]

    def row_ids(self, first: int | None = None) -> pd.Index:
        """Name the rows, or the first few: by the index, or by position if that repeats."""
        index = self.frame.index
        ids = index if index.is_unique else pd.RangeIndex(len(index))
        if self.rows is None:
            return ids[:first]
        rows = self.rows[:first]
        if self.roles.trials is None:
            return ids[rows]
        part = np.arange(len(rows)) - np.searchsorted(rows, rows)  # a row of the data has several
        return pd.Index(zip(ids[rows], part.tolist(), strict=True), tupleize_cols=False)

    def everyone(self) -> Sample:
        """Return all the rows randomized, without covariates and with NaN for a lost outcome."""
        sample = self.without_covariates() if self.randomized is None else self.randomized.sample()
        return replace(sample, frame=self.frame)

    def standing_for(self, rows: Callable[[Sample], Array]) -> Sample:
        """Let response weights make up for only some of those randomized, such as a subgroup."""
        if self.stands_for is None:
            return self
        whole = replace(self.stands_for.sample(), frame=self.frame).with_form(POOLED)
        return replace(self, stands_for=Randomized(partial(whole.take, rows(whole))))

    def unit_labels(self) -> pd.Index:
        """The ids of the clusters, or the index of the rows when there are none."""
        return self.index if self.design.clusters is None else self.design.clusters.index()

    def column(self, value: object, role: str) -> Column:
        """Fetch another column, or align an array, for these rows."""
        added = {*self.timeline.columns} & {*self.model.covariates} if self.timeline else ()
        if isinstance(value, str) and value in added:
            return Column(value, self.covariates[self.model.covariates.index(value)][:])
        series = resolve(self.frame, value, role)
        column = clean(series, role if series.name is None else str(series.name)).take(self.rows)
        if self.roles.trials and isinstance(value, str) and value == self.roles.outcome:
            return replace(column, values=self._had_event(column.floats(role)))
        return column

    def _had_event(self, events: Array) -> Array:
        """Turn the events of each row of the data into its people's 0 or 1; the last have them."""
        rows, copies = self.positions, self.design.for_all(np.ones(len(self.outcome)))
        up_to = copies.cumsum()
        after = up_to[np.searchsorted(rows, rows, side="right") - 1] - up_to
        return np.where(np.isnan(events), np.nan, after < np.rint(events))

    def take(self, rows: Array) -> Sample:
        """Keep the rows in a mask, less those of blocks that then lack an arm."""
        if rows.all():
            return replace(self, warnings=[])
        if not rows.any():
            raise refusal("no_rows", "No rows are left.")
        kept, warnings = np.flatnonzero(rows), []
        design = self.design.take(kept)
        keep = self.keeps_blocks and self.model.form != SATURATED
        if incomplete := design.incomplete_blocks(self.model.form, self.roles.block, keep):
            kept = kept[~incomplete[0]]
            design = self.design.take(kept)
            warnings.append(incomplete[1])
        return replace(self.at(kept, design), warnings=warnings)

    def at(self, rows: Array, design: Design | None = None) -> Sample:
        """Keep the rows at these positions, which may repeat; ``design`` is theirs, if known."""
        return replace(
            self,
            rows=rows if self.rows is None else self.rows[rows],
            design=design or self.design.take(rows),
            outcome=self.outcome[rows],
            covariates=take_rows(self.covariates, rows),
            weights=None if self.weights is None else self.weights[rows],
        )

    def one_by_one(self) -> Sample:
        """Give each person who was randomized alone a row, for the steps that move them."""
        design = self.design
        if design.tallies is None or design.panel is not None:
            return self
        what = "This step takes the {} individuals one by one"
        _limits.require(design.n_rows, _limits.INDIVIDUALS, what, "With so many, ate holds.")
        people = self.at(np.repeat(np.arange(len(self.outcome)), design.tallies.astype(np.intp)))
        return replace(people, design=replace(people.design, copies=None))

    def with_arms(self, arms: Sequence[int] | Array) -> Sample:
        """Code the other arms as the control, so that `take` can leave out their rows."""
        design = self.design
        if len(arms) == len(design.arms):
            return self
        codes = np.searchsorted(arms, design.arms.codes) * np.isin(design.arms.codes, arms)
        kept = Levels(codes, [design.arms.labels[code] for code in arms])
        model = replace(self.model, by_arm=self.model.by_arm[:, arms])
        return replace(self, design=replace(design, arms=kept, lost=None), model=model)

    def complete_blocks(self, form: str = SATURATED) -> Sample:
        """Drop, with a warning, the blocks in which this form cannot compare the arms."""
        incomplete = self.design.incomplete_blocks(form, self.roles.block)
        if incomplete is None:
            return self
        return replace(self.take(~incomplete[0]), warnings=[*self.warnings, incomplete[1]])

    @property
    def spans_periods(self) -> bool:
        """Whether the rows are of several periods."""
        return self.timeline is not None and self.timeline.periods_of(self.rows).sum() > 1

    @property
    def as_change(self) -> bool:
        """Whether the outcome is the change since the baseline."""
        return self.timeline is not None and self.timeline.baseline_as == "change"

    def as_measured(self) -> Sample:
        """Put back the baseline that was subtracted from the outcome."""
        if self.timeline is None or not self.as_change:
            return self
        return self.with_outcome(self._measured(self.timeline))

    def _measured(self, timeline: Timeline) -> Array:
        if self.design.copies is None:
            return timeline.outcome[self.positions]
        # The timeline has the shares, and the rows their 0 or 1 less the baseline.
        return np.rint(self.outcome + cast(Timeline, self.timeline).baseline_at(self.rows))

    def with_outcome(self, outcome: Array) -> Sample:
        """Take another outcome, to which the baseline is at most a covariate like any other."""
        timeline = self.timeline and replace(self.timeline, baseline_as="none")
        return replace(self, outcome=outcome, timeline=timeline)

    def with_baseline(self, timeline: Timeline) -> Sample:
        """Adjust for the baseline of another timeline, in place of this one's."""
        values, gaps = baseline_columns(timeline.baseline_at(self.rows))
        if timeline.baseline_as == "change":
            return replace(self, outcome=self._measured(timeline) - values, timeline=timeline)
        new = dict(zip(timeline.columns, (values, gaps.astype(float)), strict=False))
        old = zip(self.model.covariates, self.covariates, strict=True)
        return replace(self, covariates=[new.get(name, x) for name, x in old], timeline=timeline)

    def with_own_baseline(self, rows: Callable[[Sample], Array]) -> Sample:
        """Take the clusters' baseline from only a subgroup's rows, if each cluster has any."""
        timeline = self.timeline
        if timeline is None or not timeline.adjusts or timeline.person is not None:
            return self
        own = timeline.among(rows(replace(self, rows=np.arange(len(timeline.cell)))))
        return self if np.isnan(own.baseline_at(self.rows)).any() else self.with_baseline(own)

    def without_first(self) -> Sample | None:
        """Return the sample with the longer baseline of `Timeline.without_first`, if it has one."""
        longer = self.design.panel and self.timeline and self.timeline.without_first()
        return self.with_baseline(longer) if longer else None

    def with_form(self, form: str) -> Sample:
        return replace(self, model=replace(self.model, form=form))

    def with_covariates(self, columns: Mapping[str, Covariate]) -> Sample:
        """Replace the covariates by these, each with one slope for all arms."""
        model = Model.additive(self.model.form, list(columns), len(self.design.arms))
        return replace(self, model=model, covariates=list(columns.values()))

    def without_covariates(self) -> Sample:
        return self.with_covariates({})
