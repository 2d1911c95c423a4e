"""The fit beside what else a reviewer may ask for: clustered errors, a mixed model and a GEE."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, refusal
from clusterrct.estimands._comparison import _beside
from clusterrct.estimands._people import people_sums, with_block_terms
from clusterrct.estimators._exchangeable import Exchangeable, ExchangeableFit
from clusterrct.inference._effects import Effects
from clusterrct.inference._table import EffectsTable
from clusterrct.notes import Note
from clusterrct.numerics._distributions import check_alpha
from clusterrct.numerics._linalg import zero_below
from clusterrct.pipeline import ROUNDING, Estimate, Figures, Specification

_STEP = "A mixed model or a GEE"


def compare_models(est: Estimate, alpha: float) -> EffectsTable:
    check_alpha(alpha)
    _check_fit(est)
    sample, notes = with_block_terms(est, "The rows CR1, mixed and gee have")
    mixed, gee = _fits(Exchangeable(people_sums(sample, _STEP), est.sums.weight))
    design, clustered = _beside(est, "design", est), _clustered(est, sample)
    rounding = ROUNDING * mixed.sums.outcome_scale

    def row(fit: ExchangeableFit, errors: tuple[Array, Array]) -> Effects:
        value, std_err = (zero_below(x, rounding) for x in (fit.ate[0], errors[0]))
        return replace(design, figures=Figures(value, std_err, errors[1]))

    rows = {
        "design": design,
        "CR1": _beside(est, "CR1", clustered),
        "mixed": row(mixed, mixed.model_errors()),
        "gee": row(gee, gee.sandwich_errors()),
    }
    found = replace(Effects.stack(rows, "model"), split=None).about("models")
    if clustered.estimator.name != est.estimator.name:
        notes.append(Note("linear_models", "The row CR1 is of least squares on the rows."))
    if est.cov._groups is not None:
        notes += est.cov._groups.ignored("The error of the mixed model, like that of the GEE,")
    # What the rows estimate comes first, because a plot has room for only a few notes.
    first, *rest = _described(est, mixed, gee)
    return replace(found, notes=[first, *found.notes, *notes, *rest]).table(alpha)


def _check_fit(est: Estimate) -> None:
    roles = est.sample.roles
    text = "These mixed models and GEEs are for clusters that stay in one arm."
    est.sample.design.require_fixed_arms(text)
    if roles.exposure:
        text = (
            "These mixed models and GEEs need each person's own outcome, and these rows are rates."
        )
        raise refusal("needs_people", text, "Fit the counts without exposure= to compare them.")
    if roles.weights or roles.response_weights:
        raise refusal(
            "weighted_models",
            "A mixed model and a GEE set their own weights, so they cannot keep those in {name!r}.",
            "To compare the unweighted analyses, fit without weights= and response_weights=.",
            name=roles.weights or roles.response_weights,
        )


def _fits(model: Exchangeable) -> tuple[ExchangeableFit, ExchangeableFit]:
    """Return the mixed model and the GEE, if the formula leaves both variances to estimate."""
    plain = model.at(0)
    if not plain.varies_between:
        text = "{step} needs the variance between clusters, and the formula fits each one's mean."
        raise refusal("too_few_clusters", text, "Use fewer covariates.", step=_STEP)
    varies = plain.ss_within > (ROUNDING * plain.sums.outcome_scale) ** 2 * plain.size.sum()
    if not (varies and plain.varies_within) or (mixed := model.by_reml()) is None:
        text = "{step} needs the variance within clusters, and the formula leaves none."
        advice = "For an outcome of the clusters themselves, use compare_cov_types()."
        raise refusal("constant_within", text, advice, step=_STEP)
    return mixed, model.by_moments()


def _clustered(est: Estimate, sample: Sample) -> Estimate:
    """Take CR1 of the same fit if it has one, and otherwise of least squares."""
    groups = {key: value for key, value in est.spec.cov_kwds.items() if key == "groups"}
    if sample is est.sample:
        with suppress(DesignError):
            return est.with_covariance("CR1", groups)
    return pipeline.estimate(sample, Specification(est.spec.estimand, "wls", "CR1", groups))


def _described(est: Estimate, mixed: ExchangeableFit, gee: ExchangeableFit) -> list[Note]:
    notes = [
        Note(
            "precision_weights",
            "The mixed model (ICC {mixed:.3f}) and the GEE (ICC {gee:.3f}) weight each cluster by "
            "its precision, whatever the estimand. Where the effect varies with cluster size, they "
            "estimate neither the effect on the average person nor that on the average cluster.",
            mixed=mixed.correlation,
            gee=gee.correlation,
        )
    ]
    if mixed.ratio == 0:
        text = (
            "The mixed model puts the variance between clusters at 0, so its standard error is "
            "that of ordinary least squares."
        )
        notes.append(Note("no_variance_between", text))
    if est.spec.family:
        text = "The mixed model and the GEE are linear, so that every row is a difference in means."
        notes.append(Note("linear_models", text))
    if est.sample.spans_periods:
        text = "The mixed model and the GEE take one correlation within a cluster, in all periods."
        notes.append(Note("one_correlation", text))
    return notes
