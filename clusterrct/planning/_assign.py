"""Random assignment of clusters to arms."""

from __future__ import annotations

import numbers
import secrets
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.data._frames import as_frame
from clusterrct.data._labels import Levels, lookalikes, natural_order
from clusterrct.errors import DesignError, DesignWarning, _check_choice, _count, _first_few, _warn
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._matching import whiten
from clusterrct.planning import _draw
from clusterrct.planning._constrained import KEEP, Constraint, standardize
from clusterrct.planning._roster import (
    cluster_values,
    read_ids,
    rows_as_clusters,
    stratum_of,
    with_sorted_levels,
)
from clusterrct.planning._sequences import read_sequences
from clusterrct.planning._shares import ROUNDING, Arms, notes_on_shares, read_chances
from clusterrct.planning._tuples import matched_blocks

_Leftovers = Literal["independent", "balanced"]
_Counts = int | Sequence[int] | Mapping[Any, int]
_ByBlock: TypeAlias = str | Sequence[str] | Mapping[Any, Any] | pd.Series | pd.DataFrame
_LARGEST_TUPLE = 20


def assign(
    data: object,
    *,
    cluster: ArrayLike | None = None,
    block: ArrayLike | None = None,
    match_on: str | Sequence[str] | None = None,
    arms: int | Sequence[Hashable] = 2,
    shares: float | Sequence[float] | Mapping[Hashable, float] | None = None,
    seed: int | None = None,
    balance_on: str | Sequence[str] | None = None,
    keep: float = KEEP,
    candidates: int | None = None,
    leftovers: _Leftovers = "independent",
    coin_flips: bool = False,
    sequences: ArrayLike | None = None,
    counts: _Counts | None = None,
    block_shares: _ByBlock | None = None,
    block_counts: _ByBlock | None = None,
) -> pd.DataFrame:
    """Assign clusters to arms at random: completely, in blocks, matched or under a constraint.

    Parameters
    ----------
    data : DataFrame, polars or pyarrow table, or dict of columns
        One row for each cluster, or for each member.
    cluster : str, list of str or array, optional
        The unit that is assigned. Without it, each row is.
    block : str, list of str or array, optional
        Assign, and match, separately within each of these groups.
    match_on : str or list of str, optional
        Numeric columns. Clusters are matched on the Mahalanobis distance between their means.
        ``"cluster_size"``, unless a column has that name, is the cluster's number of rows.
    arms : int or sequence, default 2
        The number of arms, labelled from 0 for control, or their labels.
    shares : float, sequence or dict, optional
        Each arm's probability, or a ratio of whole numbers such as ``[2, 1]``. With ``arms=2``,
        one number is the probability of treatment. Equal by default.
    seed : int, optional
        The same clusters and seed give the same assignment, whatever the order of the rows and
        in every release. Without one, a seed is drawn and kept in the result's ``attrs["seed"]``.
    balance_on : str or list of str, optional
        Numeric or text columns, or ``"cluster_size"``. The assignment is drawn from those that
        balance the clusters' means of them best: constrained randomization.
    keep : float, default 0.1
        With ``balance_on``, the share of the candidate assignments that is allowed.
    candidates : int, optional
        With ``balance_on``, how many assignments to draw and score; all, if there are no more.
        By default up to a million are listed in full, and otherwise 100,000 are drawn.
    leftovers : {"independent", "balanced"}, default "independent"
        Whether blocks that do not divide evenly are rounded each by itself, or together so that
        the arms' totals are as planned.
    coin_flips : bool, default False
        Assign each cluster independently of the others, which leaves the arms' sizes to chance.
    sequences : int or matrix, optional
        In place of arms, draw sequences of conditions: the number of steps of a stepped wedge, or
        a 0/1 matrix as in `power`. A row that is repeated gets that many shares.
    counts : int, sequence or dict, optional
        In place of ``shares``, each arm's number of clusters, in every block if there are blocks.
        With ``arms=2``, one number is the number treated. A dict may leave out one arm, which
        gets the rest.
    block_shares, block_counts : dict, Series, DataFrame, str or list of str, optional
        ``shares`` or ``counts`` for each block: a dict or Series by the blocks' labels, or a
        DataFrame of blocks by arms. Or the name of a column of ``data`` with the share or number
        treated, or a column's name for each arm. Where the blocks' chances differ, a warning says
        that the analysis must be within blocks.

    Returns
    -------
    DataFrame
        ``treatment`` and ``block`` on the index of the data. ``block`` holds the given labels, or
        numbers from 1 when it is absent, has several columns, or is formed by matching. Matched
        blocks 1 and 2 are close to each other, as are 3 and 4, and so on. With ``sequences``,
        ``treatment`` gives way to ``sequence``, numbered from the earliest to be treated, and to
        the conditions in ``period_1``, ``period_2`` and so on.

    See Also
    --------
    allowed_assignments : The set that ``balance_on`` draws from, for the randomization test.

    Notes
    -----
    In each block an arm gets its share of the clusters, rounded up or down at random so that
    every cluster has exactly the stated probabilities. Only ``balance_on`` with unequal shares
    changes them, because an outlying cluster is more easily balanced in the larger arm.

    Pairs minimize the total distance (Bai, Liu, Shaikh and Tabord-Meehan, section 4.1); past
    1,500 clusters in a block they are approximate, with a warning. Other arms or shares give the
    smallest tuples that hold them, by a heuristic. A cluster left over joins the nearest tuple.

    Examples
    --------
    >>> import pandas as pd
    >>> import clusterrct as crt
    >>> schools = pd.DataFrame({"school": list("ABCD"), "score": [51, 78, 49, 80]})
    >>> schools.assign(**crt.assign(schools, cluster="school", match_on="score", seed=1))
      school  score  treatment  block
    0      A     51          1      1
    1      B     78          1      2
    2      C     49          0      1
    3      D     80          0      2
    >>> villages = pd.DataFrame({"region": ["east"] * 6 + ["west"] * 9})
    >>> drawn = crt.assign(villages, block="region", block_counts={"east": 2, "west": 3})
    >>> drawn.groupby("block")["treatment"].sum().tolist()
    [2, 3]
    """
    drawn = _randomize(**locals())
    cluster_of_row, blocks = drawn.clusters.codes, drawn.blocks
    result = pd.DataFrame(
        {
            "treatment": pd.Series(drawn.labels).array[drawn.arm[cluster_of_row]],
            "block": pd.Series(blocks.labels).array[blocks.codes[cluster_of_row]],
        },
        index=drawn.index,
    )
    if sequences is not None:
        table = _sequences(sequences)[0][drawn.arm[cluster_of_row]]
        periods = {f"period_{t}": pd.array(x, "Int64") for t, x in enumerate(table.T, 1)}
        result = result.rename(columns={"treatment": "sequence"}).assign(**periods)
    result.attrs["seed"] = drawn.seed
    return result


