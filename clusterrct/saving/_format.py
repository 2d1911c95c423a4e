"""Private: the saved format, spelt out.

A saved result is a dict of builtins, because pickled objects of numpy, pandas, patsy or this
package do not last from release to release. Its keys:

- ``format``, ``formula``, ``model``, a key of `_MODELS`, and glm's ``choices``;
- ``cov_type``, ``cov_kwds`` as given, ``use_t``, and ``options`` with every default filled in;
- ``own_jackknife``: whether the type is a program's own that has the built-in one's name;
- ``data``: the evaluated rows, with the estimand and the estimator; None once removed;
- ``numbers``: the figures, kept when they could not be computed again, or not quickly.

A dict with the key ``__kind__`` stands for an array, a table or one of `_RECORDS`. To change what
is stored, raise `FORMAT` and add a step to ``_upgrade``.
"""

from __future__ import annotations

import importlib
import os
import pickle
import pkgutil
import types
from dataclasses import fields, replace
from typing import IO, Any, TypeVar

import numpy as np
import pandas as pd

from clusterrct.compat._columns import Columns
from clusterrct.compat._model import ModelBase
from clusterrct.compat._regression import Regression
from clusterrct.data._labels import Levels
from clusterrct.design._coded import CodedColumn, CodedTerm, coded_terms
from clusterrct.design._design import Design, Roles
from clusterrct.design._model import Model
from clusterrct.design._sample import Randomized, Sample
from clusterrct.design._schedule import Panel, Schedule
from clusterrct.design._timeline import Timeline
from clusterrct.errors import DesignError
from clusterrct.formula._layout import ArmColumns, Layout, Piece, Split
from clusterrct.formula._parse import Factor
from clusterrct.inference._description import Description, OverTime
from clusterrct.notes import Masked, Note
from clusterrct.pipeline import Specification
from clusterrct.saving._upgrade import FORMAT, State

File = str | os.PathLike[str] | IO[bytes]
_Results = TypeVar("_Results")

_MODELS = {"wls": "clusterrct.model:ClusterWLS", "glm": "clusterrct.generalized:ClusterGLM"}
# Each record's keys in a file. They stand for its fields in their order, whatever those are called.
_RECORDS: dict[str, tuple[type, str]] = {
    "sample": (
        Sample,
        "frame rows roles model design outcome covariates weights dropped warnings randomized "
        "keeps_blocks doubts stands_for timeline",
    ),
    "roles": (
        Roles,
        "outcome treatment cluster block weights cluster_size exposure response_weights period "
        "person trials",
    ),
    "design": (Design, "clusters arms blocks sizes lost panel copies"),
    "panel": (Panel, "schedule cluster period absorbs"),
    "schedule": (Schedule, "clusters periods conditions baseline blocks ordered"),
    "timeline": (
        Timeline,
        "schedule cell person outcome weights sizes baseline_as columns named common absorbed "
        "trials",
    ),
    "over_time": (
        OverTime,
        "kind n_sequences periods fitted baseline baseline_as common absorbed n_missing",
    ),
    "coded_term": (CodedTerm, "codes table scale"),
    "levels": (Levels, "codes labels"),
    "model": (Model, "form covariates slopes base by_arm factorial"),
    "layout": (
        Layout,
        "pieces treatment plain_treatment arm_order block_factors block_reference block_contrast "
        "recipes levels center dummies block_guessed",
    ),
    "piece": (Piece, "term start stop arm block block_first dummies split"),
    "arm_columns": (ArmColumns, "names values inverse"),
    "split": (Split, "names cells load first"),
    "factor": (Factor, "name code variables namespace memory"),
    "columns": (Columns, "layout model factors arms blocks share centre kept"),
    "outline": (
        Description,
        "roles arms dummies effects_add_up block_noun n_rows n_clusters yes_no control_mean "
        "control_sd estimand estimator uses_blocks covariates cov_type options labels over_time",
    ),
}
_KINDS = {cls: kind for kind, (cls, _) in _RECORDS.items()}


def write(results: object, file: File) -> None:
    content = pickle.dumps(results, protocol=4)  # first, so that a failure spoils no file
    if isinstance(file, (str, os.PathLike)):
        with open(file, "wb") as opened:
            opened.write(content)
    else:
        file.write(content)


