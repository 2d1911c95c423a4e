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
