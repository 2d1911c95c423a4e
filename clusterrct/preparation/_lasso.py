"""Choose covariates by the lasso on cluster means (Schochet et al., section 7)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from clusterrct._typing import Array, Seed
from clusterrct.data._columns import Column
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import _count
from clusterrct.estimands._attrition import estimand_weights
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._batches import seed_sequence
from clusterrct.numerics._linalg import group_sums
from clusterrct.preparation._folds import FOLDS, deal, quiet, sklearn, too_few
from clusterrct.preparation._predictors import Predictor, predictors

# The penalties tried, as shares of the least one that selects nothing.
_PENALTIES = np.geomspace(1, 0.02, 30)
_PURPOSE = "Choosing covariates by the lasso"
# With fewer degrees of freedom than this times log(candidates), a 5% test can reject over 7%.
_DF_PER_LOG = 30


def choose(
    sample: Sample,
    candidates: Sequence[Column],
    estimand: str = "individual",
    products: bool = False,
    seed: Seed = None,
) -> tuple[list[Predictor], list[Note]]:
    """Return the columns that the lasso on the clusters' means keeps, and notes. It minimizes

        Σ w_j (ȳ_j − z̄_j'γ − x̄_j'β)² / 2 + λ Σ |β_k| sd_k.

    z holds the arms, the blocks and the sample's own covariates, which are not penalized; x the
    ``candidates``, given for the sample's rows. λ comes from cross-validation. A product that is
    chosen brings its two factors, so the fit does not depend on where they are centred.
    """
    sklearn("linear_model", _PURPOSE)
    rng = np.random.default_rng(seed_sequence(seed))
    sums = ClusterSums.from_sample(sample, estimand)
    if sums.n_clusters < 2 * FOLDS:
        raise too_few(_PURPOSE, 2 * FOLDS, sums.unit)
    single = predictors(candidates)
    factors = [(i,) for i in range(len(single))] + (_pairs(single) if products else [])
    what = "The lasso's table of clusters by candidates would have {} entries"
    size = 8 * len(factors) * sums.n_clusters  # with its working copies
    _limits.require(size, _limits.MATRIX_ENTRIES, what, "Use fewer candidates, or no products.")

    means = _cluster_means(sample, estimand, single, factors)
    net, spare = _net_of_design(sums, np.vstack([means, sums.mean[-1]]))
    variance = np.einsum("ij,ij->i", net, net) / sums.n_clusters
    usable = np.flatnonzero(variance[:-1] > 1e-12)
    chosen: list[tuple[int, ...]] = []
    if len(usable) and variance[-1] > 1e-20 * sums.outcome_scale**2:
        x, y = net[usable].T / np.sqrt(variance[usable]), net[-1] / np.sqrt(variance[-1])
        for active in _path_to_best(x, y, _folds(sums, means, rng)):
            wanted = {factors[k] for k in usable[active]}
            wanted |= {(i,) for pair in wanted for i in pair}
            if len(wanted) > spare / 2:  # leave half of the degrees of freedom to the variance
                break
            chosen = sorted(wanted, key=lambda pair: (len(pair), pair))
    columns = [_product([single[i] for i in pair]) for pair in chosen]
    return columns, list(_notes_on_size(sums, spare, len(usable)))


def _pairs(single: list[Predictor]) -> list[tuple[int, ...]]:
    pairs = combinations(range(len(single)), 2)
    return [(i, j) for i, j in pairs if single[i].source != single[j].source]


def _product(parts: list[Predictor]) -> Predictor:
    if len(parts) == 1:
        return parts[0]
    a, b = parts
    return Predictor(
        f"{a.source}:{b.source}", f"{a.name}:{b.name}", f"{a.term}:{b.term}", a.values * b.values
    )


def _cluster_means(
    sample: Sample, estimand: str, single: list[Predictor], factors: list[tuple[int, ...]]
) -> Array:
    """Average each standardized candidate, or product of two, over the rows of each cluster."""
    weight = estimand_weights(sample, estimand)
    cluster = sample.design.per_row(np.arange(len(sample.design.arms.codes)))
    share = weight / np.bincount(cluster, weight)[cluster]
    average = sparse.csr_array((share, (cluster, np.arange(len(cluster)))))
    scores = [(one.values - one.values.mean()) / one.values.std() for one in single]
    means = np.empty((len(factors), average.shape[0]))
    for row, (first, *second) in zip(means, factors, strict=True):
        row[:] = average @ (scores[first] * scores[second[0]] if second else scores[first])
    return means


def _net_of_design(sums: ClusterSums, values: Array) -> tuple[Array, int]:
    """Take what is not penalized out of each row, and multiply by √w (Frisch and Waugh).

    Also return the degrees of freedom that the formula leaves.
    """
    weight, model = sums.weight / sums.weight.mean(), sums.model
    block_weight = np.bincount(sums.block, weight)

    def within_blocks(rows: Array) -> Array:
        means = group_sums(rows * weight, sums.block, sums.n_blocks) / block_weight
        return (rows - means[:, sums.block]) * np.sqrt(weight)

    slopes = sums.mean[model.base] * model.by_arm[:, sums.arm]
    fixed = np.vstack([np.eye(sums.n_arms)[1:, sums.arm], slopes])
    scale = np.linalg.norm(fixed, axis=1, keepdims=True)
    _, singular, basis = np.linalg.svd(
        within_blocks(fixed / np.where(scale > 0, scale, 1)), full_matrices=False
    )
    basis, net = basis[singular > 1e-8], within_blocks(values)
    spare = sums.n_clusters - sums.n_blocks - len(basis)
    block_effects = (sums.n_blocks - 1) * (sums.n_arms - 1)
    if model.form == SATURATED and spare > block_effects:
        spare -= block_effects
    return net - net @ basis.T @ basis, spare


def _folds(sums: ClusterSums, means: Array, rng: np.random.Generator) -> Array:
    """Deal whole clusters; or whole blocks if they are small, as their residuals sum to zero."""
    if sums.n_clusters < FOLDS * sums.n_blocks and sums.n_blocks > 2:
        return deal(sums.n_blocks, rng)[sums.block]
    if sums.design.clusters is not None:
        return deal(sums.n_clusters, rng, sums.block)
    order = np.lexsort((*means[::-1], sums.weight, sums.arm, sums.mean[-1]))
    return deal(sums.n_clusters, rng, sums.block[order])[np.argsort(order)]


def _path_to_best(x: Array, y: Array, fold: Array) -> list[Array]:
    """List the columns in use at each penalty, from the largest down to the one chosen.

    That is the largest whose error is within a standard error of the least. The least itself lets
    in more noise, which shrinks the fit's standard error and gains little precision.
    """
    lasso_path = sklearn("linear_model", _PURPOSE).lasso_path
    penalties = _PENALTIES * abs(y @ x).max() / len(y) * (1 + 1e-9)

    def slopes(rows: Array, penalties: Array) -> Array:
        with quiet():
            return lasso_path(
                np.asfortranarray(x[rows]),
                y[rows],
                alphas=penalties,
                precompute=False,
                check_input=False,
            )[1]

    squares = np.empty((len(y), len(penalties)))
    for held_out in np.unique(fold)[:, None] == fold:
        squares[held_out] = (y[held_out, None] - x[held_out] @ slopes(~held_out, penalties)) ** 2
    error = squares.mean(axis=0)
    best = error.argmin()
    best = np.argmax(error <= error[best] + squares[:, best].std() / np.sqrt(len(y)))
    path = slopes(fold >= 0, penalties[: best + 1])
    return [np.flatnonzero(abs(column) > 1e-9) for column in path.T]


def _notes_on_size(sums: ClusterSums, spare: int, n_candidates: int) -> Iterator[Note]:
    if spare >= _DF_PER_LOG * np.log(max(n_candidates, 1)):
        return
    yield Note(
        "lasso_size",
        "The lasso chose among {candidates} with only {units}. The standard error takes the choice "
        "as given, so a 5% test can reject a true null over 7% of the time, and a randomization "
        "test of this fit is not exact. Covariates named in advance keep the test's size, and so "
        "does a prognostic score.",
        "See prognostic_score().",
        candidates=_count(n_candidates, "column"),
        units=_count(sums.n_clusters, sums.unit),
    )
