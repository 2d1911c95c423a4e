"""A report as a Word file, in built-in styles so that it can be edited and restyled."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from clusterrct.output._grid import Grid, printable
from clusterrct.output._word import BROWN, add_table, blank, element
from clusterrct.report.render._layout import Finding, Fold, Part, Section
from clusterrct.report.render._pictures import picture

if TYPE_CHECKING:
    from docx.document import Document

_WIDTH = 493.0  # points: A4 less its margins
_NAVY, _GREY = "0B3C6E", "465262"
_STYLES = {
    "Normal": (10, 0, 6, "1C2430"),
    "Title": (20, 0, 8, _NAVY),
    "Heading 1": (13, 16, 5, _NAVY),
    "Heading 2": (10.5, 10, 4, _NAVY),
    "Caption": (8, 3, 8, _GREY),
    "Table text": (8, 1.5, 1.5, "1C2430"),
    "Detail": (9, 0, 4, _GREY),
    "Caution": (9, 0, 4, BROWN),
}


def as_docx(title: str, lead: str, sections: list[Section]) -> bytes:
    document = _blank(title)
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


def _blank(title: str) -> Document:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Mm, Pt

    document = blank(title, "Calibri", _STYLES)
    page = document.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(18)
    for name in ("Detail", "Caution"):
        document.styles[name].paragraph_format.left_indent = Pt(14)
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    element(element(footer._p, "fldSimple", instr="PAGE"), "r")
    return document


def _write(document: Document, parts: list[Part], under: str = "") -> None:
    from docx.shared import Pt

    for part in parts:
        if isinstance(part, str):
            document.add_paragraph(printable(part))
        elif isinstance(part, Finding):
            paragraph = document.add_paragraph()
            paragraph.add_run(printable(f"{part.heading}: ")).bold = True
            paragraph.add_run(printable(part.text))
            paragraph.paragraph_format.keep_with_next = bool(part.detail or part.notes)
            if part.detail:
                document.add_paragraph(printable(part.detail), "Detail")
            for text in part.notes:
                document.add_paragraph(printable(f"Caution. {text}"), "Caution")
        elif isinstance(part, Fold):
            document.add_paragraph(printable(f"In the appendix: {part.title}."), "Caption")
        elif isinstance(part, Grid):
            if part.caption not in ("", under):
                document.add_heading(printable(part.caption), 2)
            add_table(document, part, _WIDTH)
        else:
            shape = document.add_picture(io.BytesIO(picture(part, "png")), Pt(0.92 * _WIDTH))
            if shape.height > (most := Pt(680)):
                shape.width, shape.height = shape.width * most // shape.height, most
            shape._inline.docPr.set("descr", printable(part.caption))
            document.paragraphs[-1].paragraph_format.keep_with_next = True
            document.add_paragraph(printable(part.caption), "Caption")
