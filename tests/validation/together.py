"""Joint tests, bands, Romano-Wolf and instruments: each holds, or the user is warned."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from clusterrct.estimands._instruments import TwoStage
from tests.listening import heard
from tests.validation.harness import Study

TRIALS, OUTCOMES, DRAWS = 1000, 5, 199
CLUSTERS, TYPES = (20, 50, 200), ("design", "design_robust")
SIZES = {
    "5 to 25": lambda rng, m: rng.integers(5, 26, m),
    "lognormal": lambda rng, m: np.clip(np.rint(12 * rng.lognormal(0, 0.8, m)), 3, 200).astype(int),
}
NOT_ON_ERRORS = {"dropped_rows", "dropped_blocks", "size_bias", "unequal_block_effects"}
NAMES = [f"y{k}" for k in range(OUTCOMES)]


def trial(rng, m, sizes, matched, arms):
    """Return the design, and a function that draws a variable with an ICC of 0.2."""
    m += -m % arms
    arm = np.concatenate([rng.permutation(arms) for _ in range(m // arms)])
    arm = arm if matched else rng.permutation(arm)
    school = np.repeat(np.arange(m), SIZES[sizes](rng, m))

    def noise():
        return np.sqrt(0.2) * rng.normal(size=m)[school] + np.sqrt(0.8) * rng.normal(
            size=len(school)
        )

    return {"school": school, "block": school // arms, "T": arm[school]}, noise


def judged(call):
    """Return whether a step errs, and whether it or its fit warns; None if it is refused."""
    try:
        (wrong, notes), said = heard(call)
    except crt.DesignError:
        return None
    return wrong, bool({*said, *(note.code for note in notes)} - NOT_ON_ERRORS)


def across_outcomes(rng, m, sizes, matched):
    data, noise = trial(rng, m, sizes, matched, 2)
    common = noise()
    for name in NAMES:
        data[name] = np.where(rng.random(len(common)) < 0.1, np.nan, common + noise())
    data |= {"x": noise(), "z": noise()}
    data["rare"] = 1.0 * (data["school"] < 10)
    formula = f"{' + '.join(NAMES)} ~ T{' + block' * matched}"
    for cov_type in TYPES:
        fits = crt.wls(formula, pd.DataFrame(data), cluster="school", cov_type=cov_type)
        every, tables = crt.stack(fits), [fit.ate for fit in fits.values()]
        steps = [partial(joint, every), partial(bands, every)]
        steps += [partial(romano_wolf, given, rng) for given in (fits, tables)]
        yield [judged(step) for step in [*steps, partial(moderators, fits["y0"])]]


def joint(every):
    test = every.test()
    return test.pvalue < 0.05, test.notes


def bands(every):
    table = every.bands()
    return ((table.conf_low > 0) | (table.conf_high < 0)).any(), table.notes


def romano_wolf(given, rng):
    table = crt.adjust_pvalues(given, "romano-wolf", reps=DRAWS, seed=rng)
    return table.pvalue_adjusted.min() <= 0.05, table.notes


def moderators(fit):
    found = fit.moderators(["x", "z", "rare"])
    return found.pvalue < 0.05, found.notes


def with_instruments(rng, m, sizes, matched):
    data, noise = trial(rng, m, sizes, matched, 3)
    shared, own, arm = noise(), noise(), data["T"]
    data |= {"strong": 2.0 * arm + shared + own, "weak": 0.15 * arm + shared + own}
    data["other"] = 3.0 * (arm == 1) + noise()
    error, right = shared + noise(), f" ~ C(T){' + block' * matched}"
    data |= {f"y_{name}": data[name] + error for name in ("strong", "weak")}
    for cov_type in TYPES:
        fits = crt.wls("y_strong + y_weak" + right, data, cluster="school", cov_type=cov_type)
        strong, weak = fits.values()
        steps = [partial(iv, strong, ["strong"]), partial(iv, strong, ["strong", "other"])]
        steps += [partial(iv, weak, ["weak"]), partial(anderson_rubin, weak)]
        yield [judged(step) for step in steps]


def iv(fit, columns):
    table = fit.iv(columns).effects
    return not table.conf_low.iloc[0] <= 1 <= table.conf_high.iloc[0], table.notes


def anderson_rubin(fit):
    """The set holds the truth if the test that it inverts does not reject that."""
    stages = TwoStage(fit._estimate, fit.model.data.frame[["weak"]].to_numpy().T)
    return stages.test(np.ones(1)).pvalue < 0.05, fit.ate.notes


def simulate(analyse, setting, trials, seed):
    rng = np.random.default_rng(seed)
    found = zip(*(list(analyse(rng, *setting)) for _ in range(trials)), strict=True)
    return [
        (setting, name, list(zip(*own, strict=True)))
        for name, own in zip(TYPES, found, strict=True)
    ]


def jobs(analyse, scale):
    settings = itertools.product(CLUSTERS, SIZES, (False, True))
    trials = max(2, int(TRIALS * scale))
    return [partial(simulate, analyse, one, trials, seed) for seed, one in enumerate(settings)]


def cell(results):
    made = np.array([one for one in results if one is not None]).reshape(-1, 2)
    if len(made) < len(results) / 2:
        return "refused"
    wrong, warned = 100 * made.mean(axis=0)
    return f"{wrong:.1f}" + (f" ({warned:.0f})" if warned >= 0.5 else "")


def table(headings, found):
    rows = [["Type", "Clusters", "Sizes", "Matched", *headings], ["---"] * (4 + len(headings))]
    for (m, sizes, matched), name, steps in sorted(found, key=lambda row: row[1]):
        rows.append([f"`{name}`", str(m), sizes, "yes" if matched else "no", *map(cell, steps)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


STUDIES = [
    Study(
        "together-outcomes",
        "Joint tests, bands and Romano-Wolf",
        f"""
