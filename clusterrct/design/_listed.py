"""The user's own list of assignments, matched to the clusters of a fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array, Seed
from clusterrct.data._columns import _spelt_number
from clusterrct.data._frames import as_frame, has_column
from clusterrct.data._labels import Levels, position_of
from clusterrct.design._assignment import Assignment, Draws, Sequences, arm_counts
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _first_few
from clusterrct.notes import Note
from clusterrct.numerics._batches import check_reps


def listed(given: ArrayLike | pd.DataFrame, sample: Sample) -> Assignment:
    """Read a list of arms; or, where conditions change, of sequences numbered from the earliest."""
    if (panel := sample.design.panel) is None:
        return Listed(given, sample)
    design = sample.design.as_randomized()
    design = replace(design, arms=Levels(design.arms.codes, list(range(1, len(design.arms) + 1))))
    return Sequences(panel, Listed(given, replace(sample, design=design)))


class Listed(Assignment):
    """Each row of the user's table is as likely as any other."""

    def __init__(self, given: ArrayLike | pd.DataFrame, sample: Sample) -> None:
        self.sample, labels = sample, sample.design.arms.labels
        values = _by_unit(_as_table(given), sample)
        if not len(values):
            raise DesignError("assignments= holds no assignment. Give it a row for each.")
        check_reps(len(values))
        # `allowed_assignments` notes its number of rows, and one of them is the one drawn.
        self._whole_set = getattr(given, "attrs", {}).get("allowed") == len(values)
        self.arms = arms = _arm_codes(values, labels)
        if (arms < 0).any():
            raise DesignError(
                f"assignments= holds {_first_few(pd.unique(values[arms < 0]))}, but the arms are "
                f"{_first_few(labels, 10)}."
            )

    def probabilities(self) -> Array:
        codes = range(len(self.sample.design.arms))
        return np.column_stack([(self.arms == t).mean(axis=0) for t in codes])

    def draws(self, reps: int, seed: Seed) -> Draws:
        """Return every row. If the actual assignment is not one, they count as a random sample."""
        size, exact = len(self.arms), (self.arms == self.sample.design.arms.codes).all(axis=1).any()
        draws = Draws(self._rows, size if exact else np.inf, size, 0)
        draws.notes = [] if exact else self._unlike_trial()
        return draws

    def among(self, arms: Sequence[int], kinds: Array) -> Listed:
        rows, actual, kept = self.arms, self.sample.design.arms.codes, copy(self)
        allowed = np.where(np.isin(actual, arms), np.isin(rows, arms), rows == actual)
        kept.arms = rows[(allowed & (kinds[rows] == kinds[actual])).all(axis=1)]
        if not len(kept.arms):
            raise DesignError(
                "None of the assignments leaves the other arms as they are. List reassignments "
                "among the arms that are compared."
            )
        return kept

    def _rows(self, number: Array, rng: np.random.Generator | None) -> Array:
        return self.arms[number].astype(np.intp)

    def _unlike_trial(self) -> list[Note]:
        """Warn when the list looks like that of another design, or has its columns out of order."""
        if self._whole_set:
            text = (
                "The actual assignment is not in this allowed set, which may be another design's."
            )
            advice = (
                "Give allowed_assignments() the data, arguments and seed that assign() had, and "
                "the fit the same cluster=."
            )
            return [Note("unlike_assignments", text, advice)]
        blocks, counts = self.sample.design.blocks, self.sample.design.counts()
        if blocks is None or self.sample.rows is not None:
            return []
        listed = (arm_counts(row, blocks.codes, counts.shape) for row in self.arms[:200])
        if all(np.array_equal(one, counts) for one in listed):
            return []
        text = (
            "The actual assignment is not among those listed, and some of these fill the arms of "
            "a block with other numbers of clusters than the trial did."
        )
        advice = "Check that each column of assignments= belongs to the right cluster."
        return [Note("unlike_assignments", text, advice)]


