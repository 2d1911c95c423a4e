"""The effect at given values of what the treatment is crossed with."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from clusterrct._typing import Array
from clusterrct.data._columns import clean
from clusterrct.design._model import POOLED, SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._weights import row_weights
from clusterrct.errors import DesignError, _first_few, _unknown, refusal
from clusterrct.estimands._blocks import contrasts_by_block
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._glm import GLMFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._layout import Layout, crossed_factors
from clusterrct.formula._parse import Factor, Value, caller_namespace
from clusterrct.formula._reapply import covariates, level_codes, reapply, uses_other_rows
from clusterrct.inference._description import plain_name
from clusterrct.inference._effects import Effects
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._batches import progress
from clusterrct.pipeline import Estimate


def effect_at(
    est: Estimate, layout: Layout, factors: Mapping[str, Factor], at: Mapping[str, object]
) -> Effects:
    """Return each arm's effect at these values; for lists, at each combination of their values."""
    require_regression(est, "effect_at()")
    lists = {k: list(v) for k, v in at.items() if isinstance(v, Iterable) and is_list_like(v)}
    fixed = {name: value for name, value in at.items() if name not in lists}
    count = math.prod(map(len, lists.values()))
    if not count:
        raise DesignError(f"Give one or more values for each of {_first_few(lists)}.")
    _limits.require(count, _limits.VALUES, "These are {} values", "Ask for fewer at a time.")
    points = [
        {**at, **dict(zip(lists, x, strict=True))} for x in itertools.product(*lists.values())
    ]
    each = []
    with progress(count, "Effects", "value") as bar:
        for point in points:
            each.append(_contrasts(est, layout, factors, point))
            bar.update(1)
    places = [", ".join(f"{name} = {value}" for name, value in x.items()) for x in points]
    arms = [""] if len(est.arms) == 1 else [f" of the arm {arm}" for arm in est.arms]
    levels = [pd.Index(values, name=name) for name, values in lists.items()]
    levels += [est.arms] if arms[1:] or not lists else []
    index = pd.MultiIndex.from_product(levels) if levels[1:] else levels[0]
    labels = [where + arm for where in places for arm in arms]
    found = Effects.judged(Quantities(est, Contrasts.stack(each)), index, "the effect at", labels)
    return found.noting(_drifting(est, layout)).about("at", values=fixed)


def _drifting(est: Estimate, layout: Layout) -> list[Note]:
    """Warn, where conditions change, of a slope that may differ by condition but not by period."""
    model, period = est.sums.model, est.sums.roles.period
    if est.sums.design.panel is None:
        return []
    terms = [[plain_name(name, {}) for name, _ in recipe] for recipe in layout.recipes]
    by_period = {name for term in terms if period in term for name in term}
    names = [x for x in crossed_factors(layout, model) if plain_name(x, {}) not in by_period]
    note = Note(
        "slope_may_drift",
        "The treatment is crossed with {names}, but the periods are not. Any drift of that slope "
        "over time is taken for a difference in the effect.",
        "Add '{first}:C({period})' to the formula.",
        names=_first_few(names),
        first=next(iter(names), ""),
        period=period,
    )
    return [note] if names else []


def require_regression(est: Estimate, step: str) -> None:
    if not isinstance(est.fit, LeastSquaresFit) or est.estimator.on_totals:
        text = "{step} needs a regression on rows or means:"
        raise refusal("needs_regression", text, 'use estimator="wls".', step=step)


