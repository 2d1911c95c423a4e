"""Several outcomes as one (Kling, Liebman and Katz; Anderson)."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from clusterrct._typing import Array, ColumnLike
from clusterrct.data._frames import as_frame, resolve_ids
from clusterrct.errors import (
    DesignError,
    _check_choice,
    _count,
    _first_few,
    _unknown,
    _warn,
    refusal,
)
from clusterrct.formula._arms import combine_arms, read_arms
from clusterrct.formula._parse import Value
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide
from clusterrct.preparation._predictors import known_groups, named_columns

_MATTERS = 0.25  # of the standard error of an effect on the index


def summary_index(
    data: object,
    columns: Iterable[str],
    *,
    treatment: ColumnLike,
    method: Literal["mean", "anderson"] = "mean",
    reverse: Iterable[str] = (),
    control: Hashable = None,
    sd: Literal["control", "all"] = "control",
) -> pd.Series:
    """Combine outcomes into one, each in standard deviations from the control's mean.

    Parameters
    ----------
    data : DataFrame
    columns : list of str
        The outcomes. A row that lacks some is averaged over those that it has.
    treatment : str, list of str or array
        The arms; or several columns of 0 and 1, all 0 in the control.
    method : {"mean", "anderson"}
        Weight the outcomes equally, or by the row sums of the inverse of their covariance over
        all arms, which gives less to those that repeat each other.
    reverse : list of str
        The columns in which lower is better.
    control : label, optional
        As in `wls`.
    sd : {"control", "all"}
        Whose standard deviation scales an outcome: the control arm's, or that of all arms together.
        With skewed outcomes only the second is free of bias, and a warning says when that matters.

    Returns
    -------
    Series
        With the index of the data; NaN for a row without any of the outcomes. It is not
        standardized again: `ClusterResults.effect_size` does that.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> data["overall"] = crt.summary_index(data, ["y", "x"], treatment="T")
    >>> bool(abs(data.loc[data["T"] == 0, "overall"].mean()) < 1e-12)
    True
    """
    frame = as_frame(data)
    items = {c.name: c.floats("outcome") for c in named_columns(frame, columns, "columns")}
    index, notes = combine(
        items, _arm_codes(frame, treatment, control), method, _names(reverse), sd
    )
    _warn(*notes)
    return pd.Series(index, frame.index, name="summary_index")


def _names(reverse: Iterable[str] | None) -> list[str]:
    if reverse is None or isinstance(reverse, str):
        return [] if reverse is None else [reverse]
    # A dict of signs or flags would have all its keys reversed.
    if isinstance(reverse, Mapping) or not isinstance(reverse, Iterable):
        raise DesignError("reverse= takes a list of the columns in which lower is better.")
    return [str(name) for name in reverse]


def _arm_codes(frame: pd.DataFrame, treatment: ColumnLike, control: Hashable) -> Array:
    rows, ids, _ = known_groups(resolve_ids(frame, treatment, "treatment"), "treatment")
    if len(ids) > 1 and control is not None:
        raise DesignError("With a list as treatment=, the control is all 0. Leave control= out.")
    arms = combine_arms(ids)[0] if len(ids) > 1 else read_arms(Value(ids), control)[0]
    codes = np.full(len(frame), -1)
    codes[rows] = arms.codes
    return codes


def combine(
    items: Mapping[str, Array], arm: Array, method: str, reverse: Collection[str], sd: str
) -> tuple[Array, list[Note]]:
    """Return Σ w_k z_ik / Σ w_k over the items that row i has, and notes.

    z is an item less the control's mean, over its standard deviation. w is 1, or for Anderson's
    index Σ⁻¹ 1, with each covariance in Σ from the rows that have both items. ``arm`` is 0 in the
    control, and -1 where it is unknown.
    """
    _check_choice("method", method, ("mean", "anderson"))
    _check_choice("sd", sd, ("control", "all"))
    for name in reverse:
        if name not in items:
            raise _unknown("column to reverse", name, items)
    table = pd.DataFrame(items)
    centre, basis = table[arm == 0].mean(), table[arm >= 0 if sd == "all" else arm == 0]
    rounding = 1e-14 * basis.abs().max()
    if (flat := ~(basis.max() - basis.min() > rounding) | centre.isna()).any():
        text = "{names} cannot be standardized: there is no variation in the control arm."
        advice = "Leave it out of the index."
        raise refusal("constant_item", text, advice, names=_first_few(table.columns[flat]))
    z = (table - centre) / basis.std() * np.where(table.columns.isin(reverse), -1, 1)
    weight = np.ones(len(items)) if method == "mean" else _anderson_weights(z)
    known = z.notna().to_numpy()
    index = divide(z.fillna(0).to_numpy() @ weight, known @ weight, np.nan)
    notes = _skew_notes(z, weight, index, arm) if sd == "control" else []
    if (weight >= 0).all():
        return index, notes
    undefined = int((np.isnan(index) & known.any(axis=1)).sum())
    lost = f" It is missing in {_count(undefined, 'row')} whose weights sum to 0 or less."
    note = Note(
        "negative_weights",
        "Anderson's index gives a negative weight to {names}, so a gain there lowers it.{rows}",
        'Use method="mean", or leave out outcomes that repeat others.',
        names=_first_few(table.columns[weight < 0]),
        rows=lost if undefined else "",
    )
    return index, [*notes, note]


def _skew_notes(z: pd.DataFrame, weight: Array, index: Array, arm: Array) -> list[Note]:
    """Warn of the bias that comes because a low control mean goes with a low standard deviation.

    An item with the skewness g and n control rows gains about g / 2n in every other arm.
    """
    known = (arm >= 0) & ~np.isnan(index)
    deviation = z[known] - z[known].groupby(arm[known]).transform("mean")
    skewness = (deviation**3).mean() / (deviation**2).mean() ** 1.5
    bias = (skewness / (2 * z[arm == 0].count())) @ weight / weight.sum()
    counts = np.bincount(arm[known], minlength=2)
    std_err = index[known & (arm == 0)].std() * np.sqrt(divide(1.0, counts[[0, 1]]).sum())
    if not abs(bias) > _MATTERS * std_err:
        return []
    note = Note(
        "skewed_items",
        "The index has skewed parts, such as {name!r}. Scaled by the control's standard deviation, "
        "they show an effect too often where there is none.",
        'Pass sd="all".',
        name=abs(skewness).idxmax(),
    )
    return [note]


def _anderson_weights(z: pd.DataFrame) -> Array:
    covariance = z.cov().to_numpy()
    if np.isnan(covariance).any() or np.linalg.eigvalsh(covariance)[0] < 1e-10:
        raise refusal(
            "singular_items",
            "Anderson's weights do not exist: some of the outcomes determine another, or too few "
            "rows have them together.",
            'Use method="mean", or leave one out.',
        )
    return np.linalg.solve(covariance, np.ones(len(covariance)))
