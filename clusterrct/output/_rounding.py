"""Rounding that leaves a figure on its own side of no effect, or of a test's level."""

from __future__ import annotations

from clusterrct._display import typeset

_NOISE = 1e-7  # of the last digit; a smaller gap is the arithmetic's, and no gap at all


def places_apart(value: float, decimals: int, mark: float) -> int:
    """Return ``decimals``, or the few more that keep a rounded ``value`` on its side of ``mark``.

    Rounding moves a value by at most half of its last digit, so the gap must be more than that.
    """
    gap = abs(value - mark) * 10.0**decimals
    while _NOISE < gap <= 0.5 + _NOISE:
        gap, decimals = 10 * gap, decimals + 1
    return decimals


def typeset_apart(
    value: float, decimals: int, mark: float, most_decimals: int, largest: float
) -> str:
    """Do as `typeset` does, with the places that tell ``value`` from ``mark``."""
    needed = places_apart(value, decimals, mark)
    if mark and abs(value - mark) < 0.01:  # where three digits alone would give the mark
        most_decimals = needed
    return typeset(value + 0.0, needed, most_decimals, largest)


def pvalue_text(value: float, alpha: float) -> str:
    """Write a p-value with three decimals, or more if it is that close to ``alpha``."""
    floor = min(0.001, alpha)
    return f"<{floor:g}" if value < floor else f"{value:.{places_apart(value, 3, alpha)}f}"


def p_statement(value: float, alpha: float = 0.05) -> str:
    text = pvalue_text(value, alpha)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
