"""Sizes past which a request is refused before anything is allocated."""

from clusterrct.errors import DesignError

ARMS = 100
SUBGROUPS = 200
COVARIATE_COLUMNS = 2_000
MATRIX_ENTRIES = 400_000_000
SATTERTHWAITE_TERMS = 20_000_000_000
SQUARE_MATRIX = 10_000
DRAWS = 10_000_000


def require(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a size past its limit; ``what`` has a ``{}`` for the size."""
    if size > limit:
        raise DesignError(f"{what.replace('{}', f'{size:,}')}; the limit is {limit:,}. {remedy}")
