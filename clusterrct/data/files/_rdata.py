"""Read a data frame from R's .rds and .rda files.

The library rdata parses the file. Only the chosen data frame is then converted, so that the
other objects of a workspace cannot get in the way.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clusterrct.data.files._options import Options, require
from clusterrct.data.files._typed import Variable, build_typed
from clusterrct.errors import DesignError, _first_few, _unknown, _warn
from clusterrct.notes import Note

if TYPE_CHECKING:
    from rdata.parser import RObject

_LATIN1, _UTF8 = 4, 8  # the flags with which R marks a string's encoding


def read_r(raw: bytes, options: Options) -> pd.DataFrame:
    """Read the file's data frame, with the labels that haven, Hmisc or foreign gave it."""
    parser = require("rdata", "R files").parser
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the extension
            parsed = parser.parse_data(raw, expand_altrep=False)
    except (NotImplementedError, RecursionError) as error:
        if "format" in str(error).lower():
            raise
        raise DesignError(
            "The file holds R objects that cannot be read outside R, such as raw vectors. "
            "In R, save the data frame alone with saveRDS(), without list columns."
        ) from error
    content = _Object(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
    table = _choose(content, options.sheet)
    # scale() returns a matrix of one column.
    columns = list(table.items())
    flat = [c.kind != "VEC" and c.attribute("dim")[1:] in ([], [1]) for _, c in columns]
    if nested := [name for (name, _), ok in zip(columns, flat, strict=True) if not ok]:
        text = "Left out columns that hold lists or matrices: {names}."
        _warn(Note("nested_columns", text, names=_first_few(nested)))
    return build_typed([_variable(table, j, *c) for j, c in enumerate(columns) if flat[j]], options)


@dataclass
class _Object:
    """An R object as it was parsed, and the encoding of its unmarked text."""

    node: RObject
    encoding: str

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, _Object]:
        node = self.node.value[2] if self.kind == "ALTREP" else self.node.attributes
        return dict(_Object(node, self.encoding).items()) if node else {}

    def attribute(self, name: str) -> list:
        return self.attributes[name].vector().tolist() if name in self.attributes else []

    def items(self) -> Iterator[tuple[str, _Object]]:
        """Yield the named parts of a list or a pairlist; names may repeat."""
        if self.kind == "VEC":
            parts = zip(self.attribute("names"), self.node.value, strict=False)
            for j, (name, part) in enumerate(parts, 1):
                named = isinstance(name, str) and name
                yield name if named else f"column_{j}", _Object(part, self.encoding)
        node = self.node
        while node.info.type.name == "LIST" and node.tag:
            yield self._symbol(node.tag), _Object(node.value[0], self.encoding)
            node = node.value[1]

    def vector(self) -> pd.Series:
        """Return the values, whatever their class."""
        values = self.node.value
        if self.kind == "ALTREP":
            return self._expanded()
        if self.kind == "STR":
            return pd.Series([self._text(char) for char in values])
        if self.kind not in ("LGL", "INT", "REAL", "CPLX"):
            return pd.Series([], dtype=object)
        if np.ma.is_masked(values):  # the NA of integers and logicals
            dtype = "boolean" if self.kind == "LGL" else "Int64"
            return pd.Series(values.data, dtype=dtype).mask(values.mask)
        return pd.Series(np.array(values, dtype=values.dtype.newbyteorder("=")))

    def _expanded(self) -> pd.Series:
        """Spell out a vector that R stores in short: 6:1, sort(x) or as.character(x)."""
        about, state, _ = self.node.value
        form = self._symbol(about.value[0])
        if form in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value
            dtype = "int32" if form == "compact_intseq" else "float64"
            return pd.Series((start + step * np.arange(int(length))).astype(dtype))
        if form != "deferred_string" and not form.startswith("wrap_"):
            raise DesignError(
                f"A column is stored in a form that only an R package can read ({form}). "
                "Save the data from R as CSV."
            )
        values = _Object(state.value[0], self.encoding).vector()
        if form == "deferred_string":
            return pd.Series([None if pd.isna(x) else f"{x:.15g}" for x in values])
        return values

    def _symbol(self, node: RObject) -> str:
        return (node.referenced_object or node).value.value.decode(self.encoding, "replace")

    def _text(self, char: RObject) -> str | None:
        flags = char.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        if char.value is None:
            return None
        for attempt in (encoding, "latin-1" if flags & _LATIN1 else self.encoding):
            with suppress(UnicodeError, LookupError):
                return char.value.decode("ascii" if char.value.isascii() else attempt)
        raise DesignError(
            f"The text {repr(char.value[:40])[1:]} is not in the encoding that the file states. "
            "Pass encoding=."
        )


