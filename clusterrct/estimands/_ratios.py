"""Ratios of the arms' means: of risks, rates and means, or of odds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array, Smooth
from clusterrct.covariance._jackknife import Jackknife
from clusterrct.diagnostics._events import check_events
from clusterrct.errors import DesignError, _unknown, refusal
from clusterrct.estimands._arm_means import adjusted_means, on_scale
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._effects import Effects
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate

_LINKS: dict[str, Smooth] = {"risk": np.log, "odds": lambda mean: np.log(mean / (1 - mean))}
SCALES = tuple(_LINKS)


def check_scale(scale: object) -> None:
    if not (isinstance(scale, str) and scale in SCALES):
        raise DesignError(
            f"{_unknown('scale', scale, SCALES)} 'risk' serves rates and means too, and the "
            "difference is in ate."
        )


def ratios(est: Estimate, scale: str) -> Effects:
    logs, warnings = log_ratios(est, scale)
    return replace(Effects.of(logs), scale=scale).noting(warnings)


def log_ratios(est: Estimate, scale: str) -> tuple[Quantities, list[Note]]:
    """Return the logarithms of the ratios, and the warnings that they add to the fit's."""
    check_scale(scale)
    if est.sample.as_change:
        text = "The outcome is taken as a change since the baseline, which has no ratio."
        raise refusal("no_ratio_of_change", text, 'Use baseline_as="covariate".')
    warnings = check_events(est.sample, est.spec.estimand, scale, est.enough_events)
    said = {note.code for note in est.cov_warnings}
    return ratios_of_means(est, scale), [note for note in warnings if note.code not in said]


def ratios_of_means(est: Estimate, scale: str) -> Quantities:
    """Return the logarithms alone, without a look at the rows."""
    means = adjusted_means(est)
    _check_means(est, means, scale)
    return on_scale(est, means, _LINKS[scale])


def _check_means(est: Estimate, means: Array, scale: str) -> None:
    def room(values: Array) -> Array:
        return np.minimum(values, 1 - values) if scale == "odds" else values

    arms = est.sums.design.arms
    if (outside := room(means) <= 1e-12 * est.sums.outcome_scale).any():
        raise refusal(
            "mean_out_of_range",
            "The estimated mean of {outcome!r} in the arm {arm} is {mean:.3g}, and {needs}.",
            "Use the difference in ate; for a yes/no outcome or a count, glm() keeps the means in "
            "range.",
            outcome=est.sums.roles.outcome,
            arm=arms.labels[outside.argmax()],
            mean=float(means[outside.argmax()]),
            needs="odds need means between 0 and 1"
            if scale == "odds"
            else "a ratio needs positive means",
        )
    if isinstance(est.cov, Jackknife) and isinstance(est.fit, LeastSquaresFit):
        refits = est.cov.refits(est.fit)[0]
        if (at_edge := (room(refits.coefficients.means) <= 1e-9 * room(means)).any(axis=0)).any():
            raise refusal(
                "ratio_rests_on_one_unit",
                "Without one {unit}, the arm {arms} has a mean of {edge}, so the ratio has no "
                "standard error.",
                "Use the difference in ate, and randomization_test().",
                unit=refits.deletions.noun,
                arms=arms.named(at_edge),
                edge="0 or 1" if scale == "odds" else "0",
            )
