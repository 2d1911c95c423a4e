"""The base class of covariance types."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from clusterrct._typing import Array
from clusterrct.covariance._expected_size import Noise
from clusterrct.covariance._groups import Groups
from clusterrct.covariance._one_cluster_slopes import OneClusterSlopes
from clusterrct.covariance._quadratic import blank
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.errors import DesignError, _unknown
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._registry import ALL_FORMS, REGRESSIONS
from clusterrct.numerics._linalg import diagonal

# Shares of the error in some contrasts: (contrasts, units) by "row", "cluster", "block" or "group".
ByUnit = dict[str, Array]
FitT = TypeVar("FitT", bound=Fit)
_Part = TypeVar("_Part")


class CovarianceType(Generic[FitT]):
    """Base class for a covariance type of your own; see `register_cov_type`.

    A subclass defines `covariance`, and may define `df`, `check` and `notes`. Each gets a
    ``fit``, which holds one trial under one or many assignments (the leading axis), so that the
    same code serves the fit, randomization tests and calibration. A fit offers:

    - ``fit.influence(contrasts)``: (assignments, contrasts, clusters), each cluster's share of
      the error in each contrast. Its cross-products are the CR0 covariance.
    - ``fit.residual`` and ``fit.arm``: (assignments, clusters), the weighted mean residual and
      the arm's code, 0 for the control.
    - ``fit.weight`` and ``fit.block``: (clusters,), the weight and the block's code.
    - ``fit.n_clusters``.

    ``contrasts`` stands for the quantities asked about, and ``len(contrasts)`` counts them.

    Attributes
    ----------
    options : dict
        The keys that ``cov_kwds`` may have, with their defaults. An instance has the values in
        force under the same name.
    formulas : tuple of str
        The models accepted, among ``"T"``, ``"T + block"`` and ``"T*block"``.
    estimators : tuple of str
        The estimators accepted; by default those that fit a regression.
    needs_block : bool
        Whether the trial must have blocks.
    use_t : bool
        Whether the t distribution is the default; the normal otherwise.

    Examples
    --------
    >>> import clusterrct as crt
    >>> class Sandwich(crt.CovarianceType):
    ...     def covariance(self, fit, contrasts):
    ...         share = fit.influence(contrasts)
    ...         return share @ share.swapaxes(1, 2)
    >>> Sandwich.formulas
    ('T', 'T + block', 'T*block')
    """

    options: Mapping[str, Any] = {}
    formulas: ClassVar[tuple[str, ...]] = ALL_FORMS
    estimators: ClassVar[tuple[str, ...]] = REGRESSIONS
    needs_block: ClassVar[bool] = False
    use_t: ClassVar[bool] = True

    def __init__(self, **options: Any) -> None:
        for key in options:
            if key == "groups" and key not in self.options:
                raise DesignError(
                    "This covariance type takes no groups. Name the unit that was randomized with "
                    'cluster= in the call; to cluster the errors above it, use cov_type="CR1" or '
                    '"CR2" with these groups.'
                )
            if key not in self.options:
                raise _unknown("option in cov_kwds", key, self.options)
        self.options = {**self.options, **options}

    def covariance(self, fit: FitT, contrasts: Contrasts) -> Array:
        """Return the (assignments, contrasts, contrasts) covariance of the contrasts."""
        raise NotImplementedError

    def df(self, fit: FitT, contrasts: Contrasts) -> Array | float:
        """Return the degrees of freedom: a number, or an (assignments, contrasts) array."""
        return fit.n_clusters - 1

    def check(self, fit: FitT) -> Sequence[str] | None:
        """Raise `DesignError` if the type cannot serve this fit; return any warnings."""
        return None

    def notes(self, fit: FitT) -> Sequence[str]:
        """Return notes for the summary."""
        return []

    # What follows is private: built-in types override it to be faster or more exact.

    _design_based = False
    _groups: Groups | None = None  # of clusters, on which the errors are clustered
    _ignores_clusters = False
    _includes_slope_error = True
    _small_sample_joint = False  # joint tests allow for few clusters
    _serves_glm = True
    _serves_changes = False  # of condition within clusters; it then needs `_share_kept`
    _most_size_over_time = 0.08  # for 7%, since `rejection_rates` errs on the high side
    _is_quadratic = False  # the variance is a quadratic form in the outcomes

    def _accepts(self, estimator: str, form: str, blocked: bool) -> bool:
        fits = estimator in self.estimators and form in self.formulas
        return fits and (blocked or not self.needs_block)

    def _bind(self, sample: Sample) -> None:
        """Read what the type needs of the data beyond the fit."""

    def _footprint(self, fit: FitT) -> int:
        """Estimate the floats needed for each assignment, to size batches."""
        sums = fit.sums
        width = len(sums.model.slopes) + len(sums.mean) + sums.n_arms
        return sums.n_clusters * width + sums.n_arms * width * (width + sums.n_blocks)

    def _variances(self, fit: FitT, contrasts: Contrasts) -> Array:
        """Return the (assignments, contrasts) diagonal of `covariance`."""
        step = int(np.clip(2_000_000 // fit.arm.size, 1, 200))
        parts = []
        for start in range(0, len(contrasts), step):
            some = contrasts[start : start + step]
            matrix = np.asarray(self.covariance(fit, some), dtype=float)
            if matrix.shape != (expected := (len(fit.arm), len(some), len(some))):
                raise DesignError(
                    f"{type(self).__name__}.covariance returned the shape {matrix.shape}, not "
                    f"(assignments, contrasts, contrasts) = {expected}."
                )
            parts.append(diagonal(matrix))
        return np.concatenate(parts, axis=1)

    def _joint(self, fit: FitT, contrasts: Contrasts) -> tuple[float, float]:
        """Return the factor on a joint F statistic, and its denominator degrees of freedom."""
        return 1.0, float(np.min(self.df(fit, contrasts)))

    def _contributions(self, fit: FitT, contrasts: Contrasts, plain: bool) -> ByUnit:
        """Split the error in the contrasts by unit, to correlate fits that share the data.

        The joint tests of subgroups and of balance ask for ``plain`` ones, which are not corrected
        for leverage, and which under a design type are those of the average effects.
        """
        terms = self._effect_terms(fit) if plain or contrasts.only_effects else None
        if terms is None:
            return {"cluster": fit.influence(contrasts)[0]}
        return terms if plain else {level: contrasts.ate @ x for level, x in terms.items()}

    def _effect_terms(self, fit: FitT) -> ByUnit | None:
        """Split the error in the average effects, if not as the clusters' influence does."""
        return None

    def _setting(self, fit: FitT) -> list[str]:
        """Say for the summary what the type chose by itself."""
        return []

    def _surely_holds(self, fit: FitT) -> bool:
        """Tell cheaply that the test's size needs no closer look."""
        return False

    def _null_terms(self, fit: FitT, noise: Noise) -> Array | None:
        """Return what `expected_size` needs of the variance; None to have no such check."""
        return None

    def _share_kept(self, fit: FitT, leverage: Array) -> Array:
        """Return how much of each cell's noise the variance counts, where conditions change."""
        raise NotImplementedError

    def _why_too_often(self, fit: FitT) -> str:
        return f"The arms or blocks have too few {fit.sums.unit}s for it, or too unequal weights."

    def _has_reference(self, fit: FitT) -> bool:
        """Whether design_robust, or CR2 on the same groups, estimates the same variance."""
        return False

    def _compares_blocks(self, fit: FitT) -> bool:
        """Whether the variance allows for the blocks even if the formula leaves them out."""
        return self.needs_block

    def _compares_within_cells(self, fit: FitT) -> bool:
        """Whether the variance is the sum of cell variances, which balance tests may pool."""
        return False


