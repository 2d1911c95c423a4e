"""The design-based covariance when the blocks are a sample (RCT-YES, 6c, 6d and 8c)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance._base import ByUnit
from clusterrct.covariance._design import DesignBased
from clusterrct.covariance._expected_size import Noise
from clusterrct.covariance._registry import built_in
from clusterrct.design._model import SATURATED
from clusterrct.errors import _check_choice, refusal
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, gram, inverse_root

_MUCH_LESS = 0.9  # of the standard error; a 95% interval then covers 92%


@built_in("design_sp")
class SuperPopulation(DesignBased):
    """The spread of the blocks' effects: (8.16), or (6.28) with block covariates.

    A block's own coefficients keep their ``design`` variance, given that block.
    """

    options: Mapping[str, Any] = {
        **DesignBased.options,
        "parameter": "PATE",
        "block_covariates": False,
    }
    _serves_glm = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._check_flags("block_covariates")
        _check_choice("parameter", self.options["parameter"], ("PATE", "UATE", "CATE"))
        self._fixed_blocks = self.options["parameter"] == "CATE"

    def _accepts(self, estimator: str, form: str, blocked: bool) -> bool:
        meaningful = form == SATURATED or self._fixed_blocks or not blocked
        return meaningful and super()._accepts(estimator, form, blocked)

    def _sampled(self, fit: LeastSquaresFit) -> bool:
        return not self._fixed_blocks and fit.sums.model.form == SATURATED

    def _has_reference(self, fit: LeastSquaresFit) -> bool:
        return not self._sampled(fit)

    def _deviations(self, fit: LeastSquaresFit) -> tuple[Array, float]:
        """Return terms whose squares sum to the variance, and the degrees of freedom."""
        h, fitted = fit.cells.n_blocks, fit.ate[..., None]
        df = h - 1.0
        if self.options["block_covariates"]:  # (6.27); with subgroups, (6.29)
            cross, total, product = (
                np.sum(parts, axis=0)
                for parts in zip(*map(self._second_stage, fit.peers or [fit]), strict=True)
            )
            root, kept = inverse_root(cross, total)
            fitted = fitted + product @ root.T @ root @ fit.block_means
            df -= kept.sum() * fit.slope_share
        terms = fit.cells.share * fit.block_effects - fitted / h
        return terms * np.sqrt(divide(h, np.array(df), np.nan)), df

    def _second_stage(self, fit: LeastSquaresFit) -> tuple[Array, Array, Array]:
        weighted = fit.block_means * fit.cells.block_weight
        total = fit.sums.aggregated().mean[:-1] ** 2 @ fit.weight
        return weighted @ fit.block_means.T, total, fit.block_effects @ weighted.T

    def _effect_covariance(self, fit: LeastSquaresFit) -> Array:
        if not self._sampled(fit):
            return super()._effect_covariance(fit)
        return gram(self._deviations(fit)[0])

    def _of_means(self, fit: LeastSquaresFit) -> tuple[Array, Array]:
        own, shared = super()._of_means(fit)
        return own, shared * (not self._sampled(fit))

    def _effect_df(self, fit: LeastSquaresFit) -> Array:
        if not self._sampled(fit):
            return super()._effect_df(fit)
        return np.full(fit.ate.shape, self._deviations(fit)[1])

    def _effect_terms(self, fit: LeastSquaresFit) -> ByUnit:
        if not self._sampled(fit):
            return super()._effect_terms(fit)
        return {"block": self._deviations(fit)[0][0]}

    def _surely_holds(self, fit: LeastSquaresFit) -> bool:
        return False  # the variance may rest on a few blocks

    def _null_terms(self, fit: LeastSquaresFit, noise: Noise) -> Array | None:
        return None if self._sampled(fit) else super()._null_terms(fit, noise)

    def _compares_within_cells(self, fit: LeastSquaresFit) -> bool:
        return not self._sampled(fit) and super()._compares_within_cells(fit)

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        if not self._sampled(fit):
            return super().check(fit)
        if self._deviations(fit)[1] <= 0:
            raise refusal(
                "too_few_blocks",
                'cov_type="design_sp" takes the blocks as a sample, and there are too few of them '
                "to estimate a variance.",
                'Use fewer covariates, or cov_type="design".',
            )
        return self._too_narrow(fit) if self.options["block_covariates"] else []

    def _too_narrow(self, fit: LeastSquaresFit) -> list[Note]:
        """Warn if the blocks' covariates take much off the standard error."""
        h, effects = fit.cells.n_blocks, fit.cells.share * fit.block_effects
        whole = h * effects.var(axis=2, ddof=1)
        left = np.sqrt(divide((self._deviations(fit)[0] ** 2).sum(axis=2), whole, 1.0)).min()
        if left >= _MUCH_LESS:
            return []
        note = Note(
            "narrow_for_population",
            "The standard error is {less:.0%} smaller for leaving out the spread of effects that "
            "the blocks' covariates explain, so the interval is too narrow for the population.",
            'Pass cov_kwds={{"block_covariates": False}}.',
            less=float(1 - left),
        )
        return [note]

    def notes(self, fit: LeastSquaresFit) -> list[Note]:
        if not self._sampled(fit):
            return super().notes(fit)
        text = (
            "The blocks are taken as a sample from a larger population ({parameter}), so the "
            "variance comes from the spread of their effects."
        )
        notes = [Note("sampled_blocks", text, parameter=self.options["parameter"])]
        if self.options["block_covariates"] and fit.sums.model.covariates:
            text = (
                "block_covariates=True leaves out the spread that the blocks' covariate means "
                "explain, also for covariates dropped from the regression. If the effect varies "
                "with them, the interval is too narrow for the population."
            )
            notes.append(Note("block_covariates", text))
        return notes
