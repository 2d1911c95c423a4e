"""What a table says of each kind of effects."""

from __future__ import annotations

from typing import NamedTuple

from clusterrct._display import listed
from clusterrct.estimators._families import FAMILIES
from clusterrct.inference._origin import Subject
from clusterrct.output._names import Names

_EFFECTS = "average effects of assignment"
_DIFFERENCES = f"{_EFFECTS}, as differences from the control"


class Kind(NamedTuple):
    """A short name, a phrase for the footnote, and which of the fit's facts hold of the rows.

    ``{values}`` stands for the subject's variables, and ``{outcome}`` for the outcome.
    """

    name: str
    phrase: str
    by_arm: bool = True  # each row is of one arm
    mean: bool = True  # the control's mean is in the rows' units
    counts: bool = True  # of observations and clusters
    heading: str = "{outcome}"
    ratios: str = ""  # the phrase for ratios, where they are not those of the outcome's means
    remark: str = ""  # a sentence that defines the rows


def _until_event(key: str, name: str, what: str) -> dict[str, Kind]:
    """Give the kinds of one measure of survival: its effects, and each arm's own figure."""
    what += ", from Kaplan-Meier curves"
    effects = Kind(name, f"differences from the control in {what}", mean=False)
    return {
        key: effects._replace(ratios=f"against the control, of {what}"),
        f"arm_{key}": effects._replace(phrase=f"each arm's figure for {what}"),
    }


EFFECT_NAMES = {
    "direct": "Direct",
    "spillover": "Spillover",
    "total": "Total",
    "spillover_offered": "Spillover on those offered",
}
_STAGES = (
    "A direct effect compares those offered with the rest of their cluster. Against the control's "
    "members without an offer, a spillover compares those without one, and a total effect those "
    "with one."
)
_WINS = (
    "A win probability is the chance that a member of the arm has a higher outcome than a control, "
    "ties counting half. It is tested against one half."
)
_MODELS = (
    "The row design is the main analysis, and CR1 has clustered standard errors. The mixed model "
    "has a random intercept for each cluster, and is fitted by REML. The GEE has an exchangeable "
    "correlation, and a sandwich corrected for leverage."
)
_COEFFICIENTS = Kind("Coefficients", "coefficients of the regression", by_arm=False)
_MISSING = Kind(
    "Attrition", f"{_EFFECTS} on the share whose outcome is missing", heading="{outcome} missing"
)
KINDS = {
    "ate": Kind("Assignment", _DIFFERENCES),
    "means": Kind("Means", "adjusted means of the arms"),
    "blocks": Kind("By block", f"{_EFFECTS} in each block"),
    "periods": Kind("By period", f"{_EFFECTS} in each period"),
    "events": Kind("By time", "effects by periods since the switch, against those not yet treated"),
    "effect_size": Kind("In s.d.", f"{_EFFECTS}, in standard deviations"),
    "hedges": Kind("Hedges' g", f"{_EFFECTS}, in pooled standard deviations (Hedges' g)"),
    "at": Kind("At {values}", "effects of assignment at {values}"),
    "subgroups": Kind("By subgroup", f"{_EFFECTS} within each subgroup"),
    "moderators": Kind("Interactions", "interactions with the treatment, each from its own fit"),
    "compliers": Kind("Compliers", "effects on compliers, by receipt of {values}"),
    "iv": Kind("IV", "effects of {values}, by two-stage least squares on the arms", by_arm=False),
    "iv_of_glm": Kind("IV", "effects of {values}, with the arms as instruments", by_arm=False),
    "first_stage": Kind("First stage", f"{_EFFECTS} on {{values}}", mean=False, heading="{values}"),
    "attrition": _MISSING,
    "attrition_by_round": _MISSING._replace(mean=False, counts=False),
    "bounds": Kind("Bounds", "Lee's bounds on the effect, without covariates"),
    "balance": Kind("Balance", "baseline differences from the control", True, False, False, ""),
    "estimands": Kind("By estimand", f"{_EFFECTS} for each estimand"),
    "cov_types": Kind("By type", f"{_EFFECTS} under each covariance type"),
    "models": Kind("By model", "effects of assignment under each model", remark=_MODELS),
    "noninferiority": Kind("Non-inferiority", _DIFFERENCES),
    "icc": Kind("ICC", "intraclass correlations", False, False, False),
    "spillovers": Kind(
        "By offer", "effects in two stages, by {values}", mean=False, remark=_STAGES
    ),
    "stage_iv": Kind("IV", "effects of {values}, each over its own first stage", mean=False),
    "stage_first": Kind("First stage", "effects on {values}", mean=False, heading="{values}"),
    "quantiles": Kind("Quantiles", "differences from the control's quantiles", mean=False),
    "arm_quantiles": Kind("Quantiles", "adjusted quantiles of the arms", mean=False),
    "wins": Kind("Win probability", "win probabilities", mean=False, remark=_WINS),
    **_until_event("survival", "Survival", "the share still without the event"),
    **_until_event("failure", "Risk", "the share that has had the event"),
    **_until_event("restricted_mean", "Restricted mean", "the mean time without the event"),
    "terms": _COEFFICIENTS,
    "uncentred_terms": _COEFFICIENTS,
    "stack": Kind("Estimates", "estimates from several fits", False, False, False, ""),
    "contrast": Kind("Contrasts", "contrasts of effects", False, False, False, ""),
    "unknown": Kind("Estimates", "estimates", False, False, False, ""),
}


def worded(template: str, subject: Subject, names: Names) -> str:
    values = [
        names(name) if value is None else f"{names(name)} = {value}"
        for name, value in subject.values.items()
    ]
    outcome = "" if names.trial is None else names(names.trial.roles.outcome)
    return template.format(values=listed(values) if values else "given values", outcome=outcome)


def on_terms(subject: Subject, names: Names) -> str | None:
    """Say of coefficients on what scale they are, and what was centred for them."""
    if not subject.kind.endswith("terms"):
        return None
    family, sentences = FAMILIES.get(names.trial.estimator if names.trial else ""), []
    if family is not None:
        sentences.append(
            f"Coefficients are those of a {family.model} model, on its {family.link} scale."
        )
    if subject.values and subject.kind == "uncentred_terms":
        sentences.append(
            "Nothing is centred, so the treatment's own coefficient is its effect at 0, or at the "
            f"first level, of {listed(map(names.term, subject.values))}."
        )
    elif subject.values:
        centred = [
            names.term(name) + (f" (mean {mean:.4g})" if isinstance(mean, float) else "")
            for name, mean in subject.values.items()
        ]
        effect = "its effect at the means" if family else "its average effect"
        sentences.append(
            f"In the interactions, {listed(centred)} {'are' if centred[1:] else 'is'} centred, so "
            f"the treatment's own coefficient is {effect}."
        )
    return " ".join(sentences)
