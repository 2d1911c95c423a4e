"""What statsmodels and table makers read from ``results.model``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.compat._columns import Columns
from clusterrct.compat._regression import Regression, Unavailable
from clusterrct.errors import DesignError
from clusterrct.estimators._families import FAMILIES
from clusterrct.formula._parse import Factor


class ModelData:
    """Stands in for statsmodels' ``model.data``."""

    def __init__(self, model: ModelBase) -> None:
        self._model = model

    @property
    def frame(self) -> pd.DataFrame | None:
        fitted = self._model._fitted
        return None if fitted is None else fitted.sample.frame.copy()

    @property
    def param_names(self) -> list[str]:
        return self._model.exog_names

    xnames = cov_names = param_names

    @property
    def ynames(self) -> str:
        return self._model.endog_names

    @property
    def design_info(self) -> Any:
        raise Unavailable("anova_lm and its like ignore the design. Use wald_test_terms().")

    model_spec = design_info

    @property
    def row_labels(self) -> pd.Index:
        return self._model._regression.index

    @property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(self._model.exog, self.row_labels, self._model._names)


class ModelBase:
    """The model's attributes, from a live regression or from what was stored of it."""

    k_constant = 1  # every accepted formula spans a constant
    _why_no_data = "This needs the data, which were removed from this result. Fit it again."
    _choices: Mapping[str, str] = {}  # glm's family and estimand

    def _mean(self, linear: Array) -> Array:
        """Turn the linear predictor into the outcome's mean."""
        return FAMILIES[self._choices["family"]].mean(linear) if self._choices else linear

    def _start(self, formula: str, fitted: Regression | None, stored: dict[str, Any]) -> None:
        self.formula, self._fitted, self._stored = formula, fitted, stored

    @property
    def _regression(self) -> Regression:
        if self._fitted is None:
            raise Unavailable(self._why_no_data)
        return self._fitted

    @property
    def _terms(self) -> dict[str, list[str]]:
        return self._stored["terms"] if self._fitted is None else self._fitted.terms

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([name for names in self._terms.values() for name in names])

    @property
    def _columns(self) -> Columns:
        return self._stored.get("columns") or self._regression.columns

    @property
    def _needs_sizes(self) -> bool:
        """Whether a prediction depends on the cluster's weight."""
        if self._fitted is None:
            return self._stored["on_totals"]
        return self._fitted.estimator.on_totals or self._fitted.fit.n_size_slopes > 0

    def _own_factors(self) -> dict[str, Factor] | None:
        try:
            return self._columns.factors
        except DesignError:
            return None

    def _constant_columns(self) -> list[int]:
        """Give the positions of the columns that add up to the constant."""
        if self._own_factors() is None:
            return []
        first = self._columns.pieces[0]  # patsy puts them first
        return list(range(self._columns.width(*first)))

    def _figure(self, name: str) -> float:
        figures = self._stored["figures"] if self._fitted is None else self._fitted.figures
        if name not in figures:
            raise Unavailable(
                f"This estimator is not a single regression by least squares, so it has no {name}. "
                'For measures of fit use wls() with estimator="wls".'
            )
        return figures[name]

    @property
    def data(self) -> ModelData:
        """A copy of the data as ``frame``, and the names, as in statsmodels."""
        return ModelData(self)

    @property
    def endog_names(self) -> str:
        """The outcome, as written in the formula."""
        return self._stored["outcome"] if self._fitted is None else self._fitted.sums.roles.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._names.tolist()

    nobs = property(lambda self: self._figure("nobs"), doc="The number of fitted rows.")
    df_model = property(
        lambda self: self._figure("df_model"), doc="Coefficients, less the constant."
    )
    df_resid = property(lambda self: self._figure("df_resid"), doc="Fitted rows less coefficients.")

    @property
    def endog(self) -> Array:
        """The outcome of the fitted rows."""
        return self._regression.endog

    @property
    def weights(self) -> Array:
        """The weights of the fitted rows, which define the estimand."""
        return self._regression.weights

    @property
    def exog(self) -> Array:
        """The design matrix, with centred interactions. It is built anew on each use."""
        return self._columns.matrix(self._regression.rows)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Multiply a design matrix, by default `exog`, with the coefficients."""
        return self._mean(np.dot(self.exog if exog is None else exog, params))

    @property
    def wendog(self) -> Array:
        """`endog` times the square root of the weights."""
        return self.endog * np.sqrt(self.weights)

    @property
    def wexog(self) -> Array:
        """`exog` times the square root of the weights."""
        matrix = self.exog
        matrix *= np.sqrt(self.weights)[:, None]
        return matrix
