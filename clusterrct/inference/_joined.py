"""Effects of several fits as one, matched by the ids of their clusters or blocks."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, refusal
from clusterrct.inference._contributions import Contributions, Ids, Shares, matched
from clusterrct.inference._description import Description
from clusterrct.inference._effects import Effects, known
from clusterrct.inference._units import Units, comparable, require_one_trial
from clusterrct.notes import Note, once_for_all
from clusterrct.numerics._linalg import divide, group_sums
from clusterrct.pipeline import Figures

# Of a variance, the share that must be left when its clusters are summed by block.
_ROUGH, _LEAST = 0.8, 0.4


def joined(names: Sequence[Hashable], each: Sequence[Effects], index: pd.Index) -> Effects:
    """Put effects end to end. Each keeps its own covariance, and Σ ψ_a ψ_b' is that between two."""
    if len(each) == 1:
        return replace(each[0], index=index)
    units = [part.units() for part in each]
    owners = [name for name, own in zip(names, units, strict=True) for _ in own]
    every = [one for own in units for one in own]
    require_one_trial(owners, every)
    shares, rough = _by_common_units(names, each, every)
    starts = np.cumsum([0, *map(len, each)])
    total = Contributions.summed(list(zip(starts, shares, strict=False)), starts[-1])
    notes = once_for_all(list(zip(names, (part.notes for part in each), strict=True)))
    size = typical_size([part.size() for part in each])
    return Effects(
        index, Figures(*np.hstack([part.figures for part in each])), [*notes, *rough],
        partial(_shared_description, each), known(total), each[0].scale,
        units=known(every), size=known(size), null=np.concatenate([part.nulls for part in each]),
    ).about("stack")  # fmt: skip


def typical_size(sizes: Sequence[float]) -> float:
    """Average the sizes of some tests, taking one that was not judged to hold."""
    return float(np.mean(np.nan_to_num(sizes, nan=0.05)))


def _shared_description(each: Sequence[Effects]) -> Description:
    """Return the first description, if what it says of the design and the errors holds for all."""
    trials = [part.describe() for part in each]
    said = [(t.roles.cluster, t.roles.block, t.cov_type, t.options, t.over_time) for t in trials]
    if any(own != said[0] for own in said):
        raise DesignError("The fits differ in their design or their errors.")
    return trials[0]


def _by_common_units(
    names: Sequence[Hashable], each: Sequence[Effects], units: Sequence[Units]
) -> tuple[list[Contributions], list[Note]]:
    """Spell the ids alike; and where some fit's unit is a whole block, make it every fit's."""
    shares = _spelt_alike([part.contributions for part in each])
    blocked = [own for own in units if own.blocks is not None]
    whole = list(dict.fromkeys(b for own in shares for b in _whole_blocks(own, blocked)))
    if not whole:
        return shares, []
    if len({own.block for own in blocked}) > 1:
        text = "These fits have different blocks, and a variance that is taken between blocks."
        raise refusal("not_one_trial", text, "Give them the same block=.")
    rough = []
    for i, (own, part) in enumerate(zip(shares, each, strict=True)):
        summed = _summed_by_block(own, blocked, whole)
        if summed is own:
            continue
        shares[i] = summed.matched_to(part.covariance)
        with suppress(DesignError):
            if not part.describe().uses_blocks:  # its variance has more than the error in it
                continue
        left = np.nanmin(np.append(divide(summed.std_err, own.std_err, np.nan), 1)) ** 2
        if left < _ROUGH:
            rough.append(_rough(names[i], left))
    return _spelt_alike(shares), rough[:1]


def _rough(name: Hashable, left: float) -> Note:
    note = Note(
        "unlike_variances",
        "The variance of {name!r} is taken within blocks where another fit's is taken between "
        "them, so their covariance is {how}.",
        "Fit all of them with 'T + block', or on the same clusters with one cov_type=.",
        name=name,
        how="unknown" if left < _LEAST else "rough",
    )
    if left < _LEAST:
        raise DesignError(note)
    return note


def _spelt_alike(shares: Sequence[Contributions]) -> list[Contributions]:
    levels = [dict(own.levels) for own in shares]
    for name in {name for own in levels for name in own}:
        present = [own for own in levels if name in own]
        for own, ids in zip(present, comparable([own[name].ids for own in present]), strict=True):
            own[name] = own[name]._replace(ids=ids)
    return list(map(Contributions, levels))


def _whole_blocks(shares: Contributions, blocked: Sequence[Units]) -> list[Hashable]:
    """List the blocks that have a share in place of their clusters."""
    if "block" not in shares.levels or not _used(shares.levels["block"]).any():
        return []
    labels, whole = list(shares.levels["block"].ids), _used(shares.levels["block"])
    if (finer := shares.levels.get(_level(blocked))) is not None:
        block = _blocks_of(finer.ids, blocked, labels)
        whole[block[_used(finer) & (block >= 0)]] = False
    return list(compress(labels, whole))


def _used(shares: Shares) -> Array:
    return np.asarray(np.nan_to_num(shares.values).any(axis=0))


def _level(blocked: Sequence[Units]) -> str:
    return "row" if blocked[0].cluster is None else "cluster"


def _summed_by_block(
    shares: Contributions, blocked: Sequence[Units], whole: list[Hashable]
) -> Contributions:
    """Move the shares of the clusters, or rows, of the blocks in ``whole`` to these blocks."""
    if (finer := shares.levels.get(_level(blocked))) is None:
        return shares
    block = _blocks_of(finer.ids, blocked, whole)
    if not (_used(finer) & (block >= 0)).any():
        return shares
    moved = finer.values * (block >= 0)
    in_blocks = Shares(whole, group_sums(moved, np.maximum(block, 0), len(whole)))
    rest = shares.levels | {_level(blocked): finer._replace(values=finer.values - moved)}
    parts = _spelt_alike([Contributions(rest), Contributions({"block": in_blocks})])
    return Contributions.summed([(0, part) for part in parts], len(moved))


def _blocks_of(ids: Ids, blocked: Sequence[Units], whole: list[Hashable]) -> Array:
    """Give each id the position of its block in ``whole``, or -1."""
    every, (wanted, *places) = matched(comparable([ids, *(own.ids for own in blocked)]))
    block = np.full(len(every), -1)
    for own, place in zip(blocked, places, strict=True):
        assert own.blocks is not None
        listed, labels = comparable([whole, own.blocks.labels])
        position = {label: i for i, label in enumerate(listed)}
        block[place] = np.array([position.get(label, -1) for label in labels])[own.blocks.codes]
    return block[wanted]
