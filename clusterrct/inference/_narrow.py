"""Whether the interval or the test of a contrast is too narrow, though the average effect's holds.

A contrast may rest on few clusters, while its type counts the degrees of freedom of them all. So
compare it with `Estimate.reference`, whose variance V* and degrees of freedom ν* allow for that.
A test with the variance V and the critical value t rejects a true null about

    P(|t_ν*| > t √(V / V*))

of the time; a joint test likewise, with HTZ for t_ν* and the mean eigenvalue of V*⁻¹V for V/V*.
design_robust takes all noise to be in the clusters' means, and CR2 all to be in the rows. The two
figures are mixed by the share of the contrast's variance that comes from each.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from clusterrct._display import number, p_equals
from clusterrct._typing import Array
from clusterrct.errors import DesignError, _first_few
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.inference._quantities import Quantities
from clusterrct.inference._wald import Wald
from clusterrct.notes import Masked, Note
from clusterrct.numerics._distributions import critical_value, two_sided
from clusterrct.numerics._linalg import divide, inverse_root
from clusterrct.pipeline import Estimate

TOO_OFTEN, TOO_OFTEN_JOINTLY = 0.08, 0.09  # for 7%, since these figures err on the high side
_MOST_TERMS = 20_000_000  # contrasts times clusters times columns; further contrasts are not judged
_MOST_FOR_CR2 = 1_000  # clusters, and contrasts
_MOST_JOINT_TERMS = 200_000  # clusters times restrictions squared, if these are more than a few
_MOST_SHOWN = 3


def reference_of(found: Quantities) -> Quantities | None:
    """Return the same contrasts under the reference type; None if there is nothing to compare."""
    reference = found.est.reference
    if reference is None or reference is found.est:
        return None
    return replace(found, est=reference)


def size_of(margin: Array, std_err: Array, df: Array) -> Array:
    """Return how often an estimate with this error would miss the truth by more than a margin."""
    return two_sided(divide(margin, std_err, np.nan), df)


def sizes(found: Quantities, alpha: float = 0.05) -> Array:
    """Return how often each contrast's test would reject a true null; NaN if not judged."""
    size, fit = np.full(len(found.contrasts), np.nan), found.fit
    most = _MOST_TERMS // (fit.n_clusters * (1 + fit.n_slopes))
    rows = np.flatnonzero(found.std_err > 0)[:most]
    if len(rows) and (reference := reference_of(found)) is not None:
        margin = critical_value(found.figures.df[rows], alpha) * found.std_err[rows]

        def size_by(other: Quantities) -> Array:
            return size_of(margin, other.std_err, other.df)

        with suppress(DesignError):
            size[rows] = _mixed(reference[rows], size_by)
    return size


def row_sizes(found: Quantities) -> Array:
    """The same at 5%, for any design. Where conditions change no type is a reference."""
    est, size = found.est, np.full(len(found.contrasts), np.nan)
    if est.sums.design.panel is None:
        return sizes(found)
    most = _MOST_TERMS // (found.fit.n_clusters * (1 + found.fit.n_slopes))
    rows = np.flatnonzero((found.std_err > 0) & ~found.contrasts.are_effects())[:most]
    if len(rows):
        size[rows] = est.sizes_over_time(found.contrasts[rows], found.figures.df[rows])
    return size


def narrow_notes(
    found: Quantities, labels: Sequence[Hashable], what: str, size: Array | None = None
) -> list[Note]:
    """Warn of the contrasts whose intervals are too narrow, and give those that hold."""
    size = np.nan_to_num(row_sizes(found) if size is None else size)
    if found.est.sums.design.panel is not None:
        return _narrow_over_time(found.est, labels, what, size)
    flagged = np.flatnonzero(size > TOO_OFTEN)
    if not len(flagged) or (reference := reference_of(found)) is None:
        return []
    shown = flagged[np.argsort(-size[flagged], kind="stable")[:_MOST_SHOWN]]
    value, std_err, df = reference[shown].figures
    margin = critical_value(df, 0.05) * std_err
    intervals = [
        f"{number(low)} to {number(high)}" + (f" for {labels[row]}" if len(flagged) > 1 else "")
        for row, low, high in zip(shown, value - margin, value + margin, strict=True)
    ]
    names = _first_few([labels[row] for row in flagged.tolist()], quoted=False)
    note = Note(
        "narrow_interval",
        "The interval may be too narrow for {which}: too few {unit}s, or too unequal ones, inform "
        "it for this standard error.",
        'With cov_type="{remedy}" the 95% interval is {intervals}.',
        which=Masked(f"{what} {names}", "some rows"),
        unit=found.est.sums.unit,
        remedy=reference.est.cov_type,
        intervals="; ".join(intervals),
    )
    return [note]


