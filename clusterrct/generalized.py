"""Marginal effects from a logistic or Poisson working model: ``glm`` and its results."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Alternative, ColumnLike, Seed
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _unknown, _warn
from clusterrct.estimands import _attrition, _balance, _lee
from clusterrct.estimands._ratios import (
    ON_LOG_SCALE,
    SCALES,
    heading,
    keep_figures,
    kept_ratio,
    kept_table,
)
from clusterrct.estimands._standardized import Standardized, residual_estimate
from clusterrct.formula._build import build_sample
from clusterrct.formula._parse import caller_namespace
from clusterrct.formula._rows import Request
from clusterrct.inference._description import outline_sample
from clusterrct.inference._randomization import RandomizationTest
from clusterrct.model import _refuse_unknown
from clusterrct.notes import Note
from clusterrct.output._facts import describe_trial
from clusterrct.output._resampled import ResamplingResults
from clusterrct.output._summary import TrialSummary, named_arms
from clusterrct.pipeline import Estimate
from clusterrct.results import ClusterResults, _warned
from clusterrct.saving import _format

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family

__all__ = ["GLMResults", "glm"]

_LINKS = {"binomial": "logit", "poisson": "log"}
_INSTEAD = dict.fromkeys(
    ("params", "bse", "tvalues", "pvalues", "conf_int", "tidy"),
    "The working model's coefficients are not the effects: use ate, ratio() or arm_means().",
) | {"subgroups": "Fit each level with subset=, or use wls() and its subgroups(scale=)."}
_OF_LEAST_SQUARES = "It belongs to least squares: use wls() on the same formula."


def glm(
    formula: str,
    data: object,
    family: str | Family | type[Family] = "binomial",
    *,
    cluster: ColumnLike | None = None,
    block: ColumnLike | Literal[False] | None = None,
    treatment: str | Sequence[str] | None = None,
    control: Hashable = None,
    weights: ColumnLike | None = None,
    cluster_size: ColumnLike | None = None,
    estimand: str = "individual",
    missing: str = "drop",
    subset: ArrayLike | None = None,
    exposure: ColumnLike | None = None,
    **unknown: object,
) -> GLMResults:
    """Estimate average effects on a yes/no outcome or a count, through a working model.

    The model predicts everyone's outcome under each arm, and the effects compare the averages of
    these predictions. They are consistent even if the model is wrong. Standard errors come from
    a jackknife that leaves out one cluster at a time. If a block has a single cluster in an arm,
    as pairs do, the blocks stay out of the model and such a block is left out whole.

    Parameters
    ----------
    formula, data
        As in `wls`.
    family : {"binomial", "poisson"} or a statsmodels family
        A logistic model for an outcome between 0 and 1, or a log-linear one for an outcome of 0
        or more. Only these links make the effects safe from a wrong model.
    cluster, block, treatment, control, weights, cluster_size, estimand, missing, subset
        As in `wls`.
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
    _refuse_other_keywords(unknown)
    name = _family_name(family)
    request = Request(
        cluster=cluster,
        block=block,
        treatment=treatment,
        control=control,
        weights=weights,
        cluster_size=cluster_size,
        missing=missing,
        subset=subset,
        exposure=exposure,
    )
    sample = build_sample(formula, data, caller_namespace(), request)[0]
    found = Standardized(sample, estimand, name == "binomial")
    for warning in found.warnings:
        _warn(warning)
    return GLMResults(formula, name, found)


def _refuse_other_keywords(unknown: dict[str, object]) -> None:
    for name in unknown.keys() & {"cov_type", "cov_kwds", "use_t", "estimator"}:
        raise DesignError(
            f"glm takes no {name}=: its standard errors are the jackknife's, with Student's t. "
            "For another estimator or covariance type, use wls() and its ratio()."
        )
    if "offset" in unknown:
        raise DesignError("glm takes no offset=. Give the person-time itself as exposure=.")
    _refuse_unknown(unknown, glm)


