"""Take the state of a result, with or without its data, and restore it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from clusterrct.compat._coefficients import Stored
from clusterrct.compat._results import StatsmodelsResults
from clusterrct.covariance._base import BuiltIn
from clusterrct.covariance._registry import COV_TYPES
from clusterrct.design._model import SATURATED
from clusterrct.estimands import _ratios
from clusterrct.estimands._blocks import block_effects
from clusterrct.formula._parse import Factor
from clusterrct.inference._description import outline
from clusterrct.saving import _format

_STORED_MATRIX = 2_000  # the most coefficients whose whole covariance is kept without the data


def take(result: StatsmodelsResults, with_data: bool) -> _format.State:
    """With the data, a state holds the evaluated rows; without them, the numbers computed."""
    est = result._live
    state = _format.encode_model(result.model, with_data) | {
        "cov_type": result.cov_type,
        "cov_kwds": _format.encode(_options(result.cov_kwds, with_data)),
        "options": _format.encode(_options(result._options, with_data)),
        "use_t": result.use_t,
    }
    # A user's own covariance type may not be registered where the result is loaded.
    if est is not None and not (with_data and isinstance(est.cov, BuiltIn)):
        state["numbers"] = _format.encode(_numbers(result))
    return state


def _options(options: dict[str, Any], with_data: bool) -> dict[str, Any]:
    """Groups given for each row are data too."""
    by_row = isinstance(options.get("groups"), np.ndarray)
    return options | {"groups": "(removed)"} if by_row and not with_data else options


def _numbers(result: StatsmodelsResults) -> dict[str, Any]:
    est, model, found = result._estimate, result.model, result._inference
    sums, blocks = est.sums, None
    if sums.model.form == SATURATED and sums.design.blocks is not None:
        blocks = {
            "labels": sums.design.blocks.labels,
            "name": sums.roles.block,
            "effects": block_effects(est),
        }
    same_df = len(np.unique(found.df)) == 1 and not est.cov._small_sample_joint
    same_df &= sums.model.form != SATURATED or not est.cov._design_based
    return {
        "outcome": sums.roles.outcome,
        "treatment": sums.roles.treatment,
        "arms": sums.design.arms.labels[1:],
        "effects": np.array(est.effects),
        "blocks": blocks,
        "ratios": _ratios.keep(est),
        "outline": outline(est),
        "description": result._description,
        "terms": model._terms,
        "columns": None if model._own_factors() is None else model._columns,
        "on_totals": model._on_totals,
        "figures": model._regression.figures,
        "overall_test": result._overall_test,
        "coefficients": {
            "params": found.params,
            "std_err": found.std_err,
            "df": np.array(found.df),
            "matrix": found.covariance() if len(found.params) <= _STORED_MATRIX else None,
            "joint_df": float(found.df[0]) if same_df or not result.use_t else None,
        },
    }


def restore(state: _format.State, factors: dict[str, Factor] | None) -> dict[str, Any]:
    """Return the attributes of a result.

    ``factors`` are the formula's live ones, if the caller's functions are still at hand.
    """
    state = _format.upgrade(state)
    model, cov_type = _format.blank_model(state), state["cov_type"]
    _format.decode_model(state, model)
    fitted, numbers, options = model._fitted, model._stored, _format.decode(state["options"])
    if factors is not None:
        numbers["columns"] = replace(numbers["columns"], factors=factors)
    attributes = {
        "model": model,
        "cov_type": cov_type,
        "cov_kwds": _format.decode(state["cov_kwds"]),
    }
    attributes |= {"_options": options, "_use_t": state["use_t"], "_live": None, "_cache": {}}
    if fitted is not None and cov_type in COV_TYPES:
        return attributes | {"_live": fitted.estimate(cov_type, options, state["use_t"])}
    if fitted is not None:
        model._why_no_data = (
            f"This needs the covariance type {cov_type!r}. Register it, and load again."
        )
    return attributes | {
        "_inference": Stored(**numbers["coefficients"]),
        "_description": numbers["description"],
        "_overall_test": numbers["overall_test"],
    }
