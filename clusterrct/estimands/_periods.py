"""The effects in each period, and by the number of periods since the switch."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.data._labels import Levels
from clusterrct.design import _rounds
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.design._schedule import CROSSOVER, Panel
from clusterrct.design._timeline import Timeline
from clusterrct.design._weights import estimand_weights
from clusterrct.errors import DesignError, _count, _first_few, refusal
from clusterrct.estimands._blocks import contrasts_by_block
from clusterrct.estimands._effect_at import shifted_effects
from clusterrct.estimators._fit import Coefficients, Contrasts
from clusterrct.estimators._glm import GLMFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._schedule import unordered
from clusterrct.inference._effects import Effects, by_label
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note
from clusterrct.numerics import _sparse
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate, Specification

SINCE = "since_switch"


def period_effects(est: Estimate) -> Effects:
    """Return each period's effect; with the periods' weights they average to the fit's."""
    timeline = _rounds.timeline_of(est.sample, "period_effects()")
    periods, found = _by_period(est, timeline)
    labels, name = timeline.schedule.named(periods), est.sums.roles.period
    effects = Effects.judged(found, by_label(labels, name, est.arms), f"the effect in {name}")
    return effects.noting(_without_errors(effects))


def _by_period(est: Estimate, timeline: Timeline) -> tuple[Array, Quantities]:
    sample, fit, panel = est.sample, est.fit, est.sums.design.panel
    periods = timeline.periods_of(sample.rows)
    if periods.sum() == 1:
        return periods, Quantities.average_effects(est)
    if timeline.common:
        raise refusal(
            "no_period_effects",
            "This formula gives all periods one effect.",
            "For each period's own, write '{outcome} ~ {treatment}' and the covariates.",
            outcome=sample.roles.outcome,
            treatment=sample.roles.treatment,
        )
    if panel is not None:
        return periods, Quantities(est, _over_blocks(est, panel))
    if est.estimator.name not in ("wls", "hajek", "size_adjusted", "glm"):
        text = "estimator={name!r} adds up each cluster's periods, so it has no effect for each."
        raise refusal("no_period_effects", text, 'Use estimator="wls".', name=est.estimator.name)
    period, parts = timeline.cells(sample.rows) % timeline.n_periods, []
    weight = estimand_weights(sample, est.spec.estimand)
    for t in np.flatnonzero(periods):
        if isinstance(fit, GLMFit):
            means = fit.averages(sample.covariates, among=period == t)
            parts.append(means.combined(fit.on_arms(fit.effects)))
        else:
            rows = np.flatnonzero(period == t)
            own = [np.average(x[rows], weights=weight[rows]) for x in sample.covariates]
            parts.append(shifted_effects(est, fit.effects, own - est.sums.centre[:-1]))
    return periods, Quantities(est, Contrasts.stack(parts))


def _over_blocks(est: Estimate, panel: Panel) -> Contrasts:
    """Average each period's effects over the blocks that compare the conditions in it."""
    fit, strata = cast(LeastSquaresFit, est.fit), contrasts_by_block(est)
    period = np.zeros(fit.cells.n_blocks, np.intp)
    period[fit.block] = panel.period
    shares = (period == np.unique(period)[:, None]) * fit.cells.share
    weights = _sparse.kron(shares / shares.sum(axis=1, keepdims=True), np.eye(len(est.arms)))
    weights = _sparse.dense(weights)
    return replace(strata.combined(weights), exact=partial(_mean_of_known, strata, weights))


def _mean_of_known(strata: Contrasts, weights: Array, fits: Coefficients) -> Array:
    """A refit that drops a period in one block still has it in the others."""
    values = fits.estimate(strata)
    return divide(np.nan_to_num(values) @ weights.T, ~np.isnan(values) @ weights.T, np.nan)


def _without_errors(effects: Effects) -> list[Note]:
    lacking = np.isnan(effects.figures.std_err) & ~np.isnan(effects.figures.value)
    labels = effects.index.get_level_values(0)[lacking].unique().tolist()
    text = "There is no standard error for {name} {labels}, where a condition has a single cluster."
    note = Note("lone_cluster", text, name=effects.index.names[0], labels=_first_few(labels))
    return [note] if labels else []


