"""The distribution of the test statistic of one arm against the control, in a planned trial.

The analysis is ``y ~ T*block + x`` with the design variance (Schochet, Pashley, Miratrix and
Kautz, equation 9; RCT-YES 8.16 for small or sampled blocks), or with that variance corrected for
leverage. Its moments are averaged over cluster sizes that are independent of blocks and outcomes.
With gamma sizes, shares of weight are Dirichlet.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from scipy import special, stats

from clusterrct.errors import DesignError, _count
from clusterrct.planning._outcome import PlannedOutcome
from clusterrct.planning._sequences import PlannedSequences


@dataclass(frozen=True)
class PlannedTrial:
    """A trial but for its number of clusters and its effect."""

    outcome: PlannedOutcome
    size_cv2: float  # squared coefficient of variation of the clusters' sizes
    by_size: bool  # clusters are weighted by their size
    blocks: int | None  # None for pairs, or tuples with one cluster in each arm
    effect_sd: float | None  # None unless the blocks are sampled
    arms: int
    share: float  # of an arm and the control together, the part in that arm
    covariates: int
    robust: bool
    alpha: float
    side: int  # the sign that the test looks for, or 0 for either
    sequences: PlannedSequences | None = None
    margin: float = 0.0  # the effect that the test rules out

    @property
    def weight_cv2(self) -> float:
        return self.size_cv2 if self.by_size else 0.0

    @property
    def shares(self) -> tuple[float, float]:
        """The shares of all clusters that are in one treated arm, and in the control."""
        total = 1 + (self.arms - 2) * self.share
        return self.share / total, (1 - self.share) / total


class _CellKind(NamedTuple):
    """One arm's cells in the blocks of one make-up, and their part of the estimate's variance."""

    blocks: float
    m_b: int
    m_bt: int
    small: bool  # the variance is estimated from the spread of the blocks' effects
    between: float
    within: float
    skew: float  # their part of the estimate's third cumulant, over their part of its variance


class _Part(NamedTuple):
    """A part of the estimated variance: its mean, and its df in the analysis and in fact."""

    mean: float
    df: float
    effective_df: float


@dataclass(frozen=True)
class Statistic:
    """The moments of the estimate and of its estimated variance."""

    plan: PlannedTrial
    variance: float
    expected: float  # mean of the estimated variance when there is no effect
    spread: float  # what small blocks add to that for each unit of squared effect
    coupling: float  # half its covariance with the estimate, for each unit of effect
    skew: float  # the estimate's third cumulant, which is also a covariance of the two
    df: float  # of the analysis
    effective_df: float  # of the chi-square that the estimated variance resembles
    fourth: float = 0.0  # the estimate's fourth cumulant, were the clusters' means gamma

    def power(self, effect: float) -> float:
        """Give the chance of rejecting."""
        signs = (self.plan.side,) if self.plan.side else (1, -1)
        level = self.plan.alpha / len(signs)
        critical = -(
            special.ndtri(level) if math.isinf(self.df) else special.stdtrit(self.df, level)
        )
        return min(1.0, sum(self._tail(effect, sign, critical) for sign in signs))

    def _tail(self, effect: float, sign: int, critical: float) -> float:
        """Give P(sign · (estimate − margin) > critical · standard error)."""
        std_err = math.sqrt(self.expected + self.spread * effect**2)
        # A standard error that rises with the estimate cancels part of the estimate's noise.
        coupled = max(sign * effect, sign * self.plan.margin)
        covariance = coupled * self.coupling + sign * self.skew / 2
        cancelled = critical * covariance / (self.variance * std_err)
        noise = math.sqrt(self.variance) * math.exp(-min(cancelled, 2))
        bar, shift = critical * std_err / noise, sign * (effect - self.plan.margin) / noise
        if self.plan.margin:
            shift += self._for_shape(shift - bar, sign, critical)
        if math.isinf(self.effective_df):
            return float(special.ndtr(shift - bar))
        tail = math.nan
        if abs(shift) < 1e3:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # old scipy
                tail = float(stats.nct.sf(bar, self.effective_df, shift))
        if math.isnan(tail):  # scipy gives up far out, where only the denominator is random
            ratio = max(shift, 0) / bar
            return float(special.chdtr(self.effective_df, self.effective_df * ratio**2))
        return tail

    def _for_shape(self, z: float, sign: int, critical: float) -> float:
        """Give γ(z² − 1)/6 + cκ/8, with γ the estimate's skewness and κ its excess kurtosis.

        The first is Edgeworth's term, and the second is how far heavy tails lower the mean
        standard error. Both are bounded, so that power still rises with the effect. Figures
        without a margin are released, and have neither.
        """
        skewness = max(-1, min(sign * self.skew / self.variance**1.5, 1))
        kurtosis = min(self.fourth / self.variance**2, 1)
        return skewness * (min(z**2, 4) - 1) / 6 + min(critical, 4) * kurtosis / 8


def obstacle(plan: PlannedTrial, clusters: int) -> str | None:
    """Say why the analysis cannot be run on this many clusters, if it cannot."""
    if plan.sequences is not None:
        return plan.sequences.obstacle(clusters)
    h = _block_count(plan, clusters)
    kinds = list(_kinds_of_block(plan, clusters))
    if round(clusters // h * min(plan.shares), 6) < 1:
        return "a block would lack an arm"
    big = [(count, m_b, cells) for count, m_b, cells in kinds if min(cells) > 1]
    if not big:
        if h < 2:
            return "an arm would have a single cluster"
        return "no degrees of freedom are left for covariates" if plan.covariates else None
    df = sum(count * (m_b - plan.arms) for count, m_b, _ in big) - plan.covariates
    smallest = min(min(cells) for _, _, cells in big)
    if h == 1 and len(big) < len(kinds):
        return "an arm could have a single cluster"
    if df <= 1 or smallest * (1 - plan.covariates / clusters) <= 1:
        return "too few degrees of freedom are left"
    return None


def statistic(plan: PlannedTrial, clusters: int, effect: float) -> Statistic:
    """Work out the moments for this many clusters, with the variances that this effect gives."""
    if reason := obstacle(plan, clusters):
        others = ", fewer blocks or covariates, or a share nearer to one half"
        advice = f"Use more clusters{others if plan.sequences is None else ''}."
        raise DesignError(f"With {_count(clusters, 'cluster')}, {reason}. {advice}")
    if plan.sequences is not None:
        return _over_time(plan, plan.sequences, clusters, effect)
    m, cv2 = clusters, plan.weight_cv2
    cells = list(_cells(plan, m, effect))
    big, small = [c for c in cells if not c.small], [c for c in cells if c.small]
    small_variance, h = sum(c.between + c.within for c in small), sum(c.blocks for c in small) / 2

    parts, expected, imbalance, spread, coupling = [], small_variance, 1.0, 0.0, 0.0
    if big:
        parts.append((_robust_part if plan.robust else _design_part)(plan, m, big))
        expected += parts[0].mean
    if plan.covariates:  # the mean of 1 / (1 - R²) of the arm on the covariates
        n_cells = sum(c.blocks for c in big or small)
        df = _spare(plan, big or small) - plan.covariates
        imbalance += plan.covariates / (df - 1) * (1 + cv2) / (1 + cv2 * n_cells / m)
    if h >= 2 and plan.robust:
        m_b = sum(c.blocks * c.m_b for c in small) / (2 * h)
        noisy = sum(c.between for c in small) / (small_variance or 1)
        df, effective_df = ((h - 1) / _unevenness(m / m_b, cv2 / m_b, b, h) for b in (1, noisy))
        parts.append(_Part(small_variance, df, effective_df))
    elif h >= 2:
        parts.append(_Part(small_variance, h - 1, h - 1))
        # RCT-YES (8.16) counts unequal block weights, times the effect, as noise.
        squares = sum(c.blocks * _share_moment(c.m_b, m, cv2, 2) for c in small) / 2
        together = _share_moment(sum(c.blocks * c.m_b for c in small) / 2, m, cv2, 2)
        spread = max(squares - together / h, 0) * h / (h - 1)
        coupling = sum(2 * c.between + c.within for c in small) * cv2 / (m + cv2)
    total = sum(part.mean for part in parts)
    return Statistic(
        plan,
        variance=sum(c.between + c.within for c in cells) * imbalance,
        expected=expected * imbalance,
        spread=spread,
        coupling=coupling,
        skew=sum((c.between + c.within) * c.skew for c in cells),
        df=total**2 / sum(part.mean**2 / part.df for part in parts),
        effective_df=total**2 / sum(part.mean**2 / part.effective_df for part in parts),
        fourth=1.5 * sum((c.between + c.within) * c.skew**2 for c in cells),
    )


def _over_time(plan: PlannedTrial, sequences: PlannedSequences, m: int, effect: float) -> Statistic:
    """A proportion or a rate has the variance that lies halfway between the two conditions."""
    between, within = plan.outcome.variances(effect / 2)
    if plan.by_size:
        between *= m**2 * _share_moment(1, m, plan.size_cv2, 2)
    else:
        within *= 1 + plan.size_cv2
    found = sequences.moments(m, between, within)
    return Statistic(plan, found.variance, found.expected, 0, 0, 0, found.df, found.effective_df)


def _cells(plan: PlannedTrial, m: int, effect: float) -> Iterator[_CellKind]:
    """Split the estimate's variance, Σ_b (w_b/W)² Σ_t Σ_j (w_j/w_bt)² Var(ȳ_j), by cell."""
    cv2 = plan.weight_cv2
    for count, m_b, cells in _kinds_of_block(plan, m):
        block_square = _share_moment(m_b, m, cv2, 2)
        small = min(cells) == 1 or plan.effect_sd is not None
        for m_bt, sign in zip(cells, (1, -1), strict=True):
            shift, effect_sd = (effect, plan.effect_sd or 0) if sign > 0 else (0, 0)
            between, within = plan.outcome.variances(shift)
            if not plan.by_size:  # E[1/n] is (1 + cv²) / E[n] for lognormal sizes
                between, within = between + within * (1 + plan.size_cv2), 0.0
            between = between * _share_moment(1, m_bt, cv2, 2) * m_bt + effect_sd**2
            # E[(w_b/W)² / w_bt] to first order in cv², which is finite however small a cell is.
            odds = (m_b - m_bt) / m_bt * (1 + cv2 / m_bt)
            within *= m_b / m**2 * (1 + odds) * (1 + cv2 / m)
            between, skew = between * block_square, sign * plan.outcome.skew(shift) * m_b / m / m_bt
            yield _CellKind(count, m_b, m_bt, small, count * between, count * within, skew)


