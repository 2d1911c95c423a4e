"""The sentences under a table of effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from clusterrct._display import listed
from clusterrct.estimators._families import FAMILIES
from clusterrct.estimators._registry import ESTIMATORS
from clusterrct.inference._description import Description
from clusterrct.output import _words
from clusterrct.output._entries import Entry, keeps_level
from clusterrct.output._grid import sharing
from clusterrct.output._names import Names
from clusterrct.output._subjects import on_terms

_MOST_COVARIATES = 8
_ADJUSTMENTS = {
    "fdr_bh": "Benjamini-Hochberg",
    "fdr_by": "Benjamini-Yekutieli",
    "fdr_tsbh": "two-stage Benjamini-Hochberg",
    "fdr_tsbky": "Benjamini-Krieger-Yekutieli",
    "sharpened": "sharpened q-values",
    "simes-hochberg": "Hochberg",
    "wy": "Westfall-Young",
    "rw": "Romano-Wolf",
}
_ERRORS = "standard errors in parentheses"
# Notes that say what the figures are, and so are no cautions.
_DEFINING = ("noninferiority", "block_terms", "linear_models", "unweighted_icc")
_Whose = Callable[[Sequence[int]], str]


def footnote(
    entries: Sequence[Entry],
    references: Sequence[str],
    intervals: bool,
    alpha: float,
    adjustment: str | None,
) -> list[str]:
    """Say each thing once, and of which results if it is not true of all."""
    whose = partial(_whose, entries, references)
    notes = _on_effects(entries, whose, intervals, alpha)
    notes += dict.fromkeys(entry.kind.remark for entry in entries if entry.kind.remark)
    notes += _each_once(list(map(_defined, entries)), whose)
    trials = list(map(_of_figures, entries))
    for say, kinds_without in _ON_FITS.items():
        texts = [
            say(trial, e.names) if trial and e.subject.kind not in kinds_without else None
            for e, trial in zip(entries, trials, strict=True)
        ]
        notes += _each_once(texts, whose)
    notes += _each_once(list(map(_of_main_analysis, entries)), whose)
    notes += _each_once([on_terms(entry.subject, entry.names) for entry in entries], whose)
    return notes + _on_pvalues(entries, adjustment)


def _of_main_analysis(entry: Entry) -> str:
    """Among other models, the fit's weights, method and errors are those of one row."""
    if entry.subject.kind != "models" or entry.trial is None:
        return ""
    said = [say(entry.trial, entry.names) for say in (_words.weighting, _method, _words.errors)]
    clauses = "; ".join(text[0].lower() + text[1:-1] for text in said if text)
    return f"In the main analysis, {clauses}."


def _defined(entry: Entry) -> str:
    return " ".join(note._public() for note in entry.effects.notes if note.code in _DEFINING)


def _of_figures(entry: Entry) -> Description | None:
    """A working model's coefficients are not its average predictions; `on_terms` says what."""
    trial = entry.trial
    if trial and trial.estimator in FAMILIES and entry.subject.kind.endswith("terms"):
        return replace(trial, estimator="wls")
    return trial


def cautions(entries: Sequence[Entry], references: Sequence[str]) -> list[str]:
    """Give each warning once, without its advice to the analyst or the names of clusters."""
    texts = (
        "\n".join(
            e.names.in_text(note._public() or note)
            for note in e.effects.notes
            if note.code not in _DEFINING
        )
        for e in entries
    )
    return [
        f"Caution: {text}"
        if len(which) == len(entries)
        else f"Caution for {_whose(entries, references, which)}: {text}"
        for text, which in sharing(enumerate(texts)).items()
    ]


def _whose(entries: Sequence[Entry], references: Sequence[str], which: Sequence[int]) -> str:
    """Name some results: by their references if that is enough, and otherwise panel by panel."""
    marks = list(dict.fromkeys(references[i] for i in which))
    if sum(mark in marks for mark in references) == len(which):
        return listed(marks)
    names = []
    for panel, found in groupby(which, lambda i: entries[i].panel):
        own = [references[i] for i in found]
        whole = len(own) == sum(entry.panel == panel for entry in entries)
        names.append(f"“{panel}”" if whole else f"{listed(own)} in “{panel}”")
    return listed(names)


