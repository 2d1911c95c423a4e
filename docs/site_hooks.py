"""MkDocs hooks: render mathematics as MathML, which needs no script, and add the docstrings."""

import html
import re

from latex2mathml.converter import convert

import clusterrct
from clusterrct._trial_results import TrialResults

RESULT_CLASSES = [
    "output._resampled.ResamplingResults",
    "estimands._subgroups.SubgroupResults",
    "estimands._balance.BalanceResults",
    "estimands._compliers.ComplierResults",
    "estimands._attrition.AttritionResults",
    "output._spillover_table.SpilloverTable",
    "_time_to_event.SurvivalResults",
    "preparation._selection.CovariateSelection",
    "output._table.Table",
]
MATHS = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    shared = [name for name in vars(TrialResults) if not name.startswith("_")]
    options = {"ClusterResults": f"\n    options:\n      inherited_members: {shared}"}
    names = (f"::: clusterrct.{name}{options.get(name, '')}" for name in clusterrct.__all__)
    parts = [markdown, "## Docstrings", *names]
    short = "\n    options:\n      show_root_full_path: false"
    return "\n\n".join(parts + [f"::: clusterrct.{name}{short}" for name in RESULT_CLASSES])


def on_page_content(content, **_):
    def render(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "[" else "inline")

    return MATHS.sub(render, content)
