"""Trials in two stages: clusters were randomized to a share, and then their members to an offer.

μ(z, a) is the mean, over the clusters of arm a, of the cluster's mean among its members with the
offer z. A cluster has the weight w_j of all its members, times m_b/m_bt in blocks.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._typing import Array, ColumnLike
from clusterrct.data._labels import Levels, position_of
from clusterrct.design._design import Design
from clusterrct.design._model import ADDITIVE, POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._weights import estimand_weights
from clusterrct.diagnostics._design import uses_blocks
from clusterrct.errors import DesignError, _check_choice, _count, _first_few, _unknown, refusal
from clusterrct.estimands import _derived
from clusterrct.estimands._arm_means import samples_blocks
from clusterrct.estimands._compliers import require_recorded, where_known
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._effects import Effects
from clusterrct.inference._joined import joined
from clusterrct.inference._narrow import TOO_OFTEN, size_of
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Masked, Note
from clusterrct.numerics._distributions import critical_value
from clusterrct.numerics._linalg import divide, zero_below
from clusterrct.pipeline import ROUNDING, Estimate, Specification

# The offers z and z' of each effect μ(z, a) - μ(z', 0) that compares an arm with the control.
BETWEEN = {"spillover": (0, 0), "total": (1, 0), "spillover_offered": (1, 1)}
EFFECTS = ("direct", *BETWEEN)
_ESTIMATORS = ("wls", "means", "hajek", "size_adjusted")
_OF_THE_FORM = ("size_bias", "unequal_shares", "unequal_block_effects")  # Hájek's has its own
_ROWS_PER_SLOPE = 20  # beyond one in each cluster; the variance then falls short by under a tenth


def check_offer(offer: Array, name: str) -> None:
    if others := _derived.other_than_binary(offer):
        raise refusal(
            "offer_not_binary",
            "The offer {name!r} must be 1 for those who were offered the treatment and 0 for the "
            "rest, but it holds {others}.",
            "Give each person's own offer; the cluster's share is the treatment of the fit.",
            name=name,
            others=others,
        )


@dataclass(frozen=True, eq=False)
class Stages:
    """A fit to the clusters' arms, the offer of each of its rows, and the warnings so far."""

    est: Estimate
    offer: Array
    name: str
    notes: list[Note]

    @classmethod
    def read(cls, est: Estimate, offered: ColumnLike) -> Stages:
        _check_fit(est)
        column = est.sample.column(offered, "offer")
        check_offer(offer := column.floats("offer"), column.name)
        require_recorded(est.sample, column, "offer")
        _check_formula(est, column.name)
        est, notes = where_known(est, {column.name: offer})
        if est.spec.family:
            est = est.with_outcome(est.sample.outcome)
        offer = est.sample.column(offered, "offer").floats("offer").astype(np.intp)
        stages = cls(est, offer, column.name, [n for n in notes if n.code not in _OF_THE_FORM])
        if not stages.has.all(axis=0).any():
            raise refusal(
                "offer_never_varies",
                "The offer {name!r} never varies within a cluster of {cluster!r}, so there is no "
                "second stage.",
                "Give each person's own offer. If whole clusters got it, ate is its effect.",
                name=column.name,
                cluster=est.sums.roles.cluster,
            )
        return stages

    def with_outcome(self, outcome: Array) -> Stages:
        return replace(self, est=self.est.with_outcome(outcome))

    @property
    def clusters(self) -> Levels:
        assert self.est.sums.design.clusters is not None
        return self.est.sums.design.clusters

    @cached_property
    def row_weight(self) -> Array:
        return estimand_weights(self.est.sample, self.est.spec.estimand)

    @cached_property
    def weight_by_offer(self) -> Array:
        """The (2, clusters) weights of the members who were not offered, and who were."""
        size = len(self.clusters)
        cell = self.offer * size + self.clusters.codes
        return np.bincount(cell, self.row_weight, 2 * size).reshape(2, size)

    @property
    def has(self) -> Array:
        return self.weight_by_offer > 0

    def usable(self, effect: str) -> tuple[Array, Array]:
        """Mark the clusters that have the members whom an effect needs; list the arms with two."""
        arm = self.est.sums.arm
        if effect == "direct":
            clusters = self.has.all(axis=0)
        else:
            in_arm, in_control = BETWEEN[effect]
            clusters = np.where(arm > 0, self.has[in_arm], self.has[in_control])
        arms = np.flatnonzero(np.bincount(arm, clusters) >= 2)
        if effect != "direct" and (len(arms) < 2 or arms[0] != 0):
            arms = arms[:0]
        return clusters & np.isin(arm, arms), arms

    def effects(self, wanted: Sequence[str] = EFFECTS) -> Effects:
        """Return those of some effects that the design has, by effect and arm."""
        parts = {}
        for effect in (effect for effect in wanted if len(self.usable(effect)[1])):
            try:
                parts[effect] = self.effect(effect)
            except DesignError as error:
                raise DesignError(error._note._within("For {x}: {note}", x=effect)) from None
        if not parts:
            text = "No arm has two clusters with members of the kind that an effect needs."
            raise refusal("too_few_clusters", text, "Check {name!r}.", name=self.name)
        rows = [(effect, arm) for effect, part in parts.items() for arm in part.index]
        index = pd.MultiIndex.from_tuples(rows, names=["effect", self.est.arms.name])
        found = joined(list(parts), list(parts.values()), index)
        own = _derived.one_for_each_cause(parts, self.notes, "For")
        found = replace(found, notes=[*self.notes, *self._left_out(), *own]).from_fit(self.est)
        return found.about("spillovers", values={self.name: None})

    def effect(self, effect: str) -> Effects:
        """Return one effect in each arm that has it, with the warnings of its own."""
        found = self._direct() if effect == "direct" else self._between(effect)
        return replace(found, units=Effects.of(self.est).units)

    def _left_out(self) -> list[Note]:
        lacking, arm = np.zeros(len(self.clusters), bool), self.est.sums.arm
        for clusters, arms in map(self.usable, EFFECTS):
            lacking |= np.isin(arm, arms) & ~clusters
        note = Note(
            "one_kind_of_member",
            "In {count}{names} everyone has the same {name!r}, unlike in the rest of the arm. The "
            "effects that need the other kind of member leave them out.",
            count=_count(lacking.sum(), "cluster"),
            names=Masked(f" ({self.clusters.named(lacking)})"),
            name=self.name,
        )
        return [note] if lacking.any() else []

    # Effects between the arms

    @property
    def _in_blocks(self) -> bool:
        est = self.est
        return uses_blocks(est.fit) or est.cov.needs_block or est.sums.design.shares_differ()

    def between_fit(self, effect: str) -> Estimate:
        """Fit the members whom the effect compares, with the weight of their whole cluster.

        In blocks that is Hájek's estimator; under design_robust, unless the fit's type serves it.
        """
        est, (clusters, arms) = self.est, self.usable(effect)
        wanted, cluster = np.where(est.sums.arm > 0, *BETWEEN[effect]), self.clusters.codes
        own = self.weight_by_offer[wanted, np.arange(len(wanted))]
        weights = self.row_weight * divide(est.sums.weight, own)[cluster]
        sample = self._reweighted(weights).with_arms(arms)
        sample = sample.take(clusters[cluster] & (self.offer == wanted[cluster]))
        spec = replace(est.spec, estimand="individual", cov_type=est.cov_type)
        if self._in_blocks and not est.fit.by_share:
            spec = replace(spec, estimator="hajek")
            if not est.cov._accepts("hajek", POOLED, True):
                spec = Specification(estimator="hajek")
        return pipeline.estimate(sample, spec)

    def _between(self, effect: str) -> Effects:
        fitted = self.between_fit(effect)
        found = Effects.of(fitted, notes=[*fitted.sample.warnings, *_own_warnings(fitted)])
        if fitted.cov_type == self.est.cov_type:
            return found
        on_totals = self._linearized(fitted)
        notes = [*found.notes, *on_totals.cov_warnings, *_too_narrow(on_totals, fitted)]
        return Effects.of(on_totals, notes=notes)

    def _linearized(self, hajek: Estimate) -> Estimate:
        """Apply the fit's type and form to values whose effects are Hájek's τ_a:

            u_j = τ_a + w_j e_j / w̄_a,

        where e is the residual, and w̄_a is arm a's mean of w. Both it and this fit have the
        weights m_b/m_bt.
        """
        sums, est = hajek.sums, self.est
        factor = sums.design.own_inverse_shares
        mean_weight = np.bincount(sums.arm, factor * sums.weight) / np.bincount(sums.arm, factor)
        shares = sums.weight * hajek.fit.residual[0] / mean_weight[sums.arm]
        values = np.append(0, hajek.effects.value)[sums.arm] + shares
        sample = _of_clusters(hajek.sample, values, factor).with_form(est.sums.model.form)
        return pipeline.estimate(sample, self._plain_spec())

    # Effects within the clusters

    def within_sample(self, arm: int) -> tuple[Sample, list[Note]]:
        """Take an arm's second stage as a trial of its own, whose blocks are the clusters.

        Its outcome is net of the covariates, with their slopes from within the clusters. The error
        in these is ignored, so they are used only where many rows inform each.
        """
        sample, clusters = self.est.sample, self.usable("direct")[0] & (self.est.sums.arm == arm)
        design = Design(
            None, Levels(self.offer, [0, 1]), self.clusters, None, copies=sample.design.copies
        )
        roles = replace(sample.roles, treatment=self.name, block=sample.roles.cluster, cluster=None)
        weights = self.row_weight * self._inverse_shares[self.clusters.codes]
        covariates = dict(zip(sample.model.covariates, sample.covariates, strict=True))
        sample = replace(self._reweighted(weights), design=design, roles=roles)
        sample = sample.with_covariates(covariates).take(clusters[self.clusters.codes])
        plain = sample.without_covariates().with_form(SATURATED)
        if not covariates:
            return plain, []
        slopes = _least_squares(sample.with_form(ADDITIVE)).slopes
        if sample.design.n_rows - clusters.sum() < _ROWS_PER_SLOPE * slopes.kept.sum():
            text = "The direct effect is not adjusted: its clusters have too few members for that."
            return plain, [Note("direct_unadjusted", text, "Use fewer covariates.")]
        explained = sum(b * x[:] for b, x in zip(slopes.coef[0], sample.covariates, strict=True))
        return replace(plain, outcome=sample.outcome - explained), []

    @cached_property
    def _inverse_shares(self) -> Array:
        """m_b/m_bt, among the clusters that have a direct effect."""
        sums, (clusters, _) = self.est.sums, self.usable("direct")
        if not self._in_blocks:
            return np.ones(sums.n_clusters)
        cell = sums.block * sums.n_arms + sums.arm
        kept = divide(np.bincount(cell), np.bincount(cell, clusters), 1.0)
        return sums.design.own_inverse_shares * kept[cell]

    def _direct(self) -> Effects:
        """Average each cluster's own difference d_j.

        A block's level cancels in d_j, so the variance need not allow for the blocks.
        """
        sums, (clusters, arms), notes = self.est.sums, self.usable("direct"), []
        differences = np.zeros(sums.n_clusters)  # other arms stay as zeros, to complete the design
        for arm in arms:
            within, unadjusted = self.within_sample(arm)
            differences[clusters & (sums.arm == arm)] = _least_squares(within).block_effects[0, 0]
            notes += unadjusted
        differences = zero_below(differences, ROUNDING * sums.outcome_scale)
        weights = sums.weight * self._inverse_shares
        sample = _of_clusters(self._reweighted(None), differences, weights)
        sample = replace(sample, design=replace(sample.design, blocks=None))
        spec = self._plain_spec()
        if self.est.cov.needs_block:
            spec = Specification(cov_type="design_robust", use_t=spec.use_t)
        elif spec.cov_type == "design_fp":  # what it subtracts is for a difference between arms
            spec = replace(spec, cov_type="design")
        fitted = pipeline.estimate(sample.take(clusters | ~np.isin(sums.arm, arms)), spec)
        index = sums.design.arms.index(sums.roles.treatment)[arms]
        means = Quantities(fitted, fitted.fit.mean_contrasts[arms])
        if fitted.use_t:  # an arm's mean rests on its own clusters alone
            means.df = np.minimum(means.df, np.bincount(fitted.sums.arm)[arms] - 1)
        found = Effects.judged(means, index, "the arm")
        notes += [note for note in found.notes if note not in fitted.warnings]
        if samples_blocks(self.est) and sums.design.counts().max() > 1:
            text = "The errors of the direct effects take the blocks as fixed, not as a sample."
            notes.append(Note("blocks_taken_as_fixed", text))
        return replace(found, notes=notes)

    def _reweighted(self, weights: Array | None) -> Sample:
        """Return the rows with these weights in place of the estimand's, and no blocks' terms."""
        sample, design = self.est.sample, replace(self.est.sums.design, sizes=None)
        weights = None if weights is None else design.for_one(weights)
        return replace(
            sample.with_form(POOLED), design=design, weights=weights, stands_for=None, warnings=[]
        )

    def _plain_spec(self) -> Specification:
        """The fit's covariance type, for a fit of clusters without covariates."""
        est = self.est
        options = {k: v for k, v in est.spec.cov_kwds.items() if k not in ("icc", "df_covariates")}
        return Specification(cov_type=est.cov_type, cov_kwds=options, use_t=est.use_t)

    def arm_label(self, effect: str, arm: Hashable) -> Hashable:
        """Find one of the arms that have this effect; it may be left out if there is only one."""
        self.check_effect(effect)
        codes = self.usable(effect)[1][0 if effect == "direct" else 1 :]
        labels = [self.est.sums.design.arms.labels[code] for code in codes]
        if arm is None and len(labels) > 1:
            raise DesignError(f"Several arms have this effect. Name one with arm=, of {labels}.")
        position = 0 if arm is None else position_of(arm, labels)
        if position is None:
            raise _unknown(f"arm with the effect {effect!r}", arm, labels)
        return labels[position]

    def check_effect(self, effect: str) -> None:
        _check_choice("effect", effect, EFFECTS)
        if not len(self.usable(effect)[1]):
            raise DesignError(f"No arm of this trial has the members that {effect!r} compares.")


