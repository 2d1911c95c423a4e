"""Private: the pictures that `clusterrct.plots` offers."""
