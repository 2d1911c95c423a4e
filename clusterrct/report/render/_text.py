"""A report for a terminal, in ASCII but for the user's own labels."""

from __future__ import annotations

import textwrap

from clusterrct._display import WIDTH
from clusterrct.report.render._layout import NOTHING, Finding, Fold, Part, Section, Table


def as_text(title: str, lead: str, sections: list[Section]) -> str:
    lines = [_fill(title), "=" * WIDTH, _fill(lead)]
    for section in sections:
        lines += ["", section.title, "-" * WIDTH]
        parts = _unfolded(section.parts)
        for part in parts:
            if isinstance(part, Finding):
                text = f"{part.heading}: {part.text} {part.detail}".strip()
                lines += [_fill(text, "- ", "  "), *_cautions(part.cautions, "  ")]
            elif isinstance(part, Table):
                lines += [_fill(part.caption)] * bool(part.caption)
                lines += _sentences(part) if part.words else _columns(part)
        notes = [part.note for part in parts if isinstance(part, Table) and part.note]
        lines += [_fill(max(notes, key=len))] if notes else []
    return "\n".join(lines).replace("−", "-").replace(NOTHING, "-").replace(" · ", " / ")


def _unfolded(parts: list[Part]) -> list[Part]:
    """Put folded tables in place of their overview, which is too wide."""
    folded = [part for fold in parts if isinstance(fold, Fold) for part in fold.parts]
    if not any(isinstance(part, Table) for part in folded):
        return parts
    return [part for part in parts if isinstance(part, Table) and part.brief] + folded


def _cautions(texts: list[str], indent: str) -> list[str]:
    return [_fill(text, f"{indent}! ", f"{indent}  ") for text in texts]


def _fill(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _sentences(table: Table) -> list[str]:
    lines = []
    for *what, scope, text in (row if len(row) > 1 else ["", *row] for row in table.rows):
        lead = f"{what[0]} [{scope}]" if what and scope else "".join([*what, scope])
        lines.append(_fill(f"{lead}: {text}" if lead else text, "- ", "  "))
    return lines


def _columns(table: Table) -> list[str]:
    starred = [any(c.endswith("*") for c in column) for column in zip(*table.rows, strict=True)]

    def cells(row: list[str]) -> list[str]:
        padded = [
            c + " " * (star and not c.endswith("*")) for c, star in zip(row, starred, strict=True)
        ]
        return padded[1 : table.brief]

    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) + 2 for column in zip(*map(cells, rows), strict=True)]
    room = max(14, min(WIDTH - sum(widths), max(len(row[0]) for row in rows) + 2))

    def line(row: list[str], indent: str) -> str:
        *above, last = _fill(row[0], indent, indent).split("\n") if row[0] else [""]
        if len(last) > room:  # a long label gets a line of its own
            above, last = [*above, last], ""
        numbers = "".join(map(str.rjust, cells(row), widths))
        return "\n".join([*above, (last.ljust(room) + numbers).rstrip()])

    lines = [line(table.header, ""), *_cautions(table.cautions, "")]
    for group in table.groups:
        remark, indent = group.remark, "  " * bool(group.heading)
        if group.heading or remark:
            lines.append(_fill(group.heading + f" ({remark})" * bool(remark)))
        for row in group.lines():
            lines += [line(row.cells, indent), *_cautions(row.cautions, indent)]
        lines += [_fill(group.aside, indent, indent)] * bool(group.aside)
    return lines
