"""Inference on contrasts of one fit, by its covariance type."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterrct._typing import Array, Smooth
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.inference._contributions import Contributions, Shares
from clusterrct.inference._wald import Wald, delta
from clusterrct.numerics import _limits
from clusterrct.numerics._sparse import Matrix
from clusterrct.pipeline import Estimate, Figures

_RUN = 1_000


def require_square(size: int, n_slopes: int) -> None:
    what = "A covariance matrix of {} coefficients"
    remedy = "Use ate, bse or tidy(), or ask for a few with cov_params(column=[...]) or t_test()."
    _limits.require(size, _limits.SQUARE_MATRIX, what + " is too large", remedy)
    _limits.require_memory(size * (size + 4 * n_slopes), what.format(f"{size:,}"), remedy)


@dataclass(eq=False)
class Quantities:
    """Contrasts of a fit, whose figures are computed as they are asked for.

    ``stand_in`` is another fit with the same error, and ``known`` holds the values where the
    contrasts give only their error.
    """

    est: Estimate
    contrasts: Contrasts
    stand_in: Fit | None = None
    known: Array | None = None

    @classmethod
    def average_effects(cls, est: Estimate) -> Quantities:
        found = cls(est, est.fit.reported)
        found.value, found.std_err, found.df = est.effects
        return found

    @property
    def fit(self) -> Fit:
        return self.stand_in or self.est.fit

    @cached_property
    def value(self) -> Array:
        return self.est.value(self.fit, self.contrasts)[0] if self.known is None else self.known

    @cached_property
    def std_err(self) -> Array:
        return self.est.std_err(self.fit, self.contrasts)[0] + 0 * self.value  # NaN with its value

    @cached_property
    def df(self) -> Array:
        return self.est.df(self.fit, self.contrasts)[0]

    @property
    def figures(self) -> Figures:
        """The values, standard errors and df; the last two are NaN where there is no variance."""
        known, df = np.flatnonzero(~np.isnan(self.std_err)), np.full(len(self.contrasts), np.nan)
        if len(known) == len(df):
            df = self.df
        elif len(known):
            df[known] = self.est.df(self.fit, self.contrasts[known])[0]
        return Figures(self.value, self.std_err, df)

    def __getitem__(self, rows: Array) -> Quantities:
        known = None if self.known is None else self.known[rows]
        return Quantities(self.est, self.contrasts[rows], self.stand_in, known)

    def combine(self, matrix: Matrix) -> Quantities:
        known = None if self.known is None else matrix @ self.known
        return Quantities(self.est, self.contrasts.combined(matrix), self.stand_in, known)

    def transform(self, function: Smooth) -> Quantities:
        value, gradient = delta(function, self.value)
        return Quantities(
            self.est, self.contrasts.combined(gradient, function), self.stand_in, value
        )

    def covariance(self) -> Array:
        require_square(len(self.contrasts), self.fit.n_slopes)
        size = len(self.contrasts)
        matrix, runs = np.empty((size, size)), np.split(np.arange(size), range(_RUN, size, _RUN))
        # Two runs at a time, because a type's temporary arrays are many times its result.
        for pair in itertools.combinations(runs, min(2, len(runs))):
            some = np.concatenate(pair)
            part = np.asarray(self.est.cov.covariance(self.fit, self.contrasts[some]))[0]
            varies = np.sign(self.std_err[some])  # 0 for rounding error, NaN if unknown
            matrix[np.ix_(some, some)] = (part + part.T) / 2 * np.outer(varies, varies)
        return matrix

    def test(self, null: Array | float = 0, small_sample: bool = True) -> Wald:
        """Test that all are at their null, with the type's own F if ``small_sample``."""
        if np.isnan(self.std_err).any():
            return self.referred(Wald(np.nan, len(self.contrasts)), small_sample)
        return self.referred(Wald.of(self.value - null, self.covariance()), small_sample)

    def referred(self, test: Wald, small_sample: bool) -> Wald:
        if not small_sample:
            return test
        unknown = np.isnan(test.chi2)
        factor, df = (np.nan, np.nan) if unknown else self.est.cov._joint(self.fit, self.contrasts)
        return test._replace(factor=factor, df=df)

    def split(self, plain: bool = False) -> Contributions:
        """Return the type's own terms, before they are matched to its covariance."""
        design, cov, levels = self.est.sample.design, self.est.cov, {}
        units = {"cluster": design.randomized, "block": design.blocks, "group": cov._groups}
        for level, values in cov._contributions(self.fit, self.contrasts, plain).items():
            if (named := units.get(level)) is not None:
                levels[level] = Shares(named.labels, values)
            elif level != "block":  # the rows are the units
                levels["row"] = Shares(self.est.sample.row_ids(), values)
        return Contributions(levels)

    def contributions(self, plain: bool = False) -> Contributions:
        """Return shares whose products are `covariance`; or, if ``plain``, have its diagonal."""
        terms = self.split(plain)
        if plain or len(self.contrasts) == 1:
            return terms.scaled_to(self.std_err)
        return terms.matched_to(self.covariance())
