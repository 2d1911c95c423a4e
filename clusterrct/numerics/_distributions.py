"""Statistics, p-values and critical values from Student's t and the normal."""

from __future__ import annotations

import numbers

import numpy as np
from scipy import special

from clusterrct._typing import Array
from clusterrct.errors import DesignError


def check_alpha(alpha: object) -> None:
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
        raise DesignError(f"alpha lies between 0 and 1 (0.05 for a 95% interval), not {alpha!r}.")


def two_sided(statistic: Array, df: Array) -> Array:
    """Return p-values from Student's t, which is the normal where ``df`` is infinite."""
    low = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(low), special.stdtr(df, low))


def critical_value(df: Array, alpha: float) -> Array:
    check_alpha(alpha)
    distinct, position = np.unique(df, return_inverse=True)
    level = 1 - alpha / 2
    values = np.where(np.isinf(distinct), special.ndtri(level), special.stdtrit(distinct, level))
    return values[position].reshape(np.shape(df))


def ratio(estimate: Array, std_err: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimate / std_err
