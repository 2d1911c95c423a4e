"""The average effect on compliers (RCT-YES 5.55 to 5.59 and 7.33)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._display import Printable
from clusterrct._typing import Array, ColumnLike
from clusterrct.data._columns import Column
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _warn, refusal
from clusterrct.estimands._descriptive import trial_arm_means
from clusterrct.estimands._equal_effects import together
from clusterrct.estimands._subgroups import own_warnings
from clusterrct.inference._effects import Effects, side_by_side
from clusterrct.notes import Note
from clusterrct.numerics._distributions import critical_value, ratio
from clusterrct.pipeline import Estimate, Figures, Specification

WEAK = 10  # the usual bound on the first stage's F statistic


def check_receipt(receipt: Array, name: str) -> None:
    if ((receipt < 0) | (receipt > 1)).any():
        raise DesignError(
            f"The receipt variable {name!r} must be 1 for those who received the treatment "
            "and 0 for the rest, or a share between 0 and 1. For an amount, use iv."
        )


def read_receipt(sample: Sample, received: ColumnLike) -> tuple[str, Array]:
    column = sample.column(received, "receipt")
    receipt = column.floats("receipt variable")
    check_receipt(receipt, column.name)
    require_recorded(sample, column, "receipt variable")
    if sample.design.tallies is not None and ((receipt > 0) & (receipt < 1)).any():
        text = "The share {name!r} does not say which individuals of a row received the treatment."
        advice = "Give the events and trials of those who did and of the rest in separate rows."
        raise refusal("needs_people", text, advice, name=column.name)
    return column.name, receipt


def require_recorded(sample: Sample, column: Column, role: str) -> None:
    if column.missing is None:
        return
    design = sample.design
    unrecorded = np.bincount(design.per_row(design.arms.codes), ~column.missing) == 0
    if unrecorded.any():
        text = "The {role} {name!r} is missing throughout the arm {arm}."
        advice = "If nobody there could receive the treatment, fill in 0: .fillna(0)."
        arm = design.arms.named(unrecorded)
        raise refusal("receipt_unrecorded", text, advice, role=role, name=column.name, arm=arm)


def where_known(est: Estimate, columns: Mapping[str, Array]) -> tuple[Estimate, list[Note]]:
    """Return the fit on the rows that have all these columns, and its warnings."""
    gaps = {name: np.isnan(values) for name, values in columns.items() if np.isnan(values).any()}
    if not gaps:
        return est, est.warnings
    missing = np.any(list(gaps.values()), axis=0)
    part = pipeline.estimate(est.sample.take(~missing), est.spec)
    rows, names = est.sample.design.counted(missing), " or ".join(map(repr, gaps))
    left_out = Note("dropped_rows", "Left out {rows} with no {names}.", rows=rows, names=names)
    return part, [*est.warnings, left_out, *part.sample.warnings, *own_warnings(part, est)]


def first_stage_notes(first_stage: Figures, name: str) -> list[Note]:
    """Warn of effects on receipt that are weak or negative."""
    least, notes = np.nan_to_num(ratio(first_stage.value, first_stage.std_err) ** 2).min(), []
    if least < WEAK:
        text = (
            "Compliance is weak: the F statistic of the effect on {name!r} is {least:.1f}, under "
            "{weak}. The usual interval can mislead."
        )
        advice = "Use anderson_rubin()."
        notes.append(Note("weak_compliance", text, advice, name=name, least=least, weak=WEAK))
    if (first_stage.value < 0).any():
        text = "Assignment lowers {name!r}; the complier effect assumes that it never does."
        notes.append(Note("negative_compliance", text, "Check that 1 means received.", name=name))
    return notes


def not_rejected(
    test: Callable[[float], Array], row: pd.Series, first_stage: Array, alpha: float
) -> tuple[float, float]:
    """Return Anderson and Rubin's interval around a ``row`` of effects with one instrument.

    ``test(c)`` gives the estimate, error and df of the effect on y - c·d, as ``first_stage`` has
    them for d.
    """
    from scipy.optimize import brentq

    centre, step = row.iloc[:2]
    if not step > 0:
        return (centre, centre) if step == 0 else (-np.inf, np.inf)

    def excess(u: float) -> float:
        estimate, std_err, df = test(centre + u * step)
        return float(estimate**2 - (critical_value(df, alpha) * std_err) ** 2)

    rate, std_err, df = first_stage
    if abs(rate) <= critical_value(df, alpha) * std_err:
        return -np.inf, np.inf
    ends = []
    for outer in (-4.0, 4.0):
        while abs(outer) < 1e12 and excess(outer) <= 0:
            outer *= 4
        ends.append(brentq(excess, 0, outer, xtol=1e-10) if abs(outer) < 1e12 else outer * np.inf)
    return float(centre + ends[0] * step), float(centre + ends[1] * step)


def unbounded_notes(ends: tuple[float, float], name: str) -> list[Note]:
    text = (
        "The effect on {name!r} is not significant, so the Anderson-Rubin set is unbounded on both "
        "sides (it may leave out a stretch in between)."
    )
    return [Note("unbounded_interval", text, name=name)] if np.isinf(ends).all() else []


def _no_compliers(name: str) -> DesignError:
    text = "Assignment has no effect on {name!r}, so there are no compliers."
    advice = "Check that it records who received the treatment."
    return refusal("no_compliers", text, advice, name=name)


def control_means(est: Estimate, receipt: Array) -> Array:
    """Return the mean without treatment of each arm's compliers: RCT-YES (5.59), rearranged.

    mean = (E_0[y (1 - d)] - E_t[y (1 - d)]) / (E_t[d] - E_0[d]), with d the receipt.
    """
    sample = est.sample.without_covariates().as_measured()

    def means(values: Array) -> Array:
        sums = ClusterSums.from_sample(sample.with_outcome(values), est.spec.estimand)
        return trial_arm_means(sums, est.fit.by_share)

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
    """The fits of the outcome; and the effects on compliers and on receipt, by subgroup and arm."""

    estimates: list[Estimate]
    effects: Effects
    first_stage: Figures


def within_subgroups(
    parts: Sequence[Sample], spec: Specification, received: ColumnLike
) -> SubgroupCompliers:
    """Divide each subgroup's effect by its effect on receipt, both with common slopes.

    The error of a ratio c is that of the effect on y - c * receipt, over the effect on receipt.
    """
    names, receipts = zip(*(read_receipt(part, received) for part in parts), strict=True)

    def fit(on_outcome: float, on_receipt: float) -> list[Estimate]:
        pairs = zip(parts, receipts, strict=True)
        mixed = [s.with_outcome(on_outcome * s.outcome + on_receipt * d) for s, d in pairs]
        return fit_parts(mixed, spec)

    fitted, first_stage = fit(1, 0), side_by_side(fit(0, 1)).figures
    if not (rate := first_stage.value).all():
        raise _no_compliers(names[0])
    value, width = side_by_side(fitted).figures.value / rate, len(fitted[0].arms)
    errors, residuals = np.empty((2, len(rate))), []
    for i, effect in enumerate(value):
        estimates = fit(1, -effect)
        errors[:, i] = np.array(together(estimates).figures)[1:, i]
        residuals.append(estimates[i // width])
    own = np.eye(len(rate) * width)[np.arange(len(rate)) * width + np.arange(len(rate)) % width]
    effects = side_by_side(residuals).combine(own).with_errors(*errors).combine(np.diag(1 / rate))
    effects = replace(effects, figures=effects.figures._replace(value=value))
    return SubgroupCompliers(fitted, effects, first_stage)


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
        The fit's warnings, the rows left out, and a warning when compliance is weak.
    """

    def __init__(self, est: Estimate, received: ColumnLike, alpha: float = 0.05) -> None:
        est.sample.model.require_own_means("A complier effect")
        name, receipt = read_receipt(est.sample, received)
        est, notes = where_known(est, {name: receipt})
        receipt = read_receipt(est.sample, received)[1]
        stages = {"outcome": est, "receipt": est.with_outcome(receipt)}
        self._both = Effects.stack({key: Effects.of(x, notes=notes) for key, x in stages.items()})
        self._estimate, self._receipt, self._name = est, receipt, name
        self._first_stage, size = stages["receipt"].effects, len(est.arms)
        if not (rate := self._first_stage.value).any():
            raise _no_compliers(name)
        found = self._both.transform(lambda both: both[..., :size] / both[..., size:], est.arms)
        tests = np.array(
            [self._test(effect, arm) for arm, effect in enumerate(found.figures.value)]
        )
        found = found.with_errors(ratio(tests[:, 1], abs(rate)), tests[:, 2])
        facts = {"Compliance": float(rate[0])} if size == 1 else {}
        found = found.from_fit(est).about("compliers", values={name: None}, facts=facts)
        self.effects = found.noting(first_stage_notes(self._first_stage, name)).table(alpha)
        self.notes, self.compliance = list(self.effects.notes), self._by_arm(rate)
        if size > 1:
            text = "Each arm has its own effect here, with itself as the only instrument."
            advice = "For one effect with all the arms as instruments, use iv({name!r})."
            self.notes.append(Note("one_instrument_each", text, advice, name=name))
        self.control_mean = self._by_arm(control_means(est, receipt))

    def _by_arm(self, values: Array) -> Any:
        return float(values[0]) if len(values) == 1 else pd.Series(values, self.effects.index)

    def _test(self, effect: float, arm: int) -> Array:
        """Return the estimate, error and df of the effect on y - effect * d.

        Least squares fits that outcome, since a type's variance and df need not be bilinear.
        """
        est = self._estimate
        if np.isnan(effect):
            return np.full(3, np.nan)
        if est.spec.family:
            found = self._both.combine(np.kron([1, -effect], np.eye(len(est.arms)))).figures
        else:
            found = est.with_outcome(est.sample.outcome - effect * self._receipt).effects
        return np.array(found)[:, arm]

    def anderson_rubin(self, alpha: float = 0.05, arm: Hashable = None) -> tuple[float, float]:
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
        ends = self._interval(alpha, self._estimate.arm_code(arm) - 1)
        _warn(*unbounded_notes(ends, self._name))
        return ends

    def _interval(self, alpha: float, position: int) -> tuple[float, float]:
        first_stage = np.array(self._first_stage)[:, position]
        test = partial(self._test, arm=position)
        return not_rejected(test, self.effects.iloc[position], first_stage, alpha)

    def _parts(self) -> list[Any]:
        figures = {"compliance": self.compliance, "control_mean": self.control_mean}
        table = pd.DataFrame(figures, self.effects.index)
        return [
            f"Effect on compliers, by receipt of {self._name}",
            self.effects,
            table,
            *self.notes,
        ]
