"""What a summary says, as plain data that can outlive the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.compat._coefficients import piece_contrasts
from clusterrct.compat._columns import CROSSED, Columns
from clusterrct.compat._regression import Regression
from clusterrct.design._averages import is_binary
from clusterrct.design._design import Roles
from clusterrct.design._model import ADDITIVE, POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._schedule import PARALLEL
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError, _count, _first_few
from clusterrct.estimands._attrition import attrition_notes
from clusterrct.estimands._comparison import remedies
from clusterrct.estimands._counts import event_counts
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._layout import Piece, crossed_factors
from clusterrct.inference._description import OverTime, plain_name
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note
from clusterrct.output._words import events_of_totals, some_periods
from clusterrct.pipeline import Estimate

_MOST_COVARIATES = 15
_MOST_GUESSED = 3


def summarize(
    formula: str,
    regression: Regression,
    est: Estimate,
    cov_kwds: Mapping[str, object],
    on_coefficients: Sequence[Note],
) -> dict[str, Any]:
    """Gather the summary's words and numbers, touching no coefficient of a block."""
    options = [
        f"{k}={v}"
        for k, v in cov_kwds.items()
        if len(str(v)) < 40 and not isinstance(v, np.ndarray)
    ]
    reference = "t distribution" if est.use_t else "normal distribution"
    sums = est.sums
    kind = "Individually randomized" if sums.design.randomized is None else "Cluster-randomized"
    facts = [
        ("Formula", " ".join(formula.split())),
        ("Randomized", _randomized(sums)),
        ("Treatment", _arms(est.sample)),
        *_over_time(est.sample),
        ("Effect on", _estimand(sums.roles, est.spec.estimand) + _reweighted(sums.roles)),
        ("Estimator", f"{est.estimator.name}: {est.estimator.description}"),
        ("Std. errors", ", ".join([est.cov_type, *options, *est.cov._setting(est.fit), reference])),
        *_events(est.sample),
    ]
    notes = [*est.notes, *on_coefficients, *attrition_notes(est), *_reading_notes(regression)]
    if sums.design.randomized is None:
        alone = Note(
            "no_clusters",
            "No cluster= was given, so each {row} is taken as randomized on its own{where}.",
            "If whole groups were assigned together, name them with cluster=.",
            row="individual" if sums.roles.trials else "row",
            where="" if sums.design.blocks is None else " within its block",
        )
        notes = [alone, *notes]
    names, values, folded = _other_coefficients(regression, est)
    return {
        "title": f"{kind} trial: the effect on {sums.roles.outcome}",
        "facts": facts,
        "notes": notes,
        "effect_names": regression.effect_names,
        "covariate_names": names,
        "covariates": values,
        "folded": folded,
        "remedies": {name: np.array(other.effects) for name, other in remedies(est).items()},
    }


def _randomized(sums: ClusterSums) -> str:
    roles, design = sums.roles, sums.design.as_randomized()
    text = _count(design.n_randomized, sums.unit)
    text += ", one by one" if roles.cluster is None else f" ({roles.cluster})"
    if design.blocks is not None:
        text += f" within {_count(len(design.blocks), design.block_noun)} ({roles.block})"
    if roles.trials and roles.cluster:
        return f"{text}; {_count(sums.n_rows, 'individual')} ({roles.trials})"
    return text + ("" if roles.cluster is None else f"; {_count(sums.n_rows, 'row')}")


def _arms(sample: Sample) -> str:
    design, counts = sample.design, sample.design.counts().sum(axis=0)
    unit = "individual" if design.clusters is None else "cluster"
    if (panel := design.panel) is not None:
        cell = panel.cluster * len(panel.schedule.periods) + panel.period
        first = np.unique(cell, return_index=True)[1]
        unit, counts = "cluster-period", np.bincount(design.arms.codes[first])
    arms = zip(design.arms.labels, counts, strict=True)
    control, *others = (f"{label} ({_count(count, unit)})" for label, count in arms)
    return f"{sample.roles.treatment}: {', '.join(others)} against the control {control}"


def _events(sample: Sample) -> list[tuple[str, str]]:
    """Give each arm's events and total, if the outcome is yes/no or has an exposure."""
    if not (sample.roles.exposure or is_binary(sample.as_measured().outcome)):
        return []
    try:
        counts = event_counts(sample)
    except DesignError:
        return []
    cells = events_of_totals(counts)
    arms = [f"{cell} in the arm {arm}" for arm, cell in zip(counts.index, cells, strict=True)]
    return [("Events", "; ".join(arms) + ", without weights" * bool(counts.notes))]


def _over_time(sample: Sample) -> list[tuple[str, str]]:
    """Name the design found, the periods compared and those left out."""
    found, roles = OverTime.of(sample), sample.roles
    if found is None:
        return []
    design = f"{found.kind}: {found.n_sequences} sequences over"
    design = f"{found.kind} over" if found.kind == PARALLEL else design
    design += f" {_count(len(found.periods), 'period')} ({roles.period})"
    periods = f"compared in {some_periods(found.fitted, found.periods)}"
    if found.common:
        periods = f"one effect, fitted in {some_periods(found.fitted, found.periods)}"
    elif sample.design.panel is not None and roles.block:
        periods += ", in each block that has every condition then"
    if found.n_missing:
        periods += f" ({_count(found.n_missing, 'cluster-period')} missing)"
    if others := found.left_out:
        periods += f"; {some_periods(others, found.periods)} left out for lack of a condition"
    whose = f"each person's mean ({roles.person})" if roles.person else "each cluster's mean"
    use = {
        "covariate": f"{whose} is a covariate",
        "change": f"{whose} is subtracted",
        "none": "left out",
        "rows": "its rows are fitted like the others",
    }[found.baseline_as]
    baseline = f"{some_periods(found.baseline, found.periods)}: {use}" if found.baseline else "none"
    return [("Design", design), ("Periods", periods), ("Baseline", baseline)]


