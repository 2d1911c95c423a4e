"""The time until an event: ``survival`` and its results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._display import Printable
from clusterrct._typing import Array, ColumnLike, Estimand, IncompleteBlocks, Missing
from clusterrct.compat._regression import Unavailable
from clusterrct.errors import DesignError, _check_choice, _warn
from clusterrct.estimands import _derived, _survival
from clusterrct.estimators._registry import EstimatorName
from clusterrct.formula._build import build_sample
from clusterrct.formula._parse import caller_namespace
from clusterrct.formula._rows import EventRequest
from clusterrct.inference._table import EffectsTable
from clusterrct.inference._together import bands
from clusterrct.model import ClusterWLS, _refuse_unknown
from clusterrct.notes import Note
from clusterrct.pipeline import Specification
from clusterrct.results import ClusterResults
from clusterrct.saving import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SurvivalScale: TypeAlias = Literal["difference", "ratio", "risk", "odds"]
_SCALES = {None: None, "difference": None, "ratio": "risk", "risk": "risk", "odds": "odds"}
_NOT_HERE = {
    "exposure": "For rates of events per unit of time, use glm() with exposure=.",
    "trials": "It takes a row for each person. For events out of trials, use wls() or glm().",
    **dict.fromkeys(
        ("period", "baseline", "baseline_as", "person"),
        "It takes one row for each person, in a cluster that stays in one arm.",
    ),
}


def survival(
    formula: str,
    data: object,
    *,
    event: ColumnLike | None = None,
    cluster: ColumnLike | None = None,
    block: ColumnLike | Literal[False] | None = None,
    treatment: str | Sequence[str] | None = None,
    control: Hashable = None,
    weights: ColumnLike | None = None,
    cluster_size: ColumnLike | None = None,
    estimand: Estimand = "individual",
    estimator: EstimatorName = "wls",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    missing: Missing = "drop",
    subset: ArrayLike | None = None,
    incomplete_blocks: IncompleteBlocks = "drop",
    center: bool = True,
    response_weights: ColumnLike | None = None,
    period: Literal[False] | None = None,
    **unknown: object,
) -> SurvivalResults:
    """Compare the arms on the time until an event, when some are not followed that long.

    The effects are those on each arm's Kaplan-Meier curve, made more precise by the formula's
    blocks and covariates. They assume that, within an arm, the end of follow-up is unrelated to
    the risk of the event.

    Parameters
    ----------
    formula : str
        As in `wls`, with the time until the event or the end of follow-up left of ``~``.
    data : DataFrame
        With a row for each person.
    event : str or array
        1 where the time ended in the event, and 0 where it is censored.
    cluster, block, treatment, control, weights, cluster_size, estimand, estimator
        As in `wls`.
    cov_type, cov_kwds, use_t, missing, subset, incomplete_blocks, center, response_weights
        As in `wls`.
    period : False, optional
        Says that no other column holds survey rounds, if a warning asks.

    Returns
    -------
    SurvivalResults
        With ``at()``, ``restricted_mean()``, ``curves()`` and ``plot()``.

    Raises
    ------
    DesignError
        If a time is negative or an event is not 0 or 1; and as `wls` does.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.survival_trial(seed=1)
    >>> res = crt.survival("time ~ T*block + x", data, event="event", cluster="school")
    >>> list(res.at([6, 12]).index)
    [6.0, 12.0]
    """
    for name in (*unknown, *["period"] * (period is not None and period is not False)):
        if name in _NOT_HERE:
            raise DesignError(f"survival() takes no {name}=. {_NOT_HERE[name]}")
    _refuse_unknown(unknown, survival)
    request = EventRequest(
        cluster, block, treatment, control, weights, cluster_size, missing, subset,
        None, incomplete_blocks, center, response_weights, period, event=event,
    )  # fmt: skip
    sample, layout, parsed = build_sample(formula, data, caller_namespace(), request)
    if event is None:  # only now, since a formula with Surv() has the better message
        raise DesignError(
            "Name the column that is 1 where the time ended in the event, and 0 where it is "
            "censored, with event=."
        )
    sample = _survival.with_censoring_notes(sample, event)
    model = object.__new__(ClusterWLS)
    model._fit_to(formula, sample, layout, parsed, Specification(estimand, estimator))
    est = model._regression.estimate(cov_type, cov_kwds or {}, use_t)
    column = est.sample.column(event, "event")
    events = _survival.read_events(est, column)
    results = SurvivalResults(ClusterResults(model, est), events, column.name)
    _warn(*_derived.design_warnings(est))
    return results


class SurvivalResults(Printable):
    """The arms' survival curves; returned by `survival`. It prints the events in each arm.

    Attributes
    ----------
    notes : list of str
        The rows dropped, and the warnings on the design. Each table adds those on its own figures.
    """

    def __init__(self, times: ClusterResults, event: Array, name: str) -> None:
        # The fit to the times holds the design; its own effects would ignore the censoring.
        self._times, self._event, self._name = times, event.copy(), name
        self._curves = _survival.curves_of(times._estimate, self._event)

    @cached_property
    def notes(self) -> list[Note]:
        est = self._times._estimate
        return [*est.sample.dropped, *_derived.design_warnings(est)]

    def at(
        self,
        times: ArrayLike,
        scale: SurvivalScale | None = "difference",
        *,
        failure: bool = False,
        by_arm: bool = False,
        simultaneous: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return an effects table for the share still without the event at some times.

        Parameters
        ----------
        times : float or list of float
            Within the follow-up of every arm. They index the table, with the arm if there are
            several.
        scale : {"difference", "ratio", "odds"}
            How to compare an arm with the control. A ratio's ``std_err`` and test are those of its
            logarithm. "risk" is another name for "ratio", as in `ClusterResults.ratio`.
        failure : bool
            Take the share that has had the event by then. Its ratio is the risk ratio.
        by_arm : bool
            Give each arm's own share, adjusted as the effects are, in place of the comparison.
        simultaneous : bool
            Give intervals that all hold at once.
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.survival_trial(seed=1)
        >>> res = crt.survival("time ~ T*block", data, event="event", cluster="school")
        >>> control, treated = res.at(12, by_arm=True).estimate
        >>> bool(abs(res.at(12, "ratio").estimate[12] - treated / control) < 1e-12)
        True
        """
        table = self._table(
            "failure" if failure else "survival", times, scale, by_arm, simultaneous, alpha
        )
        if scale == "risk" and not failure:
            note = Note(
                "ratio_of_survival",
                "This is the ratio of the shares without the event, not of the event's risks.",
                'For that, add failure=True; for this one, write scale="ratio".',
            )
            _warn(note)
            table._noting([note])
        return table

    def restricted_mean(
        self,
        horizon: ArrayLike,
        scale: SurvivalScale | None = "difference",
        *,
        by_arm: bool = False,
        simultaneous: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return an effects table for the mean time without the event, up to a horizon.

        That is the area under the curve. Choose the horizon before seeing the curves.

        Parameters
        ----------
        horizon : float or list of float
            Within the follow-up of every arm.
        scale : {"difference", "ratio"}
        by_arm, simultaneous, alpha
            As in `at`.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.survival_trial(seed=1)
        >>> res = crt.survival("time ~ T*block + x", data, event="event", cluster="school")
        >>> bool(0 < res.restricted_mean(18).estimate[18] < 18)
        True
        """
        if scale == "odds":
            raise DesignError('A mean time has no odds. Use scale="ratio" or "difference".')
        return self._table("restricted_mean", horizon, scale, by_arm, simultaneous, alpha)

    def _table(
        self,
        measure: _survival.Measure,
        given: ArrayLike,
        scale: str | None,
        by_arm: bool,
        simultaneous: bool,
        alpha: float,
    ) -> EffectsTable:
        _check_choice("scale", scale, _SCALES)
        if by_arm and _SCALES[scale]:
            raise DesignError("by_arm=True compares nothing, so it takes no scale=.")
        what = "horizon" if measure == "restricted_mean" else "times"
        times, est = _survival.read_times(given, what, self._curves), self._times._estimate
        found = _survival.survival_effects(
            est, self._curves, measure, times, _SCALES[scale], by_arm
        )
        table = bands(found, alpha) if simultaneous else found.table(alpha)
        _warn(*(note for note in table.notes if note not in self.notes))
        return table

    def curves(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return each arm's Kaplan-Meier curve, which is weighted but not adjusted for covariates.

        Parameters
        ----------
        times : list of float, optional
            By default each arm's own times.

        Returns
        -------
        DataFrame
            By arm and time: the number ``at_risk``, the ``events`` so far, and ``survival``, which
            is NaN beyond the arm's follow-up.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.survival_trial(seed=1)
        >>> res = crt.survival("time ~ T", data, event="event", cluster="school")
        >>> int(res.curves(0)["at_risk"].sum()) == len(data)
        True
        """
        points = (
            None if times is None else np.array(_derived.read_points(times, "times", "[6, 12]"))
        )
        tables = [curve.table(curve.times if points is None else points) for curve in self._curves]
        sums = self._times._estimate.sums
        return pd.concat(tables, keys=sums.design.arms.labels, names=[sums.roles.treatment, "time"])

    def plot(
        self,
        times: ArrayLike | None = None,
        *,
        ax: Axes | None = None,
        failure: bool = False,
        at_risk: bool = True,
    ) -> Axes:
        """Draw the `curves`, with the numbers at risk under them; return the matplotlib Axes.

        Parameters
        ----------
        times : list of float, optional
            Where to put the ticks and the numbers.
        ax : matplotlib Axes, optional
            By default those of a new figure.
        failure : bool
            Draw the share that has had the event, which suits a rare one.
        at_risk : bool
            Whether to write the numbers at risk.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.survival_trial(seed=1)
        >>> ax = crt.survival("time ~ T", data, event="event", cluster="school").plot([0, 12, 24])
        """
        from clusterrct.output.plots._survival import survival_curves

        ticks = None if times is None else _derived.read_points(times, "times", "[0, 6, 12]")
        return survival_curves(self._times._estimate, self._curves, ticks, ax, failure, at_risk)

    def save(self, fname: _format.File, remove_data: bool = False) -> None:
        """Save to a file that `load` opens in every later release. It holds the whole data frame.

        Examples
        --------
        >>> import io, clusterrct as crt
        >>> data = crt.datasets.survival_trial(seed=1)
        >>> res = crt.survival("time ~ T", data, event="event", cluster="school")
        >>> res.save(file := io.BytesIO())
        >>> crt.load(io.BytesIO(file.getvalue())).at(12).equals(res.at(12))
        True
        """
        if remove_data:
            raise DesignError(
                "A curve has a step for each person's time, so it cannot be saved without the "
                "data. Pickle the tables of at() and restricted_mean(), which hold none."
            )
        _format.write(self, fname)

    def __getstate__(self) -> dict[str, Any]:
        """Saved files name this class and these keys. The fit has the format's number."""
        event = self._event.astype(np.uint8).tobytes()
        return {"times": self._times, "event": event, "name": self._name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        event = np.frombuffer(state["event"], np.uint8).astype(float)
        SurvivalResults.__init__(self, state["times"], event, state["name"])

    def __getattr__(self, name: str) -> NoReturn:
        hint = ""
        if "hazard" in name:
            hint = (
                " There is no hazard ratio: it compares those still at risk, who are not the "
                "groups that were randomized. Use at() or restricted_mean()."
            )
        elif not name.startswith("_") and hasattr(ClusterResults, name):
            hint = (
                " The effects are in at() and restricted_mean(). For a subgroup use subset=; for "
                "other steps, fit with wls() the event by a time to which all were followed."
            )
        raise Unavailable(f"The results of survival() have no {name!r}.{hint}")

    def _parts(self) -> list[str | pd.DataFrame]:
        sums = self._times._estimate.sums
        counts = {
            "people": [len(curve.died) for curve in self._curves],
            "clusters": np.bincount(sums.arm),
            "events": [int(curve.died.sum()) for curve in self._curves],
            "followed_to": [curve.times[-1] for curve in self._curves],
        }
        table = pd.DataFrame(counts, sums.design.arms.index(sums.roles.treatment))
        return [
            f"Time until {self._name}: {self._times.model.formula}",
            table.drop(columns=["clusters"] * (sums.design.clusters is None)),
            "For the effects, use at(times) and restricted_mean(horizon).",
            *self.notes,
        ]
