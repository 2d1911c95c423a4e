"""Intervals and tests after the fit: each holds, or the user is warned."""

from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.listening import heard
from tests.validation.harness import Study, percent

TRIALS, SUBGROUP_TRIALS = 2000, 1000


def assign(rng, blocks):
    """Return each cluster's block and arm, for blocks of (clusters, treated)."""
    block = np.repeat(np.arange(len(blocks)), [m for m, _ in blocks])
    return block, np.concatenate([rng.permutation(np.arange(m) < k) for m, k in blocks]) * 1


def people(rng, blocks, sizes=(10, 41), icc=0.2):
    """Simulate a trial without an effect."""
    block, arm = assign(rng, blocks)
    size = sizes(rng, len(arm)) if callable(sizes) else rng.integers(*sizes, len(arm))
    school = np.repeat(np.arange(len(arm)), size)
    y = np.sqrt(icc) * rng.normal(size=len(arm))[school]
    y += np.sqrt(1 - icc) * rng.normal(size=len(school))
    return {"school": school, "block": block[school], "T": arm[school], "y": y}


def lognormal(rng, m):
    return np.clip(np.rint(20 * rng.lognormal(size=m)), 2, 400).astype(int)


def misses(table, truth=0.0, row=0):
    low, high = table[["conf_low", "conf_high"]].to_numpy()[row]
    return not low <= truth <= high


def fit(formula, data, **options):
    return crt.wls(formula, data, cluster="school", **options)


