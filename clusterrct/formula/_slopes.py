"""Name the columns of a term, and collect those that get a slope."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, position_of
from clusterrct.errors import DesignError
from clusterrct.formula._contrasts import contrast_matrix
from clusterrct.formula._covariates import MANY_COLUMNS
from clusterrct.formula._layout import Layout, Recipe, Split
from clusterrct.formula._parse import Value
from clusterrct.numerics import _limits


class Product(NamedTuple):
    """One column of a term: its name by factor, its value in each arm, and its other factors."""

    labels: dict[str, str]
    by_arm: Array
    recipe: Recipe

    def name(self, among: Collection[str] | None = None) -> str:
        return ":".join(x for name, x in self.labels.items() if among is None or name in among)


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
        self._row_columns = 0  # arrays as long as the data

    def products(self, coding: Mapping[str, str]) -> list[Product]:
        """List the columns of a term in patsy's order, in which the first factor varies fastest."""
        options, found = [self._columns(name, how) for name, how in coding.items()], []
        for backwards in itertools.product(*reversed(options)):
            chosen = dict(zip(coding, reversed(backwards), strict=True))
            labels, by_arm = {name: x for name, (x, _) in chosen.items()}, np.ones(len(self.arms))
            for name in set(self.layout.treatment_factors) & set(chosen):
                by_arm = by_arm * chosen.pop(name)[1]
            found.append(Product(labels, by_arm, [(n, how) for n, (_, how) in chosen.items()]))
        return found

    def add(self, products: Iterable[Product]) -> None:
        for product in products:
            self.names.append(product.name())
            self.by_arm.append(product.by_arm)
            key = ":".join(product.labels[name] for name in sorted(dict(product.recipe)))
            self.recipes.setdefault(key, product.recipe)
            self.base.append(self._position.setdefault(key, len(self._position)))

    def split(self, coding: Mapping[str, str], by: Collection[str]) -> Split:
        """Add the slopes of a term that has every level of the factors ``by``, less the first."""
        products, first = self.products(coding), set()
        load: dict[str, float] = {}
        for name in by:
            labels, columns = zip(*self._columns(name, "full"), strict=True)
            # How the factor's columns add up to the constant.
            ones = np.linalg.lstsq(np.transpose(columns), np.ones(len(columns[0])), rcond=None)[0]
            if abs(ones[0] - 1) > 1e-9 or len(columns) != len(columns[0]):
                raise DesignError(f"Use the default coding for {name!r}, or add the main effects.")
            load |= dict(zip(labels, ones.round(12), strict=True))
            first.add(labels[0])
        is_first = np.array([{p.labels[name] for name in by} == first for p in products])
        self.add(itertools.compress(products, ~is_first))
        return Split(
            [p.name() for p in products],
            [p.name(set(coding) - set(by)) or "Intercept" for p in products],
            np.array([math.prod(load[p.labels[name]] for name in by) for p in products]),
            is_first,
        )

    def _columns(self, name: str, coding: str) -> list[tuple[str, Any]]:
        """Give each column's name, and its value by arm, its value by level or its position."""
        layout, dummy = self.layout, self.layout.dummies.get(name)
        if name == layout.treatment and dummy is None:
            arms = np.eye(len(self.arms))
            return [(label, arms[arm]) for label, arm in layout.arm_columns(coding, self.arms)]
        if coding == "numeric" and dummy is not None:
            return [(name, np.array(dummy))]
        if coding == "numeric":
            width = len(self.values[name].columns)
            return [(f"{name}[{i}]" if width > 1 else name, i) for i in range(width)]
        labels = self.groups[name].labels
        matrix, suffixes = contrast_matrix(labels, self.contrasts[name], coding, name)
        if dummy is not None:
            matrix = matrix[np.array([position_of(value, labels) for value in dummy])]
        return [(name + suffix, matrix[:, i]) for i, suffix in enumerate(suffixes)]

    def check_size(self, coding: Mapping[str, str]) -> None:
        numeric = levels = arms = 1
        for name, how in coding.items():
            if how == "numeric":
                numeric *= len(self.values[name].columns)
            elif name in self.layout.treatment_factors:
                arms *= len(self.groups.get(name, self.arms)) - (how == "reduced")
            else:
                levels *= len(self.groups[name]) - (how == "reduced")
        width, term = numeric * levels * arms, ":".join(coding)
        total = len(self.names) + width
        self._row_columns += numeric * (levels if levels < MANY_COLUMNS else 1)
        n_rows = len(self.values[self.layout.treatment_factors[0]].columns[0].values)
        remedy = (
            "If it holds the randomization blocks, name it with block=; if it holds numbers, "
            "convert it with pd.to_numeric; otherwise merge levels or leave it out."
        )
        what = f"With {term!r} (width {width:,}) the covariates have {{}}"
        _limits.require(total, _limits.COVARIATE_COLUMNS, what + " columns", remedy)
        _limits.require(
            self._row_columns * n_rows, _limits.MATRIX_ENTRIES, what + " values", remedy
        )
