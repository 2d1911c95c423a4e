"""Values from R packages: on a committed simulated trial, and on real trials if at hand."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clusterrct as crt

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")

COLUMNS = ["estimate", "std_err", "df"]
FIXTURES = Path(__file__).parents[1] / "fixtures"
FROM_R = json.loads((FIXTURES / "r_values.json").read_text())
# A folder with reference_values.json, and the real trials under data/.
FOLDER = os.environ.get("CLUSTERRCT_REFERENCE")
REAL = json.loads(Path(FOLDER, "reference_values.json").read_text()) if FOLDER else []
needs_real = pytest.mark.skipif(not FOLDER, reason="CLUSTERRCT_REFERENCE is not set")


@pytest.fixture(scope="module")
def simulated():
    return pd.read_csv(FIXTURES / "r_trial.csv")


@pytest.mark.parametrize(
    "entry", FROM_R["effects"], ids=lambda e: f"{e['formula']} {e['call']['cov_type']}"
)
def test_effect_as_in_r(simulated, entry):
    res = crt.wls(entry["formula"], simulated, **entry["call"])
    assert_allclose(res.ate.loc[entry["arm"], COLUMNS], entry["values"], rtol=1e-8)


def test_htz_as_in_r(simulated):
    res = crt.wls("y ~ T*block + x", simulated, cluster="school", weights="u", cov_type="CR2")
    for test in (res.heterogeneity_test(), res.f_test("T:block[T.2], T:block[T.3]")):
        assert_allclose([test.fvalue, test.df_denom, test.pvalue], FROM_R["htz"], rtol=1e-8)


def test_complier_effect_as_in_r(simulated):
    res = crt.wls("y ~ T + x", simulated, cluster="school", cov_type="CR1")
    assert_allclose(res.cace("took").effects.loc[1, COLUMNS], FROM_R["complier"], rtol=1e-8)


def real(name):
    return pd.read_csv(Path(FOLDER, "data", name))


@needs_real
@pytest.mark.parametrize("entry", REAL, ids=[entry["name"] for entry in REAL])
def test_real_trials(entry):
    data = real(entry["data"])
    data = data.query(entry["query"]) if "query" in entry else data
    row = crt.wls(entry["formula"], data, **entry["call"]).ate.loc[entry.get("arm", 1), COLUMNS]
    assert_allclose(row, [entry["estimate"], entry["std_err"], entry["df"] or np.inf], rtol=1e-7)


@needs_real
def test_real_htz():
    formula = "Bagrut_status ~ treated*school_type + lagscore"
    res = crt.wls(formula, real("achievement_awards.csv"), cluster="school_id", cov_type="CR2")
    test = res.heterogeneity_test()  # clubSandwich 0.5.8
    assert_allclose(
        [test.fvalue, test.df_denom, test.pvalue], [0.1456563, 11.66521851, 0.86600265], rtol=1e-7
    )


@needs_real
def test_real_complier_effect():
    res = crt.wls("gradesq34 ~ video + gradesq1", real("iron_supplements.csv"), cov_type="HC0")
    effects = res.cace("greater_equal_500").effects  # estimatr 1.0.0
    assert_allclose(effects.iloc[0, :2], [-0.11892206, 0.79400486], rtol=1e-7)
