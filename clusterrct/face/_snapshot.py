"""Take the state of a result, with or without its data, and restore it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from clusterrct.analysis._blocks import block_effects
from clusterrct.covariance._base import BuiltIn
from clusterrct.covariance._registry import COV_TYPES
from clusterrct.face import _storage
from clusterrct.face._coefficients import Stored
from clusterrct.face._model import ModelBase
from clusterrct.inference._procedure import Analysis, Procedure
from clusterrct.inputs._terms import SATURATED

_STORED_MATRIX = 2_000  # the most coefficients whose whole covariance is kept without the data


def take(result: Any, with_data: bool) -> dict[str, Any]:
    """With the data, a state holds the evaluated rows; without them, the numbers computed."""
    analysis, model = result._live, result.model
    state = {
        "format": _storage.FORMAT,
        "formula": model.formula,
        "cov_type": result.cov_type,
        "cov_kwds": _storage.encode(result.cov_kwds),
        "use_t": result.use_t,
        "data": None,
        "numbers": None,
    }
    if with_data and model._fitted is not None:
        state["data"] = _storage.encode_regression(model._fitted)
    # A user's own covariance type may not be registered where the result is loaded.
    if state["data"] is None or analysis is None or not isinstance(analysis.cov, BuiltIn):
        state["numbers"] = _storage.encode(result._stored if analysis is None else _numbers(result))
    return state


def _numbers(result: Any) -> dict[str, Any]:
    analysis, model, found = result._live, result.model, result._inference
    trial, blocks = analysis.trial, None
    if trial.model.form == SATURATED:
        blocks = {
            "labels": trial.units.blocks.labels,
            "name": trial.roles.block,
            "effects": block_effects(analysis),
        }
    same_df = len(np.unique(found.df)) == 1 and not analysis.cov._small_sample_joint
    same_df &= trial.model.form != SATURATED or not analysis.cov._design_based
    return {
        "outcome": trial.roles.outcome,
        "treatment": trial.roles.treatment,
        "arms": trial.units.arms.labels[1:],
        "effects": np.array(analysis.effects),
        "blocks": blocks,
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


def restore(state: dict[str, Any], model: ModelBase, factors: Any) -> dict[str, Any]:
    """Fill in a blank model, and return the attributes of its result.

    ``factors`` are the formula's live ones, if the caller's functions are still at hand.
    """
    state = _storage.upgrade(state)
    cov_type, cov_kwds = state["cov_type"], _storage.decode(state["cov_kwds"])
    model.__setstate__(state)
    fitted, numbers = model._fitted, model._stored
    if factors is not None:
        numbers["columns"] = replace(numbers["columns"], factors=factors)
    attributes = {"model": model, "cov_type": cov_type, "cov_kwds": cov_kwds, "_cache": {}}
    attributes |= {"_use_t": state["use_t"], "_live": None, "_stored": numbers}
    if fitted is not None and cov_type in COV_TYPES:
        procedure = Procedure(
            fitted.estimand, fitted.estimator.name, cov_type, cov_kwds, state["use_t"]
        )
        return attributes | {"_live": Analysis(procedure, fitted.sample, fitted.trial, fitted.fit)}
    if fitted is not None:
        model._why_no_data = (
            f"This needs the covariance type {cov_type!r}. Register it, and load again."
        )
    return attributes | {
        "_inference": Stored(**numbers["coefficients"]),
        "_description": numbers["description"],
        "_overall_test": numbers["overall_test"],
    }
