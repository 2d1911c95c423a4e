"""A report as HTML that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import re

from clusterrct.output._html import templates
from clusterrct.report.render._layout import Picture, Section
from clusterrct.report.render._pictures import picture

_FONTS = "font-family: 'Helvetica Neue', Arial, 'Liberation Sans', sans-serif"


def as_html(title: str, lead: str, sections: list[Section], *, whole_page: bool) -> str:
    """Write a page, or a fragment whose styles leave the rest of a notebook alone."""
    page = templates().get_template("report/render/template.html")
    return page.render(
        title=title, lead=lead, sections=sections, whole_page=whole_page, picture=_data_url
    )


def _data_url(part: Picture, narrow: bool) -> str:
    svg = picture(part, "svg", narrow).decode()
    svg = re.sub(r"font-family: 'DejaVu Sans'[^;\"]*", _FONTS, svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
