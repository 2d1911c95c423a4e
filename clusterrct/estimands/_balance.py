"""Baseline differences between the arms (RCT-YES 5.39 to 5.40b, 7.17 and 7.17a)."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct import pipeline
from clusterrct._display import Printable
from clusterrct._typing import Array, Seed
from clusterrct.data._labels import identify_known
from clusterrct.design import _rounds
from clusterrct.design._averages import needs_people
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._spread import standard_deviations
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.estimands._descriptive import trial_arm_means
from clusterrct.estimands._joint_balance import (
    complete_rows,
    distinct_estimates,
    joint_test,
    pooled_covariance,
    rct_yes_pools,
    too_often,
)
from clusterrct.inference._effects import Effects
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._randomization import footprint, reassignments
from clusterrct.inference._resampling import at_least, pvalue_from
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import inverse_root
from clusterrct.pipeline import Estimate, Specification

WARNINGS = ("joint_test_rejects_too_often", "balance_of_exposure", "rows_are_not_people")
Columns: TypeAlias = str | ArrayLike | pd.DataFrame | Collection[str | ArrayLike]


@dataclass(frozen=True, repr=False, eq=False)
class BalanceResults(Printable):
    """Baseline differences between the arms; returned by `ClusterResults.balance`.

    Attributes
    ----------
    effects : DataFrame
        An effects table indexed by column, and by arm too when there are several. A categorical
        column has a row for each level (one row if it has two).
    means, arm_sd, nobs : DataFrame
        The mean, standard deviation and number of rows of each column in each arm.
    sd, standardized : Series
        For each difference, the standard deviation pooled within arms, and the difference over it.
    statistic, pvalue : float
        Hotelling's joint test, as an F statistic, on the rows that have every column. Like the
        differences, it compares the arms within the formula's blocks.
    df : tuple of float
        Its degrees of freedom.
    notes : list of str
        The fit's warnings on the design and the covariance, and what was left out.
    """

    effects: pd.DataFrame
    means: pd.DataFrame
    sd: pd.Series
    standardized: pd.Series
    statistic: float
    df: tuple[float, float]
    pvalue: float
    notes: list[Note]
    arm_sd: pd.DataFrame
    nobs: pd.DataFrame

    def _parts(self) -> list[str | pd.DataFrame]:
        test = f"F({self.df[0]:g}, {self.df[1]:g}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        tested = [] if np.isnan(self.pvalue) else [f"Joint test: {test}."]
        return ["Baseline differences from the control", self.effects, *tested, *self.notes]


def balance(
    est: Estimate,
    columns: Columns,
    min_per_covariate: float,
    alpha: float = 0.05,
    *,
    rct_yes: bool = False,
) -> BalanceResults:
    """Compare the arms; with ``rct_yes`` the joint test ignores blocks where RCT-YES does."""
    sample, spec = at_baseline(est)
    variables = _variables(sample, columns)
    effects, by_arm, pooled_sd, notes = {}, [], [], baseline_warnings(est)
    notes += [*when_compared(est.sample, sample), *_not_of_people(est.sample, sample)]
    for name, values in variables.items():
        one = _compare(sample, spec, name, values)
        part = one.sample
        if (missing := np.isnan(values)).any():
            text, rows = "{name!r} is missing in {rows}.", sample.design.counted(missing)
            notes.append(Note("missing_baseline", text, name=name, rows=rows))
        notes += [note._within("For {name!r}: {note}", name=name) for note in part.warnings]
        effects[name] = Effects.of(one, notes=[])
        if one.cov._compares_within_cells(one.fit):
            pooled = np.sqrt(np.diag(pooled_covariance([one]))) * (one.effects.std_err > 0)
            effects[name] = effects[name].with_errors(pooled, one.effects.df)
        sd, count = standard_deviations(part)
        by_arm.append([trial_arm_means(one.sums, one.fit.by_share), sd, count])
        pooled_sd.append(np.sqrt(np.nansum(sd**2 * (count - 1)) / (count - 1).sum()))

    table = Effects.stack(effects, "column").noting(notes).about("balance").table(alpha)
    arms = sample.design.arms.index(sample.roles.treatment)
    sds = pd.Series(np.repeat(pooled_sd, len(arms) - 1), table.index, name="sd")
    try:
        complete, values_by_column = complete_rows(sample, spec, variables.values())
        if ignores_blocks := rct_yes and rct_yes_pools(complete, spec, values_by_column[0]):
            complete = complete.with_form(POOLED)
            spec = replace(spec, cov_type="design", cov_kwds={})
        estimates = distinct_estimates(complete, spec, values_by_column)
        test = joint_test(estimates, min_per_covariate)
        notes += too_often(estimates, test)
        if ignores_blocks and sample.model.form != POOLED:
            text = "The joint test follows RCT-YES in ignoring the blocks, which costs it power."
            notes.append(Note("joint_test_ignores_blocks", text))
    except DesignError as error:
        test = None
        notes.append(Note("no_joint_test", "No joint test. {reason}", reason=error._note))
    index = pd.Index(list(variables), name="column")
    means, arm_sd, nobs = (pd.DataFrame(list(x), index, arms) for x in zip(*by_arm, strict=True))
    return BalanceResults(
        table,
        means,
        sds,
        (table["estimate"] / sds.where(sds > 0)).rename("standardized"),
        test.statistic if test else np.nan,
        (test.size, test.df) if test else (np.nan, np.nan),
        test.pvalue if test else np.nan,
        notes,
        arm_sd,
        nobs,
    )


def across_arms(est: Estimate, columns: Columns) -> pd.DataFrame:
    """Test for each row of `balance` that all arms have one mean; with two arms it is that row's.

    The columns are ``statistic`` (F), ``df_num``, ``df_denom`` and ``pvalue``, NaN where there is
    no variance. The variance is pooled over arms wherever `balance` pools it.
    """
    sample, spec = at_baseline(est)
    variables, rows = _variables(sample, columns), []
    for name, values in variables.items():
        one = _compare(sample, spec, name, values)
        found, pooled = Quantities.average_effects(one), one.cov._compares_within_cells(one.fit)
        matrix = pooled_covariance([one]) if pooled else found.covariance()
        test = Wald.of(found.value, matrix * found.std_err.any())
        test = found.referred(test, one.use_t and not np.isnan(test.chi2))
        rows.append([test.statistic, test.size, test.df, test.pvalue])
    index = pd.Index(list(variables), name="column")
    return pd.DataFrame(rows, index, ["statistic", "df_num", "df_denom", "pvalue"])


class RandomizedBalance(NamedTuple):
    """The joint test by randomization; ``exact`` if its ``draws`` are all that there are."""

    statistic: float
    pvalue: float
    draws: int
    exact: bool


def joint_randomization_test(
    est: Estimate,
    columns: Columns,
    reps: int = 1999,
    seed: Seed = None,
    assignments: ArrayLike | pd.DataFrame | None = None,
) -> RandomizedBalance:
    """Test all differences at once, reassigning every arm's clusters within their blocks.

    The statistic is Mahalanobis's (d - d̄)'S⁻¹(d - d̄), where d holds the differences from the
    control, and d̄ and S are their mean and covariance over the assignments. The actual assignment
    counts as one of these, so the test keeps its size with any number of draws.
    """
    sample, spec = at_baseline(est)
    sample = sample.one_by_one()
    complete, values = complete_rows(sample, spec, _variables(sample, columns).values())
    estimates = distinct_estimates(complete, spec, values)
    sums, n_effects = estimates[0].sums, len(estimates[0].arms)
    width = len(estimates) * n_effects
    draws = reassignments(estimates[0], range(sums.n_arms), reps, seed, assignments)
    if len(estimates) >= sums.n_clusters - sums.n_blocks or width >= draws.size:
        text = "There are too few {unit}s or draws for so many columns."
        raise refusal("too_many_columns", text, unit=sums.unit)
    what, remedy = "The test would keep {} differences", "Use fewer draws or columns."
    _limits.require(draws.size * width, _limits.MATRIX_ENTRIES // 4, what, remedy)

    differences = np.empty((1 + draws.size, width))
    differences[0] = np.hstack([one.fit.ate[0] for one in estimates])
    for where, arms in draws.batches(footprint(estimates[0]), "Joint test of balance"):
        fits = (one.estimator.fit(one.estimator.prepare(one.sums), arms) for one in estimates)
        differences[1:][where] = np.hstack([fit.ate for fit in fits])
    every = differences[int(draws.exact) :]  # an enumeration has the actual one already
    differences -= every.mean(axis=0)
    spreads = np.repeat([one.sums.outcome_scale**2 for one in estimates], n_effects)
    root = inverse_root(every.T @ every / len(every), spreads)[0]
    distance = ((differences @ root.T) ** 2).sum(axis=1)
    pvalue = pvalue_from(at_least(distance[1:], distance[0]).sum(), draws)
    return RandomizedBalance(float(distance[0]), float(pvalue), draws.size, draws.exact)


def _compare(sample: Sample, spec: Specification, name: str, values: Array) -> Estimate:
    """Estimate the differences in one variable, on the rows that have it."""
    try:
        part = replace(sample, outcome=values).take(~np.isnan(values))
        return pipeline.estimate(part, spec)
    except DesignError as error:
        text = "Cannot compare {name!r} between the arms. {note}"
        raise DesignError(error._note._within(text, name=name)) from error


def listed_columns(
    sample: Sample, columns: Columns, step: str, kind: str = "baseline"
) -> list[object]:
    """Read one column or several: names, arrays, or the columns of a DataFrame."""
    if isinstance(columns, pd.DataFrame):
        columns = [column for _, column in columns.items()]
    is_array = isinstance(columns, (pd.Series, np.ndarray)) and len(columns) == len(sample.frame)
    given = [columns] if isinstance(columns, str) or is_array else columns
    if not isinstance(given, Collection) or not len(given):
        raise DesignError(f"{step} needs the names of one or more {kind} columns.")
    return list(given)


def _variables(sample: Sample, columns: Columns) -> dict[str, Array]:
    variables: dict[str, Array] = {}
    for column in listed_columns(sample, columns, "balance()"):
        for name, values in numeric_columns(sample, column).items():
            if not np.array_equal(variables.setdefault(name, values), values, equal_nan=True):
                raise DesignError(
                    f"Two different baseline variables are both called {name!r}. Put them in the "
                    "data under their own names, or pass Series that have them."
                )
    return variables


def at_baseline(est: Estimate, halves: bool = False) -> tuple[Sample, Specification]:
    """Return the rows on which balance is judged, and how: over time, the baseline's."""
    sample, spec = _unadjusted(est)
    return sample if sample.timeline is None else _rounds.at_baseline(sample, halves), spec


