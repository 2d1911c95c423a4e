"""Baseline differences between the arms (RCT-YES 5.39 to 5.40b, 7.17 and 7.17a)."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct import _limits, pipeline
from clusterrct._display import Printable
from clusterrct._inference import hotelling, wald_statistic
from clusterrct._linalg import group_sums, inverse_root, spread
from clusterrct._typing import Array
from clusterrct.design._labels import identify_known
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate, Specification
from clusterrct.postestimation import _joint
from clusterrct.postestimation._descriptive import arm_means, standard_deviations

# Past this gap between blocks' treated shares, a test that ignores the blocks is not valid.
_SIMILAR_SHARES = 0.1

Columns: TypeAlias = str | ArrayLike | pd.DataFrame | Collection[str | ArrayLike]


@dataclass(frozen=True, repr=False, eq=False)
class BalanceResults(Printable):
    """Baseline differences between the arms; returned by `ClusterResults.balance`.

    Attributes
    ----------
    effects : DataFrame
        An effects table indexed by column, and by arm too when there are several. A categorical
        column has a row for each level (one row if it has two).
    means : DataFrame
        The mean of each column in each arm.
    sd, standardized : Series
        For each difference, the standard deviation pooled within arms, and the difference over it.
    statistic, pvalue : float
        Hotelling's joint test, as an F statistic, on the rows that have every column.
    df : tuple of float
        Its degrees of freedom.
    notes : list of str
        What was left out, and why.
    """

    effects: pd.DataFrame
    means: pd.DataFrame
    sd: pd.Series
    standardized: pd.Series
    statistic: float
    df: tuple[float, float]
    pvalue: float
    notes: list[Note]

    def _parts(self) -> list[str | pd.DataFrame]:
        test = f"F({self.df[0]:g}, {self.df[1]:g}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        tested = [] if np.isnan(self.pvalue) else [f"Joint test: {test}."]
        return ["Baseline differences from the control", self.effects, *tested, *self.notes]


def balance(
    est: Estimate, columns: Columns, min_per_covariate: float, alpha: float = 0.05
) -> BalanceResults:
    sample, spec = _unadjusted(est)
    variables = _variables(sample, columns)
    effects, means, pooled_sd, notes = [], [], [], []
    for name, values in variables.items():
        known = ~np.isnan(values)
        try:
            part = replace(sample, outcome=values).take(known)
            one = pipeline.estimate(part, spec)
        except DesignError as error:
            text = "Cannot compare {name!r} between the arms. {note}"
            raise DesignError(error._note._within(text, name=name)) from error
        if not known.all():
            text, rows = "{name!r} is missing in {rows}.", _count((~known).sum(), "row")
            notes.append(Note("missing_baseline", text, name=name, rows=rows))
        notes += [note._within("For {name!r}: {note}", name=name) for note in part.warnings]
        estimate, std_err, df = one.effects
        if one.cov._compares_within_cells(one.fit):
            std_err = np.sqrt(np.diag(_pooled_covariance([one]))) * (std_err > 0)
        effects.append([estimate, std_err, df])
        means.append(arm_means(part, spec.estimand))
        sd, count = standard_deviations(part)
        pooled_sd.append(np.sqrt(np.nansum(sd**2 * (count - 1)) / (count - 1).sum()))

    table = _joint.table_by(list(variables), "column", est.arms, np.hstack(effects), alpha)
    arms = sample.design.arms.index(sample.roles.treatment)
    sds = pd.Series(np.repeat(pooled_sd, len(est.arms)), table.index, name="sd")
    try:
        statistic, df1, df2, pvalue = _joint_test(
            sample, spec, list(variables.values()), min_per_covariate
        )
    except DesignError as error:
        statistic = df1 = df2 = pvalue = np.nan
        notes.append(Note("no_joint_test", "No joint test. {reason}", reason=error._note))
    return BalanceResults(
        table,
        pd.DataFrame(means, pd.Index(list(variables), name="column"), arms),
        sds,
        (table["estimate"] / sds.where(sds > 0)).rename("standardized"),
        statistic,
        (df1, df2),
        pvalue,
        notes,
    )


def _variables(sample: Sample, columns: Columns) -> dict[str, Array]:
    if isinstance(columns, pd.DataFrame):
        columns = [column for _, column in columns.items()]
    is_array = isinstance(columns, (pd.Series, np.ndarray)) and len(columns) == len(sample.frame)
    given = [columns] if isinstance(columns, str) or is_array else columns
    if not isinstance(given, Collection) or not len(given):
        raise DesignError("balance() needs the names of one or more baseline columns.")
    variables: dict[str, Array] = {}
    for column in given:
        for name, values in numeric_columns(sample, column).items():
            if not np.array_equal(variables.setdefault(name, values), values, equal_nan=True):
                raise DesignError(
                    f"Two different baseline variables are both called {name!r}. Put them in the "
                    "data under their own names, or pass Series that have them."
                )
    return variables


def _unadjusted(est: Estimate) -> tuple[Sample, Specification]:
    """Return the design without covariates; every estimator then reduces to "wls"."""
    sample = replace(est.sample.without_covariates(), warnings=[])
    if est.estimator.name == "strata_adjusted":
        sample = sample.with_form(SATURATED)
    options = {k: v for k, v in est.spec.cov_kwds.items() if k != "df_covariates"}
    estimator = "means" if est.estimator.name == "means" else "wls"
    return sample, replace(est.spec, estimator=estimator, cov_type=est.cov_type, cov_kwds=options)


def numeric_columns(sample: Sample, name: object) -> dict[str, Array]:
    """Return a column as floats with NaN for missing, or indicators of its levels."""
    column = sample.column(name, "baseline")
    if column.labels is None or not (column.declared or column.stray_text()):
        return {column.name: column.floats("baseline variable")}
    levels = identify_known(column, "baseline")
    remedy = "If it holds numbers, convert it with pd.to_numeric; otherwise merge levels."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{column.name!r} has {{}} levels", remedy)
    first = int(len(levels) == 2)
    return {
        f"{column.name}[{x}]": levels.indicator(i)
        for i, x in enumerate(levels.labels)
        if i >= first
    }


def _pooled_covariance(estimates: Sequence[Estimate]) -> Array:
    """Equation (7.17a) in each block: at baseline every arm has the same variance."""
    fit = _regression(estimates[0])
    cells = fit.cells
    count = cells.sums(np.ones(fit.n_clusters))
    scaled = np.vstack([_regression(a).group_scores for a in estimates]) * spread(
        count, cells.group
    )
    count = count.reshape(cells.n_blocks, -1)
    factor = cells.share**2 / (count.sum(axis=1) - cells.n_arms)
    by_arm = [(scaled * (factor / column)[cells.block]) @ scaled.T for column in count.T]
    signs = [np.outer(contrast, contrast) for contrast in fit.on_arms(fit.effects).T]
    return np.sum(list(map(np.kron, by_arm, signs)), axis=0)


def _joint_test(
    sample: Sample, spec: Specification, columns: list[Array], min_per_covariate: float
) -> tuple[float, float, float, float]:
    complete = ~np.isnan(np.sum(columns, axis=0))
    sample = replace(sample, covariates=columns).take(complete)
    columns, sample = sample.covariates, replace(sample, covariates=[])
    first = pipeline.estimate(replace(sample, outcome=columns[0]), spec)
    counts = sample.design.counts()
    similar = np.ptp(counts / counts.sum(axis=1, keepdims=True), axis=0).max() <= _SIMILAR_SHARES
    within_blocks = first.cov._compares_within_cells(first.fit) or (
        first.cov._design_based and sample.model.form != SATURATED and counts.min() > 1
    )
    if within_blocks and similar:  # RCT-YES ignores the blocks here
        sample = sample.with_form(POOLED)
        spec = replace(spec, cov_type="design", cov_kwds={})
    estimates = [pipeline.estimate(replace(sample, outcome=column), spec) for column in columns]

    # Leave out columns that add nothing, such as the last level of a factor.
    means, block = (
        np.vstack([a.sums.mean for a in estimates]),
        _regression(estimates[0]).cells.block,
    )
    net = means - spread(group_sums(means, block, block.max() + 1) / np.bincount(block), block)
    total = np.array([a.sums.outcome_scale**2 * len(block) for a in estimates])
    kept = inverse_root(net @ net.T, total)[1]
    estimates = [est for est, keep in zip(estimates, kept, strict=True) if keep]
    n_units, unit = first.sums.n_clusters, first.sums.unit
    if not estimates:
        raise DesignError(Note("constant_columns", "No column varies between the units compared."))
    if n_units < min_per_covariate * len(estimates):
        text = "It needs {least:g} {unit}s for each of the {count} columns."
        fields = {"least": min_per_covariate, "unit": unit, "count": len(estimates)}
        raise DesignError(Note("too_few_per_column", text, **fields))

    estimate = _joint.stacked_effects(estimates)[0]
    pooled = estimates[0].cov._compares_within_cells(estimates[0].fit)
    matrix = _pooled_covariance(estimates) if pooled else _joint.joint_covariance(estimates)
    spare = estimates[0].cov._joint(estimates[0].fit, estimates[0].fit.effects[[0]])[1]
    chi2, width = wald_statistic(estimate, matrix), len(estimates) if pooled else None
    statistic, df2, pvalue = hotelling(chi2, len(estimate), spare, width)
    if not np.isfinite(statistic):
        text = "There are too few {unit}s for so many columns."
        raise DesignError(Note("too_many_columns", text, unit=unit))
    return statistic, len(estimate), df2, pvalue


def _regression(est: Estimate) -> LeastSquaresFit:
    return cast(LeastSquaresFit, est.fit)
