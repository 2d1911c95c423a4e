"""The results of least squares."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib import summary2

from clusterrct._trial_results import TrialResults
from clusterrct._typing import Alternative, Seed
from clusterrct.compat._least_squares import LeastSquaresResults
from clusterrct.errors import DesignError, _check_choice, _warn
from clusterrct.inference import _calibration
from clusterrct.inference._bootstrap import BootstrapWeights, WildBootstrap
from clusterrct.inference._randomization import RandomizationTest
from clusterrct.inference._table import effects_table
from clusterrct.inference._target import Coefficient
from clusterrct.output._resampled import ResamplingResults
from clusterrct.output._summary import TrialSummary

__all__ = ["ClusterResults"]


class ClusterResults(TrialResults, LeastSquaresResults):
    """The results of `wls`: statsmodels' regression results, with inference for the design.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test``,
    ``f_test``, ``wald_test``, ``wald_test_terms``, ``predict``, ``get_prediction``, ``resid``,
    ``fittedvalues``, ``nobs`` and ``rsquared`` work as in statsmodels. An inherited member that
    would ignore the design raises `DesignError`.

    An *effects table* is a DataFrame with the columns ``estimate``, ``std_err``, ``statistic``,
    ``df`` (infinite for a normal reference), ``pvalue``, ``conf_low`` and ``conf_high``. Its
    ``notes`` hold the warnings on its numbers, which print under it.

    Attributes
    ----------
    model : ClusterWLS
    cov_type : str
    cov_kwds : dict

    Examples
    --------
    >>> import clusterrct as crt
    >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> bool(res.params["T"] == res.ate.loc[1, "estimate"])
    True
    """

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> TrialSummary:
        """Summarize the design, the average effect and the covariates, with notes.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome and for each coefficient, and another title.
        alpha : float
            One less the level of the intervals.
        slim : bool
            Leave out all but the average effects.

        Returns
        -------
        Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> print(res.summary().as_text().splitlines()[3])
        Randomized   40 clusters (school) within 4 blocks (block); ... rows
        """
        words = dict(self._summary)
        if yname is not None:
            words["title"] = words["title"].removesuffix(self.model.endog_names) + yname
        words["title"] = title or words["title"]
        effects = self._effects().table(alpha).set_axis(words["effect_names"])
        others = effects_table(words["covariates"], pd.Index(words["covariate_names"]), alpha)
        if xname is not None:
            if len(xname) != len(self.model.exog_names):
                raise DesignError(
                    f"xname needs one name for each of {len(self.params)} coefficients."
                )
            names = dict(zip(self.model.exog_names, xname, strict=True))
            effects, others = effects.rename(names), others.rename(names)
        if slim:
            others, words["folded"] = others.iloc[:0], []
        return TrialSummary(words, {"Average effect": effects, "Other terms": others}, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """Summarize in statsmodels' second style, with every coefficient; see `summary`."""
        words, result = self._summary, summary2.Summary()
        facts = {"Outcome": yname or self.model.endog_names, **dict(words["facts"])}
        result.add_dict({f"{label}:": text for label, text in facts.items()}, ncols=1)
        table = summary2.summary_params(self, xname=xname, alpha=alpha, use_t=self.use_t)
        result.add_df(table, float_format=float_format)
        result.add_title(title or words["title"])
        for note in words["notes"]:
            result.add_text(note)
        return result

    def randomization_test(
        self,
        reps: int = 9999,
        seed: Seed = None,
        null: float = 0,
        alternative: Alternative = "two-sided",
        arm: Hashable = None,
        *,
        assignments: ArrayLike | None = None,
        term: str | None = None,
    ) -> ResamplingResults:
        """Test the effect by reassigning whole clusters within their blocks.

        Each assignment is refitted, and its effect divided by its standard error of the fit's
        covariance type. The test is exact for a constant effect, and valid in large trials for
        the average effect. Where conditions change over time, whole sequences are reassigned.

        Parameters
        ----------
        reps : int
            The number of random assignments. If the design has no more, all are enumerated.
        seed : int or Generator, optional
        null : float
            The effect under the null hypothesis.
        alternative : {"two-sided", "greater", "less"}
        arm : label, optional
            The arm to compare with the control; needed when there are several.
        assignments : DataFrame or array, optional
            For a constrained randomization, the assignments that could have been drawn: one a
            row, holding arm labels, with a column for each cluster. A DataFrame's columns (or
            its index, if transposed) are the clusters' ids; an array's are in sorted order of
            the ids. If the actual assignment is among them, the test is exact. Sequences are
            numbered from 1, the earliest to be treated.
        term : str, optional
            In place of ``arm``, the name of a coefficient that compares arms, such as "T:post".

        Returns
        -------
        ResamplingResults
            With ``pvalue``, ``statistic``, ``exact``, ``distribution``, ``conf_int()`` and
            ``plot()``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*pair", crt.datasets.paired_trial(10, seed=1), cluster="school")
        >>> test = res.randomization_test()
        >>> test.exact, len(test.distribution)
        (True, 1024)
        """
        if assignments is None:
            _warn(*self._estimate.assignment_warnings)
        arguments = reps, seed, null, alternative, arm, assignments, self._coefficient(term)
        return ResamplingResults(RandomizationTest(self._estimate.one_by_one(), *arguments))

    def wild_bootstrap(
        self,
        reps: int = 9999,
        seed: Seed = None,
        null: float = 0,
        alternative: Alternative = "two-sided",
        arm: Hashable = None,
        *,
        weights: BootstrapWeights = "rademacher",
        term: str | None = None,
    ) -> ResamplingResults:
        """Test the effect by the restricted wild cluster bootstrap-t.

        The statistic is studentized by CR1, whatever the fit's covariance type.

        Parameters
        ----------
        reps, seed, null, alternative, arm, term
            As in `randomization_test`.
        weights : {"rademacher", "webb"}
            Two or six values for each cluster; Webb's suit fewer than about 12 clusters.

        Returns
        -------
        ResamplingResults

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T + block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> len(res.wild_bootstrap(reps=999, seed=1).distribution)
        999
        """
        arguments = reps, seed, null, alternative, arm, weights, self._coefficient(term)
        return ResamplingResults(WildBootstrap(self._estimate.one_by_one(), *arguments))

    def _coefficient(self, term: str | None) -> Coefficient | None:
        """Find a coefficient by name; its design column is built only if a test needs it."""
        if term is None:
            return None
        fitted, names = self._regression, self.model.exog_names
        _check_choice("coefficient", term, names)
        chosen = np.array(names) == term
        contrast = fitted.contrasts[np.flatnonzero(chosen)]
        return Coefficient(term, contrast, lambda: fitted.resampled_column(chosen * 1.0))

    def calibrate(
        self, reps: int = 2000, seed: Seed = None, *, arm: Hashable = None
    ) -> pd.DataFrame:
        """Check each covariance type on this very trial.

        The estimated effect is taken out of the outcomes and the trial is randomized again,
        so every rejection is a false one. The check assumes a constant effect.

        Parameters
        ----------
        reps : int
            The number of random assignments. If the design has no more, all are enumerated.
        seed : int or Generator, optional
        arm : label, optional
            Look at one arm; by default the figures are averaged over the arms.

        Returns
        -------
        DataFrame
            By covariance type: ``rejection_rate`` of the 5% test, its Monte Carlo error
            ``mc_error``, ``se_ratio``, the mean standard error over the true one, and ``bias``,
            the mean estimate less the truth. It prints with a verdict in words.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.calibrate(reps=200, seed=1))
        ['rejection_rate', 'mc_error', 'se_ratio', 'bias']
        """
        _warn(*self._estimate.assignment_warnings)
        return _calibration.calibrate(self._estimate.one_by_one(), reps, seed, arm)
