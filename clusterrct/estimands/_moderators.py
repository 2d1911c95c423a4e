"""How the effect varies with baseline variables: the interaction of each with the treatment."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clusterrct._display import Printable, listed
from clusterrct._typing import Array, Seed
from clusterrct.data._labels import identify_known
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, refusal
from clusterrct.estimands._balance import Columns, listed_columns
from clusterrct.estimands._compliers import where_known
from clusterrct.estimands._effect_at import require_regression
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference import _pvalues
from clusterrct.inference._description import describe
from clusterrct.inference._effects import Effects, by_label, known
from clusterrct.inference._joined import joined
from clusterrct.inference._parts import Part
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._together import joint_test
from clusterrct.inference._wald import Wald
from clusterrct.notes import Note
from clusterrct.numerics import _limits
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate, Specification, estimate


@dataclass(frozen=True, repr=False, eq=False)
class ModeratorResults(Printable):
    """Interactions with the treatment; returned by `ClusterResults.moderators`.

    Attributes
    ----------
    effects : DataFrame
        An effects table by column, and by arm too when there are several: how much the effect
        rises with one unit of the column, or at a level against the first. It has
        ``pvalue_adjusted``.
    statistic, df, pvalue
        The F test that every interaction is zero, with its two degrees of freedom.
    notes : list of str
        The fit's warnings, those on each column, and the rows left out.
    """

    effects: pd.DataFrame
    statistic: float
    df: tuple[float, float]
    pvalue: float
    notes: list[Note]

    def _parts(self) -> list[str | pd.DataFrame]:
        test = f"F({self.df[0]:g}, {self.df[1]:.3g}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        tested = [] if np.isnan(self.pvalue) else [f"Joint test: {test}."]
        return [
            "Interactions with the treatment, one at a time",
            self.effects,
            *tested,
            *self.notes,
        ]


def moderators(
    est: Estimate, columns: Columns, adjust: str, alpha: float, reps: int, seed: Seed
) -> ModeratorResults:
    method = _pvalues.method_named(adjust)
    given = listed_columns(est.sample, columns, "moderators()")
    names = [est.sample.column(one, "moderator").name for one in given]
    if len(set(names)) < len(names):
        raise DesignError("Two moderators have one name. Give each its own, and once.")
    require_regression(est, "moderators()")
    est.sample.model.require_own_means("A test of moderators")
    spec = est.linear_spec
    if spec.estimator == "means":  # which would not see a column vary within clusters
        spec = replace(spec, estimator="wls", cov_type=est.cov_type)
    each, fits = zip(*(_interaction(est, spec, column) for column in given), strict=True)
    index = each[0].index.append([part.index for part in each[1:]])
    found = joined(names, each, index)
    notes = [*est.warnings, *_left_out(est.sample, given), *found.notes]
    trial = replace(describe(est, fits), estimator=spec.estimator)
    found = replace(found, describe=known(trial), notes=notes)
    try:
        test, notes = joint_test(found, _pooled_df(found.figures.df))
    except DesignError as error:
        test, notes = Wald(np.nan, len(found)), [error._note._within("No joint test. {note}")]
    facts = {"Joint test, p-value": test.pvalue}
    table = found.noting(notes).about("moderators", facts=facts).table(alpha)
    adjusted, family = _pvalues.adjust_parts([Part(None, table)], method, reps, seed)
    table = _pvalues.with_adjusted(table, adjusted, method)._noting(family)
    df = float(test.size), test.df
    return ModeratorResults(table, test.statistic, df, test.pvalue, list(table.notes))


def _interaction(est: Estimate, spec: Specification, column: object) -> tuple[Effects, Estimate]:
    """Fit with a column and its product with the arms; the warnings are the new ones only."""
    name, values = _coded(est.sample, column)
    part, notes = where_known(est, {name: next(iter(values.values()))})
    if part is not est:
        values = _coded(part.sample, column)[1]
    crossed = estimate(_crossed(part.sample, values), spec)
    if (crossed.effects.std_err == 0).any():
        text = "With the moderator {name!r} the outcome is fitted exactly."
        advice = "Give variables that were measured before the treatment."
        raise refusal("exact_moderator", text, advice, name=name)
    fit, n_arms = crossed.fit, len(est.arms) + 1
    assert isinstance(fit, LeastSquaresFit)
    # Each column has its slope in the control, and then each arm's difference from that.
    slopes = fit.n_size_slopes + np.flatnonzero(np.arange(len(values) * n_arms) % n_arms)
    if not fit.slopes.kept[0, slopes].all():
        raise _no_interaction(name, est)
    contrasts = Contrasts(np.zeros((len(slopes), n_arms - 1)), np.eye(fit.n_slopes)[slopes])
    index = by_label(list(values), "moderator", est.arms)
    labels = [f"{x} in the arm {arm}" if n_arms > 2 else x for x in values for arm in est.arms]
    found = Effects.judged(Quantities(crossed, contrasts), index, "the interaction with", labels)
    own = [note for note in notes if note not in est.warnings and note.code != "dropped_rows"]
    own += [note for note in found.notes if note.code == "narrow_interval"]
    return replace(found, notes=own), crossed


def _left_out(sample: Sample, columns: list[object]) -> list[Note]:
    found = (sample.column(one, "moderator") for one in columns)
    gaps = [
        f"{sample.design.counted(~x.known)} with no {x.name!r}" for x in found if not x.known.all()
    ]
    text = "Left out {rows}, from that variable's own fit."
    return [Note("dropped_rows", text, rows=listed(gaps))] if gaps else []


def _pooled_df(df: Array) -> float:
    """Return HTZ's η = q(q + 1) / Σ_kl Var V_kl, with Var V_kl = (1 + [k = l]) / √(ν_k ν_l).

    With the fewest df instead, one rare level would take all the power of the joint test.
    """
    noise = 1 / np.sqrt(df)
    return float(divide(len(df) * (len(df) + 1), noise.sum() ** 2 + noise @ noise, np.inf))


def _coded(sample: Sample, column: object) -> tuple[str, dict[str, Array]]:
    """Return a variable's name, and its values; or an indicator of each level but the first."""
    values = sample.column(column, "moderator")
    if not values.known.any():
        raise refusal("no_rows", "The moderator {name!r} has no values.", name=values.name)
    if values.labels is None:
        return values.name, {values.name: values.floats("moderator")}
    levels = identify_known(values, "moderator")
    if len(levels) < 2:
        raise refusal("one_subgroup", "The moderator {name!r} does not vary.", name=values.name)
    remedy = "If it holds numbers, convert it with pd.to_numeric; otherwise merge levels."
    _limits.require(len(levels), _limits.SUBGROUPS, f"{values.name!r} has {{}} levels", remedy)
    named = enumerate(levels.labels[1:], 1)
    return values.name, {f"{values.name}[{x}]": levels.indicator(code) for code, x in named}


