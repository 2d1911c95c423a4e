"""Pictures of a trial and of its plan.

Each function draws on ``ax``, or on a new figure, and returns the matplotlib Axes. matplotlib
is imported when the first picture is drawn.
"""

from clusterrct.output.plots._clusters import cluster_means
from clusterrct.output.plots._distribution import randomization_distribution
from clusterrct.output.plots._forest import balance, forest
from clusterrct.output.plots._power import power_curve
from clusterrct.output.plots._time import curve, design

__all__ = [
    "balance",
    "cluster_means",
    "curve",
    "design",
    "forest",
    "power_curve",
    "randomization_distribution",
]
