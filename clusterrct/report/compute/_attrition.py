"""Who was randomized, had data and was analysed (RCT-YES 5h; the CONSORT flow)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from clusterrct._linalg import divide
from clusterrct.errors import DesignError
from clusterrct.pipeline import Estimate
from clusterrct.postestimation import _attrition as core
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._rows import TableRows


def differential_pvalues(analysis: OutcomeAnalysis, est: Estimate, found: TableRows) -> list[float]:
    """Test that each arm lost the same share as the control, once for the same people lost."""
    data, outcome, rows = analysis.data, analysis.outcome, analysis.randomized.positions
    lost = np.isnan(analysis.values[rows]) & data.full[rows]
    key = (*analysis.arms, outcome.weights, outcome.exposure, np.packbits(lost).tobytes())
    if lost.any() and key not in data.attrition_tests:
        try:
            data.attrition_tests[key] = core.attrition(est).effects["pvalue"].tolist()
        except DesignError as error:
            found.leave_out("Test of equal attrition", error)
    return data.attrition_tests.get(key, [np.nan] * len(analysis.arms))


def caveats(pvalue: float, found: TableRows) -> list[str]:
    if not pvalue < core._CLEAR:
        return []
    return found.caveats("Attrition differs clearly from the control's, which can bias the impact.")


def flow(
    analysis: OutcomeAnalysis,
    fits: Sequence[Estimate],
    pvalues: Mapping[str, float],
    found: TableRows,
) -> None:
    """Count the control and the arms in ``pvalues`` at each stage.

    The control's rows count as analysed if any of the outcome's ``fits`` uses them.
    """
    data, analysed = analysis.data, np.zeros(len(analysis.values), bool)
    for est in fits:
        analysed[est.sample.positions] = True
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
    lost = 1 - divide(counts["n_observed"], counts["n"])
    for code, arm in enumerate(data.arm_names.values()):
        row = {name: values[code] for name, values in counts.items()}
        if arm in pvalues:
            row |= {"differential": lost[code] - lost[0], "pvalue": pvalues[arm]}
        if arm in pvalues or code == 0:
            found.add("attrition", arm=arm, attrition=lost[code], **row)
