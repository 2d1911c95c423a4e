"""Screen, impute and describe baseline covariates (RCT-YES 5i, 5j and 7b)."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.design._impute import impute
from clusterrct.design._model import SATURATED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _count
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide, inverse_root
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import BASELINE, OutcomeAnalysis, lost_baseline
from clusterrct.report.compute._data import TrialData, varies_within
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._method import Method
from clusterrct.report.compute._rows import TableRows


def missing_shares(sample: Sample, missing: Array) -> Array:
    """Return the share of each arm's rows that a mask marks."""
    if not missing.any():
        return np.zeros(len(sample.design.arms))
    arm = sample.design.per_row(sample.design.arms.codes)
    return np.bincount(arm, missing) / np.bincount(arm)


def checked_columns(data: TrialData, sample: Sample, name: str, role: str) -> dict[str, Array]:
    """Return a variable's columns for these rows, if the disclosure rules allow them all."""
    if name in (*(data.plan["block"] or ()), *(data.plan["cluster"] or ())):
        kind = "clusters" if name in (data.plan["cluster"] or ()) else "blocks"
        raise Withheld(f"It identifies the {data.plan.noun(kind)}.")
    columns = {k: v[sample.positions] for k, v in data.indicators(name, role).items()}
    if len(columns) == 1:
        data.rules.check(sample, next(iter(columns.values())))
        return columns
    columns = {label: values for label, values in columns.items() if (values == 1).any()}
    if not columns or data.rules.is_small(sample, ~np.isnan(next(iter(columns.values())))):
        raise Withheld(data.rules.too_few)
    try:
        for values in columns.values():
            data.rules.check(sample, values)
    except Withheld:  # the other categories would give this one away
        raise Withheld("One of its categories is rare in an arm, or is absent from one.") from None
    return columns


def screen(data: TrialData, sample: Sample, name: str) -> dict[str, Array]:
    """Return a covariate's columns, or raise `Withheld` with the reason not to use it."""
    missing, limit = data.column(name, "covariate").missing, data.plan["max_missing"]
    if missing is not None and missing_shares(sample, missing[sample.positions]).max() > limit:
        raise Withheld(f"It is missing for more than {100 * limit:g}% of an arm.")
    columns = checked_columns(data, sample, name, "covariate")
    for values in columns.values():
        known = slice(None) if missing is None else ~np.isnan(values)
        x, y = (v - v.mean() for v in (values[known], sample.outcome[known]))
        if (x @ y) ** 2 >= (1 - 1e-12) * (x @ x) * (y @ y):
            raise Withheld("It is perfectly correlated with the outcome.")
    return dict(list(columns.items())[len(columns) > 1 :])


def leave_out(found: TableRows, label: str, reason: str | Withheld) -> None:
    """List a covariate that was asked for and is not used."""
    found.leave_out(f"Covariate: {label}", reason, caveat=f"Not adjusted for {label}.")


def leave_all_out(analysis: OutcomeAnalysis, found: TableRows, reason: str | Withheld) -> None:
    asked = ", ".join(map(analysis.data.plan.label, analysis.domain.covariates))
    caveat = f"Not adjusted for any covariate{f' ({asked})' * bool(asked)}."
    found.leave_out("All covariates", reason, caveat=caveat)


def offered(
    analysis: OutcomeAnalysis, sample: Sample, names: Sequence[str], found: TableRows
) -> Sample:
    """Add the covariates that pass the rules, with their gaps."""
    plan, columns = analysis.data.plan, dict[str, Array]()
    for name in names:
        try:
            columns |= screen(analysis.data, sample, name)
        except Withheld as reason:
            leave_out(found, plan.label(name), reason)
    try:
        return within_limits(analysis, sample, columns)
    except Withheld as reason:
        leave_all_out(analysis, found, reason)
        return sample


def within_limits(analysis: OutcomeAnalysis, sample: Sample, columns: dict[str, Array]) -> Sample:
    """Give a sample these covariates, or raise `Withheld` if it has too few units for them."""
    (n_units, unit), least = analysis.counted_units(sample), analysis.data.plan["min_per_covariate"]
    if n_units < least * len(columns):
        raise Withheld(
            f"There are fewer than {least:g} {unit} for each of "
            f"{_count(len(columns), 'covariate')}."
        )
    sample = sample.with_covariates(columns)
    if overfits(analysis, [sample]):
        text = (
            "The impacts within {blocks} use up nearly all the units, which leaves too few to "
            "estimate slopes."
        )
        raise Withheld(_no_spare_units(analysis.method, text))
    return sample


def _no_spare_units(method: Method, text: str, **fields: str) -> Note:
    """Say why a matched trial lost covariates and, since its readers ask, how to keep them."""
    fields |= {"blocks": method.plan.noun("blocks"), "remedy": method.to_keep_covariates}
    return Note("no_spare_units", text + " {remedy}", **fields)


