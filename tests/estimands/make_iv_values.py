"""Record pyfixest's two-stage least squares: python -m tests.estimands.make_iv_values."""

import itertools
import json
from pathlib import Path

import numpy as np

from tests import trials

FILE = Path(__file__).with_name("iv_values.json")
CASES = list(itertools.product((2, 3), ("", " + block"), (None, "u"), ("CR0", "CR1")))


def data(arms):
    found = trials.trial(trials.BIG if arms == 2 else trials.THREE_ARMS, 3)
    noise = np.random.default_rng(0).normal(size=(2, len(found)))
    found["hours"] = 3 * found["T"] + 0.5 * found["y"] + noise[0]
    found["visits"] = 4 * (found["T"] == 1) + found["z"] + noise[1]
    return found.assign(T1=1 * (found["T"] == 1), T2=1 * (found["T"] == 2))


def theirs(arms, blocks, weights, cov_type):
    import pyfixest

    instruments, small = "T1" if arms == 2 else "T1 + T2", cov_type == "CR1"
    fit = pyfixest.feols(
        f"y ~ x{blocks and ' + C(block)'} | hours ~ {instruments}",
        data(arms),
        vcov={"CRV1": "school"},
        weights=weights,
        ssc=pyfixest.ssc(k_adj=small, G_adj=small),
    )
    return [fit.coef()["hours"], fit.se()["hours"], fit.pvalue()["hours"]]


if __name__ == "__main__":
    FILE.write_text(json.dumps({str(case): theirs(*case) for case in CASES}, indent=0) + "\n")
