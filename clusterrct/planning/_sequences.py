"""The test statistic of a trial that randomizes sequences of conditions over periods.

A cluster's period means have the covariance S = lasting · J + passing · I, with J all ones.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import divide


def read_sequences(given: object) -> Array:
    """Return (sequences, periods) 0 and 1, with NaN where a period is not observed."""
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not (float(given) >= 2 and float(given).is_integer()):
            raise DesignError(
                f"A stepped wedge has a whole number of steps, 2 or more; not {given}."
            )
        steps = int(float(given))
        _limits.require(steps, _limits.ARMS, "sequences= asks for {} steps", "Use fewer.")
        return np.triu(np.ones((steps, steps + 1)), 1)
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 2 or not (np.isin(table, (0, 1)) | np.isnan(table)).all():
        raise DesignError(
            "sequences= is the number of steps of a stepped wedge, or a matrix of 0 and 1 with a "
            "row for each sequence and a column for each period, such as [[0, 0], [0, 1]]."
        )
    if not ((table == 0).any(axis=0) & (table == 1).any(axis=0)).any():
        raise DesignError(
            "No period of sequences= has both conditions, so time and treatment cannot be told "
            "apart. Give two or more sequences that differ, each as a row."
        )
    size, remedy = len(np.unique(np.nan_to_num(table, nan=2), axis=0)), "Use fewer."
    _limits.require(size, _limits.ARMS, "sequences= has {} different rows", remedy)
    return table


class Moments(NamedTuple):
    """The estimate's variance, the mean and df of its estimated variance, and the test's df."""

    variance: float
    expected: float
    effective_df: float
    df: float


@dataclass(frozen=True, eq=False)
class PlannedSequences:
    """The clusters are dealt evenly over the ``rows``. cac and iac are as in `power`."""

    rows: Array
    cac: float
    iac: float
    mixed: bool

    @property
    def n_compared(self) -> int:
        return int(np.count_nonzero(_on_periods(self.rows, np.ones(len(self.rows)))))

    def counts(self, clusters: int) -> tuple[Array, Array]:
        """Return the different sequences that get a cluster, and how many each gets."""
        ends = np.floor(np.arange(len(self.rows) + 1) * clusters / len(self.rows) + 0.5)
        table, number = np.unique(np.nan_to_num(self.rows, nan=2), axis=0, return_inverse=True)
        count = np.bincount(number.ravel(), np.diff(ends))
        return np.where(table == 2, np.nan, table)[count > 0], count[count > 0]

    def obstacle(self, clusters: int) -> str | None:
        if clusters < len(self.rows):
            return "a sequence would have none"
        table, count = self.counts(clusters)
        if self.mixed:
            return None
        left = (_on_periods(table, others) for others in count - np.eye(len(count)))
        if clusters < 4 or not all(weights.any() for weights in left):
            return "the comparison would rest on a single cluster"
        return None

    def moments(self, clusters: int, between: float, within: float) -> Moments:
        """Take the variances of a period's mean between clusters, and within them."""
        table, count = self.counts(clusters)
        lasting = between * self.cac + within * self.iac
        passing = between + within - lasting
        if passing <= 1e-12 * lasting:
            raise DesignError("No variance is left within a cluster over time. Lower cac= or iac=.")
        s = lasting + passing * np.eye(table.shape[1])
        if self.mixed:
            variance = _mixed_variance(table, count, s)
            return Moments(variance, variance, math.inf, math.inf)

        c, has_baseline = _coefficients(table, count, s), _n_baseline(table, count) > 0
        by_sequence = count * np.einsum("st,tu,su->s", c, s, c)
        # Estimating the baseline's slope adds to the variance, and to its estimate.
        slope = (clusters - 2) / (clusters - 3) if has_baseline else 1.0
        variance = by_sequence.sum()
        if _is_parallel(table):  # whose own type is design_robust, with Welch's df
            df = variance**2 / (by_sequence**2 / np.maximum(count - 1, 1)).sum()
            df *= 1 - 3 * has_baseline / clusters  # what the slope's leverage takes, by simulation
            return Moments(variance * slope, variance * slope, df, df)
        trace, trace_of_square = _jackknife(table, count, s, has_baseline)
        return Moments(variance * slope, trace * slope, trace**2 / trace_of_square, clusters - 1)


