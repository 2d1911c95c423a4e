"""Design-based inference for cluster-randomized trials, with the feel of statsmodels.

The public API is what ``__all__`` lists. Everything else is private and may change.
"""

from clusterrct import datasets, plots
from clusterrct._pvalues import adjust_pvalues
from clusterrct.covariance._base import CovarianceType
from clusterrct.covariance._registry import register_cov_type
from clusterrct.errors import DesignError, DesignWarning
from clusterrct.inputs._files import read_data
from clusterrct.model import ClusterWLS, wls
from clusterrct.planning._assign import assign
from clusterrct.planning._power import mde, power
from clusterrct.planning._simulate import simulate_power
from clusterrct.report import Report, evaluate
from clusterrct.results import ClusterResults

__version__ = "0.1.0"

__all__ = [
    "ClusterResults",
    "ClusterWLS",
    "CovarianceType",
    "DesignError",
    "DesignWarning",
    "Report",
    "adjust_pvalues",
    "assign",
    "datasets",
    "evaluate",
    "mde",
    "plots",
    "power",
    "read_data",
    "register_cov_type",
    "simulate_power",
    "wls",
]


def __dir__() -> list[str]:
    """Keep the private layers out of tab completion."""
    return [*__all__, "__version__"]
