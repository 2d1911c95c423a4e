"""CR2 and CR3 (Bell and McCaffrey; Pustejovsky and Tipton), with an identity working model.

The textbook formulas are applied to the pseudo-rows of `Units`, in coordinates in which the bread
is the identity. The plain twin is ``Regression.sandwich`` in tests/dense.py.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.covariance._base import CovarianceType
from clusterrct.covariance._local_df import local_contrasts, local_df
from clusterrct.covariance._registry import built_in
from clusterrct.covariance._sandwich import Sandwich, Scores
from clusterrct.covariance._satterthwaite import Membership, Vectors, satterthwaite_df, wishart_df
from clusterrct.covariance._units import Batch, Units, slots
from clusterrct.estimators._fit import Contrasts, Fit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.notes import Note
from clusterrct.numerics import _limits, _sparse
from clusterrct.numerics._linalg import (
    diagonal,
    divide,
    matrix_power,
    spread,
    transpose,
    zero_below,
)

_COPIES = 6  # of the units' design, that are held at once


class _BiasReduced(Sandwich):
    _small_sample_joint = True
    _most_size_over_time = CovarianceType._most_size_over_time

    def _adjust(self, units: Units, batch: Batch) -> Array:
        """Return A'WX for each unit, with A the adjustment of its residuals."""
        raise NotImplementedError

    def _adjusted(self, fit: LeastSquaresFit) -> tuple[Units, list[Array]]:
        units = self._once(fit, "units", lambda: Units(fit, self._coarser))
        return units, self._once(
            fit, "A'WX", lambda: [units.for_all(self._adjust(units, b)) for b in units.batches]
        )

    def _scores(self, fit: LeastSquaresFit) -> Scores:
        units, adjusted = self._adjusted(fit)
        parts = [transpose(awx) @ b.e for b, awx in zip(units.batches, adjusted, strict=True)]
        scores, s = units.gather(parts)[:, 0], units.n_slots
        cell = units.cell.reshape(len(units.cell), -1)
        own = scores[:, :s].reshape(len(scores), -1) * spread(units.cell_root, cell)
        return Scores(cell, np.tile(np.arange(units.n_units), s), own, scores[:, s:])

    def _on_residuals(self, fit: LeastSquaresFit) -> Array:
        # a's first entry is 1'g over the root of the cell's weight.
        own = self._vectors(fit, self._views(fit, fit.effects)).a[0, :, 0]
        return own * np.sqrt(fit.cells.own_group_weight[0])

    def _views(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        on_cells, on_dense = fit.loadings(contrasts)
        return self._adjusted(fit)[0].views(_sparse.dense(on_cells), on_dense)

    def _vectors(self, fit: LeastSquaresFit, views: Array) -> Vectors:
        (units, adjusted), parts = self._adjusted(fit), []
        for batch, awx in zip(units.batches, adjusted, strict=True):
            g = awx @ views[:, batch.units]
            a = transpose(batch.x) @ g
            parts.append((g, a, units.half_omega(batch, a) - transpose(batch.wx) @ g))
        v = Vectors(*(units.gather(list(part)) for part in zip(*parts, strict=True)))
        return v if units.n_slots == 1 else v.in_full(units.cell[0], fit.cells.n_groups)

    def _cells(self, fit: LeastSquaresFit) -> Membership | None:
        """Give each unit's absorbed mean, unless some unit has several."""
        cell = slots(fit, self._coarser)[1]
        tallies = fit.sums.design.tallies if self._coarser is None else None
        return Membership(cell[:, 0], fit.cells.n_groups, tallies) if cell.shape[1] == 1 else None

    def _width(self, fit: LeastSquaresFit) -> int:
        """Bound the number of entries in a unit's `Vectors`."""
        own = fit.cells.n_groups if self._cells(fit) is None else 1
        return own + fit.sums.n_arms + fit.n_slopes

    def _terms(self, fit: LeastSquaresFit) -> int:
        """Estimate the floats that the degrees of freedom of one contrast need."""
        width = self._width(fit)
        return _COPIES * width * (self._n_units(fit) + min(width, self._n_units(fit)))

    def _require_df(self, fit: LeastSquaresFit, count: int, what: str, remedy: str) -> None:
        width = self._width(fit)
        terms = count * self._n_units(fit) * width * (3 + width // 10)  # matrix products are quick
        _limits.require(terms, _limits.SATTERTHWAITE_TERMS, what, remedy)

    def df(self, fit: LeastSquaresFit, contrasts: Contrasts) -> Array:
        df, rest = np.empty((len(fit.arm), len(contrasts))), np.arange(len(contrasts))
        cells = self._cells(fit)
        if cells is not None and len(fit.arm) == 1 and sparse.issparse(contrasts.cells):
            on_cells, on_dense = fit.loadings(contrasts)
            if (local := local_contrasts(cells, on_cells, on_dense[0])).size:
                width, root = 1 + on_dense.shape[2], self._adjusted(fit)[0].cell_root
                columns = np.broadcast_to(np.eye(width), (1, self._n_units(fit), width, width))
                on_cells = sparse.csr_array(sparse.csr_array(on_cells)[local].multiply(root))
                basis = self._vectors(fit, columns)
                df[0, local] = local_df(cells, basis, on_cells, on_dense[0, local])
                rest = np.delete(rest, local)
        self._require_df(
            fit,
            len(rest),
            f"The degrees of freedom of {len(contrasts):,} quantities need {{}} terms",
            'Use ate, bse or summary(), ask for a few with t_test(), or use cov_type="design".',
        )
        # Wide designs take longer runs, because each run reads the whole design.
        floats = min(max(4_000_000, 3 * self._footprint(fit) // _COPIES), 100_000_000)
        step = max(1, floats // (len(fit.arm) * self._terms(fit)))
        for start in range(0, len(rest), step):
            some = rest[start : start + step]
            vectors = self._vectors(fit, self._views(fit, contrasts[some]))
            df[:, some] = satterthwaite_df(cells, vectors)
        return df

    def _joint(self, fit: Fit, contrasts: Contrasts) -> tuple[float, float]:
        assert isinstance(fit, LeastSquaresFit)
        q, remedy = len(contrasts), 'Test fewer at once, or use cov_type="design".'
        what = f"The HTZ test of {q:,} restrictions needs {{}}"
        self._require_df(fit, q**2, what + " terms", remedy)
        _limits.require(2 * q * self._terms(fit), _limits.MATRIX_ENTRIES, what + " values", remedy)
        eta = wishart_df(self._cells(fit), self._vectors(fit, self._views(fit, contrasts)))
        df = eta - q + 1  # HTZ: F·df/η has the F distribution with q and df
        return df / eta, df

    def _footprint(self, fit: Fit) -> int:
        assert isinstance(fit, LeastSquaresFit)
        within, n_slots = fit.sums.within, slots(fit, self._coarser)[1].shape[1]
        rows = fit.n_clusters if within is None else int(within.n_pseudo_rows.sum())
        design = _COPIES * rows * (n_slots + fit.n_slopes + fit.sums.n_arms)
        return max(design, self._terms(fit), super()._footprint(fit))

    def check(self, fit: LeastSquaresFit) -> list[Note]:
        size, what = self._footprint(fit), "With this many clusters and covariates, CR2 or CR3"
        other = "design" if self._coarser is None else "CR1"
        remedy = f'Use fewer covariates, or cov_type="{other}".'
        _limits.require(size, _limits.MATRIX_ENTRIES, what + " needs {} values", remedy)
        _limits.require_memory(size, what, remedy)
        return super().check(fit)


@built_in("CR2")
class Unbiased(_BiasReduced):
    """A = ((I - H)(I - H)')^(-1/2) on each unit's rows."""

    def _share_kept(self, fit: LeastSquaresFit, leverage: Array) -> Array:
        return 1.0 * (leverage < 1 - 1e-9)

    def _adjust(self, units: Units, batch: Batch) -> Array:
        _, x, wx, _ = batch
        hat = x @ transpose(wx)
        half = x @ units.half_omega(batch, transpose(x)) - hat  # with its transpose, HH' - H - H'
        return matrix_power(np.eye(x.shape[2]) + half + transpose(half), -0.5) @ wx


@built_in("CR3")
class Inflated(_BiasReduced):
    """A = (I - H)^(-1) on each unit's rows, by the Woodbury identity."""

    def _share_kept(self, fit: LeastSquaresFit, leverage: Array) -> Array:
        return divide(1.0, zero_below(1 - leverage, 1e-9))

    def _adjust(self, units: Units, batch: Batch) -> Array:
        _, x, wx, _ = batch
        if x.shape[-1] <= 2 * x.shape[-2]:
            return _woodbury(x, wx)
        # With many columns, work in the space that the few rows span.
        basis = np.linalg.qr(transpose(x))[0]
        return _woodbury(x @ basis, wx @ basis) @ transpose(basis)


def _woodbury(x: Array, wx: Array) -> Array:
    leverage = transpose(x) @ wx
    remaining = np.eye(leverage.shape[-1]) - leverage
    regular = diagonal(leverage).sum(axis=-1).max() < 0.99  # then no eigenvalue is near 1
    return wx @ (np.linalg.inv(remaining) if regular else matrix_power(remaining, -1.0))
