"""Each arm's chance in each block, from shares or counts of clusters."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.data._frames import get_column
from clusterrct.data._labels import Levels, by_group
from clusterrct.errors import DesignError, _count, _first_few, _unknown
from clusterrct.notes import Note
from clusterrct.planning._roster import label_text

ROUNDING = 1e-9


@dataclass(frozen=True)
class Arms:
    """The arms' labels. If there are two and they are ``numbered``, one number is for arm 1."""

    labels: list[Hashable]
    numbered: bool

    def from_shares(self, shares: object, keyword: str = "shares") -> Array:
        """Turn probabilities, or a ratio of whole numbers, into each arm's chance."""
        if self._is_one_number(shares):
            treated = float(np.asarray(shares))
            if not 0 < treated < 1:
                raise _not_a_share(treated, keyword)
            shares = [1 - treated, treated]
        values = self._in_order(shares, keyword)
        positive = (np.isfinite(values) & (values > 0)).all()
        if not positive or not (abs(values.sum() - 1) < ROUNDING or (values % 1 == 0).all()):
            raise DesignError(
                f"{keyword}= must be positive, and either sum to 1 or be a ratio of whole numbers "
                f"such as [2, 1]; got {_first_few(values)}."
            )
        return values / values.sum()

    def from_counts(self, counts: object, size: int, keyword: str) -> Array:
        """Turn numbers of clusters into chances. One arm may be left out, and gets the rest."""
        if self._is_one_number(counts):
            counts = {1: counts}
        named, rest = self, []
        if isinstance(counts, (Mapping, pd.Series)):
            lacking = [label for label in self.labels if label not in counts]
            if len(lacking) == 1 and len(counts) == len(self.labels) - 1:
                named = Arms([label for label in self.labels if label in counts], False)
                rest = [self.labels.index(lacking[0])]
        values = named._in_order(counts, keyword)
        if not (np.isfinite(values) & (values >= 1) & (values == values.round())).all():
            raise DesignError(
                f"{keyword}= takes whole numbers of clusters, at least 1 for each arm; got "
                f"{_first_few([f'{x:g}' for x in values], quoted=False)}. For shares, give "
                f"{keyword.replace('counts', 'shares')}=."
            )
        total = int(values.sum())
        if (total >= size) if rest else (total != size):
            problem = "leaves none for the other arm" if rest else "must be all of them"
            raise DesignError(
                f"{keyword}= places {_count(total, 'cluster')} of {size:,}, which {problem}."
            )
        return np.insert(values, rest, size - total) / size

    def _is_one_number(self, given: object) -> bool:
        return (
            isinstance(given, numbers.Real)
            and given is not True
            and self.numbered
            and len(self.labels) == 2
        )

    def _in_order(self, given: object, keyword: str) -> Array:
        """Read one number for each arm, from a list or by label."""
        by_block = "" if "block" in keyword else f" To vary them by block, give block_{keyword}=."
        if isinstance(given, (Mapping, pd.Series)):
            by_label = dict(given)
            if strays := [label for label in by_label if label not in self.labels]:
                error = _unknown(f"arm in {keyword}", strays[0], self.labels)
                raise DesignError(f"{error}{by_block}")
            given = [by_label[label] for label in self.labels if label in by_label]
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (len(self.labels),):
            raise DesignError(
                f"{keyword}= needs one number for each of the arms {_first_few(self.labels)}, "
                f"which arms= sets.{by_block}"
            )
        return values


def _not_a_share(given: float, keyword: str) -> DesignError:
    text = f"One number in {keyword}= is the share treated: positive, and below 1; got {given:g}."
    if given >= 1 and given.is_integer():
        way = "block_counts=" if "block" in keyword else f"counts={given:.0f}"
        text += f" To treat that many clusters, give {way} in its place."
    return DesignError(text)


def read_chances(
    keyword: str, given: object, arms: Arms, frame: pd.DataFrame, strata: Levels, size: Array
) -> Array:
    """Return the (blocks, arms) chances that one of the four keywords of `assign` asks for."""
    if keyword == "shares":
        return np.broadcast_to(arms.from_shares(given), (len(size), len(arms.labels)))
    entries = [given] * len(size)
    if keyword != "counts":
        entries = _by_block(given, keyword, frame, strata)
    chances = []
    for label, entry, n in zip(strata.labels, entries, size.tolist(), strict=True):
        try:
            if keyword == "block_shares":
                chances.append(arms.from_shares(entry, keyword))
            else:
                chances.append(arms.from_counts(entry, n, keyword))
        except DesignError as error:
            if len(size) == 1:
                raise
            raise DesignError(f"In the block {_first_few([label])}: {error}") from None
    return np.array(chances)


def _by_block(given: object, keyword: str, frame: pd.DataFrame, strata: Levels) -> list[object]:
    """List what each block is given: in columns of the data, or under its label."""
    if isinstance(given, str):
        return _block_values(given, keyword, frame, strata).tolist()
    if isinstance(given, (list, tuple)) and given and all(isinstance(x, str) for x in given):
        return np.column_stack([_block_values(x, keyword, frame, strata) for x in given]).tolist()
    if isinstance(given, pd.DataFrame):
        items = list(zip(given.index, given.to_dict("records"), strict=True))
    elif isinstance(given, (Mapping, pd.Series)):
        items = list(given.items())
    else:
        raise DesignError(
            f"{keyword}= takes a dict, Series or DataFrame by the blocks' labels, or the name of a "
            "column, or a column's name for each arm."
        )
    by_text = {label_text(label): entry for label, entry in items}
    blocks = dict.fromkeys(map(label_text, strata.labels))
    if strays := [label for label, _ in items if label_text(label) not in blocks]:
        raise DesignError(
            f"{keyword}= names {_first_few(strays)}, but the blocks are "
            f"{_first_few(strata.labels)}. Give one entry for each block, or a column's name."
        )
    if any(lacking := [text not in by_text for text in blocks]):
        raise DesignError(f"{keyword}= lacks the blocks {strata.named(lacking)}. Add them.")
    if len(items) > len(blocks):
        raise DesignError(f"{keyword}= names a block more than once. Give each one entry.")
    return [by_text[text] for text in blocks]


def _block_values(name: str, keyword: str, frame: pd.DataFrame, strata: Levels) -> Array:
    role = f"{keyword} column"
    values, varies = by_group(clean(get_column(frame, name, role), name).floats(role), strata)
    if varies.any():  # as a missing value does
        raise DesignError(
            f"The {role} {name!r} varies or is missing in the blocks {strata.named(varies)}. Give "
            "all the rows of a block the same number."
        )
    return values


def notes_on_shares(chances: Array, labels: list[Hashable], block: object) -> Iterator[Note]:
    """Say what the analysis must do if the blocks' chances differ."""
    spread = np.ptp(chances, axis=0).round(9)
    name = block[0] if isinstance(block, list) and len(block) == 1 else block
    if spread.any():
        arm = len(labels) - 1 - spread[::-1].argmax()  # a treated arm, in a tie
        yield Note(
            "shares_by_block",
            "The chance of arm {arm!r} differs across the blocks, from {least:.3g}% to "
            "{most:.3g}%, so a comparison that ignores them can be biased, and one that only "
            "adds their terms weights them by their shares as well as their size.",
            "Keep the blocks with the data, and analyse with 'y ~ treatment*{name}'.",
            name=name if isinstance(name, str) and name.isidentifier() else "block",
            arm=labels[arm],
            least=100 * chances[:, arm].min(),
            most=100 * chances[:, arm].max(),
        )
