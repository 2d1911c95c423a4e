"""Weights that let respondents stand for similar people who were lost (RCT-YES 5h)."""

from __future__ import annotations

import itertools
import math
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct._typing import Array, ColumnLike
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import as_frame, resolve_ids
from clusterrct.data._labels import Levels
from clusterrct.errors import DesignError, _count, _warn, refusal
from clusterrct.formula._parse import Factor, Formula, caller_namespace, parse
from clusterrct.formula._roles import is_block_name
from clusterrct.notes import Note
from clusterrct.numerics._linalg import known_means
from clusterrct.preparation._predictors import as_factor, check_width, known_groups, predictors

# A weight is extreme above the first, if also above the second times its arm's median.
_LARGE, _TIMES_MEDIAN = 10, 3
_HOPELESS = 0.01  # a chance of response below which nobody stands for a row


def response_weights(
    formula: str, data: object, *, treatment: ColumnLike, classes: int | None = None
) -> pd.Series:
    """Weight each respondent by one over the chance of responding, from a logit in each arm.

    The weights remove the bias from attrition if, within an arm and given the predictors, who
    responds is unrelated to the outcome.

    Parameters
    ----------
    formula : str
        The outcome with gaps, and baseline predictors of response: ``"y ~ x1 + x2"``. They may
        hold text and have missing values. As in `wls`, a variable named block, stratum, strata or
        pair is a factor; write ``C(site)`` for other ids that are numbers.
    data : DataFrame
        All who were randomized, with or without the outcome.
    treatment : str, list of str or array
        The arms, in one column or in several.
    classes : int, optional
        Sort each arm into so many classes by the chance of response, and give a class's
        respondents their mean weight. This tames extreme weights, and leaves some bias.

    Returns
    -------
    Series
        For ``response_weights=``, with the index of the data; NaN where the outcome or the arm is
        missing.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> data["y"] = data["y"].mask((data["x"] > 0) & (data.index % 3 == 0))
    >>> weights = crt.response_weights("y ~ x + sex", data, treatment="T")
    >>> bool(weights.min() >= 1)
    True
    >>> res = crt.wls("y ~ T*block", data, cluster="school", response_weights=weights)
    """
    frame = as_frame(data)
    parsed = parse(formula, frame, caller_namespace())
    left = parsed.factors[parsed.outcome]
    if len(left.variables) == 1 and any(left.variables[0] in f.variables for f in parsed.right):
        raise DesignError(f"The outcome {left.variables[0]!r} cannot predict its own response.")
    rows, _, arms = known_groups(resolve_ids(frame, treatment, "treatment"), "treatment")
    variables = {name: clean(s, str(name)).take(rows) for name, s in parsed.series.items()}
    outcome = _evaluate(left, variables)[0].floats("outcome")
    weights = np.full(len(frame), np.nan)
    weights[rows], notes = inverse_chances(
        ~np.isnan(outcome), arms, _matrix(parsed, variables), classes
    )
    if not np.isnan(outcome).any():
        text = "No value of {name!r} is missing, so all the response weights are 1."
        advice = "Keep the rows of those who were lost, with the outcome itself left of '~'."
        notes.append(Note("nobody_lost", text, advice, name=parsed.outcome))
    _warn(*notes)
    return pd.Series(weights, frame.index, name="response_weight")


def _evaluate(factor: Factor, variables: Mapping[str, Column]) -> list[Column]:
    """Evaluate a factor where its variables are known: one gap would spoil all of center(x)."""
    used = {name: variables[name] for name in factor.variables} or variables
    known = np.all([column.known for column in used.values()], axis=0) | factor.handles_missing
    if not known.any():
        raise DesignError(f"{factor.name!r} in the formula is missing in every row.")
    value = factor.evaluate({n: c.take(np.flatnonzero(known)) for n, c in used.items()}, learn=True)
    columns = []
    for column in value.columns:
        if value.marked or (factor.plain and is_block_name(factor.variables[0])):
            column = as_factor(column)
        column = column.take(np.maximum(known.cumsum() - 1, 0))
        missing = ~(known & column.known)
        columns.append(replace(column, missing=missing if missing.any() else None))
    return columns


