"""The coverage and length of six intervals over a grid of trials, and where a fit warns."""

import itertools
from dataclasses import asdict
from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.validation._grid import DESIGNS, METHODS, MIXED, THREE_ARMS, Population, Setting, grid
from tests.validation.harness import Cell, Study, percent

POPULATIONS, ASSIGNMENTS = 24, 50
SLICES = {
    "Two covariates": ({"twist": "covariates"}, DESIGNS),
    "0/1 outcome": ({"twist": "binary"}, DESIGNS),
    "Unequal variances": ({"twist": "variances"}, DESIGNS),
    "Three arms": ({}, THREE_ARMS),
    "A steep effect": ({"growth": 0.2, "shape": "steep", "icc": 0.02}, DESIGNS),
}


def slice_settings():
    for name, (changes, designs) in SLICES.items():
        for design, m, sizes in itertools.product(designs, (24, 120), ("10 to 100", "lognormal")):
            yield name, Setting(design, m, sizes, **{"icc": 0.2, "effect": 0.3} | changes)


def simulate(seed, label, setting, scale):
    """Return one record: each method's coverage, its error and its length, and the warnings."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(max(2, round(POPULATIONS * scale))):
        population = Population(setting, rng)
        arms = population.assignments(ASSIGNMENTS)
        fits, row = population.fits(arms[0]), {}
        for name, est in fits.items():
            estimate, margin = population.intervals(est, arms)
            row[name] = 100 * np.mean(abs(estimate - population.truth) <= margin)
            row[f"{name} length"] = margin.mean()
            codes = {note.code for note in est.warnings}
            missed = abs(estimate[0] - population.truth) > margin[0]
            row[f"{name} warned"] = 100.0 * bool(codes)
            row[f"{name} silent"] = 100.0 * (missed and not codes)
        rows.append(row)
    table = pd.DataFrame(rows)
    about = {"slice": label, "size_matters": setting.size_matters, **asdict(setting)}
    about["blocks"] = about.pop("design")
    return [about | dict(table.mean()) | dict(table[METHODS].sem().add_suffix(" error"))]


def jobs(number, settings):
    return lambda scale: [
        partial(simulate, [number, i], *setting, scale) for i, setting in enumerate(settings)
    ]


def options(number, design, scale):
    """Coverage of design_robust's other forms, and the length that a known ICC saves."""
    rng, rows = np.random.default_rng([3, number]), []
    for _ in range(max(2, round(4 * POPULATIONS * scale))):
        population = Population(Setting(design, 24, "lognormal", 0.02, effect=0.3), rng)
        arms, row, length = population.assignments(ASSIGNMENTS), {}, {}
        fit = partial(crt.wls, data=population.observed(arms[0]), cluster="school", block="block")
        crossed = fit("y ~ T*block", cov_type="design_robust")
        for name, result in {
            "`T*block`": crossed,
            "With `icc`": crossed.get_robustcov_results("design_robust", icc=0.02),
            "`T + block`": fit("y ~ T + block", cov_type="design_robust"),
            "`hajek`": fit("y ~ T", estimator="hajek"),
        }.items():
            estimate, margin = population.intervals(result._estimate, arms)
            row[name] = 100 * np.mean(abs(estimate - population.truth) <= margin)
            length[name] = margin.mean()
        rows.append(
            row | {"Length with `icc` (%)": 100 * length["With `icc`"] / length["`T*block`"]}
        )
    return [Cell(design, name, x.mean(), x.sem()) for name, x in pd.DataFrame(rows).items()]


def slopes(m, scale):
    """The size of tests that need the effect's covariance with a slope."""
    rng, rows = np.random.default_rng([4, m]), []
    for _ in range(round(1000 * scale)):
        school = np.repeat(np.arange(m), rng.integers(10, 41, m))
        y = rng.normal(0, 0.5, m)[school] + rng.normal(size=len(school))
        data = {"school": school, "T1": 1 * (school % 3 == 1), "T2": 1 * (school % 3 == 2), "y": y}
        res = crt.wls("y ~ T1 + T2", data, cluster="school", treatment="T1")
        found = {
            "`design`": res,
            "With `independent_slopes`": res.get_robustcov_results(
                "design", independent_slopes=True
            ),
            "`design_robust`": res.get_robustcov_results("design_robust"),
        }
        rows.append({name: one.t_test("T1 = T2").pvalue.item() for name, one in found.items()})
    return [percent(f"{m} clusters", name, p <= 0.05) for name, p in pd.DataFrame(rows).items()]


