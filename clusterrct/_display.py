"""How result objects print in a terminal and in a notebook."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from html import escape
from typing import Any

WIDTH = 80


def number(value: float) -> str:
    """Write a number with about four significant digits in at most nine characters."""
    if value == 0 or 1e-3 <= abs(value) < 100:
        return f"{value:.4f}"
    return f"{value:.1f}" if 100 <= abs(value) < 1e6 else f"{value:.2e}"


def places(spread: float, digits: int = 2) -> int:
    """Return the decimals that show so many digits of ``spread``."""
    return max(0, digits - 1 - math.floor(math.log10(spread))) if 0 < spread < math.inf else 2


def typeset(value: float, decimals: int, most_decimals: int, largest: float) -> str:
    """Write a number with a true minus sign; past either bound, with three digits only."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    short = decimals > most_decimals or abs(value) >= largest
    return (f"{value:.3g}" if short else f"{value:z,.{decimals}f}").replace("-", "−")


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


_FORMATS = {"df": lambda df: f"{df:.1f}".removesuffix(".0")}


class Printable:
    """Prints its ``_parts``: a title, then sentences and DataFrames."""

    def _parts(self) -> list[Any]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(part, WIDTH)
            if isinstance(part, str)
            else part.to_string(formatters=_FORMATS, float_format=number)
            for part in self._parts()
        )

    def _repr_html_(self) -> str:
        title, *rest = self._parts()
        return f"<p><b>{escape(title)}</b></p>" + "".join(
            f"<p>{escape(part)}</p>"
            if isinstance(part, str)
            else part.to_html(formatters=_FORMATS, float_format=number)
            for part in rest
        )


def as_spreadsheet_text(cell: str) -> str:
    """Keep a spreadsheet from running a label as a formula, by a leading apostrophe."""
    if not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    try:
        float(cell)
    except ValueError:
        return "'" + cell
    return cell


def listed(words: Iterable[str]) -> str:
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last
