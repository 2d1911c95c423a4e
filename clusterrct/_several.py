"""The results of a formula with several outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from clusterrct.inference._parts import one_table, parts_of
from clusterrct.output._impact_table import impact_table
from clusterrct.output._table import Table
from clusterrct.results import ClusterResults


class ResultsByOutcome(Mapping[str, ClusterResults]):
    """A mapping from each outcome to its results; returned by `wls` for ``"y1 + y2 ~ T"``.

    It prints as one table. `impact_table`, `stack`, `adjust_pvalues` and `plots.forest` take it.

    Examples
    --------
    >>> import clusterrct as crt
    >>> fits = crt.wls("y + x ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> list(fits), fits["y"].cov_type
    (['y', 'x'], 'design')
    """

    def __init__(self, results: Mapping[str, ClusterResults]) -> None:
        self._results = dict(results)

    def __getitem__(self, outcome: str) -> ClusterResults:
        if outcome not in self._results:
            raise KeyError(f"{outcome!r} is not among the outcomes {list(self._results)}.")
        return self._results[outcome]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def ate(self) -> pd.DataFrame:
        """The average effects: an effects table, indexed by outcome and arm."""
        return one_table(parts_of(self, "ate"))

    def summary(self, alpha: float = 0.05) -> Table:
        """Return the `impact_table` that is printed: a row for each outcome, with its p-value."""
        return impact_table(self, layout="rows", pvalues=True, alpha=alpha)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ResultsByOutcome:
        """Apply `ClusterResults.fit` to each, so that ``crt.wls(...).fit()`` works here too."""
        return ResultsByOutcome({y: res.fit(cov_type, cov_kwds, use_t) for y, res in self.items()})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __getattr__(self, name: str) -> Any:
        hint = ""
        if not name.startswith("_") and hasattr(ClusterResults, name):
            hint = f" Choose an outcome first, as in fits[{next(iter(self))!r}].{name}."
        raise AttributeError(f"The results of several outcomes have no {name!r}.{hint}")
