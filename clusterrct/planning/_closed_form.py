"""The distribution of the default test statistic in a planned two-arm trial.

The analysis is ``y ~ T*block + x`` with the design variance (Schochet, Pashley, Miratrix and
Kautz, equation 9; RCT-YES 8.16 for small blocks). Its moments are averaged over cluster sizes
that are independent of blocks and outcomes. With gamma sizes, shares of weight are Dirichlet.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from scipy import special, stats

from clusterrct.errors import DesignError, _count


@dataclass(frozen=True)
class PlannedTrial:
    """A trial but for its number of clusters. Variances are in units of the outcome's."""

    between: float  # of a cluster's mean, the part that no number of members removes
    within: float  # the rest, in a cluster of mean size
    weight_cv2: float  # squared coefficient of variation of the clusters' weights
    blocks: int | None  # None for pairs
    share: float
    covariates: int
    alpha: float
    two_sided: bool


@dataclass(frozen=True)
class Statistic:
    """The moments of the estimate and of its estimated variance."""

    plan: PlannedTrial
    variance: float
    expected: float  # mean of the estimated variance when there is no effect
    spread: float  # what small blocks add to that for each unit of squared effect
    coupling: float  # half its covariance with the estimate, for each unit of effect
    df: float  # of the analysis
    effective_df: float  # of the chi-square that the estimated variance resembles

    def power(self, effect: float) -> float:
        """Give the chance of rejecting; a one-sided test looks for a positive effect."""
        signs = (1, -1) if self.plan.two_sided else (1,)
        critical = -special.stdtrit(self.df, self.plan.alpha / len(signs))
        return min(1.0, sum(self._tail(sign * effect, critical) for sign in signs))

    def _tail(self, effect: float, critical: float) -> float:
        std_err = math.sqrt(self.expected + self.spread * effect**2)
        # A standard error that rises with the estimate cancels part of the estimate's noise.
        cancelled = critical * max(effect, 0) * self.coupling / (self.variance * std_err)
        noise = math.sqrt(self.variance) * math.exp(-min(cancelled, 2))
        bar, shift = critical * std_err / noise, effect / noise
        tail = math.nan
        if abs(shift) < 1e3:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # old scipy
                tail = float(stats.nct.sf(bar, self.effective_df, shift))
        if math.isnan(tail):  # scipy gives up far out, where only the denominator is random
            ratio = max(shift, 0) / bar
            return float(special.chdtr(self.effective_df, self.effective_df * ratio**2))
        return tail


def obstacle(plan: PlannedTrial, clusters: int) -> str | None:
    """Say why the analysis cannot be run on this many clusters, if it cannot."""
    h = _block_count(plan, clusters)
    kinds = list(_kinds_of_block(plan, clusters))
    if any(min(cells) < 1 for _, cells in kinds):
        return "a block would lack an arm"
    big = [(count, cells) for count, cells in kinds if min(cells) > 1]
    if not big:
        if h < 2:
            return "an arm would have a single cluster"
        return "no degrees of freedom are left for covariates" if plan.covariates else None
    df = sum(count * (sum(cells) - 2) for count, cells in big) - plan.covariates
    smallest = min(min(cells) for _, cells in big)
    if h == 1 and len(big) < len(kinds):
        return "an arm could have a single cluster"
    if df <= 1 or smallest * (1 - plan.covariates / clusters) <= 1:
        return "too few degrees of freedom are left"
    return None


