"""The estimator of `glm`: the arms' average predictions from a working model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._coded import Covariate
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.design._weights import estimand_weights
from clusterrct.errors import _first_few, refusal
from clusterrct.estimators._cluster_deletions import ClusterDeletions
from clusterrct.estimators._deletions import Deletions, small_blocks
from clusterrct.estimators._families import Family, events_by_cluster
from clusterrct.estimators._fit import Coefficients, Contrasts, weigh
from clusterrct.estimators._newton import INFINITE, ModelRows, Solution, fit_all
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.estimators._working_model import LeaveOut, WorkingModel
from clusterrct.notes import Note
from clusterrct.numerics import _limits, _sparse
from clusterrct.numerics._linalg import group_sums, transpose

_RUN_FLOATS = 2_000_000
_UNSTABLE = {
    "jackknife_separation": "some values of {names} predict the outcome perfectly (separation). "
    "The jackknife uses the limit of the fitted means there",
    "jackknife_collinear": "{names} cannot be estimated. The jackknife keeps the whole sample's "
    "slope there",
}


def _by_share(sample: Sample) -> bool:
    """Tell whether the blocks enter through weights: if some are small, or the model lacks them."""
    design = sample.design
    if design.panel is not None:  # the periods stay in the model, however few their clusters
        return False
    pooled = sample.model.form == POOLED
    return bool(small_blocks(design.counts()).any() or (pooled and design.shares_differ()))


def settle_blocks(sample: Sample) -> Sample:
    """Take small blocks out of the model, whose intercepts would bias the other coefficients."""
    if not _by_share(sample):
        return sample
    complete = sample.complete_blocks()
    return sample.with_form(POOLED) if complete is sample else settle_blocks(complete)


def _check_over_time(sample: Sample) -> None:
    if sample.as_change:
        text = "A working model cannot take the change since the baseline as its outcome."
        raise refusal("no_change", text, 'Use baseline_as="covariate", or wls().')
    if sample.design.panel is not None and sample.design.clusters is None:
        text = "An intercept for each person would bias a working model's other coefficients."
        advice = "Leave that factor out and pass it as person=, or use wls()."
        raise refusal("person_effects", text, advice)


class GLMFit(LeastSquaresFit):
    """The formula as a canonical GLM, and μ_t = Σ w_i h(η_i under arm t) / Σ w_i.

    Each arm has an intercept, so its weighted residuals sum to zero, and μ_t is consistent even
    if the model is wrong (Rosenblum and van der Laan). The coefficients are on the scale of η.

    To the covariance types this is the last step of Newton's method: least squares of
    (y - μ)/V(μ) with the weights w V(μ), whose scores and bread are those of the GLM. The twin
    is statsmodels' GLM, in tests/estimators.
    """

    def __init__(self, sample: Sample, linear: LeastSquaresFit, family: Family) -> None:
        sums = linear.sums
        _check_over_time(sample)
        family.check(sample)
        events_by_cluster(sample, sums.estimand, family.binomial)
        self.sample, self._linear, self.family = sample, linear, family
        self.by_share, self._kept = _by_share(sample), np.flatnonzero(linear.slopes.kept[0])
        self.row_cluster = sample.design.per_row(np.arange(sums.n_clusters))
        self.row_weight = estimand_weights(sample, sums.estimand)
        self._share_weight = np.ones(sums.n_clusters)
        if self.by_share:
            self._share_weight = sums.design.inverse_shares(linear.arm)[0]

        self._origin = self._medians()
        self.whole = fit_all(self._working_model().rows)
        if self.whole.drifting.any():
            raise refusal(
                "separation",
                "Some values of {names} predict {outcome!r} perfectly (separation), so the model "
                "has no finite estimate.",
                "Leave that term out or merge its rare levels, or use wls() and its ratio().",
                names=self._names(self.whole.drifting),
                outcome=sums.roles.outcome,
            )
        self.coefficients = self._as_coefficients(self.whole, np.empty((1, 0)))
        under = self._predict(self.coefficients, self._centred(sample.covariates))[0]
        means = under @ self.row_weight / self.row_weight.sum()
        self.coefficients = replace(self.coefficients, means=self._checked(means[None], "The"))
        self.fitted = under[sums.arm[self.row_cluster], np.arange(len(sample.outcome))]

        super().__init__(self._last_step(), linear.arm)
        # The public coefficients are centred as those of least squares are.
        self.cells.share, self.block_means = linear.cells.share, linear.block_means
        self.imbalance = self.products.cell_coef[:, :-1] - self.targets()

    def _medians(self) -> Array:
        """An outlier moves a column's mean, though the fit may give it no weight."""
        covariates = self.sample.covariates
        _limits.require(
            5 * len(self.row_cluster) * len(covariates),  # coded columns are made dense, and copied
            _limits.MATRIX_ENTRIES,
            f"With {len(covariates):,} covariate columns, glm() needs {{}} values",
            "Use fewer covariates, or wls() and its ratio().",
        )
        return np.array([np.median(np.asarray(column)) for column in covariates])

    def _centred(self, covariates: Sequence[Covariate], origin: Array | None = None) -> Array:
        """Return the covariates as one array, less their means or another origin."""
        values = np.reshape(list(map(np.asarray, covariates)), (-1, len(self.row_cluster)))
        return values - (self.linear.sums.centre[:-1] if origin is None else origin)[:, None]

    def _working_model(self) -> WorkingModel:
        """Under ``T + block`` the arms' indicators come first, with a base of ones."""
        sums, cells, cluster = self.linear.sums, self.linear.cells, self.row_cluster
        indicators = np.eye(sums.n_arms)[1 : sums.n_arms if cells.additive else 1]
        by_arm = np.vstack([indicators, sums.model.by_arm[self._kept]])
        x = self._centred(self.sample.covariates, self._origin)[sums.model.base[self._kept]]
        base = np.vstack([np.ones((len(indicators), len(cluster))), x])
        order = np.argsort(cells.group[0, cluster], kind="stable")
        by_row = cluster, base, self.sample.outcome, self.row_weight
        by_cluster = cells.group[0], sums.arm, self._share_weight
        rows = (values.take(order, axis=-1) for values in by_row)
        return WorkingModel(self.family, cells.additive, by_arm, *by_cluster, *rows)

    def _names(self, marked: Array) -> str:
        sums, extra = self.linear.sums, marked.shape[1] - len(self._kept)
        names = [sums.roles.treatment] * extra + [sums.model.slopes[c] for c in self._kept]
        return _first_few(dict.fromkeys(names[c] for c in np.flatnonzero(marked.any(axis=0))))

    def _as_coefficients(self, solution: Solution, means: Array) -> Coefficients:
        """Move the intercepts from the medians to where least squares has its cells."""
        linear, model, cells = self.linear, self.linear.sums.model, self.linear.cells
        extra = cells.width - cells.n_groups
        slopes = np.zeros((len(means), linear.n_slopes))
        slopes[:, self._kept] = solution.slopes[:, extra:]
        moved = (slopes * (linear.sums.centre[:-1] - self._origin)[model.base]) @ model.by_arm
        at_limit = abs(solution.intercepts) > INFINITE / 2
        levels = np.where(at_limit, np.copysign(np.inf, solution.intercepts), solution.intercepts)
        levels += moved[:, :1] if extra else np.tile(moved, cells.n_blocks)
        effects = solution.slopes[:, :extra] + moved[:, 1 : 1 + extra] - moved[:, :1]
        coef = np.hstack([levels, effects]) + slopes @ linear.targets()
        ate = weigh(coef, cells.ate_weights())
        return Coefficients(means, ate, ate, slopes, coef)

    def _predict(self, fits: Coefficients, x: Array) -> Array:
        """Return the (fits, arms, rows) means under each arm, at these centred covariates."""
        linear, model, cells = self.linear, self.linear.sums.model, self.linear.cells
        at_centre = np.clip(fits.cells, -INFINITE, INFINITE) - fits.slopes @ linear.targets()
        by_block = weigh(at_centre, cells.to_means()).reshape(len(at_centre), cells.n_blocks, -1)
        on_x = (fits.slopes[:, None] * model.by_arm.T) @ x[model.base]
        return self.family.mean(transpose(by_block)[..., cells.block[self.row_cluster]] + on_x)

    def _checked(self, means: Array, which: str) -> Array:
        """Refuse means far above every outcome, which exp() makes of an outlying covariate."""
        if (wild := ~(means <= 2 * self.sample.outcome.max())).any() and not self.family.binomial:
            raise refusal(
                "extrapolation",
                "{which} model predicts a mean of {outcome!r} in the arm {arms} that is far above "
                "every value seen. It extrapolates from extreme values of a covariate.",
                "Correct such values or take logs, give the arms one slope, or use wls().",
                which=which,
                outcome=self.sample.roles.outcome,
                arms=self.sample.design.arms.named(wild.any(axis=0)),
            )
        return means

    def _last_step(self) -> ClusterSums:
        sample, sums, variance = self.sample, self.linear.sums, self.family.variance(self.fitted)
        variance = np.maximum(variance, 1e-10 * variance.mean() or 1.0)  # for means at their limit
        weights = self.row_weight * self._share_weight[self.row_cluster] * variance
        residual = (sample.outcome - self.fitted) / variance
        design = replace(sums.design, sizes=None)
        working = replace(sample, outcome=residual, weights=design.for_one(weights), design=design)
        step = ClusterSums.from_sample(working, "individual")
        centre = np.append(sums.centre[:-1], 0)
        mean = step.mean + (step.centre - centre)[:, None]
        return replace(sums, weight=step.weight, mean=mean, centre=centre, within=step.within)

    @property
    def linear(self) -> LeastSquaresFit:
        return self._linear

    @cached_property
    def mean_contrasts(self) -> Contrasts:
        return replace(self.averages(self.sample.covariates), exact=attrgetter("means"))

    @cached_property
    def reported(self) -> Contrasts:
        return self.mean_contrasts.combined(self.on_arms(self.effects))

    def averages(
        self, covariates: Sequence[Covariate], by_block: bool = False, among: Array | bool = True
    ) -> Contrasts:
        """Return each arm's average prediction for the rows in a mask; or that in each block.

        The gradient of Σ w_i h(η_i) is Σ w_i V(μ_i) times that of η_i.
        """
        n_arms, n_blocks, model = self.sums.n_arms, self.cells.n_blocks, self.sums.model
        x, block = self._centred(covariates), self.cells.block[self.row_cluster]
        weight = self.row_weight * among
        weight = weight / np.bincount(block * by_block, weight)[block * by_block]
        summed = _sparse.identity(n_blocks) if by_block else np.ones((1, n_blocks))
        summed = _sparse.kron(summed, np.eye(n_arms))

        def sums(values: Array) -> Array:
            """Sum weighted (..., arms, rows) values to (..., blocks × arms)."""
            totals = transpose(group_sums(values * weight, block, n_blocks))
            return totals.reshape(len(totals), n_blocks * n_arms)

        def exact(fits: Coefficients) -> Array:
            if not fits.cells.size:
                return np.full((len(fits.means), summed.shape[0]), np.nan)
            step = 1 + _RUN_FLOATS // (n_arms * len(block))
            runs = (slice(start, start + step) for start in range(0, len(fits.means), step))
            totals = [sums(self._predict(fits[run], x)) for run in runs]
            return weigh(np.vstack(totals), summed)

        rise = self.family.variance(self._predict(self.coefficients, x))
        cells = summed @ (_sparse.identity(n_blocks * n_arms) * sums(rise)) @ self.cells.to_means()
        on_x = sums(x[model.base, None] * model.by_arm[..., None] * rise)
        slopes = summed @ on_x.T - cells @ self.targets().T
        return Contrasts(np.zeros((len(slopes), n_arms - 1)), slopes, cells, exact)

    def estimate(self, contrasts: Contrasts) -> Array:
        return self.coefficients.estimate(contrasts)

    def leave_each_out(self) -> list[tuple[Deletions, Coefficients, list[Note]]]:
        if (panel := self.sums.design.panel) is None:
            return super().leave_each_out()
        deletions = ClusterDeletions(self, panel)
        found, warnings = self.leave_out(deletions)
        sums, first = self.linear.sums.without_first, np.flatnonzero(deletions.goes_first())
        if sums is not None and len(first) and (longer := self.sample.without_first()):
            other = GLMFit(longer, LeastSquaresFit(sums, self.arm), self.family)
            found.put(first, other.leave_out(deletions)[0][first])
        if found.cells.size and deletions.by_period:  # a period that went has no intercepts
            left = deletions.factors(np.arange(deletions.size), slice(None), True)
            found.cells[self.cells.sums(left) == 0] = np.nan
        return [(deletions, found, warnings)]

    def leave_out(self, deletions: Deletions) -> tuple[Coefficients, list[Note]]:
        refits = LeaveOut(self._working_model(), self.whole, deletions)
        size, parts, drifting, lost = (len(refits.model.y), len(refits.model.base)), [], [], []
        for units in deletions.batches(refits.distinct, refits.step, *size):
            solution, means = refits.without(units)
            means = self._checked(means, f"Without one {deletions.noun}, the")
            part = self._as_coefficients(solution, means)
            parts.append(replace(part, cells=deletions.kept(part.cells)))
            drifting.append(solution.drifting)
            lost.append(solution.lost & ~self.whole.lost)
        marks = (np.vstack(marked)[refits.twin] for marked in (drifting, lost))
        warnings = [
            Note(
                code,
                "In {count} of the {size} fits that leave out one {unit}, " + text + ", and the "
                "standard error may be off.",
                "Use fewer covariates, or merge rare levels.",
                count=int(deletions.times @ marked.any(axis=1)),
                size=int(deletions.times.sum()),
                unit=deletions.noun,
                names=self._names(marked),
            )
            for (code, text), marked in zip(_UNSTABLE.items(), marks, strict=True)
            if marked.any()
        ]
        return Coefficients.stack(parts)[refits.twin], warnings

    def warnings(self) -> list[Note]:
        return self.linear.warnings()

    def null_residuals(self) -> Array:
        """Return y - μ from the model without the treatment, which no assignment changes."""
        cells, cluster = self.cells, self.row_cluster
        order = np.argsort(cells.block[cluster], kind="stable")
        x = self._centred(self.sample.covariates, self._origin)[:, order]
        group, y = cells.block[cluster[order]], self.sample.outcome[order]
        found = fit_all(ModelRows(self.family, group, x, y, self.row_weight[order]))
        residuals = np.empty(len(order))
        residuals[order] = y - self.family.mean(found.intercepts[0, group] + found.slopes[0] @ x)
        return residuals
