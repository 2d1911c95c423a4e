"""One result in a table of effects: its rows under their names, and the facts beside them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from clusterrct.data._time import period_text
from clusterrct.inference._description import Description, term_key
from clusterrct.inference._origin import Subject
from clusterrct.inference._parts import Part
from clusterrct.inference._table import EffectsTable
from clusterrct.inference._units import in_any_order
from clusterrct.output._names import Names
from clusterrct.output._subjects import EFFECT_NAMES, KINDS, Kind, worded

_VARIABLES = ("column", "endogenous", "moderator", "outcome")  # levels that hold these
_PARTS_OF_SAMPLE = ("subgroups", "blocks", "periods")  # kinds whose rows each have their own
_LEVELS = {"since_switch": "Periods since the switch", "cov_type": "", "contrast": "", "arm": ""}
_POINTS = {
    "quantiles": "quantile",
    "survival": "time",
    "failure": "time",
    "restricted_mean": "horizon",
}


class Key(NamedTuple):
    """What a row compares. An effect shares its row only with the same one in other results."""

    treatment: Hashable
    control: Hashable
    arm: Hashable
    rest: Hashable


class Label(NamedTuple):
    """The words for the parts of a `Key`; those that do not apply are empty."""

    control: str
    arm: str
    rest: str


@dataclass(frozen=True, eq=False)
class Entry:
    """A part of the table, and the ``effects`` shown: its rows, with the columns that were added.

    ``equal`` holds the p-values that two of them are equal, by their positions, and ``events``
    the text of each arm's events, by heading.
    """

    part: Part
    panel: str
    names: Names
    effects: EffectsTable
    equal: dict[tuple[int, int], float]
    events: dict[str, str]

    @property
    def trial(self) -> Description | None:
        return self.names.trial

    @property
    def subject(self) -> Subject:
        return self.part.origin.subject

    @property
    def kind(self) -> Kind:
        return KINDS[self.subject.kind]

    @cached_property
    def name(self) -> str:
        if self.part.key is not None:
            return self.names(self.part.key)
        return self.worded(self.kind.heading) or self.names.fixed("Estimate")

    @property
    def kind_name(self) -> str:
        if not self.part.scale:
            return self.worded(self.kind.name)
        if self.kind.ratios:
            return f"{self.kind.name}, {'odds ' * (self.part.scale == 'odds')}ratio"
        return (
            self.trial.ratio_name(self.part.scale) if self.trial and self.kind.counts else "Ratio"
        )

    def worded(self, template: str) -> str:
        return worded(template, self.subject, self.names)

    @cached_property
    def as_made(self) -> bool:
        """Whether the numbers are still in the outcome's units, and not rescaled since."""
        found = self.part.origin.rows_of(self.part.table)
        return self.subject.kind == "bounds" or found is not None

    def in_units(self, key: Key) -> bool:
        """Tell whether a row is in the outcome's units, unlike a slope, a ratio or a covariate."""
        own = self.subject.kind in ("balance", "first_stage") or self.part.scale
        return key.arm is not None and not own

    @property
    def has_intervals(self) -> bool:
        return needs_intervals(self.part)

    @cached_property
    def sample(self) -> dict[str, float]:
        """The control's mean and the counts; NaN where they say nothing of these rows."""
        trial, kind = self.trial, self.kind
        if self.subject.kind in _PARTS_OF_SAMPLE and not self._whole:
            trial = None
        mean = trial if kind.mean and self.as_made else None
        counts = trial if kind.counts else None
        return {
            "control_mean": mean.control_mean if mean else math.nan,
            "control_sd": mean.control_sd if mean else math.nan,
            "nobs": counts.n_rows if counts else math.nan,
            "clusters": counts.n_clusters if counts else math.nan,
        }

    @property
    def facts(self) -> Mapping[str, float]:
        """The subject's tests, which are of all its rows."""
        return self.subject.facts if self._whole else {}

    @property
    def _whole(self) -> bool:
        return len(self.effects) == len(self.part.origin.shown)

    @cached_property
    def rows(self) -> dict[Key, Label]:
        """Name each row of `effects`, in their order."""
        rows: dict[Key, Label] = {}
        for key, label in self._rows():
            while key in rows:  # a table of the user's may repeat a label
                key = key._replace(rest=(key.rest,))
            rows[key] = label
        return rows

    def _rows(self) -> Iterator[tuple[Key, Label]]:
        index, names, trial = self.effects.index, self.names, self.trial
        for given in index:
            levels = list(zip(index.names, given if index.nlevels > 1 else [given], strict=True))
            arm, rest, words = self._read(levels)
            if arm is None or trial is None:
                yield Key(None, None, None, rest), Label("", "", words)
                continue
            treatment, control = in_any_order(trial.roles.treatment), trial.arms[0]
            key = Key(treatment, control, in_any_order(arm), rest)
            yield key, Label(names.arm(control), names.arm(arm), words)

    def _read(self, levels: list[tuple[Hashable, Hashable]]) -> tuple[Hashable, Hashable, str]:
        """Split a row's labels into its arm, a key for the rest, and the words for that."""
        trial, names = self.trial, self.names
        if self.subject.kind.endswith("terms") and len(levels) == 1:
            term = str(levels[0][1])
            arm = names.arm_of(term)
            return (None, term_key(term), names.term(term)) if arm is None else (arm, (), "")
        arm = None
        if trial is not None and self.kind.by_arm:
            name, last = levels[-1]
            if name == trial.roles.treatment and last in trial.arms:
                arm, levels = last, levels[:-1]
            elif len(trial.arms) == 2 and self.subject.kind != "means":
                arm = trial.arms[1]
        if self.subject.kind == "first_stage" and len(self.subject.values) == 1:
            levels = []  # the heading names the column
        words = ", ".join(self._level(*level) for level in levels)
        if self.subject.kind == "moderators" and arm is not None and levels:
            factor = f"({names.arm(arm)})" if " + " in names.arm(arm) else names.arm(arm)
            return None, (arm, *levels), f"{factor} × {words}"
        return arm, tuple(levels), words

    def _level(self, name: Hashable, label: Hashable) -> str:
        names = self.names
        if name in _VARIABLES or name is None:
            return names.variable(str(label))
        if name == "effect" and self.subject.kind in ("spillovers", "stage_iv", "stage_first"):
            return names.fixed(EFFECT_NAMES.get(str(label), str(label)))
        text = f"{label:.6g}" if isinstance(label, float) else period_text(label)
        ours = name in _LEVELS or name == _POINTS.get(self.subject.kind.removeprefix("arm_"))
        if name == "model" and self.subject.kind == "models":
            return names.given.get(label, text)
        heading = names.fixed(_LEVELS.get(str(name), str(name).title())) if ours else names(name)
        text = names.given.get(label, text) if isinstance(label, str) else text
        return f"{heading}: {text}" if heading else text


def needs_intervals(part: Part) -> bool:
    """Tell whether standard errors would not do: those of ratios are of their logarithms."""
    return bool(part.scale) or keeps_level(part) or "std_err" not in part.table


def keeps_level(part: Part) -> bool:
    """Tell whether the intervals mean what they do only at the level at which they were made."""
    subject = part.origin.subject
    return subject.simultaneous or subject.kind in ("bounds", "noninferiority", "icc")


def numbers_of(entries: list[Entry]) -> pd.DataFrame:
    """Gather the figures, by result, outcome and arm; the last stands for any other labels too."""
    tables = []
    for entry in entries:
        index = entry.effects.index
        flat = index if index.nlevels == 1 else index.to_flat_index()
        panel = {"panel": entry.panel} if entry.panel else {}
        tables.append(entry.effects.set_axis(flat).assign(**entry.sample, **panel))
    keys = [(i, entry.name) for i, entry in enumerate(entries, 1)]
    numbers = pd.concat(tables, keys=keys, names=["result", "outcome", "arm"])
    numbers.attrs["equal_pvalues"] = {
        (i, *(entry.effects.index[row] for row in pair)): pvalue
        for i, entry in enumerate(entries, 1)
        for pair, pvalue in entry.equal.items()
    }
    return numbers
