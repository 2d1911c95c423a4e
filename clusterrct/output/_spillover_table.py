"""The effects table of a two-stage trial, which can also test and instrument its rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from clusterrct import pipeline
from clusterrct._typing import Alternative, ColumnLike, Seed
from clusterrct.errors import DesignError, _warn, refusal
from clusterrct.estimands._offer_as_instrument import StageInstrumentResults
from clusterrct.estimands._spillovers import Stages
from clusterrct.inference._randomization import RandomizationTest
from clusterrct.inference._table import EffectsTable
from clusterrct.output._resampled import ResamplingResults
from clusterrct.pipeline import Specification


class SpilloverTable(EffectsTable):
    """The effects table that `ClusterResults.spillovers` returns, with two methods of its own.

    These need the trial's rows. A selection, a copy or a pickle is a plain effects table.
    """

    _internal_names_set: ClassVar[set[str]] = {*EffectsTable._internal_names_set, "_stages"}  # type: ignore[attr-defined]
    _stages: Stages

    @classmethod
    def _of(cls, stages: Stages, alpha: float) -> SpilloverTable:
        plain = stages.effects().table(alpha)
        table = cls(plain)
        table.notes, table._origin, table._stages = plain.notes, plain._origin, stages
        return table

    def __reduce_ex__(self, protocol: Any) -> Any:
        return EffectsTable, (), self.copy().__getstate__()  # type: ignore[operator]

    def randomization_test(
        self,
        effect: str,
        arm: Hashable = None,
        *,
        reps: int = 9999,
        seed: Seed = None,
        null: float = 0,
        alternative: Alternative = "two-sided",
        assignments: ArrayLike | None = None,
    ) -> ResamplingResults:
        """Test one effect by repeating the stage of the randomization that it is about.

        For "direct", the offers are reassigned among the rows of each cluster of the arm, which is
        exact for a constant effect; nearly so with covariates, whose slopes stay as they are. For
        the others, whole clusters are reassigned between the arm and the control, within their
        blocks. That is valid in large trials, and not quite exact, since the arm also decides how
        many members are compared.

        Parameters
        ----------
        effect : {"direct", "spillover", "total", "spillover_offered"}
        arm : label, optional
            Needed when several arms have that effect.
        reps, seed, null, alternative, assignments
            As in `ClusterResults.randomization_test`. ``assignments`` are those of the clusters.

        Returns
        -------
        ResamplingResults

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.two_stage_trial(seed=1)
        >>> effects = crt.wls("y ~ share", data, cluster="school").spillovers("offered")
        >>> test = effects.randomization_test("direct", "high", reps=199, seed=1)
        >>> bool(abs(test.estimate - effects.estimate["direct", "high"]) < 1e-12)
        True
        """
        stages = self._stages
        label, roles = stages.arm_label(effect, arm), stages.est.sums.roles
        if effect == "direct":
            _require_rows_randomized(stages, assignments)
            # Its blocks are the clusters, so design_sp takes the spread of their own effects.
            spec = Specification(cov_type="design_sp")
            sample, _ = stages.within_sample(stages.est.sums.design.arms.labels.index(label))
            fitted = pipeline.estimate(sample.one_by_one(), spec)
            moved = f"{stages.name} is reassigned within each {roles.cluster}"
        else:
            if assignments is None:
                _warn(*stages.est.assignment_warnings)
            fitted = stages.between_fit(effect)
            moved = f"{roles.treatment} is reassigned between the clusters"
        tested = None if effect == "direct" else label
        test = RandomizationTest(fitted, reps, seed, null, alternative, tested, assignments)
        test.doubts = [note for note in stages.notes if note in stages.est.data_warnings]
        result = ResamplingResults(
            test, f"the effect {effect!r} for {roles.treatment} = {label}; {moved}"
        )
        result.arm = label
        return result

    def iv(
        self, column: ColumnLike, effect: str = "direct", *, alpha: float = 0.05
    ) -> StageInstrumentResults:
        """Divide an effect on the outcome by the same effect on a column, such as take-up.

        By default the offer is the instrument, within each arm. For a 0/1 column that gives the
        direct effect on compliers. It assumes that the effect acts through this column alone.

        Parameters
        ----------
        column : str or array
        effect : {"direct", "spillover", "total", "spillover_offered"}
            With "spillover" the arm is the instrument, as for the neighbours' take-up.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        StageInstrumentResults
            With the effects tables ``effects`` and ``first_stage``, and ``anderson_rubin()``.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.two_stage_trial(seed=1)
        >>> effects = crt.wls("y ~ share", data, cluster="school").spillovers("offered")
        >>> list(effects.iv("received").effects.index)
        [('direct', 'high'), ('direct', 'low')]
        """
        found = StageInstrumentResults(self._stages, column, effect, alpha)
        _warn(*(note for note in found.notes if note not in self.notes))
        return found


def _require_rows_randomized(stages: Stages, assignments: object) -> None:
    if assignments is not None:
        raise DesignError(
            "assignments= lists the clusters' arms, which a direct effect's test keeps."
        )
    if stages.est.sample.spans_periods:
        text = "The test would give one person different offers in different periods."
        advice = "Fit one period after the baseline at a time, with subset=."
        raise refusal("offers_over_periods", text, advice)
