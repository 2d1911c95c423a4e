"""Choose between the codes and the labels of a Stata, SPSS or haven column."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

import pandas as pd

from clusterrct.data.files._cells import bare, text_of
from clusterrct.errors import _first_few, _warn
from clusterrct.notes import Note

_ARM = r"[\W\d]*(?:{})(?: (?:group|arm|condition|schools?|villages?|clusters?))?"
_CONTROLS = (
    r"(?:(?:pure|active|passive|attention|wait[- ]?list) )?controls?|placebo|comparison"
    r"|(?:usual|standard|routine)(?: of)? (?:care|practice)"
    r"|(?:business|care|treatment)[- ]as[- ]usual"
    r"|wait(?:ing)?[- ]?list|status quo|untreated|not treated|no (?:treatment|intervention)"
)
_CONTROL = re.compile(_ARM.format(_CONTROLS), re.IGNORECASE)
_TREATED = re.compile(_ARM.format("treated|treatment|intervention"), re.IGNORECASE)
# "Control (no cash)" opens as a control's label does; "Malaria control" may be either arm.
_OPENS_AS_CONTROL = re.compile(rf"[\W\d]*(?:{_CONTROLS}|no|not|non|none|false|without|c)\b", re.I)
_HINTS_CONTROL = re.compile(
    rf"^{_OPENS_AS_CONTROL.pattern}|\b(?:{_CONTROLS}|usual|standard|regular|normal|nothing)\b", re.I
)
_HINTS_TREATED = re.compile(r"[\W\d]*(?:yes|true|t|treat\w*|intervention|program\w*)\b", re.I)
_NO_ANSWER = re.compile(
    r"missing|refus|unknown|(don.?t|do not|does not|doesn.?t) know|no (answer|response)"
    r"|not (applicable|answered|asked|stated|recorded)|^(dk|n/?a)$",
    re.IGNORECASE,
)


def names_control(label: object) -> bool:
    """Say whether a label, such as "Usual care" or "Control group", can only mean the control."""
    return bool(_CONTROL.fullmatch(" ".join(str(label).replace("_", " ").split())))


def zero_is_control(labels: Mapping[str, str]) -> bool:
    """Say whether the labels of a treatment's codes leave no doubt that 0 is the control."""
    zero = labels.get("0", "").strip()
    others = [label.strip() for code, label in labels.items() if code != "0"]
    if names_control(zero):
        return True
    if any(map(_HINTS_CONTROL.search, others)) or _TREATED.fullmatch(zero):
        return False
    treated = bool(others) and all(map(_HINTS_TREATED.match, others))
    return treated or bool(_OPENS_AS_CONTROL.match(zero))


def notes_on_dummy(name: str, labels: Mapping[str, str]) -> list[Note]:
    """Show the labels of one of several 0/1 treatments if they suggest that 1 means untreated.

    No keyword can confirm a list of treatments, so labels that merely say nothing pass.
    """
    zero, one = (labels.get(code, "").strip() for code in "01")
    if _OPENS_AS_CONTROL.match(zero) or not (
        _OPENS_AS_CONTROL.match(one) or _HINTS_TREATED.match(zero)
    ):
        return []
    text = "The rows with 0 in {name!r} were taken as untreated. The file labels its codes {arms}."
    shown = ", ".join(f"{code} = {labels[code]!r}" for code in "01" if code in labels)
    advice = "If 1 means untreated, reverse the column's codes."
    return [Note("control_in_doubt", text, advice, name=name, arms=shown)]


def apply_labels(column: pd.Series, labels: Mapping[object, str], choice: str | None) -> pd.Series:
    """Return the column as its codes, or as a Categorical of its labels in the codes' order."""
    codes = sorted(column.dropna().unique().tolist())
    used = {code: labels[code].strip() for code in codes if labels.get(code, "").strip()}
    if not used:
        return column
    if choice == "text" or (choice is None and _is_factor(codes, used)):
        names = [used.get(code, text_of(code)) for code in codes]
        # Two schools of the same name are still two schools.
        count = Counter(bare(name) for name in names)
        names = [
            name if count[bare(name)] == 1 else f"{name} ({text_of(code)})"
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
        text = "Column {name!r} has codes that the file does not declare missing: {codes}."
        advice = "They were kept as numbers. Name them in na_values= if they are missing."
        _warn(Note("undeclared_missing", text, advice, name=column.name, codes=_first_few(suspect)))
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
    return bool(_TREATED.fullmatch(zero)) or (names_control(one) and not names_control(zero))
