"""Time and memory of a fit, from the call to ``ate``: python -m tests.benchmarks.fit."""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import clusterrct as crt
from tests.benchmarks._measure import peak_bytes, seconds, show, trial

X = "x1 + x2 + x3"
ESTIMATR = f"""
d <- read.csv(commandArgs(TRUE))
d$block <- factor(d$block)
loadNamespace("estimatr") -> loaded
cat(system.time(estimatr::lm_robust(y ~ T*block + {X}, d, clusters = school))[["elapsed"]])
"""


def fit(data, right="T*block", **options):
    formula = f"y ~ {right} + {X}"
    return lambda: crt.wls(formula, data, cluster="school", block="block", **options).ate


def floor(data):
    """The least that any method must do."""
    codes, _ = pd.factorize(data["school"])
    columns = np.array([data[name] for name in ("y", "x1", "x2", "x3")])
    return [np.bincount(codes, column) for column in columns], columns @ columns.T


def peers(data):
    import pyfixest

    def theirs():
        return pyfixest.feols(f"y ~ T + {X} | block", data, vcov={"CRV1": "school"})

    ours, peer, least = seconds(fit(data), theirs, partial(floor, data))
    show("1,000,000 rows, against pyfixest", ours, peer)
    show("1,000,000 rows, against the floor", ours, least)
    show("Peak memory, against the columns used", peak_bytes(fit(data)), data.values.nbytes, "MB")

    small = trial(4_000, 40, 4)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": small["school"]}}
    times = seconds(
        fit(small), lambda: smf.ols(f"y ~ T*C(block) + {X}", small).fit(**options).bse, repeats=50
    )
    show("4,000 rows, against `smf.ols`", *times)


def scaling(data):
    for what, large, small in [
        ("10,000,000 rows, against 1,000,000", trial(10_000_000), data),
        (
            "100,000 pairs, against 10,000",
            trial(1_000_000, 200_000, 100_000),
            trial(100_000, 20_000, 10_000),
        ),
    ]:
        show(what, *seconds(fit(large), fit(small), repeats=3))
        show("The same, in memory", peak_bytes(fit(large)), peak_bytes(fit(small)), "MB")


def types(data):
    saturated = ["design_fp", "design_sp", "CR0", "CR1", "CR2", "CR3", "HC0", "HC1", "HC2", "HC3"]
    formulas = dict.fromkeys([*saturated, "nonrobust", "stratified"], "T*block")
    for name, right in (formulas | {"pcve": "T + block", "matched_pair": "T"}).items():
        show(f"`{name}`, against `design`", *seconds(fit(data, right, cov_type=name), fit(data)))


def robust(data):
    """design_robust, hajek and size_adjusted, with their degrees of freedom."""
    pairs, fewer = trial(1_000_000, 200_000, 100_000), trial(100_000, 20_000, 10_000)
    for name, right, options in [
        ("design_robust", "T*block", {"cov_type": "design_robust"}),
        ("hajek", "T", {"estimator": "hajek"}),
        ("size_adjusted", "T", {"estimator": "size_adjusted"}),
    ]:
        show(f"`{name}`, against `design`", *seconds(fit(data, right, **options), fit(data)))
        times = seconds(fit(pairs, right, **options), fit(fewer, right, **options), repeats=3)
        show(f"`{name}`, 100,000 pairs against 10,000", *times)


def many_coefficients():
    data = trial(100_000, 10_000, 5_000)
    for name in ("design", "design_robust", "CR2"):
        call = partial(crt.wls, f"y ~ T + block + {X}", data, cluster="school", cov_type=name)
        times = seconds(lambda call=call: call().tidy(), lambda call=call: call().ate, repeats=3)
        show(f"`tidy()` with 5,000 pair effects under `{name}`, against `ate`", *times)


def checks():
    """What the warnings cost a small fit."""
    data = trial(4_000, 40, 4)
    est = crt.wls(f"y ~ T*block + {X}", data, cluster="school")._estimate
    for what, check in [("the test's size", "expected_size"), ("the outcomes", "bias_warnings")]:
        afresh = partial(getattr(type(est), check).func, est)
        show(f"The check of {what}, against the fit", *seconds(afresh, fit(data), repeats=50))


def against_estimatr():
    if not shutil.which("Rscript"):
        return print("Install R and estimatr for the comparison of CR2.")
    data = trial(100_000, 200, 10)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "trial.csv", index=False)
        theirs = float(subprocess.check_output(["Rscript", "-e", ESTIMATR, path], text=True))
    return show(
        "CR2 on 100,000 rows, against estimatr", *seconds(fit(data, cov_type="CR2")), theirs
    )


def main():
    warnings.simplefilter("ignore", crt.DesignWarning)
    data = trial()
    peers(data)
    scaling(data)
    against_estimatr()
    types(data)
    robust(data)
    many_coefficients()
    checks()


if __name__ == "__main__":
    main()