def _n_baseline(table: Array, count: Array) -> int:
    return int((count @ (table == 1) > 0).argmax())


def _is_parallel(table: Array) -> bool:
    after = table[:, (table == 1).any(axis=0).argmax() :]
    return len(table) == 2 and bool((after == after[:, :1]).all())


def _on_periods(table: Array, count: Array) -> Array:
    """Return each period's weight W_t / W, which is 0 unless it has both conditions."""
    treated, control = count @ (table == 1), count @ (table == 0)
    weight = (treated + control) * (treated > 0) * (control > 0)
    return divide(weight, weight.sum())


def _coefficients(table: Array, count: Array, s: Array, adjusts: bool = True) -> Array:
    """Return c, the weights of a cluster's period means in the estimate, for each sequence.

    The mean of B baseline periods has the best slope, S_01 / (S_01 + (S_00 - S_01) / B).
    """
    signed = [divide(1.0 * (table == t), count @ (table == t)) for t in (0, 1)]
    c, n_baseline = (signed[1] - signed[0]) * _on_periods(table, count), _n_baseline(table, count)
    if adjusts and n_baseline:
        slope = s[0, 1] / (s[0, 1] + (s[0, 0] - s[0, 1]) / n_baseline)
        seen = ~np.isnan(table[:, :n_baseline])
        share = divide(1.0 * seen, seen.sum(axis=1, keepdims=True))
        c[:, :n_baseline] = -slope * c.sum(axis=1, keepdims=True) * share
    return c


def _jackknife(table: Array, count: Array, s: Array, adjusts: bool) -> tuple[float, float]:
    """Return tr Q and tr Q², where Q_kl = (m - 1)/m Σ_j c_(k)j' S c_(l)j.

    c_(k) are the coefficients without cluster k, centred over k. Clusters of one sequence are
    alike, so c_(k)j = b_kj - [j = k] d_k with b and d by sequence, and Q_kl = M_kl + [k = l] D_k.
    """
    m, sequences = count.sum(), np.arange(len(count))
    a = np.array([_coefficients(table, left, s, adjusts) for left in count - np.eye(len(count))])
    d = a[sequences, sequences]
    b = a - (np.tensordot(count, a, 1) - d) / m
    own = np.einsum("kt,lkt->kl", d @ s, b)
    between = np.tensordot(b @ s * count[:, None], b, ([1, 2], [1, 2])) - own - own.T
    alone, same = (d @ s * d).sum(axis=1), np.diag(between)
    trace = count @ (same + alone)
    trace_of_square = count @ between**2 @ count + count @ (2 * same * alone + alone**2)
    return float(trace * (m - 1) / m), float(trace_of_square * ((m - 1) / m) ** 2)


def _mixed_variance(table: Array, count: Array, s: Array) -> float:
    """Return the treatment's entry of (Σ_j D_j' S⁻¹ D_j)⁻¹, with D_j = [I, sequence].

    This is Hussey and Hughes's figure, and with cac or iac that of Hooper and others.
    """
    information = np.zeros((len(s) + 1, len(s) + 1))
    for sequence, n in zip(table, count, strict=True):
        seen = ~np.isnan(sequence)
        d = np.column_stack([np.eye(len(s)), sequence])[seen]
        information += n * d.T @ np.linalg.solve(s[np.ix_(seen, seen)], d)
    on_periods = np.linalg.lstsq(information[:-1, :-1], information[:-1, -1], rcond=None)[0]
    return float(1 / (information[-1, -1] - information[-1, :-1] @ on_periods))
