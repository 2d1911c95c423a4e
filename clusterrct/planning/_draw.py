"""Draw arms from a seed. Recorded seeds depend on every step here: none may change."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections import defaultdict, deque
from fractions import Fraction

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._assignment import WithinBlocks

_Node = tuple[str, int]  # a row or a column of a table


def _stream(seed: int, purpose: str, length: int) -> bytes:
    """Draw from a standard hash, whose stream no library's release can change."""
    return hashlib.shake_256(f"clusterrct.assign {purpose} {seed}".encode()).digest(length)


def uniforms(seed: int, purpose: str, count: int) -> Array:
    return (np.frombuffer(_stream(seed, purpose, 8 * count), "<u8") >> np.uint64(11)) / 2.0**53


def by_coin_flips(block: Array, chances: Array, seed: int) -> Array:
    """Give each cluster an arm independently (Bugni, Canay, Shaikh and Tabord-Meehan, 3.2)."""
    return _cut(uniforms(seed, "coin", len(block)), chances, block)


def within_blocks(block: Array, chances: Array, seed: int, balanced: bool) -> Array:
    """Shuffle each block, space it evenly along (0, 1) from a random start, and cut by share.

    ``chances`` are the arms', or a row of them for each block. If ``balanced``, the blocks' counts
    are instead rounded together.
    """
    size = np.bincount(block)
    chances = np.broadcast_to(chances, (len(size), chances.shape[-1]))
    order = np.lexsort((uniforms(seed, "order", len(block)), block))
    if balanced:
        arms = np.tile(np.arange(chances.shape[1]), len(size))
        return np.repeat(arms, _balanced_counts(size, chances, seed).ravel())[np.argsort(order)]
    place = np.argsort(order) - (np.cumsum(size) - size)[block]
    return _cut((place + uniforms(seed, "start", len(size))[block]) / size[block], chances, block)


def _cut(position: Array, chances: Array, block: Array) -> Array:
    """Count the arms whose stretch of (0, 1), in a cluster's block, ends by its position."""
    arm, end = np.zeros(len(block), np.intp), np.zeros(len(chances))
    for chance in chances.T[:-1]:
        end += chance
        arm += position >= end[block]
    return arm


def _balanced_counts(size: Array, chances: Array, seed: int) -> Array:
    """Round the table of size × chance without bias, keeping block sizes and the arms' totals.

    A row or column with a whole sum has no fractional cell or at least two, so such cells form
    cycles. Adding to and taking from a cycle's cells in turn keeps all sums. Move until a cell is
    whole, up or down with the odds that keep every mean; and repeat.
    """
    kinds, kind = np.unique(chances, axis=0, return_inverse=True)
    exact = [_as_fractions(row) for row in kinds]
    one = math.lcm(*(x.denominator for row in exact for x in row))  # to count without rounding
    parts, arms = [[int(x * one) for x in row] for row in exact], chances.shape[1]
    order = np.argsort(uniforms(seed, "blocks", len(size)), kind="stable")
    blocks = zip(size[order].tolist(), kind.ravel()[order].tolist(), strict=True)
    table = [[n * part for part in parts[k]] for n, k in blocks]
    table.append([-sum(column) % one for column in zip(*table, strict=True)])  # makes totals whole

    links: dict[_Node, deque[_Node]] = defaultdict(deque)
    for b, t in itertools.product(range(len(table)), range(arms)):
        if table[b][t] % one:
            links["block", b].append(("arm", t))
            links["arm", t].append(("block", b))
    coins = iter(uniforms(seed, "leftovers", len(table) * arms).tolist())
    for start in [("arm", t) for t in range(arms)]:
        while links[start]:
            cells = _cycle(links, start)
            signs = [(-1) ** i for i in range(len(cells))]
            values = [sign * table[b][t] for sign, (b, t) in zip(signs, cells, strict=True)]
            up, down = min(-v % one for v in values), min(v % one for v in values)
            step = up if next(coins) < down / (up + down) else -down
            for sign, (b, t) in zip(signs, cells, strict=True):
                table[b][t] += sign * step
                if table[b][t] % one == 0:
                    links["block", b].remove(("arm", t))
                    links["arm", t].remove(("block", b))
    return np.array([[cell // one for cell in row] for row in table[:-1]])[np.argsort(order)]


def _as_fractions(chances: Array) -> list[Fraction]:
    ends = [Fraction(end).limit_denominator(10**6) for end in np.cumsum(chances).tolist()]
    return [high - low for low, high in itertools.pairwise([Fraction(0), *ends])]


def _cycle(links: dict[_Node, deque[_Node]], start: _Node) -> list[tuple[int, int]]:
    """Walk, never straight back, to a node seen before; list the loop's (block, arm) cells."""
    path = [start, links[start][0]]
    while path[-1] not in path[:-1]:
        path.append(next(node for node in links[path[-1]] if node != path[-2]))
    steps = map(dict, itertools.pairwise(path[path.index(path[-1]) :]))
    return [(step["block"], step["arm"]) for step in steps]


def reshuffled(assignment: WithinBlocks, count: int, seed: int) -> Array:
    """Deal the free clusters out again within blocks: (count, clusters).

    Each cluster in turn takes one of its block's free seats, in all the draws at once.
    """
    arm, block, moving = assignment.arm, assignment.block, assignment.moving
    arms = np.repeat(arm.astype(np.int8)[:, None], count, axis=1)
    among = np.unique(arm[moving]).tolist()
    codes = np.array(among, np.int8)
    for members in np.split(moving, np.flatnonzero(np.diff(block[moving])) + 1):
        seats = assignment.counts[block[members[0]], codes]
        ends = np.repeat(seats.cumsum(dtype=np.int32)[:-1, None], count, axis=1)
        for done, cluster in enumerate(members.tolist()):
            bits = np.frombuffer(_stream(seed, f"seat {among} {cluster}", 4 * count), "<u4")
            seat = (bits * ((len(members) - done) / 2**32)).astype(np.int32)
            before = seat < ends
            ends -= before
            arms[cluster] = codes[::-1].take(before.sum(axis=0, dtype=np.int8))
    return arms.T
