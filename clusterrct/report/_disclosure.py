"""The rules that keep a report from revealing a person, cluster or block (RCT-YES, chapter 3)."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array
from clusterrct.errors import DesignError
from clusterrct.inputs._labels import Levels
from clusterrct.inputs._sample import Sample

_HIDDEN = "\0"


class Withheld(DesignError):
    """A result may not be shown. The message is the reason, and is safe to print."""


class Unnamed(Levels):
    """Clusters or blocks whose labels never reach a message."""

    def take(self, rows: Array) -> Levels:
        kept = super().take(rows)
        return Unnamed(kept.codes, kept.labels)

    def named(self, which: ArrayLike) -> str:
        return _HIDDEN


def tidy(message: object) -> str:
    """Close the gaps that `Unnamed` leaves in a message; drop counts of rows and advice on code."""
    text = str(message).replace(f"The block {_HIDDEN}", "One block")
    text = text.replace(f"the blocks {_HIDDEN}", "some blocks")
    text = re.sub(rf":? ?{_HIDDEN}| \([\d,]+ rows?\)|(?<=for each stratum): .*[^.]", "", text)
    return re.sub(r"(?<=\.) (Check |Use |If that was|Leave |Unless |cov_type=).*", "", text)


@dataclass(frozen=True)
class Rules:
    """``people`` is the number behind each row of the data; None when each row is one."""

    min_group_size: int
    min_binary_count: int
    people: Array | None
    noun: str

    def headcount(self, sample: Sample) -> Array | None:
        return None if self.people is None else self.people[sample.positions]

    def sizes(self, sample: Sample) -> Array:
        """Count the people in each arm."""
        units = sample.units
        return np.bincount(units.per_row(units.arms.codes), self.headcount(sample), len(units.arms))

    def is_small(self, sample: Sample, rows: Array) -> bool:
        """Tell whether a mask picks too few people in some arm."""
        people, units = self.headcount(sample), sample.units
        size = np.bincount(
            units.per_row(units.arms.codes), rows if people is None else rows * people
        )
        return bool(size.min() < self.min_group_size)

    @property
    def too_few(self) -> str:
        return f"An arm has fewer than {self.min_group_size} {self.noun} with data."

    def check(
        self, sample: Sample, values: Array, *, rates: bool = False, may_be_constant: bool = False
    ) -> None:
        """Raise `Withheld` unless a variable may be summarized by arm.

        ``values`` has NaN where it is missing. ``rates`` says that it holds shares of people.
        """
        units, people = sample.units, self.headcount(sample)
        arm, n_arms = units.per_row(units.arms.codes), len(units.arms)
        present = np.ones(len(units.arms.codes), bool)
        if not (known := ~np.isnan(values)).all():
            arm, values = arm[known], values[known]
            people = None if people is None else people[known]
            if units.clusters is not None:
                present = np.bincount(units.clusters.codes, known) > 0
        size = np.bincount(arm, people, n_arms)
        if size.min() < self.min_group_size:
            raise Withheld(self.too_few)
        if np.bincount(units.arms.codes, present).min() < 2:
            raise Withheld("An arm has data from a single cluster, whose mean would be revealed.")

        example = np.empty(n_arms)
        example[arm] = values
        varies = np.bincount(arm, values != example[arm]) > 0
        if not (may_be_constant or varies.all()):
            raise Withheld("Its values do not vary within an arm.")
        high = values == values.max()
        if (high | (values == values.min())).all() and not rates:
            values = high
        elif not (rates and people is not None):
            return
        ones = np.bincount(arm, values if people is None else values * people)
        if (np.minimum(ones, size - ones)[varies].round() < self.min_binary_count).any():
            raise Withheld(
                f"One of its two values is held by fewer than {self.min_binary_count} "
                f"{self.noun} in an arm."
            )


def as_percent(table: pd.DataFrame, rounded: bool) -> pd.DataFrame:
    """Put the rows of 0/1 variables in percent, in whole numbers if ``rounded``.

    The other figures of those rows are rounded too, since they would give the digits back.
    """
    if "percent" not in table:
        return table
    rows = table["percent"].to_numpy(bool)
    for name in table:
        if name in _IN_UNITS:
            values = 100 * table.loc[rows, name]
            table.loc[rows, name] = values.round() + 0.0 if rounded else values
        elif rounded and name.startswith(("effect_size", "statistic")):
            table.loc[rows, name] = table.loc[rows, name].round(2) + 0.0
        elif rounded and name.startswith("pvalue"):
            table.loc[rows, name] = [float(f"{p:.3g}") for p in table.loc[rows, name]]
    return table


_IN_UNITS = {
    *("mean", "treated_mean", "control_mean", "estimate", "std_err", "conf_low", "conf_high"),
    *("robust_low", "robust_high", "effects_sd"),
}