def _not_of_people(fitted: Sample, compared: Sample) -> list[Note]:
    """Warn if the comparison is not one of people: of person-time, or of rows that are averages."""
    if not fitted.roles.exposure:
        return needs_people(fitted, "The standard deviations are then those of the rows.")
    note = Note(
        "balance_of_exposure",
        "The baseline values are weighted by the exposure {name!r}, so they are of person-time and "
        "not of people. If the treatment changes that, the arms can differ for no other reason.",
        'For people, use balance_table(style="consort"), or a fit without exposure=.',
        name=fitted.roles.exposure,
    )
    return [note] if compared.weights is not None and np.ptp(compared.weights) else []


def when_compared(fitted: Sample, compared: Sample) -> list[Note]:
    if fitted.timeline is None:
        return []
    schedule = fitted.timeline.schedule
    text = "The comparison is of the rows at the baseline ({name} {periods})."
    if not schedule.baseline.any():
        text = "There is no baseline, so the comparison is of the first rows ({name} {periods})."
    if compared.design.arms.labels == ["later", "earlier"] and fitted.design.panel is not None:
        text += " The sequences are put in two halves, by when they are first treated."
    periods = _first_few(schedule.named(schedule.baseline) or schedule.periods[:1])
    return [
        Note("balance_at_baseline", text, name=fitted.roles.period, periods=periods),
        *compared.warnings,
    ]


