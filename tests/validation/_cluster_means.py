"""Fit simulated cluster means quickly, and check the shortcut against ``crt.wls`` on people."""

from dataclasses import replace

import numpy as np
import pandas as pd

import clusterrct as crt
from clusterrct import pipeline
from clusterrct.data._labels import Levels
from clusterrct.design._design import Design

CHECKED = 3  # draws of each job that are also fitted in full


class Shortcut:
    """The call ``crt.wls(formula, ...)`` on one row for each cluster, with the formula read once.

    A trial is a dict of arrays: the mean outcome y, T, block (0, 1, ...), size and covariates.
    """

    def __init__(self, trial, covariates=(), **options):
        self.covariates, self.options = covariates, options
        self.formula = " + ".join(["y ~ T", *covariates])
        self.first = crt.wls(
            self.formula, pd.DataFrame(trial), block="block", cluster_size="size", **options
        )._estimate

    def __call__(self, trial):
        blocks = Levels(trial["block"], list(range(trial["block"].max() + 1)))
        sample = replace(
            self.first.sample,
            design=Design(None, Levels(trial["T"], [0, 1]), blocks, trial["size"].astype(float)),
            outcome=trial["y"],
            covariates=[trial[name] for name in self.covariates],
        )
        return pipeline.estimate(sample, self.first.spec)

    def in_full(self, trial, sampled=None, **options):
        """Make the public call on rows of people who have these cluster means."""
        counts = trial["size"] if sampled is None else sampled
        cluster = np.repeat(np.arange(len(counts)), counts)
        people = pd.DataFrame(trial).iloc[cluster].assign(cluster=cluster)
        noise = np.random.default_rng(0).normal(size=len(cluster))
        people["y"] += noise - (np.bincount(cluster, noise) / counts)[cluster]
        options = self.options | options | ({} if sampled is None else {"cluster_size": "size"})
        return crt.wls(self.formula, people, cluster="cluster", block="block", **options)


def effect(analysis):
    """Return the estimate and its standard error."""
    return analysis.effects[0][0], analysis.effects[1][0]


def assert_same(analysis, results):
    np.testing.assert_allclose(
        effect(analysis), [results.params["T"], results.bse["T"]], rtol=1e-8, atol=1e-10
    )
