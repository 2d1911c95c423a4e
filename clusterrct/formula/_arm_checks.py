"""Notice where the data suggest other arms than were taken. No check changes a number."""

from __future__ import annotations

import re

import numpy as np

from clusterrct.data._labels import Levels, by_group, position_of
from clusterrct.errors import _first_few
from clusterrct.formula._parse import Factor
from clusterrct.formula._rows import UsableRows
from clusterrct.formula._taken import BY_CHANCE, RolesTaken
from clusterrct.notes import Note

_LIKE_TREATMENT = re.compile(
    r"(t|tr|trt|tx|arm|intervention)(_?\d+)?|(\w*_)?(treat(ed|ment)?|assign(ed|ment)?)(\d*|_\w+)",
    re.I,
)
_MAYBE_TREATMENT = re.compile(r"(t|tr|trt|tx|arm|intervention)_\w+|(\w*_)?(treat|assign)\w*", re.I)
_MOST_CODED_ARMS = 8  # 0, 1, 2, ... up to here are taken for codes of arms without a word


def warnings(taken: RolesTaken) -> list[Note]:
    found = [undeclared_arms(taken) or _another_treatment(taken), _amount(taken)]
    found += [_product(taken, name) for name in taken.plain]
    return [note for note in found if note is not None]


def undeclared_arms(taken: RolesTaken) -> Note | None:
    if not taken.other_arms or taken.request.treatment is not None:
        return None
    return Note(
        "undeclared_arms",
        "{others} and {treatment!r} are never 1 together, as if they marked different arms. "
        "Only {treatment!r} is taken as the treatment, so the others count as controls.",
        "If they are arms, pass treatment={every}; if not, treatment={treatment!r}.",
        others=_first_few(taken.other_arms),
        treatment=taken.roles.treatment,
        every=[taken.roles.treatment, *taken.other_arms],
    )


def _another_treatment(taken: RolesTaken) -> Note | None:
    # Beside a treatment with a plain name, t_score or treats_water is no rival.
    sure = _LIKE_TREATMENT.fullmatch(taken.roles.treatment)
    for name, value in taken.plain.items() if taken.request.treatment is None else ():
        text = str(name)
        alike = _LIKE_TREATMENT.fullmatch(text) or (not sure and _MAYBE_TREATMENT.fullmatch(text))
        marks = taken.by_cluster(value) if alike else None
        if marks is not None and (value.categorical or np.isin(marks, range(10)).all()):
            return Note(
                "treatment_in_doubt",
                "{treatment!r} is taken as the treatment because it stands first, and "
                "{other!r} as a covariate.",
                "Say what was randomized: treatment={other!r}, treatment={treatment!r} or a "
                "list of both.",
                treatment=taken.roles.treatment,
                other=name,
            )
    return None


def _amount(taken: RolesTaken) -> Note | None:
    labels = taken.design.arms.labels
    if len(labels) == 2 or taken.treatment.categorical or isinstance(labels[0], str):
        return None
    codes = sorted(labels) == list(range(len(labels))) and len(labels) <= _MOST_CODED_ARMS
    if codes or taken.request.control is not None:
        return None
    return Note(
        "amount_as_arms",
        "The numbers in {treatment!r} are taken as {count} arms, not as an amount.",
        "If they are arms, write C({treatment}). To compare any amount with none, write "
        "I({treatment} > 0).",
        treatment=taken.roles.treatment,
        count=len(labels),
    )


def lost_arms(taken: RolesTaken, data: UsableRows, treatment: Factor) -> Note | None:
    """Notice an arm of which no row is left, though subset= did not leave it out."""
    if (
        data.rows is None
        or not treatment.plain
        or not isinstance(taken.request.treatment, str | None)
    ):
        return None
    lost = np.zeros(len(data.frame), bool)
    lost[data.subset()], lost[data.rows] = True, False
    column = data.variables[treatment.variables[0]].take(np.flatnonzero(lost))
    seen = column.series().dropna().unique().tolist()
    absent = [label for label in seen if position_of(label, taken.design.arms.labels) is None]
    if not absent:
        return None
    return Note(
        "lost_arm",
        "No row with {treatment!r} equal to {arms} could be used, so that arm is left out.",
        "If that is meant, leave it out with subset=.",
        treatment=taken.roles.treatment,
        arms=_first_few(absent),
    )


def _product(taken: RolesTaken, name: str) -> Note | None:
    """Notice a covariate that was made by multiplying with the treatment."""
    value = taken.plain[name]
    of_controls = len(taken.design.arms) == 2 and name not in taken.other_arms
    of_controls = of_controls and taken.zero_in(value, 1)
    if not (of_controls or taken.zero_in(value, 0)):
        return None
    values, design = value.columns[0].values, taken.design
    arm = design.per_row(design.arms.codes)
    units = design.per_row(np.arange(len(design.arms.codes)))
    inside, count = np.isin(arm, arm[values != 0]), len(np.unique(units[values != 0]))
    if not by_group(values, Levels(arm, design.arms.labels))[1].any():
        return None  # it repeats the treatment, and is dropped for that
    partners = [
        other
        for other, found in taken.plain.items()
        if other != name and np.array_equal(found.columns[0].values[inside], values[inside])
    ]
    by_chance = of_controls or np.mean(design.arms.codes > 0) ** count > BY_CHANCE
    if count < 2 or (by_chance and not partners):
        return None
    return Note(
        "product_by_hand",
        "{name!r} is 0 throughout the {arm} arm, like a product with the treatment. The "
        "treatment's coefficient is then not the average effect, and {name!r} stays fixed "
        "when the trial is randomized again.",
        "Write '{treatment}*{partner}' in its place; center=False gives the same coefficients.",
        name=name,
        treatment=taken.roles.treatment,
        arm="treated" if of_controls else "control",
        partner=(partners or ["x"])[0],
    )
