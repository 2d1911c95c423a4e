"""Several outcomes in one formula. Each gets the sample that it would get alone."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import get_column
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError
from clusterrct.formula._build import checked_frame, from_parsed, frozen, parsed_into
from clusterrct.formula._builder import Builder
from clusterrct.formula._layout import Layout
from clusterrct.formula._parse import Factor, Formula
from clusterrct.formula._rows import Request

_LEAST_SHARE = 0.5  # of the rows, with which the checks on all of them still speak for an outcome


class SharedRightSide:
    """Evaluate the right side once, on the rows that have any of the outcomes.

    An outcome that is a column, and has all these rows, then needs only to be put in. So does one
    that lacks some, if the formula's columns and the design are the same without them.
    """

    def __init__(
        self,
        formulas: Mapping[str, str],
        data: object,
        namespace: Mapping[str, Any],
        request: Request,
    ) -> None:
        self.frame, self.request = checked_frame(data, request), request
        self.columns: dict[str, Column] = {}
        self._parts: dict[bytes, Sample | None] = {}  # by the rows that they lack
        plain = [name for name in formulas if name in self.frame.columns]
        if len(plain) > 1 and not request.over_time and request.trials is None:
            with suppress(DesignError):  # each outcome's own attempt will say why
                self._build(parsed_into(self.frame, formulas[plain[0]], namespace), plain, request)

    def _build(self, formula: Formula, names: list[str], request: Request) -> None:
        taken = {name for factor in formula.right for name in factor.variables}
        if formula.outcome in taken:
            return
        columns = {x: clean(get_column(self.frame, x), x) for x in names if x not in taken}
        columns = {name: column for name, column in columns.items() if column.labels is None}
        gaps = [column.missing for column in columns.values() if column.missing is not None]
        nowhere = (
            np.all(gaps, axis=0)
            if gaps and len(gaps) == len(columns)
            else np.zeros(len(self.frame), bool)
        )
        stand_in = pd.Series(np.where(nowhere, np.nan, 0.0), self.frame.index)
        formula = replace(formula, series=formula.series | {formula.outcome: stand_in})
        self.builder = Builder(self.frame, formula, request)
        self.builder.outcomes = names
        self.builder.choose_rows()
        if (built := self.builder.attempt()) is not None:  # which has dropped no further rows
            self.sample, self.layout = built
            self.formula, self.columns = frozen(formula), columns

    def build(
        self, name: str, text: str, namespace: Mapping[str, Any]
    ) -> tuple[Sample, Layout, Formula]:
        """Return what `build_sample` would for one outcome's formula."""
        found = self._put_in(self.columns[name]) if name in self.columns else None
        frame = self.frame
        return found or from_parsed(frame, parsed_into(frame, text, namespace), self.request)

    def _put_in(self, column: Column) -> tuple[Sample, Layout, Formula] | None:
        builder, sample = self._builder_for(column), self.sample
        data = builder.data
        if (missing := column.take(sample.rows).missing) is not None:
            if (gaps := np.packbits(missing).tobytes()) not in self._parts:
                self._parts[gaps] = self._without(missing)
            if (part := self._parts[gaps]) is None:
                return None
            sample = part
        outcome, weights = builder.per_exposure(
            column.take(sample.rows).floats("outcome"), data.rows
        )
        sample = replace(
            sample,
            roles=replace(sample.roles, outcome=column.name),
            outcome=outcome,
            weights=weights,
            dropped=[*data.dropped, *builder.remarks],
            warnings=list(self.sample.warnings),
            spot_check=data.spot_check,
        )
        return builder.with_everyone(sample), self.layout, builder.formula

    def _builder_for(self, column: Column) -> Builder:
        name, builder = column.name, copy(self.builder)
        factors = {name: Factor(name, "_v0", [name], {})} | {f.name: f for f in self.formula.right}
        builder.formula = replace(self.formula, outcome=name, factors=factors)
        builder.data = self.builder.data.with_outcome(builder.formula, column)
        builder.choose_rows()
        return builder

    def _without(self, missing: Array) -> Sample | None:
        """Drop some rows, unless a cluster, cell or level goes too, or a column would change."""
        sample, kept = self.sample, ~missing
        doubts = sample.warnings or (sample.block_warnings and sample.design.clusters is None)
        if doubts or kept.mean() < _LEAST_SHARE or not all(f.plain for f in self.formula.right):
            return None
        try:
            part = sample.take(kept)
        except DesignError:
            return None
        before, after = sample.design, part.design
        if before.clusters is not None:
            same = len(after.arms.codes) == len(before.arms.codes)
        else:
            same = np.array_equal(after.counts() > 0, before.counts() > 0)
        for factor in (f for f in self.formula.right if f.name in self.layout.levels):
            values = self.builder.data.variables[factor.variables[0]].take(part.rows).values
            same = same and len(pd.unique(values)) == len(self.layout.levels[factor.name])
        return part if same and not part.warnings else None