def allowed_assignments(
    data: object,
    *,
    cluster: ArrayLike | None = None,
    block: ArrayLike | None = None,
    match_on: str | Sequence[str] | None = None,
    arms: int | Sequence[Hashable] = 2,
    shares: float | Sequence[float] | Mapping[Hashable, float] | None = None,
    seed: int | None = None,
    balance_on: str | Sequence[str] | None = None,
    keep: float = KEEP,
    candidates: int | None = None,
    leftovers: _Leftovers = "independent",
    sequences: ArrayLike | None = None,
    counts: _Counts | None = None,
    block_shares: _ByBlock | None = None,
    block_counts: _ByBlock | None = None,
) -> pd.DataFrame:
    """List the assignments that constrained randomization draws from.

    Give it the data and the arguments that `assign` was given, the seed among them.

    Parameters
    ----------
    data, cluster, block, match_on, arms, shares, seed, balance_on, keep, candidates, leftovers
        As in `assign`. ``balance_on`` is required.
    sequences : int or matrix, optional
        As in `assign`. The table then holds the sequences' numbers.
    counts, block_shares, block_counts
        As in `assign`.

    Returns
    -------
    DataFrame
        The arms, with a row for each assignment and a column for each cluster, ready for
        ``randomization_test(assignments=)``. One row is the assignment that `assign` draws.

    Notes
    -----
    All rows have the same number of clusters in each arm of each block. The test of two among
    several arms leaves the others as drawn. So where assignments are too many to list, the table
    also has such rows for each two arms, allowed by the same limit on the imbalance.

    Examples
    --------
    >>> import clusterrct as crt
    >>> pupils = crt.datasets.blocked_trial(seed=1).drop(columns="T")
    >>> design = dict(cluster="school", block="block", balance_on="x", candidates=5000, seed=1)
    >>> pupils["T"] = crt.assign(pupils, **design)["treatment"]
    >>> allowed = crt.allowed_assignments(pupils, **design)
    >>> len(allowed)
    500
    >>> result = crt.wls("y ~ T*block + x", pupils, cluster="school")
    >>> test = result.randomization_test(assignments=allowed)
    """
    options = dict(locals())
    if balance_on is None:
        raise DesignError(
            "Give balance_on=, as to assign(). Without a constraint no list is needed: "
            "randomization_test() follows blocks and pairs by itself."
        )
    drawn = _randomize(**options, coin_flips=False)
    assert drawn.constraint is not None
    ids = drawn.clusters.index("cluster")
    if not ids.is_unique:
        raise DesignError(
            "The data's index has repeats, so it cannot name the clusters. Give cluster=."
        )
    order = np.argsort(pd.factorize(ids, sort=True)[0])
    labels = pd.Series(drawn.labels).to_numpy()
    # The test of sequences moves them all, and needs no rows for each two.
    rows = drawn.constraint.for_tests() if sequences is None else drawn.constraint.allowed
    table = pd.DataFrame(labels[rows[:, order]], columns=ids[order])
    table.index.name = "assignment"
    table.attrs = {"seed": drawn.seed, "allowed": len(table)}  # the test checks a whole set
    return table


