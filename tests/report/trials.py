"""Simulated data for the tests of reports."""

import warnings

import numpy as np

import clusterrct as crt

ROLES = {"treatment": "T", "cluster": "school", "block": "block"}


def trial(seed=1, blocks=4, clusters=10):
    data = crt.datasets.noncompliance_trial(blocks, clusters, mean_size=16, size_cv=0.4, seed=seed)
    rng = np.random.default_rng(seed)
    data["y2"] = (data["y"] / 3 + rng.normal(size=len(data))).mask(rng.random(len(data)) < 0.1)
    data["passed"] = (data["y"] > 0).astype(int)
    data["z"] = data["x"] / 2 + rng.normal(size=len(data))
    data["w"] = rng.uniform(0.5, 2, len(data))
    return data


def evaluate(data, plan=None, **settings):
    """Evaluate outcome y of the blocked cluster design, unless told otherwise."""
    if plan is None:
        settings = ROLES | ({} if "domains" in settings else {"outcomes": "y"}) | settings
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Left out \d+ item|For '", crt.DesignWarning)
        return crt.evaluate(data, plan, **settings)


def reasons(report):
    return dict(zip(report.left_out["item"], report.left_out["reason"], strict=True))
