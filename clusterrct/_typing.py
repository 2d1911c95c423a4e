"""Type aliases shared by every layer."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Seed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None
ColumnLike = str | ArrayLike  # a column's name, or one value for each row
Estimand = Literal["individual", "cluster", "block"]
BaselineAs = Literal["covariate", "change", "none"]
Missing = Literal["drop", "raise"]
Alternative = Literal["two-sided", "greater", "less", "larger", "smaller"]
Scale = Literal["risk", "odds"]
IncompleteBlocks = Literal["drop", "keep"]
# A differentiable function from (..., k) values to (..., r), in plain numpy arithmetic.
Smooth = Callable[[Array], Array]
