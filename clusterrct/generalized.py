"""Marginal effects from a logistic or Poisson working model: ``glm`` and its results."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn, cast

import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._trial_results import TrialResults
from clusterrct._typing import (
    Alternative,
    Array,
    BaselineAs,
    ColumnLike,
    Estimand,
    IncompleteBlocks,
    Missing,
    Seed,
)
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.errors import DesignError, _unknown, _warn, refusal
from clusterrct.estimands._ratios import SCALES
from clusterrct.estimators._families import FAMILIES, FamilyName
from clusterrct.estimators._glm import GLMFit
from clusterrct.inference._randomization import RandomizationTest
from clusterrct.inference._table import ON_LOG_SCALE
from clusterrct.model import ClusterWLS, _refuse_unknown
from clusterrct.output._resampled import ResamplingResults
from clusterrct.output._summary import TrialSummary, named_arms
from clusterrct.pipeline import Estimate, Specification, estimate
from clusterrct.results import ClusterResults

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family

__all__ = ["GLMResults", "glm"]

# Families of other packages, and the call that answers the same question here.
_OTHER_METHODS = {
    "ord|ologit|oprobit|cumul|polr|proportional.?odds": "For grades, fit them with wls() and "
    "take win_probability(), which needs only their order.",
    "neg.*bin|^nb2?$|^quasi.?poisson": 'Use family="poisson": its effects and errors hold '
    "however the counts are dispersed.",
    "(quasi|beta).?bin": 'Use family="binomial", with trials= for events out of a total: its '
    "errors allow for clusters that differ.",
    "cox|surv|weibull|hazard": "For the time until an event, use survival() with event=.",
}


def glm(
    formula: str,
    data: object,
    family: FamilyName | Family | type[Family] = "binomial",
    *,
    cluster: ColumnLike | None = None,
    block: ColumnLike | Literal[False] | None = None,
    treatment: str | Sequence[str] | None = None,
    control: Hashable = None,
    weights: ColumnLike | None = None,
    cluster_size: ColumnLike | None = None,
    estimand: Estimand = "individual",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    missing: Missing = "drop",
    subset: ArrayLike | None = None,
    exposure: ColumnLike | None = None,
    incomplete_blocks: IncompleteBlocks = "drop",
    center: bool = True,
    response_weights: ColumnLike | None = None,
    period: ColumnLike | Literal[False] | None = None,
    baseline: object = None,
    baseline_as: BaselineAs = "covariate",
    person: ColumnLike | None = None,
    trials: ColumnLike | None = None,
    **unknown: object,
) -> GLMResults:
    """Estimate average effects on a yes/no outcome or a count, through a working model.

    The model predicts everyone's outcome under each arm, and the effects compare the averages of
    these predictions. They are consistent even if the model is wrong. If a block has a single
    cluster in an arm, as pairs do, the blocks stay out of the model and enter through weights.

    Parameters
    ----------
    formula, data
        As in `wls`, with one outcome. As in statsmodels, the binomial family also takes two
        counts of people, ``"events + failures ~ T"``.
    family : {"binomial", "poisson"} or a statsmodels family
        A logistic model for an outcome between 0 and 1, or a log-linear one for an outcome of 0
        or more. Only these links make the effects safe from a wrong model.
    cluster, block, treatment, control, weights, cluster_size, estimand, missing, subset, trials
        As in `wls`.
    cov_type : str, optional
        By default "jackknife", which fits the model again without each cluster, or each such
        small block. "design_robust" needs one fit, and "CR0" is statsmodels' clustered error.
    cov_kwds, use_t, incomplete_blocks, center, response_weights
        As in `wls`.
    period, baseline, baseline_as, person
        As in `wls`, but for ``baseline_as="change"``.
    exposure : str or array, optional
        Each row's person-time, for the Poisson family. Effects are then on the rate.

    Returns
    -------
    GLMResults

    Raises
    ------
    DesignError
        If the outcome is out of range, an arm has no events, or a covariate predicts the outcome
        perfectly; and as `wls` does.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
    >>> res = crt.glm("passed ~ T + block + x", data, family="binomial", cluster="school")
    >>> print(res.ratio("risk").loc[1, "df"])
    39.0
    """
    if "estimator" in unknown:
        raise DesignError("glm takes no estimator=. For another one, use wls() and its ratio().")
    if "offset" in unknown:
        raise DesignError("glm takes no offset=. Give the person-time itself as exposure=.")
    _refuse_unknown(unknown, glm)
    model = ClusterGLM(
        formula, data, _family_name(family), estimand, cluster=cluster, block=block,
        treatment=treatment, control=control, weights=weights, cluster_size=cluster_size,
        missing=missing, subset=subset, exposure=exposure, incomplete_blocks=incomplete_blocks,
        center=center, response_weights=response_weights, period=period, baseline=baseline,
        baseline_as=baseline_as, person=person, trials=trials,
    )  # fmt: skip
    return model.fit(cov_type, cov_kwds, use_t)


class ClusterGLM(ClusterWLS):
    """The ``model`` of `GLMResults`."""

    def __init__(
        self, formula: str, data: object, family: str, estimand: Estimand, **roles: Any
    ) -> None:
        self._choices = {"family": family, "estimand": estimand}
        super().__init__(formula, data, estimand=estimand, **roles)

    def fit(self, *args: Any, **kwargs: Any) -> GLMResults:  # type: ignore[override]
        """Return the results under a covariance type, as `ClusterWLS.fit` does."""
        return GLMResults(self, super().fit(*args, **kwargs)._estimate)


def _family_name(family: str | Family | type[Family]) -> str:
    """Read a name, or one of statsmodels' families, which must have its canonical link."""
    given = family() if isinstance(family, type) else family
    name = given if isinstance(given, str) else type(given).__name__
    for pattern, advice in _OTHER_METHODS.items():
        if re.search(pattern, name.lower()):
            raise refusal("no_such_family", "There is no family {name!r}.", advice, name=name)
    if name.lower() not in FAMILIES:
        advice = "A Poisson working model serves any count; for other outcomes use wls()."
        raise DesignError(f"{_unknown('family', name, FAMILIES)} {advice}")
    name = name.lower()
    link = FAMILIES[name].link if isinstance(given, str) else type(given.link).__name__
    if link.lower() != FAMILIES[name].link:
        raise DesignError(
            f"The {name} family takes only the {FAMILIES[name].link} link here, not {link}: with "
            "any other, a wrong model biases the effect. The link does not set the scale: "
            "ratio() gives risk and odds ratios, and ate the difference."
        )
    return name


