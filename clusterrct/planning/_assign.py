"""Random assignment of clusters to arms."""

from __future__ import annotations

import hashlib
import numbers
import secrets
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._matching import whiten
from clusterrct._typing import Array
from clusterrct.design._frames import as_frame
from clusterrct.design._labels import Levels, lookalikes, natural_order
from clusterrct.errors import DesignError, _count, _first_few, _unknown, _warn
from clusterrct.notes import Note
from clusterrct.planning._roster import matching_values, read_ids, rows_as_clusters, stratum_of
from clusterrct.planning._tuples import matched_blocks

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
) -> pd.DataFrame:
    """Assign clusters to arms at random: completely, in blocks, or in matched pairs or tuples.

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

    Returns
    -------
    DataFrame
        ``treatment`` and ``block`` on the index of the data. ``block`` holds the given labels, or
        numbers from 1 when it is absent, has several columns, or is formed by matching. Matched
        blocks 1 and 2 are close to each other, as are 3 and 4, and so on.

    Notes
    -----
    In each block an arm gets its share of the clusters, rounded up or down at random so that
    every cluster has exactly the stated probabilities.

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
        codes = matched_blocks(whiten(*matching_values(frame, match_on, clusters)), stratum, size)
        blocks = Levels(codes, list(range(1, codes.max() + 2)))
    _warn_of_missing_arms(strata, np.bincount(stratum), chances, blocked=block is not None)

    arm = _draw(blocks.codes, chances, seed)
    result = pd.DataFrame(
        {
            "treatment": pd.Series(labels).array[arm[clusters.codes]],
            "block": pd.Series(blocks.labels).array[blocks.codes[clusters.codes]],
        },
        index=frame.index,
    )
    result.attrs["seed"] = seed
    return result


def _draw(block: Array, chances: Array, seed: int) -> Array:
    """Shuffle each block, space it evenly along (0, 1) from a random start, and cut by share."""
    size = np.bincount(block)
    order = np.lexsort((_uniforms(seed, "order", len(block)), block))
    place = np.argsort(order) - (np.cumsum(size) - size)[block]
    position = (place + _uniforms(seed, "start", len(size))[block]) / size[block]
    return np.searchsorted(np.cumsum(chances)[:-1], position, side="right")


def _uniforms(seed: int, purpose: str, count: int) -> Array:
    """Draw from a standard hash, whose stream no library's release can change."""
    stream = hashlib.shake_256(f"clusterrct.assign {purpose} {seed}".encode()).digest(8 * count)
    return (np.frombuffer(stream, dtype="<u8") >> np.uint64(11)) / 2.0**53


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
