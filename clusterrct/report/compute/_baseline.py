"""The sample, descriptive statistics and baseline balance (RCT-YES 5g and 5m)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.design._sample import Sample
from clusterrct.estimands._balance import at_baseline, balance
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._covariates import checked_columns
from clusterrct.report.compute._data import TrialData, is_binary, varies_within
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._rows import TableRows

EARLIER = "Earlier sequences"
_PERCENTILES = (5, 25, 50, 75, 95)


def randomized(data: TrialData, found: TableRows) -> list[int]:
    """Report the size of each arm; return the codes of those that are large enough."""
    design, large, full = data.everyone.design, [], data.full[data.rows]
    size, clusters = data.rules.tally(data.everyone, full)
    mean, sd = data.rules.cluster_sizes(data.everyone, full)
    for code, arm in enumerate(data.arm_names.values()):
        if size[code] < data.rules.min_group_size:
            reason = f"It has fewer than {data.rules.min_group_size} {data.rules.noun}."
            found.about(arm=arm).leave_out("The whole arm", reason)
            continue
        row = {"n": size[code], "clusters": clusters[code]}
        if data.plan.counts_people:
            row |= {"mean_size": mean[code], "sd_size": sd[code]}
        if (blocks := design.strata) is not None:
            own = full & design.per_row(design.arms.codes == code)
            row["blocks"] = np.count_nonzero(np.bincount(design.per_row(blocks.codes), own))
        found.add("sample", arm=arm, **row)
        large.append(code)
    return large


def describe_outcome(analysis: OutcomeAnalysis, found: TableRows) -> None:
    """Report the distributions of the outcome, its weights and receipt."""
    data, sample = analysis.data, analysis.randomized
    full, values = data.full[sample.positions], analysis.values[sample.positions]
    observed = full & ~np.isnan(values)
    outcome = analysis.outcome
    values = np.where(observed, analysis.recorded[sample.positions], np.nan)
    role = "events" if outcome.exposure else "follow-up" if outcome.event else "outcome"
    _describe(analysis, role, outcome.label, values, found)
    if analysis.domain.response_weights:
        weights = analysis.response_weights[0][sample.positions]
        _describe(analysis, "response weights", "1 / chance of response", weights, found)
    others = [("exposure", outcome.exposure), ("weights", outcome.weights)]
    others += [("receipt", name) for name in analysis.domain.receipt]
    for role, name in others:
        if name:
            values = np.where(observed, data.numbers(name, role)[sample.positions], np.nan)
            try:
                if role == "receipt":
                    rates = data.rules.people is not None
                    data.rules.check(sample, values, rates=rates, may_be_constant=True)
                _describe(analysis, role, data.plan.label(name), values, found)
            except Withheld as reason:
                found.leave_out(f"Rates of receipt: {data.plan.label(name)}", reason)


def _describe(
    analysis: OutcomeAnalysis, role: str, label: str, values: Array, found: TableRows
) -> None:
    """Summarize the rows of each arm, without weights."""
    sample, known = analysis.randomized, ~np.isnan(values)
    design, size = sample.design, analysis.data.rules.by_arm(sample, known)
    percent = role == "receipt" or (role == "outcome" and analysis.percent)
    percent = percent or (role == "events" and is_binary(values))
    # A percentile of a cluster-level variable is some cluster's own value.
    spread = not percent
    if spread and design.clusters is not None:
        spread = varies_within(values, design.clusters)
        if not spread:
            why = f"They would be the values of single {analysis.data.plan.noun('clusters')}."
            found.leave_out(f"Percentiles: {label}", why)
    arm, found = design.per_row(design.arms.codes), found.about(percent=percent)
    for code, name in enumerate(analysis.arm_names):
        own = values[known & (arm == code)]
        row = {"n": size[code], "mean": own.mean(), "sd": np.nan if percent else own.std(ddof=1)}
        if spread:
            cuts = np.percentile(own, _PERCENTILES)
            row |= {f"p{p}": cut for p, cut in zip(_PERCENTILES, cuts, strict=True)}
        found.add("descriptives", arm=name, role=role, variable=label, smaller=size[code], **row)


def baseline_balance(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> None:
    """Compare the arms at baseline, among the rows of an outcome's analysis."""
    data, plan, columns, sizes = analysis.data, analysis.data.plan, [], []
    arms = analysis.arms if est.sums.design.panel is None else [EARLIER]
    if analysis.outcome.exposure and analysis.domain.balance and not plan["cluster_averages"]:
        with withholding():
            est = pipeline.estimate(_of_people(est.sample, analysis), est.spec)
    if est.sample.timeline is not None and analysis.domain.balance:
        with withholding():
            est = pipeline.estimate(*at_baseline(est, halves=True))
    for name in analysis.domain.balance:
        try:
            part, own = comparable(analysis, est, name)
        except Withheld as reason:
            found.leave_out(f"Balance: {plan.label(name)}", reason)
            continue
        for label, values in list(own.items())[len(own) == 2 :]:
            columns.append(data.as_series(part, values, label))
            sizes.append(data.rules.by_arm(part))
    if not columns:
        return
    # balance() counts clusters; where blocks are the sample, the rule counts blocks.
    (n_units, unit), least = analysis.counted_units(est.sample), plan["min_per_covariate"]
    needed = least * est.sums.n_clusters / n_units if plan["joint_balance_test"] else np.inf
    with withholding():
        result = balance(est, columns, needed, rct_yes=plan.defaults == "rct-yes")
    found.note(*(n for n in result.notes if n.code == "balance_of_exposure"), lead="Balance: ")
    for note in result.notes if plan["joint_balance_test"] else ():
        if note.code == "joint_test_ignores_blocks":
            found.note(note, lead="Baseline balance: ")
        if note.code == "joint_test_rejects_too_often":
            found.caveats(note)
        if isinstance(why := note.fields.get("reason"), Note) and note.code == "no_joint_test":
            few = f"There are fewer than {least:g} {unit} for each baseline variable."
            found.leave_out("Balance: joint test", few if why.code == "too_few_per_column" else why)
    if plan["cluster_averages"]:
        found.leave_out("Balance: effect sizes", "The data are cluster averages.")
    effects = result.effects.assign(
        effect_size=np.nan if plan["cluster_averages"] else result.standardized
    )
    rows = iter(effects.to_dict("records"))
    for column, size, mean in zip(columns, sizes, result.means.iloc[:, 0], strict=True):
        about = found.about(variable=column.name, percent=is_binary(column.to_numpy()))
        about = about.about(n_control=size[0], control_mean=mean, pvalue_joint=result.pvalue)
        for arm, n in zip(arms, size[1:], strict=True):
            about.add("balance", arm=arm, n_treated=n, **next(rows))


