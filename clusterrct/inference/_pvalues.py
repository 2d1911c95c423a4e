"""The entry point for adjusting the p-values of several results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from clusterrct._typing import Seed
from clusterrct.errors import DesignError, _unknown, _warn
from clusterrct.inference import _multiple
from clusterrct.inference._fitted import Results

# Each method, as `_multiple` knows it, and its other names. Ours come first.
_NAMES = {
    "fdr_bh": ["benjamini-hochberg", "bh"],
    "sharpened": ["sharpened", "two-stage", "bky"],
    "bonferroni": ["bonferroni", "bonf", "b"],
    "holm": ["holm", "h"],
    "simes-hochberg": ["hochberg", "sh"],
    "wy": ["westfall-young"],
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


def adjust_pvalues(
    results: Results | Sequence[Results] | Mapping[Any, Results],
    method: str = "benjamini-hochberg",
    *,
    reps: int = 9999,
    seed: Seed = None,
) -> pd.DataFrame:
    """Adjust the p-values of average effects for testing several outcomes and arms.

    Parameters
    ----------
    results : ClusterResults or GLMResults, or a list or dict of them
        One family of tests. A dict's keys name the rows; otherwise the outcomes do.
    method : str
        "benjamini-hochberg" and "sharpened" bound the false discovery rate. The second gives
        Anderson's q-values: the least level at which the two-stage procedure of Benjamini,
        Krieger and Yekutieli rejects, which can be below the p-value.

        "bonferroni", "holm", "hochberg" and "westfall-young" bound the chance of any false
        rejection. The last steps down on the largest absolute statistic over joint
        re-randomizations, which gains power when outcomes are correlated.

        statsmodels' names give statsmodels' figures: "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky",
        "simes-hochberg", "hommel", "sidak" and "holm-sidak". "fdr_tsbky" runs its first stage at
        5% only: it rejects the same tests as "sharpened" at 5%, and is not for other levels.
    reps, seed
        For Westfall-Young, as in `ClusterResults.randomization_test`.

    Returns
    -------
    DataFrame
        An effects table indexed by outcome and arm, with the column ``pvalue_adjusted``.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> fits = [crt.wls(f"{y} ~ T*block", data, cluster="school") for y in ("y", "x")]
    >>> table = crt.adjust_pvalues(fits, method="holm")
    >>> bool((table.pvalue_adjusted >= table.pvalue).all())
    True
    """
    key = _spelt(method)
    if key not in _METHODS:
        raise _unknown("method", method, [names[0] for names in _NAMES.values()])
    given = results if isinstance(results, Iterable) else [results]
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, Results) for fit in fits):
        raise DesignError(
            "adjust_pvalues takes results of clusterrct.wls or glm, in a list or a dict."
        )
    names = list(given) if isinstance(given, Mapping) else [fit._outcome for fit in fits]
    tables = [fit._effects().table() for fit in fits]
    for name, own in zip(names, tables, strict=True):
        own.notes = [note._within("For {name}: {note}", name=name) for note in own.notes]
    table = pd.concat(tables, keys=names, names=["outcome", "arm"])
    if _METHODS[key] == "wy":
        tested = [fit._test_estimate for fit in fits]
        _warn(*dict.fromkeys(note for est in tested for note in est.sample.block_warnings))
        adjusted = _multiple.westfall_young(tested, reps, seed)
    else:
        adjusted = _multiple.adjust(table["pvalue"].to_numpy(), _METHODS[key])
        with suppress(DesignError):  # results without their data cannot be judged
            notes = _multiple.family_notes([fit._estimate for fit in fits], _METHODS[key])
            _warn(*notes)
            table._noting(notes)
    return table.assign(pvalue_adjusted=adjusted)
