"""Size and precision when the data choose the covariates."""

from dataclasses import replace
from functools import partial

import numpy as np

import clusterrct as crt
from clusterrct import pipeline
from clusterrct.data._columns import clean
from clusterrct.data._labels import Levels
from clusterrct.preparation._lasso import choose
from tests.validation._fixed_population import assignments, rejects, rerandomize
from tests.validation.harness import Cell, Study, percent

POPULATIONS, DRAWS, LASSO_DRAWS, EFFECT_REPS = 40, 200, 15, 200
SIZE, EFFECT = 5, 0.5
GRID = [(m, p) for m in (20, 50, 100, 200) for p in (10, 200)]
TRUE = np.array([3, 2, 1]) / np.sqrt(14)


def population(rng, m, p, explained=0.5):
    """Draw independent candidates, of which three predict y; all have an ICC of 0.3."""
    cluster = np.repeat(np.arange(m), SIZE)
    noise = np.sqrt(0.3) * rng.normal(size=(p + 1, m))[:, cluster]
    noise += np.sqrt(0.7) * rng.normal(size=noise.shape)
    y = np.sqrt(explained) * TRUE @ noise[:3] + np.sqrt(1 - explained) * noise[p]
    names = [f"x{k}" for k in range(p)]
    return {"cluster": cluster, "y": y, **dict(zip(names, noise, strict=False))}, names


def after_lasso(data, names, arms, check):
    """Choose and fit anew under each assignment, reading the data only once."""
    first = {**data, "T": arms[0][data["cluster"]]}
    base = crt.wls("y ~ T", first, cluster="cluster")._estimate
    columns, effects = [clean(base.sample.frame[name], name) for name in names], []
    for seed, arm in enumerate(arms):
        sample = replace(base.sample, design=replace(base.sample.design, arms=Levels(arm, [0, 1])))
        kept, notes = choose(sample, columns, seed=seed)
        chosen = sample.with_covariates({c.name: c.values for c in kept})
        effects.append(np.ravel(pipeline.estimate(chosen, base.spec).effects))
    if check:
        public = crt.select_covariates("y ~ T", first, names, cluster="cluster", seed=0).fit()
        np.testing.assert_allclose(effects[0], public.ate.iloc[0][["estimate", "std_err", "df"]])
    return np.array(effects).T, bool(notes)


def chosen(m, p, scale):
    rng, found = np.random.default_rng([m, p]), {}
    fixed = {"None": "y ~ T", "True": "y ~ T + x0 + x1 + x2", "Score": "y ~ T + score"}
    for index in range(max(round(POPULATIONS * scale), 2)):
        data, names = population(rng, m, p)
        # Without an effect, the score is the same under every assignment.
        score = crt.prognostic_score("y", data, names, cluster="cluster", seed=rng)
        arms = assignments(rng, m, m // 2, DRAWS)
        few = {name: data[name] for name in ("cluster", *names[:3])}
        few |= {"y0": data["y"], "y1": data["y"], "score": score}
        results = {}
        for name, formula in fixed.items():
            estimate, errors = rerandomize(few, arms, formula, {"": ("design", {})})
            results[name] = estimate, *errors[""]
        results["Lasso"], warned = after_lasso(data, names, arms[:LASSO_DRAWS], index == 0)
        for name, (estimate, std_err, df) in results.items():
            unadjusted = results["None"][0][: len(estimate)]
            figures = rejects(estimate, std_err, df), estimate**2, unadjusted**2
            found.setdefault(name, []).append(np.mean(figures, axis=1))

    row, sizes, precisions = f"{m}, {p}" + " (warned)" * warned, [], []
    for name, figures in found.items():
        rejected, square, unadjusted = np.array(figures).T
        root, ratio = np.sqrt(len(square) - 1), square.mean() / unadjusted.mean()
        sizes.append(Cell(row, f"Size: {name}", 100 * rejected.mean(), 100 * rejected.std() / root))
        error = (square - ratio * unadjusted).std() / unadjusted.mean() / root
        precisions.append(Cell(row, f"Variance: {name}", ratio, error, digits=2))
    return sizes + precisions[1:]


def with_effect(m, explained, scale):
    rng, found = np.random.default_rng([m, round(100 * explained)]), []
    for _ in range(round(EFFECT_REPS * scale)):
        data, names = population(rng, m, 10, explained)
        data["T"] = data["cluster"] % 2
        data["y"] += EFFECT * data["T"]
        data["score"] = crt.prognostic_score("y", data, names, cluster="cluster", seed=rng)
        estimate, *_, low, high = crt.wls("y ~ T + score", data, cluster="cluster").ate.iloc[0]
        found.append([estimate - EFFECT, low <= EFFECT <= high])
    (error, covered), row = np.array(found).T, f"{m} clusters, R² = {explained}"
    bias = Cell(row, "Bias", error.mean(), error.std() / np.sqrt(len(error)), digits=3)
    return [bias, percent(row, "Coverage", covered)]


STUDIES = [
    Study(
        "covariates_chosen",
        "Size and precision after the lasso, and with a prognostic score",
        f"""
A row gives the numbers of clusters and of candidates, and whether `select_covariates` warns.
Clusters have {SIZE} people, three candidates explain half of the outcome's variance, and there is
no effect. Each of {POPULATIONS} simulated populations is randomized {DRAWS} times ({LASSO_DRAWS}
for the lasso), and fitted with `design`. The covariates are none, the three true ones,
`prognostic_score`, or those of `select_covariates`. Size is the percent of 5% tests that reject;
variance is that of the estimate, over that without covariates.
""",
        lambda scale: [partial(chosen, m, p, scale) for m, p in GRID],
        """
After the lasso the test rejects too often unless the clusters are many for the candidates, and
every such row is warned. The score keeps about the size of the true covariates, and has most of
their precision from 50 clusters on; with few clusters it is also more precise than the lasso.
""",
    ),
    Study(
        "covariates_score",
        "A prognostic score when there is an effect",
        f"""
The score is then learnt from outcomes that hold the effect. Each row is {EFFECT_REPS} such trials
with 10 candidates, which explain the share R², and an effect of {EFFECT}.
""",
        lambda scale: [partial(with_effect, 20, explained, scale) for explained in (0.5, 0)],
        """
The interval holds. A score that predicts nothing pulls the estimate about a tenth of the way to
zero with 20 clusters; `prognostic_score` warns when its predictions show no signal.
""",
    ),
]
