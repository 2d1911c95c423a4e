"""The estimators by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar, cast

import numpy as np

from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import _check_choice, refusal
from clusterrct.estimators._families import FAMILIES, Family
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._glm import GLMFit, settle_blocks
from clusterrct.estimators._hajek import HajekFit, check_blocks
from clusterrct.estimators._over_time import PeriodFit
from clusterrct.estimators._pair_adjusted import PairAdjustedFit, check_pairs
from clusterrct.estimators._size_adjusted import SizeAdjustedFit, with_size
from clusterrct.estimators._strata_adjusted import StrataAdjustedFit, check_strata
from clusterrct.estimators._totals import scaled_totals, totals_with_size
from clusterrct.estimators._wls import LeastSquaresFit

ALL_FORMS = (POOLED, ADDITIVE, SATURATED)
EstimatorName = Literal[
    "wls", "means", "totals", "ht", "hajek", "totals_unscaled", "ht_unscaled", "pair_adjusted",
    "strata_adjusted", "size_adjusted",
]  # fmt: skip
_Given = TypeVar("_Given")


def _unchanged(given: _Given) -> _Given:
    return given


@dataclass(frozen=True)
class Estimator:
    """``prepare`` makes the trial that ``fit`` then takes with any assignments.

    ``usable`` drops what the estimator cannot use of a sample. With a ``family``, that fit is only
    the start of a `GLMFit`, which takes the observed assignment alone.
    """

    name: str
    description: str
    prepare: Callable[[ClusterSums], ClusterSums] = _unchanged
    fit: type[Fit] = LeastSquaresFit
    cov_type: str = "design"
    forms: tuple[str, ...] = ALL_FORMS
    on_totals: bool = False
    usable: Callable[[Sample], Sample] = _unchanged
    family: Family | None = None
    depends_on_origin: bool = False  # its effects change if a constant is added to the outcome

    def for_sample(self, sample: Sample) -> Estimator:
        """Allow for the periods of a trial over time, which has other default types."""
        if sample.timeline is None:
            return self
        if sample.design.panel is None:
            return replace(self, cov_type="design_robust") if self.cov_type == "design" else self
        if self.name not in ("wls", "means", "glm"):
            text = "estimator={name!r} is for clusters that stay in one arm."
            advice = 'Where conditions change, use estimator="wls" or "means".'
            raise refusal("wrong_estimator", text, advice, name=self.name)
        sample.model.require_own_means("A trial whose conditions change")
        return replace(self, fit=PeriodFit, cov_type="jackknife")

    def run(self, sample: Sample, sums: ClusterSums) -> Fit:
        """Fit the assignment that was observed."""
        if sums.model.form not in self.forms:
            raise refusal(
                "wrong_formula",
                "estimator={name!r} takes the blocks from block=, not from the formula.",
                "It works with 'y ~ T + x' and cov_type={cov_type!r}. For '{form}' the estimators "
                "are {others}.",
                name=self.name,
                cov_type=self.cov_type,
                form=sums.model.form,
                others=", ".join(REGRESSIONS),
            )
        if sums.tallied and self.name not in ("wls", "means", "hajek", "glm"):
            text = (
                "estimator={name!r} is for clusters, and with trials= the people were randomized."
            )
            advice = 'Use estimator="wls"; or name the clusters with cluster=, if there are any.'
            raise refusal("wrong_estimator", text, advice, name=self.name)
        if self.name not in ("wls", "means"):
            sums.model.require_own_means("glm" if self.family else f"estimator={self.name!r}")
        fit = self.fit(self.prepare(sums), sums.arm[None])
        if np.isnan(fit.ate).any() and sums.design.panel is not None:
            text = "The formula's other terms leave no change of condition to compare."
            raise refusal("unlinked_arm", text, "Leave out the effects of clusters or people.")
        if np.isnan(fit.ate).any():
            raise refusal(
                "unlinked_arm",
                "Some arm is never in a block with the control, nor linked to it through other "
                "arms, so its effect cannot be estimated within blocks.",
                "Leave that arm out.",
            )
        return GLMFit(sample, cast(LeastSquaresFit, fit), self.family) if self.family else fit


ESTIMATORS = {
    estimator.name: estimator
    for estimator in [
        Estimator("wls", "least squares on rows"),
        Estimator("means", "least squares on cluster means", ClusterSums.aggregated),
        Estimator("totals", "cluster totals, adjusted for size", totals_with_size, on_totals=True),
        Estimator(
            "ht",
            "Horvitz-Thompson, on cluster totals",
            scaled_totals,
            on_totals=True,
            depends_on_origin=True,
        ),
        Estimator(
            "hajek",
            "ratio means, pooled over the blocks",
            check_blocks,
            HajekFit,
            "design_robust",
            (POOLED,),
            usable=Sample.complete_blocks,
        ),
        Estimator(
            "size_adjusted",
            "least squares, adjusted for cluster size in each arm",
            with_size,
            SizeAdjustedFit,
            "design_robust",
            (POOLED,),
            usable=Sample.complete_blocks,
        ),
        Estimator(
            "totals_unscaled",
            "cluster totals, adjusted for size; covariates unscaled",
            partial(totals_with_size, scale_covariates=False),
            on_totals=True,
        ),
        Estimator(
            "ht_unscaled",
            "Horvitz-Thompson; covariates unscaled",
            partial(scaled_totals, scale_covariates=False),
            on_totals=True,
            depends_on_origin=True,
        ),
        Estimator(
            "pair_adjusted",
            "adjusted within pairs",
            check_pairs,
            PairAdjustedFit,
            "matched_pair",
            (POOLED,),
            depends_on_origin=True,
        ),
        Estimator(
            "strata_adjusted",
            "adjusted within strata",
            check_strata,
            StrataAdjustedFit,
            "stratified",
            (POOLED,),
            depends_on_origin=True,
        ),
    ]
}
REGRESSIONS = tuple(name for name, e in ESTIMATORS.items() if e.fit is LeastSquaresFit)


def get_estimator(name: str, family: str | None = None) -> Estimator:
    if family is not None:
        kind = FAMILIES[family]
        description = f"average predictions of a {kind.model} working model"
        return Estimator(
            "glm", description, cov_type="jackknife", usable=settle_blocks, family=kind
        )
    _check_choice("estimator", name, ESTIMATORS)
    return ESTIMATORS[name]
