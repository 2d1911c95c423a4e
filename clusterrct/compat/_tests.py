"""t and Wald tests, returned as statsmodels' own result objects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import patsy
from numpy.typing import ArrayLike
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults

from clusterrct._typing import Array
from clusterrct.compat._coefficients import Live, Stored
from clusterrct.errors import DesignError
from clusterrct.inference._tests import wald_statistic
from clusterrct.numerics._distributions import ratio

# As patsy reads it: text, a matrix R, or the pair (R, q).
Hypothesis = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]


def read_hypothesis(hypothesis: Hypothesis, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of ``R params = q`` from a string, an array or a tuple."""
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        raise DesignError(
            f"Cannot read the hypothesis: {error}\nThe coefficients are {shown}."
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def selector(positions: Sequence[int], size: int) -> sparse.csr_array:
    """Return the sparse matrix that picks these coefficients."""
    rows = np.arange(len(positions))
    return sparse.csr_array((np.ones(len(rows)), (rows, positions)), shape=(len(rows), size))


def t_test(combined: Live | Stored, null: Array, use_t: bool) -> ContrastResults:
    effect, std_err, df = combined.params, combined.std_err, combined.df
    statistic = ratio(effect - null, std_err)
    if not use_t or np.isinf(df).all():
        return ContrastResults(
            effect=effect, statistic=statistic, sd=std_err, df_denom=np.inf, distribution="norm"
        )
    return ContrastResults(
        effect=effect, t=statistic, sd=std_err, df_denom=df[0] if np.ptp(df) == 0 else df
    )


def wald_test(combined: Live | Stored, null: Array | float, use_f: bool) -> ContrastResults:
    """Test that all are at their null; the statistic is NaN if the design cannot tell."""
    size = len(combined.params)
    unknown = np.isnan(combined.std_err).any()
    chi2 = np.nan if unknown else wald_statistic(combined.params - null, combined.covariance())
    if not use_f:
        return joint_result(chi2, size, None)
    factor, df = (np.nan, np.nan) if np.isnan(chi2) else combined.joint()
    return joint_result(chi2 * factor / size if df > 0 else np.nan, size, df)


def joint_result(statistic: float, size: int, df: float | None) -> ContrastResults:
    """Wrap an F statistic; or a chi-squared one, which has no denominator ``df``."""
    if df is not None:
        return ContrastResults(F=statistic, df_denom=df, df_num=size)
    return ContrastResults(
        chi2=statistic, df_denom=size, statistic=statistic, distribution="chi2", dist_args=(size,)
    )


def independent_rows(matrix: Array, null: Array) -> tuple[Array, Array]:
    """Leave out restrictions that the others imply."""
    from scipy.linalg import qr

    _, triangle, order = qr(matrix.T, mode="economic", pivoting=True)
    pivots = abs(np.diag(triangle))
    keep = np.sort(order[: np.sum(pivots > 1e-10 * pivots[0])])
    if np.linalg.matrix_rank(np.column_stack([matrix, null])) > len(keep) or not len(keep):
        raise DesignError("The restrictions of this hypothesis are empty or contradict each other.")
    return matrix[keep], null[keep]