def completed(analysis: OutcomeAnalysis, sample: Sample, found: TableRows) -> Sample:
    """Fill in the covariates' gaps, or keep the complete rows."""
    plan = analysis.data.plan
    if plan["missing_covariates"] == "impute":
        return impute(sample, plan["max_missing"])
    complete = ~np.isnan(sum(sample.covariates, sample.outcome))
    if complete.all():
        return sample
    found.note("Rows with a missing covariate were left out.")
    return analysis.restrict(sample, complete, found)


def overfits(analysis: OutcomeAnalysis, samples: Sequence[Sample]) -> bool:
    """Tell whether slopes would rest on the few spare units of a matched design.

    One triple among pairs would otherwise set a slope for the whole trial.
    """
    slopes = _slopes_between_units(analysis.method, samples[0], samples[0].covariates)
    spare = sum((sample.design.counts() - 1).sum() for sample in samples)
    return bool(0 < spare < analysis.method.plan["min_per_covariate"] * slopes)


def crowded_out(data: TrialData, sample: Sample, method: Method) -> bool:
    """Tell whether an impact for each block would cost any analysis of the plan its covariates."""
    if not (method.matched and method.form == SATURATED):
        return False
    plan, spare = data.plan, (sample.design.counts() - 1).clip(0).sum()
    # The clusters' baseline means are a covariate too.
    baseline = sample.timeline is not None and bool(sample.timeline.schedule.baseline.any())
    baseline &= plan["baseline_as"] in (None, "covariate")
    for domain in plan.domains:
        learned = domain.select_covariates + domain.prognostic_score[:1]
        for names in (domain.covariates + learned, *(one.covariates for one in domain.subgroups)):
            columns = []
            for name in names or ():
                with suppress(DesignError):  # the analysis will say what is wrong with it
                    own = list(data.indicators(name, "covariate").values())
                    columns += [x[sample.positions] for x in own[len(own) > 1 :]]
            slopes = baseline + _slopes_between_units(method, sample, columns)
            if spare < max(plan["min_per_covariate"], 1) * slopes:
                return True
    return False


def _slopes_between_units(method: Method, sample: Sample, columns: Sequence[Any]) -> int:
    """Count the covariates whose slopes rest on the units that a matched design has to spare."""
    if not (method.matched and method.form == SATURATED):
        return 0
    clusters = sample.design.clusters
    if method.estimator == "wls" and clusters is not None:  # it can use the rows too
        return sum(not varies_within(np.asarray(x), clusters) for x in columns)
    return len(columns)


def describe(
    analysis: OutcomeAnalysis, sample: Sample, est: Estimate, found: TableRows
) -> list[str]:
    """Report the gaps that ``sample`` has in a fit's covariates; return caveats on those unused."""
    names, method = est.sample.model.covariates, analysis.method
    if not names:
        return found.omissions()
    diagnostics = dict(zip(names, zip(*_diagnostics(est), strict=True), strict=True))
    if est.sample.timeline is not None:  # whose own terms are no covariates of the plan's
        names = [name for name in names if name in sample.model.covariates]
    # Those that the plan names come first. The lasso's may mark a few rows, and are not described.
    for name, values in zip(names, sample.covariates, strict=False):
        r2, r = diagnostics[name]
        control, *treated = missing_shares(sample, np.isnan(values))
        row = {"covariate": name, "missing_control": control, "r2_others": r2, "correlation": r}
        for arm, share in zip(analysis.arms, treated, strict=True):
            found.add("covariates", arm=arm, missing_treated=share, **row)
    unused = [name for name in names if name not in est.covariates]
    unused += [BASELINE] * lost_baseline(est)
    if unused and method.samples_blocks and method.cov_kwds.get("block_covariates"):
        text = (
            "Beside the impacts within {blocks} there is no variation left to estimate a slope for "
            "{names}, which in this model can change the standard error but not the impact."
        )
        note = _no_spare_units(method, text, names=", ".join(unused))
        return found.omissions() + found.caveats(note)
    for name in unused:
        why = "It adds nothing to the design and the covariates before it."
        if method.matched and method.form == SATURATED:
            text = "The impacts within {blocks} leave no variation to estimate its slope."
            why = _no_spare_units(method, text)
        leave_out(found, name, why)
    return found.omissions()


def _diagnostics(est: Estimate) -> tuple[Array, Array]:
    """Return each covariate's R² on the others and its correlation with the outcome.

    Both use the weights and the units of the fit: cluster means under the estimator "means".
    """
    sums = est.sums
    cross = (sums.mean * sums.weight) @ sums.mean.T
    if sums.within is not None and est.estimator.name == "wls":
        cross = cross + sums.within.total
    total, size = np.diag(cross), len(cross) - 1
    explained = np.zeros(size)
    for k in range(size if size > 1 else 0):
        others = np.delete(np.arange(size), k)
        root = inverse_root(cross[np.ix_(others, others)], total[others])[0]
        explained[k] = ((root @ cross[others, k]) ** 2).sum()
    r2 = np.minimum(divide(explained, total[:-1], np.nan), 1)
    return r2, divide(cross[-1, :-1], np.sqrt(total[:-1] * total[-1]), np.nan)
