"""Results as a versioned state of builtins.

No object of numpy, pandas, patsy or this package is stored, because their pickles do not last
from release to release. Changing a stored field needs a new FORMAT and a migration in ``upgrade``.
"""

from __future__ import annotations

import importlib
import types
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct.compat._columns import Columns
from clusterrct.compat._regression import Regression
from clusterrct.design._design import Design, Roles
from clusterrct.design._labels import Levels
from clusterrct.design._model import Model
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError
from clusterrct.formula._layout import Layout, Piece
from clusterrct.formula._parse import Factor
from clusterrct.notes import Note

FORMAT = 1
_RECORDS = {
    cls.__name__: cls
    for cls in (Columns, Factor, Layout, Levels, Model, Piece, Roles, Sample, Design)
} | {"Units": Design}


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """Bring a state to the current format."""
    if state.get("format") != FORMAT:
        raise DesignError(
            f"This result was saved in format {state.get('format')}, and this release reads up to "
            f"format {FORMAT}. Upgrade clusterrct."
        )
    return state


def encode(value: Any) -> Any:
    """Turn a value into builtins. A dict with "__kind__" stands for something else."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Note):
        return str(value)
    if value is None or isinstance(value, (str, int, float, bytes)):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            parts = value.tobytes(), value.dtype.str, value.shape
            return {"__kind__": "array", "parts": parts}
        return {"__kind__": "objects", "items": encode(value.tolist())}
    if isinstance(value, (list, tuple, range)):
        return (tuple if isinstance(value, tuple) else list)(encode(item) for item in value)
    if isinstance(value, (dict, pd.Series)):
        return {encode(key): encode(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        columns = [_encode_column(value.iloc[:, i]) for i in range(value.shape[1])]
        index = [
            _encode_column(value.index.get_level_values(i)) for i in range(value.index.nlevels)
        ]
        names = encode([list(value.columns), list(value.index.names)])
        return {"__kind__": "frame", "columns": columns, "index": index, "names": names}
    if isinstance(value, Factor):
        value = replace(value, namespace=_encode_namespace(value.namespace))
    if _RECORDS.get(type(value).__name__) is type(value):
        stored = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"__kind__": type(value).__name__, **stored}
    if isinstance(value, pd.Timestamp):
        return {"__kind__": "timestamp", "text": value.isoformat()}
    if isinstance(value, pd.Interval):
        return {"__kind__": "interval", "parts": encode([value.left, value.right, value.closed])}
    return None if value is pd.NA or value is pd.NaT else str(value)


def decode(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    parts = {key: decode(item) for key, item in value.items()}
    if parts.get("__kind__") == "Sample" and "units" in parts:
        parts["design"] = parts.pop("units")
    match parts.pop("__kind__", None):
        case None:
            return parts
        case "array":
            content, dtype, shape = parts["parts"]
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "objects":
            return pd.Series(parts["items"], dtype=object).to_numpy()
        case "module":
            return importlib.import_module(parts["name"])
        case "timestamp":
            return pd.Timestamp(parts["text"])
        case "interval":
            return pd.Interval(*parts["parts"])
        case "coded":
            labels = pd.Index(parts["labels"], dtype=object, tupleize_cols=False)
            coded = pd.Categorical.from_codes(parts["codes"], labels)
            return coded if parts["declared"] else np.asarray(coded)
        case "frame":
            names, index_names = parts["names"]
            index = pd.MultiIndex.from_arrays(parts["index"], names=index_names)
            index = index if index.nlevels > 1 else index.get_level_values(0).infer_objects()
            return (
                pd.DataFrame(dict(enumerate(parts["columns"])))
                .set_axis(names, axis=1)
                .set_axis(index)
            )
        case kind:
            return _RECORDS[kind](**parts)


def _encode_column(column: pd.Series | pd.Index) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return encode(column.to_numpy())
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        codes, labels = (
            (column.array.codes, column.dtype.categories) if declared else pd.factorize(column)
        )
    except TypeError:
        return encode(column.to_numpy(object))
    parts = {"codes": np.asarray(codes), "labels": labels.tolist(), "declared": declared}
    return {"__kind__": "coded", **encode(parts)}


def _encode_namespace(namespace: dict[str, Any]) -> dict[str, Any]:
    """Keep a formula's constants and modules; the caller's functions are kept by name only."""

    def keep(value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            return {"__kind__": "module", "name": value.__name__}
        return (
            value
            if isinstance(value, (str, int, float, list, tuple, dict, np.ndarray, np.generic))
            else None
        )

    return {name: keep(value) for name, value in namespace.items()}


def encode_regression(regression: Regression) -> dict[str, Any]:
    return encode(
        {
            "sample": regression.sample,
            "layout": regression.layout,
            "factors": regression.factors,
            "estimand": regression.estimand,
            "estimator": regression.estimator.name,
        }
    )


def decode_regression(state: dict[str, Any]) -> Regression:
    return Regression(**decode(state))
