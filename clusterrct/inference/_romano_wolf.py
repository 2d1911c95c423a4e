"""Romano and Wolf's step-down, with the same wild cluster draws for every fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from clusterrct._typing import Array, Seed
from clusterrct.errors import DesignError
from clusterrct.inference._bootstrap import WildBootstrap, wild_draws
from clusterrct.inference._contributions import matched
from clusterrct.inference._effects import Effects
from clusterrct.inference._multiple import step_down
from clusterrct.inference._resampling import studentize
from clusterrct.inference._together import family_tail_notes, normal_draws
from clusterrct.inference._units import comparable
from clusterrct.notes import Note
from clusterrct.numerics._distributions import two_sided
from clusterrct.pipeline import Estimate

_LABEL = "Romano-Wolf"
_FEW_UNITS = 12  # under which two values for each give too few distinct draws
_PER_MEAN = 4  # clusters for each block or cell; with fewer, the far tail of the draws is too thin


def romano_wolf(
    effects: Effects, estimates: Sequence[Estimate | None], reps: int, seed: Seed
) -> tuple[Array, list[Note]]:
    """Adjust the p-values of ``effects``, which may be the average effects of some ``estimates``.

    Regressions are refitted under their nulls by the wild bootstrap. Otherwise the draws are of
    the contributions, and each p-value is set beside them as a normal deviate. No adjusted value
    is below the plain one.
    """
    value, std_err, df = effects.figures
    pvalues = two_sided(studentize(value - effects.null, std_err), df)
    if tests := _bootstraps(estimates):
        return np.maximum(_by_refitting(tests, reps, seed), pvalues), []
    known, adjusted = ~np.isnan(pvalues), np.full(len(pvalues), np.nan)
    if not known.any():
        return adjusted, []
    draws = normal_draws(effects, reps, seed)
    batches = (abs(batch[:, known]) for _, batch in draws.batches(len(effects), _LABEL))
    adjusted[known] = step_down(-special.ndtri(pvalues[known] / 2), batches, draws)[0]
    return np.maximum(adjusted, pvalues), family_tail_notes(effects.figures, effects.size())


def _bootstraps(estimates: Sequence[Estimate | None]) -> list[WildBootstrap]:
    """Return each effect's bootstrap; none, unless all of them hold and test what the fits do."""
    tests = []
    for est in estimates:
        if (
            est is None
            or est.spec.family
            or est.sums.tallied
            or not est.cov._has_reference(est.fit)
        ):
            return []
        try:
            tests += [WildBootstrap(est, 1, 0, 0, "two-sided", x, "rademacher") for x in est.arms]
        except DesignError:
            return []
    crowded = (test.fit.n_clusters < _PER_MEAN * test.fit.cells.n_groups for test in tests)
    return [] if any(crowded) or any(test.draws.notes for test in tests) else tests


def _by_refitting(tests: Sequence[WildBootstrap], reps: int, seed: Seed) -> Array:
    ids, places = matched(comparable([test.ids for test in tests]))
    draws = wild_draws("rademacher" if len(ids) >= _FEW_UNITS else "webb", len(ids), reps, seed)
    refits = [test.under(0.0) for test in tests]

    def statistics(weights: Array) -> Array:
        each = (refit(weights[:, own]) for refit, own in zip(refits, places, strict=True))
        return abs(np.column_stack([studentize(*figures) for figures in each]))

    def batches() -> Iterator[Array]:
        footprint = max(test.footprint for test in tests) + len(ids)
        return (statistics(weights) for _, weights in draws.batches(footprint, _LABEL))

    return step_down(statistics(np.ones((1, len(ids))))[0], batches(), draws)[0]
