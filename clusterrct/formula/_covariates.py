"""Build the covariate columns of a formula's terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from clusterrct import _limits
from clusterrct._typing import Array
from clusterrct.design._labels import Levels
from clusterrct.formula._contrasts import contrast_matrix
from clusterrct.formula._layout import Layout, Recipe
from clusterrct.formula._parse import Value


def covariate_columns(
    recipes: list[Recipe], values: Mapping[str, Value], codes: Mapping[str, Array]
) -> list[Array]:
    """Multiply out the covariate columns from evaluated factors and level codes."""
    columns = []
    for recipe in recipes:
        first, *rest = (
            how[codes[name]] if name in codes else values[name].columns[how].floats("covariate")
            for name, how in recipe
        )
        columns.append(math.prod(rest, start=first))
    return columns


class SlopeColumns:
    """Collects the slope columns, term by term."""

    def __init__(
        self,
        layout: Layout,
        arms: list[Any],
        values: Mapping[str, Value],
        groups: Mapping[str, Levels],
        contrasts: Mapping[str, Any],
    ) -> None:
        self.layout, self.arms, self.values = layout, arms, values
        self.groups, self.contrasts = groups, contrasts
        self.names: list[str] = []
        self.base: list[int] = []
        self.by_arm: list[Array] = []
        self.recipes: dict[str, Recipe] = {}
        self._position: dict[str, int] = {}

    def add(self, coding: dict[str, str]) -> None:
        self._check_size(coding)
        treatment, n_arms = self.layout.treatment, len(self.arms)
        options = [self._columns(name, how) for name, how in coding.items()]
        for backwards in itertools.product(*reversed(options)):  # patsy varies the first fastest
            chosen = dict(zip(coding, reversed(backwards), strict=True))
            self.names.append(":".join(label for label, _ in chosen.values()))
            arm = chosen.pop(treatment, ("", None))[1]
            self.by_arm.append(np.ones(n_arms) if arm is None else np.arange(n_arms) == arm)
            key = ":".join(chosen[name][0] for name in sorted(chosen))
            self.recipes.setdefault(key, [(name, how) for name, (_, how) in chosen.items()])
            self.base.append(self._position.setdefault(key, len(self._position)))

    def _columns(self, name: str, coding: str) -> list[tuple[str, Any]]:
        if name == self.layout.treatment:
            return self.layout.arm_columns(coding, self.arms)
        if coding == "numeric":
            width = len(self.values[name].columns)
            return [(f"{name}[{i}]" if width > 1 else name, i) for i in range(width)]
        matrix, suffixes = contrast_matrix(
            self.groups[name].labels, self.contrasts[name], coding, name
        )
        return [(name + suffix, matrix[:, i]) for i, suffix in enumerate(suffixes)]

    def _check_size(self, coding: dict[str, str]) -> None:
        width = 1
        for name, how in coding.items():
            if how == "numeric":
                width *= len(self.values[name].columns)
            else:
                levels = self.arms if name == self.layout.treatment else self.groups[name]
                width *= len(levels) - (how == "reduced")
        total, term = len(self.names) + width, ":".join(coding)
        n_rows = len(self.values[self.layout.treatment].columns[0].values)
        remedy = (
            "If it holds the randomization blocks, name it with block=; if it holds numbers, "
            "convert it with pd.to_numeric; otherwise merge levels or leave it out."
        )
        what = f"With {term!r} (width {width:,}) the covariates have {{}}"
        _limits.require(total, _limits.COVARIATE_COLUMNS, what + " columns", remedy)
        _limits.require(total * n_rows, _limits.MATRIX_ENTRIES, what + " values", remedy)
