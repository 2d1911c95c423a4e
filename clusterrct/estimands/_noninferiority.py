"""The one-sided test that an effect is no worse than a margin."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace

import numpy as np

from clusterrct.errors import DesignError, refusal
from clusterrct.inference._description import Description
from clusterrct.inference._effects import Effects
from clusterrct.inference._table import EffectsTable
from clusterrct.notes import Note


def noninferiority(effects: Effects, margin: float, alpha: float) -> EffectsTable:
    """Test differences, or the logarithms of ratios, against a margin on their own scale."""
    margin, scale, trial = _checked(margin, effects.scale), effects.scale, _trial(effects)
    notes = _on_risks(trial, margin, scale) if trial and _is_risk(trial) else []
    notes += _on_rates(trial, margin) if trial and trial.roles.exposure and not scale else []
    if (effects.figures.std_err == 0).any():
        text = "The standard error is zero, so no margin can be tested."
        raise refusal("exact_fit", text, "Check that the outcome varies between the clusters.")
    null = math.log(margin) if scale else margin
    good_side = 1 if null < 0 else -1
    # Without contributions it cannot enter the joint tests, which are all two-sided.
    table = replace(effects, null=null, split=None).about("noninferiority").table(alpha)
    half = table["pvalue"] / 2
    table["pvalue"] = np.where(good_side * table["statistic"] > 0, half, 1 - half)
    table["margin"] = table.attrs["null"] = margin
    worst = table["conf_low" if good_side > 0 else "conf_high"]
    table["noninferior"] = good_side * (worst - margin) > 0
    what = "difference" if not scale else trial.ratio_name(scale).lower() if trial else "ratio"
    # The words come first, because a plot has room for only a few notes.
    table.notes = [_in_words(what, margin, good_side > 0, alpha), *table.notes, *notes]
    return table


def _checked(margin: object, scale: str | None) -> float:
    if scale is None:
        meaning = "the difference to rule out: -0.1 where higher is better, or 0.1 where lower is"
    else:
        meaning = "the ratio to rule out: 0.8 where higher is better, or 1.25 where lower is"
    if isinstance(margin, numbers.Real) and not isinstance(margin, bool):
        value = float(margin)
        if math.isfinite(value) and (value != 0 if scale is None else 0 < value != 1):
            return value
    raise DesignError(f"The margin is {meaning}. It cannot be {margin!r}.")


def _trial(effects: Effects) -> Description | None:
    try:
        return effects.describe()
    except DesignError:  # saved without its data, in a format that kept no description
        return None


def _is_risk(trial: Description) -> bool:
    return (trial.yes_no or trial.estimator == "binomial") and not trial.roles.exposure


def _on_risks(trial: Description, margin: float, scale: str | None) -> list[Note]:
    """Refuse a margin that no two risks can differ by; warn of one that this control rules out."""
    if scale is None and abs(margin) >= 1:
        raise refusal(
            "impossible_margin",
            "Two risks of {outcome!r} cannot differ by {margin:g}.",
            "Give the margin as a proportion, such as {example:g} for 10 points; or, if it "
            "is a ratio, name its scale.",
            outcome=trial.roles.outcome,
            margin=margin,
            example=math.copysign(0.1, margin),
        )
    risk = trial.control_mean * margin if scale else trial.control_mean + margin
    if scale == "odds" or 0 < risk < 1:
        return []
    note = Note(
        "margin_out_of_reach",
        "The control's risk is {control:.3g}, so the margin stands for a risk of {risk:.3g}, which "
        "no arm can be worse than.",
        "Check the margin's sign and its scale.",
        control=trial.control_mean,
        risk=risk,
    )
    return [note]


def _on_rates(trial: Description, margin: float) -> list[Note]:
    note = Note(
        "margin_out_of_reach",
        "The margin is taken as a difference in rates, and is larger than the control's rate of "
        "{control:.3g}.",
        'If it is a rate ratio, pass scale="risk".',
        control=trial.control_mean,
    )
    return [note] if abs(margin) >= trial.control_mean else []


def _in_words(what: str, margin: float, higher: bool, alpha: float) -> Note:
    return Note(
        "noninferiority",
        "{better} outcomes are taken to be better. An arm is non-inferior if the {level:g}% "
        "interval of its {what} lies wholly {side} {margin:g}. Its p-value is one-sided, against "
        "that margin, and is then under {half:g}.",
        better="Higher" if higher else "Lower",
        level=100 * (1 - alpha),
        what=what,
        side="above" if higher else "below",
        margin=margin,
        half=alpha / 2,
    )
