"""The test that subgroups' effects are equal, in large samples (RCT-YES 5.35) and in small ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._contributions import Contributions, Shares
from clusterrct.inference._effects import Effects, side_by_side
from clusterrct.inference._narrow import joint_size
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._wald import Wald
from clusterrct.numerics._linalg import divide, inverse_root
from clusterrct.pipeline import Estimate

MANY_LEVELS = 10
_LEAST_DF = 4  # of each of many levels; with fewer, one level's noise decides the test
# Satterthwaite's df err on the safe side, so with the whole intraclass correlation the test would
# lose much power. With none it is CR2's HTZ, which can reject 9% when sizes differ much.
_MOST_ICC = 0.005
# With so many df for each restriction, and each level's test of this size, nothing needs mending.
_PLENTY_OF_DF, _EXACT = 100, 0.055


class Equality(NamedTuple):
    """Both tests; either has a statistic of NaN if the data cannot support it."""

    large_sample: Wald
    small_sample: Wald


def together(parts: Sequence[Estimate | Quantities]) -> Effects:
    """Stack the levels' effects. With common slopes, each moves with the others' pull on these."""
    each = list(map(_as_quantities, parts))
    stacked, first, width = side_by_side(each), each[0], len(each[0].contrasts)
    if not (first.est.cov._includes_slope_error and first.fit.n_slopes and first.fit.peers):
        return stacked
    fits = [(cast(LeastSquaresFit, part.fit), part.contrasts) for part in each]
    on_slopes = np.vstack([-apply(fit.cells.expand(c), fit.imbalance)[0] for fit, c in fits])
    own, pulls = [(i * width, part.split(plain=True)) for i, part in enumerate(each)], []
    for i, part in enumerate(each):
        others = on_slopes * (np.arange(len(stacked)) // width != i)[:, None]
        pull = Contrasts(np.zeros((len(stacked), width)), others)
        pulls.append((0, Quantities(part.est, pull, part.stand_in).split(plain=True)))
    total = Contributions.summed([*own, *pulls], len(stacked))
    alone = np.concatenate([terms.std_err for _, terms in own])
    std_err = stacked.figures.std_err * total.std_err / np.where(alone > 0, alone, 1)
    return replace(stacked, split=lambda: total).with_errors(std_err, stacked.figures.df)


def equal_effects(
    parts: Sequence[Estimate | Quantities],
    effects: Effects,
    covariance: bool,
    arm: int | None = None,
    of_parts: bool = True,
) -> Equality:
    """Test that the levels have equal ``effects``: in all arms, or in one.

    Two levels are referred to Hotelling's T² with the fewer df of the two. With more, that would
    lose all power to one rare level. The statistic then takes variances that are corrected for
    leverage, unless the effects are not those ``of_parts``, and T² has `wishart_df`.
    """
    each = list(map(_as_quantities, parts))
    n_levels, arms = len(each), np.eye(len(effects) // len(each))
    chosen = arms if arm is None else arms[[arm]]
    contrast = np.kron(np.diff(np.eye(n_levels), axis=0), chosen)
    tested = np.tile(chosen.any(axis=0), n_levels)
    test = _wald(effects, contrast, len(arms), covariance)
    df = least = effects.figures.df[tested].min()
    if n_levels < 3 or np.isnan(test.chi2):
        return Equality(test, test.hotelling(df))

    if not each[0].est.use_t:  # whose df say nothing, so count those of two equal arms
        least = 2 * min(part.fit.counts[0].sum(axis=0).min() for part in each) - 2
    elif each[0].est.sums.design.panel is None and (
        least < _PLENTY_OF_DF * len(contrast) or any(x.est.expected_size > _EXACT for x in each)
    ):
        icc = min(_icc_that_matters(each, contrast), _MOST_ICC)
        if of_parts and (corrected := _corrected(each, icc)) is not None:
            effects = together(corrected)
        least = effects.figures.df[tested].min()
        tallied = each[0].est.sums.tallied
        copies = np.concatenate([part.est.sums.copies for part in each]) if tallied else 1.0
        df = wishart_df(_by_cluster(each, icc), n_levels, effects.figures.df, contrast, copies)
    small = _wald(effects, contrast, len(arms), covariance).hotelling(df)
    unknown = Wald(np.nan, test.size)
    if n_levels <= MANY_LEVELS:
        return Equality(test, small)
    if least < _LEAST_DF:
        return Equality(unknown, unknown)
    return Equality(unknown if joint_size(test, small) > 0.5 else test, small)


def _as_quantities(part: Estimate | Quantities) -> Quantities:
    return Quantities.average_effects(part) if isinstance(part, Estimate) else part


def _wald(effects: Effects, contrast: Array, width: int, covariance: bool) -> Wald:
    matrix = effects.covariance
    if not covariance:
        matrix = matrix * np.kron(np.eye(len(matrix) // width), np.ones((width, width)))
    return Wald.of(contrast @ effects.figures.value, contrast @ matrix @ contrast.T)


def _icc_that_matters(parts: Sequence[Quantities], contrast: Array) -> float:
    """Return the intraclass correlation, less what cancels between levels that share clusters."""
    icc = float(np.median([part.est.means.icc for part in parts]))
    if icc in (0, 1):
        return icc
    c, centring = _by_cluster(parts, 1.0), np.linalg.pinv(contrast) @ contrast
    left = min(((centring @ c) ** 2).sum() / (centring**2 @ c**2).sum(), 1)
    return float(icc * left / (icc * left + 1 - icc))


def _corrected(parts: Sequence[Quantities], icc: float) -> list[Quantities] | None:
    """Give each level its reference type; design_robust takes the intraclass correlation."""
    found = []
    for part in parts:
        if (est := part.est.reference) is None:
            return None
        try:
            if est.cov_type == "design_robust" and np.ptp(est.means.rows) > 0:
                est = est.with_covariance(est.cov_type, {"icc": icc})
        except DesignError:
            return None
        found.append(replace(part, est=est))
    return found


def wishart_df(
    c: Array, n_levels: int, df: Array, contrast: Array, copies: Array | float = 1.0
) -> float:
    """Return HTZ's η = q(q + 1) / Σ_j [tr(A_j)² + tr(A_j²)], for the q rows of the ``contrast`` C.

    Cluster j's noise has the weights c_gj in the effects of level g, and adds to their covariance

        S_j = diag_g(c_gj c_gj'),      and      A_j = P S_j,     P = C'(C Σ_j S_j C')⁻¹C.

    One effect alone would have (Σ c²)² / Σ c⁴ degrees of freedom. Where its own ``df`` are fewer,
    as residuals and pairs make them, its part of each A_j is scaled up to match. A j that stands
    for several ``copies`` has √copies times the c of one.
    """
    width = len(c) // n_levels
    total = contrast @ (np.kron(np.eye(n_levels), np.ones((width, width))) * (c @ c.T)) @ contrast.T
    noisier = np.maximum(divide((c**2).sum(axis=1) ** 2, df * (c**4 / copies).sum(axis=1)), 1)
    root = inverse_root(total, np.diag(total))[0] @ contrast * noisier**0.25
    p, c = (root.T @ root).reshape(n_levels, width, n_levels, width), c.reshape(n_levels, width, -1)
    s = (c[:, :, None] * c[:, None]).reshape(n_levels * width**2, -1)  # each S_j, level by level
    trace = np.einsum("gagb->gab", p).ravel() @ s
    of_square = (np.einsum("gahc,gbhd->gabhcd", p, p).reshape(len(s), -1) @ s * s).sum(axis=0)
    return len(contrast) * (len(contrast) + 1) / float(((trace**2 + of_square) / copies).sum())


def _by_cluster(parts: Sequence[Quantities], icc: float) -> Array:
    """Return each cluster's weight in each effect, times √(ρ + (1 - ρ)/n): (effects, clusters)."""
    placed = []
    for level, part in enumerate(parts):
        fit, contrasts, means = part.fit, part.contrasts, part.est.means
        if not isinstance(fit, LeastSquaresFit):
            fit, contrasts = means.fit, means.fit.effects
        clusters = part.est.sample.design.clusters
        ids = part.est.sample.row_ids() if clusters is None else clusters.labels
        weights = fit.sums.apart(fit.mean_weights(contrasts)[0])
        shares = Shares(ids, weights * np.sqrt(icc + (1 - icc) / means.rows))
        placed.append((level * len(contrasts), Contributions({"cluster": shares})))
    return Contributions.summed(placed, len(parts) * len(contrasts)).levels["cluster"].values
