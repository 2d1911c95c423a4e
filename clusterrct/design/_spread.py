"""The spread of the outcome within each arm."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.numerics._linalg import divide


def deviations(sample: Sample) -> tuple[Array, Array, Array]:
    """Return each row's arm, its share of the arm's weight, and its outcome less the arm's mean."""
    arm, weight = sample.design.per_row(sample.design.arms.codes), sample.weights
    share = (1 if weight is None else weight) / np.bincount(arm, weight).take(arm)
    example = np.empty(len(sample.design.arms))
    example[arm] = sample.outcome
    outcome = sample.outcome - example.take(arm)  # so that a constant arm has exactly no spread
    return arm, share, outcome - np.bincount(arm, share * outcome).take(arm)


def standard_deviations(sample: Sample) -> tuple[Array, Array]:
    """Return the standard deviation of the rows in each arm, with the user's weights, and n."""
    arm, share, deviation = deviations(sample)
    count = np.bincount(arm)
    return np.sqrt(np.bincount(arm, share * deviation**2) * divide(count, count - 1, np.nan)), count


def of_control(sample: Sample, weights: Array | None) -> tuple[float, float]:
    """Return the control's mean with these weights, and its one of `standard_deviations`.

    Every effects table asks, so only the control's rows are read.
    """
    rows = np.flatnonzero(sample.design.per_row(sample.design.arms.codes == 0))
    outcome, own = (
        sample.outcome.take(rows),
        None if sample.weights is None else sample.weights[rows],
    )
    mean = np.average(outcome, weights=None if weights is None else weights[rows])
    outcome -= outcome[0]
    outcome -= np.average(outcome, weights=own)
    variance = np.average(np.square(outcome, out=outcome), weights=own)
    return float(mean), float(
        np.sqrt(variance * divide(len(rows), np.array(len(rows) - 1), np.nan))
    )
