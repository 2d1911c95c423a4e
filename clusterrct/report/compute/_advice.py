"""What the author of a plan can do about a note, whose own advice is for a caller of ``wls``."""

from __future__ import annotations

from clusterrct.notes import Note

_ROBUST = 'Set cov_type = "design_robust", without population or cov_kwds.'
_FEWER = "Use fewer covariates."
_BY_BLOCK = 'Set block_terms = "interactions", with an estimator that allows it.'
_ADVICE = {
    "rejects_too_often": _ROBUST,
    "variance_too_small": _ROBUST,
    "few_pairs": _ROBUST,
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


def advice(note: str) -> str:
    return _ADVICE.get(note.code, "") if isinstance(note, Note) else ""


def for_analyst(note: str) -> str:
    """Word a note in full, with the names that a report masks, and with advice on the plan."""
    return f"{_statement(note)} {advice(note)}".strip()


def _statement(value: object) -> object:
    if not isinstance(value, Note):
        return value
    return value.statement.format(**{name: _statement(one) for name, one in value.fields.items()})
