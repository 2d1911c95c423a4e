"""A yes/no outcome as events, drawn anew in each simulated trial from each row's risk.

Least squares splits the outcome about its mean into the parts of covariates, blocks and clusters.
Each keeps only the sum of squares that chance does not explain. An arm with the proportion π has

    risk = clip(a + Σ_k b_k part_k, 0, 1),

with a and b such that the mean is π, and each part has the same share of π(1 − π) as in the data.
So every arm has the data's ICC and R², as `power` assumes.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.optimize import brentq

from clusterrct._typing import Array
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.design._weights import estimand_weights
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide
from clusterrct.planning._population import Population, fit_in_form
from clusterrct.planning._solve import impossible

_STEPS, _CLOSE = 30, 1e-3
_MOST_STRETCH = 10.0  # near 0 or 1, risks may be unable to vary as much as the data's
_ROUNDING = 1e-9
_FEWEST_EVENTS = 10
_LARGE_FOR_A_COUNT = 0.25  # an effect, over the mean's distance from its bound


def is_yes_no(outcome: Array) -> bool:
    """Tell an outcome with two values, however they are coded, or with 0 or 1 alone."""
    low, high = outcome.min(), outcome.max()
    return bool(((outcome == low) | (outcome == high)).all() and (low < high or low in (0, 1)))


def notes_on_added(
    population: Population, effects: Mapping[float, str], is_rate: bool, may_count: bool
) -> Iterator[Note]:
    """Say where a count, a rate or a share cannot take these effects as a measurement does."""
    outcome, name = population.observed.outcome, population.observed.roles.outcome
    if outcome.min() < 0:
        return
    sums = population.sums
    mean = sums.centre[-1] - np.average(population.effects[sums.arm], weights=sums.weight)
    top = 1 if outcome.max() <= 1 and not is_rate else np.inf
    beyond = [effect for effect in effects if not 0 <= mean + effect <= top]
    if beyond and is_rate:
        raise impossible(effects[beyond[0]], mean, beyond[0])
    counts = is_rate or top == 1 or (outcome.min() == 0 and (outcome == outcome.round()).all())
    large = max(map(abs, effects)) > _LARGE_FOR_A_COUNT * min(mean, top - mean)
    if beyond:
        text = (
            "An effect of {effect:g} takes the mean of {name!r} to {mean:.3g}, which is impossible "
            "if it is a count or a share."
        )
        fields = {"effect": beyond[0], "name": name, "mean": mean + beyond[0]}
        yield Note("effect_out_of_range", text, "Give effects in the outcome's units.", **fields)
    elif may_count and counts and large:
        text = (
            "The effect is added to {name!r} as to a measurement. If it is a count, rate or share "
            "of events, its variance would move with its mean, and the power can be far off."
        )
        advice = (
            "Use power() with control_rate= or control_proportion=, or give a 0/1 row for each "
            "person. If it is a measurement, say so with draw_events=False."
        )
        yield Note("count_as_measurement", text, advice, name=name)


def sums_with(outcome: Array, sample: Sample, sums: ClusterSums) -> ClusterSums:
    """Give the ``sums`` of a sample another outcome."""
    quick = sums.with_outcome(outcome)
    return quick or ClusterSums.from_sample(sample.with_outcome(outcome), sums.estimand)


class Events:
    """The risks of a population's rows, without treatment and under any effect."""

    def __init__(self, population: Population, effects: Mapping[float, str]) -> None:
        """``effects`` are those that will be drawn, each with the keyword that gave it."""
        self.population, self.sample = population, population.observed
        design, outcome = self.sample.design, self.sample.outcome
        self.low, self.step = outcome.min(), np.ptp(outcome)
        self.weight = estimand_weights(self.sample, population.sums.estimand)
        self.cluster = design.per_row(np.arange(population.sums.n_clusters))
        event = 1.0 * (outcome > self.low)
        # An outcome of the cluster itself is one event, however many rows repeat it.
        self.shared = bool(np.isin(self._by_cluster(event), (0, 1)).all())

        of_pilot = design.per_row(divide(population.effects, self.step)[design.arms.codes])
        control = self._mean(event - of_pilot)
        if not _ROUNDING < control < 1 - _ROUNDING:
            where = "the pilot's control arm" if population.pilot else "the data"
            raise DesignError(
                f"{self.sample.roles.outcome!r} does not vary in {where}, so it does not show how "
                "events cluster. Use power() with control_proportion= and another study's icc=."
            )
        for effect, keyword in effects.items():
            if not -_ROUNDING <= control + effect / self.step <= 1 + _ROUNDING:
                raise impossible(keyword, self.low + self.step * control, effect)

        self.parts, squares = self._signal(event - of_pilot)
        in_own_arm = np.clip(control + of_pilot, 0, 1)
        self.shares = squares / self._mean(in_own_arm * (1 - in_own_arm))
        self.risks = {effect: self._risks(control + effect / self.step) for effect in {0, *effects}}
        self.row_at = np.zeros(len(self.sample.frame), np.intp)
        self.row_at[self.sample.positions] = np.arange(len(outcome))

    def notes(self) -> Iterator[Note]:
        """Say if the data have too few events to show their proportion and ICC."""
        event = 1.0 * (self.sample.outcome > self.low)
        event = self._by_cluster(event) if self.shared else event
        if (rarer := round(min(event.sum(), (1 - event).sum()))) < _FEWEST_EVENTS:
            text = (
                "The data have the rarer value of {name!r} only {times}, so its proportion and ICC "
                "are rough, and the power with them."
            )
            advice = "Try a range of control_proportion= and icc= in power()."
            name, times = self.sample.roles.outcome, _count(rarer, "time")
            yield Note("few_events_in_data", text, advice, name=name, times=times)

    def draw(self, trial: Sample, arm: Array, effects: Array, rng: np.random.Generator) -> Array:
        """Draw the (effects, rows) outcomes of one assignment, with the same luck under each."""
        design, rows = trial.design, self.row_at[trial.positions]
        luck = design.per_row(rng.random(len(arm))) if self.shared else rng.random(len(rows))
        treated = np.array([self.risks[effect][rows] for effect in effects])
        risks = np.where(design.per_row(arm > 0), treated, self.risks[0][rows])
        return self.low + self.step * (luck < risks)

    def _mean(self, values: Array) -> float:
        return float(values @ self.weight / self.weight.sum())

    def _by_cluster(self, values: Array) -> Array:
        totals = np.bincount(self.cluster, self.weight * values)
        return totals / np.bincount(self.cluster, self.weight)

    def _fits(self, values: Array) -> list[LeastSquaresFit]:
        """Fit the covariates; then the blocks too; then both as the planned estimator does."""
        sums = sums_with(values, self.sample, self.population.sums)
        pooled, blocked = fit_in_form(sums, POOLED), fit_in_form(sums, ADDITIVE)
        planned = blocked if self.population.on_rows else fit_in_form(sums.aggregated(), ADDITIVE)
        return [pooled, blocked, planned]

    def _split(self, values: Array, fits: list[LeastSquaresFit]) -> tuple[Array, Array]:
        """Return the (3, rows) parts, and what is left within clusters."""
        pooled, blocked, planned = fits
        after_covariates = pooled.by_row()[3][0]
        within = blocked.by_row()[3][0] - blocked.residual[0][self.cluster]
        of_covariates = values - self._mean(values) - after_covariates
        of_clusters = planned.residual[0][self.cluster]
        of_blocks = after_covariates - of_clusters - within
        return np.array([of_covariates, of_blocks, of_clusters]), within

    def _signal(self, untreated: Array) -> tuple[Array, Array]:
        """Return the parts, and the sums of squares that they would have without chance.

        Cluster j has the weight W_j, and chance gives its mean the variance v_j = σ² Σw² / W_j².
        That adds Σ W_j v_j (1 − h_j) to the clusters' part, with h the leverage, and likewise to
        the others. σ² is the variance within clusters; with none, all of that part is chance.
        """
        pooled, blocked, planned = fits = self._fits(untreated)
        parts, within = self._split(untreated, fits)
        squares, total = parts**2 @ self.weight, self.population.sums.weight
        unit = total if self.shared else self._by_cluster(self.weight)  # W_j v_j / σ²
        for_a_slope = unit @ total / total.sum()
        slopes, leverage = pooled.slopes.kept.sum(), planned.leverage[0]
        of_clusters = unit @ (1 - leverage) * self.population.df_left_by_effects
        chance = [slopes * for_a_slope, unit @ (leverage - pooled.leverage[0]), of_clusters]

        within_slopes = blocked.slopes.kept.sum() - blocked.cluster_covariates[0]
        df_within = (total - unit).sum() - within_slopes * for_a_slope
        if df_within > _ROUNDING * total.sum():
            variance = within**2 @ self.weight / df_within
        else:
            variance = divide(squares[2], of_clusters)
        signal = np.maximum(squares - variance * np.array(chance), 0)
        signal[signal < _ROUNDING * squares] = 0
        # More of a small cluster's residual is chance.
        between = divide(signal[2], total @ (1 - leverage))
        parts[2] *= np.sqrt(divide(between, between + variance * unit / total))[self.cluster]
        signal[2] *= self.population.inflation
        return parts, signal

    def _risks(self, proportion: float) -> Array:
        """Stretch each part until, after clipping, it has its share of the variance."""
        if not _ROUNDING < proportion < 1 - _ROUNDING:
            return np.full(len(self.weight), float(round(proportion)))
        wanted = self.shares * proportion * (1 - proportion)
        stretch = unclipped = np.sqrt(divide(wanted, self.parts**2 @ self.weight))
        for _ in range(_STEPS):
            risks = self._clipped(stretch @ self.parts, proportion)
            reached = self._split(risks, self._fits(risks))[0] ** 2 @ self.weight
            last = stretch
            stretch = np.minimum(last * np.sqrt(divide(wanted, reached)), _MOST_STRETCH * unclipped)
            if np.allclose(stretch, last, _CLOSE, 0):
                break
        return risks

    def _clipped(self, deviation: Array, proportion: float) -> Array:
        """Find the level at which the risks, held between 0 and 1, have this mean."""

        def excess(level: float) -> float:
            return self._mean(np.clip(level + deviation, 0, 1)) - proportion

        return np.clip(brentq(excess, -deviation.max(), 1 - deviation.min()) + deviation, 0, 1)
