"""A step that the system has no memory for is refused at once."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clusterrct as crt

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")


def test_refused_with_the_size_and_a_remedy():
    import resource

    row = np.arange(36_000)
    data = pd.DataFrame(
        {"y": np.sin(row), "T": row % 2, "pair": row // 4, "e": row % 499, "school": row}
    )
    res = crt.wls("y ~ T + pair", data, cluster="school")
    assert len(res.params) == 9_001
    calls = {
        "design matrix needs 2.6 GB.*do not need it": lambda: res.model.exog,
        "9,001 coefficients needs 0.6 GB.*column=": res.cov_params,
        "498 columns to 36,000 .* GB.*merge levels": lambda: crt.wls("y ~ T + C(e)", data),
    }
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 500_000_000, before[1]))
    try:
        for words, call in calls.items():
            with pytest.raises(crt.DesignError, match=words):
                call()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
