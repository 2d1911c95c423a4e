"""A studentized test against a fixed set of draws, and the interval that inverts it."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from clusterrct._typing import Alternative, Array
from clusterrct.design._assignment import Draws
from clusterrct.errors import DesignError, _check_choice
from clusterrct.inference._target import Target
from clusterrct.notes import Note
from clusterrct.numerics._batches import BATCH_FLOATS
from clusterrct.numerics._distributions import check_alpha, ratio
from clusterrct.numerics._linalg import zero_below
from clusterrct.pipeline import ROUNDING, Estimate

_TIE = 1e-9
_SYNONYMS: dict[Alternative, Alternative] = {"larger": "greater", "smaller": "less"}
# Nulls at which an interval is bracketed, in standard errors from the estimate.
_HALF = np.concatenate([np.arange(0.25, 5, 0.25), np.geomspace(5, 30, 8), [50, 100, 1e3, 1e4, 1e6]])
_GRID = np.concatenate([-_HALF[::-1], [0], _HALF])


def studentize(estimate: Array, std_err: Array) -> Array:
    """Return the statistic, which is 0 for no effect even when the standard error is 0."""
    return np.where((estimate == 0) & (std_err == 0), 0, ratio(estimate, std_err))


def at_least(statistic: Array, observed: Array) -> Array:
    """Mark the draws as large as observed. Ties count, and so do undefined statistics."""
    slack = _TIE * np.clip(abs(observed), 1, 1e300)
    return ~(statistic < observed - slack)


def as_extreme(statistic: Array, observed: Array, alternative: Alternative) -> Array:
    """Mark the draws that count towards the p-value."""
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    return at_least(turn(statistic), turn(observed))


def pvalue_from(hits: Array | int, draws: Draws) -> Array:
    return np.asarray(hits / draws.size if draws.exact else (hits + 1) / (draws.size + 1))


class ResamplingTest:
    """Subclasses say how a draw gives an estimate and its standard error under a null."""

    label: str
    footprint: int
    quadratic = True  # each draw's variance is a quadratic function of the null
    unchanged: Array  # the draw that gives back the observed data

    def __init__(
        self, est: Estimate, target: Target, draws: Draws, null: float, alternative: Alternative
    ) -> None:
        _check_choice("alternative", alternative, get_args(Alternative))
        if not isinstance(null, (float, int, numbers.Real)) or not np.isfinite(float(null)):
            raise DesignError(f"null is the effect under the null hypothesis, not {null!r}.")
        self.est, self.target, self.draws = est, target, draws
        self.null, self.alternative = float(null), _SYNONYMS.get(alternative, alternative)
        self.estimate = target.estimate
        self.step = target.std_err or est.sums.outcome_scale or 1.0
        self.doubts = list(est.data_warnings)  # those of the fit, which hold for the test too

    def under(self, null: float) -> Callable[[Array], tuple[Array, Array]]:
        """Return the function from a batch of draws to estimates and standard errors."""
        raise NotImplementedError

    def warnings(self) -> list[Note]:
        draws, notes = self.draws, list(self.draws.notes)
        twins = 2 if draws.mirrored and self.alternative == "two-sided" else 1
        if (least := max(twins / draws.total, 1 / (draws.size + (not draws.exact)))) > 0.05:
            cause = "This design is too small" if draws.exact else "There are too few draws"
            text = "{cause} ever to reach 5%: the smallest possible p-value is {least:.3g}."
            notes.append(Note("cannot_reject", text, cause=cause, least=least))
        if count := np.isnan(self.statistics[1:]).sum():
            text = "{count:,} draws gave no standard error, and count against rejecting."
            notes.append(Note("undefined_draws", text, "Use fewer covariates.", count=count))
        return notes

    def _evaluate(self, nulls: list[float], reduce: Callable[[Array, Array], ArrayLike]) -> Array:
        """Return (nulls, ..., 1 + draws) results; the observed data come first."""
        functions = [self.under(null) for null in nulls]
        result = np.empty(0)
        for where, batch in self.draws.batches(self.footprint, self.label):
            start = where.start + 1
            if where.start == 0:
                batch, start = np.vstack([self.unchanged, batch]), 0
            values = np.array([reduce(*function(batch)) for function in functions])
            if where.start == 0:
                result = np.empty((*values.shape[:-1], self.draws.size + 1))
            result[..., start : where.stop + 1] = values
        return result

    @cached_property
    def statistics(self) -> Array:
        return self._evaluate([self.null], studentize)[0]

    def _hits(self, statistics: Array) -> Array:
        return as_extreme(statistics[..., 1:], statistics[..., :1], self.alternative)

    @property
    def pvalue(self) -> float:
        return float(pvalue_from(self._hits(self.statistics).sum(), self.draws))

    @cached_property
    def _curves(self) -> Array:
        """Each draw's estimate (linear) and variance (quadratic) as functions of the null."""
        nulls = [self.estimate + u * self.step for u in (-2, 0, 2)]
        low, mid, high = self._evaluate(nulls, lambda estimate, std_err: (estimate, std_err**2))
        slope, bend = (high - low) / 4, (high[1] + low[1] - 2 * mid[1]) / 8
        # Far from the estimate, rounding error in a coefficient would break exact ties.
        size = np.maximum(low[1], high[1])
        linear, quadratic = zero_below(np.array([slope[1], bend]), 1e-11 * size)
        drift = zero_below(slope[0], 1e-12 * self.step)
        return np.array([mid[0], drift, mid[1], linear, quadratic])

    def _curve_hits(self, u: Array, curves: Array) -> Array:
        """Mark the hits at each null, which lies ``u`` standard errors from the estimate."""
        u = u[:, None]
        estimate = zero_below(curves[0] + u * curves[1], ROUNDING * self.step)
        variance = np.maximum(curves[2] + u * (curves[3] + u * curves[4]), 0)
        return self._hits(studentize(estimate, np.sqrt(variance)))

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the smallest interval that holds the nulls not rejected at this level."""
        check_alpha(alpha)

        def accepts(hits: Array) -> Array:
            return pvalue_from(hits, self.draws) > alpha + 1e-12

        n_parts = min(len(_GRID), 1 + 5 * len(_GRID) * self.draws.size // BATCH_FLOATS)
        parts = np.array_split(_GRID, n_parts)
        hits = np.concatenate([self._curve_hits(u, self._curves).sum(axis=1) for u in parts])
        accepted = np.flatnonzero(accepts(hits))
        if not len(accepted):
            return np.nan, np.nan
        find = self._end_on_curves if self.quadratic else self._end_by_refitting
        low, high = find(accepted[0], -1, accepts), find(accepted[-1], 1, accepts)
        return self.estimate + low * self.step, self.estimate + high * self.step

    def _end_on_curves(self, at: int, outward: int, accepts: Callable[[Array], Array]) -> float:
        if not 0 <= at + outward < len(_GRID):
            return outward * np.inf
        ends, curves, settled = _GRID[[at, at + outward]], self._curves, 0
        while abs(ends[1] - ends[0]) > 1e-10 * max(1, abs(ends[0])):
            inside, outside = self._curve_hits(ends, curves)
            if curves.shape[1] > 500:  # only the draws that change sides need another look
                settled += (inside & outside).sum()
                curves = curves[:, np.append(True, inside != outside)]
            n_points = max(3, min(65, BATCH_FLOATS // (5 * curves.shape[1])))
            u = np.linspace(ends[0], ends[1], n_points)
            ok = accepts(settled + self._curve_hits(u[1:-1], curves).sum(axis=1))
            last = np.flatnonzero(np.append(True, ok))[-1]
            ends = u[[last, last + 1]]
        return float(ends[0])

    def _end_by_refitting(self, at: int, outward: int, accepts: Callable[[Array], Array]) -> float:
        """Start from the curves' bracket, which is only near, and bisect with real fits."""

        def hits_at(position: int) -> Array:
            null = self.estimate + _GRID[position] * self.step
            return self._hits(self._evaluate([null], studentize)[0])

        at = int(np.clip(at, 1, len(_GRID) - 2))
        inside, outside = hits_at(at), None
        while not accepts(inside.sum()) and 0 < at < len(_GRID) - 1:
            at -= outward
            inside, outside = hits_at(at), inside
        while outside is None or accepts(outside.sum()):
            if outside is not None:
                at, inside = at + outward, outside
            if not 0 <= at + outward < len(_GRID):
                return outward * np.inf
            outside = hits_at(at + outward)

        # Only the draws that change sides within the bracket need another fit.
        ends = _GRID[[at, at + outward]]
        settled, unsure = (inside & outside).sum(), inside != outside
        batches = self.draws.batches(self.footprint, self.label)
        draws = np.vstack([batch[unsure[where]].astype(np.int8) for where, batch in batches])
        inside = inside[unsure]
        step = max(2, BATCH_FLOATS // self.footprint)
        for _ in range(22):
            function = self.under(self.estimate + ends.mean() * self.step)
            batch = np.vstack([self.unchanged, draws])
            parts = np.array_split(batch, 1 + len(batch) // (2 * step))
            hits = self._hits(np.concatenate([studentize(*function(part)) for part in parts]))
            inward = bool(accepts(settled + hits.sum()))
            ends[int(not inward)] = ends.mean()
            unsure = (hits == inside) if inward else (hits != inside)
            settled += (hits & ~unsure).sum()
            draws, inside = draws[unsure], inside[unsure]
        return float(ends[0])
