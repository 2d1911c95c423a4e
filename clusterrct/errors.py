"""The package's error and warning, and the helpers that word them."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable
from itertools import islice

from clusterrct.notes import Note, as_note

__all__ = ["DesignError", "DesignWarning"]

_PACKAGE = os.path.dirname(__file__) + os.sep


class DesignError(ValueError):
    """The data or the request is ambiguous or impossible.

    The message names the cause and the way out.

    Examples
    --------
    >>> import clusterrct as crt
    >>> try:
    ...     crt.wls("y ~ T", {"y": [1.0, 2.0, 3.0], "T": [1, 1, 1]})
    ... except crt.DesignError as error:
    ...     print(error)
    The treatment 'T' has one arm only...
    """

    @property
    def _note(self) -> Note:
        return as_note(self.args[0] if self.args else "", "refused")


class DesignWarning(UserWarning):
    """Something was dropped or assumed, or a result needs care.

    Attributes
    ----------
    code : str
        The kind of warning, as in `ClusterResults.notes`.

    Examples
    --------
    >>> import warnings
    >>> import clusterrct as crt
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", crt.DesignWarning)  # stop instead of warning
    """

    @property
    def code(self) -> str:
        return as_note(self.args[0] if self.args else "", "other").code


def refusal(code: str, statement: str, advice: str = "", /, **fields: object) -> DesignError:
    """Build the error for data that a method cannot serve."""
    return DesignError(Note(code, statement, advice, **fields))


def _warn(*notes: Note) -> None:
    """Issue each note as a DesignWarning that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(DesignWarning(note), stacklevel=level)


def _first_few(values: Collection[object], most: int = 5, quoted: bool = True) -> str:
    """List the first few values, and count the rest."""
    shown = [
        repr(str(v)) if quoted and isinstance(v, str) else str(v) for v in islice(values, most)
    ]
    rest = len(values) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def _count(number: int, noun: str) -> str:
    """Write '1 row' or '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _did_you_mean(given: object, names: Iterable[str]) -> str:
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(str(given).casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def _unknown(what: str, given: object, valid: Iterable[object]) -> DesignError:
    """Build the error for a misspelt name, with the nearest valid one."""
    names = [str(name) for name in valid]
    choices = f" Choose from {_first_few(names, 20)}." if names else " There are none to choose."
    return DesignError(f"Unknown {what} {given!r}.{_did_you_mean(given, names)}{choices}")


def _check_choice(what: str, given: object, valid: Collection[object]) -> None:
    """Raise unless ``given`` is one of ``valid``."""
    if not any(given is choice or (isinstance(given, str) and given == choice) for choice in valid):
        raise _unknown(what, given, valid)
