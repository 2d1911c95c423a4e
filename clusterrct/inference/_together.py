"""Joint tests and simultaneous intervals, from effects and their covariance alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from clusterrct._typing import Array, Seed
from clusterrct.design._assignment import Draws
from clusterrct.errors import refusal
from clusterrct.inference._effects import Effects
from clusterrct.inference._narrow import TOO_OFTEN, joint_size
from clusterrct.inference._table import EffectsTable
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics._distributions import check_alpha, critical_value, two_sided
from clusterrct.numerics._linalg import divide, matrix_power
from clusterrct.pipeline import Figures

_BAND_DRAWS = 50_000  # for a Monte Carlo error of 0.001 in the level
_REMEDY = 'Fit with cov_type="design_robust".'


def joint_test(effects: Effects, df: float | None = None) -> tuple[Wald, list[Note]]:
    """Test that all q effects d are zero, by Hotelling's T² on ν df, by default their fewest:

    F = (ν - q + 1)/(ν q) · d'V⁻¹d,    on q and ν - q + 1 degrees of freedom.
    """
    if np.isnan(effects.figures.std_err).any():
        text = "Some of these effects have no standard error, so they cannot be tested."
        raise refusal("no_joint_test", text, "Leave their rows out.")
    wald, df = effects.test(), float(effects.figures.df.min()) if df is None else df
    if np.isnan(wald.chi2):
        raise refusal(
            "singular_test",
            "The covariance of these {size} effects is singular: some repeat or add up to others, "
            "or there are too few clusters for so many.",
            "Leave out those that the rest imply, or test fewer.",
            size=wald.size,
        )
    test = wald.hotelling(df)
    if test.df <= 0:
        text = "There are too few clusters to test {size} effects at once: one has {df:.1f} df."
        raise refusal("no_joint_test", text, "Test fewer, or an index.", size=wald.size, df=df)
    holding = _df_that_hold(np.array([df]), effects.size())
    if holding is None or joint_size(test, wald.hotelling(holding[0])) <= TOO_OFTEN:
        return test, []
    text = "The joint test may reject too often: too few units, or too unequal ones, inform it."
    return test, [Note("joint_test_rejects_too_often", text, _REMEDY)]


def _df_that_hold(df: Array, expected_size: float) -> Array | None:
    """Return the df of the t distribution that would give each row's 5% test its expected size.

    That size errs on the high side, so the figure halfway to 5% is taken. None if it is in order.
    """
    size = (expected_size + 0.05) / 2
    if not size > 0.05:
        return None
    return np.fmin(special.stdtridf(1 - size / 2, critical_value(df, 0.05)), df)


def family_tail_notes(figures: Figures, size: float) -> list[Note]:
    level, what = 0.05 / len(figures.df), "The adjusted p-values may be too small"
    return _tail_notes(figures, size, level, "family_rejects_too_often", what)


def _tail_notes(figures: Figures, size: float, level: float, code: str, what: str) -> list[Note]:
    """Warn if tests that have this ``size`` at 5% would reject too often at a far ``level``."""
    df = figures.df[figures.std_err > 0]
    if len(df) < 2 or (holding := _df_that_hold(df, size)) is None:
        return []
    if two_sided(critical_value(df, level), holding).mean() / level <= TOO_OFTEN / 0.05:
        return []
    text = (
        "{what}. They rest on the far tail of each test, for which the units are too few, or "
        "too unequal."
    )
    return [Note(code, text, _REMEDY, what=what)]


def normal_draws(effects: Effects, reps: int, seed: Seed) -> Draws:
    """Draw Σ_j v_j ψ_j over its standard error, for standard normal weights v_j.

    That is normal with the effects' correlations, so no weight need be drawn.
    """
    std_err = np.nan_to_num(effects.figures.std_err)
    correlation = divide(np.nan_to_num(effects.covariance), np.outer(std_err, std_err))
    root = matrix_power(correlation, 0.5)

    def make(number: Array, rng: np.random.Generator | None) -> Array:
        assert rng is not None
        return rng.standard_normal((len(number), len(root))) @ root

    return Draws(make, np.inf, reps, seed)


def bands(effects: Effects, alpha: float) -> EffectsTable:
    """Widen the intervals so that all of them hold at once.

    The 1 - α quantile c of the largest absolute `normal_draws` gives the level 2Φ(-c) of each
    interval, which is then taken from Student's t on the row's own df.
    """
    check_alpha(alpha)
    level, count = alpha, int((effects.figures.std_err > 0).sum())
    if count > 1:
        batches = normal_draws(effects, _BAND_DRAWS, 0).batches(len(effects), "Bands")
        largest = np.concatenate([abs(draws).max(axis=1) for _, draws in batches])
        level = float(2 * special.ndtr(-np.quantile(largest, 1 - alpha)))
        level = float(np.clip(level, 1 - (1 - alpha) ** (1 / count), alpha))  # Šidák's, and one's
    what = "The bands may be too narrow"
    notes = _tail_notes(effects.figures, effects.size(), level, "narrow_bands", what)
    subject = replace(effects.subject, simultaneous=True)
    table = replace(effects, subject=subject).noting(notes).table(level)
    table._origin = table._origin and replace(table._origin, alpha=alpha)
    return table
