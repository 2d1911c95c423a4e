"""From a formula, a table and the caller's arguments to a Sample."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._linalg import known_means
from clusterrct._typing import Array, ColumnLike
from clusterrct.design._columns import Column, clean
from clusterrct.design._design import Design, Roles
from clusterrct.design._frames import as_frame, id_names, resolve, resolve_ids, subset_mask
from clusterrct.design._labels import Levels, identify
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Randomized, Sample
from clusterrct.errors import DesignError, _check_choice, _count, _first_few
from clusterrct.formula import _roles
from clusterrct.formula._arms import read_arms
from clusterrct.formula._contrasts import in_order
from clusterrct.formula._layout import Layout
from clusterrct.formula._parse import (
    Factor,
    Formula,
    Value,
    evaluate_outcome,
    parse,
    required_variables,
)
from clusterrct.formula._terms import build_model
from clusterrct.notes import Note


@dataclass(frozen=True)
class Request:
    """The arguments of ``wls`` that say which rows to use and what each variable is."""

    cluster: ColumnLike | None = None
    block: ColumnLike | None = None
    treatment: str | None = None
    control: Hashable = None
    weights: ColumnLike | None = None
    cluster_size: ColumnLike | None = None
    missing: str = "drop"
    subset: ArrayLike | None = None


def build_sample(
    text: str, data: object, namespace: Mapping[str, Any], request: Request
) -> tuple[Sample, Layout, Formula]:
    """Clean the data, find the roles and evaluate the formula on the rows that can be used."""
    _check_choice("missing=", request.missing, ("drop", "raise"))
    frame = as_frame(data)
    if not len(frame):
        raise DesignError("The data have no rows.")
    builder = _Builder(frame, parse(text, frame, namespace), request)
    builder.drop_unusable_rows()
    # Whenever rows go, the formula is evaluated anew: center(x) and splines depend on them.
    while (result := builder.attempt()) is None:
        pass
    return *result, builder.formula


class _Builder:
    def __init__(self, frame: pd.DataFrame, formula: Formula, request: Request) -> None:
        self.frame, self.formula, self.request = frame, formula, request
        self.rows: Array | None = None
        # Factors that left rows undefined. Evaluating x.shift(1) anew would drop more each time.
        self.settled: dict[str, Value] = {}
        self.dropped: list[Note] = []
        self.warnings: list[Note] = []
        self.variables = {name: clean(s, str(name)) for name, s in formula.series.items()}
        self.given = {
            "cluster": self._argument("cluster", ids=True),
            "block": self._argument("block", ids=True),
            "weights": self._argument("weights"),
            "cluster_size": self._argument("cluster_size"),
        }
        self.block_names = self._block_names()
        if self.block_names and not self.given["block"]:
            self.given["block"] = [self.variables[self.block_names[0]]]
        self.treatment = _roles.find_treatment(formula, request.treatment, self.block_names)

    def _argument(self, role: str, ids: bool = False) -> list[Column]:
        value = getattr(self.request, role)
        if value is None:
            return []
        parts = resolve_ids(self.frame, value, role) if ids else [resolve(self.frame, value, role)]
        return [clean(part, role if part.name is None else str(part.name)) for part in parts]

    def _block_names(self) -> list[str]:
        """Name the variables that may stand for the block in the formula."""
        block = self.request.block
        if block is None:
            return _roles.named_block(self.formula, self.request.treatment)
        if names := id_names(self.frame, block):
            return names
        given = [_partition(column) for column in self.given["block"]]
        for name, column in self.variables.items():
            likely = _roles.is_block_name(name) or name == self.given["block"][0].name
            candidate = likely or column.values.dtype.kind != "f"
            if candidate and len(given) == 1 and np.array_equal(_partition(column), given[0]):
                self.given["block"] = [column]
                return [name]
            if likely:
                raise DesignError(
                    f"The formula's {name!r} and the values given as block= define different "
                    "groups. Put the blocks in one column, and use it in both places."
                )
        return []

    def drop_unusable_rows(self) -> None:
        if self.request.subset is not None:
            self._drop(~subset_mask(self.frame, self.request.subset), "outside subset=")
        for role in ("weights", "cluster_size"):
            for column in self.given[role]:
                values = column.take(self.rows).floats(role)
                wrong = values < 0 if role == "weights" else values <= 0
                if wrong.any():
                    raise DesignError(
                        f"{role}={column.name!r} is negative{'' if role == 'weights' else ' or 0'} "
                        f"in the rows {self._labels(wrong)}. Correct them or set them to missing."
                    )
                self._drop(values == 0, "with zero weight")
        needed = required_variables(self.formula.factors.values())
        columns = [column for name, column in self.variables.items() if name in needed]
        columns += [column for parts in self.given.values() for column in parts]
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
        self._drop(missing, f"with {cause} in {names}")
        return True

    def _drop(self, mask: Array, reason: str | None) -> None:
        if mask.all():
            raise DesignError(f"No rows are left after dropping those {reason}.")
        if mask.any():
            kept = np.flatnonzero(~mask)
            self.rows = kept if self.rows is None else self.rows[kept]
            for name, value in self.settled.items():
                self.settled[name] = replace(value, columns=[c.take(kept) for c in value.columns])
            if reason:
                rows = _count(mask.sum(), "row")
                self.dropped.append(
                    Note("dropped_rows", "Dropped {rows} {reason}.", rows=rows, reason=reason)
                )

    def _labels(self, mask: Array) -> str:
        index = self.frame.index if self.rows is None else self.frame.index[self.rows]
        return _first_few(index[mask])

    def _evaluate(self) -> dict[str, Value]:
        columns = {name: column.take(self.rows) for name, column in self.variables.items()}
        values = {}
        for name, factor in self.formula.factors.items():
            evaluate = evaluate_outcome if name == self.formula.outcome else Factor.evaluate
            values[name] = self.settled.get(name) or evaluate(factor, columns, learn=True)
        return values

    def _ids(self, role: str, rows: Array | None) -> Levels | None:
        columns = [column.take(rows) for column in self.given[role]]
        return identify(columns, role) if columns else None

    def _numbers(self, role: str, rows: Array | None) -> Array | None:
        return self.given[role][0].take(rows).floats(role) if self.given[role] else None

    def attempt(self) -> tuple[Sample, Layout] | None:
        """Build the sample from the current rows, or drop more rows and return None."""
        formula, notes = self.formula, []
        values = self._evaluate()
        evaluated = [column for value in values.values() for column in value.columns]
        for name, value in values.items():
            if any(column.missing is not None for column in value.columns):
                self.settled[name] = value
        if self._drop_missing(evaluated, "undefined values"):
            return None
        if len(values[formula.outcome].columns) > 1:
            raise DesignError("The formula needs exactly one outcome left of '~'.")
        outcome = values[formula.outcome].columns[0].floats("outcome")

        clusters = self._ids("cluster", self.rows)
        notes += self._settle_block(values, clusters)
        names = {role: " + ".join(c.name for c in cs) or None for role, cs in self.given.items()}
        roles = Roles(formula.outcome, str(self.treatment.variables[0]), **names)
        arms, arm_order, plain = read_arms(values[self.treatment.name], self.request.control)
        factors = _roles.block_factors(formula, self.block_names, values)
        blocks = self._ids("block", self.rows)
        if blocks is not None and len(factors) == 1:
            blocks = in_order(blocks, values[factors[0]].order, factors[0])
        design = Design.from_rows(
            roles, clusters, arms, blocks, self._numbers("cluster_size", self.rows)
        )

        layout = Layout([], self.treatment.name, plain, arm_order, factors)
        model, layout, covariates = build_model(
            formula.terms, values, layout, arms.labels, blocks, notes
        )
        if incomplete := design.incomplete_blocks(model.form, roles.block):
            self._drop(incomplete[0], None)
            self.warnings.append(incomplete[1])
            return None
        if model.form == POOLED and factors:
            raise DesignError(
                f"The block {layout.block!r} is in the formula only inside interactions. Add "
                f"'+ {layout.block}', or write '{layout.treatment}*{layout.block}'."
            )
        weights = self._numbers("weights", self.rows)
        warnings = self.warnings + notes
        sample = Sample(
            self.frame, self.rows, roles, model, design, outcome, covariates, weights,
            self.dropped, warnings,
        )  # fmt: skip
        if self.rows is not None:
            sample = replace(sample, randomized=Randomized(partial(self._everyone, sample)))
        return sample, layout

    def _everyone(self, sample: Sample) -> Sample:
        """Gather the rows with a known arm, cluster and block, whatever else they lack."""
        known = np.ones(len(self.frame), bool)
        if self.request.subset is not None:
            known &= subset_mask(self.frame, self.request.subset)
        for column in (*self.given["cluster"], *self.given["block"]):
            known &= True if column.missing is None else ~column.missing
        treatment, rows = self._where_defined(self.treatment, Factor.evaluate, known)
        known[:] = False
        known[rows] = True
        value, seen = self._where_defined(
            self.formula.factors[self.formula.outcome], evaluate_outcome, known
        )
        outcome = np.full(len(known), np.nan)
        outcome[seen] = value.columns[0].floats("outcome")
        arms = read_arms(treatment, sample.design.arms.labels[0])[0]
        if arms.labels != sample.design.arms.labels:
            raise DesignError(
                Note("empty_arm", "An arm was randomized but has no rows in the fit.")
            )
        clusters, sizes = self._ids("cluster", rows), self._numbers("cluster_size", rows)
        design = Design.from_rows(sample.roles, clusters, arms, self._ids("block", rows), None)
        if sizes is not None:
            design = replace(
                design, sizes=sizes if clusters is None else known_means(sizes, clusters.codes)
            )
        changes: dict[str, Any] = {"frame": pd.DataFrame(), "rows": rows, "design": design}
        changes |= {"outcome": outcome[rows], "weights": self._numbers("weights", rows)}
        return replace(sample.without_covariates(), **changes)

    def _where_defined(
        self, factor: Factor, evaluate: Callable[..., Value], rows: Array
    ) -> tuple[Value, Array]:
        """Evaluate a factor on those rows of a mask where it has a value; return them too."""
        masks = [self.variables[name].missing for name in required_variables([factor])]
        kept = np.flatnonzero(np.all([rows, *(~m for m in masks if m is not None)], axis=0))
        columns = {name: column.take(kept) for name, column in self.variables.items()}
        value = evaluate(factor, columns, learn=False)
        if (undefined := value.columns[0].missing) is None:
            return value, kept
        defined = np.flatnonzero(~undefined)
        return replace(value, columns=[value.columns[0].take(defined)]), kept[defined]

    def _settle_block(self, values: Mapping[str, Value], clusters: Levels | None) -> list[Note]:
        """Take the one factor crossed with treatment as the block, and warn of near misses."""
        others = [f for f in self.formula.right if not set(f.variables) & set(self.block_names)]
        factors, numbers = _roles.crossed_groups(
            self.formula.terms, others, self.treatment.name, values, clusters
        )
        numbers += [
            f
            for f in others
            if f.code == "_v0" and _roles.is_block_name(f.variables[0])
            if f not in (*numbers, self.treatment) and not values[f.name].categorical
        ]
        notes = [
            Note(
                "block_as_number",
                "{name!r} holds whole numbers that look like block ids, but is used as a number "
                "with a slope.",
                'If it holds the blocks, pass block="{variable}".',
                name=f.name,
                variable=f.variables[0],
            )
            for f in numbers
            if not self.given["block"] or _roles.is_block_name(f.variables[0])
        ]
        if not self.given["block"] and len(factors) == 1:
            self.block_names = factors[0].variables
            self.given["block"] = [self.variables[self.block_names[0]]]
        elif not self.given["block"] and factors:
            notes.append(
                Note(
                    "possible_blocks",
                    "{names} are all used as covariates.",
                    "If the trial was randomized within one of them, name it with block=.",
                    names=_first_few([f.name for f in factors]),
                )
            )
        return notes


def _partition(column: Column) -> Array:
    """Code a column so that two that define the same groups compare equal."""
    return pd.factorize(column.values)[0]
