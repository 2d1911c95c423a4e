"""t and Wald tests, returned as statsmodels' own result objects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import patsy
from numpy.typing import ArrayLike
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults

from clusterrct._typing import Array
from clusterrct.compat._coefficients import Stored
from clusterrct.errors import DesignError
from clusterrct.inference._narrow import joint_notes, narrow_notes
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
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


def t_test(combined: Quantities | Stored, null: Array, use_t: bool) -> ContrastResults:
    effect, std_err, df = combined.value, combined.std_err, combined.df
    statistic = ratio(effect - null, std_err)
    if not use_t or np.isinf(df).all():
        return ContrastResults(
            effect=effect, statistic=statistic, sd=std_err, df_denom=np.inf, distribution="norm"
        )
    return ContrastResults(
        effect=effect, t=statistic, sd=std_err, df_denom=df[0] if np.ptp(df) == 0 else df
    )


def narrow(found: Quantities | Stored, labels: Sequence[str], what: str) -> list[Note]:
    """Judge each contrast, but for average effects, which the fit has judged."""
    if isinstance(found, Stored):
        return []
    rows = np.flatnonzero(~found.contrasts.are_effects())
    return (
        narrow_notes(found[rows], [labels[row] for row in rows.tolist()], what) if len(rows) else []
    )


def too_often(found: Quantities | Stored, test: Wald, null: Array | float, what: str) -> list[Note]:
    """Judge a joint test likewise."""
    if isinstance(found, Stored) or (test.size == 1 and found.contrasts.are_effects()[0]):
        return []
    return joint_notes(found, test, null, what)


def joint_result(test: Wald, as_f: bool) -> ContrastResults:
    """Wrap a test as F, or as chi-squared; its statistic is NaN if the design cannot tell."""
    if not as_f:
        size, chi2 = test.size, test.chi2
        return ContrastResults(
            chi2=chi2, df_denom=size, statistic=chi2, distribution="chi2", dist_args=(size,)
        )
    result = ContrastResults(F=test.statistic, df_denom=test.df, df_num=test.size)
    result.pvalue = np.float64(test.pvalue)  # statsmodels has none for infinite df
    return result


def independent_rows(matrix: Array, null: Array) -> tuple[Array, Array]:
    """Leave out restrictions that the others imply."""
    from scipy.linalg import qr

    _, triangle, order = qr(matrix.T, mode="economic", pivoting=True)
    pivots = abs(np.diag(triangle))
    keep = np.sort(order[: np.sum(pivots > 1e-10 * pivots[0])])
    if np.linalg.matrix_rank(np.column_stack([matrix, null])) > len(keep) or not len(keep):
        raise DesignError("The restrictions of this hypothesis are empty or contradict each other.")
    return matrix[keep], null[keep]
