"""Re-randomize a population whose potential outcomes are fixed, many assignments at a time."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import clusterrct as crt
from clusterrct.design._model import Model
from clusterrct.design._sums import ClusterSums
from clusterrct.estimators._wls import CrossProducts, LeastSquaresFit, Slopes
from clusterrct.numerics._distributions import critical_value
from tests.validation.harness import Cell


def assignments(rng, n_clusters, n_treated, draws):
    """Treat a fixed number of clusters at random: (draws, clusters)."""
    return rng.permuted(np.tile(np.arange(n_clusters) < n_treated, (draws, 1)), axis=1).astype(int)


def rerandomize(population, arms, formula, covariances, check=False, **options):
    """Return what ``crt.wls`` gives under each assignment, for a formula without blocks.

    ``population`` has the columns ``cluster`` (0, 1, ...), ``y0``, ``y1`` and any covariates.
    ``covariances`` maps labels to (cov_type, cov_kwds). The result is the estimates, and for each
    label the standard errors and degrees of freedom. ``check`` compares a few with ``crt.wls``.
    """

    def wls(arm, **covariance):
        treated = arm[population["cluster"]]
        y = np.where(treated, population["y1"], population["y0"])
        data = {**population, "T": treated, "y": y}
        return crt.wls(formula, data, cluster="cluster", **options, **covariance)

    analysis = wls(arms[0])._estimate
    control, effect = (
        analysis.estimator.prepare(
            ClusterSums.from_sample(replace(analysis.sample, outcome=y), analysis.spec.estimand)
        )
        for y in (population["y0"], population["y1"] - population["y0"])
    )
    fit = _fit(control, effect, arms)
    estimate, errors = fit.ate[:, 0] + effect.centre[-1], {}
    for label, (cov_type, cov_kwds) in covariances.items():
        other = analysis.with_covariance(cov_type, cov_kwds)
        std_err, df = other.std_err(fit, fit.effects)[:, 0], other.df(fit, fit.effects)[:, 0]
        errors[label] = std_err, df
        for draw in (1, len(arms) // 2, -1) if check else ():
            direct = wls(arms[draw], cov_type=cov_type, cov_kwds=cov_kwds).ate.iloc[0]
            np.testing.assert_allclose(
                [estimate[draw], std_err[draw], df[draw]],
                direct[["estimate", "std_err", "df"]],
                rtol=1e-9,
                atol=1e-12,
            )
    return estimate, errors


def _fit(control, effect, arms):
    """Fit y0 + T·effect, though the kernels take one outcome for all assignments.

    T·effect enters as a last covariate of y0, whose slope is held at -1.
    """
    model, within = control.model, control.within
    model = Model(
        model.form,
        [*model.covariates, "effect"],
        [*model.slopes, "T:effect"],
        np.append(model.base, len(model.covariates)),
        np.vstack([model.by_arm, [0, 1]]),
    )
    if within is not None:
        deviation = np.insert(within.deviation, -1, effect.within.deviation[-1], axis=0)
        within = replace(within, deviation=deviation)
    trial = replace(
        control,
        model=model,
        mean=np.insert(control.mean, -1, effect.mean[-1], axis=0),
        centre=np.insert(control.centre, -1, effect.centre[-1]),
        within=within,
    )
    moments, size = CrossProducts(trial, arms), len(model.slopes)
    add_last_two = np.eye(size, size + 1)
    add_last_two[-1, -1] = 1
    free = Slopes.solve(
        SimpleNamespace(
            cross=add_last_two @ moments.cross @ add_last_two.T,
            total=moments.total[:, :-1],
            within=moments.within[:, :-1],
        )
    )
    last = ((0, 0), (0, 1))
    slopes = Slopes(
        np.pad(free.coef, last, constant_values=-1),
        np.pad(free.root, (*last, (0, 1))),
        np.pad(free.kept, last),
        np.pad(free.cluster_level, last),
    )
    return LeastSquaresFit(trial, arms, moments, slopes)


def rejects(error, std_err, df):
    """Tell where a two-sided 5% test rejects."""
    return np.abs(error) > critical_value(df, 0.05) * std_err


def average(row, column, values, target, target_runs, digits):
    """Make a cell from independent runs, of which the paper averaged ``target_runs``.

    The paper's error is then the spread of our runs over √target_runs, with its rounding.
    """
    spread = float(np.std(values, ddof=1))
    theirs = math.hypot(spread / math.sqrt(target_runs), 10.0**-digits / math.sqrt(12))
    ours = float(np.mean(values))
    return Cell(row, column, ours, spread / math.sqrt(len(values)), target, theirs, digits)