def _as_table(given: ArrayLike | pd.DataFrame) -> Array | pd.DataFrame:
    """Keep the labels of whatever has them."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, Mapping) or hasattr(given, "schema"):  # polars and pyarrow have one
        return as_frame(given)
    if isinstance(given, (list, tuple)):
        if given and all(isinstance(row, (pd.Series, Mapping)) for row in given):
            return pd.DataFrame([pd.Series(row) for row in given]).reset_index(drop=True)
        return np.array(given, dtype=object)
    return np.asarray(given)


def _arm_codes(values: Array, labels: list[Hashable]) -> Array:
    """Return the code of each label, and -1 for what names no arm."""
    codes, distinct = pd.factorize(values.ravel())
    positions = [position_of(label, labels) for label in distinct.tolist()]
    known = np.array([-1 if code is None else code for code in [*positions, None]], np.int8)
    return known[codes].reshape(values.shape)


def _by_unit(table: Array | pd.DataFrame, sample: Sample) -> Array:
    """Return (assignments, clusters) labels from a labelled table or an ordered array."""
    units = sample.unit_labels()
    if not isinstance(table, pd.DataFrame):
        if table.ndim != 2 or table.shape[1] != len(units):
            raise DesignError(
                f"assignments= has the shape {table.shape}. It needs a row for each assignment and "
                f"a column for each of the {len(units):,} clusters in the fit, in the order of "
                "their ids; or pass a DataFrame whose columns are the ids."
            )
        return table
    across, down = _positions(units, table.columns), _positions(units, table.index)
    columns_sure = across is not None and not _may_be_counter(table.columns, sample)
    index_sure = down is not None and not _may_be_counter(table.index, sample)
    # An axis with a name says that it holds the ids.
    if across is not None and columns_sure and (not index_sure or table.columns.name is not None):
        return table.to_numpy()[:, across]
    if across is not None and (not index_sure or (columns_sure and table.index.name is None)):
        values, actual = table.to_numpy()[:, across], sample.design.arms
        if (_arm_codes(values, actual.labels) == actual.codes).all(axis=1).any():
            return values  # the actual assignment confirms the reading
        raise DesignError(
            "Cannot tell whether the columns of assignments= are the clusters' ids or only "
            "numbered, and no row is the actual assignment. If they are the ids, say so with "
            'assignments=table.rename_axis(columns="cluster").'
        )
    # A square table whose rows are only numbered may as well have misnamed columns.
    square = table.shape[0] == table.shape[1] and _counts_up(table.index)
    if down is not None and index_sure and not square:
        return table.to_numpy()[down].T
    raise DesignError(
        f"assignments= needs a row for each assignment, and one column for each cluster, named "
        f"{_first_few(units)}. Its columns are {_first_few(table.columns)}. Rename them, or pass "
        "an array whose columns are in the order of the ids."
    )


def _positions(ids: pd.Index, axis: pd.Index) -> Array | None:
    """Find every id once among the labels, also when numbers were typed as text."""
    for key in (lambda label: label, str, _spelling):
        wanted, labels = ([key(x) for x in index.tolist()] for index in (ids, axis))
        position = {label: i for i, label in enumerate(labels)}
        distinct = len(position) == len(labels) and len(set(wanted)) == len(wanted)
        if distinct and all(label in position for label in wanted):
            return np.array([position[label] for label in wanted])
    return None


def _spelling(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    number = _spelt_number(label)
    return str(label).strip() if number is None else number


def _counts_up(axis: pd.Index) -> bool:
    """Tell whether an axis has no name and runs 0, 1, 2 or 1, 2, 3, as pandas and R number rows."""
    if axis.name is not None or not len(axis) or (first := _spelling(axis[0])) not in (0, 1):
        return False
    return all(_spelling(label) == i for i, label in enumerate(axis, int(first == 1)))


def _may_be_counter(axis: pd.Index, sample: Sample) -> bool:
    """Tell whether an axis that has all the ids may have them only by counting past them."""
    ids, name = sample.unit_labels(), sample.roles.cluster
    if len(axis) == len(ids) or not _counts_up(axis):
        return False
    if sample.design.clusters is None:  # the data also have the units that the fit lost
        ids = sample.frame.index
    elif has_column(sample.frame, name):
        ids = pd.Index(sample.frame[name].dropna().unique())
    return not set(map(_spelling, axis)) <= set(map(_spelling, ids))
