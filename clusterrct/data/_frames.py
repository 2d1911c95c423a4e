"""Take a table of any common kind, and find columns and rows in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _first_few, _unknown

_ALWAYS_COPIED = 100_000  # values; a larger frame is shared, if pandas copies on write


def as_frame(data: Any) -> pd.DataFrame:
    """Return the data as a DataFrame that the caller's later edits cannot reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not is_shared(data))
        # Even a deep copy shares its labels, and in some releases what its attrs hold.
        frame.columns, frame.attrs = data.columns.copy(deep=True), deepcopy(data.attrs)
        if not is_shared(data):
            frame.index = data.index.copy(deep=True)
        return frame
    library = type(data).__module__.split(".")[0]
    if library == "polars":
        table = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in table})
    if library == "pyarrow":
        # Floats would merge large integer ids in a column that has a missing value.
        return data.to_pandas(integer_object_nulls=True)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except ValueError as error:
            raise DesignError(f"The columns of data do not form a table: {error}.") from error
    hint = " Read a file with clusterrct.read_data()." if isinstance(data, str) else ""
    raise DesignError(
        "data must be a pandas, polars or pyarrow table or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def is_shared(frame: pd.DataFrame) -> bool:
    return frame.size > _ALWAYS_COPIED and (
        int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
    )


class SpotCheck:
    """A hundred rows of some shared columns, which show a write that went round pandas."""

    def __init__(self, columns: Iterable[Array]) -> None:
        views = (column for column in columns if not column.flags.owndata)
        self._spots = [column[:: 1 + len(column) // 100] for column in views]
        self._content = [spots.tobytes() for spots in self._spots]

    def require_unchanged(self) -> None:
        if self._content != [spots.tobytes() for spots in self._spots]:
            raise DesignError(
                "The data were overwritten after the fit, through an array that shares their "
                "memory, and this step needs their rows. Fit again, on data.copy()."
            )


def _from_polars(column: Any) -> Any:
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return column.to_numpy() if column.dtype.is_numeric() else pd.Series(column.to_list())


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Tell whether ``name`` is a column or a named level of the index."""
    return name in frame.columns or (name is not None and name in frame.index.names)


def get_column(frame: pd.DataFrame, name: Any, what: str = "column") -> pd.Series:
    """Return a column, or a named level of the index."""
    if not has_column(frame, name):
        raise _unknown(what, name, frame.columns)
    if name not in frame.columns:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DesignError(f"Several columns are named {name!r}. Rename or drop all but one.")
    return column


def resolve(frame: pd.DataFrame, value: Any, role: str) -> pd.Series:
    """Turn a column name, a Series or an array into one value for each row."""
    if isinstance(value, (str, int)) and not isinstance(value, bool):
        return get_column(frame, value, f"{role} column")
    if isinstance(value, pd.Series):
        return _align(frame, value, role).copy()
    if not hasattr(value, "__len__") or np.ndim(value) != 1:
        raise DesignError(f"{role}= takes a column name or one value for each row of the data.")
    if len(value) != len(frame):
        raise DesignError(
            f"{role}= has {len(value):,} values but the data have {len(frame):,} rows. "
            "Give a column name or one value for each row."
        )
    library = type(value).__module__.split(".")[0]
    if library in ("polars", "pyarrow"):
        value = value.to_list() if library == "polars" else value.to_pylist()
    dtype = object if isinstance(value, (list, tuple)) else None
    return pd.Series(value, index=frame.index, dtype=dtype, copy=True)


def resolve_ids(frame: pd.DataFrame, value: Any, role: str) -> list[pd.Series]:
    """Resolve an id, which may also be a list of columns that together identify a group."""
    if isinstance(value, pd.DataFrame):
        return [resolve(frame, value[name], role) for name in value]
    return [resolve(frame, part, role) for part in id_names(frame, value) or [value]]


def id_names(frame: pd.DataFrame, value: Any) -> list[str]:
    """Return the column names that an id argument gives; none for an array."""
    if isinstance(value, str):
        return [value]
    if not (isinstance(value, (list, tuple)) and all(isinstance(part, str) for part in value)):
        return []
    one_per_row = len(value) == len(frame) and not all(has_column(frame, part) for part in value)
    return [] if one_per_row else list(value)


def _align(frame: pd.DataFrame, series: pd.Series, role: str) -> pd.Series:
    if series.index.equals(frame.index):
        return series
    way_out = f"Put it in the data as a column, or pass {role}=series.to_numpy() to go by position."
    if not series.index.is_unique or (len(series) == len(frame) and not frame.index.is_unique):
        raise DesignError(
            f"The Series given as {role}= cannot be aligned with the data: the indexes differ "
            f"and have repeated labels. {way_out}"
        )
    position = series.index.get_indexer(frame.index)
    if (position < 0).any():
        absent = _first_few(frame.index[position < 0])
        raise DesignError(f"The Series given as {role}= lacks the rows {absent}. {way_out}")
    return series.iloc[position].set_axis(frame.index)


def subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    """Read ``subset=``: True or False for each row, or labels of the index."""
    if isinstance(subset, str) or not hasattr(subset, "__len__"):
        raise DesignError(
            "subset= takes True or False for each row, such as data['age'] > 10, or index labels."
        )
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return resolve(frame, subset, "subset").astype("boolean").fillna(False).to_numpy(bool)
    labels = pd.Index(subset)
    if labels.has_duplicates and frame.index.is_unique:
        raise DesignError(
            "subset= repeats index labels. If it holds 0 and 1 for each row, pass subset == 1."
        )
    absent = labels[~labels.isin(frame.index)]
    if len(absent):
        raise DesignError(f"subset= names rows that are not in the data: {_first_few(absent)}.")
    return frame.index.isin(labels)
