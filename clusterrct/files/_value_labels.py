"""Choose between the codes and the labels of a Stata, SPSS or haven column."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

import pandas as pd

from clusterrct.errors import _first_few, _warn
from clusterrct.files._cells import text_of
from clusterrct.notes import Note

_ARM = r"[\W\d]*(?:{})(?: (?:group|arm|condition|schools?|villages?|clusters?))?"
_CONTROL = re.compile(_ARM.format("control|placebo|comparison"), re.IGNORECASE)
_TREATED = re.compile(_ARM.format("treated|treatment|intervention"), re.IGNORECASE)
_NO_ANSWER = re.compile(
    r"missing|refus|unknown|(don.?t|do not|does not|doesn.?t) know|no (answer|response)"
    r"|not (applicable|answered|asked|stated|recorded)|^(dk|n/?a)$",
    re.IGNORECASE,
)


def apply_labels(column: pd.Series, labels: Mapping[object, str], choice: str | None) -> pd.Series:
    """Return the column as its codes, or as a Categorical of its labels in the codes' order."""
    codes = sorted(column.dropna().unique().tolist())
    used = {code: labels[code].strip() for code in codes if labels.get(code, "").strip()}
    if not used:
        return column
    if choice == "text" or (choice is None and _is_factor(codes, used)):
        names = [used.get(code, text_of(code)) for code in codes]
        # Two schools of the same name are still two schools.
        count = Counter(name.casefold() for name in names)
        names = [
            name if count[name.casefold()] == 1 else f"{name} ({text_of(code)})"
            for code, name in zip(codes, names, strict=True)
        ]
        positions = pd.Index(codes).get_indexer(pd.Index(column))
        return pd.Series(pd.Categorical.from_codes(positions, pd.Index(names)), index=column.index)
    suspect = [
        f"{text_of(code)} = {label}"
        for code, label in used.items()
        if _NO_ANSWER.search(label) and not (len(codes) <= 2 and code in (0, 1))
    ]
    if suspect:
        found = "Column {name!r} has codes that the file does not declare missing: {codes}."
        fix = "They were kept as numbers. Name them in na_values= if they are missing."
        _warn(Note("undeclared_missing", found, fix, name=column.name, codes=_first_few(suspect)))
    return column


def _is_factor(codes: list[object], used: Mapping[object, str]) -> bool:
    """Say whether the labels, not the numbers, carry the column's meaning."""
    if len(used) < len(codes):
        return False
    answers = {code for code in codes if code in (0, 1) or not _NO_ANSWER.search(used[code])}
    if not answers <= {0, 1}:
        return True
    # As numbers, 0 would be taken for the control and the effect would change sign.
    zero, one = used.get(0, ""), used.get(1, "")
    return bool(
        _TREATED.fullmatch(zero) or (_CONTROL.fullmatch(one) and not _CONTROL.fullmatch(zero))
    )
