"""The spread of the outcome within each arm."""

from __future__ import annotations

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.design._weights import given_weights
from clusterrct.numerics._linalg import chunks, divide


def deviations(sample: Sample) -> tuple[Array, Array, Array]:
    """Return each row's arm, its share of the arm's weight, and its outcome less the arm's mean."""
    arm, weight = sample.design.per_row(sample.design.arms.codes), given_weights(sample)
    share = (1 if weight is None else weight) / np.bincount(arm, weight).take(arm)
    example = np.empty(len(sample.design.arms))
    example[arm] = sample.outcome
    outcome = sample.outcome - example.take(arm)  # so that a constant arm has exactly no spread
    return arm, share, outcome - np.bincount(arm, share * outcome).take(arm)


def standard_deviations(sample: Sample) -> tuple[Array, Array]:
    """Return the standard deviation of the rows in each arm, with the user's weights, and n."""
    arm, share, deviation = deviations(sample)
    count = sample.design.rows_by_arm()
    return np.sqrt(np.bincount(arm, share * deviation**2) * divide(count, count - 1, np.nan)), count


def of_control(sample: Sample, weights: Array | None) -> tuple[float, float]:
    """Return the control's mean with these weights, and its one of `standard_deviations`.

    Every effects table asks, so this is one pass that holds no long array.
    """
    design, moments, n, origin = sample.design, np.zeros((2, 3)), 0, None
    control, given = design.arms.codes == 0, given_weights(sample)
    for rows in chunks(len(sample.outcome)):
        own = np.flatnonzero(
            control[rows if design.clusters is None else design.clusters.codes[rows]]
        )
        if not len(own):
            continue
        y = sample.outcome[rows].take(own)
        origin = y[0] if origin is None else origin  # so that a constant arm has exactly no spread
        y = y - origin
        n += len(y) if design.copies is None else design.copies[rows].take(own).sum()
        for row, weight in zip(moments, (weights, given), strict=True):
            w = np.ones(len(y)) if weight is None else weight[rows].take(own)
            row += w.sum(), w @ y, (w * y) @ y
    (_, mean, _), (_, centre, square) = moments / moments[:, :1]
    variance = max(square - centre**2, 0) * n / (n - 1) if n > 1 else np.nan
    return float(origin + mean), float(np.sqrt(variance))