def _choose(content: _Object, name: str | None) -> _Object:
    if "data.frame" in content.attribute("class"):
        return content
    tables = {
        key: part
        for key, part in content.items()
        if part.kind == "VEC" and "data.frame" in part.attribute("class")
    }
    if not tables:
        raise DesignError("The file holds no data frame. In R, save as.data.frame() of the data.")
    if name is None and len(tables) > 1:
        raise DesignError(
            f"The file holds several data frames: {_first_few(tables, 20)}. Name one in sheet=."
        )
    if name is not None and str(name) not in tables:
        raise _unknown("data frame", name, tables)
    return tables[str(name or next(iter(tables)))]


def _variable(table: _Object, j: int, name: str, column: _Object) -> Variable:
    """Convert column ``j``. The package foreign keeps labels on the table, by position."""

    def on_table(attribute: str) -> list:
        entries = table.attribute(attribute)
        names = table.attributes[attribute].attribute("names") if entries else []
        if name in names:
            return [entries[names.index(name)]]
        return [entries[j]] if not names and len(entries) == len(table.node.value) else []

    described = column.attribute("label") + on_table("var.labels") + on_table("variable.labels")
    label = next((text for text in described if isinstance(text, str) and text), None)
    values = _values(column)
    sets = dict(table.attributes["label.table"].items()) if on_table("val.labels") else {}
    sources = [column.attributes.get(key) for key in ("labels", "value.labels")]
    source = next(filter(None, sources + [sets.get(key) for key in on_table("val.labels")]), None)
    if source is None or isinstance(values.dtype, pd.CategoricalDtype):
        return Variable(name, values, label)
    codes = source.vector()
    if values.dtype.kind in "iuf":
        codes = pd.to_numeric(codes, errors="coerce")
    pairs = zip(codes.tolist(), source.attribute("names"), strict=False)
    labels = {code: text for code, text in pairs if isinstance(text, str) and not pd.isna(code)}
    return Variable(name, values, label, labels)


def _values(column: _Object) -> pd.Series:
    values, classes = column.vector(), column.attribute("class")
    if "integer64" in classes:
        # bit64 keeps each integer in the bits of a double, and uses the smallest for NA.
        whole = values.to_numpy().view("int64")
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo("int64").min))
    if "factor" in classes:
        levels = pd.Index(column.attributes["levels"].vector())
        known = levels.dropna().unique()  # addNA() makes NA a level
        # R counts from 1, which leaves position 0 for NA.
        positions = np.append(-1, known.get_indexer(levels))[values.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(positions, known, "ordered" in classes))
    if column.kind != "STR" and values.dtype.kind == "f":
        values = values.where(values.notna())  # R's NA is a NaN that makes NumPy warn
    if codes := column.attribute("na_values"):
        values = values.mask(values.isin(codes))
    if bounds := column.attribute("na_range"):
        values = values.mask(values.between(*bounds).fillna(False))
    with suppress(OverflowError, ValueError):  # a date out of range stays a number
        if "Date" in classes:
            return pd.to_datetime(values, unit="D")
        if "POSIXct" in classes:
            return pd.to_datetime(values, unit="s", utc=True)
    return values
