"""The distribution of a test statistic over re-randomizations or bootstrap draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from clusterrct._typing import Array
from clusterrct.errors import DesignError, _count
from clusterrct.inference._resampling import as_extreme
from clusterrct.output._rounding import p_statement
from clusterrct.output.plots import _canvas
from clusterrct.output.plots._canvas import INK, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def randomization_distribution(test: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the histogram of a test's statistic under the null, and the observed value.

    The dark part holds the draws that are at least as extreme as the observed statistic. Draws
    far out in the tails, or with no statistic, are counted under the axis.

    Parameters
    ----------
    test : ResamplingResults
        From `ClusterResults.randomization_test` or `ClusterResults.wild_bootstrap`.
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import clusterrct as crt
    >>> res = crt.wls("y ~ T*pair", crt.datasets.paired_trial(10, seed=1), cluster="school")
    >>> ax = crt.plots.randomization_distribution(res.randomization_test())
    >>> int(sum(bar.get_height() for bar in ax.patches))
    1024
    """
    if not all(hasattr(test, name) for name in ("distribution", "statistic", "alternative")):
        raise DesignError(
            "plots.randomization_distribution takes the result of res.randomization_test() or "
            f"res.wild_bootstrap(), not a {type(test).__name__}."
        )
    draws, observed = np.asarray(test.distribution, float), float(test.statistic)
    extreme = as_extreme(draws, np.array(observed), test.alternative)
    edges = _edges(draws[np.isfinite(draws)], observed)
    draws = draws * (1 + 1e-8)  # a tie with the observed value goes in the outer bin
    shown = (draws >= edges[0]) & (draws <= edges[-1])

    ax = _canvas.axes(ax)
    dark, light = (np.histogram(draws[shown & part], edges)[0] for part in (extreme, ~extreme))
    style: dict[str, Any] = {"align": "edge", "edgecolor": "white", "linewidth": 0.4}
    tail = ax.bar(edges[:-1], dark, np.diff(edges), color=_canvas.COLOURS[0], **style)
    ax.bar(edges[:-1], light, np.diff(edges), bottom=dark, color="#b9c8d8", **style)
    top = max(1, (dark + light).max())
    ax.set_ylim(0, 1.2 * top)  # room for the legend
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]

    if edges[0] <= observed <= edges[-1]:
        (line,), beyond = ax.plot([observed] * 2, [0, top], color=INK, linewidth=1.6), ""
    else:
        edge, arrow = (edges[-1], ">") if observed > 0 else (edges[0], "<")
        (line,), beyond = ax.plot(edge, top / 4, arrow, color=INK, markersize=9), " (off the scale)"
    labels = [
        f"Observed: {_canvas.figure(observed, 2)}{beyond}",
        f"As extreme: {p_statement(test.pvalue)}",
    ]
    _canvas.legend(ax, [line, tail], labels, loc="upper center", ncols=2, borderaxespad=0)
    claim = "no effect" if test.null == 0 else f"an effect of {test.null:g}"
    hidden = "" if shown.all() else f"\n{_count((~shown).sum(), 'draw')} off the scale or undefined"
    ax.set_xlabel(f"{test.method}: t statistic under {claim}{hidden}", **PLAIN)
    ax.set_ylabel(f"Draws ({'all ' if test.exact else ''}{len(draws):,})")
    _canvas.caution(ax, getattr(test, "notes", ()))
    return ax


def _edges(draws: Array, observed: float) -> Array:
    """Choose bins that a few wild draws cannot crush, with an edge at the observed value."""
    size = abs(draws) if len(draws) else np.ones(1)
    reach = min(size.max(), 5 * max(float(np.quantile(size, 0.75)), 1.0)) or 1.0
    bins = int(np.clip(np.sqrt(len(draws)), 8, 25))  # on each side of zero
    width, mark = reach / bins, abs(observed)
    if width <= mark <= 3 * reach:
        width, reach = mark / round(mark / width), max(reach, mark)
    bins = int(reach / width + 1e-6) + 1
    return width * np.arange(-bins, bins + 1)
