"""The covariance between the effects of fits that share their data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.covariance._base import Contributions
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.inference._tests import effects_table
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate, Specification

Part = tuple[int, Sample, Contributions]  # which analysis, whose units, their contributions


def comparable(part: Sample, spec: Specification) -> Sample:
    """Drop the blocks that lack an arm from part of a sample, if the estimator needs them all."""
    if spec.estimator != "hajek":  # the other estimators' blocks are in the formula
        return part
    lacking = part.design.incomplete_blocks(SATURATED, part.roles.block)
    if lacking is None:
        return part
    return replace(part.take(~lacking[0]), warnings=[*part.warnings, lacking[1]])


def own_parts(estimates: Sequence[Estimate]) -> list[Part]:
    return [
        (i, a.sample, a.cov._contributions(a.fit, a.fit.effects)) for i, a in enumerate(estimates)
    ]


def products(parts: Sequence[Part], n_analyses: int) -> Array:
    """Sum the products of contributions over the units, matched by their ids."""
    width = len(parts[0][1].design.arms) - 1
    total = np.zeros((n_analyses * width, n_analyses * width))
    for level in dict.fromkeys(level for _, _, shares in parts for level in shares):
        present = [(i, sample, s[level]) for i, sample, s in parts if level in s]
        positions: Sequence[Array | slice]
        if level == "group":  # these are numbered alike in every sample
            positions, n_units = [slice(None)] * len(present), present[0][2].shape[1]
        else:
            positions, n_units = _positions([sample for _, sample, _ in present], level)
        matrix = np.zeros((len(total), n_units))
        for (i, _, shares), where in zip(present, positions, strict=True):
            matrix[i * width : (i + 1) * width, where] += shares
        total += matrix @ matrix.T
    return total


def _positions(samples: Sequence[Sample], level: str) -> tuple[Sequence[Array | slice], int]:
    """Find each sample's units among those of all the samples, and count these."""
    groups = [{"cluster": s.design.clusters, "block": s.design.blocks}.get(level) for s in samples]
    labels = [group.labels for group in groups if group is not None]
    if labels and all(own == labels[0] for own in labels):
        return [slice(None)] * len(samples), len(labels[0])
    ids = [
        sample.positions if group is None else group.index().to_numpy()
        for sample, group in zip(samples, groups, strict=True)
    ]
    codes, distinct = pd.factorize(np.concatenate(ids))
    return np.split(codes, np.cumsum([len(own) for own in ids[:-1]])), len(distinct)


def rescaled(cross: Array, std_err: Array) -> Array:
    """Keep the correlations, with each effect's own variance: positive semi-definite still."""
    scale = divide(std_err, np.sqrt(np.diag(cross)))
    covariance = cross * np.outer(scale, scale)
    np.fill_diagonal(covariance, std_err**2)
    return covariance


def stacked_effects(estimates: Sequence[Estimate]) -> Array:
    """Return the estimates, standard errors and degrees of freedom of all, end to end."""
    return np.hstack([est.effects for est in estimates])


def joint_covariance(estimates: Sequence[Estimate]) -> Array:
    return rescaled(products(own_parts(estimates), len(estimates)), stacked_effects(estimates)[1])


def table_by(
    labels: Sequence[Hashable], name: Hashable, arms: pd.Index, effects: Array, alpha: float = 0.05
) -> pd.DataFrame:
    """Make an effects table indexed by label, and by arm too when there are several."""
    index = pd.Index(labels, name=name, tupleize_cols=False)
    if len(arms) > 1:
        index = pd.MultiIndex.from_arrays(
            [index.repeat(len(arms)), arms.take(np.tile(range(len(arms)), len(index)))]
        )
    return effects_table(effects, index, alpha)
