"""Sizes past which a request is refused before anything is allocated."""

import mmap

from clusterrct.errors import DesignError

ARMS = 100
SUBGROUPS = 200
PERIODS = 1_000
CLUSTER_PERIODS = 20_000_000
COVARIATE_COLUMNS = 2_000
MATRIX_ENTRIES = 400_000_000
SATTERTHWAITE_TERMS = 20_000_000_000
JACKKNIFE_TERMS = 10_000_000_000  # refits times rows, which is a few minutes' work
SQUARE_MATRIX = 10_000
JOINED_ROWS = 500
VALUES = 10_000
DRAWS = 10_000_000
INDIVIDUALS = 10_000_000  # of trials=, who are reassigned one by one
_SPARE = 25_000_000  # floats, for the temporary arrays beside a large one


def require(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a size past its limit; ``what`` has a ``{}`` for the size."""
    if size > limit:
        raise DesignError(f"{what.replace('{}', f'{size:,}')}; the limit is {limit:,}. {remedy}")


def require_memory(floats: int, what: str, remedy: str) -> None:
    """Refuse at once a step whose arrays the system would not grant.

    The trial mapping is never written to, so it takes neither time nor physical memory.
    """
    if floats < _SPARE:
        return
    try:
        mmap.mmap(-1, 8 * int(floats + _SPARE), access=mmap.ACCESS_COPY).close()
    except (OSError, OverflowError):
        size = f"{8e-9 * floats:.1f} GB"
        raise DesignError(f"{what} needs {size}, which is more than is free. {remedy}") from None
