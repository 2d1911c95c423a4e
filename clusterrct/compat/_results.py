"""The members that all of statsmodels' results have, answered so that they respect the design."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from clusterrct._typing import Array
from clusterrct.compat import _tests
from clusterrct.compat._coefficients import Stored
from clusterrct.compat._columns import CROSSED, MAIN, Rows
from clusterrct.compat._model import ModelBase
from clusterrct.compat._regression import Regression, Unavailable
from clusterrct.data._frames import as_frame
from clusterrct.errors import DesignError, _check_choice, _unknown, _warn
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._parse import caller_namespace
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._table import EffectsTable, effects_table
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics._distributions import ratio
from clusterrct.pipeline import Estimate


def _figure(name: str, doc: str) -> Any:
    return property(lambda self: self.model._figure(name), doc=doc)


class CoefficientResults(LikelihoodModelResults, ResultsWrapper):
    """Coefficients and their tests. The parent's ``__init__``, which needs dense arrays, is unused.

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
    _stored: dict[str, Any]  # the figures that were saved, if any
    _fit_again: Callable[[], Estimate] | None  # from the data that were saved
    _built_in: bool  # whether the covariance type is
    _summary: dict[str, Any]  # its words and numbers
    _use_t: bool

    @cached_property
    def _estimate(self) -> Estimate:
        if self._fit_again is None:
            raise Unavailable(self.model._why_no_data)
        return self._fit_again()

    @cached_property
    def _inference(self) -> Quantities | Stored:
        if self._fit_again is None and (saved := self._stored.get("coefficients")):
            return Stored(
                *(saved[key] for key in ("params", "std_err", "df", "matrix", "joint_df"))
            )
        return Quantities(self._estimate, self._regression.contrasts)

    @property
    def _regression(self) -> Regression:
        return self.model._regression

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model._names.copy(), copy=True)

    @cached_property
    def _narrow_coefficients(self) -> list[Note]:
        if self._fit_again is None and self._stored:
            return self._stored.get("narrow_coefficients", [])
        return self._regression.narrow_coefficients(self._estimate)

    def _table(self, alpha: float = 0.05) -> EffectsTable:
        found = self._inference
        _warn(*self._narrow_coefficients)
        return effects_table((found.value, found.std_err, found.df), self.model._names, alpha)

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t; change it with ``get_robustcov_results(use_t=...)``."""
        return self._use_t

    @property
    def params(self) -> pd.Series:
        """The coefficients. In `wls` the treatment's is the average treatment effect."""
        return self._series(self._inference.value)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN where the design cannot estimate one."""
        return self._series(self._inference.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._series(ratio(self._inference.value, self._inference.std_err))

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

    def _pick(self, positions: Sequence[int]) -> Quantities | Stored:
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
        return pd.DataFrame(matrix, names.copy(), names.copy(), copy=bool(self._stored))

    def _hypothesis(self, hypothesis: _tests.Hypothesis) -> tuple[Array, Array]:
        matrix, null = _tests.read_hypothesis(hypothesis, self.model.exog_names)
        if self.model._own_factors() is not None and self.model._columns.layout.center:
            roles = self.model._columns.roles
            if (
                matrix[:, roles == MAIN].any(axis=1) & matrix[:, roles == CROSSED].any(axis=1)
            ).any():
                note = Note(
                    "centred_sum",
                    "The treatment's coefficient is the average effect, so adding an "
                    "interaction to it gives no group's effect.",
                    "Use effect_at(), or fit with center=False for statsmodels' coefficients.",
                )
                _warn(note)
        return matrix, null

    def t_test(
        self, r_matrix: _tests.Hypothesis, cov_p: None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis, such as ``"T = 0.1"``, with its own degrees of freedom."""
        _no_substitute(cov_p=cov_p)
        if use_t and not self.use_t:
            return self.get_robustcov_results(use_t=True).t_test(r_matrix)
        matrix, null = self._hypothesis(r_matrix)
        found = self._inference.combine(matrix)
        _warn(*_tests.narrow(found, [f"c{row}" for row in range(len(matrix))], "the contrast"))
        return _tests.t_test(found, null, use_t is None or use_t)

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
        use_f = self.use_t if use_f is None else use_f
        return _tests.joint_result(self._joint_test(r_matrix, use_f), use_f)

    def _joint_test(self, hypothesis: _tests.Hypothesis, small_sample: bool) -> Wald:
        matrix, null = _tests.independent_rows(*self._hypothesis(hypothesis))
        found = self._inference.combine(matrix)
        test = found.test(null, small_sample)
        _warn(*_tests.too_often(found, test, null, "This test"))
        if np.isnan(test.statistic):
            text = "The design has too few clusters or blocks to test these restrictions jointly."
            _warn(Note("no_joint_test", text))
        return test

    def f_test(
        self, r_matrix: _tests.Hypothesis, cov_p: None = None, invcov: None = None
    ) -> ContrastResults:
        """Test a joint hypothesis by F. Without `use_t` this is chi-squared over its df."""
        _no_substitute(cov_p=cov_p, invcov=invcov)
        return _tests.joint_result(self._joint_test(r_matrix, self.use_t), True)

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
        use_f = self.use_t
        picked = {term: self._pick(self._positions(names)) for term, names in groups.items()}
        tests = {term: found.test(0, use_f) for term, found in picked.items()}
        for term in filter(self._compares_arms, picked):
            _warn(*_tests.too_often(picked[term], tests[term], 0, f"The test of {term!r}"))
        tests |= {name: self._joint_test(extra, use_f) for name, extra in extra_constraints or []}
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        rows = [[t.statistic if use_f else t.chi2, t.pvalue, t.size, t.df] for t in tests.values()]
        table = pd.DataFrame(rows, list(tests), columns).iloc[:, : 3 + use_f]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _compares_arms(self, term: str) -> bool:
        names = self.model._terms.get(term)
        if not names or self.model._own_factors() is None:
            return False
        return bool(self.model._columns.roles[self._positions(names)].any())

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
        coding, found = np.eye(len(labels))[:, 1:], Quantities(est, est.fit.effects)
        if isinstance(est.fit, LeastSquaresFit) and self.model._columns.main_effects().any():
            coding = self.model._columns.main_effects()
            found = Quantities(est, self._regression.contrasts)
        coding, pairs = coding[order], list(itertools.combinations(range(len(labels)), 2))
        matrix = np.array([coding[later] - coding[first] for first, later in pairs])
        found, names = found.combine(matrix), [f"{labels[b]}-{labels[a]}" for a, b in pairs]
        _warn(*_tests.narrow(found, names, "the contrast"))
        test = _tests.t_test(found, 0 * matrix[:, 0], True)
        frame = test.summary_frame(names, alpha)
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

    def _new_rows(self, exog: Any) -> tuple[Rows, Array, pd.Index]:
        if self.model._needs_sizes:
            raise DesignError(
                "A regression on totals or on the clusters' sizes cannot predict new rows. Use "
                'estimator="wls".'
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
            return self.model._mean(self._matrix(exog) @ self._inference.value)
        rows, complete, index = self._new_rows(exog)
        predicted = np.full(len(index), np.nan)
        predicted[complete] = self.model._columns.predict(rows, self._inference.value)
        return pd.Series(self.model._mean(predicted), index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the fitted rows."""
        return pd.Series(self._regression.endog - self._regression.resid, self._regression.index)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """Not available: times `scale`, it would give standard errors that ignore the design."""
        raise Unavailable("normalized_cov_params ignores the design. Use cov_params().")

    def initialize(self, *args: object, **kwargs: object) -> None:
        """Not available: results come from `wls` and `glm`."""
        raise DesignError("These results cannot be initialized anew. Call clusterrct.wls().")

    nobs = _figure("nobs", "The number of fitted rows.")
    df_model = _figure("df_model", "The number of coefficients, less the constant.")
    df_resid = _figure("df_resid", "Rows less coefficients. Tests use the df in `tidy`, not this.")
    llf = _figure("llf", "The normal log-likelihood of independent rows: a measure of fit only.")


def _no_substitute(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise DesignError(
                f"{name}= would replace the design's covariance or degrees of freedom. Choose "
                "another with get_robustcov_results(), or add one with register_cov_type()."
            )
