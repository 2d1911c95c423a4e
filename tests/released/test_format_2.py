"""Results saved by 0.2.0 load with the figures they had. Never write the files again.

Each holds a fit of ``FITS``; figures.json has what that fit gave before it was saved.
"""

import numpy as np
import pytest

import clusterrct as crt
from tests.released.calls import HERE
from tests.released.calls_0_2 import DESIGN, codes, figure_rows, randomization, wide
from tests.released.figures import compare, plain, read

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FOLDER = HERE / "format_2"
SAVED = read(FOLDER / "figures.json")
# The function, the trial of calls_0_2.py, the formula, and the keywords beside ``DESIGN``.
FITS = {
    "glm_rate": ("glm", "small", "events ~ T + x", {"family": "poisson", "exposure": "years"}),
    "glm_pairs": ("glm", "small pairs", "sick ~ T + x", {}),
    "glm_missing_arms": ("glm", "small arms", "passed_lost ~ label + block", {}),
    "glm_blocks": ("glm", "small", "sick ~ T*block + x", {"estimand": "cluster"}),
    "spline": ("wls", "small", "y ~ T*block + bs(x, df=4)", {"weights": "w"}),
    "many_levels": ("wls", "strata", "y ~ T + block + many", {}),
    "treatment_list": (
        "wls",
        "small arms",
        "y ~ cash + tutor + block + x",
        {"treatment": ["cash", "tutor"], "cov_type": "CR2"},
    ),
    "ratios": ("wls", "small arms", "sick ~ T*block + x", {"cov_type": "design_robust"}),
    "warnings": ("wls", "small pairs", "y_lost ~ T + block", {"cov_type": "CR1"}),
}


def figures(res, name):
    function, trial, formula, _ = FITS[name]
    found = {
        "ate": res.ate,
        "ratio": res.ratio(),
        "arm_means": res.arm_means(),
        "nobs": res.nobs,
        "summary": figure_rows(res.summary()),
        "notes": codes(res.notes),
        "impact_table": crt.impact_table(res, ratio="risk").numbers,
    }
    if formula.startswith(("sick", "passed")):
        found["odds"] = res.ratio("odds")
    if function == "glm":
        return {**found, "formula": res.formula, "family": res.family, "estimand": res.estimand}
    predicted = np.asarray(res.predict(wide(trial).iloc[[0, 9, 30]]))
    return {**found, "params": res.params, "bse": res.bse, "predict": predicted}


def refitted(res, name):
    found = {"randomization_test": randomization(res, arm=res.ate.index[-1])}
    if "_lost" in FITS[name][2]:
        found["attrition"] = res.attrition().effects
        found["lee_bounds"] = res.lee_bounds(reps=49, seed=1)
    return found


@pytest.mark.parametrize("suffix", ["", "_without_data"])
@pytest.mark.parametrize("name", FITS)
def test_a_saved_result_has_its_figures_and_notes(name, suffix):
    res = crt.load(FOLDER / f"{name}{suffix}.pickle")
    assert isinstance(res, crt.GLMResults if FITS[name][0] == "glm" else crt.ClusterResults)
    compare(plain(figures(res, name)), SAVED[name]["figures"], name)


@pytest.mark.parametrize("name", FITS)
def test_a_result_with_its_data_can_be_refitted(name):
    res = crt.load(FOLDER / f"{name}.pickle")
    compare(plain(refitted(res, name)), SAVED[name]["refitted"], name)


@pytest.mark.parametrize("name", FITS)
def test_a_new_fit_agrees_with_the_saved_one(name):
    function, trial, formula, options = FITS[name]
    res = getattr(crt, function)(formula, wide(trial), **DESIGN, **options)
    compare(plain(figures(res, name)), SAVED[name]["figures"], name)


def test_the_warnings_among_a_files_notes_reach_its_tables():
    res = crt.load(FOLDER / "warnings_without_data.pickle")
    assert [note.code for note in res.ate.notes] == ["rejects_too_often"]
    assert "may reject" in crt.impact_table(res).notes[-1]


def test_glm_says_that_its_coefficients_were_not_kept():
    res = crt.load(FOLDER / "glm_blocks.pickle")
    with pytest.raises(crt.DesignError, match="without its coefficients"):
        _ = res.params
    assert res.get_robustcov_results("CR2").ate.estimate[1] == pytest.approx(res.ate.estimate[1])
