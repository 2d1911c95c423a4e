"""One outcome in one comparison: its rows and its fit."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Randomized, Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _count
from clusterrct.estimands._descriptive import trial_arm_means
from clusterrct.estimands._survival import censoring_notes, check_events, check_times
from clusterrct.formula._builder import order_notes
from clusterrct.notes import Note
from clusterrct.numerics._linalg import known_means
from clusterrct.pipeline import Estimate, Figures, Specification
from clusterrct.preparation._predictors import as_factor, predictors
from clusterrct.preparation._response import inverse_chances
from clusterrct.report.compute._data import TrialData, is_binary
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._method import Method
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.compute._wording import dropped_blocks
from clusterrct.report.plan._plan import Domain, Outcome

BASELINE = "the baseline"  # as a covariate


@dataclass(frozen=True)
class OutcomeAnalysis:
    """``randomized`` has all the rows of the control and of the arms that are analysed with it."""

    data: TrialData
    randomized: Sample
    method: Method
    domain: Domain
    outcome: Outcome

    @cached_property
    def recorded(self) -> Array:
        """The outcome in every row of the data; for a rate, the count of events."""
        if self.outcome.index:
            return self._index[0]
        column = self.data.column(self.outcome.column, "outcome")
        if column.is_graded and not self.outcome.event:
            column = column.ranks()
        values = column.floats("outcome")
        if self.outcome.event:
            event = self.data.numbers(self.outcome.event, "event")
            check_times(values, self.outcome.column, self.data.frame.index)
            check_events(event, self.outcome.event)
            values = np.where(np.isnan(event), np.nan, values)
        if self.outcome.exposure and (values < 0).any():
            raise DesignError(
                f"With an exposure, the outcome {self.outcome.column!r} is a count, but it is "
                f"negative in {_count((values < 0).sum(), 'row')}. Correct these values."
            )
        if self.outcome.binary and ((values < 0) | (values > 1)).any():
            raise DesignError(
                f"The outcome {self.outcome.column!r} is marked as binary, so its values must lie "
                "between 0 and 1."
            )
        return values

    @cached_property
    def values(self) -> Array:
        """What is analysed: the outcome, or the events per unit of exposure."""
        exposure = self.outcome.exposure
        return self.recorded / self.data.exposure(exposure) if exposure else self.recorded

    @cached_property
    def _index(self) -> tuple[Array, list[Note]]:
        assert self.outcome.index is not None
        return self.data.summary_index(self.outcome.index)

    @cached_property
    def response_weights(self) -> tuple[Array, list[Note]]:
        """One over each row's chance of having the outcome, and the warnings on these."""
        data, base, weights = self.data, self.randomized, np.full(len(self.values), np.nan)
        names, blocks = self.domain.response_weights, data.plan["block"] or []
        given = [
            as_factor(column) if name in blocks else column
            for name, column in zip(names, data.baseline(names, base), strict=True)
        ]
        columns = [one.values for one in predictors(given)]
        arms = Levels(base.design.per_row(base.design.arms.codes), self.arm_names)
        with withholding():
            weights[base.positions], warnings = inverse_chances(
                ~np.isnan(self.values[base.positions]), arms, columns, data.plan["response_classes"]
            )
        return weights, warnings

    @property
    def warnings(self) -> list[Note]:
        """Those on the variables' roles, and on making the outcome and its weights."""
        found = self.data.role_warnings(self.domain.covariates)
        found += self._index[1] if self.outcome.index else []
        if name := self.outcome.column:
            column = self.data.column(name, "outcome")
            found += order_notes(column)
            if event := self.outcome.event:
                found += censoring_notes(column.floats("time"), self.data.numbers(event, "event"))
        return found + (self.response_weights[1] if self.domain.response_weights else [])

    @cached_property
    def percent(self) -> bool:
        if self.outcome.exposure or self.outcome.index or self.outcome.event:
            return False
        return is_binary(self.values) if self.outcome.binary is None else self.outcome.binary

    @cached_property
    def arm_names(self) -> list[str]:
        return [self.data.arm_names[label] for label in self.randomized.design.arms.labels]

    @property
    def arms(self) -> list[str]:
        """The arms that are compared with the control."""
        return self.arm_names[1:]

    def named(self, est: Estimate) -> Estimate:
        """Give a fit's arms the report's names, for the notes of a step that follows."""
        design, named = est.sample.design, copy(est)
        design = replace(design, arms=Levels(design.arms.codes, self.arm_names))
        named.sample = replace(est.sample, design=design)
        return named

    def check(self, sample: Sample) -> None:
        """Raise `Withheld` unless results may be shown for this sample."""
        rates = self.percent and self.data.rules.people is not None
        values = sample.as_measured().outcome
        values = self.recorded[sample.positions] if self.outcome.exposure else values
        self.data.rules.check(sample, values, outcome=True, rates=rates)
        for name in self.outcome.index.columns if self.outcome.index else ():
            # The index less its other parts would give this one away.
            with withholding("A part of the index cannot be shown. {note}"):
                self.data.rules.check(sample, self.data.numbers(name, "outcome")[sample.positions])
        if (blocks := self.data.everyone.design.strata) is None:
            return
        counts, noun = (
            sample.design.as_randomized().counts(),
            partial(self.data.plan.noun, "blocks"),
        )
        if sample.keeps_blocks:  # a block with one arm adds nothing to the impact
            counts = counts[(counts > 0).sum(axis=1) > 1]
        if len(counts) == 1 < len(blocks):
            raise Withheld(f"The data lie in a single {noun(1)}, whose result would be revealed.")
        if len(counts) == 2:
            # The estimate and a standard error from their spread would give both impacts.
            small = (counts.min(axis=1) < 2).all() and sample.design.panel is None
            if small or self.method.samples_blocks:
                raise Withheld(f"The data lie in two {noun(2)}, whose results would be revealed.")

    def take(self, sample: Sample, rows: Array) -> Sample:
        """Keep the rows in a mask, less the blocks that can then not be used."""
        block = self.data.plan.noun("blocks", 1)
        try:
            part = (
                sample.with_form(self.method.form_for_rows).take(rows).with_form(self.method.form)
            )
        except DesignError:
            if self.data.rules.is_small(sample, rows):
                raise Withheld(self.data.rules.too_few) from None
            raise Withheld(f"No {block} has data in every arm.") from None
        if any(note.code == "dropped_blocks" for note in part.warnings):
            kept_notes = [note for note in part.warnings if note.code != "dropped_blocks"]
            count = _blocks_among(sample, rows) - len(part.design.counts())
            part = replace(part, warnings=[*kept_notes, dropped_blocks(self.data.plan, count)])
        if self.method.drops_small_blocks and (small := _small_blocks(part)).any():
            assert part.design.blocks is not None
            if small.all():
                raise Withheld(f"No {block} has two units in each arm and outcomes that vary.")
            text = "Dropped {count:,} {blocks} as too small, or without variation."
            count = int(small.sum())
            blocks = self.data.plan.noun("blocks", count)
            note = Note("dropped_small_blocks", text, count=count, blocks=blocks)
            kept = part.take(part.design.per_row(~small[part.design.blocks.codes]))
            part = replace(kept, warnings=[*part.warnings, note])
        return part

    def sample(self, weights: str | None, rows: Array, found: TableRows) -> Sample:
        """Return the usable rows among those of a mask over the data, without covariates."""
        base = self.randomized
        outcome, weight = self.values[base.positions], None
        keep = rows[base.positions] & ~np.isnan(outcome)
        if weights:
            weight = self.data.weights(weights)[base.positions]
            if (keep & ~(weight > 0)).any():
                found.note(f"Rows whose weight {weights!r} is missing or zero were left out.")
            keep &= weight > 0
        elif self.counts_people():
            weight = self.data.rules.headcount(base)
        with withholding():  # taking rows looks only for the blocks that it leaves without an arm
            incomplete = base.design.incomplete_blocks(
                self.method.form_for_rows, base.roles.block, base.keeps_blocks
            )
        if incomplete:
            found.note(dropped_blocks(self.data.plan, _blocks_among(base, incomplete[0])))
            keep &= ~incomplete[0]
        roles = replace(base.roles, outcome=self.outcome.label, weights=weights)
        sample = replace(base, outcome=outcome, weights=weight, roles=roles)
        everyone = Randomized(partial(sample.take, rows[base.positions]))
        sample = replace(sample.with_form(self.method.form), randomized=everyone)
        if exposure := self.outcome.exposure:
            sample = _reweighted(sample, self.data.exposure(exposure))
            sample = replace(sample, roles=replace(roles, exposure=exposure))
        if self.domain.response_weights:
            stands_for = Randomized(partial(sample.with_form(POOLED).take, rows[base.positions]))
            sample = replace(_reweighted(sample, self.response_weights[0]), stands_for=stands_for)
        return self.restrict(sample, keep, found)

    def restrict(self, sample: Sample, rows: Array, found: TableRows) -> Sample:
        sample = self.take(sample, rows)
        self.check(sample)
        found.note(*sample.warnings)
        return replace(sample, warnings=[])

    def counts_people(self) -> bool:
        """Whether rows of averages need their counts as weights to stand for people."""
        plan = self.data.plan
        if not plan["cluster_averages"] or plan["cluster_size"] or self.outcome.exposure:
            return False
        wanted = self.method.spec(False).estimand == "individual"
        if wanted and not plan["count"]:
            raise DesignError(
                "The effect on the average person needs the number of people behind each "
                'average: count = "...". Or set estimand = "cluster".'
            )
        return wanted

    def counted_units(self, sample: Sample) -> tuple[int, str]:
        """Count the units that the variance rests on, and name them in the plural."""
        design, noun = sample.design, self.data.plan.noun
        if self.method.samples_blocks and design.blocks is not None:
            return len(design.blocks), noun("blocks")
        return design.n_randomized, noun("people" if design.clusters is None else "clusters")

    def spec(self, sample: Sample) -> Specification:
        return self.method.spec(sample.roles.weights is not None)

    def fit(self, sample: Sample) -> Estimate:
        with withholding():
            return pipeline.estimate(sample, self.spec(sample))

    def adjusted_for(self, est: Estimate) -> list[str]:
        """Name a fit's covariates. The periods' terms are part of the design."""
        if (timeline := est.sample.timeline) is None:
            return est.covariates
        of_design = (f"{self.data.plan['period']}[T.", *timeline.columns)
        names = [name for name in est.covariates if not name.startswith(of_design)]
        return [BASELINE] * (timeline.baseline_as == "covariate" and not lost_baseline(est)) + names

    def effect_rows(self, est: Estimate, effects: Figures | None = None) -> list[dict[str, Any]]:
        """Describe each arm's effect: that of the fit, or one derived from it."""
        estimate, std_err, df = est.effects if effects is None else effects
        design = est.sample.design
        counts = np.bincount(design.arms.codes)
        size = self.data.rules.by_arm(est.sample)
        sums, blocks = est.sums, design.strata
        if est.sample.as_change:
            sums = ClusterSums.from_sample(est.sample.as_measured(), est.spec.estimand)
        control = trial_arm_means(sums, est.fit.by_share)[0]
        clusters = (
            counts[0] + counts if design.panel is None else [design.n_randomized] * len(counts)
        )
        return [
            {
                "arm": arm,
                "n_treated": size[i + 1],
                "n_control": size[0],
                "control_mean": control,
                "estimate": estimate[i],
                "std_err": std_err[i],
                "df": df[i],
                "clusters": np.nan if design.clusters is None else clusters[i + 1],
                "blocks": np.nan if blocks is None else len(blocks),
            }
            for i, arm in enumerate(self.arms)
        ]