def as_markdown(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def relative_length(found, name):
    return (found[f"{name} length"] / found["design_robust length"]).median()


def summary(records):
    found = pd.DataFrame(records)
    unrelated, rows = found[~found["size_matters"]], []
    for name in METHODS:
        cover, warned = found[name], found[f"{name} warned"]
        rates = [found[f"{name} silent"][cover < 93].mean(), warned[cover >= 94].mean()]
        rows.append(
            [f"`{name}`", str((cover < 93).sum()), str((cover < 90).sum())]
            + [f"{value:.1f}" for value in (cover.min(), unrelated[name].min(), cover.median())]
            + [f"{relative_length(found, name):.2f}"]
            + ["" if np.isnan(rate) else f"{rate:.0f}" for rate in rates]
        )
    header = ["", "Under 93%", "Under 90%", "Worst", "Worst, size unrelated", "Median", "Length"]
    header += ["Unwarned miss, under 93%", "Warned, 94% or more"]
    errors = found[[f"{name} error" for name in METHODS[-3:]]].to_numpy()
    cover, length = found["size_adjusted"], found["size_adjusted length"]
    short = (cover + 2 * found["size_adjusted error"] < 93).sum()
    uneven = found["sizes"].isin(["10 to 100", "lognormal"])
    cost = (length / found["design_robust length"])[uneven & ~found["size_matters"]]
    of_hajek = length / found["hajek length"]
    pairs = (found["blocks"] == "1 of 2") & (found["sizes"] == "lognormal")
    return (
        f"{as_markdown(header, rows)}\n\n"
        f"A setting's Monte Carlo error is {np.median(errors):.1f} points at the median for the "
        f"last three rows, and `size_adjusted` is over two errors short of 93% in {short} "
        f"settings. It is {of_hajek.median():.2f} times as long as `hajek` at the median, but "
        f"{of_hajek[pairs].median():.2f} times in pairs of lognormal size. With uniform or "
        f"lognormal sizes that are unrelated, it is {cost.median():.2f} times as long as "
        f"`design_robust` at the median, and {cost.max():.2f} at most."
    )


def slices(records):
    rows = []
    for label, found in pd.DataFrame(records).groupby("slice", sort=False):
        cells = [
            f"{found[name].min():.1f}, {found[name].median():.1f}, "
            f"{relative_length(found, name):.2f}"
            for name in METHODS
        ]
        rows.append([f"{label} ({len(found)})", *cells])
    return as_markdown(["", *(f"`{name}`" for name in METHODS)], rows)


def picture(records, folder):
    import matplotlib.pyplot as plt

    found = pd.DataFrame(records)
    figure, axes = plt.subplots(
        2, len(METHODS), figsize=(12, 5.8), sharey=True, layout="constrained"
    )
    height = found["blocks"].map(list(DESIGNS).index) + np.where(found["size_matters"], 0.17, -0.17)
    height += np.random.default_rng(0).uniform(-0.11, 0.11, len(found))
    kinds = {False: ("#0072B2", "o", "Size unrelated"), True: ("#D55E00", "^", "Size matters")}
    for (top, bottom), name in zip(axes.T, METHODS, strict=True):
        length = found[f"{name} length"] / found["design_robust length"]
        for matters, (colour, marker, label) in kinds.items():
            rows = found["size_matters"] == matters
            style = {"s": 10, "c": colour, "marker": marker, "alpha": 0.7, "linewidths": 0}
            top.scatter(found[name][rows], height[rows], label=label, **style)
            bottom.scatter(length[rows], height[rows], **style)
        top.axvline(95, color="0.4", linewidth=0.8)
        bottom.axvline(1, color="0.4", linewidth=0.8)
        top.set(title=name, xlim=(15, 101), xticks=[20, 50, 80, 95], xlabel="Coverage (%)")
        bottom.set(xlim=(0, 3.6), xlabel="Relative length")
        for one in (top, bottom):
            one.spines[["top", "right"]].set_visible(False)
    labels = [name if blocked else f"No blocks, {name}" for name, (_, blocked) in DESIGNS.items()]
    axes[0, 0].set(yticks=range(len(labels)), yticklabels=labels, ylim=(len(labels) - 0.5, -0.5))
    axes[0, -1].legend(loc="lower left", frameon=False, fontsize=8, handletextpad=0, borderpad=0)
    figure.savefig(folder / "coverage.png", dpi=110)


STUDIES = [
    Study(
        "coverage_grid",
        f"Coverage of 95% intervals in {len(grid()):,} settings",
        f"""
The simulated settings cross:

- the design: blocks with 1 of 2, 1 of 3, 2 of 4, 2 of 6 or 6 of 12 treated, or a mix of 2 of 4 with
  2 of 8; or no blocks, with a half or a quarter treated;
- 24 or 120 clusters, and their sizes: 30; *nearly equal*, with 15% short of 30 by 1 to 10; uniform
  on 10 to 100; or lognormal, with median 25 and a log standard deviation of 1;
- an intraclass correlation of 0.02 or 0.2, and cluster effects correlated 0 or 0.5 with log size;
- an effect of 0, of 0.8, or of 0.3 + 0.2z, where z is the standardized log size, the standardized
  size, or a step from −1 to 1 at the median size.

Block effects have a standard deviation of 0.5. Size is *unrelated* where neither outcomes nor
effects depend on it. Each setting has {POPULATIONS} populations, each randomized {ASSIGNMENTS}
times and compared with its own effect on the average person. `design` and `design_robust` use
`y ~ T*block`; CR1 and CR2 use `y ~ T + block`; the last two use `y ~ T`.

The first two columns count settings, and the next three are coverage in percent. Length is the
median ratio to that of `design_robust`. The last two give the percent of trials (one for each
population) that miss without a warning, and that are warned, in the settings with that coverage.
""",
        jobs(1, [("", setting) for setting in grid()]),
        """
`size_adjusted` covers 93% or more everywhere, and `design_robust` wherever size is unrelated. Where
size matters, all but the last two are biased in small blocks, and `hajek` too fails when the effect
is linear in size. A fit that is about to fail nearly always warns under `design` and CR1. The
others fail mostly from size, which the outcomes do not always show.

![Coverage and length of six intervals, by design; a point for each setting](coverage.png)
""",
        summary,
        picture,
    ),
    Study(
        "coverage_slices",
        "With covariates, 0/1 outcomes, unequal variances, three arms and a steep effect",
        """
Each row takes the same designs, numbers of clusters and replications, uniform or lognormal sizes,
an intraclass correlation of 0.2 and an effect of 0.3, and changes one thing: a covariate for
people and one for clusters; an event that about a fifth of controls have; cluster effects three
times as wide under treatment; or three arms (blocks of 1, 1, 1; 2, 1, 1; 2, 2, 2; 4, 4, 4; or
none). The steep effect grows by 0.4 for each mean size, with an intraclass correlation of 0.02. The
number of settings is in brackets. A cell gives the worst coverage, the median, and the length.
""",
        jobs(2, list(slice_settings())),
        """
The last three cover 93% or more but for the steep effect. There a few clusters carry the average,
and `size_adjusted` too can fall short, unwarned. If you expect that, add size itself as a crossed
covariate.
""",
        slices,
    ),
    Study(
        "coverage_options",
        "Mixed blocks, block effects and a known ICC",
        f"""
Coverage of `design_robust` with 24 clusters of lognormal size, unrelated to outcomes, and an
intraclass correlation of 0.02, which `icc` is given. Each row has {4 * POPULATIONS} simulated
populations, randomized {ASSIGNMENTS} times. The lone pair is beside blocks of 6, 8 and 8.
""",
        lambda scale: [
            partial(options, *row, scale) for row in enumerate(["2 of 4", "6 of 12", *MIXED])
        ],
    ),
    Study(
        "coverage_slopes",
        "An effect against a slope",
        """
Percent of 1,000 simulated trials, with three equal arms, no effect and clusters of 10 to 40, in
which the 5% test of `T1 = T2` rejects. The formula is `y ~ T1 + T2`, with `T2` as a covariate.
""",
        lambda scale: [partial(slopes, m, scale) for m in (30, 90)],
    ),
]
