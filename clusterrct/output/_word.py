"""Write a table into a Word document, in named styles so that it can be edited and restyled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from clusterrct.output._grid import Grid, printable

if TYPE_CHECKING:
    from docx.document import Document

BROWN = "6B3F00"  # of notes
_FILLS = {"header": "DCE4EF", "heading": "EEF2F7", "note": "FFF6E0"}  # of a report's rows
_LEFT, _CENTRE, _RIGHT = 0, 1, 2
_UPRIGHT, _SIDEWAYS = 468, 648  # the width of a paper's text, in points
_LETTER = 0.56  # in ems, with room for a wider font than Times


def write(*parts: Grid) -> Document:
    """Return a document of a table's parts. A wide one gets smaller type, and turns the page."""
    from docx.enum.section import WD_ORIENTATION
    from docx.shared import Inches

    grid, ems = parts[0], _LETTER * max(sum(_letters(part)) for part in parts)
    room = _UPRIGHT if 8 * ems <= _UPRIGHT else _SIDEWAYS
    size = int(min(10, max(6, room / ems)))
    styles = {"Caption": (11, 0, 6, "000000"), "Table text": (size, 1.5, 1.5, "000000")}
    styles["Table note"] = (min(size, 9), 3, 0, "000000")
    document = blank(grid.caption, "Times New Roman", styles)
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    if room == _SIDEWAYS:
        page.page_width, page.page_height = page.page_height, page.page_width
        page.orientation = WD_ORIENTATION.LANDSCAPE
    if grid.caption:
        caption: Any = document.add_paragraph(style="Caption")
        caption.alignment, caption.paragraph_format.keep_with_next = _CENTRE, True
        caption.add_run("Table ").bold = True
        number = caption.add_run("1")  # in a field, so that Word numbers a paper's tables
        number.bold = True
        element(caption._p, "fldSimple", instr=r"SEQ Table \* ARABIC").append(number._r)
        caption.add_run(printable(f": {grid.caption}"))
    for part in parts:
        if part.continued:
            document.add_paragraph(printable(part.caption), "Caption")
        add_table(document, part, room)
    return document


def blank(title: str, font: str, styles: Mapping[str, tuple[float, float, float, str]]) -> Document:
    """Start a document. A style is its size and the space before and after, and its colour."""
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Pt, RGBColor

    document = docx.Document()
    about = document.core_properties
    about.title, about.author, about.comments = printable(title)[:255], "", ""
    about.created = about.modified = datetime.now(UTC)
    for name, (size, before, after, colour) in styles.items():
        if name not in document.styles:
            document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        face, spacing = document.styles[name].font, document.styles[name].paragraph_format
        face.name, face.size, face.color.rgb = font, Pt(size), RGBColor.from_string(colour)
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    document.styles["Caption"].font.bold = False
    return document


def element(parent: Any, tag: str, **attributes: object) -> Any:
    """Append an XML element for which python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    child = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(x) for key, x in attributes.items()})
    parent.append(child)
    return child


def add_table(document: Document, grid: Grid, width: float) -> None:
    """Add a table, so many points wide, and its footnote. A report's is shaded, a paper's ruled."""
    from docx.shared import Pt, RGBColor

    letters, paper = _letters(grid), grid.style == "paper"
    table: Any = document.add_table(0, len(letters))
    table.autofit, style = False, document.styles["Table text"].style_id
    for column, count in zip(table.columns, letters, strict=True):
        column.width = Pt(width * count / sum(letters))
    margins = element(table._tbl.tblPr, "tblCellMar")
    margins.getprevious().addprevious(margins)  # the schema wants it before tblLook
    for side in ("left", "right"):
        element(margins, side, w=40, type="dxa")

    def add_row(spans: Sequence[tuple[str, int]], kind: str, stays: bool, rule: int = 0) -> Any:
        """Add texts that cover so many columns each, and return the first one's paragraph.

        A row that ``stays`` is kept on the page of the next. In a paper, it has a ``rule`` of
        this many eighths of a point above it.
        """
        row = table.add_row()
        element(row._tr.get_or_add_trPr(), "cantSplit")
        if kind == "header":
            element(row._tr.trPr, "tblHeader")
        cells, paragraphs = iter(row.cells), list[Any]()
        for text, count in spans:
            cell, *covered = (next(cells) for _ in range(count))
            for other in covered:
                cell.width, cell._tc.grid_span = cell.width + other.width, count
                row._tr.remove(other._tc)
            borders = element(cell._tc.get_or_add_tcPr(), "tcBorders")
            if not paper:
                element(borders, "bottom", val="single", sz=2, color="C5CDD8")
                if kind in _FILLS:
                    element(cell._tc.tcPr, "shd", val="clear", fill=_FILLS[kind])
            elif rule and (paragraphs or kind != "header" or len(table.rows) == 1):
                element(borders, "top", val="single", sz=rule, color="000000")
            if kind == "header":
                element(cell._tc.tcPr, "vAlign", val="bottom")
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style  # by its id, since finding a style by name is slow
            paragraph.paragraph_format.keep_with_next = stays
            figures = _CENTRE if paper else _RIGHT
            paragraph.alignment = figures if paragraphs and not grid.words else _LEFT
            run = paragraph.add_run("\n".join(map(printable, text.split("\n"))))
            run.bold = kind == "heading" or (kind == "header" and not paper)
            if kind == "note":
                run.font.color.rgb = RGBColor.from_string(BROWN)
            paragraphs.append(paragraph)
        return paragraphs[0]

    for i, spans in enumerate([*grid.spans(), [(name, 1) for name in grid.header]]):
        add_row(spans, "header", stays=True, rule=4 if i else 8)
    for text in grid.notes:
        add_row([(text, len(letters))], "note", stays=False)
    for panel in grid.panels:
        rule = 4  # above the panel's first row only
        if panel.heading or panel.subheading:
            heading = add_row([(panel.heading, len(letters))], "heading", stays=True, rule=rule)
            heading.add_run(printable(f"  {panel.subheading}"))
            rule = 0
        for i, ((label, *cells), role, marked, notes) in enumerate(panel.lines(), 1):
            texts = [f"{label}\u00a0†" if marked else label, *cells]
            stays = bool(notes) or i < len(panel.rows) < 10
            first, rule = add_row([(text, 1) for text in texts], role, stays, rule), 0
            if role == "detail":
                first.paragraph_format.left_indent = Pt(8)
            for text in notes:
                add_row([(f"† {text}", len(letters))], "note", stays=False)
    footnote = " ".join(grid.paragraphs)
    if paper:  # in the table, so that it is copied with the figures
        add_row([(footnote, len(letters))], "plain", stays=False, rule=8).style = "Table note"
    else:
        document.add_paragraph(printable(footnote), "Caption")


def _letters(grid: Grid) -> list[float]:
    """Count the letters that each column needs, so that figures stay on one line."""
    needs = []
    for i, (cells, *names) in enumerate(zip(grid.letters(), *grid.headers, strict=True)):
        most = 45 if grid.words else 22 if i == 0 else 30
        word = min(14, max(map(len, " ".join(names).split()), default=0))
        needs.append(1.5 + max(min(cells, most), 1.2 * word, 10 if i == 0 else 0))
    return needs
