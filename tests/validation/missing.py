"""Lee's bounds and response weights under selective attrition."""

from functools import partial

import numpy as np
from scipy import special

import clusterrct as crt
from tests.validation.harness import Cell, Study, percent

LEE_REPS, DRAWS, WEIGHT_REPS = 1200, 199, 400
EFFECT = 0.3


def layout(rng, cells, sizes):
    """Return the columns of the design, and a function that draws noise with an ICC of 0.2."""
    block, arm = np.divmod(np.repeat(np.arange(np.size(cells)), np.ravel(cells)), 2)
    m = len(block)
    size = rng.lognormal(np.log(15), 1, m).astype(int) + 2 if sizes == "lognormal" else None
    school = np.repeat(np.arange(m), rng.integers(*sizes, m) if size is None else size)

    def noise(icc=0.2):
        shared = np.sqrt(icc) * rng.normal(size=m)[school]
        return shared + np.sqrt(1 - icc) * rng.normal(size=len(school))

    return {"school": school, "block": block[school], "T": arm[school]}, noise


def lee_trial(rng, cells, sizes=(10, 31), lost=(0.25, 0.1), link=1.0, icc=0.2, binary=False):
    """Lose the shares ``lost`` of each arm, those lowest on a score correlated ``link`` with y."""
    data, noise = layout(rng, cells, sizes)
    place = (data["block"] + 0.5) / len(cells)
    level = 0.5 * special.ndtri(place) + np.sqrt(0.75 if len(cells) > 1 else 1) * noise(icc)
    score = link * level + np.sqrt(1 - link**2) * noise(icc)
    y, effect = level + EFFECT * data["T"], EFFECT
    if binary:  # with link = 1, those who always respond are those above the control's cut
        y, effect = (y > 0) * 1.0, (special.ndtr(EFFECT) - 0.5) / (1 - lost[0])
    return data | {"y": np.where(score > special.ndtri(lost)[data["T"]], y, np.nan)}, effect


LEE = {
    "40 clusters": {"cells": [[20, 20]]},
    "12 clusters": {"cells": [[6, 6]]},
    "40 clusters, lognormal sizes": {"cells": [[20, 20]], "sizes": "lognormal"},
    "40 clusters, 0/1 outcome": {"cells": [[20, 20]], "binary": True},
    "60 clusters, lost whole": {"cells": [[30, 30]], "icc": 1},
    "20 pairs": {"cells": [[1, 1]] * 20},
    "6 blocks, 2 or 4 of 6 treated": {"cells": [[4, 2]] * 3 + [[2, 4]] * 3},
    "400 people, no clusters": {"cells": [[200, 200]], "sizes": (1, 2)},
    "40 clusters, equal attrition": {"cells": [[20, 20]], "lost": (0.2, 0.2), "link": 0.6},
}


def lee(name, scale):
    rng, case, found = np.random.default_rng([1, list(LEE).index(name)]), LEE[name], []
    formula = "y ~ T*block" if len(case["cells"]) > 1 else "y ~ T"
    for _ in range(round(LEE_REPS * scale)):
        data, effect = lee_trial(rng, **case)
        res = crt.wls(formula, data, cluster=None if case.get("sizes") == (1, 2) else "school")
        estimate, *_, low, high = res.ate.to_numpy()[0]
        bounds = res.lee_bounds(DRAWS, rng).to_numpy()[0]
        found.append([estimate - effect, low <= effect <= high, bounds[2] <= effect <= bounds[3]])
    error, plain, bounded = np.array(found).T
    return [
        mean(name, "Bias of `ate`", error),
        percent(name, "Coverage of `ate`", plain),
        percent(name, "Coverage of the bounds' interval", bounded),
    ]


def mean(row, column, values):
    return Cell(row, column, np.mean(values), np.std(values) / np.sqrt(len(values)), digits=3)


def weights(scale):
    rng = np.random.default_rng(2)
    found = {"No weights": [], "`response_weights`": [], "with `classes=5`": []}
    for _ in range(round(WEIGHT_REPS * scale)):
        data, noise = layout(rng, [[20, 20]], (10, 31))
        x, treated = noise(), data["T"]
        seen = rng.random(len(x)) < special.expit(np.where(treated, 2, 0.8 + x))
        data |= {"x": x, "y": np.where(seen, 0.7 * x + 0.7 * noise() + EFFECT * treated, np.nan)}
        options = [crt.response_weights("y ~ x", data, treatment="T", classes=k) for k in (None, 5)]
        for rows, weight in zip(found.values(), [None, *options], strict=True):
            res = crt.wls("y ~ T", data, cluster="school", response_weights=weight)
            estimate, *_, low, high = res.ate.to_numpy()[0]
            rows.append([estimate - EFFECT, low <= EFFECT <= high])
    return bias_and_coverage(found)


def clusters_lost(scale):
    rng, found = np.random.default_rng(3), {}
    for _ in range(round(WEIGHT_REPS * scale)):
        data, noise = layout(rng, [[100, 100]], (5, 16))
        x, chance = (draw(size=200)[data["school"]] for draw in (rng.normal, rng.random))
        seen = chance < special.expit(np.where(data["T"], 3, 1 + x))
        y = 0.6 * x + 0.6 * noise() + EFFECT * data["T"]
        data |= {"x": x, "y": np.where(seen, y, np.nan)}
        weight = crt.response_weights("y ~ x", data, treatment="T")
        for keyword in ("weights", "response_weights"):
            res = crt.wls("y ~ T", data, cluster="school", estimand="cluster", **{keyword: weight})
            estimate, *_, low, high = res.ate.to_numpy()[0]
            rows = found.setdefault(f"Clusters lost whole, as `{keyword}=`", [])
            rows.append([estimate - EFFECT, low <= EFFECT <= high])
    return bias_and_coverage(found)


def bias_and_coverage(found):
    return [
        cell
        for name, rows in found.items()
        for error, covered in [np.array(rows).T]
        for cell in (mean(name, "Bias", error), percent(name, "Coverage", covered))
    ]


STUDIES = [
    Study(
        "missing_lee",
        "Lee bounds under selective attrition",
        f"""
Each row is {LEE_REPS:,} simulated trials with clusters of 10 to 30, an intraclass correlation of
0.2 and an effect of {EFFECT} standard deviations. The control loses the 25% with the lowest
outcomes, and the treated arm the lowest 10%. That is the hardest case: the effect lies on the
upper bound. In the last row both arms lose 20%, by a score correlated 0.6 with the outcome, and
the bounds meet. Intervals are at 95%, from {DRAWS} draws.
""",
        lambda scale: [partial(lee, name, scale) for name in LEE],
        """
Where attrition biases `ate`, the bounds' interval stays near its level. With equal attrition it is
wider than it need be, since a chance difference between the arms is trimmed too.
""",
    ),
    Study(
        "missing_weights",
        "Response weights",
        f"""
{WEIGHT_REPS} such trials of 40 clusters. A baseline variable explains half of the outcome's
variance. The treated arm loses 12% at random, and the control a third, by a logit in that
variable. In the last two rows, 200 clusters are kept or lost whole by a variable of their own, and
the estimand is "cluster".
""",
        lambda scale: [partial(weights, scale), partial(clusters_lost, scale)],
        """
With the right model the weights remove the bias, and the interval holds although it takes them as
known. Five classes leave about a tenth of the bias. As `weights=`, those of whole clusters cancel.
""",
    ),
]