Each of {TRIALS:,} simulated trials has {OUTCOMES} outcomes without an effect, with correlations
of 0.5 and an intraclass correlation of 0.2. Each outcome lacks a tenth of the rows. Clusters have 5
to 25 rows, or a lognormal number with a median of 12 and a coefficient of variation of 0.95. The
fit is `T`, or `T + block` in pairs. A cell gives the percentage of trials with any false finding at
5%, to about ±0.7, and in parentheses the percentage with a warning on the errors, of the step or of
a fit. The columns are `stack(fits).test()`; `bands()`; Romano-Wolf with {DRAWS} draws, of the
results and of their tables; and the joint test of three `moderators`, of which one marks only ten
clusters.
""",
        partial(jobs, across_outcomes),
        """
Under `design`, the joint test and the bands err too often with few or very unequal clusters, as its
intervals do. The worst cells are warned of in nearly every trial, but some between 7% and 8%
in few or none. Romano-Wolf of results resamples the clusters, and holds under both types; of tables
it draws from a normal distribution, and is like the bands. Under `design_robust` nothing exceeds
6%. Its joint test is very conservative with few or unequal clusters, and does not warn of that:
the least p-value of Romano-Wolf is then the sharper test of "no effect on any outcome".
""",
        partial(table, ["Joint test", "Bands", "Romano-Wolf", "Of tables", "Moderators"]),
    ),
    Study(
        "together-instruments",
        "Instruments",
        """
The same sizes and number of trials, with three arms, so 21, 51 or 201 clusters; matched ones are in
triples. The amount received rises by 2 from arm to arm, or by 0.15 where it is weak, with noise of
variance 2 that has a correlation of 0.5 with the outcome's. A cell gives the percentage of 95%
intervals that miss, and in parentheses the percentage with a warning. The columns are `iv` of the
strong amount; the same beside a second column; `iv` of the weak amount; and its Anderson-Rubin set,
for which only the fit's own warnings count.
""",
        partial(jobs, with_instruments),
        """
Under `design_robust`, no interval misses in more than 7% of the trials. Under `design`, intervals
are too narrow with few or very unequal clusters, and so is the Anderson-Rubin set, which guards
against a weak instrument but not against an error that is too small.
""",
        partial(table, ["One column", "Two columns", "Weak", "Anderson-Rubin"]),
    ),
]