def _spare(plan: PlannedTrial, cells: list[_CellKind]) -> float:
    """Count the clusters of these cells' blocks, less one for each arm of each block."""
    return sum(c.blocks * (c.m_b - plan.arms) for c in cells) / 2


def _design_part(plan: PlannedTrial, m: int, cells: list[_CellKind]) -> _Part:
    """Equation 9, whose residuals show only part of the heavy clusters' noise."""
    cv2 = plan.weight_cv2
    # Slopes follow the heavy clusters, and so shrink residuals more than the df correction allows.
    slope_loss = math.exp(-plan.covariates * cv2 / (m + 3 * cv2))
    means = []
    for c in cells:
        kept = c.between * _kept_in_residuals(c.m_bt, cv2) * slope_loss**3
        kept += c.within * (1 - _share_moment(1, c.m_bt, cv2, 2) * c.m_bt) * slope_loss
        means.append(c.m_bt / (c.m_bt - 1) * kept)
    df = _spare(plan, cells) - plan.covariates
    effective_df = _satterthwaite(means, cells, [1] * len(cells))
    return _Part(sum(means), df, effective_df * df / _spare(plan, cells))


def _robust_part(plan: PlannedTrial, m: int, cells: list[_CellKind]) -> _Part:
    """Each squared score over 1 − 2a_j + Σa², with the df tr(Q)² / tr(Q²).

    That is unbiased for the variance between clusters. It overstates the rest, which is less in
    the heavy clusters, by 2cv² / (m_bt (m_bt − 1)) to first order.
    """
    cv2, left = plan.weight_cv2, 1 - plan.covariates / _spare(plan, cells)

    def df(terms: list[float], between: float) -> float:
        uneven = [
            _unevenness(m / c.m_b, cv2 / c.m_b, between)
            * _unevenness(c.m_bt, cv2, between, centred=c.m_bt)
            for c in cells
        ]
        return left * _satterthwaite(terms, cells, uneven)

    means = [c.between + c.within * (1 + 2 * cv2 / (c.m_bt * (c.m_bt - 1))) for c in cells]
    # The analysis takes its df from the weights alone, as if all clusters were equally noisy.
    even = [c.blocks * c.m_b**2 / c.m_bt for c in cells]
    return _Part(sum(means), df(even, 1), df(means, sum(c.between for c in cells) / sum(means)))


