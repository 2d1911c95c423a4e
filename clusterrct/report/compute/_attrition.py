"""Who was randomized, had data and was analysed, and what the losses may mean (RCT-YES 5h)."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError
from clusterrct.estimands import _attrition as core
from clusterrct.estimands._lee import lee_bounds, untrimmed
from clusterrct.notes import Note
from clusterrct.numerics._linalg import divide
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._covariates import checked_columns
from clusterrct.report.compute._data import is_binary
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._rows import TableRows

_NOTHING_TO_BOUND = Note(
    "nothing_to_bound",
    "Nobody in the data lacks the outcome, so there is no loss to allow for. The data may lack "
    "some who were randomized.",
)


def differential_pvalues(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> list[float]:
    """Test that each arm lost the same share as the control, once for the same people lost."""
    data, outcome, rows = analysis.data, analysis.outcome, analysis.randomized.positions
    lost = np.isnan(analysis.values[rows]) & data.full[rows]
    key = (*analysis.arms, outcome.weights, outcome.exposure, np.packbits(lost).tobytes())
    if (lost.any() or data.plan["person"]) and key not in data.attrition_tests:
        try:
            pvalues = core.attrition(est).effects["pvalue"].to_numpy()
            by_period = pvalues.reshape(-1, len(analysis.arms))  # Bonferroni's bound over these
            data.attrition_tests[key] = np.minimum(
                np.fmin.reduce(by_period) * len(by_period), 1
            ).tolist()
        except DesignError as error:
            found.leave_out("Test of equal attrition", error)
    return data.attrition_tests.get(key, [np.nan] * len(analysis.arms))


def caveats(analysis: OutcomeAnalysis, pvalue: float, found: TableRows) -> list[str]:
    """Mark a difference that is clear even among all the trial's arms."""
    if not pvalue < core._CLEAR / (len(analysis.data.arm_names) - 1):
        return []
    data, sample, rates = analysis.data, analysis.randomized, ""
    if not data.plan["period"]:  # over time, the test is of each period's rates
        full, missing = data.full[sample.positions], np.isnan(analysis.values[sample.positions])
        lost = data.rules.by_arm(sample, full & missing) / data.rules.by_arm(sample, full)
        rates = f" ({lost[analysis.arm_names.index(found.keys['arm'])]:.1%} against {lost[0]:.1%})"
    text = "Attrition differs clearly from the control's{rates}, which can bias the impact."
    return found.caveats(Note("differential_attrition", text, rates=rates))


def flow(
    analysis: OutcomeAnalysis, analysed: Array, pvalues: Mapping[str, float], found: TableRows
) -> None:
    """Count the control and the arms in ``pvalues`` at each stage; ``analysed`` is a mask."""
    data = analysis.data
    stages = {
        "": data.full,
        "_observed": data.full & ~np.isnan(analysis.values),
        "_analysed": analysed,
    }
    counts = {}
    for stage, rows in stages.items():
        counts["n" + stage], counts["clusters" + stage] = data.rules.tally(
            data.everyone, rows[data.rows]
        )
    if data.plan.counts_people:
        sizes = data.rules.cluster_sizes(data.everyone, analysed[data.rows])
        counts["mean_size_analysed"], counts["sd_size_analysed"] = sizes
    lost = 1 - divide(counts["n_observed"], counts["n"])
    for code, arm in enumerate(data.arm_names.values()):
        row = {name: values[code] for name, values in counts.items()}
        if arm in pvalues:
            row |= {"differential": lost[code] - lost[0], "pvalue": pvalues[arm]}
        if arm in pvalues or code == 0:
            found.add("attrition", arm=arm, attrition=lost[code], **row)


def lost_and_kept(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> None:
    """Compare at baseline, in each arm, those without the outcome and those with it."""
    data = analysis.data
    with withholding():
        everyone = core.randomized(est.sample)
    lost, columns, sizes = np.isnan(everyone.outcome), [], []
    if not lost.any():
        return
    for name in analysis.domain.compare_lost:
        try:
            own = checked_columns(data, everyone, name, "baseline variable")
            if len(own) > 1 and len(data.levels_that_are_blocks(name, "baseline variable")):
                raise Withheld(f"It would reveal the losses of one {data.plan.noun('blocks', 1)}.")
            with withholding("Among those lost, or those kept: {note}"):
                for values, rows in product(own.values(), (lost, ~lost)):
                    data.rules.check(everyone, np.where(rows, values, np.nan))
        except Withheld as reason:
            found.leave_out(f"Those lost and kept: {data.plan.label(name)}", reason)
            continue
        for label, values in list(own.items())[len(own) == 2 :]:
            columns.append(data.as_series(everyone, values, label))
            sizes.append(
                [data.rules.by_arm(everyone, r & ~np.isnan(values)) for r in (~lost, lost)]
            )
    if not columns:
        return
    with withholding():
        differences = core.attrition(est, columns).differences
    assert differences is not None
    rows = iter(differences.to_dict("records"))
    for column, (n_kept, n_lost) in zip(columns, sizes, strict=True):
        about = found.about(variable=column.name, percent=is_binary(column.to_numpy()))
        for arm, kept, gone in zip(analysis.arm_names, n_kept, n_lost, strict=True):
            row = next(rows) | {"n_kept": kept, "n_lost": gone, "smaller": min(kept, gone)}
            about.add("nonresponse", arm=arm, kept_mean=row["kept"], lost_mean=row["lost"], **row)


def bounds(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> None:
    """Report Lee's bounds, unless with the arm's mean they give that of a few people trimmed."""
    plan, rules = analysis.data.plan, analysis.data.rules
    if analysis.outcome.exposure:
        raise Withheld("They are not defined for a rate.")
    with withholding():
        table = lee_bounds(est.sample, est.spec.estimand, plan["reps"], plan["seed"], plan["alpha"])
    text = "Left out the {blocks} without both this arm and the control."
    dropped = Note("dropped_blocks", text, blocks=plan.noun("blocks"))
    notes = [dropped if note.code == dropped.code else note for note in table.notes]
    size, everyone = rules.by_arm(est.sample), core.randomized(est.sample)
    lost = rules.by_arm(everyone, np.isnan(everyone.outcome))
    for code, row in enumerate(table.to_dict("records"), 1):
        own, smaller = found.about(arm=analysis.arm_names[code]), min(size[code], size[0])
        row["unadjusted"] = untrimmed(everyone, est.spec.estimand, code)
        gap = abs(row["unadjusted"] - est.effects.value[code - 1])
        if not lost[[0, code]].any() and gap > 1e-6 * est.effects.std_err[code - 1]:
            own.leave_out("Lee bounds", Withheld(_NOTHING_TO_BOUND))
        elif 1e-9 < row["trimmed"] * smaller < rules.min_group_size and not analysis.percent:
            own.leave_out(
                "Lee bounds",
                f"The arms lost nearly the same share, so the bounds would reveal the outcomes of "
                f"the few {rules.noun} that they trim.",
            )
        else:
            caveats = found.caveats(*notes, lead="Lee bounds: ")
            own.add("bounds", smaller=smaller, caveats=caveats, **row)
