"""One covariate made from many: predictions of the outcome from other clusters."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from clusterrct._typing import Array, ColumnLike, Seed
from clusterrct.data._columns import Column, clean
from clusterrct.data._frames import as_frame, resolve, resolve_ids
from clusterrct.data._labels import Levels
from clusterrct.errors import DesignError, _first_few, _warn, refusal
from clusterrct.notes import Note
from clusterrct.numerics._batches import seed_sequence
from clusterrct.numerics._linalg import known_means
from clusterrct.preparation._folds import FOLDS, deal, quiet, sklearn, too_few
from clusterrct.preparation._predictors import known_groups, named_columns, predictors, refuse_roles

_PURPOSE = "A prognostic score"
# The default learner's penalties, in standard deviations of the outcome.
_PENALTIES = np.geomspace(1, 0.005, 20)
_TREATMENT_NAMES = ("t", "treat", "treated", "treatment", "arm")


class Regressor(Protocol):
    def fit(self, x: Array, y: Array, /) -> Any: ...
    def predict(self, x: Array, /) -> Array: ...


def prognostic_score(
    outcome: ColumnLike,
    data: object,
    candidates: Iterable[str],
    *,
    cluster: ColumnLike | None = None,
    learner: Regressor | None = None,
    seed: Seed = None,
) -> pd.Series:
    """Predict the outcome from baseline variables, to use as one covariate.

    The clusters are dealt into five folds, and each fold is predicted from the other four. The
    treatment is not used, so a randomization test of no effect stays exact. It needs the extra
    ``learn``.

    Parameters
    ----------
    outcome : str or array
        Rows without it get a prediction too.
    data : DataFrame
    candidates : list of str
        Columns measured before randomization. They may hold text and have missing values.
    cluster : str, list of str or array, optional
        As in `wls`.
    learner : scikit-learn regressor, optional
        By default a lasso, cross-validated over whole clusters. It is copied, and gets an array
        of numbers without gaps.
    seed : int or Generator, optional
        For the folds, and for a learner whose ``random_state`` is None. The order of the rows
        does not matter.

    Returns
    -------
    Series
        With the index of the data; NaN where the cluster is unknown.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> data["score"] = crt.prognostic_score("y", data, ["x", "sex"], cluster="school", seed=1)
    >>> res = crt.wls("y ~ T*block + score", data, cluster="school")
    >>> bool(res.params["score"] > 0)
    True
    """
    frame = as_frame(data)
    columns, y = named_columns(frame, candidates, "candidates"), resolve(frame, outcome, "outcome")
    ids = [] if cluster is None else resolve_ids(frame, cluster, "cluster")
    refuse_roles(columns, [series.name for series in (y, *ids) if series.name is not None])
    rows, clusters = np.arange(len(frame)), None
    if ids:
        rows, _, clusters = known_groups(ids, "cluster")
    else:
        with contextlib.suppress(TypeError):  # the index settles the order of rows that are alike
            rows = frame.index.argsort()
    values = clean(y, str(y.name or "outcome")).floats("outcome")[rows]
    score = np.full(len(frame), np.nan)
    columns = [column.take(rows) for column in columns]
    score[rows], notes = cross_fitted(values, clusters, columns, learner, seed)
    if suspects := [c.name for c in columns if c.name.casefold() in _TREATMENT_NAMES]:
        text = "The candidate {names} may be the treatment, whose effect the score would absorb."
        advice = "Leave it out, or rename it."
        notes.append(Note("treatment_as_candidate", text, advice, names=_first_few(suspects)))
    _warn(*notes)
    return pd.Series(score, frame.index, name="prognostic_score")


def cross_fitted(
    outcome: Array,
    clusters: Levels | None,
    candidates: Sequence[Column],
    learner: Regressor | None = None,
    seed: Seed = None,
) -> tuple[Array, list[Note]]:
    """Return each row's prediction from the other folds, and notes. ``outcome`` may be NaN."""
    sklearn("base", _PURPOSE)
    rng, columns = np.random.default_rng(seed_sequence(seed)), predictors(candidates)
    if not columns:
        raise refusal("constant_candidates", "None of the candidates varies.")
    # Learners such as forests depend on the order of the rows, so put them in one of our own.
    keys = [outcome, *(column.values for column in columns)]
    order = np.lexsort(keys if clusters is None else [*keys, clusters.codes])
    x, y = np.column_stack([column.values[order] for column in columns]), outcome[order]
    unit, known = np.arange(len(y)) if clusters is None else clusters.codes[order], ~np.isnan(y)
    responds = np.bincount(unit, known) > 0
    if responds.sum() < FOLDS:
        raise too_few(_PURPOSE, FOLDS, "individual" if clusters is None else "cluster")

    fold, predicted = deal(len(responds), rng, responds)[unit], np.empty(len(y))
    for held_out in np.arange(FOLDS)[:, None] == fold:
        train = known & ~held_out
        if learner is None:
            with quiet():
                fitted = _lasso(y[train], fold[train]).fit(x[train], y[train])
        else:
            fitted = _seeded(learner, rng)
            fitted.fit(x[train], y[train])
        predicted[held_out] = np.ravel(fitted.predict(x[held_out]))
    if not np.isfinite(predicted).all():
        raise DesignError("The learner gave predictions that are missing or infinite.")
    notes = _notes_on_signal(predicted[known], y[known], unit[known])
    return predicted[np.argsort(order)], list(notes)


def _lasso(y: Array, fold: Array) -> Any:
    folds = sklearn("model_selection", _PURPOSE).PredefinedSplit(fold)
    lasso = sklearn("linear_model", _PURPOSE).LassoCV(alphas=_PENALTIES * (y.std() or 1), cv=folds)
    scaler = sklearn("preprocessing", _PURPOSE).StandardScaler()
    return sklearn("pipeline", _PURPOSE).make_pipeline(scaler, lasso)


def _seeded(learner: Regressor, rng: np.random.Generator) -> Regressor:
    """Copy the learner, and fix whatever in it is still random."""
    base = sklearn("base", _PURPOSE)
    usable = (
        hasattr(learner, "fit") and hasattr(learner, "predict") and not isinstance(learner, type)
    )
    if not usable or (isinstance(learner, base.BaseEstimator) and base.is_classifier(learner)):
        raise DesignError(
            "learner= takes a scikit-learn regressor, such as RandomForestRegressor(), also for "
            f"an outcome of 0 and 1; not {learner!r}."
        )
    copy, state = base.clone(learner, safe=False), int(rng.integers(2**31))
    for name, value in getattr(copy, "get_params", dict)().items():
        if name.split("__")[-1] == "random_state" and value is None:
            copy.set_params(**{name: state})
    return copy


def _notes_on_signal(predicted: Array, y: Array, unit: Array) -> Iterator[Note]:
    """Without signal, a fold's score is the mean of the other folds: low when its own is high."""
    mean = known_means(y, unit)[unit]
    if (mean - y.mean()) @ (predicted - predicted.mean()) > 0:
        return
    yield Note(
        "score_without_signal",
        "The prognostic score does not predict the outcomes of the clusters held out. Adjusting "
        "for it gains nothing, and can pull the effect towards zero; a randomization test of no "
        "effect still holds.",
        "Leave the score out.",
    )
