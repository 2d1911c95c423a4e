"""Private: from a Fit to a covariance and its degrees of freedom, a module for each family."""

# Importing a family registers its types, in the order in which they are listed to users.
# isort: off
from clusterrct.covariance import _design, _robust, _superpopulation  # noqa: F401
from clusterrct.covariance import _sandwich, _bias_reduced, _rowwise, _pairs, _stratified  # noqa: F401
from clusterrct.covariance import _jackknife  # noqa: F401