def _unadjusted(est: Estimate) -> tuple[Sample, Specification]:
    """Return the design without covariates; most estimators then reduce to "wls"."""
    sample, spec = replace(est.sample.without_covariates(), warnings=[]), est.linear_spec
    if sample.design.panel is not None:  # which is compared one period at a time
        return sample, Specification(spec.estimand, cov_type="design_robust")
    if est.spec.family and est.cov_type == "jackknife":  # which would take long for each column
        form = SATURATED if est.fit.by_share else sample.model.form
        return sample.with_form(form), Specification(spec.estimand, cov_type="design_robust")
    if spec.estimator == "strata_adjusted":
        sample = sample.with_form(SATURATED)
    options = {k: v for k, v in spec.cov_kwds.items() if k != "df_covariates"}
    estimator = "means" if spec.estimator == "means" else "wls"
    if spec.method.fit.by_share:  # adjusting for size would hide a difference in size
        estimator = "hajek"
    return sample, replace(spec, estimator=estimator, cov_type=est.cov_type, cov_kwds=options)


def baseline_warnings(est: Estimate) -> list[Note]:
    """Return the fit's warnings that hold for other outcomes too."""
    of_outcome = ("unequal_spread", "narrow_for_population")
    other_type = est.spec.family or est.sums.design.panel is not None
    on_covariance = [] if other_type else est.cov_warnings
    return [*est.data_warnings, *(note for note in on_covariance if note.code not in of_outcome)]


def numeric_columns(sample: Sample, name: object, every_level: bool = False) -> dict[str, Array]:
    """Return a column as floats with NaN for missing, or indicators of its levels (one of two)."""
    column = sample.column(name, "baseline")
    if column.labels is None or not (column.declared or column.stray_text()):
        return {column.name: column.floats("baseline variable")}
    levels = identify_known(column, "baseline")
    remedy = "If it holds numbers, convert it with pd.to_numeric; otherwise merge levels."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{column.name!r} has {{}} levels", remedy)
    first = int(len(levels) == 2 and not every_level)
    return {
        f"{column.name}[{x}]": levels.indicator(i)
        for i, x in enumerate(levels.labels)
        if i >= first
    }
