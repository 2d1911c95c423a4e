"""Write a table as HTML. The markup is in ``table.html``, which a report's page imports too."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

from clusterrct.output._grid import Grid

if TYPE_CHECKING:
    from jinja2 import Environment


def write(grid: Grid) -> str:
    """Return a table with its own styles, which leave the rest of a page alone."""
    return templates().get_template("output/table.html").render(alone=grid)


@cache
def templates() -> Environment:
    """Load templates by their paths in the package. They escape every value."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("clusterrct", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    return environment
