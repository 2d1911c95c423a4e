"""Each unit's share of the error in some effects, from which their covariance follows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.numerics._linalg import divide, matrix_power

Ids: TypeAlias = list[Hashable] | Array | pd.Index


class Shares(NamedTuple):
    """The ids of some units, and their (effects, units) shares."""

    ids: Ids
    values: Array


@dataclass(frozen=True)
class Contributions:
    """Shares ψ at each level ("row", "cluster", "block" or "group"), with V = Σ ψψ' over all."""

    levels: dict[str, Shares]

    @classmethod
    def summed(cls, parts: Sequence[tuple[int, Contributions]], size: int) -> Contributions:
        """Add up parts, each from a given one of ``size`` effects on, matching units by id."""
        levels = {}
        for level in dict.fromkeys(level for _, part in parts for level in part.levels):
            present = [(row, part.levels[level]) for row, part in parts if level in part.levels]
            ids, places = matched([shares.ids for _, shares in present])
            total = np.zeros((size, len(ids)))
            for (row, (_, values)), place in zip(present, places, strict=True):
                total[row : row + len(values), place] += values
            levels[level] = Shares(ids, total)
        return cls(levels)

    def combined(self, matrix: Array) -> Contributions:
        return Contributions({k: Shares(ids, matrix @ x) for k, (ids, x) in self.levels.items()})

    def __getitem__(self, rows: Array) -> Contributions:
        return Contributions({k: Shares(ids, x[rows]) for k, (ids, x) in self.levels.items()})

    def products(self) -> Array:
        return np.sum([values @ values.T for _, values in self.levels.values()], axis=0)

    @property
    def std_err(self) -> Array:
        return np.sqrt(np.sum([(x**2).sum(axis=1) for _, x in self.levels.values()], axis=0))

    def scaled_to(self, std_err: Array) -> Contributions:
        """Keep the correlations, and give each effect this standard error."""
        factor = divide(std_err, self.std_err)[:, None]
        scaled = {k: Shares(ids, np.nan_to_num(factor * x)) for k, (ids, x) in self.levels.items()}
        return Contributions(scaled)

    def matched_to(self, covariance: Array) -> Contributions:
        """Return R^½ C^-½ ψ, with C the correlations of ψ and R those of ``covariance``.

        This changes nothing where the variance is a sum over units. It serves the types that
        also subtract a term, or borrow one for a lone block.
        """
        covariance = np.nan_to_num(covariance)
        std_err = np.sqrt(np.maximum(np.diag(covariance), 0))
        unit = self.scaled_to(np.sign(std_err))
        wanted = matrix_power(divide(covariance, np.outer(std_err, std_err)), 0.5)
        return unit.combined(std_err[:, None] * wanted @ matrix_power(unit.products(), -0.5))


def matched(ids: Sequence[Ids]) -> tuple[Ids, Sequence[Array | slice]]:
    """Return all the ids, and where each part's are among them."""
    if all(isinstance(own, list) for own in ids) and all(own == ids[0] for own in ids):
        return ids[0], [slice(None)] * len(ids)
    if all(isinstance(own, pd.Index) and own.equals(ids[0]) for own in ids):
        return ids[0], [slice(None)] * len(ids)
    arrays = [pd.Index(own, tupleize_cols=False).to_numpy() for own in ids]
    codes, distinct = pd.factorize(np.concatenate(arrays))
    return distinct, np.split(codes, np.cumsum([len(own) for own in ids[:-1]]))
