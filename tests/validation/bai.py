"""Matched pairs: the simulations of Bai, Liu, Shaikh and Tabord-Meehan (2023), section 4."""

import math
from functools import partial

import numpy as np
from scipy import stats

from clusterrct.inference._randomization import RandomizationTest
from clusterrct.numerics._matching import match_pairs
from tests.validation._bai_tables import INTERVALS, RANDOMIZATION
from tests.validation._cluster_means import CHECKED, Shortcut, assert_same, effect
from tests.validation.harness import Cell, Study, percent

PAPER_REPS = 2000  # inferred: every rate in the tables is a multiple of 1/2000
Z = stats.norm.ppf(0.975)
RANGES = {"1.11": 49, "1.42": 149, "1.99": 249, "3.31": 349, "9.80": 449}  # the paper's R
PAIRS = (12, 50, 100)
TEST_PAIRS = (12, 26)
# Matching on two variables is the slow step, so several trials share one.
TRIALS_PER_MATCHING = {("x", "size"): {50: 2, 100: 5}, ("h", "size"): {50: 4, 100: 10}}
TEST_DRAWS = 199
# The model and the matching variables of each table.
TABLES = {
    1: ("1", ("x",)),
    2: ("1", ("x", "size")),
    3: ("2", ("x",)),
    4: ("2", ("x", "size")),
    7: ("Adj.", ("h", "size")),
}


def matched_clusters(rng, pairs, spread, model, on):
    """Draw the matching variables; order clusters so that pairs, and pairs of pairs, adjoin."""
    n = 2 * pairs
    xn = rng.beta(2, 4, n)
    size = 500 - spread + rng.binomial(spread, 1 - xn if model == "Adj." else xn)
    drawn = {"x": rng.beta(2, 4, n), "h": rng.random(n), "size": size}
    points = np.column_stack([drawn[name] for name in on])
    matched = match_pairs(points, on).pairs
    order = matched[match_pairs(points[matched].mean(axis=1), on).pairs].ravel()
    return {name: drawn[name][order] for name in on}


