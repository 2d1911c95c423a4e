"""The studentized randomization test (Bai et al., section 3.3; Su and Ding, section 8)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Alternative, Array, Seed
from clusterrct.design._assignment import Assignment, Draws
from clusterrct.design._listed import listed
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import refusal
from clusterrct.estimators._fit import Fit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._resampling import ResamplingTest
from clusterrct.inference._target import Coefficient, Target
from clusterrct.numerics import _limits
from clusterrct.pipeline import Estimate


def footprint(est: Estimate) -> int:
    """Return the floats needed for one more assignment, refusing what cannot be prepared."""
    sums = est.fit.sums
    if sums.within is not None:
        _limits.require(
            sums.within.n_products,
            _limits.MATRIX_ENTRIES,
            "Refitting this many clusters and covariates needs {} values",
            'Use fewer covariates, or estimator="means".',
        )
    return est.cov._footprint(est.fit)


def reassignments(
    est: Estimate,
    arms: Sequence[int],
    reps: int,
    seed: Seed,
    assignments: Assignment | ArrayLike | pd.DataFrame | None,
    kinds: Array | None = None,
) -> Draws:
    """Return the assignments that move clusters among these arms: the user's, or the design's.

    With ``kinds``, a code for each arm, a cluster moves only among the arms of its own kind.
    """
    if assignments is None:
        assignments = est.sums.design.assignment
    elif not isinstance(assignments, Assignment):
        assignments = listed(assignments, est.sample)
    kinds = np.zeros(est.sums.n_arms, int) if kinds is None else kinds
    return assignments.among(arms, kinds).draws(reps, seed)


def _one_factor(factorial: Array, code: int | None) -> tuple[Array, Array]:
    """Mark the arms that get the treatment of arm ``code``, and number what else each one gets."""
    if code is None or np.count_nonzero(factorial[code]) != 1:
        text = "Where the treatments' effects add up, the randomization test is of one at a time."
        advice = "Name it with arm=, or cross the treatments with '*'."
        raise refusal("effects_add_up", text, advice)
    tested = factorial[code] != 0
    others = np.unique(factorial[:, ~tested], axis=0, return_inverse=True)[1].ravel()
    return factorial[:, tested][:, 0] / factorial[code, tested], others


class RandomizationTest(ResamplingTest):
    """Take the null effect out of the outcomes, reassign the arms compared, and refit."""

    label = "Randomization test"

    def __init__(
        self,
        est: Estimate,
        reps: int,
        seed: Seed,
        null: float,
        alternative: Alternative,
        arm: Hashable,
        assignments: Assignment | ArrayLike | pd.DataFrame | None = None,
        term: Coefficient | None = None,
    ) -> None:
        sums, target = est.sums, Target(est, arm, term)
        if sums.model.factorial is None:
            self.treated = sums.arm == target.code
            draws = reassignments(est, target.arms, reps, seed, assignments)
        else:
            has_it, others = _one_factor(sums.model.factorial, target.code)
            self.treated = has_it[sums.arm]
            draws = reassignments(est, range(sums.n_arms), reps, seed, assignments, others)
        super().__init__(est, target, draws, null, alternative)
        self.footprint, self.unchanged = footprint(est), sums.arm
        self.quadratic = est.cov._is_quadratic
        if assignments is None:
            self.doubts += [note for note in est.assignment_warnings if note.code == "two_stages"]

    def under(self, null: float) -> Callable[[Array], tuple[Array, Array]]:
        est, code, prepared = self.est, self.target.code, self._without(null)

        def refit(arms: Array) -> tuple[Array, Array]:
            if code is not None:
                estimate, std_err = est.evaluate(est.estimator.fit(prepared, arms))
                return estimate[:, code - 1], std_err[:, code - 1]
            if self.target.contrast.cells is None or not est.cov._design_based:
                return self._coefficient(est.estimator.fit(prepared, arms))
            # These types give single blocks' variances for a batch's first assignment alone.
            # It goes in twice, because a batch of one would be computed from the rows.
            fits = (est.estimator.fit(prepared, np.array([one, one])) for one in arms)
            estimate, std_err = np.array([self._coefficient(fit) for fit in fits])[..., 0].T
            return estimate, std_err

        return refit

    def _without(self, null: float) -> ClusterSums:
        """Prepare the trial with ``null`` times the tested column taken out of the outcomes."""
        est, target = self.est, self.target
        if target.code is not None:
            return est.estimator.prepare(est.sums.shifted(-null * self.treated))
        prepared = est.estimator.prepare(est.sums)
        if null == 0:
            return prepared
        if prepared.within is None:
            return prepared.shifted(-null * target.column())
        sample = replace(est.sample, outcome=est.sample.outcome - null * target.column())
        return est.estimator.prepare(ClusterSums.from_sample(sample, est.spec.estimand))

    def _coefficient(self, fit: Fit) -> tuple[Array, Array]:
        """Evaluate the term; it is undefined where an assignment makes its column collinear."""
        est, contrast = self.est, self.target.contrast
        estimate, std_err = est.value(fit, contrast)[:, 0], est.std_err(fit, contrast)[:, 0]
        if isinstance(fit, LeastSquaresFit) and isinstance(est.fit, LeastSquaresFit):
            needed = (contrast.slopes[0] != 0) & est.fit.slopes.kept[0]
            std_err = np.where(fit.slopes.kept[:, needed].all(axis=1), std_err, np.nan)
        return estimate, std_err
