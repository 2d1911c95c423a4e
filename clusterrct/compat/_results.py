"""The members of statsmodels' RegressionResults, answered so that they respect the design."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.regression._prediction import PredictionResults
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from clusterrct._typing import Array
from clusterrct.compat import _tests
from clusterrct.compat._coefficients import Live, Stored, prediction_contrasts
from clusterrct.compat._columns import CROSSED, MAIN, Rows
from clusterrct.compat._model import ModelBase
from clusterrct.compat._regression import Regression, Unavailable
from clusterrct.data._frames import as_frame
from clusterrct.errors import DesignError, _check_choice, _unknown, _warn
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._parse import caller_namespace
from clusterrct.inference._tests import effects_table
from clusterrct.notes import Note
from clusterrct.numerics._distributions import ratio
from clusterrct.pipeline import Estimate

_FULL_TEST = 500  # the most coefficients in the overall F test, which table makers ask for unbidden


def _figure(name: str, doc: str) -> Any:
    return property(lambda self: self.model._figure(name), doc=doc)


def _inherited(name: str, doc: str) -> Any:
    return property(lambda self: getattr(super(StatsmodelsResults, self), name), doc=doc)


def _refused(name: str) -> Callable[..., Any]:
    def method(self: StatsmodelsResults, *args: object, **kwargs: object) -> Any:
        raise DesignError(
            f"{name} assumes independent rows, and ignores how the trial was randomized. Use "
            "f_test() or wald_test() on the larger model."
        )

    method.__doc__ = "Not available: it ignores the design. Use `f_test`."
    return method


def _white(name: str, member: Callable[[Any], Any]) -> Any:
    def get(self: StatsmodelsResults) -> Any:
        if self._estimate.fit.sums.within is not None:
            raise Unavailable(
                f"{name} ignores the clusters. Use bse and cov_params(); or, to see it all the "
                f'same, get_robustcov_results("{name}").'
            )
        return member(self.get_robustcov_results(name))

    return property(get, doc=f"From the {name} covariance, if the fitted rows are independent.")


class StatsmodelsResults(RegressionResults, ResultsWrapper):
    """Everything that ClusterResults inherits. Its parent's ``__init__`` needs dense arrays.

    Being a ResultsWrapper tells table makers that the members are pandas objects; nothing is
    wrapped, so the wrapper's forwarding is switched off.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _results = property(lambda self: self)

    k_constant = 1
    model: ModelBase
    cov_type: str
    cov_kwds: dict[str, Any]
    _options: dict[str, Any]  # the same with the defaults filled in
    _description: dict[str, Any]
    _live: Estimate | None
    _inference: Live | Stored
    _use_t: bool

    @property
    def _estimate(self) -> Estimate:
        if self._live is None:
            raise Unavailable(self.model._why_no_data)
        return self._live

    @property
    def _regression(self) -> Regression:
        return self.model._regression

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model._names.copy(), copy=True)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        found = self._inference
        return effects_table(
            (found.params, found.std_err, found.df), self.model._names.copy(), alpha
        )

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t; change it with ``get_robustcov_results(use_t=...)``."""
        return self._use_t

    @property
    def params(self) -> pd.Series:
        """The coefficients. The treatment's is the average treatment effect."""
        return self._series(self._inference.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN where the design cannot estimate one."""
        return self._series(self._inference.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._series(ratio(self._inference.params, self._inference.std_err))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, each with the degrees of freedom that `tidy` shows."""
        return self._table()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
        """Return confidence intervals, in the columns 0 and 1 as statsmodels does."""
        table = self._table(alpha)[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)
        return table if cols is None else table.iloc[self._positions(cols)]

    def _positions(self, columns: ArrayLike) -> list[int]:
        names, positions = self.model._names, []
        for column in np.atleast_1d(np.array(columns, dtype=object)):
            if column not in (names if isinstance(column, str) else range(-len(names), len(names))):
                raise _unknown("coefficient", column, names)
            positions.append(
                names.get_loc(column) if isinstance(column, str) else range(len(names))[column]
            )
        return positions

    def _matrix(self, values: ArrayLike) -> Array:
        matrix, width = np.atleast_2d(np.asarray(values, dtype=float)), len(self.model._names)
        if matrix.ndim != 2 or matrix.shape[1] != width:
            raise DesignError(
                f"The matrix has the shape {matrix.shape}, but needs a column for each of the "
                f"{width:,} coefficients."
            )
        return matrix

    def _pick(self, positions: Sequence[int]) -> Live | Stored:
        return self._inference.combine(_tests.selector(positions, len(self.model._names)))

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: None = None,
        cov_p: None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance of all coefficients, some ``column`` or ``r_matrix @ params``."""
        _no_substitute(scale=scale, cov_p=cov_p)
        if r_matrix is not None:
            left = self._matrix(r_matrix)
            right = left if other is None else self._matrix(other)
            both = self._inference.combine(np.vstack([left, right])).covariance()
            return both[: len(left), len(left) :]
        if column is None:
            names, matrix = self.model._names, self._inference.covariance()
        else:
            positions = self._positions(column)
            names, matrix = self.model._names[positions], self._pick(positions).covariance()
            if np.ndim(column) == 0:
                return matrix[0, 0]
        return pd.DataFrame(matrix, names.copy(), names.copy(), copy=self._live is None)

    def _hypothesis(self, hypothesis: _tests.Hypothesis) -> tuple[Array, Array]:
        matrix, null = _tests.read_hypothesis(hypothesis, self.model.exog_names)
        if self.model._own_factors() is not None and self.model._columns.layout.center:
            roles = self.model._columns.roles
            if (
                matrix[:, roles == MAIN].any(axis=1) & matrix[:, roles == CROSSED].any(axis=1)
            ).any():
                _warn(
                    Note(
                        "centred_sum",
                        "The treatment's coefficient is the average effect, so adding an "
                        "interaction to it gives no group's effect.",
                        "Use effect_at(), or fit with center=False for statsmodels' coefficients.",
                    )
                )
        return matrix, null

    def t_test(
        self, r_matrix: _tests.Hypothesis, cov_p: None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis, such as ``"T = 0.1"``, with its own degrees of freedom."""
        _no_substitute(cov_p=cov_p)
        if use_t and not self.use_t:
            return self.get_robustcov_results(use_t=True).t_test(r_matrix)
        matrix, null = self._hypothesis(r_matrix)
        return _tests.t_test(self._inference.combine(matrix), null, use_t is None or use_t)

    def wald_test(
        self,
        r_matrix: _tests.Hypothesis,
        cov_p: None = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test a joint hypothesis by F (HTZ under CR2 and CR3); chi-squared if not `use_t`."""
        _no_substitute(cov_p=cov_p, invcov=invcov, df_constraints=df_constraints)
        matrix, null = _tests.independent_rows(*self._hypothesis(r_matrix))
        use_f = self.use_t if use_f is None else use_f
        result = _tests.wald_test(self._inference.combine(matrix), null, use_f)
        if np.isnan(result.statistic):
            text = "The design has too few clusters or blocks to test these restrictions jointly."
            _warn(Note("no_joint_test", text))
        return result

    def f_test(
        self, r_matrix: _tests.Hypothesis, cov_p: None = None, invcov: None = None
    ) -> ContrastResults:
        """Test a joint hypothesis by F. Without `use_t` this is chi-squared over its df."""
        result = self.wald_test(r_matrix, cov_p, invcov)
        return result if self.use_t else _as_f(result)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, _tests.Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test the coefficients of each term of the formula jointly."""
        terms = self.model._terms
        groups = {term: names for term, names in terms.items() if len(names) > skip_single}
        for part in combine_terms or []:
            _check_choice("term", part, {p: 0 for term in terms for p in term.split(":")})
            groups[f"{part} (combined)" if part in groups else part] = [
                name for term, names in terms.items() if part in term.split(":") for name in names
            ]
        tests = {
            term: _tests.wald_test(self._pick(self._positions(names)), 0, self.use_t)
            for term, names in groups.items()
        }
        tests |= {name: self.wald_test(constraint) for name, constraint in extra_constraints or []}
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        rows = [
            [
                float(t.statistic),
                float(t.pvalue),
                *((t.df_num, t.df_denom) if self.use_t else [t.df_denom]),
            ]
            for t in tests.values()
        ]
        table = pd.DataFrame(rows, list(tests), columns[: 3 + self.use_t])
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two arms of the treatment, adjusting the p-values by ``method``."""
        from statsmodels.stats.multitest import multipletests

        est = self._estimate
        layout, labels = self._regression.layout, est.sums.design.arms.labels
        if term_name not in (layout.treatment, est.sums.roles.treatment, *layout.dummies):
            raise DesignError(
                "t_test_pairwise() compares the treatment's arms. For other terms use t_test()."
            )
        order = list(range(len(labels)))
        if factor_labels is not None:  # these follow the levels' own order, as in statsmodels
            if len(factor_labels) != len(labels):
                raise DesignError(f"factor_labels needs one label for each of {len(labels)} arms.")
            labels, order = list(factor_labels), layout.arm_order
        coding, found = np.eye(len(labels))[:, 1:], Live(est, est.fit.effects)
        if isinstance(est.fit, LeastSquaresFit) and self.model._columns.main_effects().any():
            coding, found = (
                self.model._columns.main_effects(),
                Live(est, self._regression.contrasts),
            )
        coding, pairs = coding[order], list(itertools.combinations(range(len(labels)), 2))
        matrix = np.array([coding[later] - coding[first] for first, later in pairs])
        test = _tests.t_test(found.combine(matrix), 0 * matrix[:, 0], True)
        frame = test.summary_frame([f"{labels[b]}-{labels[a]}" for a, b in pairs], alpha)
        for name in [method] if isinstance(method, str) else method:
            try:
                reject, adjusted = multipletests(np.atleast_1d(test.pvalue), alpha, name)[:2]
            except ValueError:
                raise _unknown("method", name, ["hs", "holm", "bonferroni", "fdr_bh"]) from None
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=matrix,
            term=term_name,
            contrast_labels=list(frame.index),
            term_encoding_matrix=coding,
        )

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
            test = _tests.wald_test(self._inference.combine(matrix), 0, self.use_t)
        except DesignError:
            return np.nan, np.nan
        test = test if self.use_t else _as_f(test)
        return float(test.fvalue), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The F statistic that all but the constant are zero; NaN if that cannot be tested."""
        return self._overall_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._overall_test[1]

    def _new_rows(self, exog: Any) -> tuple[Rows, Array, pd.Index]:
        if self.model._on_totals:
            raise DesignError(
                'A regression on totals cannot predict new rows. Use estimator="wls".'
            )
        if isinstance(exog, pd.Series):
            exog = exog.to_frame().T
        elif isinstance(exog, dict) and not any(map(np.ndim, exog.values())):
            exog = {name: [value] for name, value in exog.items()}
        frame = as_frame(exog)
        return *self.model._columns.read(frame, caller_namespace()), frame.index

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the outcome for new data, or for a design matrix if not ``transform``."""
        if exog is None:
            return self.fittedvalues
        if not transform:
            return self._matrix(exog) @ self._inference.params
        rows, complete, index = self._new_rows(exog)
        predicted = np.full(len(index), np.nan)
        predicted[complete] = self.model._columns.predict(rows, self._inference.params)
        return pd.Series(predicted, index)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: ArrayLike | None = None,
        row_labels: Sequence[Hashable] | None = None,
    ) -> PredictionResults:
        """Predict with standard errors and intervals that use the fit's covariance type."""
        est, regression = self._estimate, self._regression
        found: Live | Stored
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
            found = Live(
                est, prediction_contrasts(regression.least_squares, regression.columns, rows)
            )
        return PredictionResults(
            found.params,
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
    def fittedvalues(self) -> pd.Series:
        """The outcome less `resid`."""
        return self._regression.endog - self.resid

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

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """Not available: times `scale`, it would give standard errors that ignore the design."""
        raise Unavailable("normalized_cov_params ignores the design. Use cov_params().")

    def initialize(self, *args: object, **kwargs: object) -> None:
        """Not available: results come from `wls`."""
        raise DesignError("These results cannot be initialized anew. Call clusterrct.wls().")

    nobs = _figure("nobs", "The number of fitted rows.")
    df_model = _figure("df_model", "The number of coefficients, less the constant.")
    df_resid = _figure("df_resid", "Rows less coefficients. Tests use the df in `tidy`, not this.")
    ssr = _figure("ssr", "The weighted sum of squared residuals.")
    centered_tss = _figure("centered_tss", "The weighted sum of squares about the mean.")
    uncentered_tss = _figure("uncentered_tss", "The weighted sum of squares.")
    llf = _figure("llf", "The normal log-likelihood of independent rows: a measure of fit only.")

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


def _as_f(test: ContrastResults) -> ContrastResults:
    size = test.df_denom
    result = ContrastResults(F=test.statistic / size, df_denom=np.inf, df_num=size)
    result.pvalue = test.pvalue
    return result


def _no_substitute(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise DesignError(
                f"{name}= would replace the design's covariance or degrees of freedom. Choose "
                "another with get_robustcov_results(), or add one with register_cov_type()."
            )
