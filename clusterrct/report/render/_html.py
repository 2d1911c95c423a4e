"""A report as HTML that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import re
import warnings
from functools import cache
from importlib import resources
from typing import Any

from clusterrct.report.render._layout import Forest, Section

_SVG = {"svg.fonttype": "none", "svg.hashsalt": "clusterrct"}
_FONTS = "font-family: 'Helvetica Neue', Arial, 'Liberation Sans', sans-serif"


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.globals["picture"] = _picture
    environment.tests["forest"] = lambda part: isinstance(part, Forest)
    source = resources.files("clusterrct.report.render").joinpath("template.html")
    return environment.from_string(source.read_text(encoding="utf-8"))


def as_html(title: str, lead: str, sections: list[Section], *, whole_page: bool) -> str:
    """Write a page, or a fragment whose styles leave the rest of a notebook alone."""
    return _template().render(title=title, lead=lead, sections=sections, whole_page=whole_page)


def _picture(plot: Forest, narrow: bool) -> str:
    """Draw a plot as a data URL. A phone gets its own, since shrunken text cannot be read."""
    from matplotlib import style
    from matplotlib.figure import Figure

    from clusterrct import plots

    effects = plot.effects.rename(index=_printable)
    labels = [", ".join(key) if isinstance(key, tuple) else key for key in effects.index]
    pitch = 0.36 if max(map(len, labels)) > 30 else 0.26
    size = (3.9 if narrow else 7.6, 0.75 + pitch * len(effects))
    file = io.BytesIO()
    with (
        style.context(["default", _SVG, {"font.size": 8 if narrow else 9.5}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser has the fonts
        figure = Figure(size, layout="constrained")
        plots.forest(effects, ax=figure.add_subplot(), values=not narrow, xlabel=plot.axis)
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type"]))
    svg = re.sub(r"font-family: 'DejaVu Sans'[^;\"]*", _FONTS, file.getvalue().decode())
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _printable(label: str) -> str:
    """XML has no place for control characters."""
    return re.sub(r"[\x00-\x1f]", " ", label)
