"""Spillovers, quantiles, win probabilities and survival: each covers, or the user is warned."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import clusterrct as crt
from tests.validation.harness import Study

TRIALS, CLUSTERS = 1000, (12, 40, 100)
SIZES = {
    "10 to 50": lambda rng, m: rng.integers(10, 51, m),
    "lognormal": lambda rng, m: np.clip(np.rint(24 * rng.lognormal(0, 0.8, m)), 5, 400).astype(int),
}
# The number of clusters in a block, and the formula's right side.
DESIGNS = {
    "none": (None, "T"),
    "none, x": (None, "T + x"),
    "of 4, x": (4, "T*block + x"),
    "pairs, x": (2, "T + block + x"),
}
EFFECT, ICC, CUTS = 0.3, 0.15, np.array([-0.7, 0.3, 1.2])
LEVELS, TIMES, HORIZON = [0.1, 0.5, 0.9], [6, 24], 24
DESCRIBES = {"dropped_rows"}


class Trial:
    """A score with variance 1 about its block's level, and its true distribution."""

    def __init__(self, rng, m, sizes, design):
        per_block, self.right = DESIGNS[design]
        per_block, self.rng = per_block or m, rng
        block = np.arange(m) // per_block
        arm = np.concatenate([rng.permutation(per_block) % 2 for _ in range(m // per_block)])
        self.size = SIZES[sizes](rng, m)
        self.school = np.repeat(np.arange(m), self.size)
        self.level = rng.normal(0, 0.5, m // per_block)
        self.share = np.bincount(block, self.size) / self.size.sum()
        x, self.arm = self.noise(), arm[self.school]
        self.untreated = self.level[block][self.school] + 0.6 * x + 0.8 * self.noise()
        self.score = self.untreated + EFFECT * self.arm
        columns = {"school": self.school, "block": block[self.school], "T": self.arm, "x": x}
        self.data = pd.DataFrame(columns)

    def noise(self):
        shared = self.rng.normal(size=len(self.size))[self.school]
        return np.sqrt(ICC) * shared + np.sqrt(1 - ICC) * self.rng.normal(size=len(shared))

    def below(self, score, arm):
        """Return the true share of an arm whose score is below each value."""
        return special.ndtr(np.subtract.outer(score, self.level) - EFFECT * arm) @ self.share

    def quantile(self, level, arm):
        return optimize.brentq(lambda score: self.below(score, arm) - level, -9, 9)

    def fit(self, outcome, call=crt.wls, **keywords):
        data = self.data.assign(y=outcome)
        return call(
            f"y ~ {self.right}", data, cluster="school", cov_type="design_robust", **keywords
        )


def judged(table, truth):
    """Return for each row whether it covers, and whether the table has a warning."""
    warned = bool({note.code for note in table.notes} - DESCRIBES)
    covers = (table.conf_low.to_numpy() <= truth) & (truth <= table.conf_high.to_numpy())
    return [(one, warned) for one in covers]


def spillovers(trial):
    rng, school = trial.rng, trial.school
    turn = pd.Series(rng.random(len(school))).groupby(school).rank().to_numpy()
    offered = turn <= np.rint(np.where(trial.arm, 0.7, 0.3) * trial.size[school])
    received = offered & (rng.random(len(school)) < 0.7)
    own = rng.normal(0.5, 0.2, len(trial.size))[school]
    trial.data = trial.data.assign(offered=offered, received=received)
    table = trial.fit(trial.score + own * received).spillovers("offered")
    _, *found = judged(table, np.array([0.35, 0.35, EFFECT, EFFECT + 0.35, EFFECT]))
    return [*found, judged(table.iv("received").effects, 0.5)[1]]


def distributions(trial):
    def earnings(score):
        return np.exp(0.7 * score)

    res = trial.fit(earnings(trial.score))
    truth = np.array(
        [earnings(trial.quantile(p, 1)) - earnings(trial.quantile(p, 0)) for p in LEVELS]
    )
    found = [judged(res.quantile_effects(p), x)[0] for p, x in zip(LEVELS, truth, strict=True)]
    covers, warned = zip(
        *judged(res.quantile_effects(LEVELS, simultaneous=True), truth), strict=True
    )
    gaps = np.subtract.outer(trial.level, trial.level) + EFFECT
    wins = trial.share @ special.ndtr(gaps / np.sqrt(2)) @ trial.share
    control, treated = (np.diff([0, *trial.below(CUTS, arm), 1]) for arm in (0, 1))
    graded = trial.fit(np.digitize(trial.score, CUTS)).win_probability()
    return [
        *found,
        (all(covers), warned[0]),
        *judged(res.win_probability(), wins),
        *judged(graded, treated @ (control.cumsum() - control / 2)),
    ]


def survival(trial):
    time = 15 * np.exp(trial.score)
    followed = np.minimum(trial.rng.exponential(60, len(time)), 30)
    res = trial.fit(np.minimum(time, followed), crt.survival, event=time <= followed)
    grid = (np.arange(400) + 0.5) * HORIZON / 400
    alive = np.array([1 - trial.below(np.log(np.append(TIMES, grid) / 15), arm) for arm in (0, 1)])
    (early, late), means = alive[:, :2].T, HORIZON * alive[:, 2:].mean(axis=1)
    return [
        *judged(res.at(TIMES[0]), np.diff(early)),
        *judged(res.at(TIMES[1]), np.diff(late)),
        *judged(res.at(TIMES[1], "ratio"), late[1] / late[0]),
        *judged(res.at(TIMES[0], "ratio", failure=True), (1 - early[1]) / (1 - early[0])),
        *judged(res.restricted_mean(HORIZON), np.diff(means)),
        *judged(res.restricted_mean(HORIZON, "ratio"), means[1] / means[0]),
    ]


def simulate(analyse, setting, trials, seed):
    rng, found = np.random.default_rng(seed), []
    for _ in range(trials):
        try:
            found.append(analyse(Trial(rng, *setting)))
        except crt.DesignError:
            continue
    return [(setting, np.array(found, float), trials)]


def jobs(analyse, scale):
    settings, trials = itertools.product(CLUSTERS, SIZES, DESIGNS), max(2, int(TRIALS * scale))
    return [partial(simulate, analyse, one, trials, seed) for seed, one in enumerate(settings)]


def cell(results):
    covered, warned = 100 * results.mean(axis=0)
    return f"{covered:.1f}" + (f" ({warned:.0f})" if round(warned) else "")


def table(headings, found):
    rows = [["Clusters", "Sizes", "Blocks", *headings], ["---"] * (3 + len(headings))]
    for setting, results, _ in found:
        rows.append([*map(str, setting), *map(cell, results.swapaxes(0, 1))])
    refused = sum(trials - len(results) for _, results, trials in found)
    text = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return text + (
        f"\n\nIn {refused} of all the trials a step was refused; they are left out."
        if refused
        else ""
    )


STUDIES = [
    Study(
        "beyond-spillovers",
        "Spillovers",
        f"""
Each row has {TRIALS:,} simulated trials under `design_robust`. Clusters have 10 to 50 people, or a
lognormal number with a median of 24 and a coefficient of variation of 0.95. A score has an
intraclass correlation of {ICC} within blocks, whose levels have a standard deviation of 0.5, and
the treated arm adds {EFFECT}. A covariate `x` explains 36% of it. Half the clusters are treated:
without blocks, in blocks of 4 under `T*block`, or in pairs under `T + block`. The truth is that of
the population from which each block's clusters are drawn. A cell gives the percentage of 95%
intervals that cover, to about ±0.7, and in parentheses the percentage with a warning.

Here the control offers the treatment to 30% of its members and the other arm to 70%. Seven in ten
take it up, and gain 0.5, with a standard deviation of 0.2 between clusters. The direct effect, and
that on compliers by `iv`, are the treated arm's.
""",
        partial(jobs, spillovers),
        "",
        partial(table, ["Direct", "Spillover", "Total", "On those offered", "Compliers"]),
    ),
    Study(
        "beyond-distributions",
        "Quantiles and win probabilities",
        """
The same trials, with the lognormal outcome exp(0.7 × score). The columns are the quantile effects
at three levels; their simultaneous intervals, which must all cover; and the win probability, of
that outcome and of the score cut into four grades.
""",
        partial(jobs, distributions),
        """
Where values are tied, a quantile's interval can fail badly, and so can one in a tail that holds
only a few people. [Both warn](distributions.md#quantile-effects).
""",
        partial(table, ["At 0.1", "At 0.5", "At 0.9", "Bands", "Wins", "Wins, grades"]),
    ),
    Study(
        "beyond-survival",
        "Survival",
        """
The same trials, with the time 15 exp(score). It is censored at an exponential time with mean 60, or
at 30. About a fifth have had the event by 6, and three fifths by 24. The columns are the
differences in survival at these times, its ratio, the ratio of the event's risks, and the
difference and the ratio of the restricted means up to 24.
""",
        partial(jobs, survival),
        """
No cell of these three tables is under 93%. With few clusters of very unequal size the intervals
are on the wide side. There, and in lognormal pairs, up to 14% of trials are warned of although
their intervals hold.
""",
        partial(
            table, ["At 6", "At 24", "Ratio at 24", "Risk ratio at 6", "Mean", "Ratio of means"]
        ),
    ),
]
