"""Coverage of each step that goes beyond the papers, and the size of tests after the fit."""

from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from clusterrct.estimands._balance import joint_randomization_test
from tests.validation.harness import Study, percent

REPS = 2000
EFFECT = 0.5


def simulate(rng, cells, sizes=(20, 40), random_strata=False, compliers=0.7, sloped=0.0):
    """Draw clusters from a population in which the average effect is EFFECT.

    Blocks lie along a score that predicts the outcome, as they do after matching. ``sloped``
    makes the effect vary with the score, by as much in either direction.
    """
    counts = np.array(cells)
    if random_strata:  # the strata's sizes are then random too
        totals = rng.multinomial(counts.sum(), counts.sum(axis=1) / counts.sum())
        treated = totals * counts[:, 1] // counts.sum(axis=1)
        counts = np.column_stack([totals - treated, treated])
    block, arm = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    m = len(block)
    if random_strata:
        score = np.linspace(-1, 1, len(counts))[block]
    else:
        score = np.sort(rng.uniform(-1, 1, m))[np.argsort(block + rng.random(m))]
    school = np.repeat(np.arange(m), rng.integers(sizes[0], sizes[1] + 1, m))
    n, treated = len(school), arm[school] > 0

    def noise():
        return rng.normal(0, np.sqrt(0.2), m)[school] + rng.normal(0, np.sqrt(0.8), n)

    x, w, girl = noise(), noise(), rng.random(n) < rng.uniform(0.2, 0.8, m)[school]
    complier = rng.random(n) < compliers
    untreated = score[school] + 0.6 * x + 0.8 * noise() + 0.3 * complier + 0.2 * girl
    columns = {"school": school, "block": block[school], "T": arm[school], "x": x, "w": w}
    return pd.DataFrame(columns).assign(
        y=untreated + treated * (EFFECT + sloped * score[school]),
        girl=girl,
        grade=rng.integers(3, size=n),
        received=treated & complier,
        y_received=untreated + EFFECT * (treated & complier),
    )


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", block="block", **options)


def covers(formula, **options):
    return partial(_covers, formula, options)


def _covers(formula, options, data):
    low, high = fit(formula, data, **options).ate.iloc[0, -2:]
    return low <= EFFECT <= high


def subgroups_differ(formula, column, options, data):
    return fit(formula, data, **options).subgroups(column).pvalue <= 0.05


def subgroups_differ_in_small_samples(data):
    return fit("y ~ T", data).subgroups("grade").small_sample_pvalue <= 0.05


def unbalanced(formula, data):
    return fit(formula, data).balance(["x", "w", "girl"]).pvalue <= 0.05


def estimands_differ(formula, data):
    return fit(formula, data).compare_estimands().loc["difference", "pvalue"] <= 0.05


def complier_interval(robust, data):
    cace = fit("y_received ~ T*block + x", data).cace("received")
    low, high = cace.anderson_rubin() if robust else cace.effects.iloc[0, -2:]
    return low <= EFFECT <= high


