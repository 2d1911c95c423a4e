"""Design-based inference for cluster-randomized trials, with the feel of statsmodels.

The public API is what ``__all__`` lists. Everything else is private and may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from clusterrct import datasets, plots
    from clusterrct._loading import load
    from clusterrct._time_to_event import survival
    from clusterrct.compat._stack import stack
    from clusterrct.covariance._base import CovarianceType
    from clusterrct.covariance._registry import register_cov_type
    from clusterrct.data.files._read import read_data
    from clusterrct.errors import DesignError, DesignWarning
    from clusterrct.generalized import GLMResults, glm
    from clusterrct.inference._pvalues import adjust_pvalues
    from clusterrct.model import ClusterWLS, wls
    from clusterrct.output._balance_table import balance_table
    from clusterrct.output._impact_table import impact_table
    from clusterrct.planning._assign import allowed_assignments, assign
    from clusterrct.planning._power import mde, power
    from clusterrct.planning._simulate import simulate_power
    from clusterrct.preparation._index import summary_index
    from clusterrct.preparation._prognostic import prognostic_score
    from clusterrct.preparation._response import response_weights
    from clusterrct.preparation._selection import select_covariates
    from clusterrct.report import Report, evaluate
    from clusterrct.results import ClusterResults

__version__ = "0.2.0"

# Each name is imported when first used, so that the command starts at once.
_NAMES = {
    "_loading": "load",
    "_time_to_event": "survival",
    "compat._stack": "stack",
    "covariance._base": "CovarianceType",
    "covariance._registry": "register_cov_type",
    "data.files._read": "read_data",
    "errors": "DesignError DesignWarning",
    "generalized": "GLMResults glm",
    "inference._pvalues": "adjust_pvalues",
    "model": "ClusterWLS wls",
    "output._balance_table": "balance_table",
    "output._impact_table": "impact_table",
    "planning._assign": "allowed_assignments assign",
    "planning._power": "mde power",
    "planning._simulate": "simulate_power",
    "preparation._index": "summary_index",
    "preparation._prognostic": "prognostic_score",
    "preparation._response": "response_weights",
    "preparation._selection": "select_covariates",
    "report": "Report evaluate",
    "results": "ClusterResults",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
_MODULES = ("cli", "datasets", "errors", "model", "plots", "report", "results")

__all__ = [
    "ClusterResults",
    "ClusterWLS",
    "CovarianceType",
    "DesignError",
    "DesignWarning",
    "GLMResults",
    "Report",
    "adjust_pvalues",
    "allowed_assignments",
    "assign",
    "balance_table",
    "datasets",
    "evaluate",
    "glm",
    "impact_table",
    "load",
    "mde",
    "plots",
    "power",
    "prognostic_score",
    "read_data",
    "register_cov_type",
    "response_weights",
    "select_covariates",
    "simulate_power",
    "stack",
    "summary_index",
    "survival",
    "wls",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"clusterrct.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'clusterrct' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"clusterrct.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    """Keep the private layers out of tab completion."""
    return [*__all__, "__version__"]