def _narrow_over_time(
    est: Estimate, labels: Sequence[Hashable], what: str, size: Array
) -> list[Note]:
    flagged = [labels[row] for row in np.flatnonzero(size > est.cov._most_size_over_time).tolist()]
    note = Note(
        "narrow_interval",
        "The interval may be too narrow for {what} {names}: too few clusters in some condition, or "
        "too unequal ones, inform it.",
        "" if est.cov_type == "jackknife" else 'cov_type="jackknife" holds better.',
        what=what,
        names=_first_few(flagged, quoted=False),
    )
    return [note] if flagged else []


def joint_notes(found: Quantities, test: Wald, null: Array | float, what: str) -> list[Note]:
    """Warn if a joint test rejects too often, and give the p-value that holds."""
    slow = test.size > 5 and test.size**2 * found.fit.n_clusters > _MOST_JOINT_TERMS
    reference = None if slow else reference_of(found)
    if reference is None or np.isnan(test.statistic):
        return []
    own = found.covariance()

    def size_by(other: Quantities) -> Array:
        matrix = other.covariance()
        root = inverse_root(np.nan_to_num(matrix), np.nan_to_num(np.diag(matrix)))[0]
        ratio = np.trace(root @ own @ root.T) / test.size
        return np.array([joint_size(test, other.referred(test, True), ratio)])

    with suppress(DesignError):
        if _mixed(reference, size_by).mean() > (TOO_OFTEN_JOINTLY if test.size > 1 else TOO_OFTEN):
            return [too_often_jointly(what, reference.est, reference.test(null).pvalue)]
    return []


def joint_size(test: Wald, reference: Wald, ratio: float = 1.0) -> float:
    """Return the size of a 5% test whose variances are ``ratio`` times those of the reference."""
    if np.isinf(test.df):
        critical = special.chdtri(test.size, 0.05)
    else:
        critical = special.fdtri(test.size, test.df, 0.95) * test.size / test.factor
    return 1.0 if reference.df <= 0 else reference._replace(chi2=critical * ratio).pvalue


def too_often_jointly(what: str, reference: Estimate, pvalue: float) -> Note:
    return Note(
        "joint_test_rejects_too_often",
        "{what} may reject too often: too few {unit}s, or too unequal ones, inform it for this "
        "standard error.",
        'With cov_type="{remedy}", {result}.',
        what=what,
        unit=reference.sums.unit,
        remedy=reference.cov_type,
        result="there are too few for any test" if np.isnan(pvalue) else p_equals(pvalue),
    )


def _mixed(reference: Quantities, size_by: Callable[[Quantities], Array]) -> Array:
    """Mix the sizes that design_robust and CR2 imply; without CR2, take the reference's."""
    est, fit, size = reference.est, reference.fit, size_by(reference)
    few = max(fit.n_clusters, len(reference.contrasts)) <= _MOST_FOR_CR2
    if not few or est.cov_type == "CR2" or fit.sums.within is None or est.means.icc == 1:
        return size
    if (share := _share_between(reference)).min() > 0.95:
        return size
    with suppress(DesignError):
        by_rows = size_by(replace(reference, est=est.with_covariance("CR2", {})))
        return np.where(np.isnan(by_rows), size, share * size + (1 - share) * by_rows)
    return size


def _share_between(found: Quantities) -> Array:
    """Return ρ Σ c_j² / (ρ Σ c_j² + (1 - ρ) Σ c_i²), for weights c on clusters and on rows."""
    fit, icc = found.fit, found.est.means.icc
    assert isinstance(fit, LeastSquaresFit)
    between = icc * (fit.mean_weights(found.contrasts)[0] ** 2).sum(axis=1)
    on_groups, on_dense = fit.loadings(found.contrasts)
    squares = (on_groups * on_groups) @ (1 / fit.cells.group_weight[0]) + (on_dense[0] ** 2).sum(1)
    row_weight = fit.cells.weight.sum() / fit.sums.n_rows
    return divide(between, between + (1 - icc) * row_weight * squares)