class _Drawn(NamedTuple):
    index: pd.Index
    clusters: Levels
    blocks: Levels  # of the clusters
    labels: list[Hashable]
    arm: Array
    seed: int
    constraint: Constraint | None


def _randomize(
    *,
    data: object,
    cluster: object,
    block: object,
    match_on: object,
    arms: object,
    shares: object,
    seed: int | None,
    balance_on: object,
    keep: float,
    candidates: int | None,
    leftovers: _Leftovers,
    coin_flips: bool,
    sequences: object,
    counts: object,
    block_shares: object,
    block_counts: object,
) -> _Drawn:
    keyword, given = _allocation(
        shares=shares, counts=counts, block_shares=block_shares, block_counts=block_counts
    )
    if sequences is not None:
        if given is not None or not (isinstance(arms, numbers.Integral) and int(arms) == 2):
            raise DesignError(
                f"sequences= takes the place of arms= and {keyword}=. For unequal shares, repeat a "
                "row of its matrix."
            )
        given = _sequences(sequences)[1]
        arms = list(range(1, len(given) + 1))
    _check_choice("leftovers", leftovers, get_args(_Leftovers))
    _check_choice("coin_flips", coin_flips, (True, False, np.True_, np.False_))
    _check_allocation(keyword, block is not None, match_on is not None, coin_flips)
    balanced = leftovers == "balanced"
    if coin_flips and (balanced or match_on is not None or balance_on is not None):
        raise DesignError(
            "Coin flips assign each cluster by itself. Leave out coin_flips=, or else match_on=, "
            "balance_on= and leftovers=."
        )
    if balance_on is None and (keep != KEEP or candidates is not None):
        raise DesignError("keep= and candidates= need balance_on=, the columns to balance.")
    frame = as_frame(data)
    if not len(frame):
        raise DesignError("The data have no rows. Give one row for each cluster or member.")
    seed = _checked_seed(seed)
    whole = Levels(np.zeros(len(frame), dtype=np.intp), [1])
    strata = whole if block is None else read_ids(frame, block, "block")
    clusters = (
        rows_as_clusters(frame, strata) if cluster is None else read_ids(frame, cluster, "cluster")
    )
    labels = _arm_labels(arms, len(clusters))
    stratum = stratum_of(clusters, strata)
    size, planned = np.bincount(stratum), Arms(labels, isinstance(arms, numbers.Integral))
    given = [1] * len(labels) if given is None else given
    chances = read_chances(keyword, given, planned, frame, strata, size)
    _warn(*notes_on_shares(chances, labels, block))

    if match_on is None:
        blocks = Levels(stratum, _block_labels(strata))
    else:
        chances = chances[0]  # the same in every tuple
        tuple_size = _tuple_size(chances)
        points = whiten(*cluster_values(frame, match_on, clusters, "match_on"))
        codes = matched_blocks(points, stratum, tuple_size)
        blocks = Levels(codes, list(range(1, codes.max() + 2)))
    if coin_flips:
        arm = _draw.by_coin_flips(stratum, chances, seed)
        _warn_of_empty_arms(strata, stratum, arm, len(labels))
    else:
        _warn_of_missing_arms(strata, size, chances, blocked=block is not None)
        arm = _draw.within_blocks(blocks.codes, chances, seed, balanced)
    if balance_on is None:
        return _Drawn(frame.index, clusters, blocks, labels, arm, seed, None)

    def constrain(roster: pd.DataFrame) -> Constraint:
        """Rearrange the draw above, which settles how many clusters each arm gets."""
        z = standardize(*cluster_values(roster, balance_on, clusters, "balance_on"), blocks.codes)
        return Constraint(z, arm, blocks.codes, keep, candidates, seed)

    constraint = constrain(frame)
    # A test of sequences moves them all at once, and not two at a time.
    skipped = None if sequences is None else "few_allowed_assignments"
    _warn(*(note for note in constraint.notes(clusters, labels) if note.code != skipped))
    _warn_of_level_order(frame, balance_on, constraint, constrain)
    return _Drawn(frame.index, clusters, blocks, labels, constraint.chosen, seed, constraint)


