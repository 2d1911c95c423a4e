"""The entry point for adjusting the p-values of several results."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterrct._typing import Array, Seed
from clusterrct.errors import DesignError, _first_few, _unknown, _warn
from clusterrct.inference import _multiple
from clusterrct.inference._joined import joined, typical_size
from clusterrct.inference._parts import Given, Part, is_collection, names_of, one_table, parts_of
from clusterrct.inference._romano_wolf import romano_wolf
from clusterrct.inference._table import EffectsTable
from clusterrct.inference._together import family_tail_notes
from clusterrct.notes import Note
from clusterrct.pipeline import Figures

# Each method, as `_multiple` knows it, and its other names. Ours come first.
_NAMES = {
    "fdr_bh": ["benjamini-hochberg", "bh"],
    "sharpened": ["sharpened", "two-stage", "bky"],
    "bonferroni": ["bonferroni", "bonf", "b"],
    "holm": ["holm", "h"],
    "simes-hochberg": ["hochberg", "sh"],
    "wy": ["westfall-young"],
    "rw": ["romano-wolf"],
    "fdr_tsbky": ["fdr_tsbky"],
    "fdr_tsbh": ["fdr_tsbh"],
    "fdr_by": ["fdr_by"],
    "sidak": ["sidak"],
    "holm-sidak": ["holm-sidak", "hs"],
    "hommel": ["hommel"],
}


def _spelt(name: object) -> str:
    return str(name).lower().replace("_", "-").replace(" ", "-")


_METHODS = {_spelt(name): method for method, names in _NAMES.items() for name in (method, *names)}


def method_named(name: object) -> str:
    if _spelt(name) not in _METHODS:
        raise _unknown("method", name, [names[0] for names in _NAMES.values()])
    return _METHODS[_spelt(name)]


def adjust_pvalues(
    results: Given | ArrayLike | Mapping[str, float],
    method: str = "benjamini-hochberg",
    *,
    reps: int = 9999,
    seed: Seed = None,
) -> pd.DataFrame:
    """Adjust the p-values of some effects for testing several outcomes and arms.

    Parameters
    ----------
    results : results, effects tables or p-values
        One family of tests: results of `wls` or `glm`, effects tables or anything with
        ``effects``, alone or in a list or dict; or plain p-values. A dict's keys name the rows;
        otherwise the outcomes do.
    method : str
        "benjamini-hochberg" and "sharpened" bound the false discovery rate. The second gives
        Anderson's q-values: the least level at which the two-stage procedure of Benjamini,
        Krieger and Yekutieli rejects, which can be below the p-value.

        "bonferroni", "holm", "hochberg", "romano-wolf" and "westfall-young" bound the chance of
        any false rejection. The last two step down on the largest absolute statistic, which gains
        power when outcomes are correlated: over wild cluster draws, or over re-randomizations,
        which need results of `wls` or `glm`.

        statsmodels' names give statsmodels' figures: "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky",
        "simes-hochberg", "hommel", "sidak" and "holm-sidak". "fdr_tsbky" runs its first stage at
        5% only: it rejects the same tests as "sharpened" at 5%, and is not for other levels.
    reps, seed
        For Romano-Wolf and Westfall-Young, as in `ClusterResults.randomization_test`.

    Returns
    -------
    DataFrame
        The rows, by outcome and arm, with the column ``pvalue_adjusted``. A single table, or plain
        p-values, keep their index.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> fits = [crt.wls(f"{y} ~ T*block", data, cluster="school") for y in ("y", "x")]
    >>> table = crt.adjust_pvalues(fits, method="holm")
    >>> bool((table.pvalue_adjusted >= table.pvalue).all())
    True
    >>> crt.adjust_pvalues([0.01, 0.04], "bonferroni").pvalue_adjusted.tolist()
    [0.02, 0.08]
    """
    method, plain = method_named(method), _plain_pvalues(results)
    parts = parts_of(results if plain is None else plain, "adjust_pvalues")
    adjusted, notes = adjust_parts(parts, method, reps, seed)
    _warn(*notes)
    if parts[0].result is not None or (plain is None and is_collection(results)):
        return one_table(parts)._noting(notes).assign(pvalue_adjusted=adjusted)
    return with_adjusted(parts[0].table, adjusted, method)._noting(notes)


def with_adjusted(table: EffectsTable, adjusted: Array, method: str) -> EffectsTable:
    table = table.assign(pvalue_adjusted=adjusted)
    if (origin := table._origin) is not None:
        table._origin = replace(origin, subject=replace(origin.subject, adjustment=method))
    return table


def _plain_pvalues(given: object) -> pd.DataFrame | None:
    """Make a table of numbers that were given alone, or in a list, array, Series or dict."""
    if isinstance(given, Mapping):
        values = list(given.values())
    elif isinstance(given, (list, tuple, np.ndarray, pd.Series)):
        values = list(given)
    else:
        values = [given]
    if not values or not all(
        isinstance(x, numbers.Real) or x is None or x is pd.NA for x in values
    ):
        return None
    labels = list(given) if isinstance(given, Mapping) else None
    index = given.index if isinstance(given, pd.Series) else labels
    return pd.DataFrame({"pvalue": [np.nan if pd.isna(x) else float(x) for x in values]}, index)


def adjust_parts(
    parts: Sequence[Part], method: str, reps: int, seed: Seed
) -> tuple[Array, list[Note]]:
    """Return the adjusted p-value of every row, and the warnings on these."""
    for part in parts:
        part.require("pvalue")
    pvalues = np.concatenate([part.column("pvalue") for part in parts])
    if wrong := pvalues[(pvalues < 0) | (pvalues > 1)].tolist():
        raise DesignError(f"A p-value lies between 0 and 1, unlike {_first_few(wrong)}.")
    if method == "wy":
        return _westfall_young(parts, reps, seed), []
    if method != "rw":
        return _multiple.adjust(pvalues, method), _family_notes(parts, method)
    if any("estimate" not in part.table for part in parts):
        raise DesignError(
            "Romano-Wolf needs the correlations between the tests, which p-values do not hold. "
            'Pass the results or their effects tables, or use "holm".'
        )
    family = joined(names_of(parts), [part.effects for part in parts], pd.RangeIndex(len(pvalues)))
    adjusted, notes = romano_wolf(family, [part.estimate for part in parts], reps, seed)
    return adjusted, [*notes, *(note for note in family.notes if note.code == "unlike_variances")]


def _westfall_young(parts: Sequence[Part], reps: int, seed: Seed) -> Array:
    tested = [part.result._test_estimate for part in parts if part.result is not None]
    if len(tested) < len(parts):
        raise DesignError(
            "Westfall-Young randomizes the trial again, so it takes only the average effects of "
            'wls or glm. For effects tables use "romano-wolf", and for plain p-values "holm".'
        )
    _warn(*dict.fromkeys(note for est in tested for note in est.assignment_warnings))
    return _multiple.westfall_young(tested, reps, seed)


def _family_notes(parts: Sequence[Part], method: str) -> list[Note]:
    """Judge fits by their reference type, and tables by what they remember of their tests' size."""
    estimates = [est for part in parts if (est := part.estimate) is not None]
    with suppress(DesignError):  # plain p-values, and results without their data, are not judged
        if len(estimates) == len(parts):
            return _multiple.family_notes(estimates, method)
        figures = Figures(*np.hstack([part.figures for part in parts]))
        return family_tail_notes(figures, typical_size([part.origin.size for part in parts]))
    return []