PAIRS, STRATA, BLOCKS = [[1, 1]] * 60, [[25, 25]] * 4, [[8, 8]] * 4
MATCHED, SLOPED = {"cov_type": "matched_pair"}, {"sloped": 0.5}
SAMPLED = {"random_strata": True, **SLOPED}
COVERAGE = {
    "`design`: three blocks of 8 and six pairs": (
        [[4, 4]] * 3 + [[1, 1]] * 6, {}, covers("y ~ T*block + x")),
    "`design`: one block of 12, two pairs and a triple": (
        [[6, 6], [1, 1], [1, 1], [2, 1]], {}, covers("y ~ T*block")),
    "`design`: three blocks of 6, and a lone pair that borrows": (
        [[3, 3]] * 3 + [[1, 1]], {}, covers("y ~ T*block + x")),
    "`design`: eight blocks of 4, sizes 10 to 100 (the known weakness)": (
        [[2, 2]] * 8, {"sizes": (10, 100)}, covers("y ~ T*block")),
    "`pcve`: 60 pairs, with a covariate": (PAIRS, {}, covers("y ~ T + x", cov_type="pcve")),
    "`matched_pair`: 60 pairs, with a covariate": (PAIRS, SLOPED, covers("y ~ T + x", **MATCHED)),
    "`matched_pair`: 61 triples, one treated": ([[2, 1]] * 61, SLOPED, covers("y ~ T", **MATCHED)),
    "`matched_pair`: 50 pairs and 10 triples": (
        ([[1, 1]] * 5 + [[1, 2]] + [[1, 1]] * 5 + [[2, 1]]) * 5, SLOPED,
        covers("y ~ T", **MATCHED)),
    "`matched_pair`: 60 fours, two control and two other arms": (
        [[2, 1, 1]] * 60, SLOPED, covers("y ~ T", **MATCHED)),
    "`matched_pair`: 200 such fours": ([[2, 1, 1]] * 200, SLOPED, covers("y ~ T", **MATCHED)),
    "`stratified`: 200 clusters in 4 strata, with a covariate": (
        STRATA, SAMPLED, covers("y ~ T + x", cov_type="stratified")),
    "`stratified`, `T*block`: 200 clusters, 30% to 70% treated": (
        [[35, 15], [25, 25], [25, 25], [15, 35]], SAMPLED,
        covers("y ~ T*block + x", cov_type="stratified")),
    "Complier interval: 64 clusters, 70% comply": (BLOCKS, {}, partial(complier_interval, False)),
    "Anderson-Rubin: 64 clusters, 1% comply": (
        BLOCKS, {"compliers": 0.01}, partial(complier_interval, True)),
}  # fmt: skip
SIZE = {
    "Two subgroups within 200 clusters, `design`": (
        STRATA, {}, partial(subgroups_differ, "y ~ T*block + x", "girl", {})),
    "Two subgroups within 64 clusters, `design`": (
        BLOCKS, {}, partial(subgroups_differ, "y ~ T*block + x", "girl", {})),
    "Three subgroups within 64 clusters, `design_fp`": (
        BLOCKS, {}, partial(subgroups_differ, "y ~ T*block", "grade", {"cov_type": "design_fp"})),
    "Two subgroups within 60 pairs, `design_sp`": (
        PAIRS, {}, partial(subgroups_differ, "y ~ T*block", "girl", {"cov_type": "design_sp"})),
    "Three subgroups within 20 clusters, `design`": (
        [[10, 10]], {}, partial(subgroups_differ, "y ~ T", "grade", {})),
    "The same, by `small_sample_pvalue`": ([[10, 10]], {}, subgroups_differ_in_small_samples),
    "Balance on three columns, 64 clusters in 4 blocks": (
        BLOCKS, {}, partial(unbalanced, "y ~ T*block")),
    "Balance on three columns, 20 pairs": (PAIRS[:20], {}, partial(unbalanced, "y ~ T*block")),
    "Equal estimands, 64 clusters of 10 to 100": (
        BLOCKS, {"sizes": (10, 100)}, partial(estimands_differ, "y ~ T*block + x")),
}  # fmt: skip


def run(cases, name, column, target, scale):
    (cells, options, outcome), rng = cases[name], np.random.default_rng(list(name.encode()))
    hits = [outcome(simulate(rng, cells, **options)) for _ in range(round(REPS * scale))]
    return [percent(name, column, hits, target)]


UNEQUAL = [[6, 2], [2, 6], [4, 4], [4, 4]]
ROBUST, HAJEK = {"cov_type": "design_robust"}, {"estimator": "hajek"}
CORRECTED = {
    "`design_robust`: 32 clusters, 25% to 75% treated": (UNEQUAL, "y ~ T*block + x", ROBUST),
    "`design_robust`: 16 pairs": (PAIRS[:16], "y ~ T*block + x", ROBUST),
    "`hajek`: 32 clusters, 25% to 75% treated": (UNEQUAL, "y ~ T + x", HAJEK),
    "`hajek`: 16 pairs": (PAIRS[:16], "y ~ T + x", HAJEK),
}