def _estimand(roles: Roles, estimand: str) -> str:
    if roles.exposure:
        if estimand == "individual" and roles.cluster_size:
            return f"the rate per unit of {roles.exposure}: clusters count by {roles.cluster_size}"
        text = "every unit of exposure" if estimand == "individual" else f"every {estimand}"
        return f"the rate per unit of {roles.exposure}: {text} counts equally"
    if estimand != "individual":
        text = f"the average {estimand}: every {estimand} counts equally"
        return text + (f", with weights {roles.weights} inside it" if roles.weights else "")
    if roles.cluster_size:
        text = f"the average person: clusters count by their size ({roles.cluster_size})"
        return text + (f", with weights {roles.weights} inside them" if roles.weights else "")
    row = "individual" if roles.trials else "row"
    if roles.weights:
        return f"the average person: {row}s count by their weight ({roles.weights})"
    return f"the average person: every {row} counts equally"


def _reweighted(roles: Roles) -> str:
    name = roles.response_weights
    return f"; respondents stand for the lost by their weight ({name})" if name else ""


def _other_coefficients(
    regression: Regression, est: Estimate
) -> tuple[list[str], Array, list[str]]:
    """Return the names and figures of the covariates shown, and lines for the rest."""
    fit = est.fit
    if not isinstance(fit, LeastSquaresFit) or est.spec.family:
        covariates = ", ".join(fit.sums.model.covariates[:_MOST_COVARIATES])
        return [], np.zeros((3, 0)), [f"Adjusted for: {covariates}"] * bool(covariates)
    columns, folded = regression.columns, []
    pooled, layout = fit.sums.model.form == POOLED, regression.layout
    # A factor with few levels that was only guessed to be the block may be a second treatment.
    in_full = pooled or (layout.block_guessed and len(columns.blocks) <= _MOST_GUESSED)
    shown, hidden = [], 0
    for piece, slopes in columns.pieces:
        if piece.is_slopes or (piece.block == "none" and piece.split):
            shown.append((piece, slopes))
        elif piece.arm != "none" and piece.block == "none":
            if not _is_effect(columns, piece):
                shown.append((piece, slopes))
        elif in_full:
            shown.append((piece, slopes))
        else:
            hidden += columns.width(piece, slopes)
    if hidden:
        where = "tidy()" if fit.sums.model.form == ADDITIVE else "tidy() and block_effects()"
        what, timeline = "Block terms", est.sample.timeline
        if timeline and est.sums.design.panel is not None:
            what = (
                f"Absorbed effects of {timeline.absorbed}" if timeline.absorbed else "Period terms"
            )
            where = where.replace("block_", "period_")
        folded.append(f"{what}: {_count(hidden, 'coefficient')}; see {where}.")
    if not shown:
        return [], np.zeros((3, 0)), folded
    names = [name for piece in shown for name in columns.piece_names(*piece)]
    if len(names) > _MOST_COVARIATES:
        folded.insert(
            0, f"And {_count(len(names) - _MOST_COVARIATES, 'more covariate')}; see tidy()."
        )
    contrasts = Contrasts.stack([piece_contrasts(fit, columns, *piece) for piece in shown])
    found = Quantities(est, contrasts[:_MOST_COVARIATES])
    return names[:_MOST_COVARIATES], np.array([found.value, found.std_err, found.df]), folded


def _is_effect(columns: Columns, piece: Piece) -> bool:
    """Tell whether the treatment's own coefficients repeat the table of average effects."""
    on_arms = columns.arm_coding(piece)[1]
    differences = (on_arms[:, 0] == -1).all() and (abs(on_arms).sum(axis=1) == 2).all()
    return differences and (columns.layout.center or not (columns.roles == CROSSED).any())


def _reading_notes(regression: Regression) -> list[Note]:
    """Say where the formula was read in another way than statsmodels reads it."""
    layout, sums, notes = regression.layout, regression.sums, []
    crossed = [] if regression.spec.family else crossed_factors(layout, sums.model)
    crossed = [name for name in crossed if plain_name(name, {}) != sums.roles.period]
    if sums.model.factorial is not None:
        text = (
            "The treatments' effects are taken to add up. If they do not, each is an average over "
            "the other treatments, and not the effect against the control."
        )
        advice = "'{treatment}' gives each arm its own effect."
        notes.append(Note("effects_add_up", text, advice, treatment=layout.treatment))
    if layout.block_guessed:
        text = "{block!r} is taken as the blocks, because it is crossed with the treatment."
        advice = (
            "If it is a covariate, pass block=False; if it was randomized, list it in treatment=."
        )
        notes.append(Note("block_guessed", text, advice, block=sums.roles.block))
        crossed = [layout.block, *crossed]
    if (
        crossed
        and layout.center
        and isinstance(regression.fit, LeastSquaresFit)
        and not regression.spec.family
    ):
        note = Note(
            "centred",
            "In the interactions {names} is centred, so the treatment's coefficient is the "
            "average effect.",
            "effect_at() gives the effect at one value, and center=False statsmodels' "
            "coefficients.",
            names=_first_few(crossed),
        )
        notes.append(note)
    return notes
