"""Lee's bounds on the effect when outcomes are missing, with Imbens and Manski's interval."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special

from clusterrct._display import number
from clusterrct._typing import Array, Seed
from clusterrct.design import _rounds
from clusterrct.design._design import Design
from clusterrct.design._sample import Sample
from clusterrct.design._weights import estimand_weights
from clusterrct.errors import DesignError, _count, refusal
from clusterrct.estimands._attrition import randomized
from clusterrct.estimands._lee_draws import ClusterBootstrap
from clusterrct.estimands._subgroups import once_each
from clusterrct.inference._effects import by_label
from clusterrct.inference._table import EffectsTable
from clusterrct.notes import Note
from clusterrct.numerics._batches import check_reps, seed_sequence
from clusterrct.numerics._distributions import check_alpha
from clusterrct.numerics._linalg import divide

ONE_WAY = Note(
    "lee_assumption",
    "The bounds are on the effect among those whose outcome would be known in either arm. They "
    "assume that treatment moves response one way only (monotonicity), and use no covariates.",
)
_FEWEST_DRAWS = 20
_COLUMNS = ["lower", "upper", "conf_low", "conf_high", "trimmed"]


class LeeBounds(EffectsTable):
    """A table that prints its assumption too."""

    def _paragraphs(self) -> Sequence[str]:
        return [ONE_WAY, *self.notes]

    def _as(self, kind: str) -> str:
        return (self.to_string if kind == "text" else self.to_html)(float_format=number)


def lee_bounds(
    sample: Sample, estimand: str, reps: int = 999, seed: Seed = None, alpha: float = 0.05
) -> LeeBounds:
    """Bound each arm's effect; ``sample`` is that of the fit, without the lost rows.

    Over time, each period has its own bounds.
    """
    check_alpha(alpha)
    if (reps := check_reps(reps)) < _FEWEST_DRAWS:
        raise DesignError(f"The interval needs reps={_FEWEST_DRAWS} or more; 999 is usual.")
    rng = np.random.default_rng(seed_sequence(seed))
    if sample.timeline is None:
        return _of_one_period(sample, estimand, reps, rng, alpha)
    name, tables, notes = sample.roles.period, {}, []
    for label, everyone in _rounds.rounds(sample).items():
        try:
            if len(everyone.design.arms) == len(sample.design.arms):
                tables[label] = _of_one_period(everyone, estimand, reps, rng, alpha)
            own = tables[label].notes if label in tables else []
        except DesignError as error:
            own = [error._note._within("No bounds. {note}")]
        notes += [note._within("For {level}: {note}", level=f"{name} = {label}") for note in own]
    if not tables:
        raise DesignError(notes[0])
    index = by_label(list(tables), name, next(iter(tables.values())).index)
    return LeeBounds(np.vstack(list(tables.values())), index, _COLUMNS)._noting(once_each(notes))


def _of_one_period(
    sample: Sample, estimand: str, reps: int, rng: np.random.Generator, alpha: float
) -> LeeBounds:
    everyone = randomized(sample).one_by_one()
    if sample.roles.exposure and everyone.weights is None:
        text = "Lee bounds on a rate need the exposure {name!r} and weights of the lost rows too."
        advice = "Fill in the person-time that was planned, or bound each row's own rate."
        raise refusal("unknown_exposure", text, advice, name=sample.roles.exposure)
    weight, labels = estimand_weights(everyone, estimand), everyone.design.arms.labels
    rows, notes = [], list(everyone.warnings)
    if not np.isnan(everyone.outcome).any():
        text = (
            "No value of {name!r} is missing, so the bounds are the plain difference. If some who "
            "were randomized have no row, these bounds do not allow for them."
        )
        advice = "Add their rows, with the outcome empty."
        notes.append(Note("nobody_lost", text, advice, name=sample.roles.outcome))
    for code, label in enumerate(labels[1:], 1):
        figures, found = _against_control(everyone, weight, code, reps, rng, alpha)
        rows.append(figures)
        notes += [note._within("For the arm {arm!r}: {note}", arm=label) for note in found]
    table = LeeBounds(
        rows,
        pd.Index(labels[1:], name=sample.roles.treatment),
        _COLUMNS,
    )
    table.notes = notes
    return table


def _against_control(
    everyone: Sample, weight: Array, code: int, reps: int, rng: np.random.Generator, alpha: float
) -> tuple[list[float], list[Note]]:
    design = everyone.design
    arm, block, complete = design.arms.codes, design.block, _blocks_with(design, code)
    cluster = design.per_row(np.arange(len(arm)))
    if design.clusters is None:  # number the rows by value, so that their order does not matter
        order = np.lexsort((weight, everyone.outcome))
        cluster[order] = np.arange(len(arm))
        arm, block = arm[order], block[order]
    compared = complete[block] & ((arm == 0) | (arm == code))
    weight = weight * design.per_row(design.own_inverse_shares)

    rows = compared[cluster]
    outcome = everyone.outcome[rows]
    weight = weight[rows]
    cluster = compared.cumsum()[cluster[rows]] - 1
    block, arm = block[compared], arm[compared]
    observed = np.bincount(cluster, weight * ~np.isnan(outcome))
    for own in (0, code):
        if np.count_nonzero(observed[arm == own]) < 2:
            raise _too_few(everyone, own)

    bootstrap = ClusterBootstrap(block, arm == code)
    unit, n_units = bootstrap.unit[cluster], len(bootstrap.size)
    control, treated = (
        _Arm(outcome[own], weight[own], unit[own], n_units) for own in arm[cluster] == [[0], [code]]
    )
    lower, upper, trimmed = _bounds(control, treated, np.ones((n_units, 1)))[:, 0]
    draws = np.hstack([_bounds(control, treated, times) for times in bootstrap.batches(reps, rng)])
    defined = ~np.isnan(draws[0])
    df = bootstrap.df(observed / np.bincount(arm, observed)[arm])
    low, high = imbens_manski(lower, upper, draws[:2, defined].std(axis=1, ddof=1), df, alpha)

    notes = []
    if design.blocks is not None and not complete.all():
        text = "Left out {count} without both this arm and the control{names}."
        names = design.blocks.masked(~complete, ": {}", "")
        notes.append(
            Note("dropped_blocks", text, count=_count((~complete).sum(), "block"), names=names)
        )
    if defined.mean() < 0.99:
        text = "{share:.0%} of the draws left an arm no outcome, so the interval may be too short."
        notes.append(Note("undefined_draws", text, share=1 - defined.mean()))
    return [lower, upper, low, high, trimmed], notes


def untrimmed(everyone: Sample, estimand: str, code: int) -> float:
    """Return the difference that an arm's bounds enclose: with their weights, and nobody trimmed.

    Those weights are set before any loss, so a fit without covariates can lie outside the bounds.
    """
    design = everyone.design
    of_unit = _blocks_with(design, code)[design.block] * design.own_inverse_shares
    weight = estimand_weights(everyone, estimand) * design.per_row(of_unit)
    arm = np.where(np.isnan(everyone.outcome), -1, design.per_row(design.arms.codes))
    control, treated = (
        np.average(everyone.outcome[arm == t], weights=weight[arm == t]) for t in (0, code)
    )
    return float(treated - control)


def _blocks_with(design: Design, code: int) -> Array:
    """Mark the blocks that have both this arm and the control."""
    counts = design.counts()
    return (counts[:, 0] > 0) & (counts[:, code] > 0)


def _too_few(everyone: Sample, code: int) -> DesignError:
    note = Note(
        "too_few_respondents",
        "Lee bounds need outcomes from two or more {unit}s of the arm {arm!r}, in blocks that "
        "have both arms compared.",
        unit="individual" if everyone.design.clusters is None else "cluster",
        arm=everyone.design.arms.labels[code],
    )
    return DesignError(note)


class _Arm:
    """One arm's outcomes in order, with each unit's sums over runs of about √n of them.

    A draw counts each unit some number of times. It needs the sums of the whole runs below its
    cut, and the rows of only the run in which the cut falls.
    """

    def __init__(self, outcome: Array, weight: Array, unit: Array, n_units: int) -> None:
        lost = np.isnan(outcome)
        lost_weight = sparse.csr_array((weight[lost], (0 * unit[lost], unit[lost])), (1, n_units))
        order = np.argsort(outcome)[: (~lost).sum()]
        self.origin = outcome[order[len(order) // 2]]  # keeps the sums accurate
        y, weight, unit = outcome[order] - self.origin, weight[order], unit[order]

        length = math.isqrt(len(y))
        self.y, self.weight, self.unit = (
            np.pad(values, (0, -len(y) % length)).reshape(-1, length)
            for values in (y, weight, unit)
        )
        where, shape = (np.arange(len(y)) // length, unit), (len(self.y), n_units)
        sums = [sparse.csr_array((values, where), shape) for values in (weight, weight * y)]
        self.sums = sparse.vstack([*sums, lost_weight]).tocsc()

    def totals(self, times: Array) -> tuple[Array, Array, Array]:
        """Return the runs' weights and weighted outcomes, and the share observed, by draw."""
        sums = self.sums @ times
        weight, total = np.split(sums[:-1], 2)
        observed = weight.sum(axis=0)
        return weight, total, divide(observed, observed + sums[-1])

    def trimmed_means(
        self, times: Array, weight: Array, total: Array, kept: Array
    ) -> tuple[Array, Array]:
        """Return the means of the lowest and of the highest share ``kept`` of the weight."""
        up_to, draw = weight.cumsum(axis=0), np.arange(times.shape[1])

        def sum_of_lowest(amount: Array) -> Array:
            whole = up_to[:-1] < amount
            run = whole.sum(axis=0)
            left = amount - (weight[:-1] * whole).sum(axis=0)
            rows = self.weight[run] * times[self.unit[run], draw[:, None]]
            taken = np.clip(left[:, None] - (rows.cumsum(axis=1) - rows), 0, rows)
            return (total[:-1] * whole).sum(axis=0) + (taken * self.y[run]).sum(axis=1)

        amount = kept * up_to[-1]
        sums = sum_of_lowest(amount), total.sum(axis=0) - sum_of_lowest(up_to[-1] - amount)
        lowest, highest = self.origin + divide(np.array(sums), amount, np.nan)
        return lowest, np.where(kept == 1, lowest, highest)


