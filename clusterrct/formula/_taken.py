"""What was taken as the treatment, the blocks and the covariates, as the checks on it see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._columns import Column
from clusterrct.data._labels import by_group
from clusterrct.design._design import Design, Roles
from clusterrct.formula._parse import Value
from clusterrct.formula._rows import Request

BY_CHANCE = 0.01


@dataclass(eq=False)
class RolesTaken:
    """A design and its variables, from a formula or a plan, with quick questions on these.

    ``plain`` holds the covariates that are one variable, with or without C(), and ``ids`` the
    columns that name the "cluster" and the "block".
    """

    design: Design
    roles: Roles
    request: Request
    treatment: Value
    plain: Mapping[str, Value]
    ids: Mapping[str, list[Column]]
    rows: Array | None  # of the ids, that are used

    def __post_init__(self) -> None:
        # A few rows are most often enough to clear a covariate, which keeps the checks cheap.
        self.some = slice(None, None, 1 + len(self.treatment.columns[0].values) // 100)
        clusters = self.design.clusters
        self.some_arms = self.design.arms.codes[
            self.some if clusters is None else clusters.codes[self.some]
        ]

    def by_cluster(self, value: Value) -> Array | None:
        """Return a variable's value in each cluster, or None if it varies within one."""
        values, clusters = value.columns[0].values, self.design.clusters
        if clusters is None:
            return values
        for rows in (self.some, slice(None)):
            chosen, varies = by_group(values[rows], replace(clusters, codes=clusters.codes[rows]))
            if varies.any():
                return None
        return chosen

    def zero_in(self, value: Value, arm: int) -> bool:
        """Tell whether a number is zero throughout an arm."""
        column = value.columns[0]
        if column.labels is not None or column.values[self.some][self.some_arms == arm].any():
            return False
        return not column.values[self.design.per_row(self.design.arms.codes == arm)].any()

    @cached_property
    def other_arms(self) -> list[str]:
        """The 0/1 covariates that mark clusters of the control arm only, and hardly by chance."""
        if len(self.design.arms) > 2:
            return []
        found, (controls, treated) = [], np.bincount(self.design.arms.codes)
        for name, value in self.plain.items():
            marks = self.by_cluster(value) if self.zero_in(value, 1) else None
            if marks is None or not np.isin(marks, (0, 1)).all() or not 1 < marks.sum() < controls:
                continue
            drawn = np.arange(marks.sum())
            chance = np.prod((controls - drawn) / (controls + treated - drawn))
            if chance < BY_CHANCE or marks.sum() >= 0.75 * treated:
                found.append(name)
        return found
