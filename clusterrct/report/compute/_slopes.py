"""Effects per unit of another column: of what the arms moved, and of moderators."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from clusterrct.estimands._instruments import InstrumentResults
from clusterrct.estimands._moderators import moderators
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._baseline import comparable
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.plan._schema import ADJUSTMENTS


def instrumented(analysis: OutcomeAnalysis, whole: Estimate, found: TableRows) -> None:
    data, names = analysis.data, analysis.domain.iv
    values = {data.plan.label(name): data.numbers(name, "endogenous column") for name in names}
    known = ~np.isnan(np.sum(list(values.values()), axis=0)[whole.sample.positions])
    sample = analysis.take(whole.sample, known)
    analysis.check(sample)
    for own in values.values():
        data.rules.check(sample, own[sample.positions], may_be_constant=True)
    if not known.all():
        found.note("Effects by instruments leave out the rows that lack an endogenous column.")
    with withholding():
        est = whole if known.all() else analysis.fit(sample)
        result = InstrumentResults(est, pd.DataFrame(values, data.frame.index))
    ends = result._accepted(data.plan["alpha"]) if len(names) == 1 else []
    shared: dict[str, Any] = {"n": data.rules.by_arm(sample).sum()}
    shared |= {"anderson_rubin_low": ends[0], "anderson_rubin_high": ends[-1]} if ends else {}
    caveats = step_caveats(result.effects, est, found, "By instruments: ")
    strengths = result.first_stage["F"].to_numpy()[:: len(est.arms)]
    for label, row, strength in zip(values, _figures(result.effects), strengths, strict=True):
        found.add("iv", variable=label, first_stage_f=strength, caveats=caveats, **row, **shared)


def interactions(analysis: OutcomeAnalysis, whole: Estimate, found: TableRows) -> None:
    data, plan, columns = analysis.data, analysis.data.plan, []
    for name in analysis.domain.moderators:
        try:
            comparable(analysis, whole, name)
        except Withheld as reason:
            found.leave_out(f"Moderator: {plan.label(name)}", reason)
            continue
        if data.column(name, "moderator").labels is None:
            values: Any = data.numbers(name, "moderator")
        else:
            codes = data.levels(name, "moderator").codes
            values = pd.Categorical.from_codes(codes, pd.Index(data.level_names(name, "moderator")))
        columns.append(pd.Series(values, data.frame.index, name=plan.label(name)))
    if not columns:
        return
    method = ADJUSTMENTS[plan["adjust"]]
    with withholding():
        result = moderators(
            whole, columns, method or "holm", plan["alpha"], plan["reps"], plan["seed"]
        )
    table, width = result.effects, len(analysis.arms)
    caveats = step_caveats(table, whole, found, "Moderators: ")
    for i, (label, row) in enumerate(
        zip(table.index.get_level_values(0), _figures(table), strict=True)
    ):
        row |= {"pvalue_adjusted": table["pvalue_adjusted"].iloc[i]} if method else {}
        row |= {"arm": analysis.arms[i % width], "pvalue_joint": result.pvalue}
        found.add("moderators", variable=label, caveats=caveats, **row)


def _figures(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table[["estimate", "std_err", "df"]].to_dict("records")


def step_caveats(table: Any, est: Estimate, found: TableRows, lead: str) -> list[str]:
    """Return the fit's warnings on its errors, and list those that the step adds."""
    own = [note for note in table.notes if note not in est.warnings]
    found.note(*(note for note in own if note.code == "dropped_rows"), lead=lead)
    added = found.caveats(*(note for note in own if note.code != "dropped_rows"), lead=lead)
    return added + found.worded([*est.cov_warnings, *est.bias_warnings])
