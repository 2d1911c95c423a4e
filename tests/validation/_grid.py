"""Simulated populations that differ in blocks, cluster sizes and effects, randomized many times."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import clusterrct as crt
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.numerics._distributions import critical_value
from clusterrct.pipeline import Specification, estimate

# The clusters in each arm of a block, control first; and whether there is more than one block.
DESIGNS = {
    "1 of 2": ((1, 1), True),
    "1 of 3": ((2, 1), True),
    "2 of 4": ((2, 2), True),
    "2 of 6": ((4, 2), True),
    "6 of 12": ((6, 6), True),
    "2 of 4 and 2 of 8": (((2, 2), (6, 2)), True),
    "a half": ((1, 1), False),
    "a quarter": ((3, 1), False),
}
THREE_ARMS = {
    "1, 1, 1": ((1, 1, 1), True),
    "2, 1, 1": ((2, 1, 1), True),
    "2, 2, 2": ((2, 2, 2), True),
    "4, 4, 4": ((4, 4, 4), True),
    "thirds": ((1, 1, 1), False),
}
# Blocks of several shapes, for 24 clusters.
MIXED = {
    "Pairs and fours": [(1, 1)] * 6 + [(2, 2)] * 3,
    "Two pairs and two tens": [(1, 1)] * 2 + [(5, 5)] * 2,
    "A lone pair": [(1, 1), (3, 3), (4, 4), (4, 4)],
}
SIZES = {
    "equal": lambda rng, m: np.full(m, 30),
    "nearly equal": lambda rng, m: 30 - (rng.random(m) < 0.15) * rng.integers(1, 11, m),
    "10 to 100": lambda rng, m: rng.integers(10, 101, m),
    "lognormal": lambda rng, m: np.ceil(rng.lognormal(np.log(25), 1, m)).astype(int),
}
METHODS = ["design", "CR1", "CR2", "design_robust", "hajek", "size_adjusted"]
# What the effect grows with, from the clusters' sizes and their standardized logarithms.
SHAPES = {
    "log": lambda size, z: z,
    "linear": lambda size, z: (size - size.mean()) / (size.std() or 1),
    "steep": lambda size, z: 2 * (size / size.mean() - 1),
    "step": lambda size, z: np.where(size >= np.median(size), 1.0, -1.0),
}


@dataclass(frozen=True)
class Setting:
    design: str
    clusters: int
    sizes: str
    icc: float
    correlation: float = 0.0  # of the cluster effects with z, the standardized log size
    effect: float = 0.0
    growth: float = 0.0  # of the effect with its shape
    shape: str = "log"
    twist: str = ""  # "covariates", "binary" or "variances"

    @property
    def size_matters(self):
        return bool(self.correlation or self.growth)


def grid():
    effects = [(0.0, 0.0), (0.8, 0.0), (0.3, 0.2), (0.3, 0.2, "linear"), (0.3, 0.2, "step")]
    every = itertools.product(DESIGNS, (24, 120), SIZES, (0.02, 0.2), (0.0, 0.5), effects)
    settings = (Setting(*first, *effect) for *first, effect in every)
    return [s for s in settings if not (s.sizes == "equal" and s.size_matters)]


class Population:
    """People with an outcome under the control, and a ``gain`` from any other arm."""

    def __init__(self, s, rng):
        m, self.setting, self.rng = s.clusters, s, rng
        if s.design in MIXED:
            blocks, self.blocked = MIXED[s.design], True
        else:
            cells, self.blocked = (DESIGNS | THREE_ARMS)[s.design]
            count = m // np.sum(cells)
            shapes = np.atleast_2d(cells)
            blocks = shapes.repeat(count, axis=0) if self.blocked else shapes * count
        self.arms = [np.repeat(np.arange(len(cells)), cells) for cells in blocks]
        size = SIZES[s.sizes](rng, m)
        block = np.repeat(np.arange(len(blocks)), list(map(sum, blocks)))
        z = np.log(size) - np.log(size).mean()
        z /= z.std() if np.ptp(size) else np.inf
        own = s.correlation * z + np.sqrt(1 - s.correlation**2) * rng.normal(size=m)
        own *= np.sqrt(s.icc)
        school = np.repeat(np.arange(m), size)
        person = rng.normal(0, np.sqrt(1 - s.icc), len(school))
        y = (own + self.blocked * rng.normal(0, 0.5, m)[block])[school] + person
        gain = (s.effect + s.growth * SHAPES[s.shape](size, z))[school]
        self.data = pd.DataFrame({"school": school, "block": block[school]})
        if s.twist == "covariates":  # each explains half of the variance at its level
            self.data["x"] = person + rng.normal(0, np.sqrt(1 - s.icc), len(school))
            self.data["v"] = (own + rng.normal(0, np.sqrt(s.icc), m))[school]
        elif s.twist == "binary":  # about a fifth of the controls have the event
            y, gain = 1.0 * (y > 0.9), 1.0 * (y + gain > 0.9) - (y > 0.9)
        elif s.twist == "variances":  # the treated clusters' own effects are three times as wide
            gain = gain + 2 * own[school]
        self.data["y"], self.gain, self.truth = y, gain, gain.mean()
        self.mean_gain = np.bincount(school, gain) / size

    def assignments(self, count):
        runs = (np.array(list(run)) for _, run in itertools.groupby(self.arms, len))
        drawn = (self.rng.permuted(np.tile(run, (count, 1)), axis=1) for run in runs)
        return np.hstack([run.reshape(count, -1) for run in drawn])

    def observed(self, arm):
        treated = arm[self.data["school"]]
        return self.data.assign(T=treated, y=self.data["y"] + self.gain * (treated > 0))

    def fits(self, arm):
        """Analyse one assignment by each method."""
        data = self.observed(arm)
        x = " + x + v" * (self.setting.twist == "covariates")
        crossed, added = ("T*block", "T + block") if self.blocked else ("T", "T")
        design = crt.wls(f"y ~ {crossed}{x}", data, cluster="school")._estimate
        cr1 = estimate(design.sample.with_form(added), Specification(cov_type="CR1"))
        found = [design, cr1, cr1.with_covariance("CR2", {})]
        found.append(design.with_covariance("design_robust", {}))
        pooled = design.sample.with_form("T")
        found += [estimate(pooled, Specification(estimator=name)) for name in METHODS[-2:]]
        return dict(zip(METHODS, found, strict=True))

    def intervals(self, est, arms):
        """Return the first arm's estimate and margin under each assignment, in one batch.

        ``est`` is the fit of the first. Only the clusters' mean outcomes change, which is all
        that these methods see when the gain is the same within a cluster or there is no covariate.
        """
        sums, by_share = est.fit.sums, est.fit.by_share
        factor = sums.design.inverse_shares(arms) if by_share else None
        products = est.fit._products(sums, arms, factor)
        change = self.mean_gain * ((arms > 0) * 1.0 - (arms[0] > 0))
        coef, net = products.cells.absorb(change[:, None])
        products.cell_coef[:, -1] += coef[:, 0]
        products.net[:, -1] += net[:, 0]
        products.cross[:, :-1, -1:] += products.cells.weighted(products.net[:, :-1]) @ net.swapaxes(
            1, 2
        )
        fit = object.__new__(est.estimator.fit)
        LeastSquaresFit.__init__(fit, sums, arms, products)
        effect, std_err = est.evaluate(fit)
        margin = critical_value(est.df(fit, fit.effects), 0.05) * std_err
        return effect[:, 0], margin[:, 0]
