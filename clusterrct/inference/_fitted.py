"""What tables, plots and adjustments need of any model's results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from clusterrct.errors import DesignError
from clusterrct.inference._effects import Effects
from clusterrct.pipeline import Estimate


class Results:
    """The results of `wls` or `glm`, as the layers below them see them."""

    randomization_test: Callable[..., Any]

    @property
    def _estimate(self) -> Estimate:
        raise NotImplementedError

    def _effects(self, name: str = "ate") -> Effects:
        """Return "ate", "means", "blocks", or the ratios on the scale "risk" or "odds"."""
        raise NotImplementedError

    @property
    def _term_names(self) -> list[str]:
        """The names of the terms and of their coefficients."""
        raise NotImplementedError

    def _terms(self, wanted: Sequence[str]) -> Effects:
        """Return the coefficients that have these names, or that belong to these terms."""
        raise NotImplementedError

    @property
    def _test_estimate(self) -> Estimate:
        """The estimate whose statistic stands for the effect when the trial is randomized again."""
        return self._estimate

    @property
    def _outcome(self) -> str:
        raise NotImplementedError


def as_results(given: object, caller: str) -> Results:
    if not isinstance(given, Results):
        raise DesignError(f"{caller} takes results of wls or glm, not a {type(given).__name__}.")
    return given
