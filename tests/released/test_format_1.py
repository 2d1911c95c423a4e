"""Results saved by 0.1.0 load with the figures they had. Never write the files again.

Each holds ``wls`` on a small simulated trial of calls.py; figures.json has its arguments.
"""

import pickle

import numpy as np
import pytest

import clusterrct as crt
from tests.released.calls import HERE, is_effect_or_slope, trial
from tests.released.figures import compare, plain, read

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
FOLDER = HERE / "format_1"
SAVED = read(FOLDER / "figures.json")
RESULTS = [name for name in SAVED if name != "model" and not name.startswith("slopes/")]


def figures(res, predict=True):
    found = {"ate": res.ate, "params": res.params, "bse": res.bse, "nobs": res.nobs}
    if predict:
        found["predict"] = np.asarray(res.predict(trial("small").iloc[[0, 9, 30]]))
    return found


def load(name, suffix):
    return crt.ClusterResults.load(FOLDER / f"{name}{suffix}.pickle")


@pytest.mark.parametrize("suffix", ["", "_without_data"])
@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_result_has_its_figures_and_notes(name, suffix):
    res, then = load(name, suffix), SAVED[name]
    compare(plain(figures(res, "predict" in then["figures"])), then["figures"], name)
    summary = " ".join(str(res.summary()).split())
    for note in then["notes"]:
        assert note in summary


@pytest.mark.parametrize("suffix", ["", "_without_data"])
@pytest.mark.parametrize("name", [name for name in SAVED if name.startswith("slopes/")])
def test_the_other_standard_errors_beside_covariates(name, suffix):
    """Known to be wrong in 0.1.0, so kept apart as in calls.py."""
    bse = load(name.removeprefix("slopes/"), suffix).bse
    compare(plain(bse[[not is_effect_or_slope(term) for term in bse.index]]), SAVED[name], name)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_with_its_data_can_be_refitted(name):
    test = load(name, "").randomization_test(reps=99, seed=1, arm=1)
    compare(plain([test.statistic, test.pvalue]), SAVED[name]["randomization_test"], name)


def test_a_pickled_model_can_be_fitted():
    model = pickle.loads((FOLDER / "model.pickle").read_bytes())
    assert isinstance(model, crt.ClusterWLS)
    compare(plain(figures(model.fit(cov_type="CR2"))), SAVED["model"]["figures"])
