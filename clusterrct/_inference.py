"""Effects tables and Wald tests."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clusterrct._linalg import inverse_root
from clusterrct._typing import Array
from clusterrct.errors import DesignError

COLUMNS = pd.Index(["estimate", "std_err", "statistic", "df", "pvalue", "conf_low", "conf_high"])


def check_alpha(alpha: Any) -> None:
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


def effects_table(effects: Any, index: pd.Index, alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate ``effects``: the estimates, standard errors and degrees of freedom."""
    estimate, std_err, df = effects
    statistic, margin = ratio(estimate, std_err), critical_value(df, alpha) * std_err
    columns = [estimate, std_err, statistic, df, two_sided(statistic, df)]
    values = np.column_stack([*columns, estimate - margin, estimate + margin])
    return pd.DataFrame(values, index=index, columns=COLUMNS.copy())


def wald_statistic(estimate: Array, covariance: Array) -> float:
    """Return the chi-squared statistic; NaN if the covariance is unknown or singular."""
    if not np.isfinite(covariance).all():
        return np.nan
    root, kept = inverse_root(covariance, np.maximum(np.diag(covariance), 0))
    return float(((root @ estimate) ** 2).sum()) if kept.all() else np.nan


def hotelling(
    chi2: float, size: int, df: float, width: int | None = None
) -> tuple[float, float, float]:
    """Refer a Wald statistic to T²: return F, its denominator df and the p-value.

    ``size`` restrictions on ``width`` variables have a covariance with ``df`` degrees of freedom.
    """
    denominator = df - (size if width is None else width) + 1
    if not (denominator > 0 and size):
        return np.nan, np.nan, np.nan
    statistic = chi2 * denominator / (df * size)
    return float(statistic), float(denominator), float(special.fdtrc(size, denominator, statistic))
