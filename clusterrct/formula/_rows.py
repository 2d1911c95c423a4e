"""Choose the rows that a formula can use, and evaluate it on them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array, BaselineAs, ColumnLike, IncompleteBlocks, Missing
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import SpotCheck, is_shared, resolve, resolve_ids, subset_mask
from clusterrct.data._labels import Levels, identify
from clusterrct.errors import DesignError, _count, _first_few
from clusterrct.formula._parse import Factor, Formula, Value, evaluate_outcome, required_variables
from clusterrct.notes import Note


@dataclass(frozen=True)
class Request:
    """The arguments of ``wls`` that say which rows to use and what each variable is."""

    cluster: ColumnLike | None = None
    block: ColumnLike | Literal[False] | None = None
    treatment: str | Sequence[str] | None = None
    control: Hashable = None
    weights: ColumnLike | None = None
    cluster_size: ColumnLike | None = None
    missing: Missing = "drop"
    subset: ArrayLike | None = None
    exposure: ColumnLike | None = None
    incomplete_blocks: IncompleteBlocks = "drop"
    center: bool = True
    response_weights: ColumnLike | None = None
    period: ColumnLike | Literal[False] | None = None
    baseline: object = None
    baseline_as: BaselineAs = "covariate"
    person: ColumnLike | None = None
    trials: ColumnLike | None = None

    @property
    def over_time(self) -> bool:
        return self.period is not None and self.period is not False


@dataclass(frozen=True)
class EventRequest(Request):
    """Those of ``survival``, whose rows also need to say whether their time ended in the event."""

    event: ColumnLike | None = None


class UsableRows:
    """The columns of a formula and of a request, and the rows that are left of them."""

    def __init__(self, frame: pd.DataFrame, formula: Formula, request: Request) -> None:
        self.frame, self.formula, self.request = frame, formula, request
        self.rows: Array | None = None
        # Factors that left rows undefined. Evaluating x.shift(1) anew would drop more each time.
        self.settled: dict[str, Value] = {}
        self.dropped: list[Note] = []
        self.variables = {name: clean(s, str(name)) for name, s in formula.series.items()}
        self.given = {
            "cluster": self._argument("cluster", ids=True),
            "block": self._argument("block", ids=True),
            "weights": self._argument("weights"),
            "cluster_size": self._argument("cluster_size"),
            "exposure": self._argument("exposure"),
            "response_weights": self._argument("response_weights"),
            "period": self._argument("period"),
            "trials": self._argument("trials"),
        }
        self.person = self._argument("person", ids=True)  # which a row may lack
        self.event = self._argument("event") if isinstance(request, EventRequest) else []
        self.given["cluster"] = self.given["cluster"] or self.person
        self._in_subset = None if request.subset is None else subset_mask(frame, request.subset)
        self.spot_check = self._spot_check()

    def _spot_check(self) -> SpotCheck | None:
        columns = chain(self.variables.values(), *self.given.values())
        return SpotCheck(c.values for c in columns) if is_shared(self.frame) else None

    def with_outcome(self, formula: Formula, outcome: Column) -> UsableRows:
        """Start again from all the rows, with another column as the outcome."""
        other = copy(self)
        right = {name: x for name, x in self.variables.items() if name != self.formula.outcome}
        other.formula, other.variables = formula, {outcome.name: outcome} | right
        other.rows, other.settled, other.dropped = None, {}, []
        other.spot_check = other._spot_check()
        return other

    def _argument(self, role: str, ids: bool = False) -> list[Column]:
        value = getattr(self.request, role)
        if value is None or (value is False and role in ("block", "period")):
            return []
        parts = resolve_ids(self.frame, value, role) if ids else [resolve(self.frame, value, role)]
        return [clean(part, role if part.name is None else str(part.name)) for part in parts]

    def drop_unusable_rows(self, wanted: Array | None = None) -> None:
        """Drop rows with a note on why; and without one, those of the frame not ``wanted``."""
        if self._in_subset is not None:
            self.drop(~self._in_subset, "outside subset=")
        for role in ("weights", "cluster_size", "exposure", "response_weights", "trials"):
            for column in self.given[role]:
                values = column.take(self.rows).floats(role)
                may_be_zero = role.endswith(("weights", "trials"))
                wrong = values < 0 if may_be_zero else values <= 0
                if wrong.any():
                    raise DesignError(
                        f"{role}={column.name!r} is negative{'' if may_be_zero else ' or 0'} "
                        f"in the rows {self._labels(wrong)}. Correct them or set them to missing."
                    )
                self.drop(values == 0, "with no trials" if role == "trials" else "with zero weight")
        if wanted is not None:
            self.drop(~(wanted if self.rows is None else wanted[self.rows]), None)
        needed = required_variables(self.formula.factors.values())
        columns = [column for name, column in self.variables.items() if name in needed]
        columns += [column for parts in self.given.values() for column in parts] + self.event
        self._drop_missing([c.take(self.rows) for c in columns if c.missing is not None])

    def _drop_missing(self, columns: list[Column], cause: str = "missing values") -> bool:
        masks = {c.name: c.missing for c in reversed(columns) if c.missing is not None}
        if not masks:
            return False
        missing = np.logical_or.reduce([c.missing for c in columns if c.missing is not None])
        names = _first_few(list(masks)[::-1])
        if self.request.missing == "raise":
            raise DesignError(
                f"There are {cause} in {names}, in the rows {self._labels(missing)}. "
                'Fill them in, or pass missing="drop" to leave these rows out.'
            )
        self.drop(missing, f"with {cause} in {names}")
        return True

    def drop(self, mask: Array, reason: str | None) -> None:
        if mask.all():
            why = reason or "that cannot be compared"
            raise DesignError(f"No rows are left after dropping those {why}.")
        if mask.any():
            kept, trials = np.flatnonzero(~mask), self.numbers("trials", self.rows)
            self.rows = kept if self.rows is None else self.rows[kept]
            for name, value in self.settled.items():
                self.settled[name] = replace(value, columns=[c.take(kept) for c in value.columns])
            if reason:
                rows = _count(mask.sum(), "row")
                if trials is not None and 0 < (people := trials[mask].sum()) < np.inf:
                    rows += f" ({_count(round(people), 'individual')})"
                self.dropped.append(
                    Note("dropped_rows", "Dropped {rows} {reason}.", rows=rows, reason=reason)
                )

    def _labels(self, mask: Array) -> str:
        index = self.frame.index if self.rows is None else self.frame.index[self.rows]
        return _first_few(index[mask])

    def evaluate(self) -> dict[str, Value] | None:
        """Evaluate every factor; or drop the rows in which one is undefined, and return None."""
        columns = {name: column.take(self.rows) for name, column in self.variables.items()}
        values = {
            name: self.settled.get(name) or self._evaluate(factor, columns, self.rows, True)
            for name, factor in self.formula.factors.items()
        }
        for name, value in values.items():
            if any(column.missing is not None for column in value.columns):
                self.settled[name] = value
        evaluated = [column for value in values.values() for column in value.columns]
        return None if self._drop_missing(evaluated, "undefined values") else values

    def _evaluate(
        self, factor: Factor, columns: Mapping[str, Column], rows: Array | None, learn: bool
    ) -> Value:
        evaluate = evaluate_outcome if factor.name == self.formula.outcome else Factor.evaluate
        index = None
        if factor.namespace:  # it may hold a Series of the caller's, which goes by its labels
            index = self.frame.index if rows is None else self.frame.index[rows]
        return evaluate(factor, columns, learn=learn, index=index)

    def value(self, factor: Factor, rows: Array | None) -> Value:
        """Evaluate a factor on other rows than those of the fit; None stands for all."""
        names = factor.variables or self.variables
        columns = {name: self.variables[name].take(rows) for name in names}
        # Before the fit, a transform has nothing in memory, and learns from these rows.
        return self._evaluate(replace(factor), columns, rows, not factor.memory)

    def before_dropping(self, factor: Factor) -> Value | None:
        """Evaluate a factor as statsmodels does, before any row is dropped; None if none was."""
        every = self.subset()
        if self.rows is None or len(self.rows) == len(every):
            return None
        columns = {name: self.variables[name].take(every) for name in factor.variables}
        try:
            value = self._evaluate(replace(factor), columns, every, True)
        except DesignError:
            return None
        kept = np.searchsorted(every, self.rows)
        return replace(value, columns=[column.take(kept) for column in value.columns])

    def subset(self) -> Array:
        """Return the positions of the rows asked for, before any is dropped."""
        if self._in_subset is None:
            return np.arange(len(self.frame))
        return np.flatnonzero(self._in_subset)

    def defined(self, factor: Factor, rows: Array) -> Array:
        """Mark those of some rows in which a factor has a value."""
        known = _known([self.variables[name] for name in required_variables([factor])], rows)
        undefined = self.value(factor, rows[known]).columns[0].missing
        if undefined is not None:
            known[known] = ~undefined
        return known

    @property
    def placing(self) -> list[Column]:
        """The columns without which a row has no place in the design."""
        return [*self.given["cluster"], *self.given["block"], *self.given["period"]]

    def placed(self) -> Array | None:
        """Return the rows asked for that have all of `placing`; None if every row is one."""
        if self._in_subset is None and all(column.missing is None for column in self.placing):
            return None
        rows = self.subset()
        return rows[_known(self.placing, rows)]

    def known_value(
        self, factors: list[Factor], rows: Array | None
    ) -> tuple[Array | None, list[Value]]:
        """Return those of some rows in which all these factors have a value, and their values."""
        if not all(f.plain and self.variables[f.variables[0]].missing is None for f in factors):
            rows = np.arange(len(self.frame)) if rows is None else rows
            for factor in factors:
                rows = rows[self.defined(factor, rows)]
        return rows, [self.value(factor, rows) for factor in factors]

    def randomized(self, treatment: list[Factor]) -> Array:
        """Return the rows with a known arm, cluster and block, whatever else they lack."""
        rows = self.known_value(treatment, self.placed())[0]
        return np.arange(len(self.frame)) if rows is None else rows

    def ids(self, role: str, rows: Array | None) -> Levels | None:
        columns = [column.take(rows) for column in self.given[role]]
        return identify(columns, role) if columns else None

    def numbers(self, role: str, rows: Array | None) -> Array | None:
        return self.given[role][0].take(rows).floats(role) if self.given[role] else None


def _known(columns: list[Column], rows: Array) -> Array:
    masks = [column.missing[rows] for column in columns if column.missing is not None]
    return ~np.any([np.zeros(len(rows), bool), *masks], axis=0)