def statistic(plan: PlannedTrial, clusters: int) -> Statistic:
    """Work out the moments for this many clusters."""
    if reason := obstacle(plan, clusters):
        raise DesignError(
            f"With {_count(clusters, 'cluster')}, {reason}. Use more clusters, fewer blocks or "
            "covariates, or a share nearer to one half."
        )
    m, cv2 = clusters, plan.weight_cv2
    # Slopes follow the heavy clusters, and so shrink residuals more than the df correction allows.
    slope_loss = math.exp(-plan.covariates * cv2 / (m + 3 * cv2))
    variance = big = big_squares = big_df = big_cells = 0.0
    small = small_blocks = small_clusters = small_squares = coupling = 0.0
    for count, cells in _kinds_of_block(plan, m):
        m_b = sum(cells)
        block_square = _share_moment(m_b, m, cv2, 2)
        for m_bt in cells:
            square = _share_moment(1, m_bt, cv2, 2) * m_bt
            between = count * plan.between * block_square * square
            # E[(w_b/W)² / w_bt] to first order in cv², which is finite however small a cell is.
            odds = (m_b - m_bt) / m_bt * (1 + cv2 / m_bt)
            within = count * plan.within * m_b / m**2 * (1 + odds) * (1 + cv2 / m)
            variance += between + within
            if min(cells) == 1:
                small += between + within
                coupling += (2 * between + within) * cv2 / (m + cv2)
            else:
                kept = between * _kept_in_residuals(m_bt, cv2) * slope_loss**3
                kept += within * (1 - square) * slope_loss
                cell = m_bt / (m_bt - 1) * kept
                big += cell
                big_squares += cell**2 / (count * (m_bt - 1))
                big_df += count * (m_bt - 1)
                big_cells += count
        if min(cells) == 1:
            small_blocks += count
            small_clusters += count * m_b
            small_squares += count * block_square

    # Each part of the estimated variance, with its df in the analysis and in fact.
    parts, spread, imbalance = [], 0.0, 1.0
    if big:
        df = big_df - plan.covariates
        parts.append((big, df, big**2 / big_squares * df / big_df))
        # The mean of 1 / (1 - R²) of the arm on the covariates.
        imbalance += plan.covariates / (df - 1) * (1 + cv2) / (1 + cv2 * big_cells / m)
    if small_blocks >= 2:
        parts.append((small, small_blocks - 1, small_blocks - 1))
        # RCT-YES (8.16) counts unequal block weights, times the effect, as noise.
        scatter = small_squares - _share_moment(small_clusters, m, cv2, 2) / small_blocks
        spread = max(scatter, 0) * small_blocks / (small_blocks - 1)
    else:
        coupling = 0.0
    total = sum(part[0] for part in parts)
    return Statistic(
        plan,
        variance=variance * imbalance,
        expected=(big + small) * imbalance,
        spread=spread,
        coupling=coupling,
        df=total**2 / sum(part**2 / df for part, df, _ in parts),
        effective_df=total**2 / sum(part**2 / df for part, _, df in parts),
    )


def _block_count(plan: PlannedTrial, clusters: int) -> int:
    return plan.blocks or max(clusters // 2, 1)


def _kinds_of_block(plan: PlannedTrial, clusters: int) -> Iterator[tuple[float, tuple[int, int]]]:
    """Give the expected number of blocks of each make-up, rounding as ``assign`` does."""
    h = _block_count(plan, clusters)
    size, larger = divmod(clusters, h)
    for blocks, m_b in ((h - larger, size), (larger, size + 1)):
        whole, fraction = divmod(round(m_b * plan.share, 6), 1)
        for chance, treated in ((1 - fraction, int(whole)), (fraction, int(whole) + 1)):
            if blocks and chance:
                yield blocks * chance, (treated, m_b - treated)


def _share_moment(part: float, whole: float, cv2: float, order: int) -> float:
    """E[a**order], with ``a`` the share of weight that ``part`` of ``whole`` clusters hold."""
    return math.prod((part + i * cv2) / (whole + i * cv2) for i in range(order))


def _kept_in_residuals(m: int, cv2: float) -> float:
    """E[Σa²(1 − 2a + Σa²)] / E[Σa²]: the part of a cell's variance that its residuals show."""
    second, third, fourth = (_share_moment(1, m, cv2, order) for order in (2, 3, 4))
    mixed = second * (1 + cv2) / ((m + 2 * cv2) * (m + 3 * cv2))  # E[a_j² a_k²]
    return 1 + (fourth + (m - 1) * mixed - 2 * third) / second
