"""What the results of every model can do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from clusterrct._typing import ColumnLike, Scale, Seed
from clusterrct.compat import _terms, _tests
from clusterrct.compat._model import ModelBase
from clusterrct.compat._results import CoefficientResults
from clusterrct.covariance._base import BuiltIn
from clusterrct.design._averages import needs_people
from clusterrct.errors import _warn
from clusterrct.estimands import (
    _attrition,
    _balance,
    _blocks,
    _comparison,
    _compliers,
    _counts,
    _descriptive,
    _icc,
    _instruments,
    _lee,
    _moderators,
    _noninferiority,
    _other_models,
    _quantiles,
    _subgroups,
    _wins,
)
from clusterrct.estimands._effect_at import effect_at
from clusterrct.estimands._named import NAMED
from clusterrct.estimands._ratios import SCALES, check_scale
from clusterrct.estimands._spillovers import Stages
from clusterrct.formula._parse import Factor
from clusterrct.inference._description import describe
from clusterrct.inference._effects import Effects
from clusterrct.inference._fitted import Results
from clusterrct.inference._origin import Origin, Subject
from clusterrct.inference._together import bands
from clusterrct.notes import Note
from clusterrct.output._facts import summarize
from clusterrct.output._spillover_table import SpilloverTable
from clusterrct.pipeline import Estimate
from clusterrct.saving import _format, _snapshot
from clusterrct.saving._upgrade import State

_Noted = TypeVar("_Noted", bound="_HasNotes")
# These notes only describe.
_QUIET = ("lone_cluster", "one_instrument_each", "block_terms", "unweighted_icc", "noninferiority")


class _HasNotes(Protocol):
    @property
    def notes(self) -> Sequence[Note]: ...


class TrialResults(CoefficientResults, Results):
    """The methods after a fit, for any model. Each is a short use of an estimand."""

    def __init__(self, model: ModelBase, est: Estimate) -> None:
        self.model, self._estimate, self._use_t = model, est, est.use_t
        self.cov_type, self.cov_kwds = est.cov_type, dict(est.spec.cov_kwds)
        self._stored, self._fit_again, self._built_in = {}, None, isinstance(est.cov, BuiltIn)
        self._cache: dict[str, Any] = {}  # statsmodels keeps its measures of fit here
        self._options = dict(est.cov.options if self._built_in else self.cov_kwds)

    @cached_property
    def _summary(self) -> dict[str, Any]:  # type: ignore[override]
        fitted, est = self._regression, self._estimate
        narrow = [] if est.spec.family else self._narrow_coefficients  # glm's summary has none
        return summarize(self.model.formula, fitted, est, self.cov_kwds, narrow)

    @property
    def _outcome(self) -> str:
        return self.model.endog_names

    def _effects(self, name: str = "ate") -> Effects:
        if name not in self._named:
            stored = _snapshot.stored_effects(self._stored, name)
            found = NAMED[name](self._estimate) if stored is None else stored
            self._named[name] = found.about("ate" if name in SCALES else name)
        return self._named[name]

    @cached_property
    def _named(self) -> dict[str, Effects]:
        return {}

    @property
    def _term_names(self) -> list[str]:
        return [*self.model._terms, *self.model.exog_names]

    def _terms(self, wanted: Sequence[str]) -> Effects:
        return _terms.chosen(self, self._effects(), _terms.positions(self.model, wanted))

    def _warned(self, found: _Noted) -> _Noted:
        """Issue the warnings that a step adds; the fit has issued its own."""
        known = self._stored["warnings"] if self._stored else self._estimate.warnings
        _warn(*(note for note in found.notes if note not in known and note.code not in _QUIET))
        return found

    def _warn_of_rounds(self) -> None:
        """Say it again for a step that pools the rounds, whatever the formula does with them."""
        _warn(*(n for n in self._estimate.sample.warnings if n.code == "average_over_rounds"))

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
        return self._effects().table()

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of the average effect; the smallest, with several arms."""
        return float(np.nanmin(self._effects().figures.df))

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
        return list(self._summary["notes"])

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
        return self._warned(_terms.chosen(self, self._effects(), None)).table(alpha)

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
        return self._warned(self._effects("blocks").table(alpha))

    def period_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of the effect in each period that is compared, with ``period=``.

        With the periods' weights they average to `ate`. A period in which a condition has a single
        cluster has an estimate, and NaN for the rest. A period's blocks count by their weight in
        it, which the jackknife holds fixed.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.stepped_wedge(seed=1)
        >>> res = crt.wls("y ~ T", data, cluster="school", period="period")
        >>> list(res.period_effects().index)
        [2, 3, 4]
        """
        return self._warned(self._effects("periods").table(alpha))

    def event_study(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table by the number of periods since the switch, with ``period=``.

        The row 0 is the first period treated. Each row compares the clusters at that point with
        those not yet treated, in the same periods. The rows below 0 are leads, which compare the
        clusters about to switch with those that switch later: their true value is 0 unless the
        treatment is anticipated. A lead that only the baseline shows is not adjusted for anything.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.stepped_wedge(seed=1)
        >>> res = crt.wls("y ~ T", data, cluster="school", period="period")
        >>> list(res.event_study().index)
        [-3, -2, -1, 0, 1, 2]
        """
        return self._warned(self._effects("events").table(alpha))

    def effect_at(
        self, values: Mapping[str, object] | None = None, /, *, alpha: float = 0.05, **named: object
    ) -> pd.DataFrame:
        """Return the effect at given values of what the treatment is crossed with.

        Whatever else it is crossed with is averaged over all the rows. In `glm` the difference
        varies with every covariate, and any can be given.

        Parameters
        ----------
        values : dict, optional
            A value or a list of values for each variable, for names that cannot be keywords.
        alpha : float
            One less the level of the intervals.
        **named
            The same as keywords, such as ``post=1`` or ``age=[8, 10, 12]``.

        Returns
        -------
        DataFrame
            An effects table, indexed as `ate` is. With lists it has a row for each combination
            of their values, which `plots.curve` draws.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*sex", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> girls, boys = (res.effect_at(sex=sex).estimate[1] for sex in ("girl", "boy"))
        >>> bool(abs(girls - boys - res.params["T:sex[T.girl]"]) < 1e-12)
        True
        >>> list(res.effect_at(sex=["girl", "boy"]).index)
        ['girl', 'boy']
        """
        est, fitted = self._estimate, self._regression
        at = {**(values or {}), **named}
        return self._warned(effect_at(est, fitted.layout, fitted.factors, at).table(alpha))

    def arm_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of each arm's adjusted mean, the control first.

        It is the average prediction for everyone under that arm, so the differences are `ate`.
        Where the covariance type gives one arm's mean no variance, the rest of its row is NaN.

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
        return self._warned(self._effects("means").table(alpha))

    def ratio(self, scale: Scale = "risk", alpha: float = 0.05) -> pd.DataFrame:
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
        check_scale(scale)
        return self._warned(self._effects(scale).table(alpha))

    def noninferiority(
        self, margin: float, *, scale: Scale | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Test that each arm is no worse than the control by a margin.

        An arm is non-inferior if its two-sided interval lies wholly on the good side of the
        margin, which is a one-sided test at ``alpha / 2``.

        Parameters
        ----------
        margin : float
            The effect to rule out: -0.1 where higher is better, and 0.1 where lower is. For a
            ratio it is below 1 where higher is better, and above 1 where lower is.
        scale : {"risk", "odds"}, optional
            Test the `ratio` in place of the difference.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            An effects table, indexed as `ate` is, with the ``margin`` and the verdict
            ``noninferior``. Its ``statistic`` and its one-sided ``pvalue`` are against the margin.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> test = res.noninferiority(-0.2).loc[1]
        >>> bool(test.noninferior), bool(test.conf_low > -0.2), bool(test.pvalue < 0.025)
        (True, True, True)
        """
        if scale is not None:
            check_scale(scale)
        return self._warned(
            _noninferiority.noninferiority(self._effects(scale or "ate"), margin, alpha)
        )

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
        est = self._estimate
        test, notes = _blocks.heterogeneity_test(est)
        _warn(*notes)
        return _tests.joint_result(test, est.use_t and not est.cov._design_based)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def get_robustcov_results(
        self, cov_type: str | None = None, use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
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
        _warn(*est.cov_warnings)
        return type(self)(self.model, est)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> Self:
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
        ignore the clusters are left out, and so is the jackknife unless it is the present one.
        With several arms the index has the arm too.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.compare_cov_types().index[:4])
        ['design', 'design_fp', 'design_robust', 'design_sp']
        """
        return _comparison.compare_cov_types(self._estimate)

    def compare_models(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of this fit beside clustered errors, a mixed model and a GEE.

        The last two are linear, and have the fit's rows and formula. They weight each cluster by
        its precision, so they answer another question where the effect varies with cluster size.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            With these rows, and the arm too in the index when there are several:

            - "design": this fit, with its own covariance type;
            - "CR1": the same with Stata's clustered errors;
            - "mixed": a random intercept for each cluster, by REML, with Kenward and Roger's df;
            - "gee": an exchangeable correlation, with a sandwich corrected for leverage and Bell
              and McCaffrey's df.

        Raises
        ------
        DesignError
            Without clusters, with weights or exposure, or if conditions change over time.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.compare_models().index)
        ['design', 'CR1', 'mixed', 'gee']
        """
        return _other_models.compare_models(self._estimate, alpha)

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

    def subgroups(
        self,
        column: ColumnLike,
        *,
        covariance: bool = True,
        alpha: float = 0.05,
        scale: Scale | None = None,
    ) -> _subgroups.SubgroupResults:
        """Estimate the effect within each level of a baseline variable.

        Weights are rebuilt within each subgroup. In `wls` they share the covariates' slopes; in
        `glm` each has its own working model.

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
        return self._warned(_subgroups.subgroups(self._estimate, column, scale, covariance, alpha))

    def moderators(
        self,
        columns: _balance.Columns,
        *,
        adjust: str = "holm",
        alpha: float = 0.05,
        reps: int = 9999,
        seed: Seed = 0,
    ) -> _moderators.ModeratorResults:
        """Test whether the effect varies with some baseline variables.

        Each is added to the formula on its own, as ``+ T*column``, on the rows that have it. That
        is fitted by least squares on the rows, also after `glm` or ``estimator="means"``.

        Parameters
        ----------
        columns : str or list of str
            Numbers get a slope. Text and categories get a row for each level but the first.
        adjust : str
            A method of `adjust_pvalues`, for all the rows as one family.
        alpha : float
            One less the level of the intervals.
        reps, seed
            For ``adjust="romano-wolf"``.

        Returns
        -------
        ModeratorResults
            With the effects table ``effects``, and ``pvalue`` for the joint test.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> list(res.moderators(["x", "sex"]).effects.index)
        ['x', 'sex[girl]']
        """
        found = _moderators.moderators(self._estimate, columns, adjust, alpha, reps, seed)
        return self._warned(found)

    def balance(
        self,
        columns: _balance.Columns,
        *,
        min_per_covariate: float = 5,
        alpha: float = 0.05,
        rct_yes: bool = False,
    ) -> _balance.BalanceResults:
        """Compare the arms on baseline variables, among the rows of this fit.

        With ``period=`` the rows are those of the baseline, and where conditions change the
        sequences are compared.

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
        _warn(*self._estimate.sample.block_warnings)
        found = _balance.balance(self._estimate, columns, min_per_covariate, alpha, rct_yes=rct_yes)
        _warn(*(note for note in found.notes if note.code in _balance.WARNINGS))
        return found

    def cace(self, received: ColumnLike, *, alpha: float = 0.05) -> _compliers.ComplierResults:
        """Estimate the complier average causal effect, with assignment as the instrument.

        With several arms each has its own. For one effect from all of them, or for an amount, see
        `iv`.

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
        return self._warned(_compliers.ComplierResults(self._estimate, received, alpha))

    def iv(
        self, columns: _balance.Columns, *, alpha: float = 0.05
    ) -> _instruments.InstrumentResults:
        """Estimate the effects of what the arms moved, by two-stage least squares.

        It has the fit's rows, weights, blocks, covariates and covariance type, and each arm
        besides the control is an instrument. It assumes that the arms act on the outcome through
        these columns alone.

        Parameters
        ----------
        columns : str, array or list of str
            The endogenous columns, such as hours attended; no more than there are instruments.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        InstrumentResults
            With the effects tables ``effects`` and ``first_stage``, and ``anderson_rubin()``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.noncompliance_trial(seed=1).eval("hours = 20 * received")
        >>> res = crt.wls("y ~ T + block", data, cluster="school")
        >>> per_hour = res.iv("hours").effects.estimate["hours"]
        >>> bool(abs(20 * per_hour - res.cace("received").effects.estimate[1]) < 1e-12)
        True
        """
        return self._warned(_instruments.InstrumentResults(self._estimate, columns, alpha))

    def spillovers(self, offered: ColumnLike, *, alpha: float = 0.05) -> SpilloverTable:
        """Estimate the effects of a trial in two stages, on those offered and on their neighbours.

        The fit's treatment is the arm to which each cluster was randomized, such as a share. Within
        the clusters, members were then randomized to an offer. The control may have no offers.

        Parameters
        ----------
        offered : str or array
            1 for the members who were offered the treatment, and 0 for the rest.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        SpilloverTable
            An effects table by effect and arm, with ``randomization_test()`` and ``iv()``. It has
            those of these effects that the design allows:

            - "direct": those offered against the rest, within the clusters of the arm;
            - "spillover": those not offered, in the arm against the control;
            - "total": those offered in the arm, against those not offered in the control;
            - "spillover_offered": those offered, in the arm against the control.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.two_stage_trial(seed=1)
        >>> effects = crt.wls("y ~ share", data, cluster="school").spillovers("offered").estimate
        >>> parts = effects["direct", "high"] + effects["spillover", "high"]
        >>> bool(abs(effects["total", "high"] - parts) < 1e-12)
        True
        """
        return self._warned(SpilloverTable._of(Stages.read(self._estimate, offered), alpha))

    def quantile_effects(
        self,
        quantiles: ArrayLike = (0.1, 0.25, 0.5, 0.75, 0.9),
        *,
        simultaneous: bool = False,
        by_arm: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return an effects table of the differences between the arms' quantiles.

        They are the quantiles of everyone in an arm, with the estimand's weights. Blocks and
        covariates make them more precise, and do not change what is estimated. A difference is
        not the effect on the person at that quantile, unless the treatment keeps people's order.

        Parameters
        ----------
        quantiles : float or list of float
            Levels between 0 and 1, by which the table is indexed; and by arm, if there are several.
        simultaneous : bool
            Give intervals that all hold at once. `plots.curve` can draw both kinds.
        by_arm : bool
            Give each arm's own quantiles, the control's first, in place of the differences.
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.skewed_trial(seed=1), cluster="school")
        >>> list(res.quantile_effects([0.25, 0.5, 0.75]).index)
        [0.25, 0.5, 0.75]
        """
        found = _quantiles.quantile_effects(self._estimate, quantiles, by_arm)
        return self._warned(bands(found, alpha) if simultaneous else found.table(alpha))

    def win_probability(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the chance that a member of each arm has a higher outcome than a control.

        Ties count half. It needs only the order of the outcomes, so it suits grades, which may be
        an ordered Categorical, and skewed outcomes.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            An effects table, indexed as `ate` is. Its tests are against one half, which is in
            ``attrs["null"]``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.skewed_trial(seed=1), cluster="school")
        >>> wins = res.win_probability().loc[1]
        >>> bool(abs(wins.statistic - (wins.estimate - 0.5) / wins.std_err) < 1e-12)
        True
        """
        return self._warned(_wins.win_probability(self._estimate, self._outcome).table(alpha))

    def attrition(
        self, columns: _balance.Columns | None = None, *, alpha: float = 0.05
    ) -> _attrition.AttritionResults:
        """Compare the arms on the share of those randomized whose outcome is missing.

        The data must hold the rows of those who were lost. The comparison has the fit's blocks,
        estimand and covariance type, and no covariates. With ``period=`` it is made in each period,
        and with ``person=`` someone who has no row there is lost too.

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
        self._warn_of_rounds()
        return self._warned(_attrition.attrition(self._estimate, columns, alpha))

    def lee_bounds(
        self, reps: int = 999, seed: Seed = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Bound the effect among those whose outcome would be known in either arm.

        The arm that kept more of its people is trimmed to the other's share, from the top and
        from the bottom. This assumes that treatment moves response one way only. The data must
        hold the rows of those who were lost. Covariates are not used. With ``period=`` each period
        has its own bounds.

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
        _warn(*self._estimate.sample.block_warnings)
        self._warn_of_rounds()
        est = self._estimate
        bounds = _lee.lee_bounds(est.sample, est.spec.estimand, reps, seed, alpha)
        if est.cov._groups is not None:
            bounds._noting(est.cov._groups.ignored("The interval of the bounds"))
        unadjusted = replace(describe(est), covariates=[])
        bounds._origin = Origin(np.empty((0, 2)), alpha, Subject("bounds"), unadjusted)
        return self._warned(bounds._noting(est.data_warnings))

    @property
    def _of_people(self) -> Estimate:
        """The estimate, for a figure on how people vary; with a warning if its rows are none."""
        _warn(*needs_people(self._estimate.sample, _icc.OF_ROWS))
        return self._estimate

    @property
    def design_effect(self) -> float:
        """How many times clustering multiplies the variance, without blocks or covariates.

        Examples
        --------
        >>> import clusterrct as crt
        >>> crt.wls("y ~ T", crt.datasets.blocked_trial(seed=1), cluster="school").design_effect > 1
        True
        """
        return _descriptive.design_effect(self._of_people)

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
        return _icc.anova_icc(self._of_people)

    def icc_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intraclass correlation with its interval, unadjusted and adjusted.

        The first is `icc`. The second is that of the residuals from the formula's blocks and
        covariates, by least squares also after `glm`. Both count each row once, without weights.
        The interval is Searle's, widened for unequal clusters and for skewed or rare outcomes.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The rows "unadjusted" and "adjusted", with ``icc``, ``conf_low``, ``conf_high``,
            ``var_between`` and ``var_within``. Negative figures are not set to 0.

        Raises
        ------
        DesignError
            Without clusters, or if the arms are compared in several periods.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block + x", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> row = res.icc_table().loc["unadjusted"]
        >>> bool(row.conf_low < res.icc < row.conf_high)
        True
        """
        return self._warned(_icc.icc_table(self._estimate, alpha))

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
        return _descriptive.rct_yes_icc(self._of_people)

    def effect_size(self, sd: float | Literal["pooled"] | None = None) -> pd.DataFrame:
        """Return `ate` in standard deviations.

        Parameters
        ----------
        sd : float or "pooled", optional
            By default the outcome's standard deviation over the control rows, with the user's
            weights. "pooled" gives Hedges' g: it pools each arm with the control, and corrects for
            a small sample. Give a number when the rows are cluster averages.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
        >>> bool(res.effect_size(sd=2).estimate[1] == res.params["T"] / 2)
        True
        """
        return self._warned(_descriptive.effect_size(self._estimate, sd))

    def event_counts(self) -> pd.DataFrame:
        """Count the events in each arm, among the rows of this fit and without its weights.

        Returns
        -------
        DataFrame
            By arm, the control first: the ``events``, the ``total`` of people, and their ratio as
            ``risk``. For a count that is ``mean``; or with ``exposure=``, whose sum is then the
            total, ``rate``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
        >>> counts = crt.wls("passed ~ T*block", data, cluster="school").event_counts()
        >>> bool(counts.events.sum() == data.passed.sum())
        True
        """
        return _counts.event_counts(self._estimate.sample)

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
            saved = object.__new__(type(self))
            saved.__setstate__(_snapshot.take(self, with_data=False))
        _format.write(saved, fname)

    @classmethod
    def load(cls, fname: _format.File) -> Self:
        """Load what `save` wrote. The file is a pickle: load only files that you trust."""
        return _format.read(fname, cls)

    def __getstate__(self) -> State:
        return _snapshot.take(self, with_data=True)

    def __setstate__(self, state: State, factors: dict[str, Factor] | None = None) -> None:
        attributes = _snapshot.restore(state, factors)
        self.__dict__.clear()
        self.__dict__.update(attributes)
