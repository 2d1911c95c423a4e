"""The studentized randomization test (Bai et al., section 3.3; Su and Ding, section 8)."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import pandas as pd
from numpy.typing import ArrayLike

from clusterrct import _limits
from clusterrct._typing import Array
from clusterrct.pipeline import Estimate
from clusterrct.resampling._assignments import Draws, Listed, Permutations, Seed
from clusterrct.resampling._base import ResamplingTest


def footprint(est: Estimate) -> int:
    """Return the floats needed for one more assignment, refusing what cannot be prepared."""
    sums = est.fit.sums
    if sums.within is not None:
        _limits.require(
            sums.n_clusters * len(sums.mean) ** 2,
            _limits.MATRIX_ENTRIES,
            "Refitting this many clusters and covariates needs {} values",
            'Use fewer covariates, or estimator="means".',
        )
    return est.cov._footprint(est.fit)


class RandomizationTest(ResamplingTest):
    """Reassign the clusters of the two arms compared, and refit everything."""

    label = "Randomization test"

    def __init__(
        self,
        est: Estimate,
        reps: int,
        seed: Seed,
        null: float,
        alternative: str,
        arm: Hashable,
        assignments: ArrayLike | pd.DataFrame | None = None,
    ) -> None:
        sums, code = est.sums, est.arm_code(arm)
        draws: Draws
        if assignments is None:
            draws = Permutations(sums.arm, sums.block, (0, code), reps, seed)
        else:
            ids = est.sample.unit_labels()
            draws = Listed(assignments, sums.arm, ids, sums.design.arms.labels, code)
        super().__init__(est, code, draws, null, alternative)
        self.footprint, self.unchanged = footprint(est), sums.arm
        self.quadratic = est.cov._is_quadratic

    def under(self, null: float) -> Callable[[Array], tuple[Array, Array]]:
        est, sums = self.est, self.est.sums
        prepared = est.estimator.prepare(sums.shifted(-null * (sums.arm == self.code)))

        def refit(arms: Array) -> tuple[Array, Array]:
            estimate, std_err = est.evaluate(est.estimator.fit(prepared, arms))
            return estimate[:, self.code - 1], std_err[:, self.code - 1]

        return refit
