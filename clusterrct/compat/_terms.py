"""Some of a fit's coefficients as effects, with what was centred for them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from clusterrct._typing import Array
from clusterrct.compat._model import ModelBase
from clusterrct.compat._results import CoefficientResults
from clusterrct.compat._tests import selector
from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError
from clusterrct.formula._layout import crossed_factors
from clusterrct.inference._description import term_key
from clusterrct.inference._effects import Effects
from clusterrct.inference._quantities import Quantities
from clusterrct.pipeline import Figures


def positions(model: ModelBase, wanted: Sequence[str]) -> Array:
    """Find coefficients by their own names or their terms', with the factors in any order."""
    names = [(term_key(term), term_key(x)) for term, own in model._terms.items() for x in own]
    found = [i for key in map(term_key, wanted) for i, both in enumerate(names) if key in both]
    return np.array(list(dict.fromkeys(found)), np.intp)


def chosen(result: CoefficientResults, average: Effects, rows: Array | None) -> Effects:
    """Return these coefficients, or all, with the warnings and description of the ``average``."""
    found, index = result._inference, result.model._names
    if rows is not None:
        index = index[rows]
        found = found.combine(selector(rows.tolist(), len(result.model._names)))
    terms = replace(
        average,
        index=index,
        figures=Figures(found.value, found.std_err, np.array(found.df)),
        split=found.contributions if isinstance(found, Quantities) else None,
    )
    centred, kind = {}, "terms"
    with suppress(DesignError):  # a fit that is no regression has only its effects
        centred = _crossed(result.model)
        kind = "terms" if result.model._columns.layout.center else "uncentred_terms"
    return terms.noting(result._narrow_coefficients).about(kind, values=centred).joinable_if_few()


def _crossed(model: ModelBase) -> dict[str, float | None]:
    """Name what the treatment is crossed with, and give the mean of each that is one number."""
    columns = model._columns
    layout, fitted = columns.layout, columns.model
    added = len(fitted.covariates) - len(layout.recipes)  # the estimator's own come first
    own = fitted.base >= added
    names = crossed_factors(
        layout, replace(fitted, base=fitted.base[own] - added, by_arm=fitted.by_arm[own])
    )
    if fitted.form == SATURATED and (layout.block_guessed or not layout.center):
        names += layout.block_factors  # declared blocks are averaged over as a matter of course
    means = dict(zip(fitted.covariates, columns.centre.tolist(), strict=True))
    return {name: means.get(name) for name in names}
