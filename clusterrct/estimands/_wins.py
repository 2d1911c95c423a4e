"""The chance θ that a treated person does better than a control, ties counting half.

With F_t(y) the share of arm t that y beats, θ is the treated rows' mean of F_0(y). That is their
derived value. A control's is F_t(y) - (1 - θ), which averages to 0, so the effect is θ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import refusal
from clusterrct.estimands import _derived
from clusterrct.estimands._derived import Arm
from clusterrct.inference._effects import Effects
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate

NO_EFFECT = 0.5
_NEAR_EDGE = 3  # standard errors from 0 or 1, within which the estimate is far from normal


def beaten(arm: Arm, values: Array) -> Array:
    """Return the share of an arm that lies below each value, plus half the share that ties."""
    cumulative = np.append(0, arm.share.cumsum())
    below, up_to = (cumulative[arm.values.searchsorted(values, side)] for side in ("left", "right"))
    return (below + up_to) / 2


def win_probability(est: Estimate, column: str) -> Effects:
    """``column`` is the outcome as the data name it, since they may declare its order."""
    _derived.check_fit(est, "The win probability")
    est.sample.model.require_own_means("The win probability")
    control, *treated = arms = _derived.sorted_arms(est, _in_order(est, column))
    wins, parts = [beaten(control, arm.values) for arm in treated], {}
    for i, arm in enumerate(treated):
        losses = beaten(arm, control.values)
        values = _derived.in_rows(arms, [losses - losses @ control.share, *wins])
        every = _derived.effects_on(est, values, None, False)
        parts[arm.label] = every.row(i)
    notes = [note for note in _derived.kept_warnings(est) if note.code != "ordinal_outcome"]
    found = replace(_derived.gathered(est, parts, "arm", notes), index=est.arms, null=NO_EFFECT)
    return found.noting(_near_edge(found)).about("wins")


def _in_order(est: Estimate, name: str) -> Array:
    """Return the outcome; or its ranks, if it is an ordered Categorical of numbers."""
    sample, column = est.sample, _derived.graded_column(est, name)
    if column is None:
        return sample.outcome
    if sample.as_change:
        text = "The outcome is taken as a change since the baseline, which grades do not have."
        raise refusal("no_change_of_grades", text, 'Use baseline_as="covariate".')
    return column.values


def _near_edge(found: Effects) -> list[Note]:
    value, std_err, _ = found.figures
    note = Note(
        "near_certain_win",
        "The win probability is so near to 0 or 1 that its interval is only a rough guide.",
    )
    return [note] if (np.minimum(value, 1 - value) <= _NEAR_EDGE * std_err + 1e-9).any() else []
