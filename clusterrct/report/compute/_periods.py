"""A plan with periods: its samples, which the builder of `wls` makes, and each period's impact."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._time import period_text
from clusterrct.data.files._cells import text_of
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sample import Sample
from clusterrct.formula._build import from_parsed
from clusterrct.formula._parse import Factor, Formula
from clusterrct.formula._rows import Request
from clusterrct.report.plan._plan import Plan


def sample_over_time(
    frame: pd.DataFrame,
    plan: Plan,
    outcome: tuple[str, Array],
    covariates: Mapping[str, Array],
    form: str = POOLED,
    **options: Any,
) -> Sample:
    """Build what `wls` would, from columns as long as the data. No name is parsed or evaluated.

    ``options`` are fields of the `Request`, such as the weights.
    """
    taken = {*plan.treatments, plan["period"], *(plan["block"] or ()), *covariates}
    name = outcome[0]
    while name in taken:
        name += " "
    arms, blocks = tuple(plan.treatments), tuple(plan["block"] or ())
    terms: list[tuple[str, ...]] = [()]
    for arm in arms:
        terms += [(*term, arm) for term in terms]
    if form != POOLED:
        terms += [(*term, *blocks) for term in (terms[:1] if form == ADDITIVE else terms)]
    terms += [(label,) for label in covariates]
    series = {name: pd.Series(outcome[1]), **{k: pd.Series(v) for k, v in covariates.items()}}
    series |= {column: frame[column] for column in arms + blocks * (form != POOLED)}
    factors = {key: Factor(key, "_v0", [key], {}) for key in series}
    request = Request(
        cluster=plan["cluster"],
        block=plan["block"] or False,
        treatment=plan["treatment"],
        control=plan["control"],
        cluster_size=plan["cluster_size"],
        incomplete_blocks=plan["incomplete_blocks"],
        period=plan["period"],
        baseline=plan["baseline"],
        baseline_as=plan["baseline_as"] or "covariate",
        person=plan["person"],
    )
    return from_parsed(frame, Formula(name, terms, factors, series), replace(request, **options))[0]


def period_name(label: object) -> str:
    return period_text(text_of(label))
