"""A report for a terminal, in ASCII but for the user's own labels."""

from __future__ import annotations

from dataclasses import replace

from clusterrct._display import WIDTH
from clusterrct.output._grid import Grid
from clusterrct.output._text import fill, flagged, write
from clusterrct.report.render._layout import NOTHING, Finding, Fold, Part, Section


def as_text(title: str, lead: str, sections: list[Section]) -> str:
    lines = [*fill(title), "=" * WIDTH, *fill(lead)]
    for section in sections:
        lines += ["", section.title, "-" * WIDTH]
        footnotes = []
        for part in _unfolded(section.parts):
            if isinstance(part, Finding):
                text = f"{part.heading}: {part.text} {part.detail}".strip()
                lines += fill(text, "- ", "  ") + flagged(part.notes, "  ")
            elif isinstance(part, Grid):
                lines.append(write(replace(part, footnote="")))
                footnotes.append(part.footnote)
        lines += fill(max(footnotes, key=len, default=""))  # one serves the section
    return "\n".join(lines).replace("−", "-").replace(NOTHING, "-").replace(" · ", " / ")


def _unfolded(parts: list[Part]) -> list[Part]:
    """Put folded tables in place of their overview, which is too wide."""
    folded = [part for fold in parts if isinstance(fold, Fold) for part in fold.parts]
    if not any(isinstance(part, Grid) for part in folded):
        return parts
    return [part for part in parts if isinstance(part, Grid) and part.brief] + folded
