"""Find the treatment and the block in a formula."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterrct.data._labels import Levels, by_group, levels_of, lookalikes, refuse_lookalikes
from clusterrct.data.files._cells import bare
from clusterrct.errors import DesignError, _first_few, _unknown
from clusterrct.formula._parse import Factor, Formula, Value
from clusterrct.notes import Note

BLOCK_NAMES = ("block", "stratum", "strata", "pair")


def is_block_name(name: Any) -> bool:
    return str(name).casefold() in BLOCK_NAMES


def named_block(formula: Formula, treatment: Collection[str]) -> list[str]:
    """Return the formula's variable with a block's name, if there is one, in a list."""
    variables = dict.fromkeys(name for factor in formula.right for name in factor.variables)
    found = [name for name in variables if is_block_name(name) and name not in treatment]
    if len(found) > 1:
        raise DesignError(
            f"The formula has several variables named like a block: {_first_few(found)}. "
            "Say with block= which one the clusters were randomized within."
        )
    return found


def declared_treatment(treatment: object) -> list[str]:
    """Read ``treatment=``: nothing, one name, or the names of several 0/1 columns."""
    if treatment is None or isinstance(treatment, str):
        return [] if treatment is None else [treatment]
    names = list(treatment) if isinstance(treatment, (list, tuple, pd.Index)) else []
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise DesignError(
            "treatment= takes the name of a variable in the formula, or a list of different 0/1 "
            "variables."
        )
    return names


def find_treatment(formula: Formula, treatment: str | None, block: list[str]) -> Factor:
    """Return the factor that holds the treatment."""
    variables = [name for factor in formula.right for name in factor.variables]
    if treatment is None:
        treatment = next((name for name in variables if name not in block), None)
        if treatment is None:
            raise DesignError("The formula has no treatment right of '~'. Write it as 'y ~ T'.")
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


def crossed_with(
    terms: list[tuple[str, ...]], candidates: list[Factor], treatment: Collection[str]
) -> list[Factor]:
    """List the plain variables that the formula crosses with the treatment."""
    pairs = [term for term in terms if len(term) == 2 and set(term) & set(treatment)]
    crossed = {name for term in pairs for name in term} - set(treatment)
    return [factor for factor in candidates if factor.name in crossed and factor.plain]


def cluster_groups(
    candidates: list[Factor], values: Mapping[str, Value], clusters: Levels | None
) -> tuple[list[Factor], list[Factor]]:
    """List the cluster-level variables that could be blocks: factors, and id-like numbers."""
    factors, numbers = [], []
    for factor in candidates:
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


def mistyped_blocks(factor: Factor, value: Value, clusters: Levels) -> list[Note]:
    """Question a factor that would be the block but for a few cells."""
    if not value.categorical:
        return []
    levels, name = levels_of(value.columns[0]), value.columns[0].name
    if lookalikes(levels.labels):
        merged = np.unique([bare(label) for label in levels.labels], return_inverse=True)[1]
        if not by_group(merged[levels.codes], clusters)[1].any():
            refuse_lookalikes(levels.labels, name, "block")
    chosen, varies = by_group(levels.codes, clusters)
    several = clusters.sizes > 1
    few = 0 < varies.sum() <= max(1, several.sum() / 20)
    # A rare trait of people also varies in few clusters, but is the same in all the others.
    if not few or len(np.unique(chosen[several & ~varies])) < 2:
        return []
    note = Note(
        "nearly_blocks",
        "{name!r} is used as a covariate and not as the blocks, because it varies within "
        "{clusters}, though in no other.",
        'If it holds the blocks, correct those rows and pass block="{variable}"; if not, '
        "block=False.",
        name=name,
        variable=factor.variables[0],
        clusters=clusters.masked(varies, "the clusters {}", "a few clusters"),
    )
    return [note]


def _looks_like_ids(values: Any) -> bool:
    """Whole numbers with three or more values, most of them shared by several clusters."""
    if not np.array_equal(values, np.round(values)):
        return False
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) > 2 and float(np.mean(counts > 1)) >= 0.9
