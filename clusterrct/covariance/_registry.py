"""Covariance types by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from clusterrct.covariance._base import CovarianceType
from clusterrct.errors import DesignError, _unknown

_Type = TypeVar("_Type", bound=type[CovarianceType])

COV_TYPES: dict[str, type[CovarianceType]] = {}
BUILT_IN: dict[str, type[CovarianceType]] = {}
_OPEN = ("jackknife",)  # programs may have a type of their own by this name, which then counts
_ALIASES = {"cr": "CR1", "cluster": "CR1"}


def register_cov_type(name: str, cov_type: type[CovarianceType] | None = None) -> Any:
    """Add a covariance type, which then works wherever a built-in one does.

    Parameters
    ----------
    name : str
        What to pass as ``cov_type=``. A name of your own may be registered again; a built-in
        one may not, but for "jackknife".
    cov_type : subclass of CovarianceType, optional
        Leave it out to use this function as a class decorator.

    Returns
    -------
    type or callable
        The class, or the decorator.

    Examples
    --------
    >>> import clusterrct as crt
    >>> @crt.register_cov_type("inflated")
    ... class Inflated(crt.CovarianceType):
    ...     options = {"factor": 1.0}
    ...     def covariance(self, fit, contrasts):
    ...         share = fit.influence(contrasts)
    ...         return self.options["factor"] * share @ share.swapaxes(1, 2)
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> res = crt.wls("y ~ T", data, cluster="school", cov_type="inflated", cov_kwds={"factor": 4})
    >>> print(round(res.bse["T"] / res.get_robustcov_results("CR0").bse["T"], 6))
    2.0
    """
    if not isinstance(name, str) or not name.strip():
        raise DesignError('Give the name first, as in register_cov_type("mine", MyType).')
    known = _find(name)
    if known in BUILT_IN and known not in _OPEN:
        raise DesignError(f"{name!r} is a built-in covariance type. Choose another name.")

    def register(cls: type[CovarianceType]) -> type[CovarianceType]:
        is_type = isinstance(cls, type) and issubclass(cls, CovarianceType)
        if not is_type or cls.covariance is CovarianceType.covariance:
            raise DesignError(
                "A covariance type is a subclass of clusterrct.CovarianceType that defines "
                "covariance(self, fit, contrasts)."
            )
        COV_TYPES.pop(known or name, None)
        COV_TYPES[name] = cls
        return cls

    return register if cov_type is None else register(cov_type)


def built_in(name: str) -> Callable[[_Type], _Type]:
    def register(cls: _Type) -> _Type:
        COV_TYPES[name] = BUILT_IN[name] = cls
        return cls

    return register


def _find(name: object) -> str | None:
    folded = {known.casefold(): known for known in COV_TYPES} | _ALIASES
    found = folded.get(str(name).casefold())
    return found if found in COV_TYPES else None


def canonical_name(name: object) -> str:
    if (found := _find(name)) is None:
        raise _unknown("cov_type", name, COV_TYPES)
    return found


def get(name: str, built_in_first: bool) -> type[CovarianceType]:
    """Look a type up. Some fits keep our own jackknife, whatever a program registers."""
    return BUILT_IN[name] if built_in_first and name in BUILT_IN else COV_TYPES[name]


def accepting(accepts: Callable[[CovarianceType], bool], built_in_first: bool) -> list[str]:
    """List the types that pass a test."""
    return [name for name in COV_TYPES if accepts(get(name, built_in_first)())]
