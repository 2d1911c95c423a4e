"""The effect on the average person beside that on the average cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct import pipeline
from clusterrct.errors import DesignError
from clusterrct.inference._joint import joint_covariance, stacked_effects, table_by
from clusterrct.notes import Note
from clusterrct.pipeline import Estimate


def compare_estimands(est: Estimate) -> pd.DataFrame:
    sample = est.sample
    if sample.design.clusters is None and sample.design.sizes is None:
        text = "Without clusters there is only the average person."
        advice = (
            "Name the clusters with cluster=, or give cluster_size= if each row is a cluster's "
            "average."
        )
        raise DesignError(Note("one_estimand", text, advice))
    names = ["individual", "cluster"]
    both = [pipeline.estimate(sample, replace(est.spec, estimand=name)) for name in names]
    effects, identity = stacked_effects(both), np.eye(len(est.arms))
    contrast = np.hstack([identity, -identity])
    variance = np.diag(contrast @ joint_covariance(both) @ contrast.T)
    df = np.minimum(both[0].effects[2], both[1].effects[2])
    difference = np.array([contrast @ effects[0], np.sqrt(np.maximum(variance, 0)), df])
    weight = both[0].sums.weight
    same = np.ptp(weight) <= 1e-12 * weight.max()
    if same:
        difference[:2] = 0
    table = table_by([*names, "difference"], "estimand", est.arms, np.hstack([effects, difference]))
    if same:  # clusters of one size: the estimands coincide
        table.loc["difference", ["statistic", "pvalue"]] = 0.0, 1.0
    return table
