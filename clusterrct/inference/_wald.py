"""The one Wald test, and the one step of the delta method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterrct._typing import Array, Smooth
from clusterrct.numerics._linalg import inverse_root

_STEP = 1e-100


def delta(function: Smooth, at: Array) -> tuple[Array, Array]:
    """Return f(x) and its gradient, which is Im f(x + ih)/h to the last digit for a tiny h."""
    step = _STEP * np.where(at == 0, 1, abs(at))
    with np.errstate(divide="ignore", invalid="ignore"):
        return function(at), function(at + 1j * np.diag(step)).imag.T / step


class Wald(NamedTuple):
    """χ² = d'V⁻¹d on ``size`` restrictions, and F = factor · χ²/size on ``size`` and ``df``."""

    chi2: float
    size: int
    factor: float = 1.0
    df: float = np.inf

    @classmethod
    def of(cls, value: Array, covariance: Array) -> Wald:
        """Test that all values are zero; NaN if their covariance is unknown or singular."""
        if not (len(value) and np.isfinite(covariance).all()):
            return cls(np.nan, len(value))
        root, kept = inverse_root(covariance, np.maximum(np.diag(covariance), 0))
        return cls(float(((root @ value) ** 2).sum()) if kept.all() else np.nan, len(value))

    def hotelling(self, df: float, width: int | None = None) -> Wald:
        """Refer to T², for ``width`` variables whose covariance has ``df`` degrees of freedom."""
        spare = float(df - (self.size if width is None else width) + 1)
        return self if np.isinf(df) else self._replace(factor=spare / (df or np.nan), df=spare)

    @property
    def statistic(self) -> float:
        return float(self.factor * self.chi2 / self.size) if self.df > 0 and self.size else np.nan

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.size, self.chi2))
        return float(special.fdtrc(self.size, self.df, self.statistic))