def level(holding, m, rng, interaction=False, **options):
    """A yes/no variable of the clusters, which ``holding`` of them have."""
    data = people(rng, [(holding, holding // 2), (m - holding, (m - holding) // 2)])
    res = fit("y ~ T*x", data | {"x": 1.0 * (data["block"] == 0)}, block=False, **options)
    return misses(res.tidy().loc[["T:x"]] if interaction else res.effect_at(x=1))


def slope(m, of_clusters, rng, **options):
    data = people(rng, [(m, m // 2)], icc=0.1)
    x = rng.normal(size=m)[data["school"]] if of_clusters else rng.normal(size=len(data["y"]))
    return misses(fit("y ~ T*x", data | {"x": x}, **options).tidy().loc[["T:x"]])


def one_sex(m, rng, **options):
    data = people(rng, [(m, m // 2)], icc=0.1)
    girl = rng.integers(2, size=len(data["y"]))
    return misses(fit("y ~ T*girl", data | {"girl": girl}, **options).effect_at(girl=1))


def block_effect(blocks, rng, **options):
    return misses(fit("y ~ T*block", people(rng, blocks, (20, 31)), **options).block_effects())


def average(blocks, rng, own="design_fp", **options):
    data = people(rng, blocks, (20, 21))
    return misses(fit("y ~ T*block", data, **{"cov_type": own} | options).ate)


def family(counts, spreads, rng, **options):
    arm = np.repeat(np.arange(len(counts)), counts)
    outcomes = rng.normal(size=(3, len(arm))) * np.array(spreads)[arm]
    fits = [crt.wls("y ~ T", {"y": y, "T": arm}, **options) for y in outcomes]
    return crt.adjust_pvalues(fits, "holm")["pvalue_adjusted"].min() <= 0.05


def balance(blocks, rng, **options):
    data = people(rng, blocks)
    m, n = data["school"][-1] + 1, len(data["y"])
    columns = {
        f"x{k}": 0.4 * rng.normal(size=m)[data["school"]] + rng.normal(size=n) for k in "1234"
    }
    res = fit("y ~ T + block", data | columns, **{"cov_type": "CR1"} | options)
    return res.balance(list(columns)).pvalue <= 0.05


def joint(m, rng, **options):
    data = people(rng, [(m, m // 2)], icc=0.1)
    res = fit("y ~ T*g", data | {"g": rng.choice(list("abcd"), len(data["y"]))}, **options)
    return res.f_test([name for name in res.params.index if name.startswith("T:")]).pvalue <= 0.05


def skewed(m, treated, spread, rng, **options):
    """Zero for 60% and lognormal otherwise, and half as much again under treatment."""
    arm, school = assign(rng, [(m, treated)])[1], np.repeat(np.arange(m), 20)
    y = np.exp(spread * rng.normal(size=m)[school] + rng.normal(size=len(school)))
    y *= rng.random(len(school)) < 0.4
    data = {"school": school, "T": arm[school], "y": y * 1.5 ** arm[school]}
    return misses(fit("y ~ T", data, **options).ate, 0.5 * y.mean())


def shares(gap, rng, **options):
    """Half or an eighth of a block is treated; the effect is larger by ``gap`` in the latter."""
    data = people(rng, [(16, 8), (16, 2)] * 2, (25, 26), 0.1)
    effect = gap * (data["block"] % 2)
    data["y"] += data["T"] * effect
    formula = "y ~ T*block" if options else "y ~ T + block"
    return misses(fit(formula, data, **{"cov_type": "design_robust"} | options).ate, effect.mean())


def by_size(growth, rng, **options):
    data = people(rng, [(40, 20)], lognormal, 0.05)
    size = np.bincount(data["school"])
    effect = growth * (size / size.mean() - 1)[data["school"]]
    data["y"] += data["T"] * effect
    estimator = "size_adjusted" if options else "wls"
    res = fit("y ~ T", data, estimator=estimator, cov_type="design_robust")
    return misses(res.ate, effect.mean())


def index(skew, rng, **options):
    data = people(rng, [(30, 15)], (10, 11))
    items = rng.normal(size=(300, 10))
    if skew:
        items = np.exp(1.2 * items) * (rng.random(items.shape) < 0.25)
    table = pd.DataFrame(items).add_prefix("item").assign(T=data["T"])
    sd = "all" if options else "control"
    data["y"] = crt.summary_index(table, table.columns[:-1], treatment="T", sd=sd).to_numpy()
    return misses(fit("y ~ T", data).ate)


ROWS = {
    "`effect_at`, a level of 8 in 40 clusters": partial(level, 8, 40),
    "The same under CR1": partial(level, 8, 40, cov_type="CR1"),
    "`effect_at`, a level of 20 in 40": partial(level, 20, 40),
    "`effect_at`, a level of 60 in 120": partial(level, 60, 120),
    "`effect_at`, one sex in 40 clusters": partial(one_sex, 40),
    "`T:x`, a level of 8 in 40": partial(level, 8, 40, interaction=True),
    "`T:x`, a normal x of 40 clusters": partial(slope, 40, True),
    "`T:x`, a normal x of 200 clusters": partial(slope, 200, True),
    "`T:x`, a normal x of people in 20 clusters": partial(slope, 20, False),
    "`T:x`, a normal x of people in 60 clusters": partial(slope, 60, False),
    "A block's effect, 2 of 10 treated": partial(block_effect, [(10, 2), (30, 15), (30, 15)]),
    "A block's effect, 5 of 10": partial(block_effect, [(10, 5)] * 4),
    "`design_fp`, 25 blocks of 4": partial(average, [(4, 2)] * 25),
    "`design_fp`, 5 blocks of 20": partial(average, [(20, 10)] * 5),
    "Holm, arms of 6, 6 and 12": partial(family, (6, 6, 12), (1, 1, 0.4)),
    "Holm, arms of 30": partial(family, (30, 30, 30), (1, 1, 1)),
    "Joint balance under CR1, 20 pairs": partial(balance, [(2, 1)] * 20),
    "Joint balance under CR1, 2 blocks of 60": partial(balance, [(60, 30)] * 2),
    "F test of `T:g` with four levels, 16 clusters": partial(joint, 16),
    "The same with 120 clusters": partial(joint, 120),
    "A skewed outcome, 10 of 40 treated": partial(skewed, 40, 10, 0.8),
    "A skewed outcome, 20 of 40": partial(skewed, 40, 20, 0.8),
    "A less skewed outcome, 40 of 120": partial(skewed, 120, 40, 0.4),
    "`T + block`, unequal shares and effects": partial(shares, 0.5),
    "`T + block`, unequal shares, one effect": partial(shares, 0.0),
    "`design_robust`, an effect linear in size": partial(by_size, 0.4),
    "`design_robust`, the same sizes, one effect": partial(by_size, 0.0),
    "An index of skewed outcomes": partial(index, True),
    "An index of normal outcomes": partial(index, False),
}


def holds_or_warns(number, row, scale):
    rng, found = np.random.default_rng([20, number]), []
    for _ in range(round(TRIALS * scale)):
        seed = rng.integers(2**62)
        missed, said = heard(partial(ROWS[row], np.random.default_rng(seed)))
        advised = ROWS[row](np.random.default_rng(seed), cov_type="design_robust")
        found.append([not missed, bool(said), missed and not said, not advised])
    columns = ["Holds", "Warned", "Fails without a warning", "Holds as advised"]
    return [percent(row, *pair) for pair in zip(columns, np.transpose(found), strict=True)]


def by_level(levels, of_clusters, rng):
    """Return a trial with a variable g, and each row's part in an interaction with it."""
    if of_clusters:
        data = people(rng, [(8, 4)] * levels, icc=0.1)
        g = data.pop("block")
    else:
        data = people(rng, [(20, 10)], (40, 121), 0.1)
        del data["block"]
        chances = rng.dirichlet([4] * (levels - 1) + [1 + 3 * (levels == 2)], 20).cumsum(axis=1)
        g = (rng.random(len(data["y"]))[:, None] > chances[data["school"], :-1]).sum(axis=1)
    return data | {"g": np.array(list("abcdefg"))[g]}, data["T"] * (g < levels // 2)


def subgroups(levels, of_clusters, scale):
    rng, found = np.random.default_rng([21, levels, of_clusters]), {}
    for _ in range(round(SUBGROUP_TRIALS * scale)):
        data, crossed = by_level(levels, of_clusters, rng)
        gap = 0.9 if of_clusters else 0.25 + 0.03 * levels
        for what, y in {"Size": data["y"], "Power": data["y"] + gap * crossed}.items():
            res = fit("y ~ T", data | {"y": y})
            peer = fit("y ~ T*g", data | {"y": y}, block=False, cov_type="CR2")
            pvalues = {
                "`design`": res.subgroups("g").small_sample_pvalue,
                "`design_robust`": res.fit("design_robust").subgroups("g").small_sample_pvalue,
                "HTZ": peer.f_test([x for x in peer.params.index if x.startswith("T:")]).pvalue,
            }
            for name, pvalue in pvalues.items():
                found.setdefault(f"{what}, {name}", []).append(pvalue <= 0.05)
    row = f"{levels} levels, of {'clusters' if of_clusters else 'people'}"
    return [percent(row, column, hits) for column, hits in found.items()]


STUDIES = [
    Study(
        "contrasts_warned",
        "Each contrast holds, or the user is warned",
        f"""
Percent of {TRIALS:,} simulated trials in which a 95% interval covers, or a 5% test accepts a true
null; in which there is a `DesignWarning`; and in which it fails without one. The type is `design`
unless a row names another, and most clusters have 10 to 40 people. The last column follows the
advice: `design_robust`, and in the last rows `T*block`, `size_adjusted` or `sd="all"`. For skewed
outcomes the advice is the randomization test, so that column shows only that no type helps.
""",
        lambda scale: [partial(holds_or_warns, *row, scale) for row in enumerate(ROWS)],
        """
No row fails without a warning in over 7% of trials, and none that holds in 94% is warned in 10%.
The checks on the outcomes are the weakest: they catch a large fault, and often miss a small one.
""",
    ),
    Study(
        "contrasts_subgroups",
        "The test of equal effects in subgroups",
        f"""
Percent of {SUBGROUP_TRIALS:,} simulated trials in which `small_sample_pvalue` is under 5%, without
an interaction and with one for half of the levels. HTZ is the joint test of `T:g` under CR2. Levels
of people are spread unevenly over 20 clusters of 40 to 120, and one of three or more is rare. A
level of clusters has 8, of 10 to 40 people. The intraclass correlation is 0.1.
""",
        lambda scale: [
            partial(subgroups, levels, of_clusters, scale)
            for of_clusters in (False, True)
            for levels in (2, 3, 5, 7)
        ],
        """
With three levels or more, the test keeps its size and has nearly the power of HTZ. With two it
takes the fit's own variances and the fewer of the levels' df. It then rejects a little too often
where `design` is too narrow, and under `design_robust` has less power. For that, test `T:g`.
""",
    ),
]
