"""Fitted results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib import summary2
from statsmodels.stats.contrast import ContrastResults

from clusterrct._typing import Alternative, ColumnLike, Seed
from clusterrct.compat import _tests
from clusterrct.compat._coefficients import Live, Stored
from clusterrct.compat._model import ModelBase
from clusterrct.compat._results import StatsmodelsResults
from clusterrct.covariance._base import BuiltIn
from clusterrct.errors import DesignError, _check_choice, _warn
from clusterrct.estimands import (
    _attrition,
    _balance,
    _blocks,
    _comparison,
    _compliers,
    _descriptive,
    _lee,
    _ratios,
    _subgroups,
)
from clusterrct.estimands._effect_at import effect_at
from clusterrct.formula._parse import Factor
from clusterrct.inference import _calibration
from clusterrct.inference._bootstrap import BootstrapWeights, WildBootstrap
from clusterrct.inference._joint import stacked_effects, table_by
from clusterrct.inference._randomization import RandomizationTest
from clusterrct.inference._target import Coefficient
from clusterrct.inference._tests import effects_table
from clusterrct.notes import Note
from clusterrct.output._facts import describe
from clusterrct.output._resampled import ResamplingResults
from clusterrct.output._summary import TrialSummary
from clusterrct.pipeline import Estimate
from clusterrct.saving import _format, _snapshot

__all__ = ["ClusterResults"]


class ClusterResults(StatsmodelsResults):
    """The results of `wls`: statsmodels' regression results, with inference for the design.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test``,
    ``f_test``, ``wald_test``, ``wald_test_terms``, ``predict``, ``get_prediction``, ``resid``,
    ``fittedvalues``, ``nobs`` and ``rsquared`` work as in statsmodels. An inherited member that
    would ignore the design raises `DesignError`.

    An *effects table* is a DataFrame with the columns ``estimate``, ``std_err``, ``statistic``,
    ``df`` (infinite for a normal reference), ``pvalue``, ``conf_low`` and ``conf_high``.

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

    def __init__(self, model: ModelBase, est: Estimate) -> None:
        self.model, self._live, self._use_t = model, est, est.use_t
        self.cov_type, self.cov_kwds = est.cov_type, dict(est.spec.cov_kwds)
        self._cache: dict[str, Any] = {}  # statsmodels keeps its measures of fit here
        self._options = dict(est.cov.options if isinstance(est.cov, BuiltIn) else self.cov_kwds)

    @cached_property
    def _inference(self) -> Live | Stored:  # type: ignore[override]
        return Live(self._estimate, self._regression.contrasts)

    @cached_property
    def _description(self) -> dict[str, Any]:  # type: ignore[override]
        return describe(self.model.formula, self._regression, self._estimate, self.cov_kwds)

    def _warn_of_doubts(self) -> None:
        """Call before a step that relies on which arms and blocks the trial had."""
        for note in self._estimate.sample.doubts:
            _warn(note)

    def _ate(self, alpha: float) -> pd.DataFrame:
        if self._live is not None:
            return self._live.ate(alpha)
        arms = pd.Index(self.model._stored["arms"], name=self.model._stored["treatment"])
        return effects_table(self.model._stored["effects"], arms, alpha)

    @property
    def ate(self) -> pd.DataFrame:
        """The average treatment effects: an effects table, indexed by the arm's label.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.ate)
        ['estimate', 'std_err', 'statistic', 'df', 'pvalue', 'conf_low', 'conf_high']
        """
        return self._ate(0.05)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of the average effect; the smallest, with several arms."""
        return float(self.ate["df"].min())

    @property
    def notes(self) -> list[Note]:
        """The summary's notes, the warnings among them: strings with a ``code`` and a ``text``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T", crt.datasets.blocked_trial(seed=1))
        >>> [note.code for note in res.notes]
        ['no_clusters']
        """
        return list(self._description["notes"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of all coefficients.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.tidy().index)
        ['Intercept', 'T', 'x']
        """
        return self._table(alpha)

    def block_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of the blocks' own effects, under ``T*block``.

        It is indexed by block, and by arm too when there are several. A block with a single
        cluster in an arm has an estimate, and NaN for the rest.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.block_effects().index)
        [1, 2, 3, 4]
        """
        if blocks := self.model._stored.get("blocks"):
            return table_by(
                blocks["labels"], blocks["name"], self.ate.index, blocks["effects"], alpha
            )
        return _blocks.block_table(self._estimate, alpha)

    def effect_at(
        self, values: Mapping[str, object] | None = None, /, *, alpha: float = 0.05, **named: object
    ) -> pd.DataFrame:
        """Return the effect at given values of what the treatment is crossed with.

        Whatever else it is crossed with is averaged over all the rows.

        Parameters
        ----------
        values : dict, optional
            One value for each variable, for names that cannot be keywords.
        alpha : float
            One less the level of the intervals.
        **named
            The same as keywords, such as ``post=1``.

        Returns
        -------
        DataFrame
            An effects table, indexed as `ate` is.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*sex", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> girls, boys = (res.effect_at(sex=sex).estimate[1] for sex in ("girl", "boy"))
        >>> bool(abs(girls - boys - res.params["T:sex[T.girl]"]) < 1e-12)
        True
        """
        est, fitted = self._estimate, self._regression
        effects = effect_at(est, fitted.layout, fitted.factors, {**(values or {}), **named})
        return effects_table(effects, est.arms.copy(), alpha)

    def arm_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of each arm's adjusted mean, the control first.

        It is the average prediction for everyone under that arm, so the differences are `ate`.
        Where the design gives one arm's mean no variance, as pairs do, the rest of its row is NaN.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> control, treated = res.arm_means().estimate
        >>> bool(abs(treated - control - res.params["T"]) < 1e-12)
        True
        """
        if self._live is None and (kept := self.model._stored.get("ratios")):
            return _ratios.kept_table(kept, "means", alpha)
        return _ratios.arm_means(self._estimate, alpha)

    def ratio(self, scale: str = "risk", alpha: float = 0.05) -> pd.DataFrame:
        """Return the ratio of each arm's adjusted mean to the control's.

        Parameters
        ----------
        scale : {"risk", "odds"}
            The ratio of the means (risks, rates or any positive means), or of their odds.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            An effects table, indexed as `ate` is, with the scale in ``attrs["scale"]``. Its
            ``std_err`` and test are those of the ratio's logarithm, by the fit's covariance type.

        Raises
        ------
        DesignError
            If an arm has no events, or odds are asked of an outcome outside 0 to 1.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
        >>> res = crt.wls("passed ~ T*block", data, cluster="school")
        >>> control, treated = res.arm_means().estimate
        >>> bool(abs(res.ratio().estimate[1] - treated / control) < 1e-12)
        True
        """
        if self._live is None and (kept := self.model._stored.get("ratios")):
            return _ratios.kept_ratio(kept, scale, alpha)
        return _ratios.ratio(self._estimate, scale, alpha)

    def heterogeneity_test(self) -> ContrastResults:
        """Test that all blocks have the same effect, under ``T*block``.

        The design types use RCT-YES's chi-squared test; the others, `wald_test`.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> print(res.heterogeneity_test().df_denom)
        3
        """
        statistic, size, df, _, notes = _blocks.heterogeneity_test(self._estimate)
        for note in notes:
            _warn(note)
        return _tests.joint_result(statistic, size, df)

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
        words = dict(self._description)
        if yname is not None:
            words["title"] = words["title"].removesuffix(self.model.endog_names) + yname
        words["title"] = title or words["title"]
        effects = self._ate(alpha).set_axis(words["effect_names"])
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
        words, result = self._description, summary2.Summary()
        facts = {"Outcome": yname or self.model.endog_names, **dict(words["facts"])}
        result.add_dict({f"{label}:": text for label, text in facts.items()}, ncols=1)
        table = summary2.summary_params(self, xname=xname, alpha=alpha, use_t=self.use_t)
        result.add_df(table, float_format=float_format)
        result.add_title(title or words["title"])
        for note in words["notes"]:
            result.add_text(note)
        return result

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def get_robustcov_results(
        self, cov_type: str | None = None, use_t: bool | None = None, **cov_kwds: Any
    ) -> ClusterResults:
        """Return the same fit with another covariance type; this result does not change.

        Parameters
        ----------
        cov_type : str, optional
            By default the present type, with its options.
        use_t : bool, optional
            Use Student's t, or the normal distribution; by default as the type does.
        **cov_kwds
            The type's options, as keywords or in a dict ``cov_kwds=``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> res.get_robustcov_results("CR2").cov_type
        'CR2'
        """
        options = {**(cov_kwds.pop("cov_kwds", None) or {}), **cov_kwds}
        if cov_type is None:
            cov_type, options = self.cov_type, self.cov_kwds | options
        est = self._estimate.with_covariance(cov_type, options, use_t)
        for warning in est.cov_warnings:
            _warn(warning)
        return ClusterResults(self.model, est)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ClusterResults:
        """Return these results, so that ``crt.wls(...).fit()`` works as in statsmodels.

        With arguments it is `get_robustcov_results`.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> res.fit() is res
        True
        """
        if cov_type is None and cov_kwds is None and use_t is None:
            return self
        return self.get_robustcov_results(cov_type, use_t, cov_kwds=cov_kwds)

    def compare_cov_types(self) -> pd.DataFrame:
        """Return an effects table with a row for each covariance type that applies.

        The present type keeps its options; the others have their defaults. Types that would
        ignore the clusters are left out. With several arms the index has the arm too.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.compare_cov_types().index[:4])
        ['design', 'design_fp', 'design_robust', 'design_sp']
        """
        found = self._estimate.alternatives()
        return table_by(
            list(found), "cov_type", self._estimate.arms, stacked_effects(list(found.values()))
        )

    def compare_estimands(self) -> pd.DataFrame:
        """Compare the effect on the average person with that on the average cluster.

        They differ when the effect varies with cluster size. The variance of the difference
        allows for both coming from the same data.

        Returns
        -------
        DataFrame
            An effects table with the rows "individual", "cluster" and "difference".

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.compare_estimands().index)
        ['individual', 'cluster', 'difference']
        """
        return _comparison.compare_estimands(self._estimate)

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
        the average effect.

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
            the ids. If the actual assignment is among them, the test is exact.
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
            self._warn_of_doubts()
        arguments = reps, seed, null, alternative, arm, assignments, self._coefficient(term)
        return ResamplingResults(RandomizationTest(self._estimate, *arguments))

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
        return ResamplingResults(WildBootstrap(self._estimate, *arguments))

    def _coefficient(self, term: str | None) -> Coefficient | None:
        """Find a coefficient by name; its design column is built only if a test needs it."""
        if term is None:
            return None
        fitted, names = self._regression, self.model.exog_names
        _check_choice("coefficient", term, names)
        chosen = np.array(names) == term
        return Coefficient(
            term,
            fitted.contrasts[np.flatnonzero(chosen)],
            lambda: fitted.columns.predict(fitted.rows, chosen * 1.0),
        )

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
        self._warn_of_doubts()
        return _calibration.calibrate(self._estimate, reps, seed, arm)

    def subgroups(
        self,
        column: ColumnLike,
        *,
        covariance: bool = True,
        alpha: float = 0.05,
        scale: str | None = None,
    ) -> _subgroups.SubgroupResults:
        """Estimate the effect within each level of a baseline variable.

        The subgroups share the covariates' slopes; weights are rebuilt within each.

        Parameters
        ----------
        column : str or array
        covariance : bool
            Whether the test of equal effects allows for subgroups sharing clusters or blocks.
        alpha : float
            One less the level of the intervals.
        scale : {"risk", "odds"}, optional
            Give each level's `ratio` in place of its difference, and test that these are equal.

        Returns
        -------
        SubgroupResults
            With the effects table ``effects``, and for the test of equal effects
            ``small_sample_pvalue`` and the large-sample ``pvalue``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.subgroups("sex").effects.index)
        ['boy', 'girl']
        """
        if scale is not None:
            return _warned(_ratios.by_subgroup(self._estimate, column, scale, covariance, alpha))
        return _warned(_subgroups.subgroups(self._estimate, column, covariance, alpha))

    def balance(
        self,
        columns: Any,
        *,
        min_per_covariate: float = 5,
        alpha: float = 0.05,
        rct_yes: bool = False,
    ) -> _balance.BalanceResults:
        """Compare the arms on baseline variables, among the rows of this fit.

        Parameters
        ----------
        columns : str or list of str
        min_per_covariate : float
            The joint test is made only with at least this many clusters for each column.
        alpha : float
            One less the level of the intervals.
        rct_yes : bool
            Follow RCT-YES, whose joint test ignores blocks that have several clusters in each
            arm. By default the joint test, like the differences, compares arms within blocks.

        Returns
        -------
        BalanceResults
            With the effects table ``effects``, and ``pvalue`` for the joint test.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.balance(["x", "sex"]).effects.index)
        ['x', 'sex[girl]']
        """
        self._warn_of_doubts()
        return _balance.balance(self._estimate, columns, min_per_covariate, alpha, rct_yes=rct_yes)

    def cace(self, received: ColumnLike, *, alpha: float = 0.05) -> _compliers.ComplierResults:
        """Estimate the complier average causal effect, with assignment as the instrument.

        Parameters
        ----------
        received : str or array
            1 for those who received the treatment and 0 for the rest, or a share.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        ComplierResults
            With ``effects``, ``compliance``, ``control_mean`` and ``anderson_rubin()``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.noncompliance_trial(seed=1)
        >>> cace = crt.wls("y ~ T*block", data, cluster="school").cace("received")
        >>> 0.5 < cace.compliance < 0.9
        True
        """
        return _warned(_compliers.ComplierResults(self._estimate, received, alpha))

    def attrition(
        self, columns: _balance.Columns | None = None, *, alpha: float = 0.05
    ) -> _attrition.AttritionResults:
        """Compare the arms on the share of those randomized whose outcome is missing.

        The data must hold the rows of those who were lost. The comparison has the fit's blocks,
        estimand and covariance type, and no covariates.

        Parameters
        ----------
        columns : str or list of str, optional
            Baseline variables on which to compare those lost with those kept, in each arm.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        AttritionResults
            With the effects table ``effects``, and ``rates``, ``counts`` and ``differences``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> data["y"] = data["y"].mask(data.index % 10 == 0)
        >>> lost = crt.wls("y ~ T*block", data, cluster="school").attrition(["x", "sex"])
        >>> lost.rates.round(1).tolist()
        [0.1, 0.1]
        """
        return _warned(_attrition.attrition(self._estimate, columns, alpha))

    def lee_bounds(
        self, reps: int = 999, seed: Seed = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Bound the effect among those whose outcome would be known in either arm.

        The arm that kept more of its people is trimmed to the other's share, from the top and
        from the bottom. This assumes that treatment moves response one way only. The data must
        hold the rows of those who were lost. Covariates are not used.

        Parameters
        ----------
        reps : int
            The number of bootstrap draws of clusters, within their blocks and arms.
        seed : int or Generator, optional
        alpha : float
            One less the level of the interval.

        Returns
        -------
        DataFrame
            By arm: the bounds ``lower`` and ``upper``, Imbens and Manski's interval for the
            effect from ``conf_low`` to ``conf_high``, and the share ``trimmed``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> data["y"] = data["y"].mask((data["T"] == 0) & (data.index % 10 == 0))
        >>> bounds = crt.wls("y ~ T*block", data, cluster="school").lee_bounds(seed=1)
        >>> bounds["trimmed"].round(1).tolist()
        [0.1]
        """
        self._warn_of_doubts()
        est = self._estimate
        bounds = _lee.lee_bounds(est.sample, est.spec.estimand, reps, seed, alpha)
        if est.cov._groups is not None:
            bounds.notes = [*bounds.notes, *est.cov._groups.ignored("The interval of the bounds")]
        return _warned(bounds)

    @property
    def design_effect(self) -> float:
        """How many times clustering multiplies the variance, without blocks or covariates.

        Examples
        --------
        >>> import clusterrct as crt
        >>> crt.wls("y ~ T", crt.datasets.blocked_trial(seed=1), cluster="school").design_effect > 1
        True
        """
        return _descriptive.design_effect(self._estimate)

    @property
    def icc(self) -> float:
        """The intraclass correlation within arms, by one-way analysis of variance.

        It is taken before blocks, covariates and weights, as `power` expects. It is NaN without
        clusters, and can be negative.

        Examples
        --------
        >>> import clusterrct as crt
        >>> 0 < crt.wls("y ~ T", crt.datasets.blocked_trial(seed=1), cluster="school").icc < 1
        True
        """
        return _descriptive.anova_icc(self._estimate)

    @property
    def icc_rct_yes(self) -> float:
        """The intraclass correlation that `design_effect` implies (RCT-YES, equation 7.14).

        It also absorbs the spread of the clusters' sizes, so plan a trial with `icc` instead.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> 0 < res.icc_rct_yes < 1
        True
        """
        return _descriptive.rct_yes_icc(self._estimate)

    def effect_size(self, sd: float | None = None) -> pd.DataFrame:
        """Return `ate` in standard deviations.

        Parameters
        ----------
        sd : float, optional
            By default the outcome's standard deviation over the control rows, with the user's
            weights. Give it when the rows are cluster averages.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> bool(res.effect_size(sd=2).estimate[1] == res.params["T"] / 2)
        True
        """
        return _descriptive.effect_size(self._estimate, sd)

    def remove_data(self) -> None:
        """Forget all row-level data. The tables, the summary and `predict` still work.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> res.remove_data()
        >>> res.model.data.frame is None
        True
        """
        self.__setstate__(_snapshot.take(self, with_data=False), self.model._own_factors())

    def save(self, fname: _format.File, remove_data: bool = False) -> None:
        """Save to a file that every later release can load.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Leave all row-level data out of the file. Otherwise it holds the whole data frame.
            Unlike in statsmodels, this result keeps its data.

        Examples
        --------
        >>> import io, clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> crt.ClusterResults.load(io.BytesIO(file.getvalue())).ate.equals(res.ate)
        True
        """
        saved = self
        if remove_data:
            saved = object.__new__(ClusterResults)
            saved.__setstate__(_snapshot.take(self, with_data=False))
        _format.write(saved, fname)

    @classmethod
    def load(cls, fname: _format.File) -> ClusterResults:
        """Load what `save` wrote. The file is a pickle: load only files that you trust."""
        return _format.read(fname, cls)

    def __getstate__(self) -> _format.State:
        return _snapshot.take(self, with_data=True)

    def __setstate__(self, state: _format.State, factors: dict[str, Factor] | None = None) -> None:
        attributes = _snapshot.restore(state, factors)
        self.__dict__.clear()
        self.__dict__.update(attributes)


_Noted = TypeVar(
    "_Noted",
    _subgroups.SubgroupResults,
    _compliers.ComplierResults,
    _attrition.AttritionResults,
    _lee.LeeBounds,
)


def _warned(result: _Noted) -> _Noted:
    for note in result.notes:
        _warn(note)
    return result
