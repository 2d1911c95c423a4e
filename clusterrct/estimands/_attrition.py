"""Who was lost: the share missing in each arm, and how the lost differ (RCT-YES 5h)."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._display import Printable, p_equals
from clusterrct._typing import Array
from clusterrct.design import _rounds
from clusterrct.design._design import Design
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._weights import estimand_weights
from clusterrct.errors import DesignError, _first_few
from clusterrct.estimands._balance import Columns, _unadjusted, _variables, baseline_warnings
from clusterrct.estimands._subgroups import once_each
from clusterrct.inference._effects import Effects
from clusterrct.inference._table import EffectsTable, effects_table
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate, Specification

# The summary mentions a difference in attrition that is significant at this level, over all arms.
_CLEAR = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class AttritionResults(Printable):
    """Missing outcomes by arm; returned by `ClusterResults.attrition`.

    With ``period=``, each table has the period as the first level of its index.

    Attributes
    ----------
    effects : DataFrame
        An effects table: each arm's effect on the share whose outcome is missing.
    rates : Series
        That share in each arm, with the estimand's weights and without regard to blocks.
    counts : DataFrame
        By arm, the rows ``randomized``, those ``missing`` the outcome, and those ``fitted``: the
        fit also drops rows that lack a covariate, and blocks that lost an arm. With clusters,
        also ``clusters`` and ``clusters_lost``, those without any outcome.
    differences : DataFrame or None
        By column and arm, the means of those ``kept`` and those ``lost``, and the columns of an
        effects table for lost less kept. None without ``columns=``.
    notes : list of str
        What was left out, and why.
    """

    effects: pd.DataFrame
    rates: pd.Series
    counts: pd.DataFrame
    differences: pd.DataFrame | None
    notes: list[Note]

    def _parts(self) -> list[str | pd.DataFrame]:
        parts: list[str | pd.DataFrame] = ["Missing outcomes", self.counts.assign(rate=self.rates)]
        parts += ["Effect on the share missing", self.effects]
        if self.differences is not None:
            shown = self.differences[["kept", "lost", "estimate", "std_err", "pvalue"]]
            parts += ["Those lost, less those kept", shown]
        return [*parts, *self.notes]


def randomized(sample: Sample) -> Sample:
    """Return all the rows randomized, with only such weights as the lost have too.

    Weights that only respondents have are nonresponse weights, which say nothing of how much a
    lost row counts. The result's ``warnings`` say what was set aside.
    """
    # Keep the blocks that lack an arm: each use has its own rule for them.
    everyone, roles = sample.everyone().with_form(POOLED), sample.roles
    notes = [note for note in everyone.warnings if note.code == "unplaced_rows"]
    if (weights := everyone.weights) is not None:
        lost = np.isnan(everyone.outcome)
        excluded = weights == 0
        if np.isnan(weights).any() or (lost.any() and excluded[lost].all()):
            notes.append(_set_aside("weights", roles.weights, roles.exposure))
            everyone, excluded = replace(everyone, weights=None), excluded & ~lost
        everyone = everyone.take(~excluded)
        notes += _cut_short(everyone)
    if (sizes := everyone.design.sizes) is not None and np.isnan(sizes).any():
        notes.append(_set_aside("cluster sizes", roles.cluster_size))
        everyone = replace(everyone, design=replace(everyone.design, sizes=None))
    return replace(everyone, warnings=notes)


def _cut_short(everyone: Sample) -> list[Note]:
    """Warn if the lost have clearly less person-time, as when it ends on the day they left."""
    time, lost = everyone.weights, np.isnan(everyone.outcome)
    if not everyone.roles.exposure or time is None or not lost.any():
        return []
    of_lost, of_kept = time[lost].mean(), time[~lost].mean()
    error = time.std() * np.sqrt(1 / lost.sum() + 1 / (~lost).sum())
    if of_kept - of_lost <= max(3 * error, 0.1 * of_kept):
        return []
    note = Note(
        "exposure_cut_short",
        "Rows count by their exposure {name!r}, and those without an outcome average only "
        "{share:.0%} of the others'. If it ends when a person was lost, attrition is understated "
        "and its bounds are too narrow.",
        "Give the lost rows the person-time that was planned.",
        name=everyone.roles.exposure,
        share=float(of_lost / of_kept),
    )
    return [note]


def _set_aside(what: str, *names: str | None) -> Note:
    return Note(
        "unknown_for_lost",
        "The {what} in {names} are not known for all who were randomized, so they are not used "
        "for attrition or its bounds.",
        "If they describe how the sample was drawn, give them for every row.",
        what=what,
        names=_first_few([name for name in names if name]),
    )


def attrition(
    est: Estimate, columns: Columns | None = None, alpha: float = 0.05
) -> AttritionResults:
    """Compare the arms on the share missing, as ``est`` compares them on the outcome."""
    unadjusted, spec = _unadjusted(est)
    changing = est.sums.design.panel is not None
    if est.spec.family and est.cov_type == "jackknife" and not changing:  # to suit any blocks
        unadjusted = unadjusted.with_form(POOLED)
        spec = replace(spec, estimator="wls" if unadjusted.design.blocks is None else "hajek")
    elif est.fit.n_size_slopes:  # being lost is an outcome, and not a baseline variable
        spec = replace(spec, estimator=est.spec.estimator)
    if est.sample.timeline is not None:
        return _by_round(est, unadjusted, spec, columns, alpha)
    everyone = randomized(est.sample).with_form(unadjusted.model.form)
    effects = _table(_compared(everyone, spec), baseline_warnings(est), alpha)
    fitted = est.sample.design.rows_by_arm()
    described = _described(everyone, spec.estimand, fitted, columns, alpha)
    return AttritionResults(effects, *described, list(effects.notes))


def _compared(everyone: Sample, spec: Specification) -> Effects:
    on_missing = _effect_on_missing(everyone, spec)
    return Effects.of(on_missing, notes=[*everyone.warnings, *on_missing.sample.warnings])


def _table(
    effects: Effects, warnings: list[Note], alpha: float, kind: str = "attrition"
) -> EffectsTable:
    table = replace(effects, notes=warnings).noting(effects.notes).about(kind).table(alpha)
    alike = (table["estimate"] == 0) & (table["std_err"] == 0)
    table.loc[alike, ["statistic", "pvalue"]] = 0.0, 1.0
    return table


def _described(
    everyone: Sample, estimand: str, fitted: Array, columns: Columns | None, alpha: float
) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame | None]:
    """Return the rates, the counts, and the differences between those lost and those kept."""
    design, lost = everyone.design, np.isnan(everyone.outcome)
    arm, arms = design.per_row(design.arms.codes), design.arms.index(everyone.roles.treatment)
    weight = estimand_weights(everyone, estimand)
    rates = pd.Series(np.bincount(arm, weight * lost) / np.bincount(arm, weight), arms, name="rate")
    differences = None
    if columns is not None and not (isinstance(columns, Sized) and len(columns) == 0):
        differences = _lost_less_kept(everyone, weight, _variables(everyone, columns), alpha)
    return rates, _counts(design, lost, fitted, arms), differences


def _by_round(
    est: Estimate, sample: Sample, spec: Specification, columns: Columns | None, alpha: float
) -> AttritionResults:
    """Compare the conditions in each period, as in a trial of that period alone."""
    timeline, name = _rounds.timeline_of(sample, "This"), sample.roles.period
    schedule, n_arms = timeline.schedule, len(sample.design.arms)
    cells, copies = timeline.cells(sample.rows), sample.design.copies
    rows_fitted = np.bincount(cells, copies, schedule.conditions.size)
    effects, described, notes = {}, {}, []
    for label, everyone in _rounds.rounds(sample).items():
        t, level = schedule.periods.index(label), f"{name} = {label}"
        everyone = randomized(everyone).with_form(everyone.model.form)
        if len(everyone.design.arms) < n_arms:
            continue
        fitted = np.bincount(schedule.sequences[:, t], rows_fitted[t :: timeline.n_periods])
        described[label] = rates, counts, _ = _described(
            everyone, spec.estimand, fitted, columns, alpha
        )
        absent = np.bincount(schedule.sequences[:, t]) - counts["clusters"]
        counts[["clusters", "clusters_lost"]] += absent.to_numpy()[:, None]
        try:
            effects[label] = _compared(everyone, spec)
        except DesignError as error:
            unknown = np.full(n_arms - 1, np.nan)
            effects[label] = Effects.unknown(est, unknown, [error._note._within("No test. {note}")])
        notes += [n._within("For {level}: {note}", level=level) for n in effects[label].notes]
    every = replace(
        Effects.stack(effects, name), notes=once_each(notes), units=Effects.of(est).units
    )
    table = _table(every, baseline_warnings(est), alpha, "attrition_by_round")
    rates, counts, differences = (
        None if parts[0] is None else pd.concat(parts, keys=list(described), names=[name])
        for parts in zip(*described.values(), strict=True)
    )
    return AttritionResults(table, rates, counts, differences, list(table.notes))


def attrition_notes(est: Estimate) -> list[Note]:
    """Say so if an arm clearly lost another share than the control; costs one fit for a period."""
    sample, timeline = est.sample, est.sample.timeline
    try:
        if timeline is None or timeline.person is None:
            if sample.randomized is None or (timeline and not np.isnan(timeline.outcome).any()):
                return []
            if not np.isnan(sample.everyone().outcome).any():
                return []
        found = attrition(est)
    except DesignError:
        return []
    pvalues = found.effects["pvalue"].fillna(1).to_numpy()
    if pvalues.min() >= _CLEAR / len(pvalues):
        return []
    period, at = divmod(int(pvalues.argmin()), len(est.arms))
    rates = found.rates.to_numpy().reshape(-1, len(est.arms) + 1)[period]
    label = found.effects.index.get_level_values(0)[pvalues.argmin()]
    note = Note(
        "differential_attrition",
        "Attrition differs between the arms{when}: the outcome is missing for {rate:.1%} of the "
        "arm {arm!r} and {control:.1%} of the control ({test}), which can bias the effect.",
        "See attrition() and lee_bounds().",
        when="" if timeline is None else f" in {sample.roles.period} {label}",
        arm=sample.design.arms.labels[at + 1],
        rate=rates[at + 1],
        control=rates[0],
        test=p_equals(pvalues.min()),
    )
    return [note]


def _effect_on_missing(everyone: Sample, spec: Specification) -> Estimate:
    sample = replace(everyone, outcome=np.isnan(everyone.outcome).astype(float), warnings=[])
    return pipeline.estimate(sample.complete_blocks(sample.model.form), spec)


def _counts(design: Design, lost: Array, fitted: Array, arms: pd.Index) -> pd.DataFrame:
    counts = {"randomized": design.rows_by_arm(), "missing": design.rows_by_arm(lost)}
    counts["fitted"] = fitted
    if design.clusters is not None:
        empty = np.bincount(design.clusters.codes, ~lost) == 0
        counts["clusters"] = np.bincount(design.arms.codes)
        counts["clusters_lost"] = np.bincount(design.arms.codes, empty)
    return pd.DataFrame(counts, arms).astype(int)


def _lost_less_kept(
    everyone: Sample, weight: Array, variables: dict[str, Array], alpha: float
) -> pd.DataFrame:
    design, lost = everyone.design, np.isnan(everyone.outcome)
    arm = design.per_row(design.arms.codes)
    cluster = design.per_row(np.arange(len(design.arms.codes)))
    figures = []
    for values in variables.values():
        for code in range(len(design.arms)):
            rows = (arm == code) & ~np.isnan(values)
            own = values[rows], lost[rows], weight[rows], cluster[rows]
            figures.append(_difference(*own, design.units))
    kept_mean, lost_mean, std_err, df = np.array(figures).T
    index = pd.MultiIndex.from_product(
        [list(variables), design.arms.index()], names=["column", everyone.roles.treatment]
    )
    table = effects_table((lost_mean - kept_mean, std_err, df), index, alpha)
    return pd.concat([pd.DataFrame({"kept": kept_mean, "lost": lost_mean}, index), table], axis=1)


def _difference(x: Array, lost: Array, weight: Array, cluster: Array, copies: Array) -> list[float]:
    """Return the means of the kept and the lost, and the error and df of their difference.

    A cluster holds both kinds. With a_j its share of a kind's weight and s_j its share of the
    error in that kind's mean, g_j = s_j / √(1 − a_j) and V = Σ (g_j,lost − g_j,kept)², which is
    Bell and McCaffrey's CR2. The df are 1 / Σ a_j² − 1, of the kind for which that is less.
    """
    means, scores, dfs = [], [], []
    for kind in (~lost, lost):
        if not kind.any():
            means.append(np.nan)
            continue
        part = weight * kind / weight[kind].sum()
        share, first = np.bincount(cluster, part, len(copies)) / copies, x[kind][0]
        means.append(first + part @ (x - first))  # exact for a constant column
        if copies @ (share > 0) > 1:
            score = np.bincount(cluster, part * (x - means[-1]), len(copies))
            scores.append(score / np.sqrt(copies * (1 - share)))
            dfs.append(max(1 / float(copies * share @ share) - 1, 1.0))
    if len(scores) < 2:
        return [*means, np.nan, np.nan]
    return [*means, float(np.linalg.norm(scores[1] - scores[0])), min(dfs)]