def _contrasts(
    est: Estimate, layout: Layout, factors: Mapping[str, Factor], at: Mapping[str, object]
) -> Contrasts:
    """Return each arm's effect with these values put in for every row.

    The effect is linear in the crossed columns x, so with γ_t their extra slopes in arm t,

        effect_t = average effect_t + γ_t' (mean of x with the values put in − mean of x).

    If a block is named, its own effect and means take the place of the average's. In a working
    model the effect varies with every covariate, and the predictions are averaged again.
    """
    fit, model = cast(LeastSquaresFit, est.fit), est.sums.model
    if not layout.pieces:
        raise DesignError("This result was saved without its formula's terms. Fit it again.")
    extra = (model.by_arm[:, 1:] - model.by_arm[:, :1]).T  # (arms - 1, slopes)
    crossed = np.unique(model.base[extra.any(axis=0)])
    by_block = layout.block_factors if model.form == SATURATED else []
    if isinstance(fit, GLMFit):
        crossed = np.arange(len(model.covariates))
        by_block = layout.block_factors if model.form != POOLED else []
    recipes = [layout.recipes[c] for c in crossed]
    names = {name for recipe in recipes for name, _ in recipe}
    names |= {*by_block, *(layout.block_factors if layout.block in names else [])}
    used = [factor for factor in factors.values() if factor.name in names]
    variables = list(dict.fromkeys(name for factor in used for name in factor.variables))
    _check(at, variables, est.sums.roles.treatment)

    values = _evaluated(est.sample, used, variables, at)
    columns, block = covariates(layout, recipes, values), None
    if any(all(name in at for name in factors[part].variables) for part in by_block):
        assert est.sums.design.blocks is not None
        codes = level_codes(layout, values, layout.block, est.sums.design.blocks.labels)
        if np.ptp(codes):
            raise DesignError(
                f"Give a value for each of {_first_few(by_block)}, which make a block."
            )
        block = codes[0]
    weights = row_weights(est.sample, est.spec.estimand)
    shift = np.zeros(len(model.covariates))
    shift[crossed] = [np.average(x, weights=weights) for x in columns] - est.sums.centre[crossed]

    if isinstance(fit, GLMFit):
        _check_identified(fit, extra * shift[model.base])
        means = fit.averages(columns, by_block=block is not None)
        own = means[(block or 0) * est.sums.n_arms + np.arange(est.sums.n_arms)]
        return own.combined(fit.on_arms(fit.effects))
    start = fit.effects
    if block is not None:
        start = contrasts_by_block(est)[block * len(extra) + np.arange(len(extra))]
        shift[crossed] -= fit.block_means[crossed, block]
    return shifted_effects(est, start, shift)


def shifted_effects(est: Estimate, start: Contrasts, shift: Array) -> Contrasts:
    """Return each arm's effect where the covariates are higher by ``shift`` than for ``start``."""
    fit, model = cast(LeastSquaresFit, est.fit), est.sums.model
    extra = (model.by_arm[:, 1:] - model.by_arm[:, :1]).T
    on_slopes = np.hstack([np.zeros((len(extra), fit.n_size_slopes)), extra * shift[model.base]])
    _check_identified(fit, on_slopes)
    return Contrasts(start.ate, start.slopes + on_slopes, start.cells)


def _evaluated(
    sample: Sample, factors: list[Factor], variables: list[str], at: Mapping[str, object]
) -> dict[str, Value]:
    """Evaluate the factors on the sample's rows, with the values put in."""
    actual = {name: sample.column(name, "column") for name in variables}
    n_rows = len(sample.outcome)
    given = {name: clean(pd.Series([at[name]]), name).take(np.zeros(n_rows, int)) for name in at}
    values, rows = reapply(factors, actual | given, caller_namespace())
    changed = [factor for factor in factors if at.keys() & set(factor.variables)]
    if names := uses_other_rows(changed, actual | given, caller_namespace(), actual):
        raise DesignError(
            f"{_first_few(names)} is worked out from the whole column, so it has no value at one "
            "point. Write center(x) or standardize(x), or make the column before the fit."
        )
    if len(rows) < n_rows:
        raise DesignError(f"The formula is undefined at {dict(at)}. Give values that it can take.")
    return values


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
        if is_list_like(value):
            raise DesignError(f"Give one value for {name!r}, or a flat list of values.")


def _check_identified(fit: LeastSquaresFit, on_slopes: Array) -> None:
    """Refuse an effect that would depend on which of some collinear columns was dropped."""
    dropped = ~fit.slopes.kept[0] & (abs(on_slopes) > 1e-9).any(axis=0)
    if dropped.any():
        names = _first_few(list(itertools.compress(fit.sums.model.slopes, dropped)))
        raise DesignError(
            f"This effect needs {names}, which the data cannot estimate: some level lacks an arm. "
            "Merge levels, or leave those rows out."
        )
