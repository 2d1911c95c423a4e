"""The effect on the average person beside that on the average cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from clusterrct.analysis._joint import joint_covariance, stacked_effects, table_by
from clusterrct.errors import DesignError
from clusterrct.inference._procedure import Analysis


def compare_estimands(analysis: Analysis) -> pd.DataFrame:
    sample = analysis.sample
    if sample.units.clusters is None and sample.units.sizes is None:
        raise DesignError(
            "Without clusters there is only the average person. Name the clusters with cluster=, "
            "or give cluster_size= if each row is a cluster's average."
        )
    names = ["individual", "cluster"]
    both = [replace(analysis.procedure, estimand=name).run(sample) for name in names]
    effects, identity = stacked_effects(both), np.eye(len(analysis.arms))
    contrast = np.hstack([identity, -identity])
    variance = np.diag(contrast @ joint_covariance(both) @ contrast.T)
    df = np.minimum(both[0].effects[2], both[1].effects[2])
    difference = np.array([contrast @ effects[0], np.sqrt(np.maximum(variance, 0)), df])
    weight = both[0].trial.weight
    same = np.ptp(weight) <= 1e-12 * weight.max()
    if same:
        difference[:2] = 0
    table = table_by(
        [*names, "difference"], "estimand", analysis.arms, np.hstack([effects, difference])
    )
    if same:  # clusters of one size: the estimands coincide
        table.loc["difference", ["statistic", "pvalue"]] = 0.0, 1.0
    return table
