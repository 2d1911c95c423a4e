"""Design-based inference for cluster-randomized trials, with the feel of statsmodels."""

from clusterrct.errors import DesignError, DesignWarning

__all__ = ["DesignError", "DesignWarning"]
