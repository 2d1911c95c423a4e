"""The cost of a ratio, of glm and of trials=: python -m tests.benchmarks.health."""

import warnings
from functools import partial

import numpy as np
import pyfixest as pf
import statsmodels.api as sm

import clusterrct as crt
from tests.benchmarks._measure import seconds, show, trial

CLUSTERS, PEER_FITS = 200, 5  # the peer's time is that of a few fits, scaled up


def main():
    for rows, clusters, blocks in [(4_000, 40, 4), (4_000, 40, 20), (1_000_000, 2_000, 50)]:
        data = trial(rows, clusters, blocks).eval("y = y > 1")
        for cov_type in ("design", "design_robust"):

            def fit(data=data, cov_type=cov_type):
                return crt.wls("y ~ T*block + x1", data, cluster="school", cov_type=cov_type)

            times = seconds(fit().ratio, fit, repeats=5)
            what = f"{rows:,} rows, {clusters:,} clusters, {blocks} blocks, `{cov_type}`"
            show(f"`ratio()` ({what}), against the fit", *times)

    data = trial(100_000, 2_000, 50).eval("y = (y > 1) * 1")

    def robust():
        return crt.glm("y ~ T + block + x1", data, cluster="school", cov_type="design_robust").ate

    def fixest():
        pf.feglm("y ~ T + x1 | block", data, family="logit", vcov={"CRV1": "school"}).tidy()

    what = "`glm` with `design_robust` (100,000 rows, 2,000 clusters, 50 blocks)"
    show(f"{what}, against pyfixest's `feglm` with CRV1", *seconds(robust, fixest, repeats=5))

    data = trial(100_000, CLUSTERS, 10).eval("y = y > 1")
    x, y = sm.add_constant(data[["T", "x1", "x2", "x3"]].to_numpy()), data["y"].to_numpy(float)
    for family in (sm.families.Binomial(), sm.families.Poisson()):

        def ours(family=family):
            crt.glm("y ~ T + x1 + x2 + x3", data, family, cluster="school")

        def theirs(family=family):
            for school in range(PEER_FITS):
                kept = np.flatnonzero(data["school"] != school)
                sm.GLM(y[kept], x[kept], family).fit()

        own, peer = seconds(ours, theirs, repeats=3)
        what = f"`glm` ({type(family).__name__}) on 100,000 rows in {CLUSTERS} clusters"
        show(
            f"{what}, against {CLUSTERS} fits of statsmodels' GLM", own, peer * CLUSTERS / PEER_FITS
        )

    for cluster in ("school", None):
        for model in (crt.wls, crt.glm):
            fits = [partial(counted, model, tallies(n), cluster) for n in (1_000_000, 100)]
            what = f"`{model.__name__}` with `trials=` (2,000 rows, `cluster={cluster!r}`)"
            show(f"{what}: a million people a row, against a hundred", *seconds(*fits))


def tallies(people):
    data = trial(2_000, 200, 10).assign(x1=lambda d: 1 * (d["x1"] > 0), n=people)
    return data.assign(y=np.random.default_rng(0).binomial(people, 0.3, len(data)))


def counted(model, data, cluster):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crt.DesignWarning)
        return model("y ~ T + block + x1", data, cluster=cluster, trials="n").summary()


if __name__ == "__main__":
    main()
