"""Notice where the data suggest other blocks or clusters than were taken."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._labels import Levels, by_group, levels_of
from clusterrct.design._design import Design
from clusterrct.errors import _first_few
from clusterrct.formula import _roles
from clusterrct.formula._parse import Formula, Value
from clusterrct.formula._taken import RolesTaken
from clusterrct.notes import Note

_LIKE_BLOCKS = re.compile(
    r"(?i:(?<![a-z])(block|blk|strat(?!eg)|pair|triplet|match))|(?<=[a-z])(Block|Strat|Pair)"
)


def warnings(taken: RolesTaken) -> list[Note]:
    found = [_named_strata(taken), _coarser_cluster(taken)]
    found += [_merged_ids(taken, role) for role in ("cluster", "block")]
    return [note for note in found if note is not None]


def strata(taken: RolesTaken) -> Note | None:
    """Return the warning for the steps that randomize again, or compare within blocks."""
    return _named_strata(taken) or _possible_strata(taken) or _strata_by_hand(taken)


def _cluster_level(taken: RolesTaken) -> dict[str, Array]:
    """The covariates that could hold blocks, if the user has not said what the blocks are."""
    if taken.design.blocks is not None or taken.request.block is False:
        return {}
    found = {
        name: taken.by_cluster(value)
        for name, value in taken.plain.items()
        if value.categorical or (_LIKE_BLOCKS.search(str(name)) and not _roles.is_block_name(name))
    }
    return {name: x for name, x in found.items() if x is not None and (x % 1 == 0).all()}


def _named_strata(taken: RolesTaken) -> Note | None:
    return _strata([name for name in _cluster_level(taken) if _LIKE_BLOCKS.search(str(name))])


def _possible_strata(taken: RolesTaken) -> Note | None:
    found, arms = [], taken.design.arms
    for name, values in _cluster_level(taken).items():
        codes, labels = pd.factorize(values)
        counts = Design(None, arms, Levels(codes, list(labels)), None).counts()
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        mixed = np.mean((counts > 0).sum(axis=1)[codes] > 1) > 0.5
        # A variable with two levels, such as sex, is common; it must also be balanced.
        if mixed and (len(labels) > 2 or (len(labels) == 2 and abs(counts - expected).max() < 1)):
            found.append(name)
    return _strata(found)


def _strata(names: list[str]) -> Note | None:
    if not names:
        return None
    return Note(
        "possible_blocks",
        "{names} may hold the strata or pairs, but the trial is taken as randomized without any.",
        "If it was randomized within them, pass block={first!r}; if not, block=False.",
        names=_first_few(names),
        first=names[0],
    )


def _strata_by_hand(taken: RolesTaken) -> Note | None:
    """Notice three or more 0/1 columns that mark separate groups of clusters, in all arms."""
    if taken.design.blocks is not None or taken.request.block is False:
        return None
    arms = taken.design.arms.codes
    covered, names = np.zeros(len(arms), bool), []
    for name, value in taken.plain.items() if len(taken.plain) > 2 else ():
        some = value.columns[0].values[taken.some]
        marks = taken.by_cluster(value) if ((some == 0) | (some == 1)).all() else None
        if marks is None or not np.isin(marks, (0, 1)).all() or not 0 < marks.mean() < 0.4:
            continue
        if not covered[marks == 1].any() and np.ptp(arms[marks == 1]):
            covered |= marks == 1
            names.append(name)
    if len(names) < 3 or covered.mean() < 0.6:
        return None
    return Note(
        "possible_blocks",
        "{names} may mark the strata, but the trial is taken as randomized without any.",
        "If it was randomized within them, pass one column of their ids as block=; if not, "
        "block=False.",
        names=_first_few(names),
    )


def _coarser_cluster(taken: RolesTaken) -> Note | None:
    """Notice a list of ids in which one column alone holds whole arms."""
    columns, design = taken.ids["cluster"], taken.design
    for column in columns if len(columns) > 1 else ():
        groups = levels_of(column.take(taken.rows))
        coarser = 2 * len(design.arms) <= len(groups) < len(design.arms.codes)
        if coarser and not by_group(design.per_row(design.arms.codes), groups)[1].any():
            return Note(
                "coarser_cluster",
                "Each combination of {cluster!r} is taken as randomized on its own, but the "
                "treatment is the same throughout each {name!r}.",
                "A list is not two-way clustering. If those were randomized, pass "
                "cluster={name!r}; if not, put the combinations in one column.",
                cluster=taken.roles.cluster,
                name=column.name,
            )
    return None


def _merged_ids(taken: RolesTaken, role: str) -> Note | None:
    """Notice ids numbered 3.1, 3.2, ... 3.9, of which a tenth would be the first again."""
    columns = taken.ids[role]
    design = taken.design
    blocks = design.blocks if design.panel is None else design.panel.schedule.blocks
    groups = design.randomized if role == "cluster" else blocks
    if groups is None or len(columns) != 1 or columns[0].values.dtype.kind != "f":
        return None
    ids = np.round(groups.labels, 6)
    first = np.floor(ids[np.round(ids % 1, 6) == 0.1])
    runs = np.isin(np.round(first[:, None] + np.arange(1, 10) / 10, 6), ids).all(axis=1)
    # With 3.0 or 3.01 among them, the digits are decimals and not a count.
    runs &= ~np.isin(first, ids) & ~np.isin(np.round(first + 0.01, 6), ids)
    if not runs.any():
        return None
    return Note(
        "merged_ids",
        "The ids in {name!r} were read as numbers, so 3.1 and 3.10 would be one {role}.",
        "Read the column as text: as_text={name!r}.",
        name=columns[0].name,
        role=role,
    )


def cluster_effects(
    taken: RolesTaken, formula: Formula, values: Mapping[str, Value]
) -> Note | None:
    """Notice an effect for each cluster, or for each of some units within the clusters."""
    clusters = taken.design.clusters
    if clusters is None:
        return None
    for factor in formula.right:
        value = values[factor.name]
        if (factor.name,) not in formula.terms or not value.categorical:
            continue
        for rows in (taken.some, slice(None)):
            codes, labels = pd.factorize(value.columns[0].values[rows])
            if by_group(clusters.codes[rows], Levels(codes, list(labels)))[1].any():
                break
        else:
            return Note(
                "cluster_effects",
                "Each level of {name!r} lies in one cluster, so its effects absorb the "
                "treatment's.",
                "Leave it out. With survey rounds, name their column with period= and the first "
                "with baseline=: the effects are then absorbed in a difference in differences.",
                name=factor.name,
                treatment=taken.roles.treatment,
            )
    return None
