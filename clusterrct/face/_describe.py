"""What a summary says, as plain data that can outlive the rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from clusterrct.covariance._expected_size import CHECK_IT
from clusterrct.errors import _count
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.face._coefficients import Live, piece_contrasts, stack
from clusterrct.face._regression import Regression
from clusterrct.inference._procedure import Analysis
from clusterrct.inputs._terms import ADDITIVE, POOLED

_MOST_COVARIATES = 15


def describe(formula: str, regression: Regression, analysis: Analysis) -> dict[str, Any]:
    """Gather the summary's words and numbers, touching no coefficient of a block."""
    trial, roles = analysis.trial, analysis.trial.roles
    kind = "Individually randomized" if trial.units.clusters is None else "Cluster-randomized"
    options = [f"{k}={v}" for k, v in analysis.procedure.cov_kwds.items() if len(str(v)) < 40]
    reference = "t distribution" if analysis.use_t else "normal distribution"
    facts = [
        ("Formula", " ".join(formula.split())),
        ("Randomized", _randomized(analysis)),
        ("Treatment", _arms(analysis)),
        ("Effect on", _estimand(analysis)),
        ("Estimator", f"{analysis.estimator.name}: {analysis.estimator.description}"),
        ("Std. errors", ", ".join([analysis.cov_type, *options, reference])),
    ]
    names, values, folded = _other_coefficients(regression, analysis)
    notes = [
        *analysis.sample.dropped,
        *analysis.design_warnings(),
        *analysis.cov.notes(analysis.fit),
    ]
    if trial.units.clusters is None:
        where = "" if trial.units.blocks is None else " within its block"
        notes.insert(
            0,
            f"No cluster= was given, so each row is taken as randomized on its own{where}. If "
            "whole groups were assigned together, name them with cluster=.",
        )
    largest = trial.weight.max() / trial.weight.sum()
    if analysis.estimator.on_totals and largest > max(0.1, 4 / trial.n_clusters):
        notes.append(
            f"One {trial.unit} has {largest:.0%} of the weight. The theory of this estimator needs "
            f"none to dominate, and its interval can be far too narrow. {CHECK_IT}"
        )
    if trial.model.form == ADDITIVE and _unequal_precision(analysis):
        notes.append(
            f"'{roles.treatment} + {roles.block}' weights the blocks by precision, not by size. If "
            f"their effects differ, '{roles.treatment}*{roles.block}' gives the average effect."
        )
    return {
        "title": f"{kind} trial: the effect on {roles.outcome}",
        "facts": facts,
        "effect_names": regression.effect_names,
        "covariate_names": names,
        "covariates": values,
        "folded": folded,
        "notes": notes,
    }


def _randomized(analysis: Analysis) -> str:
    trial, roles = analysis.trial, analysis.trial.roles
    text = _count(trial.n_clusters, trial.unit)
    text += ", one by one" if roles.cluster is None else f" ({roles.cluster})"
    if trial.units.blocks is not None:
        text += f" within {_count(trial.n_blocks, trial.units.block_noun)} ({roles.block})"
    return text + ("" if roles.cluster is None else f"; {_count(trial.n_rows, 'row')}")


def _arms(analysis: Analysis) -> str:
    trial = analysis.trial
    arms = zip(trial.units.arms.labels, np.bincount(trial.arm), strict=True)
    control, *others = (f"{label} ({_count(count, trial.unit)})" for label, count in arms)
    return f"{trial.roles.treatment}: {', '.join(others)} against the control {control}"


def _estimand(analysis: Analysis) -> str:
    roles, estimand = analysis.trial.roles, analysis.procedure.estimand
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


def _unequal_precision(analysis: Analysis) -> bool:
    fit: Any = analysis.fit
    share = fit.cells.treated_share[0]
    return bool(np.ptp(share * (1 - share), axis=1).max() > 0.05)


def _other_coefficients(
    regression: Regression, analysis: Analysis
) -> tuple[list[str], Any, list[str]]:
    """Return the names and figures of the covariates shown, and lines for the rest."""
    fit = analysis.fit
    if not isinstance(fit, LeastSquaresFit):
        covariates = ", ".join(fit.trial.model.covariates[:_MOST_COVARIATES])
        return [], np.zeros((3, 0)), [f"Adjusted for: {covariates}"] * bool(covariates)
    columns, folded = regression.columns, []
    shown = [(piece, slopes) for piece, slopes in columns.pieces if piece.is_slopes]
    if fit.trial.model.form == POOLED:
        shown = [p for p in columns.pieces if p[0].term == "Intercept"] + shown
    else:
        hidden = [
            p
            for p in columns.pieces
            if not p[0].is_slopes and (p[0].arm, p[0].block) != ("reduced", "none")
        ]
        where = "tidy()" if fit.trial.model.form == ADDITIVE else "tidy() and block_effects()"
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
    found = Live(analysis, contrasts[:_MOST_COVARIATES])
    return names[:_MOST_COVARIATES], np.array([found.params, found.std_err, found.df]), folded
