"""Code the treatment's arms, and find the control."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import Column, _spelt_number
from clusterrct.data._labels import Levels, levels_of, position_of, refuse_lookalikes
from clusterrct.data.files._value_labels import names_control
from clusterrct.errors import DesignError, _first_few, _unknown, refusal
from clusterrct.formula._contrasts import in_order, is_reference_coded, reference_position
from clusterrct.formula._parse import Value
from clusterrct.numerics import _limits

_CONTROL_NAMES = ("control", "placebo", "comparison")


def read_arms(value: Value, control: Any) -> tuple[Levels, list[int], bool]:
    """Code the arms with the control first.

    Also return the codes in patsy's order of levels, and whether the treatment is a plain
    two-valued number, which has one column under its own name.
    """
    if len(value.columns) > 1:
        raise DesignError(f"The treatment {value.columns[0].name!r} must be a single column.")
    column = _as_treatment(value.columns[0], control, value.marked)
    found = in_order(levels_of(column), value.order, column.name)
    labels, name = found.labels, column.name
    if len(labels) < 2:
        raise DesignError(
            f"The treatment {name!r} has one arm only ({_first_few(labels)}) in the rows used. "
            "An effect needs two: check the data, the missing values and subset=."
        )
    _limits.require(
        len(labels),
        _limits.ARMS,
        f"{name!r}, taken as the treatment, has {{}} values",
        "Write the treatment first in the formula, or name it with treatment=.",
    )
    refuse_lookalikes(labels, name, "treatment")
    first = _control_position(labels, name, control, value.contrast)
    order = [first, *(i for i in range(len(labels)) if i != first)]
    code = np.argsort(order)
    arms = Levels(code[found.codes] if first else found.codes, [labels[i] for i in order])
    plain = len(labels) == 2 and column.labels is None and not value.marked
    return arms, code.tolist(), plain


def _as_treatment(column: Column, control: Any, marked: bool) -> Column:
    if column.labels is None:
        if column.values.dtype.kind == "f":
            column.floats("treatment")
        if column.values.dtype == bool and not marked:
            return replace(column, values=column.values.astype(np.int64))
        return column
    if column.declared and not all(isinstance(label, str) for label in column.labels):
        return column
    stray = column.stray_text()
    has_control = any(label == control or names_control(label) for label in stray)
    if len(stray) == len(column.used_labels()) or has_control:
        return column
    return column.as_numbers("treatment")


def _is_control_name(label: Any) -> bool:
    return str(label).strip().casefold() in _CONTROL_NAMES


def _control_position(labels: list[Any], name: str, control: Any, contrast: Any) -> int:
    if not is_reference_coded(contrast):
        raise DesignError(
            f"The coefficients of the treatment {name!r} are effects against the control, so it "
            "takes no other contrast. Use control=, and t_test() to compare arms."
        )
    reference = reference_position(labels, contrast, name)
    if control is not None:
        position = position_of(control, labels)
        if position is None:
            raise _unknown(f"control arm of {name!r}", control, labels)
        if reference not in (None, position):
            raise DesignError(
                f"control={control!r} disagrees with the formula's reference level "
                f"{labels[reference or 0]!r}. Give only one of them."
            )
        return position
    if reference is not None:
        return reference
    likely = [i for i, x in enumerate(labels) if _spelt_number(x) == 0 or _is_control_name(x)]
    likely = likely or [i for i, x in enumerate(labels) if names_control(x)]
    if len(likely) != 1:
        raise refusal(
            "no_control",
            "Which of {labels} in {name!r} is the control arm?",
            "Say so with control={first!r} or another. If {name!r} is not the treatment, write "
            "the treatment first in the formula or name it with treatment=.",
            labels=_first_few(labels),
            name=name,
            first=labels[(likely or [0])[0]],
        )
    return likely[0]


def combine_arms(columns: Sequence[Column]) -> tuple[Levels, Array]:
    """Make an arm of each combination of some 0/1 columns; all zero is the control.

    Also return the (arms, columns) values. Single treatments come first, in the order given.
    """
    names, combination = [column.name for column in columns], np.zeros(len(columns[0].values), int)
    for column in columns:
        values = column.floats("treatment")
        if (wrong := (values != 0) & (values != 1)).any():
            raise DesignError(
                f"With a list as treatment=, each column is 0 or 1, but {column.name!r} holds "
                f"{_first_few(np.unique(values[wrong]).tolist())}. For a column of arms, give its "
                "name alone."
            )
        combination = pd.factorize(2 * combination + values.astype(int))[0]
    example = np.empty(combination.max() + 1, np.intp)
    example[combination] = np.arange(len(combination))
    remedy = "List only the columns that were randomized."
    _limits.require(len(example), _limits.ARMS, "The treatments form {} arms", remedy)
    table = np.column_stack([c.take(example).floats("treatment") for c in columns]).astype(int)
    order = np.lexsort([*-table.T[::-1], table.sum(axis=1)])
    table = table[order]
    if table[0].any() or len(table) < 2:
        raise DesignError(
            f"The control arm is the rows in which {_first_few(names)} are all 0, and the rows "
            f"used are {'none' if table[0].any() else 'all'} of that kind. Leave the control's own "
            "column out of treatment=, and check the missing values and subset=."
        )
    labels = [" + ".join(itertools.compress(names, row)) for row in table]
    labels[0] = "none" if "control" in names else "control"
    return Levels(np.argsort(order)[combination], labels), table


def treatment_name(names: Sequence[str], table: Array) -> str:
    """Write the 0/1 columns as they would stand in a formula that gives each arm its mean."""
    sign = "*" if table.sum(axis=1).max() > 1 else " + "
    return names[0] if len(names) == 1 else f"({sign.join(names)})"