def _bounds(control: _Arm, treated: _Arm, times: Array) -> Array:
    """Return Lee's bounds and the share trimmed, with the units counted ``times``.

    With s_t the share observed, arm t keeps the share min(s_0, s_1) / s_t of its weight, and the
    value at the cut counts in part. With L_t and H_t the means of its lowest and highest values,

        lower = L_1 − H_0        upper = H_1 − L_0
    """
    weight_0, total_0, s_0 = control.totals(times)
    weight_1, total_1, s_1 = treated.totals(times)
    kept = divide(np.minimum(s_0, s_1), np.array([s_0, s_1]))
    low_0, high_0 = control.trimmed_means(times, weight_0, total_0, kept[0])
    low_1, high_1 = treated.trimmed_means(times, weight_1, total_1, kept[1])
    return np.array([low_1 - high_0, high_1 - low_0, 1 - kept.min(axis=0)])


def imbens_manski(
    lower: float, upper: float, std_err: Array, df: float, alpha: float
) -> tuple[float, float]:
    """Return [lower − c σ_lower, upper + c σ_upper], which covers the effect, not both bounds.

    With F Student's distribution, c solves F(c + (upper − lower) / max σ) − F(−c) = 1 − α.
    """
    from scipy.optimize import brentq

    if not std_err.max() > 0:
        return lower, upper
    width = max(upper - lower, 0) / std_err.max()

    def excess(c: float) -> float:
        return special.stdtr(df, c + width) - special.stdtr(df, -c) - (1 - alpha)

    one_sided, two_sided = special.stdtrit(df, [1 - alpha, 1 - alpha / 2])
    c = brentq(excess, one_sided - 1, two_sided + 1)
    return lower - c * std_err[0], upper + c * std_err[1]
