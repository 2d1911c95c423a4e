"""Stratified trials: Table 1 of Bugni, Canay, Shaikh and Tabord-Meehan (2024)."""

import math
from functools import partial

import numpy as np
from scipy import integrate, stats

from tests.validation._cluster_means import CHECKED, Shortcut, assert_same, effect
from tests.validation.harness import Cell, Study, percent

CLUSTERS, STRATA, SUPPORT, PAPER_REPS = 100, 10, 49, 5000
Z = stats.norm.ppf(0.975)
ESTIMANDS = ("cluster", "individual")  # the paper's θ1 and θ2
SAMPLED = {
    "all": lambda size: size,
    "10": lambda size: np.full_like(size, 10),
    "40%": lambda size: np.clip(size * 2 // 5, 10, 200),
}
# (design, members sampled, beta-binomial shape): mean estimate, mean estimated s.d. and
# coverage in percent, each for θ1 and then θ2.
TABLE = {
    (1, "all", (1, 1)): (-0.0016, 0.0016, 4.2885, 4.9375, 94.40, 94.26),
    (1, "all", (0.4, 0.4)): (-0.0080, -0.0070, 4.2864, 5.2952, 94.54, 93.10),
    (1, "all", (10, 50)): (-0.0001, -0.0010, 4.2808, 4.5852, 94.44, 94.86),
    (1, "10", (1, 1)): (0.0007, 0.0000, 4.3297, 4.9780, 94.26, 93.30),
    (1, "10", (0.4, 0.4)): (-0.0008, 0.0015, 4.3385, 5.3582, 94.60, 94.38),
    (1, "10", (10, 50)): (0.0023, 0.0063, 4.3414, 4.6545, 94.36, 94.40),
    (1, "40%", (1, 1)): (0.0090, 0.0087, 4.2827, 4.9091, 93.46, 93.38),
    (1, "40%", (0.4, 0.4)): (-0.0089, -0.0044, 4.2871, 5.3089, 94.26, 93.76),
    (1, "40%", (10, 50)): (0.0049, 0.0064, 4.2994, 4.5949, 94.36, 94.70),
    (2, "all", (1, 1)): (-0.0036, 0.4819, 4.2792, 4.7416, 94.74, 94.54),
    (2, "all", (0.4, 0.4)): (-0.0142, 0.6387, 4.2870, 5.0338, 94.58, 94.24),
    (2, "all", (10, 50)): (-0.0822, 0.2172, 4.2825, 4.5250, 93.42, 94.40),
    (2, "10", (1, 1)): (-0.0044, 0.4844, 4.3439, 4.8198, 94.48, 94.54),
    (2, "10", (0.4, 0.4)): (-0.0168, 0.6366, 4.3399, 5.1226, 94.02, 94.26),
    (2, "10", (10, 50)): (-0.0807, 0.2173, 4.3346, 4.5764, 94.80, 95.26),
    (2, "40%", (1, 1)): (-0.0129, 0.4673, 4.2884, 4.7446, 95.48, 94.28),
    (2, "40%", (0.4, 0.4)): (-0.0147, 0.6366, 4.2852, 5.0404, 94.04, 94.62),
    (2, "40%", (10, 50)): (-0.0800, 0.2201, 4.2922, 4.5273, 94.16, 93.98),
}


def standardized(u):
    """Give a Beta(2, 2) variable mean 0 and variance 1."""
    return (u - 0.5) * math.sqrt(20)


M0_MEAN = integrate.quad(
    lambda u: -math.log(standardized(u) + 3) * 6 * u * (1 - u), 0, 0.5 + 0.5 / math.sqrt(20)
)[0]


def mean_size(shape):
    return 10 * (1 + SUPPORT * shape[0] / sum(shape))


def true_effects(design, shape):
    """Return θ1 and θ2: in design 2 the effect is 1 in big clusters and -1 in small ones."""
    count = np.arange(SUPPORT + 1)
    chance, size = stats.betabinom.pmf(count, SUPPORT, *shape), 10 * (count + 1)
    effects = np.where(size >= mean_size(shape), 1, -1) * (design == 2)
    return chance @ effects, chance @ (effects * size) / mean_size(shape)


def simulate(rng, design, sampled, shape, own_mean):
    """Draw one trial from equation (27), under CAR-1."""
    while True:  # a stratum of one cluster lacks an arm, which the package refuses
        u = np.sort(rng.beta(2, 2, CLUSTERS))
        _, block, counts = np.unique(
            (u * STRATA).astype(int), return_inverse=True, return_counts=True
        )
        if counts.min() > 1:
            break
    z2 = standardized(u[np.argsort(block + rng.random(CLUSTERS))])  # shuffled within strata
    rank = np.arange(CLUSTERS) - (counts.cumsum() - counts)[block]
    treated = (rank < counts[block] // 2).astype(int)
    size = 10 * (1 + rng.binomial(SUPPORT, rng.beta(*shape, CLUSTERS)))
    big = size >= (size.mean() if own_mean else mean_size(shape))
    z1 = np.where(rng.random(CLUSTERS) < (0.5 if design == 1 else 0.25 + big / 2), 1, -1)
    eta = rng.uniform(0, np.where(treated, 5, 1))
    m = np.where(treated, z2, -np.log(z2 + 3) * (z2 <= 0.5) - M0_MEAN)
    noise = rng.normal(0, np.sqrt((1 + treated) / SAMPLED[sampled](size)))
    return {"y": eta * z1 + m + noise, "T": treated, "block": block, "size": size}


def figures(analysis):
    """Return the estimate and its standard error: as it is, by default, and with (24) twice."""
    estimate, std_err = effect(analysis)
    by_default = effect(analysis.with_covariance("stratified", {}))[1]
    between = analysis.cov._contributions(analysis.fit, analysis.fit.effects)["block"]
    return estimate, std_err, by_default, math.sqrt(std_err**2 + (between**2).sum())


def mean_cell(row, column, values, target):
    theirs = values.std() / math.sqrt(PAPER_REPS)
    return Cell(row, column, values.mean(), stats.sem(values), target, theirs, digits=3)


def summarize(row, draws, truth, targets):
    (estimate, std_err, by_default, doubled), root = np.transpose(draws), math.sqrt(CLUSTERS)
    mean, sd, coverage = targets
    miss, actual = abs(estimate - truth), root * estimate.std(ddof=1)
    return [
        mean_cell(row, "Mean estimate", estimate, mean),
        Cell(row, "Actual s.d.", actual, actual / math.sqrt(2 * len(draws)), digits=2),
        mean_cell(row, "Estimated s.d.", root * std_err, sd),
        percent(row, "Coverage", miss <= Z * std_err, coverage, PAPER_REPS),
        percent(row, "Coverage, default `pi`", miss <= Z * by_default),
        mean_cell(row, "S.d., term doubled", root * doubled, sd),
        percent(row, "Coverage, term doubled", miss <= Z * doubled, coverage, PAPER_REPS),
    ]


def table_row(key, reps, own_mean=False):
    design, sampled, shape = key
    rng = np.random.default_rng([2024, list(TABLE).index(key), own_mean])
    trials = [simulate(rng, *key, own_mean) for _ in range(reps)]
    cells = []
    for j, (estimand, truth) in enumerate(zip(ESTIMANDS, true_effects(design, shape), strict=True)):
        shortcut = Shortcut(
            trials[0], estimand=estimand, cov_type="stratified", cov_kwds={"pi": 0.5}
        )
        for trial in trials[:CHECKED]:
            assert_same(shortcut(trial), shortcut.in_full(trial, SAMPLED[sampled](trial["size"])))
        row = f"Design {design}{'b' * own_mean}, BB{shape}, {sampled}, θ{j + 1}"
        draws = [figures(shortcut(trial)) for trial in trials]
        cells += summarize(row, draws, truth, TABLE[key][j::2])
    return cells


def jobs(scale):
    reps = max(2, round(2000 * scale))
    rows = [partial(table_row, key, reps) for key in TABLE]
    return [*rows, partial(table_row, (2, "all", (10, 50)), reps, own_mean=True)]


METHOD = """
Simulated trials of 100 clusters in ten strata, as in section 4 of Bugni, Canay, Shaikh and
Tabord-Meehan (2024). A row names the design (in design 2 the effect depends on size), the
beta-binomial distribution of sizes, the members sampled, and the estimand: θ1 is `"cluster"` and
θ2 `"individual"`. Half of each stratum, rounded down, is treated. A draw with a stratum of one
cluster, about one in three, is replaced, because the package refuses a stratum that lacks an arm.
The paper does not say how it treats odd strata or those of one cluster.

The call is `crt.wls("y ~ T", data, cluster="cluster", block="block", cluster_size="size",
estimand=..., cov_type="stratified", cov_kwds={"pi": 0.5})`. For speed the fits take cluster means,
and each row checks on three trials that this equals the call on rows of people. There are 2,000
trials a row, against the paper's 5,000. Standard deviations are multiplied by √100, coverage is
that of the 95% interval in percent, and the paper's figures are in brackets. The last two columns
are a diagnosis, not an option of the package: they count the variance's between-strata term, the
paper's (16) and (24), twice.
"""

REMARKS = """
**The paper's standard deviations and coverages are not reproduced.** Ours are 5% to 8% smaller
and cover 92% on average, against its 94%. The evidence is that its tables do not follow its
formulas:

- For design 1, BB(1, 1) and θ1, its Theorem 3.2 gives a limit of 4.274 by numerical integration.
  Its Table 3, with 5,000 clusters, prints 4.369. With the between-strata term doubled the limit is
  4.368, and the five other figures of design 1 with all members sampled also agree to 0.003.
  (In design 2 so does θ1, but θ2 differs by up to 1.3%.) Intervals that much too long would cover
  95.5%, which is the mean coverage in that table.
- Doubling the term here brings every standard deviation within 1.5% of the paper's. What remains,
  often more than three errors, and the three coverages still in bold are unexplained. We have not
  seen the authors' code, so the doubling is an inference.
- The package takes variances within cells, where (15) and (23) take raw second moments. That is
  not the cause: in three of these designs the printed equations gave a mean standard deviation
  within 0.01 of the package's form. Keeping the draws with a stratum of one cluster moved it as
  little.

**With five clusters in an average cell, `stratified` is too small**, by about 9% of the actual
standard deviation: a cell's variance is divided by its count, with no allowance for its estimated
mean. The default `pi`, the share actually treated, helps little. The type is for large strata.

In design 2 with BB(10, 50), the paper's mean estimates are 0.06 from its own true values, -0.141
and 0.163; ours are within about 0.03. Design 2b calls a cluster big when it reaches the sample's
mean size, not the population's as the paper states, and that reproduces its estimates.
"""

STUDIES = [Study("bugni-1", "Bugni et al., Table 1: ten strata", METHOD, jobs, REMARKS)]
