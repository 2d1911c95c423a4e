"""Two-stage least squares, with the arms as instruments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._display import Printable, listed, number
from clusterrct._typing import Array
from clusterrct.covariance._expected_size import as_regression
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count, _first_few, _warn, refusal
from clusterrct.estimands._balance import Columns, listed_columns
from clusterrct.estimands._combined import free_effects
from clusterrct.estimands._compliers import WEAK, require_recorded, where_known
from clusterrct.inference._effects import Effects
from clusterrct.inference._narrow import narrow_notes
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics._distributions import check_alpha
from clusterrct.numerics._linalg import independent_rows, inverse_root
from clusterrct.numerics._sparse import dense
from clusterrct.pipeline import Estimate

# Effects at which Anderson and Rubin's test is made, in standard errors from the estimate.
_HALF = np.array([1, 2, 3, 5, 10, 30, 1e3, 1e7])
_GRID = np.concatenate([-_HALF[::-1], [0], _HALF])


class TwoStage:
    """The arms' effects π on the outcome, and Π on the columns D, give

        β = Gπ,    G = (Π'WΠ)⁻¹Π'W,

    where W⁻¹ is the classical covariance of a fit's effects. The error of β is that of G times the
    effects on y - Dβ, with the first stage held fixed.
    """

    def __init__(self, est: Estimate, columns: Array) -> None:
        self.est, self.columns = est, columns
        self.stages = [est.with_outcome(values) for values in columns]
        self.first = np.column_stack([stage.effects.value for stage in self.stages])
        self.basis = free_effects(est)
        fit = as_regression(self.stages[0].fit)
        on_groups, on_dense = fit.loadings(fit.effects.combined(self.basis))
        on_groups = dense(on_groups) / np.sqrt(fit.cells.group_weight)
        bread = on_groups @ on_groups.T + on_dense[0] @ on_dense[0].T
        self.root = inverse_root(bread, np.diag(bread))[0] @ self.basis  # W is root'root

    def solver(self, which: Array | slice = slice(None)) -> Array:
        """Return G for some of the columns."""
        moved = self.root @ self.first[:, which]
        scale = np.linalg.norm(moved, axis=0)
        return np.linalg.pinv(moved / scale) / scale[:, None] @ self.root

    def separable(self) -> Array:
        """Mark the columns that the arms move, and not only in step with earlier ones."""
        moved = (self.root @ self.first).T
        return independent_rows(moved, (moved**2).sum(axis=1))

    def net(self, slopes: Array, contrast: Array, second_stage: bool = False) -> Effects:
        """Return contrasts of the arms' effects on y - D·slopes."""
        est = self.est
        if est.spec.family:  # its outcome has a range, so the fits are combined instead
            fits = Effects.stack(dict(enumerate(map(Effects.of, [est, *self.stages]))))
            return replace(fits, notes=[]).combine(np.kron(np.append(1, -slopes), contrast))
        found = self._net(slopes, contrast, second_stage)
        effects = Effects.of(found, pd.RangeIndex(len(contrast)), notes=[])
        if second_stage and len(est.arms) > 1:
            return effects.noting(narrow_notes(found, range(1, len(slopes) + 1), "the column"))
        return effects

    def _net(self, slopes: Array, contrast: Array, second_stage: bool = False) -> Quantities:
        sample = self.est.sample.with_outcome(self.est.sample.outcome - slopes @ self.columns)
        if second_stage and self._has_second_stage:
            restricted = np.vstack([np.zeros(len(slopes)), self.first])
            sample = replace(sample, model=replace(sample.model, factorial=restricted))
        fitted = pipeline.estimate(sample, self.est.linear_spec)
        return Quantities(fitted, fitted.fit.effects.combined(contrast))

    @property
    def _has_second_stage(self) -> bool:
        """Whether to fit the regression on D̂ itself, in which the effects are Π times fewer.

        Its residuals are y - Xβ. The fit with every arm's own mean has the same ones when there
        are as many columns as instruments, and in large samples otherwise.
        """
        est = self.est
        plain = est.estimator.name in ("wls", "means") and est.sums.design.panel is None
        one_effect = est.sums.model.form != SATURATED and not est.cov.needs_block
        usual = est.cov_type != "design_sp" and est.cov.options.get("shares") != "count"
        return plain and one_effect and usual and len(self.columns) < len(self.basis)

    def test(self, slopes: Array) -> Wald:
        """Anderson and Rubin's test: at the true slopes, no arm has an effect on y - D·slopes."""
        if self.est.spec.family:
            found = self.net(slopes, self.basis)
            return found.test().hotelling(float(found.figures.df.min()))
        return _small_sample(self._net(slopes, self.basis))

    def strength(self, k: int) -> float:
        """Return the first stage's F for a column, given the others (Sanderson and Windmeijer).

        That is Wald's statistic for the arms' effects on what the others leave of the column, over
        the number of instruments that they leave.
        """
        stage, others = self.stages[k], np.arange(len(self.columns)) != k
        if others.any():
            slopes = self.solver(others) @ self.first[:, k]
            stage = self.est.with_outcome(self.columns[k] - slopes @ self.columns[others])
        found = Quantities(stage, stage.fit.effects.combined(self.basis))
        chi2 = Wald.of(found.value, found.covariance()).chi2
        # An arm that moves a column without any error leaves the covariance singular.
        if np.isnan(chi2):
            matrix = np.nan_to_num(found.covariance())
            inverse = np.linalg.pinv(matrix, 1e-10, hermitian=True)
            exact = not np.allclose(matrix @ inverse @ found.value, found.value, 1e-6, 0)
            chi2 = np.inf if exact else found.value @ inverse @ found.value
        return float(chi2 / (len(self.basis) - others.sum()))


def _small_sample(found: Quantities) -> Wald:
    """Test by the type's own F if that allows for few clusters, and otherwise by Hotelling's."""
    if found.est.cov._small_sample_joint:
        return found.test()
    return found.test(small_sample=False).hotelling(float(found.df.min()))


def read_endogenous(sample: Sample, columns: Columns) -> dict[str, Array]:
    found = [
        sample.column(one, "endogenous")
        for one in listed_columns(sample, columns, "iv()", "endogenous")
    ]
    values = {column.name: column.floats("endogenous column") for column in found}
    if len(values) < len(found):
        raise DesignError("Two endogenous columns have one name. Give each its own, and once.")
    for column in found:
        require_recorded(sample, column, "endogenous column")
    return values


class InstrumentResults(Printable):
    """Effects of columns that the arms moved; returned by `ClusterResults.iv`.

    Attributes
    ----------
    effects : DataFrame
        An effects table with a row for each endogenous column: the effect of one unit of it.
    first_stage : DataFrame
        An effects table of the arms' effects on each column, with the robust ``F`` of all the arms.
        With several columns it is that of each given the others.
    notes : list of str
        The fit's warnings, the rows left out, and a warning when the instruments are weak.
    """

    def __init__(self, est: Estimate, columns: Columns, alpha: float = 0.05) -> None:
        check_alpha(alpha)
        given = read_endogenous(est.sample, columns)
        names, available = list(given), len(free_effects(est))
        if len(names) > available:
            raise refusal(
                "too_few_instruments",
                "There are {columns} but only {instruments}: each arm besides the control is one.",
                "Give no more columns than that.",
                columns=_count(len(names), "endogenous column"),
                instruments=_count(available, "instrument"),
            )
        est, notes = where_known(est, given)
        stages = TwoStage(est, np.array(list(read_endogenous(est.sample, columns).values())))
        if not (separable := stages.separable()).all():
            k = separable.argmin()
            raise _not_moved(names[k], bool(stages.first[:, k].any()))
        self._stages, self._names = stages, names
        slopes = stages.solver() @ est.effects.value
        strength = [stages.strength(k) for k in range(len(names))]
        found = stages.net(slopes, stages.solver(), second_stage=True)
        found = replace(
            found,
            index=pd.Index(names, name="endogenous"),
            figures=found.figures._replace(value=slopes),
            notes=[*notes, *found.notes, *_weak(names, strength)],
        )
        about = dict.fromkeys(names)
        facts = {"First-stage F": min(strength)}
        kind = "iv_of_glm" if est.spec.family else "iv"
        self.effects = found.from_fit(est).about(kind, values=about, facts=facts).table(alpha)
        each = {
            name: Effects.of(x, notes=notes) for name, x in zip(names, stages.stages, strict=True)
        }
        first = Effects.stack(each, "endogenous").about("first_stage", values=about, facts=facts)
        self.first_stage = first.table(alpha).assign(F=np.repeat(strength, len(est.arms)))
        self.notes = list(self.effects.notes)

    def anderson_rubin(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the ends of the set of effects that a test does not reject, for one column.

        It holds its level however weak the instruments are, and is then unbounded. A warning gives
        any gap in it. With several arms it can be empty, which gives NaN.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        tuple of float

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.noncompliance_trial(seed=1)
        >>> iv = crt.wls("y ~ T*block", data, cluster="school").iv("received")
        >>> low, high = iv.anderson_rubin()
        >>> bool(low < iv.effects.estimate.iloc[0] < high)
        True
        """
        ends = self._accepted(alpha)
        _warn(*_about_set(ends, self._names[0]))
        return (ends[0], ends[-1]) if ends else (np.nan, np.nan)

    def _accepted(self, alpha: float) -> list[float]:
        """Return the ends of the stretches that the test accepts, in order."""
        from scipy.optimize import brentq, minimize_scalar

        check_alpha(alpha)
        if len(self._names) > 1:
            raise DesignError(
                "Anderson and Rubin's set is an interval for one endogenous column only. Judge "
                "several by the F in first_stage."
            )
        centre, step = map(float, self.effects.iloc[0, :2])
        if not step > 0:
            return [centre, centre] if step == 0 else [-np.inf, np.inf]

        def margin(u: float) -> float:
            pvalue = self._stages.test(np.array([centre + u * step])).pvalue
            return 1.0 if np.isnan(pvalue) else pvalue - alpha  # no test rejects nothing

        margins = {u: margin(u) for u in _GRID.tolist()}
        if max(margins.values()) < 0:  # a short stretch may lie between two points
            best = int(np.clip(np.argmax(list(margins.values())), 1, len(_GRID) - 2))
            peak = minimize_scalar(lambda u: -margin(u), bounds=_GRID[[best - 1, best + 1]])
            margins[peak.x] = -peak.fun
        grid = sorted(margins)
        inside = [margins[u] >= 0 for u in grid]
        cuts = [
            brentq(margin, grid[i], grid[i + 1], xtol=1e-10)
            for i in np.flatnonzero(np.diff(inside))
        ]
        return [centre + u * step for u in [-np.inf] * inside[0] + cuts + [np.inf] * inside[-1]]

    def _parts(self) -> list[Any]:
        title = f"Effect of {listed(self._names)}, with the arms as instruments"
        stage = self.first_stage[["estimate", "std_err", "pvalue", "F"]]
        return [title, self.effects, "First stage", stage, *self.notes]


def _not_moved(name: str, in_step: bool) -> DesignError:
    if in_step:
        text = "The arms move {name!r} only in step with the other columns, so their effects "
        text += "cannot be told apart."
        return refusal("not_identified", text, "Leave one out.", name=name)
    text = "Assignment has no effect on {name!r}, so it has no instrument."
    advice = "Check that it was measured after assignment, and is not a covariate too."
    return refusal("no_compliers", text, advice, name=name)


def _weak(names: list[str], strength: list[float]) -> list[Note]:
    note = Note(
        "weak_instruments",
        "The instruments are weak: the first stage's F statistic for {names} is {least:.1f}, under "
        "{weak}. The estimate and its interval can mislead.",
        "Use anderson_rubin()." if len(names) == 1 else "Use fewer endogenous columns.",
        names=_first_few([names[int(np.argmin(strength))]]),
        least=min(strength),
        weak=WEAK,
    )
    return [note] if min(strength) < WEAK else []


def _about_set(ends: list[float], name: str) -> list[Note]:
    if not ends:
        text = (
            "The Anderson-Rubin set is empty: no one effect of {name!r} fits all the arms. Some "
            "arm may act in another way too, or on people with other effects."
        )
        return [Note("empty_interval", text, name=name)]
    if len(ends) == 2 and np.isfinite(ends).all():
        return []
    stretches = [f"{number(ends[i])} to {number(ends[i + 1])}" for i in range(0, len(ends), 2)]
    text = "The arms move {name!r} too little for an interval: the Anderson-Rubin set is {set}."
    return [Note("unbounded_interval", text, name=name, set=listed(stretches))]
