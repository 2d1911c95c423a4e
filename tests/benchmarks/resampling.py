"""The cost of a draw and of an interval: python -m tests.benchmarks.resampling.

If CLUSTERRCT_REFERENCE names a folder with data/achievement_awards.csv (Angrist and Lavy, 2009),
that trial is used; otherwise a simulated one of about its size.
"""

import os
from pathlib import Path

import pandas as pd

import clusterrct as crt
from tests.benchmarks._measure import seconds, show, trial

REPS, PEER_REPS = 9999, 100


def small_trial():
    path = Path(os.environ.get("CLUSTERRCT_REFERENCE", "")) / "data" / "achievement_awards.csv"
    if not path.exists():
        return "simulated", trial(3_800, 40, 20)
    names = {"Bagrut_status": "y", "treated": "T", "lagscore": "x1", "school_id": "school"}
    return "Achievement Awards", pd.read_csv(path).rename(columns=names | {"pair": "block"})


def test(data, formula="y ~ T*block + x1", **options):
    res = crt.wls(formula, data, cluster="school", **options)
    return lambda: res.randomization_test(REPS, seed=1)


def main():
    import pyfixest

    name, data = small_trial()
    peer = pyfixest.feols("y ~ T + x1", data.astype({"T": float}), vcov={"CRV1": "school"})

    def theirs():
        peer.ritest("T", reps=PEER_REPS, type="randomization-t", cluster="school")

    ours, peer_time = seconds(test(data), theirs, repeats=3)
    show(f"A draw ({name}), against pyfixest's `ritest`", ours / REPS, peer_time / PEER_REPS, "µs")
    times = seconds(*(test(trial(rows, 40, 20)) for rows in (1_000_000, 4_000)))
    show("A draw on 1,000,000 rows, against 4,000", *times / REPS, "µs")
    fours = trial(4_000, 40, 10)
    for cov_type, run in [("design", test(data)), ("design_fp", test(fours, cov_type="design_fp"))]:
        times = seconds(lambda run=run: run().conf_int(), run)
        show(f"A test and its interval (`{cov_type}`), against the test", *times)


if __name__ == "__main__":
    main()
