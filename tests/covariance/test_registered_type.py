"""A user's own covariance type works wherever a built-in one does."""

import pickle

import pytest
from numpy.testing import assert_allclose

import clusterrct as crt
from clusterrct.covariance._registry import COV_TYPES
from tests import trials

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
DATA = trials.trial(trials.BIG)


class Plain(crt.CovarianceType):
    """CR0, written as a user would."""

    def covariance(self, fit, contrasts):
        share = fit.influence(contrasts)
        return share @ share.swapaxes(1, 2)

    def notes(self, fit):
        return [f"My own type, on {fit.n_clusters} clusters."]


@pytest.fixture(autouse=True)
def registered():
    crt.register_cov_type("mine", Plain)
    yield
    COV_TYPES.pop("mine", None)


@pytest.mark.parametrize("estimator", ["wls", "totals"])
def test_it_equals_the_built_in_type_everywhere(estimator):
    mine, theirs = (
        crt.wls("y ~ T*block + x", DATA, cluster="school", cov_type=name, estimator=estimator)
        for name in ("mine", "CR0")
    )
    for use in [
        lambda res: res.tidy(),
        lambda res: res.cov_params(),
        lambda res: res.block_effects(),
        lambda res: res.heterogeneity_test().pvalue,
        lambda res: res.compare_estimands(),
        lambda res: res.compare_cov_types().loc[res.cov_type],
        lambda res: res.randomization_test(199, 1).distribution,
        lambda res: res.randomization_test(199, 1).conf_int(),
        lambda res: res.calibrate(100, 1).loc[res.cov_type],
        lambda res: res.subgroups("sex").effects,
        lambda res: res.balance(["x", "z"]).pvalue,
        lambda res: res.cace("d").effects,
        lambda res: crt.adjust_pvalues([res], "westfall-young", reps=99, seed=1),
    ]:
        assert_allclose(use(mine), use(theirs), rtol=1e-6, atol=1e-12)
    assert "My own type, on 35 clusters." in str(mine.summary())


def test_a_saved_result_opens_where_the_type_is_unknown():
    res = crt.wls("y ~ T + x", DATA, cluster="school", cov_type="mine")
    content = pickle.dumps(res)
    del COV_TYPES["mine"]
    back = pickle.loads(content)
    assert back.tidy().equals(res.tidy())
    with pytest.raises(crt.DesignError, match="'mine'. Register it"):
        back.randomization_test()


def test_mistakes_are_named():
    class Flat(Plain):
        def covariance(self, fit, contrasts):
            return super().covariance(fit, contrasts)[0]

    with pytest.raises(crt.DesignError, match="built-in"):
        crt.register_cov_type("cr2", Plain)
    with pytest.raises(crt.DesignError, match="subclass of clusterrct.CovarianceType"):
        crt.register_cov_type("mine", dict)
    crt.register_cov_type("mine", Flat)
    with pytest.raises(crt.DesignError, match=r"Flat.covariance returned the shape \(1, 1\)"):
        crt.wls("y ~ T", DATA, cluster="school", cov_type="mine")
