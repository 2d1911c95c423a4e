"""The same fit under other estimands and covariance types, and as its warnings advise."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from clusterrct import pipeline
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.errors import DesignError, refusal
from clusterrct.inference._effects import Effects
from clusterrct.inference._table import EffectsTable
from clusterrct.pipeline import Estimate, Specification


def compare_estimands(est: Estimate) -> EffectsTable:
    """Put the effect on the average person beside that on the average cluster."""
    design = est.sample.design
    if design.randomized is None and design.sizes is None:
        raise refusal(
            "one_estimand",
            "Without clusters there is only the average person.",
            "Name the clusters with cluster=, or give cluster_size= if each row is a cluster's "
            "average.",
        )
    names, identity = ("individual", "cluster"), np.eye(len(est.arms))
    fits = {
        name: est
        if name == est.spec.estimand
        else pipeline.estimate(est.sample, replace(est.spec, estimand=name))
        for name in names
    }
    both = {name: _beside(est, name, other, plain=True) for name, other in fits.items()}
    difference = Effects.stack(both).combine(np.hstack([identity, -identity]), est.arms)
    table = Effects.stack(both | {"difference": difference}, "estimand").about("estimands").table()
    weight = fits["individual"].sums.weight
    if design.panel is not None:
        weight = np.bincount(design.panel.clusters.codes, weight)
    if np.ptp(weight) <= 1e-12 * weight.max():  # clusters of one size: the estimands coincide
        table.loc["difference", table.columns.drop("df")] = 0.0
        table.loc["difference", "pvalue"] = 1.0
    return table


def compare_cov_types(est: Estimate) -> EffectsTable:
    found = {name: _beside(est, name, other) for name, other in est.alternatives().items()}
    return replace(Effects.stack(found, "cov_type"), split=None).about("cov_types").table()


def remedies(est: Estimate) -> dict[str, Estimate]:
    """Return the analyses that a fit's warnings point to, by name; those that the data allow."""
    codes, estimand, found = {note.code for note in est.bias_warnings}, est.spec.estimand, {}
    by_size = "size_bias" in codes and not est.spec.family

    def add(name: str, form: str, spec: Specification) -> None:
        with suppress(DesignError):
            found[name] = pipeline.estimate(est.sample.with_form(form).complete_blocks(form), spec)

    if est.too_narrow and not est._robust_by_hajek:
        with suppress(DesignError):
            found["design_robust"] = est.with_covariance("design_robust", {})
    if by_size:
        add("size_adjusted", POOLED, Specification(estimand, "size_adjusted"))
    if (by_size and est.sums.model.form != POOLED) or (est.too_narrow and est._robust_by_hajek):
        add("hajek", POOLED, Specification(estimand, "hajek"))
    if "unequal_block_effects" in codes:
        robust = replace(est.spec, cov_type="design_robust", cov_kwds={}, use_t=None)
        add(SATURATED, SATURATED, robust)
    return found


def _beside(est: Estimate, name: str, other: Estimate, plain: bool = False) -> Effects:
    """Give an analysis the fit's warnings; but those on the covariance are its own, by name."""
    shared = [note for note in est.warnings if note not in est.cov_warnings]
    own = [*other.cov_warnings, *([] if other.fit is est.fit else other.bias_warnings)]
    named = [n._within("For {name}: {note}", name=name) for n in own if n not in shared]
    return Effects.of(other, notes=[*shared, *named], plain=plain)
