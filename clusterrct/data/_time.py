"""Put the labels of periods in their order in time, where that is evident."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Sequence

import pandas as pd

from clusterrct.data._columns import _spelt_number

# Words for survey rounds, from the earliest to the latest.
_STAGES = [
    re.compile(rf"(?<![a-z])({words})(?![a-z])", re.I)
    for words in (
        r"baseline|base|pre|pre.?test|before",
        r"midline|mid|during",
        r"endline|end|post|post.?test|after",
        r"follow.?up",
    )
]
_DATES = (datetime.date, pd.Period, datetime.timedelta)


def stage(label: Hashable) -> int | None:
    """Place a word such as "baseline" (0) or "endline" among the stages of a trial."""
    found = [i for i, words in enumerate(_STAGES) if words.search(str(label))]
    return found[0] if isinstance(label, str) and len(found) == 1 else None


def is_date(label: Hashable) -> bool:
    return isinstance(label, _DATES)


def period_text(label: object) -> str:
    """Write a period's label; a date, without its midnight."""
    return str(label).removesuffix(" 00:00:00")


def time_order(labels: Sequence[Hashable]) -> list[int] | None:
    """Return the labels' positions from the earliest to the latest; None if there is no telling."""
    for keys in (_numbers, _dates, _counted, _stages):
        found = keys(labels)
        if found is not None and len(set(found)) == len(labels):
            return sorted(range(len(labels)), key=found.__getitem__)
    return list(range(len(labels))) if len(labels) < 2 else None


def _numbers(labels: Sequence[Hashable]) -> list[tuple[object, ...]] | None:
    numbers = [_spelt_number(label) for label in labels]
    return None if None in numbers else [(number,) for number in numbers]


def _dates(labels: Sequence[Hashable]) -> list[tuple[object, ...]] | None:
    alike = len({type(label) for label in labels}) == 1 and isinstance(
        labels[0], (*_DATES, pd.Interval)
    )
    return [(label,) for label in labels] if alike else None


def _counted(labels: Sequence[Hashable]) -> list[tuple[object, ...]] | None:
    """Read "wave 1", "wave 2" or "2020-03": one pattern, in which one number counts or years lead.

    Where the alphabet gives another order than the numbers, as for "month 10" and "month 2",
    other programs take the alphabet's. The data then have two readings, and neither is taken.
    """
    texts = [str(label) for label in labels]
    if len({tuple(re.split(r"\d+", text)) for text in texts}) > 1:
        return None
    numbers = [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    counting = sum(len(set(place)) > 1 for place in zip(*numbers, strict=True))
    years_lead = all(found and found[0] > 1900 for found in numbers)
    as_alphabet = [found for _, found in sorted(zip(texts, numbers, strict=True))]
    if (counting == 1 or years_lead) and as_alphabet == sorted(numbers):
        return list(numbers)
    return None


def _stages(labels: Sequence[Hashable]) -> list[tuple[object, ...]] | None:
    """Read words for stages; or "baseline" beside rounds that have an order of their own."""
    stages = [stage(label) for label in labels]
    if None not in stages and len(set(stages)) == len(stages):
        return [(found,) for found in stages]
    later = [label for label, found in zip(labels, stages, strict=True) if found != 0]
    order = time_order(later) if len(later) == len(labels) - 1 else None
    if order is None:
        return None
    rank = {later[position]: place for place, position in enumerate(order)}
    return [(rank.get(label, -1),) for label in labels]