def _matrix(parsed: Formula, variables: Mapping[str, Column]) -> list[Array]:
    """Multiply out the terms. Columns may be redundant, which leaves the chances as they are."""
    coded = {}
    for factor in parsed.right:
        columns = _evaluate(factor, variables)
        coded[factor.name] = [predictor.values for predictor in predictors(columns)]
        if columns[0].labels is not None or columns[0].values.dtype == bool:
            coded[factor.name].append(np.ones(len(columns[0].values)))  # for the first level
    terms = [[coded[name] for name in term] for term in parsed.terms if term]
    n_rows = len(next(iter(variables.values())).values)
    check_width(sum(math.prod(map(len, term)) for term in terms), n_rows)
    return [np.prod(parts, axis=0) for term in terms for parts in itertools.product(*term)]


def inverse_chances(
    responded: Array, arms: Levels, columns: Sequence[Array], classes: int | None
) -> tuple[Array, list[Note]]:
    """Return 1 / p̂ for respondents and NaN for the rest, and notes. ``arms`` are the rows'."""
    if classes is not None and not (
        isinstance(classes, numbers.Integral) and classes is not True and classes > 0
    ):
        raise DesignError(f"classes is a whole number of 1 or more, such as 5; not {classes!r}.")
    weights, notes = np.full(len(responded), np.nan), list[Note]()
    for code, label in enumerate(arms.labels):
        rows = np.flatnonzero(arms.codes == code)
        if not (stayed := responded[rows]).any():
            text = "Nobody in the arm {arm!r} has an outcome, so there is no one to weight."
            raise refusal("empty_arm", text, arm=label)
        chance = _logit(stayed, [column[rows] for column in columns])
        weight = 1 / chance[stayed]
        if classes is not None:
            weight = _class_means(weight, chance, stayed, min(classes, len(rows)))
        weights[rows[stayed]] = weight
        notes += _notes_on_weights(weight, chance[~stayed], label)
    return weights, notes


def _logit(responded: Array, columns: Sequence[Array]) -> Array:
    """Fit the chances. A group that all responded gets 1, which is as it should be."""
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    if responded.all():
        return np.ones(len(responded))
    scaled = [(column - column.mean()) / column.std() for column in columns if np.ptp(column) > 0]
    x = np.column_stack([np.ones(len(responded)), *scaled])
    basis, singular, _ = np.linalg.svd(x, full_matrices=False)
    basis = basis[:, singular > 1e-9 * singular[0]] * np.sqrt(len(x))
    with warnings.catch_warnings(action="ignore"):  # of separation, which our own notes cover
        return GLM(responded.astype(float), basis, Binomial()).fit().fittedvalues


def _class_means(weight: Array, chance: Array, responded: Array, classes: int) -> Array:
    chance = chance.round(9)  # so that rows alike share a class
    edges = np.quantile(chance, np.arange(1, classes) / classes)
    group = np.unique(np.searchsorted(edges, chance[responded]), return_inverse=True)[1]
    return known_means(weight, group)[group]


def _notes_on_weights(weight: Array, chance_of_lost: Array, arm: object) -> Iterator[Note]:
    if weight.max() > max(_LARGE, _TIMES_MEDIAN * np.median(weight)):
        yield Note(
            "extreme_weights",
            "The response weights of the arm {arm!r} are extreme: the largest is {largest:,.0f} "
            "and the median {median:.1f}, so a few rows carry much of the estimate.",
            "Use fewer predictors, or classes=5.",
            arm=arm,
            largest=weight.max(),
            median=np.median(weight),
        )
    if hopeless := int((chance_of_lost < _HOPELESS).sum()):
        yield Note(
            "no_similar_respondents",
            "For {rows} lost from the arm {arm!r}, almost nobody alike responded, so the weights "
            "cannot make up for them.",
            "lee_bounds() does not need similar respondents.",
            rows=_count(hopeless, "row"),
            arm=arm,
        )
