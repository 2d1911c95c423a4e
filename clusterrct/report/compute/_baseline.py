"""The sample, attrition, descriptive statistics and baseline balance (RCT-YES 5g and 5m)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.pipeline import Estimate
from clusterrct.postestimation._balance import BalanceResults, balance
from clusterrct.report.compute._covariates import checked_columns
from clusterrct.report.compute._disclosure import Withheld
from clusterrct.report.compute._findings import Findings
from clusterrct.report.compute._job import Job, Unestimable
from clusterrct.report.compute._study import Study, is_binary, varies_within

_PERCENTILES = (5, 25, 50, 75, 95)


def tally(study: Study, sample: Sample, rows: Array) -> tuple[Array, Array, Array]:
    """Count each arm's people and clusters among some rows; also mark the units present."""
    design, size = sample.design, study.rules.by_arm(sample, rows)
    if design.clusters is None:
        return size, np.full(len(size), np.nan), rows
    present = np.bincount(design.clusters.codes[rows], minlength=len(design.clusters)) > 0
    return size, np.bincount(design.arms.codes, present), present


def randomized(study: Study, found: Findings) -> list[int]:
    """Report the size of each arm; return the codes of those that are large enough."""
    design, large = study.everyone.design, []
    size, clusters, present = tally(study, study.everyone, study.full[study.rows])
    for code, arm in enumerate(study.arm_names):
        if size[code] < study.rules.min_group_size:
            reason = f"It has fewer than {study.rules.min_group_size} {study.rules.noun}."
            found.about(arm=arm).leave_out("The whole arm", reason)
            continue
        row = {"n": size[code], "clusters": clusters[code]}
        if study.rules.noun == "people":
            row["mean_size"] = size[code] / clusters[code]
        if design.blocks is not None:
            row["blocks"] = len(
                np.unique(design.blocks.codes[present & (design.arms.codes == code)])
            )
        found.add("sample", arm=arm, **row)
        large.append(code)
    return large


def describe_outcome(job: Job, found: Findings) -> None:
    """Report attrition, and the distributions of the outcome, its weights and receipt."""
    study, sample = job.study, job.comparison.sample
    full, values = study.full[sample.positions], job.values[sample.positions]
    observed = full & ~np.isnan(values)
    (size, clusters, _), (seen, seen_clusters, _) = (
        tally(study, sample, r) for r in (full, observed)
    )
    lost = 1 - seen / size
    for code, arm in enumerate(job.comparison.arms):
        row = {"n": size[code], "n_observed": seen[code], "attrition": lost[code]}
        row |= {"clusters": clusters[code], "clusters_observed": seen_clusters[code]}
        found.add(
            "attrition", arm=arm, differential=lost[code] - lost[0] if code else np.nan, **row
        )

    _describe(job, "outcome", job.outcome.label, np.where(full, values, np.nan), found)
    others = [("weights", job.outcome.weights)] + [("receipt", name) for name in job.domain.receipt]
    for role, name in others:
        if name:
            values = np.where(observed, study.numbers(name, role)[sample.positions], np.nan)
            try:
                if role == "receipt":
                    rates = study.rules.people is not None
                    study.rules.check(sample, values, rates=rates, may_be_constant=True)
                _describe(job, role, study.plan.label(name), values, found)
            except Withheld as reason:
                found.leave_out(f"Rates of receipt: {study.plan.label(name)}", reason)


def _describe(job: Job, role: str, label: str, values: Array, found: Findings) -> None:
    """Summarize the rows of each arm, without weights."""
    sample, known = job.comparison.sample, ~np.isnan(values)
    design, size = sample.design, job.study.rules.by_arm(sample, known)
    percent = job.percent if role == "outcome" else role == "receipt"
    # A percentile of a cluster-level variable is some cluster's own value.
    spread = not percent
    if spread and design.clusters is not None:
        spread = varies_within(values, design.clusters)
        if not spread:
            found.leave_out(f"Percentiles: {label}", "They would be the values of single clusters.")
    arm = design.per_row(design.arms.codes)
    for code, name in enumerate(job.comparison.arms):
        own = np.sort(values[known & (arm == code)])
        row = {"n": size[code], "mean": own.mean(), "sd": np.nan if percent else own.std(ddof=1)}
        if spread:
            cuts = np.interp(
                np.array(_PERCENTILES) / 100 * (len(own) - 1), np.arange(len(own)), own
            )
            row |= {f"p{p}": cut for p, cut in zip(_PERCENTILES, cuts, strict=True)}
        found.add("descriptives", arm=name, role=role, variable=label, percent=percent, **row)


def baseline_balance(job: Job, est: Estimate, found: Findings) -> None:
    """Compare the arms at baseline, among the rows of an outcome's analysis."""
    study, sample, columns = job.study, est.sample, dict[str, Array]()
    sizes: dict[str, Array] = {}
    for name in job.domain.balance:
        try:
            own = checked_columns(study, sample, name, "balance variable")
            known = ~np.isnan(next(iter(own.values())))
            part = sample
            if not known.all():  # blocks may then lack an arm, so check the rows that remain
                part = replace(job.take(sample, known), warnings=[])
                checked_columns(study, part, name, "balance variable")
                job.check(part)
                job.fit(part.without_covariates())
        except (Withheld, Unestimable) as reason:
            found.leave_out(f"Balance: {study.plan.label(name)}", reason)
            continue
        own = dict(list(own.items())[len(own) == 2 :])
        for label, values in own.items():
            columns[label] = np.full(len(study.frame), np.nan)
            kept = slice(None) if part is sample else np.isin(sample.positions, part.positions)
            columns[label][part.positions] = values[kept]
            sizes[label] = study.rules.by_arm(part)
    if not columns:
        return
    result = _balance(job, est, columns, found)
    effects = result.effects[["estimate", "std_err", "df"]].to_numpy().reshape(len(columns), -1, 3)
    standardized = result.standardized.to_numpy().reshape(len(columns), -1)
    averages = study.plan["cluster_averages"]
    if averages:
        found.leave_out("Balance: effect sizes", "The data are cluster averages.")
    for i, (label, values) in enumerate(columns.items()):
        means = result.means.iloc[i].to_numpy()
        for a, arm in enumerate(job.arms):
            row: dict[str, Any] = dict(
                zip(("estimate", "std_err", "df"), effects[i, a], strict=True)
            )
            row |= {"n_treated": sizes[label][a + 1], "n_control": sizes[label][0]}
            row |= {"treated_mean": means[0] + row["estimate"], "control_mean": means[0]}
            row |= {"effect_size": np.nan if averages else standardized[i, a]}
            row |= {"percent": is_binary(values), "pvalue_joint": result.pvalue}
            found.add("balance", arm=arm, variable=label, **row)


def _balance(job: Job, est: Estimate, columns: dict[str, Array], found: Findings) -> BalanceResults:
    plan, sample = job.study.plan, est.sample
    n_units, unit = job.counted_units(sample)
    least = plan["min_per_covariate"]
    # balance() counts clusters; where blocks are the sample, the rule counts blocks.
    per_cluster = least * est.sums.n_clusters / n_units
    arrays = [pd.Series(v, job.study.frame.index, name=k) for k, v in columns.items()]
    result = balance(est, arrays, per_cluster if plan["joint_balance_test"] else np.inf)
    for note in result.notes if plan["joint_balance_test"] else ():
        if note.startswith("No joint test. "):
            reason = note.removeprefix("No joint test. ")
            if reason.startswith("It needs"):
                reason = f"There are fewer than {least:g} {unit}s for each baseline variable."
            found.leave_out("Balance: joint test", reason)
    return result
