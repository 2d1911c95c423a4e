"""P-values adjusted for testing several outcomes and arms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _warn
from clusterrct.inference._assignments import Permutations
from clusterrct.inference._procedure import Analysis
from clusterrct.inference._randomization import footprint
from clusterrct.inference._resampling import at_least, pvalue_from, studentize


def adjust(pvalues: Array, method: str) -> Array:
    """Apply statsmodels' "fdr_bh" or "holm" to the p-values that exist."""
    from statsmodels.stats.multitest import multipletests

    adjusted, known = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if known.any():
        adjusted[known] = multipletests(pvalues[known], method=method)[1]
    return adjusted


def westfall_young(analyses: Sequence[Analysis], reps: Any, seed: Any) -> Array:
    """Step down on the largest |t|, giving every fit the same new assignment."""
    arm, block, n_arms, members = _one_trial(analyses)
    draws = Permutations(arm, block, range(n_arms), reps, seed)
    observed = abs(np.concatenate([studentize(*analysis.effects[:2]) for analysis in analyses]))
    order, hits, undefined = np.argsort(observed, kind="stable"), 0, 0
    for _, batch in draws.batches(max(map(footprint, analyses)), "Westfall-Young"):
        columns = []
        for analysis, (units, codes) in zip(analyses, members, strict=True):
            fit = analysis.estimator.fit(analysis.fit.trial, codes[batch[:, units]])
            columns.append(abs(studentize(*analysis.evaluate(fit))))
        largest = np.maximum.accumulate(np.hstack(columns)[:, order], axis=1)
        hits += at_least(largest, observed[order]).sum(axis=0)
        undefined += int(np.isnan(largest[:, -1]).sum())
    if undefined:
        _warn(
            f"{undefined:,} of {draws.size:,} assignments left some fit without a standard error, "
            "and count against rejecting. Fitting all outcomes on the same rows may avoid this."
        )
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(pvalue_from(hits, draws)[::-1])[::-1]
    return adjusted


def _one_trial(analyses: Sequence[Analysis]) -> tuple[Array, Array, int, list[tuple[Array, Array]]]:
    """Merge the fits' clusters; give each fit their positions, and its own code for each arm."""
    arms = analyses[0].trial.units.arms.labels
    tables = []
    for analysis in analyses:
        units, ids = analysis.trial.units, analysis.sample.unit_labels()
        if set(units.arms.labels) != set(arms) or not ids.is_unique:
            raise DesignError(
                "Westfall-Young needs fits with the same arms and, without cluster=, data whose "
                'index names each row once. Use method="holm" otherwise.'
            )
        arm = np.array([arms.index(label) for label in units.arms.labels])[units.arms.codes]
        block = "" if units.blocks is None else units.blocks.index().to_numpy()[units.blocks.codes]
        tables.append(pd.DataFrame({"arm": arm, "block": block}, ids))
    stacked = pd.concat(tables)
    position, _ = pd.factorize(stacked.index)
    merged = stacked.iloc[np.unique(position, return_index=True)[1]]
    clustered = {analysis.trial.units.clusters is None for analysis in analyses}
    if len(clustered) > 1 or (merged.to_numpy()[position] != stacked.to_numpy()).any():
        raise DesignError(
            "Westfall-Young randomizes one trial again, but these fits disagree on the clusters, "
            'their arms or their blocks. Give them the same cluster= and block=, or use "holm".'
        )
    parts = np.split(position, np.cumsum([len(table) for table in tables])[:-1])
    codes = [np.array([a.trial.units.arms.labels.index(label) for label in arms]) for a in analyses]
    block = pd.factorize(merged["block"])[0]
    return merged["arm"].to_numpy(), block, len(arms), list(zip(parts, codes, strict=True))
