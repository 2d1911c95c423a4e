"""The sentences under a table of effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from clusterrct._display import listed
from clusterrct.estimators._families import FAMILIES
from clusterrct.estimators._registry import ESTIMATORS
from clusterrct.inference._description import Description
from clusterrct.notes import Note
from clusterrct.output import _words
from clusterrct.output._grid import sharing
from clusterrct.output._words import Names

_MOST_COVARIATES = 8
_ADJUSTMENTS = {
    "fdr_bh": "Benjamini-Hochberg",
    "fdr_by": "Benjamini-Yekutieli",
    "fdr_tsbh": "two-stage Benjamini-Hochberg",
    "fdr_tsbky": "Benjamini-Krieger-Yekutieli",
    "sharpened": "sharpened q-values",
    "simes-hochberg": "Hochberg",
    "wy": "Westfall-Young",
}


def on_effects(
    numbers: pd.DataFrame, intervals: bool, alpha: float, ratio: str | None
) -> list[str]:
    level = f"{100 * (1 - alpha):g}% confidence intervals in brackets"
    spread = level if intervals else "standard errors in parentheses"
    notes = [f"Average effects of assignment, as differences from the control, with {spread}."]
    if ratio is not None:
        notes.append(f"Ratios compare the arms' adjusted means, with {level}.")
    if np.isinf(numbers["df"]).all():
        notes.append("Inference uses the normal distribution.")
    return [*notes, "The control mean is of the observations analysed, without adjustment."]


def on_fits(fits: Sequence[tuple[Description, Names]], references: Sequence[str]) -> list[str]:
    """Say each thing once, and of which results if it is not true of all."""
    notes = []
    for say in (
        _control,
        _words.design,
        _words.periods,
        _words.weighting,
        _words.reweighting,
        _method,
        _factorial,
        _adjustment,
        _words.errors,
    ):
        holds: dict[str, list[str]] = {}
        for fit, reference in zip(fits, references, strict=True):
            holds.setdefault(say(*fit), []).append(reference)
        for text, which in holds.items():
            if text:
                lower = text[0].lower() + text[1:]
                notes.append(text if len(holds) == 1 else f"For {listed(which)}, {lower}")
    return notes


def on_warnings(warnings: Sequence[Sequence[Note]], references: Sequence[str]) -> list[str]:
    """Give each warning once, without its advice to the analyst or the names of clusters."""
    texts = ("\n".join(note._public() or note for note in own) for own in warnings)
    return [
        f"Caution: {text}"
        if len(which) == len(references)
        else f"Caution for {listed(which)}: {text}"
        for text, which in sharing(zip(references, texts, strict=True)).items()
    ]


def on_pvalues(numbers: pd.DataFrame, adjustment: str | None) -> list[str]:
    notes = []
    if "draws" in numbers:
        counts = sorted({int(count) for count in numbers["draws"].dropna()})
        sources = [f"from {count:,} draws" if count else "exact" for count in counts]
        notes.append(f"Randomization p-values are {' or '.join(sources)}.")
    if adjustment is not None:
        name = _ADJUSTMENTS.get(adjustment, adjustment.title())
        notes.append(f"Adjusted p-values ({name}) allow for the {len(numbers)} effects shown.")
    return notes


def _control(trial: Description, names: Names) -> str:
    plain = names.yes_no or trial.dummies or names.arm(trial.arms[0]).casefold() == "control"
    return "" if plain else f"The control is {names.arm(trial.arms[0])}."


def _method(trial: Description, names: Names) -> str:
    sentences = []
    if trial.estimator in FAMILIES:
        model = FAMILIES[trial.estimator].model
        sentences.append(f"Effects compare the average predictions of a {model} model.")
    elif trial.estimator != "wls":
        how = ESTIMATORS[trial.estimator].description
        sentences.append(f"The estimator is {trial.estimator} ({how}).")
    if trial.roles.exposure:
        sentences.append(f"Means and effects are rates per unit of {names(trial.roles.exposure)}.")
    return " ".join(sentences)


def _adjustment(trial: Description, names: Names) -> str:
    terms = list(map(names, trial.covariates))
    if len(terms) > _MOST_COVARIATES:
        terms = [f"{len(terms)} covariates"]
    terms = [f"the {trial.block_noun}s"] * trial.uses_blocks + terms
    return f"Effects are adjusted for {listed(terms)}." if terms else ""


def _factorial(trial: Description, names: Names) -> str:
    return "The treatments' effects are taken to add up." if trial.effects_add_up else ""
