"""Design-based inference for cluster-randomized trials, with the feel of statsmodels."""

from clusterrct.errors import DesignError, DesignWarning
from clusterrct.inputs._files import read_data
from clusterrct.planning._assign import assign
from clusterrct.planning._power import mde, power

__all__ = ["DesignError", "DesignWarning", "assign", "mde", "power", "read_data"]
