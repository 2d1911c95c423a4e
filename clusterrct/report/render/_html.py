"""A report as HTML that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import re
from functools import cache
from importlib import resources
from typing import Any

from clusterrct.report.render._layout import Flow, Forest, Section
from clusterrct.report.render._pictures import picture

_FONTS = "font-family: 'Helvetica Neue', Arial, 'Liberation Sans', sans-serif"


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.globals["picture"] = _data_url
    environment.filters["kind"] = lambda part: type(part).__name__
    source = resources.files("clusterrct.report.render").joinpath("template.html")
    return environment.from_string(source.read_text(encoding="utf-8"))


def as_html(title: str, lead: str, sections: list[Section], *, whole_page: bool) -> str:
    """Write a page, or a fragment whose styles leave the rest of a notebook alone."""
    return _template().render(title=title, lead=lead, sections=sections, whole_page=whole_page)


def _data_url(part: Forest | Flow, narrow: bool) -> str:
    svg = picture(part, "svg", narrow).decode()
    svg = re.sub(r"font-family: 'DejaVu Sans'[^;\"]*", _FONTS, svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
