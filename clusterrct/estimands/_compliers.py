"""The average effect on compliers (RCT-YES 5.55 to 5.59 and 7.33)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._display import Printable
from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _count, _warn
from clusterrct.estimands._descriptive import trial_arm_means
from clusterrct.estimands._subgroups import subgroup_covariance
from clusterrct.inference import _joint
from clusterrct.inference._tests import effects_table
from clusterrct.notes import Note
from clusterrct.numerics._distributions import critical_value, ratio
from clusterrct.pipeline import Estimate, Specification

WEAK = 10  # the usual bound on the first stage's F statistic


def check_receipt(receipt: Array, name: str) -> None:
    if ((receipt < 0) | (receipt > 1)).any():
        raise DesignError(
            f"The receipt variable {name!r} must be 1 for those who received the treatment "
            "and 0 for the rest, or a share between 0 and 1."
        )


def read_receipt(sample: Sample, received: Any) -> tuple[str, Array]:
    column = sample.column(received, "receipt")
    receipt = column.floats("receipt variable")
    check_receipt(receipt, column.name)
    if column.missing is not None:
        design = sample.design
        unrecorded = np.bincount(design.per_row(design.arms.codes), ~column.missing) == 0
        if unrecorded.any():
            text = "The receipt variable {name!r} is missing throughout the arm {arm}."
            advice = "If nobody there could receive the treatment, fill in 0: .fillna(0)."
            arm = design.arms.named(unrecorded)
            raise DesignError(Note("receipt_unrecorded", text, advice, name=column.name, arm=arm))
    return column.name, receipt


def first_stage_notes(first_stage: Any, name: str) -> list[Note]:
    """Warn of effects on receipt that are weak or negative."""
    least, notes = np.nan_to_num(ratio(first_stage[0], first_stage[1]) ** 2).min(), []
    if least < WEAK:
        text = (
            "Compliance is weak: the F statistic of the effect on {name!r} is {least:.1f}, under "
            "{weak}. The usual interval can mislead."
        )
        advice = "Use anderson_rubin()."
        notes.append(Note("weak_compliance", text, advice, name=name, least=least, weak=WEAK))
    if (first_stage[0] < 0).any():
        text = "Assignment lowers {name!r}; the complier effect assumes that it never does."
        notes.append(Note("negative_compliance", text, "Check that 1 means received.", name=name))
    return notes


def _no_compliers(name: str) -> DesignError:
    text = "Assignment has no effect on {name!r}, so there are no compliers."
    advice = "Check that it records who received the treatment."
    return DesignError(Note("no_compliers", text, advice, name=name))


def control_means(est: Estimate, receipt: Array) -> Array:
    """Return the mean without treatment of each arm's compliers: RCT-YES (5.59), rearranged.

    mean = (E_0[y (1 - d)] - E_t[y (1 - d)]) / (E_t[d] - E_0[d]), with d the receipt.
    """
    sample = est.sample.without_covariates()

    def means(values: Array) -> Array:
        sums = ClusterSums.from_sample(replace(sample, outcome=values), est.spec.estimand)
        return trial_arm_means(sums, est.estimator.name)

    if not np.isin(receipt, (0, 1)).all():
        return np.full(len(est.arms), means(sample.outcome)[0])
    untreated, rate = means(sample.outcome * (1 - receipt)), means(receipt)
    return ratio(untreated[0] - untreated[1:], rate[1:] - rate[0])


def fit_parts(parts: Sequence[Sample], spec: Specification) -> list[Estimate]:
    """Fit every part of a sample with common slopes, or raise the first part's error."""
    estimates = []
    for one in pipeline.estimate_together(dict(enumerate(parts)), spec).values():
        if isinstance(one, DesignError):
            raise one
        estimates.append(one)
    return estimates


class SubgroupCompliers(NamedTuple):
    """Arrays have a column for each subgroup and arm, and rows for estimate, error and df."""

    estimates: list[Estimate]  # of the outcome
    effects: Array
    covariance: Array
    first_stage: Array