def _sequences(given: object) -> tuple[Array, Array]:
    """Return the different sequences, the earliest to be treated first, and how often each came."""
    rows = read_sequences(given)
    keys = np.hstack([-np.nan_to_num(rows), np.isnan(rows)])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True, axis=0)
    return rows[first], counts


def _checked_seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(48)  # short enough to survive a spreadsheet
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise DesignError(f"seed= must be a whole number that you can record, not {seed!r}.")
    return int(seed)


def _arm_labels(arms: object, clusters: int) -> list[Hashable]:
    if isinstance(arms, numbers.Integral):
        labels: Sequence[Hashable] = range(int(arms))
    elif isinstance(arms, Iterable) and not isinstance(arms, (str, bytes, Set, Mapping)):
        labels = list(arms)
    else:
        raise DesignError(f"arms= takes a whole number or a list of labels, not {arms!r}.")
    if len(labels) < 2:
        raise DesignError("A trial needs at least two arms. Give arms=2 or more, or their labels.")
    if len(labels) > clusters:
        raise DesignError(
            f"{_count(clusters, 'cluster')} cannot fill {len(labels):,} arms. "
            "Check cluster=, or use fewer arms."
        )
    _limits.require(len(labels), _limits.ARMS, "arms= asks for {} arms", "No more can be analysed.")
    if any(not pd.api.types.is_scalar(x) or pd.isna(x) or not str(x).strip() for x in labels):
        raise DesignError("Each label in arms= must be a number or text, and not missing or blank.")
    if lookalikes(labels) or len(set(labels)) < len(labels):
        raise DesignError(
            f"arms= has labels that are equal but for case, outer spaces or type: "
            f"{_first_few(lookalikes(labels) or labels)}. Give each arm a distinct label."
        )
    return list(labels)


def _allocation(**keywords: object) -> tuple[str, object]:
    """Pick the one keyword that says how many clusters each arm gets."""
    given = [(name, value) for name, value in keywords.items() if value is not None]
    if len(given) > 1:
        raise DesignError(f"Give either {given[0][0]}= or {given[1][0]}=, not both.")
    return given[0] if given else ("shares", None)


