"""Covariance types for matched pairs and tuples (Bai, Liu, Shaikh and Tabord-Meehan)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance import _quadratic
from clusterrct.covariance._base import BuiltIn, ByUnit, FitT
from clusterrct.covariance._expected_size import Noise
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._slopes import WithSlopes
from clusterrct.data._labels import natural_order
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _first_few, refusal
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._registry import REGRESSIONS
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Masked, Note
from clusterrct.numerics._linalg import divide, gram, group_sums, known_means, transpose
from clusterrct.numerics._matching import match_pairs


def scaled_residuals(fit: Fit, residual: Array) -> Array:
    """Return Ŷ, each cluster's mean residual times its relative weight."""
    return fit.weight / (fit.weight.sum() / fit.sums.n_units) * residual


class _BetweenBlocks(BuiltIn[FitT]):
    needs_block = True
    use_t = False

    def df(self, fit: Fit, contrasts: Contrasts) -> float:
        return fit.sums.n_blocks - 1

    def check(self, fit: Fit) -> list[Note]:
        if fit.sums.n_blocks < 2 or fit.counts[0].sum(axis=0).min() < 2:
            raise refusal(
                "too_few_blocks",
                "There are too few blocks for this covariance type, which compares them: each arm "
                "must be in at least two.",
                'Use cov_type="design".',
            )
        return []

    def notes(self, fit: Fit) -> list[Note]:
        if fit.sums.n_blocks >= 50:
            return []
        text = "With fewer than 50 pairs or blocks this large-sample test can reject too often."
        return [Note("few_pairs", text, "Prefer randomization_test() (Bai et al., section 5).")]


