"""How often a 5% test would reject, were the clusters' means equally noisy.

The design alone decides this, so a summary can say when a variance is not to be trusted.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from clusterrct._linalg import spread
from clusterrct._typing import Array
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note

TOO_OFTEN = 0.075  # half as much again as the test's level
TOO_SMALL = 0.9  # expected over true variance
CHECK_IT = "Check it with randomization_test() and calibrate()."


def mean_weights(fit: LeastSquaresFit) -> Array:
    """Return the (arms - 1, clusters) weight of each cluster's mean in each effect."""
    return fit.mean_weights(fit.effects)[0]


def _residuals(fit: LeastSquaresFit, means: Array) -> Array:
    """Fit the model to (draws, clusters) outcomes that are constant within clusters."""
    cells, dense, weighted = fit.cells, fit.dense[0], means * fit.weight
    return (
        means
        - spread(cells.sums(weighted) / cells.group_weight, cells.group)
        - (weighted @ dense.T @ dense)
    )


def _size(fit: LeastSquaresFit, on_means: Array, on_residuals: Array, critical: float) -> float:
    """Split the noise into z, which moves the estimate, and the rest.

    Given the rest, the test rejects where a quadratic in z is positive, so few draws are needed.
    """
    length = np.linalg.norm(on_means)
    along, draws = on_means / length, int(np.clip(100_000 // fit.n_clusters, 2, 1_000))
    rest = np.random.default_rng(0).standard_normal((draws, fit.n_clusters))
    rest -= np.outer(rest @ along, along)
    scores = _residuals(fit, np.vstack([along, rest])) * (on_residuals * critical / length)
    a, b, c = 1 - scores[0] @ scores[0], scores[1:] @ scores[0], (scores[1:] ** 2).sum(axis=1)
    root = np.sqrt(np.maximum(b**2 + a * c, 0))
    between = abs(special.ndtr((b + root) / a) - special.ndtr((b - root) / a)).mean()
    return float(1 - between if a > 0 else between)


def size_notes(fit: LeastSquaresFit, on_residuals: Array, df: Array | float) -> list[Note]:
    """Judge a variance that sums the squares of ``on_residuals`` times the mean residuals."""
    critical = np.broadcast_to(special.stdtrit(df, 0.975), fit.ate.shape)[0]
    arms = zip(mean_weights(fit), on_residuals, critical, strict=True)
    size = max(_size(fit, *arm) for arm in arms)
    if not size > TOO_OFTEN:
        return []
    text = (
        "With so few {unit}s in each arm or block, or such unequal weights, this 5% test may "
        "reject a true null about {size:.0%} of the time."
    )
    return [Note("rejects_too_often", text, CHECK_IT, unit=fit.sums.unit, size=size)]
