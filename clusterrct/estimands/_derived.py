"""Effects on any smooth statistic of an arm, as average effects on a derived outcome.

A row's value is its arm's statistic θ, plus the row's influence on θ. The values of an arm average
to θ and vary as θ does, so a fit to them adds the blocks, the covariates and the variance.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._frames import has_column
from clusterrct.design._averages import kind_of_rows
from clusterrct.design._weights import estimand_weights
from clusterrct.diagnostics._design import uses_blocks
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.estimands._arm_means import arm_means
from clusterrct.estimands._ratios import ratios_of_means
from clusterrct.inference._description import plain_name
from clusterrct.inference._effects import Effects, known
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.pipeline import Estimate

_Label = TypeVar("_Label", bound=Hashable)
_OF_THE_MEAN = ("skewed_outcome", "exact_fit")  # warnings that say nothing of another statistic
_BY_A_TEST = ("size_bias", "unequal_block_effects", "skewed_outcome", "unequal_spread")
# In simulations, intervals cover 93% down to this many rows on one side of a quantile or a time,
# if these are worth this share of the independent events that a ratio needs.
_ENOUGH_ROWS, _OF_A_RATIOS = 3, 0.35


@dataclass(frozen=True, eq=False)
class Arm:
    """An arm's rows in the order of their values, with each one's share of the arm's weight."""

    label: Hashable
    rows: Array
    values: Array
    share: Array
    cluster: Array | None  # None if the rows were randomized

    def by_cluster(self, values: Array, first: int = 0) -> Array:
        """Sum values by cluster; they are those of some rows, from the ``first`` on."""
        if self.cluster is None:
            return values
        return np.bincount(self.cluster[first : first + len(values)], values)

    @cached_property
    def _of_clusters(self) -> Array:
        return self.by_cluster(self.share)

    def variance(self, count: int) -> float:
        """Return Σ_j (Σ_i w_i (1{i is among them} - F))², for the share F of the first rows."""
        among = self.by_cluster(self.share[:count])
        scores = -among.sum() * self._of_clusters
        scores[: len(among)] += among
        return float(scores @ scores)

    @cached_property
    def worth(self) -> float:
        """How many independent rows the arm is worth: F(1 - F) over its variance at the median."""
        half = len(self.values) // 2
        ends = [int(self.values.searchsorted(self.values[half], x)) for x in ("left", "right")]
        count = min(ends, key=lambda end: abs(end - half))
        share, variance = self.share[:count].sum(), self.variance(count)
        varies = 0 < count < len(self.values) and variance > 0
        return float(share * (1 - share) / variance) if varies else len(self.values)

    def are_few(self, weights: Array, first: int, enough: float) -> bool:
        """Tell whether the shares of some rows, from the ``first`` on, are too few to go by."""
        few_rows = np.count_nonzero(weights) < _ENOUGH_ROWS
        one_cluster = np.count_nonzero(self.by_cluster(weights, first)) < 2
        return bool(few_rows or one_cluster or weights.sum() * self.worth < enough)


def enough_rows(est: Estimate) -> Array:
    """Return the independent rows that each arm needs on either side of a quantile or a time."""
    return _OF_A_RATIOS * np.broadcast_to(est.enough_events, est.sums.n_arms)


def sorted_arms(est: Estimate, values: Array) -> list[Arm]:
    """Split the rows by arm. They have the estimand's weights, times m_b/m_bt in blocks."""
    design, weight = est.sums.design, estimand_weights(est.sample, est.spec.estimand)
    if uses_blocks(est.fit):
        weight = weight * design.per_row(design.own_inverse_shares)
    arm_of_row, arms = design.per_row(design.arms.codes), []
    for code, label in enumerate(est.sample.design.arms.labels):
        rows = np.flatnonzero(arm_of_row == code)
        rows = rows[values[rows].argsort()]
        cluster = None if design.clusters is None else design.clusters.codes[rows]
        arms.append(Arm(label, rows, values[rows], weight[rows] / weight[rows].sum(), cluster))
    return arms


def in_rows(arms: Sequence[Arm], values: Iterable[Array]) -> Array:
    """Put each arm's values back in the order of the sample."""
    outcome = np.empty(sum(len(arm.rows) for arm in arms))
    for arm, own in zip(arms, values, strict=True):
        outcome[arm.rows] = own
    return outcome


def check_fit(est: Estimate, step: str) -> None:
    """Refuse a fit whose rows are not people who stay in one arm, or whose estimator is unfit."""
    sample = est.sample
    if est.estimator.depends_on_origin:
        text = "{step} cannot use estimator={name!r}, which changes if a constant is added."
        advice = 'Use estimator="wls", "hajek" or "size_adjusted".'
        raise refusal("wrong_estimator", text, advice, step=step, name=est.estimator.name)
    sample.design.require_fixed_arms("{step} is for clusters that stay in one arm.", step=step)
    averaged = sample.design.sizes is not None and est.sums.n_rows == est.sums.n_clusters
    averaged = averaged or kind_of_rows(sample) == "shares"
    if sample.roles.exposure or averaged:
        text = "{step} needs each person's own outcome, and these rows are {what}."
        what = "rates" if sample.roles.exposure else "averages of clusters"
        raise refusal("needs_people", text, "Fit a row for each person.", step=step, what=what)


