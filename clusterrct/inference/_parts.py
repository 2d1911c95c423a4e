"""Read what a user hands to a table, a plot, a stack or an adjustment: results or tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _first_few
from clusterrct.inference._contributions import Contributions
from clusterrct.inference._description import Description
from clusterrct.inference._effects import Effects, known
from clusterrct.inference._fitted import Results
from clusterrct.inference._origin import Origin, Subject
from clusterrct.inference._table import EffectsTable
from clusterrct.pipeline import Estimate, Figures


class HasEffects(Protocol):
    @property
    def effects(self) -> pd.DataFrame: ...


One: TypeAlias = Results | pd.DataFrame | HasEffects
Given: TypeAlias = "One | Sequence[Given] | Mapping[Hashable, Given] | Mapping[str, Given]"


@dataclass(frozen=True, eq=False)
class Part:
    """An effects table, under the user's ``key``; and the fit, if that is what was given."""

    key: Hashable
    table: EffectsTable
    result: Results | None = None

    @property
    def origin(self) -> Origin:
        unknown = Origin(np.empty((0, 2)), np.nan, Subject("unknown"), None)
        return self.table._origin or unknown

    @property
    def scale(self) -> str | None:
        return self.table.attrs.get("scale")

    @property
    def name(self) -> Hashable:
        if self.key is not None:
            return self.key
        if self.result is not None:
            return self.result._outcome
        return self.origin.description and self.origin.description.roles.outcome

    @property
    def estimate(self) -> Estimate | None:
        """The fit whose average effects these are, if it still has its data."""
        try:
            return None if self.result is None else self.result._estimate
        except DesignError:
            return None

    def require(self, *columns: str) -> None:
        if lacking := [name for name in columns if name not in self.table]:
            raise DesignError(f"{self._called} lacks the columns {_first_few(lacking)}.")
        if not all(pd.api.types.is_numeric_dtype(self.table[name]) for name in columns):
            raise DesignError(f"The columns {_first_few(columns)} must hold numbers.")

    @property
    def _called(self) -> str:
        return "A table" if self.name is None else f"The table of {self.name!r}"

    def column(self, name: str) -> Array:
        return self.table[name].to_numpy(float, na_value=np.nan)

    @property
    def figures(self) -> Figures:
        """The estimates, errors and df; ratios as their logarithms."""
        self.require("estimate", "std_err", "df")
        value, std_err, df = map(self.column, ("estimate", "std_err", "df"))
        with np.errstate(divide="ignore", invalid="ignore"):
            return Figures(np.log(value) if self.scale else value, std_err, df)

    @cached_property
    def effects(self) -> Effects:
        """The rows with their contributions, which any covariance between them needs."""
        if self.result is not None:
            return Effects.of(self.result._estimate)
        origin, figures = self.origin, self.figures
        rows = origin.rows_of(self.table)
        shares = self._contributions(rows)
        return Effects(
            index=self.table.index,
            figures=figures,
            notes=self.table.notes,
            describe=partial(_described, origin.description),
            split=known(shares),
            scale=self.scale,
            subject=origin.subject,
            units=known(origin.units),
            size=known(origin.size),
            null=np.broadcast_to(origin.null, len(origin.shown))[rows],
        )

    def _contributions(self, rows: Array | None) -> Contributions:
        origin = self.origin
        if origin.subject.kind == "noninferiority":
            raise DesignError(
                f"{self._called} has one-sided tests against a margin, and joint tests are "
                'two-sided. Pass the results themselves, or adjust these p-values by "holm".'
            )
        if origin.contributions is None:
            why = (
                "it was joined to another, saved or made by hand, its result has no data, or it "
                "had too many rows"
            )
        elif rows is None:
            why = "its numbers were changed after it was made"
        else:
            return origin.contributions[rows].scaled_to(self.column("std_err"))
        raise DesignError(
            f"{self._called} has no covariances, because {why}. Pass the results themselves, or "
            "their tables as they come or with some rows selected."
        )


def _described(description: Description | None) -> Description:
    if description is None:
        raise DesignError("This table does not say how it was made.")
    return description


def is_collection(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, (str, pd.DataFrame, pd.Series))


def parts_of(given: object, caller: str, alpha: float = 0.05) -> list[Part]:
    """Flatten a result, a table, or lists and dicts of them."""
    parts = _flattened(given, None, caller, alpha)
    if not parts:
        raise DesignError(f"{caller} needs at least one result of wls or glm, or effects table.")
    return parts


def _flattened(given: object, key: Hashable, caller: str, alpha: float) -> list[Part]:
    if isinstance(given, Results):
        return [Part(key, given._effects().table(alpha), given)]
    if isinstance(given, Iterable) and is_collection(given):
        pairs = given.items() if isinstance(given, Mapping) else ((None, one) for one in given)
        parts = [part for own, one in pairs for part in _flattened(one, own, caller, alpha)]
        if key is None:
            return parts
        names = names_of(parts)
        return [Part(f"{key}, {x}", p.table, p.result) for x, p in zip(names, parts, strict=True)]
    table = given if isinstance(given, pd.DataFrame) else getattr(given, "effects", None)
    if not isinstance(table, pd.DataFrame):
        hint = " Select a row with .loc[[label]]." if isinstance(given, pd.Series) else ""
        raise DesignError(
            f"{caller} takes results of wls or glm, effects tables, or anything with .effects, "
            f"alone or in a list or a dict; not a {type(given).__name__}.{hint}"
        )
    if not len(table):
        raise DesignError(f"{caller} was given a table without rows.")
    if not isinstance(table, EffectsTable):
        attrs, table = table.attrs, EffectsTable(table)
        table.attrs = dict(attrs)
    return [Part(key, table)]


def names_of(parts: Sequence[Part]) -> list[Hashable]:
    """Give each part a name of its own, with its number where that takes one."""
    names = [part.name for part in parts]
    count = Counter(names)
    return [
        f"({i})" if name is None else f"{name} ({i})" if count[name] > 1 else name
        for i, name in enumerate(names, 1)
    ]


def flat(index: pd.Index) -> pd.Index:
    """Write an index of several levels as one."""
    if index.nlevels == 1:
        return index
    return pd.Index([", ".join(map(str, key)) for key in index], name=None)


def one_table(parts: Sequence[Part]) -> EffectsTable:
    """Put the parts' rows one under another, by outcome and arm."""
    tables = [part.table.set_axis(flat(part.table.index)) for part in parts]
    names = [f"({i})" if part.name is None else part.name for i, part in enumerate(parts, 1)]
    for name, own in zip(names, tables, strict=True):
        own.notes = [note._within("For {name}: {note}", name=name) for note in own.notes]
    table = pd.concat(tables, keys=names, names=["outcome", "arm"])
    table._origin = None
    return table
