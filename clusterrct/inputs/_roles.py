"""Find the treatment, the control arm and the block in a formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from clusterrct import _limits
from clusterrct.errors import DesignError, _first_few, _unknown
from clusterrct.inputs._columns import Column, _spelt_number
from clusterrct.inputs._formula import Factor, Formula, Value
from clusterrct.inputs._labels import Levels, by_group, levels_of, refuse_lookalikes

BLOCK_NAMES = ("block", "stratum", "strata", "pair")
_CONTROL_NAMES = ("control", "placebo", "comparison")


def is_block_name(name: Any) -> bool:
    return str(name).casefold() in BLOCK_NAMES


def named_block(formula: Formula, treatment: str | None) -> list[str]:
    """Return the formula's variable with a block's name, if there is one, in a list."""
    variables = dict.fromkeys(name for factor in formula.right for name in factor.variables)
    found = [name for name in variables if is_block_name(name) and name != treatment]
    if len(found) > 1:
        raise DesignError(
            f"The formula has several variables named like a block: {_first_few(found)}. "
            "Say with block= which one the clusters were randomized within."
        )
    return found


def find_treatment(formula: Formula, treatment: Any, block: list[str]) -> Factor:
    """Return the factor that holds the treatment."""
    variables = [name for factor in formula.right for name in factor.variables]
    if treatment is None:
        treatment = next((name for name in variables if name not in block), None)
        if treatment is None:
            raise DesignError("The formula has no treatment right of '~'. Write it as 'y ~ T'.")
    elif not isinstance(treatment, str):
        raise DesignError("treatment= takes the name of a variable in the formula.")
    elif treatment not in variables:
        raise _unknown("treatment in the formula", treatment, dict.fromkeys(variables))
    if treatment in block:
        raise DesignError(f"{treatment!r} cannot be both the treatment and the block.")
    if formula.factors[formula.outcome].variables == [treatment]:
        raise DesignError(f"{treatment!r} cannot be both the outcome and the treatment.")
    holders = [factor for factor in formula.right if treatment in factor.variables]
    if len(holders) > 1 or len(holders[0].variables) > 1:
        raise DesignError(
            f"The treatment {treatment!r} is inside {_first_few([f.name for f in holders])}. "
            f"Write it in one way only, and cross it with other variables by '*', as in "
            f"'{treatment}*x'. If another variable is the treatment, name it with treatment=."
        )
    return holders[0]


def block_factors(formula: Formula, block: list[str], values: Mapping[str, Value]) -> list[str]:
    """Name the factors that stand for the block in the formula; none if it is not there."""
    holders = {
        variable: [f.name for f in formula.right if f.plain and f.variables == [variable]]
        for variable in block
    }
    for factor in formula.right:
        only_block = len(block) == 1 and factor.variables == block
        if only_block and not factor.plain and not values[factor.name].categorical:
            raise DesignError(
                f"The block is always categorical, so {factor.name!r} has no meaning. "
                f"Write {block[0]!r} alone."
            )
    for variable, names in holders.items():
        if len(names) > 1:
            raise DesignError(f"Write the block {variable!r} in one way, not {_first_few(names)}.")
    present = [names[0] for names in holders.values() if names]
    if len(present) < len(block):
        # Pair numbers that restart in each district: 'pair' then means the whole id.
        return [names[0] for name, names in holders.items() if names and is_block_name(name)][:1]
    if len(block) > 1 and not any(set(present) <= set(term) for term in formula.terms):
        raise DesignError(
            f"The blocks are the combinations of {_first_few(block)}. Write them as "
            f"'{':'.join(present)}' in the formula, or make one column of block ids."
        )
    return present


def crossed_groups(
    terms: list[tuple[str, ...]],
    candidates: list[Factor],
    treatment: str,
    values: Mapping[str, Value],
    clusters: Levels | None,
) -> tuple[list[Factor], list[Factor]]:
    """List the cluster-level variables crossed with treatment: factors, and id-like numbers."""
    crossed = {name for term in terms if len(term) == 2 and treatment in term for name in term}
    factors, numbers = [], []
    for factor in candidates:
        if factor.name == treatment or factor.name not in crossed or not factor.plain:
            continue
        value = values[factor.name]
        per_cluster = value.columns[0].values
        if clusters is not None:
            per_cluster, varies = by_group(per_cluster, clusters)
            if varies.any():
                continue
        if value.categorical:
            factors.append(factor)
        elif _looks_like_ids(per_cluster):
            numbers.append(factor)
    return factors, numbers


def _looks_like_ids(values: Any) -> bool:
    """Whole numbers with three or more values, most of them shared by several clusters."""
    if not np.array_equal(values, np.round(values)):
        return False
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) > 2 and float(np.mean(counts > 1)) >= 0.9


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
    names_control = any(label == control or _is_control_name(label) for label in stray)
    if len(stray) == len(column.used_labels()) or names_control:
        return column
    return column.as_numbers("treatment")


def in_order(levels: Levels, order: list[Any] | None, name: str) -> Levels:
    """Apply the ``levels=`` of ``C()``."""
    if order is None:
        return levels
    if absent := [label for label in levels.labels if label not in order]:
        raise DesignError(f"The levels= of {name!r} leave out {_first_few(absent)}. Add them.")
    rank = np.argsort(np.argsort([order.index(label) for label in levels.labels]))
    return Levels(rank[levels.codes], sorted(levels.labels, key=order.index))


def is_reference_coded(contrast: Any) -> bool:
    return contrast is None or contrast is patsy.Treatment or isinstance(contrast, patsy.Treatment)


def reference_position(labels: list[Any], contrast: Any, name: str) -> int | None:
    """Find the level that ``Treatment(reference)`` names, by label or else by position."""
    reference = getattr(contrast, "reference", None)
    if reference is None:
        return None
    position = position_of(reference, labels)
    if position is not None:
        return position
    if isinstance(reference, int) and -len(labels) <= reference < len(labels):
        return reference % len(labels)
    raise _unknown(f"reference level of {name!r}", reference, labels)


def position_of(label: Any, labels: list[Any]) -> int | None:
    """Find a label, also when a number was typed as text or text as a number."""
    for candidate in (label, _spelt_number(label), str(label)):
        if candidate in labels:
            return labels.index(candidate)
    return None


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
    if len(likely) != 1:
        raise DesignError(
            f"Which of {_first_few(labels)} in {name!r} is the control arm? Say so with "
            f"control={labels[(likely or [0])[0]]!r} or another. If {name!r} is not the "
            "treatment, write the treatment first in the formula or name it with treatment=."
        )
    return likely[0]
