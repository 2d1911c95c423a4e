"""Calls just under the limits, in 4 GB of address space: python -m tests.benchmarks.limits.

Each must work, or be refused with a DesignError. Arguments pick the cases that contain them.
"""

import resource
import subprocess
import sys
import time
import warnings

import clusterrct as crt
from tests.benchmarks._measure import trial

ROOM = 4_000_000_000


def fit(right, cov_type, rows, clusters, blocks, levels=1, **keywords):
    data = trial(rows, clusters, blocks)
    data["level"], data["u"] = data.index % levels, 1 + data.index % 3
    return crt.wls(
        f"y ~ {right}", data, cluster="school", block="block", cov_type=cov_type, **keywords
    )


def covariance(right, cov_type, *sizes, **keywords):
    return lambda: fit(right, cov_type, *sizes, **keywords).cov_params()


def design_matrix(right, *sizes):
    return lambda: fit(right, "design", *sizes).model.exog


def table(right, cov_type, *sizes, **keywords):
    return lambda: fit(right, cov_type, *sizes, **keywords).summary()


PAIRS, BLOCKS, FACTOR = (60_000, 19_990, 9_995), (60_000, 19_980, 4_995), "T + x1 + C(level)"
CASES = {
    **{
        f"cov_params, 9,995 pairs, {name}": covariance("T + block + x1", name, *PAIRS)
        for name in ("design", "design_robust", "CR1", "CR2", "HC1")
    },
    **{
        f"cov_params, 4,995 crossed blocks, {name}": covariance("T*block + x1", name, *BLOCKS)
        for name in ("design", "design_robust", "design_sp", "CR2", "stratified")
    },
    "cov_params, 9,690 pairs and 300 levels": covariance(
        f"{FACTOR} + block", "design", 60_000, 19_380, 9_690, 300
    ),
    "exog, 1,000 blocks": design_matrix("T + block + x1", 199_000, 4_000, 1_000),
    "exog, 2,000 blocks": design_matrix("T + block + x1", 199_000, 8_000, 2_000),
    "exog, 4,975 crossed blocks": design_matrix("T*block", 40_000, 19_900, 4_975),
    "exog, 2,000 levels": design_matrix(FACTOR, 199_000, 200, 2, 2_000),
    "exog, 3,000,000 rows": design_matrix("T*block + x1", 3_000_000, 2_000, 66),
    "summary, 2,000 levels in 199,000 clusters": table(FACTOR, "CR1", 400_000, 199_000, 2, 2_000),
    **{
        f"summary, 500 levels in 30,000 clusters, {name}": table(
            FACTOR, name, 500_000, 30_000, 2, 500
        )
        for name in ("design", "design_robust", "CR1")
    },
    **{
        f"summary, 300 levels on 100,000 weighted rows, {name}": table(
            FACTOR, name, 100_000, 2_000, 2, 300, weights="u"
        )
        for name in ("CR2", "CR3")
    },
}


def run(name):
    resource.setrlimit(resource.RLIMIT_AS, (ROOM, ROOM))
    warnings.simplefilter("ignore", crt.DesignWarning)
    try:
        CASES[name]()
        outcome = "works"
    except crt.DesignError as error:
        outcome = f"refused: {error}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"| {name} | {time.process_time():.0f} s | {peak:.1f} GB | {outcome} |")


if __name__ == "__main__":
    if len(sys.argv) == 2 and sys.argv[1] in CASES:
        run(sys.argv[1])
    else:
        chosen = [name for name in CASES if all(part in name for part in sys.argv[1:])]
        command = [sys.executable, "-m", "tests.benchmarks.limits"]
        sys.exit(sum(subprocess.call([*command, name]) != 0 for name in chosen))