def _of_people(sample: Sample, analysis: OutcomeAnalysis) -> Sample:
    """Take the exposure out of the weights: the treatment may have changed it."""
    assert sample.weights is not None and analysis.outcome.exposure
    time, timeline = analysis.data.exposure(analysis.outcome.exposure), sample.timeline
    if timeline is not None and timeline.weights is not None:
        timeline = replace(timeline, weights=timeline.weights / time)
    weights, roles = sample.weights / time[sample.positions], replace(sample.roles, exposure=None)
    return replace(sample, weights=weights, roles=roles, timeline=timeline)


def comparable(
    analysis: OutcomeAnalysis, est: Estimate, name: str
) -> tuple[Sample, dict[str, Array]]:
    """Return the rows in which a baseline variable can be compared, and its columns."""
    sample = est.sample
    columns = checked_columns(analysis.data, sample, name, "balance variable")
    known = ~np.isnan(next(iter(columns.values())))
    if known.all():
        return sample, columns
    if analysis.data.plan["period"]:  # these rows have no outcome to check
        with withholding():
            part = sample.take(known)
        return part, checked_columns(analysis.data, part, name, "balance variable")
    part = analysis.take(sample, known)  # blocks may then lack an arm, so check again
    columns = checked_columns(analysis.data, part, name, "balance variable")
    analysis.check(part)
    analysis.fit(part.without_covariates())
    return part, columns