def _each_once(texts: Sequence[str | None], whose: _Whose) -> list[str]:
    holds = sharing((i, text or "") for i, text in enumerate(texts))
    return [
        text if len(which) == len(texts) else f"For {whose(which)}, {text[0].lower()}{text[1:]}"
        for text, which in holds.items()
    ]


def _on_effects(
    entries: Sequence[Entry], whose: _Whose, intervals: bool, alpha: float
) -> list[str]:
    level = f"{100 * (1 - alpha):g}% confidence intervals in brackets"
    what = list(map(_what, entries))
    spread = [_spread(e, level) if intervals or e.has_intervals else _ERRORS for e in entries]
    if len(set(what)) == len(set(spread)) == 1:
        notes = [f"{what[0][0].upper()}{what[0][1:]}, with {spread[0]}."]
    else:
        notes = _each_once([f"Figures are {text}." for text in what], whose)
        notes += _each_once(
            [f"{x[0].upper()}{x[1:]}.".replace(" in ", " are in ") for x in spread], whose
        )
    if any("ratio" in entry.effects for entry in entries):
        notes.append(f"Ratios compare the arms' adjusted means, with {level}.")
    if all("df" in e.effects and np.isinf(e.effects["df"]).all() for e in entries):
        notes.append("Inference uses the normal distribution.")
    if any(not np.isnan(entry.sample["control_mean"]) for entry in entries):
        notes.append("The control mean is of the observations analysed, without adjustment.")
    return notes


def _what(entry: Entry) -> str:
    if entry.part.scale is None:
        return entry.worded(entry.kind.phrase)
    if entry.subject.kind == "contrast":
        return "ratios of ratios"
    if entry.kind.ratios:
        return f"{'odds ' * (entry.part.scale == 'odds')}ratios {entry.kind.ratios}"
    return f"{entry.kind_name.lower().replace('ratio', 'ratios')} against the control"


def _spread(entry: Entry, level: str) -> str:
    """Only the intervals of a table that still knows its own level can be taken to another."""
    own = entry.part.origin.alpha
    if np.isnan(own):
        return "confidence intervals in brackets"
    if keeps_level(entry.part):
        kind = "simultaneous " if entry.subject.simultaneous else ""
        return f"{kind}{100 * (1 - own):g}% confidence intervals in brackets"
    return level


def _on_pvalues(entries: Sequence[Entry], adjustment: str | None) -> list[str]:
    notes = []
    drawn = [entry.effects["draws"].dropna() for entry in entries if "draws" in entry.effects]
    if counts := sorted({int(count) for own in drawn for count in own}):
        sources = [f"from {count:,} draws" if count else "exact" for count in counts]
        notes.append(f"Randomization p-values are {' or '.join(sources)}.")
    if adjustment is not None:
        count = sum(len(entry.effects) for entry in entries)
        return [
            *notes,
            f"Adjusted p-values ({_named(adjustment)}) allow for the {count} effects shown.",
        ]
    own = dict.fromkeys(e.subject.adjustment for e in entries if "pvalue_adjusted" in e.effects)
    return notes + [
        f"Adjusted p-values ({_named(method)}) allow for each result's own family of tests."
        for method in own
        if method
    ]


def _named(adjustment: str) -> str:
    return _ADJUSTMENTS.get(adjustment, adjustment.title())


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
    terms = list(dict.fromkeys(map(names.term, trial.covariates)))
    if len(terms) > _MOST_COVARIATES:
        terms = [f"{len(terms)} covariates"]
    terms = [f"the {trial.block_noun}s"] * trial.uses_blocks + terms
    return f"Effects are adjusted for {listed(terms)}." if terms else ""


def _factorial(trial: Description, names: Names) -> str:
    return "The treatments' effects are taken to add up." if trial.effects_add_up else ""


# What is said of a fit, in order, and the kinds of effects of which it would not be true.
_SEVERAL = ("stack", "contrast")
_ON_FITS: dict[Callable[[Description, Names], str], tuple[str, ...]] = {
    _control: _SEVERAL,
    _words.design: (),
    _words.periods: (*_SEVERAL, "periods", "events", "bounds"),
    _words.weighting: (*_SEVERAL, "estimands", "models"),
    _words.reweighting: (*_SEVERAL, "bounds"),
    _method: (*_SEVERAL, "bounds", "models"),
    _factorial: (*_SEVERAL, "bounds"),
    _adjustment: (*_SEVERAL, "bounds"),
    _words.errors: ("cov_types", "bounds", "models"),
}
