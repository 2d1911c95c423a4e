"""The public coefficients as contrasts of a fit, and inference from stored numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from clusterrct._typing import Array
from clusterrct.compat._columns import Columns, Rows
from clusterrct.design._model import SATURATED
from clusterrct.errors import DesignError
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._layout import Piece
from clusterrct.inference._wald import Wald
from clusterrct.numerics import _limits, _sparse


def piece_contrasts(
    fit: LeastSquaresFit, columns: Columns, piece: Piece, slopes: Array
) -> Contrasts:
    """Write one run of public coefficients in terms of the fit's own."""
    picked = np.zeros((len(slopes), fit.n_slopes))
    picked[np.arange(len(slopes)), slopes] = 1
    on_slopes = Contrasts(np.zeros((len(slopes), fit.sums.n_arms - 1)), picked)
    if piece.is_slopes:
        return on_slopes
    on_cells = _cell_contrasts(fit, columns, piece)
    if piece.split is None:
        return on_cells
    return Contrasts.stack([on_cells, on_slopes]).combined(columns.split_matrix(piece, piece.split))


def _cell_contrasts(fit: LeastSquaresFit, columns: Columns, piece: Piece) -> Contrasts:
    model, center = fit.sums.model, columns.layout.center
    on_arms, on_blocks = columns.arm_coding(piece)[1], columns.block_coding(piece.block)[1]
    order = columns.in_piece_order(piece, len(on_arms) * on_blocks.shape[0])
    # The fit predicts at each block's covariate means; a coefficient, at covariates of zero.
    # Centring keeps the arms' differences at the means.
    by_arm = model.by_arm[:, [0] * len(columns.arms)] if center else model.by_arm
    at_zero = np.kron(on_blocks.sum(axis=1)[:, None], on_arms @ by_arm.T)[order]
    at_zero = at_zero * columns.centre[model.base]
    ate = np.zeros((len(order), len(columns.arms) - 1))
    if piece.block == "none" and (center or model.form != SATURATED):
        # The treatment's own coefficient rests on the average effect.
        ate, on_arms = on_arms[:, 1:], np.outer(on_arms.sum(axis=1), np.eye(len(columns.arms))[0])
    cells = _sparse.kron(on_blocks, on_arms)[order] @ fit.cells.to_means()
    return Contrasts(ate, -(cells @ fit.targets().T) - at_zero, cells)


def prediction_contrasts(fit: LeastSquaresFit, columns: Columns, rows: Rows) -> Contrasts:
    model, n_rows = fit.sums.model, len(rows.arm)
    _limits.require(
        8 * n_rows * fit.n_slopes,
        _limits.MATRIX_ENTRIES,
        f"The standard errors of {n_rows:,} predictions need {{}} values",
        "Ask for fewer rows at a time, or use predict().",
    )
    cells = sparse.csr_array(fit.cells.to_means())[rows.block * fit.sums.n_arms + rows.arm]
    centred = np.reshape([x[:] for x in rows.covariates], (-1, n_rows)) - columns.centre[:, None]
    slopes = (model.by_arm[:, rows.arm] * centred[model.base]).T - cells @ fit.targets().T
    return Contrasts(np.zeros((n_rows, fit.sums.n_arms - 1)), slopes, cells)


@dataclass(eq=False)
class Stored:
    """Inference from stored numbers, once the data have been removed."""

    value: Array
    std_err: Array
    df: Array
    matrix: Array | None
    joint_df: float | None  # of every joint test, if they all have the same

    def combine(self, matrix: Any) -> Stored:
        matrix = sparse.csr_array(matrix)
        used = [row[values != 0] for row, values in _rows(matrix)]
        if self.joint_df is None and any(len(row) > 1 for row in used):
            raise _needs_data("Finding the degrees of freedom of this combination")
        df, covariance = np.array([self.df[row].min(initial=np.inf) for row in used]), None
        if self.matrix is not None:
            covariance = matrix @ (matrix @ self.matrix).T  # sparse, so unused NaNs do not spread
            variance = np.diag(covariance)
        elif all(len(row) == 1 for row in used):
            variance = (matrix * matrix) @ self.std_err**2
        else:
            raise _needs_data("The covariance of so many coefficients")
        return Stored(matrix @ self.value, np.sqrt(variance), df, covariance, self.joint_df)

    def covariance(self) -> Array:
        if self.matrix is None and len(self.value) > 1:
            raise _needs_data("The covariance of so many coefficients")
        return self.std_err[:, None] ** 2 if self.matrix is None else self.matrix

    def test(self, null: Array | float = 0, small_sample: bool = True) -> Wald:
        test = Wald.of(self.value - null, self.covariance())
        if not small_sample or np.isnan(test.chi2):
            return test._replace(df=np.nan if small_sample else np.inf)
        if self.joint_df is None and len(self.value) > 1:
            raise _needs_data("This joint test")
        return test._replace(df=self.joint_df or float(self.df[0]))


def _rows(matrix: Any) -> list[tuple[Array, Array]]:
    cuts = matrix.indptr[1:-1]
    return list(zip(np.split(matrix.indices, cuts), np.split(matrix.data, cuts), strict=True))


def _needs_data(what: str) -> DesignError:
    return DesignError(f"{what} needs the data, which were removed from this result. Fit it again.")