def within_subgroups(
    parts: Sequence[Sample], spec: Specification, received: Any
) -> SubgroupCompliers:
    """Divide each subgroup's effect by its effect on receipt, both with common slopes.

    The error of a ratio c is that of the effect on y - c * receipt, over the effect on receipt.
    """
    names, receipts = zip(*(read_receipt(part, received) for part in parts), strict=True)

    def fit(on_outcome: float, on_receipt: float) -> list[Estimate]:
        pairs = zip(parts, receipts, strict=True)
        mixed = [replace(s, outcome=on_outcome * s.outcome + on_receipt * d) for s, d in pairs]
        return fit_parts(mixed, spec)

    fitted, first_stage = fit(1, 0), _joint.stacked_effects(fit(0, 1))
    if not (rate := first_stage[0]).all():
        raise _no_compliers(names[0])
    effects, width, residuals = _joint.stacked_effects(fitted), len(fitted[0].arms), []
    effects[0] /= rate
    for i, effect in enumerate(effects[0]):
        estimates = fit(1, -effect)
        effects[1:, i] = subgroup_covariance(estimates)[0][1:, i]
        residuals.append(estimates[i // width])
    own = np.arange(len(rate)) * width + np.arange(len(rate)) % width
    cross = _joint.products(_joint.own_parts(residuals), len(residuals))[np.ix_(own, own)]
    covariance = _joint.rescaled(cross, effects[1]) / np.outer(rate, rate)
    effects[1] /= abs(rate)
    return SubgroupCompliers(fitted, effects, covariance, first_stage)


class ComplierResults(Printable):
    """The effect on those who take the treatment only if assigned; see `ClusterResults.cace`.

    Attributes
    ----------
    effects : DataFrame
        An effects table with a row for each arm.
    compliance : float or Series
        The effect of assignment on receipt; a Series by arm when there are several.
    control_mean : float or Series
        The compliers' mean outcome without the treatment. If receipt is a share and not 0 or 1,
        the mean of the whole control arm.
    notes : list of str
        Rows left out, and a warning when compliance is weak.
    """

    def __init__(self, est: Estimate, received: Any, alpha: float = 0.05) -> None:
        est.sample.model.require_own_means("A complier effect")
        name, receipt = read_receipt(est.sample, received)
        self.notes: list[Note] = []
        if (missing := np.isnan(receipt)).any():
            est = pipeline.estimate(
                _joint.comparable(est.sample.take(~missing), est.spec), est.spec
            )
            receipt = read_receipt(est.sample, received)[1]
            text, rows = "Left out {rows} with no {name!r}.", _count(missing.sum(), "row")
            self.notes.append(Note("dropped_rows", text, rows=rows, name=name))
            self.notes += est.sample.warnings
        self._estimate, self._receipt, self._name = est, receipt, name
        self._first_stage = est.with_outcome(receipt).effects
        rate = self._first_stage[0]
        if not rate.any():
            raise _no_compliers(name)
        self._cace = ratio(est.effects[0], np.where(rate == 0, np.nan, rate))
        tests = np.array([self._test(effect, arm) for arm, effect in enumerate(self._cace)])
        std_errs = ratio(tests[:, 1], abs(rate))
        effects = self._cace, std_errs, tests[:, 2]
        self.effects = effects_table(effects, est.arms.copy(), alpha)
        self.compliance = self._by_arm(rate)
        self.control_mean = self._by_arm(control_means(est, receipt))
        self.notes += first_stage_notes(self._first_stage, name)

    def _by_arm(self, values: Array) -> Any:
        return float(values[0]) if len(values) == 1 else pd.Series(values, self.effects.index)

    def _test(self, effect: float, arm: int) -> Array:
        """Return the estimate, error and df of the effect on y - effect * d."""
        if np.isnan(effect):
            return np.full(3, np.nan)
        outcome = self._estimate.sample.outcome - effect * self._receipt
        return np.array(self._estimate.with_outcome(outcome).effects)[:, arm]

    def anderson_rubin(self, alpha: float = 0.05, arm: Any = None) -> tuple[float, float]:
        """Return the interval of complier effects that a test does not reject.

        It holds its level however weak compliance is, and is then unbounded.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        arm : label, optional
            Needed when there are several arms.

        Returns
        -------
        tuple of float
            The lower and the upper end.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.noncompliance_trial(seed=1)
        >>> cace = crt.wls("y ~ T*block", data, cluster="school").cace("received")
        >>> low, high = cace.anderson_rubin()
        >>> bool(low < cace.effects.estimate.iloc[0] < high)
        True
        """
        low, high = self._interval(alpha, self._estimate.arm_code(arm) - 1)
        if np.isinf(low) and np.isinf(high):
            text = (
                "The effect on {name!r} is not significant, so the Anderson-Rubin set is "
                "unbounded on both sides (it may leave out a stretch in between)."
            )
            _warn(Note("unbounded_interval", text, name=self._name))
        return low, high

    def _interval(self, alpha: float, position: int) -> tuple[float, float]:
        from scipy.optimize import brentq

        centre, step = self.effects.iloc[position, :2]
        if not step > 0:
            return (centre, centre) if step == 0 else (-np.inf, np.inf)

        def excess(u: float) -> float:
            estimate, std_err, df = self._test(centre + u * step, position)
            return float(estimate**2 - (critical_value(df, alpha) * std_err) ** 2)

        rate, std_err, df = (values[position] for values in self._first_stage)
        if abs(rate) <= critical_value(df, alpha) * std_err:
            return -np.inf, np.inf
        ends = []
        for outer in (-4.0, 4.0):
            while abs(outer) < 1e12 and excess(outer) <= 0:
                outer *= 4
            ends.append(
                brentq(excess, 0, outer, xtol=1e-10) if abs(outer) < 1e12 else outer * np.inf
            )
        return float(centre + ends[0] * step), float(centre + ends[1] * step)

    def _parts(self) -> list[Any]:
        figures = {"compliance": self.compliance, "control_mean": self.control_mean}
        table = pd.DataFrame(figures, self.effects.index)
        return [
            f"Effect on compliers, by receipt of {self._name}",
            self.effects,
            table,
            *self.notes,
        ]
