"""Effects tables and Wald tests."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clusterrct._typing import Array
from clusterrct.numerics._distributions import critical_value, ratio, two_sided
from clusterrct.numerics._linalg import inverse_root

COLUMNS = pd.Index(["estimate", "std_err", "statistic", "df", "pvalue", "conf_low", "conf_high"])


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
