"""The names and the order of a formula's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from clusterrct._typing import Array

# How one covariate column is made: for each factor in the product, its name and either the
# position of a numeric column or the value that each level takes.
Recipe = list[tuple[str, Any]]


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

    @property
    def is_slopes(self) -> bool:
        return self.stop > self.start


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

    @property
    def block(self) -> str:
        return ":".join(self.block_factors)

    def arm_columns(self, coding: str, labels: list[Any]) -> list[tuple[str, int]]:
        """Give the name and the arm of each column of the treatment."""
        if self.plain_treatment:
            return [(self.treatment, 1)]
        if coding == "full":
            return [(f"{self.treatment}[{labels[a]}]", a) for a in self.arm_order]
        return [(f"{self.treatment}[T.{labels[a]}]", a) for a in self.arm_order if a]
