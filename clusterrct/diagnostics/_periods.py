"""What one common effect averages, where conditions change."""

from __future__ import annotations

import numpy as np

from clusterrct.design._schedule import CROSSOVER
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note

_NOTABLE = 0.01


def common_effect_warnings(fit: LeastSquaresFit) -> list[Note]:
    """Warn where effects for clusters or people give some times since the switch negative weight.

    The estimate is Σ_u c_u ȳ_u. So if the effect is τ_e in the e-th period after a switch, the
    estimate's expectation is Σ_e τ_e Σ c_u, over the treated cells u at e (Goodman-Bacon).
    """
    panel = fit.sums.design.panel
    if panel is None or not panel.absorbs or panel.schedule.kind == CROSSOVER:
        return []
    since = np.maximum(panel.period - panel.schedule.start[panel.cluster], 0)
    on_cells = fit.mean_weights(fit.effects)[0]
    weights = np.array(
        [np.bincount(since, c * (fit.arm[0] == t)) for t, c in enumerate(on_cells, 1)]
    )
    least = weights.min(axis=0)
    if least[least < 0].sum() > -_NOTABLE:
        return []
    note = Note(
        "negative_effect_weights",
        "This regression compares clusters with others that are already treated, so it gives "
        "negative weight to the effect at some numbers of periods since the switch: {weights}. If "
        "the effect grows or fades, the estimate is no average of it.",
        "Leave the periods and the absorbed factor out of the formula, or see event_study().",
        weights=", ".join(f"{least[e]:.2f} at {e}" for e in np.flatnonzero(least < -0.005)[:5])
        or "a little at each of many",
    )
    return [note]