class BuiltIn(CovarianceType[FitT]):
    """A type whose one formula gives either the whole matrix or only its diagonal."""

    _is_quadratic = True
    _blanks_one_cluster_slopes = False
    _latest: tuple[Fit | None, dict[str, Any]] = None, {}

    def _covariance(self, fit: FitT, contrasts: Contrasts, only_diagonal: bool) -> Array:
        raise NotImplementedError

    def covariance(self, fit: FitT, contrasts: Contrasts) -> Array:
        return self._known(fit, contrasts, False)

    def _variances(self, fit: FitT, contrasts: Contrasts) -> Array:
        return self._known(fit, contrasts, True)

    def _has_reference(self, fit: FitT) -> bool:
        if fit.sums.design.panel is not None:
            return False
        if self._ignores_clusters:
            return fit.sums.n_rows == fit.sums.n_units
        return fit.by_share or not (self._compares_blocks(fit) and fit.sums.model.form == POOLED)

    def _once(self, fit: FitT, name: str, build: Callable[[], _Part]) -> _Part:
        """Build a part of the formula once for the latest fit, which is asked about many times."""
        last, parts = self._latest
        if last is not fit:
            _, parts = self._latest = fit, {}
        if name not in parts:
            parts[name] = build()
        return parts[name]

    def _one_cluster_slopes(self, fit: FitT) -> OneClusterSlopes:
        return self._once(fit, "slopes", lambda: OneClusterSlopes(fit))

    def _known(self, fit: FitT, contrasts: Contrasts, only_diagonal: bool) -> Array:
        result = self._covariance(fit, contrasts, only_diagonal)
        if not (
            self._blanks_one_cluster_slopes and contrasts.exact is None and contrasts.slopes.any()
        ):
            return result
        slopes = self._one_cluster_slopes(fit)
        return blank(result, slopes.mark(contrasts), only_diagonal) if slopes.found else result

    def _check_flags(self, *names: str) -> None:
        for name in names:
            if not isinstance(self.options[name], (bool, np.bool_)):
                raise DesignError(
                    f"{name} in cov_kwds is True or False, not {self.options[name]!r}."
                )
