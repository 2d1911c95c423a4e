"""The names and the order of a formula's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._model import Model

# How one covariate column is made: for each factor in the product, its name and either the
# position of a numeric column or the value that each level takes.
Recipe = list[tuple[str, Any]]


@dataclass(frozen=True)
class ArmColumns:
    """Products of the treatment's 0/1 columns, as functions of the arm."""

    names: list[tuple[str, str]]  # what stands before and after the block's part of a name
    values: Array  # (arms, columns)
    inverse: Array  # (columns, arms): the coefficients in terms of the arms' means


@dataclass(frozen=True)
class Split:
    """Coefficients of arms or blocks, one for each level of a factor, as in ``T:C(post)``.

    The fit has the first level's as a cell coefficient, and slopes for the other levels. So each
    of ``names`` is ``load`` times its one of ``cells``, plus the next slope unless it is ``first``.
    """

    names: list[str]
    cells: list[str]
    load: Array
    first: Array


@dataclass(frozen=True)
class Piece:
    """A run of coefficients: slopes ``start:stop``, or a coding of the arms and blocks.

    ``arm`` and ``block`` are "none", "reduced" (against a reference level) or "full".
    """

    term: str
    start: int = 0
    stop: int = 0
    arm: str = "none"
    block: str = "none"
    block_first: bool = False
    dummies: ArmColumns | None = None  # in place of ``arm``, when the arms come from 0/1 columns
    split: Split | None = None

    @property
    def is_slopes(self) -> bool:
        return self.stop > self.start and self.split is None


@dataclass(frozen=True)
class Layout:
    """What is needed to name the coefficients and to rebuild their columns."""

    pieces: list[Piece]
    treatment: str
    plain_treatment: bool
    arm_order: list[int]
    block_factors: list[str]
    block_reference: int = 0
    # A contrast other than Treatment, as (matrix, suffixes) under "reduced" and "full".
    block_contrast: dict[str, tuple[Array, list[str]]] | None = None
    recipes: list[Recipe] = field(default_factory=list)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    center: bool = True  # what the treatment is crossed with
    dummies: dict[str, list[int]] = field(default_factory=dict)  # each one's value in each arm
    block_guessed: bool = False

    @property
    def block(self) -> str:
        return ":".join(self.block_factors)

    @property
    def treatment_factors(self) -> list[str]:
        return list(self.dummies) or [self.treatment]

    def arm_columns(self, coding: str, labels: list[Any]) -> list[tuple[str, int]]:
        """Give the name and the arm of each column of the treatment."""
        if self.plain_treatment:
            return [(self.treatment, 1)]
        if coding == "full":
            return [(f"{self.treatment}[{labels[a]}]", a) for a in self.arm_order]
        return [(f"{self.treatment}[T.{labels[a]}]", a) for a in self.arm_order if a]


def crossed_factors(layout: Layout, model: Model) -> list[str]:
    """Name the factors of the covariates whose slopes differ between arms."""
    crossed = np.unique(model.base[np.ptp(model.by_arm, axis=1) > 0])
    return list(dict.fromkeys(name for c in crossed for name, _ in layout.recipes[c]))