def simulate(rng, matched, spread, model):
    """Draw all that the matching did not use, from its distribution given what it did use."""
    n = len(next(iter(matched.values())))
    if "size" in matched:
        size = matched["size"]
        count = 500 - size if model == "Adj." else size - (500 - spread)
        xn = rng.beta(2 + count, 4 + spread - count)  # the beta prior, given a binomial count
    else:
        xn = rng.beta(2, 4, n)
        size = 500 - spread + rng.binomial(spread, xn)
    x = matched["x"] if "x" in matched else rng.beta(2, 4, n)
    treated = (np.arange(n) + np.repeat(rng.integers(2, size=n // 2), 2)) % 2
    if model == "1":
        mean = 10 * (x - 1 / 3) + 6 * (xn - 1 / 3) + 2
    else:
        mean = treated * (10 * (x**2 - 1 / 7) + 6 * (xn - 1 / 3) + (2 if model == "2" else 25))
    y = mean + rng.normal(0, 2 / np.sqrt(size))
    block = np.arange(n) // 2
    return matched | {"y": y, "T": treated, "block": block, "size": size, "x": x, "xn": xn}


def true_effect(model, spread):
    """Return E[N (mu_1 - mu_0)] / E[N]; Beta(2, 4) has mean 1/3 and variance 2/63."""
    tilt = 6 * spread * 2 / 63
    return {
        "1": 0.0,
        "2": 2 + tilt / (500 - spread * 2 / 3),
        "Adj.": 25 - tilt / (500 - spread / 3),
    }[model]


def covariance_types(trial, on):
    """Return the function from a trial to the three analyses of Tables 1 to 4."""
    shortcut = Shortcut(trial, cov_type="matched_pair")

    def analyse(trial, check):
        first = shortcut(trial)
        found = {"matched_pair": first}
        found |= {name: first.with_covariance(name, {}, False) for name in ("CR0", "pcve")}
        if check:
            results = shortcut.in_full(trial, cov_kwds={"match_on": on})
            assert_same(first, results)
            for name in ("CR0", "pcve"):
                assert_same(found[name], results.get_robustcov_results(name, use_t=False))
        return found

    return analyse


def estimators(trial, on):
    """Return the function from a trial to the two analyses of Table 7."""
    shortcuts = {
        "wls": Shortcut(trial, cov_type="matched_pair"),
        "pair_adjusted": Shortcut(trial, ("x", "xn"), estimator="pair_adjusted"),
    }

    def analyse(trial, check):
        found = {name: shortcut(trial) for name, shortcut in shortcuts.items()}
        if check:
            for name, shortcut in shortcuts.items():
                assert_same(found[name], shortcut.in_full(trial, cov_kwds={"match_on": on}))
        return found

    return analyse


def interval_cells(key, pairs, effects, truth):
    """Summarize (matchings, trials, 2) effects; only the matchings are independent."""
    table, ratio, name = key
    row = f"Table {table}, ratio {ratio}, `{name}`"
    coverage, length = INTERVALS[key][PAIRS.index(pairs) :: len(PAIRS)]
    lengths = 2 * Z * effects[..., 1]
    hits = abs(effects[..., 0] - truth) <= lengths / 2
    column = f"Coverage, G = {pairs}"
    cell = percent(row, column, hits.ravel(), coverage, None if coverage is None else PAPER_REPS)
    error = max(cell.error, 100 * stats.sem(hits.mean(axis=1)))
    return [
        Cell(row, column, cell.ours, error, coverage, cell.target_error),
        Cell(
            row,
            f"Length, G = {pairs}",
            lengths.mean(),
            stats.sem(lengths.mean(axis=1)),
            length,
            lengths.std() / math.sqrt(PAPER_REPS),
            digits=3,
        ),
    ]


def intervals(tables, ratio, pairs, reps):
    """Run one design for tables that match in the same way, and so can share the matchings."""
    spread, (model, on) = RANGES[ratio], TABLES[tables[0]]
    rng = np.random.default_rng([tables[0], spread, pairs])
    each = TRIALS_PER_MATCHING.get(on, {}).get(pairs, 1)
    effects, analyse = {}, None
    for number in range(max(2, reps // each)):
        matched = matched_clusters(rng, pairs, spread, model, on)
        for table in tables:
            for repeat in range(each):
                trial = simulate(rng, matched, spread, TABLES[table][0])
                analyse = analyse or (estimators if table == 7 else covariance_types)(trial, on)
                for name, analysis in analyse(trial, number < CHECKED and repeat == 0).items():
                    effects.setdefault((table, ratio, name), []).append(effect(analysis))
    cells = []
    for key, values in effects.items():
        truth = true_effect(TABLES[key[0]][0], spread)
        cells += interval_cells(key, pairs, np.reshape(values, (-1, each, 2)), truth)
    return cells


def randomization(on_size, ratio, pairs, reps):
    spread, on = RANGES[ratio], ("x", "size") if on_size else ("x",)
    rng = np.random.default_rng([5, on_size, spread, pairs])
    rejected, shortcut = {}, None
    for number in range(reps):
        matched = matched_clusters(rng, pairs, spread, "1", on)
        for table, model in ((5, "1"), (6, "2")):
            trial = simulate(rng, matched, spread, model)
            shortcut = shortcut or Shortcut(trial, cov_type="matched_pair")
            analysis, seed = shortcut(trial), int(rng.integers(2**32))
            for what, distance in (("Size", 0), ("Power", 1 / 4)):
                null = true_effect(model, spread) - distance
                pvalue = RandomizationTest(
                    analysis, TEST_DRAWS, seed, null, "two-sided", None
                ).pvalue
                if number < CHECKED:
                    results = shortcut.in_full(trial, cov_kwds={"match_on": on})
                    assert pvalue == results.randomization_test(TEST_DRAWS, seed, null).pvalue
                rejected.setdefault((table, what), []).append(pvalue <= 0.05)
    cells = []
    for (table, what), hits in rejected.items():
        row = f"Table {table}, matched on {'X and N' if on_size else 'X'}, ratio {ratio}"
        target = RANDOMIZATION[table, on_size, ratio][
            2 * (what == "Power") + TEST_PAIRS.index(pairs)
        ]
        paper_reps = None if target is None else PAPER_REPS
        cells.append(percent(row, f"{what}, G = {pairs}", hits, target, paper_reps))
    return cells


def interval_jobs(tables, scale):
    return [
        partial(intervals, tables, ratio, pairs, round(2000 * scale))
        for ratio in ("1.11", "1.99", "9.80")
        for pairs in PAIRS
    ]


def randomization_jobs(scale):
    return [
        partial(randomization, on_size, ratio, pairs, max(2, round(1000 * scale)))
        for on_size in (False, True)
        for ratio in RANGES
        for pairs in TEST_PAIRS
    ]


STUDIES = [
    Study(
        "bai-1-3",
        "Bai et al., Tables 1 and 3: pairs matched on a covariate",
        """
Simulated trials of G pairs of clusters, as in section 4.1 of Bai, Liu, Shaikh and Tabord-Meehan
(2023). Clusters have up to 500 members, and the ratio is that of the largest possible size to the
smallest. Table 1 has no effect (Model 1); in Table 3 the effect varies with the covariates
(Model 2). Clusters are paired on X, and so are the pairs. The call is
`crt.wls("y ~ T", data, cluster="cluster", block="block", cov_type=..., use_t=False)`; the paper's
CR is `CR0`. For speed the fits take cluster means, and each design checks on three trials that
this equals the call on rows of people.

A cell is the coverage in percent, or the mean length, of the 95% interval in 2,000 trials. The
paper's figure is in brackets, except where it was illegible in our copy. Its error assumes 2,000
trials, since all its rates are multiples of 1/2,000.
""",
        partial(interval_jobs, (1, 3)),
        """
With 12 pairs `matched_pair` covers only 88.7% to 92.5%; with 100 it covers 94% to 95%. `CR0`
ignores the pairing, and in Table 1 its intervals are 1.6 to 1.9 times as long. `pcve` is as short
as `matched_pair` when the effect is constant, and as long as `CR0` when it varies.
""",
    ),
    Study(
        "bai-2-4",
        "Bai et al., Tables 2 and 4: pairs matched on a covariate and on size",
        """
As for Tables 1 (here 2) and 3 (here 4), with clusters paired by least total Mahalanobis distance
on X and size. The paper does not say how it pairs the pairs; here `matched_pair` has
`cov_kwds={"match_on": ["x", "size"]}`. Of the 2,000 trials, two share each matching at G = 50 and
five at G = 100, with all else drawn afresh given X and size. The errors allow for this.
""",
        partial(interval_jobs, (2, 4)),
        """
Matching on size too shortens the `matched_pair` interval, in Table 2 by more than half from 50
pairs on. `CR0` gains nothing from it.
""",
    ),
    Study(
        "bai-7",
        "Bai et al., Table 7: covariate adjustment in pairs",
        """
Section 4.2 of the paper: the effect is about 25, and clusters and pairs are matched on size and on
a variable unrelated to the outcome. The rows are `y ~ T`, and `y ~ T + x + xn` with
`estimator="pair_adjusted"`, both with `matched_pair`. Cells are as for Table 1. Of the 2,000
trials, four share each matching at G = 50 and ten at G = 100. The errors allow for this.
""",
        partial(interval_jobs, (7,)),
        """
Adjustment shortens the interval when sizes are alike, but with 12 pairs it then covers only 86%.
With very unequal sizes it lengthens the interval at 12 and 50 pairs, here as in the paper. The
paper's slopes are fitted to cluster totals, so a difference in size within a pair, times the
outcome's level, enters them as noise. For the same reason its estimator (10) changes when a
constant is added to the outcome, unless sizes are equal within every pair.
""",
    ),
    Study(
        "bai-5-6",
        "Bai et al., Tables 5 and 6: the randomization test",
        """
The designs of Tables 1 to 4, with Model 1 in Table 5 and Model 2 in Table 6. The test is
`randomization_test(reps=199, null=...)` on the `matched_pair` fit. A cell is the percentage of
1,000 trials with p ≤ 0.05, with the paper's in brackets. For size the null is the true effect;
for power it is the true effect less 1/4.
""",
        randomization_jobs,
        """
In Table 5 treatment changes no outcome's distribution, so the test is exact. In Table 6 the effect
varies and the test is valid only in large samples: it rejects 2% to 7% of the time, most often
when sizes are very unequal and not matched on.
""",
    ),
]
