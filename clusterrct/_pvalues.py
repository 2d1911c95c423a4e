"""The entry point for adjusting the p-values of several results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from clusterrct.errors import DesignError, _unknown
from clusterrct.resampling import _multiple
from clusterrct.results import ClusterResults

_METHODS = {
    "benjamini-hochberg": "fdr_bh",
    "bh": "fdr_bh",
    "fdr-bh": "fdr_bh",
    "holm": "holm",
    "westfall-young": "wy",
    "wy": "wy",
}


def adjust_pvalues(
    results: ClusterResults | Sequence[ClusterResults] | Mapping[Any, ClusterResults],
    method: str = "benjamini-hochberg",
    *,
    reps: int = 9999,
    seed: Any = None,
) -> pd.DataFrame:
    """Adjust the p-values of average effects for testing several outcomes and arms.

    Parameters
    ----------
    results : ClusterResults, or a list or dict of them
        One family of tests. A dict's keys name the rows; otherwise the outcomes do.
    method : {"benjamini-hochberg", "holm", "westfall-young"}
        The first ("bh", "fdr_bh") bounds the false discovery rate; the others, the chance of
        any false rejection. Westfall-Young ("wy") steps down on the largest absolute statistic
        over joint re-randomizations, which gains power when outcomes are correlated.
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
    key = str(method).lower().replace("_", "-").replace(" ", "-")
    if key not in _METHODS:
        raise _unknown("method", method, ["benjamini-hochberg", "holm", "westfall-young"])
    given = results if isinstance(results, Iterable) else [results]
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, ClusterResults) for fit in fits):
        raise DesignError("adjust_pvalues takes results of clusterrct.wls, in a list or a dict.")
    names = list(given) if isinstance(given, Mapping) else [fit.model.endog_names for fit in fits]
    table = pd.concat([fit.ate for fit in fits], keys=names, names=["outcome", "arm"])
    if _METHODS[key] == "wy":
        adjusted = _multiple.westfall_young([fit._estimate for fit in fits], reps, seed)
    else:
        adjusted = _multiple.adjust(table["pvalue"].to_numpy(), _METHODS[key])
    return table.assign(pvalue_adjusted=adjusted)