def _satterthwaite(terms: list[float], cells: list[_CellKind], uneven: list[float]) -> float:
    """The df of a sum with one term for each kind of cell, whose own df ``uneven`` divides."""
    kinds = zip(terms, cells, uneven, strict=True)
    return sum(terms) ** 2 / sum(u * term**2 / (c.blocks * (c.m_bt - 1)) for term, c, u in kinds)


def _unevenness(n: float, cv2: float, between: float, centred: float = math.inf) -> float:
    """E[u²] / E[u]²: by how much unequal weights divide the df of a sum of n terms u.

    A term goes with its weight squared for the share ``between`` of the variance, and with its
    weight for the rest. Two residuals from one mean have one df whatever their weights, so for
    terms that are ``centred`` in small groups an exponent, chosen by simulation, damps the ratio.
    """
    first, second, fourth = (_share_moment(1, n, cv2, order) for order in (1, 2, 4))
    root = between * math.sqrt(fourth) / second + (1 - between) * math.sqrt(second) / first
    return root ** (2 - 2 / (centred - 1) ** 2)


def _block_count(plan: PlannedTrial, clusters: int) -> int:
    return plan.blocks or max(clusters // plan.arms, 1)


def _kinds_of_block(plan: PlannedTrial, m: int) -> Iterator[tuple[float, int, tuple[int, int]]]:
    """Give the expected number of blocks of each size and make-up, rounding as ``assign`` does."""
    h = _block_count(plan, m)
    size, larger = divmod(m, h)
    for blocks, m_b in ((h - larger, size), (larger, size + 1)):
        ends = [round(m_b * share, 6) for share in itertools.accumulate(plan.shares)]
        # Both ends move up by one uniform draw and are rounded down.
        for low, high in itertools.pairwise(sorted({0, 1, *(-end % 1 for end in ends)})):
            treated, both = (int(end + (low + high) / 2) for end in ends)
            if blocks and high - low > 1e-7:
                yield blocks * (high - low), m_b, (treated, both - treated)


def _share_moment(part: float, whole: float, cv2: float, order: int) -> float:
    """E[a**order], with ``a`` the share of weight that ``part`` of ``whole`` clusters hold."""
    return math.prod((part + i * cv2) / (whole + i * cv2) for i in range(order))


def _kept_in_residuals(m: int, cv2: float) -> float:
    """E[Σa²(1 − 2a + Σa²)] / E[Σa²]: the part of a cell's variance that its residuals show."""
    second, third, fourth = (_share_moment(1, m, cv2, order) for order in (2, 3, 4))
    mixed = second * (1 + cv2) / ((m + 2 * cv2) * (m + 3 * cv2))  # E[a_j² a_k²]
    return 1 + (fourth + (m - 1) * mixed - 2 * third) / second
