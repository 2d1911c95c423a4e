"""The one object that every estimand returns."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from clusterrct._typing import Array, Smooth
from clusterrct.errors import DesignError
from clusterrct.estimators._fit import weigh
from clusterrct.inference._contributions import Contributions
from clusterrct.inference._description import Description, describe
from clusterrct.inference._narrow import narrow_notes, row_sizes
from clusterrct.inference._origin import Origin, Subject
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._table import EffectsTable, effects_table
from clusterrct.inference._units import Units
from clusterrct.inference._wald import Wald, delta
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.pipeline import Estimate, Figures

_Label = TypeVar("_Label", bound=Hashable)
_Value = TypeVar("_Value")
_MOST_SHARES, _FEW_ROWS = 10_000_000, 100


def known(value: _Value) -> Callable[[], _Value]:
    """Stand in for a function that is called when needed. Unlike a lambda, it can be pickled."""
    return partial(_same, value)


def _same(value: _Value) -> _Value:
    return value


@dataclass(frozen=True, eq=False)
class Effects:
    """Labelled estimates with their errors, their warnings and the description of their fit.

    Whatever is made from them keeps the ``notes``. With a ``scale`` the figures are logarithms,
    which the table shows as ratios. The functions are called only when needed; results that
    were saved without their data have no ``split``. The last four go into a table's `Origin`;
    ``null`` is the value that stands for no effect, in all rows or in each.
    """

    index: pd.Index
    figures: Figures
    notes: Sequence[Note]
    describe: Callable[[], Description]
    split: Callable[[], Contributions] | None = None
    scale: str | None = None
    subject: Subject = field(default_factory=Subject)
    units: Callable[[], Sequence[Units]] = tuple
    size: Callable[[], float] = field(default=known(np.nan))
    null: Array | float = 0.0

    @classmethod
    def of(
        cls,
        source: Estimate | Quantities,
        index: pd.Index | None = None,
        notes: Sequence[Note] | None = None,
        plain: bool = False,
    ) -> Effects:
        """Take a fit's average effects, or other quantities of it; by default with its warnings."""
        found = Quantities.average_effects(source) if isinstance(source, Estimate) else source
        est, split = found.est, partial(found.contributions, plain)
        index = est.arms if index is None else index
        notes = est.warnings if notes is None else notes
        return cls(index, found.figures, notes, partial(describe, est), split).from_fit(est)

    @classmethod
    def judged(
        cls, found: Quantities, index: pd.Index, what: str, labels: Sequence[Hashable] = ()
    ) -> Effects:
        """Take contrasts that the fit's own checks do not cover, and check each one's interval."""
        size = row_sizes(found)
        notes = narrow_notes(found, labels or list(index), what, size)
        typical = float(np.nanmedian(size)) if np.isfinite(size).any() else np.nan
        return replace(cls.of(found, index), size=known(typical)).noting(notes)

    @classmethod
    def unknown(cls, est: Estimate, value: Array, notes: Sequence[Note]) -> Effects:
        """Take a value for each arm that has no standard error."""
        figures = Figures(value, *np.full((2, len(value)), np.nan))
        return cls(est.arms, figures, notes, partial(describe, est), partial(Contributions, {}))

    @classmethod
    def stack(cls, parts: Mapping[_Label, Effects], name: Hashable = None) -> Effects:
        """Put effects of fits that may share their data end to end, under these labels."""
        each = list(parts.values())
        figures = Figures(*np.hstack([part.figures for part in each]))
        notes = list(dict.fromkeys(note for part in each for note in part.notes))
        index = by_label(list(parts), name, each[0].index)
        return replace(
            each[0], index=index, figures=figures, notes=notes, split=partial(_stacked, each),
            units=partial(all_units, each),
        )  # fmt: skip

    def from_fit(self, est: Estimate, parts: Sequence[Estimate] = ()) -> Effects:
        """Describe these by a fit that has all their rows; they may use only those of ``parts``."""
        return replace(
            self,
            describe=partial(describe, est, parts),
            units=partial(_units_of, est),
            size=partial(getattr, est, "expected_size"),
        )

    def joinable_if_few(self) -> Effects:
        """Do without the contributions of many rows, which would cost several times the fit."""
        return self if len(self) <= _FEW_ROWS else replace(self, split=None)

    def about(self, kind: str, **details: Any) -> Effects:
        """Say what these are of, with the fields of `Subject`."""
        return replace(self, subject=Subject(kind, **details))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def nulls(self) -> Array:
        return np.broadcast_to(self.null, len(self))

    @cached_property
    def contributions(self) -> Contributions:
        assert self.split is not None
        return self.split()

    @cached_property
    def covariance(self) -> Array:
        matrix = self.contributions.products()
        np.fill_diagonal(matrix, self.figures.std_err**2)
        return matrix

    def row(self, position: int) -> Effects:
        """Keep one row."""
        rows = np.array([position])
        figures = Figures(*np.array(self.figures)[:, rows])
        return replace(
            self, index=self.index[rows], figures=figures, split=lambda: self.contributions[rows]
        )

    def combine(self, matrix: Array, index: pd.Index | None = None) -> Effects:
        """Take linear combinations, each with the fewest df of the effects that it uses."""
        value, std_err, df = self.figures
        variance = ((matrix @ np.nan_to_num(self.covariance)) * matrix).sum(axis=1)
        variance += 0 * weigh(std_err, matrix)  # unknown if that of any part is
        least = np.where(matrix != 0, df, np.inf).min(axis=1)
        return replace(
            self,
            index=pd.RangeIndex(len(matrix)) if index is None else index,
            figures=Figures(weigh(value, matrix), np.sqrt(np.maximum(variance, 0)), least),
            split=lambda: self.contributions.combined(matrix),
            null=matrix @ self.nulls if self.nulls.any() else 0.0,
        )

    def transform(self, function: Smooth, index: pd.Index) -> Effects:
        """Apply a smooth function, with the errors of the delta method."""
        value, gradient = delta(function, self.figures.value)
        found = self.combine(np.where(np.isfinite(value)[:, None], gradient, 0), index)
        figures = np.where(np.isfinite(value), found.figures._replace(value=value), np.nan)
        return replace(found, figures=Figures(*figures))

    def with_errors(self, std_err: Array, df: Array) -> Effects:
        """Keep the correlations, with errors that were found in another way."""
        figures = Figures(self.figures.value, std_err, df)
        return replace(self, figures=figures, split=lambda: self.contributions.scaled_to(std_err))

    def noting(self, notes: Iterable[Note]) -> Effects:
        return replace(self, notes=list(dict.fromkeys([*self.notes, *notes])))

    def test(self) -> Wald:
        """Test that all are at their null."""
        return Wald.of(self.figures.value - self.null, self.covariance)

    def table(self, alpha: float = 0.05) -> EffectsTable:
        table = effects_table(self.figures, self.index, alpha, self.scale is not None, self.null)
        if self.scale is not None:
            table.attrs["scale"] = self.scale
        if self.nulls.any() and not np.ptp(self.nulls):
            table.attrs["null"] = float(self.nulls[0])
        table._origin = replace(self._origin, shown=table.to_numpy()[:, :2].copy(), alpha=alpha)
        return table._noting(self.notes)

    @cached_property
    def _origin(self) -> Origin:
        """Work out now what a table may be asked for, so that it need not hold the data."""
        origin = Origin(np.empty((0, 2)), np.nan, self.subject, None, null=self.null)
        with suppress(DesignError):  # the data are gone, or past a limit
            origin = replace(origin, description=self.describe())
            units = self.units()
            n_units = max((len(own.ids) for own in units), default=0)
            small = len(self) <= _limits.JOINED_ROWS and len(self) * n_units <= _MOST_SHARES
            if self.split is not None and small:
                return replace(
                    origin, contributions=self.contributions, units=units, size=self.size()
                )
        return origin


def _units_of(est: Estimate) -> list[Units]:
    return [Units.of(est)]


def all_units(parts: Sequence[Effects]) -> list[Units]:
    return [one for part in parts for one in part.units()]


def _stacked(parts: Sequence[Effects]) -> Contributions:
    starts = np.cumsum([0, *map(len, parts)])
    placed = zip(starts, (part.contributions for part in parts), strict=False)
    return Contributions.summed(list(placed), starts[-1])


def by_label(labels: Sequence[Hashable], name: Hashable, arms: pd.Index) -> pd.Index:
    """Index effects by label, and by arm too when there are several."""
    index = pd.Index(labels, name=name, tupleize_cols=False)
    if len(arms) == 1:
        return index
    each_arm = arms.take(np.tile(range(len(arms)), len(index)))
    return pd.MultiIndex.from_arrays([index.repeat(len(arms)), each_arm])


def side_by_side(parts: Iterable[Estimate | Quantities]) -> Effects:
    """Stack the effects of several fits for a joint test, which needs no warnings."""
    return Effects.stack({i: Effects.of(x, notes=[], plain=True) for i, x in enumerate(parts)})
