"""The entry point for contrasts, joint tests and bands across fits."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from statsmodels.stats.contrast import ContrastResults

from clusterrct._display import Printable
from clusterrct._typing import Array
from clusterrct.compat import _tests
from clusterrct.errors import DesignError, _first_few, _unknown, _warn
from clusterrct.estimands._combined import as_one_fit, free_effects
from clusterrct.inference import _together
from clusterrct.inference._joined import joined
from clusterrct.inference._parts import Given, Part, flat, is_collection, names_of, parts_of
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note

Weights: TypeAlias = ArrayLike | Mapping[Hashable, float] | Mapping[str, float] | pd.DataFrame


def stack(parts: Given) -> Stack:
    """Take effects of one trial together, across outcomes, samples and models.

    The fits' shares of the error are matched by the ids of the clusters, as in Stata's ``suest``.
    So they may differ in rows, covariates and estimator.

    Parameters
    ----------
    parts : list or dict
        Results of `wls` or `glm`, which stand for their average effects; effects tables; or
        anything with ``effects``. A dict's keys name the parts; otherwise their outcomes do.

    Returns
    -------
    Stack
        With ``effects``, ``cov``, ``contrast()``, ``test()`` and ``bands()``.

    Raises
    ------
    DesignError
        If the parts disagree on the clusters, or on their arms or blocks.

    Examples
    --------
    >>> import clusterrct as crt
    >>> data = crt.datasets.blocked_trial(seed=1)
    >>> both = crt.stack(crt.wls("y + x ~ T*block", data, cluster="school"))
    >>> list(both.contrast({"y": 1, "x": -1}).index)
    ['y - x']
    >>> bool(both.test().pvalue < 0.05)
    True
    """
    return Stack(parts_of(parts, "stack"), named=is_collection(parts))


class Stack(Printable):
    """Effects with their joint covariance; returned by `stack`.

    Attributes
    ----------
    effects : DataFrame
        An effects table indexed by part, and by each part's own rows if some part has several.
    cov : DataFrame
        Their covariance. Ratios enter it, and any contrast, as logarithms.
    notes : list of str
        The parts' warnings.
    """

    def __init__(self, parts: Sequence[Part], named: bool = True) -> None:
        if len({part.scale for part in parts}) > 1:
            raise DesignError(
                "A stack holds either differences or one kind of ratio. Stack the ratios apart."
            )
        self._given, self._names = parts, names_of(parts) if named else []
        index = _index(self._names, parts) if named else parts[0].table.index
        self._all = joined(names_of(parts), [part.effects for part in parts], index)
        self.effects: pd.DataFrame = self._all.table()
        self.cov = pd.DataFrame(self._all.covariance.copy(), index, index)
        self.notes = list(self._all.notes)
        _warn(*(note for note in self.notes if note.code == "unlike_variances"))

    def contrast(self, weights: Weights, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return an effects table of weighted sums of the effects.

        Across results that differ only in the outcome, it is the fit of that combination of
        outcomes. Otherwise it has the fewest degrees of freedom of the rows in it.

        Parameters
        ----------
        weights : list, dict or matrix
            One for each row of ``effects``, or a dict by the rows' labels; or a matrix or
            DataFrame with a row for each contrast. Weights on whole parts that have like rows,
            such as the same arms, give a contrast for each of these.
        alpha : float
            One less the level of the intervals.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> gap = crt.stack(crt.wls("y + x ~ T", data, cluster="school")).contrast([1, -1])
        >>> direct = crt.wls("I(y - x) ~ T", data, cluster="school").ate
        >>> bool(abs(gap.std_err.iloc[0] - direct.std_err.iloc[0]) < 1e-12)
        True
        """
        matrix, index = self._matrix(weights)
        found = self._all.combine(matrix, index).about("contrast")
        figures, notes = np.array(found.figures), list[Note]()
        for row, label in enumerate(index):
            if (exact := self._as_one_fit(matrix[[row]])) is not None:
                figures[:, row] = np.ravel(exact.figures)
                notes += _tests.narrow(exact, [str(label)], "the contrast")
        _warn(*notes)
        return found.with_errors(figures[1], figures[2]).noting(notes).table(alpha)

    def test(self, weights: Weights | None = None) -> ContrastResults:
        """Test that all the effects are zero, or that some contrasts are.

        Within one result, or across results that differ only in the outcome, the test is that of
        ``f_test``. Otherwise it is Hotelling's, on the fewest degrees of freedom of the rows.

        Parameters
        ----------
        weights : list, dict or matrix, optional
            As in `contrast`.

        Returns
        -------
        ContrastResults
            With the F ``statistic``, ``df_num``, ``df_denom``, ``pvalue`` and ``notes``.

        Raises
        ------
        DesignError
            If their covariance is singular, or the clusters are too few for so many.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> crt.stack(crt.wls("y + x ~ T", data, cluster="school")).test().df_num
        2
        """
        matrix = self._free_rows() if weights is None else self._matrix(weights)[0]
        exact = self._as_one_fit(matrix)
        if exact is None or np.isnan((test := exact.test()).statistic):
            test, notes = _together.joint_test(self._all.combine(matrix))
        else:
            notes = _tests.too_often(exact, test, 0, "The joint test")
        _warn(*notes)
        result = _tests.joint_result(test, as_f=True)
        result.notes = [*self.notes, *notes]
        return result

    def bands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``effects`` with intervals that all hold at once, from the largest absolute t.

        The p-values stay those of each row; see `adjust_pvalues`.

        Parameters
        ----------
        alpha : float
            The chance that any interval misses.

        Examples
        --------
        >>> import clusterrct as crt
        >>> data = crt.datasets.blocked_trial(seed=1)
        >>> both = crt.stack(crt.wls("y + x ~ T", data, cluster="school"))
        >>> bool((both.bands().conf_low < both.effects.conf_low).all())
        True
        """
        table = _together.bands(self._all, alpha)
        _warn(*(note for note in table.notes if note not in self.notes))
        return table

    def _free_rows(self) -> Array:
        """Pick every row, but for the sums that a factorial without interactions adds."""
        each = [
            np.eye(len(part.table)) if part.estimate is None else free_effects(part.estimate)
            for part in self._given
        ]
        return block_diag(*each)

    def _as_one_fit(self, matrix: Array) -> Quantities | None:
        cuts = np.cumsum([len(part.table) for part in self._given])[:-1]
        return as_one_fit([part.estimate for part in self._given], np.hsplit(matrix, cuts))

    def _matrix(self, weights: Weights) -> tuple[Array, pd.Index]:
        """Read weights as (contrasts, rows), and name each contrast."""
        rows, names = list(self._all.index), None
        if isinstance(weights, (Mapping, pd.Series)):
            weights = pd.DataFrame([dict(weights)], [None])
        if isinstance(weights, pd.DataFrame):
            names = None if isinstance(weights.index, pd.RangeIndex) else weights.index.tolist()
            labels = self._names if set(weights.columns) <= set(self._names) else rows
            for label in (label for label in weights.columns if label not in labels):
                raise _unknown("row of the stack", label, rows)
            zeros = np.zeros(len(weights))
            columns = dict(weights.items())
            weights = np.transpose([columns.get(label, zeros) for label in labels])
        matrix = _numbers(weights)
        if matrix.shape[1] == len(rows):
            return matrix, _named(matrix, flat(self._all.index), names)
        if matrix.shape[1] != len(self._names):
            raise DesignError(
                f"The stack has {len(rows)} rows, {_first_few(rows)}, but there are weights for "
                f"{matrix.shape[1]}."
            )
        return self._by_part(matrix, _named(matrix, self._names, names))

    def _by_part(self, matrix: Array, names: pd.Index) -> tuple[Array, pd.Index]:
        """Spread weights on whole parts over each of their rows."""
        inner = [flat(part.table.index) for part in self._given]
        first, *others = (inner[i] for i in np.flatnonzero(matrix.any(axis=0)))
        if not all(own.equals(first) for own in others):
            raise DesignError(
                "Weights on whole parts need parts with the same rows. Give one for each row of "
                f"the stack: {_first_few(self._all.index)}."
            )
        spread = [
            np.kron(w[:, None], np.eye(len(first), len(x)))
            for w, x in zip(matrix.T, inner, strict=True)
        ]
        return np.hstack(spread), pd.MultiIndex.from_product([names, first])

    def _parts(self) -> list[str | pd.DataFrame]:
        return ["Effects taken together", self.effects, *self.notes]


def _index(names: Sequence[Hashable], parts: Sequence[Part]) -> pd.Index:
    outer = pd.Index(names, tupleize_cols=False)
    inner = [flat(part.table.index) for part in parts]
    if all(len(own) == 1 for own in inner):
        return outer
    return pd.MultiIndex.from_arrays(
        [outer.repeat(list(map(len, inner))), inner[0].append(inner[1:])]
    )


def _numbers(weights: object) -> Array:
    try:
        matrix = np.atleast_2d(np.array(weights, float))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise DesignError("weights are numbers: a list such as [1, -1], a matrix, or a dict.")
    if not matrix.any(axis=1).all():
        raise DesignError("A contrast needs some weight other than 0.")
    return matrix


def _named(matrix: Array, labels: Sequence[Hashable], given: list[Hashable] | None) -> pd.Index:
    """Name contrasts as the user did, or else as "y - 0.5 z"."""

    labels = [x if str(x).isidentifier() else f"[{x}]" for x in labels]

    def written(row: Array) -> str:
        terms = [
            f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.3g} '}{label}"
            for w, label in zip(row, labels, strict=True)
            if w
        ]
        return " ".join(terms).removeprefix("+ ")

    names = given if given and given != [None] else list(map(written, matrix))
    return pd.Index(names, name="contrast", tupleize_cols=False)
