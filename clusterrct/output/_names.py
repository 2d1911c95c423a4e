"""Names for readers, of variables, arms and a formula's terms."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Mapping

from clusterrct.errors import DesignError
from clusterrct.inference._description import Description, factors_of, plain_name

_QUOTED = r"""Q\((?:'[^']*'|"[^"]*")\)"""
_VARIABLE = rf"({_QUOTED}|\w+)"
# How a formula fills gaps and marks levels, and what a reader is told instead.
_IDIOMS = [
    (r"\.(?:fillna|astype)\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)", ""),
    (rf"{_VARIABLE}\.notna\(\) & \((.*)\)(?=\)\)$)", r"\2"),
    (rf"^(?:I\((?:1 ?\* ?)?)?{_VARIABLE}\.is(?:na|null)\(\)\)?(?:\[T\.True\])?$", r"\1[missing]"),
    (rf"""^I\(1 \* \({_VARIABLE} == ['"]?(.*?)['"]?\)\)$""", r"\1[\2]"),
    (r"^I\((.*)\)$", r"\1"),
    (r"\bnp\.", ""),
]


class Names:
    """The caller's labels come first, and then those that came with the data."""

    def __init__(self, labels: Mapping[Hashable, str] | None, trial: Description | None) -> None:
        if not (labels is None or isinstance(labels, Mapping)):
            raise DesignError("labels= takes a dict, such as {'y': 'Test score'}.")
        self.given = {key: str(label) for key, label in (labels or {}).items()}
        self.all, self.trial = (trial.labels if trial else {}) | self.given, trial

    def __call__(self, term: object) -> str:
        """Name a variable; an expression stays as typed unless it has a labelled one."""
        name = plain_name(term, self.all)
        if name in self.all.values() or not re.fullmatch(r"[\w.]+\(.*\)", name):
            return name
        labelled = any(plain_name(x, {}) in self.all for x in re.findall(_VARIABLE, str(term)))
        return self._factor(str(term)) if labelled or name.startswith("np.log(") else name

    def term(self, term: object) -> str:
        """Name a term or a coefficient: ``T:sex[T.girl]`` is "Tutoring × sex: girl"."""
        if term in self.all:
            return self.all[term]
        return " × ".join(map(self._factor, factors_of(str(term))))

    def variable(self, column: str) -> str:
        """Name a variable, or one level of it, which `balance` writes as ``sex[girl]``."""
        cuts = [i for i, mark in enumerate(column) if mark == "[" and i and column.endswith("]")]
        cuts = [i for i in cuts if column[:i] in self.all] or cuts
        if column in self.all or not cuts or column[cuts[0] - 1] == " ":  # as in "height [cm]"
            return self(column)
        return f"{self(column[: cuts[0]])}: {self.fixed(column[cuts[0] + 1 : -1])}"

    def _factor(self, text: str) -> str:
        if text in self.all:
            return self.all[text]
        for idiom, plain in _IDIOMS:
            text = re.sub(idiom, plain, text)
        if coded := re.fullmatch(rf"((?:{_QUOTED}|[^[])+)\[(?:T\.)?(.*)\]", text):
            if (arm := self.arm_of(text)) is not None:
                return self.arm(arm)
            return f"{self._factor(coded[1])}: {self.fixed(coded[2])}"
        if text.startswith("C("):
            return plain_name(text, self.all)
        # A name before a bracket is a function's, and one before = a keyword's.
        variables = rf"{_QUOTED}|'[^']*'|\b\w+\b(?!\(|=[^=])"
        text = re.sub(variables, lambda found: plain_name(found[0], self.all), text)
        return re.sub(r" ?\*\* ?2\b(?!\.)", "²", text)

    def arm_of(self, coefficient: str) -> Hashable:
        """Return the arm whose own coefficient this is; None for any other."""
        if (trial := self.trial) is None:
            return None
        if trial.dummies:
            name = plain_name(coefficient, {})
            return name if name in trial.arms else None
        coded = re.fullmatch(r"(.*?)(?:\[T\.(.*)\])?", coefficient)
        if not coded or plain_name(coded[1], {}) != trial.roles.treatment:
            return None
        if coded[2] is None:
            return trial.arms[1] if self.yes_no else None
        return next((arm for arm in trial.arms if str(arm) == coded[2]), None)

    def in_text(self, text: str) -> str:
        """Name the variables and terms that a warning quotes."""

        def named(found: re.Match[str]) -> str:
            is_term = found[2] in self.all or re.search(r"\w\(.*\)|\[T\.", found[2])
            return f"'{self.term(found[2])}'" if is_term else found[0]

        return re.sub(r"""(?<!\w)(['"])(.+?)\1(?![\w)])""", named, text)

    def fixed(self, words: str) -> str:
        """Return one of the table's own headings, which the caller may reword too."""
        return self.given.get(words, words)

    @property
    def yes_no(self) -> bool:
        """Whether the treatment is one 0/1 column, whose name then says what the arm is."""
        return self.trial is not None and self.trial.arms in ([0, 1], ["0", "1"])

    def arm(self, label: Hashable) -> str:
        trial = self.trial
        if label in self.given or trial is None:
            return self.given.get(label, str(label))
        if label == trial.arms[0] and (self.yes_no or trial.dummies):
            return self.fixed("Control")
        if self.yes_no:
            return self(trial.roles.treatment)
        if trial.dummies:
            return " + ".join(map(self, str(label).split(" + ")))
        if isinstance(label, numbers.Real):
            return f"{self(trial.roles.treatment)} = {float(label):.10g}"
        return str(label)
