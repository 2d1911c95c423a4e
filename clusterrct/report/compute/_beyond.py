"""Effects beyond the average one: spillovers, quantiles and win probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from clusterrct.estimands._quantiles import quantile_effects
from clusterrct.estimands._spillovers import Stages
from clusterrct.estimands._wins import win_probability
from clusterrct.inference._effects import Effects
from clusterrct.pipeline import Estimate
from clusterrct.report.compute._analysis import OutcomeAnalysis
from clusterrct.report.compute._disclosure import Withheld, withholding
from clusterrct.report.compute._rows import TableRows
from clusterrct.report.compute._slopes import step_caveats


def spillovers(analysis: OutcomeAnalysis, whole: Estimate, found: TableRows) -> None:
    data, name = analysis.data, analysis.domain.offered
    offer = pd.Series(data.numbers(name, "offer"), data.frame.index, name=data.plan.label(name))
    with withholding():
        stages = Stages.read(whole, offer)
    smaller = min(_check_cells(analysis, stages, offered) for offered in (0, 1))
    with withholding():
        effects = stages.effects()
    keys = [{"effect": effect, "arm": data.arm_names[arm]} for effect, arm in effects.index]
    add_rows("spillovers", effects, keys, whole, found.about(smaller=smaller), "Spillovers: ")


def _check_cells(analysis: OutcomeAnalysis, stages: Stages, offered: int) -> float:
    """Apply the rules on arms to their members with one offer, and count the fewest of these."""
    rules, sample = analysis.data.rules, stages.est.sample
    members = stages.offer == offered
    size = rules.by_arm(sample, members)
    if (size[size > 0] < rules.min_group_size).any():
        raise Withheld(
            f"An arm has fewer than {rules.min_group_size} {rules.noun} with an offer, or without."
        )
    ones = rules.by_arm(sample, members & (sample.as_measured().outcome == 1))
    if (
        analysis.percent
        and (np.minimum(ones, size - ones)[size > 0] < rules.min_binary_count).any()
    ):
        raise Withheld(
            f"One of the outcome's two values is held by fewer than {rules.min_binary_count} "
            f"{rules.noun} with the same arm and offer."
        )
    return float(size[size > 0].min())


def quantiles(analysis: OutcomeAnalysis, whole: Estimate, found: TableRows) -> None:
    _require_spread(analysis)
    rules, levels = analysis.data.rules, []
    smallest = rules.by_arm(whole.sample).min()
    for level in analysis.domain.quantiles:
        if min(level, 1 - level) * smallest + 1e-9 >= rules.min_group_size:
            levels.append(level)
        else:
            why = f"An arm has fewer than {rules.min_group_size} {rules.noun} beyond it."
            found.leave_out(f"The quantile {level:g}", why)
    if not levels:
        return
    with withholding():
        effects = quantile_effects(whole, levels)
    keys = [{"quantile": level, "arm": arm} for level in levels for arm in analysis.arms]
    add_rows("quantiles", effects, keys, whole, found, "Quantiles: ")


def wins(analysis: OutcomeAnalysis, whole: Estimate, found: TableRows) -> None:
    _require_spread(analysis)
    with withholding():
        effects = win_probability(whole, analysis.outcome.column)
    keys = [{"arm": arm} for arm in analysis.arms]
    add_rows("win_probabilities", effects, keys, whole, found, "Win probability: ")


def _require_spread(analysis: OutcomeAnalysis) -> None:
    if analysis.percent:
        raise Withheld("The outcome is 0 or 1, so its impact says all that there is to say.")


def add_rows(
    name: str,
    effects: Effects,
    keys: Sequence[Mapping[str, object]],
    whole: Estimate,
    found: TableRows,
    lead: str,
) -> None:
    caveats = step_caveats(effects, whole, found, lead)
    for own, (estimate, std_err, df) in zip(keys, np.transpose(effects.figures), strict=True):
        found.add(name, estimate=estimate, std_err=std_err, df=df, caveats=caveats, **own)
