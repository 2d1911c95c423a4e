"""What a resampling test is about: an arm's average effect, or one coefficient."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError, refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._sparse import dense
from clusterrct.pipeline import Estimate

_ZERO = 1e-9


@dataclass(frozen=True)
class Coefficient:
    """A public coefficient: one row of contrasts, and its design column on the fitted rows."""

    name: str
    contrast: Contrasts
    column: Callable[[], Array]


class Target:
    """The quantity tested, and the ``arms`` that it compares.

    ``code`` is the arm's when the quantity is an average effect, and None otherwise.
    """

    def __init__(self, est: Estimate, arm: Hashable, term: Coefficient | None) -> None:
        if term is not None and arm is not None:
            raise DesignError("Give arm= or term=, not both: a coefficient's name says the arm.")
        self.term, fit = term, est.fit
        self.contrast = fit.effects[[est.arm_code(arm) - 1]] if term is None else term.contrast
        self.code = _average_effect_of(self.contrast)
        if self.code is not None:
            self.arms = [0, self.code]
            self.estimate = float(est.effects.value[self.code - 1])
            self.std_err = float(est.effects.std_err[self.code - 1])
            return
        assert term is not None
        self.arms, self.column = _arms_compared(fit, term), cache(term.column)
        self.estimate = est.value(fit, self.contrast).item()
        self.std_err = est.std_err(fit, self.contrast).item()
        if np.isnan(self.std_err):
            text = "The coefficient {name!r} has no standard error: it rests on too few {unit}s."
            raise refusal("untestable_term", text, name=term.name, unit=est.sums.unit)


def _average_effect_of(contrast: Contrasts) -> int | None:
    """Return the code of the arm whose average effect this is, if it is one."""
    used = np.flatnonzero(contrast.ate[0])
    if contrast.cells is not None or contrast.slopes.any() or contrast.ate[0, used].tolist() != [1]:
        return None
    return int(used[0]) + 1


def _arms_compared(fit: Fit, term: Coefficient) -> list[int]:
    """Find the arms in a coefficient, refusing one that is not a comparison of arms."""
    weights = _weights_on_arms(fit, term.contrast)
    size = abs(weights).max(axis=1, keepdims=True)
    if not size.any() or (abs(weights.sum(axis=1, keepdims=True)) > _ZERO * size).any():
        raise refusal(
            "not_of_arms",
            "The coefficient {name!r} does not compare arms of the treatment {treatment!r}, so the "
            "assignment says nothing about it.",
            "term= takes the treatment or an interaction with it; for other coefficients use "
            "t_test().",
            name=term.name,
            treatment=fit.sums.roles.treatment,
        )
    return [int(t) for t in np.flatnonzero((abs(weights) > _ZERO * size).any(axis=0))]


def _weights_on_arms(fit: Fit, contrast: Contrasts) -> Array:
    """Write a contrast as weights on the arms' own effects, block means and slopes, a row each."""
    model, n_arms = fit.sums.model, fit.sums.n_arms
    rows = [np.append(-contrast.ate.sum(), contrast.ate)]
    if not isinstance(fit, LeastSquaresFit):
        return np.array(rows)
    if contrast.cells is not None:
        cells = dense(contrast.cells)[0]
        if fit.cells.additive:  # a block's level is shared by its arms
            levels, effects = np.split(cells, [fit.cells.n_groups])
            rows += [np.full(n_arms, abs(levels).max()), np.append(-effects.sum(), effects)]
        else:
            rows += list(cells.reshape(-1, n_arms))
    # Compare slopes on the scale of their covariates, to tell rounding error from a weight.
    on_slopes = contrast.slopes[0] * fit.slopes.kept[0]
    used = abs(on_slopes) * np.sqrt(np.diag(fit.slopes.root[0].T @ fit.slopes.root[0]))
    floor = _ZERO * max(used.max(initial=0), abs(np.array(rows)).max() / fit.weight.sum() ** 0.5)
    for covariate in np.unique(model.base[used > floor]):
        columns = (model.base == covariate) & fit.slopes.kept[0]
        weights = on_slopes[columns] @ np.linalg.pinv(model.by_arm[columns].T)
        if not model.by_arm[columns, 0].any():  # the formula holds the control's slope at zero
            weights[0] = -weights.sum()
        rows.append(weights)
    return np.array(rows)
