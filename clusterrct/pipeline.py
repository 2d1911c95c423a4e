"""Private: the one way from a sample to effects and their standard errors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.covariance import _registry as registry
from clusterrct.covariance._base import BuiltIn, CovarianceType
from clusterrct.covariance._changing import rejection_rates, too_often_over_time
from clusterrct.covariance._expected_size import (
    TOO_OFTEN,
    as_regression,
    expected_size,
    few_of_each,
    is_light,
)
from clusterrct.covariance._groups import for_whole_frame
from clusterrct.covariance._jackknife import Jackknife
from clusterrct.data._labels import position_of
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.diagnostics import _events
from clusterrct.diagnostics._block_weights import block_weight_notes
from clusterrct.diagnostics._design import design_notes, design_warnings, unused_blocks
from clusterrct.diagnostics._means import ClusterMeans
from clusterrct.diagnostics._periods import common_effect_warnings
from clusterrct.diagnostics._size_bias import size_bias_notes
from clusterrct.diagnostics._skew import skew_notes
from clusterrct.errors import DesignError, _check_choice, _unknown, refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._registry import ALL_FORMS, Estimator, get_estimator
from clusterrct.estimators._wls import LeastSquaresFit, with_common_slopes
from clusterrct.notes import Note, as_note
from clusterrct.numerics._distributions import critical_value
from clusterrct.numerics._linalg import zero_below

# Estimates and standard errors below this share of the outcome's spread are rounding error.
ROUNDING = 1e-11
_OVER_TIME = ("changes_over_time", "average_over_rounds")

_Label = TypeVar("_Label", bound=Hashable)


@dataclass(frozen=True)
class Specification:
    """What to estimate, and how. A choice left as None is that of the estimator or the type."""

    estimand: str = "individual"
    estimator: str = "wls"
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] = field(default_factory=dict)
    use_t: bool | None = None
    family: str | None = None  # of a working model, which then takes the estimator's place

    @property
    def method(self) -> Estimator:
        return get_estimator(self.estimator, self.family)


class Figures(NamedTuple):
    """Estimates with their standard errors and degrees of freedom."""

    value: Array
    std_err: Array
    df: Array


class Fitted(NamedTuple):
    """The first half of `estimate`, which several covariance types can share."""

    sums: ClusterSums
    fit: Fit


def estimate(sample: Sample, spec: Specification, fitted: Fitted | None = None) -> Estimate:
    """Reduce the rows to sums, fit them, and take the covariance."""
    if fitted is None:
        sample = spec.method.usable(sample)
        fitted = fit_sample(sample, spec)
    return Estimate(sample, spec, fitted)


def fit_sample(sample: Sample, spec: Specification, like: ClusterSums | None = None) -> Fitted:
    """``like`` are the sums of a sample that differs in the outcome alone, if there is one."""
    estimator, sums = spec.method.for_sample(sample), like and like.with_outcome(sample.outcome)
    sums = (
        replace(sums, roles=sample.roles)
        if sums
        else ClusterSums.from_sample(sample, spec.estimand)
    )
    return Fitted(sums, estimator.run(sample, sums))


def estimate_together(
    samples: Mapping[_Label, Sample], spec: Specification
) -> dict[_Label, Estimate | DesignError]:
    """Estimate parts of one sample with slopes common to all; a part that fails gives its error."""
    estimator, shared = spec.method, {}
    # The others rescale by or adjust for each part's own sizes, or have a model for each part.
    changing = any(sample.design.panel is not None for sample in samples.values())
    if samples and estimator.name in ("wls", "means") and not changing:
        parts = [ClusterSums.from_sample(sample, spec.estimand) for sample in samples.values()]
        fits = with_common_slopes(list(map(estimator.prepare, parts)), _n_clusters(samples))
        shared = dict(zip(samples, map(Fitted, parts, fits), strict=True))
    found: dict[_Label, Estimate | DesignError] = {}
    for label, sample in samples.items():
        try:
            found[label] = estimate(sample, spec, shared.get(label))
        except DesignError as error:
            found[label] = error
    return found


def keeps_built_in(spec: Specification, sample: Sample) -> bool:
    """Tell whether a fit keeps our jackknife, whatever a program registers under that name."""
    return spec.family is not None or sample.design.panel is not None


def _n_clusters(samples: Mapping[_Label, Sample]) -> int:
    groups = [sample.design.clusters for sample in samples.values()]
    if groups[0] is None:
        return sum(sample.design.n_rows for sample in samples.values())
    return len(set().union(*(group.labels for group in groups if group is not None)))


class Estimate:
    """The fit and the covariance of the observed assignment, ready to evaluate others.

    ``sample`` holds the rows and blocks that were used, and `covariates` names the covariates.
    """

    def __init__(self, sample: Sample, spec: Specification, fitted: Fitted) -> None:
        self.sample, self.spec, self.fitted = sample, spec, fitted
        self.sums, self.fit = fitted
        self.estimator = spec.method.for_sample(sample)
        name = self.estimator.cov_type if spec.cov_type is None else spec.cov_type
        self.cov_type = registry.canonical_name(name)
        if not isinstance(spec.cov_kwds, Mapping):
            raise DesignError("cov_kwds takes a dict, such as {'r2_adjust': False}.")
        if spec.use_t is not None and not isinstance(spec.use_t, np.bool_):
            _check_choice("use_t=", spec.use_t, (True, False))
        # The options are the result's own. Groups, which can be long, are copied as they are read.
        options = {k: v if k == "groups" else deepcopy(v) for k, v in spec.cov_kwds.items()}
        self.spec = replace(spec, cov_kwds=for_whole_frame(options, sample))
        self._ours = keeps_built_in(spec, sample)
        self.cov = registry.get(self.cov_type, self._ours)(**self.spec.cov_kwds)
        self.use_t = self.cov.use_t if spec.use_t is None else bool(spec.use_t)
        if not np.isfinite(self.sums.outcome_scale):
            raise DesignError(
                f"The values of {sample.roles.outcome!r} are too large. Rescale them."
            )
        self._check_combination()
        self.cov._bind(sample)
        self._checked = [as_note(text, "own_type") for text in self.cov.check(self.fit) or []]
        if any(note.code in _OVER_TIME for note in sample.warnings):  # then that is the cause
            self._checked = [note for note in self._checked if note.code != "two_stages"]
        if spec.family and np.isnan(self.effects.std_err).any():
            text = "cov_type={cov_type!r} gives the arms' means no variance in this model."
            raise refusal("wrong_cov_type", text, "Use the jackknife.", cov_type=self.cov_type)
        if not (self.effects.df > 0).all():
            raise refusal(
                "no_df",
                "There are too few {unit}s to leave any degrees of freedom for "
                "cov_type={cov_type!r}.",
                "Use fewer covariates.",
                unit=self.sums.unit,
                cov_type=self.cov_type,
            )

    def _accepts(self, cov: CovarianceType[Fit], form: str | None = None) -> bool:
        """Tell whether a type serves this fit; or would, with blocks and this form of model."""
        name, design = self.estimator.name, self.sums.design
        if self.estimator.family:
            name = "hajek" if self.fit.by_share and design.shares_differ() else "wls"
        serves = cov._serves_glm or not self.estimator.family
        serves = serves and (cov._serves_changes or design.panel is None)
        blocked = form is not None or design.blocks is not None
        return serves and cov._accepts(name, form or self.sums.model.form, blocked)

    def _check_combination(self) -> None:
        name, form, cov = self.estimator.name, self.sums.model.form, self.cov
        if self.sums.tallied and not isinstance(cov, BuiltIn):
            text = "cov_type={cov_type!r} needs a row for each individual who was randomized."
            advice = "With trials=, use a built-in type, or name the clusters with cluster=."
            raise refusal("wrong_cov_type", text, advice, cov_type=self.cov_type)
        if self._accepts(cov):
            return
        if self.sums.design.panel is not None:
            problem = "is for clusters that stay in one arm"
        elif self._accepts(cov, form):
            problem = "needs the pairs or strata: name them with block="
        elif name == "glm" and not cov._serves_glm:
            problem = "is for least squares, and has no meaning for glm"
        elif self.fit.by_share:
            what = "this model" if name == "glm" else f'estimator="{name}"'
            problem = (
                f"does not allow for {what}, which weights each cluster by the shares of the arms "
                "in its block"
            )
        else:
            problem = f"has no meaning for the model '{form}' with estimator={name!r}"
            forms = [f"'{other}'" for other in ALL_FORMS if self._accepts(cov, other)]
            if forms and self.estimator.forms == ALL_FORMS:
                problem += f"; it is for {' or '.join(forms)}"
        working = registry.accepting(self._accepts, self._ours)
        raise refusal(
            "wrong_cov_type",
            "cov_type={cov_type!r} {problem}.",
            "The types that work here: {working}." if working else "",
            cov_type=self.cov_type,
            problem=problem,
            working=", ".join(working),
        )

    @property
    def covariates(self) -> list[str]:
        """The names of the sample's covariates that the fit could use."""
        used = set(self.fit.covariates)
        return [name for name in self.sample.model.covariates if name in used]

    def with_covariance(
        self, cov_type: str | None, cov_kwds: Mapping[str, Any], use_t: bool | None = None
    ) -> Estimate:
        """Take another covariance of the same fit."""
        spec = replace(self.spec, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
        return estimate(self.sample, spec, self.fitted)

    @property
    def linear_spec(self) -> Specification:
        """The same analysis; but by least squares in place of a working model."""
        if self.spec.family is None:
            return self.spec
        by_share = self.fit.by_share and self.cov._accepts("hajek", POOLED, True)
        name = "hajek" if by_share else "wls"
        return replace(self.spec, estimator=name, family=None, cov_type=self.cov_type)

    def with_outcome(self, outcome: Array) -> Estimate:
        return estimate(self.sample.with_outcome(outcome), self.linear_spec)

    def one_by_one(self) -> Estimate:
        """Return the same estimate on `Sample.one_by_one`, to resample its people."""
        sample = self.sample.one_by_one()
        return self if sample is self.sample else estimate(sample, self.spec)

    @cached_property
    def reference(self) -> Estimate | None:
        """The same fit under the type that holds in small samples, if that is a like variance."""
        if not self.cov._has_reference(self.fit):
            return None
        grouped = self.cov._groups is not None
        name = "CR2" if grouped else "design_robust"
        if self.cov_type == name and self.use_t:
            return self
        try:
            options = {"groups": self.spec.cov_kwds["groups"]} if grouped else {}
            return self.with_covariance(name, options)
        except DesignError:
            return None

    def alternatives(self) -> dict[str, Estimate]:
        """Apply every type that serves this fit. Its own keeps its options, and shares groups.

        Where the jackknife can take long, it is left out unless it is the fit's own.
        """
        found = {}
        for name in registry.accepting(self._accepts, self._ours):
            kind = registry.get(name, self._ours)
            slow = kind is Jackknife and (self.spec.family or self.sums.design.panel is None)
            if slow or (kind._ignores_clusters and self.fit.sums.within is not None):
                continue
            shared = {"groups"} & {*self.spec.cov_kwds} & {*kind.options}
            try:
                found[name] = self.with_covariance(name, {k: self.spec.cov_kwds[k] for k in shared})
            except DesignError:
                continue
        return found | {self.cov_type: self}

    def _without_rounding(self, values: Array, contrasts: Contrasts) -> Array:
        """Set rounding error to zero: the ratio of two such errors can look significant."""
        size = abs(contrasts.ate).sum(axis=1)
        if contrasts.cells is not None:
            size = size + abs(contrasts.cells).sum(axis=1)
        scale = 1.0 if self.estimator.family else self.sums.outcome_scale  # a link has no units
        return zero_below(values, ROUNDING * scale * size)

    def value(self, fit: Fit, contrasts: Contrasts) -> Array:
        return self._without_rounding(fit.estimate(contrasts), contrasts)

    def std_err(self, fit: Fit, contrasts: Contrasts) -> Array:
        variances = np.maximum(self.cov._variances(fit, contrasts), 0)
        return self._without_rounding(np.sqrt(variances), contrasts)

    def df(self, fit: Fit, contrasts: Contrasts) -> Array:
        df = self.cov.df(fit, contrasts) if self.use_t else np.inf
        return np.broadcast_to(np.asarray(df, float), (len(fit.arm), len(contrasts)))

    @cached_property
    def arms(self) -> pd.Index:
        """The labels of the arms that are compared with the control."""
        return pd.Index(self.sums.design.arms.labels[1:], name=self.sums.roles.treatment)

    @cached_property
    def effects(self) -> Figures:
        """The average effects."""
        fit, contrasts = self.fit, self.fit.reported
        return Figures(*(how(fit, contrasts)[0] for how in (self.value, self.std_err, self.df)))

    def evaluate(self, fit: Fit) -> tuple[Array, Array]:
        """Return the effects and their standard errors."""
        return self._without_rounding(fit.ate, fit.effects), self.std_err(fit, fit.effects)

    def arm_code(self, arm: Hashable) -> int:
        """Find the arm that a test is about; it may be left out when there is only one."""
        labels = self.sums.design.arms.labels[1:]
        if arm is None and len(labels) > 1:
            raise DesignError(
                f"There are several arms. Say which to test with arm=, one of {labels}."
            )
        position = 0 if arm is None else position_of(arm, labels)
        if position is None:
            raise _unknown("arm to compare with the control", arm, labels)
        return position + 1

    @cached_property
    def expected_size(self) -> float:
        """How often the 5% test of an effect would reject a true null; NaN if not judged."""
        if self.sums.design.panel is not None:
            return float(self.sizes_over_time(self.fit.reported, self.effects.df).max())
        holds = not self.sums.tallied and self.cov._surely_holds(self.fit.linear)
        return np.nan if holds else self._size_with(1.0)

    def take_size_from(self, other: Estimate) -> None:
        """Spare the work of `expected_size`, given a fit that differs in the outcome alone.

        The design decides it, unless a small block borrows its variance from the others.
        """
        alike = self.sums.model.form != SATURATED or np.ptp(1 * (self.fit.counts > 1)) == 0
        if alike and np.array_equal(self.effects.df, other.effects.df):
            self.expected_size = other.expected_size

    def sizes_over_time(self, contrasts: Contrasts, df: Array) -> Array:
        """The same for each of some contrasts, where conditions change."""
        fit = cast(LeastSquaresFit, self.fit)
        return rejection_rates(
            fit, contrasts, df, partial(self.cov._share_kept, fit), self.means.phi
        )

    def _size_with(self, sd: Array | float) -> float:
        fit = self.fit.linear
        if self.sums.tallied:
            if is_light(as_regression(fit)):
                return np.nan
            fit, sd = few_of_each(fit, sd)
            if not np.ptp(sd) and self.cov._surely_holds(fit):
                return np.nan
        return expected_size(fit, partial(self.cov._null_terms, fit), lambda: self._critical, sd)

    @cached_property
    def _critical(self) -> Array:
        return critical_value(self.effects.df, 0.05)

    @property
    def enough_events(self) -> float | Array:
        return _events.enough_events(self.sample, self.cov, self.use_t)

    @property
    def _robust_by_hajek(self) -> bool:
        """Whether design_robust needs hajek to allow for the blocks as this type does."""
        return self.cov.needs_block and self.sums.model.form == POOLED and not self.spec.family

    @cached_property
    def cov_warnings(self) -> list[Note]:
        """What can make the standard error or the test wrong."""
        found = self._checked
        if family := self.estimator.family:
            events = self.sample, self.spec.estimand, family.binomial, self.enough_events
            found = [*found, *_events.few_events(*events)]
        if any(note.code == "small_strata" for note in found):
            return found
        return [*found, *self._too_often()]

    def _too_often(self) -> list[Note]:
        """Judge the test on this design; and again with each arm's own spread, if they differ."""
        size, code = self.expected_size, "rejects_too_often"
        if self.sums.design.panel is not None:
            said = any(note.code == "lone_cells" for note in self._checked)
            warns = size > self.cov._most_size_over_time and not said
            return [too_often_over_time(size, self.cov_type == "jackknife")] if warns else []
        if size <= TOO_OFTEN and (sd := self.means.unequal_spread()) is not None:
            size, code = self._size_with(sd), "unequal_spread"
        if not size > TOO_OFTEN:
            return []
        why = f"The outcome varies more in an arm that has few {self.sums.unit}s."
        note = Note(
            code,
            "This 5% test may reject a true null about {size:.0%} of the time. {why}",
            "Check it with randomization_test() and calibrate(). For an interval that holds, use "
            '{estimator}cov_type="design_robust".',
            why=self.cov._why_too_often(self.fit.linear) if code == "rejects_too_often" else why,
            size=round(size, 2),
            estimator='estimator="hajek" with ' if self._robust_by_hajek else "",
        )
        return [note]

    @property
    def too_narrow(self) -> bool:
        """Whether a warning on the covariance points to design_robust."""
        codes = {"rejects_too_often", "unequal_spread", "small_strata", "single_cells"}
        return any(note.code in codes for note in self.cov_warnings)

    @property
    def assignment_warnings(self) -> list[Note]:
        """What can make a step wrong that randomizes the trial again as it was declared."""
        return [*self.sample.block_warnings, *(n for n in self._checked if n.code == "two_stages")]

    @cached_property
    def means(self) -> ClusterMeans:
        return ClusterMeans(as_regression(self.fit.linear))

    @cached_property
    def bias_warnings(self) -> list[Note]:
        """What the outcomes show that no covariance type mends."""
        std_err, found = self.effects.std_err, []
        if self.sums.design.panel is not None:
            return common_effect_warnings(cast(LeastSquaresFit, self.fit.linear))
        if isinstance(self.fit, LeastSquaresFit):
            margin = self._critical * std_err
            found += size_bias_notes(self.means, std_err, margin, bool(self.spec.family))
            found += block_weight_notes(self.means, std_err)
        few_events = any(note.code == "few_events" for note in self.cov_warnings)
        return found if few_events else found + skew_notes(self.means)

    @cached_property
    def data_warnings(self) -> list[Note]:
        """What can make any comparison of these arms wrong."""
        return [*self.sample.warnings, *design_warnings(self.sample, self.spec.estimand, self.fit)]

    @cached_property
    def warnings(self) -> list[Note]:
        """What can make the result wrong, from the data to the covariance."""
        found = list(self.data_warnings)
        if (self.effects.std_err == 0).any():
            text = "The standard error is zero: the formula fits the outcome exactly."
            found.append(Note("exact_fit", text))
        return [*found, *self.fit.warnings(), *self.cov_warnings, *self.bias_warnings]

    @cached_property
    def notes(self) -> list[Note]:
        """All that a reader should know: the rows dropped, the warnings, and what describes."""
        described = [as_note(text, "own_type") for text in self.cov.notes(self.fit)]
        if isinstance(self.cov, BuiltIn) and not self.cov._ignores_clusters:
            slopes = self.cov._one_cluster_slopes(self.fit)
            described += slopes.notes(self.cov._blanks_one_cluster_slopes)
        described += design_notes(self.sums, self.estimator, self.fit)
        if not self.cov._compares_blocks(self.fit):
            described += unused_blocks(self.sums, self.estimator, self.fit)
        return [*self.sample.dropped, *self.warnings, *described]
