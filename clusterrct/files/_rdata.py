"""Read a data frame from R's .rds and .rda files."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clusterrct.errors import DesignError, _first_few, _unknown, _warn
from clusterrct.files._options import Options, require
from clusterrct.notes import Note

Attributes = Mapping[str, Any]


@dataclass
class _Table:
    columns: dict[str, pd.Series] = field(default_factory=dict)
    nested: list[str] = field(default_factory=list)


def read_r(raw: bytes, options: Options) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """Return the data frame, and the value labels of columns that came through haven."""
    rdata = require("rdata", "R files")
    constructors = {
        "data.frame": _data_frame,
        "factor": _factor,
        "haven_labelled": _labelled,
        "integer64": _integer64,
        "Date": lambda days, _: pd.to_datetime(_series(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_series(seconds), unit="s", utc=True),
    }
    with warnings.catch_warnings():
        # rdata warns of each subclass, such as a tibble, before it falls back on the parent.
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(raw)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        content = rdata.conversion.convert(parsed, constructors, default_encoding=encoding)
    table = _choose(content, options.sheet)
    if table.nested:
        found = "Left out columns that hold lists or matrices: {names}."
        _warn(Note("nested_columns", found, names=_first_few(table.nested)))
    labels = {name: column.attrs for name, column in table.columns.items() if column.attrs}
    return pd.DataFrame(table.columns), labels


def _choose(content: object, name: object) -> _Table:
    if isinstance(content, _Table):
        return content
    objects = content if isinstance(content, Mapping) else {}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, _Table)}
    if not tables:
        raise DesignError("The file holds no data frame. In R, save as.data.frame() of the data.")
    if name is None and len(tables) > 1:
        raise DesignError(
            f"The file holds several data frames: {_first_few(tables, 20)}. Name one in sheet=."
        )
    if name is not None and str(name) not in tables:
        raise _unknown("data frame", name, tables)
    return tables[str(name or next(iter(tables)))]


def _series(vector: Any) -> pd.Series:
    """Convert an R vector, whose integer and logical NA arrive as a mask."""
    if isinstance(vector, pd.Series):
        return vector
    if np.ma.is_masked(vector):
        dtype = {"b": "boolean", "i": "Int64"}.get(vector.dtype.kind, "float64")
        return pd.Series(vector.data, dtype=dtype).mask(vector.mask)
    values = np.asarray(vector).ravel()
    if values.dtype.kind in "OSU":
        texts = values.tolist()
        if values.dtype.kind == "S" or any(isinstance(text, bytes) for text in texts):
            raise DesignError("The file's text is not in the encoding it states. Pass encoding=.")
        return pd.Series(texts)
    if values.dtype.kind == "f":
        return pd.Series(np.where(np.isnan(values), np.nan, values), dtype="float64")
    return pd.Series(values.astype(values.dtype.newbyteorder("=")))


def _data_frame(columns: object, _: Attributes) -> _Table:
    table = _Table()
    for name, column in columns.items() if isinstance(columns, Mapping) else ():
        # scale() returns a matrix of one column.
        if hasattr(column, "shape") and column.shape[1:] in ((), (1,)):
            table.columns[str(name)] = _series(column)
        else:
            table.nested.append(str(name))
    return table


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    levels = pd.Index(_series(attributes["levels"]))
    known = levels.dropna().unique()  # addNA() makes NA a level
    # R counts from 1, which leaves position 0 for NA.
    positions = np.append(-1, known.get_indexer(levels))
    number = _series(codes).fillna(0).clip(lower=0).to_numpy(int)
    ordered = "ordered" in list(attributes["class"])
    return pd.Series(pd.Categorical.from_codes(positions[number], known, ordered=ordered))


def _labelled(vector: Any, attributes: Attributes) -> pd.Series:
    values = _series(vector)
    if "na_values" in attributes:
        values = values.mask(values.isin(_series(attributes["na_values"])))
    if "na_range" in attributes:
        values = values.mask(values.between(*_series(attributes["na_range"])))
    labels = attributes.get("labels")
    if labels is not None and hasattr(labels, "coords"):
        names = labels.coords[labels.dims[0]].values.tolist()
        values.attrs = dict(zip(labels.values.tolist(), names, strict=True))
    return values


def _integer64(vector: Any, _: Attributes) -> pd.Series:
    # bit64 keeps each integer in the bits of a double, and uses the smallest for NA.
    values = np.asarray(vector, dtype="float64").view("int64")
    return pd.Series(pd.arrays.IntegerArray(values, values == np.iinfo("int64").min))
