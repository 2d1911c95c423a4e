"""The design-based covariance types (Schochet, Pashley, Miratrix and Kautz; RCT-YES)."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import ByUnit
from clusterrct.covariance._cell_variances import CellVariances
from clusterrct.covariance._checks import check_arms, lone_block_notes, small_block_notes, too_few
from clusterrct.covariance._expected_size import Noise, is_even
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._slopes import WithSlopes
from clusterrct.errors import DesignError, _check_choice, refusal
from clusterrct.estimators._fit import Contrasts, apply
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import diagonal, divide, spread, transpose
from clusterrct.numerics._sparse import block_diagonal, dense, identity, kron, like

_TOO_SMALL = 0.9  # expected over true variance


@built_in("design")
class DesignBased(WithSlopes[LeastSquaresFit]):
    """`CellVariances` for ``T`` and ``T*block``, and `_additive_weights` for ``T + block``."""

    options: Mapping[str, Any] = {
        "df_covariates": None,
        "r2_adjust": True,
        "shares": "weight",
        **WithSlopes.options,
    }
    _design_based = True
    _finite_population = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._check_flags("r2_adjust")
        _check_choice("shares", self.options["shares"], ("weight", "count"))
        given = self.options["df_covariates"]
        is_count = isinstance(given, numbers.Real) and given is not True and float(given) >= 0
        if not (is_count or given is None or given == "all"):
            raise DesignError(f'df_covariates is a number of 0 or more, or "all"; not {given!r}.')
        self._by_count = self.options["shares"] == "count"

    def _v(self, fit: LeastSquaresFit) -> Array:
        """The number of covariates that cost a degree of freedom."""
        given = self.options["df_covariates"]
        if given is None:
            return fit.cluster_covariates
        return fit.slopes.kept.sum(axis=1) if given == "all" else np.full(len(fit.arm), given)

    def _cells(self, fit: LeastSquaresFit) -> CellVariances:
        choices = self.options["r2_adjust"], self._by_count, self._finite_population
        return self._once(
            fit, "cells", lambda: CellVariances(fit, self._v(fit) * fit.slope_share, *choices)
        )

    def _own(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        form = self._additive if fit.cells.additive else self._saturated
        return form(fit, contrasts, only_diagonal)

    def _effect_covariance(self, fit: LeastSquaresFit) -> Array:
        return self._cells(fit).effect_covariance()

    def _of_means(self, fit: LeastSquaresFit) -> tuple[Array, Array]:
        return self._cells(fit).of_means()

    def _effect_df(self, fit: LeastSquaresFit) -> Array:
        return self._cells(fit).effect_df()

    def _saturated(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result = _quadratic.quadratic(contrasts.ate, self._effect_covariance(fit), only_diagonal)
        if contrasts.cells is None:
            return result
        cells, (own, shared) = self._cells(fit), self._of_means(fit)
        middle = like(block_diagonal(own[0]), contrasts.cells)
        shared = apply(contrasts.cells, transpose(shared[0].reshape(1, fit.cells.size, -1)))
        result += _quadratic.sparse_quadratic(contrasts.cells, middle, only_diagonal)
        result += _quadratic.both_ways(shared, contrasts.ate, only_diagonal)
        return _quadratic.blank(result, contrasts.touch(cells.unknown_cells()), only_diagonal)

    def _additive_weights(self, fit: LeastSquaresFit) -> tuple[Array, Array]:
        """Return √(m/df), and each mean residual's weight in Schochet et al. (16) for each arm:

        V = κ · m/df · Σ_j (w_j T̃_j e_j)² / (Σ_j w_j T̃_j²)², with T̃ the arm net of the blocks.
        """
        cells = fit.cells
        loading = transpose(cells.root) @ cells.dense  # T̃ / Σ w T̃²
        kappa: Array | float = 1.0
        if self.options["r2_adjust"]:
            distance = ((fit.slopes.root @ fit.imbalance[..., cells.n_groups :]) ** 2).sum(axis=1)
            kappa = 1 + divide(distance, loading**2 @ fit.weight)[..., None]
        if self._by_count:  # RCT-YES (8.5)
            p = fit.counts[..., 1] / fit.counts.sum(axis=2)
            information = (p * (1 - p)) @ cells.block_weight
            loading = divide(fit.arm - spread(p, fit.block), information[:, None])[:, None]
        spare = fit.sums.n_units - cells.size - self._v(fit)
        factor = np.sqrt(divide(fit.sums.n_units, spare, np.nan))[:, None]
        return factor, np.sqrt(kappa) * loading * (factor * fit.weight)[:, None]

    def _additive(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        cells, (factor, on_residuals) = fit.cells, self._additive_weights(fit)
        weights, scores = cells.expand(contrasts), on_residuals * fit.scored[:, None]
        on_blocks, on_effects = weights[:, : cells.n_groups], dense(weights[:, cells.n_groups :])
        meat = _quadratic.Meat.of(cells.group, cells.n_groups, factor * fit.group_scores, scores)
        return meat.form(
            (on_blocks, on_effects - apply(on_blocks, cells.treated_share)), only_diagonal
        )

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        if fit.cells.additive:
            return (fit.sums.n_units - fit.cells.size - self._v(fit) * fit.slope_share)[:, None]
        effect_df, on_effects = self._effect_df(fit), contrasts.ate != 0
        involved = on_effects | ~on_effects.any(axis=1, keepdims=True)
        df = np.where(involved, effect_df[:, None], np.inf).min(axis=2)
        if contrasts.cells is None:
            return df
        # A comparison of a few blocks has only those blocks' degrees of freedom.
        to_block = kron(identity(fit.cells.n_blocks), np.ones((fit.cells.n_arms, 1)))
        touched = (abs(contrasts.cells) @ like(to_block, contrasts.cells) > 1e-9).astype(float)
        own = touched @ np.maximum(self._cells(fit).cell_df[0], 0).sum(axis=1)
        return np.where(on_effects.any(axis=1) | (touched.sum(axis=1) == 0), df, own)

    def _joint(self, fit: LeastSquaresFit, contrasts: Contrasts) -> tuple[float, float]:
        cells = None if contrasts.cells is None else abs(contrasts.cells)
        every = Contrasts(abs(contrasts.ate), contrasts.slopes, cells)
        return super()._joint(fit, every.combined(np.ones((1, len(contrasts)))))

    def _effect_terms(self, fit: LeastSquaresFit) -> ByUnit:
        if fit.cells.additive:
            return {"cluster": self._additive_weights(fit)[1][0] * fit.scored}
        cells = self._cells(fit)
        between = {"block": cells.small_deviations[0]} if (cells.n_small > 1).any() else {}
        return {"cluster": cells.on_residuals() * fit.scored, **between}

    def _compares_within_cells(self, fit: LeastSquaresFit) -> bool:
        return not fit.cells.additive and not self._cells(fit).n_small.any()

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        check_arms(fit)
        sums, v = fit.sums, self._v(fit)[0]
        if fit.cells.additive:
            if self._by_count and sums.n_arms > 2:
                raise refusal(
                    "wrong_option",
                    "shares=\"count\" with 'T + block' is for two arms.",
                    "Leave the option out, or analyse one arm and the control at a time.",
                )
            if sums.n_units <= fit.cells.size + v:
                raise too_few(fit, v, "")
            return []
        cells = self._cells(fit)
        exhausted = cells.exhausted[0].any(axis=1)
        if exhausted.any():
            where = (
                fit.name_blocks(exhausted, " in the blocks {}", " in some blocks")
                if len(exhausted) > 1
                else ""
            )
            raise too_few(fit, v, where)
        if (cells.effect_df() <= 0).any():
            raise too_few(fit, v, "")
        return lone_block_notes(fit, cells.big[0])

    def _surely_holds(self, fit: LeastSquaresFit) -> bool:
        return is_even(fit)

    def _null_terms(self, fit: LeastSquaresFit, noise: Noise) -> Array | None:
        if fit.cells.additive:
            return self._additive_weights(fit)[1] * noise.residual[:, None]
        cells = self._cells(fit)
        # A lone small block scales up the variance of the others.
        stretch = np.sqrt(1 + divide(cells.borrowed, diagonal(cells.big_part)))[..., None]
        within = stretch * cells.on_residuals() * noise.residual[:, None]
        if self._finite_population:
            within = within * np.sqrt(cells.share_left(noise.residual))[:, None]
        if not (cells.n_small > 1).any():
            return within
        return np.dstack([within, cells.deviations(noise.block_effects)])

    def _why_too_often(self, fit: LeastSquaresFit) -> str:
        if fit.cells.additive or (ratio := self._cells(fit).expected_ratio()) >= _TOO_SMALL:
            return super()._why_too_often(fit)
        return (
            f"With few {fit.sums.unit}s of unequal weight, this variance may be only {ratio:.0%} "
            "of the true one."
        )

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        return [] if fit.cells.additive else small_block_notes(fit, self._cells(fit).big[0])


@built_in("design_fp")
class FinitePopulation(DesignBased):
    """``design``, less the lower bound on the variance of the clusters' own effects."""

    _finite_population = True
    _is_quadratic = _serves_glm = False

    def _why_too_often(self, fit: LeastSquaresFit) -> str:
        if fit.cells.additive or np.median(fit.counts) > 3:
            return super()._why_too_often(fit)
        return f"With so few {fit.sums.unit}s in each arm of a block, design_fp subtracts too much."