def read(file: File, cls: type[_Results]) -> _Results:
    if isinstance(file, (str, os.PathLike)):
        with open(file, "rb") as opened:
            return read(opened, cls)
    try:
        loaded = pickle.load(file)
    except (pickle.UnpicklingError, EOFError) as error:
        raise DesignError("The file is damaged, or was not written by save().") from error
    if not isinstance(loaded, cls):
        raise DesignError(
            f"The file holds a {type(loaded).__name__}, not clusterrct results of the class "
            f"{cls.__name__}."
        )
    return loaded


def blank_model(state: State) -> Any:
    """Return an empty instance of the saved result's model."""
    return object.__new__(pkgutil.resolve_name(_MODELS[state["model"]]))


def encode(value: Any) -> Any:
    """Turn a value into builtins. A dict with "__kind__" stands for something else."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Note):
        return {
            "__kind__": "note",
            "code": value.code,
            "text": value.text,
            "public": value._public(),
        }
    if value is None or isinstance(value, (str, int, float, bytes)):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return {"__kind__": "array", "parts": (value.tobytes(), value.dtype.str, value.shape)}
        return {"__kind__": "objects", "items": encode(value.tolist())}
    if isinstance(value, list) and (terms := list(coded_terms(value))):
        # The columns of a factor share its codes, which are stored once.
        shared = [
            (terms.index(x.term), x.position) if isinstance(x, CodedColumn) else x for x in value
        ]
        return {"__kind__": "covariates", "terms": encode(terms), "columns": encode(shared)}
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
        parts = {"columns": columns, "index": index, "names": names}
        return {"__kind__": "frame", **parts, "labels": encode(value.attrs.get("variable_labels"))}
    if isinstance(value, Factor):
        value = replace(value, namespace=_encode_namespace(value.namespace))
    if kind := _KINDS.get(type(value)):
        unset = {f.name for f in fields(value) if f.default is getattr(value, f.name) is None}
        stored = {k: encode(getattr(value, x)) for k, x in _fields(kind).items() if x not in unset}
        return {"__kind__": kind, **stored}
    if isinstance(value, Randomized):
        return {"__kind__": "randomized", "found": encode(value.found)}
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
    match parts.pop("__kind__", None):
        case None:
            return parts
        case "array":
            content, dtype, shape = parts["parts"]
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "objects":
            return pd.Series(parts["items"], dtype=object).to_numpy()
        case "covariates":
            return [
                CodedColumn(parts["terms"][x[0]], x[1]) if isinstance(x, tuple) else x
                for x in parts["columns"]
            ]
        case "note":
            return Note(
                parts["code"], "{text}", text=Masked(parts["text"], parts.get("public", ""))
            )
        case "randomized":
            return Randomized(lambda: parts["found"])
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
            return _decode_frame(parts)
        case kind:
            return _RECORDS[kind][0](**{_fields(kind)[key]: item for key, item in parts.items()})


def _fields(kind: str) -> dict[str, str]:
    record, keys = _RECORDS[kind]
    return dict(zip(keys.split(), (field.name for field in fields(record)), strict=False))


def _decode_frame(parts: State) -> pd.DataFrame:
    names, index_names = parts["names"]
    index = pd.MultiIndex.from_arrays(parts["index"], names=index_names)
    index = index if index.nlevels > 1 else index.get_level_values(0).infer_objects()
    frame = pd.DataFrame(dict(enumerate(parts["columns"]))).set_axis(names, axis=1).set_axis(index)
    if parts.get("labels"):
        frame.attrs["variable_labels"] = parts["labels"]
    return frame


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


def encode_model(model: ModelBase, with_data: bool = True) -> State:
    state: State = {"format": FORMAT, "model": "glm" if model._choices else "wls", "data": None}
    state |= {"formula": model.formula, "choices": dict(model._choices)}
    if with_data and (fitted := model._fitted) is not None:
        data = {"sample": fitted.sample, "layout": fitted.layout, "factors": fitted.factors}
        method = {"estimand": fitted.spec.estimand, "estimator": fitted.spec.estimator}
        state["data"] = encode(data | method)
    return state | {"numbers": encode(model._stored)}


def decode_model(state: State, model: ModelBase) -> None:
    """Fill in a blank model."""
    fitted, model._choices = None, state["choices"]
    if data := decode(state["data"]):
        spec = Specification(
            data["estimand"], data["estimator"], family=model._choices.get("family")
        )
        fitted = Regression(data["sample"], data["layout"], data["factors"], spec)
    model._start(state["formula"], fitted, decode(state["numbers"]) or {})