def lost_baseline(est: Estimate) -> bool:
    """Tell whether a fit was to adjust for the baseline, and could estimate no slope for it."""
    timeline = est.sample.timeline
    if timeline is None or timeline.baseline_as != "covariate":
        return False
    return not set(timeline.columns[:1]) & set(est.covariates)  # any other marks its gaps


def _blocks_among(sample: Sample, rows: Array) -> int:
    design = sample.design
    assert design.blocks is not None
    return len(np.unique(design.per_row(design.blocks.codes)[rows]))


def _reweighted(sample: Sample, factor: Array) -> Sample:
    """Multiply the weights by a column of the data."""
    factor = factor[sample.positions]
    return replace(sample, weights=factor if sample.weights is None else sample.weights * factor)


def _small_blocks(sample: Sample) -> Array:
    """Mark the blocks that RCT-YES leaves out of a finite-population analysis (chapter 6)."""
    design, mean = sample.design, sample.outcome
    assert design.blocks is not None
    if design.clusters is not None:
        weight = 1.0 if sample.weights is None else sample.weights
        mean = known_means(mean, design.clusters.codes, weight)
    counts, cell = design.counts(), design.blocks.codes * len(design.arms) + design.arms.codes
    example = np.empty(counts.size)
    example[cell] = mean
    differs = abs(mean - example[cell]) > 1e-12 * np.ptp(sample.outcome)
    return (counts.min(axis=1) < 2) | (np.bincount(design.blocks.codes, differs) == 0)