class _ResidualTest(RandomizationTest):
    def interval(self, alpha: float) -> tuple[float, float]:
        raise DesignError(
            "This test is of no effect at all, so it has no interval: a constant effect does not "
            "fit a yes/no outcome or a count. Take the interval from ate or ratio()."
        )


class GLMResults(TrialResults):
    """The results of `glm`, with the methods of `ClusterResults` that do not need least squares.

    ``ate``, ``ratio()`` and the other effects tables compare the arms' average predictions.
    ``params``, ``bse``, ``tidy()`` and the tests of coefficients are those of the working model,
    on the scale of its link, as in statsmodels.

    Attributes
    ----------
    formula, estimand : str
    family : {"binomial", "poisson"}

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
    >>> res = crt.glm("passed ~ T + x", data, cluster="school")
    >>> means = res.arm_means().estimate
    >>> bool(res.ate.estimate[1] == means[1] - means[0])
    True
    """

    @property
    def formula(self) -> str:
        return self.model.formula

    @property
    def family(self) -> str:
        return self.model._choices["family"]

    @property
    def estimand(self) -> str:
        return self.model._choices["estimand"]

    def summary(self, alpha: float = 0.05) -> TrialSummary:
        """Summarize the design, the difference, the ratios and the arms' means, with notes.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
        >>> "Risk ratio" in crt.glm("passed ~ T + x", data, cluster="school").summary().as_text()
        True
        """
        sections, notes = {"Average effect": named_arms(self._effects().table(alpha))}, self.notes
        for scale in SCALES if self.family == "binomial" else ["risk"]:
            try:
                ratios = self._warned(self._effects(scale))
            except DesignError as error:
                notes.append(error._note)
                continue
            # A file from before descriptions were kept has the names of its ratios instead.
            undescribed = self._stored and not self._stored["outline"]
            title = self._summary[scale] if undescribed else ratios.describe().ratio_name(scale)
            sections[title] = named_arms(ratios.table(alpha))
        sections["Arm mean"] = named_arms(self.arm_means(alpha))
        words = self._summary | {"notes": notes, "folded": [ON_LOG_SCALE]}
        return TrialSummary(words, sections, alpha)

    def _series(self, values: Array) -> pd.Series:
        """The coefficients are not those of the formula when its blocks were taken out."""
        if self.model._columns.layout.block:
            _warn(*(note for note in self.notes if note.code == "glm_blocks"))
        return super()._series(values)

    def wild_bootstrap(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: flipped residuals give outcomes that the model cannot have."""
        raise DesignError(
            "The wild bootstrap would give outcomes outside the model's range. Use "
            "randomization_test(), or wls() on the same formula."
        )

    def calibrate(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a constant effect cannot be taken out of yes/no outcomes or counts."""
        raise DesignError(
            "calibrate() takes a constant effect out of the outcomes, which the model cannot "
            "fit. Use randomization_test(), or calibrate wls() on the same formula."
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if hasattr(type(self), name):  # a property has refused, with its own reason
                return object.__getattribute__(self, name)
            hint = "It belongs to least squares: use wls() on the same formula."
            hint = hint if hasattr(ClusterResults, name) else ""
            raise AttributeError(f"The results of glm have no {name!r}. {hint}".strip())

    @cached_property
    def _test_estimate(self) -> Estimate:
        """Estimate the effect on the residuals of the model without the treatment (Gail et al.).

        If the treatment does nothing, the residuals are the same under every assignment, so that
        a randomization test on them is exact and needs no refit.
        """
        fit = cast(GLMFit, self._regression.fit)
        bare = fit.sample.without_covariates().with_outcome(fit.null_residuals())
        form = POOLED if bare.design.blocks is None else ADDITIVE
        return estimate(bare.with_form(form).one_by_one(), Specification(self.estimand))

    def randomization_test(
        self,
        reps: int = 9999,
        seed: Seed = None,
        null: float = 0,
        alternative: Alternative = "two-sided",
        arm: Hashable = None,
        *,
        assignments: ArrayLike | pd.DataFrame | None = None,
    ) -> ResamplingResults:
        """Test that the treatment has no effect, by reassigning clusters within their blocks.

        The statistic is the studentized effect on the residuals of the model fitted without the
        treatment. The test is exact whether or not the model is right. It has no interval.

        Parameters
        ----------
        reps, seed, alternative, arm, assignments
            As in `ClusterResults.randomization_test`.
        null : float
            Only 0.

        Returns
        -------
        ResamplingResults

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.paired_trial(10, seed=1).eval("passed = y > 0")
        >>> test = crt.glm("passed ~ T + pair + x", data, cluster="school").randomization_test()
        >>> test.exact, len(test.distribution)
        (True, 1024)
        """
        if null != 0:
            raise DesignError(
                "glm's randomization test is of no effect, null=0. For another constant effect, "
                "use that of wls()."
            )
        if assignments is None:
            _warn(*self._estimate.assignment_warnings)
        test = _ResidualTest(self._test_estimate, reps, seed, null, alternative, arm, assignments)
        result = ResamplingResults(test)
        result.estimate = float(self.ate["estimate"].iloc[test.est.arm_code(arm) - 1])
        return result