def _least_squares(sample: Sample) -> LeastSquaresFit:
    return cast(LeastSquaresFit, pipeline.fit_sample(sample, Specification()).fit)


def _of_clusters(sample: Sample, outcome: Array, weights: Array) -> Sample:
    """Keep one row of each cluster, in the clusters' order, and give it these values."""
    clusters = sample.design.clusters
    assert clusters is not None
    rows = np.empty(len(clusters), np.intp)
    rows[clusters.codes] = sample.positions
    one_each = Levels(np.arange(len(clusters)), clusters.labels)
    design = replace(sample.design, clusters=one_each, copies=None)
    plain = sample.without_covariates()
    return replace(plain, rows=rows, design=design, outcome=outcome, weights=weights, warnings=[])


def _own_warnings(fitted: Estimate) -> list[Note]:
    return [_derived.without_other_steps(n) for n in (*fitted.cov_warnings, *fitted.bias_warnings)]


def _too_narrow(fitted: Estimate, reference: Estimate) -> list[Note]:
    """Judge an interval by design_robust's, as `_narrow.py` does within one fit."""
    margin = critical_value(fitted.effects.df, 0.05) * fitted.effects.std_err
    size = size_of(margin, reference.effects.std_err, reference.effects.df)
    note = Note(
        "narrow_interval",
        "The interval may be too narrow: too few clusters, or too unequal ones, inform it for this "
        "standard error.",
        'For an interval that holds, use cov_type="design_robust".',
    )
    return [note] if (np.nan_to_num(size) > TOO_OFTEN).any() else []


def _check_fit(est: Estimate) -> None:
    if est.sums.design.randomized is None:
        text = "Spillovers are within clusters, and this fit has none."
        advice = "Fit the arm to which the clusters were randomized, and name them with cluster=."
        raise refusal("needs_clusters", text, advice)
    if est.cov._ignores_clusters:
        text = "Spillovers compare clusters, which cov_type={name!r} ignores."
        raise refusal("wrong_cov_type", text, 'Use cov_type="design_robust".', name=est.cov_type)
    est.sums.design.require_fixed_arms("Spillovers are for clusters that stay in one arm.")
    if not est.spec.family and est.estimator.name not in _ESTIMATORS:
        text = "Spillovers compare means among some of the members, unlike estimator={name!r}."
        advice = "Fit with one of {others}."
        others = _first_few(_ESTIMATORS)
        raise refusal("wrong_estimator", text, advice, name=est.estimator.name, others=others)
    est.sample.model.require_own_means("A spillover")


def _check_formula(est: Estimate, name: str) -> None:
    if _derived.is_covariate(est, name):
        text = "The offer {name!r} is also a covariate, which would absorb its effects."
        raise refusal("offer_in_formula", text, "Leave it out of the fit.", name=name)
