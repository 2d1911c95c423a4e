"""Notes as data: a stable code, fields, and the sentence made from them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

__all__ = ["Note"]


@dataclass(frozen=True)
class Masked:
    """A field that names clusters or blocks, and what a report says ``instead``."""

    shown: str
    instead: str = ""

    def __str__(self) -> str:
        return self.shown


class Note(str):
    """A remark on an analysis. It is its own text, and says what it is about.

    Attributes
    ----------
    code : str
        The kind of note. Codes stay the same in later releases; the wording may not.
    text : str
        What happened, and then any advice.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> data.loc[0, "y"] = None
    >>> note = crt.wls("y ~ T*block", data, cluster="school").notes[0]
    >>> note.code, note.text
    ('dropped_rows', "Dropped 1 row with missing values in 'y'.")
    """

    code: str
    statement: str
    advice: str
    fields: dict[str, object]

    def __new__(cls, code: str, statement: str, advice: str = "", /, **fields: object) -> Note:
        """Fill two ``str.format`` templates. Users' text goes in the fields, never in these."""
        note = super().__new__(cls, f"{statement} {advice}".strip().format(**fields))
        note.code, note.statement, note.advice, note.fields = code, statement, advice, fields
        return note

    def __reduce__(self) -> tuple[partial[Note], tuple[str, str, str]]:
        return partial(Note, **self.fields), (self.code, self.statement, self.advice)

    @property
    def text(self) -> str:
        return str(self)

    def _public(self, statement: str | None = None) -> str:
        """Word the note for outside readers: no name of a cluster or block, no advice on code."""
        fields = {name: _masked(value) for name, value in self.fields.items()}
        return (statement or self.statement).format(**fields)

    def _within(self, statement: str, /, **fields: object) -> Note:
        """Put this note, under its own code, where ``statement`` has ``{note}``."""
        return Note(self.code, statement, note=self, **fields)


def _masked(value: object) -> object:
    if isinstance(value, Note):
        return value._public()
    return value.instead if isinstance(value, Masked) else value


def as_note(message: object, code: str) -> Note:
    """Wrap plain text, such as that of a user's own covariance type. It may name anything."""
    if isinstance(message, Note):
        return message
    return Note(code, "{text}", text=Masked(str(message)))


def once_for_all(notes: Sequence[tuple[Hashable, Sequence[Note]]]) -> list[Note]:
    """Give one note for each cause among the notes of some named analyses, and say whose it is."""
    by_code: dict[str, dict[int, list[Note]]] = {}
    for i, (_, own) in enumerate(notes):
        for note in own:
            by_code.setdefault(note.code, {}).setdefault(i, []).append(note)
    merged = []
    for holders in by_code.values():
        first, *others = holders
        names = [str(notes[i][0]) for i in others]
        if len(holders) == len(notes) and all(own == holders[first] for own in holders.values()):
            merged += holders[first]
            continue
        text = "For {name}, and likewise for {others}: {note}" if others else "For {name}: {note}"
        rest = ", ".join(names) if len(names) <= 5 else f"{len(names)} others"
        merged += [note._within(text, name=notes[first][0], others=rest) for note in holders[first]]
    return merged