def _crossed(sample: Sample, columns: Mapping[str, Array]) -> Sample:
    model, covariates = sample.model, sample.covariates
    for name, values in _by_period(sample, columns):
        model, covariates = model.with_common(name), [values, *covariates]
    for name, values in reversed([*columns.items()]):
        model = model.with_crossed(name, sample.roles.treatment, sample.design.arms.labels)
        covariates = [values, *covariates]
    return replace(sample, model=model, covariates=covariates)


def _by_period(sample: Sample, columns: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
    """Where conditions change, give each column a slope in each period of each block.

    Later periods are treated more, so a slope that drifts would pass for an interaction.
    """
    design = sample.design
    if design.panel is None:
        return
    block = 0 if design.strata is None else design.strata.codes
    cell = np.unique(
        block * len(design.panel.schedule.periods) + design.panel.period, return_inverse=True
    )[1]
    size, what = cell.max() * len(columns), "A slope in each period"
    _limits.require(size, _limits.COVARIATE_COLUMNS, what + " needs {} columns", "Use subgroups().")
    _limits.require_memory(2 * size * len(sample.outcome), what, "Use subgroups().")
    for code in range(1, cell.max() + 1):
        own = design.per_row(cell == code)
        yield from ((f"{name}:period {code}", values * own) for name, values in columns.items())


def _no_interaction(name: str, est: Estimate) -> DesignError:
    by_block = est.sums.model.form == SATURATED and est.sums.design.panel is None
    return refusal(
        "no_interaction",
        "There is no interaction with {name!r}, which does not vary within some arm{where}.",
        "If it describes the blocks, write 'T + block'." if by_block else "Merge rare levels.",
        name=name,
        where=" of a block" if by_block else "",
    )
