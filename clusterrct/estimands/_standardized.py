"""Marginal effects from a GLM: the checks on the sample, the jackknife, and what to say of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.diagnostics import _events
from clusterrct.errors import _count, _first_few
from clusterrct.estimands._ratios import SCALES, Figures, link
from clusterrct.estimators._fit import refusal
from clusterrct.estimators._glm import INFINITE
from clusterrct.estimators._glm_jackknife import jackknife, small_blocks
from clusterrct.estimators._glm_means import WorkingModel, null_residuals
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.pipeline import ROUNDING, Estimate, Specification


class Standardized:
    """The arms' means from a working model, from all the data and without each unit.

    Attributes
    ----------
    sample : the rows and the model that were used.
    by_share : whether the blocks are left out of the model, and enter through weights.
    means : (1 + units, arms), the first row from all the data.
    warnings, notes : what can make the result wrong, and all that a reader should know.
    """

    def __init__(self, sample: Sample, estimand: str, binomial: bool) -> None:
        sample.model.require_own_means("glm")
        self.estimand, self.binomial = estimand, binomial
        self.sample, self.by_share = _settle_blocks(sample)
        self._check_outcome()
        self._enough = _events.enough_for_jackknife(self.sample)
        few_events = _events.few_events(self.sample, estimand, binomial, self._enough)
        self.sums, linear = pipeline.fit_sample(self.sample, Specification(estimand))
        assert isinstance(linear, LeastSquaresFit)
        self.linear = linear
        self.model = WorkingModel(self.sample, linear, estimand, binomial, self.by_share)
        self._check_fit()

        means, drifting, lost = [self.model.means(self.model.whole)], [], []
        for solution, without in self.model.leave_one_out():
            means.append(without)
            drifting.append(solution.drifting)
            lost.append(solution.lost & ~self.model.whole.lost)
        self.means = np.vstack(means)
        self._check_means()
        self.warnings = [*self.sample.warnings, *linear.warnings()]
        self.warnings += self._unstable(np.vstack(drifting), np.vstack(lost))
        self.warnings += few_events
        self.notes = [*self.sample.dropped, *self.warnings, *self._block_notes()]

    @property
    def unit(self) -> str:
        """What the jackknife leaves out."""
        deletions = self.model.deletions
        if not deletions.n_whole:
            return self.sums.unit
        block = self.sample.design.block_noun
        return block if deletions.n_whole == deletions.size else f"small block or {self.sums.unit}"

    def figures(self, name: str) -> Figures:
        """Return the jackknife of the "means", of their differences ("ate") or of a log ratio."""
        if name in SCALES:
            return self._log_ratios(name)
        values = self.means if name == "means" else self.means[:, 1:] - self.means[:, :1]
        return Figures(_without_rounding(jackknife(values), self.means[0].max()))

    def _log_ratios(self, scale: str) -> Figures:
        warnings = []
        if scale == "odds" and not self.binomial:
            warnings = _events.check_events(self.sample, self.estimand, scale, self._enough)
        room = np.minimum(self.means, 1 - self.means) if scale == "odds" else self.means
        if (at_edge := (room <= 1e-9 * room[0]).any(axis=0)).any():
            raise refusal(
                "ratio_rests_on_one_unit",
                "Without one {unit}, the arm {arms} has a mean of {edge}, so the ratio has no "
                "standard error.",
                "Use the difference in ate, and randomization_test().",
                unit=self.unit,
                arms=self.sample.design.arms.named(at_edge),
                edge="0 or 1" if scale == "odds" else "0",
            )
        values = link(self.means, scale)[0]
        return Figures(_without_rounding(jackknife(values[:, 1:] - values[:, :1]), 1), warnings)

    def _check_outcome(self) -> None:
        if self.binomial:
            advice = 'Code no as 0 and yes as 1, or use family="poisson" for a count.'
            _events.require_proportion(self.sample, "A logistic model", advice)
        else:
            needs = "A Poisson model needs an outcome of 0 or more"
            _events.require_range(self.sample, np.inf, needs, "Correct them, or use wls().")

    def _check_fit(self) -> None:
        linear, whole, unit = self.linear, self.model.whole, self.sums.unit
        spare = linear.n_clusters - linear.cells.size - linear.cluster_covariates[0]
        if spare < 1 or np.bincount(self.sums.arm).min() < 2:
            raise refusal(
                "too_few_clusters",
                "There are too few {unit}s to leave one out: each arm needs two, and the model "
                "fewer coefficients between {unit}s than there are {unit}s.",
                "Use fewer covariates, if there are any.",
                unit=unit,
            )
        if whole.drifting.any():
            raise refusal(
                "separation",
                "Some values of {names} predict {outcome!r} perfectly (separation), so the model "
                "has no finite estimate.",
                "Leave that term out or merge its rare levels, or use wls() and its ratio().",
                names=self._names(whole.drifting),
                outcome=self.sample.roles.outcome,
            )

    def _check_means(self) -> None:
        """Refuse means far above every outcome, which exp() makes of an outlying covariate."""
        if (wild := ~(self.means <= 2 * self.sample.outcome.max())).any() and not self.binomial:
            raise refusal(
                "extrapolation",
                "{when} model predicts a mean of {outcome!r} in the arm {arms} that is far above "
                "every value seen. It extrapolates from extreme values of a covariate.",
                "Correct such values or take logs, give the arms one slope, or use wls().",
                when="The" if wild[0].any() else f"Without one {self.unit}, the",
                outcome=self.sample.roles.outcome,
                arms=self.sample.design.arms.named(wild.any(axis=0)),
            )

    def _names(self, marked: Array) -> str:
        names = [self.model.names[c] for c in np.flatnonzero(marked.any(axis=0))]
        return _first_few(list(dict.fromkeys(names)))

    def _unstable(self, drifting: Array, lost: Array) -> list[Note]:
        """Say where a leave-one-out fit has no ordinary solution, and what stands for it."""
        problems = [
            (
                "jackknife_separation",
                drifting,
                "some values of {names} predict the outcome perfectly (separation). The jackknife "
                "uses the limit of the fitted means there",
            ),
            (
                "jackknife_collinear",
                lost,
                "{names} cannot be estimated. The jackknife keeps the whole sample's slope there",
            ),
        ]
        return [
            Note(
                code,
                "In {count} of the {size} fits that leave out one {unit}, " + text + ", and the "
                "standard error may be off.",
                "Use fewer covariates, or merge rare levels.",
                count=int(marked.any(axis=1).sum()),
                size=len(marked),
                unit=self.unit,
                names=self._names(marked),
            )
            for code, marked, text in problems
            if marked.any()
        ]

    def _block_notes(self) -> list[Note]:
        design, form, found = self.sample.design, self.sample.model.form, []
        if design.blocks is None:
            return []
        fields = {"block": self.sums.roles.block, "treatment": self.sums.roles.treatment}
        if self.by_share:
            text = (
                "The blocks of {block!r} are not in the model. Each {unit} is weighted by the "
                "inverse of its arm's share of its block, and the jackknife leaves out one "
                "{left_out} at a time."
            )
            return [Note("glm_blocks", text, unit=self.sums.unit, left_out=self.unit, **fields)]
        if form == POOLED:
            text = "The blocks of {block!r} are not in the model, so it gains nothing from them."
            return [Note("blocks_unused", text, "Write '{treatment} + {block}'.", **fields)]
        if form == ADDITIVE and _shares_differ(design.counts()):
            text = (
                "The arms' shares differ across blocks, so '{treatment} + {block}' is right only "
                "if the model's effect is the same in all."
            )
            advice = "'{treatment}*{block}' does not need that."
            found.append(Note("precision_weights", text, advice, **fields))
        if form == SATURATED and (cell := design.counts().mean()) < 5:
            text = (
                "With about {cell:.0f} {unit}s in each arm of a block, the jackknife of this model "
                "errs on the large side."
            )
            advice = "'{treatment} + {block}' gives a shorter interval."
            found.append(
                Note("small_cells", text, advice, cell=cell, unit=self.sums.unit, **fields)
            )
        at_limit = (abs(self.model.whole.intercepts) >= INFINITE).reshape(len(design.blocks), -1)
        if at_limit.any():
            found.append(
                Note(
                    "blocks_at_limit",
                    "The outcome is always {value} in {count}{names}. The model predicts just that "
                    "there, which is the limit of its fitted means.",
                    value="0, or always 1," if self.binomial else "0",
                    count=("an arm of " if form == SATURATED else "")
                    + _count(at_limit.any(axis=1).sum(), "block"),
                    names=design.blocks.masked(at_limit.any(axis=1), " ({})", ""),
                )
            )
        return found


def _settle_blocks(sample: Sample) -> tuple[Sample, bool]:
    """Take small blocks out of the model; tell whether the fit must weight by the arms' shares."""
    counts = sample.design.counts()
    pooled = sample.model.form == POOLED
    if not (small_blocks(counts).any() or (pooled and _shares_differ(counts))):
        return sample, False
    if incomplete := sample.design.incomplete_blocks(SATURATED, sample.roles.block):
        complete = replace(sample.take(~incomplete[0]), warnings=[*sample.warnings, incomplete[1]])
        return _settle_blocks(complete)
    return sample.with_form(POOLED), True


def _shares_differ(counts: Array) -> bool:
    return bool(np.ptp(counts / counts.sum(axis=1, keepdims=True), axis=0).max() > 1e-9)


def _without_rounding(effects: Array, size: float) -> Array:
    effects[:2][abs(effects[:2]) < ROUNDING * size] = 0
    return effects


def residual_estimate(sample: Sample, estimand: str, binomial: bool) -> Estimate:
    """Estimate the effect on the residuals of the model without the treatment (Gail et al.).

    If the treatment does nothing, the residuals are the same under every assignment, so that a
    randomization test on them is exact and needs no refit.
    """
    design = sample.design
    in_model = design.blocks is not None and sample.model.form != POOLED
    block = design.blocks.codes if design.blocks and in_model else 0 * design.arms.codes
    residuals = null_residuals(sample, estimand, binomial, block)
    bare = replace(sample.without_covariates(), outcome=residuals)
    form = POOLED if design.blocks is None else ADDITIVE
    return pipeline.estimate(bare.with_form(form), Specification(estimand))
