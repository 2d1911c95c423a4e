"""Size and power after constrained randomization."""

from functools import partial

import numpy as np
import pandas as pd

import clusterrct as crt
from tests.validation.harness import Study, percent

REPS, CANDIDATES, EFFECT = 500, 3000, 1.0
DESIGNS = {
    "16 clusters": (16, {}),
    "21 clusters in 3 blocks": (21, {"block": "district"}),
    "18 clusters, a third treated": (18, {"shares": [2, 1]}),
    "24 clusters, 3 arms": (24, {"arms": 3}),
}


def cells(name, reps):
    m, options = DESIGNS[name]
    rng, hits = np.random.default_rng(m), {}
    formula = "y ~ C(T)" + " + district" * ("block" in options)
    for seed in range(reps):
        data = pd.DataFrame(rng.normal(size=(m, 3)), columns=["x", "z", "noise"])
        data = data.assign(school=range(m), district=np.arange(m) % 3)
        design = {"cluster": "school", "balance_on": ["x", "z"], "seed": seed} | options
        data["T"] = crt.assign(data, candidates=CANDIDATES, **design)["treatment"]
        allowed = crt.allowed_assignments(data, candidates=CANDIDATES, **design)
        data["y"] = (data["x"] + data["z"]) / 2 + data["noise"] / np.sqrt(2)
        data["y"] += EFFECT * (data["T"] == 1)
        plain, adjusted = (
            crt.wls(formula + more, data, cluster="school", block=options.get("block"))
            for more in ("", " + x + z")
        )
        for what, null in (("Size", EFFECT), ("Power", 0)):
            test = plain.randomization_test(arm=1, null=null, assignments=allowed)
            hits.setdefault(f"{what}, allowed set", []).append(test.pvalue <= 0.05)
            for label, fit in (("t", plain), ("t with covariates", adjusted)):
                low, high = fit.ate.loc[1, ["conf_low", "conf_high"]]
                hits.setdefault(f"{what}, {label}", []).append(not low <= null <= high)
    return [percent(column, name, found) for column, found in hits.items()]


STUDIES = [
    Study(
        "constrained",
        "Constrained randomization",
        f"""
Each of {REPS} simulated trials has one normal outcome for each cluster, of variance 1, half of
which two normal covariates explain. `assign` balances on these, keeping a tenth of {CANDIDATES:,}
candidates, and arm 1 has an effect of {EFFECT:g}. Size is the percentage of trials that reject the
true effect at 5%, and power the percentage that reject 0. "Allowed set" is `randomization_test` of
the fit without covariates, given `allowed_assignments`; "t" is the default test of `wls`.
""",
        lambda scale: [partial(cells, name, max(10, round(REPS * scale))) for name in DESIGNS],
    )
]
