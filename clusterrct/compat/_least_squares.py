"""The members of statsmodels' RegressionResults that belong to least squares alone."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.regression._prediction import PredictionResults
from statsmodels.regression.linear_model import RegressionResults

from clusterrct._typing import Array
from clusterrct.compat._coefficients import Stored, prediction_contrasts
from clusterrct.compat._regression import Unavailable
from clusterrct.compat._results import CoefficientResults, _figure
from clusterrct.errors import DesignError
from clusterrct.inference._quantities import Quantities

_FULL_TEST = 500  # the most coefficients in the overall F test, which table makers ask for unbidden


def _inherited(name: str, doc: str) -> Any:
    return property(lambda self: getattr(super(LeastSquaresResults, self), name), doc=doc)


def _refused(name: str) -> Callable[..., Any]:
    def method(self: LeastSquaresResults, *args: object, **kwargs: object) -> Any:
        raise DesignError(
            f"{name} assumes independent rows, and ignores how the trial was randomized. Use "
            "f_test() or wald_test() on the larger model."
        )

    method.__doc__ = "Not available: it ignores the design. Use `f_test`."
    return method


def _white(name: str, member: Callable[[Any], Any]) -> Any:
    def get(self: LeastSquaresResults) -> Any:
        if self._estimate.fit.sums.within is not None:
            raise Unavailable(
                f"{name} ignores the clusters. Use bse and cov_params(); or, to see it all the "
                f'same, get_robustcov_results("{name}").'
            )
        return member(self.get_robustcov_results(name))

    return property(get, doc=f"From the {name} covariance, if the fitted rows are independent.")


class LeastSquaresResults(CoefficientResults, RegressionResults):
    """Residuals, measures of fit and predictions with errors."""

    @cached_property
    def _overall_test(self) -> tuple[float, float]:
        names = self.model.exog_names
        if len(names) > _FULL_TEST:
            return np.nan, np.nan
        matrix = np.eye(len(names))
        if constant := self.model._constant_columns():  # test all but the common level
            matrix[constant[1:], constant[0]] = -1
            matrix = np.delete(matrix, constant[0], axis=0)
        try:
            test = self._inference.combine(matrix).test(0, self.use_t)
        except DesignError:
            return np.nan, np.nan
        return test.statistic, test.pvalue

    @property
    def fvalue(self) -> float:
        """The F statistic that all but the constant are zero; NaN if that cannot be tested."""
        return self._overall_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._overall_test[1]

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: ArrayLike | None = None,
        row_labels: Sequence[Hashable] | None = None,
    ) -> PredictionResults:
        """Predict with standard errors and intervals that use the fit's covariance type."""
        est, regression = self._estimate, self._regression
        found: Quantities | Stored
        if exog is not None and not transform:
            found, index = self._inference.combine(self._matrix(exog)), None
        else:
            if exog is None:
                rows, index = regression.rows, regression.index
                weights = regression.weights if weights is None else weights
            else:
                rows, complete, index = self._new_rows(exog)
                index = index[complete]
                if not len(index):
                    raise DesignError("There is no row to predict for without a missing value.")
            found = Quantities(
                est, prediction_contrasts(regression.least_squares, regression.columns, rows)
            )
        return PredictionResults(
            found.value,
            found.std_err**2,
            self.scale / (1.0 if weights is None else np.asarray(weights)),
            found.df,
            "t" if self.use_t else "norm",
            index if row_labels is None else row_labels,
        )

    @property
    def resid(self) -> pd.Series:
        """The residuals of the fitted rows, which are clusters if the estimator aggregates."""
        return pd.Series(self._regression.resid, self._regression.index)

    @property
    def wresid(self) -> pd.Series:
        """The residuals times the square root of the weights."""
        return self.resid * np.sqrt(self._regression.weights)

    @property
    def resid_pearson(self) -> pd.Series:
        """`wresid` over the root of `scale`."""
        return self.wresid / np.sqrt(self.scale)

    @property
    def scale(self) -> float:
        """The residual variance of the fitted rows, as in statsmodels."""
        return self.ssr / self.df_resid if self.df_resid else np.nan

    @property
    def mse_resid(self) -> float:
        """The same as `scale`."""
        return self.scale

    @property
    def rsquared(self) -> float:
        """The share of the outcome's weighted variance that the formula explains."""
        return 1 - self.ssr / self.centered_tss if self.centered_tss else np.nan

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients."""
        return 1 - self.scale / self.mse_total if self.centered_tss else np.nan

    @property
    def eigenvals(self) -> Array:
        """The eigenvalues of X'WX, largest first. This builds the design matrix."""
        matrix = self.model.wexog
        return np.linalg.eigvalsh(matrix.T @ matrix)[::-1]

    ssr = _figure("ssr", "The weighted sum of squared residuals.")
    centered_tss = _figure("centered_tss", "The weighted sum of squares about the mean.")
    uncentered_tss = _figure("uncentered_tss", "The weighted sum of squares.")

    ess = _inherited("ess", "The explained sum of squares: `centered_tss` less `ssr`.")
    mse_model = _inherited("mse_model", "`ess` over `df_model`.")
    mse_total = _inherited("mse_total", "`centered_tss` over the fitted rows less one.")
    aic = _inherited("aic", "Akaike's criterion from `llf`, which ignores the clusters.")
    bic = _inherited("bic", "The Bayesian criterion from `llf`, which ignores the clusters.")
    condition_number = _inherited("condition_number", "The root of the extreme `eigenvals`' ratio.")

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """Return "aic", "bic" or "hqic" from `llf`, with ``dk_params`` more parameters counted."""
        return super().info_criteria(crit, dk_params)

    compare_f_test = _refused("compare_f_test")
    compare_lm_test = _refused("compare_lm_test")
    compare_lr_test = _refused("compare_lr_test")

    HC0_se, HC1_se, HC2_se, HC3_se = (_white(f"HC{i}", lambda res: res.bse) for i in range(4))
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = (
        _white(f"HC{i}", lambda res: res.cov_params()) for i in range(4)
    )
