"""What all the pictures share: the Axes, the styles, and text that stays text."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakSet

from clusterrct.errors import DesignError
from clusterrct.notes import Note
from clusterrct.output._rounding import typeset_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, GREY, PALE = "#1a1a1a", "#6e6e6e", "#ececec"
# Neighbours differ in lightness, and each colour comes with its own marker or dash.
COLOURS = ("#0b3c6e", "#e08214", "#1b7f5c", "#c77cb0", "#7a2e0e", "#5aa9dd")
# Each marker with the area it covers at size 1, so that equal weights get equal ink.
MARKERS = {"o": math.pi / 4, "s": 1.0, "^": 0.5, "D": 1.0, "v": 0.5, "P": 5 / 9}
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MOST_WARNINGS = 3
_OURS: WeakSet[Axes] = WeakSet()  # whose figures we made, and so may resize
# Users' labels are neither mathtext nor TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Any, width: float = 6.4, height: float = 3.8) -> Axes:
    """Return the caller's Axes, or those of a new figure of this size in inches."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        _OURS.add(ax)
    elif not isinstance(ax, Axes):
        raise DesignError(f"ax= takes one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def marker(position: int) -> str:
    return list(MARKERS)[position % len(MARKERS)]


def wrapped(label: object, width: int = 30) -> str:
    """Fit a label in two lines, cutting its middle: long labels often differ at the end."""
    text = " ".join(str(label).split())
    lines = textwrap.wrap(text, width) or [""]
    if len(lines) <= 2:
        return "\n".join(lines)
    end = text[-width:].partition(" ")[2] or text[1 - width :]  # whole words, if there are any
    return f"{lines[0]}\n…{end}"


def kept_apart(labels: Sequence[object], width: int = 30) -> list[str]:
    """Wrap labels, and cut none of those that would then look alike."""
    whole = [" ".join(str(label).split()) for label in labels]
    alike = Counter(wrapped(text, width) for text in set(whole))
    cut = (wrapped(text, width) for text in whole)
    return [
        short if alike[short] == 1 else textwrap.fill(text, max(width, len(text) // 3 + 1))
        for short, text in zip(cut, whole, strict=True)
    ]


def figure(value: float, places: int, mark: float = math.nan) -> str:
    """Write a number; with more places, if these would not tell it from ``mark``."""
    return typeset_apart(value, places, mark, most_decimals=6, largest=1e9)


def beside(ax: Axes, y: float, text: str) -> None:
    """Write a row's figures to the right of the Axes."""
    at = ax.get_yaxis_transform()
    ax.annotate(text, (1, y), (8, 0), at, "offset points", va="center", fontsize="small", **PLAIN)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    """Add a legend whose labels are shown as they are, even with a leading underscore."""
    made = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize="small", **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=str(label), **PLAIN)
    made.get_title().set(fontsize="small", **PLAIN)


def caution(ax: Axes, notes: Iterable[Note], below: float = 0) -> None:
    """Write the warnings under the axis, and so many points ``below``; without their advice."""
    texts = list(dict.fromkeys(f"Caution: {note._public() or note}" for note in notes))
    if not texts:
        return
    if texts[_MOST_WARNINGS:]:
        texts[_MOST_WARNINGS:] = [f"And {len(texts) - _MOST_WARNINGS} more; see notes."]
    width = max(30, int(14 * ax.bbox.width / ax.figure.dpi))
    lines = [line for text in texts for line in textwrap.wrap(text, width)]
    label = ax.annotate(
        "\n".join(lines), (0.5, 0), (0, -6 - below), ax.xaxis.label, "offset points"
    )
    label.set(ha="center", va="top", fontsize="x-small", **PLAIN)
    if ax in _OURS:
        figure = cast("Figure", ax.figure)
        figure.set_figheight(figure.get_figheight() + 0.1 + 0.115 * len(lines))