@built_in("pcve")
class PairClustered(_BetweenBlocks[LeastSquaresFit]):
    """CR0 with the blocks as clusters: Bai et al. (22)."""

    formulas: ClassVar[tuple[str, ...]] = (POOLED, ADDITIVE)

    def _covariance(self, fit: LeastSquaresFit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        cells, on_dense = fit.cells, fit.loadings(contrasts)[1]
        together = fit.sums.together
        scores = group_sums(together(fit.dense_scores), fit.block, fit.sums.n_blocks)
        if cells.additive:  # a block's residuals sum to zero, so its own mean has no variance
            result = _quadratic.quadratic(on_dense, gram(scores), only_diagonal)
            own_mean = np.arange(cells.width)[None] < cells.n_groups
            return _quadratic.blank(result, contrasts.touch(own_mean), only_diagonal)
        on_cells = transpose(fit.cell_sums(together(fit.group_scores)))
        scores = np.concatenate([on_cells, scores], axis=1)
        on_arms = np.broadcast_to(fit.on_arms(contrasts), (*on_dense.shape[:2], cells.n_arms))
        return _quadratic.quadratic(np.dstack([on_arms, on_dense]), gram(scores), only_diagonal)

    def _contributions(self, fit: Fit, contrasts: Contrasts, plain: bool) -> ByUnit:
        shares = fit.sums.together(fit.influence(contrasts)[0])
        return {"block": group_sums(shares, fit.block, fit.sums.n_blocks)}

    def _null_terms(self, fit: LeastSquaresFit, noise: Noise) -> Array:
        scores = fit.mean_weights(fit.effects) * noise.residual[:, None]
        return group_sums(scores, fit.block, fit.sums.n_blocks)


@built_in("matched_pair")
class MatchedPair(_BetweenBlocks[Fit], WithSlopes[Fit]):
    """Bai, Liu, Shaikh and Tabord-Meehan (5), for h blocks of m clusters in all:

        S_b = Σ_(arm 1 of b) Ŷ_j / m_1 - Σ_(arm 0 of b) Ŷ_j / m_0
        V   = Σ_b S_b² - 2 (1 - h/m) Σ_k S_2k-1 S_2k

    Blocks 2k - 1 and 2k are neighbours. Tuples of three or more arms follow their appendix C. The
    twin is ``dense.matched_pair_variance``.
    """

    _serves_glm = False
    options: Mapping[str, Any] = {"match_on": None, **WithSlopes.options}
    formulas: ClassVar[tuple[str, ...]] = (POOLED,)
    estimators: ClassVar[tuple[str, ...]] = (*REGRESSIONS, "pair_adjusted")

    def _bind(self, sample: Sample) -> None:
        blocks, names = sample.design.blocks, self.options["match_on"]
        assert blocks is not None
        order = natural_order(blocks.labels)
        if names is None:
            self._neighbours = order[: len(order) // 2 * 2].reshape(-1, 2)
            self._how = "in the order of their labels"
            return
        names = [names] if isinstance(names, str) else list(names)
        if not names or not all(isinstance(name, str) for name in names):
            raise DesignError("match_on in cov_kwds takes one or more column names.")
        means = np.column_stack([_block_means(sample, name) for name in names])
        matching = match_pairs(means[order], names)
        self._neighbours = order[matching.pairs]
        self._how = f"{'' if matching.exact else 'approximately '}matched on {_first_few(names)}"

    def _terms(self, fit: Fit, residual: Array) -> Array:
        """Return the (assignments, arms, blocks) sums of Ŷ / m_t; S_b is a difference of these."""
        arm_counts = fit.counts.sum(axis=1, keepdims=True)
        return transpose(divide(fit.cell_sums(scaled_residuals(fit, residual)), arm_counts))

    def _own(self, fit: Fit, contrasts: Contrasts, only_diagonal: bool) -> Array:
        terms, n_arms = self._terms(fit, fit.residual), fit.sums.n_arms
        odd, even = (terms[..., side] for side in self._neighbours.T)
        squares, products = gram(terms), _quadratic.both_ways(odd, even, False)
        middle = squares - (1 - fit.sums.n_blocks / fit.sums.n_units) * products
        if n_arms > 2:  # neighbours are needed only for an arm's product with itself
            tuples = (1 - 1 / n_arms) * (squares - products) * np.eye(n_arms) + squares / n_arms
            middle = np.where((fit.counts == 1).all(axis=(1, 2))[:, None, None], tuples, middle)
        return _quadratic.quadratic(fit.on_arms(contrasts), middle, only_diagonal)

    def _mixed_terms(self, fit: Fit, contrasts: Contrasts, residual: Array) -> Array:
        """Mix neighbours by the angle that gives terms whose squares sum to equation (5)."""
        angle = np.arcsin(1 - fit.sums.n_blocks / fit.sums.n_units) / 2
        terms = fit.on_arms(contrasts) @ self._terms(fit, residual)
        pairs = terms[..., self._neighbours]
        terms[..., self._neighbours] = np.cos(angle) * pairs - np.sin(angle) * pairs[..., ::-1]
        return terms

    def _contributions(self, fit: Fit, contrasts: Contrasts, plain: bool) -> ByUnit:
        return {"block": self._mixed_terms(fit, contrasts, fit.residual)[0]}

    def _null_terms(self, fit: Fit, noise: Noise) -> Array:
        return self._mixed_terms(fit, fit.effects, noise.residual)

    def check(self, fit: Fit) -> list[Note]:
        super().check(fit)
        lacking = (fit.counts[0] == 0).any(axis=1)
        if not lacking.any():
            return []
        text = "{blocks} lack an arm, which this variance does not allow for."
        blocks = fit.name_blocks(lacking, "The blocks {}", "Some blocks")
        return [Note("incomplete_blocks", text, "To leave them out, use subset=.", blocks=blocks)]

    def notes(self, fit: Fit) -> list[Note]:
        hint = Masked(
            ""
            if self.options["match_on"] is not None
            else "; match_on in cov_kwds can compare like ones"
        )
        text = "The variance compares neighbouring blocks, {how}{hint}."
        return [Note("neighbours", text, how=self._how, hint=hint), *super().notes(fit)]


def _block_means(sample: Sample, name: str) -> Array:
    """Average a column over each cluster, and then over the clusters of each block."""
    design, values = sample.design, sample.column(name, "match_on").floats("match_on column")
    copies = 1.0 if design.copies is None else design.copies
    for groups in filter(None, (design.clusters, design.blocks)):
        values, copies = known_means(values, groups.codes, copies), 1.0
    return values
