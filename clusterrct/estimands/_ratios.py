"""Ratios of the arms' means: of risks, rates and means, or of odds."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clusterrct._typing import Array, ColumnLike
from clusterrct.design._sample import Sample
from clusterrct.diagnostics import _events
from clusterrct.errors import DesignError, _unknown, _warn
from clusterrct.estimands import _arm_means, _subgroups
from clusterrct.inference._tests import COLUMNS, effects_table
from clusterrct.notes import Note, as_note
from clusterrct.pipeline import Estimate

SCALES = ("risk", "odds")
ON_LOG_SCALE = "A ratio's standard error and test are those of its logarithm."
_LOGGED = COLUMNS.isin(["estimate", "conf_low", "conf_high"])

# The treatment's name, the arms' labels and each table's `Figures`, as saved results hold them.
Kept = dict[str, Any]


class Figures(NamedTuple):
    """Estimates, standard errors and df (a ratio's on the log scale), or why there are none."""

    effects: Array | None
    warnings: Sequence[Note] = ()
    refusal: Note | None = None


def check_scale(scale: object) -> None:
    if not (isinstance(scale, str) and scale in SCALES):
        raise DesignError(
            f"{_unknown('scale', scale, SCALES)} 'risk' serves rates and means too, and the "
            "difference is in ate."
        )


def as_ratios(logs: pd.DataFrame, scale: str) -> pd.DataFrame:
    """Turn an effects table of log ratios into one of ratios; ``std_err`` stays the log's."""
    values = logs.to_numpy(copy=True)
    with np.errstate(over="ignore"):
        np.exp(values, out=values, where=_LOGGED)
    table = pd.DataFrame(values, logs.index, logs.columns)
    table.attrs["scale"] = scale
    return table


def heading(scale: str, rate: bool = False) -> str:
    return "Rate ratio" if rate else f"{scale.capitalize()} ratio"


def link(means: Array, scale: str) -> tuple[Array, Array]:
    """Return g(μ) and g'(μ), with g the log for risks and the logit for odds."""
    if scale == "risk":
        return np.log(means), 1 / means
    return np.log(means / (1 - means)), 1 / (means * (1 - means))


def arm_means(est: Estimate, alpha: float = 0.05) -> pd.DataFrame:
    """Return an effects table of the arms' adjusted means, the control first."""
    index = est.sums.design.arms.index(est.sums.roles.treatment)
    return effects_table(_arm_means.with_errors(est), index, alpha)


def ratio(est: Estimate, scale: str = "risk", alpha: float = 0.05) -> pd.DataFrame:
    """Return an effects table of ratios to the control, and issue the warnings."""
    logs, warnings = log_ratios(est, scale)
    table = as_ratios(logs.ate(alpha), scale)
    for warning in warnings:
        _warn(warning)
    return table


def keep(est: Estimate) -> Kept:
    """Compute the means and both ratios, so that they can outlive the rows."""

    def figures(name: str) -> Figures:
        if name == "means":
            return Figures(_arm_means.with_errors(est))
        logs, warnings = log_ratios(est, name)
        return Figures(np.array(logs.effects), warnings)

    return keep_figures(est.sample, figures, ["means", *SCALES])


def keep_figures(sample: Sample, figures: Callable[[str], Figures], names: list[str]) -> Kept:
    kept: Kept = {"treatment": sample.roles.treatment, "arms": sample.design.arms.labels}
    for name in names:
        try:
            kept[name] = figures(name)._asdict()
        except DesignError as error:
            note = error._note
            if "rows" in note.fields:  # their labels are data too
                note = as_note(note._public(), note.code)
            kept[name] = Figures(None, refusal=note)._asdict()
    return kept


def kept_table(kept: Kept, name: str, alpha: float) -> pd.DataFrame:
    """Tabulate what was kept under this name and issue its warnings, or raise its refusal."""
    effects, warnings, refusal = Figures(**kept[name])
    if effects is None:
        raise DesignError(refusal)
    arms = kept["arms"] if name == "means" else kept["arms"][1:]
    table = effects_table(effects, pd.Index(arms, name=kept["treatment"]), alpha)
    for warning in warnings:
        _warn(warning)
    return as_ratios(table, name) if name in SCALES else table


def kept_ratio(kept: Kept, scale: str, alpha: float) -> pd.DataFrame:
    check_scale(scale)
    return kept_table(kept, scale, alpha)


def log_ratios(est: Estimate, scale: str) -> tuple[Estimate, list[Note]]:
    """Return the estimate whose effects are the log ratios, and the warnings on them."""
    check_scale(scale)
    allows_for_few = est.cov._small_sample_joint and est.use_t
    enough = _events.ENOUGH_FOR_SATTERTHWAITE if allows_for_few else _events.ENOUGH
    warnings = _events.check_events(est.sample, est.spec.estimand, scale, enough)
    means = _arm_means.adjusted_means(est)
    _check_means(est.sample, means, scale, 1e-12 * est.sums.outcome_scale)
    return _arm_means.linearized(est, means, *link(means, scale)), warnings


def _check_means(sample: Sample, means: Array, scale: str, rounding: float) -> None:
    outside = (means <= rounding) | ((scale == "odds") & (means >= 1 - rounding))
    if outside.any():
        arm = outside.argmax()
        raise DesignError(
            Note(
                "mean_out_of_range",
                "The estimated mean of {outcome!r} in the arm {arm} is {mean:.3g}, and {needs}.",
                "Use the difference in ate; for a yes/no outcome or a count, glm() keeps the "
                "means in range.",
                outcome=sample.roles.outcome,
                arm=sample.design.arms.labels[arm],
                mean=float(means[arm]),
                needs="odds need means between 0 and 1"
                if scale == "odds"
                else "a ratio needs positive means",
            )
        )


def by_subgroup(
    est: Estimate, column: ColumnLike, scale: str, covariance: bool = True, alpha: float = 0.05
) -> _subgroups.SubgroupResults:
    """Estimate the ratios within each level of a variable, and test that their logs are equal."""
    check_scale(scale)
    name, samples, notes = _subgroups.split(est.sample, column)
    found: dict[Hashable, Estimate] = {}
    for label, part in _subgroups.fit_subgroups(est, name, samples, notes).items():
        level = f"{name} = {label}"
        try:
            found[label], warnings = log_ratios(part, scale)
        except DesignError as error:
            notes.append(error._note._within("No ratio for {level}. {note}", level=level))
            continue
        notes += [note._within("For {level}: {note}", level=level) for note in warnings]
    if not found:
        raise DesignError(notes[-1]._within("No level of {name!r} has a ratio. {note}", name=name))
    logs = _subgroups.compare(name, list(samples), found, notes, covariance, alpha)
    return replace(logs, effects=as_ratios(logs.effects, scale))
