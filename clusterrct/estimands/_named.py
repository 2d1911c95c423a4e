"""The effects that every result has by name, and that a saved one keeps without its data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from clusterrct.estimands._arm_means import arm_means
from clusterrct.estimands._blocks import block_effects
from clusterrct.estimands._periods import event_study, period_effects
from clusterrct.estimands._ratios import SCALES, ratios
from clusterrct.inference._effects import Effects
from clusterrct.pipeline import Estimate

NAMED: dict[str, Callable[[Estimate], Effects]] = {
    "ate": Effects.of,
    "means": arm_means,
    "blocks": block_effects,
    "periods": period_effects,
    "events": event_study,
    **{scale: partial(ratios, scale=scale) for scale in SCALES},
}