def _family_name(family: str | Family | type[Family]) -> str:
    """Read a name, or one of statsmodels' families, which must have its canonical link."""
    given = family() if isinstance(family, type) else family
    name = given if isinstance(given, str) else type(given).__name__
    if name.lower() not in _LINKS:
        advice = "A Poisson working model serves any count; for other outcomes use wls()."
        raise DesignError(f"{_unknown('family', name, _LINKS)} {advice}")
    name = name.lower()
    link = _LINKS[name] if isinstance(given, str) else type(given.link).__name__
    if link.lower() != _LINKS[name]:
        raise DesignError(
            f"The {name} family takes only the {_LINKS[name]} link here, not {link}: with any "
            "other, a wrong model biases the effect. The link does not set the scale: ratio() "
            "gives risk and odds ratios, and ate the difference."
        )
    return name


class _ResidualTest(RandomizationTest):
    def interval(self, alpha: float) -> tuple[float, float]:
        raise DesignError(
            "This test is of no effect at all, so it has no interval: a constant effect does not "
            "fit a yes/no outcome or a count. Take the interval from ate or ratio()."
        )


class GLMResults:
    """The results of `glm`: marginal effects, as effects tables (see `ClusterResults`).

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

    def __init__(self, formula: str, family: str, found: Standardized) -> None:
        self.formula, self.family, self.estimand = formula, family, found.estimand
        self._rows: Sample | None = found.sample
        sums, model = found.sums, "logistic" if found.binomial else "Poisson"
        method = f"glm: average predictions of a {model} working model"
        errors = f"jackknife, one {found.unit} at a time, t distribution"
        covariates = found.linear.covariates
        notes = [*found.notes, *_attrition.sample_attrition_notes(found.sample, self.estimand)]
        self._stored: dict[str, Any] = {
            "outcome": sums.roles.outcome,
            "rate": sums.roles.exposure is not None or bool(found.sample.outcome.max() > 1),
            "nobs": sums.n_rows,
            "n_clusters": sums.n_clusters,
            "description": describe_trial(formula, sums, self.estimand, method, errors, notes),
            "outline": outline_sample(
                found.sample, self.estimand, family, found.by_share, covariates, "jackknife", {}
            ),
            "tables": keep_figures(found.sample, found.figures, ["means", "ate", *SCALES]),
        }

    def _table(self, name: str, alpha: float) -> pd.DataFrame:
        return kept_table(self._stored["tables"], name, alpha)

    def _ate(self, alpha: float) -> pd.DataFrame:
        return self._table("ate", alpha)

    @property
    def ate(self) -> pd.DataFrame:
        """The differences from the control in risk, rate or mean: an effects table by arm."""
        return self._table("ate", 0.05)

    def ratio(self, scale: str = "risk", alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of each arm's ratio to the control; ``std_err`` is the log's.

        Parameters
        ----------
        scale : {"risk", "odds"}
            The ratio of the arms' means (risks or rates), or of the odds of these means.
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
        >>> crt.glm("passed ~ T + x", data, cluster="school").ratio("odds").attrs["scale"]
        'odds'
        """
        return kept_ratio(self._stored["tables"], scale, alpha)

    def arm_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of the average prediction under each arm, the control first.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
        >>> list(crt.glm("passed ~ T + x", data, cluster="school").arm_means().index)
        [0, 1]
        """
        return self._table("means", alpha)

    @property
    def nobs(self) -> float:
        """The number of rows used."""
        return float(self._stored["nobs"])

    @property
    def notes(self) -> list[Note]:
        """The rows dropped, the warnings and other remarks, each with a ``code`` and a ``text``."""
        return list(self._stored["description"]["notes"])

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
        scales = SCALES if self.family == "binomial" else ["risk"]
        ratios = {scale: heading(scale, self._stored["rate"]) for scale in scales}
        sections, notes, kept = {}, self.notes, self._stored["tables"]
        for name, title in {"ate": "Average effect", **ratios, "means": "Arm mean"}.items():
            if (why_not := kept[name]["refusal"]) is None:
                sections[title] = named_arms(self._table(name, alpha))
            else:
                notes.append(why_not)
        words = self._stored["description"] | {"notes": notes, "folded": [ON_LOG_SCALE]}
        return TrialSummary(words, sections, alpha)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            hint = _INSTEAD.get(name, _OF_LEAST_SQUARES if hasattr(ClusterResults, name) else "")
            raise AttributeError(f"The results of glm have no {name!r}. {hint}".strip())

    def fit(self) -> GLMResults:
        """Return these results, so that ``crt.glm(...).fit()`` works as in statsmodels."""
        return self

    @property
    def _sample(self) -> Sample:
        if self._rows is None:
            raise DesignError("This needs the data, which were removed. Fit the model again.")
        return self._rows

    @cached_property
    def _test_estimate(self) -> Estimate:
        """The estimate whose statistic stands for the effect when the trial is randomized again."""
        return residual_estimate(self._sample, self.estimand, self.family == "binomial")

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
        for note in self._sample.doubts if assignments is None else []:
            _warn(note)
        test = _ResidualTest(self._test_estimate, reps, seed, null, alternative, arm, assignments)
        result = ResamplingResults(test)
        result.estimate = float(self.ate["estimate"].iloc[test.est.arm_code(arm) - 1])
        return result

    def attrition(
        self, columns: _balance.Columns | None = None, *, alpha: float = 0.05
    ) -> _attrition.AttritionResults:
        """Compare the arms on the share whose outcome is missing; see `ClusterResults.attrition`.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> data["passed"] = (1.0 * (data.y > 0)).mask(data.index % 10 == 0)
        >>> list(crt.glm("passed ~ T + x", data, cluster="school").attrition().effects.index)
        [1]
        """
        plain = _attrition.plain_estimate(self._sample, self.estimand)
        return _warned(_attrition.attrition(plain, columns, alpha))

    def lee_bounds(
        self, reps: int = 999, seed: Seed = None, *, alpha: float = 0.05
    ) -> _lee.LeeBounds:
        """Bound the difference, without the working model; see `ClusterResults.lee_bounds`.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> data["passed"] = (1.0 * (data.y > 0)).mask(data.index % 10 == 0)
        >>> bounds = crt.glm("passed ~ T + x", data, cluster="school").lee_bounds(seed=1)
        >>> bool(bounds.lower[1] <= bounds.upper[1])
        True
        """
        return _warned(_lee.lee_bounds(self._sample, self.estimand, reps, seed, alpha))

    def remove_data(self) -> None:
        """Forget all row-level data. The tables and the summary still work."""
        self._rows = None
        self.__dict__.pop("_test_estimate", None)

    def save(self, fname: _format.File, remove_data: bool = False) -> None:
        """Save to a file that every later release can load; see `ClusterResults.save`.

        Examples
        --------
        >>> import io, clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1).eval("passed = y > 0")
        >>> res, file = crt.glm("passed ~ T + x", data, cluster="school"), io.BytesIO()
        >>> res.save(file, remove_data=True)
        >>> crt.GLMResults.load(io.BytesIO(file.getvalue())).ratio().equals(res.ratio())
        True
        """
        saved = copy(self)
        if remove_data:
            saved.remove_data()
        _format.write(saved, fname)

    @classmethod
    def load(cls, fname: _format.File) -> GLMResults:
        """Load what `save` wrote. The file is a pickle: load only files that you trust."""
        return _format.read(fname, cls)

    def __copy__(self) -> GLMResults:
        twin = object.__new__(GLMResults)
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> _format.State:
        names = {"formula": self.formula, "family": self.family, "estimand": self.estimand}
        content = _format.encode({"data": self._rows, "numbers": self._stored})
        return {"format": _format.FORMAT, "model": "glm", **names, **content}

    def __setstate__(self, state: _format.State) -> None:
        state = _format.decode(_format.upgrade(state))
        self.formula, self.family = state["formula"], state["family"]
        self.estimand, self._rows, self._stored = state["estimand"], state["data"], state["numbers"]
