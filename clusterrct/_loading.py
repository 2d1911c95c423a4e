"""Open a saved result, whichever model made it."""

from __future__ import annotations

from clusterrct._time_to_event import SurvivalResults
from clusterrct.errors import DesignError
from clusterrct.generalized import GLMResults
from clusterrct.results import ClusterResults
from clusterrct.saving import _format


def load(fname: _format.File) -> ClusterResults | GLMResults | SurvivalResults:
    """Load the results that ``save`` wrote, of `wls`, `glm` or `survival`.

    The file is a pickle: load only files that you trust.

    Parameters
    ----------
    fname : path or binary file

    Examples
    --------
    >>> import io, clusterrct as crt
    >>> res = crt.wls("y ~ T*block", crt.datasets.blocked_trial(seed=1), cluster="school")
    >>> res.save(file := io.BytesIO())
    >>> crt.load(io.BytesIO(file.getvalue())).ate.equals(res.ate)
    True
    """
    loaded = _format.read(fname, object)
    if not isinstance(loaded, (ClusterResults, GLMResults, SurvivalResults)):
        raise DesignError(f"The file holds a {type(loaded).__name__}, not clusterrct results.")
    return loaded
