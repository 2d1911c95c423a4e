"""The clusters to be assigned, in an order that owes nothing to the order of the rows."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._columns import Column, clean
from clusterrct.design._frames import get_column, has_column, id_names, resolve_ids
from clusterrct.design._labels import Levels, by_group, identify
from clusterrct.errors import DesignError, _count, _first_few, _warn
from clusterrct.notes import Note

_SIZE = "cluster_size"


def read_ids(frame: pd.DataFrame, value: object, role: str) -> Levels:
    """Code an id argument, in the order of the labels' text."""
    parts = resolve_ids(frame, value, role)
    names = id_names(frame, value) or [role] * len(parts)
    columns = [clean(part, name) for part, name in zip(parts, names, strict=True)]
    for column in columns:
        if column.missing is not None:
            raise DesignError(
                f"The {role} id {column.name!r} is missing in rows "
                f"{_first_few(frame.index[column.missing])}. Fill it in or drop these rows."
            )
    levels = identify(columns, role)
    rank = _text_rank(levels.labels)
    return Levels(rank[levels.codes], [levels.labels[i] for i in np.argsort(rank)])


def rows_as_clusters(frame: pd.DataFrame, strata: Levels) -> Levels:
    """Rank rows that have no id by their values, column after column, and then by the index."""
    rank = strata.codes
    table = frame.reset_index(drop=True)
    columns = [table.iloc[:, i] for i in range(table.shape[1])]
    for values in [*columns, frame.index.to_flat_index().to_series()]:
        if rank.max() + 1 == len(rank):
            break
        try:
            column = clean(values, "")
        except DesignError:  # a column of lists has no order
            continue
        rank = np.unique(rank * (len(rank) + 1) + _value_rank(column), return_inverse=True)[1]
    order = np.argsort(rank, kind="stable")
    return Levels(np.argsort(order), frame.index[order].tolist())


def stratum_of(clusters: Levels, strata: Levels) -> Array:
    """Give each cluster's stratum."""
    stratum, varies = by_group(strata.codes, clusters)
    if varies.any():
        raise DesignError(
            f"Clusters {clusters.named(varies)} appear in several blocks. If ids restart in each "
            'block, name both columns, as in cluster=["block", "school"].'
        )
    return stratum


def matching_values(
    frame: pd.DataFrame, match_on: object, clusters: Levels
) -> tuple[Array, list[str]]:
    """Give the cluster means of the matching variables, and their names."""
    names = list(match_on) if isinstance(match_on, (list, tuple, pd.Index)) else [match_on]
    if not names or not all(isinstance(name, (str, int)) for name in names):
        raise DesignError("match_on= takes a column name or a list of them.")
    columns = []
    for name in names:
        if name != _SIZE or has_column(frame, name):
            column = clean(get_column(frame, name, "match_on column"), str(name))
            columns.append(_cluster_means(column, clusters))
        elif len(clusters) < len(frame):
            columns.append(np.bincount(clusters.codes))
        else:
            raise DesignError(
                f"{_SIZE!r} counts the rows of each cluster, and each has one. Give cluster=, or "
                "match on the column that holds the sizes."
            )
    return np.column_stack(columns), [str(name) for name in names]


def _cluster_means(column: Column, clusters: Levels) -> Array:
    if column.labels is not None and (stray := column.stray_text()):
        raise DesignError(
            f"The matching variable {column.name!r} must be numeric but holds {_first_few(stray)}. "
            "Recode it as numbers, or give it as block= to match within its levels."
        )
    values = column.floats("matching variable")
    seen = ~np.isnan(values)
    values, codes = values[seen], clusters.codes[seen]
    count = np.bincount(codes, minlength=len(clusters))
    if not count.all():
        raise DesignError(
            f"The matching variable {column.name!r} is missing for {clusters.named(count == 0)}. "
            "Fill it in (a rough value only loosens the match), or match on other variables."
        )
    if not seen.all():
        text = (
            "The matching variable {name!r} is missing in {rows}; their clusters are matched on "
            "the mean of the other rows."
        )
        _warn(Note("partly_missing", text, name=column.name, rows=_count((~seen).sum(), "row")))
    # Summed in sorted order from each cluster's least value: row order cannot move the last digit.
    order = np.lexsort((values, codes))
    values, codes = values[order], codes[order]
    least = values[np.cumsum(count) - count]
    return least + np.bincount(codes, values - least[codes]) / count


def _value_rank(column: Column) -> Array:
    """Rank a column's values from 1, with 0 for missing."""
    if column.labels is None:
        seen = slice(None) if column.missing is None else ~column.missing
        rank = np.searchsorted(np.unique(column.values[seen]), column.values)
    else:
        ranks = np.append(_text_rank(column.labels), 0)
        rank = np.unique(ranks[column.values], return_inverse=True)[1]
    return rank + 1 if column.missing is None else np.where(column.missing, 0, rank + 1)


def _text_rank(labels: list[Hashable]) -> Array:
    """Rank labels by their text, so that 7, 7.0, "7" and any order of categories agree.

    Recorded seeds depend on this order: it must never change.
    """

    def text(label: object) -> str:
        if isinstance(label, tuple):
            return "\0".join(map(text, label))
        return str(int(label) if isinstance(label, float) and label.is_integer() else label)

    texts = [text(label) for label in labels]
    return np.argsort(sorted(range(len(texts)), key=texts.__getitem__))
