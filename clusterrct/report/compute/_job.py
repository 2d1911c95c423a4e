"""One outcome in one comparison: its rows, covariates and fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.design._impute import impute
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count
from clusterrct.pipeline import Estimate, Specification
from clusterrct.postestimation._descriptive import trial_arm_means
from clusterrct.report.compute import _covariates
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._findings import Findings
from clusterrct.report.compute._method import Method
from clusterrct.report.compute._study import Comparison, Study, is_binary, varies_within
from clusterrct.report.plan._plan import Domain, Outcome


class Unestimable(DesignError):
    """The rows are too few for a fit. Unlike bad input, this does not stop the evaluation."""


@dataclass(frozen=True)
class Job:
    study: Study
    comparison: Comparison
    method: Method
    domain: Domain
    outcome: Outcome

    @cached_property
    def values(self) -> Array:
        """The outcome in every row of the data."""
        values = self.study.numbers(self.outcome.column, "outcome")
        if self.outcome.binary and ((values < 0) | (values > 1)).any():
            raise DesignError(
                f"The outcome {self.outcome.column!r} is marked as binary, so its values must lie "
                "between 0 and 1."
            )
        return values

    @cached_property
    def percent(self) -> bool:
        return is_binary(self.values) if self.outcome.binary is None else self.outcome.binary

    @property
    def arms(self) -> list[str]:
        """The arms that are compared with the control."""
        return self.comparison.arms[1:]

    def check(self, sample: Sample) -> None:
        """Raise `Withheld` unless results may be shown for this sample."""
        rates = self.percent and self.study.rules.people is not None
        self.study.rules.check(sample, sample.outcome, rates=rates)
        blocks, everyone = sample.design.blocks, self.study.everyone.design.blocks
        if blocks is not None and everyone is not None and len(blocks) == 1 < len(everyone):
            raise Withheld("Its data lie in a single block, whose result would be revealed.")
        if blocks is not None and len(blocks) == 2:
            # The estimate and a standard error from their spread would give both impacts.
            small = (sample.design.counts().min(axis=1) < 2).all()
            if small or self.method.samples_blocks:
                raise Withheld("Its data lie in two blocks, whose results would be revealed.")

    def take(self, sample: Sample, rows: Array) -> Sample:
        """Keep the rows in a mask, less the blocks that can then not be used."""
        try:
            part = sample.take(rows)
        except DesignError:
            if self.study.rules.is_small(sample, rows):
                raise Withheld(self.study.rules.too_few) from None
            raise Unestimable("No block has data in every arm.") from None
        if self.method.drops_small_blocks and (small := _small_blocks(part)).any():
            assert part.design.blocks is not None
            if small.all():
                raise Unestimable("No block has two units in each arm and outcomes that vary.")
            note = f"Dropped {_count(small.sum(), 'block')} as too small, or without variation."
            kept = part.take(part.design.per_row(~small[part.design.blocks.codes]))
            part = replace(kept, warnings=[*part.warnings, note])
        return part

    def sample(self, weights: str | None, rows: Array, found: Findings) -> Sample:
        """Return the usable rows among those of a mask over the data, without covariates."""
        study, base = self.study, self.comparison.sample
        outcome, weight = self.values[base.positions], None
        keep = rows[base.positions] & ~np.isnan(outcome)
        if weights:
            weight = study.weights(weights)[base.positions]
            if (keep & ~(weight > 0)).any():
                found.note(f"Rows whose weight {weights!r} is missing or zero were left out.")
            keep &= weight > 0
        elif self._counts_people():
            weight = study.rules.headcount(base)
        sample = replace(base, outcome=outcome, weights=weight)
        try:  # taking rows looks only for the blocks that it leaves without an arm
            incomplete = base.design.incomplete_blocks(self.method.form, base.roles.block)
        except DesignError as error:
            raise Unestimable(str(error)) from None
        if incomplete:
            found.note(incomplete[1])
            keep &= ~incomplete[0]
        sample = replace(sample, roles=replace(base.roles, weights=weights))
        return self.restrict(sample.with_form(self.method.form), keep, found)

    def restrict(self, sample: Sample, rows: Array, found: Findings) -> Sample:
        sample = self.take(sample, rows)
        self.check(sample)
        for warning in sample.warnings:
            found.note(warning)
        return replace(sample, warnings=[])

    def _counts_people(self) -> bool:
        """Whether rows of averages need their counts as weights to stand for people."""
        plan = self.study.plan
        if not plan["cluster_averages"] or plan["cluster_size"]:
            return False
        wanted = self.method.spec(False).estimand == "individual"
        if wanted and not plan["count"]:
            raise DesignError(
                "The effect on the average person needs the number of people behind each "
                'average: count = "...". Or set estimand = "cluster".'
            )
        return wanted

    def adjusted(self, sample: Sample, names: Sequence[str], found: Findings) -> Sample:
        """Add the covariates that pass the rules, filled in or on the complete rows."""
        plan, columns = self.study.plan, dict[str, Array]()
        for name in names:
            try:
                columns |= _covariates.screen(self.study, sample, name)
            except Withheld as reason:
                found.leave_out(f"Covariate: {plan.label(name)}", reason)
        n_units, unit = self.counted_units(sample)
        if n_units < plan["min_per_covariate"] * len(columns):
            found.leave_out(
                "All covariates",
                f"There are fewer than {plan['min_per_covariate']:g} {unit}s for each of "
                f"{_count(len(columns), 'covariate')}, so the estimate is unadjusted.",
            )
            return sample
        if self.overfits([sample.with_covariates(columns)]):
            found.leave_out(
                "All covariates",
                "The blocks' own impacts use up nearly all the units, which leaves too few to "
                "estimate slopes, so the estimate is unadjusted. A plan can adjust for them with "
                'block_terms = "main".',
            )
            return sample
        for label, values in columns.items():
            shares = _covariates.missing_shares(sample, np.isnan(values))
            for arm, share in zip(self.arms, shares[1:], strict=True):
                row = {"covariate": label, "missing_treated": share, "missing_control": shares[0]}
                found.add("covariates", arm=arm, **row)
        if plan["missing_covariates"] == "impute":
            filled = {k: impute(sample, v, plan["max_missing"]) for k, v in columns.items()}
            return sample.with_covariates(filled)
        complete = ~np.isnan(sum(columns.values(), sample.outcome))
        if not complete.all():
            found.note("Rows with a missing covariate were left out.")
        return self.restrict(sample.with_covariates(columns), complete, found)

    def overfits(self, samples: Sequence[Sample]) -> bool:
        """Tell whether slopes would rest on the few spare units of a matched design.

        One triple among pairs would otherwise set a slope for the whole trial.
        """
        method, clusters = self.method, samples[0].design.clusters
        if not (method.matched and method.form == SATURATED):
            return False
        columns = samples[0].covariates
        if method.estimator == "wls" and clusters is not None:  # it can use the rows too
            columns = [x for x in columns if not varies_within(x, clusters)]
        spare = sum((sample.design.counts() - 1).sum() for sample in samples)
        return bool(0 < spare < self.study.plan["min_per_covariate"] * len(columns))

    def counted_units(self, sample: Sample) -> tuple[int, str]:
        """Count and name the units that the variance rests on."""
        design = sample.design
        if self.method.samples_blocks and design.blocks is not None:
            return len(design.blocks), "block"
        return len(design.arms.codes), "individual" if design.clusters is None else "cluster"

    def spec(self, sample: Sample) -> Specification:
        return self.method.spec(sample.roles.weights is not None)

    def fit(self, sample: Sample) -> Estimate:
        try:
            return pipeline.estimate(sample, self.spec(sample))
        except DesignError as error:
            raise Unestimable(str(error)) from None

    def effect_rows(self, est: Estimate, effects: Any = None) -> list[dict[str, Any]]:
        """Describe each arm's effect. The treated mean is the control's plus the effect."""
        estimate, std_err, df = est.effects if effects is None else effects
        design = est.sample.design
        counts = np.bincount(design.arms.codes)
        size, control = self.study.rules.by_arm(est.sample), trial_arm_means(est.sums)[0]
        return [
            {
                "arm": arm,
                "n_treated": size[i + 1],
                "n_control": size[0],
                "treated_mean": control + estimate[i],
                "control_mean": control,
                "estimate": estimate[i],
                "std_err": std_err[i],
                "df": df[i],
                "clusters": np.nan if design.clusters is None else counts[0] + counts[i + 1],
                "blocks": np.nan if design.blocks is None else len(design.blocks),
            }
            for i, arm in enumerate(self.arms)
        ]


def _small_blocks(sample: Sample) -> Array:
    """Mark the blocks that RCT-YES leaves out of a finite-population analysis (chapter 6)."""
    design, mean = sample.design, sample.outcome
    assert design.blocks is not None
    if design.clusters is not None:
        weight = np.ones(len(mean)) if sample.weights is None else sample.weights
        cluster = design.clusters.codes
        mean = np.bincount(cluster, mean * weight) / np.bincount(cluster, weight)
    counts, cell = design.counts(), design.blocks.codes * len(design.arms) + design.arms.codes
    example = np.empty(counts.size)
    example[cell] = mean
    differs = abs(mean - example[cell]) > 1e-12 * np.ptp(sample.outcome)
    return (counts.min(axis=1) < 2) | (np.bincount(design.blocks.codes, differs) == 0)
