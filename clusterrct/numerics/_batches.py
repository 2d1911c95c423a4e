"""Long runs of draws or refits: their number, their seed, their batches and their progress."""

from __future__ import annotations

import numbers
import sys
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from clusterrct._typing import Seed
from clusterrct.errors import DesignError
from clusterrct.numerics import _limits

if TYPE_CHECKING:
    from tqdm import tqdm

BATCH_FLOATS = 300_000  # small enough for the cache; results do not depend on it
_QUIET_SECONDS = 2


def check_reps(reps: int) -> int:
    is_number = isinstance(reps, numbers.Real) and not isinstance(reps, bool)
    if not (is_number and float(reps).is_integer() and reps >= 1):
        raise DesignError(f"reps is a whole number of 1 or more, not {reps!r}.")
    remedy = "99,999 draws already give a p-value near 0.05 to within 0.002."
    _limits.require(int(reps), _limits.DRAWS, "reps asks for {} draws", remedy)
    return int(reps)


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Fix the seed once, so that an interval can replay the test's draws."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    try:
        return seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise DesignError(f"seed is a whole number of 0 or more, not {seed!r}.") from None


def progress(total: int, label: str, unit: str = "draw") -> tqdm[NoReturn]:
    """Return a bar that appears after a while, and only in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        total=total, desc=label, unit=unit, delay=_QUIET_SECONDS, leave=False, disable=not watched
    )
