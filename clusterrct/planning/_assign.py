"""Random assignment of clusters to arms."""

from __future__ import annotations

import numbers
import secrets
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array
from clusterrct.data._frames import as_frame
from clusterrct.data._labels import Levels, lookalikes, natural_order
from clusterrct.errors import DesignError, _check_choice, _count, _first_few, _unknown, _warn
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._matching import whiten
from clusterrct.planning import _draw
from clusterrct.planning._constrained import KEEP, Constraint, standardize
from clusterrct.planning._roster import cluster_values, read_ids, rows_as_clusters, stratum_of
from clusterrct.planning._sequences import read_sequences
from clusterrct.planning._tuples import matched_blocks

_Leftovers = Literal["independent", "balanced"]
_LARGEST_TUPLE = 20
_ROUNDING = 1e-9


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
) -> pd.DataFrame:
    """List the assignments that constrained randomization draws from.

    Give it the data and the arguments that `assign` was given, the seed among them.

    Parameters
    ----------
    data, cluster, block, match_on, arms, shares, seed, balance_on, keep, candidates, leftovers
        As in `assign`. ``balance_on`` is required.
    sequences : int or matrix, optional
        As in `assign`. The table then holds the sequences' numbers.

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
) -> _Drawn:
    if sequences is not None:
        if shares is not None or not (isinstance(arms, numbers.Integral) and int(arms) == 2):
            raise DesignError(
                "sequences= takes the place of arms= and shares=. For unequal shares, repeat a "
                "row of its matrix."
            )
        shares = _sequences(sequences)[1].tolist()
        arms = list(range(1, len(shares) + 1))
    _check_choice("leftovers", leftovers, get_args(_Leftovers))
    _check_choice("coin_flips", coin_flips, (True, False, np.True_, np.False_))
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
    chances = _probabilities(shares, labels, numbered=isinstance(arms, numbers.Integral))
    stratum = stratum_of(clusters, strata)

    if match_on is None:
        blocks = Levels(stratum, _block_labels(strata))
    else:
        size = _tuple_size(chances)
        points = whiten(*cluster_values(frame, match_on, clusters, "match_on"))
        codes = matched_blocks(points, stratum, size)
        blocks = Levels(codes, list(range(1, codes.max() + 2)))
    if coin_flips:
        arm = _draw.by_coin_flips(len(clusters), chances, seed)
        _warn_of_empty_arms(strata, stratum, arm, len(labels))
    else:
        _warn_of_missing_arms(strata, np.bincount(stratum), chances, blocked=block is not None)
        arm = _draw.within_blocks(blocks.codes, chances, seed, balanced)
    constraint = None
    if balance_on is not None:  # the draw above settles how many clusters each arm gets
        z = standardize(*cluster_values(frame, balance_on, clusters, "balance_on"), blocks.codes)
        constraint = Constraint(z, arm, blocks.codes, keep, candidates, seed)
        arm = constraint.chosen
        # A test of sequences moves them all at once, and not two at a time.
        skipped = None if sequences is None else "few_allowed_assignments"
        _warn(*(note for note in constraint.notes(clusters, labels) if note.code != skipped))
    return _Drawn(frame.index, clusters, blocks, labels, arm, seed, constraint)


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


def _probabilities(shares: object, labels: list[Hashable], numbered: bool) -> Array:
    if shares is None:
        shares = [1] * len(labels)
    elif isinstance(shares, (Mapping, pd.Series)):
        by_label = dict(shares)
        if strays := [label for label in by_label if label not in labels]:
            raise _unknown("arm in shares", strays[0], labels)
        shares = [by_label[label] for label in labels if label in by_label]
    elif isinstance(shares, numbers.Real) and numbered and len(labels) == 2:
        shares = [1 - shares, shares]
    try:
        values = np.asarray(shares, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(labels),):
        raise DesignError(f"shares= needs one number for each of the arms {_first_few(labels)}.")
    positive = (np.isfinite(values) & (values > 0)).all()
    if not positive or not (abs(values.sum() - 1) < _ROUNDING or (values % 1 == 0).all()):
        raise DesignError(
            "shares= must be positive, and either sum to 1 or be a ratio of whole numbers such as "
            f"[2, 1]; got {_first_few(values)}."
        )
    return values / values.sum()


def _tuple_size(chances: Array) -> int:
    """Find the fewest clusters that can be split in exactly these shares."""
    for size in range(len(chances), max(_LARGEST_TUPLE, len(chances)) + 1):
        if np.allclose(size * chances, np.rint(size * chances), rtol=0, atol=_ROUNDING):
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
    short = size * chances.min() < 1 - _ROUNDING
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
