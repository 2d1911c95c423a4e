"""Hotelling's joint test of baseline differences (RCT-YES 7.17a)."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.covariance._expected_size import TOO_OFTEN
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, refusal
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._effects import Effects, side_by_side
from clusterrct.inference._narrow import joint_size, too_often_jointly
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, group_sums, independent_rows, inverse_root, spread
from clusterrct.pipeline import Estimate, Specification

# Past this gap between blocks' treated shares, a test that ignores the blocks is not valid.
_SIMILAR_SHARES = 0.1
_MOST_JUDGED = 5  # columns, which show how far a type's variances fall short


def pooled_covariance(estimates: Sequence[Estimate]) -> Array:
    """Equation (7.17a) in each block: at baseline every arm has the same variance."""
    fit = _regression(estimates[0])
    cells = fit.cells
    count = cells.sums(fit.sums.copies)
    scaled = np.vstack([_regression(a).group_scores for a in estimates]) * spread(
        count, cells.group
    )
    count = count.reshape(cells.n_blocks, -1)
    factor = cells.share**2 / (count.sum(axis=1) - cells.n_arms)
    by_arm = [(scaled * (factor / column)[cells.block]) @ scaled.T for column in count.T]
    signs = [np.outer(contrast, contrast) for contrast in fit.on_arms(fit.effects).T]
    return np.sum(list(map(np.kron, by_arm, signs)), axis=0)


def complete_rows(
    sample: Sample, spec: Specification, columns: Collection[Array]
) -> tuple[Sample, list[Array]]:
    """Keep the rows that have every column."""
    sample = replace(sample, covariates=list(columns))
    sample = spec.method.usable(sample.take(~np.isnan(np.sum(sample.covariates, axis=0))))
    return replace(sample, covariates=[]), list(map(np.asarray, sample.covariates))


def rct_yes_pools(sample: Sample, spec: Specification, column: Array) -> bool:
    """Tell whether RCT-YES would ignore the blocks, and their treated shares allow it."""
    first, counts = pipeline.estimate(replace(sample, outcome=column), spec), sample.design.counts()
    similar = not sample.design.shares_differ(_SIMILAR_SHARES)
    within_blocks = first.cov._compares_within_cells(first.fit) or (
        first.cov._design_based and sample.model.form != SATURATED and counts.min() > 1
    )
    return bool(within_blocks and similar)


def distinct_estimates(sample: Sample, spec: Specification, columns: list[Array]) -> list[Estimate]:
    """Compare the arms on each column that adds something, unlike the last level of a factor."""
    estimates = [pipeline.estimate(replace(sample, outcome=column), spec) for column in columns]
    means, block = np.vstack([a.sums.mean for a in estimates]), estimates[0].sums.block
    if sample.model.form == POOLED and spec.estimator != "hajek":
        block = np.zeros_like(block)
    net = means - spread(group_sums(means, block, block.max() + 1) / np.bincount(block), block)
    total = np.array([a.sums.outcome_scale**2 * len(block) for a in estimates])
    kept = independent_rows(net, total)
    if not kept.any():
        raise refusal("constant_columns", "No column varies between the units compared.")
    return [est for est, keep in zip(estimates, kept, strict=True) if keep]


def joint_test(estimates: list[Estimate], min_per_covariate: float) -> Wald:
    """Hotelling's T² on the stacked differences."""
    unit = estimates[0].sums.unit
    if estimates[0].sums.n_units < min_per_covariate * len(estimates):
        text = "It needs {least:g} {unit}s for each of the {count} columns."
        fields = {"least": min_per_covariate, "unit": unit, "count": len(estimates)}
        raise refusal("too_few_per_column", text, **fields)
    first, effects = estimates[0], side_by_side(estimates)
    spare = first.cov._joint(first.fit, first.fit.effects[[0]])[1]
    if first.cov._compares_within_cells(first.fit):
        test = Wald.of(effects.figures.value, pooled_covariance(estimates))
        test = test.hotelling(spare, len(estimates))
    else:
        test = _test_of_distinct(effects, _df_left(first, spare)).hotelling(spare)
    if not np.isfinite(test.statistic):
        text = "There are too few {unit}s for so many columns."
        raise refusal("too_many_columns", text, unit=unit)
    return test


def _df_left(est: Estimate, df: float) -> float:
    """Take the blocks' terms off a type's degrees of freedom, unless it has counted them."""
    left = est.sums.n_units - _regression(est).cells.size
    return df if est.cov._design_based else min(df, left)


def _test_of_distinct(effects: Effects, df: float) -> Wald:
    """Test each difference once. With a rare level, one can be zero or repeat another."""
    value, matrix = effects.figures.value, effects.covariance
    certain = (effects.figures.std_err == 0) & (value != 0)
    if len(value) > df or certain.any() or not np.isfinite(matrix).all():
        return effects.test()
    kept = inverse_root(matrix, np.diag(matrix))[1]
    return Wald.of(value[kept], matrix[np.ix_(kept, kept)])


def too_often(estimates: list[Estimate], test: Wald) -> list[Note]:
    """Judge the joint test by the reference's variances, on the df that the model leaves."""
    first = estimates[0]
    if test.size == 1 or first.cov._compares_within_cells(first.fit):
        return []
    if (reference := first.reference) is None or reference is first:
        return []
    own = np.hstack([est.effects.std_err for est in estimates[:_MOST_JUDGED]])
    held = np.hstack([(est.reference or est).effects.std_err for est in estimates[:_MOST_JUDGED]])
    ratio = float(np.mean(divide(own, held, 1.0) ** 2))
    df = _df_left(first, test.df + test.size - 1)
    if not joint_size(test, Wald(np.nan, test.size).hotelling(df), ratio) > TOO_OFTEN:
        return []
    try:
        pvalue = joint_test([est.reference or est for est in estimates], 0).pvalue
    except DesignError:
        pvalue = np.nan
    return [too_often_jointly("The joint test of balance", reference, pvalue)]


def _regression(est: Estimate) -> LeastSquaresFit:
    return cast(LeastSquaresFit, est.fit)