def _check_allocation(keyword: str, blocked: bool, matched: bool, coin_flips: bool) -> None:
    if keyword.startswith("block_") and not blocked:
        raise DesignError(
            f"{keyword}= needs block=. Without blocks, give {keyword.removeprefix('block_')}=."
        )
    if keyword != "shares" and matched:
        raise DesignError(
            f"All matched tuples are split alike, so match_on= takes shares= and not {keyword}=. "
            "To match in other shares in each block, assign the blocks one at a time."
        )
    if keyword.endswith("counts") and coin_flips:
        raise DesignError(
            f"Coin flips leave the arms' sizes to chance. Leave out coin_flips=, or give "
            f"{keyword.replace('counts', 'shares')}= in place of {keyword}=."
        )


def _warn_of_level_order(
    frame: pd.DataFrame,
    balance_on: object,
    constraint: Constraint,
    constrain: Callable[[pd.DataFrame], Constraint],
) -> None:
    """Warn if the same values, with their levels sorted as text is, allow other assignments."""
    if not (changed := with_sorted_levels(frame, balance_on)):
        return
    other = frame.copy(deep=False)
    for name, values in changed.items():
        other[name] = values
    # A refusal is another result too.
    with warnings.catch_warnings(action="ignore", category=DesignWarning), suppress(DesignError):
        if np.array_equal(constrain(other).allowed, constraint.allowed):
            return
    for name, values in changed.items():
        # Levels that spell numbers would be balanced as one number, if they were read as text.
        words = clean(values, "").stray_text()
        text = (
            "The assignments allowed depend on the order of the categories of {name!r}, so the "
            "same seed may give another one from the same values as text, or from another file."
        )
        advice = (
            "To repeat an assignment that was drawn so, keep this order. For a new one, "
            + ("read a CSV copy of the file, or " if words else "sort them: ")
            + "in Python take pd.Categorical(list(data[{name!r}]))."
        )
        _warn(Note("level_order", text, advice, name=name))


def _tuple_size(chances: Array) -> int:
    """Find the fewest clusters that can be split in exactly these shares."""
    for size in range(len(chances), max(_LARGEST_TUPLE, len(chances)) + 1):
        if np.allclose(size * chances, np.rint(size * chances), rtol=0, atol=ROUNDING):
            return size
    raise DesignError(
        f"No matched tuple of up to {_LARGEST_TUPLE} clusters splits in the shares "
        f"{_first_few(chances.round(4))}. Give a simple ratio such as shares=[2, 1], or use block=."
    )


def _block_labels(strata: Levels) -> list[Hashable]:
    if isinstance(strata.labels[0], tuple):
        return (np.argsort(natural_order(strata.labels)) + 1).tolist()
    return strata.labels


def _warn_of_missing_arms(strata: Levels, size: Array, chances: Array, blocked: bool) -> None:
    short = size * chances.min(axis=-1) < 1 - ROUNDING
    if short.any() and blocked:
        text = (
            "{blocks} have too few clusters to be sure of every arm, and the analysis drops a "
            "block that lacks one."
        )
        blocks = strata.masked(short, "Blocks {}", "Some blocks")
        _warn(Note("arm_not_assured", text, "Merge them with similar blocks.", blocks=blocks))
    elif short.any():
        text = "With so few clusters, an arm may get none."
        _warn(Note("arm_not_assured", text, "Use more clusters or more even shares."))


def _warn_of_empty_arms(strata: Levels, stratum: Array, arm: Array, arms: int) -> None:
    filled = np.bincount(np.unique(stratum * arms + arm) // arms)
    if (filled < arms).any():
        where = strata.masked(filled < arms, " in blocks {}") if len(strata) > 1 else ""
        text = "The coin flips left an arm without clusters{where}."
        advice = "With so few clusters, leave out coin_flips=."
        _warn(Note("arm_left_empty", text, advice, where=where))
