"""The studentized randomization test (Bai et al., section 3.3; Su and Ding, section 8)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from clusterrct import _limits
from clusterrct._typing import Array
from clusterrct.inference._assignments import Draws, Listed, Permutations
from clusterrct.inference._procedure import Analysis
from clusterrct.inference._resampling import ResamplingTest


def footprint(analysis: Analysis) -> int:
    """Return the floats needed for one more assignment, refusing what cannot be prepared."""
    trial = analysis.fit.trial
    if trial.within is not None:
        _limits.require(
            trial.n_clusters * len(trial.mean) ** 2,
            _limits.MATRIX_ENTRIES,
            "Refitting this many clusters and covariates needs {} values",
            'Use fewer covariates, or estimator="means".',
        )
    return analysis.cov._footprint(analysis.fit)


class RandomizationTest(ResamplingTest):
    """Reassign the clusters of the two arms compared, and refit everything."""

    label = "Randomization test"

    def __init__(
        self,
        analysis: Analysis,
        reps: Any,
        seed: Any,
        null: Any,
        alternative: Any,
        arm: Any,
        assignments: Any = None,
    ) -> None:
        trial, code = analysis.trial, analysis.arm_code(arm)
        draws: Draws
        if assignments is None:
            draws = Permutations(trial.arm, trial.block, (0, code), reps, seed)
        else:
            units = analysis.sample.unit_labels()
            draws = Listed(assignments, trial.arm, units, trial.units.arms.labels, code)
        super().__init__(analysis, code, draws, null, alternative)
        self.footprint, self.unchanged = footprint(analysis), trial.arm
        self.quadratic = analysis.cov._quadratic

    def under(self, null: float) -> Callable[[Array], tuple[Array, Array]]:
        analysis, trial = self.analysis, self.analysis.trial
        prepared = analysis.estimator.prepare(trial.shifted(-null * (trial.arm == self.code)))

        def refit(arms: Array) -> tuple[Array, Array]:
            estimate, std_err = analysis.evaluate(analysis.estimator.fit(prepared, arms))
            return estimate[:, self.code - 1], std_err[:, self.code - 1]

        return refit

    def smallest_pvalue(self) -> float:
        """Return the least p-value that any outcomes could give."""
        draws = self.draws
        if not isinstance(draws, Permutations):
            return 1 / (draws.size + (not draws.exact))
        # Swapping two arms of equal counts gives the same statistic with the other sign.
        mirrored = (
            self.alternative == "two-sided" and (draws.counts[:, 0] == draws.counts[:, 1]).all()
        )
        return max((1 + mirrored) / draws.total, 0 if draws.exact else 1 / (draws.size + 1))
