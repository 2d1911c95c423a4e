"""The core's notes, chosen by code and worded for a report's readers or for the plan's author."""

from __future__ import annotations

from collections.abc import Mapping

from clusterrct.notes import Note
from clusterrct.report.plan._plan import Plan

# Statements that name an option, or give a figure in other units than the report's.
# {units} and {blocks} are the plan's words for what was randomized, and within what.
_FOR_READERS = {
    "block_covariates": "The standard error leaves out the spread among {blocks} that covariates "
    "explain. If the impact varies with them, the interval is too narrow for the population.",
    "rejects_too_often": "The interval may be too narrow. With so few or such unequal {units}, a "
    "5% test would find an effect where there is none about {size:.0%} of the time.",
    "joint_test_ignores_blocks": "The joint test follows RCT-YES in ignoring the {blocks}, which "
    "costs it power.",
    "weights_unused": "Every row counts equally, so the weights have no effect.",
    "size_bias": "The outcome or the impact varies with the {unit}s' {what}, which in {blocks} "
    "this small biases the estimate{arm} by about {errors:.1f} standard errors. Hájek's estimator "
    "avoids this; see Methods.",
}

_ROBUST = 'Set cov_type = "design_robust", without population or cov_kwds.'
_FEWER = "Use fewer covariates."
_BY_BLOCK = 'Set block_terms = "interactions", with an estimator that allows it.'
_ADVICE = {
    "rejects_too_often": _ROBUST,
    "few_pairs": _ROBUST,
    "size_bias": 'Set estimator = "hajek" and cov_type = "design_robust", without block_terms, '
    "population or cov_kwds.",
    "block_covariates": "To keep that spread, set cov_kwds = { block_covariates = false }.",
    "few_groups": 'Set cov_type = "CR2", with the same groups.',
    "missing_groups": "Fill them in.",
    "groups_split_clusters": "Leave groups out of cov_kwds.",
    "single_group_arm": "Leave groups out of cov_kwds.",
    "all_cells_in_one_group": 'Set block_terms = "main", or leave groups out of cov_kwds.',
    "groups_look_randomized": "If so, name them as the cluster, and leave groups out of cov_kwds.",
    "single_cells": _ROBUST,
    "all_cells_single": _ROBUST,
    "ignores_clusters": _ROBUST,
    "small_strata": 'Set estimator = "wls" and cov_type = "design_robust".',
    "unequal_pairs": 'Compare estimator = "wls".',
    "unequal_shares": _BY_BLOCK,
    "unbalanced_strata": _BY_BLOCK,
    "many_covariates": 'Use fewer covariates, or set block_terms = "main".',
    "no_spare_units": 'To adjust for covariates, set block_terms = "main".',
    "differential_attrition": "Consider lee_bounds = true, compare_lost and response_weights.",
    "extreme_weights": "List fewer columns in response_weights, or set response_classes = 5.",
    "no_similar_respondents": "lee_bounds = true does not need similar respondents.",
    "lasso_size": "Name the covariates in advance, or list them in prognostic_score instead.",
    "score_without_signal": "Leave prognostic_score out.",
    "negative_weights": 'Set method = "mean", or leave out outcomes that repeat others.',
    "singular_items": 'Set method = "mean", or leave one out.',
    "constant_item": "Leave it out of the index.",
    "coded_outcome": "Code no as 0 and yes as 1.",
    "outcome_out_of_range": 'For a rate or a mean, set scale = "risk".',
    "no_df": _FEWER,
    "too_few_rows": _FEWER,
    "weights_unused": 'Set estimand = "individual".',
    "needs_blocks": 'Name them: block = "...".',
    "no_complete_block": "Check that block names the groups within which units were randomized.",
    "negative_compliance": "Check that 1 means received.",
    "no_compliers": "Check that it records who received the treatment.",
    "receipt_unrecorded": "If nobody there could receive the treatment, fill in 0 in the data.",
    "rounds_to_zero": "If the report's readers may see more digits, set round_binary = false.",
}


def own_units(plan: Plan) -> dict[str, str]:
    """Return the plan's words for a note's ``unit``, which the core makes plural with an s.

    Beside them are the plurals that `_FOR_READERS` uses.
    """
    kinds = {"cluster": "clusters", "individual": "people"}
    words = {unit: (plan.noun(kind, 1), plan.noun(kind)) for unit, kind in kinds.items()}
    found = {unit: one for unit, (one, several) in words.items() if several == f"{one}s"}
    units = plan.noun("clusters" if plan["cluster"] else "people")
    return found | {"units": units, "blocks": plan.noun("blocks")}


def for_readers(note: str, units: Mapping[str, str]) -> str:
    """Mask clusters and blocks, and leave out the advice. The report's own sentences are safe."""
    if not isinstance(note, Note):
        return note
    fields = {key: units.get(key, key) for key in ("units", "blocks")} | note.fields
    if unit := units.get(str(fields.get("unit"))):
        fields["unit"] = unit
    note = Note(note.code, note.statement, **fields)
    wraps_another = "note" in note.fields
    return note._public(None if wraps_another else _FOR_READERS.get(note.code)).strip()


def advice(note: str) -> str:
    return _ADVICE.get(note.code, "") if isinstance(note, Note) else ""


def for_analyst(note: str) -> str:
    """Word a note in full, with the names that a report masks, and with advice on the plan."""
    return f"{_statement(note)} {advice(note)}".strip()


def _statement(value: object) -> object:
    if not isinstance(value, Note):
        return value
    return value.statement.format(**{name: _statement(one) for name, one in value.fields.items()})
