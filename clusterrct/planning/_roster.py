"""The clusters to be assigned, in an order that owes nothing to the order of the rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import get_column, has_column, id_names, resolve_ids
from clusterrct.data._labels import Levels, by_group, identify, identify_known
from clusterrct.errors import DesignError, _count, _first_few, _warn
from clusterrct.notes import Note
from clusterrct.numerics import _limits

_SIZE = "cluster_size"
_FEW_LEVELS = 5  # such as "1", "2" and "3 or more"
_ROLES = {"match_on": "matching variable", "balance_on": "balancing variable"}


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


def cluster_values(
    frame: pd.DataFrame, given: object, clusters: Levels, keyword: str
) -> tuple[Array, list[str]]:
    """Give the cluster means of the variables to match or balance on, and a name for each."""
    variables, role = [], _ROLES[keyword]
    for name in _names(given, keyword):
        if name != _SIZE or has_column(frame, name):
            column = clean(get_column(frame, name, f"{keyword} column"), str(name))
            text = column.labels is not None and (column.declared or column.stray_text())
            if text and keyword == "balance_on":
                shares = _level_shares(column, clusters, role)
                variables += [(share, column.name) for share in shares]
            else:
                variables.append((_cluster_means(column, clusters, role), column.name))
        elif len(clusters) < len(frame):
            variables.append((np.bincount(clusters.codes), _SIZE))
        else:
            raise DesignError(
                f"{_SIZE!r} counts the rows of each cluster, and each has one. Give cluster=, or "
                "name the column that holds the sizes."
            )
    return np.column_stack([values for values, _ in variables]), [name for _, name in variables]


def _names(given: object, keyword: str) -> list[Any]:
    names = list(given) if isinstance(given, (list, tuple, pd.Index)) else [given]
    if not names or not all(isinstance(name, (str, int)) for name in names):
        raise DesignError(f"{keyword}= takes a column name or a list of them.")
    return names


def with_sorted_levels(frame: pd.DataFrame, balance_on: object) -> dict[Hashable, pd.Categorical]:
    """Sort the levels of the Categoricals to balance for which that changes the one left out.

    Of two levels, either one's share holds all that the other's does.
    """
    changed = {}
    for name in _names(balance_on, "balance_on"):
        if not has_column(frame, name):
            continue
        values = get_column(frame, name, "balance_on column")
        column = clean(values, str(name))
        if column.declared and len(levels := column.used_labels()) > 2:
            in_order = pd.Categorical(values.tolist())
            if clean(in_order, str(name)).used_labels()[0] != levels[0]:
                changed[name] = in_order
    return changed


def _level_shares(column: Column, clusters: Levels, role: str) -> Array:
    """Give the share of each cluster's rows at each level but the first: (levels, clusters)."""
    levels, stray = identify_known(column, role), column.stray_text()
    if not column.declared and len(levels) > max(2 * len(stray), _FEW_LEVELS):
        raise DesignError(
            f"The {role} {column.name!r} is mostly numbers but holds {_first_few(stray)}. Recode "
            "these values, or make the column a Categorical."
        )
    if len(levels) >= min(len(clusters), _limits.SUBGROUPS):
        raise DesignError(
            f"The {role} {column.name!r} is text with {len(levels):,} different values, too many "
            "to balance. Group them, or recode them as numbers."
        )
    seen = levels.codes >= 0
    count = _count_seen(column.name, seen, clusters, role)
    rows = np.zeros((len(levels), len(clusters)))
    np.add.at(rows, (levels.codes[seen], clusters.codes[seen]), 1)
    return rows[min(1, len(levels) - 1) :] / count


def _count_seen(name: str, seen: Array, clusters: Levels, role: str) -> Array:
    """Count each cluster's rows that have a value; every cluster needs one."""
    count = np.bincount(clusters.codes[seen], minlength=len(clusters))
    if not count.all():
        raise DesignError(
            f"The {role} {name!r} is missing for {clusters.named(count == 0)}. Fill it in (a rough "
            "value only loosens the balance), or use other variables."
        )
    if not seen.all():
        text = (
            "The {role} {name!r} is missing in {rows}; their clusters get the mean of the other "
            "rows."
        )
        _warn(Note("partly_missing", text, role=role, name=name, rows=_count((~seen).sum(), "row")))
    return count


def _cluster_means(column: Column, clusters: Levels, role: str) -> Array:
    if column.labels is not None and (stray := column.stray_text()):
        raise DesignError(
            f"The {role} {column.name!r} must be numeric but holds {_first_few(stray)}. "
            "Recode it as numbers, or give it as block= to match within its levels."
        )
    values = column.floats(role)
    seen = ~np.isnan(values)
    count = _count_seen(column.name, seen, clusters, role)
    values, codes = values[seen], clusters.codes[seen]
    # Summed in sorted order from each cluster's least value: row order cannot move the last digit.
    order = np.lexsort((values, codes))
    values, codes = values[order], codes[order]
    least = values[np.cumsum(count) - count]
    return least + np.bincount(codes, values - least[codes]) / count


def _value_rank(column: Column) -> Array:
    """Rank a column's values from 1, with 0 for missing."""
    if column.labels is None:
        rank = np.searchsorted(np.unique(column.values[column.known]), column.values)
    else:
        ranks = np.append(_text_rank(column.labels), 0)
        rank = np.unique(ranks[column.values], return_inverse=True)[1]
    return np.where(column.known, rank + 1, 0)


def _text_rank(labels: list[Hashable]) -> Array:
    """Rank labels by their text, so that 7, 7.0, "7" and any order of categories agree.

    Recorded seeds depend on this order: it must never change.
    """
    texts = [label_text(label) for label in labels]
    return np.argsort(sorted(range(len(texts)), key=texts.__getitem__))


def label_text(label: object) -> str:
    if isinstance(label, tuple):
        return "\0".join(map(label_text, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