def graded_column(est: Estimate, name: str) -> Column | None:
    """Return the outcome's column, if its order is declared and is not that of its numbers.

    A saved frame keeps the order of its labels but not that it was declared; the fit's note does.
    """
    name = plain_name(name, {})
    if not has_column(est.sample.frame, name):
        return None
    column = est.sample.column(name, "outcome")
    noted = any(note.code == "ordinal_outcome" for note in est.sample.warnings)
    return column if noted or column.is_graded or column.is_reordered else None


def is_covariate(est: Estimate, name: str) -> bool:
    """Tell whether some covariate is this column, or is made from it."""
    word = rf"(?<![\w.]){re.escape(name)}(?!\w)"
    return any(re.search(word, covariate) for covariate in est.sample.model.covariates)


def read_points(given: ArrayLike, what: str, example: str) -> list[float]:
    """Read one number or several, such as the levels of quantiles."""
    points = np.ravel(np.array(list(given) if isinstance(given, range) else given, object)).tolist()
    real = [isinstance(x, numbers.Real) and not isinstance(x, (bool, np.bool_)) for x in points]
    if not points or not all(real) or not np.isfinite(np.array(points, float)).all():
        shown = _first_few(points) if points else "nothing"
        raise DesignError(f"{what} takes a number or a list such as {example}, not {shown}.")
    _limits.require(len(points), _limits.JOINED_ROWS, what + " has {} values", "Ask for fewer.")
    return list(dict.fromkeys(map(float, points)))


def fit_values(est: Estimate, values: Array) -> Estimate:
    """Do as `Estimate.with_outcome`, without summing the covariates again."""
    if est.spec.family:
        return est.with_outcome(values)
    sample = est.sample.with_outcome(values)
    found = pipeline.estimate(sample, est.spec, pipeline.fit_sample(sample, est.spec, est.sums))
    found.take_size_from(est)
    return found


def effects_on(est: Estimate, values: Array, scale: str | None, by_arm: bool) -> Effects:
    """Return the differences in some values, their ratios, or each arm's own mean of them."""
    fitted = fit_values(est, values)
    if by_arm:
        found = arm_means(fitted)
    elif scale is not None:
        found = replace(Effects.of(ratios_of_means(fitted, scale)), scale=scale)
    else:
        found = Effects.of(fitted)
    shared = design_warnings(fitted)
    notes = [without_other_steps(note) for note in found.notes if note not in shared]
    # Let go of this fit's rows, so that memory does not grow with the number of fits.
    return replace(found.from_fit(est), notes=notes, split=known(found.contributions))


def without_other_steps(note: Note) -> Note:
    """Take out the advice to test by randomization, which would be a test of the mean."""
    advice = re.sub(r"[^.]*randomization_test\(\)[^.]*\.", "", note.advice).strip()
    return note if advice == note.advice else Note(note.code, note.statement, advice, **note.fields)


def design_warnings(est: Estimate) -> list[Note]:
    """Return the warnings that a fit would have with any outcome."""
    return [*est.data_warnings, *est.fit.warnings()]


def kept_warnings(est: Estimate) -> list[Note]:
    """Return those of the fit's warnings that hold for other statistics of its outcome."""
    return [note for note in est.warnings if note.code not in _OF_THE_MEAN]


def gathered(
    est: Estimate, parts: Mapping[_Label, Effects], name: str, notes: Sequence[Note]
) -> Effects:
    """Stack the effects at several points under these ``notes``, and one for each other cause."""
    own = one_for_each_cause(parts, notes, f"At the {name}")
    found = replace(Effects.stack(parts, name), notes=[*notes, *own])
    # After glm the values were fitted by least squares, and the description must say so.
    return found.from_fit(est.with_outcome(est.sample.outcome) if est.spec.family else est)


def one_for_each_cause(
    parts: Mapping[_Label, Effects], known_notes: Sequence[Note], lead: str
) -> list[Note]:
    """Give the first of the parts' notes with each new code, and say of which parts it is.

    A warning that rests on a test would come by chance in one of many parts, so it needs half.
    """
    said = {note.code for note in known_notes} | {"exact_fit"}
    where: dict[str, dict[Hashable, Note]] = {}
    for label, part in parts.items():
        for note in (note for note in part.notes if note.code not in said):
            where.setdefault(note.code, {})[label] = note
    notes = []
    for code, found in where.items():
        if code in _BY_A_TEST and 2 * len(found) < len(parts):
            continue
        first, which = next(iter(found.values())), f"{lead} {listed_points(found)}"
        of_all = len(found) == len(parts)
        notes.append(first if of_all else first._within("{which}: {note}", which=which))
    return notes


def listed_points(points: Iterable[Hashable]) -> str:
    return _first_few([f"{x:g}" if isinstance(x, float) else x for x in points], quoted=False)


def other_than_binary(values: Array) -> str:
    """List the values besides 0 and 1, for a message; empty if there are none."""
    others = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    return listed_points(np.unique(others).tolist())


def units_of(est: Estimate) -> str:
    return "people" if est.sums.design.clusters is None else "people or clusters"
