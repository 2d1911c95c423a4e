"""Take the state of a result, with or without its data, and restore it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clusterrct.compat._least_squares import LeastSquaresResults
from clusterrct.compat._results import CoefficientResults
from clusterrct.covariance import _registry
from clusterrct.covariance._base import BuiltIn
from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError
from clusterrct.estimands._named import NAMED
from clusterrct.estimands._ratios import SCALES
from clusterrct.formula._parse import Factor
from clusterrct.inference._description import Description, describe
from clusterrct.inference._effects import Effects, by_label
from clusterrct.notes import as_note
from clusterrct.pipeline import Estimate, Figures, keeps_built_in
from clusterrct.saving import _format
from clusterrct.saving._upgrade import State, upgrade

_LABELLED = ("blocks", "periods", "events")  # effects that have a label beside the arm
_STORED_MATRIX = 2_000  # the most coefficients whose whole covariance is kept without the data


def take(result: CoefficientResults, with_data: bool) -> State:
    """With the data, a state holds the evaluated rows; without them, the numbers computed."""
    numbers, slow = result._stored, result.cov_type == "jackknife"
    # A user's own covariance type may not be registered where the result is loaded.
    if not numbers and (slow or not (with_data and result._built_in)):
        numbers = _numbers(result)
    return _format.encode_model(result.model, with_data) | {
        "cov_type": result.cov_type,
        "cov_kwds": _format.encode(_options(result.cov_kwds, with_data)),
        "options": _format.encode(_options(result._options, with_data)),
        "own_jackknife": slow and not result._built_in,
        "use_t": result.use_t,
        "numbers": _format.encode(numbers),
    }


def _options(options: dict[str, Any], with_data: bool) -> dict[str, Any]:
    """Groups given for each row are data too."""
    by_row = isinstance(options.get("groups"), np.ndarray)
    return options | {"groups": "(removed)"} if by_row and not with_data else options


def _numbers(result: CoefficientResults) -> dict[str, Any]:
    est, model, found = result._estimate, result.model, result._inference
    sums, labelled = est.sums, dict[str, Any](blocks=None)
    if sums.model.form == SATURATED and sums.design.blocks is not None:
        labelled["blocks"] = _table(est, "blocks")
    if est.sample.timeline is not None:
        labelled |= {name: _table(est, name) for name in _LABELLED}
    same_df = len(np.unique(found.df)) == 1 and not est.cov._small_sample_joint
    same_df &= sums.model.form != SATURATED or not est.cov._design_based
    tables = {name: _table(est, name) for name in ("means", *SCALES)}
    return {
        "outcome": sums.roles.outcome,
        "treatment": sums.roles.treatment,
        "arms": sums.design.arms.labels[1:],
        "effects": np.array(est.effects),
        "warnings": est.warnings,
        **labelled,
        "ratios": {"arms": sums.design.arms.labels, **tables},
        "outline": describe(est),
        "description": result._summary,
        "terms": model._terms,
        "narrow_coefficients": result._narrow_coefficients,
        "columns": None if model._own_factors() is None else model._columns,
        "on_totals": model._needs_sizes,
        "figures": model._regression.figures,
        "overall_test": result._overall_test if isinstance(result, LeastSquaresResults) else None,
        "coefficients": {
            "params": found.value,
            "std_err": found.std_err,
            "df": np.array(found.df),
            "matrix": found.covariance() if len(found.value) <= _STORED_MATRIX else None,
            "joint_df": float(found.df[0]) if same_df or not result.use_t else None,
        },
    }


def _table(est: Estimate, name: str) -> dict[str, Any]:
    """Keep some effects with the warnings that they add, or why there are none."""
    try:
        found = NAMED[name](est)
    except DesignError as error:
        note = error._note
        if "rows" in note.fields:  # their labels are data too
            note = as_note(note._public(), note.code)
        return {"effects": None, "warnings": [], "refusal": note}
    own = [note for note in found.notes if note not in est.warnings]
    kept = {"effects": np.array(found.figures), "warnings": own, "refusal": None}
    if name in _LABELLED:
        labels = found.index.get_level_values(0).unique()
        left_out = [i for i, note in enumerate(est.warnings) if note not in found.notes]
        kept |= {"labels": labels.tolist(), "name": labels.name, "without": left_out}
    return kept


def stored_effects(numbers: dict[str, Any], name: str) -> Effects | None:
    """Return the effects that were kept under a name, or raise the refusal that was."""

    def description() -> Description:
        if numbers.get("outline") is None:
            raise DesignError(
                "This result was saved without its data by a release that did not keep the "
                "control's mean. Fit it again."
            )
        return numbers["outline"]

    def arms(labels: list[Hashable]) -> pd.Index:
        return pd.Index(labels, name=numbers["treatment"])

    if not numbers.get("arms" if name == "ate" else name if name in _LABELLED else "ratios"):
        return None
    kept, index = numbers, arms(numbers["arms"])
    if name in _LABELLED:
        kept = numbers[name]
        index = by_label(kept.get("labels", []), kept.get("name"), index)
    elif name != "ate":
        kept = numbers["ratios"][name]
        index = arms(numbers["ratios"]["arms"]) if name == "means" else index
    if kept["effects"] is None:
        raise DesignError(kept["refusal"])
    scale = name if name in SCALES else None
    notes = [note for i, note in enumerate(numbers["warnings"]) if i not in kept.get("without", ())]
    found = Effects(index, Figures(*kept["effects"]), notes, description, scale=scale)
    return found.noting(kept.get("warnings", ()))


def restore(state: State, factors: dict[str, Factor] | None) -> dict[str, Any]:
    """Return the attributes of a result.

    ``factors`` are the formula's live ones, if the caller's functions are still at hand.
    """
    state = upgrade(state)
    model, cov_type, use_t = _format.blank_model(state), state["cov_type"], state["use_t"]
    _format.decode_model(state, model)
    fitted, numbers, options = model._fitted, model._stored, _format.decode(state["options"])
    if factors is not None:
        numbers["columns"] = replace(numbers["columns"], factors=factors)
    built_in, fit_again = cov_type in _registry.BUILT_IN and not state["own_jackknife"], None
    if fitted is not None:
        ours = keeps_built_in(fitted.spec, fitted.sample)
        kind = cov_type in _registry.COV_TYPES and _registry.get(cov_type, ours)
        if kind and issubclass(kind, BuiltIn) == built_in:
            fit_again = partial(fitted.estimate, cov_type, options, use_t)
        model._why_no_data = (
            f"This needs the covariance type {cov_type!r}. Register it, and load again."
        )
    attributes = {
        "model": model,
        "cov_type": cov_type,
        "cov_kwds": _format.decode(state["cov_kwds"]),
        "_options": options,
        "_built_in": built_in,
        "_use_t": use_t,
        "_fit_again": fit_again,
        "_stored": numbers,
        "_cache": {},
    }
    if numbers:
        attributes |= {
            "_summary": numbers["description"],
            "_overall_test": numbers.get("overall_test"),
        }
    return attributes
