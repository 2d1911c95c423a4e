"""Effects of what was taken up in a two-stage trial, with the offer or the arm as instrument."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from clusterrct._display import Printable
from clusterrct._typing import Array, ColumnLike
from clusterrct.errors import _warn, refusal
from clusterrct.estimands._compliers import (
    first_stage_notes,
    not_rejected,
    require_recorded,
    unbounded_notes,
    where_known,
)
from clusterrct.estimands._spillovers import Stages
from clusterrct.inference._effects import Effects
from clusterrct.numerics._distributions import check_alpha, ratio


class StageInstrumentResults(Printable):
    """The effect of one unit of a column; returned by `SpilloverTable.iv`.

    In each arm it is c = π/Π, the chosen effect on the outcome y over that on the column d. Its
    error is that of the effect on y - c·d, over Π.

    Attributes
    ----------
    effects : DataFrame
        An effects table, indexed as the rows of the chosen effect are.
    first_stage : DataFrame
        An effects table of that effect on the column, with its ``F``.
    notes : list of str
        The fit's warnings, the rows left out, and a warning when the first stage is weak.
    """

    def __init__(self, stages: Stages, given: ColumnLike, effect: str, alpha: float) -> None:
        check_alpha(alpha)
        stages.check_effect(effect)
        column = stages.est.sample.column(given, "endogenous")
        require_recorded(stages.est.sample, column, "endogenous column")
        amount, name = column.floats("endogenous column"), column.name
        est, notes = where_known(stages.est, {name: amount})
        kept = np.isin(stages.est.sample.positions, est.sample.positions)
        notes = [*stages.notes, *(note for note in notes if note not in stages.est.warnings)]
        stages = replace(stages, est=est, offer=stages.offer[kept], notes=notes)
        self._stages, self._effect, self._amount, self._name = stages, effect, amount[kept], name

        reduced = stages.effects([effect])
        first = stages.with_outcome(self._amount).effects([effect])
        if not (moved := first.figures.value).all():
            text = "The effect {effect!r} on {name!r} is zero in some arm, so it is no instrument."
            advice = "Check that it records what was received. If it is a figure of the whole "
            advice += 'cluster, such as a share, pass effect="spillover".'
            raise refusal("no_compliers", text, advice, effect=effect, name=name)
        slopes = reduced.figures.value / moved
        net = Effects.stack({i: self._net(slope).row(i) for i, slope in enumerate(slopes)})
        found = net.combine(np.diag(1 / moved), reduced.index)
        weak = [n for n in first_stage_notes(first.figures, name) if n.code == "weak_compliance"]
        found = replace(found, figures=found.figures._replace(value=slopes), notes=reduced.notes)
        strength = ratio(moved, first.figures.std_err) ** 2
        about: dict[str, Any] = {"values": {name: None}, "facts": {"First-stage F": strength.min()}}
        self.effects = found.noting(weak).from_fit(est).about("stage_iv", **about).table(alpha)
        first = replace(first, notes=notes).about("stage_first", **about)
        self.first_stage = first.table(alpha).assign(F=strength)
        self.notes = list(self.effects.notes)

    def _net(self, slope: float) -> Effects:
        outcome = self._stages.est.sample.outcome - slope * self._amount
        return self._stages.with_outcome(outcome).effect(self._effect)

    def _test(self, slope: float, row: int) -> Array:
        return np.array(self._net(slope).figures)[:, row]

    def anderson_rubin(self, alpha: float = 0.05, arm: Hashable = None) -> tuple[float, float]:
        """Return the interval of effects that a test does not reject, however weak the offer is.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        arm : label, optional
            Needed when several arms have the effect.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.two_stage_trial(seed=1)
        >>> iv = crt.wls("y ~ share", data, cluster="school").spillovers("offered").iv("received")
        >>> low, high = iv.anderson_rubin(arm="high")
        >>> bool(low < iv.effects.estimate["direct", "high"] < high)
        True
        """
        label = self._stages.arm_label(self._effect, arm)
        row = self.effects.index.get_level_values(1).tolist().index(label)
        first_stage = self.first_stage[["estimate", "std_err", "df"]].to_numpy()[row]
        ends = not_rejected(
            partial(self._test, row=row), self.effects.iloc[row], first_stage, alpha
        )
        _warn(*unbounded_notes(ends, self._name))
        return ends

    def _parts(self) -> list[Any]:
        stage = self.first_stage[["estimate", "std_err", "pvalue", "F"]]
        return [
            f"Effect of one unit of {self._name}",
            self.effects,
            "First stage",
            stage,
            *self.notes,
        ]
