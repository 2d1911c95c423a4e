"""Power by simulation: randomize the user's own data, add an effect, and analyse."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct import pipeline
from clusterrct._typing import Alternative, Array, Estimand, Missing
from clusterrct.design._assignment import Draws
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _check_choice, _count, _unknown, _warn
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._registry import EstimatorName
from clusterrct.estimators._wls import CrossProducts, LeastSquaresFit
from clusterrct.formula._parse import caller_namespace
from clusterrct.formula._rows import Request
from clusterrct.inference._randomization import footprint
from clusterrct.inference._resampling import studentize
from clusterrct.notes import Note
from clusterrct.numerics._batches import BATCH_FLOATS, check_reps, progress, seed_sequence
from clusterrct.numerics._distributions import critical_value
from clusterrct.pipeline import Estimate, Specification
from clusterrct.planning._baseline import read_sample
from clusterrct.planning._events import Events, is_yes_no, notes_on_added, sums_with
from clusterrct.planning._population import Population
from clusterrct.planning._power import SIDES, checked, side_and_level
from clusterrct.planning._solve import overstated

# Preparing a set of clusters costs a pass over the rows, so each set serves many assignments.
_MOST_SETS = 200
# These depend on the assignment drawn, and the simulation measures the size itself.
_OF_ONE_DRAW = (
    "rejects_too_often",
    "unequal_spread",
    "size_bias",
    "unequal_block_effects",
    "narrow_for_population",
)
_ONE_PERIOD = "Keep one period with subset=, or plan a trial over time with power(sequences=...)."

_Fits = Iterator[tuple[int, Fit]]  # each with the position of its effect


def simulate_power(
    formula: str,
    data: object,
    *,
    effect: ArrayLike,
    clusters: ArrayLike | None = None,
    share: float | None = None,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
    reps: int = 2000,
    seed: int | np.random.Generator | None = None,
    cluster: ArrayLike | None = None,
    block: ArrayLike | None = None,
    treatment: str | Sequence[str] | None = None,
    control: Hashable = None,
    weights: ArrayLike | None = None,
    cluster_size: ArrayLike | None = None,
    estimand: Estimand = "individual",
    estimator: EstimatorName = "wls",
    cov_type: str | Sequence[str] | None = None,
    cov_kwds: Mapping[str, object] | None = None,
    use_t: bool | None = None,
    missing: Missing = "drop",
    subset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    margin: float | None = None,
    draw_events: bool = True,
    **unknown: object,
) -> pd.DataFrame:
    """Estimate the power of an analysis from baseline or pilot data.

    Clusters are assigned at random within their blocks, ``effect`` is added to the outcome of
    every treated row, and the trial is analysed as `wls` would. A yes/no outcome is instead drawn
    anew in each trial, from risks that have the data's ICC and dependence on the covariates.

    Parameters
    ----------
    formula : str
        The planned analysis, as in `wls`. Its outcome is a column of ``data`` that stands in
        for the future one, such as last year's scores.
    data : DataFrame
        Baseline data have no treatment column. If they have one, they are a pilot: its
        estimated effects are taken out first, and its arms and their shares are kept.
    effect : float or list of float
        The effect of assignment, in the units of the formula's outcome, for every arm but the
        control. With ``exposure``, it is a difference in rates.
    clusters : int or list of int, optional
        By default the data's own clusters are randomized. Otherwise this many are drawn from
        them with replacement: within blocks, or as whole blocks if those are pairs or tuples.
    share : float, optional
        The share of each block that is treated; by default a half, or as in the pilot.
    alpha : float, default 0.05
        The level of the test.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
    reps : int, default 2000
        The number of simulated trials. If the design has no more assignments, all are used.
    seed : int or Generator, optional
    cov_type : str or list of str, optional
        One covariance type, or several to compare on the same draws.
    cluster, block, treatment, control, weights, cluster_size, estimand, estimator
        As in `wls`.
    cov_kwds, use_t, missing, subset, exposure
        As in `wls`.
    margin : float, optional
        The effect to rule out, as in `power`. The power is then that to show non-inferiority, and
        ``rejection_rate`` is how often it is shown when the effect is at the margin.
    draw_events : bool, default True
        False declares the outcome a measurement, to which the effect is added even if it has two
        values. For a yes/no outcome that overstates the power for a rise from a low risk.

    Returns
    -------
    DataFrame
        ``power``, its Monte Carlo error ``mc_error``, the mean standard error ``std_err``, and
        ``rejection_rate``, the share of rejections with no effect. The index is ``effect``,
        after ``clusters`` and ``cov_type`` if they are lists, and before ``arm`` if several.

    See Also
    --------
    power : The closed form, which needs no data.

    Examples
    --------
    >>> import clusterrct as crt
    >>> baseline = crt.datasets.blocked_trial(effect=0, seed=1).drop(columns="T")
    >>> table = crt.simulate_power(
    ...     "y ~ T*block + x", baseline, cluster="school", effect=[0.2, 0.3], seed=1
    ... )
    >>> list(table), table["power"].round(1).tolist()
    (['power', 'mc_error', 'std_err', 'rejection_rate'], [0.4, 0.8])
    """
    if "trials" in unknown:
        raise DesignError(
            "simulate_power() draws each person's outcome, so it takes no trials=. Give a 0/1 row "
            "for each person, or use power() with control_proportion= and icc=."
        )
    for name in unknown:
        if name == "period":
            raise DesignError(f"simulate_power() does not take period=. {_ONE_PERIOD}")
        raise _unknown("keyword", name, list(inspect.signature(simulate_power).parameters)[:-1])
    _check_choice("alternative", alternative, SIDES)
    effects, alpha, reps = _numbers("effect", effect), _number("alpha", alpha), check_reps(reps)
    margin = 0.0 if margin is None else _number("margin", margin)
    _check_choice("draw_events", draw_events, (True, False, np.True_, np.False_))
    sizes = [None] if clusters is None else _numbers("clusters", clusters).astype(int).tolist()
    share = None if share is None else _number("share", share)
    named = np.asarray(cov_type, object)
    types: list[str | None] = named.tolist() if named.ndim == 1 else [named.item()]
    if not types or (len(types) > 1 and cov_kwds):
        raise DesignError("cov_type= names one or more types, and only one if cov_kwds= is given.")
    request = Request(
        cluster, block, treatment, control, weights, cluster_size, missing, subset, exposure
    )
    sample, pilot = read_sample(formula, data, caller_namespace(), request)
    specs = [Specification(estimand, estimator, name, cov_kwds or {}, use_t) for name in types]

    side, level = side_and_level(alternative, alpha, margin)
    simulation = _Simulation(specs, effects, level, side, margin)
    keywords = {margin: "margin"} | dict.fromkeys(effects.tolist(), "effect")
    entropy, tables, is_rate = seed_sequence(seed), [], exposure is not None
    for size in sizes:
        population, events = Population(sample, pilot, specs[0], share, size), None
        if draw_events and not is_rate and is_yes_no(sample.outcome):
            events = Events(population, keywords)
            simulation.warnings += events.notes()
        else:
            simulation.warnings += notes_on_added(population, keywords, is_rate, draw_events)
        tables.append(simulation.run(population, events, reps, np.random.default_rng(entropy)))
    _warn(*dict.fromkeys(map(_advised, simulation.warnings)))
    table = pd.concat(tables, keys=[size or 0 for size in sizes], names=["clusters"])
    listed = [np.asarray(clusters).ndim, named.ndim, True, len(sample.design.arms) > 2]
    return table.droplevel([level for level, keep in enumerate(listed) if not keep])


def _advised(note: Note) -> Note:
    """Replace the advice to pass period=, which is for a fit."""
    if note.code in ("average_over_rounds", "changes_over_time"):
        return Note(note.code, note.statement, _ONE_PERIOD, **note.fields)
    return note


def _numbers(name: str, value: object) -> Array:
    values = np.atleast_1d(checked(name, value))
    if values.ndim > 1 or not len(values):
        raise DesignError(f"{name}= is a number or a flat list of numbers.")
    return values


def _number(name: str, value: object) -> float:
    if (values := checked(name, value)).ndim:
        raise DesignError(f"{name}= is one number here.")
    return float(values)


class _Simulation:
    """Rejection rates for each covariance type, effect and arm."""

    def __init__(
        self, specs: list[Specification], effects: Array, alpha: float, side: int, margin: float
    ) -> None:
        self.specs, self.alpha, self.side, self.margin = specs, alpha, side, margin
        self.effects = np.append(margin, effects)  # the null comes first
        self.warnings: list[Note] = []

    def run(
        self, population: Population, events: Events | None, reps: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        sets = 1 if population.fixed else int(np.clip(reps // 5, 2, _MOST_SETS))
        means = []
        with progress(sets, "Simulated power") as bar:
            for number in range(sets):
                estimates = self._prepare(population, rng)
                if number == 0:
                    notes = (note for est in estimates for note in est.warnings)
                    self.warnings += [note for note in notes if note.code not in _OF_ONE_DRAW]
                sums, each = estimates[0].sums, reps // sets + (number < reps % sets)
                draws = sums.design.assignment.draws(each or 1, rng)
                if events is None:
                    trials, fits = draws.size, self._with_effects_added(estimates, draws)
                else:  # one assignment has many outcomes
                    repeats = -(-(each or 1) // draws.size)
                    trials = draws.size * repeats
                    fits = self._with_events(estimates[0], draws, repeats, events, rng)
                means.append(self._totals(estimates, fits) / trials)
                bar.update(sets > 1)
        rate, made, std_err = np.mean(means, axis=0)
        if sets > 1:  # assignments of the same clusters are not independent trials
            error = np.std(means, axis=0, ddof=1)[0] / np.sqrt(sets)
        else:
            error = np.sqrt(rate * (1 - rate) / trials)
        # A rate of 0 or 1 has an error too, unless every assignment was tried.
        error = np.maximum(error, 1 / (reps + 1)) * (
            sets > 1 or events is not None or not draws.exact
        )
        names = [est.cov_type for est in estimates]
        for name, *figures in zip(names, rate[:, 0], error[:, 0], made, strict=True):
            where = f"With {_count(sums.n_clusters, sums.unit)}, cov_type={name!r}"
            self.warnings += self._review(where, *figures)
        with np.errstate(invalid="ignore"):
            columns = {"power": rate, "mc_error": error, "std_err": std_err / made}
        columns["rejection_rate"] = np.broadcast_to(rate[:, :1], rate.shape)
        index = pd.MultiIndex.from_product(
            [names, self.effects[1:], estimates[0].arms], names=["cov_type", "effect", "arm"]
        )
        return pd.DataFrame({name: v[:, 1:].ravel() for name, v in columns.items()}, index)

    def _prepare(self, population: Population, rng: np.random.Generator) -> list[Estimate]:
        spec, *others = self.specs
        try:
            first = pipeline.estimate(population.draw(rng), spec)
            return [first, *(first.with_covariance(s.cov_type, {}, s.use_t) for s in others)]
        except DesignError as error:
            size = "" if population.clusters is None else f" with clusters={population.clusters}"
            raise DesignError(f"The planned trial{size} cannot be analysed. {error}") from error

    def _with_effects_added(self, estimates: list[Estimate], draws: Draws) -> _Fits:
        first = estimates[0]
        prepared = first.estimator.prepare(first.sums)
        for _, batch in draws.batches(max(map(footprint, estimates)), "Simulated power"):
            for column, effect in enumerate(self.effects):
                for fit in _fits(first, prepared, batch, effect):
                    yield column, fit

    def _with_events(
        self, est: Estimate, draws: Draws, repeats: int, events: Events, rng: np.random.Generator
    ) -> _Fits:
        estimator = est.estimator
        for _, batch in draws.batches(BATCH_FLOATS, "Simulated power"):  # a few at a time
            for arm in np.repeat(batch, repeats, axis=0):
                for column, outcome in enumerate(events.draw(est.sample, arm, self.effects, rng)):
                    sums = sums_with(outcome, est.sample, est.sums)
                    yield column, estimator.fit(estimator.prepare(sums), arm[None])

    def _totals(self, estimates: list[Estimate], fits: _Fits) -> Array:
        """Add up rejections, tests made and standard errors: (3, types, effects, arms)."""
        totals = np.zeros((3, len(estimates), len(self.effects), estimates[0].sums.n_arms - 1))
        for column, fit in fits:
            for row, est in enumerate(estimates):
                totals[:, row, column] += self._test(est, fit)
        return totals

    def _test(self, est: Estimate, fit: Fit) -> Array:
        estimate, std_err = est.evaluate(fit)
        statistic = studentize(estimate - self.margin, std_err)
        bar = critical_value(est.df(fit, fit.effects), self.alpha * (1 + abs(self.side)))
        made = ~np.isnan(statistic + bar)
        rejected = (self.side * statistic if self.side else abs(statistic)) >= bar
        return np.sum([rejected, made, np.where(made, std_err, 0)], axis=1)

    def _review(self, where: str, size: Array, error: Array, made: Array) -> Iterator[Note]:
        if (size - 2 * error > 1.5 * self.alpha).any():
            yield overstated(where, size.max(), "Compare other covariance types.", self.margin)
        if (lost := 1 - made.min()) > 1e-9:
            text = "{where} gave no standard error in {lost:.1%} of the trials. They count as not "
            text += "rejecting."
            yield Note("trials_without_test", text, "Use fewer covariates.", where=where, lost=lost)


def _fits(est: Estimate, prepared: ClusterSums, arms: Array, effect: float) -> list[Fit]:
    """Fit each assignment with the effect added to the clusters that it treats."""
    estimator = est.estimator
    if effect == 0:
        return [estimator.fit(prepared, arms)]
    if estimator.fit is LeastSquaresFit and not estimator.on_totals:
        # What is added lies in the span of the arms, so it moves their coefficients and no more.
        products = CrossProducts(prepared, arms)
        products.cell_coef[:, -1] += products.cells.absorb(effect * (arms[:, None] > 0))[0][:, 0]
        return [LeastSquaresFit(prepared, arms, products)]
    if est.fit.by_share:  # likewise, and its variance rests on the residuals alone
        fit = estimator.fit(prepared, arms)
        fit.ate = fit.ate + effect
        return [fit]
    shifted = (est.sums.shifted(effect * (arm > 0)) for arm in arms)
    return [
        estimator.fit(estimator.prepare(t), a[None]) for t, a in zip(shifted, arms, strict=True)
    ]
