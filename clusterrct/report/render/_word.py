"""A report as a Word file, in built-in styles so that it can be edited and restyled."""

from __future__ import annotations

import io
from datetime import UTC, datetime
from typing import Any

from clusterrct.report.render._layout import Finding, Fold, Part, Section, Table, printable
from clusterrct.report.render._pictures import picture

_WIDTH = 493.0  # points: A4 less its margins
_NAVY, _GREY, _BROWN = "0B3C6E", "465262", "6B3F00"
# By style: size and the space before and after, in points, and colour.
_STYLES = {
    "Normal": (10, 0, 6, "1C2430"),
    "Title": (20, 0, 8, _NAVY),
    "Heading 1": (13, 16, 5, _NAVY),
    "Heading 2": (10.5, 10, 4, _NAVY),
    "Caption": (8, 3, 8, _GREY),
    "Table text": (8, 1.5, 1.5, "1C2430"),
    "Detail": (9, 0, 4, _GREY),
    "Caution": (9, 0, 4, _BROWN),
}


def as_docx(title: str, lead: str, sections: list[Section]) -> bytes:
    document = _blank(printable(title))
    document.add_paragraph(printable(title), "Title")
    document.add_paragraph(printable(lead))
    for section in sections:
        document.add_heading(section.title, 1)
        _write(document, section.parts)
    folds = [part for section in sections for part in section.parts if isinstance(part, Fold)]
    for number, fold in enumerate(folds):
        heading = document.add_heading(printable(f"Appendix: {fold.title}"), 1)
        heading.paragraph_format.page_break_before = number == 0
        _write(document, fold.parts, fold.title)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _blank(title: str) -> Any:
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Mm, Pt, RGBColor

    document: Any = docx.Document()
    about, page = document.core_properties, document.sections[0]
    about.title, about.author, about.comments = title[:255], "", ""
    about.created = about.modified = datetime.now(UTC)
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(18)
    for name, (size, before, after, colour) in _STYLES.items():
        if name not in document.styles:
            document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        font, spacing = document.styles[name].font, document.styles[name].paragraph_format
        font.name, font.size, font.color.rgb = "Calibri", Pt(size), RGBColor.from_string(colour)
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    document.styles["Caption"].font.bold = False
    for name in ("Detail", "Caution"):
        document.styles[name].paragraph_format.left_indent = Pt(14)
    footer = page.footer.paragraphs[0]
    footer.alignment = 2  # right
    _add(_add(footer._p, "fldSimple", instr="PAGE"), "r")
    return document


def _add(parent: Any, tag: str, **attributes: object) -> Any:
    """Append an element for which python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    child = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(x) for key, x in attributes.items()})
    parent.append(child)
    return child


def _write(document: Any, parts: list[Part], under: str = "") -> None:
    from docx.shared import Pt

    for part in parts:
        if isinstance(part, str):
            document.add_paragraph(printable(part))
        elif isinstance(part, Finding):
            paragraph = document.add_paragraph()
            paragraph.add_run(printable(f"{part.heading}: ")).bold = True
            paragraph.add_run(printable(part.text))
            paragraph.paragraph_format.keep_with_next = bool(part.detail or part.cautions)
            if part.detail:
                document.add_paragraph(printable(part.detail), "Detail")
            for text in part.cautions:
                document.add_paragraph(printable(f"Caution. {text}"), "Caution")
        elif isinstance(part, Fold):
            document.add_paragraph(printable(f"In the appendix: {part.title}."), "Caption")
        elif isinstance(part, Table):
            if part.caption not in ("", under):
                document.add_heading(printable(part.caption), 2)
            _table(document, part)
            document.add_paragraph(printable(part.note), "Caption")
        else:
            shape = document.add_picture(io.BytesIO(picture(part, "png")), Pt(0.92 * _WIDTH))
            if shape.height > (most := Pt(680)):
                shape.width, shape.height = shape.width * most // shape.height, most
            shape._inline.docPr.set("descr", printable(part.caption))
            document.paragraphs[-1].paragraph_format.keep_with_next = True
            document.add_paragraph(printable(part.caption), "Caption")


def _table(document: Any, table: Table) -> None:
    from docx.shared import Pt, RGBColor

    made, widths = document.add_table(0, len(table.header)), _widths(table)
    made.autofit, style = False, document.styles["Table text"].style_id
    for column, width in zip(made.columns, widths, strict=True):
        column.width = Pt(width)
    margins = _add(made._tbl.tblPr, "tblCellMar")
    margins.getprevious().addprevious(margins)  # the schema wants it before tblLook
    for side in ("left", "right"):
        _add(margins, side, w=40, type="dxa")

    def add_row(texts: list[str], *, bold: bool, stays: bool, fill: str = "") -> Any:
        """One text spans the table. A row that ``stays`` is kept on the page of the next."""
        row = made.add_row()
        _add(row._tr.get_or_add_trPr(), "cantSplit")
        cells = row.cells
        if len(texts) < len(cells):
            for cell in cells[1:]:
                row._tr.remove(cell._tc)
            cells[0]._tc.grid_span, cells[0].width = len(cells), Pt(_WIDTH)
        for i, (cell, text) in enumerate(zip(cells, texts, strict=False)):
            properties, paragraph = cell._tc.get_or_add_tcPr(), cell.paragraphs[0]
            _add(_add(properties, "tcBorders"), "bottom", val="single", sz=2, color="C5CDD8")
            if fill:
                _add(properties, "shd", val="clear", fill=fill)
            paragraph._p.style = style  # by its id, since finding a style by name is slow
            paragraph.paragraph_format.keep_with_next = stays
            paragraph.alignment = 2 if i and not table.words else 0
            paragraph.add_run(printable(text)).bold = bold
        return row

    def add_cautions(texts: list[str]) -> None:
        for text in texts:
            row = add_row([text], bold=False, stays=False, fill="FFF6E0")
            row.cells[0].paragraphs[0].runs[0].font.color.rgb = RGBColor.from_string(_BROWN)

    head = add_row(table.header, bold=True, stays=True, fill="DCE4EF")
    _add(head._tr.get_or_add_trPr(), "tblHeader")
    add_cautions(table.cautions)
    for group in table.groups:
        if group.heading or group.remark:
            row = add_row([group.heading], bold=True, stays=True, fill="EEF2F7")
            row.cells[0].paragraphs[0].add_run(printable(f"  {group.remark}"))
        for i, ((label, *figures), marked, cautions) in enumerate(group.lines(), 1):
            stays = bool(cautions) or i < len(group.rows) < 10
            add_row([label + "\u00a0†" * marked, *figures], bold=False, stays=stays)
            add_cautions([f"† {text}" for text in cautions])


def _widths(table: Table) -> list[float]:
    """Share the page by the letters of each column, so that figures stay on one line."""
    letters: list[float] = []
    for i, (name, *cells) in enumerate(zip(table.header, *table.rows, strict=True)):
        longest = min(max(map(len, cells)), 45 if table.words else 22 if i == 0 else 30)
        word = min(14, max(map(len, name.split()), default=0))
        letters.append(1.5 + max(longest, 1.2 * word, 10 * (i == 0)))
    return [_WIDTH * count / sum(letters) for count in letters]
