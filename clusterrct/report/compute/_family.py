"""What concerns a domain's outcomes together: adjusted p-values, and the joint test."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from clusterrct.errors import DesignError
from clusterrct.inference._effects import Effects
from clusterrct.inference._joined import joined
from clusterrct.inference._multiple import family_notes
from clusterrct.inference._romano_wolf import romano_wolf
from clusterrct.inference._together import joint_test
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.plan._plan import Plan
from clusterrct.report.plan._schema import ADJUSTMENTS


def as_a_family(plan: Plan, fits: Sequence[Estimate], found: TableRows) -> None:
    """``fits`` gave the latest rows of impacts. Most adjustments need only their p-values."""
    method = ADJUSTMENTS[plan["adjust"]]
    if method not in (None, "rw"):
        found.caveats(*family_notes(fits, str(method)))
    if method != "rw" and not plan["joint_test"]:
        return
    size = sum(len(est.arms) for est in fits)
    try:
        each = [Effects.of(est, notes=[]) for est in fits]
        family = joined([est.sample.roles.outcome for est in fits], each, pd.RangeIndex(size))
    except DesignError as error:
        found.leave_out("Tests across outcomes", error)
        return
    rough = found.caveats(*family.notes)
    if method == "rw":
        adjusted, notes = romano_wolf(family, fits, plan["reps"], plan["seed"])
        found.caveats(*notes)
        for row, pvalue in zip(found.rows["impacts"][-size:], adjusted, strict=True):
            row["pvalue_adjusted"] = pvalue
    if plan["joint_test"]:
        _test(family, rough + found.worded(n for est in fits for n in est.cov_warnings), found)


def _test(family: Effects, caveats: list[str], found: TableRows) -> None:
    try:
        test, notes = joint_test(family)
    except DesignError as error:
        found.leave_out("Joint test", error)
        return
    row = {"statistic": test.statistic, "df_num": test.size, "df_denom": test.df}
    found.add("joint_tests", pvalue=test.pvalue, caveats=caveats + found.caveats(*notes), **row)
