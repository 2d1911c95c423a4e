"""Answer the spellings of R and Stata with ours."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache

import pandas as pd

from clusterrct.errors import DesignError, _warn, refusal
from clusterrct.notes import Note

_NAME = r"([A-Za-z_]\w*)"
# What is typed, with its first word in group 1; and our spelling.
_SPELLINGS = [
    (rf"(factor|as\.factor|as_factor|i)\(\s*{_NAME}\s*\)", r"C(\2)"),
    (rf"(i|ib\d+|ibn)\.{_NAME}", r"C(\2)"),
    (rf"(c)\.{_NAME}", r"\2"),
    (r"(log|ln)\(([^()]*)\)?", r"np.log(\2)"),
    (r"(log10|log2|log1p|exp|sqrt)\(([^()]*)\)?", r"np.\1(\2)"),
    (r"(asinh)\(([^()]*)\)?", r"np.arcsinh(\2)"),
    (r"(ifelse)\(([^()]*)\)?", r"np.where(\2)"),
    (rf"(poly)\(\s*{_NAME}[^()]*\)", r"\2 + I(\2**2)"),
]
_SURV = rf"(?<![\w.])Surv\((?:\s*{_NAME}\s*,\s*{_NAME}\s*\))?"
_CBIND = r"(?<![\w.])cbind\(\s*(?:([^(),]+?)\s*,\s*([^(),]+?)\s*\))?"
_OFFSET = rf"(?<![\w.])offset\((?:\s*(?:np\.)?(?:log|ln)\(\s*{_NAME}\s*\))?"
_TYPED = [(re.compile(r"(?<![\w.])" + typed), ours) for typed, ours in _SPELLINGS]


def refuse_other_spellings(text: str, columns: pd.Index, namespace: Mapping[str, object]) -> None:
    """Raise for what cannot be Python here, and warn of what is Python with another meaning."""
    text = _unquoted(text)
    if (surv := re.search(_SURV, text)) and not callable(namespace.get("Surv")):
        time, event = surv[1] or "time", surv[2] or "event"
        text = "A formula takes no Surv()."
        advice = (
            'For the time until an event, use survival("{time} ~ ...", data, event="{column}").'
        )
        raise refusal("time_to_event", text, advice, time=time, column=event)
    _refuse_counts(text, namespace)
    for match, ours in _matches(text):
        word, is_call = match[1].partition(".")[0], match[0][len(match[1])] == "("
        if is_call and callable(namespace.get(word)):
            continue
        if is_call or (
            match[0] not in columns
            and not hasattr(pd.Series if word in columns else namespace.get(word), match[2])
        ):
            raise DesignError(f"Write {ours} in the formula, in place of {match[0]}.")
    if "#" in text:
        raise DesignError("Write a*b in the formula for Stata's a##b, and a:b for a#b.")
    if power := re.search(r"([\w.]+)\s*\^\s*(\d+)", text):
        note = Note(
            "power_sign",
            "In {typed!r}, ^ is an exclusive or, not a power.",
            "Write I({base}**{exponent}).",
            typed=power[0],
            base=power[1],
            exponent=power[2],
        )
        _warn(note)


def _refuse_counts(text: str, namespace: Mapping[str, object]) -> None:
    """Answer R's ways to give events with their failures, or with their person-time."""
    if (both := re.search(_CBIND, text)) and not callable(namespace.get("cbind")):
        events, failures = both[1] or "events", both[2] or "failures"
        total = re.fullmatch(rf"{_NAME}\s*-\s*{re.escape(events)}", failures)
        way = f"'{events} + {failures} ~ ...' with family=\"binomial\""
        way += ", or give their total as trials="
        raise DesignError(
            "A formula takes no cbind(). For events out of a total in glm, write "
            + (f"'{events} ~ ...' with trials=\"{total[1]}\"" if total else way)
            + ". For several outcomes, write 'y1 + y2 ~ ...' without a family."
        )
    if (offset := re.search(_OFFSET, text)) and not callable(namespace.get("offset")):
        column = f'"{offset[1]}"' if offset[1] else ""
        raise DesignError(
            "A formula takes no offset(). Leave it out, and give the person-time itself, not its "
            f"logarithm, as exposure={column}."
        )


@lru_cache(maxsize=256)
def _unquoted(text: str) -> str:
    return re.sub(r"'[^']*'|\"[^\"]*\"", "''", text)


@lru_cache(maxsize=256)
def _matches(text: str) -> list[tuple[re.Match[str], str]]:
    return [(m, m.expand(ours)) for typed, ours in _TYPED for m in typed.finditer(text)]
