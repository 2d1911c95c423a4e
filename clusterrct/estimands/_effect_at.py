"""The effect at given values of what the treatment is crossed with."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.design._model import SATURATED
from clusterrct.design._sums import row_weights
from clusterrct.errors import DesignError, _first_few, _unknown
from clusterrct.estimands._blocks import block_contrasts
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._layout import Layout
from clusterrct.formula._parse import Factor, caller_namespace
from clusterrct.formula._reapply import covariates, level_codes, reapply
from clusterrct.pipeline import Estimate


def effect_at(
    est: Estimate, layout: Layout, factors: Mapping[str, Factor], at: Mapping[str, object]
) -> Array:
    """Return the estimate, standard error and df for each arm.

    The effect is linear in the crossed columns x, so with γ_t their extra slopes in arm t,

        effect_t = average effect_t + γ_t' (mean of x with the values put in − mean of x).

    If a block is named, its own effect and means take the place of the average's.
    """
    fit, model = est.fit, est.sums.model
    if not isinstance(fit, LeastSquaresFit) or est.estimator.on_totals:
        raise DesignError('effect_at() needs a regression on rows or means: use estimator="wls".')
    extra = (model.by_arm[:, 1:] - model.by_arm[:, :1]).T  # (arms - 1, slopes)
    crossed = np.unique(model.base[extra.any(axis=0)])
    recipes = [layout.recipes[c] for c in crossed]
    by_block = layout.block_factors if model.form == SATURATED else []
    names = {name for recipe in recipes for name, _ in recipe}
    names |= {*by_block, *(layout.block_factors if layout.block in names else [])}
    used = [factor for factor in factors.values() if factor.name in names]
    variables = list(dict.fromkeys(name for factor in used for name in factor.variables))
    _check(at, variables, est.sums.roles.treatment)

    n_rows = len(est.sample.outcome)
    columns = {
        name: clean(pd.Series([at[name]]), name).take(np.zeros(n_rows, int))
        if name in at
        else est.sample.column(name, "column")
        for name in variables
    }
    values, rows = reapply(used, columns, caller_namespace())
    if len(rows) < n_rows:
        raise DesignError(f"The formula is undefined at {dict(at)}. Give values that it can take.")
    weights = row_weights(est.sample, est.spec.estimand)
    shift = np.zeros(len(model.covariates))
    shift[crossed] = [np.average(x, weights=weights) for x in covariates(layout, recipes, values)]
    shift[crossed] -= est.sums.centre[crossed]

    start = fit.effects
    named = [all(name in at for name in factors[part].variables) for part in by_block]
    if any(named):
        assert est.sums.design.blocks is not None
        block = level_codes(layout, values, layout.block, est.sums.design.blocks.labels)
        if np.ptp(block):
            raise DesignError(
                f"Give a value for each of {_first_few(by_block)}, which make a block."
            )
        start = block_contrasts(est)[block[0] * len(extra) + np.arange(len(extra))]
        shift[crossed] -= fit.block_means[crossed, block[0]]
    on_slopes = extra * shift[model.base]
    _check_identified(fit, on_slopes)
    contrasts = Contrasts(start.ate, start.slopes + on_slopes, start.cells)
    return np.vstack([how(fit, contrasts) for how in (est.value, est.std_err, est.df)])


def _check(at: Mapping[str, object], variables: list[str], treatment: str) -> None:
    if not variables:
        raise DesignError(
            "The treatment is crossed with nothing, so its effect is the same everywhere. Write "
            f"'{treatment}*x' for it to vary with x."
        )
    if not at:
        raise DesignError(f"Give a value for one or more of {_first_few(variables)}.")
    for name, value in at.items():
        if name not in variables:
            raise _unknown("variable crossed with the treatment", name, variables)
        if pd.api.types.is_list_like(value):
            raise DesignError(f"Give one value for {name!r}, and call again for another.")


def _check_identified(fit: LeastSquaresFit, on_slopes: Array) -> None:
    """Refuse an effect that would depend on which of some collinear columns was dropped."""
    dropped = ~fit.slopes.kept[0] & (abs(on_slopes) > 1e-9).any(axis=0)
    if dropped.any():
        names = _first_few(list(itertools.compress(fit.sums.model.slopes, dropped)))
        raise DesignError(
            f"This effect needs {names}, which the data cannot estimate: some level lacks an arm. "
            "Merge levels, or leave those rows out."
        )