def run_corrected(name, scale):
    (cells, formula, options), rng = CORRECTED[name], np.random.default_rng(list(name.encode()))
    pvalues, columns = [], ["x", "w", "girl"]
    for _ in range(round(REPS * scale / 2)):
        res = fit(formula, simulate(rng, cells, sizes=(10, 100)), **options)
        found = {
            "Subgroups": res.subgroups("girl").small_sample_pvalue,
            "Balance": res.balance(columns).pvalue,
            "By randomization": joint_randomization_test(res._estimate, columns, 99, rng).pvalue,
            "Estimands": res.compare_estimands().loc["difference", "pvalue"],
        }
        pvalues.append(found)
    return [percent(name, test, p <= 0.05, 5) for test, p in pd.DataFrame(pvalues).items()]


def run_term(name, scale):
    """Test an interaction that is zero, beside an effect of one s.d. that the test leaves in."""
    cells, rng, pvalues = TERMS[name], np.random.default_rng(list(name.encode())), []
    for _ in range(round(REPS * scale / 2)):
        data = simulate(rng, cells)
        data = data.assign(y=data["y"] + 0.5 * (data["T"] > 0), a=data["T"] % 2, b=data["T"] // 2)
        if len(cells[0]) == 2:
            res, term = fit("y ~ T*girl + block", data), "T:girl[T.True]"
        else:  # both treatments together add up
            data["y"] += data["a"] * data["b"] * (EFFECT + 0.5)
            res, term = fit("y ~ a*b + block", data, treatment=["a", "b"]), "a:b"
        tests = {"Randomization": res.randomization_test, "Wild bootstrap": res.wild_bootstrap}
        pvalues.append({key: test(99, rng, term=term).pvalue for key, test in tests.items()})
    return [percent(name, test, p <= 0.05, 5) for test, p in pd.DataFrame(pvalues).items()]


TERMS = {"`T:girl`, 16 clusters": [[4, 4]] * 2, "`a:b` in a factorial, 24 clusters": [[3] * 4] * 2}


def jobs(cases, column, target):
    return lambda scale: [partial(run, cases, name, column, target, scale) for name in cases]


STUDIES = [
    Study(
        "extensions_coverage",
        "Coverage of 95% intervals",
        f"""
Each row is {REPS:,} simulated trials with clusters of 20 to 40, an intraclass correlation of 0.2
and an average effect of {EFFECT}. Blocks follow a score that predicts the outcome. In the rows for
`matched_pair` and `stratified` the effect varies with that score too, and the strata's sizes are
random, as those theories allow.
""",
        jobs(COVERAGE, "Coverage", 95),
        """
The known weakness is real, and the summary warns of it. The normal intervals of `pcve`,
`matched_pair` and `stratified` fall one or two points short at these sizes. The worst, with
60 fours, is a small-sample effect: it is gone with 200.
""",
    ),
    Study(
        "extensions_size",
        "Size of the tests after a fit",
        f"Percent of {REPS:,} such trials in which a 5% test rejects a true null.",
        jobs(SIZE, "Rejected", 5),
        """
RCT-YES's chi-squared test of subgroups holds its size with 200 clusters, and rejects too often with
fewer, because it takes the variances as known. `small_sample_pvalue` mends most of that. Between
pairs it is conservative, as is the variance that it uses.
""",
    ),
    Study(
        "extensions_robust",
        "The same tests under `design_robust` and `hajek`",
        f"""
Percent of {REPS // 2:,} such trials, with clusters of 10 to 100, in which a 5% test rejects a true
null: two subgroups by `small_sample_pvalue`; balance on three columns by Hotelling's test and by
randomization, with 99 draws; and equal estimands.
""",
        lambda scale: [partial(run_corrected, name, scale) for name in CORRECTED],
        """
No test rejects too often. The test by randomization has its nominal size. The others are
conservative, most of all when a few large clusters carry an arm, so they also have less power.
""",
    ),
    Study(
        "extensions_terms",
        "Resampling one coefficient",
        f"""
Percent of {REPS // 2:,} trials in two blocks in which `term=`, with 99 draws, rejects at 5% an
interaction that is zero. Each treatment has an effect of 1, so the randomization test is not exact.
""",
        lambda scale: [partial(run_term, name, scale) for name in TERMS],
        "Both tests keep their size; the randomization test can be a little conservative.",
    ),
]
