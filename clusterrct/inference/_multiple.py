"""P-values adjusted for testing several outcomes and arms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from clusterrct._typing import Array, Seed
from clusterrct.design._assignment import Assignment, Draws, WithinBlocks
from clusterrct.errors import DesignError, _first_few, _warn
from clusterrct.inference._narrow import TOO_OFTEN, sizes
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._randomization import footprint
from clusterrct.inference._resampling import at_least, pvalue_from, studentize
from clusterrct.inference._units import Units, comparable, strangers
from clusterrct.notes import Note
from clusterrct.numerics._distributions import ratio, two_sided
from clusterrct.pipeline import Estimate


def adjust(pvalues: Array, method: str) -> Array:
    """Apply "sharpened", or a method of statsmodels, to the p-values that exist."""
    from statsmodels.stats.multitest import multipletests

    adjusted, known = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if not known.any():
        return adjusted
    if method == "sharpened":
        adjusted[known] = _sharpened(multipletests(pvalues[known], method="fdr_bh")[1])
    else:
        adjusted[known] = multipletests(pvalues[known], method=method)[1]
    return adjusted


def family_notes(estimates: Sequence[Estimate], method: str) -> list[Note]:
    """Warn if some null would be rejected too often, and give the p-values that hold.

    The first of k tests is made at the level 5%/k, where too many degrees of freedom matter more
    than at 5%. With sizes s there, independent tests reject something 1 - Π(1 - s) of the time.
    """
    count = sum(len(est.arms) for est in estimates)
    if count < 2 or any(est.too_narrow for est in estimates):  # which has warned already
        return []
    if all(est.cov._surely_holds(est.fit.linear) for est in estimates):
        return []
    each = [sizes(Quantities.average_effects(est), 0.05 / count) for est in estimates]
    size = 1 - np.prod(1 - np.nan_to_num(np.concatenate(each), nan=0.05 / count))
    if size <= TOO_OFTEN:
        return []
    held = [est.reference or est for est in estimates]
    value, std_err, df = np.hstack([est.effects for est in held])
    adjusted = adjust(two_sided(ratio(value, std_err), df), method)
    note = Note(
        "family_rejects_too_often",
        "The adjusted p-values may be too small. They rest on the far tail of each test, for which "
        "the arms have too few {unit}s, or too unequal ones.",
        'Fit with cov_type="{remedy}", which gives {pvalues}; or use method="westfall-young".',
        unit=estimates[0].sums.unit,
        remedy="design_robust" if estimates[0].cov._groups is None else "CR2",
        pvalues=_first_few([float(f"{p:.2g}") for p in adjusted], 10),
    )
    return [note]


def _sharpened(bh: Array) -> Array:
    """Return the least level q at which Benjamini, Krieger and Yekutieli reject each test.

    Their first stage is Benjamini and Hochberg's at the level a = q / (1 + q). If it rejects k of
    the m tests, the second is at a m / (m − k). So with b the Benjamini-Hochberg adjusted values,

        a_i = min over k of max(b_(k), b_i (m − k) / m)        q_i = a_i / (1 − a_i), at most 1

    Anderson searches for the same q in steps of 0.001.
    """
    m, level = len(bh), np.full(len(bh), 0.5)
    for k, first_stage in enumerate(np.sort(bh), 1):
        level = np.minimum(level, np.maximum(first_stage, bh * (m - k) / m))
    return level / (1 - level)


def westfall_young(estimates: Sequence[Estimate], reps: int, seed: Seed) -> Array:
    """Step down on the largest |t|, giving every fit the same new assignment."""
    assignment, parts = _one_trial(estimates)
    draws = assignment.draws(reps, seed)
    observed = abs(
        np.concatenate([studentize(e.effects.value, e.effects.std_err) for e in estimates])
    )

    def statistics(batch: Array) -> Array:
        columns = []
        for est, (members, codes) in zip(estimates, parts, strict=True):
            dealt, panel = codes[batch[:, members]], est.sums.design.panel
            fit = est.estimator.fit(
                est.fit.sums, dealt if panel is None else panel.conditions(dealt)
            )
            columns.append(abs(studentize(*est.evaluate(fit))))
        return np.hstack(columns)

    batches = draws.batches(max(map(footprint, estimates)), "Westfall-Young")
    adjusted, undefined = step_down(observed, (statistics(batch) for _, batch in batches), draws)
    if undefined:
        text = (
            "{undefined:,} of {size:,} assignments left some fit without a standard error, "
            "and count against rejecting."
        )
        advice = "Fitting all outcomes on the same rows may avoid this."
        _warn(Note("undefined_draws", text, advice, undefined=undefined, size=draws.size))
    return adjusted


def step_down(observed: Array, batches: Iterable[Array], draws: Draws) -> tuple[Array, int]:
    """Set each statistic against the largest, in each draw, of those observed to be no larger.

    ``batches`` are (draws, statistics). Also count the draws with an undefined statistic.
    """
    order, hits, undefined = np.argsort(observed, kind="stable"), np.zeros(len(observed), int), 0
    for batch in batches:
        largest = np.maximum.accumulate(batch[:, order], axis=1)
        hits += at_least(largest, observed[order]).sum(axis=0)
        undefined += int(np.isnan(largest[:, -1]).sum())
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(pvalue_from(hits, draws)[::-1])[::-1]
    return adjusted, undefined


def _one_trial(estimates: Sequence[Estimate]) -> tuple[Assignment, list[tuple[Array, Array]]]:
    """Merge the fits' clusters; give each fit their positions, and its own code for each arm."""
    designs = [est.sums.design.as_randomized() for est in estimates]
    arms, tables, codes = designs[0].arms.labels, [], []
    given = [
        est.sample.index if design.clusters is None else design.clusters.index()
        for est, design in zip(estimates, designs, strict=True)
    ]
    blocks = comparable(
        [[] if design.blocks is None else design.blocks.labels for design in designs]
    )
    for design, spelt, labels in zip(designs, comparable(given), blocks, strict=True):
        ids = pd.Index(spelt, tupleize_cols=False)
        if set(design.arms.labels) != set(arms) or not ids.is_unique:
            raise DesignError(
                "Westfall-Young needs fits with the same arms and, without cluster=, data whose "
                'index names each row once. Use method="holm" otherwise.'
            )
        codes.append(np.array([design.arms.labels.index(label) for label in arms]))
        arm = np.argsort(codes[-1])[design.arms.codes]  # as the first fit numbers them
        block = (
            pd.Index(labels, tupleize_cols=False).to_numpy()[design.block] if len(labels) else ""
        )
        tables.append(pd.DataFrame({"arm": arm, "block": block}, ids))
    stacked = pd.concat(tables)
    position, _ = pd.factorize(stacked.index)
    merged = stacked.iloc[np.unique(position, return_index=True)[1]]
    clustered = {design.clusters is None for design in designs}
    if len(clustered) > 1 or (merged.to_numpy()[position] != stacked.to_numpy()).any():
        raise DesignError(
            "Westfall-Young randomizes one trial again, but these fits disagree on the clusters, "
            'their arms or their blocks. Give them the same cluster= and block=, or use "holm".'
        )
    members = np.split(position, np.cumsum([len(table) for table in tables])[:-1])
    if strangers(list(map(Units.of, estimates)), members) is not None:
        text = (
            "Some of these fits have no cluster in common, though their rows have the same labels. "
            "They are taken to be independent."
        )
        _warn(Note("no_common_cluster", text, "If they are of one trial, give them the same ids."))
    assignment = WithinBlocks(merged["arm"].to_numpy(), pd.factorize(merged["block"])[0])
    return assignment, list(zip(members, codes, strict=True))
