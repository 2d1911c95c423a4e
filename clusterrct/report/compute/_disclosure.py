"""The rules that keep a report from revealing a person, cluster or block (RCT-YES, chapter 3)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from clusterrct._display import places
from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError
from clusterrct.notes import Note
from clusterrct.output._rounding import places_apart


class Withheld(DesignError):
    """A result may not be shown, or cannot be had. Unlike bad input, this stops nothing else."""

    def __init__(self, reason: str) -> None:
        """Take a note, or a sentence that is safe to print."""
        super().__init__(reason if isinstance(reason, Note) else Note("withheld", "{x}", x=reason))


@contextmanager
def withholding(statement: str = "{note}") -> Iterator[None]:
    """Take any refusal by the core for a reason to leave a result out."""
    try:
        yield
    except ImportError:  # a missing extra is for the analyst to install
        raise
    except DesignError as error:
        raise Withheld(error._note._within(statement)) from None


@dataclass(frozen=True)
class DisclosureRules:
    """``people`` is the number behind each row of the data; None when each row is one."""

    min_group_size: int
    min_binary_count: int
    people: Array | None
    noun: str
    cluster_noun: str

    def headcount(self, sample: Sample) -> Array | None:
        return None if self.people is None else self.people[sample.positions]

    def by_arm(self, sample: Sample, values: Array | None = None) -> Array:
        """Count the people of each arm, or sum a variable over them."""
        design, people = sample.design, self.headcount(sample)
        if values is not None and values.dtype == bool and values.all():
            values = None  # counting is quicker than summing
        if people is not None:
            values = people if values is None else values * people
        if design.clusters is not None:
            codes = design.clusters.codes
            values = design.clusters.sizes if values is None else np.bincount(codes, values)
        return np.bincount(design.arms.codes, values)

    def tally(self, sample: Sample, rows: Array) -> tuple[Array, Array]:
        """Count each arm's people and clusters among some rows; NaN if there are no clusters."""
        design, people = sample.design, self.by_arm(sample, rows)
        if design.clusters is None:
            return people, np.full(len(people), np.nan)
        present = None if rows.all() else np.bincount(design.clusters.codes, rows) > 0
        if (panel := design.panel) is not None:  # a cluster counts once in each of its conditions
            seen = (panel.cluster * len(people) + design.arms.codes)[
                ... if present is None else present
            ]
            return people, np.bincount(np.unique(seen) % len(people), minlength=len(people))
        return people, np.bincount(design.arms.codes, present)

    def cluster_sizes(self, sample: Sample, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each arm's cluster sizes, in some rows.

        A median or a range would be single clusters' sizes, and so would the spread of two.
        """
        design, people = sample.design, self.headcount(sample)
        mean, sd = np.full((2, len(design.arms)), np.nan)
        if design.clusters is None:
            return mean, sd
        size = np.bincount(design.clusters.codes, rows if people is None else rows * people)
        cluster = np.arange(len(size)) if design.panel is None else design.panel.cluster
        for arm in range(len(mean)):
            own = np.bincount(cluster, size * (design.arms.codes == arm))
            own = own[own > 0]
            mean[arm] = own.mean() if len(own) else np.nan
            sd[arm] = own.std(ddof=1) if len(own) > 2 else np.nan
        return mean, sd

    def is_small(self, sample: Sample, rows: Array) -> bool:
        """Tell whether a mask picks too few people in some arm."""
        return bool(self.by_arm(sample, rows).min() < self.min_group_size)

    @property
    def too_few(self) -> str:
        return f"An arm has fewer than {self.min_group_size} {self.noun} with data."

    def check(
        self,
        sample: Sample,
        values: Array,
        *,
        outcome: bool = False,
        rates: bool = False,
        may_be_constant: bool = False,
    ) -> None:
        """Raise `Withheld` unless a variable may be summarized by arm.

        ``values`` has NaN where it is missing. ``rates`` says that it holds shares of people.
        """
        design, known = sample.design, ~np.isnan(values)
        whose = "the outcome's" if outcome else "its"
        size, clusters = self.tally(sample, known)
        if min(size.min(), _fewest_followed(sample, known)) < self.min_group_size:
            raise Withheld(self.too_few)
        if clusters.min() < 2:
            raise Withheld(
                f"An arm has data from one {self.cluster_noun}, whose mean would be revealed."
            )

        # A sample of the rows is most often enough to see three values in every arm.
        some = slice(None, None, 1 + len(values) // 200)
        unit = some if design.clusters is None else design.clusters.codes[some]
        arm = design.arms.codes[unit]
        if not rates and all(
            len(np.unique(values[some][known[some] & (arm == t)])) > 2 for t in range(len(size))
        ):
            return

        arm, given = design.per_row(design.arms.codes)[known], values[known]
        example = np.empty(len(size))
        example[arm] = given
        varies = np.bincount(arm, given != example[arm]) > 0
        high = values == given.max()
        two_valued = (high | (values == given.min()) | ~known).all()
        # With no least count of either value, an arm may also have none of one.
        allowed = outcome and not self.min_binary_count and (rates or two_valued) and varies.any()
        if not (may_be_constant or allowed or varies.all()):
            raise Withheld(f"{whose.capitalize()} values do not vary within an arm.")
        if rates:
            ones = self.by_arm(sample, np.where(known, values, 0))
        elif two_valued:
            ones = self.by_arm(sample, high)
        else:
            return
        if (np.minimum(ones, size - ones)[varies].round() < self.min_binary_count).any():
            raise Withheld(
                f"One of {whose} two values is held by fewer than {self.min_binary_count} "
                f"{self.noun} in an arm."
            )


def _fewest_followed(sample: Sample, rows: Array) -> float:
    """Count the different people in the smallest arm, where one person has several rows."""
    if sample.timeline is None or sample.timeline.person is None:
        return np.inf
    person, design = sample.timeline.person[sample.positions], sample.design
    arm = design.per_row(design.arms.codes)
    each = (person[rows & (arm == t)] for t in range(len(design.arms)))
    return min(len(np.unique(own[own >= 0])) + (own < 0).sum() for own in each)


def decimals_for(people: Array) -> Array:
    """Return the places of a percentage whose last digit stands for about one person or more."""
    return np.searchsorted([1_000, 10_000], np.nan_to_num(people), side="right")


def as_percent(columns: dict[str, Any], alpha: float) -> None:
    """Put a table's rows about 0/1 variables in percent, rounded where they have ``decimals``.

    The other figures of those rows are rounded too, since they would give the digits back. An end
    of an interval, or a clear effect, keeps the one digit that tells it from no effect.
    """
    rows = ~np.isnan(columns["decimals"])
    decimals = columns["decimals"][rows].astype(int)
    clear = columns.get("significant", np.zeros(len(rows), bool))[rows]
    for name, values in columns.items():
        if "measure" in columns and name in _OF_A_RATIO:  # as fine as its means, as shares
            wanted, null = decimals + 2, 1.0
        elif name in _IN_UNITS:
            values[columns["percent"]] *= 100
            wanted, null = decimals, 0.0
        elif name.startswith(("effect_size", "statistic")):
            wanted, null = np.full(len(decimals), 2), 0.0
        else:
            if name.startswith("pvalue"):
                values[rows] = [_rounded_pvalue(p, alpha) for p in values[rows]]
            continue
        is_end = name.endswith(("_low", "_high")) or name in ("lower", "upper", "unadjusted")
        apart = [places_apart(*pair, null) for pair in zip(values[rows], wanted, strict=True)]
        kept = is_end | (clear & (name == "estimate"))
        kept &= "gap" not in columns  # the intervals of balance are never printed, and are released
        unit = 10.0 ** np.where(kept, apart, wanted)
        values[rows] = (values[rows] * unit).round() / unit


def to_three_digits(columns: dict[str, Any], rows: Array, alpha: float) -> None:
    """Round the figures of some rows whose units allow no fixed number of decimals."""
    for name, values in columns.items():
        if name.startswith("pvalue"):
            values[rows] = [_rounded_pvalue(p, alpha) for p in values[rows]]
        elif name in _IN_UNITS or name.startswith(("statistic", "first_stage")):
            values[rows] = [float(f"{value:.3g}") for value in values[rows]]


def _rounded_pvalue(pvalue: float, alpha: float) -> float:
    """Keep three digits, or more if those would not tell it from ``alpha``."""
    if not pvalue > 1e-100:
        return float(f"{pvalue:.3g}")
    return round(float(pvalue), places_apart(pvalue, places(pvalue, 3), alpha))


_OF_A_RATIO = {"estimate", "std_err", "conf_low", "conf_high"}
_IN_UNITS = {
    *("mean", "treated_mean", "control_mean", "estimate", "std_err", "conf_low", "conf_high"),
    *("anderson_rubin_low", "anderson_rubin_high", "effects_sd", "effects_range"),
    *(
        "robust_low",
        "robust_high",
        "lower",
        "upper",
        "unadjusted",
        "kept_mean",
        "lost_mean",
        "rate",
    ),
}
