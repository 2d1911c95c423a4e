"""Coverage of the risk ratio's interval, from wls under design_robust and from glm."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.validation.harness import Study, percent

REPS = 500
# At the three equally common levels of x: the control's relative risks, and the risk ratios.
RELATIVE_RISK, RATIO = np.array([0.75, 0.75, 1.5]), np.array([0.85, 0.85, 0.55])
# A pattern of arms, repeated over the clusters, and whether each repeat is a block.
DESIGNS = {
    "Half treated": ([0, 1], False),
    "A quarter treated": ([0, 0, 0, 1], False),
    "Pairs": ([0, 1], True),
    "Blocks of 4": ([0, 0, 1, 1], True),
}


def simulate(rng, m, arms, blocked, risk):
    """Return the trial's own risk ratio, and a row for each cluster and level of x."""
    block = np.arange(m) // (len(arms) if blocked else m)
    treated = np.resize(arms, m)  # the clusters are exchangeable, so this is a random assignment
    size = np.maximum(np.rint(rng.lognormal(np.log(40), 0.7, m)), 3).astype(int)
    people = rng.multinomial(size, rng.dirichlet([5, 5, 5], m))
    level = rng.gamma(16, 1 / 16, m)[block] * rng.gamma(10, 1 / 10, m)
    chance = np.minimum(risk * np.outer(level, RELATIVE_RISK), 1)
    events = rng.binomial(people, chance * RATIO ** treated[:, None])
    cluster, x = np.nonzero(people)
    data = {"cluster": cluster, "block": block[cluster], "T": treated[cluster], "x": x}
    data |= {"n": people[cluster, x], "y": events[cluster, x] / people[cluster, x]}
    return np.average(RATIO, weights=(people * chance).sum(axis=0)), pd.DataFrame(data)


def outcome(fit, truth):
    """Tell whether the interval covers (NaN if it is refused), and whether the user is warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", crt.DesignWarning)
        try:
            low, high = fit().ratio().to_numpy()[0, -2:]
        except crt.DesignError:
            return np.nan, np.nan
    return low <= truth <= high, any(w.message.code == "few_events" for w in caught)


def setting(design, m, risk, reps):
    arms, blocked = DESIGNS[design]
    linear, logistic = ("y ~ T*block + x", "y ~ T + block + x") if blocked else ["y ~ T + x"] * 2
    rng = np.random.default_rng([list(DESIGNS).index(design), m, round(100 * risk)])
    results = []
    for _ in range(reps):
        truth, data = simulate(rng, m, arms, blocked, risk)
        common = {"data": data, "cluster": "cluster", "weights": "n"}
        wls = partial(crt.wls, linear, cov_type="design_robust", **common)
        glm = partial(crt.glm, logistic, **common)
        robust = partial(glm, cov_type="design_robust")
        results.append([outcome(fit, truth) for fit in (wls, glm, robust)])
    row, cells = f"{design}, {m} clusters, {risk:.0%}", []
    *both, (robust_covers, _) = np.transpose(results, (1, 2, 0))
    for name, (covers, told) in zip(("wls", "glm"), both, strict=True):
        given = ~np.isnan(covers)
        cells.append(percent(row, f"`{name}` covers", covers[given]))
        cells.append(percent(row, f"`{name}` warns", told[given]))
        cells.append(percent(row, f"`{name}` refuses", ~given))
    given = ~np.isnan(robust_covers)
    return [*cells, percent(row, "`glm` with `design_robust` covers", robust_covers[given])]


def jobs(scale):
    settings = product(DESIGNS, (12, 20, 100), (0.02, 0.1, 0.4))
    return [partial(setting, *one, max(20, round(REPS * scale))) for one in settings]


METHOD = f"""
Coverage (%) of the 95% interval of `ratio()`, from `wls` with `design_robust` (`T*block + x`) and
from a logistic `glm` (`T + block + x`), or `T + x` without blocks; {REPS} simulated trials a row.
`glm` has the jackknife but in the last column. A row names the design, the clusters and the
control's risk. Cluster sizes are lognormal (median 40,
log s.d. 0.7). Risks vary between blocks and clusters by gamma factors, with coefficients of
variation of 0.25 and 0.32. Both working models are wrong: at x = 0, 1 and 2 the control's relative
risks are 0.75, 0.75 and 1.5, and the risk ratios are 0.85, 0.85 and 0.55. The target is the trial's
own ratio, near 0.7. *Covers* and *warns* (`few_events`) are shares of the trials that got an
interval; *refuses* is a share of all.
"""
REMARKS = """
From 20 clusters and a risk of 10%, both methods cover 93% or more. One cell is under 92%: `glm`
with three treated clusters and a risk of 2%, where every interval came with a warning. The warning
is cautious where an arm has five or fewer clusters, or events are rare. `design_robust`
errs on the wide side with few clusters, and so does `glm` in blocks of 4. Cluster size is unrelated
to risk here.
"""

STUDIES = [Study("ratios", "Risk ratios", METHOD, jobs, REMARKS)]
