"""From a formula, a table and the caller's arguments to a Sample."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd

from clusterrct._typing import BaselineAs
from clusterrct.data._frames import as_frame, has_column
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _check_choice
from clusterrct.formula._builder import Builder
from clusterrct.formula._freeze import frozen_namespace
from clusterrct.formula._layout import Layout
from clusterrct.formula._over_time import BuilderOverTime
from clusterrct.formula._parse import Formula, parse
from clusterrct.formula._rows import Request
from clusterrct.formula._trials import check_request


def build_sample(
    text: str, data: object, namespace: Mapping[str, Any], request: Request
) -> tuple[Sample, Layout, Formula]:
    """Clean the data, find the roles and evaluate the formula on the rows that can be used."""
    frame = checked_frame(data, request)
    return from_parsed(frame, parsed_into(frame, text, namespace), request)


def checked_frame(data: object, request: Request) -> pd.DataFrame:
    _check_choice("missing=", request.missing, ("drop", "raise"))
    _check_choice("incomplete_blocks=", request.incomplete_blocks, ("drop", "keep"))
    _check_choice("center=", request.center, (True, False, np.True_, np.False_))
    _check_choice("baseline_as=", request.baseline_as, get_args(BaselineAs))
    given = (
        request.baseline is not None,
        request.baseline_as != "covariate",
        request.person is not None,
    )
    if any(given) and not request.over_time:
        raise DesignError(
            "baseline=, baseline_as= and person= are for a row in each round: name the column of "
            "time with period=. A baseline in a column of its own is a covariate: 'y ~ T + y0'."
        )
    check_request(request)
    frame = as_frame(data)
    if not len(frame):
        raise DesignError("The data have no rows.")
    return frame


def parsed_into(frame: pd.DataFrame, text: str, namespace: Mapping[str, Any]) -> Formula:
    formula = parse(text, frame, namespace)
    for name, series in formula.series.items():
        if not has_column(frame, name):  # a variable of the caller's, which later steps need
            frame[name] = series
    return formula


def from_parsed(
    frame: pd.DataFrame, formula: Formula, request: Request
) -> tuple[Sample, Layout, Formula]:
    builder = (BuilderOverTime if request.over_time else Builder)(frame, formula, request)
    builder.choose_rows()
    # Whenever rows go, the formula is evaluated anew: center(x) and splines depend on them.
    while (result := builder.attempt()) is None:
        pass
    frozen(formula)
    return *result, builder.fitted_formula


def frozen(formula: Formula) -> Formula:
    """Copy the caller's variables; only after the fit, which draws from their own generator."""
    for factor in formula.factors.values():
        if factor.namespace:
            factor.namespace = frozen_namespace(factor.namespace, factor.code)
    return formula
