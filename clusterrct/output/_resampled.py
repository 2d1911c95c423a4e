"""The results of a randomization test or a wild bootstrap."""

from __future__ import annotations

from typing import TYPE_CHECKING

from clusterrct._display import Printable, number
from clusterrct._typing import Array
from clusterrct.errors import _warn
from clusterrct.inference._resampling import ResamplingTest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class ResamplingResults(Printable):
    """A test from `ClusterResults.randomization_test` or `ClusterResults.wild_bootstrap`.

    Attributes
    ----------
    pvalue : float
        The share of draws whose statistic is at least as extreme as the observed one.
    statistic : float
        The effect less ``null``, over its standard error.
    exact : bool
        Whether every possible draw was enumerated.
    distribution : ndarray
        The statistic of each draw.
    estimate, null : float
        The estimated effect or coefficient, and the value tested.
    alternative : str
        "two-sided", "greater" or "less".
    arm : label
        The arm compared with the control; None for a coefficient that is not an average effect.
    term : str or None
        The coefficient tested, if one was named.
    method : str
        The name of the test.
    notes : list of str
        The fit's warnings on the design, and the test's own, such as that it cannot reach 5%.
    """

    _tested: str | None = None

    def __init__(self, test: ResamplingTest, tested: str | None = None) -> None:
        self._test, self._tested = test, tested
        self.pvalue, self.statistic = test.pvalue, float(test.statistics[0])
        self.distribution: Array = test.statistics[1:]
        self.exact, self.method = test.draws.exact, test.label
        self.estimate, self.null, self.alternative = test.estimate, test.null, test.alternative
        code, term = test.target.code, test.target.term
        self.arm = None if code is None else test.est.sums.design.arms.labels[code]
        self.term = None if term is None else term.name
        _warn(*(own := test.warnings()))
        self.notes = [*test.doubts, *own]

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the interval of values of ``null`` that this test, on the same draws, accepts.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        tuple of float
            The lower and the upper end. An end is infinite if the test is one-sided, or if no
            effect on that side can be rejected.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*pair", crt.datasets.paired_trial(10, seed=1), cluster="school")
        >>> low, high = res.randomization_test().conf_int()
        >>> bool(low < res.params["T"] < high)
        True
        """
        return self._test.interval(alpha)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution with the observed statistic, and return the matplotlib Axes.

        Examples
        --------
        >>> import clusterrct as crt
        >>> res = crt.wls("y ~ T*pair", crt.datasets.paired_trial(10, seed=1), cluster="school")
        >>> ax = res.randomization_test().plot()
        """
        from clusterrct.output.plots._distribution import randomization_distribution

        return randomization_distribution(self, ax=ax)

    def _parts(self) -> list[str | pd.DataFrame]:
        size = len(self.distribution)
        draws = f"exact, over all {size:,} draws" if self.exact else f"from {size:,} draws"
        tested = f"the coefficient {self.term}"
        if self.term is None:
            tested = f"{self._test.est.sums.roles.treatment} = {self.arm} against the control"
        return [
            f"{self.method} of {self._tested or tested}",
            f"Estimate {number(self.estimate)}; null {self.null:g}; {self.alternative}.",
            f"Statistic {self.statistic:.3f}; p = {self.pvalue:.4f} ({draws}).",
            *self.notes,
        ]
