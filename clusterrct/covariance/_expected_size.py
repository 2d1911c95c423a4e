"""How often a 5% test would reject, were the clusters' means equally noisy.

The design alone decides this, so a fit can say when its variance is not to be trusted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from clusterrct._typing import Array
from clusterrct.design._model import POOLED, SATURATED, Model
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._strata_adjusted import StrataAdjustedFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._linalg import spread, transpose

TOO_OFTEN = 0.07
_LIGHT = 0.01  # no leverage matters when every cluster has less of its cell and arm than this
_OF_A_TALLY = 100  # people; more would not change the size
_TERMS = 6_000  # draws times effective clusters, for a Monte Carlo error of about 0.002


@dataclass(frozen=True)
class Noise:
    """(draws, clusters) outcomes that are constant within clusters, fitted by a fit's model."""

    fit: LeastSquaresFit
    means: Array

    @cached_property
    def group_means(self) -> Array:
        cells = self.fit.cells
        return cells.sums(self.means * cells.weight) / cells.group_weight

    @cached_property
    def residual(self) -> Array:
        cells, dense = self.fit.cells, self.fit.dense[0]
        explained = (self.means * cells.weight) @ dense.T @ dense
        return self.means - spread(self.group_means, cells.group) - explained

    @property
    def block_effects(self) -> Array:
        """The (draws, arms - 1, blocks) differences of cell means under ``T*block``."""
        means = transpose(self.group_means.reshape(len(self.means), self.fit.cells.n_blocks, -1))
        return means[:, 1:] - means[:, :1]


def expected_size(
    fit: Fit,
    terms: Callable[[Noise], Array | None],
    critical: Callable[[], Array],
    sd: Array | float = 1.0,
) -> float:
    """Return the largest size among the effects' tests; NaN if there is no need or no way to tell.

    ``terms`` gives (draws, arms - 1, units) values, linear in the noise, whose squares sum to the
    variance. Split the noise into z, which moves the estimate, and the rest. Given the rest, the
    test rejects where a quadratic in z is positive, so few draws are needed. ``sd`` is that of
    each cluster's noise.
    """
    model = as_regression(fit)
    if is_light(model):
        return np.nan
    on_noise = model.mean_weights(model.effects)[0] * sd
    length = np.sqrt((on_noise**2).sum(axis=1))
    along = on_noise / length[:, None]
    n_effects, effective = len(along), 1 / (along**4).sum(axis=1).max()
    draws = int(min(_TERMS / effective, 400, 400_000 / along.size)) + 2
    rest = np.random.default_rng(0).standard_normal((draws, fit.n_clusters))
    found = terms(Noise(model, np.vstack([along, rest]) * sd))
    if found is None:
        return np.nan
    found = found * (critical() / length)[:, None]
    of_z = found[np.arange(n_effects), np.arange(n_effects)]
    of_rest = found[n_effects:] - (rest @ along.T)[..., None] * of_z
    a = 1 - (of_z**2).sum(axis=1)
    b, c = np.einsum("dtu,tu->dt", of_rest, of_z), np.einsum("dtu,dtu->dt", of_rest, of_rest)
    half = np.sqrt(np.maximum(b**2 + a * c, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        between = abs(special.ndtr((b + half) / a) - special.ndtr((b - half) / a)).mean(axis=0)
    return float(np.fmax.reduce(np.where(a > 0, 1 - between, between)))


def few_of_each(fit: Fit, sd: Array | float) -> tuple[Fit, Array]:
    """Stand in for a fit to tallies by some people of each, whose means are just as noisy."""
    sums, entry = fit.sums.one_by_one(_OF_A_TALLY)
    sd = sd * np.sqrt(np.bincount(entry) / fit.sums.copies)
    return type(fit)(sums, sums.arm[None]), sd[entry]


def is_light(fit: LeastSquaresFit) -> bool:
    """Tell whether every cell and arm has so many clusters that no test can be far out."""
    pooled = fit.sums.model.form == POOLED and fit.sums.n_blocks > 1
    cells = fit.cell_sums(fit.weight) if pooled else fit.cells.group_weight
    least = min(cells.min(), np.bincount(fit.arm[0], fit.weight).min())
    heaviest = fit.sums.each(fit.weight).max()
    return heaviest < _LIGHT * least and fit.n_slopes < _LIGHT * fit.sums.n_units


def is_even(fit: LeastSquaresFit) -> bool:
    """Tell whether a variance that sums over clusters is sure to give a size under `TOO_OFTEN`.

    With c_j a cluster's weight in the estimate and a_j its share of its cell, the variance falls
    short by at most twice Σ c_j² a_j / Σ c_j², and has about (Σ c_j²)² / Σ c_j⁴ degrees of freedom
    in each arm. At 5% and 60 the size is P(|t_60| > 1.96 √0.9), or 6.8%.
    """
    if fit.cells.additive or fit.n_slopes >= _LIGHT * fit.n_clusters:
        return False
    share = fit.weight / fit.cells.own_group_weight[0]
    squares = (share * fit.cells.share[fit.cells.block]) ** 2
    total, levered, fourth = (np.bincount(fit.arm[0], squares * x) for x in (1, share, squares))
    return bool((levered < 0.05 * total).all() and (total**2 > 60 * fourth).all())


def as_regression(fit: Fit) -> LeastSquaresFit:
    """Return the fit; or, if it is no single regression, one without covariates to stand in."""
    if isinstance(fit, LeastSquaresFit):
        return fit
    sums = fit.sums
    form = SATURATED if isinstance(fit, StrataAdjustedFit) else POOLED
    model, mean, centre = Model.additive(form, [], sums.n_arms), sums.mean[-1:], sums.centre[-1:]
    return LeastSquaresFit(
        replace(sums, model=model, mean=mean, centre=centre, within=None), fit.arm
    )
