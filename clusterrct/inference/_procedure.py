"""An estimand, an estimator and a covariance type, applied to a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.covariance import _registry as registry
from clusterrct.errors import DesignError, _check_choice, _unknown
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._registry import ALL_FORMS, Estimator, get_estimator
from clusterrct.inference._tables import effects_table
from clusterrct.inputs._roles import position_of
from clusterrct.inputs._sample import Sample
from clusterrct.inputs._terms import POOLED
from clusterrct.trial import Trial

# Estimates and standard errors below this share of the outcome's spread are rounding error.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Procedure:
    """How to go from a sample to effects and their standard errors."""

    estimand: str = "individual"
    estimator: str = "wls"
    cov_type: str | None = None
    cov_kwds: Mapping[str, Any] = field(default_factory=dict)
    use_t: bool | None = None

    def run(self, sample: Sample) -> Analysis:
        return Analysis(self, sample, Trial.from_sample(sample, self.estimand))


class Analysis:
    """A procedure's fit and covariance for the observed assignment, ready for others."""

    def __init__(
        self, procedure: Procedure, sample: Sample, trial: Trial, fit: Fit | None = None
    ) -> None:
        self.estimator = estimator = get_estimator(procedure.estimator)
        name = estimator.cov_type if procedure.cov_type is None else procedure.cov_type
        self.cov_type = registry.canonical_name(name)
        if not isinstance(procedure.cov_kwds, Mapping):
            raise DesignError("cov_kwds takes a dict, such as {'r2_adjust': False}.")
        if procedure.use_t is not None and not isinstance(procedure.use_t, np.bool_):
            _check_choice("use_t=", procedure.use_t, (True, False))
        self.cov = registry.create(self.cov_type, procedure.cov_kwds)
        self.procedure, self.sample, self.trial = procedure, sample, trial
        self.use_t = self.cov.use_t if procedure.use_t is None else bool(procedure.use_t)
        self.fit = fit = fit or estimator.run(trial)
        if not np.isfinite(trial.outcome_scale):
            raise DesignError(f"The values of {trial.roles.outcome!r} are too large. Rescale them.")
        self._check_combination(estimator)
        self.cov._bind(sample)
        self.cov_warnings = list(self.cov.check(fit) or [])
        if not (self.effects[2] > 0).all():
            raise DesignError(
                f"There are too few {trial.unit}s to leave any degrees of freedom for "
                f"cov_type={self.cov_type!r}. Use fewer covariates."
            )

    def _check_combination(self, estimator: Estimator) -> None:
        form, blocked = self.trial.model.form, self.trial.units.blocks is not None
        if self.cov._accepts(estimator.name, form, blocked):
            return
        working = registry.accepting(estimator.name, form, blocked)
        forms = [f"'{f}'" for f in ALL_FORMS if self.cov._accepts(estimator.name, f, True)]
        forms = forms if estimator.forms == ALL_FORMS else []
        if not blocked and self.cov._accepts(estimator.name, form, True):
            problem = "needs the pairs or strata: name them with block="
        else:
            problem = f"has no meaning for the model '{form}' with estimator={estimator.name!r}"
            problem += f"; it is for {' or '.join(forms)}" if forms else ""
        here = f" The types that work here: {', '.join(working)}." if working else ""
        raise DesignError(f"cov_type={self.cov_type!r} {problem}.{here}")

    def with_covariance(
        self, cov_type: str | None, cov_kwds: Mapping[str, Any], use_t: bool | None = None
    ) -> Analysis:
        """Take another covariance of the same fit."""
        procedure = replace(self.procedure, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
        return Analysis(procedure, self.sample, self.trial, self.fit)

    def with_outcome(self, outcome: Array) -> Analysis:
        return self.procedure.run(replace(self.sample, outcome=outcome))

    def alternatives(self) -> dict[str, Analysis]:
        """Apply every covariance type that serves this fit; its own keeps its options."""
        found = {}
        blocked = self.trial.units.blocks is not None
        for name in registry.accepting(self.estimator.name, self.trial.model.form, blocked):
            if registry.COV_TYPES[name]._ignores_clusters and self.fit.trial.within is not None:
                continue
            try:
                found[name] = self.with_covariance(name, {})
            except DesignError:
                continue
        return found | {self.cov_type: self}

    def _without_rounding(self, values: Array, contrasts: Contrasts) -> Array:
        """Set rounding error to zero: the ratio of two such errors can look significant."""
        size = abs(contrasts.ate).sum(axis=1)
        if contrasts.cells is not None:
            size = size + abs(contrasts.cells).sum(axis=1)
        return np.where(abs(values) < ROUNDING * self.trial.outcome_scale * size, 0, values)

    def estimate(self, fit: Fit, contrasts: Contrasts) -> Array:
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
        return pd.Index(self.trial.units.arms.labels[1:], name=self.trial.roles.treatment)

    @cached_property
    def effects(self) -> tuple[Array, Array, Array]:
        """The estimate, standard error and degrees of freedom of each average effect."""
        estimate, std_err = self.evaluate(self.fit)
        return estimate[0], std_err[0], self.df(self.fit, self.fit.effects)[0]

    def ate(self, alpha: float = 0.05) -> pd.DataFrame:
        return effects_table(self.effects, self.arms.copy(), alpha)

    def evaluate(self, fit: Fit) -> tuple[Array, Array]:
        """Return the effects and their standard errors."""
        return self._without_rounding(fit.ate, fit.effects), self.std_err(fit, fit.effects)

    def arm_code(self, arm: Any) -> int:
        """Find the arm that a test is about; it may be left out when there is only one."""
        labels = self.trial.units.arms.labels[1:]
        if arm is None and len(labels) > 1:
            raise DesignError(
                f"There are several arms. Say which to test with arm=, one of {labels}."
            )
        position = 0 if arm is None else position_of(arm, labels)
        if position is None:
            raise _unknown("arm to compare with the control", arm, labels)
        return position + 1

    def design_warnings(self) -> list[str]:
        """List what the user must be warned of, from the data to the covariance."""
        trial, sample, found = self.trial, self.sample, []
        counts = trial.units.counts()
        shares = counts / counts.sum(axis=1, keepdims=True)
        pooled = trial.model.form == POOLED and self.estimator.name != "strata_adjusted"
        if pooled and np.ptp(shares, axis=0).max() > 1e-9:
            arm = 1 + int(np.ptp(shares[:, 1:], axis=0).argmax())
            found.append(
                f"The treated share differs across the blocks of {trial.roles.block!r} (from "
                f"{shares[:, arm].min():.0%} to {shares[:, arm].max():.0%}), so the pooled "
                f"difference may be biased. If that was by design, write "
                f"'{trial.roles.treatment}*{trial.roles.block}'."
            )
        weighted_rows = trial.units.clusters is None and sample.weights is not None
        if weighted_rows and self.procedure.estimand == "cluster":
            found.append(
                'Without cluster=, estimand="cluster" counts every row equally, so the '
                'weights have no effect. Use estimand="individual".'
            )
        if (self.effects[1] == 0).any():
            found.append("The standard error is zero: the formula fits the outcome exactly.")
        return [*sample.warnings, *found, *self.fit.warnings(), *self.cov_warnings]