def event_study(est: Estimate) -> Effects:
    """Estimate the effect e periods after the switch, against the clusters not yet treated.

    A lead, with e < 0, compares the clusters that switch -e periods later with those that switch
    later still. Its true value is 0 unless the treatment is anticipated.
    """
    timeline = _rounds.timeline_of(est.sample, "event_study()")
    schedule = timeline.schedule
    if schedule.kind == CROSSOVER:
        text = "Some clusters switch back, so there is no one time since the switch."
        raise refusal("no_event_study", text, "Use period_effects().")
    if not schedule.ordered:
        raise unordered(schedule, est.sums.roles)
    since = np.arange(timeline.n_periods) - schedule.start[:, None]
    since = np.where(schedule.start[:, None] < timeline.n_periods, since, -2 * timeline.n_periods)
    parts = _of_parallel(est, timeline) if est.sums.design.panel is None else _of_panel(est, since)
    early = {
        e: _lead_at_baseline(est, since, e) for e in range(-timeline.n_periods, 0) if e not in parts
    }
    parts |= {e: found for e, found in early.items() if found is not None}

    each = {e: replace(parts[e], notes=[]) for e in sorted(parts)}
    effects = Effects.stack(each, SINCE).from_fit(est)
    own = [note for note in est.warnings if note not in (*est.cov_warnings, *est.bias_warnings)]
    notes = [*own, *_once_each(parts), *_without_errors(effects)]
    if len(unsure := schedule.unsure[schedule.start[schedule.unsure] < timeline.n_periods]):
        text = "For {count}, time counts from the first period seen treated, which follows a gap."
        notes.append(Note("unsure_sequences", text, count=_count(len(unsure), "cluster")))
    return effects.noting(notes)


def _once_each(parts: dict[int, Effects]) -> list[Note]:
    """Give one warning for each cause, with the times that it touches."""
    times: dict[str, list[tuple[int, Note]]] = {}
    for e in sorted(parts, key=lambda e: (e < 0, abs(e))):
        for note in parts[e].notes:
            times.setdefault(note.code, []).append((e, note))
    text = "At {name} {times}: {note}"
    return [
        found[0][1]._within(text, name=SINCE, times=_first_few(sorted({e for e, _ in found}), 12))
        for found in times.values()
    ]


def _of_parallel(est: Estimate, timeline: Timeline) -> dict[int, Effects]:
    periods, found = _by_period(est, timeline)
    width, start, parts = len(est.arms), timeline.schedule.start.min(), {}
    for i, t in enumerate(np.flatnonzero(periods)):
        own = Effects.judged(found[i * width + np.arange(width)], est.arms, "the arm")
        notes = [note for note in own.notes if note not in est.warnings or note in est.cov_warnings]
        parts[int(t - start)] = replace(own, notes=notes)
    return parts


def _of_panel(est: Estimate, since: Array) -> dict[int, Effects]:
    sample, design, parts = est.sample, est.sample.design, {}
    assert design.panel is not None and sample.timeline is not None
    since = since[design.panel.cluster, design.panel.period]
    eventual = design.panel.schedule.sequences[design.panel.cluster, -1].astype(np.intp)
    for e in np.unique(since[since >= -sample.timeline.n_periods]).tolist():
        arms = Levels(np.where(since == e, eventual, 0), design.arms.labels)
        timeline = replace(sample.timeline, named=sample.timeline.named or e != 0)
        whole = replace(sample, design=replace(design, arms=arms), timeline=timeline)
        try:
            part = whole.take(design.per_row((since == e) | (since < min(e, 0))))
            if timeline.common and not design.panel.absorbs:
                part = part.complete_blocks(SATURATED)  # other periods would inform only the slopes
            parts[e] = _estimated(est, part, est.spec)
        except DesignError:  # no period has clusters on both sides
            continue
    return parts


def _lead_at_baseline(est: Estimate, since: Array, e: int) -> Effects | None:
    """Compare in the last baseline period that is -e periods before some clusters' switch."""
    sample, timeline = est.sample, cast(Timeline, est.sample.timeline)
    schedule, at = timeline.schedule, since == e
    periods = np.flatnonzero(schedule.baseline & at.any(axis=0) & (since < e).any(axis=0))
    if not len(periods):
        return None
    t, spec = periods[-1], Specification(est.spec.estimand, cov_type="design_robust")
    arms = Levels(at[:, t] * schedule.sequences[:, -1].astype(np.intp), sample.design.arms.labels)
    try:
        part = _rounds.in_periods(sample, (since <= e) & (np.arange(timeline.n_periods) == t), arms)
        part = part.take(~np.isnan(part.outcome)).complete_blocks(part.model.form)
        return _estimated(est, part, spec) if len(part.design.arms) == len(arms) else None
    except DesignError:
        return None


def _estimated(est: Estimate, part: Sample, spec: Specification) -> Effects:
    """Estimate one row; if it rests on a single cluster, without an error."""
    fitted = pipeline.fit_sample(part, spec)
    try:
        found = pipeline.estimate(part, spec, fitted)
    except DesignError:
        value = fitted.fit.estimate(fitted.fit.reported)[0]
        return Effects.unknown(est, value, [])
    return Effects.of(found, est.arms, found.cov_warnings)
