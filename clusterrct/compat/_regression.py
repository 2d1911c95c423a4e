"""A formula fitted to data, before any covariance is chosen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct._typing import Array
from clusterrct.compat._coefficients import piece_contrasts
from clusterrct.compat._columns import Columns, Rows
from clusterrct.compat._tests import narrow
from clusterrct.data._labels import Levels
from clusterrct.design._coded import take_rows
from clusterrct.design._model import POOLED
from clusterrct.design._sample import Sample
from clusterrct.design._sums import ClusterSums
from clusterrct.errors import DesignError
from clusterrct.estimators._fit import Contrasts
from clusterrct.estimators._glm import GLMFit
from clusterrct.estimators._wls import LeastSquaresFit
from clusterrct.formula._layout import Layout, Piece, crossed_factors
from clusterrct.formula._parse import Factor
from clusterrct.inference._quantities import Quantities
from clusterrct.notes import Note
from clusterrct.numerics._linalg import known_means
from clusterrct.pipeline import Estimate, Specification


class Unavailable(DesignError, AttributeError):
    """A member has no meaning here. Table makers that probe with getattr() then skip it."""


class Regression:
    """The sample and its fit, with the row-level arrays that statsmodels has, built on demand."""

    def __init__(
        self,
        sample: Sample,
        layout: Layout,
        factors: Mapping[str, Factor],
        spec: Specification,
        like: ClusterSums | None = None,
    ) -> None:
        self.spec, self.estimator = spec, spec.method.for_sample(sample)
        self.sample, self.factors = self.estimator.usable(sample), dict(factors)
        self.layout = layout if self.sample is sample else _for_blocks(layout, sample, self.sample)
        self.fitted = pipeline.fit_sample(self.sample, self.spec, like)
        self.sums, self.fit = self.fitted
        if self.fit.sums.model.form != self.sums.model.form and not self.layout.block_factors:
            block = str(self.sums.roles.block)  # the estimator has added a term for each
            pieces = [*self.layout.pieces, Piece(block, block="reduced")]
            self.layout = replace(self.layout, pieces=pieces, block_factors=[block])

    def estimate(
        self, cov_type: str | None, options: Mapping[str, Any], use_t: bool | None
    ) -> Estimate:
        spec = replace(self.spec, cov_type=cov_type, cov_kwds=options, use_t=use_t)
        try:
            return pipeline.estimate(self.sample, spec, self.fitted)
        except DesignError as error:
            causes = [note for note in self.sample.warnings if note.code == "cluster_effects"]
            if causes and error._note.code in ("too_few_clusters", "no_df"):
                raise DesignError(causes[0]) from None
            raise

    def spares_coefficients(self, note: Note) -> bool:
        """Tell whether a warning is on the average alone, and the user asked for coefficients.

        With ``T*post`` and ``center=False`` none of them mixes the rounds. Tables keep the warning.
        """
        layout = self.layout
        if (
            note.code != "average_over_rounds"
            or layout.center
            or any(p.split for p in layout.pieces)
        ):
            return False
        crossed = [
            self.factors[f] for f in crossed_factors(layout, self.sums.model) if f in self.factors
        ]
        return any(factor.variables == [note.fields.get("name")] for factor in crossed)

    @property
    def least_squares(self) -> LeastSquaresFit:
        if not isinstance(self.fit, LeastSquaresFit):
            raise Unavailable(
                f"estimator={self.estimator.name!r} is not a single regression, so it has no "
                'fitted values, residuals or measures of fit. For those use estimator="wls".'
            )
        return self.fit

    @cached_property
    def columns(self) -> Columns:
        fit, design = self.least_squares, self.sums.design
        if not self.layout.pieces:
            raise Unavailable("This result was saved without its coefficients. Fit it again.")
        model = fit.sums.model
        blocks = [""] if model.form == POOLED or design.blocks is None else design.blocks.labels
        return Columns(
            self.layout, model, self.factors, design.arms.labels, blocks, fit.cells.share,
            fit.sums.centre[:-1], fit.slopes.kept[0],
        )  # fmt: skip

    @cached_property
    def effect_names(self) -> list[str]:
        arms = self.sums.design.arms.labels
        if self.layout.dummies:
            return arms[1:]
        return [name for name, _ in self.layout.arm_columns("reduced", arms)]

    @cached_property
    def terms(self) -> dict[str, list[str]]:
        """The names of the coefficients, by term."""
        if not isinstance(self.fit, LeastSquaresFit):
            return {self.layout.treatment: self.effect_names}
        terms: dict[str, list[str]] = {}
        for piece, slopes in self.columns.pieces:
            terms.setdefault(piece.term, []).extend(self.columns.piece_names(piece, slopes))
        return terms

    @cached_property
    def contrasts(self) -> Contrasts:
        if not isinstance(self.fit, LeastSquaresFit):
            return self.fit.effects
        return Contrasts.stack(
            [piece_contrasts(self.fit, self.columns, *p) for p in self.columns.pieces]
        )

    def narrow_coefficients(self, est: Estimate) -> list[Note]:
        """Judge the coefficients that compare arms, but for those of declared blocks."""
        if not (isinstance(self.fit, LeastSquaresFit) and self.layout.pieces):
            return []
        columns, chosen, start = self.columns, [], 0
        for piece, slopes in columns.pieces:
            own, start = start, start + columns.width(piece, slopes)
            if columns.roles[own:start].any() and (
                piece.block == "none" or self.layout.block_guessed
            ):
                chosen.append((piece, slopes))
        if not chosen:
            return []
        contrasts = Contrasts.stack(
            [piece_contrasts(self.fit, columns, *piece) for piece in chosen]
        )
        names = [name for piece in chosen for name in columns.piece_names(*piece)]
        return narrow(Quantities(est, contrasts), names, "the coefficient")

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows: the clusters' ids when the estimator aggregates."""
        clusters = self.sums.design.clusters
        if clusters is None or self.fit.sums.within is not None:
            return self.sample.index if self._of_data is None else self.sample.index[self._first]
        if (panel := self.sums.design.panel) is not None:
            schedule, roles = panel.schedule, self.sums.roles
            levels = [
                Levels(panel.cluster, x).index() for x in (schedule.clusters, schedule.periods)
            ]
            return pd.MultiIndex(
                levels, [panel.cluster, panel.period], names=[roles.cluster, roles.period]
            )
        return clusters.index(self.sums.roles.cluster)

    @cached_property
    def _of_data(self) -> Array | None:
        """With trials, number the rows of the data, of which the fit has two for each."""
        aggregated = self.sums.within is not None and self.fit.sums.within is None
        if self.sums.design.copies is None or aggregated:
            return None
        return np.unique(self.sample.positions, return_inverse=True)[1]

    @cached_property
    def _first(self) -> Array:
        return np.unique(self.sample.positions, return_index=True)[1]

    def _as_given(self, values: Array) -> Array:
        """Average over the people of each row of the data."""
        if self._of_data is None:
            return values
        return known_means(values, self._of_data, cast(Array, self.sums.design.copies))

    def resampled_column(self, params: Array) -> Array:
        """Return the design matrix times some coefficients, on `Sample.one_by_one`'s rows."""
        values = self.columns.predict(self.rows, params)
        if self._of_data is None:
            return values
        return values[
            np.searchsorted(self.sample.positions[self._first], self.sample.one_by_one().positions)
        ]

    @property
    def rows(self) -> Rows:
        rows = self._rows
        if self._of_data is None:
            return rows
        first = self._first
        return Rows(rows.arm[first], rows.block[first], take_rows(rows.covariates, first))

    @property
    def _rows(self) -> Rows:
        fit = self.least_squares
        if fit.sums.within is None:
            means = list(fit.sums.mean[:-1] + fit.sums.centre[:-1, None])
            return Rows(fit.sums.arm, fit.cells.block, means)
        per_row = self.sums.design.per_row
        size = [per_row(fit.sums.mean[0])] if fit.n_size_slopes else []
        covariates = [*size, *self.sample.covariates]
        return Rows(per_row(fit.sums.arm), per_row(fit.cells.block), covariates)

    @property
    def endog(self) -> Array:
        return self._as_given(self._endog)

    @property
    def _endog(self) -> Array:
        sums = self.least_squares.linear.sums
        aggregated = sums.within is None and (self.sums.within or self.estimator.on_totals)
        return sums.mean[-1] + sums.centre[-1] if aggregated else self.sample.outcome.copy()

    @property
    def weights(self) -> Array:
        return self._weights if self._of_data is None else np.bincount(self._of_data, self._weights)

    @property
    def _weights(self) -> Array:
        fit = self.least_squares.linear
        within = fit.sums.within
        factor = np.ones(fit.n_clusters) if fit.cells.factor is None else fit.cells.factor[0]
        if within is None:
            return fit.sums.weight * factor
        factor = self.sums.design.per_row(factor)
        return factor if within.weight is None else within.weight * factor

    @property
    def resid(self) -> Array:
        return self._as_given(self._resid)

    @property
    def _resid(self) -> Array:
        fit = self.least_squares
        if isinstance(fit, GLMFit):
            return self.sample.outcome - fit.fitted
        if fit.sums.within is None:
            return fit.residual[0].copy()
        within = fit.sums.within.combine(fit.within_loadings[:, :, -1:], fit.arm)
        return within[0, 0] + self.sums.design.per_row(fit.residual[0])

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The sums from which statsmodels derives its measures of fit."""
        if not isinstance(self.fit, LeastSquaresFit):
            rows, effects = float(self.sums.n_rows), float(len(self.effect_names))
            return {"nobs": rows, "df_model": effects, "df_resid": rows - effects - 1}
        sums, ssr = self.fit.sums, float(self.fit.ssr[0])
        n, total, rank = sums.n_rows, sums.weight.sum(), float(self.fit.rank[0])
        counts = {"nobs": float(n), "df_model": rank - 1, "df_resid": n - rank}
        if isinstance(self.fit, GLMFit):
            return counts
        centred = sums.outcome_scale**2 * total
        level = sums.centre[-1]
        if self.fit.cells.factor is not None:  # the regression's weights are not the sums'
            weights, outcome = self._weights, self._endog
            total, level = weights.sum(), np.average(outcome, weights=weights)
            centred = weights @ (outcome - level) ** 2
        copies = 1.0 if self._of_data is None else self.sums.design.copies
        with np.errstate(divide="ignore"):
            log_weights = (copies * np.log(self._weights / copies)).sum()
            llf = (log_weights - n * (np.log(2 * np.pi * ssr / n) + 1)) / 2
        return counts | {
            "ssr": ssr,
            "centered_tss": float(centred),
            "uncentered_tss": float(centred + total * level**2),
            "llf": float(llf),
        }


def _for_blocks(layout: Layout, before: Sample, after: Sample) -> Layout:
    """Name the coefficients anew when an estimator drops blocks, or takes them out of the model."""
    if before.model.form == POOLED or before.design.blocks is None or after.design.blocks is None:
        return layout
    if after.model.form != POOLED:
        labels = after.design.blocks.labels
        reference = before.design.blocks.labels[layout.block_reference]
        position = labels.index(reference) if reference in labels else 0
        return replace(layout, block_reference=position, block_contrast=None)
    pieces = [
        Piece(p.term, p.start, p.stop)
        if p.split and p.block != "none"
        else replace(p, block="none")
        for p in layout.pieces
        if p.block != "reduced" or p.split
    ]
    return replace(layout, pieces=pieces, block_reference=0, block_contrast=None)
