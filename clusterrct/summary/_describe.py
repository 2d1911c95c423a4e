"""What a summary says, as plain data that can outlive the rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.compat._coefficients import Live, piece_contrasts, stack
from clusterrct.compat._regression import Regression
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.errors import _count
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate

_MOST_COVARIATES = 15


def describe(
    formula: str, regression: Regression, est: Estimate, cov_kwds: Mapping[str, object]
) -> dict[str, Any]:
    """Gather the summary's words and numbers, touching no coefficient of a block."""
    sums, roles = est.sums, est.sums.roles
    kind = "Individually randomized" if sums.design.clusters is None else "Cluster-randomized"
    options = [f"{k}={v}" for k, v in cov_kwds.items() if len(str(v)) < 40]
    reference = "t distribution" if est.use_t else "normal distribution"
    facts = [
        ("Formula", " ".join(formula.split())),
        ("Randomized", _randomized(est)),
        ("Treatment", _arms(est)),
        ("Effect on", _estimand(est)),
        ("Estimator", f"{est.estimator.name}: {est.estimator.description}"),
        ("Std. errors", ", ".join([est.cov_type, *options, reference])),
    ]
    names, values, folded = _other_coefficients(regression, est)
    notes = est.notes
    if sums.design.clusters is None:
        alone = Note(
            "no_clusters",
            "No cluster= was given, so each row is taken as randomized on its own{where}.",
            "If whole groups were assigned together, name them with cluster=.",
            where="" if sums.design.blocks is None else " within its block",
        )
        notes = [alone, *notes]
    return {
        "title": f"{kind} trial: the effect on {roles.outcome}",
        "facts": facts,
        "effect_names": regression.effect_names,
        "covariate_names": names,
        "covariates": values,
        "folded": folded,
        "notes": notes,
    }


def _randomized(est: Estimate) -> str:
    sums, roles = est.sums, est.sums.roles
    text = _count(sums.n_clusters, sums.unit)
    text += ", one by one" if roles.cluster is None else f" ({roles.cluster})"
    if sums.design.blocks is not None:
        text += f" within {_count(sums.n_blocks, sums.design.block_noun)} ({roles.block})"
    return text + ("" if roles.cluster is None else f"; {_count(sums.n_rows, 'row')}")


def _arms(est: Estimate) -> str:
    sums = est.sums
    arms = zip(sums.design.arms.labels, np.bincount(sums.arm), strict=True)
    control, *others = (f"{label} ({_count(count, sums.unit)})" for label, count in arms)
    return f"{sums.roles.treatment}: {', '.join(others)} against the control {control}"


def _estimand(est: Estimate) -> str:
    roles, estimand = est.sums.roles, est.spec.estimand
    if estimand != "individual":
        text = f"the average {estimand}: every {estimand} counts equally"
        return text + (f", with weights {roles.weights} inside it" if roles.weights else "")
    if roles.cluster_size:
        text = f"the average person: clusters count by their size ({roles.cluster_size})"
        return text + (f", with weights {roles.weights} inside them" if roles.weights else "")
    how = (
        f"rows count by their weight ({roles.weights})"
        if roles.weights
        else "every row counts equally"
    )
    return f"the average person: {how}"


def _other_coefficients(
    regression: Regression, est: Estimate
) -> tuple[list[str], Array, list[str]]:
    """Return the names and figures of the covariates shown, and lines for the rest."""
    fit = est.fit
    if not isinstance(fit, LeastSquaresFit):
        covariates = ", ".join(fit.sums.model.covariates[:_MOST_COVARIATES])
        return [], np.zeros((3, 0)), [f"Adjusted for: {covariates}"] * bool(covariates)
    columns, folded = regression.columns, []
    shown = [(piece, slopes) for piece, slopes in columns.pieces if piece.is_slopes]
    if fit.sums.model.form == POOLED:
        shown = [p for p in columns.pieces if p[0].term == "Intercept"] + shown
    else:
        hidden = [
            p
            for p in columns.pieces
            if not p[0].is_slopes and (p[0].arm, p[0].block) != ("reduced", "none")
        ]
        where = "tidy()" if fit.sums.model.form == ADDITIVE else "tidy() and block_effects()"
        size = sum(columns.width(*piece) for piece in hidden)
        folded.append(f"Block terms: {_count(size, 'coefficient')}; see {where}.")
    if not shown:
        return [], np.zeros((3, 0)), folded
    names = [name for piece in shown for name in columns.piece_names(*piece)]
    if len(names) > _MOST_COVARIATES:
        folded.insert(
            0, f"And {_count(len(names) - _MOST_COVARIATES, 'more covariate')}; see tidy()."
        )
    contrasts = stack([piece_contrasts(fit, columns, *piece) for piece in shown])
    found = Live(est, contrasts[:_MOST_COVARIATES])
    return names[:_MOST_COVARIATES], np.array([found.params, found.std_err, found.df]), folded
